"""Cases by when they happened and when they were reported, of which the latest are yet to come."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pointgap.observations.arrays import Floats, Instants, Ints
from pointgap.observations.clock import CalendarClock, Clock, clock_for
from pointgap.observations.counts import Counts, histogram_of
from pointgap.observations.errors import DataError, counted, warn, whole_number
from pointgap.observations.histogram import Histogram
from pointgap.observations.labels import Grid, grid_of
from pointgap.observations.limits import refuse_too_many
from pointgap.observations.parsing import parse_times
from pointgap.observations.record import keeping_warnings
from pointgap.observations.triangle import Triangle
from pointgap.observations.widths import MonthWidth, read_width, wall_time

_DAY = pd.Timedelta("1D")
_FEWEST_BINS, _COVERED, _MOST_DELAYS = 4, 0.99, 200


class Reports(Counts):
    """An immutable record of cases that are reported late. What it misses is what is to come.

    Parameters
    ----------
    time, reported
        For each row: when the case happened, and when it was reported. Dates, or numbers.
    count
        The cases of each row, 1 unless given. A negative count retracts earlier reports.
    as_of
        The time up to which all reports are in: the last one, unless given. The record runs through
        its bin, and later rows are left out.
    max_delay
        In bins. Later reports count as made at that delay. Unless given, it covers 99% of them.
    width
        Of a bin, as "week". Unless given, that of the `time` labels, or for exact times a day.

    Examples
    --------
    >>> reports = pg.Reports([1, 1, 2, 3, 4, 5], [1, 2, 3, 4, 4, 5], count=[2, 3, 4, 5, 1, 2])
    >>> reports
    Reports: 17 so far in 5 bins of 1, from 1 to 5
      delays of up to 1 bin, so the bins from 5 are incomplete
    >>> reports.to_series().tolist()
    [5.0, 4.0, 5.0, 1.0, 2.0]
    """

    __slots__ = ("_triangle",)

    @keeping_warnings
    def __init__(
        self,
        time: Any,
        reported: Any,
        *,
        count: Any = None,
        as_of: Any = None,
        max_delay: int | None = None,
        width: Any = None,
    ) -> None:
        clock, times, made = _instants(time, reported)
        counts, grid = _counts(count, len(times)), _grid(clock, times, width)
        bins = grid.locate(times)
        if (is_early := grid.locate(made) < bins).any():
            row = int(is_early.argmax())
            raise DataError(
                f"Row {row} was reported at {clock.show(made[row])}, before it happened at "
                f"{clock.show(times[row])} ({is_early.sum()} such in all). Correct the dates, or "
                "leave such rows out; if all are so, swap time and reported."
            )
        now = _last_instant(grid, made, as_of)
        if not (is_in := made <= now).any():
            raise DataError(
                f"Nothing had been reported by as_of={as_of!r}: the first report is at "
                f"{clock.show(made.min())}."
            )
        first, last = int(bins[is_in].min()), int(grid.locate(np.array([now]))[0])
        edges, size = grid.edges(first, last + 1), last + 1 - first
        if size < _FEWEST_BINS:
            raise DataError(
                f"The reports cover {counted(size, 'bin')} of {grid.width}, too few to learn their "
                f"delays from. At least {_FEWEST_BINS} are needed."
            )
        delays = (last - _bins_before(grid, made, now) - bins)[is_in].clip(0)
        bins, counts = bins[is_in] - first, counts[is_in]
        longest = _longest_delay(bins, delays, counts, size, max_delay)
        refuse_too_many(size * (longest + 1), "The bins by delay", "Use wider bins.", "counts")
        cells = np.zeros((size, longest + 1))
        np.add.at(cells, (bins, delays.clip(max=longest)), counts)
        labels = grid.labels(edges, getattr(time, "name", None))
        _refuse_overdrawn(labels, cells)
        empty = Histogram(clock, grid.width, labels, edges, np.zeros(size), np.ones(size))
        triangle = Triangle(cells, 7 if grid.width.nominal == _DAY else 1)
        self._set(empty, triangle, triangle.rough_shares)
        if silent := self._triangle.silent:
            warn(
                f"Nothing at all was reported in the last {counted(silent, 'bin')}, though much "
                "usually is. Those reports are taken as still to come. If as_of is too late, "
                "correct it."
            )

    def _set(self, bins: Histogram, triangle: Triangle, shares: Floats) -> None:
        self._triangle = triangle
        self._histogram = replace(bins, counts=triangle.cells.sum(axis=1), watched=shares)

    @property
    def max_delay(self) -> int:
        """The longest delay, in bins."""
        return self._triangle.max_delay

    def to_series(self) -> pd.Series:
        """Return each bin's cases, as reported so far."""
        return pd.Series(self._histogram.counts.copy(), self._histogram.labels.copy(), name="count")

    def hide(self, first: Any, last: Any) -> NoReturn:
        """Refuse: reports have no gaps."""
        raise DataError("Reports have no gaps to hide. For a trial, give an earlier as_of=.")

    def between(self, first: Any, last: Any) -> "Reports":
        """Return the bins from `first` to `last`, as they stood at the end of that."""
        bins = np.flatnonzero(self._select(first, last, "The stretch to keep"))
        return reports_up_to(self, int(bins[-1]) + 1, int(bins[0]))

    def __repr__(self) -> str:
        histogram = self._histogram
        first, last, recent = histogram.labels[[0, -1, histogram.incomplete[0]]].astype(str)
        return (
            f"Reports: {histogram.total:.0f} so far in {counted(len(self), 'bin')} of "
            f"{histogram.width}, from {first} to {last}\n  delays of up to "
            f"{counted(self.max_delay, 'bin')}, so the bins from {recent} are incomplete"
        )


def triangle_of(reports: Reports) -> Triangle:
    """Return the reports by delay, for the models."""
    return reports._triangle  # noqa: SLF001


def reports_from(bins: Histogram, triangle: Triangle, shares: Floats) -> Reports:
    """Return the record of this triangle on these bins, with rough `shares` of what has come."""
    reports = Reports.__new__(Reports)
    reports._set(bins, triangle, shares)  # noqa: SLF001
    return reports


def reports_up_to(reports: Reports, stop: int, first: int = 0) -> Reports:
    """Return the bins from `first` up to `stop`, with what had been reported by then."""
    triangle = triangle_of(reports).as_of(stop)
    if stop - first < _FEWEST_BINS:
        raise DataError(f"Reports need at least {_FEWEST_BINS} bins, not {stop - first}.")
    kept = replace(triangle, cells=triangle.cells[first:])
    return reports_from(histogram_of(reports).part(first, stop), kept, kept.rough_shares)


def are_reports(data: Any) -> bool:
    """Say whether it is `Reports`, or a dict of them."""
    records = data.values() if isinstance(data, Mapping) else [data]
    return any(isinstance(each, Reports) for each in records)


def _instants(time: Any, reported: Any) -> tuple[Clock, Instants, Instants]:
    times, made = parse_times(time, "time"), parse_times(reported, "reported")
    if len(times) != len(made) or not len(times):
        raise DataError(
            f"time and reported need an entry for each row, and have {len(times)} and {len(made)}."
        )
    if type(times) is not type(made):
        raise DataError("time and reported must both be dates, or both be numbers.")
    if (getattr(times, "tz", None) is None) != (getattr(made, "tz", None) is None):
        raise DataError("Only one of time and reported has a zone. Give both one, or neither.")
    clock = clock_for(times, None, None)
    return clock, clock.store(times), clock.store(made)


def _counts(count: Any, rows: int) -> Floats:
    if count is None:
        return np.ones(rows)
    if np.shape(count) != (rows,):
        raise DataError(f"count needs a number for each of the {rows} rows.")
    given = pd.Series(list(count)) if not hasattr(count, "dtype") else pd.Series(count)
    counts = pd.to_numeric(given, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    if (is_bad := ~(np.abs(counts) < 2**53) | (counts != np.rint(counts))).any():
        row = int(is_bad.argmax())
        raise DataError(f"count[{row}] is {given.tolist()[row]!r}, not a whole number of cases.")
    return np.asarray(counts)


def _grid(clock: Clock, times: Instants, width: Any) -> Grid:
    """Labels keep their own grid, such as weeks from Sunday. Exact times get a round one."""
    labels = np.unique(times)
    is_dated = isinstance(clock, CalendarClock)
    are_exact = is_dated and not pd.DatetimeIndex(wall_time(clock, labels)).is_normalized
    if width is None and not are_exact:
        return grid_of(pd.Index(clock.present(labels)), None)[0]
    step = read_width(clock, "1D" if width is None else width)
    starts = step.edges(clock, labels[0], step.locate(clock, labels[0], labels))
    is_own = len(labels) > 1 and not are_exact and (starts == labels).all()
    return Grid(clock, step, labels[0] if is_own else step.natural_anchor(clock, labels[0]))


def _last_instant(grid: Grid, made: Instants, as_of: Any) -> Any:
    """A date stands for its whole day, and so does the last report."""
    clock = grid.clock
    now, is_whole_day = (made.max(), False) if as_of is None else clock.bound(as_of, "as_of", True)
    if isinstance(clock, CalendarClock) and not is_whole_day and grid.width.nominal >= _DAY:
        shown = clock.present(np.array([now]))[0]
        if as_of is None or shown == shown.normalize():
            now, is_whole_day = clock.bound(shown.date(), "as_of", is_end=True)
    return clock.unrank(clock.rank(np.array([now])) - int(is_whole_day))[0]


def _bins_before(grid: Grid, made: Instants, now: Any) -> Ints:
    """Count back in whole bins from `now`, so that on a Wednesday every week ends on one."""
    if isinstance(grid.width, MonthWidth):
        return np.asarray(grid.locate(np.array([now])) - grid.locate(made))
    if isinstance(grid.clock, CalendarClock):
        passed = wall_time(grid.clock, now) - wall_time(grid.clock, made)
        return np.asarray(passed // grid.width.nominal.to_timedelta64())
    return np.asarray(np.floor((now - made) / grid.width.nominal + 1e-9), np.int64)


def _longest_delay(bins: Ints, delays: Ints, counts: Floats, size: int, given: Any) -> int:
    """Only the older half of the bins has had the time to show long delays."""
    is_old = (bins < size / 2) & (counts > 0)
    by_delay = np.cumsum(np.bincount(delays[is_old], counts[is_old], 2))
    usual = max(int(np.searchsorted(by_delay, _COVERED * by_delay[-1])), 1)
    longest = min(usual, _MOST_DELAYS) if given is None else whole_number("max_delay", given)
    if longest > _MOST_DELAYS:
        raise DataError(f"max_delay={longest} is over {_MOST_DELAYS} bins. Use wider ones.")
    if longest >= size:
        warn(
            f"The record has only {size} bins, so delays of {size} to {longest} were never seen. "
            "Their share is carried on from the shorter ones, by a guess."
        )
    elif given is None and usual > size / 2:
        warn(
            f"Delays reach {usual} bins, in a record of only {size}, so longer ones may not have "
            "shown yet. They are left out of the nowcast, unless you give max_delay=."
        )
    return longest


def _refuse_overdrawn(labels: pd.Index, cells: Floats) -> None:
    if (is_negative := (np.cumsum(cells, axis=1) < 0).any(axis=1)).any():
        raise DataError(
            f"More cases of {labels[is_negative.argmax()]} are retracted than had been reported. "
            "If count holds running totals, give their differences."
        )
