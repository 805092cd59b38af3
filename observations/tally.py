"""The checked contents of a record of counts."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pointgap.observations.arrays import Floats, Instants, Ints
from pointgap.observations.clock import Clock
from pointgap.observations.errors import DataError
from pointgap.observations.widths import Width


@dataclass(frozen=True, eq=False)
class Tally:
    """Counts in consecutive bins."""

    clock: Clock
    width: Width
    labels: pd.Index
    edges: Instants
    """One more than there are bins. The first and the last bin may be cut short."""
    counts: Floats
    """0 where nothing was watched."""
    watched: Floats
    """The fraction of each bin."""
    unwatched: Instants | None = None
    """The gaps of the event record that was binned, if one was."""

    def __post_init__(self) -> None:
        if not self.watched.any():
            raise DataError(
                f"Everything is missing: none of the {len(self.counts)} bins was observed."
            )

    @cached_property
    def lengths(self) -> Floats:
        """Each bin's length, in ordinary bins: 23/24 on the day the clocks go forward."""
        lengths = self.width.in_bins(self.clock, self.edges[:-1], self.edges[1:])
        return np.where(np.abs(lengths - 1) < 1e-6, 1.0, lengths)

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
        return np.flatnonzero(self.watched < 1)

    @cached_property
    def gap_of(self) -> Ints:
        """The gap that each incomplete bin is in; a gap is a run of them."""
        return np.cumsum(np.diff(self.incomplete, prepend=-2) > 1) - 1

    @cached_property
    def gaps(self) -> Ints:
        """A row (first bin, last bin) per gap."""
        firsts, lasts = np.diff(self.gap_of, prepend=-1) > 0, np.diff(self.gap_of, append=-1) != 0
        return np.column_stack([self.incomplete[firsts], self.incomplete[lasts]])

    def part(self, first: int, stop: int) -> "Tally":
        """Return the bins from `first` up to `stop`."""
        return replace(
            self,
            labels=self.labels[first:stop],
            edges=self.edges[first : stop + 1],
            counts=self.counts[first:stop],
            watched=self.watched[first:stop],
        )

    def without(self, hidden: np.ndarray) -> "Tally":
        """Return the tally with the `hidden` bins missing."""
        counts, watched = self.counts.copy(), self.watched.copy()
        counts[hidden] = watched[hidden] = 0
        return replace(self, counts=counts, watched=watched)

    def filled(self, counts: np.ndarray) -> "Tally":
        """Return the same bins, wholly watched, with these counts."""
        return replace(
            self, counts=counts.astype(np.float64), watched=np.ones(len(counts)), unwatched=None
        )
