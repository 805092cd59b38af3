"""Counts of events in consecutive bins, some of which were not watched."""

from collections.abc import Mapping, Set
from dataclasses import replace
from functools import partial
from operator import length_hint
from typing import Any

import numpy as np
import pandas as pd

from pointgap.observations.absences import closed_bins, notice_absent_rows
from pointgap.observations.arrays import Bools, Floats, Instants, Ints
from pointgap.observations.bounds import (
    checked_bounds,
    refuse_partly_watched,
    warn_if_bounds_overridden,
)
from pointgap.observations.clock import Clock
from pointgap.observations.effort import checked_effort
from pointgap.observations.errors import DataError, counted, unknown, warn
from pointgap.observations.histogram import Histogram, check_counts
from pointgap.observations.labels import NEAR, aligned, grid_of, read_labels
from pointgap.observations.limits import refuse_too_many_bins
from pointgap.observations.parsing import is_number, parse_pairs
from pointgap.observations.record import Record, keeping_warnings
from pointgap.observations.totals import (
    NEGATIVE,
    REMEDY,
    corrected,
    from_running_totals,
    notice_lumps,
    notice_running_totals,
    with_backlog,
)
from pointgap.observations.windows import gap_lines, holds, read_bounds, refuse_too_many_gaps

_ABSENT = ("missing", "zero", "closed")
_NO_BOUNDS: tuple[Ints, Floats] = np.zeros(0, np.int64), np.zeros((0, 2))


class _Unsaid(str):
    """A default that can be told from the same value, given on purpose."""


_MISSING_UNLESS_TOLD = _Unsaid("missing")


class Counts(Record):
    """An immutable record of counts per bin. NaN is missing, and 0 is an observation.

    Parameters
    ----------
    values
        A Series indexed by the date, time or number at which each bin starts; or a plain sequence.
    gaps
        The (first, last) bin of each stretch that was not watched, both included. A gap overrides
        the values stored there. One past the end extends the record.
    exposure
        The watched fraction of each bin, from 0 to 1. The rest of it is imputed.
    absent
        Whether bins that the index skips are "missing", "zero" or "closed". Nothing can happen in a
        closed bin: it is no gap, and nothing is imputed there.
    width
        Of a bin, if the index does not show it: a number, or as "1D", "h", "week", "month".
    backlog
        True if the first count after each gap includes what happened in the gap; or the labels of
        the counts that do.
    cumulative
        True if the values are running totals, so that a gap's total is known. The first is a
        baseline, and its bin is left out.
    negative
        For a count under zero, or a running total that falls: "raise"; take its bin as "missing";
        or "net" it against the latest counts before it, which keeps the net total.
    lower, upper
        The least and the most that each missing count can be, as for suppressed cells: a number
        for all, or a Series with NaN where there is no bound. A declared gap has none.
    effort
        A known positive multiplier of each bin's mean, such as the traps set or the sites that
        reported. Unlike `exposure`, it leaves nothing to be filled. A gap is filled at its own.

    Where the counts call for one of `absent`, `backlog` and `cumulative`, a warning names it.
    Giving that option, with any value, ends the warning.

    Examples
    --------
    >>> counts = pg.Counts([5, float("nan"), 0, 6])
    >>> len(counts), counts.gaps
    (4, [(1, 1)])
    >>> counts.hide(2, 2)
    Counts: 11 seen in 4 bins of 1, from 0 to 3
      observed 2 of them (50%)
      gap from 1 to 2
    >>> pg.Counts([100, 105, None, None, 121, 127], cumulative=True)
    Counts: 27 seen in 5 bins of 1, from 1 to 5
      observed 2 of them (40%)
      gap from 2 to 3, reported late
    >>> pg.Counts([6, None, None, 0, 5], lower=1, upper=4)
    Counts: 11 seen in 5 bins of 1, from 0 to 4
      observed 3 of them (60%), and 2 have bounds
      gap from 1 to 2, holding from 2 to 8
    """

    __slots__ = ("_histogram",)

    @keeping_warnings
    def __init__(
        self,
        values: Any,
        *,
        gaps: Any = None,
        exposure: Any = None,
        absent: str = _MISSING_UNLESS_TOLD,
        width: Any = None,
        backlog: Any = None,
        cumulative: bool | None = None,
        negative: str = "raise",
        lower: Any = None,
        upper: Any = None,
        effort: Any = None,
    ) -> None:
        if negative not in NEGATIVE:
            raise unknown("value of negative,", negative, NEGATIVE)
        if absent not in _ABSENT:
            raise unknown("value of absent,", absent, _ABSENT)
        if not isinstance(cumulative, bool | np.bool_ | None):
            raise DataError(f"cumulative must be True or False, not {cumulative!r:.60}.")
        series = _as_series(values)
        grid, given = grid_of(series.index, width)
        declared = read_bounds(
            grid.clock, parse_pairs(() if gaps is None else gaps, "gaps"), "gaps"
        )
        stretches = grid.as_labels(declared.as_closed(grid.clock))
        reach = given[[given.argmin(), given.argmax()]]
        reach = np.append(reach, grid.locate(stretches.ravel())) if len(stretches) else reach
        edges = grid.edges(int(reach.min()), int(reach.max()) + 1)
        labels, (first, last) = grid.labels(edges, series.index.name), reach[:2] - reach.min()
        stretches = _allowing_for_rounding(stretches, grid.width.argument)
        hidden = _selected(grid.marks(edges), stretches, grid.clock, "gaps")
        # Where the rows are the bins in order, a slice is far quicker than their numbers.
        is_run = last - first + 1 == len(given) and (given[:-1] < given[1:]).all()
        at = slice(first, last + 1) if is_run else given - reach.min()

        stored, watched = _numbers(series, "count"), np.zeros(len(labels))
        watched[first:last], is_seen = absent == "zero", ~np.isnan(stored)
        watched[at] = is_seen
        if exposure is not None:
            watched[at] *= _exposures(exposure, series, is_seen & ~hidden[at])
        is_used = ~hidden[at]
        if negative == "raise" and (is_negative := (stored < 0) & is_used).any():
            row = int(is_negative.argmax())
            raise DataError(
                f"The count {stored[row]:g} at {series.index[row]} (row {row}) is negative. If it "
                f"stands for a missing value, write NaN. {REMEDY}"
            )
        check_counts(series.index, np.abs(stored), watched[at], is_used)
        counts = np.zeros(len(labels))
        counts[at] = stored
        counts[np.isnan(counts)] = 0

        is_absent, is_unknown = np.ones(len(labels), bool), hidden.copy()
        is_absent[at] = False
        is_unknown[:first] = is_unknown[last + 1 :] = True
        is_reported = (watched > 0) & ~is_absent
        _warn_if_overridden(labels, counts, hidden, is_reported, bool(cumulative))
        counts[hidden] = watched[hidden] = 0
        by_bin, bounded, bounds = partial(_by_bin, series.index, labels, at), *_NO_BOUNDS
        if lower is not None or upper is not None:
            is_missing = is_absent & ~is_unknown & (absent == "missing")
            is_missing[at] = ~is_seen
            least, most, shares = (
                by_bin(*each)
                for each in ((lower, "lower"), (upper, "upper"), (exposure, "exposure"))
            )
            if np.ndim(lower):
                warn_if_bounds_overridden(labels, is_missing & hidden & (least > 0))
            is_missing &= ~hidden & (shares != 0)
            bounded, bounds = checked_bounds(labels, least, most, is_missing)
            refuse_partly_watched(labels, bounded, shares)
            is_absent[bounded] = False
        histogram = Histogram(
            grid.clock, grid.width, labels, edges, counts, watched, bounded=bounded, bounds=bounds
        )
        if absent == "closed":
            closed = closed_bins(histogram, is_absent, is_unknown, hidden)
            histogram = replace(histogram, closed=closed)
        reported = np.flatnonzero(is_reported & ~hidden)
        if effort is not None:
            is_counted, is_needed = is_reported & ~hidden, histogram.is_open.copy()
            is_counted[bounded] = True
            if cumulative:  # The baseline's bin is left out.
                is_counted[reported[:1]] = is_needed[reported[:1]] = False
            efforts = checked_effort(labels, by_bin(effort, "effort"), is_counted, is_needed)
            histogram = replace(histogram, effort=efforts)
        if cumulative:
            if len(bounded):
                raise DataError(
                    f"The running total at {labels[bounded[0]]} has bounds, which say next to "
                    "nothing of the counts. Take it as missing: leave lower= and upper= out, or "
                    "name such cells with missing=."
                )
            if not isinstance(backlog, bool | np.bool_ | None):
                raise DataError("Running totals give the total of every gap. Leave backlog= out.")
            histogram = from_running_totals(histogram, reported, hidden, negative)
        else:
            histogram = _from_plain_counts(
                histogram.with_guesses(),
                reported,
                bounded,
                negative,
                backlog,
                cumulative,
                series.name,
            )
            if len(bounded):
                histogram = histogram.with_bounds(bounded, bounds)
                are_all = not (np.ndim(lower) or np.ndim(upper))
                if are_all and backlog is True and not len(histogram.totals):
                    raise DataError(
                        "A count with bounds was reported, and these bounds are for all the "
                        "missing counts, so none is left for backlog=True. Give them as Series, "
                        "or declare the gaps that came late with gaps=."
                    )
        if absent is _MISSING_UNLESS_TOLD:
            notice_absent_rows(histogram, (is_absent & ~is_unknown)[-len(histogram.counts) :])
        self._histogram = _with_few_gaps(histogram)

    def __len__(self) -> int:
        return len(self._histogram.counts)

    @property
    def gaps(self) -> list[tuple[Any, Any]]:
        """The labels of the first and last bin of each run that was not wholly watched.

        Events that `StructuralCox` has binned keep their own gaps.
        """
        histogram = self._histogram
        if histogram.keeps_event_gaps:
            sides = map(histogram.clock.present, histogram.gap_bounds.T)
        else:
            sides = map(histogram.labels.take, histogram.gaps.T)
        firsts, lasts = (side.tolist() for side in sides)
        return list(zip(firsts, lasts, strict=True))

    @property
    def exposure(self) -> pd.Series:
        """The watched fraction of each bin; 1 if it is closed, or held a backlog."""
        histogram = self._histogram
        shares = histogram.watched.copy()
        shares[histogram.closed] = shares[histogram.lumps] = 1
        return pd.Series(shares, histogram.labels.copy(), name="exposure")

    @property
    def width(self) -> Any:
        """Of a bin: a number, or text such as "1D"."""
        return self._histogram.width.argument

    def to_series(self) -> pd.Series:
        """Return the counts as reported: NaN if missing or bounded, 0 if closed, a lump as such."""
        histogram = self._histogram
        counts = np.where(histogram.watched > 0, histogram.counts, np.nan)
        counts[histogram.closed], counts[histogram.lumps] = 0, histogram.totals[:, 2]
        counts[histogram.bounded] = np.nan
        return pd.Series(counts, histogram.labels.copy(), name="count")

    def hide(self, first: Any, last: Any) -> "Counts":
        """Return the record with the bins from `first` to `last`, both included, missing.

        Their total is then unknown, as are their bounds and any total that one of them was part
        of. A closed bin among them stays so only if it usually is, as in a declared gap.
        """
        histogram, hidden = self._histogram, self._select(first, last, "The stretch to hide")
        if not histogram.is_open[hidden].all():
            closed = closed_bins(histogram, ~histogram.is_open, hidden, hidden)
            histogram = replace(histogram, closed=closed)
        return counts_from(_with_few_gaps(histogram.without(hidden)))

    def between(self, first: Any, last: Any) -> "Counts":
        """Return only the bins from `first` to `last`, both included."""
        bins = np.flatnonzero(self._select(first, last, "The stretch to keep"))
        return counts_from(self._histogram.part(bins[0], bins[-1] + 1))

    def _select(self, first: Any, last: Any, name: str) -> Bools:
        clock, width = self._histogram.clock, self.width
        stretch = read_bounds(clock, [(first, last)], name).as_closed(clock)
        stretch = _allowing_for_rounding(stretch, width)
        return _selected(clock.store(read_labels(self._histogram.labels)), stretch, clock, name)

    def _note(self, warnings: tuple[str, ...]) -> None:
        if warnings:
            self._histogram = replace(self._histogram, warnings=warnings)

    @property
    def _contents(self) -> Histogram:
        return self._histogram

    def __repr__(self) -> str:
        histogram = self._histogram
        first, last, *ends = pd.Index(
            [*histogram.labels[[0, -1]], *histogram.labels[histogram.gaps.ravel()]]
        ).astype(str)
        watched, is_open = histogram.watched, histogram.is_open
        closed = f", and {len(histogram.closed)} are closed" * (not is_open.all())
        if histogram.keeps_event_gaps:
            ends = [str(end) for gap in self.gaps for end in gap]
        lasts = [end + known for end, known in zip(ends[1::2], _known_of(histogram), strict=True)]
        bounded = len(histogram.bounded)
        bounds = f", and {bounded} {'has' if bounded == 1 else 'have'} bounds" * bool(bounded)
        lines = [
            f"Counts: {histogram.total:.0f} seen in {counted(len(self), 'bin')} "
            f"of {histogram.width}, from {first} to {last}",
            f"observed {watched.sum():.6g} of them ({watched.mean():.0%}){bounds}{closed}",
            *_effort_lines(histogram),
            *gap_lines(list(zip(ends[::2], lasts, strict=True))),
        ]
        return "\n  ".join(lines)


def _effort_lines(histogram: Histogram) -> list[str]:
    if histogram.effort is None:
        return []
    effort = histogram.effort[histogram.is_open]
    return [f"effort from {effort.min():.6g} to {effort.max():.6g}"]


def _known_of(histogram: Histogram) -> list[str]:
    """Return what is known of each gap, as a clause."""
    known = [", reported late" * bool(late) for late in histogram.is_late]
    is_own = histogram.is_bounded[histogram.bounded]
    gaps = histogram.gap_of[histogram.is_bounded[histogram.incomplete]]
    least, most = (np.bincount(gaps, ends) for ends in histogram.bounds[is_own].T)
    for gap in np.unique(gaps):
        known[gap] = f", holding from {least[gap]:.0f} to {most[gap]:.0f}"
        if np.isinf(most[gap]):
            known[gap] = f", holding at least {least[gap]:.0f}"
    return known


def histogram_of(counts: Counts) -> Histogram:
    """Return the contents of a record, for the models."""
    if not isinstance(counts, Counts):
        raise DataError(
            f"The data must be a pg.Counts, not {type(counts).__name__}. "
            "Wrap the values with pg.Counts(series), or bin a pg.Events with .bin(width)."
        )
    return counts._histogram  # noqa: SLF001


def has_bounds(record: Record) -> bool:
    """Say whether it has counts that are known only within bounds."""
    return isinstance(record, Counts) and len(histogram_of(record).bounded) > 0


def counts_from(histogram: Histogram) -> Counts:
    """Return the record with these contents, which are not checked again."""
    counts = Counts.__new__(Counts)
    counts._histogram = histogram  # noqa: SLF001
    return counts


def _with_few_gaps(histogram: Histogram) -> Histogram:
    is_whole = (histogram.watched == 1)[histogram.is_open]
    refuse_too_many_gaps(int(np.count_nonzero(is_whole[:-1] > is_whole[1:]) + (not is_whole[0])))
    return histogram


def _warn_if_overridden(
    labels: pd.Index, counts: Floats, is_hidden: Bools, is_reported: Bools, cumulative: bool
) -> None:
    """Zeros are how an outage is often written, and so is a running total that stands still."""
    if cumulative and is_hidden.any():
        before = pd.Series(counts).where(is_reported).ffill().shift().to_numpy()
        is_hidden = is_hidden & (counts != before)
    if (overridden := np.flatnonzero(is_hidden & (counts != 0))).size:
        warn(
            f"The gaps override {counted(len(overridden), 'stored count')} other than zero, "
            f"first {counts[overridden[0]]:g} at {labels[overridden[0]]}. If that is meant, "
            "use .hide."
        )


def _from_plain_counts(
    histogram: Histogram,
    reported: Ints,
    bounded: Ints,
    negative: str,
    backlog: Any,
    cumulative: bool | None,
    name: object,
) -> Histogram:
    """Return the record with its corrections and backlogs, having noticed what was left unsaid.

    The `bounded` bins hold guesses. They end a gap as those `reported` do, and bear no correction.
    """
    are_totals = cumulative is None and notice_running_totals(histogram, name)
    lost = np.zeros(0, np.int64)
    if negative != "raise":
        histogram, lost = corrected(histogram, reported, negative)
    reported = np.union1d(reported, bounded) if len(bounded) else reported
    if backlog is None and not are_totals:
        notice_lumps(histogram.without(lost) if len(lost) else histogram)
    if isinstance(backlog, bool | np.bool_ | None):
        histogram = with_backlog(histogram, reported, None) if backlog else histogram
    else:
        clock, is_one = histogram.clock, np.ndim(backlog) == 0 and not isinstance(backlog, Set)
        pairs = [(label, label) for label in ([backlog] if is_one else backlog)]
        marks = clock.store(read_labels(histogram.labels))
        bounds = read_bounds(clock, pairs, "backlog").as_closed(clock)
        named = np.flatnonzero(_selected(marks, bounds, clock, "backlog"))
        histogram = with_backlog(histogram, reported, named)
    return histogram.without(lost) if len(lost) else histogram


def _as_series(values: Any) -> pd.Series:
    refuse_too_many_bins(length_hint(values), "The bins")
    if isinstance(values, pd.DataFrame):
        if values.shape[1] != 1:
            raise DataError(
                f"Counts takes one column, but got {list(values)}. Choose one: frame[name]."
            )
        values = values.iloc[:, 0]
    elif hasattr(values, "to_series") and not isinstance(values, pd.Index):
        values = values.to_series()
    if not isinstance(values, pd.Series | Mapping) and np.ndim(values) != 1:
        raise DataError(f"The counts must be a Series or one sequence, not {values!r:.60}.")
    series = values if isinstance(values, pd.Series) else pd.Series(values)
    if series.empty:
        raise DataError("Everything is missing: there are no counts.")
    return series


def _numbers(series: pd.Series, noun: str) -> Floats:
    if series.dtype.kind not in "fiub":
        is_text = np.array([not (is_number(x) or x is None or x is pd.NA) for x in series])
        if is_text.any():
            # Among numbers stored as text, name the entry that made them text.
            row = int(np.argmax(is_text * (1 + pd.to_numeric(series, errors="coerce").isna())))
            raise DataError(
                f"The {noun} at {series.index[row]} (row {row}) is {series.iloc[row]!r}, not a "
                "number. Convert text first, and write missing values as NaN."
            )
    return np.asarray(series.to_numpy(np.float64, na_value=np.nan))


def _by_bin(rows: pd.Index, labels: pd.Index, at: Any, values: Any, name: str) -> Floats:
    """Return a number, or NaN, for each bin. The `rows` lie `at` some of them."""
    if values is None or is_number(values):
        return np.full(len(labels), np.nan if values is None else float(values))
    if np.ndim(values) != 1:
        raise DataError(f"{name} must be a number, or a Series of them, not {values!r:.60}.")
    numbers, has_labels = np.full(len(labels), np.nan), isinstance(values, pd.Series)
    is_by_row = len(values) == len(rows)
    if has_labels:
        is_by_row = values.index.equals(rows) or values.index.equals(pd.RangeIndex(len(rows)))
    if not is_by_row:  # It may then speak of bins that have no row.
        numbers[:] = _numbers(aligned(values, labels, name), name)
    if is_by_row or has_labels:  # A row's own stamp may differ a little from its bin's label.
        of_rows = _numbers(aligned(values if is_by_row else values.reindex(rows), rows, name), name)
        numbers[at] = np.where(np.isnan(of_rows), numbers[at], of_rows)
    if has_labels and np.isnan(numbers).all() and not values.index.isin(rows).any() and len(values):
        raise DataError(
            f"{name} is indexed from {values.index[0]}, and has none of the counts' labels, such "
            f"as {rows[0]}. Index it as the counts are."
        )
    return numbers


def _exposures(exposure: Any, series: pd.Series, needed: Bools) -> Floats:
    if is_number(exposure):
        exposure = np.full(len(series), exposure)
    shares = np.where(needed, _numbers(aligned(exposure, series.index, "exposure"), "exposure"), 1)
    if (bad := ~((shares >= 0) & (shares <= 1))).any():
        row = int(bad.argmax())
        raise DataError(
            f"The exposure at {series.index[row]} (row {row}) is {shares[row]}, but must be the "
            "watched fraction of the bin, from 0 to 1. Every observed bin needs one."
        )
    return shares


def _allowing_for_rounding(stretches: Instants, width: Any) -> Instants:
    """Labels in steps such as 1/24 can only be written rounded."""
    is_rounded = is_number(width) and float(f"{width:.9g}") != width
    return stretches + NEAR * width * np.array([-1, 1]) if is_rounded else stretches


def _selected(marks: Instants, stretches: Instants, clock: Clock, name: str) -> Bools:
    """Return the bins whose labels lie in the stretches, each of which must hold one."""
    empty = np.searchsorted(marks, stretches[:, 0]) == np.searchsorted(
        marks, stretches[:, 1], "right"
    )
    if empty.any():
        start, end = stretches[empty.argmax()]
        raise DataError(
            f"{name}: no bin's label lies from {clock.show(start)} to {clock.show(end)}. The "
            f"labels run from {clock.show(marks[0])} to {clock.show(marks[-1])}; for part of a "
            "bin, use exposure=. For the time ahead, use fit.forecast."
        )
    return holds(stretches, marks)
