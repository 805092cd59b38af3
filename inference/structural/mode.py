"""The mode of the variance parameters' marginal posterior, by Fisher scoring."""

from typing import NamedTuple

import numpy as np

from pointgap.inference.structural.solver.propagation import (
    Approximation,
    first_sites,
    propagate,
)
from pointgap.inference.structural.solver.rows import Rows
from pointgap.inference.structural.solver.score import information, score
from pointgap.models.structural.model import Model
from pointgap.observations.arrays import Floats

BOUND, _LONGEST_STEP = 7.0, 0.7


class Mode(NamedTuple):
    """In the coordinates of `Model.values_at`."""

    point: Floats
    precision: Floats
    approximation: Approximation
    decrement: float
    """The rise of the log density that one more step promises."""


def _moved(result: Approximation, point: Floats, tolerance: float, sweeps: int) -> Approximation:
    """Propagate at `point` from the last result, with the totals' tangents moved to its mean."""
    rows = result.fit.rows
    if rows.has_totals:
        rows = Rows(rows.model, result.fit.mean())
    result.fit.release()
    system = rows.system(rows.model.values_at(point))
    return propagate(rows, system, result.update, tolerance, sweeps, keep=True)


def find_mode(
    model: Model,
    start: Floats | None = None,
    prior_weight: float = 1.0,
    tolerance: float = 0.02,
    steps: int = 40,
) -> Mode:
    """Maximise log p(counts | u) - prior_weight · |u|² / 2, with γ and the states integrated out.

    A coordinate's step is cut when its direction turns, and let grow again while it holds.
    """
    rows, size = Rows(model), len(model.free)
    point = np.zeros(size) if start is None else start
    result = propagate(rows, rows.system(model.values_at(point)), first_sites(rows), 1.0, 6)
    pace, last, precision, decrement = np.ones(size), np.zeros(size), np.eye(size), np.inf
    for count in range(steps):
        result = _moved(result, point, min(decrement, 100.0) / 2 + tolerance, 2)
        gradient = score(result, point) - prior_weight * point
        if count < 4 or count % 3 == 0:
            precision = information(result, point) + max(prior_weight, 0.1) * np.eye(size)
        step = np.linalg.solve(precision, gradient)
        if (decrement := float(step @ gradient / 2)) < tolerance:
            break
        pace = np.where(step * last < 0, pace * 0.6, np.minimum(pace * 1.25, 1.0))
        last = _limited(precision / np.sqrt(np.outer(pace, pace)), gradient)
        point = np.clip(point + last, -BOUND, BOUND)
    result = _moved(result, point, tolerance if size else 1e-4, 8 if size else 60)
    precision = information(result, point) + np.eye(size)
    result.fit.release()
    return Mode(point, precision, result, decrement)


def _limited(precision: Floats, gradient: Floats) -> Floats:
    """Return the Levenberg-Marquardt step that moves no coordinate by more than the limit."""
    ridge = 0.0
    while True:
        step = np.linalg.solve(precision + ridge * np.eye(len(gradient)), gradient)
        if not np.abs(step).max() > _LONGEST_STEP:
            return np.asarray(step)
        ridge = 2 * ridge + 0.5
