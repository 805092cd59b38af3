"""The Poisson family, and the Poisson-lognormal integral."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import gammaincinv, gammaln, ndtr, pdtr

from pointgap.models.compiled import inlined_kernel, kernel, summing_kernel
from pointgap.models.counts.family import (
    LEAST_VARIANCE,
    NODES,
    WEIGHTS,
    DivisibleFamily,
    Noise,
    require_countable,
)
from pointgap.models.elementary import exp
from pointgap.observations.arrays import Floats, Ints

_LOG_FACTORIALS = gammaln(np.arange(1024) + 1.0)
_NARROW, _SWEEPS = 0.06, 8


class Poisson(DivisibleFamily):
    """p(y | z) = exp(y z - exp z) / y!."""

    def logpmf(self, xp: Any, counts: Any, z: Any) -> Any:
        return counts * z - xp.exp(z) - xp.gammaln(counts + 1)

    def derivatives(self, xp: Any, counts: Any, z: Any) -> tuple[Any, Any]:
        return counts - xp.exp(z), xp.exp(z)

    def cdf(self, counts: Floats, means: Floats) -> Floats:
        return np.asarray(pdtr(counts, means))

    def draw(self, means: Floats, rng: np.random.Generator) -> Ints:
        require_countable(means)
        return rng.poisson(means)

    def dist(self, means: Any) -> Any:
        import pymc as pm

        return pm.Poisson.dist(means)

    def integrate(self, counts: Floats, mean: Floats, variance: Floats) -> Floats:
        return _integrate(counts, mean, variance)

    def lognormal_cdf(self, counts: Floats, mean: Floats, variance: Floats) -> Floats:
        """Y ≤ y just when a Gamma(y + 1) exceeds exp z. The quadrature is over the narrower."""
        result, sd = np.zeros(len(counts)), np.sqrt(variance)[:, None]
        is_wide = variance * (counts + 1) > 1
        distinct, which = np.unique(counts[is_wide], return_inverse=True)
        log_gammas = np.reshape([*map(_log_gamma_nodes, distinct.tolist())], (-1, len(NODES)))
        result[is_wide] = ndtr((log_gammas[which] - mean[is_wide, None]) / sd[is_wide]) @ WEIGHTS
        is_narrow = ~is_wide & (counts >= 0)
        means = np.exp(mean[is_narrow, None] + sd[is_narrow] * NODES)
        result[is_narrow] = self.cdf(counts[is_narrow, None], means) @ WEIGHTS
        return result

    def draw_noise(
        self, counts: Floats, log_means: Floats, noise: Noise, rng: np.random.Generator
    ) -> Floats:
        return _noise_of_counts(counts, log_means, noise, rng)

    def split(self, edges: Ints, totals: Ints, log_means: Floats, rng: np.random.Generator) -> Ints:
        return _multinomials(edges, totals, log_means, rng)

    def draw_noise_of_totals(
        self, edges: Ints, totals: Ints, log_means: Floats, noise: Noise, rng: np.random.Generator
    ) -> Floats:
        return _noise_of_totals(edges, totals, log_means, noise, rng)


POISSON = Poisson()


@lru_cache(2**15)
def _log_gamma_nodes(count: float) -> Floats:
    """Return the quantiles of log Gamma(count + 1) at which a standard normal has its `NODES`."""
    return np.asarray(np.log(gammaincinv(count + 1, ndtr(NODES))))


@inlined_kernel
def _mode(count: float, mean: float, variance: float) -> tuple[float, float]:
    """Return the z at which count · z - exp(z) - (z - mean)² / 2 variance is largest, and exp(z).

    Newton's method starts to the right of the mode, and by convexity stays there.
    """
    z = mean + variance * count
    if variance * count > 0.3 or mean > 0:
        log_count = math.log(count + 0.5)
        if mean > log_count:
            z = min(z, mean, log_count + math.log1p((mean - log_count) / variance / (count + 0.5)))
        else:
            z = min(z, log_count)
    rate = math.exp(z)
    for _ in range(100):
        step = (variance * (count - rate) - (z - mean)) / (1 + variance * rate)
        z += step
        if abs(step) < 1e-3:
            return z, rate * (1 + step * (1 + step / 2 * (1 + step / 3)))
        rate = math.exp(z)
    return z, rate


@summing_kernel
def _about_mode(rate: float, sd: float, size: int) -> tuple[float, float, float]:
    """Return the mass, mean and variance of Normal(x; 0, sd²) exp(-rate (eˣ - 1 - x - x² / 2))."""
    mass = first = second = 0.0
    for k in range(size):
        x = sd * NODES[k]
        weight = WEIGHTS[k] * exp(-rate * (exp(x) - 1 - x - x * x / 2))
        mass += weight
        first += weight * x
        second += weight * x * x
    return mass, first / mass, second / mass - (first / mass) ** 2


@inlined_kernel
def poisson_lognormal(count: float, mean: float, variance: float) -> tuple[float, float, float]:
    """Return log Z, d log Z / dm and -d² log Z / dm², for Z = ∫ p(count | z) Normal(z; m, v) dz.

    Given the count, z has the mean m + v · gradient and the variance v - v² · curvature. A narrow
    integrand takes Laplace's expansion to second order (Tierney and Kadane 1986), and a wide one
    Gauss-Hermite quadrature about its mode (Liu and Pierce 1994).
    """
    variance = max(variance, LEAST_VARIANCE)
    z, rate = _mode(count, mean, variance)
    shrink = 1 / (1 + variance * rate)
    width = variance * shrink
    slope = (z - mean) / variance
    is_tabled = 0 <= count < len(_LOG_FACTORIALS)
    log_factorial = _LOG_FACTORIALS[int(count)] if is_tabled else math.lgamma(count + 1)
    log_peak = count * z - rate - log_factorial - slope * (z - mean) / 2
    if width < _NARROW:
        if shrink > 0.5:  # At the mode the two are equal, and this one then has more digits.
            slope = count - rate
        fourth = rate * width**2
        third = fourth * rate * width
        log_mass = log_peak + math.log(shrink) / 2 - fourth / 8 + 5 * third / 24
        curvature = rate * shrink * (1 + width * shrink * (0.5 - rate * width))
        return log_mass, slope - rate * width * shrink / 2, curvature
    mass, shift, spread = _about_mode(rate, math.sqrt(width), len(NODES))
    log_mass = log_peak + math.log(mass * math.sqrt(shrink))
    return log_mass, slope + shift / variance, (variance - spread) / variance**2


@kernel
def _integrate(counts: Floats, mean: Floats, variance: Floats) -> Floats:
    result = np.empty((len(counts), mean.shape[1], 3))
    for i in range(len(counts)):
        for k in range(mean.shape[1]):
            log_mass, gradient, curvature = poisson_lognormal(counts[i], mean[i, k], variance[i, k])
            result[i, k, 0] = log_mass
            result[i, k, 1] = gradient
            result[i, k, 2] = curvature
    return result


@inlined_kernel
def _draw_z(count: float, mean: float, variance: float, rng: np.random.Generator) -> float:
    """Draw z ∝ p(count | z) Normal(z; mean, variance), by rejection.

    The density is log-concave. The envelope is flat about the mode, and beyond that follows the
    chords from the mode (Devroye 1986, section VII.2).
    """
    variance = max(variance, LEAST_VARIANCE)
    mode, rate = _mode(count, mean, variance)
    reach = 1.2 * math.sqrt(variance / (1 + variance * rate))
    left = rate * (math.expm1(-reach) + reach) + reach**2 / variance / 2
    right = rate * (math.expm1(reach) - reach) + reach**2 / variance / 2
    below, above = math.exp(-left) / left, math.exp(-right) / right
    for _ in range(1000):
        u = rng.random() * (2 + below + above)
        if u < 2:
            x, envelope = (u - 1) * reach, 0.0
        else:
            fall, sign = (left, -1.0) if u < 2 + below else (right, 1.0)
            envelope = fall + rng.standard_exponential()
            x = sign * reach * envelope / fall
        depth = rate * (math.expm1(x) - x) + x * x / variance / 2
        if depth - envelope < rng.standard_exponential():
            return mode + x
    return mode


@kernel
def _noise_of_counts(
    counts: Floats, log_means: Floats, law: Noise, rng: np.random.Generator
) -> Floats:
    """Draw whether each is an outlier, and then its ε."""
    sd, share, outlier_sd, shift = law
    narrow, wide = sd**2, sd**2 + outlier_sd**2
    noise = np.empty(len(counts))
    for i in range(len(counts)):
        mean, variance = log_means[i], narrow
        usual = poisson_lognormal(counts[i], mean, narrow)[0]
        unusual = poisson_lognormal(counts[i], mean + shift, wide)[0]
        if rng.random() * (share + (1 - share) * math.exp(min(usual - unusual, 700.0))) < share:
            mean, variance = mean + shift, wide
        noise[i] = _draw_z(counts[i], mean, variance, rng) - log_means[i]
    return noise


@kernel
def _multinomials(edges: Ints, totals: Ints, log_means: Floats, rng: np.random.Generator) -> Ints:
    """Split each total over its bins, in proportion to their means."""
    counts = np.zeros(len(log_means), np.int64)
    for k in range(len(totals)):
        logs = log_means[edges[k] : edges[k + 1]]
        means = np.exp(logs - logs.max())
        later = np.cumsum(means[::-1])[::-1]
        left = totals[k]
        for i in range(len(means)):
            if left > 0:
                counts[edges[k] + i] = rng.binomial(left, min(means[i] / later[i], 1.0))
                left -= counts[edges[k] + i]
    return counts


@kernel
def _noise_of_totals(
    edges: Ints, totals: Ints, log_means: Floats, law: Noise, rng: np.random.Generator
) -> Floats:
    """Make a few sweeps of Metropolis and of Gibbs steps.

    Proposals from the prior move the shares, which large counts would pin in Gibbs steps. Those,
    over the split and then the noise, move the sum, which proposals from the prior would miss.
    """
    sd, share, outlier_sd, shift = law
    noise = np.zeros(len(log_means))
    for sweep in range(_SWEEPS):
        means = np.exp(log_means + noise)
        for k in range(len(totals)):
            mean = means[edges[k] : edges[k + 1]].sum()
            for i in range(edges[k], edges[k + 1]):
                new = sd * rng.standard_normal()
                if rng.random() < share:
                    new += shift + outlier_sd * rng.standard_normal()
                change = math.exp(log_means[i] + new) - means[i]
                gain = totals[k] * math.log(max(1 + change / mean, 1e-300)) - change
                if sweep == 0 or gain > -rng.standard_exponential():
                    noise[i] = new
                    mean += change
        counts = _multinomials(edges, totals, log_means + noise, rng)
        noise = _noise_of_counts(counts.astype(np.float64), log_means, law, rng)
    return noise
