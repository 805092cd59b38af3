"""`read_events`."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pointgap.observations.arrays import Ints
from pointgap.observations.clock import clock_for
from pointgap.observations.errors import DataError, warn
from pointgap.observations.events import Events
from pointgap.observations.files import columns
from pointgap.observations.files.cells import is_empty
from pointgap.observations.files.numbers import numbers_of
from pointgap.observations.files.reading import each_series, opened, refuse_unknown
from pointgap.observations.files.stretches import own_stretches, stretches_of, warn_if_unused
from pointgap.observations.files.table import Column, Table
from pointgap.observations.files.times import TimeReader, as_keys, series_of
from pointgap.observations.limits import MOST_SERIES
from pointgap.observations.parsing import in_order
from pointgap.observations.rounding import grid_step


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
                and _ends_of_watching(table, times, series_of(names), [names, column])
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


def _common_resolution(times: Any, series: Iterable[Any], unit: Any) -> Any:
    """Return the grid of the whole file, if the times of any one series are tied."""
    if not any(pd.Index(each, copy=False).has_duplicates for each in series):
        return None
    clock = clock_for(times, None, unit)
    step = clock.present_duration(grid_step(clock, in_order(clock.store(times))))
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
    refuse_unknown(options, read_events, Events)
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
    reader = replace(reader, has_dates=isinstance(times, pd.DatetimeIndex))
    stretches = {
        key: stretches_of(reader, options.pop(key, None), key, names)
        for key in ("windows", "gaps", "span")
    }
    if not series and marks is None:
        _refuse_hidden_series(table, times, column)
    marks = marks or (_ends_of_watching(table, times, series, [names, column]) if series else None)
    is_event = np.ones(len(times), bool) if marks is None else numbers_of(marks) == 1
    if marks is not None and (is_bad := ~is_event & (numbers_of(marks) != 0)).any():
        marks.refuse(is_bad, "must be 1 for an event, or 0 for the end of watching.")
    if series and isinstance(stretches["windows"], Mapping):
        # A series that was watched counts, even if nothing happened.
        rows_of, none = {str(name): rows for name, rows in series.items()}, np.zeros(0, np.int64)
        rows_of |= {name: none for name in stretches["windows"] if name not in rows_of}
        series = dict(zip(as_keys(list(rows_of)), rows_of.values(), strict=True))
    warn_if_unused(stretches["gaps"], series)
    seen = {
        name: times[rows] if marks is None else times[rows][is_event[rows]]
        for name, rows in (series.items() if series else [(None, slice(None))])
    }
    if series and options.get("resolution") is None:
        options["resolution"] = _common_resolution(times, seen.values(), options.get("unit"))

    def build(name: Any, rows: Any) -> Events:
        own = {key: own_stretches(each, name, key) for key, each in stretches.items()}
        if marks is not None:
            ends = times[rows][~is_event[rows]]
            if len(ends) != 1 or (column.kind == "date" and not own["span"]):
                raise DataError(
                    f"{marks.name} must be 0 on one row, and the times must count from 0, or "
                    "span= give their start."
                )
            own["span"] = (own["span"] or reader.stretches([(0, 0)], "span"))[0][0], ends[0]
        return Events(seen.pop(name), **own, **options)

    return each_series(table, series, build)
