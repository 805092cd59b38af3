"""Notice counts that are not what they are taken for, and name the option that says so."""

import re

import numpy as np
import pandas as pd
from scipy.special import bdtrc, ndtr, ndtri, pdtr, pdtrc

from pointgap.observations.arrays import Bools, Floats, Ints
from pointgap.observations.clock import CalendarClock
from pointgap.observations.errors import PointgapWarning, counted, warn
from pointgap.observations.histogram import Histogram
from pointgap.observations.totals import after_gaps
from pointgap.observations.widths import wall_time

_LEAST_RISES, _SHORT, _LONG, _AFRESH = 8, 15, 60, 0.3
_RARE_FALLS, _CORRECTIONS = 0.02, 0.4  # For each rise.
_SHORTEST_YEAR = 12  # Bins, for totals that start afresh with each.
_STRAIGHT = 0.2  # The share of Poisson counts that lie so near that line.
_NAMED_AS_TOTALS = r"(?i)[ck]umul|(?<![a-z])(cum(?![bmin])|running.?total|to.?date|ytd)"
_NEIGHBOURS, _MOST_TRIED, _LEAST_PERIODS = 5, 2000, 3
_DAY = pd.Timedelta("1D")


class MisreadWarning(PointgapWarning):
    """The record is plainly not what it is taken for. The command line stops at this."""


def _is_steadier_than_counts(values: Floats) -> bool:
    """Counts fall, and leave the line between their neighbours, by at least their Poisson noise."""
    usual = pd.Series(np.diff(values)).rolling(5, center=True, min_periods=1).mean().to_numpy()
    falls = ndtr(-(usual + 0.5) / np.sqrt(2 * np.abs(values[1:]) + 1)).sum()
    bends = (np.abs(np.diff(values, 2)) + 0.5) / np.sqrt(6 * np.abs(values[1:-1]) + 1)
    straight = np.count_nonzero(bends < ndtri(0.5 + _STRAIGHT / 2))
    by_chance = pdtr(np.sum(np.diff(values) < 0), falls), bdtrc(straight - 1, len(bends), _STRAIGHT)
    return bool(min(by_chance) < 1e-3)


def _noise(values: Floats, variances: Floats) -> Floats:
    """Return the scatter about the trend, in units of that of values with these `variances`."""
    # Of so high an order that no trend is left.
    return np.asarray(np.abs(np.diff(values, 5)) / np.sqrt(variances) / 0.67)


def _is_a_sum(values: Floats) -> bool | None:
    """Say whether values that climb are plainly a sum, or plainly counts that grow; or neither."""
    steps = np.diff(values)
    usual = pd.Series(steps).rolling(5, center=True, min_periods=1).mean().to_numpy()
    if np.mean(_noise(values, 70 * np.maximum(usual[2:-2], 0.1))) < 0.45:
        return None  # As smooth as a formula.
    is_poisson = 0.5 < np.median(_noise(values, 252 * np.abs(values[3:-2]) + 1)) < 2
    # Only counts that grow ever faster can outrun their own noise for long.
    early, _, late = map(np.mean, np.array_split(steps, 3))
    is_faster, is_long = late >= 2 * early, len(steps) > _LONG
    is_smooth = len(steps) > _SHORT and np.mean(steps < 0) <= 1 / _LEAST_RISES
    if (
        _is_steadier_than_counts(values)
        or (not is_faster and (is_long or is_smooth))
        or (is_long and not is_poisson)
    ):
        return True
    is_noisy = -steps[steps < 0].sum() > 0.15 * np.ptp(values)
    is_growth = is_faster and is_poisson and (np.mean(steps < 0) > 0.07 or len(steps) < 2 * _SHORT)
    return False if len(steps) <= _SHORT or is_noisy or is_growth else None


def _is_a_ramp(values: Floats) -> bool:
    """Say whether nearly every step up is the same, as in made-up counts and in no real total."""
    steps = np.diff(values)
    return bool(np.mean(steps[steps >= 0] == np.median(steps[steps > 0])) > 0.7)


def _climbs(values: Floats) -> bool:
    """Say whether it keeps near its highest value so far, or since it last started afresh."""
    is_fresh = np.append(True, values[1:] < _AFRESH * values[:-1])
    highest = pd.Series(values).groupby(np.cumsum(is_fresh)).cummax().to_numpy()
    is_near = highest - values <= np.maximum(0.1 * highest, 0.02 * np.ptp(values))
    return bool(is_near.mean() > 0.8 and is_fresh.sum() <= 1.5 + len(values) / _SHORTEST_YEAR)


def notice_running_totals(histogram: Histogram, name: object = None) -> bool:
    """Warn if the counts seem to be running totals, corrected or not, and say whether they do."""
    values = histogram.counts[histogram.observed]
    rises, falls = (
        np.count_nonzero(values[1:] > values[:-1]),
        np.count_nonzero(values[1:] < values[:-1]),
    )
    if re.search(_NAMED_AS_TOTALS, str(name)) and rises > 2 * falls + 1:
        is_plain: bool | None = True
    elif rises < _LEAST_RISES or falls > _CORRECTIONS * rises or _is_a_ramp(values):
        return False
    else:
        is_plain = _is_a_sum(values)
        if falls > _RARE_FALLS * rises and (is_plain is False or not _climbs(values)):
            return False
        # Only a total can be published now and then and lose nothing, or be corrected for months.
        is_sparse = len(values) > _SHORT and len(histogram.gaps) > len(values) / 4
        is_revised = len(values) > 3 * _SHORT and falls > _RARE_FALLS * rises
        is_plain = bool(is_plain or is_sparse or is_revised)
    how_often = "never fall" if not falls else f"fall only {counted(int(falls), 'time')}"
    warn(
        f"The counts {how_often} in {len(values):,} bins, from {values[0]:,.0f} to "
        f"{values[-1]:,.0f}. Are they cumulative? If they are running totals, give "
        "cumulative=True; if not, cumulative=False.",
        MisreadWarning if is_plain else PointgapWarning,
    )
    return True


def _in_usual_bins(histogram: Histogram, bins: Ints, ordinary: Ints) -> Floats:
    """Return how many of its `ordinary` neighbours each count is surely as large as."""
    sides = []
    for side, steps in (("left", -1 - np.arange(_NEIGHBOURS)), ("right", np.arange(_NEIGHBOURS))):
        places = np.searchsorted(ordinary, bins, side)[:, None] + steps  # type: ignore[call-overload]
        is_there = (places >= 0) & (places < len(ordinary))
        near = histogram.counts[ordinary[places.clip(0, len(ordinary) - 1)]] * is_there
        sides.append(near.sum(axis=1) / np.maximum(is_there.sum(axis=1), 1))
    usual = np.maximum(*sides) + 0.2
    counts = histogram.counts[bins]
    return np.asarray(np.where(counts > usual + 4.5 * np.sqrt(usual + 1), counts / usual, 0.0))


def notice_lumps(histogram: Histogram) -> None:
    """Warn if counts after gaps are large enough to hold them, beyond the record's own spikes."""
    if not len(histogram.incomplete):
        return
    firsts, lumps = after_gaps(histogram, histogram.observed)
    ordinary = np.setdiff1d(histogram.observed, lumps, assume_unique=True)
    if len(ordinary) < _NEIGHBOURS or not len(lumps):
        return
    every = len(lumps) // _MOST_TRIED + 1
    lost = np.searchsorted(histogram.incomplete, lumps) - np.searchsorted(
        histogram.incomplete, firsts
    )
    lumps, needed = lumps[::every], 1 + lost[::every] / 2
    found = lumps[_in_usual_bins(histogram, lumps, ordinary) > needed]
    if not len(found):
        return
    spikes = np.sort(
        _in_usual_bins(histogram, ordinary[:: len(ordinary) // _MOST_TRIED + 1], ordinary)
    )
    by_chance = np.sum(1 - np.searchsorted(spikes, needed) / len(spikes))
    if pdtrc(len(found) - 1, by_chance) < 0.005:
        others = f", as {len(found) - 1} more counts after gaps do" * (len(found) > 1)
        warn(
            f"The count of {histogram.counts[found[0]]:,.0f} at {_label(histogram, found[0])} is a "
            f"lump that looks as if it holds the gap before it{others}. If those events came late, "
            "give backlog=True, or they are counted twice; if not, backlog=False."
        )


def _label(histogram: Histogram, place: int) -> str:
    return str(histogram.labels[[place]].astype(str)[0])


def is_at_clock_change(times: pd.DatetimeIndex) -> Bools:
    """Say which wall times lie in the small hours of a spring or autumn Sunday."""
    return np.asarray(
        (times.day_of_week == 6) & (times.hour <= 3) & times.month.isin([3, 4, 9, 10, 11])
    )


def _regular(histogram: Histogram, is_skipped: Bools) -> tuple[str, bool] | None:
    """Return the hours or days at which there is hardly ever a row, and whether they are hours."""
    if not isinstance(histogram.clock, CalendarClock) or is_skipped.sum() < _LEAST_PERIODS:
        return None
    times, width = (
        pd.DatetimeIndex(wall_time(histogram.clock, histogram.edges[:-1])),
        histogram.width.nominal,
    )
    for is_hours, slots, period in ((True, times.hour, _DAY), (False, times.day_of_week, 7 * _DAY)):
        if (
            width < period / (1 if is_hours else 6)
            and len(times) * width > (_LEAST_PERIODS - 0.9) * period
        ):
            shares = pd.Series(is_skipped).groupby(np.asarray(slots)).mean()
            never = shares.index[shares >= 0.9].tolist()
            if never and shares.drop(never).mean() < 0.5:
                days = [
                    times[times.day_of_week == day][0].day_name() + "s"
                    for day in never * (not is_hours)
                ]
                return f"the hours {', '.join(map(str, never))}" if is_hours else " and ".join(
                    days
                ), is_hours
    return None


def notice_absent_rows(histogram: Histogram, is_skipped: Bools) -> None:
    """Warn that bins without a row are taken as missing."""
    if not (skipped := np.flatnonzero(is_skipped & ~histogram.in_total)).size:
        return
    if regular := _regular(histogram, is_skipped & ~histogram.in_total):
        warn(
            f"There are hardly ever rows for {regular[0]}, and those bins are taken as missing. "
            f"Are they closed{' nights' * regular[1]}? If nothing can happen then, give "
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
