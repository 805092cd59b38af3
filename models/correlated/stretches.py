"""A record as stretches between the events seen, and the intervals that complete it."""

import math
from typing import NamedTuple

import numpy as np

from pointgap.models.compiled import kernel
from pointgap.models.renewal.layout import GAP_COUNT, OPEN_END, OPEN_START, Layout
from pointgap.observations.arrays import Bools, Floats, Ints


class Stretches(NamedTuple):
    """A stretch is one whole interval, or it is cut: by gaps, or by an end of the record."""

    edges: Floats
    """Where each begins, and where the last ends, from the start of the span."""
    logs: Floats
    """Of their lengths."""
    cut: Ints
    """Which are cut."""
    gaps: Floats
    """A row (start, end) for each, from the start of the span."""
    first_gap: Ints
    """Of each cut stretch, and then the number of gaps."""
    open_start: bool
    """The first stretch begins within an interval."""
    open_end: bool

    @property
    def is_whole(self) -> Bools:
        """Which are not cut."""
        return ~np.isin(np.arange(len(self.logs)), self.cut)

    @property
    def runs(self) -> tuple[Floats, Ints]:
        """The logs of the whole intervals, and where among them each unbroken run begins."""
        logs, firsts = self.logs[self.is_whole], np.append(0, self.cut - np.arange(len(self.cut)))
        return logs, np.unique(firsts[firsts < len(logs)])

    @property
    def hidden(self) -> float:
        """The length of all the gaps."""
        return float((self.gaps[:, 1] - self.gaps[:, 0]).sum())


class Completed(NamedTuple):
    """Every interval of a record, with those that reach past its ends."""

    logs: Floats
    sizes: Ints
    """How many of them each cut stretch has."""
    opening: float
    """With an open start, the time from there to the first event."""


def _stretches(edges: Floats, gaps: Floats, counts: Ints, start: bool, end: bool) -> Stretches:
    is_cut = counts > 0
    is_cut[0] |= start
    is_cut[-1] |= end
    with np.errstate(divide="ignore"):
        logs = np.log(np.maximum(np.diff(edges), 0))
    first_gap = np.append(0, np.cumsum(counts[is_cut]))
    return Stretches(edges, logs, np.flatnonzero(is_cut), gaps.copy(), first_gap, start, end)


def stretches_of(layout: Layout, gaps: Floats) -> Stretches:
    """Return the stretches that a renewal process has, with the record's `gaps`."""
    exact = np.zeros((len(layout.log_exact), layout.stretches.shape[1]))
    rows = np.vstack([exact, layout.stretches])[layout.term_of]
    edges = np.append(layout.starts, layout.starts[-1] + layout.lengths[-1])
    counts = rows[:, GAP_COUNT].astype(np.int64)
    return _stretches(edges, gaps, counts, bool(rows[0, OPEN_START]), bool(rows[-1, OPEN_END]))


def _gap_counts(record: Stretches) -> Ints:
    counts = np.zeros(len(record.logs), np.int64)
    counts[record.cut] = np.diff(record.first_gap)
    return counts


def trimmed(record: Stretches, leading: bool, trailing: bool) -> Stretches:
    """Return the record without a gap at an open end, which says nothing of the parameters."""
    edges, gaps, counts = record.edges.copy(), record.gaps, _gap_counts(record)
    if leading:
        edges[0], gaps, counts[0] = min(gaps[0, 1], edges[1]), gaps[1:], counts[0] - 1
    if trailing:
        edges[-1], gaps, counts[-1] = max(gaps[-1, 0], edges[-2]), gaps[:-1], counts[-1] - 1
    return _stretches(edges, gaps, counts, record.open_start, record.open_end)


def closed(record: Stretches, before: float, after: float) -> Stretches:
    """Return the record from an event so long `before` its start to one `after` its end."""
    edges = np.concatenate([record.edges[:1] - before, record.edges[1:]])
    edges[-1] += after
    return _stretches(edges, record.gaps, _gap_counts(record), False, False)


def completed_by(record: Stretches, missed: Floats) -> Completed:
    """Return the intervals of a record with closed ends, given the times that were missed."""
    times = np.sort(np.concatenate([record.edges, missed]))
    sizes = np.diff(np.searchsorted(times, record.edges))[record.cut]
    return Completed(np.log(np.diff(times)), sizes, 0.0)


@kernel
def missed_in(record: Stretches, whole: Completed) -> tuple[Ints, Floats, float]:
    """Return the count in each gap, those events' times from its start, and the last event's time.

    That last is from the start of the span. With an open end it lies beyond the record.
    """
    counts = np.zeros(len(record.gaps), np.int64)
    elapsed, done, last = np.empty(whole.sizes.sum() - len(whole.sizes)), 0, record.edges[-1]
    for place, stretch in enumerate(record.cut):
        t, gap, first = 0.0, record.first_gap[place], stretch + done
        origin = record.edges[stretch]
        for i in range(first, first + whole.sizes[place]):
            t += whole.opening if i == 0 and record.open_start else math.exp(whole.logs[i])
            if i < first + whole.sizes[place] - 1:
                # Rounding may put an event just outside its gap, but not nearer to another.
                while gap + 1 < record.first_gap[place + 1] and (
                    2 * (origin + t) > record.gaps[gap, 1] + record.gaps[gap + 1, 0]
                ):
                    gap += 1
                start, end = record.gaps[gap, 0], record.gaps[gap, 1]
                elapsed[done] = min(max(t - (start - origin), 0.0), end - start)
                counts[gap] += 1
                done += 1
        if record.open_end and stretch == len(record.logs) - 1:
            last = origin + t
    return counts, elapsed, last
