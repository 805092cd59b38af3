"""A forecast, as the imputation of a record whose one gap is the time ahead."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pointgap._results.totals import Subject
from pointgap.inference.results import CountFills, EventFills, Fills, PanelFills
from pointgap.observations.arrays import Instants
from pointgap.observations.counts import counts_from
from pointgap.observations.errors import DataError
from pointgap.observations.events import events_from
from pointgap.observations.future import with_future
from pointgap.observations.histogram import Histogram
from pointgap.observations.panel import Panel, records_of
from pointgap.observations.record import contents_of
from pointgap.observations.timeline import Timeline


def _blank(record: Any, future: Instants) -> Any:
    """Return a record that was run on, as if all before the `future` was watched and empty."""
    if isinstance(record, Panel):
        return Panel(record.each(lambda each: _blank(each, future)))
    contents: Any = contents_of(record)
    if isinstance(contents, Timeline):
        span, windows = contents.span.copy(), np.array([[contents.span[0], future[0]]])
        span[1] = future[1]
        empty = contents.only(slice(0))
        return events_from(replace(empty, span=span, windows=windows, ends_are_events=False))
    clock, edges, is_timed = contents.clock, contents.edges, contents.keeps_event_gaps
    passed = clock.elapsed(edges[:-1], future[0]) / clock.elapsed(edges[:-1], edges[1:])
    passed = np.where(passed > 1 - 1e-9, 1.0, np.where(passed < 1e-9, 0.0, passed))
    return counts_from(
        replace(
            contents.filled(np.zeros(len(passed))),
            watched=passed * contents.is_open,
            unwatched=future[None] if is_timed else None,
            keeps_event_gaps=is_timed,
        )
    )


def subject_ahead(past: Subject, future: Instants) -> Subject:
    """Return what a forecast is about."""
    data = _blank(with_future(past.data, future), future)
    if not data.gaps:
        raise DataError("The record is usually closed for all of that time. Give a later until.")
    return Subject(data, None if past.events is None else _blank(past.events, future), future[0])


def _events_ahead(line: Timeline, future: Instants, fills: EventFills) -> EventFills:
    """The last gap may have begun before the record ended."""
    lead = float(line.clock.elapsed(line.gaps[-1, 0], future[0]))
    is_kept = np.arange(len(fills.elapsed)) >= fills.counts[0, :-1].sum()
    is_kept &= fills.elapsed >= lead
    marks = None if fills.marks is None else fills.marks[is_kept]
    counts = np.array([[is_kept.sum()]])
    return EventFills(counts, fills.elapsed[is_kept] - lead, {}, marks, fills.stopped)


def _counts_ahead(histogram: Histogram, ahead: Histogram, fills: CountFills) -> CountFills:
    place, _, share, _ = histogram.pieces
    own = slice(len(place) - len(ahead.incomplete), None)
    per_bin, expected = fills.per_piece[:, own].copy(), fills.expected[:, place[own]] * share[own]
    counts = per_bin.sum(axis=1, keepdims=True)[:, : len(ahead.gaps)]
    return CountFills(counts, per_bin, expected, fills.intensity[:0].copy())


def fills_ahead(
    past: Subject, ahead: Subject, future: Instants, fills: Iterable[Fills]
) -> Iterator[Fills]:
    """Yield each fill of the longer record, without what it has before the `future`."""
    longer = [*map(contents_of, records_of(with_future(past.data, future)))]
    blanks = [*map(contents_of, records_of(ahead.data))]

    def cut(contents: Any, blank: Any, own: Any) -> Fills:
        if isinstance(own, EventFills):
            return _events_ahead(contents, future, own)
        return _counts_ahead(contents, blank, own)

    for fill in fills:
        if isinstance(fill, PanelFills):
            yield PanelFills([*map(cut, longer, blanks, fill.parts)])
        else:
            yield cut(longer[0], blanks[0], fill)
