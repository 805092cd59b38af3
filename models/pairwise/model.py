"""A pairwise process on one record: the law of its gaps, and that of a whole new record."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
from scipy.special import gammaln, lambertw, logsumexp

from pointgap.models.distributions import Beta, LogNormal
from pointgap.models.markov.conditional import Conditional, Links, Pairs
from pointgap.models.markov.points import log_densities
from pointgap.models.pairwise.functions import mean_of, table_of, upper_bounds, values_of
from pointgap.models.pairwise.process import Pairwise
from pointgap.models.parameters import Parameter
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.errors import DataError, warn
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.timeline import Timeline

_INTERACTION_PIECES, _TREND_PIECES = 256, 2048


@dataclass(frozen=True, eq=False)
class PairwiseModel:
    """A `ConditionalFamily`: the record, in time from its start, and what the process fixes."""

    process: Pairwise
    seen: Floats
    gaps: Floats
    length: float
    pinned: Floats
    """The events that the likelihood conditions on, since they made the ends of the record."""
    pairs: Pairs
    """With `beta` and `gamma` as they are unless a parameter replaces them."""
    hard_core: float
    """Of an interaction function: the distance up to which it is 0."""

    @staticmethod
    def of(line: Timeline, process: Pairwise) -> "PairwiseModel":
        """Tabulate the process's functions over the record."""
        radius = line.clock.duration(process.radius, "radius")
        length = float(line.since_start(line.span[1]))
        fixed = {n: v for n, v in process.params.items() if isinstance(v, float)}
        gamma = fixed.get("gamma", float(process.interaction == "strauss"))
        pairs = Pairs(fixed.get("beta", 1.0), gamma=gamma, radius=radius)
        if has_trend(process):
            trend, top = table_of(partial(_beta_at, process, line), length, _TREND_PIECES, "beta")
            pairs = pairs._replace(beta=top, trend=trend)
        hard_core = 0.0
        if callable(process.interaction):
            table, top = _interaction_table(process, radius)
            pairs = pairs._replace(gamma=top, interaction=table)
            hard_core = float(table[0, 0])
        seen = line.since_start(line.times) + line.placement.shift
        pinned = np.unique(seen[np.isin(line.times, line.span) & line.ends_are_events])
        return PairwiseModel(
            process, seen, line.since_start(line.gaps), length, pinned, pairs, hard_core
        )

    @cached_property
    def _near_gaps(self) -> Floats:
        edges = np.concatenate([[-np.inf], self.gaps.ravel(), [np.inf]])
        after = np.searchsorted(edges, self.seen)
        distances = np.minimum(self.seen - edges[after - 1], edges[after] - self.seen)
        return np.asarray(self.seen[distances <= 1.001 * self.pairs.radius])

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
        mean_trend, most_trend, mean_interaction = self._table_facts
        radius = self.pairs.radius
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

    @property
    def _seen_rate(self) -> float:
        """The events seen per time watched, with at least one."""
        return float(max(len(self.seen), 1) / (self.length - np.diff(self.gaps).sum()))

    @cached_property
    def parameters(self) -> list[Parameter]:
        """The free ones, with their priors."""
        defaults = {"beta": LogNormal(np.log(self._seen_rate), 2.0), "gamma": Beta(1.0, 1.0)}
        given = self.process.params
        return [Parameter(name, given.get(name), defaults[name]) for name in self.process.free]

    @cached_property
    def guess(self) -> dict[str, float]:
        """γ from the close pairs beside a Poisson process's, and the β that gives the rate."""
        rate, radius = self._seen_rate, self.pairs.radius
        gamma = self.pairs.gamma * self._table_facts[2]
        if "gamma" in self.process.free:
            count, close = self.seen_statistics
            gamma = float(np.clip((close + 0.5) / (count * rate * radius + 1), 1e-3, 0.9))
        beta = rate * np.exp(np.clip(2 * radius * (1 - gamma) * rate, -1, 4))
        return {name: {"beta": float(beta), "gamma": gamma}[name] for name in self.process.free}


def statistics(law: Conditional, times: Floats, counts: Ints) -> Floats:
    """Return, for each set of points, their number and the close pairs that they are part of.

    The log density is log β times the first plus log γ times the second, up to a constant.
    """
    counting = law._replace(pairs=Pairs(gamma=math.e, radius=law.pairs.radius))
    return np.column_stack([counts, np.rint(log_densities(counting, times, counts))])


def log_weights(statistics: Floats, params: Mapping[str, float]) -> Floats:
    """Return the part of the log density that depends on these parameters."""
    return np.asarray(statistics @ np.log([params.get("beta", 1.0), params.get("gamma", 1.0)]))


def _log_rods(beta: float, radius: float, length: float) -> float:
    """Return log Σ βⁿ (length - (n - 1) radius)ⁿ / n!."""
    if length <= 0:
        return 0.0
    n = np.arange(int(min(length / radius + 1, 3 * beta * length + 100)) + 1)
    room = length - (n - 1) * radius
    n, room = n[room > 0], room[room > 0]
    return float(logsumexp(n * np.log(beta * room) - gammaln(n + 1)))


def exact_log_normaliser(law: Conditional) -> float | None:
    """Return the log of the integral of the unnormalised density, if there is a formula for it."""
    pairs, (starts, ends) = law.pairs, law.gaps.T
    if len(starts) == 0:
        return 0.0
    if len(pairs.trend) or len(pairs.interaction) or 0 < pairs.gamma < 1:
        return None
    if pairs.gamma == 1:
        return float(pairs.beta * law.hidden_before[-1])
    following = np.searchsorted(law.anchors, (starts + ends) / 2)
    if ((starts[1:] - ends[:-1] < pairs.radius) & (np.diff(following) == 0)).any():
        return None  # Points in two gaps can exclude each other.
    lows = np.maximum(starts, law.anchors[following - 1] + pairs.radius)
    highs = np.minimum(ends, law.anchors[following] - pairs.radius)
    return sum(_log_rods(pairs.beta, pairs.radius, length) for length in highs - lows)


def fixed_at(process: Pairwise, values: Mapping[str, float]) -> Pairwise:
    """Return the process with these values for its parameters."""
    return Pairwise(process.interaction, radius=process.radius, **{**process.params, **values})


def possible_record(data: Any, process: Pairwise) -> Events:
    """Return the record, if the process could have made it."""
    line = timeline_of(data)
    radius = line.clock.duration(process.radius, "radius")
    if callable(process.interaction):
        _require_apart(line, radius, lambda apart: _phi(process, np.maximum(apart, 1e-14 * radius)))
    elif process.interaction == "hard_core" or (
        "gamma" not in process.free and process.params["gamma"] == 0
    ):
        _require_apart(line, radius, np.zeros_like)
    if has_trend(process) and len(line.times):
        _require_allowed(line, _beta_at(process, line, line.since_start(line.times)))
    if line.resolution and line.resolution > radius / 10:
        warn(
            f"The times are rounded to {line.resolution:.6g}, over a tenth of the radius. "
            "Pairwise takes them as exact, which may bias it."
        )
    return cast(Events, data)


def has_trend(process: Pairwise) -> bool:
    """Say whether β is a function of time."""
    return "beta" not in process.free and not isinstance(process.params["beta"], float)


def _phi(process: Pairwise, distances: Floats) -> Floats:
    return values_of(cast(Callable[[Any], Any], process.interaction), distances, "The interaction")


def _beta_at(process: Pairwise, line: Timeline, elapsed: Floats) -> Floats:
    times = line.clock.present(line.clock.after(line.span[0], elapsed))
    return values_of(process.params["beta"], times, "beta")


def _interaction_table(process: Pairwise, radius: float) -> tuple[Floats, float]:
    """Return a table of φ over its largest value, from the end of its hard core, and that value."""
    table, top = table_of(partial(_phi, process), radius, _INTERACTION_PIECES, "The interaction")
    table = table[(upper_bounds(table) > 1e-12).argmax() :]  # Outside its table a function is 0.
    if top > 1 + 1e-9 and table[0, 0] == 0:
        raise DataError(
            f"The interaction reaches {top:.4g}, and attraction lets events pile up "
            "without end. Keep it at most 1, or make it 0 at short distances."
        )
    return table, top


def _require_apart(line: Timeline, radius: float, interaction: Callable[[Floats], Floats]) -> None:
    """Raise, naming them, if the interaction between two of the events is 0."""
    firsts, lag = np.arange(len(line.times) - 1), 1
    while len(firsts):
        distances = line.clock.elapsed(line.times[firsts], line.times[firsts + lag])
        firsts, distances = firsts[distances <= radius], distances[distances <= radius]
        if len(firsts) and (is_barred := interaction(distances) == 0).any():
            closest = np.where(is_barred, distances, np.inf).argmin()
            first, second = (line.clock.show(line.times[firsts[closest] + k]) for k in (0, lag))
            raise DataError(
                f"The events at {first} and {second} are {distances[closest]:.6g} apart, inside "
                f"the hard core: within the radius of {radius:.6g}, where the interaction is 0 "
                f"({is_barred.sum()} such in all). Use a radius under that distance, or "
                "'strauss', which only makes close events rare."
            )
        lag += 1
        firsts = firsts[firsts + lag < len(line.times)]


def _require_allowed(line: Timeline, beta: Floats) -> None:
    """Raise, naming it, if β is 0 at one of the events."""
    if not beta.all():
        raise DataError(
            f"beta is 0 at {line.clock.show(line.times[beta.argmin()])}, where an event was seen."
        )
