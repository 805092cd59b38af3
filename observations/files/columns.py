"""Choose the columns: by name, or where there is one sensible choice."""

import re
from collections.abc import Callable, Collection, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from pointgap.observations.errors import DataError, first_few
from pointgap.observations.files.cells import (
    COUNT_WORDS,
    DATE_WORDS,
    TIME_WORDS,
    folded,
    matches,
    words_of,
)
from pointgap.observations.files.date_parts import (
    as_clock,
    dates_by_place,
    finer_parts,
    has_time_of_day,
    joined,
    joined_as_listed,
    makes_dates,
    needed,
    part_of,
    parts_among,
    with_share_of_day,
    with_time_of_day,
)
from pointgap.observations.files.dates import are_compact_dates
from pointgap.observations.files.numbers import first_numbers
from pointgap.observations.files.table import Column, Table

_INDEX_WORDS = frozenset(["id", "index", "idx", "nb", "no", "nr", "row", "rownames", "unnamed"])
_MARK_WORDS = frozenset(["reporting", "reported", "observed", "watched", "exposure"])
_DURATION_WORDS = frozenset(["duration", "length", "elapsed", "wait", "waiting", "delay", "dauer"])
_LIKE_A_DATE = r"(?i)^(\d\d?\W+\pL+\W+(19|20)\d\d\b|(19|20)\d\d-?[wq]\d|\d\d?[-/.]\d\d?[-/.]\d)"
_CLOCK_WORDS = frozenset(
    [
        *("time", "hhmm", "hhmmss", "hrmn", "zeit", "uhrzeit", "hora", "heure", "ora", "orario"),
        *("tijd", "tid", "kl", "klo", "klokkeslett"),
    ]
)
_SAMPLE, _MOST_NAMING = 1000, 8
_COARSER: dict[str | None, tuple[str, ...]] = {
    **dict.fromkeys(("week", "month", "quarter", "day of year", "day and month"), ("year",)),
    "day": ("year", "month"),
    **dict.fromkeys(("hour", "minute", "second"), ("year", "month", "day", "day of year")),
}


def listed(columns: Sequence[Column]) -> str:
    """Return the columns' names, for an error."""
    return first_few([column.name for column in columns], 40)


def named(table: Table, name: Any, option: str) -> Column:
    """Return the column with this name, in any letter case, or at this place counting from 0."""
    spellings: list[Callable[[Any], str]] = [str, folded]
    spellings.append(lambda text: folded(re.split(r"(?<=\S) ?[(\[]", str(text))[0]))  # No unit.
    if table.is_guessed:  # Another code page changes only the letters outside ASCII.
        spellings.append(lambda text: folded(re.sub(r"[^ -~]+", "?", str(text))))
    for spelt in spellings:
        found = [column for column in table.columns if spelt(column.name) == spelt(name)]
        if len(found) == 1:
            return found[0]
        if found:
            raise DataError(
                f"{table.name} has {len(found)} columns named {name!r}. Give {option}= as a "
                "number, counting from 0."
            )
    if re.fullmatch(r"\d+", str(name)) and int(name) < len(table.columns):
        return table.columns[int(name)]
    hint = " If those names look wrong, give encoding=." if table.is_guessed else ""
    raise DataError(
        f"{table.name} has no column {name!r} for {option}=. It has: {listed(table.columns)}.{hint}"
    )


def is_index(column: Column) -> bool:
    """Say whether it only numbers or names the rows."""
    cells = column.text[:_SAMPLE].to_pylist()
    counts_up = len(cells) > 2 and cells in (
        [str(n + first) for n in range(len(cells))] for first in (0, 1)
    )
    return counts_up or (words_of(column.name) <= _INDEX_WORDS and bool(words_of(column.name)))


def only_numbers_rows(column: Column) -> bool:
    """Say whether it is an index that does not claim to be a time."""
    return is_index(column) and words_of(column.name).isdisjoint(TIME_WORDS)


def _mostly(column: Column, pattern: str) -> bool:
    return bool(np.mean(matches(column.text[:_SAMPLE], pattern)) >= 0.5)


def _unreadable(table: Table, taken: Collection[Column | None]) -> list[Column]:
    """Return columns such as of "1.5s" or "<5", which must be refused and not passed over."""
    free = [c for c in table.columns if c.kind in ("text", "clock") and c not in taken]
    return [column for column in free if _mostly(column, r"\d")]


def candidates(
    table: Table, words: Collection[str], taken: Collection[Column | None], like: str = ""
) -> list[Column]:
    """Return the columns of numbers; those named by the `words`, or `like` a pattern, first."""
    free = [column for column in table.columns if column.kind == "number" and column not in taken]
    unread = _unreadable(table, taken)
    choices = (
        [column for column in free if folded(column.name) in words],
        [column for column in unread if folded(column.name) in words],
        [column for column in free if not words_of(column.name).isdisjoint(words)],
        [c for c in unread if words_of(c.name) & set(words) or (like and _mostly(c, like))],
        [column for column in free if not is_index(column)],
    )
    return next(filter(None, choices), free)


def only(table: Table, found: list[Column], what: str, option: str) -> Column:
    """Return the one column found, or list them."""
    if len(found) == 1:
        return found[0]
    fault = (
        f"several columns that could hold {what}: {listed(found)}"
        if found
        else f"no column of {what} among {listed(table.columns)}"
    )
    others = {"count": ", or give several for a series each", "time": ", or list a date's parts"}
    other = others[option] if len(found) > 1 and what != "the intervals" else ""
    raise DataError(f"{table.name} has {fault}. Name it with {option}={other}.")


def several(name: Any) -> list[Any]:
    """Return an option that names one column, or a list of them, as a list."""
    if name is None:
        return []
    return list(name) if isinstance(name, list | tuple | pd.Index) else [name]


def named_times(table: Table, name: Any, option: str) -> Column:
    """Return the column of this name, or those of a list joined into one."""
    own = [named(table, each, option) for each in several(name)]
    return own[0] if len(own) == 1 else joined_as_listed(own, option)


def _varies(column: Column) -> bool:
    return len(column.text.unique()) > 1


def _repeats(column: Column) -> bool:
    return len(column.text.unique()) < len(column.text)


def _dates(table: Table, taken: Collection[Column | None]) -> list[Column]:
    free = [column for column in table.columns if column not in taken]
    return [c for c in free if c.kind == "date" and part_of(c) != "day and month"]


def _named_with_the_rest(table: Table, name: Any, taken: Collection[Column | None]) -> Column:
    """A part of a date that starts again each year, month or day is read with the other parts."""
    column, dates = named_times(table, name, "time"), _dates(table, taken)
    parts = parts_among(table.columns, taken)
    own = next((part for part, each in parts.items() if each is column), None)
    coarser = [parts[part] for part in _COARSER.get(own, ()) if part in parts]
    if makes_dates(parts) and (own == "day and month" or any(map(_varies, coarser))):
        is_alone = own in ("week", "quarter")
        return joined({n: parts[n] for n in ("year", own) if n} if is_alone else parts)
    is_finer = own in ("hour", "minute", "second") and "hour" in parts
    if is_finer and len(dates) == 1 and _varies(dates[0]):
        return joined(parts | {"date": dates[0]})
    return column


def _refuse_half_a_date(table: Table, parts: Sequence[Column], finer: Sequence[Column]) -> None:
    if finer:
        whole, half = [c.name for c in (*parts, *finer)], [c.name for c in parts]
        raise DataError(
            f"In {table.name}, {listed(finer)} may be the rest of the date in {listed(parts)}. If "
            f"so, give time={whole!r}; if not, time={half[0] if len(half) == 1 else half!r}."
        )


def _is_a_calendar(column: Column) -> bool:
    """Say whether it is named as a year or a date, in any language, and has a row to each."""
    is_named = part_of(column) == "year" or folded(column.name) in DATE_WORDS - {"data"}
    return is_named and bool((first_numbers(column) >= 1000).all()) and not _repeats(column)


def _found_times(table: Table, taken: Collection[Column | None], has_series: bool) -> Column:
    """Return the only column that can be the times. A date must leave no finer part behind."""
    parts = parts_among(table.columns, taken)
    dates = [c for c in _dates(table, taken) if all(c not in own.made_of for own in parts.values())]
    # The rows of several series are tied in any case, and a count may be as small as a day.
    free = [c for c in table.columns if c.kind == "number" and c not in taken and not has_series]
    free = [column for column in free if words_of(column.name).isdisjoint(COUNT_WORDS)]
    if not dates and makes_dates(parts):
        own = needed(parts)
        if (level := list(own)[-1]) in ("month", "day", "hour", "minute") and not _clocks(table):
            used = list(dict.fromkeys(c for part in own.values() for c in part.sources))
            _refuse_half_a_date(table, used, finer_parts(used, level, free))
        return joined(parts)
    if not dates and (run := dates_by_place(free)):
        _refuse_half_a_date(table, run[:1], run[1:])
    if not dates and parts.keys() >= {"month", "day"} and _varies(parts["month"]):
        raise DataError(
            f"{table.name} has a month and a day in {listed([parts['month'], parts['day']])}, but "
            "no year. Add a column 'year', or name other times with time=."
        )
    plainest = [c for c in dates if folded(c.name) in ("time", "datetime", "timestamp")]
    compact = [c for c in table.columns if c not in taken and are_compact_dates(c)]
    found = plainest or dates or candidates(table, TIME_WORDS, taken, _LIKE_A_DATE)
    if compact and not dates and (len(found) > 1 or _clocks(table)):
        found = compact
    if len(found) > 1 and not dates:
        found = list(filter(_is_a_calendar, found)) or found
    column = only(table, found, "the times", "time")
    if column.kind != "date" or has_time_of_day(column) or _clocks(table):
        return column
    hours = [
        c for c in free if folded(c.name) == "time" and 0 <= first_numbers(c).max(initial=-1) <= 24
    ]
    parts = {"hour": hours[0]} | parts if hours else parts
    if "hour" in parts and _varies(parts["hour"]) and ("minute" in parts or _repeats(column)):
        return joined(parts | {"date": column})
    _refuse_half_a_date(table, [column], finer_parts([column], "day", free))
    return column


def _clocks(table: Table, has_numbers: bool = True) -> list[Column]:
    """Return the columns of times of day: as 04:27, or failing those as 427 under such a name."""
    free = [c for c in table.columns if words_of(c.name).isdisjoint(_DURATION_WORDS)]
    if (clocks := [column for column in free if column.kind == "clock"]) or not has_numbers:
        return clocks
    named = [c for c in free if c.kind in ("number", "text") and words_of(c.name) & _CLOCK_WORDS]
    named += [c for c in free if c.kind == "text" and folded(c.name) in ("hour", "stunde")]
    named = [c for c in named if len(c.text) > 9 or folded(c.name) in _CLOCK_WORDS]
    return [*filter(None, map(as_clock, named))] if len(table.columns) > 1 else []


def _with_its_date(table: Table, column: Column, taken: Collection[Column | None]) -> Column:
    """Times of day, which start again each day, are read with the only column of dates."""
    dates = _dates(table, taken)
    if len(dates) != 1 or has_time_of_day(dates[0]):
        return column
    is_cyclic = column.kind == "clock" or (np.diff(first_numbers(column)) < 0).any()
    own = [clock for clock in _clocks(table) if column in clock.sources] if is_cyclic else []
    return with_time_of_day(dates[0], own[0]) if own else column


def _with_its_clock(column: Column, clocks: Sequence[Column], is_named: bool) -> Column:
    """Days, as dates or as numbers that repeat, are read with the column of times of day."""
    is_compact_day = are_compact_dates(column) and len(column.text[0].as_py()) == len("20240331")
    if (column.kind == "date" or is_compact_day) and not has_time_of_day(column):
        return with_time_of_day(column, only(column.table, list(clocks), "the time of day", "time"))
    is_day = not is_named and column.kind == "number" and part_of(column) in ("day", "day of year")
    is_half = is_day and len(clocks) == 1 and _repeats(column)
    return with_share_of_day(column, clocks[0]) if is_half else column


def time_column(
    table: Table, name: Any, taken: Collection[Column | None] = (), has_series: bool = False
) -> Column:
    """Return the times. A date and time that are split over columns are joined."""
    if len(names := several(name)) > 1:
        return named_times(table, name, "time")
    if names:
        column = _with_its_date(table, _named_with_the_rest(table, name, taken), taken)
    else:
        column = _found_times(table, taken, has_series)
    used = (*taken, *column.sources)
    clocks = [c for c in _clocks(table, has_numbers=not names) if c.sources[0] not in used]
    return _with_its_clock(column, clocks, bool(names)) if clocks else column


def count_candidates(table: Table, taken: Collection[Column | None]) -> list[Column]:
    """Return the columns that could hold counts: no row numbers, and no fractions."""
    found = candidates(table, COUNT_WORDS, taken)
    fraction = r"[.,](\d?[1-9]|[1-9]\d|\d{4,}[1-9]\d*)$"
    return [c for c in found if not matches(c.text[:_SAMPLE], fraction).any()] or found


def tell_apart(times: pd.Index, names: Sequence[Column]) -> bool:
    """Say whether no time is there twice under the same `names`, but as clocks going back do."""
    codes = [np.asarray(column.text.dictionary_encode().indices) for column in names]
    return bool(pd.MultiIndex.from_arrays([times, *codes]).duplicated().mean() < 1e-3)


def naming_series(
    table: Table, times: pd.Index, taken: Collection[Column | None], by: Sequence[Column] = ()
) -> list[Column]:
    """Return the fewest columns, besides `by`, that leave a row to each time; or none."""
    sizes = {c: len(c.text.unique()) for c in table.columns if c not in taken and c not in by}
    free = [c for c, size in sizes.items() if 1 < size <= len(times) / 2 and c.kind != "date"]
    free = sorted(free, key=lambda c: (c.kind != "text", sizes[c]))[:_MOST_NAMING]
    for names in (own for count in (1, 2, 3) for own in combinations(free, count)):
        # Any column of many values would tell a few stray repeats apart.
        is_needed = times.duplicated().mean() > 0.2 and not part_of(names[0])
        if is_needed and tell_apart(times, [*by, *names]):
            return [*by, *sorted(names, key=table.columns.index)]
    return []


def _mark_column(table: Table) -> Column | None:
    """Return the column that says which bins were reported, if there plainly is one."""
    for column in table.columns:
        cells = set(column.text[:_SAMPLE].to_pylist())
        if folded(column.name) in _MARK_WORDS and (
            column.kind == "truth" or (cells <= {"0", "1"} and len(table.columns) > 2)
        ):
            return column
    return None


def _is_named_time(column: Column) -> bool:
    """Say whether it is called "time" or "time (s)", as "calls per day" is not."""
    return folded(re.split(r"[(\[]", column.name)[0]) in TIME_WORDS


def _labels_the_rows(column: Column, values: Column) -> bool:
    """Whatever its name, a column of rising whole numbers before the counts does."""
    cells, order = column.text[:_SAMPLE].to_pylist(), column.table.columns.index
    if order(column) > order(values) or words_of(column.name) & _INDEX_WORDS:
        return False
    return all(map(str.isdecimal, cells)) and bool((np.diff(np.array(cells, float)) > 0).all())


def count_columns(
    table: Table,
    time: Any,
    count: Any,
    names: Sequence[Column],
    exposure: Any,
    effort: Column | None,
) -> tuple[Column | None, list[Column], Column | None]:
    """Return the columns of the bins' labels, of their counts, and of their exposure."""
    values = [named(table, each, "count") for each in several(count)]
    shares = named(table, exposure, "exposure") if isinstance(exposure, str) else None
    if exposure is None and (found := _mark_column(table)) not in (*values, effort):
        shares = found
    labels, taken = None, [*names, *values, shares, effort]
    others = [c for c in table.columns if c not in taken and c.kind in ("number", "date")]
    has_times = any(c.kind == "date" or _is_named_time(c) for c in others) or any(
        _is_named_time(c) or _mostly(c, _LIKE_A_DATE) for c in _unreadable(table, taken)
    )
    has_times = has_times or makes_dates(parts_among(table.columns, taken))
    is_numbered = len(others) == 2 and table.has_header and only_numbers_rows(others[0])
    if is_numbered and not values and time is None and not has_times:
        values = others[1:]
    if time is None and not table.has_header and len(others) + bool(values) == 2 and not has_times:
        labels = others[0]
    elif time is not None or has_times or (not values and len(others) > 1):
        labels = time_column(table, time, taken, has_series=bool(names))
    elif values and others and _labels_the_rows(others[0], values[0]):
        labels = others[0]
    if not values:
        free = count_candidates(table, [*taken, *(labels.sources if labels else ())])
        values = [only(table, [c for c in free if not part_of(c)] or free, "the counts", "count")]
    return labels, values, shares
