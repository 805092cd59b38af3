"""Tables that have times across the top: a column for each year, each month or each date."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from pointgap.observations.errors import warn
from pointgap.observations.files import columns
from pointgap.observations.files.cells import COUNT_WORDS, YEARS, folded, kind_of, month_named
from pointgap.observations.files.date_parts import joined, part_of
from pointgap.observations.files.dates import dates_of
from pointgap.observations.files.numbers import first_numbers
from pointgap.observations.files.table import Column, RowError, Table

_WITHIN_A_YEAR = ("day and month", "day of year", "week", "month", "quarter", "day")


class Long(NamedTuple):
    """A wide table with its columns one under another, and the options that read it."""

    table: Table
    time: Any
    count: Any
    by: Any
    is_seasonal: bool
    """Its rows are one unbroken part of the year, and so the rest of each year is closed."""


def _year_of(column: Column) -> re.Match[str] | None:
    return re.fullmatch(YEARS, column.name.lower())


def _heading_of(column: Column) -> str | None:
    """Return which part of a date heads the column."""
    if _year_of(column):
        return "year"
    return (
        "month" if month_named(column.name) else "date" if kind_of(column.name) == "date" else None
    )


def wide_columns(table: Table) -> list[Column]:
    """Return the columns of counts that times head, unless the rows have dates of their own."""
    values = [c for c in table.columns if c.kind in ("number", "missing") and _heading_of(c)]
    kinds = {_heading_of(column) for column in values}
    others = [column for column in table.columns if column not in values]
    has_own = any(
        (c.kind == "date" and not part_of(c))
        or (c.kind == "number" and folded(c.name) in COUNT_WORDS)
        for c in others
    )
    has_years = any(part_of(column) == "year" for column in others)
    return values if len(kinds) == 1 and not has_own and has_years == (kinds == {"month"}) else []


def _within_year(table: Table, time: Any) -> tuple[str, Column] | None:
    """Return the column that places each row in its year, with which part of a date it is."""
    own = [columns.named(table, each, "time") for each in columns.several(time)] or table.columns
    parts = {part_of(column): column for column in own[::-1]}
    part = next((part for part in _WITHIN_A_YEAR if part in parts), None)
    return None if part is None else (part, parts[part])


def _stacked(table: Table, values: Sequence[Column], kept: Sequence[Column]) -> Table:
    """Return the `kept` columns again for each of the `values`, its heading, and its counts."""
    size, first = len(table.lines), values[0]
    rows, places = np.tile(np.arange(size), len(values)), np.arange(len(values)).repeat(size)
    heading = _heading_of(first) or ""
    names = [found["year"] if (found := _year_of(c)) else c.name for c in values]
    kind = {"year": "number", "month": "text"}.get(heading, heading)
    headings = Column(heading, kind, pa.array(names, first.text.type).take(places), table)
    typed = [column.typed for column in values]
    counts = Column(
        first.name if len(values) == 1 else f"{first.name} to {values[-1].name}",
        "number",
        pa.concat_arrays([column.text for column in values]),
        table,
        None if any(own is None for own in typed) else pd.concat(typed),
    )
    return table.rearranged([*(c.only(rows) for c in kept), headings, counts], table.lines[rows])


def _turns_of_year(part: str, within: Column, years: Column) -> np.ndarray:
    """Say which rows come after the new year, in a season that runs across it."""
    leap = replace(years, text=pa.repeat(pa.scalar("2020", years.text.type), len(years.text)))
    days = np.asarray(dates_of(joined({"year": leap, part: within})))
    is_same = np.append(False, np.diff(within.table.lines) > 0)
    is_turn = is_same & (np.diff(days, prepend=days[0]) < -np.timedelta64(250, "D"))
    turns = pd.Series(is_turn).groupby(np.cumsum(~is_same)).cumsum().to_numpy()
    # Many turns are those of several series, one after another.
    is_again = pd.Index(days[turns > 0]).isin(days[turns == 0]).any()
    return np.asarray(turns * (turns.max() == 1 and not is_again))


def _with_dates(long: Table, part: str, values: Sequence[Column]) -> Column:
    """Return each count's date, having dropped the blanks for such days as 29 February."""
    *_, within, years, counts = long.columns
    if (turns := _turns_of_year(part, within, years)).any():
        text = pa.array(np.asarray(years.text.cast(pa.int64())) + turns).cast(years.text.type)
        long.columns[-2] = years = replace(years, text=text)
        if not any(found and found["next"] for found in map(_year_of, values)):
            warn(
                f"The seasons in {long.name} run across the new year. Each is taken to begin in "
                "the year that heads it. Write the headings as 2010-11 to settle that."
            )
    try:
        return joined({"year": years, part: within})
    except RowError as error:
        is_blank = counts.is_missing | np.isin(counts.text, ["0"])
        if not is_blank[error.rows].all():
            raise
        long.keep(~error.rows)
    return joined({"year": long.columns[-2], part: long.columns[-3]})


def _is_one_season(dates: pd.DatetimeIndex, seasons: int) -> bool:
    steps = np.diff(dates.unique().sort_values())
    return len(steps) > seasons and np.sum(steps > 1.2 * np.median(steps)) < seasons


def as_long(table: Table, time: Any, count: Any, by: Any) -> Long | None:
    """Return a wide table as one with a row per bin; None if it is not to be read so."""
    if not (every := wide_columns(table)):
        return None
    values = [columns.named(table, each, "count") for each in columns.several(count)] or every
    names = [columns.named(table, each, "by") for each in columns.several(by)]
    within = _within_year(table, time) if _heading_of(every[0]) == "year" else None
    if within is None:
        if count is not None or time is not None or len(every) < 2:
            return None
        long = _stacked(table, values, [c for c in table.columns if c not in values])
        parts = [c.name for c in long.columns[:-2] if part_of(c) == "year"]
        table.uses = {"counts": values, "series": names}
        return Long(long, [*parts, long.columns[-2].name], long.columns[-1].name, by, False)
    part, labels = within
    # A column that was asked for keeps labels that are numbers.
    if any(c not in every for c in values) or (count is not None and labels.kind == "number"):
        return None
    if part == "day" and first_numbers(labels).min(initial=2) <= 1 and len(table.lines) < 365:
        warn(
            f"{table.name}, column {labels.name!r}, is taken as the day of the year, so each "
            "season begins in January. If it does not, add a column of dates such as 01-Jul."
        )
    kept = [c for c in table.columns if c in names or (c.kind == "text" and not part_of(c))]
    long = _stacked(table, values, [*kept, labels])
    try:
        dates = _with_dates(long, part, values)
    except RowError as error:
        raise table.unusable(np.isin(table.lines, long.lines[error.rows]), str(error)) from None
    is_seasonal = _is_one_season(pd.DatetimeIndex(dates.typed), len(values))
    long.columns[-3] = replace(dates, name=labels.name, made_of=())
    table.uses = {"times": [labels], "counts": values, "series": names}
    by = [*columns.several(by), "year"] if isinstance(count, list | tuple | pd.Index) else by
    return Long(long, labels.name, long.columns[-1].name, by, is_seasonal)
