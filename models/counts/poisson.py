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
from pointgap.models.elementary import exp, log
from pointgap.observations.arrays import Floats, Ints

_LOG_FACTORIALS = gammaln(np.arange(1024) + 1.0)
_NARROW = 0.06  # The integrand's variance, under which Laplace's expansion errs by about 1e-4.
_MOST_STEPS, _SETTLED, _SWEEPS = 100, 1e-4, 8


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
        return _integrate(counts, mean, variance)[0]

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
def _first_guess(count: float, mean: float, variance: float) -> float:
    """Return a z to the right of the mode of p(count | z) Normal(z; mean, variance).

    By convexity, Newton's method then stays on that side.
    """
    log_count = log(count + 0.5)
    beyond = log(1 + max(mean - log_count, 0.0) / (variance * (count + 0.5)))
    return min(mean + variance * count, log_count + beyond, max(mean, log_count))


@inlined_kernel
def _newton_step(count: float, mean: float, variance: float, z: float) -> float:
    rate = exp(z)
    return (variance * (count - rate) - (z - mean)) / (1 + variance * rate)


@inlined_kernel
def _laplace(count: float, mean: float, variance: float, z: float) -> tuple[float, float, float]:
    """Return Laplace's log Z + log count!, then exp z and the integrand's variance at the mode."""
    rate = exp(z)
    shrink = 1 / (1 + variance * rate)
    log_mass = count * z - rate - ((z - mean) ** 2 / variance - log(shrink)) / 2
    return log_mass, rate, variance * shrink


@inlined_kernel
def _expanded(count: float, mean: float, variance: float, z: float) -> tuple[float, float, float]:
    """Return the moments by Laplace's expansion to second order (Tierney and Kadane 1986)."""
    log_mass, rate, width = _laplace(count, mean, variance, z)
    shrink = width / variance
    fourth = rate * width**2
    third = fourth * rate * width
    # The two are equal at the mode. That of the flatter factor has more digits.
    slope = count - rate if shrink > 0.5 else (z - mean) / variance
    curvature = rate * shrink * (1 + width * shrink * (0.5 - rate * width))
    return log_mass - fourth / 8 + 5 * third / 24, slope - rate * width * shrink / 2, curvature


@inlined_kernel
def _at_node(rate: float, width: float, k: int) -> tuple[float, float]:
    """Return a node's distance x from the mode, and its weight."""
    x = math.sqrt(width) * NODES[k]
    return x, WEIGHTS[k] * exp(-rate * (exp(x) - 1 - x - x * x / 2))


@inlined_kernel
def _summed(
    count: float, mean: float, variance: float, z: float, mass: float, first: float, second: float
) -> tuple[float, float, float]:
    """Return the moments from the sums of weight · (1, x, x²) (Liu and Pierce 1994)."""
    shift = first / mass
    spread = second / mass - shift**2
    log_mass = _laplace(count, mean, variance, z)[0] + log(mass)
    return log_mass, (z + shift - mean) / variance, (variance - spread) / variance**2


@inlined_kernel
def _log_factorial(count: float) -> float:
    is_tabled = 0 <= count < len(_LOG_FACTORIALS)
    return _LOG_FACTORIALS[int(count)] if is_tabled else math.lgamma(count + 1)


@summing_kernel
def poisson_lognormal(count: float, mean: float, variance: float) -> tuple[float, float, float]:
    """Return log Z, d log Z / dm and -d² log Z / dm², for Z = ∫ p(count | z) Normal(z; m, v) dz.

    Given the count, z has the mean m + v · gradient and the variance v - v² · curvature. A narrow
    integrand takes Laplace's expansion, and a wide one Gauss-Hermite quadrature about its mode.
    """
    variance = max(variance, LEAST_VARIANCE)
    z = _first_guess(count, mean, variance)
    for _ in range(_MOST_STEPS):
        step = _newton_step(count, mean, variance, z)
        z += step
        if not abs(step) > _SETTLED:
            break
    _, rate, width = _laplace(count, mean, variance, z)
    if width < _NARROW:
        log_mass, gradient, curvature = _expanded(count, mean, variance, z)
    else:
        mass = first = second = 0.0
        for k in range(len(NODES)):
            x, weight = _at_node(rate, width, k)
            mass += weight
            first += weight * x
            second += weight * x * x
        log_mass, gradient, curvature = _summed(count, mean, variance, z, mass, first, second)
    return log_mass - _log_factorial(count), gradient, curvature


@kernel
def _integrate(counts: Floats, means: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """Return what `poisson_lognormal` does, and the modes; each count by case.

    It takes all through one stage at a time, which in vector registers is three times as fast.
    """
    size, cases = means.size, means.shape[1]
    y, m, v, z = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    for row in range(len(counts)):
        for case in range(cases):
            y[row * cases + case] = counts[row]
            m[row * cases + case] = means[row, case]
            v[row * cases + case] = max(variances[row, case], LEAST_VARIANCE)
    for i in range(size):
        z[i] = _first_guess(y[i], m[i], v[i])
    for _ in range(_MOST_STEPS):
        moving = 0
        for i in range(size):
            step = _newton_step(y[i], m[i], v[i], z[i])
            z[i] += step
            moving += abs(step) > _SETTLED
        if not moving:
            break
    modes = z.copy().reshape(means.shape)

    rates, widths = np.empty(size), np.empty(size)
    for i in range(size):
        _, rates[i], widths[i] = _laplace(y[i], m[i], v[i], z[i])
    log_mass, gradient, curvature = np.empty(size), np.empty(size), np.empty(size)
    for i in range(size):
        log_mass[i], gradient[i], curvature[i] = _expanded(y[i], m[i], v[i], z[i])

    # The wide ones move to the front of the arrays.
    places, wide = np.empty(size, np.int64), 0
    for i in range(size):
        places[wide], rates[wide], widths[wide] = i, rates[i], widths[i]
        y[wide], m[wide], v[wide], z[wide] = y[i], m[i], v[i], z[i]
        wide += widths[i] >= _NARROW
    mass, first, second = np.zeros(wide), np.zeros(wide), np.zeros(wide)
    for k in range(len(NODES)):
        for i in range(wide):
            x, weight = _at_node(rates[i], widths[i], k)
            mass[i] += weight
            first[i] += weight * x
            second[i] += weight * x * x
    for i in range(wide):
        mass[i], first[i], second[i] = _summed(y[i], m[i], v[i], z[i], mass[i], first[i], second[i])
    for i in range(wide):
        log_mass[places[i]], gradient[places[i]], curvature[places[i]] = (
            mass[i],
            first[i],
            second[i],
        )

    result = np.empty((len(counts), cases, 3))
    for row in range(len(counts)):
        log_factorial = _log_factorial(counts[row])
        for case in range(cases):
            result[row, case, 0] = log_mass[row * cases + case] - log_factorial
            result[row, case, 1] = gradient[row * cases + case]
            result[row, case, 2] = curvature[row * cases + case]
    return result, modes


@inlined_kernel
def _draw_z(mode: float, variance: float, rng: np.random.Generator) -> float:
    """Draw z ∝ p(count | z) Normal(z; mean, variance), which has this mode, by rejection.

    The density is log-concave. The envelope is flat about the mode, and beyond that follows the
    chords from the mode (Devroye 1986, section VII.2).
    """
    variance = max(variance, LEAST_VARIANCE)
    rate = math.exp(mode)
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
    means, variances = np.empty((len(counts), 2)), np.empty((len(counts), 2))
    for i in range(len(counts)):
        means[i, 0], means[i, 1] = log_means[i], log_means[i] + shift
        variances[i, 0], variances[i, 1] = sd**2, sd**2 + outlier_sd**2
    moments, modes = _integrate(counts, means, variances)
    noise = np.empty(len(counts))
    for i in range(len(counts)):
        ratio = math.exp(min(moments[i, 0, 0] - moments[i, 1, 0], 700.0))
        case = int(rng.random() * (share + (1 - share) * ratio) < share)
        noise[i] = _draw_z(modes[i, case], variances[i, case], rng) - log_means[i]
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
