"""`read_windows`, and the windows or gaps that the other readers are given."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pointgap.observations.clock import read_timedelta
from pointgap.observations.errors import DataError, warn
from pointgap.observations.files import columns
from pointgap.observations.files.cells import folded, matches, words_of
from pointgap.observations.files.date_parts import (
    has_time_of_day,
    joined,
    makes_dates,
    parts_among,
    with_time_of_day,
)
from pointgap.observations.files.layout import OnlyHeaderError
from pointgap.observations.files.numbers import numbers_of
from pointgap.observations.files.reading import (
    as_text,
    on_usable_rows,
    opened,
    refuse_unknown,
    series_of,
)
from pointgap.observations.files.splitting import WORKBOOK
from pointgap.observations.files.table import Column, Dialect, Table
from pointgap.observations.files.times import TimeReader
from pointgap.observations.files.zones import bounds_in_zone
from pointgap.observations.limits import MOST_GAPS

_SIDES = (
    ("start", "begin", "from", "first", "tstart", "setup", "deployed", "installed"),
    ("end", "stop", "to", "last", "until", "tstop", "tend", "retrieval", "retrieved", "removed"),
)
_LENGTH_WORDS = frozenset(["duration", "dur", "length", "len", "width", "exposure"])
_UNITS = {
    "second": "s sec secs second seconds",
    "minute": "min mins minute minutes",
    "hour": "h hr hrs hour hours",
    "day": "d day days mjd jd",
    "millisecond": "ms",
    "1000s": "ks",
}
_HAS_CLOCK = r"(?i):|\d{8}t?\d"
_MONTH = r"(?i)^(\d{4}[-/.]\d\d?|\d\d?/\d{4}|[a-z]+\.?[-/, ]+\d{4})$"


class Named(NamedTuple):
    """What the user said of the columns."""

    start: Any = None
    end: Any = None
    length: Any = None
    unit: Any = None
    """Of the lengths."""


def _is_length(column: Column) -> bool:
    is_unit = folded(column.name) in ("seconds", "minutes", "hours", "days")
    return is_unit or not words_of(column.name).isdisjoint(_LENGTH_WORDS)


def _unit_of(column: Column) -> str | None:
    return next(
        (unit for unit, words in _UNITS.items() if words_of(column.name) & set(words.split())), None
    )


def _two_of(found: list[Column]) -> list[Column] | None:
    """Return the start and the end: by their names, or else as the only two."""
    exactly = [[c for c in found if folded(c.name) in own] for own in (["start"], ["end", "stop"])]
    partly = [[c for c in found if words_of(c.name) & set(own)] for own in _SIDES]
    for sides in (exactly, partly):
        if [len(side) for side in sides] == [1, 1]:
            return [side[0] for side in sides]
    found = [column for column in found if column.kind == "date"] or found
    found = found if len(found) == 2 else [c for c in found if not columns.is_index(c)]
    return found if len(found) == 2 and not any(map(_is_length, found)) else None


def _found(table: Table, by: Sequence[Column]) -> tuple[Column, Column, bool]:
    valued = [c for c in table.columns if c.kind in ("date", "number", "missing") and c not in by]
    free = [c for c in valued if c.kind != "missing" or words_of(c.name) & {*_SIDES[0], *_SIDES[1]}]
    dates = [column for column in free if column.kind == "date"]
    clocks = [c for c in table.columns if c.kind == "clock" and not _is_length(c)]
    pair = _two_of(free)
    if dates and clocks and not any(map(has_time_of_day, dates)):
        days, hours = dates * 2 if len(dates) == 1 else _two_of(dates), _two_of(clocks)
        pair = days and hours and list(map(with_time_of_day, days, hours))
    if pair:
        return pair[0], pair[1], False
    lengths = [c for c in table.columns if c.kind in ("number", "clock") and _is_length(c)]
    others, parts = [c for c in free if c not in lengths], parts_among(table.columns, lengths)
    starts = [joined(parts)] if makes_dates(parts) and not dates else dates or others
    starts = [c for c in starts if words_of(c.name) & set(_SIDES[0])] or starts
    if len(lengths) == len(starts) == 1 and len(clocks) < 2:
        has_clock = clocks and starts[0].kind == "date" and not has_time_of_day(starts[0])
        return with_time_of_day(starts[0], clocks[0]) if has_clock else starts[0], lengths[0], True
    raise DataError(
        f"{table.name} has {columns.listed(table.columns)}. Which pair holds the stretches? Name "
        "them with pg.read_windows(path, start=..., end=...), or with length= for the end."
    )


def _bound_columns(table: Table, by: Sequence[Column], named: Named) -> tuple[Column, Column, bool]:
    """Return the starts, the ends or lengths, and whether they are lengths."""
    if named.end is not None and named.length is not None:
        raise DataError("Give the stretches' end= or their length=, not both.")
    has_length = named.length is not None
    other = (named.length, "length") if has_length else (named.end, "end")
    if named.start is None and other[0] is None:
        return _found(table, by)
    if named.start is not None and other[0] is not None:
        return (
            columns.named_times(table, named.start, "start"),
            columns.named_times(table, *other),
            has_length,
        )
    starts, ends, is_length = _found(table, by)
    if named.start is None:
        return starts, columns.named_times(table, *other), has_length
    return columns.named_times(table, named.start, "start"), ends, is_length


def _times(reader: TimeReader, column: Column) -> Any:
    is_dated = column.kind == "date"  # An origin is then that of the record's own times.
    times = (replace(reader, origin=None) if is_dated else reader).times(column)
    zone = reader.dialect.tz
    return times if zone is None else bounds_in_zone(times, zone)


def _whole_days(column: Column, times: pd.DatetimeIndex) -> list[Any]:
    """Return a date, or a month, for each cell that means all of it, and else its instant."""
    has_clock = matches(column.text, _HAS_CLOCK)
    # Excel does not tell a date from its midnight, so there the whole table decides.
    if has_clock.all() or (has_clock.any() and column.table.sep == WORKBOOK):
        return list(times)
    is_month = matches(column.text, _MONTH)
    return [
        time if is_instant else time.strftime("%Y-%m") if is_long else time.date()
        for time, is_instant, is_long in zip(times, has_clock, is_month, strict=True)
    ]


def _are_day_numbers(column: Column, times: Any) -> bool:
    """Modified or full Julian dates, of these decades."""
    lows, is_bare = np.array([40_000, 2_440_000]), _unit_of(column) is None
    return is_bare and bool(((lows < times.min()) & (times.max() < lows + 30_000)).any())


def _ends(reader: TimeReader, starts: Column, times: Any, lengths: Column, unit: Any) -> Any:
    """Return the times that lie these lengths later. Numbers are in one unit, unless told apart."""
    if lengths.kind == "clock":
        text = pd.Series(lengths.text.to_pylist()).str.replace(r"^(\d+:\d+)$", r"\1:00", regex=True)
        sizes, unit = pd.to_timedelta(text, errors="coerce").dt.total_seconds().to_numpy(), "second"
    else:
        sizes, unit = numbers_of(lengths), unit or _unit_of(lengths)
    if (is_bad := ~((sizes >= 0) & (sizes < 1e12))).any():
        lengths.refuse(is_bad, "is no length. Correct it.")
    if isinstance(times, pd.DatetimeIndex):
        if not (unit := unit or (reader.origin is not None and (reader.unit or "day"))):
            raise DataError(
                f"{lengths.place(0)} is a length in no known unit. Give it with "
                "pg.read_windows(path, unit='s'), or in the header, as 'length [s]'."
            )
        return times + pd.to_timedelta(
            sizes * read_timedelta(unit, "unit").total_seconds(), "s"
        ).round("us")
    own = _unit_of(starts) or ("day" if _are_day_numbers(starts, times) else reader.unit)
    return times + sizes * (
        read_timedelta(unit, "unit") / read_timedelta(own, "unit") if unit and own else 1
    )


def _past_midnight(table: Table, starts: list[Any], ends: list[Any]) -> list[Any]:
    """Return the ends of stretches that have one date, and may run into the next day."""
    is_early = [isinstance(a, pd.Timestamp) and b < a for a, b in zip(starts, ends, strict=True)]
    if any(is_early):
        warn(
            f"{table.place(is_early.index(True))} ends at an earlier hour than it starts. Such "
            "rows are taken to end on the next day. Give the ends their own dates to settle that."
        )
    day = pd.DateOffset(days=1)
    return [end + day if early else end for end, early in zip(ends, is_early, strict=True)]


def _pairs_in(reader: TimeReader, table: Table, by: Sequence[Column], named: Named) -> list[Any]:
    """Return a pair for each row, or None where both of its cells are blank."""
    starts, ends, is_length = _bound_columns(table, by, named)
    blank = [np.all([own.is_missing for own in side.sources], axis=0) for side in (starts, ends)]
    kept, pairs = ~(blank[0] & blank[1]), [None] * len(table.lines)
    if not kept.any():
        return pairs
    starts, ends, lines = starts.only(kept), ends.only(kept), table.lines
    table.lines = lines[kept]
    if is_length:
        times = _times(reader, starts)
        sides = [times.tolist(), _ends(reader, starts, times, ends, named.unit).tolist()]
    elif starts.typed is not None or ends.typed is not None:
        sides = [_times(reader, side).tolist() for side in (starts, ends)]
        if starts.made_of and not (has_time_of_day(starts) or has_time_of_day(ends)):
            sides = [[time.date() for time in side] for side in sides]
    else:
        # As one column, so that both get one decimal mark and one order of day and month.
        table.lines, text = np.tile(lines[kept], 2), pa.concat_arrays([starts.text, ends.text])
        times = _times(
            reader, both := replace(starts, name=f"{starts.name} or {ends.name}", text=text)
        )
        is_dated = isinstance(times, pd.DatetimeIndex) and (
            reader.origin is None or both.kind == "date"
        )
        values = _whole_days(both, times) if is_dated else times.tolist()
        sides = [values[: kept.sum()], values[kept.sum() :]]
    has_one_date = len(ends.made_of) > 1 and ends.made_of[:-1] == starts.made_of[:-1]
    if has_one_date and ends.made_of[-1].kind == "clock":
        sides[1] = _past_midnight(table, *sides)
    table.lines, read = lines, zip(*sides, strict=True)
    return [next(read) if is_kept else None for is_kept in kept]


def _series_column(
    table: Table, by: Column, every: Sequence[Column], named: Named
) -> Column | None:
    """Return the column named as `by` is. One that only looks like it must not be overlooked."""
    if len(table.columns) < 3:
        return None
    for column in table.columns:
        if folded(column.name) == folded(by.name):
            return column
    bounds = [own for side in _bound_columns(table, (), named)[:2] for own in side.sources]
    for column in table.columns:
        is_other = folded(column.name) in (folded(each.name) for each in every)
        if column.kind in ("text", "number") and column not in bounds and not is_other:
            is_known = np.asarray(pc.is_in(column.text, by.text.unique()))
            if is_known.any() if column.kind == "text" else is_known.all():
                raise DataError(
                    f"{table.name} seems to name the series in {column.name!r}. If so, call that "
                    f"column {by.name!r}, as in {by.table.name}; if not, remove it."
                )
    return None


@dataclass(frozen=True)
class Log:
    """A file of stretches, with what the user said of its columns."""

    path: Any
    named: Named = field(default_factory=Named)


def _by_series(
    reader: TimeReader, table: Table, own: Sequence[Column], name: str, named: Named
) -> Any:
    """No row of a log is ever skipped, since that would move time into a gap or out of one."""
    return on_usable_rows(table, partial(_pairs_by_series, reader, table, own, name, named))


def _pairs_by_series(
    reader: TimeReader, table: Table, own: Sequence[Column], name: str, named: Named
) -> Any:
    series = series_of(own) if own else {None: np.arange(len(table.lines))}
    if max(map(len, series.values())) > MOST_GAPS + (name != "gaps"):
        raise DataError(
            f"{table.name} has more {name} than the limit of {MOST_GAPS:,} for one record. Split "
            "the record."
        )
    pairs = _pairs_in(reader, table, own, named)
    reader.require_alike([*filter(None, pairs)][:1], table.name)
    found = {key: [pairs[row] for row in rows if pairs[row]] for key, rows in series.items()}
    return found if own else found[None]


def _in_file(reader: TimeReader, log: Log, name: str, by: Sequence[Column]) -> Any:
    dialect = replace(reader.dialect, sep=None, sheet=None, weeks=reader.weeks)
    try:
        table = Table(log.path, dialect, {*_SIDES[0], *_SIDES[1]})
    except OnlyHeaderError:
        if name != "gaps":
            raise
        return None
    own = [*filter(None, (_series_column(table, each, by, log.named) for each in by))]
    if 0 < len(own) < len(by):
        raise DataError(
            f"{table.name} names its series by {columns.listed(own)} alone. Give it all of "
            f"{columns.listed(by)}."
        )
    found = _by_series(reader, table, own, name, log.named)
    return {as_text(key): pairs for key, pairs in found.items()} if own else found


def read_windows(
    path: Any,
    *,
    start: Any = None,
    end: Any = None,
    length: Any = None,
    unit: Any = None,
    by: Any = None,
    **options: Any,
) -> Any:
    """Read an observing log as (start, end) pairs, for the `windows` or the `gaps` of a record.

    A row whose two cells are blank is no stretch. The record merges those that overlap.

    Parameters
    ----------
    start, end, length
        The columns' names, or their places counting from 0; a list names the parts of a date.
        Needed only if the header leaves them open.
    unit
        Of the lengths, if the header does not give it as "length [s]" does. Starts that are numbers
        have the same unit, unless their header gives another or they are Julian dates.
    by
        The column that names each row's series, or a list of them. The result is then a dict of
        lists of pairs.
    **options
        `tz`, `dayfirst`, `decimal`, `encoding`, `missing`, `sep` and `sheet`, as for `read_counts`.

    Examples
    --------
    >>> import pandas as pd
    >>> pg.read_windows(pd.DataFrame({"mjd": [58680.5], "length [h]": [6]}))
    [(58680.5, 58680.75)]
    """
    refuse_unknown(options, read_windows, Dialect)
    table = opened(path, options, None, start or _SIDES[0], end or _SIDES[1], length, by)
    own = [columns.named(table, each, "by") for each in columns.several(by)]
    named = Named(start, end, length, unit)
    return _by_series(TimeReader(table.dialect, None, None), table, own, "windows", named)


def stretches_of(
    reader: TimeReader, given: Any, name: str, by: Sequence[Column] = (), is_wide: bool = False
) -> Any:
    """Return windows, gaps or a span as pairs; if they differ by series, a dict by name as text."""
    if given is None:
        return None
    if isinstance(given, Mapping) and (by or is_wide):
        return {
            as_text(key): stretches_of(reader, each, name) for key, each in given.items()
        } or None
    if isinstance(given, str | os.PathLike) or (isinstance(given, pd.DataFrame) and by):
        given = Log(given)
    if isinstance(given, Log):
        return _in_file(reader, given, name, by)
    return reader.stretches(given, name)


def origin_of_times(reader: TimeReader, times: Column, *stretches: Any) -> TimeReader:
    """Return the reader for a record's times. If those are dates, an origin is that of its log."""
    has_log = any(own is not None for own in stretches)
    return replace(reader, origin=None) if has_log and times.kind == "date" else reader


def own_stretches(stretches: Any, name: Any, option: str) -> Any:
    """Return one series' windows, gaps or span."""
    if not isinstance(stretches, Mapping):
        return stretches
    if (own := stretches.get(as_text(name))) is None and option != "gaps":
        raise DataError(f"{option}= has nothing for it.")
    return own


def warn_if_unused(gaps: Any, series: Collection[Any] | None) -> None:
    """A misspelt name would otherwise leave its series without its gaps."""
    if isinstance(gaps, Mapping) and (
        unused := sorted(gaps.keys() - set(map(as_text, series or ())))
    ):
        warn(
            f"gaps= names {len(unused)} series that the data lack, first {unused[0]!r}. Check the "
            "spelling."
        )
