"""Read the record that a command names."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from operator import methodcaller
from typing import Any

from pointgap.observations.counts import Counts, histogram_of
from pointgap.observations.errors import DataError, MisreadWarning, holding_warnings, warn
from pointgap.observations.events import Events
from pointgap.observations.files import columns
from pointgap.observations.files.counts import read_counts
from pointgap.observations.files.events import read_events
from pointgap.observations.files.evidence import holds_counts
from pointgap.observations.files.reading import as_text, on_usable_rows, opened
from pointgap.observations.files.reports import read_reports
from pointgap.observations.files.stretches import Log, Named
from pointgap.observations.files.table import Dialect, Table
from pointgap.observations.panel import Panel, kind_of
from pointgap.observations.reports import Reports
from pointgap.observations.windows import read_bounds

_OF_COUNTS = (
    *("count", "exposure", "absent", "backlog", "cumulative", "negative", "width"),
    *("suppressed", "effort"),
)
_OF_EVENTS = ("resolution", "marks", "intervals", "outside")
_OF_WATCHING = ("gap", "hide", "gap_in", "span", "windows", "origin", "unit")


def _value(text: str | None) -> Any:
    """Return a number as one, and anything else as it is."""
    try:
        return float(text or "")
    except ValueError:
        return text


def _beyond(counts: Counts, first: Any, last: Any) -> list[tuple[Any, Any]]:
    """Return as gaps those ends of a span that lie past the data."""
    histogram = histogram_of(counts)
    bounds = read_bounds(histogram.clock, [(first, last)], "The span").as_closed(histogram.clock)[0]
    is_out = bounds[0] < histogram.edges[0], bounds[1] >= histogram.edges[-1]
    return [(end, end) for end, out in zip((first, last), is_out, strict=True) if out]


def _one_or_list(values: list[str] | None) -> Any:
    return values[0] if values and len(values) == 1 else values


def _windows(arguments: Namespace) -> Log | None:
    start, end = map(_one_or_list, (arguments.window_start, arguments.window_end))
    named = Named(start, end, arguments.window_length, arguments.window_unit)
    if arguments.windows is None and any(named):
        raise DataError("The columns of the windows are named, but no file is: give windows=.")
    return arguments.windows and Log(arguments.windows, named)


def _gaps(arguments: Namespace, pairs: list[Any]) -> Any:
    """Return the `pairs` that were given; or else those by series, or in the file of windows."""
    start, end = map(_one_or_list, (arguments.problem_start, arguments.problem_end))
    if sum(map(bool, (pairs, arguments.gap_in, start or end))) > 1:
        raise DataError("Give the gaps in one way: --gap, --gap-in or --problem-start.")
    if arguments.gap_in:
        if not (arguments.by or len(arguments.count or ()) > 1):
            raise DataError("--gap-in needs many series, from --by or several --count. Give --gap.")
        by_series: dict[str, list[Any]] = {}
        for name, *ends in arguments.gap_in:
            by_series.setdefault(name, []).append(tuple(map(_value, ends)))
        return by_series
    if start is None and end is None:
        return pairs or None
    if None in (start, end, arguments.windows):
        raise DataError("--problem-start and --problem-end name two columns of --windows.")
    return Log(arguments.windows, Named(start, end, None, None))


def _given(arguments: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {n: getattr(arguments, n) for n in names if getattr(arguments, n) is not None}


def _counts(table: Table, arguments: Namespace, span: Any, gaps: Any, **shared: Any) -> Any:
    own = _given(arguments, _OF_COUNTS)
    own |= {"count": _one_or_list(arguments.count), "width": _value(arguments.width)}
    read = partial(read_counts, table, **own, **shared)
    counts = read(gaps=gaps)
    if not span:
        return counts
    ends = table.reader.stretches(span, "span")[0]
    every = counts.values() if isinstance(counts, dict) else [counts]
    if beyond := dict.fromkeys(gap for each in every for gap in _beyond(each, *ends)):
        if isinstance(gaps, Log | dict):
            raise DataError("A --span past the counts goes only with plain --gap.")
        with holding_warnings():  # The first reading has said it all.
            counts = read(gaps=[*(gaps or ()), *beyond])
    return _each(counts, lambda each: each.between(*ends))


def _each(records: Any, change: Callable[[Any], Any]) -> Any:
    return Panel(records).each(change) if isinstance(records, dict) else change(records)


def _is_of_counts(table: Table, arguments: Namespace, stretches: list[Any]) -> bool:
    """The flags say so, or else the table does."""
    if arguments.kind:
        return bool(arguments.kind == "counts")
    if _given(arguments, _OF_COUNTS + _OF_EVENTS):
        return bool(_given(arguments, _OF_COUNTS))
    time, by = _one_or_list(arguments.time), _one_or_list(arguments.by)
    return on_usable_rows(table, partial(holds_counts, table, time, by, stretches))


def _columns_in_words(table: Table) -> str:
    uses = {
        use: [own for c in found for own in c.sources] for use, found in table.uses.items() if found
    }
    used = [column for own in uses.values() for column in own]
    left = [c for c in table.columns if c.kind == "number" and c not in used]
    taken = "; ".join(f"the {use} from {columns.listed(own)}" for use, own in uses.items())
    remark = f" Left the numbers in {columns.listed(left)}." if left else ""
    return f"Took {taken}.{remark}"


def _plain_name(name: Any) -> Any:
    return as_text(name) if isinstance(name, tuple) else name


def record_of(arguments: Namespace) -> tuple[Events | Counts | Panel, str, str]:
    """Return the record or many, the name of its column of counts or times, and what was read.

    A record that is plainly misread is refused.
    """
    dialect = {field.name: getattr(arguments, field.name) for field in fields(Dialect)}
    unusable = "skip" if arguments.skip_unusable else "raise"
    table = opened(arguments.file, dialect, unusable, arguments.time, arguments.count, arguments.by)
    gaps, hidden = (
        [tuple(map(_value, pair)) for pair in own or ()] for own in (arguments.gap, arguments.hide)
    )
    shared = _given(arguments, ("origin", "unit"))
    shared |= {"time": _one_or_list(arguments.time), "by": _one_or_list(arguments.by)}
    shared |= {"gaps": _gaps(arguments, gaps), "windows": _windows(arguments)}
    span = arguments.span and tuple(map(_value, arguments.span))
    is_counts = _is_of_counts(table, arguments, [*gaps, *hidden, *filter(None, [span])])
    table.is_judged = True
    for name in _given(arguments, _OF_EVENTS if is_counts else _OF_COUNTS):
        kinds = ("the times of events", "counts")[:: 1 if is_counts else -1]
        raise DataError(f"{name}= is for {kinds[0]}, but these are {kinds[1]}.")
    with holding_warnings() as said, holding_warnings(MisreadWarning) as misread:
        if is_counts:
            record: Any = _counts(table, arguments, span, **shared)
        else:
            own = _given(arguments, _OF_EVENTS) | {"resolution": _value(arguments.resolution)}
            record = read_events(table, span=span, **own, **shared)
    if misread:
        raise DataError(misread[0])
    for message in said:
        warn(message)
    for bounds in table.reader.stretches(hidden, "hide"):
        record = _each(record, methodcaller("hide", *bounds))
    shown = record
    if isinstance(record, dict):
        record = Panel({_plain_name(name): each for name, each in record.items()})
        with_gaps = sum(bool(each.gaps) for each in record.values())
        shown = f"{len(record)} series of {kind_of(record)}, {with_gaps} with gaps"
    named = table.uses.get("counts") or table.uses.get("times") or []
    column = named[0].name if len(named) == 1 else "count" if is_counts else "time"
    return record, column, f"{_columns_in_words(table)}\n{shown}"


def reports_of(arguments: Namespace) -> tuple[Reports | Panel, str, str]:
    """Return the same for cases with the dates of their reports."""
    if not arguments.reported:
        raise DataError("--as-of and --max-delay go with --reported, the column of the reports.")
    for name in _given(arguments, (*_OF_COUNTS, *_OF_EVENTS, *_OF_WATCHING)):
        if name not in ("count", "width"):
            raise DataError(f"--{name.replace('_', '-')} does not go with --reported.")
    dialect = {field.name: getattr(arguments, field.name) for field in fields(Dialect)}
    unusable = "skip" if arguments.skip_unusable else "raise"
    named = {name: _one_or_list(getattr(arguments, name)) for name in ("time", "count", "by")}
    table = opened(arguments.file, dialect, unusable, *named.values(), arguments.reported)
    own = {"as_of": _value(arguments.as_of), "width": _value(arguments.width)}
    record = shown = read_reports(
        table, reported=arguments.reported, max_delay=arguments.max_delay, **named, **own
    )
    if isinstance(record, dict):
        record = Panel({_plain_name(name): each for name, each in record.items()})
        shown = f"{len(record)} series of reports"
    column = next((each.name for each in table.uses["counts"]), "cases")
    return record, column, f"{_columns_in_words(table)}\n{shown}"
