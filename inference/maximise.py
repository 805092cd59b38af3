"""Maximise a log likelihood of a few parameters, and measure its curvature."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from pointgap.observations.arrays import Floats

type Objective = Callable[[Floats], tuple[float, Floats]]
"""A point to the log likelihood there and its gradient."""


class Peak(NamedTuple):
    """A local maximum."""

    point: Floats
    value: float
    covariance: Floats
    """The inverse of the observed information; NaN where that is not positive definite."""
    is_converged: bool
    at_bound: bool


def _information(objective: Objective, point: Floats, scales: Floats) -> Floats:
    steps = np.diag(1e-3 * scales)
    rows = np.array([objective(point - step)[1] - objective(point + step)[1] for step in steps])
    rows /= 2 * np.diag(steps)[:, None]
    return np.asarray((rows + rows.T) / 2)


def maximise(objective: Objective, start: Floats, scales: Floats, bounds: Floats) -> Peak:
    """Climb from `start`; `scales` are rough standard errors, and `bounds` has a row per axis."""
    start = np.clip(start, *bounds.T)
    floor = objective(start)[0]
    floor -= 1e3 + abs(floor)

    def loss(scaled: Floats) -> tuple[float, Floats]:
        value, gradient = objective(start + scales * scaled)
        if value > floor and np.isfinite(gradient).all():
            return -value, -gradient * scales
        # A line search cannot back away from an infinite or astronomic loss.
        return -floor, np.zeros(len(scaled))

    limits = (bounds - start[:, None]) / scales[:, None]
    options = {"ftol": 1e-13, "gtol": 1e-4, "maxfun": 300}
    found = minimize(loss, np.zeros(len(start)), jac=True, method="L-BFGS-B", bounds=limits, options=options)  # type: ignore[call-overload]
    point, (value, gradient) = start + scales * found.x, objective(start + scales * found.x)
    inside = (np.abs(found.x[:, None] - limits) > 1e-6).all(axis=1)

    covariance, is_converged = np.full((len(point), len(point)), np.nan), False
    information = _information(objective, point, scales)[np.ix_(inside, inside)]
    if np.isfinite(information).all() and (np.linalg.eigvalsh(information) > 0).all():
        covariance[np.ix_(inside, inside)] = inverse = np.linalg.inv(information)
        newton = inverse @ gradient[inside]
        is_converged = bool(newton @ gradient[inside] < 1e-4)
        if is_converged:
            point[inside] += newton
            value = objective(point)[0]
    return Peak(point, value, covariance, is_converged, not inside.all())
