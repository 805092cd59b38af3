"""The log likelihood of each stretch between observed events.

With H the gaps in the stretch, a the density of its first event and b the weight of its last,

    v(t)   = 1[t in H] (a(t) + ∫ v(u) π(t - u) du)
    factor = direct + ∫ v(t) b(length - t) dt.

After an event a is π, and at a stationary start S (the caller divides by the mean interval).
Before an event b is π, and at the end of the record S. The mesh is refined until two orders of
polynomial agree.
"""

import math
from typing import NamedTuple

import numpy as np

from pointgap.models.compiled import any_int, kernel
from pointgap.models.renewal.layout import (
    FIRST_GAP,
    GAP_COUNT,
    LENGTH,
    OPEN_END,
    OPEN_START,
    ROUNDING,
)
from pointgap.models.renewal.solver import galerkin
from pointgap.models.renewal.solver.history import (
    MOST_PIECES,
    TERMS,
    arrivals_from,
    compress_history,
    from_cells,
    log_size,
    project,
    pullback_arrivals,
    pullback_project,
    zero_pieces,
)
from pointgap.models.renewal.solver.quadrature import (
    MASS,
    ORDER,
    PLACE,
    UNDERFLOW,
    Rule,
    log_mass,
    point_rule,
    pullback_mass,
    rule_on_cells,
    tail_rule,
)
from pointgap.models.renewal.solver.tabulated_law import TabulatedLaw, tabulated_law
from pointgap.models.table import LEFT, POINTS, POWERS, RIGHT, pullback_tabulate, tabulate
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


class MeshedGap(NamedTuple):
    """One gap on its cells: convolution with π, and a and b. The last runs backwards in time."""

    start: float
    end: float
    operator: galerkin.Convolution
    opening: galerkin.Source
    closing: galerkin.Source


class SolvedGap(NamedTuple):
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
    return min(math.ceil(cells if cells < 1e9 else 1e9) << level, MOST_CELLS + 1)


@kernel
def direct_rule(table: Floats, length: float, open_ends: int) -> Rule:
    """Return the weight of no event at all within `length`, with 0, 1 or 2 open ends."""
    return tail_rule(table, length, open_ends - 1) if open_ends else point_rule(table, length)


@kernel
def mesh(law: TabulatedLaw, stretch: Stretch, level: int) -> list[MeshedGap]:
    """Put each gap on its cells. Stops short at a gap that would need too many."""
    meshed = []
    known = [galerkin.convolution(law.table, 1.0, level) for _ in range(0)]
    for k in range(len(stretch.gaps)):
        start, end = stretch.gaps[k, 0], stretch.gaps[k, 1]
        cells = cell_count(law, end - start, level)
        if cells > MOST_CELLS:
            break
        step = (end - start) / cells
        operator = galerkin.shared_convolution(law, step, cells, known)
        if cells * len(operator.lags) > _MOST_BLOCK_PRODUCTS:
            break
        opening = galerkin.source(law.table, start, step, cells, stretch.open_start)
        closing = galerkin.source(law.table, stretch.length - end, step, cells, stretch.open_end)
        meshed.append(MeshedGap(start, end, operator, opening, closing))
    return meshed


@kernel
def inflow(
    opening: galerkin.Source, arrivals: Floats, start: float, end: float
) -> tuple[Floats, float]:
    """Return the density of the first event in the gap, on its cells, and its log scale."""
    cells = len(opening.function)
    order = arrivals.shape[1] - TERMS
    scale = opening.scale
    for j in range(len(arrivals)):
        scale = max(scale, log_size(arrivals, j))
    total = np.zeros((cells, order))
    if scale == -np.inf:
        return total, scale
    arrived = from_cells(start, end, total, scale)
    factor = np.exp(opening.scale - scale)
    project(arrivals, arrived)
    for i in range(cells):
        for m in range(order):
            total[i, m] = factor * opening.function[i, m] + arrived[i, TERMS + m]
    return total, scale


@kernel
def log_factor(
    law: TabulatedLaw, meshed: list[MeshedGap], log_direct: float, order: int, level: int
) -> tuple[float, list[SolvedGap]]:
    """Return the stretch's log factor, NaN if this mesh cannot give one, and each gap's v."""
    total = 1.0
    scale = log_direct
    lost = -np.inf
    history = zero_pieces(any_int(0), order)
    solved = []
    for k in range(len(meshed)):
        start, end, operator, opening, closing = meshed[k]
        arrivals = arrivals_from(law, history, start, end, level)
        if max(len(history), len(arrivals)) >= MOST_PIECES:
            total = np.nan
            break
        first, v_scale = inflow(opening, arrivals, start, end)
        v = galerkin.solve(operator, first)
        solved.append(SolvedGap(history, arrivals, v, v_scale))
        if k + 1 < len(meshed):
            latest = from_cells(start, end, v, v_scale)
            history = compress_history(law, history, latest, meshed[k + 1].start, level)

        part = 0.0
        backwards = galerkin.mirrored(v)
        for i in range(len(v)):
            for m in range(order):
                part += backwards[i, m] * closing.function[i, m]
        unit = v_scale + closing.scale + np.log((end - start) / len(v))
        size = unit + np.log(abs(part))
        lost = max(lost, unit - UNDERFLOW + 50)
        if size > scale:
            total = total * np.exp(scale - size)
            scale = size
        if size != -np.inf:
            total += np.sign(part) * np.exp(size - scale)
    value = scale + np.log(total)
    return (np.nan if value < lost and level != ROUGH else value), solved


@kernel
def pullback_log_factor(
    table: Floats,
    meshed: list[MeshedGap],
    solved: list[SolvedGap],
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
            cells, order = v.shape
            latest = from_cells(start, end, v, scale)
            share = np.exp(min(scale + closing.scale - value, UNDERFLOW))
            share *= weight * (end - start) / cells
            of_v = galerkin.mirrored(
                pullback_project(latest, later, later_cotangent)[:, TERMS:].copy()
            )
            of_closing = galerkin.mirrored(v)
            for i in range(cells):
                for m in range(order):
                    of_v[i, m] += share * closing.function[i, m]
                    of_closing[i, m] *= share
            galerkin.pullback_source(table, closing.rule, of_closing, gradient)
            of_inflow = galerkin.mirrored(galerkin.solve(operator, of_v))
            galerkin.pullback_convolution(table, operator, v, of_inflow, gradient)
            of_arrivals = pullback_project(arrivals, latest, from_cells(start, end, of_inflow, 0.0))
            pullback_arrivals(table, history, arrivals, of_arrivals, of_history, gradient)
            for i in range(cells):
                for m in range(order):
                    of_inflow[i, m] *= np.exp(opening.scale - scale)
            galerkin.pullback_source(table, opening.rule, of_inflow, gradient)
        later, later_cotangent = history, of_history


TOLERANCE = 1e-6
"""The error allowed in the log likelihood, per gap."""

SKETCH, _SKETCH_ORDER = np.inf, 6
"""As a tolerance: the first mesh that gives a value, at a low order and unchecked."""

FINEST_LEVEL = 6
"""Each level doubles the cells."""


@kernel
def stretch_at(stretches: Floats, gaps: Floats, row: int) -> Stretch:
    """Unpack one row of the stretches."""
    first = int(stretches[row, FIRST_GAP])
    inside = gaps[first : first + int(stretches[row, GAP_COUNT])]
    open_start = stretches[row, OPEN_START] > 0
    open_end = stretches[row, OPEN_END] > 0
    return Stretch(stretches[row, LENGTH], inside, open_start, open_end)


@kernel
def refine(
    law: TabulatedLaw, stretch: Stretch, log_direct: float, tolerance: float, finest: int
) -> tuple[float, float, int, list[MeshedGap], list[SolvedGap]]:
    """Return the log factor, its estimated error per gap, and the level and solution behind it."""
    count = len(stretch.gaps)
    level = any_int(0)
    best_level = any_int(ROUGH)
    best_error = np.inf
    settling = False
    while True:
        meshed = mesh(law, stretch, level)
        order = 1 if level == ROUGH else _SKETCH_ORDER if tolerance == SKETCH else ORDER
        value, solved = log_factor(law, meshed, log_direct, order, level)
        if settling:
            return value, best_error, level, meshed, solved
        if len(solved) == count:
            if tolerance == SKETCH and not np.isnan(value):
                return value, 0.0, level, meshed, solved
            error = abs(value - log_factor(law, meshed, log_direct, order - 2, level)[0]) / count
            if error <= tolerance / 2:
                return value, error, level, meshed, solved
            if error < min(best_error, 0.1):
                best_level, best_error = level, error
        settling = len(solved) < count or level == finest
        level = best_level if settling else level + 1


@kernel
def _log_rounded(
    table: Floats, length: float, step: float, weight: float, gradient: Floats
) -> float:
    """Return the log of π averaged under a triangle of half-width `step` about `length`."""
    halves = []
    value = -np.inf
    for start, width in ((max(length - step, 0.0), min(length, step)), (length, step)):
        if width > 0:
            rule = rule_on_cells(table, start, width, any_int(1), any_int(1), any_int(0), -np.inf)
            for n in range(len(rule.panels)):
                off_centre = abs(start - length + width * rule.nodes[PLACE, n])
                rule.nodes[MASS, n] *= (1 - off_centre / step) / step
            halves.append(rule)
            value = np.logaddexp(value, log_mass(rule))
    for rule in halves:
        if weight and value > -np.inf:
            pullback_mass(table, rule, weight * np.exp(rule.scale - value), gradient)
    return value


@kernel
def _log_stretch(
    law: TabulatedLaw,
    stretch: Stretch,
    tolerance: float,
    finest: int,
    weight: float,
    gradient: Floats,
) -> tuple[float, float]:
    direct = direct_rule(law.table, stretch.length, any_int(stretch.open_start) + stretch.open_end)
    value = log_mass(direct)
    error = 0.0
    if len(stretch.gaps):
        value, error, _, meshed, solved = refine(law, stretch, value, tolerance, finest)
        error = max(error, 1e-12 * abs(value))  # Rounding, which both orders share.
        if weight and np.isfinite(value):
            pullback_log_factor(law.table, meshed, solved, value, weight, gradient)
    if weight and np.isfinite(value):
        pullback_mass(law.table, direct, weight * np.exp(direct.scale - value), gradient)
        if stretch.open_start and law.log_mean < np.inf:
            mean = tail_rule(law.table, 0.0, any_int(1))
            pullback_mass(law.table, mean, -weight * np.exp(mean.scale - law.log_mean), gradient)
    return value - (law.log_mean if stretch.open_start else 0.0), error


@kernel
def _stretched(stretch: Stretch, factor: float) -> Stretch:
    gaps = stretch.gaps.copy()
    for k in range(len(gaps)):
        gaps[k, 0], gaps[k, 1] = gaps[k, 0] * factor, gaps[k, 1] * factor
    return Stretch(stretch.length * factor, gaps, stretch.open_start, stretch.open_end)


@kernel
def _move_gradient(table: Floats, of_term: Floats, weight: float, gradient: Floats) -> float:
    """Move `weight` times one term's gradient into the sum's, and return its slope by log level.

    A higher level turns ℓ(x) into ℓ(x + a) + a, whose derivative by a is ℓ′(x) + 1.
    """
    slope = 0.0
    for panel in range(len(table)):
        slope = slope + of_term[panel, POWERS]
        per_x = 2 / (table[panel, RIGHT] - table[panel, LEFT])
        for m in range(POINTS):
            if m + 1 < POINTS and of_term[panel, POWERS + m]:
                slope += of_term[panel, POWERS + m] * (m + 1) * table[panel, POWERS + m + 1] * per_x
            gradient[panel, POWERS + m] += weight * of_term[panel, POWERS + m]
            of_term[panel, POWERS + m] = 0.0
    return slope


@kernel
def log_terms(
    panels: Floats,
    values: Floats,
    stretches: Floats,
    gaps: Floats,
    weights: Floats,
    log_levels: Floats,
    tolerance: float,
    terms: Floats,
    of_values: Floats,
    of_levels: Floats,
) -> float:
    """Compute each stretch's log likelihood, for the law with log density `values` on `panels`.

    Writes them to `terms`, adds the gradient of Σ weights · terms to `of_values`, and returns the
    largest estimated error per gap. Zero weights save the work of the gradient. Unless there are
    no `log_levels`, each stretch has events more frequent by that factor, and `of_levels` gets its
    term's derivative.
    """
    law = tabulated_law(tabulate(panels, values))
    gradient = np.zeros(law.table.shape)
    worst = law.mass_error
    if not worst < 0.5:
        terms[:] = -np.inf
        return np.inf
    of_term = np.zeros(law.table.shape) if len(log_levels) else gradient
    for row in range(len(stretches)):
        stretch = stretch_at(stretches, gaps, row)
        step = stretches[row, ROUNDING]
        # Once the total is far off, as at the absurd values of warm-up, refining is wasted.
        finest = FINEST_LEVEL if worst < np.inf else 0
        weight = weights[row]
        if len(log_levels):
            level = np.exp(log_levels[row])
            weight = 1.0
            if not 1e-100 < level < 1e100:
                terms[:] = -np.inf
                return np.inf
            stretch = _stretched(stretch, level)
            step *= level
        if step > 0:
            value = _log_rounded(law.table, stretch.length, step, weight, of_term)
            error = 0.0
        else:
            value, error = _log_stretch(law, stretch, tolerance, finest, weight, of_term)
        if len(log_levels):
            value += 0.0 if stretch.open_end else log_levels[row]
            of_levels[row] = _move_gradient(law.table, of_term, weights[row], gradient)
        terms[row] = value if np.isfinite(value) else -np.inf
        worst = max(worst, error) if np.isfinite(value) else np.inf
    pullback_tabulate(values, gradient, of_values)
    return worst
