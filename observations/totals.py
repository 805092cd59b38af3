"""Counts as sources report them: with corrections, with backlogs, or as running totals.

The first half undoes each of these, and the second notices those that the user did not declare.
`reported` are the bins for which the user gave a number.
"""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln, pdtrc

from pointgap.observations.arrays import Bools, Floats, Ints
from pointgap.observations.errors import DataError, MisreadWarning, PointgapWarning, counted, warn
from pointgap.observations.histogram import Histogram

NEGATIVE = ("raise", "missing", "net")
REMEDY = (
    "If it corrects earlier reports, give negative='net' to take it off them, or "
    "negative='missing' to have its bin filled."
)
_MANY_EMPTIED, _LARGE = 5, 10
_LEAST_RISES, _SHORT, _AFRESH = 8, 15, 0.3
_RARE_FALLS, _CORRECTIONS = 0.02, 0.5  # For each rise.
_PIECE, _MOST_PIECES = 100, 10
_PLAIN, _PLAIN_IF_RISING = 6.0, -2.0  # Log likelihood ratios. Few counts never fall.
_SHAPES = np.geomspace(0.5, 1e5, 14)[:, None]
_SHORTEST_YEAR = 12  # Bins, for totals that start afresh with each.
_NAMED_AS_TOTALS = r"(?i)[ck]umul|(?<![a-z])(cum(?![bmin])|running.?total|to.?date|ytd)"
_NEIGHBOURS, _MOST_TRIED = 5, 2000


class FallError(DataError):
    """A running total falls at `label`."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.before, self.after, self.label = args

    def __str__(self) -> str:
        return (
            f"The running total falls from {self.before:.0f} to {self.after:.0f} at {self.label}. "
            f"{REMEDY}"
        )


def _netted(counts: Floats, labels: Any) -> Floats:
    """Lower each running total to the least that follows it: the latest counts are cut first.

    What the counts before a correction cannot bear, comes off those after it.
    """
    running = np.cumsum(counts)
    if running[-1] < 0:
        row = int(counts.argmin())
        raise DataError(
            f"The corrections, such as {counts[row]:.0f} at {labels[row]}, are more than all the "
            "counts, so they cannot be netted. Give negative='missing'."
        )
    netted = np.diff(np.minimum.accumulate(running[::-1])[::-1].clip(0), prepend=0)
    # Each emptied bin is blamed on the first correction after it, or else on the last.
    corrections, is_emptied = np.flatnonzero(counts < 0), (counts > 0) & (netted == 0)
    blamed = np.searchsorted(corrections[:-1], np.flatnonzero(is_emptied))
    emptied = np.bincount(blamed, minlength=1)
    if emptied.max() >= _MANY_EMPTIED:
        row = corrections[emptied.argmax()]
        warn(
            f"The correction of {counts[row]:.0f} at {labels[row]} empties the "
            f"{counted(int(emptied.max()), 'bin')} beside it, which then look like a silence. If "
            "it is a slip, a fresh start or a revision of long ago, give negative='missing'."
        )
    return netted


def _notice_slip(counts: Floats, labels: Any) -> None:
    """One mistyped total gives a vast rise beside a vast fall, and the rise is as wrong."""
    row = int(counts.argmin())
    beside = [n for n in (row - 1, row + 1) if 0 <= n < len(counts)]
    rise, usual = max(beside, key=lambda n: counts[n], default=row), np.median(np.abs(counts))
    if counts[rise] >= -0.9 * counts[row] > _LARGE * (usual + 1):
        warn(
            f"The count of {counts[rise]:.0f} at {labels[rise]} is kept, though the "
            f"{counts[row]:.0f} beside it undoes it. If one report was a slip, declare "
            f"{labels[min(row, rise)]} with gaps=."
        )


def corrected(histogram: Histogram, reported: Ints, negative: str) -> tuple[Histogram, Ints]:
    """Return the record with no count under zero, and the bins that are then to be missing."""
    counts, own = histogram.counts.copy(), histogram.counts[reported]
    lost = reported[own < 0]
    if not len(lost):
        return histogram, lost
    if negative == "net":
        counts[reported], lost = _netted(own, histogram.labels[reported]), lost[:0]
    else:
        _notice_slip(own, histogram.labels[reported])
        counts[lost] = 0
    return replace(histogram, counts=counts), lost


def after_gaps(histogram: Histogram, reported: Ints) -> tuple[Ints, Ints]:
    """Return the first bin of each gap that has a count after it, and the bin of that count."""
    missing = histogram.incomplete[histogram.watched[histogram.incomplete] == 0]
    following = np.searchsorted(reported, missing)
    places, firsts = np.unique(following[following < len(reported)], return_index=True)
    return missing[firsts], reported[places]


def _with_totals(histogram: Histogram, firsts: Ints, lumps: Ints) -> Histogram:
    if (is_partial := histogram.watched[lumps] < 1).any():
        raise DataError(
            f"The count at {histogram.labels[lumps[is_partial][0]]} includes the gap before it, so "
            "it covers whole bins, but its exposure is under 1. Correct one of the two."
        )
    totals = np.column_stack([firsts, lumps, histogram.counts[lumps].astype(np.int64)])
    is_own = ~replace(histogram, totals=totals).in_total
    counts, watched = histogram.counts * is_own, histogram.watched * is_own
    return replace(histogram, totals=totals, counts=counts, watched=watched)


def with_backlog(histogram: Histogram, reported: Ints, named: Ints | None) -> Histogram:
    """Return the record in which the `named` counts, or all that follow a gap, include that gap."""
    firsts, lumps = after_gaps(histogram, reported)
    if named is None:
        return _with_totals(histogram, firsts, lumps)
    if (strays := np.setdiff1d(named, lumps)).size:
        raise DataError(
            f"backlog= names {histogram.labels[strays[0]]}, which is not the first count after a "
            "gap. If the bins before it hold zeros for want of a report, declare them with gaps=."
        )
    return _with_totals(histogram, firsts[np.isin(lumps, named)], np.intersect1d(lumps, named))


def from_running_totals(
    histogram: Histogram, reported: Ints, is_declared: Bools, negative: str
) -> Histogram:
    """Return the counts between running totals: after the first, or from a gap before it."""
    if len(reported) < 2:
        raise DataError("One running total is only a baseline. cumulative=True needs two or more.")
    running = histogram.counts[reported]
    if negative == "raise" and (falls := np.flatnonzero(np.diff(running) < 0)).size:
        row = int(falls[0]) + 1
        raise FallError(running[row - 1], running[row], histogram.labels[reported[row]])
    counts = np.zeros(len(histogram.counts))
    counts[reported[1:]] = np.diff(running)
    steps, lost = corrected(replace(histogram, counts=counts), reported[1:], negative)
    firsts, lumps = after_gaps(steps, reported)
    is_known = lumps > reported[0]
    steps = _with_totals(steps, firsts[is_known], lumps[is_known])
    steps = steps.without(np.append(np.arange(reported[0] + 1), lost))
    start = np.append(np.flatnonzero(is_declared[: reported[0]]), reported[0] + 1)[0]
    return steps.part(int(start), len(counts))


def _log_likelihood(counts: Floats, times: Floats, degree: int) -> float:
    """Return that of negative binomial counts whose log mean is a polynomial, fitted roughly."""
    design = np.vander(times, degree + 1)
    mean = counts + 0.1 * counts.mean() + 0.5
    for _ in range(5):  # Iteratively reweighted least squares, at a middling shape.
        weights = np.sqrt(mean / (1 + mean / 30))
        working = np.log(mean) + counts / mean - 1
        slopes = np.linalg.lstsq(design * weights[:, None], weights * working)[0]
        mean = np.exp(np.clip(design @ slopes, -7, np.log(2 * counts.max() + 1)))
    terms = gammaln(counts + _SHAPES) - gammaln(_SHAPES) - gammaln(counts + 1)
    terms -= _SHAPES * np.log1p(mean / _SHAPES) + counts * np.log1p(_SHAPES / mean)
    return float(terms.sum(axis=1).max())


def _log_ratio(values: Floats) -> float:
    """Return log p(values | running totals) - log p(values | counts), given the first value.

    Counts scatter about a smooth curve. For totals the steps do, but for a share that are
    corrections of exponential size. A cubic's slope is a quadratic, so both curves bend alike.
    """
    steps = np.diff(values)
    times = np.linspace(-1, 1, len(steps))
    is_fall = steps < 0
    if is_fall.mean() > 0.5:
        return 0.0
    as_totals = _log_likelihood(steps[~is_fall], times[~is_fall], degree=2)
    share = (is_fall.sum() + 1) / (len(steps) + 2)
    as_totals += np.log(np.where(is_fall, share, 1 - share)).sum()
    if is_fall.any():
        as_totals -= is_fall.sum() * (np.log(-steps[is_fall].mean()) + 1)
    return float(as_totals - _log_likelihood(values[1:].clip(0), times, degree=3))


def _evidence_of_totals(values: Floats) -> float:
    """Return that ratio, summed over pieces that are short enough for such curves."""
    pieces = np.array_split(values, math.ceil(len(values) / _PIECE))
    return sum(map(_log_ratio, pieces[:: len(pieces) // _MOST_PIECES + 1]))


def _is_a_formula(values: Floats) -> bool:
    """Say whether even the steps have far less than Poisson noise, as in made-up counts."""
    usual = pd.Series(np.diff(values)).rolling(5, center=True).mean().to_numpy()[2:-2]
    scatter = np.abs(np.diff(values, 5))  # Of so high an order that no trend is left.
    return bool(np.mean(scatter / np.sqrt(70 * np.maximum(usual, 0.1))) < 0.3)


def _is_a_ramp(values: Floats) -> bool:
    """Say whether nearly every step up is the same, as in made-up counts and in no real total."""
    steps = np.diff(values)
    return bool(np.mean(steps[steps >= 0] == np.median(steps[steps > 0])) > 0.7)


def _climbs(values: Floats) -> bool:
    """Say whether it keeps near its highest value so far, or since it last started afresh."""
    is_fresh = np.append(True, values[1:] < _AFRESH * values[:-1])
    highest = pd.Series(values).groupby(np.cumsum(is_fresh)).cummax().to_numpy()
    slack = max(0.02, min(6 / len(values), 0.3)) * np.ptp(values)  # A few steps' worth.
    is_near = highest - values <= np.maximum(0.1 * highest, slack)
    return bool(is_near.mean() > 0.8 and is_fresh.sum() <= 1.5 + len(values) / _SHORTEST_YEAR)


def notice_running_totals(histogram: Histogram, name: object = None) -> bool:
    """Warn if the counts seem to be running totals, corrected or not, and say whether they do."""
    values = histogram.counts[histogram.observed]
    rises = np.count_nonzero(values[1:] > values[:-1])
    falls = np.count_nonzero(values[1:] < values[:-1])
    if re.search(_NAMED_AS_TOTALS, str(name)) and rises > 2 * falls + 1:
        is_plain = True
    elif rises < _LEAST_RISES or falls > _CORRECTIONS * rises or _is_a_ramp(values):
        return False
    else:
        evidence = _evidence_of_totals(values)
        is_corrected = falls > _RARE_FALLS * rises
        if is_corrected and (evidence < 0 or not _climbs(values)):
            return False
        # Only a total can be published now and then and lose nothing.
        is_sparse = len(values) > _SHORT and len(histogram.gaps) > len(values) / 4
        needed = _PLAIN if is_corrected or len(values) <= _SHORT else _PLAIN_IF_RISING
        is_plain = is_sparse or (evidence > needed and not _is_a_formula(values))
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
    sides, effort = [], histogram.effort
    for side, steps in (("left", -1 - np.arange(_NEIGHBOURS)), ("right", np.arange(_NEIGHBOURS))):
        places = np.searchsorted(ordinary, bins, side)[:, None] + steps  # type: ignore[call-overload]
        is_there = (places >= 0) & (places < len(ordinary))
        others = ordinary[places.clip(0, len(ordinary) - 1)]
        near = histogram.counts[others] * is_there
        if effort is not None:
            near *= effort[bins, None] / effort[others]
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
