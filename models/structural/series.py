"""A record of counts as the layers see it, and how its gaps are unlike anything seen."""

import calendar
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pointgap.models.design.terms import time_of_year, waves
from pointgap.models.structural.days import USUAL_WEEKEND, Days, Weekend
from pointgap.observations.arrays import Bools, Floats, Ints
from pointgap.observations.clock import CalendarClock
from pointgap.observations.errors import DataError
from pointgap.observations.histogram import Histogram, runs_of
from pointgap.observations.widths import wall_time

DAY = pd.Timedelta("1D")
_YEAR, _NEAR_DAYS, _FAR_DAYS = 365.25, 35, 90


@dataclass(frozen=True, eq=False)
class Series:
    """Every array has an entry per bin, gaps included."""

    histogram: Histogram
    start: int = 0
    """The place of the first bin on the grid that joint series share."""
    days_off: Weekend = USUAL_WEEKEND
    """The weekend, which a `Member` settles."""

    def __len__(self) -> int:
        return len(self.histogram.counts)

    @cached_property
    def exposure(self) -> Floats:
        """The length of each bin over which events were counted, if only within close bounds."""
        return self.histogram.exposures + self.histogram.has_close_bounds * self.histogram.lengths

    @cached_property
    def is_lost(self) -> Bools:
        """Whether each bin is open, and nothing is known of its size."""
        return np.asarray(self.histogram.is_open & (self.exposure == 0))

    @cached_property
    def log_rate(self) -> float:
        """The log of the mean count of an ordinary bin, with half an event added."""
        rough = self.histogram.with_guesses()
        return float(np.log((rough.total + 0.5) / rough.exposure))

    @property
    def has_calendar(self) -> bool:
        """The bins have dates."""
        return isinstance(self.histogram.clock, CalendarClock)

    @cached_property
    def days_per_bin(self) -> float:
        """Infinite without a calendar."""
        return float(self.histogram.width.nominal / DAY) if self.has_calendar else np.inf

    @cached_property
    def calendar(self) -> pd.DatetimeIndex:
        """The wall time of each bin's label."""
        clock = self.histogram.clock
        return pd.DatetimeIndex(wall_time(clock, clock.store(self.histogram.labels)))

    @cached_property
    def time_of_day(self) -> Floats:
        """Of each bin's start, in days."""
        return np.asarray((self.calendar - self.calendar.normalize()) / DAY, np.float64)

    @cached_property
    def weekend(self) -> Floats:
        """1 on the `days_off`, else 0."""
        return np.asarray(self.calendar.day_of_week.isin(self.days_off), np.float64)

    @cached_property
    def days(self) -> Days:
        """What was seen by day, if the bins are no wider."""
        return Days.of(self.histogram.with_guesses(), self.calendar)


def daily_waves(series: Series, most: int) -> tuple[Floats, list[str]]:
    """Return as many harmonics of the day as the bins resolve, up to `most`."""
    return waves(series.time_of_day, min(most, max(int(0.499 / series.days_per_bin), 1)))


class Extrapolation(NamedTuple):
    """One way in which the gaps lie outside what was seen.

    How little the seen hours differ says nothing of the night, so these widths are not learnt. They
    are sds of the log intensity: 1 for hours, 0.5 for a weekday or the depth of a season, and 0.2
    at as great a distance as was seen.
    """

    sds: Floats
    """By bin, that of an effect which only those bins have."""
    reason: str
    """A clause, unless that needs no warning."""


def _never_seen(series: Series, labels: Ints) -> Bools:
    """A bin that shares a known total with others was not seen either."""
    histogram, is_new = series.histogram, np.zeros(len(series), bool)
    is_new[histogram.incomplete[histogram.in_gap]] = True
    return is_new & ~np.isin(labels, labels[(histogram.watched > 0) | histogram.has_close_bounds])


def _hours(series: Series) -> Extrapolation | None:
    # Within a single day every hour is new, and the level bridges it.
    if series.days_per_bin > 0.5 or len(series) * series.days_per_bin <= 1:
        return None
    is_new = _never_seen(series, hours := series.calendar.hour.to_numpy())
    listed = ", ".join(map(str, np.unique(hours[is_new])))
    return Extrapolation(
        np.where(is_new, 1.0, 0.0), f"these hours of the day were never seen: {listed}"
    )


def _weekdays(series: Series) -> Extrapolation | None:
    if series.days_per_bin > 1 or len(series) * series.days_per_bin <= 7:
        return None
    is_new = _never_seen(series, days := series.calendar.day_of_week.to_numpy())
    listed = " or ".join(calendar.day_name[day] for day in np.unique(days[is_new]))
    return Extrapolation(np.where(is_new, 0.5, 0.0), f"no {listed} was ever seen")


def _report_day(series: Series) -> Extrapolation | None:
    """A day that mostly holds a backlog is a working day, and those differ by less."""
    if series.days_per_bin > 1:
        return None
    histogram, times = series.histogram, series.calendar
    labels = (times.day_of_week if series.days_per_bin > 0.5 else times.hour).to_numpy()
    is_alone = (histogram.watched > 0) | histogram.has_close_bounds
    lumped, alone = (np.bincount(labels[own], minlength=24) for own in (histogram.lumps, is_alone))
    return Extrapolation(np.where((lumped > alone)[labels], 0.2, 0.0), "")


def _distances(wanted: Floats, seen: Floats) -> Floats:
    """Return how far each lies from the nearest of the sorted `seen`, which enclose them."""
    after = np.searchsorted(seen, wanted)
    return np.asarray(np.minimum(seen[after] - wanted, wanted - seen[after - 1]))


def _season(series: Series, is_blind: Bools) -> Extrapolation | None:
    if series.days_per_bin > _YEAR / 1.5:
        return None
    phases = time_of_year(series.calendar)
    seen = np.unique(phases[series.exposure > 0])
    days = (
        _YEAR * _distances(phases, np.concatenate([seen[-1:] - 1, seen, seen[:1] + 1])) * is_blind
    )
    if days.max() <= max(_NEAR_DAYS, 0.75 * series.days_per_bin):
        return None
    months = series.calendar.month[days > _NEAR_DAYS].unique()
    listed = ", ".join(calendar.month_name[month] for month in months)
    return Extrapolation(
        0.5 * np.minimum(days / _FAR_DAYS, 1), f"the season of {listed} was never seen"
    )


def _length(series: Series, is_blind: Bools) -> Extrapolation:
    is_open, sds = series.histogram.is_open, np.zeros(len(series))
    bins, is_seen = np.flatnonzero(is_open), series.exposure[is_open] > 0
    runs, seen = runs_of(is_blind[is_open]), int(is_seen.sum())
    known = np.concatenate([[-np.inf], np.flatnonzero(is_seen), [np.inf]])
    for first, stop in runs[runs[:, 1] - runs[:, 0] > seen]:
        away = _distances(np.arange(first, stop, dtype=np.float64), known)
        sds[bins[first:stop]] = 0.2 * np.sqrt(np.minimum(away / seen, 4))
    longest = int(np.diff(runs).max(initial=0))
    return Extrapolation(
        sds, f"a gap of {longest:,} bins is longer than the {seen:,} that were seen"
    )


def extrapolations(series: Series, is_covered: Bools) -> dict[str, Extrapolation]:
    """Return those that there are. Where a neighbour covers a gap, it bridges the slow ones."""
    is_blind = series.is_lost & ~is_covered
    if not series.exposure.any():
        raise DataError(
            "No count is known, and no bounds are close enough to show the counts' size. Give "
            "some counts, or narrower bounds."
        )
    found = {"hour": _hours(series), "weekday": _weekdays(series), "backlog": _report_day(series)}
    found |= {"season": _season(series, is_blind), "distance": _length(series, is_blind)}
    kept = {part: each for part, each in found.items() if each and each.sds.any()}
    if "season" in kept and "distance" in kept:  # Both stand for a level that has moved.
        beyond = np.sqrt(np.maximum(kept["distance"].sds ** 2 - kept["season"].sds ** 2, 0))
        kept["distance"] = kept["distance"]._replace(sds=beyond)
    return kept
