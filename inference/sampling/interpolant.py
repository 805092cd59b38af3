"""A costly likelihood of one or two parameters, as a checked polynomial around its mode.

The polynomial is fitted by least squares within a ball of some standard deviations, and is taken
only once it has predicted the likelihood at points that it has not seen. Outside the ball, where
few proposals fall, the likelihood itself is computed, unless its sketch is hopelessly low.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.special import softmax

from pointgap.inference.maximise import Peak
from pointgap.inference.progress import Advance, ignore
from pointgap.inference.sampling.sampler import Target
from pointgap.observations.arrays import Floats

TOLERANCE = 1e-3
"""For the root mean square error of the log likelihood over the posterior."""
_RADIUS, _DEGREES, _POINTS_PER_TERM, _TESTED = 6.0, (7, 10, 14), 1.4, 16
_HOPELESS = 40.0  # In log density, under the mode.
_WIDTH, _GOLDEN = 1.5, (np.sqrt(5) - 1) / 2


def _basis(z: Floats, degree: int) -> Floats:
    """Return the products of Chebyshev polynomials up to a total degree, a row for each point."""
    each = chebvander(z / _RADIUS, degree)
    powers = np.array(
        [p for p in product(range(degree + 1), repeat=z.shape[1]) if sum(p) <= degree]
    )
    return np.asarray(each[:, np.arange(z.shape[1]), powers].prod(axis=2))


def _nodes(first: int, stop: int, size: int) -> Floats:
    """Return some of a sequence that fills the ball evenly, but more densely at its rim."""
    counts = np.arange(first, stop)
    if size == 1:
        return np.asarray(_RADIUS * np.cos(np.pi * (counts * _GOLDEN % 1))[:, None])
    # Roberts' sequence, from the plastic number.
    out, around = (np.outer([0.7548776662466927, 0.5698402909980532], counts) + 0.5) % 1
    angles = 2 * np.pi * around
    return np.asarray(_RADIUS * np.sin(np.pi / 2 * out**0.75) * [np.cos(angles), np.sin(angles)]).T


@dataclass(frozen=True)
class Interpolated(Target):
    """The same posterior, to within the `error`. Its gradient is still the exact one."""

    peak: Peak
    root: Floats
    degree: int
    coefficients: Floats
    error: float

    def logp_at(
        self, points: Floats, advance: Advance = ignore, chunk: int | None = None
    ) -> Floats:
        z, total = np.linalg.solve(self.root, (points - self.peak.point).T).T, np.empty(len(points))
        is_near = np.linalg.norm(z, axis=1) < _RADIUS
        if is_near.any():
            total[is_near] = self.priors.at(points[is_near])[0]
            total[is_near] += _basis(z[is_near], self.degree) @ self.coefficients
        if not is_near.all():
            total[~is_near] = self.sketched.logp_at(points[~is_near], advance, chunk)
        if (is_possible := ~is_near & (total > self.peak.value - _HOPELESS)).any():
            total[is_possible] = super().logp_at(points[is_possible], chunk=chunk)
        return total


def interpolated(target: Target, peak: Peak, rng: np.random.Generator) -> Target:
    """Return the target with its likelihood interpolated, or as it is if that fails its test."""
    root, size = np.linalg.cholesky(peak.covariance), len(peak.point)

    def exactly(z: Floats) -> tuple[Floats, Floats]:
        logp = target.logp_at(points := peak.point + z @ root.T)
        with np.errstate(invalid="ignore"):
            return logp, logp - target.priors.at(points)[0]

    z, logp, loglik, used = np.zeros((0, size)), np.zeros(0), np.zeros(0), 0
    for degree in _DEGREES if size <= 2 and peak.is_converged else ():
        wanted = int(_POINTS_PER_TERM * _basis(np.zeros((1, size)), degree).size) + 2
        # The tests are drawn wider than the posterior, and those of a failure become nodes.
        tests = _WIDTH * rng.standard_normal((_TESTED, size))
        tests *= np.minimum(0.99 * _RADIUS / np.linalg.norm(tests, axis=1, keepdims=True), 1)
        new, used = np.vstack([_nodes(used, wanted, size), tests]), wanted
        z, (logp, loglik) = np.vstack([z, new]), np.hstack([[logp, loglik], exactly(new)])
        if not np.isfinite(loglik).all():
            break
        # An error matters less where the posterior is low.
        weights = np.exp(np.maximum(logp - logp.max(), -20) / 4)
        basis, known = _basis(z, degree), slice(-_TESTED)
        coefficients = np.linalg.lstsq(
            (basis * weights[:, None])[known], (weights * loglik)[known]
        )[0]
        errors = basis @ coefficients - loglik
        shares = softmax(logp[-_TESTED:] + (tests**2).sum(axis=1) / (2 * _WIDTH**2))
        error = float(np.sqrt(shares @ errors[-_TESTED:] ** 2))
        if error < TOLERANCE and (np.abs(errors) * weights).max() < 10 * TOLERANCE:
            own = peak, root, degree, coefficients, error
            return Interpolated(
                target.priors, target.likelihood, target.cores, *own, sketch=target.sketch
            )
    return target
