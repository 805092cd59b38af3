"""A rough look at a record's days: which of them are its weekend, and which stand out.

It reads only what was seen, so a record with missing bins appended gives the same answers.
"""

import calendar
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pointgap.models.design.terms import WEEKDAYS
from pointgap.observations.arrays import Bools, Floats, Ints
from pointgap.observations.errors import DataError, unknown
from pointgap.observations.histogram import Histogram

type Weekend = tuple[int, ...]
"""Days of the week, with Monday as 0."""

USUAL_WEEKEND: Weekend = (5, 6)
_OTHER_WEEKENDS: tuple[Weekend, ...] = ((4, 5), (3, 4), (4,))
_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_FEWEST_WEEKS, _CLEAR, _MATERIAL, _FORTNIGHT = 3, 3.0, 0.05, 15


def checked_weekend(given: Any) -> Weekend | None:
    """Take the names of days, in full or cut short."""
    if given is None:
        return None
    days = set()
    for name in given if isinstance(given, Iterable) and not isinstance(given, str) else [given]:
        text = name.strip().lower() if isinstance(name, str) else ""
        found = [day for day, full in enumerate(_NAMES) if len(text) > 1 and full.startswith(text)]
        if not found:
            raise unknown("day of the weekend,", name, map(str.title, _NAMES))
        days.add(found[0])
    if not 0 < len(days) < 7:
        raise DataError(
            f"weekend needs from one to six days, as ['Friday', 'Saturday'], not {given!r:.60}. If "
            "all days are alike, leave it out."
        )
    return tuple(sorted(days))


def names_of(weekend: Weekend) -> list[str]:
    """Undo `checked_weekend`."""
    return [WEEKDAYS[day] for day in weekend]


def in_words(weekend: Weekend) -> str:
    """Return "Friday and Saturday"."""
    return " and ".join(calendar.day_name[day] for day in weekend)


def _mean(table: Floats, axis: int) -> Floats:
    return np.asarray(np.nansum(table, axis) / np.maximum(np.isfinite(table).sum(axis), 1))


def _weekdays(logs: Floats) -> tuple[Floats, Floats]:
    """Return each weekday's effect, given one of each week, and the residuals by week."""
    table, effects = logs.reshape(-1, 7), np.zeros(7)
    table = table[np.isfinite(table).sum(axis=1) > 1]
    for _ in range(10):
        within = table - _mean(table - effects, axis=1)[:, None]
        effects = _mean(within, axis=0)
    return effects, within - effects


class Days(NamedTuple):
    """The days of a record in whole weeks, from Monday."""

    of_bin: Ints
    logs: Floats
    """Of each day's count over the usual one for the hours watched; NaN if none was."""
    is_watched: Bools
    least_sd: float
    """That of a log by counting alone."""

    @staticmethod
    def of(histogram: Histogram, times: pd.DatetimeIndex) -> "Days":
        """Take the bins' wall `times`. A closed bin counts as a zero: shops shut at weekends."""
        midnights = times.normalize()
        of_bin = np.asarray((midnights - midnights[0]).days + times[0].day_of_week, np.int64)
        size, seen = 7 * (of_bin.max() // 7 + 1), histogram.watched * histogram.lengths
        sizes = np.where(histogram.is_open, seen, seen.max())
        slots = pd.factorize(times - midnights)[0]
        rates = np.bincount(slots, histogram.counts) / np.maximum(np.bincount(slots, sizes), 1e-300)
        counts, usual, watched = (
            np.bincount(of_bin, each, size)
            for each in (histogram.counts, sizes * rates[slots], seen)
        )
        has_events = counts.reshape(-1, 7).any(axis=1).repeat(7)  # Else it is out of season.
        logs = np.where((usual > 0) & has_events, np.log((counts + 0.5) / (usual + 0.5)), np.nan)
        mean = counts.sum() / max(int(np.count_nonzero(watched)), 1)
        return Days(of_bin, logs, watched > 0, float((mean + 0.5) ** -0.5))

    def weekend(self, official: Weekend | None) -> Weekend:
        """Return the usual one, unless another's days lie clearly apart from all the rest.

        They must be the quiet ones, since Friday and Saturday are busy wherever there is
        nightlife. The `official` weekend may also be the busy ones.
        """
        effects, residuals = _weekdays(self.logs)
        weeks = np.isfinite(residuals).sum(axis=0)
        if weeks.min() < _FEWEST_WEEKS:
            return USUAL_WEEKEND
        variance = np.nansum(residuals**2) / max(weeks.sum() - len(residuals) - 6, 1)
        least = max(_CLEAR * np.sqrt(2 * variance / weeks.min()), _MATERIAL)
        found, tried = USUAL_WEEKEND, [(official, sign) for sign in (1, -1) if official]
        for days, sign in [*tried, *((days, 1) for days in _OTHER_WEEKENDS)]:
            off, working = sign * effects[list(days)], sign * np.delete(effects, days)
            if (apart := working.min() - off.max()) > max(least, np.ptp(working) / 2):
                found, least = days, apart
        return found

    def plain_departures(self, columns: Floats, is_special: Bools) -> Floats:
        """Return how far the days of each column lie from the ordinary days around them.

        That is 0 unless it is plain. The rows are bins, as are those of `is_special`.
        """
        logs = np.where(self.is_watched, self.logs, np.nan)
        is_ordinary = np.isfinite(logs) & (np.bincount(self.of_bin, is_special, len(logs)) == 0)
        logs -= np.tile(_weekdays(np.where(is_ordinary, logs, np.nan))[0], len(logs) // 7)
        around = pd.Series(logs).where(is_ordinary).rolling(_FORTNIGHT, 3, center=True).median()
        residuals, found = logs - around.to_numpy(), np.zeros(columns.shape[1])
        if not (is_known := np.isfinite(residuals))[is_ordinary].any():
            return found
        sd = max(1.48 * np.median(np.abs(residuals[is_known & is_ordinary])), self.least_sd)
        for place, column in enumerate(columns.T):
            days = np.unique(self.of_bin[column > 0])
            if len(own := residuals[days[is_known[days]]]):
                size, error = abs(np.median(own)), 1.25 * sd / np.sqrt(len(own))
                found[place] = size * (size > _CLEAR * error)
        return found
