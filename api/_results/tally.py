"""One record by period: what was seen, the time watched, and what each fill adds."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pointgap._results.frames import EventRows, bin_rows
from pointgap.inference.results import CountFills, EventFills
from pointgap.observations.arrays import Bools, Floats, Instants, Ints
from pointgap.observations.future import grid_under, label_instants, padded
from pointgap.observations.histogram import Histogram
from pointgap.observations.periods import Periods, nudged
from pointgap.observations.timeline import Timeline

type Picker = Callable[[pd.DataFrame], Bools]
"""Says which rows count."""

SEEN = -1
"""The `draw` and the `gap` of what was seen."""
_MOST_PADDED, _EVENTS_AT_ONCE = 2_000_000, 2_000_000


def _sums(values: Any, first: Ints, stop: Ints) -> Any:
    """Add up along the last axis, from each `first` up to its `stop`."""
    running = np.cumsum(np.insert(values, 0, 0, axis=-1), axis=-1)
    return running[..., stop] - running[..., first]


class Tally(ABC):
    """Each array has an entry for each of the periods."""

    is_within: Bools
    """It holds some of the record."""
    touched: Ints
    """Those that hold something to fill."""
    watched: Floats
    within: Floats
    length: Floats
    """The time watched, that inside the record, and the whole; none counts closed time."""

    def __init__(self, periods: Periods, pick: Picker | None) -> None:
        self._bounds, self._pick = periods.bounds, pick

    @abstractmethod
    def seen(self, has_marks: bool) -> Ints:
        """Return the events that are known to lie in each. `has_marks` is said of the fills."""

    @abstractmethod
    def missed(self, fills: Any, first_draw: int, rng: np.random.Generator) -> Ints:
        """Return what the fills add to that, draw by touched period."""


class CountTally(Tally):
    """A known total counts as seen in a period that holds all of it, and is else shared out."""

    def __init__(
        self, histogram: Histogram, periods: Periods, pick: Picker | None, since: Any
    ) -> None:
        super().__init__(periods, pick)
        self._histogram = histogram
        first, stop = np.searchsorted(label_instants(histogram), periods.bounds).T
        if since is not None:
            first = np.maximum(first, np.searchsorted(histogram.edges[1:], since, "right"))
        self._bins = first, stop = first, np.maximum(stop, first)
        self.is_within = stop > first

        totals = histogram.totals
        earliest = np.searchsorted(totals[:, 0], first)
        whole = earliest, np.maximum(np.searchsorted(totals[:, 1], stop), earliest)
        self._known = _sums(totals[:, 2], *whole) * (pick is None)
        lengths = _open_lengths(histogram)
        self.within = _sums(lengths, first, stop)
        self.watched = _sums(lengths * histogram.watched, first, stop)
        self.watched += _sums(_sums(lengths, totals[:, 0], totals[:, 1] + 1), *whole)
        if since is not None:
            self.within, self.watched = self.within - self.watched, 0 * self.watched
        self.length = self.within if periods.are_the_records else self._whole_lengths()

        pieces = np.searchsorted(histogram.incomplete[histogram.pieces.place], [first, stop])
        self.touched = np.flatnonzero(pieces[1] > pieces[0])
        self._pieces = pieces[:, self.touched]

    def _whole_lengths(self) -> Floats:
        """Outside the record a period has the bins of the grid, closed where they usually are."""
        histogram, bounds = self._histogram, self._bounds
        (grid, origin), size = grid_under(histogram), len(histogram.counts)
        first, last = grid.locate(np.array([bounds.min(), bounds.max()])) - origin
        before, after = max(-first, 0), max(last + 1 - size, 0)
        if before + after <= _MOST_PADDED:
            longer = padded(histogram, before, after)
            bins = np.searchsorted(label_instants(longer), bounds).T
            return np.asarray(_sums(_open_lengths(longer), *bins))
        inside = bounds.clip(*histogram.span)
        outside = np.subtract(*(grid.width.in_bins(grid.clock, *x.T) for x in (bounds, inside)))
        return np.asarray(self.within + outside * histogram.is_open.mean())

    def seen(self, has_marks: bool) -> Ints:
        histogram = self._histogram
        counts = histogram.counts.astype(np.int64)
        if self._pick:
            bins = histogram.observed
            rows = {
                "draw": SEEN,
                "gap": SEEN,
                "time": histogram.labels[bins],
                "count": counts[bins],
            }
            counts[bins] *= self._pick(pd.DataFrame(rows))
        return np.asarray(_sums(counts, *self._bins) + self._known)

    def missed(self, fills: CountFills, first_draw: int, rng: np.random.Generator) -> Ints:
        counts = fills.per_piece
        if self._pick:
            rows = bin_rows(self._histogram, counts)
            counts = counts * self._pick(rows.assign(draw=rows["draw"] + first_draw)).reshape(
                counts.shape
            )
        return np.asarray(_sums(counts, *self._pieces) - self._known[self.touched])


def _open_lengths(histogram: Histogram) -> Floats:
    return histogram.clock.elapsed(histogram.edges[:-1], histogram.edges[1:]) * histogram.is_open


class EventTally(Tally):
    """Events, which a process may have filled in `bins`."""

    def __init__(
        self,
        line: Timeline,
        bins: Histogram | None,
        periods: Periods,
        pick: Picker | None,
        since: Any,
    ) -> None:
        super().__init__(periods, pick)
        self._line, self._bins = line, bins
        clock, bounds, gaps = line.clock, periods.bounds, line.gaps
        start, end = line.span[0] if since is None else since, line.span[1]
        # An event that ends the span belongs to the period that this ends, unless the span was
        # only found from the events.
        starts_one = line.ends_are_events and (bounds[:, 0] == end).any()
        self._times = line.times.clip(line.span[0], end if starts_one else nudged(clock, end, -1))
        inside = bounds.clip(start, end)
        self.within = clock.elapsed(*inside.T)
        self.length = self.within if periods.are_the_records else clock.elapsed(*bounds.T)
        self.watched = np.diff(line.watched_by(line.since_start(inside))).ravel()
        has_events = np.diff(np.searchsorted(self._times, bounds)).ravel() > 0
        self.is_within = (self.within > 0) | has_events
        earliest = np.searchsorted(gaps[:, 1], bounds[:, 0], "right")
        self.touched = np.flatnonzero(earliest < np.searchsorted(gaps[:, 0], bounds[:, 1]))
        self._cuts = np.unique(bounds[self.touched])

    def seen(self, has_marks: bool) -> Ints:
        line, times = self._line, self._times
        if self._pick:
            labels = np.full(len(times), SEEN)
            rows = EventRows(labels, labels, line.times, line.marks if has_marks else None)
            times = times[self._pick(rows.to_frame(line.clock))]
        return np.diff(np.searchsorted(times, self._bounds)).ravel()

    def _by_cell(self, draw: Ints, times: Instants, draws: int, weights: Any = None) -> Ints:
        """Count the events of each draw before the first cut, and after each."""
        cells = len(self._cuts) + 1
        places = draw * cells + np.searchsorted(self._cuts, times, "right")
        return np.bincount(places, weights, draws * cells).astype(np.int64).reshape(draws, cells)

    def _of_rows(self, rows: EventRows, draws: int, first_draw: int) -> Ints:
        kept: Any = slice(None)
        if self._pick:
            kept = self._pick(rows._replace(draw=rows.draw + first_draw).to_frame(self._line.clock))
        return self._by_cell(rows.draw[kept], rows.times[kept], draws)

    @cached_property
    def _piece_bounds(self) -> Instants:
        assert self._bins is not None
        if (bounds := self._bins.pieces.bounds) is not None:
            return bounds
        return np.asarray(self._bins.edges[self._bins.incomplete[:, None] + np.array([0, 1])])

    def _of_bins(self, counts: Ints, first_draw: int, rng: np.random.Generator) -> Iterator[Ints]:
        """Only the events of a bin that is cut, or that `where` must see, are given times."""
        assert self._bins is not None
        starts, ends = self._piece_bounds.T
        is_cut = np.searchsorted(self._cuts, starts, "right") < np.searchsorted(self._cuts, ends)
        timed = counts * (is_cut | (self._pick is not None))
        size = max(int(_EVENTS_AT_ONCE * len(counts) / (timed.sum() + 1)), 1)
        for done in range(0, len(counts), size):
            own, whole = timed[done : done + size], (counts - timed)[done : done + size]
            draw, piece = np.indices(whole.shape).reshape(2, -1)
            rows = EventRows.scattered(self._bins, own, rng)
            of_whole = self._by_cell(draw, starts[piece], len(own), whole.ravel())
            yield of_whole + self._of_rows(rows, len(own), first_draw + done)

    def missed(
        self, fills: EventFills | CountFills, first_draw: int, rng: np.random.Generator
    ) -> Ints:
        if isinstance(fills, EventFills):
            cells = self._of_rows(EventRows.of(self._line, fills), len(fills.counts), first_draw)
        else:
            cells = np.concatenate([*self._of_bins(fills.per_piece, first_draw, rng)])
        first, stop = np.searchsorted(self._cuts, self._bounds[self.touched], "right").T
        return np.asarray(_sums(cells, first, stop))
