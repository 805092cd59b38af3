"""Simulate missed events forwards, and weigh them by what they do to the events that were seen.

Events come in families, with Poisson numbers of children (Hawkes and Oakes 1974). A forest lists
(time, excess, parent), parents first. An immigrant has the parent -1: it comes from the background,
or from an event outside the forest.

Each missed event sends a state, a number for each rate of the kernel, out through the end of its
gap. The windows see nothing else of it, so that state is all a particle filter has to carry.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pointgap.inference.parallel import in_threads
from pointgap.models.compiled import any_int, inlined_kernel, kernel, summing_kernel
from pointgap.models.hawkes.likelihood import NO_TABLE, log_density, stretches_of
from pointgap.models.hawkes.triggering import (
    EXCESS,
    NOTHING_MISSED,
    TIME,
    Catalogue,
    Triggering,
    area_up_to,
    backgrounds_at,
    cell_at,
    completed,
    decay_table,
    draw_excess,
    gap_at,
    lag_at_area,
    mark_density_at_0,
    triggering_at,
    write_decays,
)
from pointgap.models.interrupts import checkpoint
from pointgap.observations.arrays import Floats, Ints

type Forest = list[tuple[float, float, int]]
type Rng = np.random.Generator

TOO_MANY = -1
_FADED = 1e-15
_AIM, _RUNS, _FEWEST, _MOST_PARTICLES, _BUDGET = 0.005, 16, 200, 100_000, 1.5e10
_SHOCK_SHARE, _COST_OF_MISSED = 0.3, 10


class Windows(NamedTuple):
    """The record at one set of parameters. Its stops are its events and the ends of its windows."""

    g: Triggering
    backgrounds: Floats
    stops: Floats
    opens: Ints
    """The stop at which each gap ends, and then one past the last."""
    decays: Floats
    """Into each stop, from the one before."""
    intensity: Floats
    """At each stop that is an event, from the background and from what was seen."""
    inherited: Floats
    """Gap by rate: the state that the events seen leave at its start."""


@summing_kernel
def windows_at(catalogue: Catalogue, x: Floats) -> Windows:
    """Follow the events that were seen, as if nothing was missed."""
    g, backgrounds = triggering_at(catalogue, x), backgrounds_at(catalogue, x)
    times, gaps, excess, weights = catalogue.times, catalogue.gaps, catalogue.excess, g.weights
    stops = np.empty(len(times) + 2 * len(gaps) + 1)
    sizes = np.zeros(len(stops))
    opens = np.empty(len(gaps) + 1, np.int64)
    seen = 0
    for gap in range(len(gaps) + 1):
        while seen < len(times) and (gap == len(gaps) or times[seen] < gaps[gap, 1]):
            stops[seen + 2 * gap] = times[seen]
            sizes[seen + 2 * gap] = math.exp(g.alpha * excess[seen])
            seen += 1
        opens[gap] = seen + 2 * gap + 1
        stops[opens[gap] - 1] = gaps[gap, 0] if gap < len(gaps) else catalogue.end
        if gap < len(gaps):
            stops[opens[gap]] = gaps[gap, 1]
    decays, intensity = decay_table(g, stops), np.empty(len(stops))
    state, inherited = np.zeros(len(weights)), np.empty((len(gaps), len(weights)))
    edges, kinds = catalogue.edges, catalogue.kinds
    gap = 0
    waiting = excited = 0.0
    for stop in range(len(stops)):
        if stop and stops[stop] > stops[stop - 1]:
            excited = 0.0
            for j in range(len(state)):
                state[j] = (state[j] + waiting) * decays[stop, j]
                excited += weights[j] * state[j]
            waiting = 0.0
        intensity[stop] = backgrounds[kinds[cell_at(edges, stops[stop])]] + excited
        waiting += sizes[stop]
        if gap < len(gaps) and stop + 1 == opens[gap]:
            for j in range(len(state)):
                inherited[gap, j] = state[j] + waiting
            gap += 1
    return Windows(g, backgrounds, stops, opens, decays, intensity, inherited)


@inlined_kernel
def send_out(
    g: Triggering, size: float, lag: float, states: Floats, row: int, scratch: Floats
) -> None:
    """Add to a row of `states` what is left of an event of this productivity after a lag."""
    write_decays(g.rates, g.per_octave, lag, scratch, 0)
    for j in range(len(g.rates)):
        states[row, j] += size * scratch[0, j]


@summing_kernel
def log_ratio_in_window(
    windows: Windows, gap: int, state: Floats, intensity: Floats, added: Floats
) -> float:
    """Carry a `state` through the window after a gap, and return its log likelihood ratio there.

    What it adds to the `intensity` of each event goes to `added`.
    """
    rates, weights, decays = windows.g.rates, windows.g.weights, windows.decays
    size = len(state)
    last = windows.opens[gap + 1] - 1
    total, product = 0.0, 1.0
    for j in range(size):
        total -= weights[j] * state[j] / rates[j]
    for stop in range(windows.opens[gap] + 1, last + 1):
        while size and abs(state[size - 1]) < _FADED:
            size -= 1
            state[size] = 0.0
        if size == 0:
            added[stop : last + 1] = 0.0
            break
        excited = 0.0
        for j in range(size):
            state[j] *= decays[stop, j]
            excited += weights[j] * state[j]
        added[stop] = excited
        if stop < last:
            product *= 1 + excited / intensity[stop]
            if not 1e-100 < product < 1e100:
                total, product = total + math.log(product), 1.0
    for j in range(size):
        total += weights[j] * state[j] / rates[j]
    return total + math.log(product)


@kernel
def log_ratio_in_windows(windows: Windows, sent: Floats, intensity: Floats, added: Floats) -> float:
    """Do the same for the states that are `sent` out of every gap."""
    decays, opens = windows.decays, windows.opens
    state = np.zeros(sent.shape[1])
    total = 0.0
    for gap in range(len(sent)):
        for j in range(len(state)):
            state[j] = state[j] * decays[opens[gap], j] + sent[gap, j]
        total += log_ratio_in_window(windows, gap, state, intensity, added)
    return total


@kernel
def immigration_rate(
    catalogue: Catalogue, windows: Windows, state: Floats, lag: float, t: float
) -> float:
    """Return the background at time t, and what a `state` from a `lag` earlier adds to it."""
    g, decays = windows.g, np.empty((1, len(state)))
    write_decays(g.rates, g.per_octave, lag, decays, 0)
    total = windows.backgrounds[catalogue.kinds[cell_at(catalogue.edges, t)]]
    for j in range(len(state)):
        total += g.weights[j] * state[j] * decays[0, j]
    return float(total)


@kernel
def new_forest() -> Forest:
    """Return one without events."""
    return [(0.0, 0.0, 0)][:0]


@kernel
def immigrant_times(
    catalogue: Catalogue, windows: Windows, gap: int, state: Floats, most: int, rng: Rng
) -> list[float]:
    """Draw the events in a gap that come from the background, or from the `state` at its start."""
    g = windows.g
    start, end = catalogue.gaps[gap]
    times = [0.0][:0]
    t, cell = start, cell_at(catalogue.edges, start)
    wait = rng.standard_exponential()
    while t < end and cell < len(catalogue.kinds) and len(times) <= most:
        rate = windows.backgrounds[catalogue.kinds[cell]]
        edge = min(catalogue.edges[cell + 1], end)
        if wait < rate * (edge - t):
            t += wait / rate
            wait = rng.standard_exponential()
            times.append(t)
        else:
            wait -= rate * (edge - t)
            t, cell = edge, cell + 1
    for j in range(len(state)):
        share = -math.expm1(-g.rates[j] * (end - start))
        left = g.weights[j] * state[j] * share / g.rates[j]
        while wait < left and len(times) <= most:
            left -= wait
            wait = rng.standard_exponential()
            times.append(start - math.log1p(-share * rng.random()) / g.rates[j])
        wait -= left
    return [each for each in times if start < each < end]


@inlined_kernel
def child_at(height: float, width: float, p: float, parent: float, area: float) -> float:
    """Return the time at which so much of the kernel has passed: always after the parent's."""
    return max(parent + lag_at_area(height, width, p, area), parent * (1 + 3e-16))


@kernel
def add_descendants(
    g: Triggering, gaps: Floats, end: float, forest: Forest, most_seen: int, most: int, rng: Rng
) -> int:
    """Add those of the forest's last event that are missed, and return how many would be seen.

    Gives up once that is over `most_seen`, or the forest is larger than `most`. Late children come
    first, and then their own, so a family that cannot stay in the gaps is soon found out.
    """
    height, width, p = g.height, g.width, g.p
    seen = 0
    waiting = [len(forest) - 1]
    while waiting:
        parent = waiting.pop()
        t, excess, _ = forest[parent]
        first = len(forest)
        size = math.exp(g.alpha * excess)
        area = area_up_to(height, width, p, end - t) - rng.standard_exponential() / size
        while area > 0:
            child = child_at(height, width, p, t, area)
            area -= rng.standard_exponential() / size
            if gap_at(gaps, child) >= 0:
                forest.append((child, draw_excess(g.mark_rate, g.most_excess, rng), parent))
            elif child < end:
                seen += 1
            if seen > most_seen:
                return seen
            if len(forest) > most:
                return TOO_MANY
        for place in range(len(forest) - 1, first - 1, -1):
            waiting.append(place)
    return seen


@kernel
def in_order(forest: Forest) -> Floats:
    """Return the events as rows, by time."""
    times = np.empty(len(forest))
    for place in range(len(forest)):
        times[place] = forest[place][TIME]
    missed = np.empty((len(forest), 2))
    for row, source in enumerate(np.argsort(times)):
        missed[row, TIME], missed[row, EXCESS] = times[source], forest[source][EXCESS]
    return missed


@kernel
def _across_gap(
    catalogue: Catalogue, windows: Windows, gap: int, states: Floats, most: int, rng: Rng
) -> tuple[Floats, int]:
    """Take each state to the end of the next window. Return log weights, and the events drawn.

    With marks, a share ε of the particles get one more immigrant with a uniform mark, so that a
    hidden main shock is met. By Mecke's formula the proposal's density over the process's own is
    then 1 - ε + ε Σ q(immigrant) / (intensity · mark density), over the immigrants.
    """
    g, gaps = windows.g, catalogue.gaps[gap : gap + 1]
    start, end = catalogue.gaps[gap]
    share = _SHOCK_SHARE if g.most_excess and g.alpha > 0 else 0.0
    uniform = 1 / ((end - start) * g.most_excess * mark_density_at_0(g.mark_rate, g.most_excess))
    logs = np.empty(len(states))
    scratch = np.empty((1, len(g.rates)))
    added = np.empty(len(windows.stops))
    drawn = 0
    for particle in range(len(states)):
        state = windows.inherited[gap] + states[particle]
        forest = new_forest()
        ratio = 1 - share
        immigrants = [
            (t, draw_excess(g.mark_rate, g.most_excess, rng))
            for t in immigrant_times(catalogue, windows, gap, state, most, rng)
        ]
        if share and rng.random() < share:
            immigrants.append((end - (end - start) * rng.random(), g.most_excess * rng.random()))
        for t, excess in immigrants:
            forest.append((t, excess, -1))
            # A family that passes all bounds would have flooded the window.
            if add_descendants(g, gaps, end, forest, any_int(1), most, rng) == TOO_MANY:
                ratio = np.inf
                break
            if share:
                rate = immigration_rate(catalogue, windows, state, t - start, t)
                ratio += share * uniform * math.exp(g.mark_rate * excess) / rate
        drawn += len(forest)
        if ratio == np.inf:
            logs[particle] = -np.inf
            continue
        for j in range(len(state)):
            states[particle, j] *= windows.decays[windows.opens[gap], j]
        for t, excess, _ in forest:
            send_out(g, math.exp(g.alpha * excess), end - t, states, particle, scratch)
        logs[particle] = log_ratio_in_window(
            windows, gap, states[particle], windows.intensity, added
        )
        logs[particle] -= math.log(ratio)
    return logs, drawn


def _particle_filter(
    catalogue: Catalogue, windows: Windows, particles: int, most: int, rng: Rng
) -> tuple[float, int]:
    """Return the log of an unbiased estimate of the likelihood ratio, and the events drawn."""
    states, weights = np.zeros((particles, len(windows.g.rates))), np.zeros(particles)
    total, drawn = 0.0, 0
    for gap in range(len(catalogue.gaps)):
        for first in range(0, particles, _FEWEST):
            checkpoint()
            batch = slice(first, first + _FEWEST)
            logs, count = _across_gap(catalogue, windows, gap, states[batch], most, rng)
            weights[batch] += np.fmax(logs, -np.inf)
            drawn += count
        if weights.max() == -np.inf:
            return -np.inf, drawn
        mean = float(logsumexp(weights)) - math.log(particles)
        total += mean
        weights -= mean
        if np.mean(np.exp(2 * weights)) > 2:  # Resample systematically.
            places = (np.arange(particles) + rng.random()).clip(max=np.exp(weights).sum() - 1e-9)
            states = states[np.searchsorted(np.cumsum(np.exp(weights)), places)]
            weights = np.zeros(particles)
    return total, drawn


def log_likelihood(
    catalogue: Catalogue, x: Floats, rng: Rng, most_particles: int = _MOST_PARTICLES
) -> tuple[float, float]:
    """Return the log density of what was seen, and its Monte Carlo standard error.

    It is that of the windows as if nothing was missed, plus the particle filter's log ratio.
    """
    fine = catalogue._replace(is_fine=True)
    if not len(catalogue.gaps):
        return log_density(fine, x, completed(fine, NOTHING_MISSED), NO_TABLE)[0], 0.0
    windows, seen = windows_at(catalogue, x), stretches_of(fine, x, NOTHING_MISSED)
    g, count = windows.g, len(catalogue.times)
    alone = seen.log_intensity.sum() - seen.compensator.sum() - g.mark_rate * catalogue.excess.sum()
    alone += count * math.log(mark_density_at_0(g.mark_rate, g.most_excess))
    hidden = np.diff(catalogue.gaps).sum()
    rate = max(count / (catalogue.end - hidden), windows.backgrounds.max())
    most = int(2000 + 30 * (count + hidden * rate))
    particles = _FEWEST
    while True:
        run = partial(_particle_filter, catalogue, windows, particles, most)
        logs, drawn = np.array(list(in_threads(run, rng.spawn(_RUNS), None))).T
        if logs.max() == -np.inf:
            return -np.inf, np.inf
        mean = float(logsumexp(logs)) - math.log(_RUNS)
        # Where weights collapse, the spread of the logs says more than that of the estimates.
        spread = max(np.exp(logs - mean).std(ddof=1), np.fmax(logs, mean - 20).std(ddof=1))
        error = float(spread / math.sqrt(_RUNS))
        work = _RUNS * particles * (count + 20 * len(catalogue.gaps))
        work += _COST_OF_MISSED * drawn.sum()
        affordable = min(_BUDGET / work / (len(g.rates) + 15), most_particles / particles)
        if (error < _AIM and particles > _FEWEST) or affordable < 2:
            return float(alone + mean), error
        particles = int(particles * max(min((1.2 * error / _AIM) ** 2, 100, affordable), 2))
