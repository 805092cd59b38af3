"""What a table holds: events, the intervals between them, or counts. If two remain, it asks."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtr, kolmogorov

from pointgap.observations.arrays import Floats
from pointgap.observations.errors import DataError, MisreadWarning, PointgapWarning, warn
from pointgap.observations.files import columns
from pointgap.observations.files.cells import COUNT_WORDS, TIME_WORDS, folded, words_of
from pointgap.observations.files.date_parts import part_of, parts_among
from pointgap.observations.files.numbers import first_numbers, numbers_of
from pointgap.observations.files.table import Column, Table
from pointgap.observations.files.times import TimeReader
from pointgap.observations.files.wide import wide_columns

_INTERVAL_WORDS = frozenset(
    [
        *("rr", "rri", "nn", "ibi", "isi", "interval", "intervals", "interarrival", "interevent"),
        *("wait", "waits", "waiting", "between", "tbf", "dt"),
    ]
)
_TRAIT_WORDS = frozenset(
    [
        *("id", "age", "sex", "size", "length", "weight", "height", "depth", "mag", "magnitude"),
        *("amplitude", "duration", "lat", "latitude", "lon", "longitude", "zip", "code", "type"),
        *("m", "ml", "mw"),
    ]
)
"""Of what one event is like, as a count is not."""
_LEAST, _JUDGED, _SMALL_COUNT = 8, 1000, 20
_FEW_REPEATS, _SOME, _NEARLY_ALL = 0.05, 0.3, 0.8
_EVEN, _PARTLY_EVEN = 0.7, 0.15


def _is_named_as_intervals(column: Column) -> bool:
    return not words_of(column.name).isdisjoint(_INTERVAL_WORDS)


def _rises_and_falls(values: Floats) -> bool:
    steps = np.diff(values)
    return bool((steps < 0).any() and (steps > 0).any())


def notice_intervals(column: Column, values: Floats) -> None:
    """Warn of numbers that rise and fall. Times in no order would be spread more evenly."""
    own, is_named = values[:_JUDGED], _is_named_as_intervals(column)
    falls, rises = np.sum(np.diff(own) < 0), np.sum(np.diff(own) > 0)
    if len(own) < (3 if is_named else _LEAST) or own.min() < 0 or min(falls, rises) < len(own) / 5:
        return
    shares = (np.sort(own) - own.min()) / np.ptp(own)
    distance = np.abs(shares - np.linspace(0, 1, len(own))).max()
    others = [c for c in column.table.columns if c is not column and not columns.is_index(c)]
    is_alone = not others and words_of(column.name).isdisjoint(TIME_WORDS)
    is_plain = is_named or (is_alone and kolmogorov(distance * np.sqrt(len(own))) < 1e-3)
    warn(
        f"{column.table.name}, column {column.name!r}, rises and falls, and was sorted into times. "
        "Does it hold the intervals between events? If so, give intervals=True; if it holds times "
        "in no order, intervals=False.",
        MisreadWarning if is_plain else PointgapWarning,
    )


def interval_column(table: Table, time: Any, taken: Collection[Column | None]) -> Column:
    """Return the intervals. A column that only rises holds times, or numbers the rows."""
    if time is not None:
        return columns.time_column(table, time, taken)
    free = [c for c in table.columns if c.kind == "number" and c not in taken and not part_of(c)]
    varying = [c for c in free if _rises_and_falls(first_numbers(c)) and not columns.is_index(c)]
    timed = [c for c in varying if words_of(c.name) & {*TIME_WORDS, "s", "ms", "sec"}]
    if found := [c for c in free if _is_named_as_intervals(c)] or timed or varying:
        return columns.only(table, found, "the intervals", "time")
    column = columns.time_column(table, None, taken)
    if len(steps := np.diff(first_numbers(column))) > _LEAST and steps.min() >= 0 < steps.max():
        warn(
            f"{table.name}, column {column.name!r}, never falls, so it looks like times. If it "
            f"is, leave intervals=True out; if not, say so with time={column.name!r}."
        )
    return column


def checked_intervals(column: Column) -> Floats:
    """Return the intervals, having named any that is none. To skip one would shift all after it."""
    if column.kind != "number":
        raise DataError(f"intervals=True needs numbers, but {column.place(0)} is none.")
    try:
        values = numbers_of(column)
    except DataError as error:
        raise DataError(str(error)) from None
    if (is_bad := ~(np.isfinite(values) & (values >= 0))).any():
        fault = "is no interval. Correct it; after a gap, give the events' times."
        column.refuse(is_bad, fault, spoils=None)
    return values


def _is_one_column_of_counts(column: Column, stretches: Sequence[tuple[Any, Any]]) -> bool:
    """Whole numbers that rise and fall are counts or intervals, and only some can be told apart."""
    words = words_of(column.name)
    if column.kind == "date" or words & TIME_WORDS or _is_named_as_intervals(column):
        return False
    every = numbers_of(column)
    values = every[np.isfinite(every)]
    if (values % 1 > 0).any() or not (words & COUNT_WORDS or _rises_and_falls(values)):
        return False
    if words & COUNT_WORDS or len(values) < max(len(every), _LEAST):
        return True
    ends = [end for pair in stretches for end in pair]
    are_bins = all(isinstance(end, float) and end.is_integer() for end in ends)
    # Intervals are seldom zero, and a gap among them would be far longer than a few of them.
    if (ends and are_bins and max(ends) < 2 * len(values)) or np.mean(values <= 0) > 0.2:
        return True
    scatter = np.mean(np.diff(values) ** 2) / (2 * values.mean())  # 1 for Poisson counts.
    is_too_steady = chdtr(len(values) / 2, scatter * len(values) / 2) < 1e-3
    if np.median(values) < _SMALL_COUNT and scatter < 2 and not is_too_steady:
        return True
    raise DataError(
        f"{column.table.name} is one column of whole numbers, from {values.min():.0f} to "
        f"{values.max():.0f}, that rise and fall. If they are the intervals between events, give "
        "intervals=True; if counts in consecutive bins, --kind counts; if times in no order, "
        "intervals=False."
    )


def _share_of_bins(table: Table, times: pd.Index, by: Sequence[Column]) -> float:
    """Return the share of the times that a usual series has a row for; 0 if it repeats them."""
    distinct = times.nunique()
    if len(times) - distinct <= max(_FEW_REPEATS * len(times), distinct >= 10) and not by:
        return 1.0
    names = by or columns.naming_series(table, times, ())
    if not names or not columns.tell_apart(times, names):
        return 0.0
    series = pd.MultiIndex.from_arrays([column.text.to_pylist() for column in names])
    return float(len(times) / (series.nunique() * distinct))


def _evenness(times: pd.Index) -> float:
    """Return the share of the steps between distinct times that are as short as bins' would be."""
    times = times.unique().sort_values()
    if len(times) < 3:
        return 0.0
    steps = np.asarray(times[1:] - times[:-1])
    short = np.quantile(steps, 0.1, method="nearest")
    is_dated = isinstance(times, pd.DatetimeIndex)
    if is_dated and (times.is_month_start.all() or times.is_month_end.all()):
        return 1.0
    astray = np.abs(steps / short - np.rint(steps / short))
    # Stamps may be a little off their grid, but then nearly all steps are nearly whole bins.
    if np.mean(astray < 1e-6) < _NEARLY_ALL and (len(steps) < 20 or np.mean(astray < 0.2) < 0.95):
        return 0.0
    return float(np.mean(np.abs(steps / short - 1) < (1e-6 if len(steps) < 20 else 0.2)))


def _is_one_a_day(times: pd.Index) -> bool:
    """Say whether nearly every date has just one, as bulletins do that come out at any hour."""
    if not isinstance(times, pd.DatetimeIndex) or len(times) < 20:
        return False
    steps = np.diff(times.unique().sort_values().normalize())
    return bool(np.mean(steps == np.timedelta64(1, "D")) >= _NEARLY_ALL)


def _unexplained(table: Table, taken: Sequence[Column]) -> list[Column]:
    """Return the columns of numbers that may be counts, and that nothing else accounts for."""
    free = columns.count_candidates(table, taken)
    return [
        c
        for c in free
        if not (columns.is_index(c) or part_of(c) or _is_named_as_intervals(c) or c in taken)
    ]


def _are_steps_of(column: Column, times: pd.Index) -> bool:
    """Say whether it adds up to the times, as the intervals between them would."""
    values = first_numbers(column)
    if len(values) < _LEAST or len(values) < min(len(times), 200) or values.min() <= 0:
        return False
    elapsed = times[: len(values)] - times[0]
    elapsed = np.asarray(elapsed.total_seconds() if elapsed.dtype.kind == "m" else elapsed, float)
    if not np.diff(elapsed, 2).any():
        return False
    for sums in (np.cumsum(values) - values[0], np.cumsum(values) - values):
        for scale in (1, 1e3, 1e6, 1 / 60):
            if np.abs(sums / scale - elapsed).max() <= 1.5 * np.mean(values) / scale:
                return True
    return False


def _may_be_counts(column: Column) -> bool:
    values = first_numbers(column, is_count=True)
    is_whole = len(values) > 0 and not (values % 1).any() and np.mean(values < 0) < 0.1
    return bool(is_whole and np.ptp(values) > 0 and words_of(column.name).isdisjoint(_TRAIT_WORDS))


def holds_counts(
    table: Table, time: Any, by: Any, stretches: Sequence[tuple[Any, Any]] = ()
) -> bool:
    """Say whether the rows are bins, and not events. `stretches` are the gaps that were declared.

    Counts are named so, or stand beside times that are a grid with a row to each bin.
    """
    is_blank = (c.kind == "missing" and folded(c.name) in COUNT_WORDS for c in table.columns)
    if len(wide_columns(table)) > 1 or any(is_blank):
        return True
    names = [columns.named(table, each, "by") for each in columns.several(by)]
    valued = [c for c in table.columns if c.kind in ("number", "date") and c not in names]
    if len(valued) == 2 and columns.only_numbers_rows(valued[0]) and table.has_header:
        valued = valued[1:] if time is None and _may_be_counts(valued[1]) else valued
    has_parts = len(parts_among(table.columns, names)) > 1
    if not valued or (len(valued) < 2 and not has_parts):
        return bool(valued) and time is None and _is_one_column_of_counts(valued[0], stretches)
    is_plain_pair = not table.has_header and len(valued) == 2 and time is None
    labels = columns.time_column(table, 0 if is_plain_pair else time, names, bool(names))
    others = _unexplained(table, [*labels.sources, *names])
    if any(folded(column.name) in COUNT_WORDS for column in others):
        return True
    if not others:
        return False
    reader = TimeReader(replace(table.dialect, tz=None), None, None)
    times = pd.Index(reader.times(labels, are_labels=True))
    if not (others := [column for column in others if not _are_steps_of(column, times)]):
        return False
    if (share := _share_of_bins(table, times, names)) < _SOME:
        return False
    evenness, likely = _evenness(times), list(filter(_may_be_counts, others))
    # Rates beside dates are refused as counts. A few times may be even by chance, though.
    is_telling = len(times) >= _LEAST or labels.kind == "date" or likely
    if evenness > _EVEN and share >= _NEARLY_ALL and is_telling:
        return True
    if likely and len(times) >= _LEAST:
        question = (
            f"{table.name} has one row to a time, with whole numbers in {columns.listed(likely)}. "
            f"If those count events, give count={likely[0].name!r}; if each row is one event, "
            "--kind events."
        )
        if evenness > _PARTLY_EVEN or _is_one_a_day(times):
            raise DataError(question)
        if isinstance(times, pd.DatetimeIndex) and times.is_normalized and share == 1:
            warn(question)
    return False


def notice_counts(labels: Column, times: Any, taken: Sequence[Column]) -> None:
    """Warn if what were taken for events are evidently bins, each with its count."""
    head = pd.Index(times[:_JUDGED])
    is_whole = isinstance(head, pd.DatetimeIndex) or not (np.asarray(head) % 1).any()
    if len(head) < 20 or not is_whole or head.has_duplicates:
        return
    if _evenness(head) < 0.4 and not _is_one_a_day(head):
        return
    others = filter(_may_be_counts, _unexplained(labels.table, [*labels.sources, *taken]))
    if likely := [column for column in others if not _are_steps_of(column, head)]:
        warn(
            f"{labels.table.name} has a row for each step of a grid, and the whole numbers in "
            f"{columns.listed(likely)} were left. If those count events, use pg.read_counts; if "
            f"each row is one event, say so with time={labels.sources[0].name!r}."
        )
