"""Birth-death Metropolis-Hastings on the hidden points.

With H the hidden time and n the number of hidden points:

- A birth at a uniform u is accepted with chance λ(u) H / (n + 1), and a death with the inverse.
- A shift moves one point uniformly between its neighbours.
- A split is a birth close to an existing point, as bursts need, and a merge undoes it.
- Respacing is for regular renewal processes, where one point more or less changes every interval.
  One of a gap's intervals is added, removed or drawn anew, and the others are scaled to fit. With k
  others that leave the share f to the new one, the map has the Jacobian (1 - f)^(k - 1) · length.
"""

import numpy as np

from pointgap.models.compiled import inlined_kernel, kernel
from pointgap.models.markov.conditional import Conditional, borrowed, borrowed_law
from pointgap.models.markov.points import (
    NONE,
    Points,
    borrowed_points,
    gap_from,
    insert,
    interactions,
    is_vacant,
    link_between,
    links_around,
    node_before,
    place_at,
    remove,
)
from pointgap.observations.arrays import Floats, Ints

MOVES = ("birth", "death", "shift", "split", "merge", "respace")
BIRTH, DEATH, SHIFT, SPLIT, MERGE, RESPACE = range(len(MOVES))
TRIED, ACCEPTED = 0, 1
"""The columns of the counts of moves, which have a row for each of the `MOVES`."""
_ROOT_2PI = float(np.sqrt(2 * np.pi))


@inlined_kernel
def _split_density(width: float, left: float, right: float) -> float:
    """Return the density of a point for which log(left / right) is logistic, of this width."""
    odds = (min(left, right) / max(left, right)) ** (1 / width)
    return float(odds / (1 + odds) ** 2 / width * (1 / left + 1 / right))


@inlined_kernel
def _birth(
    law: Conditional, points: Points, pick: float, width: float, share: float, test: float
) -> bool:
    """Propose a point: uniformly if `width` is 0, and otherwise by splitting an interval.

    The uniform numbers `pick`, `share` and `test` decide the place, the split and the acceptance.
    """
    nodes, size, fixed = points.nodes, points.size[0], len(law.anchors)
    if width == 0:
        gap, t = place_at(law, points, pick * law.hidden_before[-1])
        a = node_before(law, points, gap, t)
        b = nodes[a].after
        proposal = 1 / law.hidden_before[-1]
    else:
        a = int(pick * size)
        if a == fixed - 1:
            return False
        b = nodes[a].after
        start, end = nodes[a].time, nodes[b].time
        odds = (share / (1 - share)) ** width
        t = start + (end - start) / (1 + 1 / odds) if odds < 1 else end - (end - start) / (1 + odds)
        gap = min(gap_from(law, t), len(law.gaps) - 1)
        proposal = _split_density(width, t - start, end - t) / size
    if not is_vacant(law, points, gap, t, a, b):
        return False
    left, right = links_around(law, points, t, a, b)
    intensity = np.exp(left + right - nodes[a].log_link) * interactions(law, points, t, a, b)
    if not test * proposal * (size - fixed + 1) < intensity:
        return False
    insert(law, points, gap, t, a, left, right)
    return True


@inlined_kernel
def _death(law: Conditional, points: Points, node: int, width: float, test: float) -> bool:
    """Propose to remove a point, as the reverse of the birth of the same `width`."""
    nodes, size = points.nodes, points.size[0]
    t, a, b = nodes[node].time, nodes[node].before, nodes[node].after
    joined = link_between(law, a, b, nodes[b].time - nodes[a].time)
    if width == 0:
        proposal = 1 / law.hidden_before[-1]
    else:
        proposal = _split_density(width, t - nodes[a].time, nodes[b].time - t) / (size - 1)
    intensity = np.exp(nodes[a].log_link + nodes[node].log_link - joined)
    intensity *= interactions(law, points, t, a, b)
    if not test * intensity < proposal * (size - len(law.anchors)):
        return False
    remove(points, node, joined)
    return True


@inlined_kernel
def _shift(law: Conditional, points: Points, node: int, share: float, test: float) -> bool:
    """Propose to move a point to this `share` of the way between its neighbours."""
    nodes = points.nodes
    a, b, gap = nodes[node].before, nodes[node].after, nodes[node].gap
    low, high = max(nodes[a].time, law.gaps[gap, 0]), min(nodes[b].time, law.gaps[gap, 1])
    t = low + (high - low) * share
    left, right = links_around(law, points, t, a, b)
    new = np.exp(left + right - nodes[a].log_link - nodes[node].log_link)
    new *= interactions(law, points, t, a, b)
    if not (low < t < high and test * interactions(law, points, nodes[node].time, a, b) < new):
        return False
    remove(points, node, 0.0)
    insert(law, points, gap, t, node if a == points.size[0] else a, left, right)
    return True


@kernel
def make_moves(
    law: Conditional,
    points: Points,
    moves: float,
    shifts: float,
    splits: float,
    move_counts: Ints,
    rng: np.random.Generator,
) -> float:
    """Make so many `moves`; return how many are left if the `points` run out of room first.

    `shifts` is their share of the moves, and `splits` that of splits and merges together.
    """
    law, points = borrowed_law(law), borrowed_points(points)
    fixed = len(law.anchors)
    plain = 1 - shifts - splits
    while moves > 0 and points.size[0] < len(points.nodes):
        # One uniform number chooses the move, and what is left of it the place.
        pick = rng.random()
        width = 0.0
        if pick < plain:
            move, pick = BIRTH, 2 * pick / plain
        elif pick < plain + splits:
            move, pick = SPLIT, 2 * (pick - plain) / splits
            width = law.links.spread
        else:
            move, pick = SHIFT, (pick - plain - splits) / shifts
        if move != SHIFT and pick >= 1:
            move, pick = move + 1, pick - 1
        count = points.size[0] - fixed
        node = fixed + min(int(pick * count), count - 1)
        share = rng.random() if move == SPLIT or move == SHIFT else 0.0  # noqa: SIM109
        test = rng.random()
        if move == BIRTH or move == SPLIT:  # noqa: SIM109 (numba would search the tuple)
            accepted = _birth(law, points, pick, width, share, test)
        elif move == SHIFT:
            accepted = count > 0 and _shift(law, points, node, share, test)
        else:
            accepted = count > 0 and _death(law, points, node, width, test)
        move_counts[move, TRIED] += 1
        move_counts[move, ACCEPTED] += accepted
        moves -= 1
    return moves


@inlined_kernel
def _log_gain(share: float, others: int, length: float, spread: float) -> float:
    """Return the Jacobian over the proposal's density, in which logit f is normal."""
    z = np.log(share / (1 - share) * others) / spread
    inverse_density = share * (1 - share) * spread * _ROOT_2PI
    return float((others - 1) * np.log1p(-share) + np.log(length * inverse_density) + z * z / 2)


@inlined_kernel
def _respace(
    law: Conditional, points: Points, gap: int, shares: Floats, rng: np.random.Generator
) -> bool:
    nodes = points.nodes
    start, end = law.gaps[gap, 0], law.gaps[gap, 1]
    a = b = node_before(law, points, gap, start)
    count, log_ratio = 0, 0.0
    while count == 0 or nodes[b].time < end:
        shares[count] = nodes[nodes[b].after].time - nodes[b].time
        log_ratio -= nodes[b].log_link
        b, count = nodes[b].after, count + 1
    length = nodes[b].time - nodes[a].time
    scale = 1 / length
    kind = int(3 * rng.random())
    removes, adds = kind > 0, kind < 2
    others = count - removes
    chosen = int(rng.random() * (others + 1))
    if others == 0:
        return False
    if removes:
        share = shares[chosen] / length
        log_ratio -= _log_gain(share, others, length, law.links.spread)
        scale /= 1 - share
        for k in range(chosen, others):
            shares[k] = shares[k + 1]
    if adds:
        share = 1 / (1 + others * np.exp(law.links.spread * rng.standard_normal()))
        log_ratio += _log_gain(share, others, length, law.links.spread)
        scale *= 1 - share
        for k in range(others, chosen, -1):
            shares[k] = shares[k - 1]
        shares[chosen] = share / scale

    # From here on the array holds the new times.
    born = others + adds - 1
    previous, node = nodes[a].time, a
    for k in range(born):
        t = shares[k] = previous + shares[k] * scale * length
        if not max(previous, start) < t < end:
            return False
        log_ratio += link_between(law, node, NONE, t - previous)
        previous, node = t, NONE
    log_ratio += link_between(law, node, b, nodes[b].time - previous)
    if not np.log(rng.random()) < log_ratio:
        return False
    _replace(law, points, gap, a, count - 1, shares, born)
    return True


@inlined_kernel
def _replace(
    law: Conditional, points: Points, gap: int, a: int, old: int, times: Floats, new: int
) -> None:
    """Put the first `new` of the times in place of the `old` points that follow node a."""
    nodes = points.nodes
    for _ in range(old):
        node = nodes[a].after
        remove(points, node, 0.0)
        a = node if a == points.size[0] else a
    for k in range(new):
        left = link_between(law, a, NONE, times[k] - nodes[a].time)
        insert(law, points, gap, times[k], a, left, 0.0)
        a = nodes[a].after
    b = nodes[a].after
    nodes[a].log_link = link_between(law, a, b, nodes[b].time - nodes[a].time)


@kernel
def respace_each_gap(
    law: Conditional, points: Points, scratch: Floats, move_counts: Ints, rng: np.random.Generator
) -> None:
    """Try the move once in every gap. There must be room for a point more in each."""
    law, points, scratch = borrowed_law(law), borrowed_points(points), borrowed(scratch)
    for gap in range(len(law.gaps)):
        move_counts[RESPACE, TRIED] += 1
        move_counts[RESPACE, ACCEPTED] += _respace(law, points, gap, scratch, rng)
