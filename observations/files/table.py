"""A file or a DataFrame as named columns, each of which knows where its cells came from."""

import os
import re
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from decimal import Decimal, InvalidOperation
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NoReturn
from weakref import proxy

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pointgap.observations.arrays import Bools, Ints
from pointgap.observations.errors import DataError, counted, first_few
from pointgap.observations.files.bounds import Bounds, checked_marks, kind_with_bounds
from pointgap.observations.files.cells import MISSING, bytes_of, ends_in_digit, kind_of, matches
from pointgap.observations.files.containers import (
    PARQUET,
    ZIP,
    contents_of,
    decoded,
    frame_of_parquet,
    unpacked,
)
from pointgap.observations.files.layout import HEAD_ROWS, Summary, layout_of, rows_beside_data
from pointgap.observations.files.splitting import WORKBOOK, Rows, split, without_markdown
from pointgap.observations.files.workbook import rows_of_workbook
from pointgap.observations.parsing import is_number

type Spoilt = Literal["row", "cell"] | None
"""What a bad cell makes unusable: its row, only itself, or nothing that may be left out."""
_HEAD, _SAMPLE = 200, 10_000


class RowError(DataError):
    """Some rows of a table cannot be used."""

    rows: Bools
    lines: Ints
    """Those of the table, by which it knows the error for its own."""
    column: "Column | None"
    """If only its cells are to be left out."""


@dataclass(frozen=True)
class Dialect:
    """What the user said of how a file is written."""

    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sep: str | None = None
    sheet: str | None = None
    missing: Any = None
    tz: Any = None
    weeks: str | None = None
    suppressed: Any = None

    @cached_property
    def bounds(self) -> dict[str, Bounds]:
        """Those of each mark for a suppressed count."""
        return checked_marks(self.suppressed)

    @property
    def marks(self) -> list[str]:
        """The user's own marks for a missing value."""
        own = self.missing
        return [] if own is None else [*map(str, own if np.ndim(own) else [own])]

    def __post_init__(self) -> None:
        if both := self.bounds.keys() & self.marks:
            raise DataError(f"{min(both)!r} is in both missing= and suppressed=. Keep one.")
        if self.weeks not in (None, "iso", "mmwr"):
            raise DataError(f"weeks must be 'iso' or 'mmwr', not {self.weeks!r}.")
        try:
            # pandas would open any file that a name such as "dateutil//..." points to.
            pd.Timestamp(
                0, tz="?" if str(self.tz).startswith("dateutil") or is_number(self.tz) else self.tz
            )
        except (LookupError, OSError, TypeError, ValueError):
            raise DataError(
                f"Unknown time zone {self.tz!r}. Give tz= as 'Europe/Berlin' or 'UTC' are written."
            ) from None
        if self.decimal not in (None, ".", ","):
            raise DataError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.dayfirst not in (None, True, False):
            raise DataError(f"dayfirst must be True or False, not {self.dayfirst!r}.")
        if not (self.sep is None or (isinstance(self.sep, str) and len(self.sep) <= 1)):
            raise DataError(
                f"sep must be one character, or '' for a single column, not {self.sep!r}."
            )


@dataclass(frozen=True, eq=False)
class Column:
    """One column's cells."""

    name: str
    kind: str
    text: Any
    """An Arrow array, trimmed."""
    table: "Table"
    """A weak reference: in a cycle, the file's cells would stay in memory after it is read."""
    typed: pd.Series | None = None
    """The values themselves, if they came as numbers or datetimes."""
    made_of: "tuple[Column, ...]" = ()
    """The file's own columns, if this one joins several."""
    has_marks: bool = True
    """Whether the user's own marks for a missing value apply. A bin's label may be any number."""

    @property
    def sources(self) -> "tuple[Column, ...]":
        """The file's own columns."""
        return self.made_of or (self,)

    @cached_property
    def is_missing(self) -> Bools:
        """Which cells say that there is no value."""
        is_missing = ~ends_in_digit(self.text)  # Only these few need a closer look.
        if is_missing.any():
            words = pc.utf8_lower(self.text.filter(is_missing))
            is_missing[is_missing.copy()] = np.asarray(
                pc.is_in(words, pa.array(MISSING, words.type))
            )
        for mark in self.table.dialect.marks * self.has_marks:
            is_missing |= self.holds(mark)
        return is_missing

    def holds(self, mark: str) -> Bools:
        """Say which cells are this mark."""
        is_it = np.asarray(pc.equal(self.text, mark))
        pattern = self.kind == "number" and _as_any_number(mark)
        return is_it | matches(self.text, pattern) if pattern else is_it

    def blanked(self, rows: Bools) -> "Column":
        """Return it with these cells empty."""
        text = pc.if_else(rows, pa.scalar("", self.text.type), self.text)
        typed = None if self.typed is None else self.typed.astype(float).mask(rows)
        return replace(self, text=text, typed=typed)

    def place(self, row: int) -> str:
        """Return where a cell is, and what it holds."""
        return f"{self.table.place(row)}, column {self.name!r}: {self.text[row].as_py()!r:.60}"

    def refuse(self, is_bad: Bools, fault: str, spoils: Spoilt = "row") -> NoReturn:
        """Raise for the first bad cell."""
        others = f" ({is_bad.sum()} such rows in all)" if is_bad.sum() > 1 else ""
        message = f"{self.place(int(is_bad.argmax()))}{others} {fault}"
        if spoils is None:
            raise DataError(message)
        raise self.table.unusable(is_bad, message, self if spoils == "cell" else None)

    @property
    def head(self) -> Any:
        """The first cells, which serve as evidence of what it holds."""
        return self.text[:_HEAD]

    def only(self, rows: Any) -> "Column":
        """Return these rows of it, by a mask or by their numbers."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        typed = None if self.typed is None else self.typed.iloc[rows]
        return replace(self, text=self.text.take(rows), typed=typed)


def _as_any_number(mark: str) -> str | None:
    """Return the pattern of a number however it is written, as 999 is in 999.00."""
    with suppress(InvalidOperation):
        if (number := Decimal(mark.replace(",", "."))).is_finite() and abs(number.adjusted()) < 40:
            whole, _, fraction = f"{number.normalize():f}".partition(".")
            return rf"^{whole}([.,]{fraction}0*){'?' * (not fraction)}$"
    return None


def _usual_kind(text: Any) -> str:
    kinds = Counter(map(kind_of, text[:HEAD_ROWS].to_pylist()))
    return max(sorted(kinds), key=lambda kind: kinds[kind], default="missing")


def _as_text(values: pd.Series) -> Any:
    """Return the cells as text, or None if they are bytes that spell none, as geometries are."""
    try:
        text = pa.array(values.astype(str).fillna(""), pa.large_string())
    except UnicodeError:
        return None
    text = pc.utf8_trim_whitespace(text)
    return text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text


class Table:
    """The rows of data, without what stands around them and without empty columns."""

    def __init__(
        self,
        source: Any,
        dialect: Dialect,
        expected: Collection[str] = (),
        skips: bool | None = None,
    ) -> None:
        self.dialect, self.sep, self.is_guessed, self.has_header = dialect, WORKBOOK, False, True
        self.skips = skips
        """Whether unusable rows are left out; None if that is not on offer, as in a log of gaps."""
        self.columns: list[Column] = []
        self.lines: Ints = np.zeros(0, np.int64)
        self.summaries: list[Summary] = []
        """Rows such as "Total", which are no data but can be checked against them."""
        self.left_out: list[str] = []
        """What was skipped, in words."""
        self.uses: dict[str, list[Column]] = {}
        """What a reader took the columns for."""
        self.weeks: str | None = None
        """The kind of week, once its times were read as weeks."""
        self.is_judged = False
        """Whether it is settled that the rows are events, or that they are bins."""
        self.reader: Any = None
        """How its times were read, by which further bounds are to be read."""
        self.index: pd.Index | None = None
        """A frame's own numbers for its rows, which have no name and so are not read."""
        self.name, self._row_word = "The DataFrame", "row"
        if isinstance(source, pd.DataFrame | pd.Series):
            self._take_frame(pd.DataFrame(source))
            return
        if not isinstance(source, str | os.PathLike):
            raise DataError(f"Give the name of a file, or a DataFrame, not {source!r:.60}.")
        self.name = str(source)
        try:
            if isinstance(contents := self._contents(Path(source).expanduser()), Rows):
                self._take_rows(contents, expected)
            else:
                self._take_frame(contents)
        except MemoryError:
            raise DataError(
                f"{self.name} does not fit in memory. Split it, or keep only the columns needed."
            ) from None

    def place(self, row: int) -> str:
        """Return where a row of data is."""
        return f"{self.name}, {self._row_word} {self.lines[row]}"

    def unusable(self, is_bad: Bools, message: str, column: Column | None = None) -> RowError:
        """Return the error for rows, or for their cells in a `column`, that could be left out."""
        error = RowError(message)
        error.rows, error.lines, error.column = is_bad, self.lines, column
        return error

    def leave_out(self, error: RowError) -> None:
        """Go on without what the error names, if that was asked for. Or else raise it."""
        if self.skips is None or error.lines is not self.lines or error.rows.all():
            raise DataError(str(error)) from None
        if not self.skips:
            what = "take such counts as missing" if error.column else "leave such rows out"
            raise DataError(f"{error} To {what}, give unusable='skip'.") from None
        lines, own = np.unique(self.lines[error.rows]).tolist(), error.column
        what = counted(int(error.rows.sum()), "unusable count" if own else "unusable row")
        where = f"{self._row_word}s" if len(lines) > 1 else self._row_word
        fault = re.split(r"(?<=[\w)'])\. (?=[A-Z])", str(error))[0].rstrip(".")
        self.left_out.append(
            f"Left out {what} of {len(self.lines):,}, in {where} {first_few(lines)}. {fault}."
        )
        if own is None:
            self.keep(~error.rows)
            return
        self.columns[self.columns.index(own)] = own.blanked(error.rows)

    def keep(self, is_kept: Bools) -> None:
        """Drop all other rows."""
        self.columns = [column.only(is_kept) for column in self.columns]
        self.lines = self.lines[is_kept]

    def rearranged(self, columns: list[Column], lines: Ints) -> "Table":
        """Return a table of the same file, with these columns and a line for each of their rows."""
        table = copy(self)
        table.columns = [replace(column, table=proxy(table)) for column in columns]
        table.lines, table.summaries = lines, []
        return table

    def _contents(self, path: Path) -> Rows | pd.DataFrame:
        raw = unpacked(contents_of(path), path, self.dialect.sheet)
        if raw.startswith(PARQUET):
            return frame_of_parquet(raw, path)
        if raw.startswith(ZIP):
            return rows_of_workbook(raw, self.dialect.sheet, str(path))
        if raw.startswith(b"\xd0\xcf\x11\xe0"):
            raise DataError(f"{path} is an old or a locked Excel file. Save it as xlsx or CSV.")
        text, self.is_guessed = decoded(raw, self.dialect.encoding, path)
        del raw
        text = without_markdown(text, self.dialect.sheet, str(path))
        return split(text, self.dialect.sep, str(path))

    def _take_frame(self, frame: pd.DataFrame) -> None:
        if frame.index.name is not None or frame.index.dtype.kind != "i":
            frame = frame.reset_index(allow_duplicates=True)
        self.index = frame.index
        self.lines = np.arange(len(frame))
        for name, values in frame.items():
            if isinstance(values.dtype, pd.PeriodDtype):
                values = values.dt.start_time
            if (text := _as_text(values)) is None:
                continue
            kinds = {"M": "date", "b": "truth", **dict.fromkeys("iuf", "number")}
            kind = kinds.get(values.dtype.kind)
            column = Column(str(name), kind or "text", text, proxy(self), values if kind else None)
            if kind is None and len(text):
                column = replace(column, kind=_usual_kind(text.filter(~column.is_missing)))
            self.columns.append(column)
        self._drop_what_is_no_data()
        self._see_through_bounds()

    def _take_rows(self, rows: Rows, expected: Collection[str]) -> None:
        self.sep, self._row_word = rows.sep or "", "row" if rows.sep == WORKBOOK else "line"
        columns, self.lines, self.has_header, uneven = layout_of(
            rows, expected, self.name, self._row_word
        )
        self.columns = [Column(*column, proxy(self)) for column in columns]
        for place, column in enumerate(self.columns):
            # The first rows may all lie in a gap.
            if column.kind == "missing" and len(bytes_of(column.text)):
                kind = _usual_kind(column.text.filter(~column.is_missing))
                self.columns[place] = replace(column, kind=kind)
        self._drop_what_is_no_data()
        self._see_through_bounds()
        if uneven and (is_uneven := np.isin(self.lines, list(uneven))).any():
            row = int(is_uneven.argmax())
            self.leave_out(self.unusable(is_uneven, f"{self.place(row)} {uneven[self.lines[row]]}"))

    def _see_through_bounds(self) -> None:
        """Most of a column of small counts may be suppressed."""
        for place, column in enumerate(self.columns):
            if column.kind == "text" and len(column.head.unique()) <= _HEAD / 2:
                cells = column.text[:_SAMPLE].unique().to_pylist()
                own = [cell for cell in cells if cell not in self.dialect.marks]
                self.columns[place] = replace(
                    column, kind=kind_with_bounds(column.name, own, self.dialect.bounds)
                )

    def _drop_what_is_no_data(self) -> None:
        columns = [(column.name, column.kind, column.text) for column in self.columns]
        rows, self.summaries = rows_beside_data(columns, self.lines, self.place)
        if rows:
            self.keep(~np.isin(np.arange(len(self.lines)), rows))
