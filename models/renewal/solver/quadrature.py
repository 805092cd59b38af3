"""Integrals of the interval density against polynomials, accurate far into either tail.

The polynomials φ are Legendre's, orthonormal on [0, 1]. A `Rule` is π(t) dt as Gauss nodes, placed
by adaptive bisection in log t.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from pointgap.models.compiled import any_int, kernel, summing_kernel
from pointgap.models.table import LEFT, RIGHT, find_panel, on_panel, pullback_on_panel
from pointgap.observations.arrays import Floats, Ints

ORDER = 10
"""Coefficients of the polynomial on one cell."""
MOST_NODES = 2 * ORDER


def _gauss_rules() -> tuple[Floats, Floats]:
    nodes, weights = np.zeros((2, MOST_NODES + 1, MOST_NODES))
    for count in range(1, MOST_NODES + 1):
        x, w = legendre.leggauss(count)
        nodes[count, :count], weights[count, :count] = (x + 1) / 2, w / 2
    return nodes, weights


NODES, WEIGHTS = _gauss_rules()
"""Row n holds the n-point Gauss rule on [0, 1]."""


def basis(u: Floats, count: int) -> Floats:
    """Return φ_0(u), ..., φ_(count - 1)(u) along a new last axis."""
    return np.asarray(legendre.legvander(2 * u - 1, count - 1) * np.sqrt(2 * np.arange(count) + 1))


def _expansions(function: Callable[[float], Floats]) -> Floats:
    """Expand the polynomials f(s) and (f(s) - f(0)) / s in φ, stacked in that order."""
    nodes = NODES[MOST_NODES]
    weights = WEIGHTS[MOST_NODES]
    values = np.array([function(s) for s in nodes])
    slopes = np.array([(function(s) - function(0.0)) / s for s in nodes])
    analysis = basis(nodes, MOST_NODES).T * weights
    return np.ascontiguousarray([np.tensordot(analysis, f, 1) for f in (values, slopes)])


def _correlation(shift: float) -> Floats:
    """Return the matrix of ∫ φ_m(u) φ_n(u - shift) du."""
    length = 1 - abs(shift)
    u = max(shift, 0) + length * NODES[MOST_NODES]
    return np.asarray((basis(u, ORDER).T * length * WEIGHTS[MOST_NODES]) @ basis(u - shift, ORDER))


def _antiderivative(end: float) -> Floats:
    return np.asarray(end * WEIGHTS[MOST_NODES] @ basis(end * NODES[MOST_NODES], ORDER))


# An interval that ends a fraction s into cell d links cells that are d and d + 1 apart.
SAME_LAG = _expansions(lambda s: _correlation(s).ravel())
NEXT_LAG = _expansions(lambda s: _correlation(s - 1).ravel())
ANTIDERIVATIVE = _expansions(_antiderivative)

AT_NODES = np.array([basis(row[:ORDER], ORDER) for row in NODES[: ORDER + 1]])
"""AT_NODES[n, q, m] is φ_m at node q of the n-point rule."""

_DEGREE = np.arange(MOST_NODES + 2)
_COUPLING = _DEGREE / np.sqrt(np.abs(4 * _DEGREE**2 - 1))
_GAIN = 1 / _COUPLING[1:]
_DRAG = _COUPLING[:-1] * _GAIN


@summing_kernel
def basis_sums(u: Floats, weights: Floats, out: Floats) -> None:
    """Add Σ_q weights[q] φ_m(u[q]) to `out[m]`."""
    work = np.zeros((2, len(u)))
    for q in range(len(u)):
        work[1, q] = weights[q]
    for m in range(len(out)):
        total = 0.0
        gain = _GAIN[m]
        drag = _DRAG[m]
        for q in range(len(u)):
            current = work[1, q]
            total += current
            work[1, q] = gain * (2 * u[q] - 1) * current - drag * work[0, q]
            work[0, q] = current
        out[m] += total


@summing_kernel
def series_at(coefficients: Floats, u: Floats) -> Floats:
    """Return Σ_m coefficients[m] φ_m(u[q]) for each q, by Clenshaw's recurrence."""
    work = np.zeros((2, len(u)))
    for m in range(len(coefficients) - 1, -1, -1):
        coefficient = coefficients[m]
        gain = _GAIN[m]
        drag = _DRAG[m + 1]
        for q in range(len(u)):
            current = work[0, q]
            work[0, q] = coefficient + gain * (2 * u[q] - 1) * current - drag * work[1, q]
            work[1, q] = current
    return work[0, :]


@kernel
def series(coefficients: Floats, u: float) -> float:
    """Return Σ coefficients[m] φ_m(u)."""
    x = 2 * u - 1
    before = 0.0
    current = 1.0
    total = 0.0
    for m in range(len(coefficients)):
        total += coefficients[m] * current
        before, current = current, _GAIN[m] * x * current - _DRAG[m] * before
    return total


@kernel
def series_bound(coefficients: Floats) -> float:
    """Return an upper bound on the series' absolute value over [0, 1]."""
    total = 0.0
    for m in range(len(coefficients)):
        total += abs(coefficients[m]) * np.sqrt(2.0 * m + 1)
    return total


UNDERFLOW = 600.0
"""What lies this far, in log, under the largest value of a function is taken as zero."""
PLACE, LOG_TIME, MASS = 0, 1, 2

_NEGLIGIBLE = 30.0
# What one Gauss rule is trusted with: the change in log integrand, its bend, and log(end / start).
_MOST_CHANGE, _MOST_BEND, _MOST_RATIO = 8.0, 1.0, 1.3
_MOST_SPLITS, _BLOCK = 5000, 32


class Rule(NamedTuple):
    """The measure π(t) dt on a row of cells, as point masses."""

    nodes: Floats
    """Rows: each node's place in its cell from 0 to 1, its log t, and its mass over exp(scale)."""
    panels: Ints
    firsts: Ints
    """Cell i has the nodes from firsts[i] up to firsts[i + 1]."""
    scale: float


@kernel
def _bisect(
    table: Floats,
    start: float,
    width: float,
    degree: int,
    power: int,
    floor: float,
    kept: list[tuple[float, float, int, int]],
) -> float:
    """Cut (start, start + width) until Gauss rules resolve π, leaving out what is negligible.

    Appends (from, to, panel, nodes) to `kept`, measured from `start`, and returns the largest log
    of t^(1 + power) π(t) met. Nothing under `floor` on that scale is kept.
    """
    pending = [(0.0, 0.0, 0.0, 0.0, 0) for _ in range(0)]
    peak = -np.inf
    splits = 0
    first, last = np.log(start), np.log(start + width)
    for panel in range(
        min(find_panel(table, last), len(table) - 1), find_panel(table, first) - 1, -1
    ):
        low = max(table[panel, LEFT], first)
        high = min(table[panel, RIGHT], last)
        if low <= high:
            at_low = on_panel(table, panel, low) + (1 + power) * low
            at_high = on_panel(table, panel, high) + (1 + power) * high
            peak = max(peak, at_low, at_high)
            pending.append((low, high, at_low, at_high, panel))

    while len(pending) > 0:
        low, high, at_low, at_high, panel = pending.pop()
        middle = (low + high) / 2
        at_middle = on_panel(table, panel, middle) + (1 + power) * middle
        peak = max(peak, at_middle)
        bend = at_middle - (at_low + at_high) / 2
        change = abs(at_high - at_low)
        # The parabola through the three points peaks between them only if it bends this much.
        top = max(at_low, at_high, at_middle) + (bend if 4 * bend > change else 0.0)
        if not top > max(peak - _NEGLIGIBLE, floor):
            continue
        difficulty = max(change / _MOST_CHANGE, abs(bend) / _MOST_BEND, (high - low) / _MOST_RATIO)
        if difficulty > 1 and low < middle < high and splits < _MOST_SPLITS:
            splits += 1
            pending.append((middle, high, at_middle, at_high, panel))
            pending.append((low, middle, at_low, at_middle, panel))
            continue
        begin = max(np.exp(low) - start, 0.0) if low > first else 0.0
        end = min(np.exp(high) - start, width) if high < last else width
        if begin < end and (low < high or first == last):
            needed = (2 + 8 * np.sqrt(min(difficulty, 1.0))) ** 2
            needed += (degree + power) ** 2 / 4 * (end - begin) / width
            relevance = 1 - max(peak - top, 0.0) / (_NEGLIGIBLE + 12)
            kept.append(
                (begin, end, panel, min(math.ceil(1 + np.sqrt(needed) * relevance), MOST_NODES))
            )
    return peak


@kernel
def _bisect_cells(
    table: Floats, start: float, step: float, cells: int, degree: int, power: int, floor: float
) -> tuple[list[tuple[float, float, int, int]], Ints, float]:
    """Cut each cell; return the segments, where each cell's end, and their log scale."""
    kept = [(0.0, 0.0, 0, 0) for _ in range(0)]
    scratch = [(0.0, 0.0, 0, 0) for _ in range(0)]
    ends = np.empty(cells + (power > 0 or cells == 0), np.int64)
    unit = np.log(step)
    scale, empty_until = -np.inf, 0
    if cells > _BLOCK:
        scale = _bisect(table, start + step, (cells - 1) * step, degree, any_int(0), floor, scratch)
    for i in range(len(ends)):
        cell_power = 0 if i else power
        width = step if i < cells else np.inf
        lowest = max(floor, scale - UNDERFLOW) + cell_power * unit
        # A very regular law is zero on nearly all of its many cells: skip them in blocks.
        if i % _BLOCK == 1 and i + _BLOCK <= cells:
            scratch.clear()
            _bisect(table, start + i * step, _BLOCK * step, degree, cell_power, lowest, scratch)
            empty_until = i if len(scratch) > 0 else i + _BLOCK
        if i >= empty_until:
            peak = _bisect(table, start + i * step, width, degree, cell_power, lowest, kept)
            scale = max(scale, peak - cell_power * unit)
        ends[i] = len(kept)
    return kept, ends, scale


@kernel
def rule_on_cells(
    table: Floats, start: float, step: float, cells: int, degree: int, power: int, floor: float
) -> Rule:
    """Return a rule for π times polynomials of `degree`, on `cells` cells from `start` on.

    With `power` 1 the first cell's masses are weighted by their place in it, and all that lies
    beyond the cells makes one more cell. Those two give survival probabilities without touching
    the mass near zero. With no cells at all, that last one is weighted by (t - start)^power.
    """
    kept, ends, scale = _bisect_cells(table, start, step, cells, degree, power, floor)
    firsts = np.zeros(len(ends) + 1, np.int64)
    k = 0
    for i in range(len(ends)):
        firsts[i + 1] = firsts[i]
        for segment in range(k, ends[i]):
            firsts[i + 1] += kept[segment][3]
        k = ends[i]

    nodes = np.empty((3, firsts[-1]))
    panels = np.empty(firsts[-1], np.int64)
    n = 0
    for i in range(len(ends)):
        for k in range(ends[i - 1] if i else 0, ends[i]):
            begin, end, panel, count = kept[k]
            for q in range(count):
                y = begin + (end - begin) * NODES[count, q]
                t = start + i * step + y
                nodes[PLACE, n] = y / step if i < cells else 0.0
                panels[n] = panel
                nodes[LOG_TIME, n] = np.log(t)
                # Powers of t go into the exponent below: out in a heavy tail they would overflow.
                nodes[MASS, n] = (end - begin) / t * WEIGHTS[count, q] * (y / t if power > i else 1)
                n += 1
    unit = np.log(step)
    for n in range(len(panels)):
        x = nodes[LOG_TIME, n]
        weighting = x - unit if power and n < firsts[1] else 0.0
        nodes[MASS, n] *= np.exp(on_panel(table, panels[n], x) + x + weighting - scale)
    return Rule(nodes, panels, firsts, scale)


@kernel
def tail_rule(table: Floats, start: float, power: int) -> Rule:
    """Return a rule whose mass is S(start) for `power` 0, and ∫ S from there on for `power` 1."""
    return rule_on_cells(table, start, 1.0, any_int(0), any_int(0), power, -np.inf)


@kernel
def point_rule(table: Floats, t: float) -> Rule:
    """Return a rule whose mass is π(t)."""
    x = np.log(t)
    panel = find_panel(table, x)
    count = 1 if panel < len(table) and x >= table[panel, LEFT] else 0
    nodes = np.zeros((3, count))
    panels = np.zeros(count, np.int64)
    firsts = np.zeros(any_int(2), np.int64)
    if count == 0:
        return Rule(nodes, panels, firsts, -np.inf)
    nodes[LOG_TIME, 0] = x
    nodes[MASS, 0] = 1.0
    panels[0] = panel
    firsts[1] = 1
    return Rule(nodes, panels, firsts, on_panel(table, panel, x))


@kernel
def log_mass(rule: Rule) -> float:
    """Return the log of the rule's whole mass."""
    total = 0.0
    for n in range(len(rule.panels)):
        total += rule.nodes[MASS, n]
    return float(rule.scale + np.log(total))


@kernel
def pullback_mass(table: Floats, rule: Rule, weight: float, gradient: Floats) -> None:
    """Add `weight` times the derivative of the whole mass over exp(scale) to `gradient`."""
    nodes, panels, _, _ = rule
    for n in range(len(panels)):
        pullback_on_panel(table, panels[n], nodes[LOG_TIME, n], weight * nodes[MASS, n], gradient)


@kernel
def moments(rule: Rule, count: int) -> Floats:
    """Return ∫ π φ_m over exp(scale) for m < `count`, a row per cell."""
    nodes, _, firsts, _ = rule
    out = np.zeros((len(firsts) - 1, count))
    for i in range(len(out)):
        first, last = firsts[i], firsts[i + 1]
        if first < last:
            basis_sums(nodes[PLACE][first:last], nodes[MASS][first:last], out[i])
    return out


@kernel
def pullback_moments(table: Floats, rule: Rule, cotangent: Floats, gradient: Floats) -> None:
    """Add the derivative of Σ cotangent · moments to `gradient`."""
    nodes, panels, firsts, _ = rule
    for i in range(len(cotangent)):
        first, last = firsts[i], firsts[i + 1]
        if first < last:
            weights = series_at(cotangent[i], nodes[PLACE][first:last])
            for n in range(first, last):
                weight = weights[n - first] * nodes[MASS, n]
                pullback_on_panel(table, panels[n], nodes[LOG_TIME, n], weight, gradient)
