"""Turn what users pass as times into arrays, naming the row of anything unusable."""

import datetime as dt
import numbers
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from itertools import islice
from operator import length_hint
from typing import Any

import numpy as np
import pandas as pd

from pointgap.observations.arrays import Floats, Instants
from pointgap.observations.errors import DataError
from pointgap.observations.limits import MOST_EVENTS, MOST_GAPS

_DATE = re.compile(r"\d{4}-\d{2}(-\d{2})?")
_STARTS_WITH_DATE = re.compile(r"\d{4}-\d{2}(-\d{2}([ T].+)?)?")


def is_number(value: object) -> bool:
    """Say whether `value` is a real number; truth values and durations are not."""
    return isinstance(value, numbers.Real | Decimal) and not isinstance(
        value, bool | np.timedelta64
    )


def _refuse_too_long(values: Any, name: str, most: int, spare: int = 0) -> None:
    """Raise before anything is copied."""
    if length_hint(values) > most + spare:
        raise DataError(
            f"{name} has more entries than the limit of {most:,} for one record. Split the record."
        )


def _refuse_missing(values: Any, where: str) -> None:
    """Raise for the first NaN, None, NaT or infinity."""
    bad = ~np.isfinite(values) if values.dtype.kind == "f" else np.asarray(pd.isna(values))
    if bad.any():
        row = int(bad.argmax())
        shown = "NaN" if str(values[row]) == "nan" else values[row]
        raise DataError(
            f"{where.format(row)} is {shown}, which is not a time ({bad.sum()} such in all). "
            "Correct or remove it; time that was not watched is declared with gaps=."
        )


def timestamp(value: object, where: str) -> pd.Timestamp:
    """Read one date or datetime. Text must be ISO 8601, so day and month are never guessed."""
    if isinstance(value, dt.date | np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, pd.Period):
        return value.start_time
    if isinstance(value, str) and _STARTS_WITH_DATE.fullmatch(value.strip()):
        try:
            return pd.to_datetime(value.strip(), format="ISO8601")
        except ValueError:
            pass
    remedy = "Times are all numbers, or all datetimes."
    if isinstance(value, str):
        remedy = (
            "Write dates as 2024-03-31 or 2024-03-31 14:05, or convert the text first, "
            "with pandas.to_datetime(..., format=...) or float."
        )
    elif isinstance(value, dt.timedelta | np.timedelta64):
        remedy = "Divide durations by a unit, as in times / pandas.Timedelta('1s')."
    raise DataError(f"{where} is {value!r}, which cannot be read as a time. {remedy}")


def day_after(value: object) -> pd.Timestamp | None:
    """Return the midnight that ends `value` if it is a date (or a month), not an instant."""
    if isinstance(value, pd.Period):
        return (value + 1).start_time
    if isinstance(value, dt.date) and not isinstance(value, dt.datetime):
        value = value.isoformat()
    if isinstance(value, str) and _DATE.fullmatch(value.strip()):
        value = np.datetime64(value.strip())
    if isinstance(value, np.datetime64) and np.datetime_data(value.dtype)[0] in ("D", "M", "Y"):
        return pd.Timestamp((value.astype(np.int64) + 1).astype(value.dtype))
    return None


def _datetimes(values: Iterable[object], where: str) -> pd.DatetimeIndex:
    stamps = [timestamp(value, where.format(row)) for row, value in enumerate(values)]
    zoned = [stamp.tz is not None for stamp in stamps]
    if any(zoned) and not all(zoned):
        row = zoned.index(False)
        raise DataError(
            f"{where.format(row)} ({stamps[row]}) has no time zone, but "
            f"{where.format(zoned.index(True))} has one. Give all of them a zone, or none."
        )
    if len({str(stamp.tz) for stamp in stamps}) > 1:
        stamps = [stamp.tz_convert("UTC") for stamp in stamps]
    return pd.DatetimeIndex(stamps)


def parse_times(values: Any, name: str) -> Floats | pd.DatetimeIndex:
    """Return a sequence of times as floats or as datetimes."""
    where, given = name + "[{}]", values
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        raise DataError(f"{name} must be a sequence of times, not {values!r}.")
    _refuse_too_long(values, name, MOST_EVENTS)
    if isinstance(getattr(values, "dtype", None), pd.DatetimeTZDtype):
        values = pd.DatetimeIndex(values)
    elif isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), np.array(None), values.data.astype(object))
    elif hasattr(values, "shape"):
        values = np.asarray(values)
    else:
        items = list(islice(values, MOST_EVENTS + 1))
        _refuse_too_long(items, name, MOST_EVENTS)
        plain = all(type(item) in (float, int, np.float64) for item in items)
        try:
            values = np.array(items, float) if plain else np.fromiter(items, object, len(items))
        except OverflowError:
            raise DataError(f"{name} has a number too large to be a time. Correct it.") from None
    if values.ndim == 2 and values.shape[1] == 1:
        return parse_times(
            given.iloc[:, 0] if isinstance(given, pd.DataFrame) else values[:, 0], name
        )
    if values.ndim != 1:
        raise DataError(f"{name} must be one column of times, but its shape is {values.shape}.")
    _refuse_missing(values, where)
    if values.dtype.kind == "M":
        return pd.DatetimeIndex(values)
    if values.dtype.kind in "fiu" or all(map(is_number, values)):
        floats: Floats = np.asarray(values, np.float64)
        if values.dtype != np.float64:
            _refuse_missing(floats, where)
        return floats
    if is_number(values[0]):
        row = [is_number(value) for value in values].index(False)
        raise DataError(f"{where.format(row)} is {values[row]!r}, but {name}[0] is a number.")
    return _datetimes(values, where)


def in_order(values: Instants) -> Instants:
    """Return the values sorted: themselves if, as usual, they already are."""
    return values if (values[:-1] <= values[1:]).all() else np.sort(values)


def parse_pairs(pairs: Any, name: str) -> list[tuple[Any, Any]]:
    """Return stretches as (start, end) pairs; one pair on its own is taken as a list of one."""
    if isinstance(pairs, pd.DataFrame):
        named = {"start", "end"} <= set(pairs.columns)
        pairs = (pairs[["start", "end"]] if named else pairs).itertuples(index=False)
    if isinstance(pairs, str) or not isinstance(pairs, Iterable):
        raise DataError(f"{name} must be given as (start, end), not {pairs!r}.")
    spare = int(name == "windows")  # There is one more of them than of the gaps between.
    _refuse_too_long(pairs, name, MOST_GAPS, spare)
    rows = list(islice(pairs, MOST_GAPS + 2))
    _refuse_too_long(rows, name, MOST_GAPS, spare)
    if all(type(row) is tuple and len(row) == 2 for row in rows):
        return rows
    rows = [(row.left, row.right) if isinstance(row, pd.Interval) else row for row in rows]
    is_pair = [isinstance(row, Iterable) and not isinstance(row, str) for row in rows]
    if rows and not any(is_pair):
        rows, is_pair = [rows], [True]
    parsed = [tuple(row) if pair else (row,) for row, pair in zip(rows, is_pair, strict=True)]
    for row, pair in enumerate(parsed):
        if len(pair) != 2:
            raise DataError(f"{name}[{row}] is {rows[row]!r}, but must be a pair (start, end).")
    return [(start, end) for start, end in parsed]
