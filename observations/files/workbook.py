"""From an xlsx workbook to rows of cells."""

import datetime as dt
import io
import re
import warnings
from collections.abc import Iterator
from itertools import batched, islice
from typing import IO, Any
from zipfile import ZipFile

import numpy as np
import pyarrow as pa

from pointgap.observations.errors import DataError, unknown, warn
from pointgap.observations.files.cells import folded, kind_of
from pointgap.observations.files.splitting import WORKBOOK, Rows
from pointgap.observations.limits import (
    MOST_COLUMNS,
    MOST_SHEET_CELLS,
    MOST_SHEET_ROWS,
    MOST_UNPACKED_BYTES,
)

_BATCH, _HEAD = 200, 100
_UNCALCULATED = rb'<c r="(\w+)"(?![^>]*"str")[^>]*><f[^>]*>[^<]*</f>(<v ?/>|<v></v>)?</c>'
_REMEDY = "Copy the table alone into a new workbook, or save it as CSV."


def _text(value: Any) -> str:
    if isinstance(value, dt.datetime) and value.time() == dt.time():
        value = value.date()  # Excel does not tell a date from its midnight.
    if isinstance(value, dt.timedelta):  # A time of day in the format that allows 24:00.
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, float):
        # With an exponent, 1.234 cannot be taken for a thousand.
        return str(int(value)) if value.is_integer() else np.format_float_scientific(value)
    return value.isoformat() if isinstance(value, dt.date | dt.time) else str(value)


def _refuse_past(most: int, size: int, what: str, name: str) -> None:
    if size > most:
        raise DataError(f"{name} has more {what} than the limit of {most:,}. {_REMEDY}")


def _filled_rows(sheet: Any, name: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row that has a value and is no comment, with its number."""
    sheet.reset_dimensions()  # Some programs state them wrongly.
    cells = characters = 0
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        # The file stores no empty cells and each text once, so its size does not bound these.
        _refuse_past(MOST_SHEET_ROWS, number, "rows in a sheet", name)
        _refuse_past(MOST_SHEET_CELLS, cells := cells + len(row), "cells in a sheet", name)
        texts = ["" if value is None else _text(value) for value in row]
        size = len("".join(texts))
        _refuse_past(MOST_UNPACKED_BYTES, characters := characters + size, "characters", name)
        if size and not (texts[0].startswith("# ") and size == len(texts[0])):
            yield number, texts


def _chosen(sheets: list[Any], title: str | None, name: str) -> Any:
    if title is not None:
        if not (found := [each for each in sheets if folded(each.title) == folded(title)]):
            raise unknown("sheet", title, [each.title for each in sheets])
        return found[0]
    sheets = [each for each in sheets if each.sheet_state == "visible"] or sheets
    counts = [
        sum(
            not {"date", "number"}.isdisjoint(map(kind_of, row))
            for _, row in islice(_filled_rows(each, name), _HEAD)
        )
        for each in sheets
    ]
    found = [each for each, n in zip(sheets, counts, strict=True) if n >= min(2, max(counts))]
    if len(found) > 1 and max(counts):
        titles = ", ".join(each.title for each in found)
        raise DataError(f"{name} has several sheets of data: {titles}. Choose one with sheet=.")
    return found[0]


def _scanned(part: IO[bytes], name: str) -> str | None:
    """Refuse a vast sheet before it is parsed. Return a cell whose formula has no stored value."""
    rows, in_row, end, cell = 0, 0, b"", None
    while block := part.read(1 << 20):
        ended = block.count(b"</row>")
        rows, in_row = rows + ended, 0 if ended else in_row + block.count(b"</c>")
        _refuse_past(MOST_SHEET_ROWS, rows, "rows in a sheet", name)
        _refuse_past(MOST_COLUMNS, in_row, "cells in a row", name)
        if cell is None and b"</f>" in (text := end + block):
            cell = re.search(_UNCALCULATED, text)
        end = block[-10_000:]
    return cell[1].decode() if cell else None


def _inspected(raw: bytes, name: str) -> dict[str, str | None]:
    """Check the archive's sizes. Return each sheet's first formula that was never calculated."""
    archive = ZipFile(io.BytesIO(raw))
    # zipfile stops at the size that a member declares, so that can be trusted.
    if (size := sum(each.file_size for each in archive.infolist())) > MOST_UNPACKED_BYTES:
        raise DataError(
            f"{name} unpacks to {size / 1e6:,.0f} MB, past the limit of "
            f"{MOST_UNPACKED_BYTES / 1e6:,.0f} MB. {_REMEDY}"
        )
    paths = [path for path in archive.namelist() if "worksheets/" in path]
    return {path: _scanned(archive.open(path), name) for path in paths}


def rows_of_workbook(raw: bytes, sheet: str | None, name: str) -> Rows:
    """Return the rows of the named sheet, or of the only visible one that has data."""
    from openpyxl import load_workbook

    kind, lines = pa.large_list(pa.large_string()), list[int]()
    parts = [pa.array([], kind)]
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # They are about styles.
            uncalculated = _inspected(raw, name)
            book = load_workbook(io.BytesIO(raw), read_only=True, data_only=True, keep_links=False)
            chosen = _chosen(book.worksheets, sheet, name)
            for batch in batched(_filled_rows(chosen, name), _BATCH):
                lines += (number for number, _ in batch)
                parts.append(pa.array([row for _, row in batch], kind))
    except (DataError, MemoryError):
        raise
    except Exception as error:
        raise DataError(
            f"{name} is cut off, or is no xlsx workbook ({error}). Save it again, as xlsx or CSV."
        ) from error
    if cell := uncalculated.get(getattr(chosen, "_worksheet_path", "")):
        warn(
            f"{name} has formulas that were never calculated, first in {cell}: taken as empty. "
            "Open and save it in a spreadsheet program."
        )
    return Rows(pa.concat_arrays(parts), np.array(lines, np.int64), WORKBOOK, [])
