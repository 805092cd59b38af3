"""`read_events` and `read_counts`."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from pointgap.observations.arrays import Ints
from pointgap.observations.clock import clock_for
from pointgap.observations.counts import Counts, counts_from, tally_of
from pointgap.observations.errors import DataError, PointgapWarning, unknown, warn
from pointgap.observations.events import Events
from pointgap.observations.files import columns
from pointgap.observations.files.cells import folded
from pointgap.observations.files.numbers import numbers_of
from pointgap.observations.files.table import Column, Dialect, Table
from pointgap.observations.files.times import TimeReader, series_of
from pointgap.observations.rounding import grid_step
from pointgap.observations.windows import holds, read_bounds


def opened(path: Any, options: dict[str, Any], *names: Any) -> Table:
    """Return the file's table, taking what concerns its dialect out of the `options`."""
    dialect = Dialect(**{field.name: options.pop(field.name, None) for field in fields(Dialect)})
    expected = {
        folded(name) for name in names if name is not None
    } or columns.TIME_WORDS | columns.COUNT_WORDS
    return path if isinstance(path, Table) else Table(path, dialect, expected)


def _refuse_unknown(options: Mapping[str, Any], reader: Callable[..., Any], record: type) -> None:
    known = [
        n
        for f in (reader, record, Dialect)
        for n, p in inspect.signature(f).parameters.items()
        if p.default is not p.empty
    ]
    for name in options.keys() - set(known):
        raise unknown(f"option of {reader.__name__},", name, known)


def _each(table: Table, series: Mapping[Any, Ints] | None, build: Callable[[Any, Any], Any]) -> Any:
    """Return `build(name, rows)` for the one record or for each series, naming it in complaints."""
    if series is None:
        return build(None, slice(None))
    records = {}
    for name, rows in series.items():
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", PointgapWarning)
                records[name] = build(name, rows)
        except DataError as error:
            raise DataError(f"{table.name}, series {name!r}: {error}") from None
        for each in caught:
            warn(f"Series {name!r}: {each.message}")
    return records


def _own(stretches: Any, name: Any, option: str) -> Any:
    """Return one series' windows, gaps or span."""
    if not isinstance(stretches, Mapping):
        return stretches
    own = {str(key): pairs for key, pairs in stretches.items()}.get(str(name))
    if own is None and option != "gaps":
        raise DataError(f"{option}= has nothing for it.")
    return own


def _ends_of_watching(
    table: Table, times: Any, series: Mapping[Any, Ints], taken: list[Any]
) -> Column | None:
    """Return a column that is 1 throughout, but for a 0 on the latest row of each series."""
    order = np.asarray(times.asi8 if isinstance(times, pd.Index) else times)
    for column in table.columns:
        if column not in taken and set(column.text.unique()[:3].to_pylist()) == {"0", "1"}:
            marks = numbers_of(column)
            if all(
                (order[rows][marks[rows] == 0] == order[rows].max()).tolist() == [True]
                for rows in series.values()
            ):
                return column
    return None


def _common_resolution(times: Any, series: Mapping[Any, Ints], unit: Any) -> Any:
    """Return the grid of the whole file, if the times of any one series are tied."""
    if not any(pd.Index(times[rows]).has_duplicates for rows in series.values()):
        return None
    clock = clock_for(times, None, unit)
    step = clock.present_duration(grid_step(clock, np.sort(clock.store(times))))
    warn(
        f"Some times of a series are tied. All are taken as rounded, with resolution {step}, "
        "inferred from the whole file. Give resolution= to say so yourself."
    )
    return step


def read_events(
    path: Any,
    *,
    time: Any = None,
    origin: Any = None,
    by: Any = None,
    event: Any = None,
    **options: Any,
) -> Any:
    """Read event times, a row each, from a CSV, TSV, spaced text or xlsx file, or a DataFrame.

    Parameters
    ----------
    time
        The column's name, or its place counting from 0. Needed only if several could be it.
    origin
        The date that is time 0, for times that are numbers of days, or of `unit`s.
    by
        The column that names each row's series. The result is then a dict of records.
    event
        A column that is 1 for an event, and 0 on the row that ends a series' watching, which began
        at time 0. With `by`, such a column is found by itself.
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
    _refuse_unknown(options, read_events, Events)
    table = opened(path, options, time, by, event)
    names, marks = (
        None if name is None else columns.named(table, name, option)
        for option, name in (("by", by), ("event", event))
    )
    if (
        time is None
        and not table.has_header
        and table.sep == ","
        and table.dialect.sep is None
        and len(table.columns) == 2
        and all(c.kind == "number" for c in table.columns)
    ):
        raise DataError(
            f"{table.name} has no header, and may be one column with decimal commas or two. Give "
            "sep='' for one, or time= as 0 or 1."
        )
    column = columns.time_column(table, time, [names, marks])
    reader = TimeReader(table.dialect, origin, options.get("unit"))
    times, series = reader.times(column), series_of(names) if names else None
    stretches = {
        key: reader.stretches(options.pop(key, None), key, names.name if names else None)
        for key in ("windows", "gaps", "span")
    }
    marks = marks or (_ends_of_watching(table, times, series, [names, column]) if series else None)
    is_event = np.ones(len(times), bool) if marks is None else numbers_of(marks) == 1
    if marks is not None and (is_bad := ~is_event & (numbers_of(marks) != 0)).any():
        marks.refuse(is_bad, "must be 1 for an event, or 0 for the end of watching.")
    if series:
        # A series that was watched counts, even if nothing happened.
        for key in stretches["windows"] if isinstance(stretches["windows"], Mapping) else ():
            series |= {} if str(key) in map(str, series) else {key: np.zeros(0, np.int64)}
        if options.get("resolution") is None:
            options["resolution"] = _common_resolution(
                times, {n: r[is_event[r]] for n, r in series.items()}, options.get("unit")
            )

    def build(name: Any, rows: Any) -> Events:
        own, seen, ends = (
            {key: _own(each, name, key) for key, each in stretches.items()},
            times[rows][is_event[rows]],
            times[rows][~is_event[rows]],
        )
        if marks is not None:
            if len(ends) != 1 or (column.kind == "date" and not own["span"]):
                raise DataError(
                    f"{marks.name} must be 0 on one row, and the times must count from 0, or "
                    "span= give their start."
                )
            own["span"] = (own["span"] or reader.stretches([(0, 0)], "span"))[0][0], ends[0]
        return Events(seen, **own, **options)

    return _each(table, series, build)


def _within(counts: Counts, windows: Any) -> Counts:
    """Return the counts with every bin outside the windows missing."""
    tally = tally_of(counts)
    bounds = read_bounds(tally.clock, windows, "windows").as_closed(tally.clock)
    is_out = ~holds(bounds, tally.clock.store(tally.labels))
    if (lost := np.flatnonzero(is_out & (tally.counts > 0))).size:
        warn(
            f"The windows leave out counts other than zero, first {tally.counts[lost[0]]:g} at "
            f"{tally.labels[lost[0]]}."
        )
    return counts_from(tally.without(is_out))


def read_counts(
    path: Any,
    *,
    time: Any = None,
    count: Any = None,
    origin: Any = None,
    unit: Any = None,
    by: Any = None,
    windows: Any = None,
    **options: Any,
) -> Any:
    """Read counts, a row per bin, from a CSV, TSV, spaced text or xlsx file, or a DataFrame.

    Parameters
    ----------
    time, count
        The columns' names, or their places counting from 0. Needed only if several could be them.
    origin, unit
        The date that is time 0, for times that are numbers of `unit`s: days unless given.
    by
        The column that names each row's series. The result is then a dict of records.
    windows
        The (first, last) bin of each stretch that was watched, or a file of them.
    **options
        As for `Counts`. `gaps` may be a file. `exposure` may name a column of fractions or of true
        and false; one of the latter, with a name such as "reported", is found by itself. If the
        file leaves them open: `dayfirst`, `decimal`, `encoding`, `sep` and `sheet`.
    """
    _refuse_unknown(options, read_counts, Counts)
    table, exposure = opened(path, options, time, count, by), options.pop("exposure", None)
    names = None if by is None else columns.named(table, by, "by")
    labels, values, marks = columns.count_columns(table, time, count, names, exposure)
    if labels is None and origin is not None:
        raise DataError(
            f"origin= needs a column of times, and {table.name} has none. Name it with time=."
        )
    counts, shares = (
        numbers_of(values, is_count=True),
        exposure if marks is None else numbers_of(marks),
    )
    if (is_bad := (counts < 0) | (counts % 1 > 0) | np.isinf(counts)).any():
        values.refuse(
            is_bad,
            "is no count. Counts are whole and not negative; write a missing one as NA, and "
            "check decimal=.",
        )
    reader = TimeReader(table.dialect, origin, unit)
    index = (
        None
        if labels is None
        else pd.Index(reader.times(labels, are_labels=True), name=labels.name)
    )
    if labels is None and (skips := np.flatnonzero(np.diff(table.lines) > 1)).size:
        warn(
            f"{table.place(skips[0] + 1)} follows an empty row, which is skipped. With no column "
            "of times, a missing count must be written as NA."
        )
    watched, gaps = (
        reader.stretches(given, key, names.name if names else None)
        for key, given in (("windows", windows), ("gaps", options.pop("gaps", None)))
    )

    def build(name: Any, rows: Any) -> Counts:
        if index is not None and labels is not None and index[rows].has_duplicates:
            is_repeat = np.zeros(len(index), bool)
            is_repeat[np.arange(len(index))[rows][index[rows].duplicated()]] = True
            labels.refuse(
                is_repeat,
                "repeats an earlier bin. For several series give by=; if each row is an event, "
                "use read_events and .bin.",
            )
        series = pd.Series(counts[rows], None if index is None else index[rows])
        own = shares if marks is None else shares[rows]
        record = Counts(series, gaps=_own(gaps, name, "gaps"), exposure=own, **options)
        return record if watched is None else _within(record, _own(watched, name, "windows"))

    return _each(table, series_of(names) if names else None, build)
