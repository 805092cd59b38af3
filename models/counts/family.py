"""`CountFamily`: the law of a bin's count given its mean."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import expit, logit, logsumexp, ndtri

from pointgap.models.distributions import Distribution
from pointgap.models.parameters import NUMPY
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.errors import DataError

NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
"""Gauss-Hermite quadrature: E f(x) ≈ Σ WEIGHTS · f(NODES), for a standard normal x."""
LEAST_VARIANCE = 1e-10
MOST_SUMMED = 20
"""Bounds that hold up to so many counts are summed over, which serves any family."""

_QUANTILES = ndtri((np.arange(200) + 0.5) / 200)


class Noise(NamedTuple):
    """The law of the ε that a bin adds to its own log mean.

    It is Normal(0, sd²), and with chance `share` Normal(outlier_mean, outlier_sd²) is added.
    """

    sd: Any = 0.0
    share: Any = 0.0
    outlier_sd: Any = 0.0
    outlier_mean: Any = 0.0

    @property
    def mixture(self) -> tuple[Any, ...]:
        """The outliers' share, then the mean and variance of a usual ε and those of an outlier."""
        return self.share, 0.0, self.sd**2, self.outlier_mean, self.sd**2 + self.outlier_sd**2

    def draw(self, size: Any, rng: np.random.Generator) -> Floats:
        """Return independent values."""
        is_outlier = rng.random(size) < self.share
        normals = rng.standard_normal(size)
        outliers = self.outlier_mean + np.hypot(self.sd, self.outlier_sd) * normals
        return np.asarray(np.where(is_outlier, outliers, self.sd * normals))


def require_countable(means: Floats) -> None:
    """Refuse means that are too large to mean anything."""
    if not (means < 1e15).all():
        raise DataError(
            f"The mean of a bin reaches {means.max():.2g}. Check the coefficients, and whether "
            "the trend or a covariate is carried far past the observed bins."
        )


def summed(moments: Floats, firsts: Ints, signs: Any = 1.0) -> Floats:
    """Return log Z, d log Z / dm and -d² log Z / dm² of sums, from the same of their terms.

    The terms lie along the first axis, where each sum begins at one of the `firsts`.
    """
    owners = np.repeat(np.arange(len(firsts)), np.diff(firsts, append=len(moments)))
    logs, gradients, curvatures = np.moveaxis(moments, -1, 0)
    top = np.maximum.reduceat(logs, firsts)
    weights = signs * np.exp(logs - top[owners])
    mass = np.maximum(np.add.reduceat(weights, firsts), 1e-14)
    gradient = np.add.reduceat(weights * gradients, firsts) / mass
    curvatures = curvatures - (gradients - gradient[owners]) ** 2
    curvature = np.add.reduceat(weights * curvatures, firsts) / mass
    return np.stack([top + np.log(mass), gradient, curvature], axis=-1)


@dataclass(frozen=True)
class CountFamily(ABC):
    """p(y | z), for a count y whose mean is exp z. A subclass's fields are its parameters.

    A family gives the five abstract methods. The integrals over a normal z follow from those,
    provided that log p is concave in z; a family overrides them if it is not, or to be faster.
    `xp` has the functions of `NUMPY`, for arrays or for PyTensor's variables.
    """

    priors: ClassVar[Mapping[str, Distribution]] = {}
    """The default prior of each field."""

    @classmethod
    def at(cls, values: Mapping[str, Any]) -> Self:
        """Return the law whose parameters are among these values."""
        return cls(**{name: values[name] for name in cls.priors})

    @abstractmethod
    def logpmf(self, xp: Any, counts: Any, z: Any) -> Any:
        """Return log p(y | z)."""

    @abstractmethod
    def derivatives(self, xp: Any, counts: Any, z: Any) -> tuple[Any, Any]:
        """Return the gradient d log p / dz, and the curvature -d² log p / dz²."""

    @abstractmethod
    def cdf(self, counts: Floats, means: Floats) -> Floats:
        """Return P(Y ≤ y), for y ≥ 0."""

    @abstractmethod
    def draw(self, means: Floats, rng: np.random.Generator) -> Ints:
        """Return a count for each mean."""

    @abstractmethod
    def dist(self, means: Any) -> Any:
        """Return the unnamed PyMC distribution."""

    def _mode(self, counts: Floats, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """Return the mode of p(y | z) Normal(z; mean, variance), and its sd by the curvature."""
        z, limit, last = mean, np.full(mean.shape, 2.0), np.zeros(mean.shape)
        for _ in range(200):
            gradient, curvature = self.derivatives(NUMPY, counts, z)
            width = variance / (1 + variance * curvature)
            step = width * (gradient - (z - mean) / variance)
            if not (np.abs(step) > 1e-4 * np.sqrt(width)).any():
                break
            # Where the tails are flat, Newton's steps would overshoot to and fro.
            limit = np.where(step * last < 0, np.abs(last) / 2, limit)
            last = np.clip(step, -limit, limit)
            z = z + last
        return z, np.sqrt(width)

    def integrate(self, counts: Floats, mean: Floats, variance: Floats) -> Floats:
        """Return log Z, d log Z / dm and -d² log Z / dm², for Z = ∫ p(y | z) Normal(z; m, v) dz.

        `mean` and `variance` are count by case, and the three results make a further axis. This
        is Gauss-Hermite quadrature about the mode (Liu and Pierce 1994).
        """
        y, m = counts[:, None, None], mean[..., None]
        v = np.maximum(variance, LEAST_VARIANCE)[..., None]
        mode, sd = self._mode(y, m, v)
        z = mode + sd * NODES
        logs = self.logpmf(NUMPY, y, z) + (NODES**2 - (z - m) ** 2 / v) / 2
        logs += np.log(WEIGHTS * sd / np.sqrt(v))
        log_mass = logsumexp(logs, axis=-1, keepdims=True)
        weights = np.exp(logs - log_mass)
        # Either factor can be differentiated by m. The flatter one loses fewer digits.
        is_flatter = 2 * sd**2 > v
        gradients, curvatures = self.derivatives(NUMPY, y, z)
        gradients = np.where(is_flatter, gradients, (z - m) / v)
        curvatures = np.where(is_flatter, curvatures, 1 / v)
        gradient = np.sum(weights * gradients, axis=-1, keepdims=True)
        curvature = np.sum(weights * (curvatures - (gradients - gradient) ** 2), -1, keepdims=True)
        return np.concatenate([log_mass, gradient, curvature], axis=-1)

    def integrate_between(self, bounds: Floats, mean: Floats, variance: Floats) -> Floats:
        """Return the same for P(least ≤ Y ≤ most | z), with a row of `bounds` for each count."""
        sizes = (bounds[:, 1] - bounds[:, 0] + 1).astype(np.int64)
        owners, firsts = np.repeat(np.arange(len(sizes)), sizes), np.cumsum(sizes) - sizes
        counts = bounds[owners, 0] + (np.arange(len(owners)) - firsts[owners]).astype(np.float64)
        return summed(self.integrate(counts, mean[owners], variance[owners]), firsts)

    def draw_between(
        self, bounds: Floats, log_means: Floats, noise: Noise, rng: np.random.Generator
    ) -> Floats:
        """Draw each count given its bounds, however unlikely those are, by halving them."""
        share, _, narrow, shift, wide = noise.mixture
        mean = log_means[:, None] + np.array([0.0, shift])
        variance, bounds = np.broadcast_to([narrow, wide], mean.shape), bounds.copy()
        with np.errstate(divide="ignore"):
            log_shares = np.log([1 - share, share])
        while len(left := np.flatnonzero(bounds[:, 0] < np.minimum(bounds[:, 1], 2**53))):
            least, most = bounds[left].T
            middle = np.minimum(2 * least + 1, least + np.floor((most - least) / 2))
            halves = np.column_stack([least, middle, middle + 1, most]).reshape(-1, 2)
            twice = left.repeat(2)
            logs = self.integrate_between(halves, mean[twice], variance[twice])[..., 0] + log_shares
            lower, upper = np.logaddexp(*logs.T).reshape(-1, 2).T
            is_upper = rng.random(len(left)) < expit(upper - lower)
            bounds[left] = halves[2 * np.arange(len(left)) + is_upper]
        return bounds[:, 0]

    def lognormal_cdf(self, counts: Floats, mean: Floats, variance: Floats) -> Floats:
        """Return P(Y ≤ y) for z ~ Normal(mean, variance). A count may be -1.

        The integrand falls from 1 to 0, so its mean at 200 even quantiles errs by under 1/400.
        """
        sd, y = np.sqrt(variance), np.maximum(counts, 0)
        total = sum(self.cdf(y, np.exp(mean + sd * x)) for x in _QUANTILES)
        return np.where(counts < 0, 0.0, total / len(_QUANTILES))

    def draw_noise(
        self, counts: Floats, log_means: Floats, noise: Noise, rng: np.random.Generator
    ) -> Floats:
        """Draw each ε given its count, whose z is log_mean + ε."""
        _, _, narrow, shift, wide = noise.mixture
        mean = log_means[:, None] + np.array([0.0, shift])
        variance = np.maximum(np.broadcast_to([narrow, wide], mean.shape), LEAST_VARIANCE)
        usual, unusual = self.integrate(counts, mean, variance)[..., 0].T
        is_outlier = rng.random(len(counts)) < expit(logit(noise.share) + unusual - usual)
        chosen = np.arange(len(counts)), is_outlier.astype(np.int64)
        return self._draw_z(counts, mean[chosen], variance[chosen], rng) - log_means

    def _draw_z(
        self, counts: Floats, mean: Floats, variance: Floats, rng: np.random.Generator
    ) -> Floats:
        """Draw z ∝ p(y | z) Normal(z; mean, variance), by rejection.

        The log density is concave, so it lies under its tangents one sd either side of the mode.
        Those make an envelope of two exponential tails (Gilks and Wild 1992).
        """

        def log_density(z: Floats) -> Any:
            return self.logpmf(NUMPY, counts, z) - (z - mean) ** 2 / variance / 2

        mode, sd = self._mode(counts, mean, variance)
        ends = np.array([mode - sd, mode + sd])
        slopes = self.derivatives(NUMPY, counts, ends)[0] - (ends - mean) / variance
        heights = log_density(ends) + slopes * (mode - ends)
        crossing = (heights[1] - heights[0]) / (slopes[0] - slopes[1])
        top = heights[0] + slopes[0] * crossing
        drawn, is_left = mode.copy(), np.ones(len(counts), bool)
        for _ in range(1000):
            is_below = rng.random(len(counts)) < slopes[1] / (slopes[1] - slopes[0])
            fall, slack = rng.standard_exponential((2, len(counts)))
            z = mode + crossing - fall / np.where(is_below, slopes[0], slopes[1])
            is_accepted = is_left & (log_density(z) > top - fall - slack)
            drawn[is_accepted] = z[is_accepted]
            is_left &= ~is_accepted
            if not is_left.any():
                break
        return drawn


class DivisibleFamily(CountFamily):
    """A family whose counts in disjoint times are independent, and add up to one of the family.

    Only such a one can take a bin that was watched in part, a sum over bins, or bounds of any
    width. The bins of the sums lie end to end, and `edges` say where each begins and ends.
    """

    def integrate_between(self, bounds: Floats, mean: Floats, variance: Floats) -> Floats:
        is_wide, moments = bounds[:, 1] - bounds[:, 0] >= MOST_SUMMED, np.empty((*mean.shape, 3))
        for own, way in ((~is_wide, super().integrate_between), (is_wide, self.integrate_wide)):
            if own.any():
                moments[own] = way(bounds[own], mean[own], variance[own])
        return moments

    @abstractmethod
    def integrate_wide(self, bounds: Floats, mean: Floats, variance: Floats) -> Floats:
        """Return `integrate_between`, at a cost that does not grow with the bounds' width."""

    @abstractmethod
    def log_between(self, bounds: Floats, z: Any) -> Any:
        """Return log P(least ≤ Y ≤ most | z) for such bounds, as a graph of PyTensor."""

    @abstractmethod
    def split(self, edges: Ints, totals: Ints, log_means: Floats, rng: np.random.Generator) -> Ints:
        """Draw each bin's count, given the sums."""

    @abstractmethod
    def draw_noise_of_totals(
        self, edges: Ints, totals: Ints, log_means: Floats, noise: Noise, rng: np.random.Generator
    ) -> Floats:
        """Draw each bin's ε, given the sums."""
