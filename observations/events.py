"""Event times, with the windows in which they could have been seen."""

from dataclasses import replace
from itertools import islice
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pointgap.observations.arrays import Floats, Instants
from pointgap.observations.binning import binned
from pointgap.observations.clock import Clock, clock_for, spread_out
from pointgap.observations.counts import Counts, counts_from
from pointgap.observations.errors import DataError, counted, unknown, warn
from pointgap.observations.parsing import day_after, in_order, is_number, parse_pairs, parse_times
from pointgap.observations.record import Record, keeping_warnings
from pointgap.observations.rounding import settle_resolution
from pointgap.observations.timeline import Timeline
from pointgap.observations.windows import (
    Bounds,
    gap_lines,
    holds,
    merged,
    read_bounds,
    refuse_too_many_gaps,
)

_OUTSIDE = ("raise", "drop")


class Events(Record):
    """An immutable record of event times, and of when anyone was watching.

    Parameters
    ----------
    times
        Numbers, or datetimes with or without a zone, in any order.
    windows
        The (start, end) of each time that was watched, ends included. A date is that whole day.
    gaps
        The (start, end) of each time that was not, ends excluded.
    span
        The (start, end) of the record. It may reach past the windows. With
        neither `span` nor `windows`, the record runs from its first event to its last.
    resolution
        The grid the times were rounded to: numbers to the nearest, datetimes down. If times are
        tied and this is left out, it is inferred, with a warning. For dates it is a day.
    unit
        For datetimes, what rates are per: "day" unless given. For numbers, only a label.
    marks
        A number for each of the `times`, in their order, such as an earthquake's magnitude.
    outside
        For events that lie where nobody watched: "raise", or "drop" them with a warning.

    Examples
    --------
    >>> events = pg.Events([3.5, 0.2, 0.9], windows=[(0, 1), (3, 4)])
    >>> len(events), events.exposure, events.gaps
    (3, 2.0, [(1.0, 3.0)])
    >>> events.hide(0.5, 2)
    Events: 2 seen in 2 windows, from 0.0 to 4.0
      watched 1.5 of 4 (38%)
      gap from 0.5 to 3.0
    """

    __slots__ = ("_timeline",)

    @keeping_warnings
    def __init__(
        self,
        times: Any,
        *,
        windows: Any = None,
        gaps: Any = None,
        span: Any = None,
        resolution: Any = None,
        unit: Any = None,
        marks: Any = None,
        outside: str = "raise",
    ) -> None:
        if outside not in _OUTSIDE:
            raise unknown("value of outside,", outside, _OUTSIDE)
        parsed = parse_times(times, "times")
        given = {"span": span, "windows": windows, "gaps": gaps}
        pairs = {
            name: parse_pairs(() if rows is None else rows, name) for name, rows in given.items()
        }
        if span is not None and len(pairs["span"]) != 1:
            raise DataError(f"span must be one pair (start, end), not {span!r}.")
        if windows is not None and not pairs["windows"]:
            raise DataError("Nothing was watched: windows is empty.")
        clock = clock_for(parsed, next((rows[0][0] for rows in pairs.values() if rows), None), unit)
        bounds = {name: read_bounds(clock, rows, name) for name, rows in pairs.items()}
        stored = clock.store(parsed)
        ordered, whole = in_order(stored), _whole_span(clock, stored, bounds)
        watched = bounds["span" if windows is None else "windows"]
        self._timeline = Timeline(
            clock,
            ordered,
            merged(watched.instants) if len(watched.instants) else whole[None],
            whole,
            settle_resolution(clock, ordered, resolution, _are_dates(times, parsed)),
            ends_are_events=span is None and windows is None,
            marks=None if marks is None else _marks_in_order(marks, stored),
        ).without(bounds["gaps"].instants)
        refuse_too_many_gaps(len(self._timeline.gaps))

        stray = holds(bounds["gaps"].as_open(clock), ordered)
        if len(watched.instants):
            stray |= ~holds(watched.as_closed(clock), ordered)
        is_outside = ~holds(self._timeline.windows, ordered)
        if self._timeline.resolution and (stray | is_outside).any():
            # A rounded time may lie outside the window that its event was in.
            placement = self._timeline.placement
            stray, is_outside = stray & (placement.shift == 0), placement.window < 0
        if (strays := ordered[stray | is_outside]).size:
            if outside == "raise":
                _refuse_stray(self._timeline, strays, int((stored == strays[0]).argmax()))
            _warn_of_dropped(self._timeline, strays)
            self._timeline = self._timeline.only(~(stray | is_outside))

    def __len__(self) -> int:
        return len(self._timeline.times)

    @property
    def times(self) -> Any:
        """The sorted times: a read-only array, or a `DatetimeIndex`."""
        times = self._timeline.times.view()
        times.flags.writeable = False
        return self._timeline.clock.present(times)

    @property
    def marks(self) -> Floats | None:
        """The mark of each of the `times`, read-only; None if the events have none."""
        if self._timeline.marks is None:
            return None
        marks = self._timeline.marks.view()
        marks.flags.writeable = False
        return marks

    @property
    def windows(self) -> list[tuple[Any, Any]]:
        """The (start, end) of each stretch that was watched, merged and in order."""
        return self._pairs(self._timeline.windows)

    @property
    def gaps(self) -> list[tuple[Any, Any]]:
        """The (start, end) of each stretch of the span that was not."""
        return self._pairs(self._timeline.gaps)

    @property
    def span(self) -> tuple[Any, Any]:
        """The (start, end) of the record."""
        return self._pairs(self._timeline.span[None])[0]

    @property
    def exposure(self) -> float:
        """The time watched; for datetimes, in `unit`."""
        return self._timeline.exposure

    @property
    def resolution(self) -> Any:
        """The grid that the times were rounded to, as given or inferred; None if they are exact."""
        step = self._timeline.resolution
        return step and self._timeline.clock.present_duration(step)

    @property
    def unit(self) -> str | None:
        """What rates are per, in words; None for numbers without a label."""
        return self._timeline.clock.unit_name

    def hide(self, start: Any, end: Any) -> "Events":
        """Return the record with a gap from `start` to `end`, and the events there dropped."""
        line, clock = self._timeline, self._timeline.clock
        gap = read_bounds(clock, [(start, end)], "The stretch to hide")
        if gap.instants[0, 1] <= line.span[0] or gap.instants[0, 0] >= line.span[1]:
            raise DataError(f"Nothing to hide from {start} to {end}: {_describe_span(line)}.")
        middles = clock.after(line.times, clock.rounding_shift * (line.resolution or 0.0))
        line = line.only(~holds(gap.as_open(clock), middles)).without(gap.instants)
        refuse_too_many_gaps(len(line.gaps))
        return events_from(line.only(line.placement.window >= 0))

    def bin(self, width: Any) -> Counts:
        """Return the counts in bins of `width`: a number, or as "h", "1D", "week", "month".

        Bins start at round times. One that a gap cuts gets its watched fraction as its exposure.

        Examples
        --------
        >>> pg.Events([0.1, 0.3, 0.35], span=(0, 0.4)).bin(0.1).to_series().to_dict()
        {0.0: 0.0, 0.1: 1.0, 0.2: 0.0, 0.3: 2.0}
        """
        return counts_from(binned(self._timeline, width))

    def _note(self, warnings: tuple[str, ...]) -> None:
        if warnings:
            self._timeline = replace(self._timeline, warnings=warnings)

    @property
    def _contents(self) -> Timeline:
        return self._timeline

    def _pairs(self, stretches: Instants) -> list[tuple[Any, Any]]:
        starts, ends = (self._timeline.clock.present(side).tolist() for side in stretches.T)
        return list(zip(starts, ends, strict=True))

    def __repr__(self) -> str:
        line, (start, end), gaps = self._timeline, self.span, self.gaps
        length, windows = (
            float(line.clock.elapsed(*line.span)),
            counted(len(line.windows), "window"),
        )
        unit = f", unit: {self.unit}" if self.unit else ""
        lines = [
            f"Events: {len(self)} seen in {windows}, from {start} to {end}",
            f"watched {line.exposure:.6g} of {length:.6g} ({line.exposure / length:.0%}){unit}",
            *([f"rounded to {self.resolution}"] if line.resolution else []),
            *(
                [f"marks from {line.marks.min():g} to {line.marks.max():g}"]
                if line.marks is not None and len(self)
                else []
            ),
            *gap_lines(gaps),
        ]
        return "\n  ".join(lines)


def timeline_of(events: Events) -> Timeline:
    """Return the contents of a record, for the models."""
    if not isinstance(events, Events):
        raise DataError(
            f"The data must be a pg.Events, not {type(events).__name__}. "
            "Wrap the times: pg.Events(times, windows=[(start, end), ...])."
        )
    return events._timeline  # noqa: SLF001


def events_from(timeline: Timeline) -> Events:
    """Return the record with these contents, which are not checked again."""
    events = Events.__new__(Events)
    events._timeline = timeline  # noqa: SLF001
    return events


def events_after_start(line: Timeline, elapsed: Floats, marks: Floats | None = None) -> Events:
    """Return the record with events at these sorted times from its start, and no others."""
    times = line.clock.after(line.span[0], elapsed)
    times = spread_out(line.clock, times, np.array([len(times)]), line.span[None])
    return events_from(replace(line, times=times, marks=marks))


def _are_dates(given: Any, parsed: Any) -> bool:
    """Say whether the times were written without a time of day. The first few tell."""
    first = list(islice(given, 10)) if isinstance(parsed, pd.DatetimeIndex) else []
    return bool(first) and all(day_after(time) is not None for time in first)


def _marks_in_order(marks: Any, times: Instants) -> Floats:
    """Return the user's marks, checked and sorted as the times are."""
    if np.ndim(marks) != 1 or len(marks) != len(times):
        given = len(marks) if np.ndim(marks) == 1 else f"{marks!r:.60}"
        raise DataError(f"marks needs one number for each of the {len(times)} times, not {given}.")
    values = pd.Series(marks)
    numbers = (
        values if values.dtype.kind in "fiu" else values.map(lambda x: x if is_number(x) else None)
    ).to_numpy(np.float64, na_value=np.nan)
    if (is_bad := ~np.isfinite(numbers)).any():
        row = int(is_bad.argmax())
        raise DataError(
            f"marks[{row}] is {values.tolist()[row]!r}, not a finite number ({is_bad.sum()} such "
            "in all). Give every event a mark, or leave marks= out."
        )
    return np.asarray(numbers[np.argsort(times, kind="stable")])


def _whole_span(clock: Clock, times: Instants, bounds: dict[str, Bounds]) -> Instants:
    """Return the span: as given, or else around the windows and gaps, or else around the events."""
    span, windows, gaps = (bounds[name].instants for name in ("span", "windows", "gaps"))
    extent = span if len(span) else np.vstack([windows, gaps]) if len(windows) else times
    if len(extent) == 0 or extent.min() == extent.max():
        raise DataError(
            "The record has no length. Say when you were watching, with windows=[(start, end)] "
            "or span=(start, end); without them it runs from the first event to the last."
        )
    whole = np.array([extent.min(), extent.max()])
    for name, stretches in (("windows", windows), ("gaps", gaps)):
        outside = (stretches[:, 0] < whole[0]) | (stretches[:, 1] > whole[1])
        if outside.any():
            row = int(outside.argmax())
            source = "the span" if len(span) else "the first and last event"
            raise DataError(
                f"{name}[{row}], from {clock.show(stretches[row, 0])} to "
                f"{clock.show(stretches[row, 1])}, reaches past {source} "
                f"({clock.show(whole[0])} to {clock.show(whole[1])}). Give a span= that holds it."
            )
    return whole


def _describe_span(line: Timeline) -> str:
    return (
        f"the record runs from {line.clock.show(line.span[0])} to {line.clock.show(line.span[1])}"
    )


def _warn_of_dropped(line: Timeline, strays: Instants) -> None:
    edges, times = line.since_start(line.windows).ravel(), line.since_start(strays)
    after = np.searchsorted(edges, times).clip(1, len(edges) - 1)
    away = np.minimum(np.abs(times - edges[after - 1]), np.abs(edges[after] - times))
    warn(
        f"Dropped {counted(len(strays), 'event')} outside the windows. The furthest, at "
        f"{line.clock.show(strays[away.argmax()])}, lies {_length(line, away.max())} from one."
    )


def _length(line: Timeline, length: float) -> str:
    shown = line.clock.present_duration(length)
    return f"{shown:.6g} {line.clock.unit_name or ''}".strip() if is_number(shown) else str(shown)


def _refuse_stray(line: Timeline, strays: Instants, row: int) -> NoReturn:
    show, time = line.clock.show, strays[0]
    event = f"The event at {show(time)} (times[{row}])"
    others = f", as do {len(strays) - 1} more" if len(strays) > 1 else ""
    around = line.gaps[(line.gaps[:, 0] <= time) & (time <= line.gaps[:, 1])]
    if len(around) == 0:
        raise DataError(
            f"{event} lies outside the windows{others}: {_describe_span(line)}. "
            "Widen the windows or the span, or leave such events out with outside='drop'."
        )
    raise DataError(
        f"{event} lies in the gap from {show(around[0, 0])} to {show(around[0, 1])}{others}. "
        "Correct the gap, or leave such events out with outside='drop'. For a trial, build the "
        "record without the gap and call .hide(start, end)."
    )
