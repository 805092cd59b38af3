"""Coordinates z in which compiled code can sample the parameters, whatever their priors.

The default priors, and a user's normal and lognormal ones, make x normal. Any other prior gets a
normal stand-in, and a second Metropolis test corrects each move (Christen and Fox 2005).

Sweeps that draw the missed events, and then the parameters by a Hamiltonian move.
"""

import math
from typing import NamedTuple

import numpy as np

from pointgap.inference.hawkes.branching import Rng
from pointgap.inference.hawkes.sweep import sweep_missed
from pointgap.models.compiled import any_bool, any_int, kernel
from pointgap.models.hawkes.likelihood import log_density
from pointgap.models.hawkes.model import HawkesModel
from pointgap.models.hawkes.triggering import (
    TIME_SCALE,
    Catalogue,
    Complete,
    completed,
    decay_table,
    triggering_at,
)
from pointgap.models.parameter_space import ParameterSpace
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.errors import require

_DRAWS, _STEP = 2000, 1e-7


class Coordinates:
    """x = offset + basis · z, where z is standard normal under the priors or their stand-in."""

    def __init__(self, model: HawkesModel, priors: ParameterSpace) -> None:
        self._model, self._priors = model, priors
        if not priors.size:
            self.offset, self.is_exact = model.vector({}), True
            self.basis = np.zeros((len(self.offset), 0))
            return
        points = priors.draw(_DRAWS, np.random.default_rng(0))
        self.offset, self.basis = self._from_curvature(np.median(points, axis=0))
        logs, vectors = self._at(points)
        with np.errstate(all="ignore"):
            self.is_exact = bool(np.isfinite(self.basis).all()) and self._explains(logs, vectors)
        if not self.is_exact:
            self.offset, self.basis = self._from_moments(vectors)

    def _at(self, points: Floats) -> tuple[Floats, Floats]:
        logs, columns = self._priors.at(points)
        return logs, self._model.vectors(columns)

    def _from_curvature(self, centre: Floats) -> tuple[Floats, Floats]:
        steps = np.eye(len(centre))
        with np.errstate(all="ignore"):
            middle, up, down = (self._at(centre + s)[0] for s in (0 * steps, steps, -steps))
            variances = 1 / (2 * middle - up - down)
            mean = centre + variances * (up - down) / 2
            offset = self._at(mean[None])[1][0]
            moved = self._at(mean + steps * np.sqrt(variances))[1]
            return offset, np.where(moved == offset, 0, moved - offset).T.copy()

    def _explains(self, logs: Floats, vectors: Floats) -> bool:
        z, is_fixed = self.z_at(vectors), vectors == self.offset
        is_linear = np.allclose(z @ self.basis.T, np.where(is_fixed, 0, vectors - self.offset))
        return bool(is_linear and np.ptp(logs + (z**2).sum(axis=1) / 2) < 1e-5)

    def _from_moments(self, vectors: Floats) -> tuple[Floats, Floats]:
        moves = (vectors != vectors[0]).any(axis=0)
        vectors = vectors[np.isfinite(vectors[:, moves]).all(axis=1)]
        require(
            len(vectors) > 50, "A prior gives almost only negative values to a positive parameter."
        )
        offset, basis = vectors[0].copy(), np.zeros((len(moves), self._priors.size))
        offset[moves], sds = vectors[:, moves].mean(axis=0), vectors[:, moves].std(axis=0)
        standard = (vectors[:, moves] - offset[moves]) / sds / np.sqrt(len(vectors))
        _, sizes, directions = np.linalg.svd(standard, full_matrices=False)
        # Wider than the prior, so that the correction is mild wherever the posterior lies.
        basis[moves] = 1.5 * sds[:, None] * (directions.T * sizes)[:, : self._priors.size]
        return offset, basis

    def x_at(self, z: Floats) -> Floats:
        """Return x, for one z or many."""
        return np.asarray(self.offset + z @ self.basis.T)

    def z_at(self, x: Floats) -> Floats:
        """Undo `x_at`."""
        moves = self.basis.any(axis=1)
        scales = np.abs(self.basis[moves]).max(axis=1, initial=0)
        inverse = np.linalg.pinv(self.basis[moves] / scales[:, None])
        return np.asarray(((x[..., moves] - self.offset[moves]) / scales) @ inverse.T)

    def correction(self, z: Floats) -> float:
        """Return the log of the priors' density over their stand-in's, up to a constant."""
        rows = np.vstack([z, z + _STEP * np.eye(len(z))])
        with np.errstate(all="ignore"):
            points = self._priors.points_of(self._model.values(self.x_at(rows)))
            if not np.isfinite(points).all():
                return -np.inf
            log_jacobian = np.linalg.slogdet(points[1:] - points[0])[1]
            return float(
                np.fmax(self._priors.at(points[:1])[0][0] + log_jacobian + z @ z / 2, -np.inf)
            )


# Past a quarter turn a path overshoots the mean, which offsets the pull of the missed events.
_PATH, _MOST_STEPS, _MOST_TABULATED, _DIVERGENT = 2.1, 24, 50_000_000, 1000.0


class HamiltonianDynamics(NamedTuple):
    """The parameters are x = offset + basis · z, and z has a standard normal prior."""

    offset: Floats
    basis: Floats
    root: Floats
    """A square root of the inverse mass matrix."""
    step_size: float


class Swept(NamedTuple):
    """A chain after some sweeps."""

    z: Floats
    missed: Floats
    gradient: Floats
    """By z, of the log posterior given the missed events."""
    acceptance: float
    """The mean chance that the parameters' moves had."""
    had_room: bool


@kernel
def _product(matrix: Floats, vector: Floats, is_transposed: bool) -> Floats:
    """For matrices so small that BLAS would cost more."""
    result = np.zeros(matrix.shape[1 if is_transposed else 0])
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            result[j if is_transposed else i] += matrix[i, j] * vector[i if is_transposed else j]
    return result


@kernel
def _log_posterior(
    catalogue: Catalogue, dynamics: HamiltonianDynamics, z: Floats, events: Complete, table: Floats
) -> tuple[float, Floats]:
    x = dynamics.offset + _product(dynamics.basis, z, any_bool(False))
    value, gradient = log_density(catalogue, x, events, table)
    return value - (z * z).sum() / 2, _product(dynamics.basis, gradient, any_bool(True)) - z


@kernel
def _hamiltonian_move(
    catalogue: Catalogue,
    dynamics: HamiltonianDynamics,
    z: Floats,
    x: Floats,
    missed: Floats,
    rng: Rng,
) -> tuple[Floats, Floats, float]:
    events, table, narrower = completed(catalogue, missed), np.zeros((0, 0)), x.copy()
    narrower[TIME_SCALE] -= 2  # The table then serves most of the values that c will take.
    g = triggering_at(catalogue, narrower)
    if (
        catalogue.is_omori
        and g.per_octave == 1
        and len(g.rates) * len(events.times) < _MOST_TABULATED
    ):
        table = decay_table(g, events.times)
    value, gradient = _log_posterior(catalogue, dynamics, z, events, table)
    size, momentum = dynamics.step_size * (0.7 + 0.6 * rng.random()), np.empty(len(z))
    for axis in range(len(z)):
        momentum[axis] = rng.standard_normal()
    start, gain, new, slope = value - (momentum * momentum).sum() / 2, 0.0, z, gradient
    for _ in range(min(int(_PATH / size + rng.random()) or 1, _MOST_STEPS)):
        momentum += size / 2 * _product(dynamics.root, slope, any_bool(True))
        new = new + size * _product(dynamics.root, momentum, any_bool(False))
        value, slope = _log_posterior(catalogue, dynamics, new, events, table)
        momentum += size / 2 * _product(dynamics.root, slope, any_bool(True))
        gain = value - (momentum * momentum).sum() / 2 - start
        if not gain > -_DIVERGENT:
            return z, gradient, 0.0
    chance = math.exp(min(gain, 0.0))
    return (new, slope, chance) if rng.random() < chance else (z, gradient, chance)


@kernel
def sweep_all(
    catalogue: Catalogue,
    dynamics: HamiltonianDynamics,
    z: Floats,
    missed: Floats,
    sweeps: int,
    moves: int,
    move_counts: Ints,
    most: int,
    rng: Rng,
) -> Swept:
    """Make so many sweeps. Each ends with the parameters."""
    gradient, acceptance = np.zeros(len(z)), 0.0
    for _ in range(sweeps):
        x = dynamics.offset + _product(dynamics.basis, z, any_bool(False))
        if len(catalogue.gaps):
            missed, had_room = sweep_missed(
                catalogue, x, missed, any_int(1), moves, move_counts, most, rng
            )
            if not had_room:
                return Swept(z, missed, gradient, 0.0, False)
        z, gradient, chance = _hamiltonian_move(catalogue, dynamics, z, x, missed, rng)
        acceptance += chance / sweeps
    return Swept(z, missed, gradient, acceptance, True)
