"""The checked contents of an event record, and times that are measured against it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from pointgap.observations.arrays import Bools, Floats, Instants, Ints
from pointgap.observations.clock import Clock
from pointgap.observations.errors import DataError, require
from pointgap.observations.limits import refuse_too_many
from pointgap.observations.parsing import parse_times
from pointgap.observations.record import Kind
from pointgap.observations.windows import between, holds, merged, refuse_too_many_gaps, with_length


class Placement(NamedTuple):
    """Where each event lies."""

    window: Ints
    """Its window, or -1 if it has none."""
    shift: Floats
    """From its recorded time to the middle of the watched part of its rounding cell."""


@dataclass(frozen=True, eq=False)
class Timeline:
    """Sorted events, and the sorted, separate windows that hold them."""

    kind: ClassVar[Kind] = "events"
    clock: Clock
    times: Instants
    windows: Instants
    span: Instants
    resolution: float | None
    ends_are_events: bool
    """The span was not given, and runs from the first event to the last."""
    marks: Floats | None = None
    """A number for each event, such as its magnitude."""
    warnings: tuple[str, ...] = ()
    """What was warned of when it was read."""

    @cached_property
    def gaps(self) -> Instants:
        """What the windows leave of the span."""
        return with_length(between(self.windows, self.span))

    @cached_property
    def exposure(self) -> float:
        """The time watched."""
        return float(self.clock.elapsed(*self.windows.T).sum())

    @property
    def is_mostly_tied(self) -> bool:
        """There is more than an event to each step of the rounding."""
        return self.exposure < (self.resolution or 0) * len(self.times)

    @property
    def gap_bounds(self) -> Instants:
        return self.gaps

    @property
    def is_late(self) -> Bools:
        return np.zeros(len(self.gaps), bool)

    @property
    def total(self) -> float:
        return len(self.times)

    @property
    def caption(self) -> str | None:
        return self.clock.unit_name and f"time unit: {self.clock.unit_name}"

    def identity(self) -> dict[str, Any]:
        return {
            "span": self.span,
            "gaps": self.gaps,
            "events": self.times,
            "rounding": self.resolution,
            "unit of time": self.since_start(self.span[1]),
        }

    def require_valid(self) -> None:
        clock, times, windows, step = self.clock, self.times, self.windows, self.resolution
        refuse_too_many(len(times), "The record", "")
        clock.require_ordered("The times", times, (len(times),))
        clock.require_ordered("The windows", windows, (len(windows), 2))
        clock.require_ordered("The span's ends", self.span, (2,))
        require(0 < self.exposure < np.inf, "Nothing was watched.")
        require(
            self.span[0] <= windows[0, 0] and windows[-1, 1] <= self.span[1],
            "The windows reach past the span.",
        )
        require((windows[1:, 0] > windows[:-1, 1]).all(), "Two windows touch.")
        refuse_too_many_gaps(len(self.gaps))
        if step is None:
            require((times[1:] > times[:-1]).all(), "Times are tied, but have no resolution.")
        else:
            require(
                isinstance(step, float | int) and 0 < step < np.inf,
                "The resolution is not positive.",
            )
        require((self.placement.window >= 0).all(), "An event lies outside the windows.")
        if (marks := self.marks) is not None:
            require(
                marks.shape == times.shape
                and marks.dtype == np.float64
                and np.isfinite(marks).all(),
                "The marks are not a number for each event.",
            )

    def only(self, kept: Bools | slice) -> "Timeline":
        """Return the timeline with just the `kept` events."""
        marks = None if self.marks is None else self.marks[kept]
        return replace(self, times=self.times[kept], marks=marks)

    @property
    def placed_times(self) -> Floats:
        """Each event's time from the start of the span: if rounded, the middle of its cell."""
        return self.since_start(self.times) + self.placement.shift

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


def unrounded(line: Timeline, rng: np.random.Generator) -> Floats:
    """Return the sorted times from the start, each anywhere in the watched part of its step."""
    times = line.placed_times
    if not line.resolution:
        return times
    low, high = line.since_start(line.windows[line.placement.window]).T
    reach = np.minimum(line.resolution / 2, np.minimum(times - low, high - times))
    return np.asarray(np.sort(times + reach * rng.uniform(-1, 1, len(times))))


def times_in_span(line: Timeline, values: Any, name: str) -> Floats:
    """Return the user's times, measured from the start of the record, which must hold them."""
    parsed, clock = parse_times(values, name), line.clock
    if len(parsed) == 0:
        return np.zeros(0)
    # The clock's own checks on kind and zone need to see only one of them.
    first = clock.bound(parsed[:1].tolist()[0], f"{name}[0]", is_end=False)[0]
    if isinstance(parsed, pd.DatetimeIndex) and not parsed.tz and clock.present(line.span).tz:
        instants = np.array([clock.bound(t, name, is_end=False)[0] for t in parsed], first.dtype)
    else:
        instants = clock.store(parsed)
    outside = (instants < line.span[0]) | (instants > line.span[1])
    if outside.any():
        row = int(outside.argmax())
        raise DataError(
            f"{name}[{row}] is {parsed[row]}, outside the record, which runs from "
            f"{clock.show(line.span[0])} to {clock.show(line.span[1])}. To look beyond it, give "
            "the record a longer span=."
        )
    return line.since_start(instants)


def in_gaps(line: Timeline, times: Floats) -> Any:
    """Say which of these times from the record's start lie strictly inside a gap."""
    starts, ends = line.since_start(line.gaps).T
    return np.searchsorted(starts, times, side="left") > np.searchsorted(ends, times, side="right")


def hidden_points(line: Timeline, values: Any) -> Floats:
    """Return the user's hidden points in order, having checked that they could be."""
    times = times_in_span(line, values, "hidden")
    order = np.argsort(times, kind="stable")
    repeats = np.zeros(len(times), bool)
    repeats[order[1:]] = np.diff(times[order]) == 0
    for is_bad, fault in ((~in_gaps(line, times), "is not inside a gap"), (repeats, "is a repeat")):
        if is_bad.any():
            row = int(is_bad.argmax())
            shown = line.clock.show(line.clock.after(line.span[0], times[row]))
            raise DataError(
                f"hidden[{row}], at {shown}, {fault}. Hidden points are distinct, and lie in the "
                "record's .gaps."
            )
    return times[order]
