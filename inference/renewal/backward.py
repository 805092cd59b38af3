"""Draw the event before a given time t, from the density ∝ v(u) π(t - u).

`step_back` does it by quadrature and always works. `run_back` does it by rejection, many times
faster, for as long as the events stay in one gap.
"""

import numpy as np

from pointgap.inference.renewal.guide import (
    BEFORE,
    ENTRY,
    FAR,
    FIRST,
    FLOOR,
    LARGEST,
    NEAR,
    PEAK,
    SPLIT,
    TOP,
    Guide,
)
from pointgap.models.compiled import kernel
from pointgap.models.renewal.solver.gap import source
from pointgap.models.renewal.solver.legendre import NODES, ORDER, WEIGHTS, series, series_at
from pointgap.models.renewal.solver.outline import LOG_DENSITY, TIME, Outline, log_envelope
from pointgap.models.renewal.solver.pieces import END, SCALE, START, TERMS
from pointgap.models.renewal.solver.quadrature import log_mass
from pointgap.models.renewal.solver.stretch import direct_rule
from pointgap.models.renewal.solver.table import log_density
from pointgap.observations.arrays import Floats

ORIGIN = -1
"""In place of a piece: there is no earlier hidden event in the stretch."""
LEFT_GAP, STALLED, FULL = range(3)
"""Why `run_back` stopped."""
_FROM, _WIDTH, _ABOVE, _BELOW, _CUMULATIVE = range(5)
_PATIENCE, _MARGIN = 60, 1.1


@kernel
def _v_at(v: Floats, piece: int, t: float) -> float:
    return series(v[piece, TERMS:], (t - v[piece, START]) / (v[piece, END] - v[piece, START]))


@kernel
def _weigh(
    table: Floats, v: Floats, piece: int, low: float, high: float, t: float, survival: bool
) -> tuple[float, Floats]:
    """Return log ∫ v(u) π(t - u) du over (low, high), or with S, and that factor's polynomial."""
    factor = source(table, t - high, high - low, np.int64(1), survival)
    values, total = series_at(factor.function[0], NODES[ORDER, :ORDER].copy()), 0.0
    for q in range(ORDER):
        total += WEIGHTS[ORDER, q] * values[q] * _v_at(v, piece, high - (high - low) * NODES[ORDER, q])
    weight = v[piece, SCALE] + factor.scale + np.log(total * (high - low))
    return (weight if weight > -np.inf else -np.inf), factor.function[0]


@kernel
def _place_in(
    table: Floats, v: Floats, piece: int, t: float, survival: bool, factor: Floats, rng: np.random.Generator
) -> float:
    """Halve the piece at random until its polynomial `factor` is exact, then draw from that."""
    low, high = v[piece, START], min(v[piece, END], t)
    while abs(factor[-1]) + abs(factor[-2]) > 1e-5 * factor[0] and high - low > 1e-15 * t:
        middle = (low + high) / 2
        early, early_factor = _weigh(table, v, piece, low, middle, t, survival)
        late, factor = _weigh(table, v, piece, middle, high, t, survival)
        if rng.random() * (1 + np.exp(late - early)) < 1:
            high, factor = middle, early_factor
        else:
            low = middle
    top, u = 0.0, 0.5
    for place in range(17):
        top = max(top, series(factor, place / 16) * _v_at(v, piece, high - (high - low) * place / 16))
    for _ in range(100 * _PATIENCE):
        u = rng.random()
        if rng.random() * _MARGIN * top <= series(factor, u) * _v_at(v, piece, high - (high - low) * u):
            break
    return float(high - (high - low) * u)


@kernel
def step_back(
    law: Outline, guide: Guide, t: float, last: int, open_start: bool, survival: bool, rng: np.random.Generator
) -> tuple[int, float]:
    """Return the piece, no later than `last`, and the time of the event before t; or `ORIGIN`.

    With `survival`, t is the end of the record and not an event.
    """
    v, chosen, chosen_factor = guide.v, ORIGIN, np.empty(0)
    total = log_mass(direct_rule(law.table, t, int(open_start) + int(survival)))
    for piece in range(last, -1, -1):
        low, high = v[piece, START], min(v[piece, END], t)
        rest = guide.bounds[piece, LARGEST] + log_envelope(law, t - high)
        if rest + (np.log(t) if survival else 0.0) < total - 25:
            break
        if low < high and guide.bounds[piece, TOP] > 0:
            weight, factor = _weigh(law.table, v, piece, low, high, t, survival)
            total = np.logaddexp(total, weight)
            # Each piece takes over with its share so far, which makes the choice in one pass.
            if rng.random() < np.exp(weight - total):
                chosen, chosen_factor = piece, factor
    if chosen == ORIGIN:
        return ORIGIN, 0.0
    return chosen, _place_in(law.table, v, chosen, t, survival, chosen_factor, rng)


@kernel
def strips_over(law: Outline) -> Floats:
    """Return a staircase above π, and one below it, to propose intervals from."""
    curve, total = law.curve, 0.0
    strips = np.empty((len(curve) + 1, 5))
    for row in range(len(strips)):
        low = curve[row - 1, TIME] if row else 0.0
        high = curve[row, TIME] if row < len(curve) else low
        ends = curve[max(row - 1, 0), LOG_DENSITY], curve[min(row, len(curve) - 1), LOG_DENSITY]
        strips[row, _FROM], strips[row, _WIDTH] = low, high - low
        strips[row, _ABOVE], strips[row, _BELOW] = np.exp(max(ends)) * _MARGIN, np.exp(min(ends))
        strips[row, _CUMULATIVE] = total = total + strips[row, _ABOVE] * (high - low)
    return strips


@kernel
def _last_at_most(rows: Floats, column: int, low: int, high: int, value: float) -> int:
    """Return the last of the rows `low` to `high` whose `column` is at most `value`, or `low`."""
    while low < high:
        middle = (low + high + 1) // 2
        if rows[middle, column] <= value:
            low = middle
        else:
            high = middle - 1
    return low


@kernel
def run_back(
    table: Floats, strips: Floats, guide: Guide, piece: int, t: float, out: Floats, rng: np.random.Generator
) -> tuple[int, int, float, int]:
    """Write the events before t into `out`; return their number, the last piece and time, and why.

    The weight of leaving the gap is the inflow at t. Nearby events are proposed from π, and
    distant ones from v, so that neither one's spike at zero spoils the bound.
    """
    v, first_events, bounds, links, _ = guide
    count, misses, area = 0, 0, strips[-1, _CUMULATIVE]
    while count < len(out) and misses < _PATIENCE:
        entry, near, split = bounds[piece, ENTRY], bounds[piece, NEAR], links[piece, SPLIT]
        misses += 1
        pick = rng.random() * (entry + near * area + bounds[piece, FAR])
        if pick < entry:
            place = (t - v[piece, START]) / (v[piece, END] - v[piece, START])
            if pick < series(first_events[piece], place):
                return count, piece, t, LEFT_GAP
            continue
        if pick < entry + near * area:
            pick = (pick - entry) / near
            row = _last_at_most(strips, _CUMULATIVE, np.int64(0), len(strips) - 2, pick)
            interval = strips[row + 1, _FROM] + (pick - strips[row, _CUMULATIVE]) / strips[row + 1, _ABOVE]
            earlier = t - interval
            if not earlier > v[split, START]:
                continue
            found = _last_at_most(v, START, split, piece, earlier)
            height = rng.random() * strips[row + 1, _ABOVE] * near
            if height > strips[row + 1, _BELOW] * bounds[found, FLOOR]:
                if height > np.exp(log_density(table, interval)) * _v_at(v, found, earlier):
                    continue
        else:
            pick = (pick - entry - near * area) / bounds[piece, PEAK]
            found = _last_at_most(bounds, BEFORE, links[piece, FIRST], split - 1, pick)
            earlier = v[found, START] + (pick - bounds[found, BEFORE]) / bounds[found, TOP]
            height = rng.random() * bounds[piece, PEAK] * bounds[found, TOP]
            if not height < np.exp(log_density(table, t - earlier)) * _v_at(v, found, earlier):
                continue
        out[count], piece, t = earlier, found, earlier
        count, misses = count + 1, 0
    return count, piece, t, FULL if count == len(out) else STALLED
