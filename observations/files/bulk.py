"""The long, regular part of a file, which Arrow's CSV reader turns straight into columns.

Anything irregular gives None, and is left to the general splitter and its errors.
"""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from pointgap.observations.files.cells import bytes_of, is_empty, trimmed

_SPACE, _TAB, _NEWLINE = b" \t\n"
_SAMPLE = 2000


def _single_spaced(codes: Any, has_tabs: bool, has_trailing: bool) -> Any:
    """Return the bytes with one space between cells, and none around a row."""
    codes = np.where(codes == _TAB, _SPACE, codes) if has_tabs else codes
    is_kept = codes != _SPACE
    is_kept[1:] |= is_kept[:-1] & (codes[:-1] != _NEWLINE)
    single = pc.filter(pa.array(codes), pa.array(is_kept)).to_numpy()
    return single.tobytes().replace(b" \n", b"\n") if has_trailing else single


def columns_of(text: str, start: int, sep: str, width: int, is_spaced: bool) -> list[Any] | None:
    """Return trimmed columns of the lines from `start`, if each is empty or has `width` cells."""
    # Slicing the text first would copy it all once more.
    codes = bytes_of(pa.array([text], pa.large_string()))[len(text[:start].encode()) :]
    has_quotes, has_tabs = (text.find(character, start) >= 0 for character in '"\t')
    sample = text[start : start + _SAMPLE]
    is_padded = is_spaced and (has_tabs or re.search(r"(?m)^ | [ \n]", sample))
    if not sep.isascii() or (has_quotes and (is_padded or (width == 1 and '""' in text))):
        return None
    names = list(map(str, range(width)))
    try:
        table = csv.read_csv(
            pa.BufferReader(
                _single_spaced(codes, has_tabs, " \n" in sample) if is_padded else codes
            ),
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
        lines = np.count_nonzero(codes[:-1] == _NEWLINE) + 1
        if len(table) != lines or any(pc.any(pc.starts_with(c, '"')).as_py() for c in columns):
            return None
    if is_spaced:
        first, *others = (~is_empty(column) for column in columns)
        if any((each != first).any() for each in others):
            return None
    return columns
