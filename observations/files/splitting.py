"""From text to rows of cells, with the delimiter found from the text itself."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pointgap.observations.arrays import Ints
from pointgap.observations.errors import DataError
from pointgap.observations.files.cells import CLOCK, NUMERIC_DATE, kind_of

SPACES, WIDE_SPACES = " ", "  "
_COMMENT = re.compile(r'\s*"?(#(?!n/?a\b|[a-z/0]+[!?])|%|//)', re.IGNORECASE)
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 120, 200_000
_DATE_AND_CLOCK = rf"({NUMERIC_DATE}) +({CLOCK})"


class Rows(NamedTuple):
    """A file's cells, as text."""

    cells: Any
    """An Arrow list of cells for each row."""
    lines: Ints
    """Where each row is in the file, counting from 1."""
    sep: str | None
    comments: list[tuple[int, list[str]]]
    """The line and the cells of each, since a header may be written as one."""


def _cells_of(lines: Iterable[str], sep: str | None) -> Any:
    if sep == WIDE_SPACES:
        return (re.split(r"\s{2,}|\t", line.strip()) for line in lines)
    if sep == SPACES:
        lines = (
            re.sub(_DATE_AND_CLOCK, r"\1T\2", line.strip().replace("\t", " ")) for line in lines
        )
    return csv.reader(lines, delimiter=sep or "\x1f", skipinitialspace=True)


def _names_in(rows: list[list[str]]) -> list[str] | None:
    """Return the last row that holds words alone."""
    is_words = (
        any(row) and all(kind_of(cell) in ("text", "truth") or not cell for cell in row)
        for row in rows
    )
    return next(
        (row for row, found in zip(rows[::-1], list(is_words)[::-1], strict=True) if found), None
    )


def _delimiter(sample: list[str]) -> str | None:
    """Return the one that splits the rows into values; None if each row is one as it stands."""
    half = len(sample) // 2
    merits: dict[str | None, tuple[Any, ...]] = {}
    for sep in (None, "\t", ";", "|", ",", WIDE_SPACES, SPACES):
        rows = list(_cells_of(sample, sep))
        width, names = Counter(map(len, rows[half:])).most_common(1)[0][0], _names_in(rows)
        if sep is not None and width < 2:
            continue
        kinds = [set(map(kind_of, row)) for row in rows[half:]]
        has_values = np.mean([bool(row & {"date", "number", "missing"}) for row in kinds]) > 0.6
        fits_names = names is not None and len(names) == width
        # Commas and spaces also occur inside numbers, dates and names, so they need more evidence.
        if sep is None:
            is_whole = {"date"} in kinds or fits_names
            merits[sep] = has_values, False, False, is_whole, False
        else:
            is_named = fits_names and not (sep == SPACES and merits[None][0])
            merits[sep] = has_values, sep in "\t;|", is_named, False, True
    return max(merits, key=lambda sep: merits[sep])


def _split_at_once(text: str, sep: str | None) -> tuple[Any, Ints]:
    """Without quotes, a row is a line and Arrow can do it all."""
    lines = pc.split_pattern(pa.array([text], pa.large_string()), "\n").flatten()
    numbers = np.arange(1, len(lines) + 1)
    if sep in (SPACES, WIDE_SPACES):
        lines = pc.utf8_trim_whitespace(lines)
        if sep == WIDE_SPACES:
            return pc.split_pattern_regex(lines, r"\s{2,}|\t"), numbers
        if ":" in text[:_SAMPLE_CHARACTERS]:
            lines = pc.replace_substring_regex(lines, _DATE_AND_CLOCK, r"\1T\2")
        return pc.utf8_split_whitespace(lines), numbers
    return pc.split_pattern(lines, sep or "\x1f"), numbers


def _split_quoted(text: str, sep: str | None, name: str) -> tuple[Any, Ints]:
    reader, rows, numbers = _cells_of(io.StringIO(text), sep), [], [1]
    try:
        for row in reader:
            # A lone pair of quotes is how a missing value is written in one column.
            rows.append(["NA"] if row == [""] else row)
            numbers.append(getattr(reader, "line_num", len(rows)) + 1)
    except csv.Error as error:
        raise DataError(
            f"{name}, line {numbers[-1]}: {error}. Look for a quote that is never closed."
        ) from None
    if text.count('"') % 2 and (spans := np.diff(numbers)).max() > 1:
        raise DataError(
            f"{name}, line {numbers[spans.argmax()]}: a quote is never closed, which would "
            "swallow the rows after it."
        )
    return pa.array(rows, pa.list_(pa.string())), np.array(numbers[:-1])


def split(text: str, sep: str | None, name: str) -> Rows:
    """Return the rows of a delimited text; comments become empty rows."""
    if hint := re.match(r'"?sep=(.)"?\s*?(?=\n)', text, re.IGNORECASE):
        text, sep = text[hint.end() :], sep or hint[1]
    head = text[:_SAMPLE_CHARACTERS].split("\n")[: -1 if len(text) > _SAMPLE_CHARACTERS else None]
    comments = [
        (number, line)
        for number, line in enumerate(head[:_SAMPLE_LINES], 1)
        if _COMMENT.match(line)
    ]
    sample = [line for line in head if line.strip(" \t,;|") and not _COMMENT.match(line)][
        :_SAMPLE_LINES
    ]
    if not sample:
        raise DataError(f"{name} has no rows of data.")
    if "#" in text or "%" in text or ("/" in text and "//" in text):
        text = re.sub(rf"(?im)^[ \t]*{_COMMENT.pattern.removeprefix(r'\s*')}.*", "", text)
    sep = _delimiter(sample) if sep is None else sep or None
    cells, lines = _split_quoted(text, sep, name) if '"' in text else _split_at_once(text, sep)
    in_comments = _cells_of([line.lstrip('#%/ \t"') for _, line in comments], sep)
    return Rows(
        cells,
        lines,
        sep,
        [(number, row) for (number, _), row in zip(comments, in_comments, strict=False)],
    )
