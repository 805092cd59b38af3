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
    summed,
)
from pointgap.models.elementary import exp, log
from pointgap.observations.arrays import Bools, Floats, Ints

_LOG_FACTORIALS = gammaln(np.arange(1024) + 1.0)
_NARROW = 0.06  # The integrand's variance, under which Laplace's expansion errs by about 1e-4.
_MOST_STEPS, _SETTLED, _SWEEPS = 100, 1e-4, 8
_STEPS, _STEP_WEIGHTS = np.polynomial.legendre.leggauss(24)
_DEPTH = 20.0  # A tail is followed until its log density has fallen by so much.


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
        variances = np.maximum(variance, LEAST_VARIANCE).ravel()
        moments, _ = _integrate(counts.repeat(mean.shape[1]), mean.ravel(), variances)
        return moments.reshape(*mean.shape, 3)

    def integrate_wide(self, bounds: Floats, mean: Floats, variance: Floats) -> Floats:
        """Z = P(Y ≥ least) - P(Y ≥ most + 1), with each of those by its smaller tail."""
        edges = np.broadcast_to((bounds + np.array([0, 1])).T[..., None], (2, *mean.shape))
        tails, are_under = np.zeros((*edges.shape, 3)), edges == 0
        tails[..., 0], is_real = -np.inf, (edges > 0) & np.isfinite(edges)
        m, v = (np.broadcast_to(each, edges.shape)[is_real] for each in (mean, variance))
        tails[is_real], are_under[is_real] = self._smaller_tail(edges[is_real], m, v)
        whole = np.zeros((1, *mean.shape, 3))
        whole[..., 0] = np.where(are_under[0] & ~are_under[1], 0.0, -np.inf)
        signs = np.array([1 - 2.0 * are_under[0], 2.0 * are_under[1] - 1, np.ones(mean.shape)])
        return np.asarray(summed(np.concatenate([tails, whole]), np.zeros(1, np.int64), signs)[0])

    def _smaller_tail(self, counts: Floats, mean: Floats, variance: Floats) -> tuple[Floats, Bools]:
        """Return the moments of P(Y < y) or of P(Y ≥ y), and whether they are of the former.

        P(Y ≥ y) grows with the mean m at the rate y · P(Y = y), which is log-concave in m. So a
        tail is the integral of that from m away from its peak, by Gauss-Legendre quadrature.
        """

        def at(steps: Floats) -> Floats:
            variances = np.broadcast_to(variance[:, None], steps.shape)
            return self.integrate(counts, mean[:, None] + steps, variances)

        top, slope, curvature = at(np.zeros((len(counts), 1)))[:, 0].T
        way = np.where(slope < 0, 1.0, -1.0)
        reach = 2 * _DEPTH / (np.abs(slope) + np.sqrt(slope**2 + 2 * _DEPTH * np.abs(curvature)))
        end, last_slope, _ = at((way * reach)[:, None])[:, 0].T
        reach += (_DEPTH - top + end) / np.abs(last_slope)  # By concavity, it is then deep enough.
        moments = at((way * reach)[:, None] * (_STEPS + 1) / 2)
        moments[..., 0] += np.log((counts * reach)[:, None] * _STEP_WEIGHTS / 2)
        return summed(moments.swapaxes(0, 1), np.zeros(1, np.int64))[0], way > 0

    def log_between(self, bounds: Floats, z: Any) -> Any:
        """Where the incomplete gamma function underflows, the terms are as a geometric series."""
        import pytensor.tensor as pt

        (least, most), mean = bounds.T, pt.exp(z)
        has_least, has_most = least > 0, np.isfinite(most)
        first, stop = np.maximum(least, 1), np.where(has_most, most, least) + 1
        is_high = pt.gt(mean, stop) & has_most
        mass = pt.where(
            is_high,
            pt.gammaincc(stop, mean) - has_least * pt.gammaincc(first, mean),
            pt.where(has_least, pt.gammainc(first, mean), 1) - has_most * pt.gammainc(stop, mean),
        )
        nearest = pt.where(is_high, stop - 1, least)
        ratio = pt.minimum(pt.where(is_high, nearest / mean, mean / (nearest + 1)), 1 - 1e-9)
        far = self.logpmf(pt, nearest, z) - pt.log1p(-ratio)
        return pt.where(mass > 1e-200, pt.log(pt.maximum(mass, 1e-200)), far)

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
    rate: float = exp(z)
    return (variance * (count - rate) - (z - mean)) / (1 + variance * rate)


@inlined_kernel
def _laplace(count: float, mean: float, variance: float, z: float) -> tuple[float, float, float]:
    """Return Laplace's log Z + log count!, then exp z and the integrand's variance at the mode."""
    rate: float = exp(z)
    shrink = 1 / (1 + variance * rate)
    log_mass = count * z - rate - ((z - mean) ** 2 / variance - log(shrink)) / 2
    return log_mass, rate, variance * shrink


@inlined_kernel
def _expanded(
    count: float, variance: float, slope: float, rate: float, width: float
) -> tuple[float, float, float]:
    """Return what Laplace's log Z lacks to second order, the gradient and the curvature.

    See Tierney and Kadane (1986). `slope` is (mode - mean) / variance.
    """
    shrink = width / variance
    fourth = rate * width**2
    third = fourth * rate * width
    if shrink > 0.5:  # The two are equal at the mode, and this one then has more digits.
        slope = count - rate
    curvature = rate * shrink * (1 + width * shrink * (0.5 - rate * width))
    return 5 * third / 24 - fourth / 8, slope - rate * width * shrink / 2, curvature


@inlined_kernel
def _weight(rate: float, x: float, k: int) -> float:
    """Return that of node k, which lies x from the mode."""
    return float(WEIGHTS[k] * exp(-rate * (exp(x) - 1 - x - x * x / 2)))


@inlined_kernel
def _summed(
    variance: float, slope: float, mass: float, first: float, second: float
) -> tuple[float, float, float]:
    """Return the same as `_expanded`, from Σ weight · (1, x, x²) (Liu and Pierce 1994)."""
    shift = first / mass
    spread = second / mass - shift**2
    return math.log(mass), slope + shift / variance, (variance - spread) / variance**2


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
    log_mass, rate, width = _laplace(count, mean, variance, z)
    slope = (z - mean) / variance
    if width < _NARROW:
        lacking, gradient, curvature = _expanded(count, variance, slope, rate, width)
    else:
        mass = first = second = 0.0
        for k in range(len(NODES)):
            x = math.sqrt(width) * NODES[k]
            weight = _weight(rate, x, k)
            mass += weight
            first += weight * x
            second += weight * x * x
        lacking, gradient, curvature = _summed(variance, slope, mass, first, second)
    return log_mass + lacking - _log_factorial(count), gradient, curvature


@kernel
def _integrate(y: Floats, m: Floats, v: Floats) -> tuple[Floats, Floats]:
    """Return a row of `poisson_lognormal` for each count, mean and variance; and the modes.

    It takes all through one stage at a time, which in vector registers is three times as fast.
    """
    size = len(y)
    z = np.empty(size)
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
    log_mass, rates, widths = np.empty(size), np.empty(size), np.empty(size)
    for i in range(size):
        log_mass[i], rates[i], widths[i] = _laplace(y[i], m[i], v[i], z[i])

    wide, wide_rates, sds = 0, np.empty(size), np.empty(size)
    mass, first, second = np.empty(size), np.empty(size), np.empty(size)
    for i in range(size):
        if not widths[i] < _NARROW:
            wide_rates[wide], sds[wide] = rates[i], math.sqrt(widths[i])
            mass[wide] = first[wide] = second[wide] = 0.0
            wide += 1
    for k in range(len(NODES)):
        for j in range(wide):
            x = sds[j] * NODES[k]
            weight = _weight(wide_rates[j], x, k)
            mass[j] += weight
            first[j] += weight * x
            second[j] += weight * x * x

    result, j, log_factorial = np.empty((size, 3)), 0, 0.0
    for i in range(size):
        slope = (z[i] - m[i]) / v[i]
        if widths[i] < _NARROW:
            lacking, gradient, curvature = _expanded(y[i], v[i], slope, rates[i], widths[i])
        else:
            lacking, gradient, curvature = _summed(v[i], slope, mass[j], first[j], second[j])
            j += 1
        if i == 0 or y[i] != y[i - 1]:
            log_factorial = _log_factorial(y[i])
        result[i, 0] = log_mass[i] + lacking - log_factorial
        result[i, 1] = gradient
        result[i, 2] = curvature
    return result, z


@inlined_kernel
def _draw_z(mode: float, variance: float, rng: np.random.Generator) -> float:
    """Draw z ∝ p(count | z) Normal(z; mean, variance), which has this mode, by rejection.

    The density is log-concave. The envelope is flat about the mode, and beyond that follows the
    chords from the mode (Devroye 1986, section VII.2).
    """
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
    size = 2 * len(counts)  # Each count as a usual one, and then as an outlier.
    y, m, v = np.empty(size), np.empty(size), np.empty(size)
    for k in range(size):
        i, is_outlier = divmod(k, 2)
        y[k] = counts[i]
        m[k] = log_means[i] + is_outlier * shift
        v[k] = max(sd**2 + is_outlier * outlier_sd**2, LEAST_VARIANCE)
    moments, modes = _integrate(y, m, v)
    noise = np.empty(len(counts))
    for i in range(len(counts)):
        ratio = math.exp(min(moments[2 * i, 0] - moments[2 * i + 1, 0], 700.0))
        k = 2 * i + (rng.random() * (share + (1 - share) * ratio) < share)
        noise[i] = _draw_z(modes[k], v[k], rng) - log_means[i]
    return noise


@kernel
def _multinomials(edges: Ints, totals: Ints, log_means: Floats, rng: np.random.Generator) -> Ints:
    """Split each total over its bins, in proportion to their means."""
    counts, shares = np.empty(len(log_means), np.int64), np.empty(len(log_means))
    for k in range(len(totals)):
        top, later = -np.inf, 0.0
        for i in range(edges[k], edges[k + 1]):
            top = max(top, log_means[i])
        for i in range(edges[k + 1] - 1, edges[k] - 1, -1):
            mean = math.exp(log_means[i] - top)
            later += mean
            shares[i] = mean / later  # Of what is left, once the earlier bins have theirs.
        left = totals[k]
        for i in range(edges[k], edges[k + 1]):
            counts[i] = rng.binomial(left, shares[i]) if left > 0 else 0
            left -= counts[i]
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
    size = len(log_means)
    noise, z, counts = np.zeros(size), np.empty(size), np.empty(size)
    for sweep in range(_SWEEPS):
        for k in range(len(totals)):
            mean = 0.0
            for i in range(edges[k], edges[k + 1]):
                z[i] = log_means[i] + noise[i]
                mean += math.exp(z[i])
            for i in range(edges[k], edges[k + 1]):
                new = log_means[i] + sd * rng.standard_normal()
                if rng.random() < share:
                    new += shift + outlier_sd * rng.standard_normal()
                change = math.exp(new) - math.exp(z[i])
                gain = totals[k] * math.log(max(1 + change / mean, 1e-300)) - change
                if sweep == 0 or gain > -rng.standard_exponential():
                    z[i] = new
                    mean += change
        split = _multinomials(edges, totals, z, rng)
        for i in range(size):
            counts[i] = split[i]
        noise = _noise_of_counts(counts, log_means, law, rng)
    return noise
