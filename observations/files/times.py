"""Read a column as times: dates, plain numbers, or numbers that count from an origin."""

import datetime as dt
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pointgap.observations.clock import read_timedelta
from pointgap.observations.errors import DataError, warn
from pointgap.observations.files.cells import DATE_WORDS, kind_of, words_of
from pointgap.observations.files.dates import are_compact_dates, as_dated, dates_of, start_of_week
from pointgap.observations.files.numbers import first_numbers, numbers_of
from pointgap.observations.files.table import Column, Dialect
from pointgap.observations.parsing import is_number, parse_pairs, timestamp

_UNIX, _MJD, _EXCEL, _JULIAN = "1970-01-01", "1858-11-17", "1899-12-30", "julian"
_CONVENTIONS = {
    "Unix seconds": (_UNIX, "s"),
    "Unix milliseconds": (_UNIX, "ms"),
    "Unix microseconds": (_UNIX, "us"),
    "Unix nanoseconds": (_UNIX, "ns"),
    "modified Julian dates": (_MJD, None),
    "Julian dates": (_JULIAN, None),
    "a spreadsheet's serial dates": (_EXCEL, None),
    "days since 1970": (_UNIX, None),
}
_JULIAN_DATE_OF_MJD, _DAY = 2_400_000.5, pd.Timedelta("1D")
_SERIAL_DATES = 29_221, 51_136  # 1980 to 2039.
_SERIAL_WORDS = DATE_WORDS | {"week", "month", "onset"}


def origin_in_words(number: float, near: Any = None) -> str:
    """Return how to say what a number means as a date, naming the convention that fits it best.

    That is the one which puts it `near` a date that is known, or else in these decades.
    """
    target = pd.Timestamp("2015" if near is None else near).tz_localize(None)
    reach, fits = (30 if near is None else 3) * 365 * _DAY, []
    for name, (origin, unit) in _CONVENTIONS.items():
        try:
            date = TimeReader(Dialect(), origin, unit).after_origin(np.array([number]))[0]
        except DataError:
            continue
        if abs(date - target) < reach:
            options = f"origin={origin!r} and unit={unit!r}" if unit else f"origin={origin!r}"
            fits.append((abs(date - target), f"If they are {name}, give {options}."))
    general = "Give origin=, the date of time 0, and unit= unless they count days."
    return " ".join(words for _, words in sorted(fits)) or general


def _first_of_period(bound: Any, weeks: str | None, is_end: bool) -> Any:
    """Return a quarter as its first or last month, and one of the record's weeks as its start."""
    if found := re.fullmatch(r"(\d{4})[- ]?q([1-4])", str(bound).strip().lower()):
        return f"{found[1]}-{3 * int(found[2]) - 2 * (not is_end):02}"
    return start_of_week(bound, weeks) if weeks else bound


@dataclass(frozen=True)
class TimeReader:
    """How numbers become times: as they are, or as so many `unit`s after the `origin`."""

    dialect: Dialect
    origin: Any
    unit: Any
    sample: Any = None
    """One of the record's own times, once they are read. Its bounds must be of that kind."""
    weeks: str | None = None
    """The kind of the record's weeks, if it has any, in which bounds may then be given."""

    @property
    def has_dates(self) -> bool:
        """The record is known to have, so that even a lone 20240331 is one."""
        return isinstance(self.sample, pd.Timestamp)

    def for_column(self, column: Column) -> "TimeReader":
        """Return the reader of these times. Dates that a spreadsheet wrote as numbers are dates."""
        is_named = words_of(column.name) & _SERIAL_WORDS and "jd" not in column.name.lower()
        if self.origin is not None or self.unit is not None or not is_named:
            return self
        values, (low, high) = first_numbers(column), _SERIAL_DATES
        if not len(values) or values.min() < low or values.max() > high:
            return self
        reader = replace(self, origin=_EXCEL)
        warn(
            f"{column.place(0)} is taken as a spreadsheet's serial date, "
            f"{reader.after_origin(values[:1])[0]:%Y-%m-%d}. Give origin={_EXCEL!r} to say so, or "
            "unit='day' to keep the numbers."
        )
        return reader

    def knowing(self, times: Any, weeks: str | None) -> "TimeReader":
        """Return the reader of the windows and gaps that go with these times."""
        sample = times[len(times) // 2] if times is not None and len(times) else None
        return replace(self, sample=sample, weeks=weeks)

    def _zero(self, unit: pd.Timedelta) -> pd.Timestamp:
        """Unix time and Julian dates count in UTC. Other lengths count from a local time."""
        zero = timestamp(_MJD if self.origin == _JULIAN else self.origin, "origin").as_unit("us")
        if zero.tz is not None or self.dialect.tz is None:
            return zero
        if zero == pd.Timestamp(_MJD) or (zero == pd.Timestamp(_UNIX) and unit % _DAY):
            return zero.tz_localize("UTC")
        return zero.tz_localize(self.dialect.tz, True, "shift_forward") if unit % _DAY else zero

    def after_origin(self, numbers: Any) -> pd.DatetimeIndex:
        """Return the datetimes that the numbers stand for, to the microsecond."""
        unit = read_timedelta(self.unit or "day", "unit")
        zero, ticks = self._zero(unit), unit // pd.Timedelta("1us")
        own = numbers - _JULIAN_DATE_OF_MJD if self.origin == _JULIAN else numbers
        own, ticks = (own, ticks) if ticks else (own * (unit / pd.Timedelta("1us")), 1)
        if not (np.abs(own) * ticks < 2e17).all():
            raise DataError(
                f"{np.abs(numbers).max():g} units of {unit} after {zero} is beyond the calendar. "
                "Check origin= and unit=."
            )
        whole = np.floor(own)
        elapsed = whole.astype(np.int64) * ticks + np.rint((own - whole) * ticks).astype(np.int64)
        lengths = pd.TimedeltaIndex(elapsed.astype("m8[us]"))
        if unit % _DAY or zero.tz is None:
            return zero + lengths
        # Day numbers follow the calendar when the clocks change.
        wall = zero.tz_localize(None) + lengths
        return wall.tz_localize(zero.tz, np.ones(len(wall), bool), "shift_forward")

    def is_dated(self, column: Column) -> bool:
        """Say whether the cells are dates, though many may be blank or say that none is known."""
        if column.kind == "text":
            kinds = [kind_of(cell) for cell in column.head.to_pylist()]
            return kinds.count("date") > len(kinds) / 5
        is_sure = self.has_dates or len(column.text) >= 5 or "date" in words_of(column.name)
        return column.kind == "date" or (
            self.origin is None and is_sure and are_compact_dates(column)
        )

    def times(self, column: Column, are_labels: bool = False) -> Any:
        """Return a column as floats or datetimes, having named any cell that is neither."""
        if are_labels and column.kind == "number" and self.dialect.marks:
            column = replace(column, has_marks=False)
        if self.origin is None:
            column = as_dated(column, are_labels)
        is_date = self.is_dated(column)
        if not is_date and column.kind != "number":
            cells = column.head.to_pylist()
            row = next((n for n, cell in enumerate(cells) if kind_of(cell) == column.kind), 0)
            raise DataError(
                f"{column.place(row)} is neither a number nor a date with its year. Write it as "
                "2024-03-31 14:05, or name another column with time=."
            )
        if is_date and self.origin is not None:
            raise DataError(
                f"origin= is for times that are numbers, but {column.place(0)} is a date."
            )
        try:
            values = dates_of(column, are_labels) if is_date else numbers_of(column)
        except DataError:
            if not column.is_missing.any():
                raise
            values = np.where(column.is_missing, np.nan, 0)
        is_bad = np.asarray(values.isna() if isinstance(values, pd.Index) else ~np.isfinite(values))
        if is_bad.any():
            column.refuse(is_bad, "is no time. Fill it in.")
        if self.dialect.tz is not None and not is_date and self.origin is None:
            raise DataError(
                f"tz= is for dates, but {column.place(0)} is a number. {origin_in_words(values[0])}"
            )
        return values if is_date or self.origin is None else self.after_origin(values)

    def stretches(self, given: Any, name: str) -> list[tuple[Any, Any]]:
        """Return windows, gaps or a span as pairs, with numbers counted from the origin."""
        pairs = parse_pairs(given, name)
        if self.weeks or (pairs and "q" in str(pairs[0]).lower()):
            pairs = [
                (
                    _first_of_period(start, self.weeks, False),
                    _first_of_period(end, self.weeks, True),
                )
                for start, end in pairs
            ]
        if self.origin is not None and not self.weeks:
            numbers = np.array([end for pair in pairs for end in pair if is_number(end)], float)
            dated = iter(self.after_origin(numbers))
            pairs = [tuple(next(dated) if is_number(end) else end for end in own) for own in pairs]
        self.require_alike(pairs, name)
        return pairs

    def require_alike(self, pairs: list[tuple[Any, Any]], name: str) -> None:
        """Raise, with the way to bring them together, unless bounds are of the record's kind."""
        if not pairs or self.sample is None:
            return
        first = pairs[0][0]
        is_date = isinstance(first, dt.date) or bool(re.match(r"\d{4}-\d\d", str(first)))
        if is_date and not self.has_dates:
            raise DataError(
                f"{name} has the date {first}, but the times are numbers, such as "
                f"{self.sample:.15g}: give a number, or say what they count. "
                + origin_in_words(self.sample, timestamp(first, name))
            )
        if is_number(first) and self.has_dates:
            raise DataError(
                f"{name} has the number {first:.15g}, but the times are datetimes: give a date, or "
                f"say what the numbers count. {origin_in_words(first, self.sample)}"
            )
        is_zoned = self.dialect.tz is not None or getattr(self.sample, "tz", None) is not None
        if is_date and timestamp(first, name).tz is not None and not is_zoned:
            raise DataError(
                f"{name} has {first}, with a time zone, but the times have none. Give theirs with "
                "tz=, as 'UTC'."
            )
