"""The reporting triangle: each bin's cases by the delay of their report."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pointgap.observations.arrays import Bools, Floats, Ints
from pointgap.observations.errors import require

_SURPRISING, _RECENT = 6.0, 28
"""A bin in which so many reports were usual, over so many bins, was not silent by chance."""
_LEAST_SHARE, _MOST_SHARE = 0.01, 0.999


@dataclass(frozen=True, eq=False)
class Triangle:
    """`cells` is bin by delay, net of retractions, and 0 where that delay has not yet passed."""

    cells: Floats
    week: int
    """The bins after which the office's habits recur: 7 for days, and else 1."""

    @property
    def max_delay(self) -> int:
        """In bins."""
        return int(self.cells.shape[1] - 1)

    @cached_property
    def report_bins(self) -> Ints:
        """The bin in which each cell's reports are made."""
        return np.add.outer(*map(np.arange, self.cells.shape))

    @cached_property
    def so_far(self) -> Floats:
        """The cases that had come by each delay, and have not been retracted since."""
        return np.minimum.accumulate(np.cumsum(self.cells, axis=1)[:, ::-1], axis=1)[:, ::-1]

    @cached_property
    def is_shut(self) -> Bools:
        """Whether nothing at all was reported in each bin, though much usually is on such a day."""
        size = len(self.cells)
        made = np.bincount(self.report_bins.ravel(), np.abs(self.cells).ravel())[:size]
        is_shut = np.zeros(size, bool)
        for place in np.flatnonzero(made == 0).tolist():
            earlier = np.arange(place - self.week, max(place - _RECENT - 1, -1), -self.week)
            usual = made[earlier[~is_shut[earlier]]][:4]
            is_shut[place] = len(usual) > 1 and usual.min() >= _SURPRISING
        return is_shut

    @cached_property
    def silent(self) -> int:
        """How many of the last bins were shut. Their reports are taken as still to come."""
        return int(np.argmin(self.is_shut[::-1]))

    @cached_property
    def has_passed(self) -> Bools:
        """Whether each cell's reports have been made."""
        return self.report_bins < len(self.cells) - self.silent

    @cached_property
    def is_usual(self) -> Bools:
        """Whether they were made as usual: not while the office was shut, nor just after."""
        is_odd = self.is_shut | np.append(False, self.is_shut[:-1])
        return self.has_passed & ~np.pad(is_odd, (0, self.max_delay))[self.report_bins]

    @cached_property
    def rough_shares(self) -> Floats:
        """The share of each bin's cases that has come, by a plain chain ladder on recent bins."""
        recent = slice(-3 * self.max_delay - _RECENT, None)
        so_far, has_passed = self.so_far[recent], self.has_passed[recent, 1:]
        before, after = ((x * has_passed).sum(axis=0) for x in (so_far[:, :-1], so_far[:, 1:]))
        delays = np.arange(1, self.max_delay + 1)
        kept = (before + delays / (delays + 1)) / (after + 1)
        shares = np.append(np.cumprod(kept[::-1])[::-1].clip(_LEAST_SHARE, _MOST_SHARE), 1.0)
        return np.asarray(np.append(0.0, shares)[self.has_passed.sum(axis=1)])

    def as_of(self, bins: int) -> "Triangle":
        """Return it as it stood when it had so many bins."""
        return Triangle(np.where(self.report_bins < bins, self.cells, 0.0)[:bins], self.week)

    def require_valid(self, counts: Floats) -> None:
        """Raise unless the cells are whole numbers that add up to these counts."""
        cells = self.cells
        require(
            cells.ndim == 2
            and cells.dtype == np.float64
            and cells.shape[1] > 1
            and len(cells) == len(counts)
            and self.week in (1, 7)
            and (cells == np.rint(cells)).all()
            and (cells.sum(axis=1) == counts).all()
            and (self.so_far >= 0).all()
            and not cells[self.report_bins >= len(cells)].any(),
            "The reports by delay are not those of the counts.",
        )
