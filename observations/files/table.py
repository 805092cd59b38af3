"""A file or a DataFrame as named columns, each of which knows where its cells came from."""

import os
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pointgap.observations.arrays import Bools, Ints
from pointgap.observations.errors import DataError
from pointgap.observations.files.cells import MISSING, kind_of
from pointgap.observations.files.decoding import decoded
from pointgap.observations.files.header import header_of
from pointgap.observations.files.splitting import SPACES, Rows, split
from pointgap.observations.files.workbook import WORKBOOK, rows_of_workbook

MOST_BYTES = 2_000_000_000
_HEAD_ROWS = 150
_TOTALS = ("total", "grand total", "sum", "summe", "gesamt", "mean", "average")


@dataclass(frozen=True)
class Dialect:
    """What the user said of how a file is written."""

    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sep: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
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
    typed: pd.Series | None = None
    """The values themselves, if they came as numbers or datetimes."""

    @cached_property
    def is_missing(self) -> Bools:
        """Which cells say that there is no value."""
        return np.asarray(pc.is_in(pc.utf8_lower(self.text), pa.array(MISSING, self.text.type)))

    def place(self, row: int) -> str:
        """Return where a cell is, and what it holds."""
        return f"{self.table.place(row)}, column {self.name!r}: {self.text[row].as_py()!r:.60}"

    def refuse(self, is_bad: Bools, fault: str) -> NoReturn:
        """Raise for the first bad cell."""
        others = f" ({is_bad.sum()} such rows in all)" * bool(is_bad.sum() > 1)
        raise DataError(f"{self.place(int(is_bad.argmax()))}{others} {fault}")


class Table:
    """The rows of data, without what came before them and without empty columns."""

    def __init__(self, source: Any, dialect: Dialect, expected: Collection[str] = ()) -> None:
        self.dialect, self.sep, self.is_guessed, self.has_header = dialect, WORKBOOK, False, True
        self.columns: list[Column] = []
        if isinstance(source, pd.DataFrame | pd.Series):
            self.name, self._row_word = "The DataFrame", "row"
            self._take_frame(pd.DataFrame(source))
            return
        if not isinstance(source, str | os.PathLike):
            raise DataError(f"Give the name of a file, or a DataFrame, not {source!r:.60}.")
        self.name, rows = str(source), self._rows(Path(source).expanduser())
        self.sep, self._row_word = rows.sep or "", "row" if rows.sep == WORKBOOK else "line"
        self._take_rows(rows, expected)

    def place(self, row: int) -> str:
        """Return where a row of data is."""
        return f"{self.name}, {self._row_word} {self.lines[row]}"

    def _rows(self, path: Path) -> Rows:
        try:
            if path.stat().st_size > MOST_BYTES:
                raise DataError(f"{path} is larger than the limit of {MOST_BYTES / 1e9:g} GB.")
            raw = path.read_bytes()
        except OSError as error:
            raise DataError(f"{path} cannot be read: {error.strerror}.") from error
        if raw.startswith(b"PK\x03\x04"):
            return rows_of_workbook(raw, self.dialect.sheet, str(path))
        if raw.startswith(b"\xd0\xcf\x11\xe0"):
            raise DataError(f"{path} is an old or a locked Excel file. Save it as xlsx or CSV.")
        text, self.is_guessed = decoded(raw, self.dialect.encoding, path)
        return split(text, self.dialect.sep, str(path))

    def _take_frame(self, frame: pd.DataFrame) -> None:
        if not isinstance(frame.index, pd.RangeIndex) and (
            frame.index.name or frame.index.dtype.kind != "i"
        ):
            frame = frame.reset_index(allow_duplicates=True)
        self.lines: Ints = np.arange(len(frame))
        for name, values in frame.items():
            text = pc.utf8_trim_whitespace(
                pa.array(values.astype(str).fillna(""), pa.large_string())
            )
            text = text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
            kind = {"M": "date", "b": "truth", **dict.fromkeys("iuf", "number")}.get(
                values.dtype.kind
            )
            usual = pd.Series([kind_of(cell) for cell in text[:_HEAD_ROWS].to_pylist()] or ["text"])
            known = usual[usual != "missing"].mode()
            self.columns.append(
                Column(
                    str(name),
                    kind or (known[0] if len(known) else "missing"),
                    text,
                    self,
                    values if kind else None,
                )
            )

    def _take_rows(self, rows: Rows, expected: Collection[str]) -> None:
        cells, bounds = (
            pc.utf8_trim_whitespace(rows.cells.flatten().cast(pa.large_string())),
            np.asarray(rows.cells.offsets),
        )
        characters = np.frombuffer(cells.buffers()[1], np.int64)[cells.offset :][: len(cells) + 1]
        is_filled, kept = np.diff(characters) > 0, np.flatnonzero(np.diff(characters[bounds]))
        if len(kept) == 0:
            raise DataError(f"{self.name} has no rows of data.")
        head = [cells[bounds[row] : bounds[row + 1]].to_pylist() for row in kept[:_HEAD_ROWS]]
        names, first, kinds = header_of(head, expected)
        if (kept := kept[first:]).size == 0:
            raise DataError(f"{self.name} has no rows of data: no column holds numbers or dates.")
        self.lines, starts, widths = rows.lines[kept], bounds[kept], np.diff(bounds)[kept]
        usual = int(np.bincount(widths[:_HEAD_ROWS]).argmax())
        names = names or next(
            (
                row
                for line, row in rows.comments[::-1]
                if line == self.lines[0] - 1 and len(row) == usual
            ),
            None,
        )
        self.has_header, names = (
            names is not None,
            self._aligned(names or [], usual, head[first] if first < len(head) else []),
        )
        blank = pa.scalar("", cells.type)
        for column in range(max(len(names), widths.max())):
            has = widths > column
            text = cells.take(np.where(has, starts + column, 0))
            text = text if has.all() else pc.if_else(has, text, blank)
            name = names[column].strip("'") if column < len(names) else ""
            if name or is_filled[(starts + column)[has]].any():
                kind = kinds[column] if column < len(kinds) else "missing"
                self.columns.append(
                    Column(name or f"column {len(self.columns) + 1}", kind, text, self)
                )
        for row in range(len(kept))[-3:]:
            if (
                len(kept) > 1
                and self.columns[0].text[row].as_py().lower().rstrip(":s") in _TOTALS
                and self.columns[0].text[0] != self.columns[0].text[row]
            ):
                raise DataError(
                    f"{self.columns[0].place(row)} sums up the rows, and is no data. Remove that "
                    "row."
                )
        self._require_even(widths, max(len(names), usual), usual, starts, is_filled)

    def _aligned(self, names: list[str], width: int, row: list[str]) -> list[str]:
        """Between spaces, R's row names have no header, and a date with its time has two."""
        if self.sep != SPACES or not names or abs(len(names) - width) != 1:
            return names
        if len(names) < width:
            return ["", *names]
        at = next((place for place, cell in enumerate(row) if kind_of(cell) == "date"), len(names))
        return [*names[:at], " ".join(names[at : at + 2]), *names[at + 2 :]]

    def _require_even(
        self, widths: Ints, most: int, usual: int, starts: Ints, is_filled: Bools
    ) -> None:
        """A cell too many, or between spaces too few, has shifted the others."""
        for row in np.flatnonzero((widths > most) | ((widths < usual) & (self.sep == SPACES))):
            if (
                widths[row] < usual
                or is_filled[starts[row] + most : starts[row] + widths[row]].any()
            ):
                raise DataError(
                    f"{self.place(int(row))} has {widths[row]} cells, where the others have "
                    f"{usual}. Look for a stray or a missing separator."
                )
