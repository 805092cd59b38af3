"""Normalised densities of a pairwise process.

With β scaled by s, d log Z / ds is the mean number of points over s, and Z is 1 at s = 0. Where Z
has no formula it is integrated along that path, the means taken from the sampler.
"""

from collections.abc import Mapping

import numpy as np

from pointgap.inference.markov.sampler import Sampler, no_moves
from pointgap.inference.pairwise.simulation import births_offered, relaxation
from pointgap.models.markov.conditional import Conditional
from pointgap.models.markov.points import intensities, log_densities
from pointgap.models.pairwise.model import PairwiseModel, exact_log_normaliser, neighbourhood_of
from pointgap.models.pairwise.process import Pairwise
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import warn
from pointgap.observations.events import Events

_NODES, _MOVES_PER_NODE, _BATCHES, _QUIET_ERROR = 10, 1_500_000, 20, 0.01


def _log_normaliser(
    around: PairwiseModel, law: Conditional, rng: np.random.Generator
) -> tuple[float, float]:
    """Return log Z, and its Monte Carlo variance."""
    if (exact := exact_log_normaliser(law)) is not None:
        return exact, 0.0
    beta, hidden, total, variance = law.pairs.beta, np.zeros(0), 0.0, 0.0
    slowness = relaxation(around, {"beta": beta, "gamma": law.pairs.gamma}, rng)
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


def _log_density(law: Conditional, times: Floats) -> float:
    return float(log_densities(law, times, np.array([len(times)]))[0])


def loglik_with_error(
    around: PairwiseModel, params: Mapping[str, float], rng: np.random.Generator
) -> tuple[float, float]:
    """Return the log density of what was seen, and its Monte Carlo standard error."""
    whole = around.whole(params)
    above, below = (_log_normaliser(around, law, rng) for law in (around.given(params), whole))
    value = _log_density(whole, around.unpinned) + above[0] - below[0]
    return value, float(np.sqrt(above[1] + below[1]))


def _warned(value: float, error: float) -> float:
    if error > _QUIET_ERROR:
        warn(
            "The normalising constant of this process was estimated by simulation, so the log "
            f"density has a standard error of {error:.2g}."
        )
    return value


def loglik(data: Events, process: Pairwise) -> float:
    """Return the log density of what was seen; the same each time."""
    return _warned(
        *loglik_with_error(neighbourhood_of(data, process), {}, np.random.default_rng(0))
    )


def conditional_logpdf(data: Events, process: Pairwise, hidden: Floats) -> float:
    """Return the log density of the hidden points; every call shares one normalising constant."""
    around = neighbourhood_of(data, process)
    law = around.given({})
    if (unnormalised := _log_density(law, hidden)) == -np.inf:
        return -np.inf
    normaliser, variance = _log_normaliser(around, law, np.random.default_rng(0))
    return _warned(unnormalised - normaliser, variance**0.5)


def papangelou(data: Events, process: Pairwise, times: Floats, hidden: Floats) -> Floats:
    """Return the conditional intensity at each time: 0 if the hidden points are impossible."""
    law = neighbourhood_of(data, process).given({})
    return intensities(law, hidden, times) * (_log_density(law, hidden) > -np.inf)
