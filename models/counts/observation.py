"""`Observation`: what was learnt of a count. That is its value or a share of it, a sum, or nothing.

Each case stands for all of its kind in a record. It knows its likelihood, and how to draw what it
leaves unknown; the solvers ask it for those, and do not tell the cases apart.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.special import xlogy

from pointgap.models.counts.family import CountFamily, DivisibleFamily, Noise, require_countable
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.histogram import Histogram

type Rng = np.random.Generator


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
        return np.flatnonzero(~self.histogram.in_total[self.histogram.incomplete])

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

    @cached_property
    def exposures(self) -> Floats:
        """The length of each bin over which it was counted."""
        return self.histogram.exposures[self.bins]

    @cached_property
    def owners(self) -> Ints:
        """The count that each bin belongs to."""
        return np.repeat(np.arange(len(self.counts)), np.diff(self.edges))

    @property
    def are_whole_bins(self) -> bool:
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

    @property
    def bins(self) -> Ints:
        return self.histogram.total_bins[0]

    @cached_property
    def edges(self) -> Ints:
        return self.histogram.total_bins[1]

    @cached_property
    def counts(self) -> Floats:
        return self.histogram.totals[:, 2].astype(np.float64)

    @property
    def places(self) -> Ints:
        return np.flatnonzero(self.histogram.in_total[self.histogram.incomplete])

    def fill(self, family: CountFamily, means: Floats, rng: Rng) -> Ints:
        assert isinstance(family, DivisibleFamily)
        require_countable(means)
        totals = self.histogram.totals[:, 2].copy()
        log_means = np.log(np.maximum(means, 1e-300), order="C")
        return np.array([family.split(self.edges, totals, row, rng) for row in log_means])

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
        totals = self.histogram.totals[:, 2].copy()
        log_means = smooth[self.bins] + np.log(self.exposures)
        return self.bins, family.draw_noise_of_totals(self.edges, totals, log_means, law, rng)


def observations_of(histogram: Histogram) -> list[Observation]:
    """Return the cases that the record has."""
    cases: dict[type[Observation], Ints] = {
        Missing: histogram.incomplete,
        Counted: histogram.observed,
        Total: histogram.totals,
    }
    return [case(histogram) for case, instances in cases.items() if len(instances)]
