"""Coordinates z in which compiled code can sample the parameters, whatever their priors.

The default priors, and a user's normal and lognormal ones, make x normal. Any other prior gets a
normal stand-in, and a second Metropolis test corrects each move (Christen and Fox 2005).
"""

import numpy as np

from pointgap.models.hawkes.model import HawkesModel
from pointgap.models.parameter_space import ParameterSpace
from pointgap.observations.arrays import Floats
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
