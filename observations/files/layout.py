"""From rows of cells to named columns, and which of the rows are no data."""

import re
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pointgap.observations.arrays import Ints
from pointgap.observations.errors import DataError
from pointgap.observations.files.cells import bytes_of, is_empty, kind_of, trimmed
from pointgap.observations.files.header import aligned_names, header_of, names_split_otherwise
from pointgap.observations.files.splitting import SPACES, WIDE_SPACES, WORKBOOK, Rows
from pointgap.observations.limits import MOST_COLUMNS

HEAD_ROWS, _TAIL_ROWS = 150, 100
_SUMMARY = (
    r"(?i)\W*((grand |overall )?(total[es]?|sum(me|a)?|(ins)?gesamt|totaal|合計|合计)\b.{0,25}"
    r"|all|(?P<mean>mean|average|mittelwert)s?)\W*"
)
_NOTE = r"(?i)(sources?|notes?|quelle|fuente|fonte)\b|[*©†]+ ?\w|---|\(\d+ rows"


class OnlyHeaderError(DataError):
    """The table has names and no rows."""


class Summary(NamedTuple):
    """A row that sums up the others."""

    place: str
    is_mean: bool
    cells: dict[str, str]
    """By the name of their column."""


class TableLayout(NamedTuple):
    """The rows of data, without what came before them and without empty columns."""

    columns: list[tuple[str, str, Any]]
    """The name, the usual kind and the cells of each."""
    lines: Ints
    has_header: bool
    uneven: dict[int, str]
    """What is wrong with each row whose cells do not line up with the others', by its line."""


def _uneven(width: int, usual: int, what: str = "the others have") -> str:
    return f"has {width} cells, where {what} {usual}. Look for a stray or a missing separator."


def _is_shifted(widths: Ints, usual: int, kinds: list[str], sep: str | None) -> Any:
    """Between spaces an empty cell leaves no trace, and the next one takes its place."""
    if sep != WIDE_SPACES:
        return (widths < usual) & (sep == SPACES)
    valued = [place for place, kind in enumerate(kinds) if kind not in ("text", "missing")]
    return (widths <= max(valued, default=0)) & ((widths > 1) | (kinds[0] != "date"))


def _without_empty_rows(rest: list[Any], first_line: int) -> tuple[list[Any], Ints]:
    lines, is_filled = np.arange(first_line, first_line + len(rest[0])), ~is_empty(rest[0])
    if is_filled.all():
        return rest, lines
    for column in rest[1:]:
        is_filled |= ~is_empty(column)
    return [column.filter(is_filled) for column in rest], lines[is_filled]


def layout_of(rows: Rows, expected: Collection[str], name: str, row_word: str) -> TableLayout:
    """Find the header, and cut the rows under it into columns."""
    cells = trimmed(rows.cells.flatten().cast(pa.large_string()))
    bounds, filled = np.asarray(rows.cells.offsets), np.append(0, np.cumsum(~is_empty(cells)))
    if (kept := np.flatnonzero(np.diff(filled[bounds]))).size == 0:
        raise DataError(f"{name} has no rows of data.")
    if (widths := np.diff(bounds)).max() > MOST_COLUMNS:
        raise DataError(
            f"{name}, {row_word} {rows.lines[widths.argmax()]} has {widths.max():,} cells, past "
            f"the limit of {MOST_COLUMNS:,}. Give a row for each event or bin."
        )
    head = [cells[bounds[row] : bounds[row + 1]].to_pylist() for row in kept[:HEAD_ROWS]]
    if len(head) == 1 and len(head[0]) > 1 and not any(map(str.isdigit, "".join(head[0]))):
        raise OnlyHeaderError(f"{name} has no rows of data, only a header.")
    names, first, kinds = header_of(head, expected)
    before = names or (head[first - 1] if first else [])
    last = rows.lines[kept[len(head) - 1]]
    if (kept := kept[first:]).size == 0:
        raise DataError(
            f"{name} has no rows of data: no column holds numbers or dates. Its {row_word} "
            f"{last} is {', '.join(map(repr, head[-1])):.80}. Write a date as 2024-03-31 14:05."
        )
    lines, starts, widths = rows.lines[kept], bounds[kept], widths[kept]
    usual = int(np.bincount(widths[:HEAD_ROWS]).argmax())
    if names is None:
        above = (row for line, row in rows.comments[::-1] if line < lines[0] and any(row))
        names = next((row for row in above if not set("".join(row)) <= set("-=#* ")), [])
        names = [cell.strip() for cell in names] if len(names) == usual else []
    names = aligned_names(names, usual, head[first:], kinds, rows.sep)
    if len(names) < usual:
        names = names_split_otherwise(before, usual, rows.sep) or names

    most = max(len(names), usual)
    if rows.sep == WORKBOOK:  # There a note beside the table shifts nothing.
        most = max(most, min(len(kinds), 2 * most))
        widths = np.minimum(widths, most)
    elif names and {"number", "date"} & set(kinds[len(names) : usual]):
        fault = _uneven(usual, len(names), "the header has")
        raise DataError(f"{name}, {row_word} {lines[0]} {fault}")
    is_uneven = _is_shifted(widths, usual, kinds, rows.sep)
    is_uneven |= filled[starts + widths] > filled[starts + np.minimum(widths, most)]
    uneven = {int(lines[row]): _uneven(widths[row], usual) for row in np.flatnonzero(is_uneven)}

    rest, later = _without_empty_rows(rows.rest, rows.rest_line) if rows.rest else ([], lines[:0])
    for extra in rest[most:]:
        uneven |= dict.fromkeys(later[~is_empty(extra)].tolist(), _uneven(len(rest), usual))
    blank, columns = pa.scalar("", cells.type), list[tuple[str, str, Any]]()
    lines, widest = np.append(lines, later), max(widths.max(), len(rest))
    nothing = pa.repeat(blank, len(lines) * bool(widths.min() < most))
    for place in range(most):
        text = nothing
        if place < widest:
            has = widths > place
            text = cells.take(np.where(has, starts + place, 0))
            text = text if has.all() else pc.if_else(has, text, blank)
        if rest and place < widest:
            own = rest[place] if place < len(rest) else pa.repeat(blank, len(later))
            text = pa.concat_arrays([text, own])
        title = names[place].strip("'") if place < len(names) else ""
        if title or len(bytes_of(text)):
            kind = kinds[place] if place < len(kinds) else "missing"
            columns.append((title or f"column {len(columns) + 1}", kind, text))
    return TableLayout(columns, lines, bool(names), uneven)


def _first_note(columns: list[tuple[str, str, Any]], lines: Ints) -> int:
    """Return where the notes under a table begin: rows with no value, set off or in prose."""
    valued = [place for place, (_, kind, _) in enumerate(columns) if kind in ("date", "number")]
    first = len(lines)
    for row in range(len(lines) - 1, max(len(lines) - _TAIL_ROWS, 0), -1):
        cells = [text[row].as_py() for _, _, text in columns]
        line, filled = " ".join(cells).strip(), sum(map(bool, cells))
        is_marked = bool(re.match(_NOTE, line))
        if not is_marked and any(kind_of(cells[place]) == columns[place][1] for place in valued):
            break
        is_prose = len(re.findall(r"[^\W\d]{2,}", line)) > 2 and not line[0].isdigit()
        is_set_off = lines[row] - lines[row - 1] > 1 and (0 in valued or filled == 1)
        is_alone = filled == 1 < len(columns) and 0 in valued and bool(cells[0])
        is_in_place = filled == 1 or (0 in valued and bool(cells[0]))
        if (is_marked and is_in_place) or (is_prose and (is_set_off or is_alone)):
            first = row
    return first


def rows_beside_data(
    columns: list[tuple[str, str, Any]], lines: Ints, place: Callable[[int], str]
) -> tuple[list[int], list[Summary]]:
    """Return the rows that are notes or sum up the others, and what the latter say.

    Such a word stands in the first cell that its row fills, and in no other row. A row with a date
    of its own is data, whatever it is called.
    """
    end, summaries = _first_note(columns, lines), {}
    for row in sorted({0, *range(end)[-3:]} if end > 2 else ()):
        cells = [text[row].as_py() for _, _, text in columns]
        at = next((at for at, cell in enumerate(cells) if cell), 0)
        if (
            cells
            and (found := re.fullmatch(_SUMMARY, cells[at]))
            and "date" not in map(kind_of, cells)
            and pc.sum(pc.equal(columns[at][2], cells[at])).as_py() == 1
        ):
            by_name = {name: cell for (name, _, _), cell in zip(columns, cells, strict=True)}
            summaries[row] = Summary(place(row), bool(found["mean"]), by_name)
    return [*summaries, *range(end, len(lines))], list(summaries.values())
