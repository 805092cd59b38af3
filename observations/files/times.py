"""Read times from a column, and windows or gaps from a file or an argument."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pointgap.observations.arrays import Ints
from pointgap.observations.clock import read_timedelta
from pointgap.observations.errors import DataError, warn
from pointgap.observations.files.cells import folded, words_of
from pointgap.observations.files.columns import bound_columns
from pointgap.observations.files.dates import dates_of
from pointgap.observations.files.numbers import numbers_of
from pointgap.observations.files.table import Column, Dialect, Table
from pointgap.observations.parsing import is_number, parse_pairs, timestamp

_COMPACT_DATE = r"^(1[89]|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])$"


def series_of(column: Column) -> dict[Any, Ints]:
    """Return the rows of each series, in order of appearance. Whole numbers stay numbers."""
    if (is_blank := np.asarray(pc.equal(column.text, ""))).any():
        column.refuse(is_blank, "names no series. Fill it in.")
    codes = column.text.dictionary_encode()
    names, numbers = codes.dictionary.to_pylist(), np.asarray(codes.indices)
    if column.table.is_guessed and (foreign := [name for name in names if not name.isascii()]):
        warn(
            f"{column.table.name} is not UTF-8, so a name such as {foreign[0]!r} may be misspelt. "
            "Give encoding= to be sure."
        )
    if all(name.isascii() and name.isdigit() and str(int(name)) == name for name in names):
        names = list(map(int, names))
    return dict(
        zip(
            names,
            np.split(np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers))[:-1]),
            strict=True,
        )
    )


@dataclass(frozen=True)
class TimeReader:
    """How numbers become times: as they are, or as so many `unit`s after the `origin`."""

    dialect: Dialect
    origin: Any
    unit: Any

    def after_origin(self, numbers: Any) -> pd.DatetimeIndex:
        """Return the datetimes that the numbers stand for, to the microsecond."""
        zero, unit = (
            timestamp(self.origin, "origin").as_unit("us"),
            read_timedelta(self.unit or "day", "unit"),
        )
        ticks, whole = unit // pd.Timedelta("1us"), np.floor(numbers)
        if not (np.abs(numbers) * ticks < 2e17).all():
            raise DataError(
                f"{np.abs(numbers).max():g} units of {unit} after {zero} is beyond the calendar. "
                "Check origin= and unit=."
            )
        elapsed = (
            whole.astype(np.int64) * ticks + np.rint((numbers - whole) * ticks).astype(np.int64)
        ).astype("m8[us]")
        if unit % pd.Timedelta("1D") or zero.tz is None:
            return zero + pd.TimedeltaIndex(elapsed)
        # Day numbers follow the calendar when the clocks change.
        wall = zero.tz_localize(None) + pd.TimedeltaIndex(elapsed)
        return wall.tz_localize(
            zero.tz, ambiguous=np.ones(len(wall), bool), nonexistent="shift_forward"
        )

    def times(self, column: Column, are_labels: bool = False) -> Any:
        """Return a column as floats or datetimes, having named any cell that is neither."""
        is_compact = (
            self.origin is None
            and column.kind == "number"
            and pc.all(pc.match_substring_regex(column.text[:200], _COMPACT_DATE)).as_py()
        )
        is_date = column.kind == "date" or (
            is_compact and (len(column.text) >= 5 or "date" in words_of(column.name))
        )
        if column.kind in ("clock", "text", "truth", "missing"):
            column.refuse(
                np.arange(len(column.text)) == 0, "is neither a number nor a date with its year."
            )
        if is_date and self.origin is not None:
            raise DataError(
                f"origin= is for times that are numbers, but {column.place(0)} is a date."
            )
        try:
            values = dates_of(column, are_labels) if is_date else numbers_of(column)
        except DataError:
            if not column.is_missing.any():
                raise
            values = np.where(column.is_missing, np.nan, 0)
        if (
            is_bad := np.asarray(
                values.isna() if isinstance(values, pd.Index) else ~np.isfinite(values)
            )
        ).any():
            column.refuse(is_bad, "is no time. Fill it in, or remove the row.")
        return values if is_date or self.origin is None else self.after_origin(values)

    def _pairs_in(self, table: Table, by: Column | None) -> list[tuple[Any, Any]]:
        starts, ends = bound_columns(table, [by])
        # As one column, so that both get one decimal mark and one order of day and month.
        if starts.typed is not None:
            return list(zip(self.times(starts).tolist(), self.times(ends).tolist(), strict=True))
        table.lines = np.tile(table.lines, 2)
        both = replace(
            starts,
            name=f"{starts.name} or {ends.name}",
            text=pa.concat_arrays([starts.text, ends.text]),
        )
        times = self.times(both)
        if (
            both.kind == "date"
            and times.is_normalized
            and not pc.any(pc.match_substring(both.text, ":")).as_py()
        ):
            times = times.date  # A date means that whole day.
        return list(zip(*np.reshape(np.array(times.tolist(), object), (2, -1)), strict=True))

    def stretches(self, given: Any, name: str, by: str | None = None) -> Any:
        """Return windows, gaps or a span as pairs; if they differ by series, a dict of those."""
        if given is None or (isinstance(given, Mapping) and by):
            return given and {key: self.stretches(each, name) for key, each in given.items()}
        if isinstance(given, str | os.PathLike) or (isinstance(given, pd.DataFrame) and by):
            table = Table(given, replace(self.dialect, sep=None, sheet=None))
            own = next(
                (column for column in table.columns if by and folded(column.name) == folded(by)),
                None,
            )
            series, pairs = own and series_of(own), self._pairs_in(table, own)
            return (
                {key: [pairs[row] for row in rows] for key, rows in series.items()}
                if series
                else pairs
            )
        return [
            tuple(
                self.after_origin(np.array([float(x)]))[0]
                if self.origin is not None and is_number(x)
                else x
                for x in pair
            )
            for pair in parse_pairs(given, name)
        ]
