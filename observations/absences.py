"""Bins without a row: which of them are closed, and the warning if nobody says what they are.

A declared gap often has no rows at all. It is to be filled, but its nights are closed all the same.
"""

import numpy as np
import pandas as pd

from pointgap.observations.arrays import Bools, Ints
from pointgap.observations.clock import CalendarClock
from pointgap.observations.errors import MisreadWarning, PointgapWarning, counted, warn
from pointgap.observations.histogram import Histogram, runs_of
from pointgap.observations.widths import MonthWidth, wall_time

_DAY, _OFF_SEASON = pd.Timedelta("1D"), pd.Timedelta("28D")
_LEAST_PERIODS = 3
_WEEKDAYS = ("Mon", "Tues", "Wednes", "Thurs", "Fri", "Satur", "Sun")


def _closed_each_week(times: pd.DatetimeIndex, has_row: pd.Series) -> Bools:
    """Say which times of the week, or failing that of the day, seldom have a row.

    Seldom is against the busiest time, since an off-season lowers them all alike.
    """
    of_day = times - times.normalize()
    share = has_row.groupby([times.day_of_week, of_day]).transform("mean")
    share = share.fillna(has_row.groupby(of_day).transform("mean"))
    return np.asarray(share < share.max() / 2)


def _closed_each_year(histogram: Histogram, times: pd.DatetimeIndex, has_row: pd.Series) -> Bools:
    """Say which times of the year never have a row: for weeks on end, or year after year."""
    width = histogram.width
    days = max(width.nominal // _DAY, 1)
    slots = (times.day_of_year - 1) // days if days > 1 else 32 * times.month + times.day
    slots = times.month if isinstance(width, MonthWidth) else slots
    is_never = np.asarray(has_row.groupby(slots).transform("max") == 0)
    years = pd.Series(times.year).where(has_row.notna()).groupby(slots).transform("nunique")
    is_closed = np.array(is_never & (years > 1))
    is_unseen = np.asarray(years == 0)  # Such as 29 February, which parts no off-season.
    for first, stop in runs_of(is_never | is_unseen):
        never = first + np.flatnonzero(is_never[first:stop])
        if len(never) and times[never[-1]] - times[never[0]] >= _OFF_SEASON - width.nominal:
            is_closed[never[0] : never[-1] + 1] = True
    return is_closed


def _usually_closed(
    histogram: Histogram, is_absent: Bools, is_unknown: Bools, is_declared: Bools
) -> Bools:
    """A gap that runs through a whole off-season skips it. One that only enters it, does not."""
    times = pd.DatetimeIndex(wall_time(histogram.clock, histogram.edges[:-1]))
    has_row = pd.Series(~is_absent, dtype=float).mask(is_absent & is_unknown)
    is_closed = np.zeros(len(times), bool)
    if histogram.width.nominal <= _DAY:
        is_closed |= _closed_each_week(times, has_row.mask(is_unknown))
    bins = np.flatnonzero(~is_closed)
    is_off = _closed_each_year(histogram, times[bins], has_row[bins].reset_index(drop=True))
    is_closed[bins[is_off & ~is_declared[bins]]] = True
    is_inside = np.concatenate([[False], is_unknown[bins], [False]])
    for first, stop in runs_of(is_off):
        is_whole = first > 0 and stop < len(bins) and is_inside[first + 1 : stop + 1].all()
        if is_whole and (is_inside[first] or is_inside[stop + 1]):
            is_closed[bins[first:stop]] = True
    return is_closed


def closed_bins(
    histogram: Histogram, is_absent: Bools, is_unknown: Bools, is_declared: Bools
) -> Ints:
    """Return the bins without a row; of those that nobody watched, only the usually closed ones.

    `is_unknown` holds the declared gaps, and whatever lies between the rows and a gap past them.
    """
    is_closed = is_absent & ~is_unknown
    if isinstance(histogram.clock, CalendarClock) and (is_absent & is_unknown).any():
        is_closed |= is_absent & _usually_closed(histogram, is_absent, is_unknown, is_declared)
    lost = [first for first, stop in runs_of(is_declared) if is_closed[first:stop].all()]
    if lost:
        warn(
            f"The gap from {histogram.labels[lost[0]]} lies wholly in hours or days that are "
            "always closed, so nothing is filled there. If it was open, give it rows with no count."
        )
    return np.flatnonzero(is_closed)


def _regular(histogram: Histogram, is_skipped: Bools) -> tuple[str, bool] | None:
    """Return the hours or days at which there is hardly ever a row, and whether they are hours."""
    if not isinstance(histogram.clock, CalendarClock) or is_skipped.sum() < _LEAST_PERIODS:
        return None
    times = pd.DatetimeIndex(wall_time(histogram.clock, histogram.edges[:-1]))
    width = histogram.width.nominal
    for is_hours, slots, period in ((True, times.hour, _DAY), (False, times.day_of_week, 7 * _DAY)):
        if (
            width < period / (1 if is_hours else 6)
            and len(times) * width > (_LEAST_PERIODS - 0.9) * period
        ):
            shares = pd.Series(is_skipped).groupby(np.asarray(slots)).mean()
            never = shares.index[shares >= 0.9].tolist()
            if never and shares.drop(never).mean() < 0.5:
                if is_hours:
                    return f"the hours {', '.join(map(str, never))}", True
                return " and ".join(f"{_WEEKDAYS[day]}days" for day in never), False
    return None


def notice_absent_rows(histogram: Histogram, is_skipped: Bools) -> None:
    """Warn that bins without a row are taken as missing."""
    if not (skipped := np.flatnonzero(is_skipped & ~histogram.in_total)).size:
        return
    if regular := _regular(histogram, is_skipped & ~histogram.in_total):
        warn(
            f"There are hardly ever rows for {regular[0]}, and those bins are taken as missing. "
            f"Are they closed{' nights' if regular[1] else ''}? If nothing can happen then, give "
            "absent='closed'; if nothing did, absent='zero'; if they are missing, "
            "absent='missing'.",
            MisreadWarning if regular[1] else PointgapWarning,
        )
        return
    warn(
        f"The index skips {counted(len(skipped), 'bin')} of {histogram.width}, first "
        f"{histogram.labels[skipped[0]]}: taken as missing. If nothing happened then, give "
        "absent='zero'; if nothing could, as out of season, absent='closed'; if they are missing, "
        "absent='missing'."
    )
