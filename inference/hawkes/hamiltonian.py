"""Gibbs sweeps that draw the missed events, and then the parameters by a Hamiltonian move.

On the log scale a rate's posterior has a flat tail on one side and a steep wall on the other, so no
one step size suits all of it. A step whose energy errs is therefore redone in 2, 4, ... parts. The
move stays exact if it is rejected wherever the way back would have taken fewer. It has diverged if
even the finest parts err.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pointgap.inference.hawkes.branching import Rng
from pointgap.inference.hawkes.sweep import sweep_missed
from pointgap.inference.sampling.hamiltonian import leapfrog
from pointgap.models.compiled import any_int, kernel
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

STATISTICS = np.dtype(
    [(name, "f8") for name in ("lp", "energy", "energy_error", "acceptance_rate", "step_size")]
    + [("n_steps", "i8"), ("diverging", "?")]
    + [("start_lp", "f8"), ("start_energy", "f8")],
    align=True,
)
"""Of one Hamiltonian move. All but the last two have ArviZ's names."""
_PATH = 2.1  # Past a quarter turn a path overshoots, which offsets the pull of the missed events.
_MOST_STEPS, _MOST_TABULATED = 24, 50_000_000
_MOST_ERROR, _MOST_PARTS = 3.0, 64  # Of one step.
_DRAWS, _STEP = 2000, 1e-7


class NormalPrior:
    """The priors as compiled code can take them: x = offset + basis · z, for a standard normal z.

    That `is_exact` for the default priors, and for a user's normal and lognormal ones. For any
    other it is a stand-in, and a second Metropolis test corrects each move (Christen and Fox 2005).
    """

    def __init__(self, model: HawkesModel, space: ParameterSpace) -> None:
        self._model, self._space = model, space
        if not space.size:
            self.offset, self.is_exact = model.vector({}), True
            self.basis = np.zeros((len(self.offset), 0))
            return
        points = space.draw(_DRAWS, np.random.default_rng(0))
        self.offset, self.basis = self._from_curvature(np.median(points, axis=0))
        logs, vectors = self._at(points)
        with np.errstate(all="ignore"):
            self.is_exact = bool(np.isfinite(self.basis).all()) and self._explains(logs, vectors)
        if not self.is_exact:
            self.offset, self.basis = self._from_moments(vectors)

    def _at(self, points: Floats) -> tuple[Floats, Floats]:
        logs, columns = self._space.at(points)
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
        offset, basis = vectors[0].copy(), np.zeros((len(moves), self._space.size))
        offset[moves], sds = vectors[:, moves].mean(axis=0), vectors[:, moves].std(axis=0)
        standard = (vectors[:, moves] - offset[moves]) / sds / np.sqrt(len(vectors))
        _, sizes, directions = np.linalg.svd(standard, full_matrices=False)
        # Wider than the prior, so that the correction is mild wherever the posterior lies.
        basis[moves] = 1.5 * sds[:, None] * (directions.T * sizes)[:, : self._space.size]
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
            points = self._space.points_of(self._model.values(self.x_at(rows)))
            if not np.isfinite(points).all():
                return -np.inf
            log_jacobian = np.linalg.slogdet(points[1:] - points[0])[1]
            return float(
                np.fmax(self._space.at(points[:1])[0][0] + log_jacobian + z @ z / 2, -np.inf)
            )


class Dynamics(NamedTuple):
    """The `offset` and `basis` are those of the `NormalPrior`."""

    offset: Floats
    basis: Floats
    root: Floats
    """A square root of the inverse mass matrix."""
    step_size: float


class _GivenMissed(NamedTuple):
    """The posterior given the missed events, over q of unit mass: z = start + root · q."""

    catalogue: Catalogue
    dynamics: Dynamics
    start: Floats
    events: Complete
    table: Floats


class _Phase(NamedTuple):
    """A point of a trajectory."""

    q: Floats
    momentum: Floats
    lp: float
    gradient: Floats
    energy: float


@kernel
def _affine(offset: Floats, matrix: Floats, vector: Floats) -> Floats:
    """Return offset + matrix · vector, for matrices so small that BLAS would cost more."""
    result = offset.copy()
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            result[i] += matrix[i, j] * vector[j]
    return result


@kernel
def _pullback(gradient: Floats, matrix: Floats) -> Floats:
    """Return gradient · matrix."""
    result = np.zeros(matrix.shape[1])
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            result[j] += gradient[i] * matrix[i, j]
    return result


@kernel
def _half_square(vector: Floats) -> float:
    return float((vector * vector).sum() / 2)


@kernel
def _log_posterior(q: Floats, given: _GivenMissed) -> tuple[float, Floats]:
    offset, basis, root, _ = given.dynamics
    z = _affine(given.start, root, q)
    x = _affine(offset, basis, z)
    value, gradient = log_density(given.catalogue, x, given.events, given.table)
    return value - _half_square(z), _pullback(_pullback(gradient, basis) - z, root)


@kernel
def _decays_near(catalogue: Catalogue, x: Floats, times: Floats) -> Floats:
    """Return a table that serves most of the values that Omori's c will take, or an empty one."""
    narrower = x.copy()
    narrower[TIME_SCALE] -= 2
    g = triggering_at(catalogue, narrower)
    if catalogue.is_omori and g.per_octave == 1 and len(g.rates) * len(times) < _MOST_TABULATED:
        return decay_table(g, times)
    return np.zeros((0, 0))


@kernel
def _step_in_parts(given: _GivenMissed, start: _Phase, step_size: float, parts: int) -> _Phase:
    """Return the end of one step, made of so many leapfrog steps."""
    q, momentum, lp, gradient = start[:4]
    for _ in range(parts):
        q, momentum, lp, gradient = leapfrog(
            _log_posterior, given, q, momentum, gradient, step_size / parts
        )
    return _Phase(q, momentum, lp, gradient, _half_square(momentum) - lp)


@kernel
def _coarsest_step(
    given: _GivenMissed, start: _Phase, step_size: float, most_parts: int, stats: Any
) -> tuple[_Phase, int]:
    """Return the end of a step in the fewest parts that keep its energy, and their number.

    That is over `most_parts` if so many do not.
    """
    end, parts = start, any_int(1)
    while parts <= most_parts:
        end = _step_in_parts(given, start, step_size, parts)
        stats.n_steps += parts
        if abs(end.energy - start.energy) < _MOST_ERROR:
            break
        parts *= 2
    return end, parts


@kernel
def _hamiltonian_move(given: _GivenMissed, stats: Any, rng: Rng) -> tuple[Floats, Floats]:
    """Return the next z and the gradient by q there, and fill in a row of `STATISTICS`."""
    size = len(given.start)
    step_size = given.dynamics.step_size * (0.7 + 0.6 * rng.random())
    steps = min(int(_PATH / step_size + rng.random()) or 1, _MOST_STEPS) if size else 0
    q, momentum = np.zeros(size), np.empty(size)
    for axis in range(size):
        momentum[axis] = rng.standard_normal()
    lp, gradient = _log_posterior(q, given)
    start = end = _Phase(q, momentum, lp, gradient, _half_square(momentum) - lp)
    is_valid = True
    for _ in range(steps):
        end, parts = _coarsest_step(given, end, step_size, any_int(_MOST_PARTS), stats)
        stats.diverging = parts > _MOST_PARTS
        is_valid = (
            not stats.diverging
            and _coarsest_step(given, end, -step_size, parts // 2, stats)[1] == parts
        )
        if not is_valid:
            break
    stats.step_size = step_size
    stats.start_lp, stats.start_energy = start.lp, start.energy
    stats.energy_error = end.energy - start.energy
    stats.acceptance_rate = math.exp(min(-stats.energy_error, 0.0)) if is_valid else 0.0
    kept = end if rng.random() < stats.acceptance_rate else start
    stats.lp, stats.energy = kept.lp, kept.energy
    return _affine(given.start, given.dynamics.root, kept.q), kept.gradient


@kernel
def gibbs_sweeps(
    catalogue: Catalogue,
    dynamics: Dynamics,
    z: Floats,
    missed: Floats,
    statistics: Any,
    moves: int,
    move_counts: Ints,
    most: int,
    rng: Rng,
) -> tuple[Floats, Floats, Floats, bool]:
    """Make a sweep for each row of zeroed `STATISTICS`, and fill that in.

    Returns z, the missed events, the last gradient, and False if the events were cut off at `most`.
    """
    gradient = np.zeros(len(z))
    for sweep in range(len(statistics)):
        x = _affine(dynamics.offset, dynamics.basis, z)
        if len(catalogue.gaps):
            missed, had_room = sweep_missed(
                catalogue, x, missed, any_int(1), moves, move_counts, most, rng
            )
            if not had_room:
                return z, missed, gradient, False
        events = completed(catalogue, missed)
        table = _decays_near(catalogue, x, events.times)
        given = _GivenMissed(catalogue, dynamics, z, events, table)
        z, gradient = _hamiltonian_move(given, statistics[sweep], rng)
    return z, missed, gradient, True
