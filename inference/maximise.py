"""Maximise a log likelihood of a few parameters, and measure its curvature."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from pointgap.observations.arrays import Bools, Floats
from pointgap.observations.errors import warn

type ValueAndGradient = Callable[[Floats], tuple[float, Floats]]
"""A point to the log likelihood there and its gradient."""
PRECISION = 1e-6
"""Of an estimate, in standard errors."""
_MOST_NEWTON_STEPS = 4
_SAME_CURVATURE = 2e-5  # In standard errors.


class Peak(NamedTuple):
    """A local maximum."""

    point: Floats
    value: float
    covariance: Floats
    """The inverse of the observed information; NaN where that is not positive definite."""
    is_converged: bool
    at_bound: bool

    def stderr(self, gradient: Floats) -> float:
        """Return the standard error of a quantity with this gradient."""
        # What is smaller is the noise of finite differences, and may lie along an axis at a bound.
        moves = np.abs(gradient) > 1e-8 * np.abs(gradient).max(initial=0)
        return float(
            np.sqrt(gradient[moves] @ self.covariance[np.ix_(moves, moves)] @ gradient[moves])
        )


NOWHERE = Peak(np.zeros(0), np.nan, np.zeros((0, 0)), is_converged=True, at_bound=False)
"""The peak when no parameter is free."""


def warn_unless_maximum(peak: Peak, logarithms: slice) -> None:
    """Warn unless the peak is a clear maximum; `logarithms` are the axes on a log scale."""
    if peak.at_bound:
        warn("The likelihood still rises at the edge of the parameters tried: this is no maximum.")
    elif (np.diag(peak.covariance)[logarithms] > 1.5**2).any():
        warn(
            "The record says so little about a parameter that its standard error misleads. Use "
            "pg.fit."
        )
    elif not peak.is_converged:
        warn("The search for the maximum did not converge; the estimate may be off. Try pg.fit.")


def _remembering(objective: ValueAndGradient) -> ValueAndGradient:
    """Each stage of the search begins where the one before ended."""
    known = lru_cache(4)(lambda point: objective(np.array(point)))
    return lambda point: known(tuple(point))


def _information(objective: ValueAndGradient, point: Floats, scales: Floats) -> Floats:
    steps = np.diag(1e-3 * scales)
    rows = np.array([objective(point - step)[1] - objective(point + step)[1] for step in steps])
    rows /= 2 * np.diag(steps)[:, None]
    return np.asarray((rows + rows.T) / 2)


def maximise(
    objective: ValueAndGradient,
    start: Floats,
    scales: Floats,
    bounds: Floats,
    precision: float = PRECISION,
) -> Peak:
    """Climb from `start`; `scales` are rough standard errors, and `bounds` has a row per axis.

    The `precision` is in standard errors.
    """
    start, objective = np.clip(start, *bounds.T), _remembering(objective)
    floor = objective(start)[0]
    floor -= 1e3 + abs(floor)

    def loss(scaled: Floats) -> tuple[float, Floats]:
        value, gradient = objective(start + scales * scaled)
        if value > floor and np.isfinite(gradient).all():
            return -value, -gradient * scales
        # A line search cannot back away from an infinite or astronomic loss.
        return -floor, np.zeros(len(scaled))

    limits = (bounds - start[:, None]) / scales[:, None]
    options = {
        "ftol": 1e-13,
        "gtol": max(1e-5, precision / 10),
        "maxfun": 200 + 50 * len(start),
        "maxcor": 30,
    }
    found = minimize(
        loss, np.zeros(len(start)), jac=True, method="L-BFGS-B", bounds=limits, options=options
    )
    inside = (np.abs(found.x[:, None] - limits) > 1e-6).all(axis=1)
    return _polish(objective, start + scales * found.x, scales, inside, precision)


def _polish(
    objective: ValueAndGradient, point: Floats, scales: Floats, inside: Bools, precision: float
) -> Peak:
    """Take Newton steps along the axes that are `inside` their bounds, until they vanish."""
    block, scales = np.ix_(inside, inside), scales.copy()
    (value, gradient), distance = objective(point), np.inf
    covariance = np.full((len(point), len(point)), np.nan)
    for _ in range(_MOST_NEWTON_STEPS):
        if distance > _SAME_CURVATURE:
            information = _information(objective, point, scales)[block]
            if not (np.isfinite(information).all() and (np.linalg.eigvalsh(information) > 0).all()):
                break
            covariance[block] = np.linalg.inv(information)
            scales[inside] = np.minimum(np.sqrt(np.diag(covariance)[inside]), 1)
        moved = point.copy()
        moved[inside] += covariance[block] @ gradient[inside]
        distance = float(np.sqrt(abs((moved - point) @ gradient)))  # In standard errors.
        if distance < precision:
            point, value = moved, value + distance**2 / 2
            break
        with np.errstate(all="ignore"):  # Along a flat direction the step may be vast.
            if distance > 1 or not (there := objective(moved))[0] >= value - 1e-4:
                break
        point, (value, gradient) = moved, there
    return Peak(point, value, covariance, distance < max(0.01, precision), not inside.all())
