"""The distributions of our default priors. Each has its PyMC name and arguments, and its density.

Samplers work on the real line, so each also maps a coordinate u to its value. Arguments may be
PyTensor variables for `dist`, and for the rest arrays that broadcast against the values.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import helmert
from scipy.special import betaln, expit, gammaln, log_expit, log_ndtr, logit, xlog1py, xlogy

from pointgap.observations.arrays import Bools, Floats

type Shape = tuple[int, int]
"""Points by entries."""


def _log_normal(x: Floats, mu: Any, sigma: Any) -> Floats:
    return np.asarray(-(((x - mu) / sigma) ** 2) / 2 - np.log(sigma) - math.log(2 * math.pi) / 2)


class Distribution(ABC):
    """A law for each entry of a parameter; unless a subclass says otherwise, a positive one."""

    def dist(self, size: int | None) -> Any:
        """Return the unnamed PyMC distribution of one number, or of a vector of this `size`."""
        import pymc as pm

        return getattr(pm, type(self).__name__).dist(**vars(self), shape=(size,) if size else ())

    @abstractmethod
    def logpdf(self, x: Floats) -> Floats:
        """Return the log density of each entry."""

    @abstractmethod
    def draw(self, shape: Shape, rng: np.random.Generator) -> Floats:
        """Return independent values."""

    def allows(self, x: Floats) -> Bools:
        """Say which values a parameter of this kind can take."""
        return (x > 0) & (x < np.inf)

    def dimension(self, size: int) -> int:
        """Return how many coordinates so many entries have."""
        return size

    def at(self, u: Floats) -> tuple[Floats, Any]:
        """Return the values at these coordinates, and the log Jacobian."""
        return np.exp(u), u

    def coordinates(self, x: Floats) -> Floats:
        """Undo `at`."""
        return np.log(x)

    def at_score(self, z: float) -> float:
        """Return the quantile at which a standard normal is z."""
        raise NotImplementedError(f"{type(self).__name__} has no quantiles here.")


@dataclass(frozen=True)
class Normal(Distribution):
    """Its coordinate is the standard score."""

    mu: Any
    sigma: Any

    def logpdf(self, x: Floats) -> Floats:
        return _log_normal(x, self.mu, self.sigma)

    def draw(self, shape: Shape, rng: np.random.Generator) -> Floats:
        return rng.normal(self.mu, self.sigma, shape)

    def allows(self, x: Floats) -> Bools:
        return np.isfinite(x)

    def at(self, u: Floats) -> tuple[Floats, Any]:
        return self.mu + self.sigma * u, np.log(self.sigma)

    def coordinates(self, x: Floats) -> Floats:
        return np.asarray((x - self.mu) / self.sigma)

    def at_score(self, z: float) -> float:
        return float(self.mu + self.sigma * z)


@dataclass(frozen=True)
class ZeroSumNormal(Distribution):
    """Normal(0, sigma) entries, given that they sum to zero."""

    sigma: Any

    def logpdf(self, x: Floats) -> Floats:
        return np.asarray(
            _log_normal(x, 0, self.sigma) - _log_normal(0 * x, 0, self.sigma) / x.shape[1]
        )

    def draw(self, shape: Shape, rng: np.random.Generator) -> Floats:
        x = rng.normal(0, self.sigma, shape)
        return np.asarray(x - x.mean(axis=1, keepdims=True))

    def allows(self, x: Floats) -> Bools:
        return np.isfinite(x)

    def dimension(self, size: int) -> int:
        return size - 1

    def at(self, u: Floats) -> tuple[Floats, Any]:
        size = u.shape[1] + 1
        return self.sigma * u @ zero_sum_basis(size), np.log(self.sigma) * (1 - 1 / size)

    def coordinates(self, x: Floats) -> Floats:
        return np.asarray(x @ zero_sum_basis(x.shape[1]).T / self.sigma)


@cache
def zero_sum_basis(size: int) -> Floats:
    """Return orthonormal rows that span the vectors of this size which sum to zero."""
    basis: Floats = helmert(size)
    basis.flags.writeable = False
    return basis


@dataclass(frozen=True)
class LogNormal(Distribution):
    """Its coordinate is log x - mu, which does not depend on the unit of time."""

    mu: Any
    sigma: Any

    def logpdf(self, x: Floats) -> Floats:
        return np.asarray(_log_normal(np.log(x), self.mu, self.sigma) - np.log(x))

    def draw(self, shape: Shape, rng: np.random.Generator) -> Floats:
        return rng.lognormal(self.mu, self.sigma, shape)

    def at(self, u: Floats) -> tuple[Floats, Any]:
        return np.exp(self.mu + u), self.mu + u

    def coordinates(self, x: Floats) -> Floats:
        return np.asarray(np.log(x) - self.mu)

    def at_score(self, z: float) -> float:
        return math.exp(self.mu + self.sigma * z)


@dataclass(frozen=True)
class HalfNormal(Distribution):
    """The size of a Normal(0, sigma)."""

    sigma: Any

    def logpdf(self, x: Floats) -> Floats:
        return _log_normal(x, 0, self.sigma) + math.log(2)

    def draw(self, shape: Shape, rng: np.random.Generator) -> Floats:
        return np.abs(rng.normal(0, self.sigma, shape))


@dataclass(frozen=True)
class Gamma(Distribution):
    """With shape alpha and rate beta."""

    alpha: Any
    beta: Any

    def logpdf(self, x: Floats) -> Floats:
        scaled = self.beta * x
        return np.asarray(self.alpha * np.log(scaled) - scaled - np.log(x) - gammaln(self.alpha))

    def draw(self, shape: Shape, rng: np.random.Generator) -> Floats:
        return rng.gamma(self.alpha, 1 / self.beta, shape)


@dataclass(frozen=True)
class InverseGamma(Distribution):
    """One over a Gamma(alpha, beta)."""

    alpha: Any
    beta: Any

    def logpdf(self, x: Floats) -> Floats:
        return np.asarray(Gamma(self.alpha, self.beta).logpdf(1 / x) - 2 * np.log(x))

    def draw(self, shape: Shape, rng: np.random.Generator) -> Floats:
        return 1 / Gamma(self.alpha, self.beta).draw(shape, rng)


@dataclass(frozen=True)
class Weibull(Distribution):
    """With shape alpha and scale beta."""

    alpha: Any
    beta: Any

    def logpdf(self, x: Floats) -> Floats:
        hazard = (x / self.beta) ** self.alpha
        return np.asarray(np.log(self.alpha * hazard / x) - hazard)

    def draw(self, shape: Shape, rng: np.random.Generator) -> Floats:
        return np.asarray(self.beta * rng.weibull(self.alpha, shape))

    def at_score(self, z: float) -> float:
        return float(self.beta * (-log_ndtr(-z)) ** (1 / self.alpha))


class _Share(Distribution):
    """A law from 0 to 1. Its coordinate is the log odds."""

    def allows(self, x: Floats) -> Bools:
        return (x >= 0) & (x <= 1)

    def at(self, u: Floats) -> tuple[Floats, Any]:
        return expit(u), log_expit(u) + log_expit(-u)

    def coordinates(self, x: Floats) -> Floats:
        return np.asarray(logit(x))


@dataclass(frozen=True)
class Beta(_Share):
    """With mean alpha / (alpha + beta)."""

    alpha: Any
    beta: Any

    def logpdf(self, x: Floats) -> Floats:
        kernel = xlogy(self.alpha - 1, x) + xlog1py(self.beta - 1, -x)
        return np.asarray(kernel - betaln(self.alpha, self.beta))

    def draw(self, shape: Shape, rng: np.random.Generator) -> Floats:
        return rng.beta(self.alpha, self.beta, shape)


@dataclass(frozen=True)
class LogitNormal(_Share):
    """Its log odds are Normal(mu, sigma)."""

    mu: Any
    sigma: Any

    def logpdf(self, x: Floats) -> Floats:
        return np.asarray(_log_normal(logit(x), self.mu, self.sigma) - np.log(x * (1 - x)))

    def draw(self, shape: Shape, rng: np.random.Generator) -> Floats:
        return np.asarray(expit(rng.normal(self.mu, self.sigma, shape)))

    def at_score(self, z: float) -> float:
        return float(expit(self.mu + self.sigma * z))


@dataclass(frozen=True)
class Correlation(Distribution):
    """A law from -1 to 1, whose Fisher transform, artanh x, is Normal(mu, sigma)."""

    mu: Any
    sigma: Any

    def dist(self, size: int | None) -> Any:
        import pymc as pm

        def correlation(mu: Any, sigma: Any, size: Any) -> Any:
            return pm.math.tanh(pm.Normal.dist(mu, sigma, size=size))

        shape = (size,) if size else ()
        return pm.CustomDist.dist(
            self.mu, self.sigma, dist=correlation, shape=shape, class_name="Correlation"
        )

    def logpdf(self, x: Floats) -> Floats:
        return np.asarray(_log_normal(np.arctanh(x), self.mu, self.sigma) - np.log1p(-(x**2)))

    def draw(self, shape: Shape, rng: np.random.Generator) -> Floats:
        return np.tanh(rng.normal(self.mu, self.sigma, shape))

    def allows(self, x: Floats) -> Bools:
        return np.asarray(np.abs(x) <= 1)

    def at(self, u: Floats) -> tuple[Floats, Any]:
        return np.tanh(u), 2 * (math.log(2) - np.logaddexp(u, -u))

    def coordinates(self, x: Floats) -> Floats:
        return np.arctanh(x)

    def at_score(self, z: float) -> float:
        return math.tanh(self.mu + self.sigma * z)


@dataclass(frozen=True)
class Limited(Distribution):
    """A positive `law`, cut to under or to over an `edge`. Its density is not scaled up again."""

    law: Distribution
    edge: float
    is_upper: bool

    def dist(self, size: int | None) -> Any:
        return self.law.dist(size)  # Its transform does the cutting.

    def logpdf(self, x: Floats) -> Floats:
        return self.law.logpdf(x)

    def draw(self, shape: Shape, rng: np.random.Generator) -> Floats:
        x = self.law.draw(shape, rng)
        return (
            np.minimum(x, self.edge / 1.001) if self.is_upper else np.maximum(x, 1.001 * self.edge)
        )

    def at(self, u: Floats) -> tuple[Floats, Any]:
        log_x = np.log(self.edge) + (-1 if self.is_upper else 1) * np.logaddexp(0, u)
        return np.exp(log_x), log_x + log_expit(u)

    def coordinates(self, x: Floats) -> Floats:
        return np.log((self.edge / x if self.is_upper else x / self.edge) - 1)
