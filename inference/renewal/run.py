"""Draw a run of events backwards through one gap, by rejection: the quick way, while it works."""

import numpy as np

from pointgap.inference.renewal.guide import (
    BEFORE,
    ENTRY,
    FAR,
    FIRST,
    FLOOR,
    NEAR,
    PEAK,
    SPLIT,
    TOP,
    Guide,
    last_at_most,
    v_at,
)
from pointgap.models.compiled import any_int, kernel
from pointgap.models.renewal.solver.legendre import series
from pointgap.models.renewal.solver.outline import LOG_DENSITY, TIME, Outline
from pointgap.models.renewal.solver.pieces import END, START
from pointgap.models.table import log_density
from pointgap.observations.arrays import Floats

LEFT_GAP, STALLED, FULL = range(3)
"""Why `run_back` stopped."""
_FROM, _ABOVE, _BELOW, _CUMULATIVE = range(4)
_PATIENCE, _MARGIN = 60, 1.1


@kernel
def strips_over(law: Outline) -> Floats:
    """Return a staircase above π, and one below it, to propose intervals from."""
    curve, total = law.curve, 0.0
    strips = np.empty((len(curve) + 1, 4))
    for row in range(len(strips)):
        low = curve[row - 1, TIME] if row else 0.0
        high = curve[row, TIME] if row < len(curve) else low
        ends = curve[max(row - 1, 0), LOG_DENSITY], curve[min(row, len(curve) - 1), LOG_DENSITY]
        strips[row, _FROM] = low
        strips[row, _ABOVE], strips[row, _BELOW] = np.exp(max(ends)) * _MARGIN, np.exp(min(ends))
        strips[row, _CUMULATIVE] = total = total + strips[row, _ABOVE] * (high - low)
    return strips


@kernel
def run_back(
    table: Floats,
    strips: Floats,
    guide: Guide,
    piece: int,
    t: float,
    out: Floats,
    rng: np.random.Generator,
) -> tuple[int, int, float, int]:
    """Write the events before t into `out`; return their number, the last piece and time, and why.

    The weight of leaving the gap is the inflow at t. Nearby events are proposed from π, and
    distant ones from v, so that neither one's spike at zero spoils the bound.
    """
    v, first_events, bounds, links = guide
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
            row = last_at_most(strips, any_int(_CUMULATIVE), any_int(0), len(strips) - 2, pick)
            interval = (
                strips[row + 1, _FROM] + (pick - strips[row, _CUMULATIVE]) / strips[row + 1, _ABOVE]
            )
            earlier = t - interval
            if not earlier > v[split, START]:
                continue
            found = last_at_most(v, any_int(START), split, piece, earlier)
            height = rng.random() * strips[row + 1, _ABOVE] * near
            if height > strips[row + 1, _BELOW] * bounds[found, FLOOR] and height > np.exp(
                log_density(table, interval)
            ) * v_at(v, found, earlier):
                continue
        else:
            pick = (pick - entry - near * area) / bounds[piece, PEAK]
            found = last_at_most(bounds, any_int(BEFORE), links[piece, FIRST], split - 1, pick)
            earlier = v[found, START] + (pick - bounds[found, BEFORE]) / bounds[found, TOP]
            height = rng.random() * bounds[piece, PEAK] * bounds[found, TOP]
            if not height < np.exp(log_density(table, t - earlier)) * v_at(v, found, earlier):
                continue
        out[count], piece, t = earlier, found, earlier
        count, misses = count + 1, 0
    return count, piece, t, FULL if count == len(out) else STALLED
