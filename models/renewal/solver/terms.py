"""The log likelihood of each stretch, on meshes refined until two orders agree."""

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
from pointgap.models.renewal.solver.legendre import ORDER
from pointgap.models.renewal.solver.quadrature import (
    MASS,
    PLACE,
    cover,
    log_mass,
    pullback_mass,
    tail_rule,
)
from pointgap.models.renewal.solver.stretch import (
    ROUGH,
    Meshed,
    Solved,
    Stretch,
    direct_rule,
    log_factor,
    mesh,
    pullback_log_factor,
)
from pointgap.models.renewal.solver.tabulated_law import TabulatedLaw, tabulated_law
from pointgap.models.table import LEFT, POINTS, POWERS, RIGHT, pullback_tabulate, tabulate
from pointgap.observations.arrays import Floats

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
    own = gaps[first : first + int(stretches[row, GAP_COUNT])]
    open_start, open_end = stretches[row, OPEN_START] > 0, stretches[row, OPEN_END] > 0
    return Stretch(stretches[row, LENGTH], own, open_start, open_end)


@kernel
def refine(
    law: TabulatedLaw, stretch: Stretch, log_direct: float, tolerance: float, finest: int
) -> tuple[float, float, int, list[Meshed], list[Solved]]:
    """Return the log factor, its estimated error per gap, and the level and solution behind it."""
    count, level = len(stretch.gaps), any_int(0)
    best_level, best_error, settling = any_int(ROUGH), np.inf, False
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
    halves, value = [], -np.inf
    for start, width in ((max(length - step, 0.0), min(length, step)), (length, step)):
        if width > 0:
            rule = cover(table, start, width, any_int(1), any_int(1), any_int(0), -np.inf)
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
    direct = direct_rule(law.table, stretch.length, int(stretch.open_start) + int(stretch.open_end))
    value, error = log_mass(direct), 0.0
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
def _log_term(
    law: TabulatedLaw,
    stretch: Stretch,
    step: float,
    tolerance: float,
    finest: int,
    weight: float,
    gradient: Floats,
) -> tuple[float, float]:
    if step > 0:
        return _log_rounded(law.table, stretch.length, step, weight, gradient), 0.0
    return _log_stretch(law, stretch, tolerance, finest, weight, gradient)


@kernel
def _stretched(stretch: Stretch, factor: float) -> Stretch:
    gaps = stretch.gaps.copy()
    for k in range(len(gaps)):
        gaps[k, 0], gaps[k, 1] = gaps[k, 0] * factor, gaps[k, 1] * factor
    return Stretch(stretch.length * factor, gaps, stretch.open_start, stretch.open_end)


@kernel
def _move_gradient(table: Floats, own: Floats, weight: float, gradient: Floats) -> float:
    """Move `weight` times one term's gradient into the sum's, and return its slope by log level.

    A higher level turns ℓ(x) into ℓ(x + a) + a, whose derivative by a is ℓ′(x) + 1.
    """
    slope = 0.0
    for panel in range(len(table)):
        slope, per_x = slope + own[panel, POWERS], 2 / (table[panel, RIGHT] - table[panel, LEFT])
        for m in range(POINTS):
            if m + 1 < POINTS and own[panel, POWERS + m]:
                slope += own[panel, POWERS + m] * (m + 1) * table[panel, POWERS + m + 1] * per_x
            gradient[panel, POWERS + m] += weight * own[panel, POWERS + m]
            own[panel, POWERS + m] = 0.0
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
    gradient, worst = np.zeros(law.table.shape), law.mass_error
    if not worst < 0.5:
        terms[:] = -np.inf
        return np.inf
    own = np.zeros(law.table.shape) if len(log_levels) else gradient
    for row in range(len(stretches)):
        stretch, step = stretch_at(stretches, gaps, row), stretches[row, ROUNDING]
        # Once the total is far off, as at the absurd values of warm-up, refining is wasted.
        finest, weight = FINEST_LEVEL if worst < np.inf else 0, weights[row]
        if len(log_levels):
            level, weight = np.exp(log_levels[row]), 1.0
            if not 1e-100 < level < 1e100:
                terms[:] = -np.inf
                return np.inf
            stretch, step = _stretched(stretch, level), step * level
        value, error = _log_term(law, stretch, step, tolerance, finest, weight, own)
        if len(log_levels):
            value += 0.0 if stretch.open_end else log_levels[row]
            of_levels[row] = _move_gradient(law.table, own, weights[row], gradient)
        terms[row] = value if np.isfinite(value) else -np.inf
        worst = max(worst, error) if np.isfinite(value) else np.inf
    pullback_tabulate(values, gradient, of_values)
    return worst
