"""From text to rows of cells, with the delimiter found from the text itself.

The long, regular part of a file goes straight into columns by Arrow's CSV reader. Anything
irregular is left to the general splitter and its errors.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from pointgap.observations.arrays import Ints
from pointgap.observations.errors import DataError
from pointgap.observations.files.cells import (
    CLOCK,
    NUMERIC_DATE,
    bytes_of,
    is_empty,
    kind_of,
    trimmed,
)
from pointgap.observations.limits import MOST_COLUMNS, MOST_EVENTS

SPACES, WIDE_SPACES = " ", "  "
WORKBOOK = "xlsx"
"""Stands for the delimiter."""
# Excel's errors, and its "####" for a cell that does not fit, start a row and not a comment.
_COMMENT = r'[ \t]*"?(#(?!n/?a\b|[a-z/0]+[!?]|##+"?[,;\t]"?\d)|%|//)'
_NUMBERED = r'[ \t]*"?#\d'
_SAMPLE_LINES, _HEAD_LINES, _SAMPLE_CHARACTERS, _LONGEST_LINE = 120, 300, 200_000, 10_000_000
_MOST_ALIGNED = 2_000_000  # Characters, in which blank cells are looked for.
_SPACE, _TAB, _NEWLINE = b" \t\n"
_PADDING_SAMPLE = 2000
_FENCED = r"(?ms)^ {0,3}(?:```+|~~~(?!~))[\w ]*\n(.*?)(?:^ {0,3}(?:```+|~~~) *$|\Z)"
_BARRED = r"(?m)^\|.*\n\|[-:| ]+\n(?:\|.*\n?)+"
_FIGURES = r'(?m)(?:^|[,;|\t ])"?[-+]?\d.*$'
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
    rest: list[Any] | None = None
    """The columns of any further rows, which are one to a line from `rest_line` on."""
    rest_line: int = 0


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
    for row in reversed(rows):
        if any(row) and all(kind_of(cell) in ("text", "truth") for cell in row if cell):
            return row
    return None


def _fits_header(sample: list[str], sep: str) -> bool:
    first, last = _cells_of([sample[0], sample[-1]], sep)
    return len(first) == len(last)


def _without_prose(sample: list[str]) -> list[str]:
    """Return the lines down to the last that is data, since notes under it have no columns."""
    for end in range(len(sample), 1, -1):
        line = sample[end - 1]
        cells = re.split(r"[,;|\t]|  ", line.replace('"', ""))
        has_values = any(kind_of(cell) in ("number", "date") for cell in cells)
        if has_values or kind_of(line.strip().partition(" ")[0]) in ("number", "date"):
            return sample[:end]
    return sample


def _delimiter(sample: list[str]) -> str | None:
    """Return the one that splits the rows into values; None if each row is one as it stands."""
    half, is_tabular = len(sample) // 2, False
    merits: dict[str | None, tuple[Any, ...]] = {}
    for sep in (None, "\t", ";", "|", ",", WIDE_SPACES, SPACES):
        rows = list(_cells_of(sample, sep))
        width, names = Counter(map(len, rows[half:])).most_common(1)[0][0], _names_in(rows)
        if sep is not None and width < 2:
            continue
        kinds = [set(map(kind_of, row)) for row in rows[half:]]
        has_values = np.mean([bool(row & {"date", "number", "missing"}) for row in kinds]) > 0.6
        is_even = sep not in (None, SPACES, WIDE_SPACES) and {len(row) for row in rows} == {width}
        # A header may hold years, under a first cell that is a word.
        is_headed = is_even and kind_of(rows[0][0]) == "text" != kind_of(rows[-1][0])
        fits_names = is_headed or (names is not None and len(names) == width)
        # Commas and spaces also occur inside numbers, dates and names, so they need more evidence.
        if sep is None:
            is_whole = {"date"} in kinds or fits_names
            merits[sep] = has_values, False, False, is_whole, False
        else:
            is_named = fits_names and not (sep == SPACES and merits[None][0])
            merits[sep] = has_values, sep in "\t;|", is_named, False, True
        # Spaces find numbers in any text, such as a date of an unknown form.
        is_tabular = is_tabular or (is_even and _names_in(rows[:1]) is not None)
    if is_tabular and SPACES in merits and not _fits_header(sample, SPACES):
        del merits[SPACES]
    best = max(merits, key=lambda sep: merits[sep])
    return SPACES if best in (None, WIDE_SPACES) and _are_numbers_apart(sample, best) else best


def _are_numbers_apart(sample: list[str], sep: str | None) -> bool:
    """Say whether single spaces part values. Only the header makes 1 234 or 2024-03-31 14 one."""
    rows, spaced = (list(_cells_of(sample, each)) for each in (sep, SPACES))
    half, names = len(sample) // 2, _names_in(spaced)
    inner = [cell.split() for row in rows[half:] for cell in row if " " in cell.strip()]
    widths = {len(row) for row in spaced[half:]}
    kinds = {kind_of(word) for cell in inner for word in cell}
    if not inner or not kinds <= {"number", "missing", "date"}:
        return False
    words = [word for word in names or () if word[0] not in "(["]
    return len(widths) == 1 and (
        names is None or len(words) in widths or len(names) in widths - {2}
    )


def _with_tabs(text: str) -> str | None:
    """Return aligned columns parted by tabs, if some cells are blank and the others line up."""
    lines = re.sub(_DATE_AND_CLOCK, lambda found: found[0].replace(" ", "T", 1), text).split("\n")
    is_data = [
        any(kind_of(word) in ("number", "date") for word in line.split()[:3]) for line in lines
    ]
    rows = [line for line, is_row in zip(lines, is_data, strict=True) if is_row]
    widths = Counter(len(row.split()) for row in rows)
    if (
        len(widths) < 2
        or "\t" in text
        or not all("  " in row or len(row.split()) == 1 for row in rows)
    ):
        return None
    is_filled = np.zeros(max(map(len, rows)) + 2, bool)
    for row in rows:
        is_filled[1 : len(row) + 1] |= np.frombuffer(row.encode("utf-32-le"), np.uint32) != ord(" ")
    fields = np.flatnonzero(np.diff(is_filled)).reshape(-1, 2).tolist()
    if not len(fields) == max(widths) == widths.most_common(1)[0][0]:
        return None
    wide = WIDE_SPACES if any(len(x.split()) > len(fields) for x in lines) else SPACES
    return "\n".join(
        "\t".join([line[a:b] for a, b in fields] if is_row else next(_cells_of([line], wide), []))
        for line, is_row in zip(lines, is_data, strict=True)
    )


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


def _head(text: str, name: str) -> tuple[list[str], list[tuple[int, str]], int]:
    """Return the first lines with content, the numbered comments among them, and where they end."""
    lines, comments, end = list[str](), [], 0
    for number, found in enumerate(re.finditer(r".*\n?", text), 1):
        if found.end() - end > _LONGEST_LINE:
            raise DataError(
                f"{name}, line {number} is longer than the limit of {_LONGEST_LINE:,} characters. "
                "Give a row for each event or bin."
            )
        line, end = found[0].removesuffix("\n"), found.end()
        if re.match(_COMMENT, line, re.IGNORECASE):
            comments.append((number, line))
        elif line.strip(" \t,;|"):
            lines.append(line)
        if len(lines) == _HEAD_LINES or number > _SAMPLE_CHARACTERS:
            break
    return lines, comments, end


def _uncommented(text: str, comment: str, start: int) -> str:
    """Return the text with its comments emptied, from the line that begins at `start`."""
    if all(
        text.find(mark[0], start) < 0 or text.find(mark, start) < 0 for mark in ("#", "%", "//")
    ):
        return text
    return text[:start] + re.sub(rf"(?i)\n{comment}.*", "\n", "\n" + text[start:])[1:]


def _split_all(text: str, sep: str | None, name: str) -> tuple[Any, Ints]:
    return _split_quoted(text, sep, name) if '"' in text else _split_at_once(text, sep)


def _single_spaced(codes: Any, has_tabs: bool, has_trailing: bool) -> Any:
    """Return the bytes with one space between cells, and none around a row."""
    codes = np.where(codes == _TAB, _SPACE, codes) if has_tabs else codes
    is_kept = codes != _SPACE
    is_kept[1:] |= is_kept[:-1] & (codes[:-1] != _NEWLINE)
    single = pc.filter(pa.array(codes), pa.array(is_kept)).to_numpy()
    return single.tobytes().replace(b" \n", b"\n") if has_trailing else single


def regular_columns(
    text: str, start: int, sep: str, width: int, is_spaced: bool
) -> list[Any] | None:
    """Return trimmed columns of the lines from `start`, if each is empty or has `width` cells."""
    # Slicing the text first would copy it all once more.
    codes = bytes_of(pa.array([text], pa.large_string()))[len(text[:start].encode()) :]
    has_quotes, has_tabs = (text.find(character, start) >= 0 for character in '"\t')
    sample = text[start : start + _PADDING_SAMPLE]
    is_padded = is_spaced and (has_tabs or re.search(r"(?m)^ | [ \n]", sample))
    if not sep.isascii() or (has_quotes and (is_padded or (width == 1 and '""' in text))):
        return None
    names = list(map(str, range(width)))
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(
                _single_spaced(codes, has_tabs, " \n" in sample) if is_padded else codes
            ),
            arrow_csv.ReadOptions(use_threads=False, column_names=names),
            arrow_csv.ParseOptions(
                delimiter=sep,
                quote_char=has_quotes and '"',
                newlines_in_values=has_quotes,
                ignore_empty_lines=False,
            ),
            arrow_csv.ConvertOptions(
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


def _rest(text: str, start: int, last: list[str], sep: str | None) -> list[Any] | None:
    """Return the columns from `start`, after these `last` lines of the head, if regular."""
    rows = list(_cells_of(last, sep))
    if start == len(text) or len(widths := set(map(len, rows))) > 1:
        return None
    is_spaced = sep in (SPACES, WIDE_SPACES)
    if is_spaced and (rows != list(_cells_of(last, SPACES)) or text.find(":", start) >= 0):
        return None
    sep = SPACES if is_spaced else sep or "\x1f"
    return regular_columns(text, start, sep, widths.pop(), is_spaced)


def _names_of_comment(line: str, sep: str | None) -> list[str]:
    """Over spaced columns, the names may have a delimiter of their own."""
    own = (
        next((mark for mark in ";|," if mark in line), sep) if sep in (SPACES, WIDE_SPACES) else sep
    )
    return next(_cells_of([line], own), [])


def without_markdown(text: str, sheet: str | None, name: str) -> str:
    """Return the table that a text holds in a fence or between bars, on its own lines."""
    head = text[:_SAMPLE_CHARACTERS]
    if not ("```" in head or "~~~" in head or re.search(r"\| ?:?---", head)):
        return text
    blocks = [found.span(1) for found in re.finditer(_FENCED, text)]
    blocks = [block for block in blocks if len(re.findall(_FIGURES, text[slice(*block)])) > 1]
    if not (blocks := blocks or [found.span() for found in re.finditer(_BARRED, text)]):
        return text
    numbered = {str(number): block for number, block in enumerate(blocks, 1)}
    if len(blocks) > 1 and str(sheet) not in numbered:
        raise DataError(f"{name} holds {len(blocks)} tables. Choose one by its number, as sheet=1.")
    start, end = numbered.get(str(sheet), blocks[0])
    return "\n" * text.count("\n", 0, start) + text[start:end]


def split(text: str, sep: str | None, name: str) -> Rows:
    """Return the rows of a delimited text; comments become empty rows."""
    if hint := re.match(r'"?sep=(.)"?[\s,;]*?(?=\n)', text, re.IGNORECASE):
        text, sep = text[hint.end() :], sep or hint[1]
    if len(text) > MOST_EVENTS and text.count("\n") > MOST_EVENTS + _HEAD_LINES:
        raise DataError(f"{name} has more rows than the limit of {MOST_EVENTS:,}. Split it.")
    (head, comments, end), comment = _head(text, name), _COMMENT
    # Unless the first column holds numbers, "#12" there is a name, as of a ticket or a pump.
    if not any(re.match(r"""[\s"']*[-+.]?\d""", line) for line in head[1:] or head):
        numbered = [line for _, line in comments if re.match(_NUMBERED, line)]
        comments = [each for each in comments if not re.match(_NUMBERED, each[1])]
        head, comment = head + numbered * (len(head) < _HEAD_LINES), f"(?!{_NUMBERED}){_COMMENT}"
    if not head:
        raise DataError(f"{name} has no rows of data.")
    sample = _without_prose([line[:MOST_COLUMNS] for line in head[:_SAMPLE_LINES]])
    sep = given = _delimiter(sample) if sep is None else sep or None

    start, rest = _uncommented(text[:end], comment, 0), None
    text = _uncommented(text, comment, end)
    is_short = sep in (SPACES, WIDE_SPACES) and len(text) < _MOST_ALIGNED
    if is_short and (tabbed := _with_tabs(start + text[end:])):
        text, start, end, sep = tabbed, tabbed, len(tabbed), "\t"
    if start.count('"') % 2 == 0 and max(map(len, head)) < MOST_COLUMNS:
        rest = _rest(text, end, head[-_SAMPLE_LINES:], sep)
    cells, lines = _split_all(start if rest else start + text[end:], sep, name)
    named: list[tuple[int, list[str]]] = [
        (number, _names_of_comment(line[:MOST_COLUMNS].lstrip('#%/ \t"'), given))
        for number, line in comments[-_HEAD_LINES:]
    ]
    return Rows(cells, lines, sep, named, rest, start.count("\n") + 1)
