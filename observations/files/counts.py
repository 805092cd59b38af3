"""`read_counts`."""

import re
from collections.abc import Mapping
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pointgap.observations.arrays import Bools, Floats
from pointgap.observations.counts import Counts, counts_from, histogram_of
from pointgap.observations.errors import DataError, warn
from pointgap.observations.files import columns
from pointgap.observations.files.cells import matches
from pointgap.observations.files.dates import start_of_week
from pointgap.observations.files.numbers import numbers_of
from pointgap.observations.files.reading import (
    WHOLE,
    WholeFileError,
    each_series,
    on_usable_rows,
    opened,
    refuse_unknown,
    report_left_out,
    series_of,
)
from pointgap.observations.files.stretches import (
    origin_of_times,
    own_stretches,
    stretches_of,
    warn_if_unused,
)
from pointgap.observations.files.table import Column, RowError, Table
from pointgap.observations.files.times import TimeReader
from pointgap.observations.files.wide import as_long
from pointgap.observations.files.zones import bins_in_zone, hint_at_clocks, notice_skipped_hour
from pointgap.observations.limits import MOST_BINS_IN_ALL
from pointgap.observations.record import keeping_warnings
from pointgap.observations.totals import REMEDY, FallError
from pointgap.observations.windows import holds, read_bounds

_BOUND = r"^([<>≤≥]=? ?\d+|\d+ ?(-|–|to) ?\d+|\d+\+)$"


def _within(counts: Counts, windows: Any) -> Counts:
    """Return the counts with every bin outside the windows missing."""
    histogram = histogram_of(counts)
    bounds = read_bounds(histogram.clock, windows, "windows").as_closed(histogram.clock)
    is_out = ~holds(bounds, histogram.clock.store(histogram.labels))
    if (lost := np.flatnonzero(is_out & (histogram.counts > 0))).size:
        warn(
            f"The windows leave out counts other than zero, first {histogram.counts[lost[0]]:g} at "
            f"{histogram.labels[lost[0]]}."
        )
    return counts_from(histogram.without(is_out))


def _refuse_bounds(column: Column) -> None:
    """A cell such as <5 is not missing: filled as if it were, it would get far too much."""
    if (is_bound := matches(column.text, _BOUND) & ~column.is_missing).any():
        fault = "bounds a count, and bounds are not read. Write a count within them in its place."
        column.refuse(is_bound, fault, spoils=None)


def _counts_in(column: Column, negative: str) -> Floats:
    try:
        counts = numbers_of(column, is_count=True)
    except RowError:
        _refuse_bounds(column)
        raise
    if bounds := [mark for mark in column.table.dialect.marks if re.match(_BOUND, mark)]:
        warn(
            f"The counts written as {bounds[0]} are taken as wholly unknown, and may be filled "
            "with numbers far outside those bounds. Write counts within them in their place."
        )
    if (is_bad := (counts > np.floor(counts)) | np.isinf(counts)).any():
        fault = "is no count. Counts are whole: name another column with count=, or check decimal=."
        is_rare = is_bad.sum() <= np.count_nonzero(counts > 0) / 2
        column.refuse(is_bad, fault, spoils="cell" if is_rare else None)
    if negative == "raise" and (is_negative := counts < 0).any():
        fault = f"is no count. {REMEDY} If it is a code for a missing count, name it with missing=."
        column.refuse(is_negative, fault, spoils=None)
    return counts


def _check_summaries(table: Table, values: list[Column]) -> None:
    """A total that the rows do not add up to shows that some are lost, or that it is no total."""
    for summary in table.summaries:
        for column in values:
            digits = re.sub(
                r"[.,]0{1,2}$|[ ,.'’\xa0\u202f](?=\d{3})", "", summary.cells[column.name]
            )
            if summary.is_mean or not digits.isdecimal():
                continue
            try:
                counts = numbers_of(column, is_count=True)
            except RowError:
                continue
            if int(digits) not in (np.nansum(counts), np.nanmax(counts, initial=0)):
                warn(
                    f"{summary.place} is left out as a total, but its {int(digits):,} is not the "
                    f"{np.nansum(counts):,.0f} that {column.name!r} adds up to. Are rows missing?"
                )


def _notice_unlabelled(table: Table, reader: TimeReader, taken: list[Any]) -> None:
    """Bins that are only numbered cannot show that one is absent."""
    for option, value in {"origin": reader.origin, "tz": table.dialect.tz}.items():
        if value is not None:
            raise DataError(
                f"{option}= needs a column of times, and {table.name} has none. Name it with time=."
            )
    if (skips := np.flatnonzero(np.diff(table.lines) > 1)).size:
        warn(
            f"{table.place(skips[0] + 1)} follows an empty row, which is skipped. With no column "
            "of times, a missing count must be written as NA."
        )
    if table.index is not None and len(table.columns) == 1 and len(table.index) > 1:
        steps = np.diff(table.index)
        are_years = table.index[0] >= 1800 and table.index[-1] <= 2100
        # Even steps are what is left of a frame from which one series was picked.
        if steps.min() > 0 and (are_years or np.ptp(steps) > 0):
            warn(
                f"The index, from {table.index[0]} to {table.index[-1]}, has no name, so the bins "
                "are numbered from 0. To label them by it, use .rename_axis('time'); if not, "
                ".reset_index(drop=True)."
            )
    for column in table.columns:
        head = column.head
        is_label = column not in taken and column.kind == "text" and len(head.unique()) > 2
        if is_label and matches(head, r"(^|\D)(19|20)\d\d(\D|$)").all():
            warn(
                f"{column.place(0)} cannot be read as a time, so the bins are numbered from 0 and "
                "an absent one is not seen. Write it as 2024-03-31."
            )


class _Bins:
    """The label of each row, by which rows become series."""

    def __init__(self, labels: Column | None, index: pd.Index | None, are_sums: bool) -> None:
        self.labels, self.index, self.are_sums = labels, index, are_sums

    def series(self, column: Column, counts: Floats, rows: Any) -> tuple[pd.Series, Any]:
        """Return these rows as one series, and the row that each of its counts came from."""
        labels, zone = self.labels, column.table.dialect.tz
        index = None if self.index is None else self.index[rows]
        if labels is None or zone is None:
            return pd.Series(counts[rows], index, name=column.name, copy=False), rows
        own = np.arange(len(counts))[rows]

        def refuse(is_bad: Bools, fault: str) -> NoReturn:
            labels.refuse(np.isin(np.arange(len(counts)), own[is_bad]), fault)

        local = bins_in_zone(index, counts[rows], zone, self.are_sums, refuse)
        return pd.Series(local.counts, local.labels, name=column.name), own[local.rows]

    def refuse_repeats(self, series: Mapping[Any, Any], by: list[Column], taken: list[Any]) -> None:
        """Raise for rows that share a bin. They may be skipped only if nothing explains them."""
        if self.labels is None or self.index is None:
            return
        numbers = np.arange(len(self.index))
        is_repeat, disputes = np.zeros(len(numbers), bool), dict[Column, Bools]()
        for column, own, rows in series.values():
            # An index that is known to rise needs no hash table to find its repeats.
            _ = own.index.is_monotonic_increasing
            if own.index.has_duplicates:
                is_repeat[numbers[rows][own.index.duplicated()]] = True
                is_disputed = own.groupby(level=0).transform("nunique", dropna=False) > 1
                mask = disputes.setdefault(column, np.zeros(len(numbers), bool))
                mask[numbers[rows][np.asarray(is_disputed)]] = True
        if not is_repeat.any():
            return
        fault, table = "repeats an earlier bin.", self.labels.table
        if hint := table.dialect.tz is None and hint_at_clocks(self.index[is_repeat]):
            self.labels.refuse(is_repeat, f"{fault} {hint}", spoils=None)
        if found := columns.naming_series(table, self.index, taken, by):
            names = [column.name for column in found]
            hint = f"For a series each, give by={names[0] if len(names) == 1 else names!r}."
            self.labels.refuse(is_repeat, f"{fault} {hint}", spoils=None)
        fault += " For several series give by=; if each row is an event, use read_events and .bin."
        disputed = next((column for column, mask in disputes.items() if mask.any()), None)
        if is_repeat.mean() > 0.2 and disputed:
            self.labels.refuse(is_repeat, fault, spoils=None)
        if disputed and table.skips:
            disputed.refuse(disputes[disputed], "differs from another count of its bin.", "cell")
        self.labels.refuse(is_repeat, fault)


def _read(
    table: Table,
    named: tuple[Any, Any, Any],
    reader: TimeReader,
    windows: Any,
    options: dict[str, Any],
) -> Any:
    """Return the record or the dict of records, from the columns `named` as time, count and by."""
    (time, count, by), options = named, dict(options)
    exposure, given = options.pop("exposure", None), options.pop("gaps", None)
    names = [columns.named(table, each, "by") for each in columns.several(by)]
    labels, values, shares = columns.count_columns(table, time, count, names, exposure)
    uses: dict[str, Any] = {"times": [labels], "counts": values, "exposure": [shares]}
    table.uses = {use: [*filter(None, own)] for use, own in (uses | {"series": names}).items()}
    index, taken = None, [*values, *names, shares, *(labels.sources if labels else ())]
    if labels is None:
        _notice_unlabelled(table, reader, taken)
    else:
        reader = reader.for_column(labels)
        times = origin_of_times(reader, labels, windows, given).times(labels, are_labels=True)
        index = pd.Index(times, name=labels.name, copy=False)
    table.reader = reader = reader.knowing(index, table.weeks)
    is_wide = isinstance(count, list | tuple | pd.Index)
    watched = stretches_of(reader, windows, "windows", names, is_wide)
    gaps = stretches_of(reader, given, "gaps", names, is_wide)
    if reader.weeks and np.ndim(options.get("backlog", 0)):
        options["backlog"] = [start_of_week(each, reader.weeks) for each in options["backlog"]]
    if watched is not None:  # Windows say which rows are missing, so the others need no remark.
        options.setdefault("absent", "missing")

    rows_of = series_of(names) if names else WHOLE
    bins = _Bins(labels, index, bool(options.get("cumulative")))
    read = {column: _counts_in(column, options["negative"]) for column in values}
    series, owners = {}, {}
    for owner, rows in rows_of.items():
        parts = owner if isinstance(owner, tuple) else (owner,)
        for column in values:
            key = owner if not is_wide else (*parts, column.name) if names else column.name
            series[key] = column, *bins.series(column, read[column], rows)
            owners[key] = owner if names else key
    if len(series) < len(rows_of) * len(values):
        raise DataError(f"count= names a column twice, or {table.name} has two of one name.")
    bins.refuse_repeats(series, names, taken)
    warn_if_unused(gaps, owners.values())
    exposure, size = exposure if shares is None else numbers_of(shares), 0

    def build(key: Any, _: Any) -> Counts:
        nonlocal size
        column, own, rows = series[key]
        notice_skipped_hour(own.index, own.to_numpy())
        share = exposure if shares is None else exposure[rows]
        own_gaps = own_stretches(gaps, owners[key], "gaps")
        try:
            record = Counts(own, gaps=own_gaps, exposure=share, **options)
        except FallError as error:
            row = np.arange(len(table.lines))[rows][_place_of(own, error)]
            raise WholeFileError(
                f"{column.place(row)} is under the running total before it. {REMEDY}"
            ) from None
        if (size := size + len(record)) > MOST_BINS_IN_ALL:
            raise WholeFileError(
                f"With it the series have {size:,} bins, past the limit of {MOST_BINS_IN_ALL:,} "
                "for one file. Look for a mistyped date, or split the file."
            )
        if watched is None:
            return record
        return _within(record, own_stretches(watched, owners[key], "windows"))

    return each_series(table, series if names or is_wide else None, build)


def _place_of(totals: pd.Series, fall: FallError) -> int:
    """Return the row of that total, whose stamp may differ a little from its bin's label."""
    rows = np.flatnonzero(totals == fall.after)
    return int(rows[np.argmin(abs(totals.index[rows] - fall.label))])


@keeping_warnings
def read_counts(
    path: Any,
    *,
    time: Any = None,
    count: Any = None,
    origin: Any = None,
    unit: Any = None,
    by: Any = None,
    windows: Any = None,
    weeks: str | None = None,
    tz: Any = None,
    negative: str = "raise",
    unusable: str = "raise",
    **options: Any,
) -> Any:
    """Read counts, a row per bin, from CSV, spaced text, xlsx or Parquet, or a DataFrame.

    A table with a column for each year, month or date is read as one record too.

    Parameters
    ----------
    time, count
        The columns' names, or their places counting from 0. Needed only if several could be them.
        `time` may list the parts of a date. A list for `count` gives a dict of records.
    origin, unit
        The date that is time 0, or "julian", for times that are numbers. They count days, or
        `unit`.
    by
        The column that names each row's series, or a list of them. The result is then a dict of
        records, whose keys for a list are tuples.
    windows
        The (first, last) bin of each stretch that was watched, or a file of them.
    weeks
        "iso", which it is unless the header says MMWR, or "mmwr", for the CDC's weeks.
    tz
        The zone of local times, as "Europe/Berlin". The changes of its clocks are then no gaps.
    negative
        For a count under zero, or a running total that falls: "raise", "missing" or "net", as for
        `Counts`.
    unusable
        "raise"; or "skip" rows, counts and series that cannot be used, with a warning of which.
    **options
        As for `Counts`. `gaps` may be a file. `exposure` may name a column of fractions or of true
        and false; one of the latter, with a name such as "reported", is found by itself. If the
        file leaves them open: `dayfirst`, `decimal`, `encoding`, `missing`, `sep` and `sheet`.

    Examples
    --------
    >>> import pandas as pd
    >>> weir = pd.DataFrame({"date": ["01-Jul", "02-Jul"], "2023": [4, 9], "2024": [7, None]})
    >>> pg.read_counts(weir).gaps
    [(Timestamp('2024-07-02 00:00:00'), Timestamp('2024-07-02 00:00:00'))]
    """
    refuse_unknown(options, read_counts, Counts)
    options |= {"weeks": weeks, "tz": tz, "negative": negative}
    table = source = opened(path, options, unusable, time, count, by)
    named, reader = (time, count, by), TimeReader(table.dialect, origin, unit)
    if long := on_usable_rows(source, partial(as_long, source, *named)):
        table, named = long.table, (long.time, long.count, long.by)
        if long.is_seasonal and not options.get("cumulative"):
            options.setdefault("absent", "closed")
    records = on_usable_rows(table, partial(_read, table, named, reader, windows, options))
    source.reader = table.reader
    _check_summaries(source, source.uses["counts"])
    report_left_out(table)
    return records
