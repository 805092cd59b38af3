"""Hide what was seen, reconstruct it, and score the result."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from pointgap._arguments import Seed, generator, record_for
from pointgap._results.tables import backtest_summary
from pointgap._verbs import fit, impute
from pointgap.inference.assessment.stretches import choose, scored
from pointgap.inference.progress import progress
from pointgap.models.process import Process
from pointgap.observations.counts import Counts, tally_of
from pointgap.observations.errors import DataError, PointgapWarning, warn, whole_number
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.parsing import is_number

_DRAWS, _USUAL_SHARE = 2000, 0.04
type _Stretch = dict[str, Any]


def _in_counts(data: Counts, length: Any, n: Any, rng: np.random.Generator) -> list[_Stretch]:
    tally = tally_of(data)
    if length is None:
        length = int(np.ceil(_USUAL_SHARE * len(tally.observed)))
    elif not is_number(length):
        size = tally.clock.duration(length, "length") / tally.clock.duration(
            tally.width.nominal, "width"
        )
        length = round(size) if abs(size - round(size)) < 0.05 else size
    length = whole_number("length, in bins,", length)
    runs = np.flatnonzero(np.diff(np.concatenate([[0], tally.watched == 1, [0]]))).reshape(-1, 2)
    starts, folds = choose(runs.astype(np.float64), length, 1, n, True, rng)
    stretches = []
    for first, fold in zip(starts.astype(np.int64), folds, strict=True):
        bins = slice(first, first + length)
        start, end = tally.labels[bins][[0, -1]].tolist()
        truth, size = int(tally.counts[bins].sum()), tally.lengths[bins].sum()
        stretches.append({"start": start, "end": end, "truth": truth, "size": size, "fold": fold})
    return stretches


def _in_events(data: Events, length: Any, n: Any, rng: np.random.Generator) -> list[_Stretch]:
    line, clock = timeline_of(data), timeline_of(data).clock
    length = _USUAL_SHARE * line.exposure if length is None else clock.duration(length, "length")
    margin = max(length / 100, line.resolution or 0)
    starts, folds = choose(line.since_start(line.windows), length, margin, n, False, rng)
    if (step := line.resolution) and len(data):
        # A stretch then holds whole steps of the grid, so no rounded event is half in it.
        edge = line.since_start(line.times[0]) + (clock.rounding_shift - 0.5) * step
        starts, length = (
            edge + step * np.rint((starts - edge) / step),
            step * max(round(length / step), 1),
        )
    stretches = []
    for begin, fold in zip(starts, folds, strict=True):
        start, end = clock.present(
            clock.after(line.span[0], np.array([begin, begin + length]))
        ).tolist()
        truth = len(data) - len(data.hide(start, end))
        stretches.append({"start": start, "end": end, "truth": truth, "size": length, "fold": fold})
    return stretches


def _average_rate(data: Events | Counts) -> float:
    if isinstance(data, Events):
        return len(data) / data.exposure
    tally = tally_of(data)
    return float(tally.counts.sum() / (tally.watched @ tally.lengths))


def _score_fold(
    data: Any, process: Process, stretches: list[_Stretch], seed: int, options: dict[str, Any]
) -> tuple[list[_Stretch], list[str]]:
    """Return the fold's scores, and the warnings met on the way."""
    rng, rows = np.random.default_rng(seed), []
    for stretch in stretches:
        data = data.hide(stretch["start"], stretch["end"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PointgapWarning)
        if process.free:
            missed = (
                fit(data, process, seed=rng, progressbar=False, **options).impute(_DRAWS).missed
            )
        else:
            missed = impute(data, process, _DRAWS, seed=rng, progressbar=False).missed
    starts = [start for start, _ in data.gaps]
    for stretch in stretches:
        draws, truth = missed.to_numpy()[:, starts.index(stretch["start"])], stretch["truth"]
        baseline = scored(rng.poisson(_average_rate(data) * stretch["size"], _DRAWS), truth)
        own = {name: stretch[name] for name in ("start", "end", "truth")} | scored(draws, truth)
        rows.append(own | {f"baseline_{name}": value for name, value in baseline.items()})
    return rows, [str(each.message) for each in caught]


def backtest(
    data: Events | Counts,
    process: Process,
    *,
    length: Any = None,
    n: int | None = None,
    seed: Seed = None,
    progressbar: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Hide stretches that were observed, reconstruct their totals without them, and score those.

    Free parameters are fitted anew with at most about a fifth of the record hidden at a time.

    Parameters
    ----------
    length
        Of each stretch: in bins for counts, in the record's unit for events, or as "7D". It is 4%
        of the time watched unless given; that of your real gap tells most.
    n
        How many: up to 20 unless given. They overlap only if so many cannot lie side by side.
    **options
        For `pg.fit`, such as `draws`.

    Returns
    -------
    DataFrame
        A row per stretch: `start, end, truth`, then the `mean`, 90% interval `lower, upper` and
        `crps` (lower is better) of the reconstruction. The `baseline_` columns have the same for a
        Poisson fill at the average rate. `.attrs["summary"]` has each one's coverage and mean CRPS.
    """
    record, rng = record_for(process, data), generator(seed)
    if type(record) is not type(data) and is_number(length):
        # The events were binned, but the user thinks of them in their own unit.
        length = timeline_of(data).clock.present_duration(length)  # type: ignore[arg-type]
        length = length if not is_number(length) else round(length / record.width, 6)
        length = int(length) if is_number(length) and length % 1 == 0 else length
    if options and not process.free:
        raise DataError(
            f"{next(iter(options))}= is for fitting, and {process} has no free parameter."
        )
    stretches = (_in_counts if isinstance(record, Counts) else _in_events)(record, length, n, rng)
    folds = 1 + max(each["fold"] for each in stretches)
    rows: list[_Stretch] = []
    messages: list[str] = []
    with progress("Backtesting", progressbar) as advance:
        for fold, fold_seed in enumerate(rng.integers(2**63, size=folds).tolist()):
            own = [each for each in stretches if each["fold"] == fold]
            scores, said = _score_fold(record, process, own, fold_seed, options)
            rows, messages = rows + scores, messages + said
            advance((fold + 1) / folds)
    # Folds tend to say the same, in other figures.
    for message in {message[:25]: message for message in messages}.values():
        warn(f"With some stretches hidden: {message}")
    table = pd.DataFrame(rows).sort_values("start", ignore_index=True)
    table.attrs["summary"] = backtest_summary(table)
    return table
