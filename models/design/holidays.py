"""Holidays: their dates, the share of each bin that they take, and their terms."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pointgap.models.design.binned import bin_times
from pointgap.models.design.calendars import (
    Calendar,
    as_calendars,
    calendar_named,
    dates_by_name,
    expanded,
    regional_holidays,
    regions_of,
)
from pointgap.models.design.formula import days_per_bin
from pointgap.models.design.terms import DAY, Term
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import DataError, first_few, warn
from pointgap.observations.histogram import Histogram
from pointgap.observations.parsing import parse_times
from pointgap.observations.widths import wall_time

NEAR_ANY = ("before", "after", "between", "weekend")
"""The effects that the days next to any holiday share."""
_MONTHS_OF_A_CALENDAR = 4  # A list with fewer in every year may be of single occasions.


@dataclass(frozen=True, eq=False)
class Holidays:
    """The dates of each holiday by its name, and where to look up those of further years."""

    dates: Mapping[str, pd.DatetimeIndex] = field(default_factory=dict)
    years: tuple[int, ...] | None = None
    """Those that have been looked up; None if the user listed the dates."""
    calendars: tuple[Calendar, ...] = ()
    code: str | None = None
    """As the user wrote it."""
    custom: Any = None
    """An object of the package that no `calendars` make again. A saved fit keeps only its dates."""

    def with_years(self, wanted: Iterable[int]) -> "Holidays":
        """Look up these years too. The dates of those that were looked up before stay."""
        new = sorted(set(wanted) - set(self.years or ()))
        if self.years is None or not new or not (self.calendars or self.custom is not None):
            return self
        tables = [each.of_years(new) for each in self.calendars] or [expanded(self.custom, new)]
        dates = dict(self.dates)
        for name, days in dates_by_name(tables, new).items():
            dates[name] = pd.DatetimeIndex(sorted([*dates.get(name, ()), *map(pd.Timestamp, days)]))
        return replace(self, dates=dates, years=tuple(sorted([*self.years, *new])))

    @property
    def weekend(self) -> tuple[int, ...] | None:
        """That of the country, with Monday as 0."""
        if not self.calendars or regions_of(self.calendars[0].code) is None:
            return None
        return tuple(sorted(self.calendars[0].of_years(()).weekend))

    @property
    def leaves_out_regions(self) -> bool:
        """It is the bare code of a country that has regions."""
        return bool(self.code and not self.calendars[0].region and regions_of(self.code.upper()))

    def __str__(self) -> str:
        if self.code:
            return repr(self.code)
        if self.years is None:
            return f"<{sum(map(len, self.dates.values()))} dates>"
        return f"<{' + '.join(map(str, self.calendars)) or 'custom'} calendar>"


def _dates(given: Any) -> pd.DatetimeIndex:
    values = sorted(given, key=str) if isinstance(given, set | frozenset) else given
    dates = parse_times([values] if np.ndim(values) == 0 else values, "holidays")
    if len(dates) and not isinstance(dates, pd.DatetimeIndex):
        raise DataError(f"holidays must be a country's code or dates, not {given!r:.60}.")
    return pd.DatetimeIndex(dates if len(dates) else []).tz_localize(None).normalize().unique()


def checked_holidays(given: Any) -> Holidays | None:
    """Take a code, a calendar or dates. Those of one day and month share a name, and an effect."""
    if given is None or given is False:
        return None
    if isinstance(given, Holidays):
        return replace(given, dates={str(name): _dates(x) for name, x in given.dates.items()})
    if isinstance(given, str):
        return Holidays(years=(), calendars=(calendar_named(given),), code=given)
    if hasattr(given, "get_list"):  # A calendar of the holidays package, which fills itself lazily.
        if calendars := as_calendars(given):
            return Holidays(years=(), calendars=calendars)
        return Holidays(years=(), custom=expanded(given, ())).with_years(d.year for d in given)
    if isinstance(given, Mapping):
        return Holidays({str(name): _dates(dates) for name, dates in given.items()})
    if given is True:
        raise DataError("holidays must say whose: a country's code, as 'US', or a list of dates.")
    dates = _dates(given).sort_values()
    return Holidays(dict(dates.groupby(dates.strftime("%d %b")))) if len(dates) else None


def named_holidays(given: Holidays, histograms: Iterable[Histogram]) -> Holidays:
    """Return them with their dates by name, in the years of these series and in the next."""
    years = [year for each in histograms for year in _times(each).year[[0, -1]]]
    return given.with_years(range(int(min(years)), int(max(years)) + 2))


def _times(histogram: Histogram) -> pd.DatetimeIndex:
    if days_per_bin(histogram) == np.inf:
        raise DataError("holidays= needs counts indexed by date, not by number.")
    return bin_times(histogram)


def holiday_dates(given: Holidays, histogram: Histogram) -> Mapping[str, pd.DatetimeIndex]:
    """Return the dates by name, in an order that no other series and no later year changes."""
    dates = named_holidays(given, [histogram]).dates
    if given.years is None:
        return dates
    first = _times(histogram)[0].year
    since = {name: days[days.year >= first] for name, days in dates.items()}
    names = sorted((days[0], name) for name, days in since.items() if len(days))
    return {name: dates[name] for _, name in names}


def _years_lacking(given: Holidays, histogram: Histogram) -> list[int]:
    """Return the record's years with no holiday; for a list, if others have one in those days."""
    every = pd.DatetimeIndex([day for days in given.dates.values() for day in days])
    times = _times(histogram)[histogram.is_open]
    times = times[~times.year.isin(every.year)]
    if given.years is not None:
        return [int(year) for year in times.year.unique()]
    months = pd.Series(every.month).groupby(every.year).nunique()
    if not (months >= _MONTHS_OF_A_CALENDAR).any():
        return []
    days, reach = np.unique(every.day_of_year), max(days_per_bin(histogram), 1)
    has_one = np.searchsorted(days, times.day_of_year + reach) > np.searchsorted(
        days, times.day_of_year
    )
    return [int(year) for year in times.year[has_one].unique()]


def warn_of_missing_years(given: Holidays, histogram: Histogram) -> None:
    """Warn of years that the holidays do not cover."""
    if lacking := _years_lacking(named_holidays(given, [histogram]), histogram):
        warn(
            f"The holidays {given} have no date in {first_few(lacking)}, so any that fell then are "
            "taken as ordinary days. Give holidays= with the dates of every year of the record."
        )


def warn_of_missing_holidays(given: Holidays, histogram: Histogram) -> None:
    """Warn of such years, and of a country whose regions have more."""
    warn_of_missing_years(given, histogram)
    if given.leaves_out_regions:
        country = given.calendars[0].code
        if names := regional_holidays(country, int(_times(histogram)[-1].year)):
            regions = regions_of(country) or []
            warn(
                f"The holidays {given} are only those of the whole country, and lack "
                f"{first_few(names, 4)}, which many of its regions keep. Name yours, as "
                f"holidays='{country}-{regions[0]}'; they are {', '.join(regions)}. In Python, "
                f"holidays.country_holidays({country!r}) says that the national ones are meant."
            )


def _days(histogram: Histogram) -> tuple[pd.Timestamp, Floats]:
    """Return the record's first midnight, and the days from then to each edge."""
    edges = pd.DatetimeIndex(wall_time(histogram.clock, histogram.edges))
    return edges[0].normalize(), np.asarray((edges - edges[0].normalize()) / DAY)


def holiday_shares(
    dates: Mapping[str, pd.DatetimeIndex], histogram: Histogram
) -> dict[str, Floats]:
    """Return, for each holiday that falls in an open bin, its share of every bin."""
    width, (origin, days), shares = days_per_bin(histogram), _days(histogram), {}
    middles = days[:-1] + width / 2
    for name, own in dates.items():
        firsts = np.sort(np.asarray((own - origin) / DAY))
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


def near_holiday_term(
    dates: Mapping[str, pd.DatetimeIndex], histogram: Histogram, weekend: Collection[int]
) -> Term | None:
    """Return effects of the days next to holidays; none if there are none, or the bins are wider.

    Those `NEAR_ANY` that falls on a working day are for the working day before it and after it,
    for one between it and another day off, and for a day of the weekend. Then come the working
    days before and after each holiday by name.
    """
    width, (origin, edges) = days_per_bin(histogram), _days(histogram)
    if width > 1:
        return None
    place = np.floor(edges[:-1] + width / 2).astype(np.int64)
    days = pd.date_range(origin - DAY, periods=place.max() + 3)
    falls = {name: days.isin(own) for name, own in dates.items()}
    is_holiday = np.any([np.zeros(len(days), bool), *falls.values()], axis=0)
    is_weekend = days.day_of_week.isin(weekend)
    is_off, is_extra = is_holiday | is_weekend, is_holiday & ~is_weekend
    works, is_next = ~is_off[1:-1], is_extra[2:] | is_extra[:-2]
    shared = (
        works & is_extra[2:],
        works & is_extra[:-2],
        works & is_next & is_off[2:] & is_off[:-2],
        is_next & (is_weekend & ~is_holiday)[1:-1],
    )
    columns = dict(zip(NEAR_ANY, shared, strict=True))
    open_days = np.unique(place[histogram.is_open])
    for name, is_it in falls.items():
        own = {f"before {name}": works & is_it[2:], f"after {name}": works & is_it[:-2]}
        columns |= {label: column for label, column in own.items() if column[open_days].any()}
    table = np.column_stack(list(columns.values())).astype(np.float64)
    if not table[open_days].any():
        return None
    return Term("near_holiday", table[place], "near_day", list(columns))
