"""The working linear model: pseudo-observations ỹ ~ Normal(η, R), with η = X γ + Z x.

The states x are integrated out by the Kalman filter, which leaves Σ = Cov(Z x) + R, and the
coefficients γ by sending X through the same filter (de Jong 1991). W is the inverse of Cov(ỹ).
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from pointgap.inference.structural.solver import kalman
from pointgap.inference.structural.solver.rows import Rows, System
from pointgap.models.interrupts import checkpoint
from pointgap.models.structural.model import Model
from pointgap.models.structural.states import Dynamics, autoregress
from pointgap.observations.arrays import Floats, Ints


class Sites(NamedTuple):
    """The normal factor that stands in for each observation's likelihood."""

    values: Floats
    """ỹ."""
    variances: Floats
    """R."""


def expected_states(rows: Rows, law: Dynamics, weights: Floats) -> Floats:
    """Return Cov(x, η) @ weights."""
    model = rows.model
    return state_covariances(model, law, (rows.transposed @ weights).reshape(model.bins, -1))


def state_covariances(model: Model, law: Dynamics, per_bin: Floats) -> Floats:
    """Return Cov(x, Σ per_bin · z), by the fast state smoother (Durbin and Koopman 2012, 4.6.2)."""
    r = autoregress(law.decay, (per_bin[:, model.owners] * model.patterns)[::-1].copy())[::-1]
    inputs = r.copy() @ law.innovation
    inputs[0] = law.initial @ r[0]
    return autoregress(law.decay, inputs)


def _columns(design: Floats, free: Ints, mean: Floats, values: Floats) -> Floats:
    """Return the free columns of X, and beside them ỹ less its prior mean."""
    size = len(free)
    columns = np.empty((len(design), size + 1))
    are_first = not size or free[-1] == size - 1
    columns[:, :size] = design[:, slice(size) if are_first else free]
    columns[:, size] = values - design @ mean
    return columns


def _inverse_factor(matrix: Floats) -> Floats:
    """Return L⁻¹, where L L' = matrix."""
    if not len(matrix):
        return matrix
    factor, failure = lapack.dpotrf(matrix, lower=1)
    if failure:
        raise np.linalg.LinAlgError("The coefficients' precision is not positive definite.")
    return np.asarray(lapack.dtrtri(factor, lower=1, overwrite_c=1)[0])


def _side_by_side(parts: list[Floats]) -> Floats:
    return parts[0] if len(parts) == 1 else np.hstack(parts)


class LinearFit:
    """The posterior of the working model. With `keep`, it can give its `gradient`.

    No kernel hears Ctrl-C, so each call of one is given about `work` products at most.
    """

    def __init__(
        self, rows: Rows, system: System, sites: Sites, keep: bool, work: int = 200_000_000
    ) -> None:
        self.rows, self.system, self.sites = rows, system, sites
        checkpoint()
        law = rows.with_cumulators(system.law)
        self._decay = law.decay
        self._gains = kalman.filter_covariances(rows.schedule, law, sites.variances, keep)
        self._columns_at_once = max(work // max(self._gains.gains.size, 1), 1)
        self.free = system.sd.nonzero()[0]
        """The coefficients that are not fixed."""
        self._filtered = self._filter(_columns(rows.design, self.free, system.mean, sites.values))

        # With γ = mean + sd ∘ u, the u have the precision I + sd X'Σ⁻¹X sd.
        size, sd = len(self.free), system.sd[self.free]
        products = self._filtered.T @ self._filtered
        precision = products[:size, :size] * sd * sd[:, None]
        precision.flat[:: size + 1] += 1.0
        inverse_factor = _inverse_factor(precision)
        self.root: Floats = sd[:, None] * inverse_factor.T
        """Of the free coefficients' covariance, which is root @ root.T."""
        self._shift = self.root @ (products[:size, size] @ self.root)
        self.coefficients = system.mean.copy()
        self.coefficients[self.free] += self._shift
        self.innovations = self._filtered[:, size] - self._filtered[:, :size] @ self._shift
        """Standardised one-step errors of ỹ, at the coefficients' posterior mean."""
        standardised = self._shift / sd
        squares = self.innovations @ self.innovations + standardised @ standardised
        log_det = np.log(self._gains.variances).sum() - 2 * np.log(inverse_factor.diagonal()).sum()
        self.log_density = float(-(squares + log_det) / 2)
        """Of ỹ, without the powers of 2π."""

    def _in_parts[T](self, run: Callable[..., T], columns: Floats) -> Iterator[T]:
        """Run a kernel on a few columns at a time, so that no one call is long."""
        width = self._columns_at_once
        for first in range(0, max(columns.shape[1], 1), width):
            part = np.ascontiguousarray(columns[:, first : first + width])
            yield run(self.rows.schedule, self._decay, self._gains, part)

    def _filter(self, columns: Floats) -> Floats:
        return _side_by_side(list(self._in_parts(kalman.filter_columns, columns)))

    def _smooth(self, innovations: Floats) -> tuple[Floats, Floats, Floats]:
        parts = self._in_parts(kalman.smooth_columns, innovations)
        first, by_gain, by_decay = next(parts)
        solved = [first]
        for more, more_by_gain, more_by_decay in parts:
            solved.append(more)
            by_gain += more_by_gain
            by_decay += more_by_decay
        return _side_by_side(solved), by_gain, by_decay

    @cached_property
    def _backward(self) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        size = len(self.free)
        transform = np.eye(size + 1)
        transform[:size, :size], transform[:size, size] = self.root, -self._shift
        whitened = blas.dtrmm(1.0, transform.T, self._filtered.T, lower=1).T
        solved, by_gain, by_decay = self._smooth(whitened)
        explained = np.einsum("ij,ij->i", solved[:, :size], solved[:, :size])
        squares = np.einsum("ij,ij->i", whitened, whitened) if len(by_gain) else np.zeros(0)
        return solved[:, size].copy(), explained, squares, by_gain, by_decay

    @property
    def weights(self) -> Floats:
        """W (ỹ - E ỹ)."""
        return self._backward[0]

    @cached_property
    def precisions(self) -> Floats:
        """The diagonal of W: of each ỹ given the others."""
        none, by_variance = np.zeros((0, len(self._decay))), 1 / self._gains.variances
        diagonal, _ = kalman.smooth_covariances(
            self.rows.schedule, self._decay, self._gains, none, by_variance
        )
        return np.asarray(diagonal - self._backward[1])

    def draw_coefficients(self, count: int, rng: np.random.Generator) -> Floats:
        """Return draws from their posterior, draw by coefficient."""
        draws = np.tile(self.coefficients, (count, 1))
        draws[:, self.free] += rng.standard_normal((count, len(self.free))) @ self.root.T
        return draws

    def release(self) -> None:
        """Free the large arrays, after which nothing that is not yet computed can be."""
        self._filtered = np.zeros((0, 0))

    def predictions(self) -> tuple[Floats, Floats]:
        """Return the mean and variance of each η given the earlier sites, and the coefficients."""
        variances = self._gains.variances
        mean = self.sites.values - self.innovations * np.sqrt(variances)
        return mean, np.maximum(variances - self.sites.variances, 0.0)

    def solve(self, columns: Floats) -> Floats:
        """Return Σ⁻¹ columns."""
        return self._smooth(self._filter(columns))[0]

    def weigh(self, columns: Floats) -> Floats:
        """Return W columns."""
        solved, design = self.solve(columns), self.rows.design[:, self.free]
        return solved - self.solve(design @ (self.root @ (self.root.T @ (design.T @ solved))))

    def quadratic(self, columns: Floats) -> Floats:
        """Return columns' W columns."""
        filtered = self._filter(columns)
        explained = self.root.T @ (self._filtered.T @ filtered)[:-1]
        return np.asarray(filtered.T @ filtered - explained.T @ explained)

    def mean(self) -> Floats:
        """Return the posterior mean of the log intensity without its noise, bin by channel."""
        model = self.rows.model
        states = expected_states(self.rows, self.system.law, self.weights)
        return np.asarray(model.signal(states) + model.regression(self.coefficients))

    def gradient(self) -> tuple[Dynamics, Floats, Floats]:
        """Return that of `log_density`: by the dynamics, and by the coefficients' means and sds."""
        _, _, squares, by_gain, by_decay = self._backward
        by_variance = (squares - 1) / self._gains.variances / 2
        _, by_law = kalman.smooth_covariances(
            self.rows.schedule, self._decay, self._gains, by_gain, by_variance
        )
        own = slice(len(self.system.law.decay))
        by_law = Dynamics(
            (by_law.decay + by_decay)[own], by_law.innovation[own, own], by_law.initial[own, own]
        )
        by_sd, sd = np.zeros(len(self.system.sd)), self.system.sd[self.free]
        by_sd[self.free] = ((self._shift**2 + (self.root**2).sum(axis=1)) / sd**2 - 1) / sd
        return by_law, self.weights @ self.rows.design, by_sd
