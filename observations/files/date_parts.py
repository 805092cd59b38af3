"""Dates and times that are split over several columns."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pointgap.observations.arrays import Floats
from pointgap.observations.errors import DataError
from pointgap.observations.files.cells import contains, matches, month_named, words_of
from pointgap.observations.files.dates import (
    are_compact_dates,
    dates_of,
    first_days,
    week_starts,
    whole_years,
)
from pointgap.observations.files.numbers import first_numbers, numbers_of
from pointgap.observations.files.table import Column

_NAMES = {
    "year": "year yr yyyy jahr annee année año ano anno jaar år epiyear",
    "quarter": "quarter qtr quartal trimestre",
    "month": "month mon mo monat mois mes mês mese maand måned månad",
    "week": "week wk kw woche semaine vecka uke uge semana settimana epiweek",
    "day": "day dd dy tag jour dia día giorno dag",
    "day of year": "doy yday jday julian dayofyear",
    "hour": "hour hr hh stunde heure hora ora uur",
    "minute": "minute min mi minuto minuut minut",
    "second": "second sec ss sek sekunde sekund seconde secondo segundo",
}
_QUALIFIERS = frozenset(
    [
        *("mmwr", "cdc", "iso", "epi", "calendar", "kalender", "melde", "number", "no", "nr"),
        *("utc", "local", "start", "begin", "of"),
    ]
)
_RANGES = {
    "year": (1000, 2200),
    "month": (1, 12),
    "day": (1, 31),
    "hour": (0, 24),
    "minute": (0, 59),
    "second": (0, 60),
}
_IN_ORDER, _SECONDS = tuple(_RANGES), {"hour": 3600, "minute": 60, "second": 1}
_WHOLE_DATES = (
    ["date"],
    ["year", "month", "day"],
    ["year", "day and month"],
    ["year", "day of year"],
    ["year", "week"],
    ["year", "month"],
    ["year", "quarter"],
    ["year", "day"],
)
_DAY_AND_MONTH = (
    r"(?i)^(\d\d?\.?[-/ ]?[a-zà-û]{3,9}\.?|[a-zà-û]{3,9}\.?[-/ ]\d\d?|\d\d?([-/]\d\d?|\.\d\d?\.))$"
)
_YEAR_AND_MONTH = r"^(1[89]|20)\d\d[-/]?(0[1-9]|1[0-2])$"
_MIDNIGHT = r"(?i)[ t]+(00?:00(:00([.,]0+)?)?|12:00(:00)? ?am)$"
_OTHER_CLOCKS = {
    r"^([01]?\d|2[0-4])[.:h]([0-5]\d)(?: ?[-–] ?\d\d?[.:h]\d\d)?$": r"\1:\2",
    r"(?i)^(\d\d?) ?([ap]m)$": r"\1:00 \2",
}
"""14.30, 14h30, a bin written as 14:30-14:45, or 2 PM; and a common spelling for each."""
_TELLING = 5


def _is_day_and_month(column: Column) -> bool:
    """Say whether it holds such as 01-Jul or 7/1. In Jul-21 a year would hardly change."""
    head = column.head
    if (
        column.kind not in ("text", "date")
        or np.mean(is_like := matches(head, _DAY_AND_MONTH)) < 0.7
    ):
        return False
    cells = head.filter(is_like).to_pylist()
    names = {word for cell in cells for word in re.findall(r"[^\W\d]+", cell)}
    numbers = {re.sub(r"\D", "", cell) for cell in cells}
    return all(map(month_named, names)) and len(numbers) > min(len(names), len(cells) / 2)


def part_of(column: Column) -> str | None:
    """Return which part of a date the column is, by its name or by its evident cells."""
    words = words_of(column.name) - _QUALIFIERS
    part = next(
        (n for n, own in _NAMES.items() if len(words) == 1 and words <= {*own.split()}), None
    )
    if column.kind == "number":
        if words in ({"day", "month"}, {"date", "month"}, {"date"}) and _fits(column, "day"):
            return "day"
        return "day of year" if words in ({"day", "year"}, {"julian", "day"}) else part
    if not len(column.text) or column.kind not in ("text", "date"):
        return None
    if _is_day_and_month(column):
        return "day and month"
    cells = set(column.head.to_pylist())
    if all(re.fullmatch(r"[qQ][1-4]", cell) for cell in cells) and part in (None, "quarter"):
        return "quarter"
    is_month = part == "month" or (len(cells) > 2 and all(map(month_named, cells)))
    return "month" if is_month and column.kind == "text" else None


def _fits(column: Column, part: str) -> bool:
    """Say whether its first values could be that part."""
    values, (low, high) = first_numbers(column), _RANGES[part]
    is_whole = part == "second" or not (values % 1).any()
    return bool(len(values) and is_whole and low <= values.min() and values.max() < high + 1)


def _is_short_for(column: Column, part: str) -> bool:
    """Say whether its name is one such as D, Da or Mth."""
    letters = re.sub(r"^(.)\1+$", r"\1", "".join(words_of(column.name)))
    return 0 < len(letters) < 4 and bool(re.match(".*".join(letters), part))


def _is_monthly(parts: Mapping[str, Column]) -> bool:
    """Say whether the rows are a month apart, nearly all, and so need no day."""
    steps = np.diff(first_numbers(parts["month"])) % 12 if "month" in parts else np.zeros(0)
    return len(steps) > 2 and bool(np.mean(steps == 1) > 0.8)


def _short_parts(run: list[Column], parts: dict[str, Column]) -> dict[str, Column]:
    """Return the parts under short names among adjacent columns, where they make more of a date."""
    found, has_date = dict[str, Column](), any(column.kind == "date" for column in run)
    for column in (own for own in run if own.kind == "number" and own not in parts.values()):
        for part in _IN_ORDER[3 * has_date :]:
            is_short_year = part == "year" and column.name.lower() == "yy"
            is_free = part not in parts and part not in found and _is_short_for(column, part)
            if is_free and (is_short_year or _fits(column, part)):
                found[part] = column
                break
    # One letter may as well be a magnitude, a height or deaths, unless the others bear it out.
    every = {part: run.index(column) for part, column in (parts | found).items() if column in run}
    has_minutes = every.get("minute", -1) - 1 == every.get("hour")
    doubtful = set() if has_minutes else {"hour", "minute", "second"}
    if _is_monthly(parts | found):
        doubtful.add("day")
    found = {part: c for part, c in found.items() if len(c.name) > 1 or part not in doubtful}
    beside = {part for part, column in (parts | found).items() if column in run}
    is_sure = len(found) > 1 or any(len(column.name) > 1 for column in found.values())
    is_anchored = has_date or {"year", "month"} <= beside
    return found if is_anchored and (is_sure or len(beside) > 2) else {}


def _year_and_month(column: Column) -> dict[str, Column]:
    """Return the two parts of a column such as 2016-01 or 201601; nothing for any other."""
    if not len(head := column.head) or not matches(head, _YEAR_AND_MONTH).all():
        return {}
    own = replace(column, kind="number", typed=None, made_of=(column,))
    ends = {"year": (0, 4), "month": (-2,)}
    return {n: replace(own, text=pc.utf8_slice_codeunits(own.text, *ends[n])) for n in ends}


def parts_among(
    columns: Sequence[Column], taken: Collection[Column | None] = ()
) -> dict[str, Column]:
    """Return the columns that are named as parts, the first of each."""
    parts = {part: c for c in columns[::-1] if c not in taken and (part := part_of(c))}

    def may_be_part(column: Column) -> bool:
        is_short = any(_is_short_for(column, part) for part in _IN_ORDER)
        return column not in taken and (
            column in parts.values() or column.kind == "date" or is_short
        )

    for is_run, run in groupby(columns, may_be_part):
        parts |= _short_parts(list(run), parts) if is_run else {}
    if "day" in parts and "year" not in parts and _fits(parts["day"], "day"):
        halves = (_year_and_month(column) for column in columns if column not in taken)
        parts |= next(filter(None, halves), {})
    return parts


def makes_dates(parts: Mapping[str, Column]) -> bool:
    """Say whether there is a year and something finer. A year of two digits needs month and day."""
    if "year" not in parts or not len(years := first_numbers(parts["year"])):
        return False
    if years.max() < 100:
        return parts.keys() >= {"month", "day"} and _fits(parts["month"], "month")
    is_day_of_year = "day" in parts and first_numbers(parts["day"]).max(initial=0) > 31
    has_finer = any(parts.keys() >= set(own) for own in _WHOLE_DATES[1:-1])
    return bool(years.min() >= 1000 and (is_day_of_year or has_finer))


def finer_parts(known: Sequence[Column], level: str, free: Sequence[Column]) -> list[Column]:
    """Return the next columns that, whatever their names, behave as the parts after `level`.

    Such a column keeps to the part's range, and orders the rows that the coarser parts leave tied.
    """
    found, sure, columns = list[Column](), 0, known[0].table.columns
    for part in _IN_ORDER[_IN_ORDER.index(level) + 1 :]:
        place = max(map(columns.index, [*known, *found])) + 1
        if place == len(columns) or columns[place] not in free or not _fits(columns[place], part):
            break
        values, heads = first_numbers(columns[place]), [c.head for c in (*known, *found)]
        if len(values) != len(heads[0]):
            break
        is_tied = np.all([np.asarray(pc.equal(own[1:], own[:-1])) for own in heads], axis=0)
        steps, (low, high) = np.sign(np.diff(values))[is_tied], _RANGES[part]
        is_ordered = abs(steps.sum()) == np.abs(steps).sum()
        is_spread = np.ptp(values) > 0.75 * (high - low) and len(values) > 2 * _TELLING
        # In rows of any order, only the days of a month have so telling a range.
        if not is_ordered and (part not in ("month", "day") or not is_spread):
            break
        found.append(columns[place])
        is_needed = pd.MultiIndex.from_arrays([own.to_pylist() for own in heads]).has_duplicates
        is_telling = is_ordered and np.abs(steps).sum() >= _TELLING
        if is_telling or (is_spread and (sure or (part == "day" and is_needed))):
            sure = len(found)
    return found[:sure]


def dates_by_place(free: Sequence[Column]) -> list[Column]:
    """Return a column of years and the finer parts after it, or nothing."""
    runs = ([c, *finer_parts([c], "year", free)] for c in free if _fits(c, "year"))
    return next((run for run in runs if len(run) > 1), [])


def _values(column: Column, part: str, low: float, high: float, is_last: bool = False) -> Floats:
    if column.kind == "text":
        cells = column.text.dictionary_encode()
        words = cells.dictionary.to_pylist()
        numbers = [
            month_named(word)
            if part == "month"
            else {f"q{n}": n for n in range(5)}.get(word.lower())
            for word in words
        ]
        values = np.array(numbers, float)[np.asarray(cells.indices)]
    else:
        values = numbers_of(column)
    is_bad = ~((low <= values) & (values < high + 1)) | (
        (values > np.floor(values)) & (not is_last)
    )
    if is_bad.any():
        column.refuse(is_bad, f"is no {part}. Correct it.")
    return np.asarray(values)


def _days_in_words(days: Column, years: Column, whole: Column) -> np.ndarray:
    has_names = matches(days.text[:1], r"[a-zA-Z]")[0]
    text = pc.replace_substring_regex(days.text, r"[-/. ]+$", "")
    text = pc.replace_substring_regex(text, r"[-/. ]+", " " if has_names else "/")
    year = pc.utf8_slice_codeunits(years.text, 0, 4)
    text = pc.binary_join_element_wise(text, year, pa.scalar(" " if has_names else "/", text.type))
    return np.asarray(dates_of(replace(whole, text=text, typed=None)))


def _days(parts: Mapping[str, Column], whole: Column) -> np.ndarray:
    is_short = first_numbers(parts["year"]).max(initial=0) < 100
    low, high = (0, 99) if is_short else (1000, 9998)
    years = whole_years(_values(parts["year"], "year", low, high).astype(np.int64))
    if "day and month" in parts:
        return _days_in_words(parts["day and month"], parts["year"], whole)
    if "week" in parts:
        weeks = _values(parts["week"], "week", 1, 53).astype(np.int64)
        return np.asarray(week_starts(whole, years, weeks))
    if "month" in parts:
        firsts = first_days(years, _values(parts["month"], "month", 1, 12))
    elif "quarter" in parts:
        firsts = first_days(years, 3 * _values(parts["quarter"], "quarter", 1, 4) - 2)
    else:
        firsts = (years - 1970).astype("M8[Y]")
    day = parts.get("day of year") or parts.get("day")
    days = firsts + (_values(day, "day", 1, 366) - 1 if day else 0 * years).astype("m8[D]")
    if (is_bad := days.astype(firsts.dtype) != firsts).any():
        whole.refuse(is_bad, "is no date in the calendar. Correct it.")
    return np.asarray(days)


def needed(parts: Mapping[str, Column]) -> dict[str, Column]:
    """Return one set of parts that makes the times, where there are others to spare."""
    names = list(next(each for each in _WHOLE_DATES if parts.keys() >= set(each)))
    for name in _SECONDS if names[-1] not in ("week", "month", "quarter") else ():
        if name not in parts:
            break
        names.append(name)
    return {name: parts[name] for name in names}


def joined(parts: Mapping[str, Column]) -> Column:
    """Return them as one column of datetimes. Hours from 1 to 24 are named by their ends."""
    parts = needed(parts)
    if "hour" in parts and "minute" not in parts and (clock := as_clock(parts["hour"])):
        return with_time_of_day(joined({n: c for n, c in parts.items() if n != "hour"}), clock)
    own = tuple(dict.fromkeys(column for part in parts.values() for column in part.sources))
    text = pc.binary_join_element_wise(*(c.text for c in own), pa.scalar(" ", own[0].text.type))
    whole = replace(own[0], name=" ".join(c.name for c in own), kind="date", text=text, made_of=own)
    days = dates_of(parts["date"]) if "date" in parts else _days(parts, whole).astype("M8[us]")
    times = pd.DatetimeIndex(days)
    for name in _SECONDS.keys() & parts.keys():
        values = _values(parts[name], name, 0, 24 if name == "hour" else 60, name == [*parts][-1])
        values = values - (name == "hour" and values.min() == 1 and values.max() == 24)
        times = times + pd.TimedeltaIndex(np.rint(values * _SECONDS[name] * 1e6).astype("m8[us]"))
    return replace(whole, typed=pd.Series(times))


def joined_as_listed(columns: Sequence[Column], option: str) -> Column:
    """Return the columns that the user listed as one. Unless named as parts, they go by order."""
    names, columns = columns, [*(_year_and_month(columns[0]).values() or columns[:1]), *columns[1:]]
    dates = [c for c in columns if c.kind == "date" or are_compact_dates(c)]
    dates = [c for c in dates if part_of(c) != "day and month"]
    clocks = [column for column in columns if column.kind == "clock"]
    rest = [column for column in columns if column not in dates + clocks]
    parts = parts_among(rest)
    if len(parts) < len(rest) or len(names) < len(columns):
        parts = dict(zip(_IN_ORDER[3 * len(dates) :], rest, strict=False))
        if len(rest) == 2 and not dates:
            most = first_numbers(rest[1]).max(initial=0)
            if rest[0].table.dialect.weeks or most > 12:
                parts = {"year": rest[0], "week" if most <= 53 else "day of year": rest[1]}
    parts |= {"date": dates[0]} if dates else {}
    is_whole = dates or makes_dates(parts) or parts.keys() == {"year", "day"}
    if is_whole and len(needed(parts)) + len(clocks[:1]) == len(columns):
        whole = joined(parts) if rest else dates[0]
        return with_time_of_day(whole, clocks[0]) if clocks else whole
    raise DataError(
        f"The columns {', '.join(repr(c.name) for c in names)} make no date. For {option}=, list "
        "a date and its time of day; a year and a week; or year, month, day, hour and so on."
    )


def _respelt_clock(column: Column) -> Any:
    """Return the cells as 14:30, if they are times of day in another spelling; or else None."""
    cells = column.head.filter(pc.not_equal(column.head, ""))
    if column.kind == "number":
        # Decimals would have .60 to .99 too, unless they are few, close together, or quarters.
        values = first_numbers(column)
        if len(values) < 10 or np.ptp(values) < 4 or not (values % 0.25).any():
            return None
    for pattern, common in _OTHER_CLOCKS.items():
        if len(cells) and matches(cells, pattern).mean() >= 0.95:
            return pc.replace_substring_regex(column.text, pattern, common)
    return None


def as_clock(column: Column) -> Column | None:
    """Return such as 427, 42700 or 4h27 as the clock times 04:27, if nearly all can be such."""
    if (text := _respelt_clock(column)) is not None:
        return replace(column, kind="clock", text=text, typed=None, made_of=(column,))
    first = first_numbers(column)
    if not len(first) or (first % 1).any() or first.min() < 0:
        return None
    is_padded = bool(matches(column.head, r"^0\d{3}").any())
    values = np.nan_to_num(numbers_of(column), nan=-1).clip(-1, 1e9).astype(np.int64)
    is_long = np.quantile(values, 0.9) > 2400 or matches(column.head, r"^0\d{5}$").any()
    own = values[values >= 0] * (1 if is_long else 100)
    is_valid = (own <= 240_000) & (own % 100 < 60) & (own // 100 % 100 < 60)
    if is_valid.mean() < 0.95 or (values.max() < 100 and not is_padded):
        return None
    text = pa.array(values if is_long else 100 * values).cast(column.text.type)
    text = pc.replace_substring_regex(pc.utf8_lpad(text, 6, "0"), "(..)(..)(..)", r"\1:\2:\3")
    text = pc.if_else(values < 0, column.text, text)
    return replace(column, kind="clock", text=text, typed=None, made_of=(column,))


def with_time_of_day(dates: Column, clock: Column) -> Column:
    """Return the two as one column. Databases write a date with its midnight."""
    days, hours = dates.text, clock.text
    if dates.made_of:
        days = pc.cast(pc.cast(pa.array(dates.typed), pa.date32()), days.type)
    days = pc.replace_substring_regex(days, _MIDNIGHT, "") if contains(days, ":") else days
    # A spreadsheet keeps 24:00 as the first day of its calendar.
    if contains(hours, "-"):
        hours = pc.replace_substring_regex(hours, r"^(1900-01-01|1904-01-02)$", "24:00")
    text = pc.binary_join_element_wise(days, hours, pa.scalar(" ", days.type))
    name, sources = f"{dates.name} {clock.name}", (*dates.sources, *clock.sources)
    return replace(dates, name=name, kind="date", text=text, typed=None, made_of=sources)


def with_share_of_day(days: Column, clock: Column) -> Column:
    """Return days that are numbers, and their times of day, as one column of numbers."""
    zero = replace(days, text=pa.repeat(pa.scalar("1970-01-01", days.text.type), len(days.text)))
    shares = (dates_of(with_time_of_day(zero, clock)) - pd.Timestamp(0)) / pd.Timedelta("1D")
    name, values = f"{days.name} {clock.name}", pd.Series(numbers_of(days) + np.asarray(shares))
    return replace(days, name=name, typed=values, made_of=(days, *clock.sources))


def has_time_of_day(dates: Column) -> bool:
    """Say whether any of the dates has a time other than midnight."""
    if dates.made_of and dates.typed is not None:
        return not pd.DatetimeIndex(dates.typed).is_normalized
    return any(
        contains(text, ":") and contains(pc.replace_substring_regex(text, _MIDNIGHT, ""), ":")
        for text in (dates.head, dates.text)
    )
