"""From an xlsx workbook to rows of cells."""

import datetime as dt
import io
import warnings
from typing import Any

import numpy as np
import pyarrow as pa

from pointgap.observations.errors import DataError, unknown
from pointgap.observations.files.cells import folded, kind_of
from pointgap.observations.files.splitting import Rows

WORKBOOK = "xlsx"
"""Stands for the delimiter."""


def _text(value: Any) -> str:
    if isinstance(value, dt.datetime) and value.time() == dt.time():
        value = value.date()  # Excel does not tell a date from its midnight.
    if isinstance(value, float):
        # With an exponent, 1.234 cannot be taken for a thousand.
        return str(int(value)) if value.is_integer() else np.format_float_scientific(value)
    return (
        ""
        if value is None
        else value.isoformat()
        if isinstance(value, dt.date | dt.time)
        else str(value)
    )


def rows_of_workbook(raw: bytes, sheet: str | None, name: str) -> Rows:
    """Return the rows of the named sheet, or of the only one that has data."""
    from openpyxl import load_workbook

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about styles.
            book, sheets = load_workbook(io.BytesIO(raw), read_only=True, data_only=True), {}
            for each in book.worksheets:
                each.reset_dimensions()  # Some programs state them wrongly.
                sheets[each.title] = [
                    list(map(_text, row)) for row in each.iter_rows(values_only=True)
                ]
    except Exception as error:
        raise DataError(
            f"{name} is cut off, or is no xlsx workbook ({error}). Save it again, as xlsx or CSV."
        ) from error
    if sheet is not None:
        if not (titles := [title for title in sheets if folded(title) == folded(sheet)]):
            raise unknown("sheet", sheet, sheets)
    else:
        counts = {
            title: sum(not {"date", "number"}.isdisjoint(map(kind_of, row)) for row in rows[:100])
            for title, rows in sheets.items()
        }
        titles = [title for title, count in counts.items() if count >= min(2, max(counts.values()))]
    if len(titles) > 1 and sheet is None:
        raise DataError(
            f"{name} has several sheets of data: {', '.join(titles)}. Choose one with sheet=."
        )
    rows = sheets[titles[0]]
    return Rows(pa.array(rows, pa.list_(pa.string())), np.arange(1, len(rows) + 1), WORKBOOK, [])
