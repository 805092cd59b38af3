"""One sweep of the Markov chain on the missed events, at fixed parameters. It has two parts.

1. A Gibbs step. Give every event a parent, in proportion to what each earlier one adds to its
   intensity. Given the ancestors of those seen, the other missed events are families without a
   child in the windows, and so a thinned Poisson process of families: simulate each, and keep it if
   it stays in the gaps. That renews most events at once.
2. Birth, death and change of a missed event together with its family. The family is drawn from the
   process itself, so only its head and the likelihood of what was seen enter the acceptance
   ratio. Heads are proposed with uniform marks, and chosen in inverse proportion to their marks'
   density: a main shock is tried as often as a small one.
"""

import math

import numpy as np

from pointgap.inference.hawkes.branching import (
    TOO_MANY,
    Forest,
    Rng,
    Windows,
    add_descendants,
    child_at,
    immigrant_times,
    immigration_rate,
    in_order,
    log_ratio_in_windows,
    new_forest,
    send_out,
    windows_at,
)
from pointgap.models.compiled import any_int, kernel
from pointgap.models.hawkes.triggering import (
    EXCESS,
    TIME,
    Catalogue,
    Triggering,
    area_up_to,
    count_up_to,
    decay_table,
    draw_excess,
    gap_at,
    kernel_at,
    mark_density_at_0,
    write_decays,
)
from pointgap.observations.arrays import Floats, Ints

_OUTSIDE, _NO_ANCESTOR = -1, -2
BIRTH, DEATH, CHANGE = range(3)
_NEAREST = 1e-4  # To a gap's end, as a share of its length, that births are aimed at.
type Head = tuple[float, float]
"""Its time and excess; NaN for none."""


@kernel
def _parent(
    g: Triggering, times: Floats, states: Floats, last: int, t: float, other: float, rng: Rng
) -> int:
    """Draw a parent among the missed events up to the `last`, or else from an `other` intensity."""
    if last < 0:
        return _OUTSIDE
    parts = np.empty((1, len(g.rates)))
    total = other
    write_decays(g.rates, g.per_octave, t - times[last], parts, 0)
    for j in range(len(g.rates)):
        parts[0, j] *= g.weights[j] * states[last, j]
        total += parts[0, j]
    left = rng.random() * total
    j = 0
    while j < len(g.rates) and left >= parts[0, j]:
        left -= parts[0, j]
        j += 1
    if j == len(g.rates):
        return _OUTSIDE
    # At this rate, each event's state holds the part of all up to it.
    wanted = rng.random() * states[last, j]
    low, high = 0, last
    while low < high:
        middle = (low + high) // 2
        part = states[middle, j] * math.exp(-g.rates[j] * (times[last] - times[middle]))
        low, high = (middle + 1, high) if part < wanted else (low, middle)
    return low


@kernel
def _ancestors_of(catalogue: Catalogue, windows: Windows, missed: Floats, rng: Rng) -> Forest:
    """Draw the parents, and return the missed events with a descendant that was seen."""
    g, gaps = windows.g, catalogue.gaps
    times = missed[:, TIME].copy()
    states = decay_table(g, times)
    size = len(g.rates)
    sent, scratch = np.zeros((len(gaps), size)), np.empty((1, size))
    sizes = np.exp(g.alpha * missed[:, EXCESS])
    gap_of = np.empty(len(times), np.int64)
    for i in range(len(times)):
        gap_of[i] = gap_at(gaps, times[i])
        for j in range(size):
            states[i, j] = sizes[i] + (states[i, j] * states[i - 1, j] if i else 0.0)
    for gap in range(len(gaps)):
        # What a gap sends is its own: the part of earlier gaps is carried through the windows.
        for sign, t in ((1.0, gaps[gap, 1]), (-1.0, gaps[gap, 0])):
            before = count_up_to(times, t)
            if before > 0:
                write_decays(g.rates, g.per_octave, gaps[gap, 1] - times[before - 1], scratch, 0)
                for j in range(size):
                    sent[gap, j] += sign * states[before - 1, j] * scratch[0, j]
    added = np.zeros(len(windows.stops))
    parents = np.full(len(times), _NO_ANCESTOR)
    log_ratio_in_windows(windows, sent, windows.intensity, added)
    for gap in range(len(gaps)):
        last = count_up_to(times, gaps[gap, 1]) - 1
        for stop in range(windows.opens[gap] + 1, windows.opens[gap + 1] - 1):
            of_missed, of_seen = added[stop], windows.intensity[stop]
            if of_missed > 0 and rng.random() * (of_missed + of_seen) < of_missed:
                parent = _parent(g, times, states, last, windows.stops[stop], 0.0, rng)
                if parent >= 0:
                    parents[parent] = _OUTSIDE
    for i in range(len(times) - 1, -1, -1):
        if parents[i] != _NO_ANCESTOR:
            state, lag = windows.inherited[gap_of[i]], times[i] - gaps[gap_of[i], 0]
            other = immigration_rate(catalogue, windows, state, lag, times[i])
            parents[i] = _parent(g, times, states, i - 1, times[i], other, rng)
            if parents[i] >= 0:
                parents[parents[i]] = _OUTSIDE
    forest, places = new_forest(), np.empty(len(times), np.int64)
    for i in range(len(times)):
        if parents[i] != _NO_ANCESTOR:
            places[i] = len(forest)
            forest.append(
                (times[i], missed[i, EXCESS], places[parents[i]] if parents[i] >= 0 else -1)
            )
    return forest


@kernel
def _add_if_unseen(
    g: Triggering,
    gaps: Floats,
    end: float,
    forest: Forest,
    t: float,
    parent: int,
    most: int,
    rng: Rng,
) -> bool:
    """Add an event with its family, unless that would be seen. Say whether there was room."""
    before = len(forest)
    forest.append((t, draw_excess(g.mark_rate, g.most_excess, rng), parent))
    seen = add_descendants(g, gaps, end, forest, any_int(0), most, rng)
    while seen > 0 and len(forest) > before:
        forest.pop()
    return seen != TOO_MANY and len(forest) <= most


@kernel
def _regrow(catalogue: Catalogue, windows: Windows, forest: Forest, most: int, rng: Rng) -> bool:
    """Add to a forest of ancestors all the other missed events. Say whether `most` was enough."""
    g, gaps, end = windows.g, catalogue.gaps, catalogue.end
    for parent in range(len(forest)):
        t, excess, _ = forest[parent]
        size = math.exp(g.alpha * excess)
        area = area_up_to(g.height, g.width, g.p, end - t) - rng.standard_exponential() / size
        while area > 0:
            child = child_at(g.height, g.width, g.p, t, area)
            area -= rng.standard_exponential() / size
            is_missed = gap_at(gaps, child) >= 0
            if is_missed and not _add_if_unseen(g, gaps, end, forest, child, parent, most, rng):
                return False
    for gap in range(len(gaps)):
        immigrants = immigrant_times(catalogue, windows, gap, windows.inherited[gap], most, rng)
        for t in immigrants:
            if not _add_if_unseen(g, gaps, end, forest, t, any_int(-1), most, rng):
                return False
        if len(immigrants) > most:
            return False
    return True


@kernel
def _weight_in(
    g: Triggering, forest: Forest, start: float, end: float, rng: Rng
) -> tuple[float, int]:
    """Return the sum of exp(mark_rate · excess) over a gap, and an event drawn by that weight."""
    total = threshold = 0.0
    chosen = -1
    for place in range(len(forest)):
        t, excess, _ = forest[place]
        if start < t < end:
            total += math.exp(g.mark_rate * excess) if excess else 1.0
            if total > threshold:
                chosen, threshold = place, total / rng.random()
    return total, chosen


@kernel
def _intensity_at(
    catalogue: Catalogue, windows: Windows, gap: int, others: Forest, t: float, rng: Rng
) -> tuple[float, int]:
    """Return the intensity that the `others` and the record give, and a parent drawn from it."""
    g, lag = windows.g, t - catalogue.gaps[gap, 0]
    total = immigration_rate(catalogue, windows, windows.inherited[gap], lag, t)
    parent = -1
    threshold = total / rng.random()
    for place in range(len(others)):
        s, excess, _ = others[place]
        if s < t:
            size = math.exp(g.alpha * excess) if excess else 1.0
            total += size * kernel_at(g.height, g.width, g.p, t - s)
            if total > threshold:
                parent, threshold = place, total / rng.random()
    return total, parent


@kernel
def _birth_density(length: float, lag: float) -> float:
    """Half the births are uniform, and half log-uniform in their `lag` to the gap's end."""
    return (1 / length + (lag > _NEAREST * length) / (-math.log(_NEAREST) * lag)) / 2


@kernel
def _proposed(g: Triggering, move: int, old: Head, start: float, end: float, rng: Rng) -> Head:
    if move == BIRTH:
        share = rng.random() if rng.random() < 0.5 else _NEAREST ** rng.random()
        return end - share * (end - start), g.most_excess * rng.random()
    if move == DEATH:
        return np.nan, np.nan
    t, excess = old
    which = rng.random() if g.most_excess else 0.0
    if which < 0.6:
        t = end - (end - t) * math.exp(1.5 * 0.03 ** rng.random() * rng.standard_normal())
    if which > 0.3:
        excess += 1.5 * 0.05 ** rng.random() * rng.standard_normal() / g.mark_rate
    return t, excess


@kernel
def _grow_moved(
    catalogue: Catalogue,
    g: Triggering,
    forest: Forest,
    first: int,
    shift: float,
    kept: float,
    most: int,
    rng: Rng,
) -> bool:
    """Add the children that a family, from `first` on, lacks since its head was changed.

    It was moved by a `shift`, and `kept` is the head's old productivity over its new one.
    """
    gaps, end, count = catalogue.gaps, catalogue.end, len(catalogue.times)
    unspent = int(count + 6 * math.sqrt(count) + 30)  # A family with more to be seen is hopeless.
    for parent in range(first, len(forest) if shift else first + 1):
        t, excess, _ = forest[parent]
        size = math.exp(g.alpha * excess)
        area = area_up_to(g.height, g.width, g.p, end - t) - rng.standard_exponential() / size
        while area > 0:
            child = child_at(g.height, g.width, g.p, t, area)
            area -= rng.standard_exponential() / size
            if gap_at(gaps, child) < 0:
                unspent -= 1
            elif gap_at(gaps, child - shift) < 0 or (parent == first and rng.random() >= kept):
                forest.append((child, draw_excess(g.mark_rate, g.most_excess, rng), parent))
                seen = add_descendants(g, gaps, end, forest, unspent, most, rng)
                unspent = unspent - seen if seen >= 0 else -1
            if unspent < 0:
                return False
    return True


@kernel
def _send(catalogue: Catalogue, g: Triggering, events: Forest, sign: float, sent: Floats) -> None:
    scratch, gaps = np.empty((1, len(g.rates))), catalogue.gaps
    for t, excess, _ in events:
        gap = gap_at(gaps, t)
        send_out(g, sign * math.exp(g.alpha * excess), gaps[gap, 1] - t, sent, gap, scratch)


@kernel
def _move(
    catalogue: Catalogue,
    windows: Windows,
    forest: Forest,
    gap: int,
    move: int,
    intensity: Floats,
    most: int,
    rng: Rng,
) -> tuple[Forest, bool]:
    """Return the forest after one move, and whether that was accepted. Keeps `intensity` true."""
    g = windows.g
    start, end = catalogue.gaps[gap]
    weight, head = _weight_in(g, forest, start, end, rng)
    if move == BIRTH:
        head = -1
    elif head < 0:
        return forest, False
    old = (forest[head][0], forest[head][1]) if head >= 0 else (np.nan, np.nan)
    t, excess = _proposed(g, move, old, start, end, rng)
    if move != DEATH and not (start < t < end and 0 <= excess <= g.most_excess):
        return forest, False

    # Split the forest into the head's family and the others, which begin the new one.
    new = new_forest()
    family = [0][:0]
    places = np.full(len(forest), -1)
    for i in range(len(forest)):
        s, its_excess, parent = forest[i]
        if i == head or (parent >= 0 and places[parent] < 0):
            family.append(i)
        else:
            places[i] = len(new)
            new.append((s, its_excess, places[parent] if parent >= 0 else -1))
    gone = new_forest()
    first = changed = len(new)
    ratio = 1.0
    marks = mark_density_at_0(g.mark_rate, g.most_excess) * (g.most_excess or 1.0)
    if move != BIRTH:
        ratio *= weight / _intensity_at(catalogue, windows, gap, new, old[0], rng)[0]
        ratio *= _birth_density(end - start, end - old[0]) / marks if move == DEATH else 1.0
    if move == DEATH:
        gone = [forest[i] for i in family]
    else:
        rate, parent = _intensity_at(catalogue, windows, gap, new, t, rng)
        new.append((t, excess, parent))
        shift = 0.0 if move == BIRTH else t - old[0]
        kept = 0.0 if move == BIRTH else math.exp(g.alpha * (old[1] - excess))
        for i in family:
            s, its_excess, parent = forest[i]
            stays = i != head and places[parent] >= 0 and gap_at(catalogue.gaps, s + shift) >= 0
            stays = stays and (parent != head or rng.random() * kept < 1)
            places[i] = first if i == head else len(new) if stays else -1
            if stays:
                new.append((s + shift, its_excess, places[parent]))
            if shift or not stays:
                gone.append(forest[i])
        changed = first + 1 if shift else len(new)  # Members that have not moved send the same.
        if not _grow_moved(catalogue, g, new, first, shift, kept, most, rng):
            return forest, False
        ratio *= rate / _weight_in(g, new, start, end, rng)[0]
        if move == BIRTH:
            ratio *= marks / _birth_density(end - start, end - t)
        else:  # A change is symmetric in the log of the lag to the gap's end.
            ratio *= (end - t) / (end - old[0])
    sent, added = np.zeros(windows.inherited.shape), np.zeros(len(intensity))
    _send(catalogue, g, gone, -1.0, sent)
    _send(catalogue, g, new[first : first + 1] + new[max(changed, first + 1) :], 1.0, sent)
    log_ratio = math.log(ratio) + log_ratio_in_windows(windows, sent, intensity, added)
    if not log_ratio > -rng.standard_exponential():
        return forest, False
    intensity += added
    return new, True


@kernel
def _move_families(
    catalogue: Catalogue,
    windows: Windows,
    forest: Forest,
    moves: int,
    move_counts: Ints,
    most: int,
    rng: Rng,
) -> Forest:
    """Make so many moves, most of them in the gaps that are followed by many events."""
    gaps, times = catalogue.gaps, catalogue.times
    interest = np.empty(len(gaps))
    total = 0.0
    for gap in range(len(gaps)):
        start, end = gaps[gap]
        following = count_up_to(times, 2 * end - start) - count_up_to(times, start)
        if end < catalogue.end:
            total += math.sqrt(1 + following)
        interest[gap] = total
    if total == 0:
        return forest
    sent, intensity = np.zeros(windows.inherited.shape), np.zeros(len(windows.stops))
    _send(catalogue, windows.g, forest, 1.0, sent)
    log_ratio_in_windows(windows, sent, windows.intensity, intensity)
    intensity += windows.intensity
    for _ in range(moves):
        gap = count_up_to(interest, total * rng.random())
        move = min(int(4 * rng.random()), CHANGE)
        forest, is_accepted = _move(catalogue, windows, forest, gap, move, intensity, most, rng)
        move_counts[move, 0] += 1
        move_counts[move, 1] += is_accepted
    return forest


def family_moves(catalogue: Catalogue) -> int:
    """Return how many a sweep makes. Without marks there is no main shock to look for."""
    return min(4 + 2 * len(catalogue.gaps), 12) if catalogue.most_excess else 2


@kernel
def sweep_missed(
    catalogue: Catalogue,
    x: Floats,
    missed: Floats,
    sweeps: int,
    moves: int,
    move_counts: Ints,
    most: int,
    rng: Rng,
) -> tuple[Floats, bool]:
    """Return the events after so many sweeps, and False if they were cut off at `most`."""
    windows = windows_at(catalogue, x)
    for _ in range(sweeps):
        forest = _ancestors_of(catalogue, windows, missed, rng)
        if not _regrow(catalogue, windows, forest, most, rng):
            return in_order(forest), False
        if moves:
            forest = _move_families(catalogue, windows, forest, moves, move_counts, most, rng)
        missed = in_order(forest)
    return missed, True
