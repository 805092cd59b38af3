"""The birth-and-death process, and the compiled loop that runs it or the Metropolis moves.

Each point dies at rate 1, and points are born at rate λ(u). Births are proposed at the rate of a
bound g, constant between neighbours, and kept with chance λ(u) / g. The process has the right law
at fixed times, not at its jumps. The bounds are these:

- Pairwise: the largest β times the largest product of φ.
- Renewal with log π concave: π(x) π(L - x) is log-concave and symmetric, so it peaks at L / 2.
  For Erlang laws that is the paper's bound, rate^α (L / 4)^(α - 1) / (α - 1)!.
- Renewal otherwise, or next to an open end: π has one peak and S falls, so on a piece of the
  interval each factor is largest at the point nearest its own peak. Pieces are halved until that
  bound is within a factor of 2 of a value that the intensity takes.
"""

from typing import NamedTuple

import numpy as np

from pointgap.inference.markov.metropolis import (
    ACCEPTED,
    BIRTH,
    DEATH,
    TRIED,
    make_moves,
    respace_each_gap,
)
from pointgap.models.compiled import inlined_kernel, kernel
from pointgap.models.markov.conditional import Conditional, Links, borrowed, borrowed_law, log_link
from pointgap.models.markov.points import (
    Points,
    borrowed_points,
    hidden_time,
    insert,
    interactions,
    is_vacant,
    link_between,
    link_up,
    links_around,
    place_at,
    remove,
    write_hidden,
)
from pointgap.observations.arrays import Floats, Ints

DONE, TOO_MANY, IS_STUCK = range(3)
"""Why a run ended."""
STUCK = -1.0
_MOST_REJECTED = 10_000_000
_MOST_PIECES = 1 << 14
_CLOSE_ENOUGH = float(np.log(2))
_SLACK = 1e-6  # For the error of the tables.


@inlined_kernel
def _log_peak(links: Links, low: float, high: float, is_open: int) -> float:
    return log_link(links, low if is_open else min(max(links.mode, low), high), is_open)


@inlined_kernel
def _log_most(
    links: Links, length: float, low: float, high: float, opens: int, closes: int
) -> float:
    """Bound log link(x) + log link(length - x) for x from `low` to `high`."""
    if links.is_log_concave and not (opens or closes):
        x = min(max(length / 2, low), high)
        return log_link(links, x, opens) + log_link(links, length - x, closes)
    pieces, above, reached = 2, np.inf, -np.inf
    while pieces < _MOST_PIECES and above > reached + _CLOSE_ENOUGH:
        pieces, above = 2 * pieces, -np.inf
        for piece in range(pieces):
            first = low + (high - low) * piece / pieces
            last = min(low + (high - low) * (piece + 1) / pieces, high)
            left = _log_peak(links, first, last, opens)
            above = max(above, left + _log_peak(links, length - last, length - first, closes))
            x = (first + last) / 2
            reached = max(reached, log_link(links, x, opens) + log_link(links, length - x, closes))
    return above


@inlined_kernel
def bound_after(law: Conditional, points: Points, a: int) -> float:
    """Return a bound on the intensity in the hidden time between node a and the next."""
    links, first = law.links, points.nodes[a]
    if len(links.density) == 0:
        return law.pairs.ceiling
    start, end = first.time, points.nodes[first.after].time
    opens = int(links.open_start and a == 0)
    closes = int(links.open_end and first.after == len(law.anchors) - 1)
    gap, most = first.gap, -np.inf
    while gap < len(law.gaps) and law.gaps[gap, 0] < end:
        low, high = max(law.gaps[gap, 0], start) - start, min(law.gaps[gap, 1], end) - start
        most = max(most, _log_most(links, end - start, low, high, opens, closes))
        gap += 1
    return float(np.exp(most - first.log_link + _SLACK)) if most > -np.inf else 0.0


@inlined_kernel
def _hidden_range(law: Conditional, points: Points, a: int) -> tuple[float, float]:
    first, second = points.nodes[a], points.nodes[points.nodes[a].after]
    return hidden_time(law, first.gap, first.time), hidden_time(law, second.gap, second.time)


@inlined_kernel
def _set_rate(rates: Floats, node: int, rate: float) -> None:
    """The second half of `rates` has ∫ g after each node. Entry i is the sum of 2i and 2i + 1."""
    entry = len(rates) // 2 + node
    rates[entry] = rate
    while entry > 1:
        entry //= 2
        rates[entry] = rates[2 * entry] + rates[2 * entry + 1]


@inlined_kernel
def _node_at(rates: Floats, mass: float) -> int:
    entry = 1
    while entry < len(rates) // 2:
        entry *= 2
        if mass >= rates[entry] and rates[entry + 1] > 0:
            mass -= rates[entry]
            entry += 1
    return entry - len(rates) // 2


@inlined_kernel
def _rebound(law: Conditional, points: Points, rates: Floats, a: int) -> None:
    low, high = _hidden_range(law, points, a)
    _set_rate(rates, a, (high - low) * bound_after(law, points, a) if high > low else 0.0)


@inlined_kernel
def _try_birth(
    law: Conditional, points: Points, rates: Floats, a: int, share: float, test: float
) -> bool:
    low, high = _hidden_range(law, points, a)
    b = points.nodes[a].after
    gap, t = place_at(law, points, low + (high - low) * share)
    if not is_vacant(law, points, gap, t, a, b):
        return False
    left, right = links_around(law, points, t, a, b)
    intensity = np.exp(left + right - points.nodes[a].log_link) * interactions(law, points, t, a, b)
    if not test * rates[len(rates) // 2 + a] < intensity * (high - low):
        return False
    insert(law, points, gap, t, a, left, right)
    return True


@inlined_kernel
def _die(law: Conditional, points: Points, rates: Floats, node: int) -> int:
    """Remove the node, and return the one that was before it."""
    nodes, last = points.nodes, points.size[0] - 1
    a, b = nodes[node].before, nodes[node].after
    remove(points, node, link_between(law, a, b, nodes[b].time - nodes[a].time))
    _set_rate(rates, node, rates[len(rates) // 2 + last])
    _set_rate(rates, last, 0.0)
    return node if a == last else int(a)


@kernel
def evolve(
    law: Conditional,
    points: Points,
    duration: float,
    rates: Floats,
    move_counts: Ints,
    rng: np.random.Generator,
) -> float:
    """Run for a `duration`; return what is left if the `points` run out of room first, or STUCK.

    `rates` has two entries per node of room, and is all zero before the first call.
    """
    law, points, rates = borrowed_law(law), borrowed_points(points), borrowed(rates)
    fixed = len(law.anchors)
    rejected = 0
    # The nodes whose bounds are out of date are `stale` and the next so many.
    stale = 0
    count = points.size[0] - 1 if rates[0] == 0 else 0
    rates[0] = 1
    while True:
        for _ in range(count):
            _rebound(law, points, rates, stale)
            stale = points.nodes[stale].after
        births, deaths = rates[1], points.size[0] - fixed
        if not births < np.inf or rejected > _MOST_REJECTED:
            return STUCK
        if points.size[0] == len(points.nodes):
            return duration
        duration -= rng.standard_exponential() / (births + deaths)
        if not duration > 0:
            return 0.0
        pick = rng.random() * (births + deaths)
        if pick < deaths:
            move, stale, count = DEATH, _die(law, points, rates, fixed + int(pick)), 1
        else:
            move, stale = BIRTH, _node_at(rates, pick - deaths)
            count = 2 * _try_birth(law, points, rates, stale, rng.random(), rng.random())
        rejected = 0 if count else rejected + 1
        move_counts[move, TRIED] += 1
        move_counts[move, ACCEPTED] += count > 0


class Plan(NamedTuple):
    """What happens from one draw to the next."""

    is_process: bool
    rounds: int
    length: float
    """The moves in each round, or for the birth-and-death process its duration."""
    shifts: float = 0.0
    splits: float = 0.0
    respaces: bool = False
    """Each round ends by respacing the gaps."""


@kernel
def _roomier(law: Conditional, points: Points) -> Points:
    hidden = np.empty(points.size[0] - len(law.anchors))
    write_hidden(law, points, hidden)
    return link_up(law, hidden)


@kernel
def run(
    law: Conditional,
    hidden: Floats,
    plan: Plan,
    counts: Ints,
    most: int,
    move_counts: Ints,
    rng: np.random.Generator,
) -> tuple[Floats, int]:
    """Fill `counts`, draw by gap. Return all the draws' times in order, and why the run ended."""
    points = link_up(law, hidden)
    fixed = len(law.anchors)
    times, size = np.empty(64), 0
    scratch = np.zeros(2 * len(points.nodes))
    for draw in range(len(counts) if len(law.gaps) else 0):
        for _ in range(plan.rounds):
            left = plan.length
            while left > 0:
                if plan.is_process:
                    left = evolve(law, points, left, scratch, move_counts, rng)
                else:
                    left = make_moves(law, points, left, plan.shifts, plan.splits, move_counts, rng)
                if left == STUCK or size + points.size[0] - fixed > most:
                    return times[:0], IS_STUCK if left == STUCK else TOO_MANY
                if points.size[0] + len(law.gaps) >= len(points.nodes):
                    points = _roomier(law, points)
                    scratch = np.zeros(2 * len(points.nodes))
            if plan.respaces:
                respace_each_gap(law, points, scratch, move_counts, rng)
        count = points.size[0] - fixed
        if size + count > len(times):
            times = np.concatenate((times[:size], np.empty(size + count)))
        write_hidden(law, points, times[size:])
        for node in range(fixed, fixed + count):
            counts[draw, points.nodes[node].gap] += 1
        size += count
    return times[:size], DONE
