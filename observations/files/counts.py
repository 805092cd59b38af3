"""`read_counts`."""

import re
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pointgap.observations.arrays import Bools, Floats
from pointgap.observations.counts import Counts, counts_from, histogram_of
from pointgap.observations.errors import DataError, warn
from pointgap.observations.files import columns
from pointgap.observations.files.bounds import bounds_in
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
from pointgap.observations.labels import aligned
from pointgap.observations.limits import MOST_BINS_IN_ALL
from pointgap.observations.parsing import is_number
from pointgap.observations.record import keeping_warnings
from pointgap.observations.totals import REMEDY, FallError
from pointgap.observations.windows import holds, read_bounds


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


def _bounds_in(column: Column) -> Floats:
    """Return (least, most) for each cell such as <5 and each suppressed one; NaN for the others."""
    cells = column.text.dictionary_encode()
    found = [bounds_in(cell) or (np.nan, np.nan) for cell in cells.dictionary.to_pylist()]
    bounds: Floats = np.array(found, np.float64).reshape(-1, 2)[np.asarray(cells.indices)]
    bounds[column.is_missing] = np.nan
    for mark, own in column.table.dialect.bounds.items():
        bounds[column.holds(mark)] = own
    if (is_bad := np.fmax(bounds[:, 0], 0) > bounds[:, 1]).any():
        column.refuse(is_bad, "is no count, and none lies within those bounds.", spoils="cell")
    return bounds


def _numbers_and_bounds(column: Column) -> tuple[Floats, Floats | None]:
    """Return the numbers, NaN where a cell has bounds instead; and those, if any has."""
    if not column.table.dialect.bounds:
        with suppress(RowError):
            return numbers_of(column, is_count=True), None
    bounds = _bounds_in(column)
    is_bounded = ~np.isnan(bounds[:, 1])
    try:
        counts = numbers_of(column.blanked(is_bounded), is_count=True)
    except RowError as error:
        error.column = error.column and column
        raise
    # Where zeros are published, "<5" is not one.
    least = np.minimum((counts == 0).any(), bounds[:, 1])
    bounds[:, 0] = np.where(np.isnan(bounds[:, 0]), least, bounds[:, 0])
    return counts, bounds if is_bounded.any() else None


def _counts_in(column: Column, options: Mapping[str, Any]) -> tuple[Floats, Floats | None]:
    (counts, bounds), negative = _numbers_and_bounds(column), options["negative"]
    marks = [*filter(bounds_in, column.table.dialect.marks)]
    if marks and not options.get("cumulative"):
        warn(
            f"The counts written as {marks[0]} are taken as wholly unknown, and may be filled "
            "with numbers far outside those bounds. To have them read as bounds, leave them out "
            "of missing=."
        )
    if (is_bad := (counts > np.floor(counts)) | np.isinf(counts)).any():
        fault = "is no count. Counts are whole: name another column with count=, or check decimal=."
        is_rare = is_bad.sum() <= np.count_nonzero(counts > 0) / 2
        column.refuse(is_bad, fault, spoils="cell" if is_rare else None)
    if negative == "raise" and (is_negative := counts < 0).any():
        fault = f"is no count. {REMEDY} If it is a code for a missing count, name it with missing=."
        column.refuse(is_negative, fault, spoils=None)
    return counts, bounds


def _with_bounds(options: dict[str, Any], own: pd.Series, bounds: Floats, rows: Any) -> Any:
    """Return the options with the bounds of these rows, which come before the user's own."""
    numbers = np.arange(len(bounds))[rows]
    least, most = bounds[numbers].T
    least[pd.Index(numbers).duplicated(keep=False)] = 0  # Either half of an hour that repeats.
    ends = {}
    for name, end in {"lower": least, "upper": most}.items():
        ends[name] = pd.Series(end, own.index)
        if is_number(given := options.get(name)):
            ends[name] = ends[name].fillna(given)
        elif given is not None:
            ends[name] = ends[name].fillna(aligned(given, own.index, name))
    return options | ends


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
                counts, bounds = _numbers_and_bounds(column)
            except RowError:
                continue
            least, most = (0, 0) if bounds is None else np.nansum(bounds, axis=0)
            is_within = least <= int(digits) - np.nansum(counts) <= most
            if not is_within and int(digits) not in (
                np.nansum(counts),
                np.nanmax(counts, initial=0),
            ):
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
    is_column = isinstance(effort := options.get("effort"), str)
    sizes = columns.named(table, effort, "effort") if is_column else None
    labels, values, shares = columns.count_columns(table, time, count, names, exposure, sizes)
    uses: dict[str, Any] = {
        "times": [labels],
        "counts": values,
        "exposure": [shares],
        "effort": [sizes],
    }
    table.uses = {use: [*filter(None, own)] for use, own in (uses | {"series": names}).items()}
    index, taken = None, [*values, *names, shares, sizes, *(labels.sources if labels else ())]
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
    read = {column: _counts_in(column, options) for column in values}
    series, owners = {}, {}
    for owner, rows in rows_of.items():
        parts = owner if isinstance(owner, tuple) else (owner,)
        for column in values:
            key = owner if not is_wide else (*parts, column.name) if names else column.name
            series[key] = column, *bins.series(column, read[column][0], rows)
            owners[key] = owner if names else key
    if len(series) < len(rows_of) * len(values):
        raise DataError(f"count= names a column twice, or {table.name} has two of one name.")
    bins.refuse_repeats(series, names, taken)
    warn_if_unused(gaps, owners.values())
    exposure, size = exposure if shares is None else numbers_of(shares), 0
    efforts = None if sizes is None else numbers_of(sizes)

    def build(key: Any, _: Any) -> Counts:
        nonlocal size
        column, own, rows = series[key]
        bounds, stated = read[column][1], options
        if bounds is not None:
            stated = _with_bounds(options, own, bounds, rows)
        if efforts is not None:
            stated = stated | {"effort": efforts[rows]}
        notice_skipped_hour(
            own.index, (own if bounds is None else own.fillna(stated["upper"])).to_numpy()
        )
        share = exposure if shares is None else exposure[rows]
        own_gaps = own_stretches(gaps, owners[key], "gaps")
        try:
            record = Counts(own, gaps=own_gaps, exposure=share, **stated)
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
    suppressed: Mapping[Any, Any] | None = None,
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
    suppressed
        The (least, most) that each mark for a suppressed count stands for, as {"*": (1, 4)}. Cells
        such as <5, ≤4, 1-4 and >100 need none. <5 excludes 0 if the column shows zeros.
    **options
        As for `Counts`. `gaps` may be a file, and `effort` may name a column. So may `exposure`,
        one of fractions or of true and false; one of the latter, with a name such as "reported",
        is found by itself. If the file leaves them open: `dayfirst`, `decimal`, `encoding`,
        `missing`, `sep` and `sheet`.

    Examples
    --------
    >>> import pandas as pd
    >>> weir = pd.DataFrame({"date": ["01-Jul", "02-Jul"], "2023": [4, 9], "2024": [7, None]})
    >>> pg.read_counts(weir).gaps
    [(Timestamp('2024-07-02 00:00:00'), Timestamp('2024-07-02 00:00:00'))]
    """
    refuse_unknown(options, read_counts, Counts)
    options |= {"weeks": weeks, "tz": tz, "negative": negative, "suppressed": suppressed}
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
