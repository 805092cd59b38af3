"""What a pairwise process yields only by simulation: records, and its normalising constant Z.

With β scaled by s, d log Z / ds is the mean number of points over s, and Z is 1 at s = 0. Where Z
has no formula it is integrated along that path, the means taken from the sampler.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from pointgap.inference.markov.chains import Chains
from pointgap.inference.markov.sampler import Sampler, no_moves
from pointgap.inference.predictions import Predictions, Residuals, Values
from pointgap.models.markov.conditional import NO_TABLE, Conditional
from pointgap.models.markov.points import log_densities
from pointgap.models.pairwise.model import PairwiseModel, exact_log_normaliser
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.errors import holding_warnings, warn
from pointgap.observations.limits import refuse_too_many
from pointgap.observations.timeline import Timeline

_PILOT_POINTS, _MOST_CROWDING, _STALLED = 30, 100, 300
_NODES, _MOVES_PER_NODE, _BATCHES, _QUIET_ERROR = 10, 1_500_000, 20, 0.01
_MOST_PARTS, _EVENTS_PER_PART = 50, 5


def births_offered(law: Conditional) -> float:
    """Return about β times the hidden time, in proportion to which the moves must grow."""
    return float(min(law.pairs.beta * law.hidden_before[-1], _MOST_CROWDING * law.expected) + 5)


def relaxation(
    model: PairwiseModel, params: Mapping[str, float], rng: np.random.Generator, warns: bool = True
) -> float:
    """Return the moves, per birth offered, over which correlations fall by a factor e.

    The process is local, so a short record at the highest β tells it.
    """
    flat = replace(model, pairs=model.pairs._replace(trend=NO_TABLE))
    rate = flat.whole(params).expected / flat.length
    length = max(_PILOT_POINTS / rate, min(4 * model.pairs.radius, flat.length)) if rate else 1.0
    law, sampler = flat.law_on(np.array([[0.0, length]]), np.zeros(0), params), Sampler()
    moves = Chains(law, sampler, rng).relaxation()
    if warns and moves > _STALLED * sampler.sweep(law):
        warn(
            "The events are packed so tightly that the sampler hardly moves them, so the result "
            "may be wrong. A regular renewal process may describe them as well."
        )
    return moves / births_offered(law)


def run_for(law: Conditional, hidden: Floats, moves: float, rng: np.random.Generator) -> Floats:
    """Return the points after so many moves."""
    refuse_too_many(10 * law.expected, "The sampler", "Check the span and the unit of beta.")
    calls = math.ceil(moves / max(2e7, 20 * law.expected))  # Short calls can be interrupted.
    for _ in range(calls):
        hidden = Sampler().draw(law, hidden, moves / calls, 1, no_moves(), rng)[1]
    return hidden


def whole_record(law: Conditional, slowness: float, rng: np.random.Generator) -> Floats:
    """Run from the empty record, until under 10⁻⁵ of an event is left of that start."""
    moves = slowness * births_offered(law) * (12 + np.log1p(law.expected))
    return run_for(law, np.zeros(0), moves, rng)


def log_normaliser(
    model: PairwiseModel, law: Conditional, rng: np.random.Generator
) -> tuple[float, float]:
    """Return log Z, and its Monte Carlo variance."""
    if (exact := exact_log_normaliser(law)) is not None:
        return exact, 0.0
    beta, hidden = law.pairs.beta, np.zeros(0)
    total = variance = 0.0
    slowness = relaxation(model, {"beta": beta, "gamma": law.pairs.gamma}, rng)
    # In log(1 + s · crowding) the integrand is nearly constant, however tight the packing.
    crowding = 0.1 + 5 * beta * law.pairs.radius
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    for node, weight in zip((nodes + 1) / 2 * np.log1p(crowding), weights, strict=True):
        scale = np.expm1(node) / crowding
        scaled = law._replace(pairs=law.pairs._replace(beta=float(beta * scale)))
        thin = slowness * births_offered(scaled)
        per_batch = max(int(_MOVES_PER_NODE / thin / _BATCHES), 4)
        means = []
        for draws in [15] + [per_batch] * _BATCHES:
            counts, times = Sampler().draw(scaled, hidden, thin, draws, no_moves(), rng)
            hidden = times[len(times) - counts[-1].sum() :]
            means.append(counts.sum() / draws)
        factor = weight / 2 * np.log1p(crowding) * np.exp(node) / np.expm1(node)
        total += factor * np.mean(means[1:])
        variance += factor**2 * np.var(means[1:], ddof=1) / _BATCHES
    return float(total), float(variance)


def log_unnormalised(law: Conditional, times: Floats) -> float:
    """Return the log density of these points, but for Z."""
    return float(log_densities(law, times, np.array([len(times)]))[0])


def loglik_with_error(
    model: PairwiseModel, params: Mapping[str, float], rng: np.random.Generator
) -> tuple[float, float]:
    """Return the log density of what was seen, and its Monte Carlo standard error."""
    whole = model.whole(params)
    above, below = (log_normaliser(model, law, rng) for law in (model.given(params), whole))
    value = log_unnormalised(whole, model.unpinned) + above[0] - below[0]
    return value, float(np.sqrt(above[1] + below[1]))


def warn_if_uncertain(error: float) -> None:
    """Warn of a large standard error in a log density."""
    if error > _QUIET_ERROR:
        warn(
            "The normalising constant of this process was estimated by simulation, so the log "
            f"density has a standard error of {error:.2g}."
        )


class PairwisePredictions(Predictions):
    """The unit is an equal part of the watched time, and what is predicted is its count."""

    name, dim, unit = "events", "part", "a part of the watched time"
    no_terms = (
        "the likelihood of a pairwise process does not split into terms that can be left out. "
        "Compare pg.estimate(data, process).aic instead"
    )

    def __init__(self, line: Timeline, model: PairwiseModel) -> None:
        self._line, self._model = line, model
        self.labels = np.arange(min(len(line.times) // _EVENTS_PER_PART + 1, _MOST_PARTS))
        self.observed = self._counted(self._model.seen)

    def _counted(self, times: Floats) -> Ints:
        shares = self._line.watched_by(times) / self._line.exposure
        parts = np.minimum(shares * len(self.labels), len(self.labels) - 1).astype(np.int64)
        return np.bincount(parts, minlength=len(self.labels))

    def _simulated(self, draws: Sequence[Values], rng: np.random.Generator) -> Iterator[Floats]:
        model = self._model
        with holding_warnings():  # The fit has said so already.
            slowness = relaxation(
                model, {n: np.median([row[n] for row in draws]) for n in draws[0]}, rng
            )
        for values in draws:
            times = whole_record(model.whole(values), slowness, rng)
            times = np.sort(np.concatenate([times, model.pinned]))
            yield times[np.searchsorted(model.gaps.ravel(), times) % 2 == 0]

    def replicate(self, draws: Sequence[Values], rng: np.random.Generator) -> Ints:
        return np.array([self._counted(times) for times in self._simulated(draws, rng)])

    def _complete(self, times: Floats) -> tuple[Floats, Floats]:
        """Return the intervals with no gap in them, and when they ended."""
        is_whole = np.diff(np.searchsorted(self._model.gaps.mean(axis=1), times)) == 0
        return np.diff(times)[is_whole], times[1:][is_whole]

    def residuals(self, draws: Sequence[Values], rng: np.random.Generator) -> Residuals:
        """Return each complete interval's rank among the simulated ones."""
        simulated = [self._complete(times)[0] for times in self._simulated(draws, rng)]
        pooled = np.sort(np.concatenate(simulated))
        seen, ends = self._complete(self._model.seen)
        uniforms = [
            np.searchsorted(pooled, each) / max(len(pooled), 1) for each in (seen, *simulated)
        ]
        return Residuals(
            uniforms[0][None], self._line.clock.after(self._line.span[0], ends), uniforms[1:]
        )
