"""The checked contents of an event record."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pointgap.observations.arrays import Floats, Instants, Ints
from pointgap.observations.clock import Clock
from pointgap.observations.errors import DataError
from pointgap.observations.windows import between, holds, merged, with_length


class Placement(NamedTuple):
    """Where each event lies."""

    window: Ints
    """Its window, or -1 if it has none."""
    shift: Floats
    """From its recorded time to the middle of the watched part of its rounding cell."""


@dataclass(frozen=True, eq=False)
class Timeline:
    """Sorted events, and the sorted, separate windows that hold them."""

    clock: Clock
    times: Instants
    windows: Instants
    span: Instants
    resolution: float | None
    ends_are_events: bool
    """The span was not given, and runs from the first event to the last."""

    @cached_property
    def gaps(self) -> Instants:
        """What the windows leave of the span."""
        return with_length(between(self.windows, self.span))

    @cached_property
    def exposure(self) -> float:
        """The time watched."""
        return float(self.clock.elapsed(*self.windows.T).sum())

    def since_start(self, instants: Instants) -> Floats:
        """Return the time from the start of the span to each instant, in the unit."""
        return self.clock.elapsed(self.span[0], instants)

    def watched_by(self, elapsed: Floats) -> Floats:
        """Return the time watched up to each of these times from the start of the span."""
        windows = self.since_start(self.windows)
        after = np.cumsum(windows[:, 1] - windows[:, 0])
        totals = np.column_stack([np.append(0, after[:-1]), after])
        return np.asarray(np.interp(elapsed, windows.ravel(), totals.ravel()))

    @cached_property
    def placement(self) -> Placement:
        """Each event's window: for a rounded time, the one that most of its cell lies in."""
        times, (starts, ends) = self.times, self.windows.T
        before = np.maximum(np.searchsorted(starts, times, side="right") - 1, 0)
        window = np.where(holds(self.windows, times), before, -1)
        shift, most = np.zeros((2, len(times)))
        if self.resolution:
            earliest = (self.clock.rounding_shift - 0.5) * self.resolution
            for near in (before, np.minimum(before + 1, len(starts) - 1)):
                low = np.maximum(self.clock.elapsed(times, starts[near]), earliest)
                high = np.minimum(self.clock.elapsed(times, ends[near]), earliest + self.resolution)
                better = high - low > np.maximum(most, 1e-9 * self.resolution)
                window, most = np.where(better, near, window), np.where(better, high - low, most)
                shift = np.where(better, (low + high) / 2, shift)
        return Placement(window, shift)

    def without(self, gaps: Instants) -> "Timeline":
        """Return the timeline with `gaps` cut out of its windows, and the same events."""
        windows = with_length(between(merged(np.vstack([self.gaps, with_length(gaps)])), self.span))
        if len(windows) == 0:
            raise DataError("Nothing was watched: the gaps cover the whole record.")
        # Gaps are open, so an event where two of them meet was seen, in a window of no length.
        edges = np.concatenate([self.windows.ravel(), gaps.ravel()])
        lone = edges[
            np.searchsorted(self.times, edges) < np.searchsorted(self.times, edges, "right")
        ]
        lone = lone[holds(self.windows, lone) & ~holds(windows, lone)]
        return replace(self, windows=merged(np.vstack([windows, np.column_stack([lone, lone])])))
