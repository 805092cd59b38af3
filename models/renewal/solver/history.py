"""Carry hidden events across an empty window, into the next gap.

The history is v over all the earlier gaps of a stretch, projected on pieces that widen with age,
so its size stays bounded however many empty windows follow one another.

A piecewise polynomial has a row per piece: its start, its end, its log scale, then its Legendre
coefficients. Rows are in order of time and do not overlap. A cotangent has the same layout, and
refers to the coefficients.
"""

from typing import NamedTuple

import numpy as np

from pointgap.models.compiled import any_bool, any_int, kernel
from pointgap.models.elementary import exp, log
from pointgap.models.renewal.solver.quadrature import (
    AT_NODES,
    NODES,
    UNDERFLOW,
    WEIGHTS,
    basis_sums,
    series,
    series_at,
)
from pointgap.models.renewal.solver.tabulated_law import TabulatedLaw, log_envelope
from pointgap.models.table import log_densities, log_density, pullback_on_panel
from pointgap.observations.arrays import Floats, Ints

START, END, SCALE, TERMS = 0, 1, 2, 3


@kernel
def zero_pieces(count: int, order: int) -> Floats:
    """Return `count` pieces that are zero, with their ends still to be set."""
    pieces = np.zeros((count, TERMS + order))
    pieces[:, SCALE] = -np.inf
    return pieces


@kernel
def from_cells(start: float, end: float, function: Floats, scale: float) -> Floats:
    """Return a function on equal cells of (start, end) as pieces."""
    cells, order = function.shape
    pieces = zero_pieces(cells, order)
    for i in range(cells):
        pieces[i, START] = start + (end - start) * i / cells
        pieces[i, END] = start + (end - start) * (i + 1) / cells
        pieces[i, SCALE] = scale
        for m in range(order):
            pieces[i, TERMS + m] = function[i, m]
    pieces[-1, END] = end
    return pieces


@kernel
def log_size(pieces: Floats, row: int) -> float:
    """Return about the log of the piece's height; -inf if it is as good as zero."""
    largest = 0.0
    for column in range(TERMS, pieces.shape[1]):
        largest = max(largest, abs(pieces[row, column]))
    return float(pieces[row, SCALE] + np.log(largest)) if largest > 1e-250 else -np.inf


@kernel
def _overlaps(first: Floats, second: Floats) -> list[tuple[int, int]]:
    pairs = [(0, 0) for _ in range(0)]
    i = j = any_int(0)
    while i < len(first) and j < len(second):
        overlap = min(first[i, END], second[j, END]) - max(first[i, START], second[j, START])
        if overlap > 0 and log_size(first, i) > -np.inf:
            pairs.append((i, j))
        if first[i, END] < second[j, END]:
            i += 1
        else:
            j += 1
    return pairs


@kernel
def _match_scales(function: Floats, target: Floats) -> None:
    """Raise the scales of the `target`, which is zero, to the size of `function` there."""
    for i, j in _overlaps(function, target):
        target[j, SCALE] = max(target[j, SCALE], log_size(function, i))


@kernel
def _transfer(function: Floats, target: Floats, given: Floats, out: Floats, adjoint: bool) -> None:
    order = function.shape[1] - TERMS
    on_function, on_target = np.empty(order), np.empty(order)
    for i, j in _overlaps(function, target):
        low = max(function[i, START], target[j, START])
        length = min(function[i, END], target[j, END]) - low
        source_width = function[i, END] - function[i, START]
        width = target[j, END] - target[j, START]
        for q in range(order):
            on_function[q] = (low - function[i, START] + length * NODES[order, q]) / source_width
            on_target[q] = (low - target[j, START] + length * NODES[order, q]) / width
        values = series_at(
            given[j if adjoint else i, TERMS:], on_target if adjoint else on_function
        )
        factor = np.exp(function[i, SCALE] - target[j, SCALE]) * length / width
        for q in range(order):
            values[q] *= factor * WEIGHTS[order, q]
        basis_sums(on_function if adjoint else on_target, values, out[i if adjoint else j, TERMS:])


@kernel
def project(function: Floats, target: Floats) -> None:
    """Add to `target` the polynomials with the same moments as `function` on its pieces."""
    _transfer(function, target, function, target, any_bool(False))


@kernel
def pullback_project(function: Floats, target: Floats, cotangent: Floats) -> Floats:
    """Return the cotangent of `function`, given that of the `target` it was projected on."""
    out = np.zeros(function.shape)
    _transfer(function, target, cotangent, out, any_bool(True))
    return out


MOST_PIECES = 2000
_NEGLIGIBLE = 32.0


class _Pairs(NamedTuple):
    """For the intervals t between two pieces' nodes: log t, its panel, and π(t), scaled."""

    x: Floats
    panels: Ints
    density: Floats


@kernel
def _width(law: TabulatedLaw, age: float, level: int) -> float:
    """Return how wide a piece may be when the intervals across it are at least `age` long."""
    width = 1.5 * age
    if level < 0:
        return width
    if age < law.beat + 4 * law.jitter:
        width = min(width, 3 * law.jitter)
    fall = log_envelope(law, age) - log_envelope(law, age * 1.001)
    if 0 < fall < np.inf:
        width = min(width, 4 * 0.001 * age / fall)
    return float(width / 1.5 ** float(level))


@kernel
def _depth(level: int) -> float:
    return _NEGLIGIBLE * (1 + max(level, 0))


@kernel
def compress_history(
    law: TabulatedLaw, history: Floats, latest: Floats, now: float, level: int
) -> Floats:
    """Join the `latest` gap's v to the `history`, as seen from the gap that starts at `now`."""
    past = np.concatenate((history, latest))
    largest_so_far = np.empty(len(past))
    largest = -np.inf
    likeliest = -np.inf
    for i in range(len(past)):
        size = log_size(past, i)
        largest_so_far[i] = largest = max(largest, size)
        likeliest = max(likeliest, size + log_envelope(law, now - past[i, END]))

    ends = [(0.0, 0.0) for _ in range(0)]
    row = len(past) - 1
    end = now
    while row >= 0 and len(ends) < MOST_PIECES:
        if past[row, START] >= end or log_size(past, row) == -np.inf:
            row -= 1
            continue
        end = min(end, past[row, END])
        if not largest_so_far[row] + log_envelope(law, now - end) > likeliest - _depth(level):
            break
        start = min(end - _width(law, now - end, level), np.nextafter(end, -np.inf))
        ends.append((max(start, past[0, START]), end))
        end = start

    joined = zero_pieces(len(ends), past.shape[1] - TERMS)
    for i in range(len(ends)):
        joined[i, START], joined[i, END] = ends[len(ends) - 1 - i]
    _match_scales(past, joined)
    project(past, joined)
    return joined


@kernel
def _pair_size(table: Floats, history: Floats, i: int, arrivals: Floats, j: int) -> float:
    """Return about the log of what piece i of the history sends to piece j of the arrivals."""
    shortest = arrivals[j, START] - history[i, END]
    longest = arrivals[j, END] - history[i, START]
    top = -np.inf
    for fraction in (0.0, 0.5, 1.0):
        top = max(top, log_density(table, shortest + fraction * (longest - shortest)))
    return float(top + history[i, SCALE] + np.log(history[i, END] - history[i, START]))


@kernel
def _empty_pairs(order: int) -> _Pairs:
    return _Pairs(np.empty(order**2), np.empty(order**2, np.int64), np.empty(order**2))


@kernel
def _pair_densities(
    table: Floats, history: Floats, i: int, arrivals: Floats, j: int, out: _Pairs
) -> None:
    """Write the intervals from each node of the history's piece i to each of the arrivals' j."""
    order = history.shape[1] - TERMS
    x, panels, density = out
    apart = arrivals[j, START] - history[i, END]
    width = history[i, END] - history[i, START]
    for q in range(order):
        ahead = apart + (arrivals[j, END] - arrivals[j, START]) * NODES[order, q]
        for r in range(order):
            x[q * order + r] = ahead + width * (1 - NODES[order, r])
    for n in range(len(x)):
        x[n] = log(x[n])
    log_densities(table, x, panels, density)
    shift = history[i, SCALE] - arrivals[j, SCALE]
    for n in range(len(x)):
        density[n] = exp(density[n] + shift) * (density[n] + shift > -UNDERFLOW)


@kernel
def _masses(history: Floats) -> Floats:
    """Return the history as point masses at each piece's Gauss nodes."""
    order = history.shape[1] - TERMS
    masses = np.empty((len(history), order))
    for i in range(len(history)):
        width = history[i, END] - history[i, START]
        for q in range(order):
            masses[i, q] = width * WEIGHTS[order, q] * series(history[i, TERMS:], NODES[order, q])
    return masses


@kernel
def arrivals_from(
    law: TabulatedLaw, history: Floats, start: float, end: float, level: int
) -> Floats:
    """Return the density, on the gap (start, end), of events that follow one in the history."""
    order = history.shape[1] - TERMS
    table = law.table
    edges = [start]
    if len(history):
        youngest = history[-1, END]
        floor = log_envelope(law, start - youngest) - _depth(level)
        while edges[-1] < end and len(edges) <= MOST_PIECES:
            age = edges[-1] - youngest
            if not log_envelope(law, age) > floor:
                break
            edge = max(edges[-1] + _width(law, age, level), np.nextafter(edges[-1], np.inf))
            edges.append(min(edge, end))

    arrivals = zero_pieces(len(edges) - 1, order)
    masses = _masses(history)
    sizes = np.empty(len(history))
    pairs = _empty_pairs(order)
    values = np.empty(order)
    for j in range(len(arrivals)):
        arrivals[j, START] = edges[j]
        arrivals[j, END] = edges[j + 1]
        values[:] = 0.0
        for i in range(len(history)):
            sizes[i] = _pair_size(table, history, i, arrivals, j)
            arrivals[j, SCALE] = max(arrivals[j, SCALE], sizes[i])
        for i in range(len(history)):
            if not sizes[i] > arrivals[j, SCALE] - _NEGLIGIBLE:
                continue
            _pair_densities(table, history, i, arrivals, j, pairs)
            for q in range(order):
                value = 0.0
                for r in range(order):
                    value += masses[i, r] * pairs.density[q * order + r]
                values[q] += value
        for q in range(order):
            for m in range(order):
                arrivals[j, TERMS + m] += values[q] * WEIGHTS[order, q] * AT_NODES[order, q, m]
    return arrivals


@kernel
def pullback_arrivals(
    table: Floats,
    history: Floats,
    arrivals: Floats,
    cotangent: Floats,
    out: Floats,
    gradient: Floats,
) -> None:
    """Add the cotangent of the history to `out`, and that of the table to `gradient`."""
    order = history.shape[1] - TERMS
    masses = _masses(history)
    weights = np.empty(order)
    pairs = _empty_pairs(order)
    x, panels, density = pairs
    for j in range(len(arrivals)):
        for q in range(order):
            weights[q] = WEIGHTS[order, q] * series(cotangent[j, TERMS:], NODES[order, q])
        for i in range(len(history)):
            if not _pair_size(table, history, i, arrivals, j) > arrivals[j, SCALE] - _NEGLIGIBLE:
                continue
            _pair_densities(table, history, i, arrivals, j, pairs)
            for r in range(order):
                value = 0.0
                for q in range(order):
                    n = q * order + r
                    flow = weights[q] * density[n]
                    if flow:
                        pullback_on_panel(table, panels[n], x[n], flow * masses[i, r], gradient)
                    value += flow
                value *= (history[i, END] - history[i, START]) * WEIGHTS[order, r]
                for m in range(order):
                    out[i, TERMS + m] += value * AT_NODES[order, r, m]
