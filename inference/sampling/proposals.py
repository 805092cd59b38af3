"""Proposals that do not depend on a chain's state.

A `Proposal` suits a posterior that is nearly Gaussian, given its first few coordinates. A `Mixture`
suits any form in two or three dimensions: funnels, ridges, peaks. The others combine these.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.spatial import KDTree

from pointgap.observations.arrays import Floats


class Sampleable(Protocol):
    """A law that can be drawn from, and whose density is known."""

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Return `count` independent rows."""

    def logpdf(self, z: Floats) -> Floats:
        """Return the log density of each row."""


@dataclass(frozen=True)
class Placed:
    """The law of `centre` + `root` z, for a z from the `inner` law."""

    inner: Sampleable
    centre: Floats
    root: Floats

    def standardised(self, z: Floats) -> Floats:
        """Return the rows in the inner law's coordinates."""
        return np.asarray((z - self.centre) @ np.linalg.inv(self.root).T)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        return np.asarray(self.centre + self.inner.draw(count, rng) @ self.root.T)

    def logpdf(self, z: Floats) -> Floats:
        return np.asarray(self.inner.logpdf(self.standardised(z)) - np.linalg.slogdet(self.root)[1])


@dataclass(frozen=True)
class Blend:
    """Each draw comes from one of the `parts`, chosen by their `shares`."""

    parts: Sequence[Sampleable]
    shares: Sequence[float]

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        sizes = zip(self.parts, rng.multinomial(count, self.shares), strict=True)
        return rng.permutation(np.vstack([part.draw(size, rng) for part, size in sizes]))

    def log_parts(self, z: Floats) -> Floats:
        """Return the log of each part's share times its density, part by row."""
        return np.asarray(np.log(self.shares)[:, None] + [part.logpdf(z) for part in self.parts])

    def logpdf(self, z: Floats) -> Floats:
        return np.asarray(np.logaddexp.reduce(self.log_parts(z)))


LEADING = 2
"""The coordinates on which the others' location and spread may depend."""
_WIDE_IF_LEADING, _WIDE_OTHERWISE, _LAPLACE_WIDTH = 0.08, 0.01, 1.7


def _features(z: Floats) -> Floats:
    """Return 1, and each leading coordinate and its square, kept from growing without bound."""
    leading = 4 * np.tanh(z[:, :LEADING] / 4)
    return np.column_stack([np.ones(len(z)), leading, (leading**2 - 1) / np.sqrt(2)])


@dataclass(frozen=True)
class Proposal:
    """z[j] = shift + scale · split normal, where shift and log scale follow the earlier leading z.

    Now and then a wide Laplace draw replaces the split normal, so that no tail goes unvisited.
    """

    shift: Floats
    log_scale: Floats
    """Like `shift`, feature by coordinate."""
    skew: Floats
    """Each side of a coordinate is wider or narrower by this share."""

    @staticmethod
    def standard(size: int) -> "Proposal":
        """Return the proposal that is about standard normal."""
        zeros = np.zeros((1 + 2 * min(size, LEADING), size))
        return Proposal(zeros, zeros + np.eye(len(zeros), 1) * 0.05, np.zeros(size))

    @property
    def _wide_share(self) -> Floats:
        return np.where(np.arange(len(self.skew)) < LEADING, _WIDE_IF_LEADING, _WIDE_OTHERWISE)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Return `count` rows."""
        shape = count, len(self.skew)
        side = np.where(rng.random(shape) < (1 + self.skew) / 2, 1, -1)
        noise = np.abs(rng.standard_normal(shape)) * (side + self.skew)
        noise = np.where(
            rng.random(shape) < self._wide_share, rng.laplace(0, _LAPLACE_WIDTH, shape), noise
        )
        z = np.zeros(shape)
        # Each pass settles one more leading coordinate, and the last settles all the rest.
        for _ in range(min(shape[1], LEADING + 1)):
            features = _features(z)
            z = features @ self.shift + np.exp(features @ self.log_scale) * noise
        return z

    def logpdf(self, z: Floats) -> Floats:
        """Return the log density of each row."""
        features, share = _features(z), self._wide_share
        log_scale = features @ self.log_scale
        noise = (z - features @ self.shift) / np.exp(log_scale)
        main = np.exp(-((noise / (1 + self.skew * np.sign(noise))) ** 2) / 2) / np.sqrt(2 * np.pi)
        wide = np.exp(-np.minimum(np.abs(noise) / _LAPLACE_WIDTH, 700)) / (2 * _LAPLACE_WIDTH)
        return np.asarray((np.log((1 - share) * main + share * wide) - log_scale).sum(axis=1))


def _regress(
    features: Floats, values: Floats, weights: Floats, effective: float, noise: float
) -> Floats:
    """Weighted least squares for each column, with what is within its own noise shrunk to zero."""
    size, leading = values.shape[1], (features.shape[1] - 1) // 2
    coefficients = np.zeros((features.shape[1], size))
    for earlier in range(leading + 1):
        used = np.r_[0, 1 : 1 + earlier, 1 + leading : 1 + leading + earlier]
        columns = np.arange(earlier, earlier + 1 if earlier < leading else size)
        weighted = features[:, used].T * weights
        gram = weighted @ features[:, used] + np.eye(len(used)) / effective
        coefficients[np.ix_(used, columns)] = np.linalg.solve(gram, weighted @ values[:, columns])
    return np.asarray(coefficients * coefficients**2 / (coefficients**2 + noise / effective))


def fitted(z: Floats, weights: Floats) -> Proposal:
    """Return the proposal that matches weighted draws; the weights sum to 1."""
    features, effective = _features(z), 1 / np.sum(weights**2)
    shift = _regress(features, z, weights, effective, noise=1.0)
    residuals, log_scale = z - features @ shift, np.zeros(shift.shape)
    for _ in range(3):
        excess = (residuals / np.exp(features @ log_scale)) ** 2 - 1
        log_scale += np.clip(
            _regress(features, excess / 2, weights, effective, noise=1.0), -0.5, 0.5
        )
    third = weights @ (residuals / np.exp(features @ log_scale)) ** 3
    # A split normal has mean 1.6 skew, and third moment about the same.
    skew = np.clip(third / 1.6 * third**2 / (third**2 + 15 / effective), -0.6, 0.6)
    shift[0] -= 1.6 * skew * np.exp(log_scale[0])
    log_scale[0] += 0.02
    return Proposal(shift, log_scale, skew)


MOST_DIMENSIONS = 3
_DEGREES, _CENTRES, _NEIGHBOURS, _ROWS_AT_ONCE = 4, 300, 25, 1000
_WIDE_SHARE, _WIDENING = 0.06, 1.5


@dataclass(frozen=True)
class Mixture:
    """Student laws with four degrees of freedom."""

    weights: Floats
    centres: Floats
    roots: Floats
    """Of their scale matrices."""

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Return `count` rows."""
        chosen = rng.choice(len(self.weights), count, p=self.weights)
        noise = rng.standard_normal((count, self.centres.shape[1]))
        noise /= np.sqrt(rng.chisquare(_DEGREES, (count, 1)) / _DEGREES)
        return np.asarray(self.centres[chosen] + np.einsum("nij,nj->ni", self.roots[chosen], noise))

    def logpdf(self, z: Floats) -> Floats:
        """Return the log density of each row."""
        size, inverses, parts = z.shape[1], np.linalg.inv(self.roots), []
        heights = self.weights * np.abs(np.linalg.det(inverses))
        shifts = np.einsum("kij,kj->ik", inverses, self.centres)
        for rows in np.array_split(z, len(z) // _ROWS_AT_ONCE + 1):
            squares = sum((rows @ inverses[:, i].T - shifts[i]) ** 2 for i in range(size))
            parts.append((1 + squares / _DEGREES) ** (-(_DEGREES + size) / 2) @ heights)
        constant = math.gamma((_DEGREES + size) / 2) / math.gamma(_DEGREES / 2)
        return np.asarray(
            np.log(np.concatenate(parts) * constant / (_DEGREES * np.pi) ** (size / 2))
        )


def fitted_mixture(z: Floats, weights: Floats, rng: np.random.Generator) -> Mixture:
    """Return a law at each of some weighted draws, shaped as their neighbours lie, and a wide one.

    Light regions get more than their share of the laws, so that a lesser peak keeps its own form.
    """
    tempered = np.cumsum(weights**0.6)
    places = (np.arange(_CENTRES) + rng.random()) * tempered[-1] / _CENTRES
    chosen, copies = np.unique(np.searchsorted(tempered, places), return_counts=True)
    centres, shares = z[chosen], copies * weights[chosen] ** 0.4
    count, floor = min(_NEIGHBOURS, len(centres)), 1e-4 * np.eye(z.shape[1])
    offsets = centres[KDTree(centres).query(centres, range(1, count + 1))[1]] - centres[:, None]
    local = np.einsum("kni,knj->kij", offsets, offsets) / count
    whole = _WIDENING**2 * np.atleast_2d(np.cov(centres.T, bias=True)) + np.eye(z.shape[1])
    return Mixture(
        np.append(shares / shares.sum() * (1 - _WIDE_SHARE), _WIDE_SHARE),
        np.vstack([centres, weights @ z]),
        np.linalg.cholesky(np.vstack([0.5 * local + floor, whole[None]])),
    )
