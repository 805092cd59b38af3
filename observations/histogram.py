"""The checked contents of a record of counts."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaln

from pointgap.observations.arrays import Bools, Floats, Instants, Ints
from pointgap.observations.clock import Clock
from pointgap.observations.errors import DataError, require
from pointgap.observations.limits import refuse_too_many_bins
from pointgap.observations.record import Kind
from pointgap.observations.widths import Width
from pointgap.observations.windows import refuse_too_many_gaps

_CLOSE = 20


class Pieces(NamedTuple):
    """The unwatched parts of the bins. Each lies in one bin and in one gap of the results."""

    place: Ints
    """Of its bin, among the incomplete ones."""
    gap: Ints
    share: Floats
    """Of all that is unwatched in its bin."""
    bounds: Instants | None
    """A row (start, end) for each, if the gaps are those of events."""


@dataclass(frozen=True, eq=False)
class Histogram:
    """Counts in consecutive bins."""

    kind: ClassVar[Kind] = "counts"
    clock: Clock
    width: Width
    labels: pd.Index
    edges: Instants
    """One more than there are bins. The first and the last bin may be cut short."""
    counts: Floats
    """0 where nothing was watched."""
    watched: Floats
    """The fraction of each bin that has a count of its own: 0 if closed, bounded or in a total."""
    unwatched: Instants | None = None
    """The gaps of the event record that was binned, if one was."""
    closed: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    """The bins in which nothing can happen."""
    totals: Ints = field(default_factory=lambda: np.zeros((0, 3), np.int64))
    """A row (first bin, last bin, events) for each run of which only the sum is known. The last
    bin held that lump, and the others are a gap."""
    keeps_event_gaps: bool = False
    """Results are by the `unwatched` gaps, and not by runs of bins."""
    warnings: tuple[str, ...] = ()
    """What was warned of when it was read."""
    bounded: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    """The bins for which only bounds were reported. If one held a lump, they are its total's,
    which `totals` then has as 0."""
    bounds: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    """A row (least, most) for each of those. The most may be infinite."""
    effort: Floats | None = None
    """What each bin's mean is multiplied by, if that was given."""

    def __post_init__(self) -> None:
        if not (self.watched.any() or len(self.totals) or len(self.bounded)):
            raise DataError(
                f"Everything is missing: none of the {len(self.counts)} bins was observed."
            )

    @cached_property
    def lengths(self) -> Floats:
        """What each bin's mean is in proportion to: its duration, times any effort."""
        return self.durations if self.effort is None else self.durations * self.effort

    @cached_property
    def durations(self) -> Floats:
        """Each bin's, in ordinary bins: 23/24 on the day the clocks go forward."""
        lengths = self.width.in_bins(self.clock, self.edges[:-1], self.edges[1:])
        return np.asarray(np.where(np.abs(lengths - 1) < 1e-6, 1.0, lengths) * self.is_open)

    @cached_property
    def is_open(self) -> Bools:
        """Whether anything can happen in each bin. A closed one has length 0."""
        is_open = np.ones(len(self.counts), bool)
        is_open[self.closed] = False
        return is_open

    @cached_property
    def in_total(self) -> Bools:
        """Whether each bin is open, and part of a known total."""
        steps = np.zeros(len(self.counts) + 1, np.int8)
        steps[self.totals[:, 0]] += 1
        steps[self.totals[:, 1] + 1] -= 1
        return np.asarray((np.cumsum(steps[:-1], dtype=np.int8) > 0) & self.is_open)

    @cached_property
    def total_bins(self) -> tuple[Ints, Ints]:
        """The bins of the known totals end to end, and the edges of each total among them."""
        bins = np.flatnonzero(self.in_total)
        return bins, np.append(np.searchsorted(bins, self.totals[:, 0]), len(bins))

    @cached_property
    def is_bounded(self) -> Bools:
        """Whether each bin's own count has bounds."""
        is_bounded = np.zeros(len(self.counts), bool)
        is_bounded[self.bounded] = True
        return is_bounded & ~self.in_total

    @cached_property
    def has_close_bounds(self) -> Bools:
        """Whether they show its size, as those of "<5" do, and those of ">100" do not."""
        are_close = np.zeros(len(self.counts), bool)
        are_close[self.bounded] = self.bounds[:, 1] <= 2 * self.bounds[:, 0] + _CLOSE
        return are_close & self.is_bounded

    @cached_property
    def guesses(self) -> Floats:
        """For each of the `bounded`, a count for a rough look, or from which a search may start.

        It is the middle of close bounds, and else as near the usual count as they allow.
        """
        least, most = self.bounds.T
        usual = self.lengths[self.bounded] * self.total / (self.exposure or 1)
        takes_middle = self.has_close_bounds[self.bounded] | (
            np.isfinite(most) & (not self.exposure)
        )
        return np.floor(np.where(takes_middle, (least + most) / 2, np.clip(usual, least, most)))

    @cached_property
    def exposures(self) -> Floats:
        """The length of each bin over which events were counted, alone or in a total."""
        return (self.watched + self.in_total) * self.lengths

    @property
    def log_placements(self) -> Floats:
        """By observed bin, the log density of its events' times given their number: n! / length^n.

        Lengths are in the clock's unit.
        """
        seen, counts = self.observed, self.counts[self.observed]
        lengths = self.clock.elapsed(self.edges[seen], self.edges[seen + 1]) * self.watched[seen]
        return np.asarray(gammaln(counts + 1) - counts * np.log(lengths))

    @property
    def lumps(self) -> Ints:
        """The bins that held the totals."""
        return self.totals[:, 1]

    @property
    def middles(self) -> Instants:
        """The middle of each bin."""
        return self.clock.after(
            self.edges[:-1], self.clock.elapsed(self.edges[:-1], self.edges[1:]) / 2
        )

    @property
    def coordinates(self) -> pd.Index:
        """The labels for PyMC and netCDF, which drop zones: in UTC they at least stay distinct."""
        return self.labels.tz_convert(None) if getattr(self.labels, "tz", None) else self.labels

    @cached_property
    def observed(self) -> Ints:
        """The bins that were watched, in whole or in part."""
        return np.flatnonzero(self.watched > 0)

    @cached_property
    def incomplete(self) -> Ints:
        """The bins that have something to impute."""
        return np.flatnonzero((self.watched < 1) & self.is_open)

    @cached_property
    def gap_of(self) -> Ints:
        """The gap that each incomplete bin is in, or whose lump it held.

        A gap is a run of them, closed bins aside. That of a known total is one of its own, and so
        is a run of bounded bins.
        """
        bins = self.incomplete
        is_first = np.diff(bins - np.searchsorted(self.closed, bins), prepend=-2) > 1
        is_first[1:] |= np.diff(self.is_bounded[bins])
        for bound in (self.totals[:, 0], self.lumps + 1):
            places = np.searchsorted(bins, bound)
            is_first[places[places < len(bins)]] = True
        return np.cumsum(is_first) - 1

    @cached_property
    def in_gap(self) -> Bools:
        """Which of the incomplete bins held no lump."""
        return ~np.isin(self.incomplete, self.lumps)

    @cached_property
    def gaps(self) -> Ints:
        """A row (first bin, last bin) per gap."""
        bins, gap_of = self.incomplete[self.in_gap], self.gap_of[self.in_gap]
        firsts, lasts = np.diff(gap_of, prepend=-1) > 0, np.diff(gap_of, append=-1) != 0
        return np.column_stack([bins[firsts], bins[lasts]])

    @property
    def is_late(self) -> Bools:
        if self.keeps_event_gaps:
            return np.zeros(len(self.gap_bounds), bool)
        return self.in_total[self.gaps[:, 0]]

    @cached_property
    def pieces(self) -> Pieces:
        """What is to be imputed, in order of time."""
        bins = self.incomplete
        if not self.keeps_event_gaps:
            return Pieces(np.arange(len(bins)), self.gap_of, np.ones(len(bins)), None)
        gaps = self.gap_bounds
        cuts = np.union1d(self.edges, gaps)
        bounds = np.column_stack([cuts[:-1], cuts[1:]])
        bin_of = np.searchsorted(self.edges, bounds[:, 0], side="right") - 1
        gap, side = np.divmod(np.searchsorted(gaps.ravel(), bounds[:, 0], side="right"), 2)
        kept = (side == 1) & np.isin(bin_of, bins)
        place, lengths = np.searchsorted(bins, bin_of[kept]), self.clock.elapsed(*bounds[kept].T)
        return Pieces(place, gap[kept], lengths / np.bincount(place, lengths)[place], bounds[kept])

    @property
    def span(self) -> Instants:
        return self.edges[[0, -1]]

    @property
    def gap_bounds(self) -> Instants:
        if self.keeps_event_gaps and self.unwatched is not None:
            return self.unwatched
        return np.asarray(self.edges[self.gaps + np.array([0, 1])])

    @property
    def total(self) -> float:
        return float(self.counts.sum() + self.totals[:, 2].sum())

    @property
    def exposure(self) -> float:
        return float(self.exposures.sum())

    @property
    def caption(self) -> str:
        return f"bin: {self.width}"

    def identity(self) -> dict[str, Any]:
        """The effort is no part of it, so that fits with and without one can be compared."""
        own = {"bins": self.edges, "gaps": self.watched, "counts": self.counts}
        own |= {"closed bins": self.closed, "known totals": self.totals}
        return own | {"bounded bins": self.bounded, "bounds": self.bounds}

    def require_valid(self) -> None:
        size, watched = len(self.labels), self.watched
        refuse_too_many_bins(size, "The bins")
        for name, values in {"counts": self.counts, "exposures": watched}.items():
            require(
                values.shape == (size,)
                and values.dtype == np.float64
                and not np.isnan(values).any(),
                f"The {name} are not a number for each of the {size} bins.",
            )
        require(((watched >= 0) & (watched <= 1)).all(), "An exposure is not from 0 to 1.")
        check_counts(self.labels, self.counts, watched, np.ones(size, bool))
        self.clock.require_ordered("The bins' edges", self.edges, (size + 1,))
        require(
            self.labels.is_monotonic_increasing and self.labels.is_unique,
            "The bins' labels do not rise.",
        )
        self._require_valid_runs()
        self._require_valid_bounds()
        require(
            self.effort is None
            or (
                self.effort.shape == (size,)
                and self.effort.dtype == np.float64
                and ((self.effort > 0) & (self.effort < np.inf)).all()
            ),
            "The effort is not a positive number for each bin.",
        )
        with np.errstate(all="ignore"):
            lengths = self.durations[self.is_open]
            require(((lengths > 0) & (lengths < 2)).all(), "The bins do not have their width.")
        refuse_too_many_gaps(len(self.gaps))
        if self.unwatched is not None:
            self.clock.require_ordered("The gaps", self.unwatched, (len(self.unwatched), 2))
        require(
            self.keeps_event_gaps is False
            or (self.keeps_event_gaps is True and self.unwatched is not None),
            "The gaps of the events are missing.",
        )

    def _require_valid_runs(self) -> None:
        closed, totals = self.closed, self.totals
        are_whole = closed.dtype == totals.dtype == np.int64
        require(
            are_whole and closed.ndim == 1 and totals.shape[1:] == (3,),
            "The closed bins and the totals are not lists of whole numbers.",
        )
        for name, bins in {"closed bins": closed, "totals' bins": totals[:, :2].ravel()}.items():
            rises = np.diff(bins, prepend=-1, append=len(self.counts)) > 0
            require(rises.all(), f"The {name} are out of order, or outside the record.")
        require(
            self.is_open[totals[:, :2]].all()
            and not self.watched[self.in_total | ~self.is_open].any(),
            "A bin is more than one of watched, closed and part of a total.",
        )
        require(((totals[:, 2] >= 0) & (totals[:, 2] <= 2**53)).all(), "A total is no count.")

    def _require_valid_bounds(self) -> None:
        bins, bounds = self.bounded, self.bounds
        require(
            bins.dtype == np.int64
            and bins.ndim == 1
            and bounds.dtype == np.float64
            and bounds.shape == (len(bins), 2)
            and (np.diff(bins, prepend=-1, append=len(self.counts)) > 0).all(),
            "The bounded bins are out of order, or lack their bounds.",
        )
        least, most = bounds.T
        require(
            (bounds == np.floor(bounds)).all()
            and ((least >= 0) & (least < most)).all()
            and (bounds[np.isfinite(bounds)] <= 2**53).all(),
            "Some bounds are not two counts in order.",
        )
        require(
            self.is_open[bins].all()
            and not self.watched[bins].any()
            and np.isin(bins[self.in_total[bins]], self.lumps[self.totals[:, 2] == 0]).all(),
            "A bin with bounds is also watched, closed or inside a total.",
        )

    def _keeps_bounds(self, is_kept: Bools, totals: Ints) -> Bools:
        """Say which bounds are left with these bins and these totals."""
        of_bins = (is_kept & self.is_bounded)[self.bounded]
        return np.asarray(of_bins | np.isin(self.bounded, totals[:, 1]))

    def part(self, first: int, stop: int) -> "Histogram":
        """Return the bins from `first` up to `stop`. A total that is cut is no longer known."""
        totals = self.totals[(self.totals[:, 0] >= first) & (self.lumps < stop)]
        is_kept = np.zeros(len(self.counts), bool)
        is_kept[first:stop] = True
        stays = self._keeps_bounds(is_kept, totals)
        return replace(
            self,
            labels=self.labels[first:stop],
            edges=self.edges[first : stop + 1],
            counts=self.counts[first:stop],
            watched=self.watched[first:stop],
            effort=None if self.effort is None else self.effort[first:stop],
            closed=np.flatnonzero(~self.is_open[first:stop]),
            totals=totals - np.array([first, first, 0]),
            bounded=self.bounded[stays] - first,
            bounds=self.bounds[stays],
            keeps_event_gaps=False,
        )

    def without(self, hidden: np.ndarray) -> "Histogram":
        """Return the histogram with the `hidden` bins missing, and no total or bounds of theirs."""
        counts, watched = self.counts.copy(), self.watched.copy()
        is_kept = np.ones(len(counts), bool)
        counts[hidden] = watched[hidden] = is_kept[hidden] = 0
        bins = np.arange(len(counts))[hidden] if len(self.totals) else np.zeros(0, np.int64)
        bins = np.sort(bins[self.is_open[bins]])
        is_whole = np.searchsorted(bins, self.totals[:, 0]) == np.searchsorted(bins, self.lumps + 1)
        stays = self._keeps_bounds(is_kept, self.totals[is_whole])
        return replace(
            self,
            counts=counts,
            watched=watched,
            totals=self.totals[is_whole],
            bounded=self.bounded[stays],
            bounds=self.bounds[stays],
            keeps_event_gaps=False,
        )

    def filled(self, counts: np.ndarray) -> "Histogram":
        """Return the same bins, wholly watched, with these counts."""
        return replace(
            self,
            counts=counts.astype(np.float64),
            watched=self.is_open.astype(np.float64),
            unwatched=None,
            totals=self.totals[:0],
            bounded=self.bounded[:0],
            bounds=self.bounds[:0],
            keeps_event_gaps=False,
        )

    def with_guesses(self) -> "Histogram":
        """Return it as if the `guesses` had been counted, for a rough look."""
        if not len(self.bounded):
            return self
        counts, watched, totals = self.counts.copy(), self.watched.copy(), self.totals.copy()
        is_own = self.is_bounded[self.bounded]
        counts[self.is_bounded], watched[self.is_bounded] = self.guesses[is_own], 1
        totals[np.isin(self.lumps, self.bounded), 2] = self.guesses[~is_own]
        none: dict[str, Any] = {"bounded": self.bounded[:0], "bounds": self.bounds[:0]}
        return replace(self, counts=counts, watched=watched, totals=totals, **none)

    def with_bounds(self, bins: Ints, bounds: Floats) -> "Histogram":
        """Undo `with_guesses`. Bounds that leave one count make it known."""
        is_loose = bounds[:, 0] < bounds[:, 1]
        bins, bounds = bins[is_loose], bounds[is_loose]
        counts, watched, totals = self.counts.copy(), self.watched.copy(), self.totals.copy()
        counts[bins] = watched[bins] = totals[np.isin(self.lumps, bins), 2] = 0
        own: dict[str, Any] = {"bounded": bins, "bounds": bounds}
        return replace(self, counts=counts, watched=watched, totals=totals, **own)


def check_counts(index: pd.Index, counts: Floats, watched: Floats, is_used: Bools) -> None:
    """Refuse, naming it, a count that is used and cannot be one."""
    faults = {
        "negative. Write missing values as NaN": counts < 0,
        "not a whole number. Give counts, not rates or averages": counts > np.floor(counts),
        "too large to be a count": counts > 2**53,
        "in a bin of exposure 0. Correct one of the two": (counts > 0) & (watched == 0),
    }
    for fault, found in faults.items():
        if found.any() and (found := found & is_used).any():
            row = int(found.argmax())
            raise DataError(f"The count {counts[row]:g} at {index[row]} (row {row}) is {fault}.")


def runs_of(holds: Bools) -> Ints:
    """Return a row (first, one past the last) for each run of bins in which this holds."""
    return np.flatnonzero(np.diff(np.concatenate([[0], holds, [0]]))).reshape(-1, 2)
