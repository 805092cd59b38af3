"""The renewal density v at every point of a stretch's gaps.

The likelihood's cells give v point by point only away from a gap's start. Since v there depends
on nothing later, the gap's first quarter is solved again on finer cells, and so on down.
"""

from typing import NamedTuple

import numpy as np

from pointgap.models.compiled import inlined_kernel, kernel
from pointgap.models.renewal.solver import galerkin
from pointgap.models.renewal.solver.history import END, SCALE, START, TERMS, from_cells
from pointgap.models.renewal.solver.quadrature import ORDER, series, series_bound
from pointgap.models.renewal.solver.tabulated_law import TabulatedLaw
from pointgap.models.renewal.solver.terms import (
    MOST_CELLS,
    ROUGH,
    MeshedGap,
    SolvedGap,
    cell_count,
    inflow,
)
from pointgap.observations.arrays import Floats, Ints

GAP, FIRST, UNRESOLVED = range(3)
"""Columns of the links: the piece's gap; that gap's first piece; and 1 if v is too steep there to
be right, which matters only if an event is drawn there."""
HEIGHT, LOG_TALLEST, MASS_BEFORE = range(3)
"""Columns of the sizes: the greatest v on the piece; the log of the greatest in the stretch so far;
and the sum of height times width over the gap's earlier pieces."""
_MOST_SUBGRIDS, _MOST_DOUBLINGS = 400, 4


class RenewalDensity(NamedTuple):
    """What sampling backwards through one stretch needs; a row per piece."""

    v: Floats
    inflow: Floats
    """The part of v that is the first event in its gap, on the scale of v."""
    sizes: Floats
    links: Ints


@inlined_kernel
def v_at(v: Floats, piece: int, t: float) -> float:
    """Return v at a time in the given piece, over that piece's scale."""
    return series(v[piece, TERMS:], (t - v[piece, START]) / (v[piece, END] - v[piece, START]))


@kernel
def _first_resolved(v: Floats, first: Floats, level: int) -> int:
    """Return the cell from which on both functions are right point by point."""
    if level == ROUGH:
        return 0
    total = 0.0
    for i in range(len(v)):
        total += abs(first[i, 0])
    for i in range(len(v) - 1, -1, -1):
        error = abs(v[i, -1]) + abs(v[i, -2]) + abs(first[i, -1]) + abs(first[i, -2])
        if error > 1e-4 * abs(v[i, 0]) + 1e-6 * total / 8 ** float(level):
            return i + 1
    return 0


@kernel
def _solve_finely(
    law: TabulatedLaw,
    open_start: bool,
    arrivals: Floats,
    start: float,
    end: float,
    level: int,
    known: list[galerkin.Convolution],
) -> tuple[Floats, Floats, float]:
    """Return v, the inflow and their scale, on cells that resolve all but the first quarter."""
    cells = 4 * ((cell_count(law, end - start, level) + 1) // 2)
    for _ in range(_MOST_DOUBLINGS + 1):
        step = (end - start) / cells
        opening = galerkin.source(law.table, start, step, cells, open_start)
        first, scale = inflow(opening, arrivals, start, end)
        v = galerkin.solve(galerkin.shared_convolution(law, step, cells, known), first)
        if _first_resolved(v, first, level) <= cells // 4 or 2 * cells > MOST_CELLS:
            break
        cells *= 2
    return v, first, scale


@kernel
def _add_subgrids(
    law: TabulatedLaw,
    open_start: bool,
    meshed: MeshedGap,
    solved: SolvedGap,
    k: int,
    level: int,
    subgrids: list[tuple[Floats, Floats, int, int]],
    known: list[galerkin.Convolution],
) -> None:
    """Append gap k's subgrids, latest first: v, the inflow, k, and the unresolved pieces."""
    start = meshed.start
    end = meshed.end
    v = solved.v
    whole = -np.inf
    first, scale = inflow(meshed.opening, solved.arrivals, start, end)
    for depth in range(_MOST_SUBGRIDS):
        if depth or level == ROUGH or _first_resolved(v, first, level) > len(v) // 4:
            v, first, scale = _solve_finely(
                law, open_start, solved.arrivals, start, end, level, known
            )
        cells = len(v)
        step = (end - start) / len(v)
        good = _first_resolved(v, first, level)
        mass = entering = 0.0
        for i in range(cells):
            mass += abs(v[i, 0]) * step
            entering += first[i, 0] * step
        whole = max(whole, scale + np.log(abs(entering)))
        negligible = scale + np.log(mass) < whole - 16 - 2 * level
        is_last = (
            good == 0 or negligible or step < 1e-13 * start + 1e-290 or depth + 1 == _MOST_SUBGRIDS
        )
        skip = 0 if is_last else cells // 4
        pieces = from_cells(start, end, v, scale)
        subgrids.append((pieces[skip:], first[skip:], k, 0 if good <= cells // 4 else good - skip))
        if is_last:
            break
        end = pieces[skip, START]


@kernel
def renewal_density(
    law: TabulatedLaw,
    open_start: bool,
    meshed: list[MeshedGap],
    solved: list[SolvedGap],
    level: int,
) -> RenewalDensity:
    """Return v on a stretch, given the likelihood's solution on each of its gaps."""
    subgrids = [(np.empty((0, 0)), np.empty((0, 0)), 0, 0) for _ in range(0)]
    known = [meshed[0].operator for _ in range(0)]
    for k in range(len(solved) - 1, -1, -1):
        _add_subgrids(law, open_start, meshed[k], solved[k], k, level, subgrids, known)
    count = 0
    scales = np.empty(len(solved))
    scales[:] = -np.inf
    for pieces, _, k, _ in subgrids:
        count = count + len(pieces)
        scales[k] = max(scales[k], pieces[0, SCALE])

    v = np.zeros((count, TERMS + ORDER))
    first_events = np.zeros((count, ORDER))
    links = np.empty((count, 3), np.int64)
    row = 0
    sizes = np.zeros((count, 3))
    tallest = -np.inf
    for depth in range(len(subgrids) - 1, -1, -1):
        pieces, first, k, unresolved = subgrids[depth]
        factor = np.exp(pieces[0, SCALE] - scales[k]) if scales[k] > -np.inf else 0.0
        for i in range(len(pieces)):
            v[row, START] = pieces[i, START]
            v[row, END] = pieces[i, END]
            v[row, SCALE] = scales[k]
            for m in range(first.shape[1]):
                v[row, TERMS + m] = factor * pieces[i, TERMS + m]
                first_events[row, m] = factor * first[i, m]
            links[row, GAP] = k
            links[row, UNRESOLVED] = i < unresolved
            links[row, FIRST] = links[row - 1, FIRST] if row and links[row - 1, GAP] == k else row
            sizes[row, HEIGHT] = series_bound(v[row, TERMS:])
            sizes[row, LOG_TALLEST] = tallest = max(tallest, scales[k] + np.log(sizes[row, HEIGHT]))
            if links[row, FIRST] < row:
                width = v[row - 1, END] - v[row - 1, START]
                sizes[row, MASS_BEFORE] = (
                    sizes[row - 1, MASS_BEFORE] + sizes[row - 1, HEIGHT] * width
                )
            row += 1
    return RenewalDensity(v, first_events, sizes, links)
