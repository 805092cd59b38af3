"""Read a column of dates, datetimes or weeks. What is in doubt is settled once for all of it."""

import datetime as dt
import re
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from epiweeks import Year

from pointgap.observations.arrays import Bools, Ints
from pointgap.observations.errors import DataError, warn
from pointgap.observations.files.cells import (
    MONTHS,
    RESPELLINGS,
    WEEK,
    date_in_words,
    ends_in_digit,
    matches,
    words_of,
)
from pointgap.observations.files.table import Column

_WEEKDAY = r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_NAME, _DAY = rf"(?P<name>{'|'.join(MONTHS)})[a-z]*\.?", r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_DATES = (
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)(?:[-/.](?P<day>\d\d?))?",
    rf"(?P<first>\d\d?)(?:[-/]|\. ?)(?P<second>\d\d?)(?:[-/]|\. ?){_YEAR}",
    rf"{_DAY}[-/ ]?{_NAME}[-/, ]*{_YEAR}",
    rf"{_NAME}(?: {_DAY},?)?[-/, ]+(?P<year>\d{{4}})",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
    r"(?P<month>\d\d?)/(?P<year>\d{4})",
    r"(?P<year>\d{4})q(?P<quarter>[1-4])",
    rf"(?P<year>\d{{4}})[-/ ]{_NAME}[-/ ]{_DAY}",
    r"(?P<year>\d{4})年(?P<month>\d\d?)月(?P<day>\d\d?)日",
)
_TIME = (
    r"(?:(?:t|,? +(?:at )?)(?P<hour>\d\d?):?(?P<minute>\d\d)"
    r"(?::?(?P<seconds>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<utc>z|utc|gmt)?"
    r"(?:(?P<sign>[-+])(?P<zone_hours>\d\d?)(?::?(?P<zone_minutes>\d\d))?)?)?$"
)
_COMPACT = r"^(1[89]|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-4])([0-5]\d){0,2})?$"
_MONTH_AND_YEAR = r"^([a-z]{3})[- ](\d\d)$"
_WORDS = {"name": MONTHS, "half": ("a", "p"), "utc": ("z", "utc", "gmt"), "sign": ("-", "+")}
_PARTS = (
    *_WORDS,
    *("year", "quarter", "month", "day", "first", "second", "hour", "minute", "seconds"),
    *("fraction", "zone_hours", "zone_minutes"),
)
_SIX_DIGITS = r"(?P<year>(?:19|20)\d\d)[-/]?(?P<week>0[1-9]|[1-4]\d|5[0-3])(?P<day>)"
_DOTTED_MONTH = r"(?P<year>(?:19|20)\d\d)\.(?P<week>0[1-9]|1[0-2])(?P<day>)"
_WEEK_FIRST = r"(?P<week>\d\d?)/(?P<year>\d{4})(?P<day>)"
_SEASON = r"(?P<year>\d{4})[-/–](?P<week>\d\d|\d{4})(?P<day>)"
_SYSTEMS = {"iso": "iso", "mmwr": "cdc"}
_SYSTEM_WORDS = {"iso": "iso", "mmwr": "mmwr", "cdc": "mmwr"}
_ABSENT, _CENTURY_PIVOT = -1, 69


def _matched(text: Any, rows: Ints, parts: dict[str, Ints]) -> Ints:
    """Fill in the parts of these rows, whose cells are `text`. Return the places of any others."""
    left = np.arange(len(text))
    for date in _DATES:
        found = pc.extract_regex(text.take(left), _WEEKDAY + date + _TIME)
        is_found = np.asarray(found.is_valid())
        own, left, found = rows[left[is_found]], left[~is_found], found.filter(is_found)
        for field in found.type:
            cells = found.field(field.name)
            if field.name in _WORDS:
                numbers = pc.index_in(cells, pa.array(_WORDS[field.name], cells.type))
            else:
                is_absent = pc.equal(cells, "")
                if field.name == "fraction":
                    cells = pc.utf8_rpad(pc.utf8_slice_codeunits(cells, 0, 9), 9, "0")
                numbers = pc.if_else(is_absent, pa.scalar(None, cells.type), cells).cast(pa.int64())
            parts[field.name][own] = np.asarray(numbers.fill_null(_ABSENT))
    return left


def _respelt(text: Any, zone: Any) -> Any:
    """Return dates in common spellings, with offsets for the names of the `zone`'s own times."""
    for pattern, common in RESPELLINGS.items():
        text = pc.replace_substring_regex(text, pattern, common)
    if zone is not None and (year := re.search(r"(19|20)\d\d", text[0].as_py())):
        for month in (1, 7):
            name, offset = pd.Timestamp(int(year[0]), month, 1, tz=zone).strftime("%Z %z").split()
            text = pc.replace_substring_regex(text, f" {re.escape(name.lower())}$", offset)
    # A spreadsheet's Jan-21 is a month if the name changes sooner than the number, and not a day.
    if matches(text, _MONTH_AND_YEAR).all():
        names, years = (pc.utf8_slice_codeunits(text, *ends) for ends in ((0, 3), (-2,)))
        changes = [np.asarray(pc.not_equal(own[1:], own[:-1])).sum() for own in (names, years)]
        if changes[0] > changes[1]:
            return pc.replace_substring_regex(text, _MONTH_AND_YEAR, r"1 \1 \2")
    return text


def _in_words(text: Any) -> Any:
    cells = text.dictionary_encode()
    dates = [date_in_words(cell) or cell for cell in cells.dictionary.to_pylist()]
    return pa.array(dates, text.type).take(cells.indices)


def _parts(column: Column) -> dict[str, Ints]:
    """Return each part of every date as a number; a word's is its place in `_WORDS`.

    Each way is slower than the one before it, and gets only the cells that are left.
    """
    text, rows = pc.utf8_lower(column.text), np.arange(len(column.text))
    parts = {name: np.full(len(text), _ABSENT) for name in _PARTS}
    for respelling in (None, partial(_respelt, zone=column.table.dialect.tz), _in_words):
        text = respelling(text) if respelling else text
        if not len(left := _matched(text, rows, parts)):
            break
        text, rows = text.take(left), rows[left]
    else:
        remedy = "Write it as 2024-03-31 or 2024-03-31 14:05."
        if re.search(r":\d\d ?([ap]m )?[a-z]{3,4}$", text[0].as_py()):
            remedy = "If it ends in the name of a zone, give that with tz=, as 'America/New_York'."
        column.refuse(parts["year"] == _ABSENT, f"cannot be read as a date. {remedy}")
    return parts


def _is_day_first(column: Column, parts: dict[str, Ints]) -> bool:
    first, second, told = parts["first"], parts["second"], column.table.dialect.dayfirst
    if told is not None or (first == second).all():
        return bool(told)
    by_day, by_month = first > 12, second > 12
    if by_day.any() and by_month.any() and not (by_day & by_month).any():
        raise DataError(
            f"{column.place(int(by_day.argmax()))} has the day first, but "
            f"{column.place(int(by_month.argmax()))} has the month first. Write all the dates one "
            "way."
        )
    # 24-01-15 may as well begin with its year.
    is_short = (parts["year"] <= 31) & matches(column.text, r"^\d\d-\d\d-")
    # So may 24/01/15, where the last part changes more than the first.
    if parts["year"].max() <= 31 and len(np.unique(parts["year"])) > len(np.unique(first)):
        raise DataError(
            f"{column.place(0)} may have the year first. If so, write it with four digits; if "
            "not, give dayfirst=True or dayfirst=False."
        )
    if not (by_month.any() or (by_day & ~is_short).any()):
        raise DataError(
            f"{column.place(int((first != second).argmax()))} may have the day or the month first, "
            "and no date settles which. Give dayfirst=True or dayfirst=False."
        )
    return bool((by_day & ~by_month).any())


def _warn_if_half_converted(column: Column, parts: dict[str, Ints]) -> None:
    """A spreadsheet converts the dates that fit its own order, wrongly, and leaves the others."""
    is_open, day = parts["first"] >= 0, parts["day"]
    is_turned = (parts["month"] > 0) & (day > 0) & (day != parts["month"])
    was_left = np.maximum(parts["first"], parts["second"])[is_open] > 12
    if is_turned.any() and was_left.all() and day.max() <= 12:
        warn(
            f"{column.place(int(is_turned.argmax()))} may have had its day and month exchanged by "
            "a spreadsheet: only the dates after the 12th are written as "
            f"{column.text[int(is_open.argmax())].as_py()!r} is. Check it against the source."
        )


def whole_years(years: Ints) -> Ints:
    """Return years with their century. Those of two digits run from 1969 to 2068."""
    return np.where(years < 100, years + np.where(years < _CENTURY_PIVOT, 2000, 1900), years)


def first_days(years: Ints, months: Any) -> Any:
    """Return the months, counted from 1, as NumPy's."""
    return (12 * (years - 1970) + months - 1).astype("M8[M]")


def _wall_times(column: Column, parts: dict[str, Ints]) -> Any:
    year, day = whole_years(parts["year"]), parts["day"]
    month = np.where(parts["name"] >= 0, parts["name"] + 1, parts["month"])
    month = np.where(parts["quarter"] > 0, 3 * parts["quarter"] - 2, month)
    if (is_open := parts["first"] >= 0).any():
        names = ("first", "second") if _is_day_first(column, parts) else ("second", "first")
        _warn_if_half_converted(column, parts)
        day = np.where(is_open, parts[names[0]], day)
        month = np.where(is_open, parts[names[1]], month)
    months = first_days(year, month)
    days = months.astype("M8[D]") + np.where(day == _ABSENT, 0, day - 1).astype("m8[D]")
    hour, minute, seconds, fraction = (
        np.maximum(parts[name], 0) for name in ("hour", "minute", "seconds", "fraction")
    )
    is_bad: Bools = (
        (month < 1)
        | (month > 12)
        | (days.astype("M8[M]") != months)
        | (minute > 59)
        | (seconds > 60)
    )
    is_bad |= (hour * 3600 + minute * 60 + seconds > 86_400) | ((parts["half"] >= 0) & (hour > 12))
    if is_bad.any():
        column.refuse(is_bad, "is no date in the calendar. Correct it, or check dayfirst=.")
    hour = np.where(parts["half"] >= 0, hour % 12 + 12 * parts["half"], hour)
    since_midnight = ((hour * 60 + minute) * 60 + seconds) * 10**9 + fraction
    if (fraction % 1000).any() and (np.abs(year - 1970) < 290).all():
        return days + since_midnight.astype("m8[ns]")
    return days + (since_midnight // 1000).astype("m8[us]")


def dates_of(column: Column, are_labels: bool = False) -> pd.DatetimeIndex:
    """Return the datetimes. Mixed UTC offsets give UTC, but the labels of days stay local."""
    if column.typed is not None and column.kind == "date":
        return pd.DatetimeIndex(column.typed)
    if column.kind == "number":  # 20240331140500
        column = replace(
            column, text=pc.replace_substring_regex(column.text, r"^(\d{8})(\d{2,6})$", r"\1T\2")
        )
        column = replace(column, text=pc.replace_substring_regex(column.text, r"T(..)$", r"T\1:00"))
    with suppress(pa.ArrowInvalid):
        pc.cast(column.head, pa.timestamp("us"))  # Failing on all of them is slow.
        return pd.DatetimeIndex(np.asarray(pc.cast(column.text, pa.timestamp("us"))))
    parts = _parts(column)
    times = pd.DatetimeIndex(_wall_times(column, parts))
    is_zoned = (parts["utc"] >= 0) | (parts["sign"] >= 0)
    if not is_zoned.any():
        return times
    if not is_zoned.all():
        column.refuse(
            ~is_zoned,
            f"has no UTC offset, but {column.table.place(int(is_zoned.argmax()))} has one. Give "
            "all the times one, or none.",
        )
    hours, minutes = (np.maximum(parts[name], 0) for name in ("zone_hours", "zone_minutes"))
    if (hours > 18).any():
        column.refuse(hours > 18, "has an impossible UTC offset.")
    offsets = (2 * parts["sign"] - 1) * (60 * hours + minutes)
    if np.ptp(offsets) == 0:
        return times.tz_localize(dt.timezone(dt.timedelta(minutes=int(offsets[0]))))
    if are_labels and times.is_normalized:
        return times
    return (times - offsets.astype("m8[m]")).tz_localize("UTC")


def _of_years(years: Ints, system: str) -> tuple[Any, Ints]:
    """Return the first day of each row's year, and its number of weeks."""
    distinct, places = np.unique(years, return_inverse=True)
    own = [Year(year, _SYSTEMS[system]) for year in distinct.tolist()]
    starts = np.array([year.startdate() for year in own], "M8[D]")
    return starts[places], np.array([year.totalweeks() for year in own])[places]


def _system(column: Column, years: Ints, weeks: Ints) -> str:
    """ISO's weeks start on Monday, and MMWR's, the CDC's, on Sunday.

    Return ISO, unless the user or the header says otherwise, or the years' ends ask for MMWR.
    """
    named = (system for word, system in _SYSTEM_WORDS.items() if word in words_of(column.name))
    if told := column.table.dialect.weeks or next(named, None):
        return told
    codes = 100 * years + weeks
    is_last = (weeks == 52) & np.isin(codes + 49, codes) & ~np.isin(codes + 1, codes)
    iso, mmwr = (_of_years(years, system)[1] for system in _SYSTEMS)
    is_odd = (weeks > iso) | (is_last & (iso == 53))
    if is_odd.any() and not ((weeks > mmwr) | (is_last & (mmwr == 53) & is_odd)).any():
        row = int(is_odd.argmax())
        raise DataError(
            f"{column.place(row)} ends a year as MMWR's weeks do, but {years[row]} has {iso[row]} "
            "ISO weeks. Give weeks='mmwr' for the CDC's weeks"
            + (", or correct it." if weeks[row] > iso[row] else ", or else weeks='iso'.")
        )
    return "iso"


def week_starts(column: Column, years: Ints, weeks: Ints) -> Any:
    """Return the day on which each row's week begins."""
    system = column.table.weeks = _system(column, years, weeks)
    starts, totals = _of_years(years, system)
    if (is_bad := (weeks < 1) | (weeks > totals)).any():
        row = int(is_bad.argmax())
        column.refuse(
            is_bad,
            f"is no week: {years[row]} has {totals[row]} {system.upper()} weeks. "
            "Correct it, or check weeks=.",
        )
    return starts + (7 * (weeks - 1)).astype("m8[D]")


def _numbers(column: Column, pattern: str) -> list[Ints] | None:
    """Return the years, weeks and days of the week, if the first cells have this pattern."""
    if not all(re.fullmatch(pattern, cell.lower()) for cell in column.text[:20].to_pylist()):
        return None
    found = pc.extract_regex(pc.utf8_lower(column.text), f"^{pattern}$")
    if found.null_count:
        if pattern == WEEK:
            column.refuse(np.asarray(found.is_null()), "is no week. Write it as 2020-W53.")
        return None
    fields = map(found.field, ("year", "week", "day"))
    return [np.asarray(pc.cast(pc.utf8_lpad(field, 1, "1"), "int64")) for field in fields]


def as_dated(column: Column, are_labels: bool) -> Column:
    """Return a column of 2020-W53, 202053 or 202012 as dates, and any other as it is.

    Within one year six digits are as good as dates, and stay numbers unless weeks= is given.
    """
    if not len(column.text) or (column.typed is not None and column.kind == "date"):
        return column
    if (seasons := _numbers(column, _SEASON)) and len(column.text) > 2:
        years, following, _ = seasons
        if ((years + 1) % 100 == following % 100).all():  # 2010-11 is then no month and no week.
            return replace(column, kind="number", typed=pd.Series(years))
    dotted = _numbers(column, _DOTTED_MONTH) if are_labels else None
    if dotted and np.ptp(dotted[0]) and np.ptp(dotted[1]):
        return _with_days(column, first_days(*dotted[:2]))
    is_told, parts = column.table.dialect.weeks is not None, _numbers(column, WEEK)
    # In 13/2020 and its like, a few numbers past 12 would be mistyped months.
    if (turned := _numbers(column, _WEEK_FIRST)) and (is_told or np.mean(turned[1] > 12) > 0.2):
        parts = turned
    if parts is None and (are_labels or is_told) and (parts := _numbers(column, _SIX_DIGITS)):
        years, numbers, _ = parts
        is_months = numbers.max() <= 12 and not is_told
        if (is_months and column.kind == "date") or not (
            is_told or np.ptp(years) or column.kind == "date"
        ):
            return column
        if is_months:
            return _with_days(column, first_days(years, numbers))
    if parts is None:
        return column
    return _with_days(column, week_starts(column, *parts[:2]) + (parts[2] - 1).astype("m8[D]"))


def _with_days(column: Column, days: Any) -> Column:
    return replace(column, kind="date", typed=pd.Series(days.astype("M8[us]")))


def start_of_week(bound: Any, system: str) -> Any:
    """Return a bound such as 2020-W53 or 202053 as a date, and any other as it is."""
    text = f"{bound:.15g}" if isinstance(bound, int | float) else str(bound).strip().lower()
    found = re.fullmatch(WEEK, text) or (text.isdigit() and re.fullmatch(_SIX_DIGITS, text))
    if not found:
        return bound
    (start,), (total,) = _of_years(np.array([int(found["year"])]), system)
    if not 1 <= int(found["week"]) <= total:
        raise DataError(f"{text} is no week: {found['year']} has {total} {system.upper()} weeks.")
    return (start + np.timedelta64(7 * (int(found["week"]) - 1), "D")).item()


def are_compact_dates(column: Column) -> bool:
    """Say whether its numbers are dates such as 20240331, with or without a time of day."""
    if column.kind != "number":
        return False
    head = column.head
    head = head.filter(ends_in_digit(head))
    return len(head) > 0 and bool(matches(head, _COMPACT).all())
