"""Read cases with the dates of their reports."""

import re
from typing import Any

import numpy as np

from pointgap.observations.errors import DataError
from pointgap.observations.files import columns
from pointgap.observations.files.cells import COUNT_WORDS, folded
from pointgap.observations.files.numbers import numbers_of
from pointgap.observations.files.reading import (
    each_series,
    on_usable_rows,
    opened,
    refuse_unknown,
    report_left_out,
    series_of,
)
from pointgap.observations.files.table import Column, Table
from pointgap.observations.files.times import TimeReader
from pointgap.observations.record import keeping_warnings
from pointgap.observations.reports import Reports

_REPORTED = re.compile("report|notif|receiv|meld|regist|confirm|as_?of|issue", re.IGNORECASE)


def _two_columns(table: Table, time: Any, reported: Any, taken: list[Column]) -> list[Column]:
    """Of two columns of dates, the reports' is the one whose name says so."""
    found = [
        None if name is None else columns.named_times(table, name, option)
        for option, name in (("time", time), ("reported", reported))
    ]
    dates = [each for each in table.columns if each.kind == "date" and each not in (*taken, *found)]
    if found[1] is None:
        named = [each for each in dates if _REPORTED.search(each.name)]
        unnamed = dates if len(dates) > 1 or found[0] is not None else []
        found[1] = columns.only(table, named or unnamed, "dates of the reports", "reported")
    if found[0] is None:
        others = [each for each in dates if each is not found[1]]
        found[0] = columns.only(table, others, "dates of the cases", "time")
    return found  # type: ignore[return-value]


def _count_column(table: Table, count: Any, taken: list[Column]) -> Column | None:
    """A line list may have numbers too, such as ages, so only a name makes one the count."""
    if count is not None:
        return columns.named(table, count, "count")
    numbers = [each for each in table.columns if each.kind == "number" and each not in taken]
    named = [each for each in numbers if folded(each.name) in COUNT_WORDS | {"confirm", "value"}]
    # Counts that are blank or like "<5" must be refused, or each row would count as one case.
    named = named or [c for c in table.columns if folded(c.name) in COUNT_WORDS and c not in taken]
    if not named and len(numbers) == 1 and len(table.columns) == len(taken) + 1:
        raise DataError(
            f"{table.name} has the numbers {columns.listed(numbers)} beside its dates. If they are "
            "the cases, name them with count=; if each row is one case, drop that column."
        )
    return columns.only(table, named, "counts", "count") if named else None


@keeping_warnings
def read_reports(
    path: Any,
    *,
    time: Any = None,
    reported: Any = None,
    count: Any = None,
    as_of: Any = None,
    max_delay: int | None = None,
    width: Any = None,
    by: Any = None,
    tz: Any = None,
    unusable: str = "raise",
    **options: Any,
) -> Any:
    """Read a line list, or counts by both dates, from any file that `read_counts` takes.

    Parameters
    ----------
    time, reported
        The columns of when each case happened, and of when it was reported. They are needed unless
        the file has two of dates, and the name of one says "report" or the like.
    count
        The column of the cases. Without one, each row is a case.
    as_of, max_delay, width
        As for `Reports`. Many series share one `as_of`.
    by, tz, unusable, **options
        As for `read_events`. A row is unusable if it lacks a date, or its report comes first.

    Examples
    --------
    >>> import pandas as pd
    >>> days = pd.date_range("2024-03-01", periods=6)
    >>> len(pg.read_reports(pd.DataFrame({"onset": days[:5], "reported": days[1:]})))
    6
    """
    options["tz"] = tz
    table = opened(path, options, unusable, time, reported, count, by)
    refuse_unknown(options, read_reports, Reports)

    def read() -> Any:
        names = [columns.named(table, name, "by") for name in columns.several(by)]
        dates = _two_columns(table, time, reported, names)
        cases = _count_column(table, count, [*names, *(c for each in dates for c in each.sources)])
        table.uses = {"times": dates[:1], "reports": dates[1:], "series": names}
        table.uses["counts"] = [cases] if cases else []
        reader = TimeReader(table.dialect, None, None)
        happened, made = (_times(reader, each) for each in dates)
        counts = np.ones(len(made)) if cases is None else numbers_of(cases, is_count=True)
        if cases and (is_bad := ~np.isfinite(counts) | (counts != np.rint(counts))).any():
            cases.refuse(is_bad, "is no whole number of cases. Correct it.")
        if type(happened) is type(made) and (is_early := _is_early(happened, made)).any():
            dates[1].refuse(is_early, f"is before the case's own date in {dates[0].name!r}.")
        shared: dict[str, Any] = {"max_delay": max_delay, "width": width}
        shared["as_of"] = _last_of(made) if as_of is None and names else as_of
        return each_series(
            table,
            series_of(names) if names else None,
            lambda _, rows: Reports(happened[rows], made[rows], count=counts[rows], **shared),
        )

    reports = on_usable_rows(table, read)
    report_left_out(table)
    return reports


def _times(reader: TimeReader, column: Column) -> Any:
    if column.is_missing.any():
        column.refuse(column.is_missing, "is missing, and a case needs both of its dates.")
    return reader.for_column(column).times(column)


def _is_early(happened: Any, made: Any) -> Any:
    """A report may have only the date of a case that has a time."""
    return np.asarray(made < (happened.normalize() if hasattr(happened, "tz") else happened))


def _last_of(made: Any) -> Any:
    return made.max().date() if hasattr(made, "tz") else made.max()
