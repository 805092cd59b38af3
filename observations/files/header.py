"""Find where the data begin, and what the columns are called."""

import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from pointgap.observations.files.cells import TIME_WORDS, folded, kind_of, words_of
from pointgap.observations.files.splitting import SPACES, WORKBOOK
from pointgap.observations.files.units import is_units

_VALUES = ("date", "clock", "number")


class Header(NamedTuple):
    """What the first rows show."""

    names: list[str] | None
    first: int
    """The first row of data."""
    kinds: list[str]
    """The usual kind of cell in each column."""


def _usual_kinds(rows: list[list[str]]) -> list[str]:
    later, kinds = rows[len(rows) // 3 :], []
    for column in range(max(map(len, rows))):
        seen = Counter(
            row[column] for row in later if column < len(row) and row[column] != "missing"
        )
        # In a tie, as between a header and one row, the value wins.
        kinds.append(
            max(seen, key=lambda kind: (seen[kind], kind in _VALUES)) if seen else "missing"
        )
    return kinds


def _is_mistyped(cell: str) -> bool:
    """Say whether text, such as 1.5x, is more of a value than a name."""
    digits, letters = sum(map(str.isdigit, cell)), sum(map(str.isalpha, cell))
    return cell.lstrip("-+.")[:1].isdigit() and digits > letters


def _is_rule(row: list[str]) -> bool:
    return all(set(cell) <= set("-=: ") and len(cell) != 1 for cell in row)


def header_of(rows: list[list[str]], expected: Collection[str]) -> Header:
    """Find the header among the first rows, none of them empty.

    Whatever comes after the header is data, so that a bad row there is named and not skipped. A
    row with one of the `expected` names is preferred to a later one.
    """
    kinds = [[kind_of(cell) for cell in row] for row in rows]
    usual = _usual_kinds(kinds)
    valued = [column for column, kind in enumerate(usual) if kind in _VALUES]

    def own(row: int) -> list[str]:
        return [kinds[row][column] if column < len(kinds[row]) else "missing" for column in valued]

    def agreeing(row: int) -> list[bool]:
        return [kind == usual[column] for kind, column in zip(own(row), valued, strict=True)]

    def above_values(row: int) -> list[str]:
        return [rows[row][column] for column in valued if column < len(rows[row])]

    def is_mistyped(row: int) -> bool:
        cells = [cell for cell in above_values(row) if kind_of(cell) != "missing"]
        return bool(cells) and all(map(_is_mistyped, cells))

    whole = (
        row
        for row in range(len(rows))
        if any(agreeing(row))
        and all(
            agrees or kind == "missing"
            for agrees, kind in zip(agreeing(row), own(row), strict=True)
        )
    )
    first = next(whole, len(rows))
    # An unnamed first column is an index, and a title fills no more than one cell.
    named = [
        row
        for row in range(first)
        if own(row).count("text") + own(row).count("truth") >= max(len(valued) - 1, 1)
        and not (any(agreeing(row)) or is_mistyped(row))
    ]
    named = [row for row in named if sum(map(bool, rows[row])) > 1] or [
        row
        for row in named
        if len(valued) < 2 or len(rows[row]) == len(usual) - 1 > 1 or not rows[row][0]
    ]
    if not named:
        # Numbers such as years may head the columns beside a column of dates.
        named = (
            [
                row
                for row in range(first)[-1:]
                if usual[valued[0]] == "date"
                and own(row)[0] == "text"
                and not any(c.isdigit() for c in rows[row][valued[0]])
                and "missing" not in own(row)
            ]
            if valued
            else []
        )
    if not named:
        broken = (
            row
            for row in range(first)
            if any(agreeing(row))
            or set(kinds[row]) == {"missing"}
            or (is_mistyped(row) and len(rows[row]) == len(rows[first % len(rows)]))
        )
        return Header(None, next(broken, first), usual)

    def is_under_header(row: int) -> bool:
        filled = [sum(map(bool, rows[each])) for each in (row - 1, row)]
        return row - 1 in named and is_units(above_values(row)) and filled[0] >= filled[1]

    row = next(
        (row for row in named if any(folded(cell) in expected for cell in rows[row])),
        next(row for row in named[::-1] if not is_under_header(row)),
    )
    # Without a column of times, a row of dashes would be a bin that is missing.
    has_times = "date" in usual or any(words_of(cell) & TIME_WORDS for cell in rows[row])

    def has_units(row: int) -> bool:
        has_none = has_times and len(rows[row]) > 1 and set(rows[row]) <= {"", "-", "[-]", "(-)"}
        return row < first and (has_none or is_units(above_values(row)))

    start = row + 1
    while start < len(rows) and (_is_rule(rows[start]) or has_units(start)):
        start += 1
    return Header(rows[row], start, usual)


def aligned_names(
    names: list[str], width: int, rows: list[list[str]], kinds: list[str], sep: str | None
) -> list[str]:
    """Return a name for each column, or none if it cannot be told which belongs to which."""
    if not names or sep == WORKBOOK:
        return names
    if sep == SPACES and len(names) > width:
        names = re.sub(r"\n(?=[(\[])", " ", "\n".join(names)).split("\n")
        if len(names) == width + 1 and "date" in kinds:  # A date with its time has two names.
            at = kinds.index("date")
            return [*names[:at], " ".join(names[at : at + 2]), *names[at + 2 :]]
    if len(names) == width - 1 and kinds[width - 1] != "missing":
        # R gives the names of its rows no header.
        firsts = [row[0] for row in rows]
        is_numbered = firsts == [str(row + 1) for row in range(len(rows))]
        is_named = kinds[0] == "text" and kinds[width - 1] != "text"
        if sep == SPACES or is_numbered or is_named:
            return ["", *names]
    return [] if sep == SPACES and len(names) != width else names
