"""Holidays: their dates, the share of each bin that they take, and their terms."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pointgap.models.design.binned import bin_times
from pointgap.models.design.formula import days_per_bin
from pointgap.models.design.terms import DAY, Term
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import DataError
from pointgap.observations.histogram import Histogram
from pointgap.observations.parsing import parse_times
from pointgap.observations.widths import wall_time

type Holidays = str | Mapping[str, pd.DatetimeIndex]
"""A country's code, or the dates of each holiday by its name."""


def _of_country(code: str, years: Iterable[int]) -> dict[str, pd.DatetimeIndex]:
    import holidays

    country, _, region = code.upper().partition("-")
    if country not in (known := holidays.list_supported_countries()):
        raise DataError(
            f"holidays={code!r} is no country that the holidays package knows. Give its ISO code, "
            "as 'US', 'GB' or with a region 'CA-QC', or a list of dates."
        )
    regions = {each.upper(): each for each in known[country]}
    if region and region not in regions:
        raise DataError(
            f"{country} has no region {region!r}. It has: {', '.join(known[country]) or 'none'}."
        )
    # The language is named, or the user's locale would change the labels.
    table = holidays.country_holidays(country, regions.get(region), years, language="en_US")
    dates = defaultdict(list)
    for date, name in sorted(table.items()):
        dates[name.replace(" (observed)", "")].append(date)
    return {name: pd.DatetimeIndex(days) for name, days in dates.items()}


def _dates(given: Any) -> pd.DatetimeIndex:
    values = sorted(given, key=str) if isinstance(given, set | frozenset) else given
    dates = parse_times([values] if np.ndim(values) == 0 else values, "holidays")
    if len(dates) and not isinstance(dates, pd.DatetimeIndex):
        raise DataError(f"holidays must be a country's code or dates, not {given!r:.60}.")
    return pd.DatetimeIndex(dates if len(dates) else []).tz_localize(None).normalize().unique()


def checked_holidays(given: Any) -> Holidays | None:
    """Return a code as it is. Dates are named by day and month, so that years share an effect."""
    if given is None or given is False:
        return None
    if isinstance(given, str):
        _of_country(given, ())
        return given
    if hasattr(given, "get_list"):  # A calendar of the holidays package, which fills itself lazily.
        if not len(given):
            return checked_holidays("-".join(filter(None, [given.country, given.subdiv])))
        return {
            name: _dates(given.get_named(name, "exact")) for name in dict.fromkeys(given.values())
        }
    if isinstance(given, Mapping):
        return {str(name): _dates(dates) for name, dates in given.items()}
    if given is True:
        raise DataError("holidays must say whose: a country's code, as 'US', or a list of dates.")
    dates = _dates(given).sort_values()
    return dict(dates.groupby(dates.strftime("%d %b"))) if len(dates) else None


def named_holidays(
    given: Holidays, histograms: Iterable[Histogram]
) -> Mapping[str, pd.DatetimeIndex]:
    """Return the dates by name, those of a country in the years of these series."""
    if not isinstance(given, str):
        return given
    years = [year for each in histograms for year in bin_times(each).year[[0, -1]]]
    return _of_country(given, range(min(years), max(years) + 2))


def holiday_shares(given: Holidays, histogram: Histogram) -> dict[str, Floats]:
    """Return, for each holiday that falls in an open bin, its share of every bin."""
    width, shares = days_per_bin(histogram), {}
    if width == np.inf:
        raise DataError("holidays= needs counts indexed by date, not by number.")
    edges = pd.DatetimeIndex(wall_time(histogram.clock, histogram.edges))
    days = np.asarray((edges - edges[0].normalize()) / DAY)
    middles = days[:-1] + width / 2
    for name, dates in named_holidays(given, [histogram]).items():
        firsts = np.sort(np.asarray((dates - edges[0].normalize()) / DAY))
        if width <= 1:
            share = np.isin(np.floor(middles), firsts).astype(np.float64)
        else:
            share = np.diff(np.searchsorted(firsts + 0.5, days)) / np.diff(days)
        if share[histogram.is_open].any():
            shares[name] = share
    return shares


def holiday_terms(shares: Mapping[str, Floats], weekend: Floats) -> tuple[Term, Term]:
    """Return what holidays have in common, and how each differs from that on a working day."""
    each = np.column_stack(list(shares.values()))
    common = np.minimum(each.sum(axis=1), 1.0)[:, None] * np.column_stack([1 - weekend, weekend])
    return (
        Term("holiday", common, "falls_on", ("weekday", "weekend")),
        Term("each_holiday", each * (1 - weekend)[:, None], "holiday_name", list(shares)),
    )
