"""A posterior in coordinates that make it standard normal at its highest mode."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pointgap.inference.maximise import Peak, maximise
from pointgap.inference.progress import Advance
from pointgap.inference.target import Target
from pointgap.observations.arrays import Floats


@dataclass(frozen=True)
class Whitened:
    """The point at z is `modes[0] + roots[0] @ z`."""

    target: Target
    modes: Floats
    roots: Floats
    """Of the covariance at each mode."""

    def points(self, z: Floats) -> Floats:
        """Return the target's own coordinates."""
        return np.asarray(self.modes[0] + z @ self.roots[0].T)

    def peaks(self) -> tuple[Floats, Floats]:
        """Return the `modes` and `roots` in terms of z."""
        inverse = np.linalg.inv(self.roots[0])
        return (self.modes - self.modes[0]) @ inverse.T, inverse @ self.roots

    def logp_and_gradient(self, z: Floats) -> tuple[float, Floats]:
        value, gradient = self.target.logp_and_gradient(self.points(z))
        with np.errstate(all="ignore"):
            return value, gradient @ self.roots[0]

    def logp_at(self, z: Floats, advance: Advance) -> Floats:
        return self.target.logp_at(self.points(z), advance)


def _mode(target: Target, point: Floats) -> Peak:
    gradient, steps = target.logp_and_gradient(point)[1], 1e-5 * np.eye(len(point))
    with np.errstate(all="ignore"):
        curvature = [
            (gradient - target.logp_and_gradient(point + step)[1]) @ step / 1e-10 for step in steps
        ]
    scales, bounds = np.fmax(curvature, 1) ** -0.5, np.tile([-np.inf, np.inf], (len(point), 1))
    peak = maximise(target.logp_and_gradient, point, scales, bounds, precision=0.1)
    is_known = np.isfinite(peak.covariance).all()
    return peak if is_known else peak._replace(covariance=np.diag(scales**2))


def whiten(target: Target, starts: Sequence[Floats]) -> Whitened:
    """Climb to a mode from each of the `starts`."""
    peaks = sorted((_mode(target, start) for start in starts), key=lambda peak: -peak.value)
    modes, covariances = ([getattr(p, field) for p in peaks] for field in ("point", "covariance"))
    return Whitened(target, np.array(modes), np.linalg.cholesky(covariances))
