"""Local times in a zone, where the clocks repeat an hour each autumn and skip one each spring."""

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from pointgap.observations.arrays import Bools, Floats, Ints
from pointgap.observations.errors import warn

type Refusal = Callable[[Bools, str], NoReturn]
_HOUR = pd.Timedelta("1h")


def _both(times: pd.DatetimeIndex, zone: Any, skipped: str = "NaT") -> list[pd.DatetimeIndex]:
    """Return the first and the last instant at which the clocks showed each time."""
    return [
        times.tz_localize(zone, np.full(len(times), is_first), skipped)
        for is_first in (True, False)
    ]


def _skipped(zone: Any) -> str:
    return (
        f"lies in the hour that the clocks in {zone} skip. Check tz=; for a clock that keeps "
        "winter time all year, leave it out."
    )


def bounds_in_zone(times: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    """Return the ends of stretches, each at its first instant."""
    return times.tz_convert(zone) if times.tz else _both(times, zone, "shift_forward")[0]


def events_in_zone(times: pd.DatetimeIndex, zone: Any, refuse: Refusal) -> pd.DatetimeIndex:
    """Return the instants. The rows' order tells the repeated hour's first run from its second."""
    if times.tz or times.is_normalized:
        return bounds_in_zone(times, zone)
    first, second = _both(times, zone)
    if first.hasnans:
        refuse(np.asarray(first.isna()), _skipped(zone))
    rows, is_second = np.flatnonzero(first != second), np.zeros(len(times), bool)
    rows = rows[:: -1 if len(times) and times[0] > times[-1] else 1]
    for _, own in pd.Series(rows).groupby(np.asarray(times[rows].normalize())):
        is_back = np.diff(times.asi8[own], prepend=times.asi8[own.iloc[0]]) <= 0
        is_back[0] = False
        if is_back.sum() == 1:
            is_second[own] = np.cumsum(is_back) > 0
        else:
            warn(
                f"The clocks in {zone} showed {times[own.iloc[0]]} twice, and the rows do not tell "
                "which is meant. The first is taken for the events of that hour."
            )
    return first.where(~is_second, second)


class LocalBins(NamedTuple):
    """Counts on the zone's own clock."""

    labels: pd.DatetimeIndex
    counts: Floats
    rows: Ints
    """From which each came."""


def bins_in_zone(
    labels: pd.DatetimeIndex, counts: Floats, zone: Any, are_sums: bool, refuse: Refusal
) -> LocalBins:
    """Drop the rows of the skipped hour. Halve those of a repeated hour that was written once.

    Running totals, which `are_sums`, cannot be halved, and stand for the second. Where the skipped
    hour is written as the next one over again, the two rows are one bin.
    """
    rows, steps = np.arange(len(labels)), np.abs(np.diff(labels[:1000]))
    if labels.tz or not steps.any() or steps[steps > np.timedelta64(0, "s")].min() > _HOUR:
        return LocalBins(bounds_in_zone(labels, zone), counts, rows)
    first, second = _both(labels, zone)
    is_skipped = np.asarray(first.isna())
    is_news = counts != np.roll(counts, 1) if are_sums else True
    if (is_bad := is_skipped & (counts > 0) & is_news).any():
        refuse(is_bad, f"has a count, but {_skipped(zone)}")
    counts = counts.copy()
    if labels.has_duplicates:
        doubled = np.flatnonzero(labels.duplicated(keep=False))
        doubled = doubled[_both(labels[doubled] - _HOUR, zone)[0].isna()]
        pairs = pd.Series(counts[doubled]).groupby(np.asarray(labels[doubled]))
        counts[doubled] = (
            pairs.transform("max") if are_sums else pairs.transform("sum", min_count=1)
        )
        is_skipped = is_skipped | np.isin(rows, doubled[labels[doubled].duplicated()])
    twice = np.flatnonzero((first != second) & ~is_skipped)
    again = twice[labels[twice].duplicated("last" if labels[0] > labels[-1] else "first")]
    once = twice[~labels[twice].normalize().isin(labels[again].normalize())]
    later = np.isin(rows, np.append(again, once) if are_sums else again)
    once = once[: len(once) * (not are_sums)]
    halves = np.floor(counts[once] / 2)
    counts[once] -= halves
    kept = rows[~is_skipped]
    own = first.where(~later, second)[kept].append(second[once]).rename(labels.name)
    return LocalBins(own, np.append(counts[kept], halves), np.append(kept, once))


def _is_at_clock_change(times: pd.DatetimeIndex) -> Bools:
    """Say which wall times lie in the small hours of a spring or autumn Sunday."""
    return np.asarray(
        (times.day_of_week == 6) & (times.hour <= 3) & times.month.isin([3, 4, 9, 10, 11])
    )


def hint_at_clocks(labels: Any) -> str:
    """Return the remedy if the clocks explain these labels, which each repeat an earlier one."""
    is_local = isinstance(labels, pd.DatetimeIndex) and not labels.tz
    if not is_local or labels.is_normalized or not _is_at_clock_change(labels).all():
        return ""
    return "That looks like a clock change. Give the zone with tz=, as 'Europe/Berlin'."


def notice_skipped_hour(labels: Any, counts: Floats) -> None:
    """Warn of a lone blank hour on the night when clocks go forward."""
    if not isinstance(labels, pd.DatetimeIndex) or labels.tz or len(labels) < 3:
        return
    seen = labels[~np.isnan(counts)]
    after = seen[np.flatnonzero(np.abs(np.diff(seen)) == 2 * _HOUR) + 1]
    is_hourly = abs(labels[1] - labels[0]) == _HOUR
    if is_hourly and len(found := after[_is_at_clock_change(after) & after.hour.isin([2, 3])]):
        warn(
            f"The hour before {found[0]} has no count. If the clocks changed then, it is no gap: "
            "give the zone with tz=, as 'Europe/Berlin'."
        )
