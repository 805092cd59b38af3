"""The questions that follow a fit: which model, and was there another gap."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pointgap._results.fit import Fit, fitted_model
from pointgap.inference.assessment.comparison import loo, on_one_scale, require_comparable
from pointgap.inference.outages import silences
from pointgap.inference.progress import progress
from pointgap.observations.counts import Counts
from pointgap.observations.errors import DataError, counted, warn
from pointgap.observations.events import Events


def compare(fits: Mapping[Any, Fit]) -> pd.DataFrame:
    """Rank fits to one record by how well they predict each part of it from the rest.

    This is ArviZ's PSIS-LOO table, unrounded and best first, on terms with everything latent
    integrated out: a stretch between observed events, or an observed bin. A difference
    `elpd_diff` of under two `dse` is no clear preference. `pareto_k` is each fit's largest; above
    0.7 its score is unreliable, and a warning says so. `weight` is a fit's share in the best
    mixture of them all, so a near copy of a better one gets none.

    Renewal, Hawkes and Cox fits to the same `Events` are all scored on the times of the events. A
    Cox process has those uniform within its bins, and predicts each bin from the earlier ones.

    Parameters
    ----------
    fits
        A dict of two or more, by name.
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise DataError(
            "compare takes a dict of two or more fits, as {'gamma': fit, 'weibull': other}."
        )
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise DataError(
                f"{name!r} is a {type(fit).__name__}, not a result of pg.fit. Estimates have .aic."
            )
    models = on_one_scale({name: fitted_model(fit) for name, fit in fits.items()})
    require_comparable(models)

    import arviz as az

    results = {name: loo(model) for name, model in models.items()}
    table = pd.DataFrame(az.compare(results, round_to="none"))
    for name, result in results.items():
        if is_high := int((~(result.pareto_k <= result.good_k)).sum()):
            worst = result.pareto_k.fillna(np.inf).idxmax().to_pandas()
            warn(
                f"The score of {name!r} is unreliable: {counted(is_high, 'term')} with a Pareto k "
                f"over {result.good_k:.2g}, the worst at {result.pareto_k.dims[0]} {worst}. So "
                "much rests on it that it cannot be left out without fitting again. Look at it, "
                "or use pg.backtest."
            )
    return table.assign(
        pareto_k=pd.Series({name: float(r.pareto_k.max()) for name, r in results.items()})
    )


def find_outages(data: Events | Counts, *, progressbar: bool = True) -> pd.DataFrame:
    """Suggest silences that are too long for the record's own variation. The record is not changed.

    Returns
    -------
    DataFrame
        A row per silence, in order of time. `start` and `end` are as `.hide` takes them,
        `expected` is the number of events usual there, and `p_value` allows for the search over
        the whole record. Only those under 0.05 are listed.

    Examples
    --------
    >>> zeros_for_gap = pg.Counts(pg.datasets.simulated_calls().to_series().fillna(0))
    >>> pg.find_outages(zeros_for_gap)[["start", "end"]]
           start        end
    0 2001-09-13 2001-09-30
    """
    if not isinstance(data, Events | Counts):
        raise DataError(f"The data must be a pg.Events or a pg.Counts, not {type(data).__name__}.")
    with progress("Searching for outages", progressbar):
        rows = silences(data)
    table = pd.DataFrame(rows, columns=["start", "end", "expected", "p_value"])
    return table.astype({"expected": float, "p_value": float})
