"""The integral of one observation's likelihood against a normal cavity, and its derivatives."""

import math
from typing import NamedTuple

import numpy as np

from pointgap.models.compiled import inlined_kernel, kernel
from pointgap.models.counts.poisson import poisson_lognormal
from pointgap.observations.arrays import Floats, Ints


class Tilted(NamedTuple):
    """Z(m) = ∫ p(y | η) Normal(η; m, v) dη, for each observation."""

    log_mass: Floats
    gradient: Floats
    """d log Z / dm."""
    curvature: Floats
    """-d² log Z / dm²."""
    by_mixture: Floats
    """The derivatives of Σ log Z by the entries of the mixtures."""


@inlined_kernel
def _shock(mean: float, variance: float, narrow: float) -> tuple[float, float, float]:
    """Return the same for the factor Normal(η; 0, narrow) / Normal(η; 0, 1)."""
    excess = 1 / narrow - 1
    curvature = excess / (1 + variance * excess)
    log_mass = -(math.log(narrow * (1 + variance * excess)) + curvature * mean**2) / 2
    return log_mass, -curvature * mean, curvature


@kernel
def tilt(
    counts: Floats, offsets: Floats, kinds: Ints, mixtures: Floats, mean: Floats, variance: Floats
) -> Tilted:
    """Integrate each count over its cavity and its noise.

    A row of `mixtures` is a law of the noise: the second component's share, then the mean and
    the variance of each of the two. `kinds` gives each observation's row. A negative count marks
    the prior of a shared shock, relative to the standard normal that the filter gives it.
    """
    log_mass, gradient, curvature = np.empty(len(mean)), np.empty(len(mean)), np.empty(len(mean))
    by_mixture = np.zeros_like(mixtures)
    log_odds, log_rest = np.log(mixtures[:, 0] / (1 - mixtures[:, 0])), np.log1p(-mixtures[:, 0])
    for i in range(len(mean)):
        row, m, v = kinds[i], mean[i] + offsets[i], variance[i]
        share, narrow = mixtures[row, 0], mixtures[row, 2]
        if counts[i] < 0:
            log0, g0, h0 = _shock(m, v, narrow)
            log1 = g1 = h1 = 0.0
            shrink = 1 / (1 + v * (1 / narrow - 1))
            by_variance = ((v * shrink + (m * shrink) ** 2) / narrow - 1) / narrow / 2
        else:
            log0, g0, h0 = poisson_lognormal(counts[i], m + mixtures[row, 1], v + narrow)
            log1, g1, h1 = poisson_lognormal(counts[i], m + mixtures[row, 3], v + mixtures[row, 4])
            by_variance = (g0**2 - h0) / 2
        odds = log_odds[row] + log1 - log0
        lesser = math.exp(-abs(odds))
        second = (1.0 if odds > 0 else lesser) / (1 + lesser)
        first = 1 - second
        log_mass[i] = log_rest[row] + log0 + max(odds, 0.0) + math.log(1 + lesser)
        gradient[i] = first * g0 + second * g1
        curvature[i] = first * h0 + second * h1 - first * second * (g0 - g1) ** 2
        if share > 0:
            by_mixture[row, 0] += (second - share) / (share * (1 - share))
        by_mixture[row, 1] += first * g0
        by_mixture[row, 2] += first * by_variance
        by_mixture[row, 3] += second * g1
        by_mixture[row, 4] += second * (g1**2 - h1) / 2
    return Tilted(log_mass, gradient, curvature, by_mixture)
