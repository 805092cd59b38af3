"""A record under a pairwise process: the law of its gaps, and that of a whole new record."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import lambertw

from pointgap.models.markov.conditional import Conditional, Links, Pairs
from pointgap.models.markov.density import log_densities
from pointgap.models.pairwise.functions import mean_of, upper_bounds
from pointgap.observations.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """The record, in time from its start, and what the process fixes."""

    seen: Floats
    gaps: Floats
    length: float
    pinned: Floats
    """The events that the likelihood conditions on, since they made the ends of the record."""
    pairs: Pairs
    """With `beta` and `gamma` as they are unless a parameter replaces them."""
    hard_core: float
    """Of an interaction function: the distance up to which it is 0."""

    @cached_property
    def _near_gaps(self) -> Floats:
        edges, reach = (
            np.concatenate([[-np.inf], self.gaps.ravel(), [np.inf]]),
            1.001 * self.pairs.radius,
        )
        after = np.searchsorted(edges, self.seen)
        return np.asarray(
            self.seen[np.minimum(self.seen - edges[after - 1], edges[after] - self.seen) <= reach]
        )

    @cached_property
    def _table_facts(self) -> tuple[float, float, float]:
        """The mean of the trend, a bound on it, and the mean of the interaction."""
        trend, interaction = self.pairs.trend, self.pairs.interaction
        means = [mean_of(table) if len(table) else 1.0 for table in (trend, interaction)]
        return means[0], float(upper_bounds(trend).max()) if len(trend) else 1.0, means[1]

    def law_on(self, gaps: Floats, points: Floats, params: Mapping[str, float]) -> Conditional:
        """Return the law of the process in `gaps`, given the `points` around them."""
        beta, gamma = (
            float(params.get(name, getattr(self.pairs, name))) for name in ("beta", "gamma")
        )
        (mean_trend, most_trend, mean_interaction), radius = self._table_facts, self.pairs.radius
        most_neighbours = (
            2 * np.floor(radius / self.hard_core) if gamma > 1 and self.hard_core else 0.0
        )
        with np.errstate(over="ignore"):
            ceiling = float(beta * most_trend * np.float64(gamma) ** most_neighbours)
        # The rate solves rate = β exp(-rate · excluded), as if the neighbours were Poisson.
        excluded = max(2 * radius * (1 - gamma * mean_interaction), self.hard_core, 1e-9 * radius)
        rate = lambertw(beta * mean_trend * excluded).real / excluded
        anchors = np.concatenate([[-np.inf], points, [np.inf]])
        pairs = self.pairs._replace(beta=beta, gamma=gamma, ceiling=ceiling)
        return Conditional.of(gaps, anchors, rate, Links(), pairs)

    def given(self, params: Mapping[str, float]) -> Conditional:
        """Return the law of the missing events."""
        return self.law_on(self.gaps, self._near_gaps, params)

    def whole(self, params: Mapping[str, float]) -> Conditional:
        """Return the law of a complete record."""
        return self.law_on(np.array([[0.0, self.length]]), self.pinned, params)

    @cached_property
    def unpinned(self) -> Floats:
        """The events seen that the likelihood does not condition on."""
        return np.delete(self.seen, np.searchsorted(self.seen, self.pinned))

    @cached_property
    def seen_statistics(self) -> Floats:
        """The `statistics` of the events seen."""
        return np.asarray(
            statistics(self.whole({}), self.unpinned, np.array([len(self.unpinned)]))[0]
        )


def statistics(law: Conditional, times: Floats, counts: Ints) -> Floats:
    """Return, for each set of points, their number and the close pairs that they are part of.

    The log density is log β times the first plus log γ times the second, up to a constant.
    """
    counting = law._replace(pairs=Pairs(gamma=math.e, radius=law.pairs.radius))
    return np.column_stack([counts, np.rint(log_densities(counting, times, counts))])


def log_weights(statistics: Floats, params: Mapping[str, float]) -> Floats:
    """Return the part of the log density that depends on these parameters."""
    return np.asarray(statistics @ np.log([params.get("beta", 1.0), params.get("gamma", 1.0)]))
