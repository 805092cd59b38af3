"""A formula carried on past its record, so that its coefficients mean there what they meant."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pointgap.models.design.formula import Formula, checked_covariates
from pointgap.models.design.rate_factor import label_times
from pointgap.models.process import Process
from pointgap.observations.errors import DataError, first_few
from pointgap.observations.histogram import Histogram
from pointgap.observations.labels import aligned, read_labels
from pointgap.observations.timeline import Timeline

_LATE_BY = 1.05  # Of the longest step between a covariate's rows.


def future_covariates(known: Sequence[str], given: Any) -> dict[str, pd.Series]:
    """Return the columns that were given for a forecast, of the covariates that the fit has."""
    if given is not None and not known:
        raise DataError(
            "The fit has no covariates, so its forecast can use none. Give them to the process, "
            "and fit again."
        )
    if isinstance(given, pd.Series) and given.name is None and len(known) == 1:
        given = given.rename(known[0])
    if isinstance(given, pd.DataFrame | Mapping):
        if not (shared := [name for name in known if name in given]):
            raise DataError(f"covariates= has none of the fit's, which are {first_few(known)}.")
        given = {name: given[name] for name in shared}
    return checked_covariates(given, ())


def _lacking(name: str, when: Any) -> DataError:
    if name == "mu0":
        return DataError(f"The forecast needs mu0 at {when}. Give the process one that gets there.")
    return DataError(
        f"The forecast needs the covariate {name!r} at {when}, and has no value there. Give "
        "covariates=, a DataFrame with a row for each time ahead."
    )


def _all_labels(histograms: Sequence[Histogram], only_open: bool = False) -> pd.Index:
    first, *others = (each.labels[each.is_open | (not only_open)] for each in histograms)
    return first.append(others).unique().sort_values()


def mean_ahead(
    mean: Formula,
    histograms: Sequence[Histogram],
    longer: Sequence[Histogram],
    covariates: Mapping[str, pd.Series],
) -> Formula:
    """Return a formula of counts whose values by bin reach to the end of the `longer` records.

    Values that the fit was given for later bins serve, unless `covariates` has others.
    """
    past = _all_labels(histograms)
    ahead = _all_labels(longer).difference(past)
    is_needed = ahead.isin(_all_labels(longer, only_open=True))

    def carried(name: str, values: pd.Series) -> pd.Series:
        old = aligned(values, past, name)
        if name in covariates:
            new = aligned(covariates[name], ahead, f"The forecast's covariate {name!r}")
        elif values.index.equals(pd.RangeIndex(len(values))):  # It may have gone by position.
            new = values.reindex(ahead if past.isin(values.index).all() else []).reindex(ahead)
        else:
            new = aligned(values, ahead, name)
        if (is_lacking := is_needed & new.isna().to_numpy()).any():
            raise _lacking(name, ahead[is_lacking][0])
        return pd.concat([old, new]).set_axis(read_labels(past.append(ahead)))

    given = dict(mean.given)
    if isinstance(given.get("mu0"), pd.Series):
        given["mu0"] = carried("mu0", given["mu0"])
    columns = {name: carried(name, values) for name, values in mean.covariates.items()}
    return replace(mean, covariates=columns, given=given)


def _covariate_ahead(
    name: str, old: pd.Series, new: pd.Series | None, line: Timeline, end: float
) -> pd.Series:
    """Each row holds until the next, so a hole between the two tables would pass unseen."""
    length, tables = float(line.since_start(line.span[1])), []
    for values in [old] if new is None else [old, new]:
        tables.append(pd.Series(values.to_numpy(), label_times(line, name, values)).sort_index())
    step = max(np.diff(each.index).max(initial=0) for each in tables)
    if new is not None:
        before = tables[0][tables[0].index < length]
        tables = [before, tables[1][tables[1].index > before.index[-1]]]
    whole = pd.concat(tables)
    whole = whole[whole.notna() | (whole.index < length)]
    following = np.append(whole.index[1:], np.inf).clip(max=end)
    if (is_short := following > whole.index + _LATE_BY * step).any():
        when = line.clock.after(line.span[0], whole.index[is_short][0] + step)
        raise _lacking(name, line.clock.show(when))
    return whole.set_axis(line.clock.present(line.clock.after(line.span[0], whole.index)))


def rate_ahead[P: Process](
    process: P,
    calendar: Formula,
    line: Timeline,
    longer: Timeline,
    covariates: Mapping[str, pd.Series],
) -> P:
    """Return a process for the `longer` record, whose rate factor still averages 1 on `line`."""
    end = float(line.since_start(longer.span[1]))
    columns = {
        name: _covariate_ahead(name, values, covariates.get(name), line, end)
        for name, values in calendar.covariates.items()
    }
    carried: Any = copy(process)
    length = float(line.since_start(line.span[1]))
    carried._calendar = replace(calendar, covariates=columns, averaged_until=length)  # noqa: SLF001
    return carried  # type: ignore[no-any-return]
