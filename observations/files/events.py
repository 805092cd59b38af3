"""`read_events`."""

import re
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pointgap.observations.arrays import Ints
from pointgap.observations.clock import clock_for
from pointgap.observations.errors import DataError, warn
from pointgap.observations.events import Events
from pointgap.observations.files import columns
from pointgap.observations.files.cells import contains, is_empty, kind_of
from pointgap.observations.files.evidence import (
    checked_intervals,
    interval_column,
    notice_counts,
    notice_intervals,
)
from pointgap.observations.files.numbers import numbers_of
from pointgap.observations.files.reading import (
    WHOLE,
    as_keys,
    as_text,
    each_series,
    on_usable_rows,
    opened,
    refuse_unknown,
    report_left_out,
    series_of,
)
from pointgap.observations.files.stretches import (
    origin_of_times,
    own_stretches,
    stretches_of,
    warn_if_unused,
)
from pointgap.observations.files.table import Column, Table
from pointgap.observations.files.times import TimeReader
from pointgap.observations.files.zones import events_in_zone
from pointgap.observations.limits import MOST_SERIES
from pointgap.observations.parsing import in_order
from pointgap.observations.record import keeping_warnings
from pointgap.observations.rounding import day_of_dates, grid_step


def _binary_columns(table: Table, taken: list[Any]) -> list[Column]:
    def values(cells: Any) -> set[str]:
        return {re.sub(r"[.,]0{1,2}$", "", cell) for cell in cells.to_pylist()}

    return [
        column
        for column in table.columns
        if column not in taken
        and values(column.text[:100]) <= {"0", "1"}
        and values(column.text.unique()[:5]) == {"0", "1"}
    ]


def _refuse_hidden_series(table: Table, times: Any, column: Column) -> None:
    """Read as one series, the rows that end each one's watching would pass for events."""
    for marks in _binary_columns(table, [column]):
        ends = np.sum(numbers_of(marks) == 0)
        for names in (each for each in table.columns if each not in (column, marks)):
            is_likely = 2 < ends == len(names.text.unique()) <= MOST_SERIES
            if (
                is_likely
                and not is_empty(names.text).any()
                and _ends_of_watching(table, times, series_of([names]), [names, column])
            ):
                raise DataError(
                    f"{table.name} holds a series for each {names.name}, whose row with "
                    f"{marks.name} 0 is no event. Read it with by={names.name!r}."
                )


def _ends_of_watching(
    table: Table, times: Any, series: Mapping[Any, Ints], taken: list[Any]
) -> Column | None:
    """Return a column that is 1 throughout, but for a 0 on the latest row of each series."""
    order = np.asarray(times.asi8 if isinstance(times, pd.Index) else times)
    for column in _binary_columns(table, taken):
        marks = numbers_of(column)
        if all(
            (order[rows][marks[rows] == 0] == order[rows].max()).tolist() == [True]
            for rows in series.values()
        ):
            return column
    return None


def _common_resolution(times: Any, series: Iterable[Any], unit: Any, are_dates: bool) -> Any:
    """Return the grid of the whole file, if it has dates or the times of any series are tied."""
    clock = clock_for(times, None, unit)
    if day_of_dates(clock, ordered := in_order(clock.store(times)), are_dates):
        return "1D"
    if not any(pd.Index(each, copy=False).has_duplicates for each in series):
        return None
    step = clock.present_duration(grid_step(clock, ordered))
    warn(
        f"Some times of a series are tied. All are taken as rounded, with resolution {step}, "
        "inferred from the whole file. Give resolution= to say so yourself."
    )
    return step


def _refuse_decimal_commas(table: Table, time: Any) -> None:
    is_pair = len(table.columns) == 2 and all(c.kind == "number" for c in table.columns)
    if (
        time is None
        and is_pair
        and not table.has_header
        and (table.sep, table.dialect.sep) == (",", None)
    ):
        raise DataError(
            f"{table.name} has no header, and may be one column with decimal commas or two. Give "
            "sep='' for one, or time= as 0 or 1."
        )


def _times_of_intervals(
    reader: TimeReader, column: Column, series: Mapping[Any, Ints] | None
) -> tuple[Any, Any]:
    """Return the times, each series' from 0, and the places of each series among them."""
    lengths, groups = checked_intervals(column), series or WHOLE
    parts = [np.cumsum(np.append(0, lengths[rows])) for rows in groups.values()]
    times, stops = np.concatenate(parts), np.cumsum([*map(len, parts)])
    places = dict(zip(groups, np.split(np.arange(len(times)), stops[:-1]), strict=True))
    return times if reader.origin is None else reader.after_origin(times), series and places


def _refuse_summed_times(table: Table, column: Column) -> None:
    """Nobody adds up the times of events, so a total says that the column holds something else."""
    for summary in table.summaries:
        if kind_of(summary.cells.get(column.name, "")) == "number":
            fault = f"{summary.place} sums up {column.name!r}, as would not be done for times."
            if not table.skips:
                raise DataError(
                    f"{fault} If it holds intervals, give intervals=True; to leave that row out, "
                    "unusable='skip'."
                )
            warn(f"Left out 1 unusable row. {fault}")


def _with_watched(series: Mapping[Any, Ints], windows: Mapping[str, Any]) -> dict[Any, Ints]:
    """A series that was watched counts, even if nothing happened."""
    known, first = set(map(as_text, series)), next(iter(series))
    silent, none = [name for name in windows if name not in known], np.zeros(0, np.int64)
    if not isinstance(first, tuple):
        keys = as_keys([*map(str, series), *silent])
    else:
        parts = [tuple(name.split(", ", len(first) - 1)) for name in silent]
        keys = [*series, *(tuple(as_keys([each])[0] for each in own) for own in parts)]
    return dict(zip(keys, [*series.values(), *[none] * len(silent)], strict=True))


class _Named(NamedTuple):
    """What the user said of the columns."""

    time: Any
    by: Any
    event: Any
    marks: Any
    intervals: bool | None


def _read(table: Table, named: _Named, reader: TimeReader, options: dict[str, Any]) -> Any:
    """Return the record, or the dict of records."""
    options, intervals = dict(options), named.intervals
    names = [columns.named(table, each, "by") for each in columns.several(named.by)]
    ends, sizes = (
        None if name is None else columns.named(table, name, option)
        for option, name in (("event", named.event), ("marks", named.marks))
    )
    _refuse_decimal_commas(table, named.time)
    taken = [*names, *filter(None, (ends, sizes))]
    given = {key: options.pop(key, None) for key in ("windows", "gaps", "span")}
    series = series_of(names) if names else None
    if intervals:
        if ends or sizes:
            raise DataError(
                "With intervals=True the first event has no row, so it has no mark or event."
            )
        if table.dialect.tz is not None and reader.origin is None:
            raise DataError("tz= is for dates. Give origin= too, the date of the first event.")
        column = interval_column(table, named.time, taken)
        times, series = _times_of_intervals(reader, column, series)
    else:
        column = columns.time_column(table, named.time, taken)
        _refuse_summed_times(table, column)
        reader = reader.for_column(column)
        times = origin_of_times(reader, column, *given.values()).times(column)
    if table.dialect.tz is not None:
        times = events_in_zone(times, table.dialect.tz, column.refuse)
    table.reader = reader = reader.knowing(times, table.weeks)
    stretches = {key: stretches_of(reader, own, key, names) for key, own in given.items()}
    if not (series or ends or intervals):
        _refuse_hidden_series(table, times, column)
        if intervals is None and not reader.has_dates and not stretches["windows"]:
            notice_intervals(column, times)
        if named.time is None and intervals is None and not table.is_judged:
            notice_counts(column, times, taken)
    if series and not intervals:
        ends = ends or _ends_of_watching(table, times, series, [*taken, column])
    uses = {"intervals" if intervals else "times": column, "marks": sizes, "events": ends}
    table.uses = {use: [own] for use, own in uses.items() if own} | {"series": names}
    is_event = np.ones(len(times), bool) if ends is None else numbers_of(ends) == 1
    if ends is not None and (is_bad := ~is_event & (numbers_of(ends) != 0)).any():
        ends.refuse(is_bad, "must be 1 for an event, or 0 for the end of watching.")
    values = numbers_of(sizes) if sizes else np.zeros(0)
    if sizes and (is_bad := is_event & ~np.isfinite(values)).any():
        sizes.refuse(is_bad, "is no mark. Fill it in, or leave marks= out.")
    if series and isinstance(stretches["windows"], Mapping):
        series = _with_watched(series, stretches["windows"])
    warn_if_unused(stretches["gaps"], series)

    def events_among(of_rows: Any, rows: Any) -> Any:
        return of_rows[rows] if ends is None else of_rows[rows][is_event[rows]]

    seen = {name: events_among(times, rows) for name, rows in (series or WHOLE).items()}
    are_dates = reader.has_dates and not reader.origin and not contains(column.head, ":")
    if (series or are_dates) and options.get("resolution") is None:
        tied = seen.values() if series else ()
        options["resolution"] = _common_resolution(times, tied, options.get("unit"), are_dates)

    def build(name: Any, rows: Any) -> Events:
        own = {key: own_stretches(each, name, key) for key, each in stretches.items()}
        if ends is not None:
            last = times[rows][~is_event[rows]]
            if len(last) != 1 or (column.kind == "date" and not own["span"]):
                raise DataError(
                    f"{ends.name} must be 0 on one row, and the times must count from 0, or "
                    "span= give their start."
                )
            own["span"] = (own["span"] or reader.stretches([(0, 0)], "span"))[0][0], last[0]
        return Events(seen.pop(name), marks=sizes and events_among(values, rows), **own, **options)

    return each_series(table, series, build)


@keeping_warnings
def read_events(
    path: Any,
    *,
    time: Any = None,
    origin: Any = None,
    by: Any = None,
    event: Any = None,
    marks: Any = None,
    intervals: bool | None = None,
    tz: Any = None,
    unusable: str = "raise",
    **options: Any,
) -> Any:
    """Read event times, a row each, from CSV, spaced text, xlsx or Parquet, or a DataFrame.

    Parameters
    ----------
    time
        The column's name, or its place counting from 0. Needed only if several could be it.
        A list names the parts of a date.
    origin
        The date that is time 0, or "julian", for times that are numbers. They count days, or
        `unit`.
    by
        The column that names each row's series, or a list of them. The result is then a dict of
        records, whose keys for a list are tuples.
    event
        A column that is 1 for an event, and 0 on the row that ends a series' watching, which began
        at time 0. With `by`, such a column is found by itself.
    marks
        The column of the events' marks, such as magnitudes.
    intervals
        Whether the column holds the intervals between events. The first event is then at time 0.
    tz
        The zone of local times, as "Europe/Berlin".
    unusable
        "raise"; or "skip" rows and series that cannot be used, with a warning of which.
    **options
        As for `Events`. `windows` and `gaps` may be files; with `by`, those may have that column
        too, or be dicts. If the file leaves them open: `dayfirst`, `decimal`, `encoding`, `sep`
        and `sheet`.

    Examples
    --------
    >>> import pandas as pd
    >>> pg.read_events(pd.DataFrame({"day": [1.5, 2]}), origin="2023-12-31").times.tolist()
    [Timestamp('2024-01-01 12:00:00'), Timestamp('2024-01-02 00:00:00')]
    """
    refuse_unknown(options, read_events, Events)
    if options.get("suppressed") is not None:
        raise DataError("suppressed= is for counts. Use pg.read_counts.")
    options["tz"] = tz
    table = opened(path, options, unusable, time, by, event, marks)
    named = _Named(time, by, event, marks, intervals)
    reader = TimeReader(table.dialect, origin, options.get("unit"))
    records = on_usable_rows(table, partial(_read, table, named, reader, options))
    report_left_out(table)
    return records
