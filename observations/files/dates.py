"""Read a column of dates or datetimes. The order of day and month is settled once for all."""

import datetime as dt
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pointgap.observations.arrays import Bools, Ints
from pointgap.observations.errors import DataError, warn
from pointgap.observations.files.cells import MONTHS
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
    rf"(?P<year>\d{{4}})[-/ ]{_NAME}[-/ ]{_DAY}",
    r"(?P<year>\d{4})年(?P<month>\d\d?)月(?P<day>\d\d?)日",
)
_TIME = (
    r"(?:(?:t|,? +(?:at )?)(?P<hour>\d\d?):?(?P<minute>\d\d)"
    r"(?::?(?P<seconds>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<utc>z|utc|gmt)?"
    r"(?:(?P<sign>[-+])(?P<zone_hours>\d\d?)(?::?(?P<zone_minutes>\d\d))?)?)?$"
)
_WORDS = {"name": MONTHS, "half": ("a", "p"), "utc": ("z", "utc", "gmt"), "sign": ("-", "+")}
_PARTS = (
    *_WORDS,
    "year",
    "month",
    "day",
    "first",
    "second",
    "hour",
    "minute",
    "seconds",
    "fraction",
    "zone_hours",
    "zone_minutes",
)
_ABSENT, _CENTURY_PIVOT, _HEAD = -1, 69, 200


def _parts(column: Column) -> dict[str, Ints]:
    """Return each part of every date as a number; a word's is its place in `_WORDS`."""
    text, parts = (
        pc.utf8_lower(column.text),
        {name: np.full(len(column.text), _ABSENT) for name in _PARTS},
    )
    left = np.arange(len(text))
    for date in _DATES:
        found = pc.extract_regex(text.take(left), _WEEKDAY + date + _TIME)
        is_found = np.asarray(found.is_valid())
        rows, left, found = left[is_found], left[~is_found], found.filter(is_found)
        for field in found.type:
            cells = found.field(field.name)
            if field.name in _WORDS:
                numbers = pc.index_in(cells, pa.array(_WORDS[field.name], cells.type))
            else:
                digits = (
                    pc.utf8_rpad(pc.utf8_slice_codeunits(cells, 0, 9), 9, "0")
                    if field.name == "fraction"
                    else cells
                )
                numbers = pc.cast(
                    pc.if_else(pc.equal(cells, ""), pa.scalar(None, cells.type), digits), pa.int64()
                )
            parts[field.name][rows] = np.asarray(numbers.fill_null(_ABSENT))
    if len(left):
        column.refuse(
            parts["year"] == _ABSENT,
            "cannot be read as a date. Write it as 2024-03-31 or 2024-03-31 14:05, or remove the "
            "row.",
        )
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
    is_short = (parts["year"] <= 31) & np.asarray(
        pc.match_substring_regex(column.text, r"^\d\d-\d\d-")
    )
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


def _wall_times(column: Column, parts: dict[str, Ints]) -> Any:
    year, month, day = (
        parts["year"],
        np.where(parts["name"] >= 0, parts["name"] + 1, parts["month"]),
        parts["day"],
    )
    if (is_open := parts["first"] >= 0).any():
        names = ("first", "second") if _is_day_first(column, parts) else ("second", "first")
        _warn_if_half_converted(column, parts)
        day, month = (
            np.where(is_open, parts[names[0]], day),
            np.where(is_open, parts[names[1]], month),
        )
    year = np.where(year < 100, year + np.where(year < _CENTURY_PIVOT, 2000, 1900), year)
    months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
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
            column, text=pc.replace_substring_regex(column.text, r"^(\d{8})(\d{6})$", r"\1T\2")
        )
    with suppress(pa.ArrowInvalid):
        pc.cast(column.text[:_HEAD], pa.timestamp("us"))  # Failing on all of them is slow.
        return pd.DatetimeIndex(np.asarray(pc.cast(column.text, pa.timestamp("us"))))
    parts = _parts(column)
    times, is_zoned = (
        pd.DatetimeIndex(_wall_times(column, parts)),
        (parts["utc"] >= 0) | (parts["sign"] >= 0),
    )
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
    return (
        times
        if are_labels and times.is_normalized
        else (times - offsets.astype("m8[m]")).tz_localize("UTC")
    )
