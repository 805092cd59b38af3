"""Gaps whose total is known: from a backlog, or from running totals.

`reported` are the bins for which the user gave a number.
"""

from dataclasses import replace

import numpy as np

from pointgap.observations.arrays import Bools, Ints
from pointgap.observations.corrections import FallError, corrected
from pointgap.observations.errors import DataError
from pointgap.observations.histogram import Histogram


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
