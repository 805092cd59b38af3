"""From an xlsx workbook to rows of cells."""

import datetime as dt
import io
import warnings
from collections.abc import Iterator
from itertools import batched, islice
from typing import Any
from zipfile import ZipFile

import numpy as np
import pyarrow as pa

from pointgap.observations.errors import DataError, unknown
from pointgap.observations.files.cells import folded, kind_of
from pointgap.observations.files.splitting import WORKBOOK, Rows
from pointgap.observations.limits import MOST_SHEET_CELLS, MOST_SHEET_ROWS, MOST_UNPACKED_BYTES

_BATCH, _HEAD = 1000, 100
_REMEDY = "Copy the table alone into a new workbook, or save it as CSV."


def _text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, dt.datetime) and value.time() == dt.time():
        value = value.date()  # Excel does not tell a date from its midnight.
    if isinstance(value, float):
        # With an exponent, 1.234 cannot be taken for a thousand.
        return str(int(value)) if value.is_integer() else np.format_float_scientific(value)
    return value.isoformat() if isinstance(value, dt.date | dt.time) else str(value)


def _filled_rows(sheet: Any, name: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row that has a value, with its number, up to its last value."""
    sheet.reset_dimensions()  # Some programs state them wrongly.
    cells = characters = 0
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        cells, filled = cells + len(row), len(row) - row.count(None)
        texts = []
        for value in row:
            if not filled:
                break
            texts.append(_text(value))
            filled -= value is not None
        characters += sum(map(len, texts))  # A text is stored once, however many cells show it.
        for what, size, most in (
            ("rows", number, MOST_SHEET_ROWS),
            ("cells", cells, MOST_SHEET_CELLS),
            ("characters", characters, MOST_UNPACKED_BYTES),
        ):
            if size > most:
                raise DataError(
                    f"{name}, sheet {sheet.title!r}, has more {what} than the limit of {most:,}. "
                    + _REMEDY
                )
        if texts:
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


def _opened(raw: bytes, name: str) -> Any:
    from openpyxl import load_workbook

    # zipfile stops at the size that a member declares, so that can be trusted.
    size = sum(each.file_size for each in ZipFile(io.BytesIO(raw)).infolist())
    if size > MOST_UNPACKED_BYTES:
        raise DataError(
            f"{name} unpacks to {size / 1e6:,.0f} MB, past the limit of "
            f"{MOST_UNPACKED_BYTES / 1e6:,.0f} MB. {_REMEDY}"
        )
    return load_workbook(io.BytesIO(raw), read_only=True, data_only=True, keep_links=False)


def rows_of_workbook(raw: bytes, sheet: str | None, name: str) -> Rows:
    """Return the rows of the named sheet, or of the only visible one that has data."""
    kind, lines = pa.large_list(pa.large_string()), list[int]()
    parts = [pa.array([], kind)]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about styles.
            chosen = _chosen(_opened(raw, name).worksheets, sheet, name)
            for batch in batched(_filled_rows(chosen, name), _BATCH):
                lines += (number for number, _ in batch)
                parts.append(pa.array([row for _, row in batch], kind))
    except (DataError, MemoryError):
        raise
    except Exception as error:
        raise DataError(
            f"{name} is cut off, or is no xlsx workbook ({error}). Save it again, as xlsx or CSV."
        ) from error
    return Rows(pa.concat_arrays(parts), np.array(lines, np.int64), WORKBOOK, [])
