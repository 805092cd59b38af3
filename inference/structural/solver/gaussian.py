"""The working linear model: pseudo-observations ỹ ~ Normal(η, R), with η = X γ + Z x.

The states x are integrated out by the Kalman filter, which leaves Σ = Cov(Z x) + R, and the
coefficients γ by sending X through the same filter (de Jong 1991). W is the inverse of Cov(ỹ).
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from pointgap.inference.structural.solver import kalman
from pointgap.inference.structural.solver.rows import Rows, System
from pointgap.models.interrupts import checkpoint
from pointgap.models.lanes import LANES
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
    """Return the free columns of X, and beside them ỹ less its prior mean; padded."""
    size = len(free)
    are_first = not size or free[-1] == size - 1
    columns = kalman.padded(design[:, slice(size) if are_first else free], room=1)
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


class _Backward(NamedTuple):
    """What the smoother makes of the innovations of ỹ, and of X times the coefficients' root."""

    weights: Floats
    explained: Floats | float
    """What the coefficients take from the diagonal of Σ⁻¹."""
    squares: Floats
    """Of each row's innovations; for the gradient only, as are the `derivatives`."""
    derivatives: list[tuple[Floats, Floats]]
    """By the gains and by the decays, from each call."""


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
        self._columns_at_once = LANES * max(work // (LANES * self._gains.gains.size + 1), 1)
        self.free = system.sd.nonzero()[0]
        """The coefficients that are not fixed."""
        self._filtered = _columns(rows.design, self.free, system.mean, sites.values)
        self._in_place(kalman.filter_columns, self._filtered)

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

    def _in_place[T](self, run: Callable[..., T], columns: Floats) -> list[T]:
        """Run a kernel on padded columns, a few at a time so that no one call is long."""
        given, width = (self.rows.schedule, self._decay, self._gains), self._columns_at_once
        if columns.shape[1] <= width:
            return [run(*given, columns)]
        results = []
        for first in range(0, columns.shape[1], width):
            part = columns[:, first : first + width].copy()
            results.append(run(*given, part))
            columns[:, first : first + width] = part
        return results

    def _filter(self, columns: Floats) -> Floats:
        """Return their standardised innovations, padded."""
        filtered = kalman.padded(columns)
        self._in_place(kalman.filter_columns, filtered)
        return filtered

    @cached_property
    def _backward(self) -> _Backward:
        size = len(self.free)
        if size:
            transform = np.zeros((self._filtered.shape[1],) * 2)
            transform[:size, :size], transform[:size, size] = self.root, -self._shift
            transform[size, size] = 1.0
            columns = blas.dtrmm(1.0, transform.T, self._filtered.T, lower=1).T
        else:
            columns = self._filtered.copy()
        has_gradient = len(self._gains.filtered) > 0
        squares = np.einsum("ij,ij->i", columns, columns) if has_gradient else np.zeros(0)
        derivatives = self._in_place(kalman.smooth_columns, columns)
        weights = columns[:, size].copy()
        columns[:, size] = 0.0
        explained = np.einsum("ij,ij->i", columns, columns) if size else 0.0
        return _Backward(weights, explained, squares, derivatives)

    @property
    def weights(self) -> Floats:
        """W (ỹ - E ỹ)."""
        return self._backward.weights

    @cached_property
    def precisions(self) -> Floats:
        """The diagonal of W: of each ỹ given the others."""
        none, by_variance = np.zeros((0, len(self._decay))), 1 / self._gains.variances
        diagonal, *_ = kalman.smooth_covariances(
            self.rows.schedule, self._decay, self._gains, none, by_variance
        )
        return np.asarray(diagonal - self._backward.explained)

    def draw_coefficients(self, count: int, rng: np.random.Generator) -> Floats:
        """Return draws from their posterior, draw by coefficient."""
        draws = self.coefficients[None].repeat(count, axis=0)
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
        solved = self._filter(columns)
        self._in_place(kalman.smooth_columns, solved)
        return solved[:, : columns.shape[1]]

    def weigh(self, columns: Floats) -> Floats:
        """Return W columns."""
        solved, design = self.solve(columns), self.rows.design[:, self.free]
        return solved - self.solve(design @ (self.root @ (self.root.T @ (design.T @ solved))))

    def quadratic(self, columns: Floats) -> Floats:
        """Return columns' W columns."""
        filtered = self._filter(columns)[:, : columns.shape[1]]
        explained = self.root.T @ (self._filtered.T @ filtered)[: len(self.free)]
        return np.asarray(filtered.T @ filtered - explained.T @ explained)

    def mean(self) -> Floats:
        """Return the posterior mean of the log intensity without its noise, bin by channel."""
        model = self.rows.model
        states = expected_states(self.rows, self.system.law, self.weights)
        return np.asarray(model.signal(states) + model.regression(self.coefficients))

    def gradient(self) -> tuple[Dynamics, Floats, Floats]:
        """Return that of `log_density`: by the dynamics, and by the coefficients' means and sds."""
        (by_gain, by_decay), *others = self._backward.derivatives
        for more_by_gain, more_by_decay in others:
            by_gain, by_decay = by_gain + more_by_gain, by_decay + more_by_decay
        by_variance = (self._backward.squares - 1) / self._gains.variances / 2
        _, *matrices = kalman.smooth_covariances(
            self.rows.schedule, self._decay, self._gains, by_gain, by_variance
        )
        by_products, by_innovation, by_initial = matrices
        by_decay = by_decay + 2 * by_products[:, : len(self._decay)] @ self._decay
        kept = slice(len(self.system.law.decay))  # Not the cumulators.
        by_law = Dynamics(
            by_decay[kept], by_innovation[kept, kept].copy(), by_initial[kept, kept].copy()
        )
        by_sd, sd = np.zeros(len(self.system.sd)), self.system.sd[self.free]
        by_sd[self.free] = ((self._shift**2 + (self.root**2).sum(axis=1)) / sd**2 - 1) / sd
        return by_law, self.weights @ self.rows.design, by_sd
