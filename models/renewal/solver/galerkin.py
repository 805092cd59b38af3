"""The renewal equation v = f + π * v on one gap, by Galerkin's method on equal cells.

A function on the gap is an array with a row of Legendre coefficients per cell. The moments of π
are exact on every cell, so a cell may hold a singularity, or thousands of intervals.
"""

from typing import NamedTuple

import numpy as np

from pointgap.models.compiled import any_int, kernel, summing_kernel
from pointgap.models.renewal.solver.quadrature import (
    ANTIDERIVATIVE,
    NEXT_LAG,
    ORDER,
    SAME_LAG,
    UNDERFLOW,
    Rule,
    moments,
    pullback_moments,
    rule_on_cells,
)
from pointgap.models.renewal.solver.tabulated_law import TabulatedLaw
from pointgap.observations.arrays import Floats, Ints

_BLOCK_SIZE = ORDER**2
_SAME_LENGTH, _MOST_KNOWN = 1e-8, 16


class Source(NamedTuple):
    """The function y ↦ π(start + y), or S(start + y), on the cells."""

    function: Floats
    scale: float
    rule: Rule


class Convolution(NamedTuple):
    """Convolution with π, as blocks that depend only on how many cells apart they reach."""

    lags: Ints
    blocks: Floats
    """One per lag. The first, for lag 0, is stored as I - block."""
    rule: Rule
    step: float
    cells: int


@kernel
def source(table: Floats, start: float, step: float, cells: int, survival: bool) -> Source:
    """Project π, or with `survival` S, on the cells from `start` on."""
    rule = rule_on_cells(
        table, start, step, cells, ORDER + survival - 1, any_int(survival), -np.inf
    )
    mass = moments(rule, ORDER + survival)
    if not survival:
        return Source(mass, rule.scale - np.log(step), rule)
    function = np.zeros((cells, ORDER))
    beyond = 0.0
    for i in range(cells - 1, -1, -1):
        beyond += mass[i + 1, 0]
        function[i, 0] = beyond
        for q in range(ORDER + 1):
            for m in range(ORDER):
                function[i, m] += mass[i, q] * ANTIDERIVATIVE[any_int(i == 0), q, m]
    return Source(function, rule.scale, rule)


@kernel
def pullback_source(table: Floats, rule: Rule, cotangent: Floats, gradient: Floats) -> None:
    """Add the derivative of Σ cotangent · function, for a source's `rule`, to `gradient`."""
    cells, order = cotangent.shape
    mass = cotangent
    if len(rule.firsts) > cells + 1:
        mass = np.zeros((cells + 1, order + 1))
        earlier = 0.0
        for i in range(cells):
            for q in range(order + 1):
                for m in range(order):
                    mass[i, q] += cotangent[i, m] * ANTIDERIVATIVE[any_int(i == 0), q, m]
            earlier += cotangent[i, 0]
            mass[i + 1, 0] += earlier
    pullback_moments(table, rule, mass, gradient)


@kernel
def convolution(table: Floats, step: float, cells: int) -> Convolution:
    """Discretise convolution with π on `cells` cells of width `step`."""
    rule = rule_on_cells(table, 0.0, step, cells, any_int(2 * ORDER - 1), any_int(1), -UNDERFLOW)
    mass = moments(rule, any_int(2 * ORDER))
    factor = np.exp(rule.scale)
    survival = 0.0
    lags = np.zeros(cells, np.int64)
    count = 1
    for lag in range(1, cells + 1):
        survival += factor * mass[lag, 0]
        if lag < cells and (mass[lag, 0] > 0 or mass[lag - 1, 0] > 0):
            lags[count] = lag
            count += 1
    blocks = np.zeros((count, _BLOCK_SIZE))
    for k in range(count):
        lag = lags[k]
        for q in range(2 * ORDER):
            same = factor * mass[lag, q] * (1 if lag else -1)
            before = factor * mass[lag - 1, q] if lag else 0.0
            for n in range(_BLOCK_SIZE):
                blocks[k, n] += same * SAME_LAG[any_int(lag == 0), q, n]
                blocks[k, n] += before * NEXT_LAG[any_int(lag == 1), q, n]
    # Writing I as ∫ π conserves mass exactly, however many intervals a cell holds.
    for m in range(ORDER):
        blocks[0, m * ORDER + m] += survival
    return Convolution(lags[:count], blocks, rule, step, cells)


@kernel
def shared_convolution(
    law: TabulatedLaw, step: float, cells: int, known: list[Convolution]
) -> Convolution:
    """Return the `convolution` from among the `known`, or add it: a schedule's gaps are alike."""
    for each in known:
        is_as_long = abs(each.step - step) * cells < _SAME_LENGTH * min(step, law.jitter)
        if each.cells == cells and is_as_long:
            return each
    new = convolution(law.table, step, cells)
    if len(known) < _MOST_KNOWN:
        known.append(new)
    return new


@summing_kernel
def pullback_convolution(
    table: Floats, operator: Convolution, solution: Floats, adjoint: Floats, gradient: Floats
) -> None:
    """Add the derivative of adjoint · (π * solution) to `gradient`."""
    cells, order = solution.shape
    factor = np.exp(operator.rule.scale)
    mass = np.zeros((cells + 1, 2 * ORDER))
    block = np.empty(_BLOCK_SIZE)
    for lag in operator.lags:
        block[:] = 0.0
        for i in range(lag, cells):
            for m in range(order if solution[i - lag, 0] and adjoint[i, 0] else 0):
                for n in range(order):
                    block[m * ORDER + n] += adjoint[i, m] * solution[i - lag, n]
        for q in range(2 * ORDER):
            same = before = 0.0
            for n in range(_BLOCK_SIZE):
                same += block[n] * SAME_LAG[any_int(lag == 0), q, n]
                before += block[n] * NEXT_LAG[any_int(lag == 1), q, n]
            mass[lag, q] += factor * same
            mass[max(lag - 1, 0), q] += factor * before * (lag > 0)
        if lag == 0:
            trace = 0.0
            for m in range(ORDER):
                trace += block[m * ORDER + m]
            mass[1:, 0] = -factor * trace
    pullback_moments(table, operator.rule, mass, gradient)


@kernel
def _inverse(block: Floats, order: int) -> Floats:
    """Invert a block's leading part. No pivoting: I - π* is positive definite, as is this."""
    matrix = block.copy()
    for k in range(order):
        pivot = 1 / matrix[k * ORDER + k]
        matrix[k * ORDER + k] = 1.0
        for n in range(ORDER):
            matrix[k * ORDER + n] *= pivot
        for m in range(order):
            if m != k:
                factor = matrix[m * ORDER + k]
                matrix[m * ORDER + k] = 0.0
                for n in range(ORDER):
                    matrix[m * ORDER + n] -= factor * matrix[k * ORDER + n]
    return matrix


@summing_kernel
def solve(operator: Convolution, inflow: Floats) -> Floats:
    """Solve v = inflow + π * v, cell by cell, with as many coefficients as `inflow` has."""
    lags, blocks = operator.lags, operator.blocks
    cells, order = inflow.shape
    known = inflow.copy()
    solution = np.zeros((cells, order))
    inverse = _inverse(blocks[0], order)
    for i in range(cells):
        # Between the beats of a very regular process most cells are empty.
        if not abs(known[i, 0]) > 1e-280:
            continue
        for m in range(order):
            for n in range(order):
                solution[i, m] += inverse[m * ORDER + n] * known[i, n]
        for k in range(1, len(lags)):
            for m in range(order if i + lags[k] < cells else 0):
                total = 0.0
                for n in range(order):
                    total += blocks[k, m * ORDER + n] * solution[i, n]
                known[i + lags[k], m] += total
    return solution


@kernel
def mirrored(function: Floats) -> Floats:
    """Return the same function with time reversed. The adjoint of `solve` is `solve` mirrored."""
    cells, order = function.shape
    out = np.empty((cells, order))
    for i in range(cells):
        for m in range(order):
            out[cells - 1 - i, m] = -function[i, m] if m % 2 else function[i, m]
    return out
