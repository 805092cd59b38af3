"""Anchors and hidden points in a linked list; their Papangelou intensity and their density.

A move touches only the neighbours. The anchors are the first nodes, in order; the hidden points
follow them in any order. To find a place at once, the gaps are laid end to end and that hidden time
is cut into equal cells.
"""

from typing import Any, NamedTuple

import numpy as np

from pointgap.models.compiled import inlined_kernel, kernel
from pointgap.models.markov.conditional import (
    Conditional,
    borrowed,
    borrowed_law,
    first_order,
    log_link,
    second_order,
)
from pointgap.observations.arrays import Floats, Ints

NONE = -1
_NODE = np.dtype(
    [("time", "f8"), ("log_link", "f8")]  # That of the interval which follows.
    + [(name, "i4") for name in ("before", "after", "cell", "gap")]
)
_LATEST, _FIRST_GAP = 0, 1


class Points(NamedTuple):
    """One configuration."""

    nodes: Any
    size: Ints
    """Holds the number of nodes in use."""
    cells: Any
    """For each cell, its latest node or NONE, and the first gap that may reach into it."""
    cells_per_time: float


@inlined_kernel
def borrowed_points(points: Points) -> Points:
    """Return the same points, with their arrays `borrowed`."""
    nodes, size, cells, cells_per_time = points
    return Points(borrowed(nodes), borrowed(size), borrowed(cells), cells_per_time)


@inlined_kernel
def link_between(law: Conditional, first: int, second: int, length: float) -> float:
    """Return the log weight of an interval between two nodes; a new point is NONE."""
    opens = law.links.open_start and first == 0
    closes = law.links.open_end and second == len(law.anchors) - 1
    return log_link(law.links, length, int(opens) + int(closes))


@inlined_kernel
def hidden_time(law: Conditional, gap: int, t: float) -> float:
    """Return the hidden time before t, which lies in this gap or in the window before it."""
    inside = max(t - law.gaps[gap, 0], 0.0) if gap < len(law.gaps) else 0.0
    return float(law.hidden_before[gap] + inside)


@inlined_kernel
def _cell_at(points: Points, hidden: float) -> int:
    return min(int(hidden * points.cells_per_time), len(points.cells) - 1)


@inlined_kernel
def place_at(law: Conditional, points: Points, hidden: float) -> tuple[int, float]:
    """Return the gap and the time by which so much hidden time has passed."""
    gap = points.cells[_cell_at(points, hidden), _FIRST_GAP]
    while gap + 1 < len(law.gaps) and law.hidden_before[gap + 1] <= hidden:
        gap += 1
    return gap, law.gaps[gap, 0] + (hidden - law.hidden_before[gap])


@inlined_kernel
def gap_from(law: Conditional, t: float) -> int:
    """Return the first gap that ends after t, or the number of gaps."""
    low, high = 0, len(law.gaps)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if law.gaps[middle, 1] <= t else (low, middle)
    return low


@inlined_kernel
def node_before(law: Conditional, points: Points, gap: int, t: float) -> int:
    """Return the last node at or before t, which lies in this gap."""
    cell = _cell_at(points, hidden_time(law, gap, t))
    while points.cells[cell, _LATEST] == NONE:
        cell -= 1
    node: int = points.cells[cell, _LATEST]
    while points.nodes[node].time > t:
        node = points.nodes[node].before
    return node


@inlined_kernel
def is_vacant(law: Conditional, points: Points, gap: int, t: float, a: int, b: int) -> bool:
    """Say whether t lies strictly inside the gap, and strictly between nodes a and b."""
    low, high = points.nodes[a].time, points.nodes[b].time
    return bool(max(low, law.gaps[gap, 0]) < t < min(high, law.gaps[gap, 1]))


@inlined_kernel
def interactions(law: Conditional, points: Points, t: float, a: int, b: int) -> float:
    """Return β(t) times φ to each point in range, going back from node a and on from node b."""
    pairs, nodes = law.pairs, points.nodes
    if pairs.radius == 0:
        return 1.0
    product = first_order(pairs, t)
    while product > 0 and t - nodes[a].time <= pairs.radius:
        product *= second_order(pairs, t - nodes[a].time)
        a = nodes[a].before
    while product > 0 and nodes[b].time - t <= pairs.radius:
        product *= second_order(pairs, nodes[b].time - t)
        b = nodes[b].after
    return product


@inlined_kernel
def links_around(law: Conditional, points: Points, t: float, a: int, b: int) -> tuple[float, float]:
    """Return the log links that a point at t would have with nodes a and b."""
    return (
        link_between(law, a, NONE, t - points.nodes[a].time),
        link_between(law, NONE, b, points.nodes[b].time - t),
    )


@inlined_kernel
def insert(
    law: Conditional, points: Points, gap: int, t: float, a: int, left: float, right: float
) -> None:
    """Add a point after node a, with these log links on either side. There must be room."""
    nodes, index = points.nodes, points.size[0]
    b = nodes[a].after
    cell = _cell_at(points, hidden_time(law, gap, t))
    new = nodes[index]
    new.time, new.cell, new.gap = t, cell, gap
    new.before, new.after = a, b
    nodes[a].after = nodes[b].before = index
    nodes[a].log_link, new.log_link = left, right
    if nodes[b].cell != cell:
        points.cells[cell, _LATEST] = index
    points.size[0] += 1


@inlined_kernel
def remove(points: Points, index: int, joined: float) -> None:
    """Remove a hidden point, leaving this log link. The last node takes over its index."""
    nodes, cells = points.nodes, points.cells
    a, b, cell = nodes[index].before, nodes[index].after, nodes[index].cell
    nodes[a].after, nodes[b].before = b, a
    nodes[a].log_link = joined
    if cells[cell, _LATEST] == index:
        cells[cell, _LATEST] = a if nodes[a].cell == cell else NONE
    points.size[0] -= 1
    last = points.size[0]
    if last != index:
        nodes[index] = nodes[last]
        moved = nodes[index]
        nodes[moved.before].after, nodes[moved.after].before = index, index
        if cells[moved.cell, _LATEST] == last:
            cells[moved.cell, _LATEST] = index


@kernel
def link_up(law: Conditional, hidden: Floats) -> Points:
    """Return the anchors and the `hidden` points, which lie in the gaps, with room for more."""
    fixed, total = len(law.anchors), law.hidden_before[-1]
    count = 2 * (int(max(min(law.expected, 1e6), len(hidden))) + fixed + len(law.gaps))
    nodes = np.empty(count + 16, _NODE)
    cells = np.full((count, 2), NONE, np.int32)
    owner = Points(nodes, np.full(1, fixed), cells, count / total if total else 0.0)
    law, points = borrowed_law(law), borrowed_points(owner)
    gap = 0
    for cell in range(count):
        while gap + 1 < len(law.gaps) and _cell_at(points, law.hidden_before[gap + 1]) < cell:
            gap += 1
        cells[cell, _FIRST_GAP] = gap
    for index in range(fixed):
        node, t = nodes[index], law.anchors[index]
        node.time, node.gap = t, gap_from(law, t)
        node.before, node.after = index - 1, index + 1
        node.cell = _cell_at(points, hidden_time(law, node.gap, t))
        cells[node.cell, _LATEST] = index
        if index:
            length = t - law.anchors[index - 1]
            nodes[index - 1].log_link = link_between(law, index - 1, index, length)
    for t in hidden:
        gap = gap_from(law, t)
        a = node_before(law, points, gap, t)
        left, right = links_around(law, points, t, a, nodes[a].after)
        insert(law, points, gap, t, a, left, right)
    return owner


@inlined_kernel
def write_hidden(law: Conditional, points: Points, out: Floats) -> None:
    """Write the hidden points' times into `out`, in order."""
    node, done = points.nodes[0].after, 0
    while node != len(law.anchors) - 1:
        if node >= len(law.anchors):
            out[done] = points.nodes[node].time
            done += 1
        node = points.nodes[node].after


@kernel
def intensities(law: Conditional, hidden: Floats, times: Floats) -> Floats:
    """Return λ(t) = f(hidden and t) / f(hidden) at each time; 0 where no point can be added.

    Between neighbours a and b that is link(t - a) link(b - t) / link(b - a) · β(t) Π φ.
    """
    points = link_up(law, hidden)
    out = np.zeros(len(times))
    for row, t in enumerate(times):
        gap = gap_from(law, t)
        if gap < len(law.gaps) and t > law.gaps[gap, 0]:
            a = node_before(law, points, gap, t)
            b = points.nodes[a].after
            if is_vacant(law, points, gap, t, a, b):
                left, right = links_around(law, points, t, a, b)
                ratio = np.exp(left + right - points.nodes[a].log_link)
                out[row] = ratio * interactions(law, points, t, a, b)
    return out


@kernel
def log_densities(law: Conditional, times: Floats, counts: Ints) -> Floats:
    """Return the unnormalised log density of each of several sorted sets of hidden points.

    Their `times` follow one another. Factors that involve no gap are left out.
    """
    law = borrowed_law(law)
    out = np.full(len(counts), law.links.log_constant)
    anchors = law.anchors
    first = 0
    for row, count in enumerate(counts):
        hidden = times[first : first + count]
        n = 0
        for k in range(1, len(anchors)):
            gap = gap_from(law, anchors[k - 1])
            if gap == len(law.gaps) or law.gaps[gap, 0] >= anchors[k]:
                continue
            node, previous = k - 1, anchors[k - 1]
            while n < count and hidden[n] < anchors[k]:
                out[row] += link_between(law, node, NONE, hidden[n] - previous)
                if law.pairs.radius:
                    out[row] += _log_pairs(law, hidden, n, k)
                node, previous, n = NONE, hidden[n], n + 1
            out[row] += link_between(law, node, k, anchors[k] - previous)
        first += count
    return out


@kernel
def _log_pairs(law: Conditional, hidden: Floats, n: int, next_anchor: int) -> float:
    """Return log β at point n, plus log φ to the earlier hidden points and to the anchors."""
    t, pairs = hidden[n], law.pairs
    total = np.log(first_order(pairs, t))
    for others, index, step in (
        (hidden, n - 1, -1),
        (law.anchors, next_anchor - 1, -1),
        (law.anchors, next_anchor, 1),
    ):
        while index >= 0 and abs(t - others[index]) <= pairs.radius:
            total += np.log(second_order(pairs, abs(t - others[index])))
            index += step
    return float(total)
