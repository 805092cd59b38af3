"""Windows or gaps from a file or an argument."""

import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pointgap.observations.errors import DataError, warn
from pointgap.observations.files.cells import folded, words_of
from pointgap.observations.files.columns import has_time_of_day, is_index, listed, with_time_of_day
from pointgap.observations.files.layout import OnlyHeaderError
from pointgap.observations.files.splitting import WORKBOOK
from pointgap.observations.files.table import Column, Table
from pointgap.observations.files.times import TimeReader, series_of
from pointgap.observations.limits import MOST_GAPS

_SIDES = (
    ("start", "begin", "from", "first", "tstart"),
    ("end", "stop", "to", "last", "until", "tstop", "tend"),
)
_LENGTH_WORDS = frozenset(["duration", "dur", "length", "len", "width", "exposure"])
_UNITS = ("seconds", "minutes", "hours", "days")
_HAS_CLOCK = r"(?i):|\d{8}t?\d"
_MONTH = r"(?i)^(\d{4}[-/.]\d\d?|\d\d?/\d{4}|[a-z]+\.?[-/, ]+\d{4})$"


def _two_of(columns: list[Column]) -> list[Column] | None:
    """Return the start and the end: by their names, or else as the only two."""
    sides = [[c for c in columns if not words_of(c.name).isdisjoint(words)] for words in _SIDES]
    if [len(side) for side in sides] == [1, 1]:
        return [side[0] for side in sides]
    found = [column for column in columns if column.kind == "date"] or columns
    found = found if len(found) == 2 else [column for column in found if not is_index(column)]
    is_length = any(words_of(c.name) & _LENGTH_WORDS or folded(c.name) in _UNITS for c in found)
    return found if len(found) == 2 and not is_length else None


def _bound_columns(table: Table, by: Column | None) -> list[Column]:
    """Return the starts and the ends, each with its time of day if that is a column of its own."""
    free = [c for c in table.columns if c.kind in ("date", "number") and c is not by]
    dates = [column for column in free if column.kind == "date"]
    clocks = [
        c for c in table.columns if c.kind == "clock" and not words_of(c.name) & _LENGTH_WORDS
    ]
    found = _two_of(free)
    if dates and clocks and not any(map(has_time_of_day, dates)):
        days, hours = dates * 2 if len(dates) == 1 else _two_of(dates), _two_of(clocks)
        found = days and hours and list(map(with_time_of_day, days, hours))
    if not found:
        raise DataError(
            f"{table.name} needs a column named start and one named end, of numbers or dates, "
            f"but has {listed(table.columns)}."
        )
    return found


def _whole_days(column: Column, times: pd.DatetimeIndex) -> list[Any]:
    """Return a date, or a month, for each cell that means all of it, and else its instant."""
    has_clock = np.asarray(pc.match_substring_regex(column.text, _HAS_CLOCK))
    # Excel does not tell a date from its midnight, so there the whole table decides.
    if has_clock.all() or (has_clock.any() and column.table.sep == WORKBOOK):
        return list(times)
    is_month = np.asarray(pc.match_substring_regex(column.text, _MONTH))
    return [
        time if is_instant else time.strftime("%Y-%m") if is_long else time.date()
        for time, is_instant, is_long in zip(times, has_clock, is_month, strict=True)
    ]


def _pairs_in(reader: TimeReader, table: Table, by: Column | None) -> list[tuple[Any, Any]]:
    starts, ends = _bound_columns(table, by)
    if starts.typed is not None:
        return list(zip(reader.times(starts).tolist(), reader.times(ends).tolist(), strict=True))
    # As one column, so that both get one decimal mark and one order of day and month.
    rows, table.lines = len(table.lines), np.tile(table.lines, 2)
    text = pa.concat_arrays([starts.text, ends.text])
    both = replace(starts, name=f"{starts.name} or {ends.name}", text=text)
    times = reader.times(both)
    is_dated = isinstance(times, pd.DatetimeIndex) and reader.origin is None
    values = _whole_days(both, times) if is_dated else times.tolist()
    return list(zip(values[:rows], values[rows:], strict=True))


def _series_column(table: Table, by: Column) -> Column | None:
    """Return the column named as `by` is. One that only looks like it must not be overlooked."""
    if len(table.columns) < 3:
        return None
    for column in table.columns:
        if folded(column.name) == folded(by.name):
            return column
    bounds = _bound_columns(table, None)
    for column in table.columns:
        if column.kind in ("text", "number") and column not in bounds:
            is_known = np.asarray(pc.is_in(column.text, by.text.unique()))
            if is_known.any() if column.kind == "text" else is_known.all():
                raise DataError(
                    f"{table.name} seems to name the series in {column.name!r}. If so, call that "
                    f"column {by.name!r}, as in {by.table.name}; if not, remove it."
                )
    return None


def _in_file(reader: TimeReader, given: Any, name: str, by: Column | None) -> Any:
    dialect = replace(reader.dialect, sep=None, sheet=None)
    try:
        table = Table(given, dialect, {*_SIDES[0], *_SIDES[1]})
    except OnlyHeaderError:
        if name != "gaps":
            raise
        return None
    own = by and _series_column(table, by)
    series = own and series_of(own)
    if max(map(len, series.values() if series else [table.lines])) > MOST_GAPS + (name != "gaps"):
        raise DataError(
            f"{table.name} has more {name} than the limit of {MOST_GAPS:,} for one record. Split "
            "the record."
        )
    pairs = _pairs_in(reader, table, own)
    return {str(key): [pairs[r] for r in rows] for key, rows in series.items()} if series else pairs


def stretches_of(reader: TimeReader, given: Any, name: str, by: Column | None = None) -> Any:
    """Return windows, gaps or a span as pairs; if they differ by series, a dict by name as text."""
    if given is None:
        return None
    if isinstance(given, Mapping) and by:
        return {str(key): stretches_of(reader, each, name) for key, each in given.items()} or None
    if isinstance(given, str | os.PathLike) or (isinstance(given, pd.DataFrame) and by):
        return _in_file(reader, given, name, by)
    return reader.stretches(given, name)


def own_stretches(stretches: Any, name: Any, option: str) -> Any:
    """Return one series' windows, gaps or span."""
    if not isinstance(stretches, Mapping):
        return stretches
    if (own := stretches.get(str(name))) is None and option != "gaps":
        raise DataError(f"{option}= has nothing for it.")
    return own


def warn_if_unused(gaps: Any, series: Collection[Any] | None) -> None:
    """A misspelt name would otherwise leave its series without its gaps."""
    if isinstance(gaps, Mapping) and (unused := sorted(gaps.keys() - set(map(str, series or ())))):
        warn(
            f"gaps= names {len(unused)} series that the data lack, first {unused[0]!r}. Check the "
            "spelling."
        )
