"""The gradient and the curvature of the log evidence, in the coordinates of `Model.values_at`.

The filter's adjoint gives the derivatives by the system. Only the map from a parameter to the few
entries that it sets is differenced, so that no layer has to give derivatives.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pointgap.inference.structural.solver.gaussian import expected_states
from pointgap.inference.structural.solver.propagation import Approximation
from pointgap.models.structural.model import Values
from pointgap.models.structural.states import Dynamics, by_recursions, dynamics_of
from pointgap.observations.arrays import Floats

_DELTA = 1e-6


class _Nudged(NamedTuple):
    """The parts of a `System`, with a first axis for the coordinate that was moved by δ."""

    values: list[Values]
    recursions: Floats
    mean: Floats
    sd: Floats
    mixtures: Floats


def _nudged(result: Approximation, point: Floats) -> _Nudged:
    rows, system = result.fit.rows, result.fit.system
    model, moved = rows.model, rows.model.values_at(point + _DELTA)
    arrays = system.recursions, system.mean, system.sd, system.mixtures
    nudged = _Nudged([], *[array[None].repeat(len(point), axis=0) for array in arrays])
    for i, ((index, name), uses) in enumerate(model.uses.items()):
        values = list(system.values)
        values[index] = {**values[index], name: moved[index][name]}
        nudged.values.append(values)
        for block in uses.blocks:
            nudged.recursions[i, block.states] = block.recursions(values[index], model.bins)
        for term, place in uses.terms:
            nudged.mean[i, place], nudged.sd[i, place] = term.prior(values[index])
        if uses.is_in_noise or (uses.blocks and rows.has_totals):
            nudged.mixtures[i] = rows.mixtures(values)
    return nudged


def _mass_changes(result: Approximation, values: Values, mixtures: Floats) -> Floats:
    """Return the change of each row's log tilted mass at these values, for the same cavities."""
    rows = result.fit.rows
    system = result.fit.system._replace(mixtures=mixtures, families=rows.model.families(values))
    return rows.tilt(system, *result.cavities).log_mass - result.tilted.log_mass


def score(result: Approximation, point: Floats, by_system: Sequence[Any] = ()) -> Floats:
    """Return the gradient. The result must have been made at this point, with `keep`.

    If `by_system` is given, it stands for the `gradient` of the result's fit.
    """
    model, system, nudged = result.fit.rows.model, result.fit.system, _nudged(result, point)
    by_law, by_mean, by_sd = by_system or result.fit.gradient()
    by_recursion = by_recursions(system.recursions, model.sources, model.owners, by_law)
    changes = np.einsum("ijk,jk->i", nudged.recursions - system.recursions, by_recursion)
    changes += np.einsum("ijk,jk->i", nudged.mixtures - system.mixtures, result.tilted.by_mixture)
    changes += (nudged.mean - system.mean) @ by_mean + (nudged.sd - system.sd) @ by_sd
    for i, uses in enumerate(model.uses.values()):
        if uses.is_in_family:
            changes[i] += _mass_changes(result, nudged.values[i], system.mixtures).sum()
    return np.asarray(changes / _DELTA)


def information(result: Approximation, point: Floats) -> Floats:
    """Return the average information, and for what shapes a row's law the scores' outer product.

    The former is ½ (Ċᵢa)' W (Ċⱼa), where Ċᵢ is the derivative of Cov(ỹ) by parameter i, and
    a = W (ỹ - E ỹ) (Gilmour, Thompson and Cullis 1995).
    """
    fit, rows, system = result.fit, result.fit.rows, result.fit.system
    model, nudged = rows.model, _nudged(result, point)

    def through_states(law: Dynamics) -> Floats:
        states = expected_states(rows, law, fit.weights)
        return np.asarray(rows.weights @ model.signal(states).ravel())

    states, by_column = through_states(system.law), fit.weights @ rows.design
    columns, scores = np.zeros((2, len(point), len(rows)))
    for i, uses in enumerate(model.uses.values()):
        if not uses.is_normal:
            scores[i] = _mass_changes(result, nudged.values[i], nudged.mixtures[i])
            continue
        columns[i] = (nudged.mixtures[i] - system.mixtures)[rows.kinds, 2] * fit.weights
        if uses.terms:
            columns[i] += rows.design @ ((nudged.sd[i] ** 2 - system.sd**2) * by_column)
        if uses.blocks:
            law = dynamics_of(nudged.recursions[i], model.sources, model.owners)
            columns[i] += through_states(law) - states
    return np.asarray(fit.quadratic(columns.T.copy()) / 2 + scores @ scores.T) / _DELTA**2
