"""The likelihood factor of one stretch between observed events, on one mesh.

With H the gaps in the stretch, a the density of its first event and b the weight of its last,

    v(t)   = 1[t in H] (a(t) + ∫ v(u) π(t - u) du)
    factor = direct + ∫ v(t) b(length - t) dt.

After an event a is π, and at a stationary start S (the caller divides by the mean interval).
Before an event b is π, and at the end of the record S.
"""

import math
from typing import NamedTuple

import numpy as np

from pointgap.models.compiled import any_int, kernel
from pointgap.models.renewal.solver import gap
from pointgap.models.renewal.solver.history import MOST_PIECES, arrive, pullback_arrive, remember
from pointgap.models.renewal.solver.pieces import (
    TERMS,
    blank,
    from_cells,
    log_size,
    project,
    pullback_project,
)
from pointgap.models.renewal.solver.quadrature import (
    UNDERFLOW,
    Rule,
    point_rule,
    tail_rule,
)
from pointgap.models.renewal.solver.tabulated_law import TabulatedLaw
from pointgap.observations.arrays import Floats

ROUGH = -1
"""The level of a coarse mesh for constant pieces: inexact, but quick and always positive."""
MOST_CELLS = 40_000
_MOST_BLOCK_PRODUCTS, _ROUGH_CELLS = 1_000_000, 64


class Stretch(NamedTuple):
    """The time from one observed event, or the start, to the next, or the end."""

    length: float
    gaps: Floats
    """A row (start, end) per gap, measured from the stretch's start."""
    open_start: bool
    """It starts with the stationary process, not with an event."""
    open_end: bool
    """It ends with the record, not with an event."""


class Meshed(NamedTuple):
    """One gap on its cells: convolution with π, and a and b. The last runs backwards in time."""

    start: float
    end: float
    operator: gap.Convolution
    opening: gap.Source
    closing: gap.Source


class Solved(NamedTuple):
    """One gap's v, with what came into it from the gaps before."""

    history: Floats
    arrivals: Floats
    v: Floats
    scale: float


@kernel
def cell_count(law: TabulatedLaw, length: float, level: int) -> int:
    """Return how many cells a gap gets: enough for any rhythm that survives it."""
    if level == ROUGH:
        return _ROUGH_CELLS
    # On one cell the two orders can agree and both be wrong.
    cells = min(max(0.5 + 2 * length / np.exp(law.log_mean), 2.0), 4.0)
    spread = law.jitter * np.sqrt(max(length / law.beat, 1.0))
    if spread < 1.1 * law.beat:
        cells = max(cells, length / min(2.2 * spread, 0.8 * law.beat))
    return int(min(math.ceil(cells if cells < 1e9 else 1e9) * 2**level, MOST_CELLS + 1))


@kernel
def direct_rule(table: Floats, length: float, open_ends: int) -> Rule:
    """Return the weight of no event at all within `length`, with 0, 1 or 2 open ends."""
    return tail_rule(table, length, open_ends - 1) if open_ends else point_rule(table, length)


@kernel
def mesh(law: TabulatedLaw, stretch: Stretch, level: int) -> list[Meshed]:
    """Put each gap on its cells. Stops short at a gap that would need too many."""
    meshed, known = [], [gap.convolution(law.table, 1.0, level) for _ in range(0)]
    for k in range(len(stretch.gaps)):
        start, end = stretch.gaps[k, 0], stretch.gaps[k, 1]
        cells = cell_count(law, end - start, level)
        if cells > MOST_CELLS:
            break
        step = (end - start) / cells
        operator = gap.shared_convolution(law, step, cells, known)
        if cells * len(operator.lags) > _MOST_BLOCK_PRODUCTS:
            break
        opening = gap.source(law.table, start, step, cells, stretch.open_start)
        closing = gap.source(law.table, stretch.length - end, step, cells, stretch.open_end)
        meshed.append(Meshed(start, end, operator, opening, closing))
    return meshed


@kernel
def inflow(opening: gap.Source, arrivals: Floats, start: float, end: float) -> tuple[Floats, float]:
    """Return the density of the first event in the gap, on its cells, and its log scale."""
    cells, order, scale = len(opening.function), arrivals.shape[1] - TERMS, opening.scale
    for j in range(len(arrivals)):
        scale = max(scale, log_size(arrivals, j))
    total = np.zeros((cells, order))
    if scale == -np.inf:
        return total, scale
    arrived, factor = from_cells(start, end, total, scale), np.exp(opening.scale - scale)
    project(arrivals, arrived)
    for i in range(cells):
        for m in range(order):
            total[i, m] = factor * opening.function[i, m] + arrived[i, TERMS + m]
    return total, scale


@kernel
def log_factor(
    law: TabulatedLaw, meshed: list[Meshed], log_direct: float, order: int, level: int
) -> tuple[float, list[Solved]]:
    """Return the stretch's log factor, NaN if this mesh cannot give one, and each gap's v."""
    total, scale, lost, history = 1.0, log_direct, -np.inf, blank(any_int(0), order)
    solved = []
    for k in range(len(meshed)):
        start, end, operator, opening, closing = meshed[k]
        arrivals = arrive(law, history, start, end, level)
        if max(len(history), len(arrivals)) >= MOST_PIECES:
            total = np.nan
            break
        first, v_scale = inflow(opening, arrivals, start, end)
        v = gap.solve(operator, first)
        solved.append(Solved(history, arrivals, v, v_scale))
        if k + 1 < len(meshed):
            latest = from_cells(start, end, v, v_scale)
            history = remember(law, history, latest, meshed[k + 1].start, level)

        part, backwards = 0.0, gap.mirrored(v)
        for i in range(len(v)):
            for m in range(order):
                part += backwards[i, m] * closing.function[i, m]
        unit = v_scale + closing.scale + np.log((end - start) / len(v))
        size, lost = unit + np.log(abs(part)), max(lost, unit - UNDERFLOW + 50)
        if size > scale:
            total, scale = total * np.exp(scale - size), size
        if size != -np.inf:
            total += np.sign(part) * np.exp(size - scale)
    value = scale + np.log(total)
    return (np.nan if value < lost and level != ROUGH else value), solved


@kernel
def pullback_log_factor(
    table: Floats,
    meshed: list[Meshed],
    solved: list[Solved],
    value: float,
    weight: float,
    gradient: Floats,
) -> None:
    """Add `weight` times the derivative of `log_factor`, through its gaps, to `gradient`."""
    later = later_cotangent = np.empty((0, 0))
    for k in range(len(meshed) - 1, -1, -1):
        start, end, operator, opening, closing = meshed[k]
        history, arrivals, v, scale = solved[k]
        of_history = pullback_project(history, later, later_cotangent)
        if scale > -np.inf:
            (cells, order), latest = v.shape, from_cells(start, end, v, scale)
            share = np.exp(min(scale + closing.scale - value, UNDERFLOW))
            share *= weight * (end - start) / cells
            of_v = gap.mirrored(pullback_project(latest, later, later_cotangent)[:, TERMS:].copy())
            of_closing = gap.mirrored(v)
            for i in range(cells):
                for m in range(order):
                    of_v[i, m] += share * closing.function[i, m]
                    of_closing[i, m] *= share
            gap.pullback_source(table, closing.rule, of_closing, gradient)
            of_inflow = gap.mirrored(gap.solve(operator, of_v))
            gap.pullback_convolution(table, operator, v, of_inflow, gradient)
            of_arrivals = pullback_project(arrivals, latest, from_cells(start, end, of_inflow, 0.0))
            pullback_arrive(table, history, arrivals, of_arrivals, of_history, gradient)
            for i in range(cells):
                for m in range(order):
                    of_inflow[i, m] *= np.exp(opening.scale - scale)
            gap.pullback_source(table, opening.rule, of_inflow, gradient)
        later, later_cotangent = history, of_history
