"""v at every point of a stretch's gaps, with the bounds that rejection sampling needs.

The likelihood's cells give v point by point only away from a gap's start. Since v there depends
on nothing later, the gap's first quarter is solved again on finer cells, and so on down.
"""

from typing import NamedTuple

import numpy as np

from pointgap.models.compiled import kernel
from pointgap.models.renewal.solver import gap
from pointgap.models.renewal.solver.legendre import ORDER, series, series_bound
from pointgap.models.renewal.solver.outline import Outline, log_envelope
from pointgap.models.renewal.solver.pieces import END, SCALE, START, TERMS, from_cells
from pointgap.models.renewal.solver.stretch import MOST_CELLS, ROUGH, Stretch, cell_count, inflow
from pointgap.observations.arrays import Floats, Ints

TOP, FLOOR, ENTRY, NEAR, FAR, PEAK, BEFORE, LARGEST = range(8)
"""Columns of the bounds.

TOP, FLOOR  the greatest and least v on the piece
ENTRY       the greatest inflow on it
NEAR        the greatest v from the split up to it
FAR, PEAK   the weight of what lies before the split, and the greatest π that far back
BEFORE      the sum of TOP times width over the gap's earlier pieces
LARGEST     the log of the greatest v in the stretch so far
"""
GAP, FIRST, SPLIT, UNRESOLVED = range(4)
"""Columns of the links: the piece's gap; that gap's first piece; the piece where near meets far;
and 1 if v is too steep there to be right, which matters only if an event is drawn there."""
_MOST_RUNGS, _MOST_DOUBLINGS = 400, 4


class Guide(NamedTuple):
    """What sampling backwards through one stretch needs; a row per piece."""

    v: Floats
    inflow: Floats
    """The part of v that is the first event in its gap, on the scale of v."""
    bounds: Floats
    links: Ints


@kernel
def v_at(v: Floats, piece: int, t: float) -> float:
    """Return v at a time in the given piece, over that piece's scale."""
    return series(v[piece, TERMS:], (t - v[piece, START]) / (v[piece, END] - v[piece, START]))


@kernel
def last_at_most(rows: Floats, column: int, low: int, high: int, value: float) -> int:
    """Return the last of the rows `low` to `high` whose `column` is at most `value`, or `low`."""
    while low < high:
        middle = (low + high + 1) // 2
        if rows[middle, column] <= value:
            low = middle
        else:
            high = middle - 1
    return low


@kernel
def _first_resolved(v: Floats, first: Floats, level: int) -> int:
    """Return the cell from which on both functions are right point by point."""
    total = 0.0
    for i in range(len(v)):
        total += abs(first[i, 0])
    for i in range(len(v) - 1, -1, -1):
        error = abs(v[i, -1]) + abs(v[i, -2]) + abs(first[i, -1]) + abs(first[i, -2])
        if error > 1e-4 * abs(v[i, 0]) + 1e-6 * total / 8**level:
            return i + 1
    return 0


@kernel
def _descend(
    law: Outline,
    stretch: Stretch,
    k: int,
    arrivals: Floats,
    level: int,
    rungs: list[tuple[Floats, Floats, int, int]],
) -> None:
    """Append gap k's rungs, latest first: v, the inflow, k, and how many pieces are unresolved."""
    start, end = stretch.gaps[k, 0], stretch.gaps[k, 1]
    whole = -np.inf
    for rung in range(_MOST_RUNGS):
        cells = 4 * ((cell_count(law, end - start, level) + 1) // 2)
        for doubling in range(_MOST_DOUBLINGS + 1):
            step = (end - start) / cells
            opening = gap.source(law.table, start, step, cells, stretch.open_start)
            first, scale = inflow(opening, arrivals, start, end)
            v = gap.solve(gap.convolution(law.table, step, cells), first)
            good = 0 if level == ROUGH else _first_resolved(v, first, level)
            if good <= cells // 4 or doubling == _MOST_DOUBLINGS or 2 * cells > MOST_CELLS:
                break
            cells *= 2
        mass = 0.0
        for i in range(cells):
            mass += abs(v[i, 0]) * step
        whole = max(whole, scale + np.log(abs(first[:, 0].sum()) * step))
        negligible = scale + np.log(mass) < whole - 16 - 2 * level
        is_last = (
            good == 0 or negligible or step < 1e-13 * start + 1e-290 or rung + 1 == _MOST_RUNGS
        )
        skip = 0 if is_last else cells // 4
        pieces = from_cells(start, end, v, scale)
        rungs.append((pieces[skip:], first[skip:], k, 0 if good <= cells // 4 else good - skip))
        if is_last:
            break
        end = pieces[skip, START]


@kernel
def _set_bounds(law: Outline, guide: Guide) -> None:
    v, first_events, bounds, links = guide
    largest, all_near, half = -np.inf, 0.0, 0
    # The pieces from `half` on that no later one tops, so that the first is their maximum.
    tallest, front, back = np.empty(len(v), np.int64), 0, 0
    for i in range(len(v)):
        first = links[i, FIRST]
        bounds[i, TOP], bounds[i, ENTRY] = series_bound(v[i, TERMS:]), series_bound(first_events[i])
        bounds[i, FLOOR] = 2 * v[i, TERMS] - bounds[i, TOP]
        bounds[i, LARGEST] = largest = max(largest, v[i, SCALE] + np.log(bounds[i, TOP]))
        if i == first:
            all_near, half = 0.0, first
        else:
            width = v[i - 1, END] - v[i - 1, START]
            bounds[i, BEFORE] = bounds[i - 1, BEFORE] + bounds[i - 1, TOP] * width
        while half + 1 < i and 2 * v[half + 1, START] <= v[first, START] + v[i, START]:
            half += 1
        while back > front and bounds[tallest[back - 1], TOP] <= bounds[i, TOP]:
            back -= 1
        tallest[back], back = i, back + 1
        while tallest[front] < half:
            front += 1
        split, near, all_near = half, bounds[tallest[front], TOP], max(all_near, bounds[i, TOP])
        distance = v[i, START] - v[split, START]
        peak = 1.15 * np.exp(log_envelope(law, distance)) / distance if split > first else 0.0
        if not near + peak * bounds[split, BEFORE] < all_near:
            split, near = first, all_near
        bounds[i, NEAR], bounds[i, PEAK], links[i, SPLIT] = near, peak, split
        bounds[i, FAR] = peak * bounds[split, BEFORE] if split > first else 0.0


@kernel
def guide_through(law: Outline, stretch: Stretch, arrivals: list[Floats], level: int) -> Guide:
    """Return the guide to a stretch, given what arrives in each gap from the ones before."""
    rungs = [(np.empty((0, 0)), np.empty((0, 0)), 0, 0) for _ in range(0)]
    for k in range(len(arrivals) - 1, -1, -1):
        _descend(law, stretch, k, arrivals[k], level, rungs)
    count, scales = 0, np.full(len(arrivals), -np.inf)
    for pieces, _, k, _ in rungs:
        count, scales[k] = count + len(pieces), max(scales[k], pieces[0, SCALE])

    v, first_events = np.zeros((count, TERMS + ORDER)), np.zeros((count, ORDER))
    links, row = np.empty((count, 4), np.int64), 0
    for rung in range(len(rungs) - 1, -1, -1):
        pieces, first, k, unresolved = rungs[rung]
        factor = np.exp(pieces[0, SCALE] - scales[k]) if scales[k] > -np.inf else 0.0
        for i in range(len(pieces)):
            v[row, START], v[row, END], v[row, SCALE] = pieces[i, START], pieces[i, END], scales[k]
            for m in range(first.shape[1]):
                v[row, TERMS + m] = factor * pieces[i, TERMS + m]
                first_events[row, m] = factor * first[i, m]
            links[row, GAP], links[row, UNRESOLVED] = k, i < unresolved
            links[row, FIRST] = links[row - 1, FIRST] if row and links[row - 1, GAP] == k else row
            row += 1
    guide = Guide(v, first_events, np.zeros((count, 8)), links)
    _set_bounds(law, guide)
    return guide
