"""Hide what was seen, reconstruct it, and score the result."""

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pointgap._arguments import Seed, bind_one, check_process, generator, record_to_choose_for
from pointgap._results.imputation import Imputation
from pointgap._results.pooled import imputation_in
from pointgap._results.trials import backtest_table, score_fold, stretches_in
from pointgap._verbs import Data, fit, impute
from pointgap.inference.bound import BoundModel
from pointgap.inference.parallel import run_all
from pointgap.inference.processes import class_for
from pointgap.inference.progress import progress
from pointgap.models.pooled import JOINT
from pointgap.models.process import Process
from pointgap.observations.errors import (
    DataError,
    warn,
)
from pointgap.observations.panel import Panel

_DRAWS = 2000


def _fill(
    records: Any,
    series: Any,
    process: Process | None,
    options: dict[str, Any],
    data: Any,
    rng: np.random.Generator,
) -> Imputation:
    """Without a process, the choice too sees only what is left of the `data`."""
    if isinstance(records, Mapping):
        fitted = fit({**records, series: data}, process, seed=rng, progressbar=False, **options)
        return imputation_in(fitted, series, _DRAWS)
    if process is None or process.free:
        return fit(data, process, seed=rng, progressbar=False, **options).impute(_DRAWS)
    return impute(data, process, _DRAWS, seed=rng, progressbar=False)


def _tested_among(
    records: Mapping[Any, Any], series: Any, process: Process | None, options: dict[str, Any]
) -> Any:
    """Return the series whose stretches are hidden, and settle the pooling in the `options`."""
    panel = Panel(records)
    if not isinstance(series, Hashable) or series not in panel:
        names = ", ".join(map(repr, list(panel)[:8])) + ", ..." * (len(panel) > 8)
        raise DataError(f"Name the series whose stretches are hidden with series=: one of {names}.")
    if process is not None:
        check_process(process)
        can_join = class_for(process).has(BoundModel.join)
        options.setdefault("pooling", JOINT if can_join else "complete")
    return panel[series]


def backtest(
    data: Data,
    process: Process | None = None,
    *,
    series: Any = None,
    length: Any = None,
    n: int | None = None,
    executor: Any = None,
    seed: Seed = None,
    progressbar: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Hide stretches that were observed, reconstruct their totals without them, and score those.

    Free parameters are fitted anew with at most about a fifth of the record hidden at a time. With
    no `process`, one is chosen anew each time too, so the choice never sees what it is tested on.

    `Reports` are fitted as of `n` earlier dates, 10 unless given. The stretch is then the last
    `length` bins, a week of days or else three, and the baseline is the cases as reported.

    Parameters
    ----------
    series
        For a dict of records, the name of the one to test. The others stay in view, and are fitted
        jointly with it if the process can; `pooling=` says otherwise.
    length
        Of each stretch: in bins for counts, in the record's unit for events, or as "7D". It is 4%
        of the time watched unless given; that of your real gap tells most.
    n
        How many: up to 20 unless given. They overlap only if so many cannot lie side by side.
    executor
        A Dask `Client` or a `concurrent.futures` executor, for the fits to run side by side.
    **options
        For `pg.fit`, such as `draws`.

    Returns
    -------
    DataFrame
        A row per stretch: `start, end, truth`, then the `mean`, 90% interval `lower, upper` and
        `crps` (lower is better) of the reconstruction. The `baseline_` columns have the same for a
        Poisson fill at the average rate. `.attrs["summary"]` has each one's coverage and mean CRPS.
    """
    tested = _tested_among(data, series, process, options) if isinstance(data, Mapping) else data
    if series is not None and tested is data:
        raise DataError("series= goes with a dict of records.")
    if process is None:
        record_to_choose_for(tested)
    else:
        bind_one(tested, process)
        if options and not process.free:
            raise DataError(
                f"{next(iter(options))}= is for fitting, and {process} has no free parameter."
            )
    rng, fill = generator(seed), partial(_fill, data, series, process, options)
    stretches = stretches_in(tested, length, n, rng)
    folds = sorted({each["fold"] for each in stretches})
    seeds = rng.integers(2**63, size=len(folds)).tolist()
    tasks = {
        fold: (tested, [each for each in stretches if each["fold"] == fold], fill, own)
        for fold, own in zip(folds, seeds, strict=True)
    }
    in_turn = ((fold, score_fold(*arguments), None) for fold, arguments in tasks.items())
    results: dict[int, Any] = {}
    with progress("Backtesting", progressbar) as advance:
        for fold, result, error in (
            in_turn if executor is None else run_all(score_fold, tasks, executor)
        ):
            if error is not None:
                raise error
            results[fold] = result
            advance(len(results) / len(folds))
    rows, messages = ([item for fold in tasks for item in results[fold][part]] for part in (0, 1))
    # Folds tend to say the same, in other figures.
    for message in {message[:25]: message for message in messages}.values():
        warn(f"With some stretches hidden: {message}")
    return backtest_table(rows)
