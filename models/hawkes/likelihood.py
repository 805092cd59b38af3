"""The log density of a complete record, Σ log λ(tᵢ) - ∫ λ, in time linear in the events.

For each rate r of the kernel, the state S(t) = Σ exp(alpha · excess) exp(-r (t - tᵢ)) over earlier
events passes from one event to the next by one product (Ozaki 1979). Events at the present time
wait outside the state, so equal times do not excite each other.
"""

import math
from typing import NamedTuple

import numpy as np

from pointgap.models.compiled import kernel, summing_kernel
from pointgap.models.hawkes.triggering import (
    ALPHA,
    BACKGROUND,
    COEFFICIENTS,
    EXCESS,
    MARK_RATE,
    POWER,
    SIZE,
    TIME,
    TIME_SCALE,
    Catalogue,
    Complete,
    Triggering,
    backgrounds_at,
    mark_density_at_0,
    omori_weights,
    triggering_at,
    write_decays,
)
from pointgap.observations.arrays import Floats

NO_TABLE = np.zeros((0, 0))
_STEP = 1e-5


@kernel
def _exponential(
    g: Triggering, events: Complete, end: float, backgrounds: Floats, inverses: Floats, out: Floats
) -> float:
    """Return Σ log λ less the triggered part of ∫ λ. Add 1 / λ to `inverses`, by kind of cell."""
    times, kinds = events.times, events.kinds
    decay, height = g.rates[0], g.height
    state = aged = waiting = 0.0  # `aged` weighs each event by its lag.
    by_state = by_age = last = 0.0
    total, product = 0.0, 1.0  # Σ log λ is total + log(product), which saves most logarithms.
    for i in range(len(times) + 1):
        lag = (times[i] if i < len(times) else end) - last
        if lag > 0 or i == len(times):
            kept = math.exp(-decay * lag) if decay * lag < 140 else 0.0
            state = (state + waiting) * kept
            aged = aged * kept + lag * state
            waiting = 0.0
        if i < len(times):
            intensity = backgrounds[kinds[i]] + height * state
            inverse = 1 / intensity
            product *= intensity
            if not 1e-100 < product < 1e100:
                total, product = total + math.log(product), 1.0
            inverses[kinds[i]] += inverse
            by_state += state * inverse
            by_age += aged * inverse
            waiting += 1
            last = times[i]
    triggered = height / decay * (len(times) - state)
    out[SIZE] = height * by_state - triggered
    out[TIME_SCALE] = height * (by_state - decay * by_age - aged)
    return float(total + math.log(product) - triggered)


@summing_kernel
def _omori(
    g: Triggering,
    events: Complete,
    end: float,
    backgrounds: Floats,
    inverses: Floats,
    out: Floats,
    table: Floats,
) -> float:
    """Return the same. A `table` of decays with too few columns is not used."""
    times, excess, kinds = events
    rates, weights = g.rates, g.weights
    size = len(rates)
    # What is `marked` weighs each event by its excess too, and so is a derivative by alpha.
    state, marked, by_weight = np.zeros(size), np.zeros(size), np.zeros(size)
    is_known = table.shape[1] >= size and g.per_octave == 1
    decays = table if is_known else np.empty((1, size))
    total, product = 0.0, 1.0
    by_alpha = last = 0.0
    waiting = all_sizes = excited = 0.0
    waiting_marked = all_marked = excited_marked = 0.0
    for i in range(len(times)):
        if times[i] > last:
            row = i if is_known else 0
            excited = excited_marked = 0.0
            if not is_known:
                write_decays(rates, g.per_octave, times[i] - last, decays, row)
            for j in range(size):
                state[j] = (state[j] + waiting) * decays[row, j]
                marked[j] = (marked[j] + waiting_marked) * decays[row, j]
                excited += weights[j] * state[j]
                excited_marked += weights[j] * marked[j]
            waiting = waiting_marked = 0.0
            last = times[i]
        intensity = backgrounds[kinds[i]] + excited
        inverse = 1 / intensity
        product *= intensity
        if not 1e-100 < product < 1e100:
            total, product = total + math.log(product), 1.0
        for j in range(size):
            by_weight[j] += state[j] * inverse
        inverses[kinds[i]] += inverse
        by_alpha += excited_marked * inverse
        productivity = math.exp(g.alpha * excess[i])
        waiting += productivity
        waiting_marked += productivity * excess[i]
        all_sizes += productivity
        all_marked += productivity * excess[i]
    for j in range(size):
        kept = math.exp(-rates[j] * (end - last))
        spent = (all_sizes - (state[j] + waiting) * kept) / rates[j]
        by_alpha -= weights[j] * (all_marked - (marked[j] + waiting_marked) * kept) / rates[j]
        by_weight[j] -= spent
        total -= weights[j] * spent
        out[SIZE] += weights[j] * by_weight[j]
    for step in (_STEP, -_STEP):
        wider = omori_weights(rates, g.per_octave, g.width * math.exp(step), g.p)
        steeper = omori_weights(rates, g.per_octave, g.width, g.p * math.exp(step))
        for j in range(size):
            out[TIME_SCALE] += g.height * wider[j] * by_weight[j] / (2 * step)
            out[POWER] += g.height * steeper[j] * by_weight[j] / (2 * step)
    out[ALPHA] = by_alpha
    return total + math.log(product)


@summing_kernel
def log_density(
    catalogue: Catalogue, x: Floats, events: Complete, table: Floats
) -> tuple[float, Floats]:
    """Return Σ log λ - ∫ λ + Σ log f(mark) up to the catalogue's end, and its gradient by x."""
    g, rates = triggering_at(catalogue, x), backgrounds_at(catalogue, x)
    gradient, inverses = np.zeros(len(x)), np.zeros(len(rates))
    columns = catalogue.columns
    if not g.height < np.inf:
        return -np.inf, gradient
    if catalogue.is_omori:
        value = _omori(g, events, catalogue.end, rates, inverses, gradient, table)
    else:
        value = _exponential(g, events, catalogue.end, rates, inverses, gradient)
    for kind in range(len(rates)):
        value -= rates[kind] * catalogue.lengths[kind]
        gradient[BACKGROUND] += rates[kind] * (inverses[kind] - catalogue.lengths[kind])
    # Raising the factor in one place lowers it everywhere, since its average stays 1.
    per_share = gradient[BACKGROUND] * math.exp(-x[BACKGROUND])
    for kind in range(len(rates)):
        surplus = inverses[kind] - catalogue.lengths[kind] - per_share * catalogue.shares[kind]
        for j in range(columns.shape[1]):
            gradient[COEFFICIENTS + j] += rates[kind] * surplus * columns[kind, j]
    if g.most_excess:
        count, reach = len(events.times), g.mark_rate * g.most_excess
        decayed = g.mark_rate * events.excess.sum()
        value += count * math.log(mark_density_at_0(g.mark_rate, g.most_excess)) - decayed
        gradient[MARK_RATE] = count * (1 - reach / math.expm1(reach)) - decayed
    return (value if value < np.inf else -np.inf), gradient


class Stretches(NamedTuple):
    """The density cut at the events that were seen. A last stretch ends with the catalogue."""

    log_intensity: Floats
    """At that event; 0 for the last."""
    compensator: Floats
    """The integral of the intensity over what was watched."""
    unseen: Floats
    """The log density of the events missed in the stretch, and of all its marks."""


@summing_kernel
def stretches_of(catalogue: Catalogue, x: Floats, missed: Floats) -> Stretches:
    """Walk through the events, the gaps' ends and the cells of the background in order."""
    g, backgrounds = triggering_at(catalogue, x), backgrounds_at(catalogue, x)
    times, gaps, edges = catalogue.times, catalogue.gaps, catalogue.edges
    logs = np.zeros(len(times) + 1)
    watched = np.zeros(len(times) + 1)
    unseen = np.zeros(len(times) + 1)
    size = len(g.rates)
    state, decays = np.zeros(size), np.empty((1, size))
    areas = g.weights / g.rates
    log_mark = math.log(mark_density_at_0(g.mark_rate, g.most_excess))
    seen = taken = sides = cell = 0  # How many of each have been passed.
    now = waiting = excited = 0.0
    for _ in range(len(times) + len(missed) + 2 * len(gaps) + 1):
        of_seen = times[seen] if seen < len(times) else np.inf
        of_missed = missed[taken, TIME] if taken < len(missed) else np.inf
        of_gap = gaps[sides // 2, sides % 2] if sides < 2 * len(gaps) else np.inf
        t = min(of_seen, of_missed, of_gap, catalogue.end)
        if t > now:
            write_decays(g.rates, g.per_octave, t - now, decays, 0)
            excited = spent = 0.0
            for j in range(size):
                spent += areas[j] * (state[j] + waiting) * (1 - decays[0, j])
                state[j] = (state[j] + waiting) * decays[0, j]
                excited += g.weights[j] * state[j]
            while cell + 2 < len(edges) and edges[cell + 1] <= t:
                spent += backgrounds[catalogue.kinds[cell]] * (edges[cell + 1] - now)
                cell += 1
                now = edges[cell]
            spent += backgrounds[catalogue.kinds[cell]] * (t - now)
            if sides % 2:
                unseen[seen] -= spent
            else:
                watched[seen] += spent
            now = t
            waiting = 0.0
        if t == min(of_seen, of_missed):
            log_intensity = math.log(backgrounds[catalogue.kinds[cell]] + excited)
            excess = catalogue.excess[seen] if t == of_seen else missed[taken, EXCESS]
            waiting += math.exp(g.alpha * excess)
            unseen[seen] += log_mark - g.mark_rate * excess
            if t == of_seen:
                logs[seen] = log_intensity
                seen += 1
            else:
                unseen[seen] += log_intensity
                taken += 1
        else:
            sides += 1
    return Stretches(logs, watched, unseen)
