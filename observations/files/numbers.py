"""Read a column of numbers. Its decimal mark is settled once, from all its cells."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pointgap.observations.arrays import Floats
from pointgap.observations.errors import DataError
from pointgap.observations.files.cells import TRUTHS, contains, matches
from pointgap.observations.files.table import Column

_SPACED = r"^[-+]?\d{1,3}([ '’_\x{a0}\x{202f}\x{2009}]\d{3})+([.,]\d*)?$"
_LONGEST_MARK = 3
_PLAIN = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"


def _grouped(mark: str) -> str:
    """Return the pattern of a number whose thousands `mark` separates."""
    other = "." if mark == "," else ","
    return rf"^[-+]?[1-9]\d{{0,2}}([{mark}]\d{{2,3}})*[{mark}]\d{{3}}([{other}]\d*)?$"


def _decimal_mark(column: Column, text: Any, is_count: bool) -> str:
    """Return the mark that fits every cell. 1,234 alone fits both; a count, though, is whole."""
    has = {mark: np.asarray(pc.match_substring(text, mark)) for mark in ".,"}
    if not (has["."].any() or has[","].any()):
        return "."
    misfits = {}
    for mark, other in (".,", ",."):
        is_twice = np.asarray(pc.count_substring(text, mark)) > 1
        misfits[mark] = int((is_twice | (has[other] & ~matches(text, _grouped(other)))).sum())
    if misfits["."] != misfits[","]:
        return min(misfits, key=lambda mark: misfits[mark])
    mark, other = (".", ",") if has["."].any() else (",", ".")
    # Counts that all end in 000 may as well be whole numbers written with three decimals.
    is_round = is_count and matches(text, r"^\d+[.,]000$")[~column.is_missing].all()
    is_point = mark == "." and column.table.sep != ";"
    if is_point and (is_round or not is_count or column.table.sep == ","):
        return "."
    if is_count and not is_round:
        return other
    raise DataError(
        f"{column.place(int(has[mark].argmax()))} may have a decimal mark or a thousands "
        "separator, and no cell settles which. Give decimal='.' or decimal=','."
    )


def _with_points(text: Any) -> Any:
    """Return the cells with a point for each comma."""
    *others, data = text.buffers()
    swapped = pa.py_buffer(data.to_pybytes().replace(b",", b"."))
    return pa.Array.from_buffers(text.type, len(text), [*others, swapped], offset=text.offset)


def _as_they_stand(column: Column, is_count: bool) -> Floats | None:
    """Return the numbers if they are plain ones with one evident decimal mark, which is quick."""
    text, head, told = column.text, column.head, column.table.dialect.decimal
    shown = [
        mark
        for mark in ".,"
        if (np.asarray(pc.match_substring(head, mark)) & ~matches(head, _grouped(mark))).any()
    ]
    mark = told or (shown[0] if len(shown) == 1 else None)
    is_point_in_doubt = mark == "," or (mark is None and (is_count or column.table.sep == ";"))
    if column.is_missing.any():
        text = pc.if_else(column.is_missing, pa.scalar("nan", text.type), text)
    if is_point_in_doubt and contains(text, "."):
        return None
    text = _with_points(text) if mark == "," else text
    try:
        pc.cast(text[: len(head)], pa.float64())  # Failing on all of them is slow.
        return np.asarray(pc.cast(text, pa.float64()))
    except pa.ArrowInvalid:
        return None


def numbers_of(column: Column, is_count: bool = False) -> Floats:
    """Return the column's numbers, NaN where missing; truth values are 1 and 0."""
    if column.typed is not None and column.kind != "date":
        typed = column.typed.to_numpy(np.float64, na_value=np.nan)
        return np.asarray(
            typed
            if column.table.dialect.missing is None
            else np.where(column.is_missing, np.nan, typed)
        )
    if column.kind == "truth":
        known = pa.array([*TRUTHS, "1", "0"], column.text.type)
        places = np.asarray(pc.index_in(pc.utf8_lower(column.text), known).fill_null(-1))
        if (is_bad := (places < 0) & ~column.is_missing).any():
            column.refuse(is_bad, "is neither true nor false.")
        return np.array([*TRUTHS.values(), 1.0, 0.0, np.nan])[places]
    if (values := _as_they_stand(column, is_count)) is not None:
        return values
    text = pc.if_else(column.is_missing, pa.scalar("0", column.text.type), column.text)
    if matches(text, "[０-９]").any():
        text = pc.utf8_normalize(text, "NFKC")
    text = pc.replace_substring(text, "−", "-")
    text = pc.if_else(
        matches(text, _SPACED), pc.replace_substring_regex(text, r"[^-+\d.,]", ""), text
    )
    mark = column.table.dialect.decimal or _decimal_mark(column, text, is_count)
    other = "," if mark == "." else "."
    is_stray = np.asarray(pc.match_substring(text, other)) & ~matches(text, _grouped(other))
    text = pc.replace_substring(pc.replace_substring(text, other, ""), mark, ".")
    if (is_bad := is_stray | ~matches(text, _PLAIN)).any():
        cell = column.text[int(is_bad.argmax())].as_py().lower()
        is_mark = is_count and (len(cell) <= _LONGEST_MARK or "suppr" in cell)
        column.refuse(
            is_bad,
            f"is not a number with the decimal mark {mark!r}. Correct it, or if it stands for a "
            "value that is wholly unknown, name it with missing=."
            + " If it marks a suppressed count, give its bounds with suppressed=."
            * is_mark,
            spoils="cell" if is_count else "row",
        )
    return np.where(column.is_missing, np.nan, np.asarray(pc.cast(text, pa.float64())))


def first_numbers(column: Column, is_count: bool = False) -> Floats:
    """Return those of the first cells that are numbers, as evidence of what the column holds."""
    if column.kind != "number":
        return np.zeros(0)
    head = column.only(np.arange(len(column.head)))
    try:
        values = numbers_of(head, is_count)
    except DataError:
        values = pd.to_numeric(head.text.to_pylist(), errors="coerce").astype(np.float64)
    return np.asarray(values[np.isfinite(values)])
