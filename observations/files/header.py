"""Find where the data begin, and what the columns are called."""

import re
from collections import Counter
from collections.abc import Collection
from itertools import pairwise
from typing import NamedTuple

from pointgap.observations.files.cells import (
    COUNT_WORDS,
    MISSING,
    TIME_WORDS,
    YEARS,
    folded,
    kind_of,
    words_of,
)
from pointgap.observations.files.splitting import SPACES, WORKBOOK

_UNIT = re.compile(
    r"(in |per )?("
    r"[mμunk]?s(ecs?|econds?)?|(milli|micro|nano)seconds?|min(ute)?s?|h(rs?|ours?)?|d(ays?)?"
    r"|w(ee)?ks?|months?|y(rs?|ears?)?|a|mjd|jd|utc|gmt|local( time)?|iso[ -]?8601|ts"
    r"|sek(unden)?|minuten|stunden|tage?|jours?|anzahl"
    r"|counts?|cts?|cps|cpm|n|no\.?|number|#|events|cases|calls|[km]?hz|1/(s|min|h|d)"
    r"|[ymdj]{2,4}[-/.][ymdtj]{2,3}([-/.][ymdj]{2,4})?([ t]hh:mm(:ss)?)?|tt\.mm\.jjjj"
    r"|yyyymmdd|hh:mm(:ss)?"
    r")( ?(/|per) ?[^\W\d]+| since .+)?"
)


_TYPE = r"(date(time)?|int(eger)?|float|double|numeric|string|text|\d+[sdn])"
_VALUES = ("date", "clock", "number")


class Header(NamedTuple):
    """What the first rows show."""

    names: list[str] | None
    first: int
    """The first row of data."""
    kinds: list[str]
    """The usual kind of cell in each column."""


def _usual_kinds(rows: list[list[str]]) -> list[str]:
    # Notes under a short table must not outvote it.
    end = max((n + 1 for n, row in enumerate(rows) if set(row) & set(_VALUES)), default=len(rows))
    later, kinds = rows[end // 3 : end], []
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
    return cell.lstrip("-+.<>≤≥= ")[:1].isdigit() and digits > letters


def _is_rule(row: list[str]) -> bool:
    return all(set(cell) <= set("-=: ") and len(cell) != 1 for cell in row)


def _are_units(cells: list[str]) -> bool:
    """Say whether cells above numbers or dates are their units, and not a row that is mistyped.

    One must be a unit that is known, and no other may look like an attempt at a value.
    """
    bare = [folded(cell).strip("([{}])") for cell in cells]
    known = [cell not in MISSING and bool(_UNIT.fullmatch(cell)) for cell in bare]
    return any(known) and all(
        is_known or not re.match(r"\W*\d(?!/[^\W\d])", cell)
        for cell, is_known in zip(bare, known, strict=True)
    )


def _are_descriptions(cells: list[str], names: list[str]) -> bool:
    """Say whether they give their columns' types, or say at more length what the columns hold."""
    if cells and all(re.fullmatch(_TYPE, cell.lower()) for cell in cells):
        return True
    filled = [cell for cell in cells if cell]
    if len(set(filled)) < len(filled) or any(
        kind_of(c) != "text" or c[0].isdigit() for c in filled
    ):
        return False
    if any(sum(map(str.isdigit, cell)) > 5 for cell in filled):  # An attempt at a date.
        return False
    words = [words_of(cell) for cell in filled]
    known = TIME_WORDS.union(COUNT_WORDS, *map(words_of, names))
    is_topical = any(own & known for own in words) and not words_of(filled) & {"no", "unknown"}
    return is_topical or (len(words) > 1 and min(map(len, words)) > 1)


class _Head:
    """The first rows of a table, none of them empty, and the kinds of their cells."""

    def __init__(self, rows: list[list[str]]) -> None:
        self.rows, self.kinds = rows, [[kind_of(cell) for cell in row] for row in rows]
        self.usual = _usual_kinds(self.kinds)
        self.valued = [column for column, kind in enumerate(self.usual) if kind in _VALUES]
        self.first_whole = next(filter(self.is_whole, range(len(rows))), len(rows))

    def above_values(self, row: int) -> list[str]:
        return [self.rows[row][column] for column in self.valued if column < len(self.rows[row])]

    def kinds_above_values(self, row: int) -> list[str]:
        own = self.kinds[row]
        return [own[column] if column < len(own) else "missing" for column in self.valued]

    def agreeing(self, row: int) -> int:
        """Return how many of the row's cells are values of their column's kind."""
        usual = (self.usual[column] for column in self.valued)
        return sum(map(str.__eq__, self.kinds_above_values(row), usual))

    def is_whole(self, row: int) -> bool:
        missing = self.kinds_above_values(row).count("missing")
        return 0 < self.agreeing(row) == len(self.valued) - missing

    def is_mistyped(self, row: int) -> bool:
        cells = [cell for cell in self.above_values(row) if kind_of(cell) != "missing"]
        return bool(cells) and all(map(_is_mistyped, cells))

    def rows_of_names(self) -> list[int]:
        """An unnamed first column is an index, and a title fills no more than one cell."""
        rows, least = self.rows, max(len(self.valued) - 1, 1)
        named = [
            row
            for row in range(self.first_whole)
            if sum(kind in ("text", "truth") for kind in self.kinds_above_values(row)) >= least
            and not (self.agreeing(row) or self.is_mistyped(row))
        ]
        return [row for row in named if sum(map(bool, rows[row])) > 1] or [
            row
            for row in named
            if len(self.valued) < 2 or len(rows[row]) == len(self.usual) - 1 > 1 or not rows[row][0]
        ]

    def heads_with_times(self, row: int) -> bool:
        """Say whether years or dates stand above columns of numbers, and words above others."""
        pairs = list(zip(self.rows[row], self.usual, strict=False))
        years = [int(found["year"]) for c, _ in pairs if (found := re.fullmatch(YEARS, c.lower()))]
        dates = [cell for cell, kind in pairs if kind == "number" and kind_of(cell) == "date"]
        others = [c for c, _ in pairs if c not in dates and not re.fullmatch(YEARS, c.lower())]
        if any(kind_of(cell) in _VALUES for cell in others):
            return False
        steps = {later - earlier for earlier, later in pairwise(years)}
        is_ordered = all(step > 0 for step in steps) or all(step < 0 for step in steps)
        is_labelled = any(words_of(cell) & TIME_WORDS for cell in others if len(cell) < 20)
        is_evident = len(years) > 2 and steps <= {1, -1}
        is_apart = len(years) > 1 and (not self.is_whole(row) or not self.rows[row][0])
        is_wide = len(pairs) == len(self.usual) > 1
        return len(set(dates)) > 1 or (
            is_ordered and is_wide and (is_evident or is_apart or (bool(years) and is_labelled))
        )

    def heads_with_numbers(self, row: int) -> bool:
        """Numbers, as of stations, may head the columns beside a column of dates."""
        own = self.kinds_above_values(row)
        return (
            bool(own)
            and (self.usual[self.valued[0]], own[0]) == ("date", "text")
            and not any(map(str.isdigit, self.rows[row][self.valued[0]]))
            and "missing" not in own
        )

    def is_broken(self, row: int) -> bool:
        """Say whether it is an attempt at a row of data, which must be named and not skipped."""
        is_as_wide = len(self.rows[row]) == len(self.rows[self.first_whole % len(self.rows)])
        is_blank = set(self.kinds[row]) == {"missing"}
        return bool(self.agreeing(row)) or is_blank or (self.is_mistyped(row) and is_as_wide)

    def explains(self, row: int, header: int) -> bool:
        """Say whether it is a rule under the header, or gives its units or descriptions."""
        cells, names = self.above_values(row), self.rows[header]
        # Without a column of times, a row of dashes would be a bin that is missing.
        has_times = "date" in self.usual or any(words_of(name) & TIME_WORDS for name in names)
        has_none = len(self.rows[row]) > 1 and set(self.rows[row]) <= {"", "-", "[-]", "(-)"}
        # A name that comes again further down, as of a site, makes it a row of data.
        below = {cell for own in self.rows[row + 1 :] for cell in own if kind_of(cell) == "text"}
        return _is_rule(self.rows[row]) or (
            row < self.first_whole
            and (_are_units(cells) or below.isdisjoint(self.rows[row]))
            and ((has_times and has_none) or _are_units(cells) or _are_descriptions(cells, names))
        )

    def is_second_line(self, row: int) -> bool:
        """Say whether it only explains the names above it. Those are short, as a title is not."""
        above, own = self.rows[row - 1], self.rows[row]
        cells, names = self.above_values(row), self.above_values(row - 1)
        is_longer = len("".join(cells)) > len("".join(names)) and _are_descriptions(cells, above)
        is_typed = all(re.fullmatch(_TYPE, cell.lower()) for cell in cells) and len(cells) > 1
        is_covered = sum(map(bool, above)) >= sum(map(bool, own))
        return is_covered and (
            _are_units(cells) or (is_longer and self.is_key(row - 1)) or is_typed
        )

    def is_key(self, row: int) -> bool:
        """Say whether all of its cells are single words, as a program's names are."""
        return len(self.rows[row]) > 1 and all(re.fullmatch(r"[\w.]+", c) for c in self.rows[row])


def header_of(rows: list[list[str]], expected: Collection[str]) -> Header:
    """Find the header among the first rows, none of them empty.

    Whatever comes after the header is data, so that a bad row there is named and not skipped. A
    row with one of the `expected` names is preferred to a later one.
    """
    head = _Head(rows)
    first, named = head.first_whole, head.rows_of_names()
    of_times = [
        row
        for row in range(min(first + (not named), len(rows) - 1))
        if head.heads_with_times(row) and not head.heads_with_times(row + 1)
    ]
    # A first row of data that starts with a mistyped cell may look like them too.
    named = [row for row in of_times[-1:] if not named or len(rows[row]) > 3] or named
    named = named or list(filter(head.heads_with_numbers, range(first)[-1:]))
    if not named:
        return Header(None, next(filter(head.is_broken, range(first)), first), head.usual)
    with_expected = (row for row in named if any(folded(cell) in expected for cell in rows[row]))
    own_lines = [row for row in named if not (row - 1 in named and head.is_second_line(row))]
    header = next(with_expected, own_lines[-1])
    start = header + 1
    while start < len(rows) and head.explains(start, header):
        start += 1
    return Header(rows[header], start, head.usual)


def names_split_otherwise(cells: list[str], width: int, sep: str | None) -> list[str]:
    """Return the names in a line that has a separator of its own, if they are one to a column."""
    line = (" " if sep == WORKBOOK else sep or "").join(cells).strip(" ,;|\t")
    for pattern in (",", ";", r"\|", r"\t", r"\s{2,}", r"\s+(?![(\[])"):
        names = [name.strip(' "') for name in re.split(pattern, line)]
        if len(names) == width > 1 and all(kind_of(name) in ("text", "truth") for name in names):
            # Any title splits at its spaces.
            words = words_of(line)
            is_title = words.isdisjoint(TIME_WORDS) or words & {"by", "per", "of", "in", "each"}
            return [] if is_title and pattern.startswith(r"\s+") else names
    return []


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
