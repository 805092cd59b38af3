"""The Papangelou intensity and the density of the hidden points."""

import numpy as np

from pointgap.models.compiled import kernel
from pointgap.models.markov.conditional import Conditional, first_order, second_order
from pointgap.models.markov.points import (
    NONE,
    gap_from,
    interactions,
    is_vacant,
    link_between,
    link_up,
    links_around,
    node_before,
)
from pointgap.observations.arrays import Floats, Ints


@kernel
def intensities(law: Conditional, hidden: Floats, times: Floats) -> Floats:
    """Return λ(t) = f(hidden and t) / f(hidden) at each time; 0 where no point can be added.

    Between neighbours a and b that is link(t - a) link(b - t) / link(b - a) · β(t) Π φ.
    """
    points, out = link_up(law, hidden), np.zeros(len(times))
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
    out, first, anchors = np.full(len(counts), law.links.log_constant), 0, law.anchors
    for row, count in enumerate(counts):
        own, n = times[first : first + count], 0
        for k in range(1, len(anchors)):
            gap = gap_from(law, anchors[k - 1])
            if gap == len(law.gaps) or law.gaps[gap, 0] >= anchors[k]:
                continue
            node, previous = k - 1, anchors[k - 1]
            while n < count and own[n] < anchors[k]:
                out[row] += link_between(law, node, NONE, own[n] - previous)
                if law.pairs.radius:
                    out[row] += _log_pairs(law, own, n, k)
                node, previous, n = NONE, own[n], n + 1
            out[row] += link_between(law, node, k, anchors[k] - previous)
        first += count
    return out


@kernel
def _log_pairs(law: Conditional, own: Floats, n: int, next_anchor: int) -> float:
    """Return log β at point n, plus log φ to the earlier hidden points and to the anchors."""
    t, pairs = own[n], law.pairs
    total = np.log(first_order(pairs, t))
    for others, index, step in (
        (own, n - 1, -1),
        (law.anchors, next_anchor - 1, -1),
        (law.anchors, next_anchor, 1),
    ):
        while index >= 0 and abs(t - others[index]) <= pairs.radius:
            total += np.log(second_order(pairs, abs(t - others[index])))
            index += step
    return float(total)
