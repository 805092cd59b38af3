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

from pointgap.models.compiled import borrowing_kernel
from pointgap.models.markov.conditional import Conditional
from pointgap.models.markov.points import (
    NONE,
    Points,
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


@borrowing_kernel
def _split_density(width: float, left: float, right: float) -> float:
    """Return the density of a point for which log(left / right) is logistic, of this width."""
    odds = (min(left, right) / max(left, right)) ** (1 / width)
    return float(odds / (1 + odds) ** 2 / width * (1 / left + 1 / right))


@borrowing_kernel
def _birth(
    law: Conditional, points: Points, pick: float, rng: np.random.Generator, width: float
) -> bool:
    """Propose a point: uniformly if `width` is 0, and otherwise by splitting an interval."""
    nodes, size, fixed = points.nodes, points.size[0], len(law.anchors)
    if width == 0:
        gap, t = place_at(law, points, pick * law.hidden_before[-1])
        a = node_before(law, points, gap, t)
        b, chance = nodes[a].after, 1 / law.hidden_before[-1]
    else:
        a, share = int(pick * size), rng.random()
        if a == fixed - 1:
            return False
        b = nodes[a].after
        start, end, odds = nodes[a].time, nodes[b].time, (share / (1 - share)) ** width
        t = start + (end - start) / (1 + 1 / odds) if odds < 1 else end - (end - start) / (1 + odds)
        gap = min(gap_from(law, t), len(law.gaps) - 1)
        chance = _split_density(width, t - start, end - t) / size
    if not is_vacant(law, points, gap, t, a, b):
        return False
    left, right = links_around(law, points, t, a, b)
    intensity = np.exp(left + right - nodes[a].log_link) * interactions(law, points, t, a, b)
    if not rng.random() * chance * (size - fixed + 1) < intensity:
        return False
    insert(law, points, gap, t, a, left, right)
    return True


@borrowing_kernel
def _death(
    law: Conditional, points: Points, node: int, rng: np.random.Generator, width: float
) -> bool:
    """Propose to remove a point, as the reverse of the birth of the same `width`."""
    nodes, size = points.nodes, points.size[0]
    t, a, b = nodes[node].time, nodes[node].before, nodes[node].after
    joined, chance = (
        link_between(law, a, b, nodes[b].time - nodes[a].time),
        1 / law.hidden_before[-1],
    )
    if width:
        chance = _split_density(width, t - nodes[a].time, nodes[b].time - t) / (size - 1)
    intensity = np.exp(nodes[a].log_link + nodes[node].log_link - joined)
    intensity *= interactions(law, points, t, a, b)
    if not rng.random() * intensity < chance * (size - len(law.anchors)):
        return False
    remove(points, node, joined)
    return True


@borrowing_kernel
def _shift(law: Conditional, points: Points, node: int, rng: np.random.Generator) -> bool:
    nodes = points.nodes
    a, b, gap = nodes[node].before, nodes[node].after, nodes[node].gap
    low, high = max(nodes[a].time, law.gaps[gap, 0]), min(nodes[b].time, law.gaps[gap, 1])
    t = low + (high - low) * rng.random()
    left, right = links_around(law, points, t, a, b)
    new = np.exp(left + right - nodes[a].log_link - nodes[node].log_link)
    new *= interactions(law, points, t, a, b)
    if not (
        low < t < high and rng.random() * interactions(law, points, nodes[node].time, a, b) < new
    ):
        return False
    remove(points, node, 0.0)
    insert(law, points, gap, t, node if a == points.size[0] else a, left, right)
    return True


@borrowing_kernel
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
    fixed, plain = len(law.anchors), 1 - shifts - splits
    while moves > 0 and points.size[0] < len(points.nodes):
        # One uniform number chooses the move, and what is left of it the place.
        pick, count, width = rng.random(), points.size[0] - fixed, 0.0
        if pick < plain:
            move, pick = BIRTH, 2 * pick / plain
        elif pick < plain + splits:
            move, pick, width = SPLIT, 2 * (pick - plain) / splits, law.links.spread
        else:
            move, pick = SHIFT, (pick - plain - splits) / shifts
        if move != SHIFT and pick >= 1:
            move, pick = move + 1, pick - 1
        node = fixed + min(int(pick * count), count - 1)
        if move == BIRTH or move == SPLIT:  # noqa: SIM109 (numba would search the tuple)
            accepted = _birth(law, points, pick, rng, width)
        elif move == SHIFT:
            accepted = count > 0 and _shift(law, points, node, rng)
        else:
            accepted = count > 0 and _death(law, points, node, rng, width)
        move_counts[move, TRIED] += 1
        move_counts[move, ACCEPTED] += accepted
        moves -= 1
    return moves


_ROOT_2PI = float(np.sqrt(2 * np.pi))


@borrowing_kernel
def _log_gain(share: float, others: int, length: float, spread: float) -> float:
    """Return the Jacobian over the proposal's density, in which logit f is normal."""
    z = np.log(share / (1 - share) * others) / spread
    inverse_density = share * (1 - share) * spread * _ROOT_2PI
    return float((others - 1) * np.log1p(-share) + np.log(length * inverse_density) + z * z / 2)


@borrowing_kernel
def _respace(
    law: Conditional, points: Points, gap: int, shares: Floats, rng: np.random.Generator
) -> bool:
    nodes, (start, end) = points.nodes, (law.gaps[gap, 0], law.gaps[gap, 1])
    a = b = node_before(law, points, gap, start)
    count, log_ratio = 0, 0.0
    while count == 0 or nodes[b].time < end:
        shares[count] = nodes[nodes[b].after].time - nodes[b].time
        log_ratio -= nodes[b].log_link
        b, count = nodes[b].after, count + 1
    length, kind = nodes[b].time - nodes[a].time, int(3 * rng.random())
    removes, adds, scale = kind > 0, kind < 2, 1 / length
    others, chosen = count - removes, int(rng.random() * (count + 1 - removes))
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
    born, previous, node = others + adds - 1, nodes[a].time, a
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


@borrowing_kernel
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


@borrowing_kernel
def respace_each_gap(
    law: Conditional, points: Points, scratch: Floats, move_counts: Ints, rng: np.random.Generator
) -> None:
    """Try the move once in every gap. There must be room for a point more in each."""
    for gap in range(len(law.gaps)):
        move_counts[RESPACE, TRIED] += 1
        move_counts[RESPACE, ACCEPTED] += _respace(law, points, gap, scratch, rng)
