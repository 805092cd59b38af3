"""`Observation`: what was learnt of a count. Its value or a share, bounds, a sum, or nothing.

Each case stands for all of its kind in a record. It knows its likelihood, and how to draw what it
leaves unknown; the solvers ask it for those, and do not tell the cases apart.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.special import xlogy

from pointgap.models.counts.family import (
    MOST_SUMMED,
    CountFamily,
    DivisibleFamily,
    Noise,
    require_countable,
)
from pointgap.observations.arrays import Bools, Floats, Ints
from pointgap.observations.histogram import Histogram

type Rng = np.random.Generator
_TRIES, _MOST_TRIED, _MOST_LOG_MEAN = (2, 32, 512), 2_000_000, 30.0


@dataclass(frozen=True, eq=False)
class Observation(ABC):
    """Some of a record's bins, or parts of them, of which the same kind of thing is known."""

    histogram: Histogram

    @property
    @abstractmethod
    def places(self) -> Ints:
        """Which of the record's `incomplete` bins it fills."""

    @abstractmethod
    def fill(self, family: CountFamily, means: Floats, rng: Rng) -> Ints:
        """Draw the unknown counts at its `places`, given their means. Both are draw by place."""


class Missing(Observation):
    """Nothing: the bins that were not watched, and the rest of those watched in part."""

    @property
    def places(self) -> Ints:
        is_told = self.histogram.in_total | self.histogram.is_bounded
        return np.flatnonzero(~is_told[self.histogram.incomplete])

    def fill(self, family: CountFamily, means: Floats, rng: Rng) -> Ints:
        return family.draw(means, rng)


class Counted(Observation):
    """The count of a bin, or of the known share of it that was watched.

    Each is a count of the family, whose log mean is log Σ exposure · exp z over its bins.
    """

    name: ClassVar[str] = "counts"
    """Of its variable in a PyMC model."""

    @property
    def bins(self) -> Ints:
        """Those of all the counts, end to end."""
        return self.histogram.observed

    @cached_property
    def edges(self) -> Ints:
        """Where each count's bins begin and end among those."""
        return np.arange(len(self.bins) + 1)

    @cached_property
    def counts(self) -> Floats:
        """What was counted."""
        return self.histogram.counts[self.bins]

    @property
    def guesses(self) -> Floats:
        """The same, or counts near it, from which a search may start."""
        return self.counts

    @cached_property
    def exposures(self) -> Floats:
        """The length of each bin over which it was counted."""
        return self.histogram.exposures[self.bins]

    @cached_property
    def owners(self) -> Ints:
        """The count that each bin belongs to."""
        return np.repeat(np.arange(len(self.counts)), np.diff(self.edges))

    @property
    def suits_any_family(self) -> bool:
        """Each count is that of one whole bin. Any other needs a `DivisibleFamily`."""
        return bool((self.histogram.watched[self.bins] == 1).all())

    @property
    def places(self) -> Ints:
        return np.zeros(0, np.int64)

    def fill(self, family: CountFamily, means: Floats, rng: Rng) -> Ints:
        return np.zeros(means.shape, np.int64)

    def tangent(self, reference: Floats) -> tuple[Floats, Floats]:
        """Return w by bin and c by count: near z = `reference`, a log mean is c + Σ w z."""
        return np.ones(len(self.bins)), np.log(self.exposures)

    def integrate(self, family: CountFamily, mean: Floats, variance: Floats) -> Floats:
        """Average each likelihood over a normal log mean, as `CountFamily.integrate` does."""
        return family.integrate(self.counts, mean, variance)

    def tails(self, family: CountFamily, mean: Floats, variance: Floats) -> Floats:
        """Return the chances of less than each count, and of at most it, for a normal log mean."""
        return np.array([family.lognormal_cdf(self.counts + k, mean, variance) for k in (-1, 0)])

    def as_reported(self, counts: Ints) -> Ints:
        """Return what the `counts` property would hold, had these been the true counts."""
        return counts

    def draw_noise(
        self, family: CountFamily, law: Noise, smooth: Floats, wanted: Ints, rng: Rng
    ) -> tuple[Ints, Floats]:
        """Return those of its bins that are `wanted`, or more, and their ε given what was counted.

        `smooth` is the log intensity without ε, at every bin of the record.
        """
        bins = wanted[self.histogram.watched[wanted] > 0]
        if not len(bins):
            return bins, np.zeros(0)
        log_means = smooth[bins] + np.log(self.histogram.exposures[bins])
        return bins, family.draw_noise(self.histogram.counts[bins], log_means, law, rng)


class Total(Counted):
    """The sum of the counts in a run of bins, as a backlog or a running total gives it."""

    name = "totals"

    @cached_property
    def _is_own(self) -> Bools:
        """Which of the record's totals it stands for."""
        return ~np.isin(self.histogram.lumps, self.histogram.bounded)

    @cached_property
    def bins(self) -> Ints:
        bins, edges = self.histogram.total_bins
        return bins[self._is_own.repeat(np.diff(edges))]

    @cached_property
    def edges(self) -> Ints:
        return np.append(0, np.cumsum(np.diff(self.histogram.total_bins[1])[self._is_own]))

    @cached_property
    def counts(self) -> Floats:
        return self.histogram.totals[self._is_own, 2].astype(np.float64)

    @property
    def places(self) -> Ints:
        return np.searchsorted(self.histogram.incomplete, self.bins)

    def _sums(self, family: CountFamily, law: Noise, log_means: Floats, rng: Rng) -> Ints:
        """Return the totals, given each bin's log mean without its noise."""
        return self.counts.astype(np.int64)

    def fill(self, family: CountFamily, means: Floats, rng: Rng) -> Ints:
        assert isinstance(family, DivisibleFamily)
        require_countable(means)
        log_means = np.log(np.maximum(means, 1e-300), order="C")
        return np.array(
            [
                family.split(self.edges, self._sums(family, Noise(), row, rng), row, rng)
                for row in log_means
            ]
        )

    def tangent(self, reference: Floats) -> tuple[Floats, Floats]:
        """The weights are the bins' shares of their total, at the reference."""
        log_exposures, firsts = np.log(self.exposures), self.edges[:-1]
        logs = log_exposures + reference[self.bins]
        shares = np.exp(logs - np.logaddexp.reduceat(logs, firsts)[self.owners])
        return shares, np.add.reduceat(shares * log_exposures - xlogy(shares, shares), firsts)

    def draw_noise(
        self, family: CountFamily, law: Noise, smooth: Floats, wanted: Ints, rng: Rng
    ) -> tuple[Ints, Floats]:
        assert isinstance(family, DivisibleFamily)
        log_means = smooth[self.bins] + np.log(self.exposures)
        totals = self._sums(family, law, log_means, rng)
        return self.bins, family.draw_noise_of_totals(self.edges, totals, log_means, law, rng)


class Bounded(Counted):
    """That the count of a bin lies within bounds. Its `counts` are the least that each may be."""

    name = "within_bounds"

    @cached_property
    def _rows(self) -> Bools:
        """Which of the record's bounds it stands for."""
        return self.histogram.is_bounded[self.histogram.bounded]

    @cached_property
    def bounds(self) -> Floats:
        """A row (least, most) for each count."""
        return self.histogram.bounds[self._rows]

    @cached_property
    def is_wide(self) -> Bools:
        """Which bounds hold too many counts to sum over."""
        return self.bounds[:, 1] - self.bounds[:, 0] >= MOST_SUMMED

    @cached_property
    def bins(self) -> Ints:
        return self.histogram.bounded[self._rows]

    @cached_property
    def counts(self) -> Floats:
        return self.bounds[:, 0]

    @property
    def guesses(self) -> Floats:
        return self.histogram.guesses[self._rows]

    @cached_property
    def exposures(self) -> Floats:
        return self.histogram.lengths[self.bins]

    @property
    def suits_any_family(self) -> bool:
        return not self.is_wide.any()

    @property
    def places(self) -> Ints:
        return np.searchsorted(self.histogram.incomplete, self.bins)

    def fill(self, family: CountFamily, means: Floats, rng: Rng) -> Ints:
        require_countable(means)
        log_means = np.log(np.maximum(means, 1e-300)).ravel()
        bounds, sizes = np.tile(self.bounds, (len(means), 1)), np.ones(means.size, np.int64)
        return _draw_within(family, Noise(), bounds, sizes, log_means, rng).reshape(means.shape)

    def integrate(self, family: CountFamily, mean: Floats, variance: Floats) -> Floats:
        return family.integrate_between(self.bounds, mean, variance)

    def tails(self, family: CountFamily, mean: Floats, variance: Floats) -> Floats:
        least, most = self.bounds.T
        up_to = family.lognormal_cdf(np.where(np.isinf(most), 0, most), mean, variance)
        under = family.lognormal_cdf(least - 1, mean, variance)
        return np.array([under, np.where(np.isinf(most), 1.0, up_to)])

    def as_reported(self, counts: Ints) -> Ints:
        least, most = self.bounds.T
        return np.where((least <= counts) & (counts <= most), least.astype(np.int64), counts)

    def _sums(self, family: CountFamily, law: Noise, log_means: Floats, rng: Rng) -> Ints:
        """Draw the counts, given each bin's log mean without its noise."""
        return _draw_within(family, law, self.bounds, np.diff(self.edges), log_means, rng)

    def draw_noise(
        self, family: CountFamily, law: Noise, smooth: Floats, wanted: Ints, rng: Rng
    ) -> tuple[Ints, Floats]:
        """A count is drawn with ε summed out, and ε given that."""
        log_means = smooth[self.bins] + np.log(self.exposures)
        counts = self._sums(family, law, log_means, rng).astype(np.float64)
        return self.bins, family.draw_noise(counts, log_means, law, rng)


class BoundedTotal(Total, Bounded):
    """That a sum lies within bounds, as when the lump of a backlog is suppressed."""

    name = "totals_within_bounds"

    @cached_property
    def _is_own(self) -> Bools:
        return np.isin(self.histogram.lumps, self.histogram.bounded)

    @cached_property
    def _rows(self) -> Bools:
        return self.histogram.in_total[self.histogram.bounded]

    @cached_property
    def counts(self) -> Floats:
        return self.bounds[:, 0]

    @property
    def suits_any_family(self) -> bool:
        return False

    def _sums(self, family: CountFamily, law: Noise, log_means: Floats, rng: Rng) -> Ints:
        return Bounded._sums(self, family, law, log_means, rng)  # noqa: SLF001


def _draw_within(
    family: CountFamily, law: Noise, bounds: Floats, sizes: Ints, log_means: Floats, rng: Rng
) -> Ints:
    """Draw the sum of each run of so many bins, given its bounds; ε is summed out.

    Rejection serves most. For the unlikely bounds that are left, a run of several bins is taken
    to have the ε of one, which matters little to a sum that lies so near one of its bounds.
    """
    counts, is_left = np.zeros(len(bounds), np.int64), np.ones(len(bounds), bool)
    for tries in _TRIES:
        left, own = np.flatnonzero(is_left), log_means[is_left.repeat(sizes)]
        if not len(left) or (tries > _TRIES[0] and tries * len(own) > _MOST_TRIED):
            break
        means = np.exp(np.minimum(own + law.draw((tries, len(own)), rng), _MOST_LOG_MEAN))
        drawn = family.draw(np.add.reduceat(means, sizes[left].cumsum() - sizes[left], 1), rng)
        is_within = (bounds[left, 0] <= drawn) & (drawn <= bounds[left, 1])
        counts[left] = drawn[is_within.argmax(axis=0), np.arange(len(left))]
        is_left[left] = ~is_within.any(axis=0)
    if is_left.any():
        log_sums = np.logaddexp.reduceat(log_means, sizes.cumsum() - sizes)
        counts[is_left] = family.draw_between(bounds[is_left], log_sums[is_left], law, rng)
    return counts


def observations_of(histogram: Histogram) -> list[Observation]:
    """Return the cases that the record has."""
    of_totals = histogram.in_total[histogram.bounded]
    cases: dict[type[Observation], Ints] = {
        Missing: histogram.incomplete,
        Counted: histogram.observed,
        Total: np.setdiff1d(histogram.lumps, histogram.bounded, assume_unique=True),
        Bounded: histogram.bounded[~of_totals],
        BoundedTotal: histogram.bounded[of_totals],
    }
    return [case(histogram) for case, instances in cases.items() if len(instances)]
