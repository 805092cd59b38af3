"""The time beyond a record: its bins there, and the record run on to the end of a forecast."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pointgap.observations.absences import closed_bins
from pointgap.observations.arrays import Instants
from pointgap.observations.clock import CalendarClock, Clock
from pointgap.observations.counts import counts_from
from pointgap.observations.errors import DataError
from pointgap.observations.events import events_from
from pointgap.observations.histogram import Histogram
from pointgap.observations.labels import Grid, read_labels
from pointgap.observations.panel import Panel, records_of
from pointgap.observations.parsing import is_number
from pointgap.observations.record import Record, contents_of
from pointgap.observations.timeline import Timeline
from pointgap.observations.widths import (
    MonthWidth,
    from_wall_time,
    is_after_skip,
    read_width,
    wall_time,
)
from pointgap.observations.windows import merged, with_length

_MARGIN = pd.Timedelta("35D")


def label_instants(histogram: Histogram) -> Instants:
    """Return each bin's label as an instant."""
    return histogram.clock.store(read_labels(histogram.labels))


def grid_under(histogram: Histogram) -> tuple[Grid, int]:
    """Return the grid of a record's bins, and the number of its first bin there."""
    clock, marks = histogram.clock, histogram.clock.store(read_labels(histogram.labels[:2]))
    if marks[0] > histogram.edges[0] and isinstance(histogram.width, MonthWidth):
        return Grid(clock, histogram.width, histogram.edges[0], ends_label=True), 0
    # A bin whose start the clocks skipped would put all the others an hour off.
    place = int(is_after_skip(clock, marks[:1])[0] and len(marks) > 1)
    return Grid(clock, histogram.width, marks[place]), -place


def padded(histogram: Histogram, before: int, after: int) -> Histogram:
    """Return the record with so many more bins at each end, missing or as usually closed.

    All its bins are whole, even if the record's first and last were cut short. The new ones have
    the effort of the nearest.
    """
    if not len(histogram.closed):
        return _padded(histogram, before, after)
    # An off-season is told by the days on both sides of one, so the ends need a margin.
    is_dated = isinstance(histogram.clock, CalendarClock)
    margin = min(_MARGIN // histogram.width.nominal, len(histogram.counts)) if is_dated else 0
    wide = _padded(histogram, before + margin, after + margin)
    is_new = np.ones(len(wide.counts), bool)
    is_new[before + margin :][: len(histogram.counts)] = False
    closed = closed_bins(wide, is_new | ~wide.is_open, is_new, np.zeros(len(is_new), bool)) - margin
    longer = _padded(histogram, before, after)
    return replace(longer, closed=closed[(closed >= 0) & (closed < len(longer.counts))])


def _padded(histogram: Histogram, before: int, after: int) -> Histogram:
    (grid, first), ends = grid_under(histogram), (before, after)
    edges = grid.edges(first - before, first + len(histogram.counts) + after)
    return replace(
        histogram,
        labels=grid.labels(edges, histogram.labels.name),
        edges=edges,
        counts=np.pad(histogram.counts, ends),
        watched=np.pad(histogram.watched, ends),
        closed=histogram.closed + before,
        totals=histogram.totals + np.array([before, before, 0]),
        bounded=histogram.bounded + before,
        effort=None if histogram.effort is None else np.pad(histogram.effort, ends, "edge"),
    )


def _end_of(contents: Any) -> Any:
    """A last event that is a date, say, stands for the whole of its day."""
    end = contents.span[1]
    if isinstance(contents, Timeline) and contents.ends_are_events and contents.resolution:
        rest = (0.5 + contents.clock.rounding_shift) * contents.resolution
        return contents.clock.after(end, rest)[()] if contents.windows[-1, 1] == end else end
    return end


def _after_length(clock: Clock, start: Any, length: Any) -> Any:
    """Return the instant so long after `start`, or None if `length` is none."""
    if not isinstance(clock, CalendarClock) or is_number(length):
        return None
    if isinstance(length, str):
        length = re.sub(r"^(\d+) ?weeks?$", r"\1W", re.sub(r"^(\d*)Y$", r"\1YS", length.strip()))
    if not isinstance(length, pd.offsets.BaseOffset):
        width = None
        with suppress(DataError):
            width = read_width(clock, length)
        if not isinstance(width, MonthWidth):
            return width and width.edges(clock, start, np.array([1]))[0]
        length = pd.DateOffset(months=width.months)
    shown = pd.DatetimeIndex(wall_time(clock, start)) + length
    return from_wall_time(clock, clock.store(shown))[0]


def future_of(data: Record | Panel, until: Any, of_events: bool) -> Instants:
    """Return the start and the end of a forecast. That of many series starts where the last ends.

    Counts are forecast in whole bins, unless they are bins `of_events`.
    """
    last = max(map(contents_of, records_of(data)), key=_end_of)
    clock, start, is_included = last.clock, _end_of(last), False
    if (end := _after_length(clock, start, until)) is None:
        try:
            end, is_whole_day = clock.bound(until, "until", is_end=True)
        except (DataError, OverflowError):
            wanted = "a date, or a length such as '28D' or '3 months'"
            wanted = wanted if isinstance(clock, CalendarClock) else "a time, as a number"
            raise DataError(f"until must be {wanted}, not {until!r}.") from None
        is_included = not is_whole_day
    if isinstance(last, Histogram) and not of_events:
        grid = grid_under(last)[0]
        number = int(grid.locate(np.array([end]))[0])
        edges = grid.edges(number, number + 1)
        end = edges[int(is_included or end > edges[0])]
    if not end > start:
        raise DataError(
            f"until={until!r} is not after the record, which runs to {clock.show(start)}. Give a "
            "later time; a number is a time, and not a length."
        )
    return np.array([start, end])


def _line_to(line: Timeline, future: Instants) -> Timeline:
    windows = line.windows.copy()
    if windows[-1, 1] == line.span[1]:
        windows[-1, 1] = _end_of(line)
    return replace(line, windows=windows, span=np.array([line.span[0], future[1]]))


def _histogram_to(histogram: Histogram, future: Instants) -> Histogram:
    (grid, first), size, clock = grid_under(histogram), len(histogram.counts), histogram.clock
    last = int(grid.locate(future[1:])[0])
    last -= int(histogram.width.in_bins(clock, grid.edges(last, last)[0], future[1]) < 1e-9)
    longer = padded(histogram, 0, last + 1 - first - size)
    if histogram.unwatched is None:
        return longer
    # Bins of events may be cut short, and the forecast may start and end inside one.
    edges = np.concatenate([histogram.edges[:1], longer.edges[1:-1], future[1:]])
    watched, ends = longer.watched.copy(), np.array([histogram.edges[-1], edges[size]])
    watched[size - 1] *= np.divide(*clock.elapsed(edges[size - 1], ends))
    lost = histogram.edges[np.flatnonzero(histogram.watched == 0)[:, None] + np.array([0, 1])]
    gaps = np.vstack([histogram.unwatched, [[histogram.edges[-1], future[0]]]])
    gaps = gaps if histogram.keeps_event_gaps else np.vstack([gaps, lost])
    gaps = np.vstack([merged(with_length(gaps.clip(edges[0], future[0]))), future[None]])
    return replace(longer, edges=edges, watched=watched, unwatched=gaps, keeps_event_gaps=True)


def run_on[C: (Timeline, Histogram)](contents: C, future: Instants) -> C:
    """Return the contents of a record, unwatched from its end to that of the `future`."""
    if isinstance(contents, Timeline):
        return _line_to(contents, future)
    return _histogram_to(contents, future)


def with_future(data: Any, future: Instants) -> Any:
    """Return a record, or each of many, run on to the end of the `future`."""
    if isinstance(data, Panel):
        return Panel(data.each(lambda record: with_future(record, future)))
    contents: Any = contents_of(data)
    longer = run_on(contents, future)
    return events_from(longer) if isinstance(longer, Timeline) else counts_from(longer)
