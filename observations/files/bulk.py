"""The long, regular part of a file, which Arrow's CSV reader turns straight into columns.

Anything irregular gives None, and is left to the general splitter and its errors.
"""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from pointgap.observations.files.cells import lengths_of, trimmed

_SPACE, _TAB, _NEWLINE = b" \t\n"
_SAMPLE = 2000


def _single_spaced(raw: bytes) -> Any:
    """Return the text with one space between cells, and none around a row."""
    codes = np.frombuffer(raw, np.uint8)
    if b"\t" in raw:
        codes = np.where(codes == _TAB, _SPACE, codes)
    is_kept = codes != _SPACE
    is_kept[1:] |= is_kept[:-1] & (codes[:-1] != _NEWLINE)
    single = pc.filter(pa.array(codes), pa.array(is_kept)).to_numpy()
    return single.tobytes().replace(b" \n", b"\n") if b" \n" in raw[:_SAMPLE] else single


def columns_of(text: str, sep: str, width: int, is_spaced: bool) -> list[Any] | None:
    """Return trimmed columns with a cell for each line, if each is empty or has `width` cells."""
    raw, has_quotes = text.encode(), '"' in text
    is_padded = is_spaced and re.search(r"(?m)^ | [ \n]|\t", text[:_SAMPLE])
    if not sep.isascii() or (has_quotes and (is_padded or (width == 1 and '""' in text))):
        return None
    names = list(map(str, range(width)))
    try:
        table = csv.read_csv(
            pa.BufferReader(_single_spaced(raw) if is_padded else raw),
            csv.ReadOptions(use_threads=False, column_names=names),
            csv.ParseOptions(
                delimiter=sep,
                quote_char=has_quotes and '"',
                newlines_in_values=has_quotes,
                ignore_empty_lines=False,
            ),
            csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(names, pa.large_string())
            ),
        )
    except ValueError:
        return None
    columns = [trimmed(column.combine_chunks()) for column in table.columns]
    if has_quotes:
        # A cell may span lines, or its quote follow a space, where Arrow does not look for one.
        lines = np.count_nonzero(np.frombuffer(raw, np.uint8)[:-1] == _NEWLINE) + 1
        if len(table) != lines or any(pc.any(pc.starts_with(c, '"')).as_py() for c in columns):
            return None
    if is_spaced:
        first, *others = (lengths_of(column) > 0 for column in columns)
        if (b"\t" in raw and not is_padded) or any((each != first).any() for each in others):
            return None
    return columns
