"""The layers given the counts, at fixed parameters."""

from pointgap.inference.structural.solver.propagation import (
    Approximation,
    first_sites,
    nearby,
    propagate,
)
from pointgap.inference.structural.solver.rows import Rows
from pointgap.models.structural.model import Model, Values
from pointgap.observations.arrays import Floats

_TANGENTS = 3


def conditioned(model: Model, values: Values) -> Approximation:
    """Propagate to convergence, from nothing."""
    rows, coefficients = Rows(model), model.packed(values)
    result = propagate(rows, rows.system(values, coefficients), first_sites(rows))
    for _ in range(_TANGENTS * rows.has_totals):
        rows = Rows(model, result.fit.mean())
        result = propagate(rows, rows.system(values, coefficients), result.update)
    return result


def _patience(result: Approximation) -> tuple[float, int]:
    """Return a tolerance, and the most sweeps: a few outliers may never settle."""
    rows = len(result.fit.rows)
    return 0.01 + rows / 5000, min(5 + 1000 // rows, 20)


def conditioned_from(anchor: Approximation, values: Values, coefficients: Floats) -> Approximation:
    """Propagate from the result at other values of the same posterior, in a few sweeps."""
    system = anchor.fit.rows.system(values, coefficients)
    return nearby(anchor, system, *_patience(anchor))


def settled(result: Approximation) -> Approximation:
    """Propagate on, as far as `conditioned_from` does."""
    fit = result.fit
    return propagate(fit.rows, fit.system, result.update, *_patience(result))
