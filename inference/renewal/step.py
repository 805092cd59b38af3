"""Draw the event before a time t, from the density ∝ v(u) π(t - u) over the whole stretch."""

import numpy as np

from pointgap.inference.renewal.guide import LARGEST, TOP, Guide, last_at_most, v_at
from pointgap.models.compiled import any_int, kernel
from pointgap.models.renewal.solver.gap import source
from pointgap.models.renewal.solver.legendre import NODES, ORDER, WEIGHTS, series, series_at
from pointgap.models.renewal.solver.outline import Outline, log_envelope
from pointgap.models.renewal.solver.pieces import END, SCALE, START
from pointgap.models.renewal.solver.quadrature import log_mass
from pointgap.models.renewal.solver.stretch import direct_rule
from pointgap.models.table import log_density
from pointgap.observations.arrays import Floats

ORIGIN = -1
"""In place of a piece: there is no earlier hidden event in the stretch."""
_PIECE, _BEFORE, _CEILING = range(3)
_MOST_TRIES, _MARGIN = 10_000, 1.2


@kernel
def _weigh(
    table: Floats, v: Floats, piece: int, low: float, high: float, t: float, survival: bool
) -> tuple[float, Floats]:
    """Return log ∫ v(u) π(t - u) du over (low, high), or with S, and that factor's polynomial."""
    factor = source(table, t - high, high - low, any_int(1), survival)
    values, total = series_at(factor.function[0], NODES[ORDER, :ORDER].copy()), 0.0
    for q in range(ORDER):
        total += (
            WEIGHTS[ORDER, q] * values[q] * v_at(v, piece, high - (high - low) * NODES[ORDER, q])
        )
    weight = v[piece, SCALE] + factor.scale + np.log(total * (high - low))
    return (weight if weight > -np.inf else -np.inf), factor.function[0]


@kernel
def _place_in(
    table: Floats, v: Floats, piece: int, t: float, survival: bool, rng: np.random.Generator
) -> float:
    """Halve the piece at random until its polynomial `factor` is exact, then draw from that."""
    low, high = v[piece, START], min(v[piece, END], t)
    factor = source(table, t - high, high - low, any_int(1), survival).function[0]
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
        top = max(
            top, series(factor, place / 16) * v_at(v, piece, high - (high - low) * place / 16)
        )
    for _ in range(_MOST_TRIES):
        u = rng.random()
        if rng.random() * _MARGIN * top <= series(factor, u) * v_at(
            v, piece, high - (high - low) * u
        ):
            break
    return float(high - (high - low) * u)


@kernel
def _ceiling(law: Outline, nearest: float, farthest: float) -> float:
    """Return a bound on log π over these intervals if π is nearly flat there, or else NaN."""
    holds_peak = nearest < law.beat + 2 * law.jitter and farthest > law.beat - 2 * law.jitter
    if farthest > 2 * nearest or (holds_peak and farthest - nearest > law.jitter):
        return np.nan
    ends = log_density(law.table, nearest), log_density(law.table, farthest)
    return float(max(ends) + np.log(_MARGIN)) if abs(ends[0] - ends[1]) < 1.5 else np.nan


@kernel
def candidates(
    law: Outline, guide: Guide, t: float, last: int, open_start: bool, survival: bool
) -> Floats:
    """Weigh the origin and the pieces up to `last`, as homes of the event before t.

    A row has the piece, the share of the weight before it, and the ceiling on log π that its
    weight rests on; NaN if the weight is exact. With `survival`, t is the end of the record.
    """
    v, bounds, rows, count = guide.v, guide.bounds, np.empty((last + 2, 3)), 1
    best = log_mass(direct_rule(law.table, t, int(open_start) + int(survival)))
    rows[0, _PIECE], rows[0, _BEFORE], rows[0, _CEILING] = ORIGIN, best, np.nan
    for piece in range(last, -1, -1):
        low, high = v[piece, START], min(v[piece, END], t)
        if count % 4 == 0:
            rest = bounds[piece, LARGEST] + log_envelope(law, t - high)
            if rest + (np.log(t) if survival else 0.0) < best - 25:
                break
        if low < high and bounds[piece, TOP] > 0:
            ceiling = np.nan if survival else _ceiling(law, t - high, t - low)
            if np.isnan(ceiling):
                weight = _weigh(law.table, v, piece, low, high, t, survival)[0]
            else:
                weight = ceiling + v[piece, SCALE] + np.log(bounds[piece, TOP] * (high - low))
            rows[count, _PIECE], rows[count, _BEFORE], rows[count, _CEILING] = (
                piece,
                weight,
                ceiling,
            )
            best, count = max(best, weight), count + 1
    total = 0.0
    for row in range(count):
        rows[row, _BEFORE], total = total, total + np.exp(rows[row, _BEFORE] - best)
    for row in range(count):
        rows[row, _BEFORE] /= total
    return rows[:count]


@kernel
def step_back(
    table: Floats, guide: Guide, rows: Floats, t: float, survival: bool, rng: np.random.Generator
) -> tuple[int, float]:
    """Return the piece and time of the event before t, or `ORIGIN`, from its `candidates`."""
    v, piece, earlier = guide.v, ORIGIN, 0.0
    for _ in range(_MOST_TRIES):
        row = last_at_most(rows, any_int(_BEFORE), any_int(0), len(rows) - 1, rng.random())
        piece, ceiling = int(rows[row, _PIECE]), rows[row, _CEILING]
        if piece == ORIGIN:
            break
        if np.isnan(ceiling):
            return piece, _place_in(table, v, piece, t, survival, rng)
        earlier = v[piece, START] + rng.random() * (min(v[piece, END], t) - v[piece, START])
        density = np.exp(log_density(table, t - earlier) - ceiling) * v_at(v, piece, earlier)
        if rng.random() * guide.bounds[piece, TOP] < density:
            break
    return piece, earlier
