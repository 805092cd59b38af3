"""Draw a run of events backwards through one gap, by rejection: the quick way, while it works.

The event before t has a density proportional to v(u) π(t - u). Two step functions bound it:
`Strips` cover π, and an `Envelope` covers v. Each has a squeeze below it, so that most proposals
are accepted without evaluating either, and a guide table, which finds a step without a search.

The kernels in the inner loop take one or two arrays and no tuple of them. numba then drops their
reference counting, which would cost several times what drawing an event does.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pointgap.inference.renewal.renewal_density import FIRST, HEIGHT, RenewalDensity, v_at
from pointgap.models.compiled import any_int, inlined_kernel, kernel
from pointgap.models.renewal.solver.history import END, START, TERMS
from pointgap.models.renewal.solver.quadrature import ORDER, series, series_bound
from pointgap.models.renewal.solver.tabulated_law import (
    LOG_DENSITY,
    LOG_ENVELOPE,
    TIME,
    TabulatedLaw,
    log_envelope,
)
from pointgap.models.table import log_density
from pointgap.observations.arrays import Floats, Ints

type Guide = NDArray[np.uint32]
"""Unsigned, which spares numba the check for counting from the end."""

KEY = 0
"""The column that a guide table is for."""
_SLOTS_PER_ROW = 8


@inlined_kernel
def bisect_rows(rows: Floats, column: int, low: int, high: int, value: float) -> int:
    """Return the last of the rows `low` to `high` whose `column` is at most `value`, or `low`."""
    while low < high:
        middle = (low + high + 1) // 2
        if rows[middle, column] <= value:
            low = middle
        else:
            high = middle - 1
    return low


@kernel
def guide_table(rows: Floats, end: float) -> tuple[Guide, float]:
    """Cut [0, end] into equal slots; return the last row before each, and the slots per unit."""
    guide = np.empty(_SLOTS_PER_ROW * len(rows) + 3, np.uint32)
    row = 0
    scale = _SLOTS_PER_ROW * len(rows) / end
    for slot in range(len(guide)):
        while row + 1 < len(rows) and rows[row + 1, KEY] * scale < slot:
            row += 1
        guide[slot] = row
    return guide, scale


@inlined_kernel
def look_up(rows: Floats, guide: Guide, scale: float, value: float) -> int:
    """Return the last row whose key is at most `value`, which lies in the guide's range."""
    slot = np.uint32(value * scale)
    row = bisect_rows(rows, any_int(KEY), any_int(guide[slot]), any_int(guide[slot + 1]), value)
    return any_int(np.uint32(row))  # type: ignore[arg-type]


_SHARE_BEFORE, _LEFT, _SLOPE, _BOTTOM, _CEILING = range(5)
_STRIDE, _SMALLEST_CAP, _LARGEST_CAP = 8, 2e-5, 0.04


class Strips(NamedTuple):
    """Rectangles that cover π, from which one uniform number nearly always gives an interval.

    Each strip of time has a core, which lies wholly under π, and on it a cap, which π passes
    through. Only a point in a cap needs π itself.
    """

    rows: Floats
    """The cores, then the caps: the share of the area before each, where it starts, its width
    over its share, and its bottom and top."""
    guide: Guide
    scale: float
    area: float
    table: Floats


@kernel
def _staircase(law: TabulatedLaw, largest_cap: float) -> list[tuple[float, float, float, float]]:
    """Halve strips until their caps are small; return their starts, widths and bounds on π."""
    curve = law.curve
    steps = []
    pending = [(0.0, 0.0) for _ in range(0)]
    for row in range(len(curve) - 1, 0, -_STRIDE):
        pending.append((curve[row, TIME], curve[row, LOG_DENSITY]))
    low, at_low = curve[0, TIME], curve[0, LOG_DENSITY]
    while len(pending) > 0:
        high, at_high = pending[-1]
        middle = (low + high) / 2
        at_middle = log_density(law.table, middle)
        # A parabola strays from its ends and middle by at most a quarter of this.
        bend = abs(at_middle - (at_low + at_high) / 2)
        bend = bend if bend < np.inf else 0.0
        below = np.exp(min(at_low, at_middle, at_high) - bend)
        above = np.exp(max(at_low, at_middle, at_high) + bend)
        if (above - below) * (high - low) > largest_cap and low < middle < high:
            pending.append((middle, at_middle))
            continue
        if low < high and above < np.inf:
            steps.append((low, high - low, below, above))
        low, at_low = pending.pop()
    return steps


@kernel
def strips_over(law: TabulatedLaw, events: float) -> Strips:
    """Cover π as tightly as pays for drawing about so many `events`."""
    steps = _staircase(law, min(max(4 / events, _SMALLEST_CAP), _LARGEST_CAP))
    rows = np.empty((2 * len(steps), 5))
    area = 0.0
    for row in range(len(rows)):
        is_cap = row >= len(steps)
        low, width, below, above = steps[row - is_cap * len(steps)]
        bottom, top = (below, above) if is_cap else (0.0, below)
        rows[row, _SHARE_BEFORE], rows[row, _LEFT] = area, low
        rows[row, _BOTTOM], rows[row, _CEILING] = bottom, top
        area += width * (top - bottom)
    for row in range(len(rows)):
        rows[row, _SHARE_BEFORE] /= area
        rows[row, _SLOPE] = area / (rows[row, _CEILING] - rows[row, _BOTTOM])
    guide, scale = guide_table(rows, 1.0)
    return Strips(rows, guide, scale, area, law.table)


@kernel
def _is_under_density(strips: Strips, row: int, interval: float, uniform: float) -> bool:
    """Say whether a point in the cap of this `row`, a `uniform` share of its height up, counts."""
    bottom, top = strips.rows[row, _BOTTOM], strips.rows[row, _CEILING]
    return bool(bottom + uniform * (top - bottom) < np.exp(log_density(strips.table, interval)))


FROM, FLOOR, TOTAL, NEAR, EDGE, TOP, FLAT_SINCE, GAIN, ENTRY, PEAK, BEFORE, PIECE, SPLIT = range(13)
"""Columns of the parts.

FROM, PIECE       where the part starts, and the piece of v that holds it
FLOOR, TOP        the least and greatest v on it
SPLIT, EDGE       how many parts back near meets far, and the time there
NEAR, PEAK        the greatest v from the edge up to here, and the greatest π back beyond the edge
BEFORE            the sum of TOP times width over the gap's earlier parts
ENTRY             the greatest inflow on it
TOTAL             the bound on all the weight: near, entry and far, over the area of the strips
FLAT_SINCE, GAIN  a time since which all is near and v is flat, and the greatest TOTAL / FLOOR since
"""
_DEGREE = np.arange(ORDER)
_CURVATURE = np.sqrt(2 * _DEGREE + 1) * (_DEGREE**2 - 1) * _DEGREE * (_DEGREE + 2) / 2
"""The greatest |φ_m''|."""
_MOST_PARTS, _VISITS_PER_PART, _LOG_RARE, _MOST_GAIN = 64, 1.0, -14.0, 1.01


class Envelope(NamedTuple):
    """The pieces of a renewal density, each cut into equal parts."""

    parts: Floats
    firsts: Ints
    """Piece i has the parts from firsts[i] up to firsts[i + 1]."""
    guide: Guide
    scale: float


@kernel
def _first_parts(renewal: RenewalDensity, entries: Floats, events: float) -> Ints:
    """Give more parts to the pieces where more events fall and the bounds are looser."""
    v, first_events, sizes, links = renewal
    masses = np.zeros(len(v))
    gaps = 0
    for i in range(len(v)):
        masses[links[i, FIRST]] += sizes[i, HEIGHT] * (v[i, END] - v[i, START])
        gaps += links[i, FIRST] == i
    firsts = np.zeros(len(v) + 1, np.int64)
    for i in range(len(v)):
        slack = sizes[i, HEIGHT] - v[i, TERMS] + entries[i] - first_events[i, 0]
        misses = events / gaps * slack * (v[i, END] - v[i, START]) / masses[links[i, FIRST]]
        count = min(np.sqrt(misses / _VISITS_PER_PART), float(_MOST_PARTS))
        firsts[i + 1] = firsts[i] + (int(count) if count > 2 else 1)
    return firsts


@kernel
def _bound_series(coefficients: Floats, top: float, parts: Floats, column: int) -> None:
    """Write the least and the greatest that a series under `top` can be on equal `parts`.

    They go to FLOOR and to `column`.
    """
    count = len(parts)
    if count == 1:
        parts[0, FLOOR] = 2 * coefficients[0] - top
        parts[0, column] = top
        return
    sag = 0.0
    for m in range(ORDER):
        sag += abs(coefficients[m]) * _CURVATURE[m] / (8 * count**2)
    right = series(coefficients, 0.0)
    for j in range(count):
        left = right
        right = series(coefficients, (j + 1) / count)
        parts[j, FLOOR] = min(left, right) - sag
        parts[j, column] = max(min(max(left, right) + sag, top), 0.0)


@kernel
def _split_near_from_far(law: TabulatedLaw, area: float, parts: Floats) -> None:
    """Split what lies before each of one gap's parts into near and far, and bound both."""
    reach = np.inf
    for row in range(len(law.curve) - 1, -1, -1):
        if law.curve[row, LOG_ENVELOPE] > _LOG_RARE:
            break
        reach = law.curve[row, TIME]
    peak_at_reach = 1.15 * np.exp(_LOG_RARE) / reach
    all_near = 0.0
    half = 0
    # The parts from `half` on that no later one tops, so that the first is their maximum.
    tallest = np.empty(len(parts), np.int64)
    front = back = 0
    for i in range(len(parts)):
        start = parts[i, FROM]
        if i:
            width = start - parts[i - 1, FROM]
            parts[i, BEFORE] = parts[i - 1, BEFORE] + parts[i - 1, TOP] * width
        edge = max((parts[0, FROM] + start) / 2, start - reach)
        while half + 1 < i and parts[half + 1, FROM] <= edge:
            half += 1
        while back > front and parts[tallest[back - 1], TOP] <= parts[i, TOP]:
            back -= 1
        tallest[back] = i
        back += 1
        while tallest[front] < half:
            front += 1
        split = half
        near = parts[tallest[front], TOP]
        all_near = max(all_near, parts[i, TOP])
        distance = start - parts[split, FROM]
        peak = peak_at_reach
        if distance < reach and near < 0.999 * all_near:
            peak = 1.15 * np.exp(log_envelope(law, distance)) / distance
        far = peak * parts[split, BEFORE] / area
        if not near + far < 0.999 * all_near:
            split = 0
            near = all_near
            far = 0.0
        parts[i, SPLIT], parts[i, EDGE] = i - split, parts[split, FROM]
        parts[i, NEAR], parts[i, PEAK] = near, peak
        parts[i, TOTAL] = near + parts[i, ENTRY] / area + far


@kernel
def _find_flat_spells(parts: Floats) -> None:
    """Join one gap's parts into spells over which one pair of bounds is tight."""
    flat_since = np.inf
    floor = total = 0.0
    for i in range(len(parts)):
        floor = min(floor, parts[i, FLOOR])
        total = max(total, parts[i, TOTAL])
        if not total < _MOST_GAIN * floor:
            flat_since = parts[i, FROM]
            floor = parts[i, FLOOR]
            total = parts[i, TOTAL]
        flat_since = max(flat_since, parts[i, EDGE])
        parts[i, FLAT_SINCE] = flat_since if floor > 0 else np.inf
        parts[i, GAIN] = total / floor


@kernel
def envelope_over(
    law: TabulatedLaw, renewal: RenewalDensity, area: float, events: float
) -> Envelope:
    """Bound v as tightly as pays for drawing about so many `events` from it."""
    v = renewal.v
    entries = np.empty(len(renewal.v))
    for i in range(len(v)):
        entries[i] = series_bound(renewal.inflow[i])
    firsts = _first_parts(renewal, entries, events)
    parts = np.zeros((firsts[-1], SPLIT + 1))
    for i in range(len(v)):
        of_piece = parts[firsts[i] : firsts[i + 1]]
        _bound_series(renewal.inflow[i], entries[i], of_piece, any_int(ENTRY))
        _bound_series(v[i, TERMS:], renewal.sizes[i, HEIGHT], of_piece, any_int(TOP))
        for j in range(len(of_piece)):
            of_piece[j, FROM] = v[i, START] + (v[i, END] - v[i, START]) * j / len(of_piece)
            of_piece[j, PIECE] = i
        if i + 1 == len(v) or renewal.links[i + 1, FIRST] > i:
            in_gap = parts[firsts[renewal.links[i, FIRST]] : firsts[i + 1]]
            _split_near_from_far(law, area, in_gap)
            _find_flat_spells(in_gap)
    guide, scale = guide_table(parts, v[-1, END])
    return Envelope(parts, firsts, guide, scale)


LEFT_GAP, STALLED, FULL = range(3)
"""Why `run_back` stopped."""
_PATIENCE = 300


@kernel
def run_back(
    strips: Strips,
    renewal: RenewalDensity,
    envelope: Envelope,
    piece: int,
    t: float,
    out: Floats,
    free: int,
    rng: np.random.Generator,
) -> tuple[int, int, float, int]:
    """Write t and the events before it, from their gap's start, backwards into `out[:free]`.

    Returns how much is still free, the last piece and time, and why it stopped. If `out` is full,
    that last event is still to be written.

    The weight of leaving the gap is the inflow at t. Nearby events are proposed from π, and
    distant ones from v, so that neither one's spike at zero spoils the bound.
    """
    v = renewal.v
    parts, firsts, guide, scale = envelope
    rows, strip_guide = strips.rows, strips.guide

    def propose() -> float:
        """Return an interval with density π / area, and with the rest of the chance infinity."""
        pick = rng.random()
        row = look_up(rows, strip_guide, strips.scale, pick)
        interval = float(rows[row, _LEFT] + (pick - rows[row, _SHARE_BEFORE]) * rows[row, _SLOPE])
        if 2 * row >= len(rows) and not _is_under_density(strips, row, interval, rng.random()):
            interval = np.inf
        return interval

    first = firsts[renewal.links[piece, FIRST]]
    part = bisect_rows(parts, any_int(FROM), firsts[piece], firsts[piece + 1] - 1, t)
    start = parts[first, FROM]
    misses = 0
    chance = rng.random()
    while free > 0:
        earlier = t - propose()
        flat_since = parts[part, FLAT_SINCE]
        if earlier > flat_since:
            # Here a small enough chance passes the test below, whatever the parts. That is all we
            # learn of it, so scaled up it is uniform again: one serves for dozens of events.
            gain = parts[part, GAIN]
            while earlier > flat_since and chance * gain < 1 and free > 1:
                out[free - 1] = t - start
                t = earlier
                chance *= gain
                free -= 1
                misses = 0
                earlier = t - propose()
            part = min(look_up(parts, guide, scale, t), part)
        out[free - 1] = t - start
        height = chance * parts[part, TOTAL]
        pick = (height - parts[part, NEAR]) * strips.area
        found = part
        is_taken = False
        if pick < 0:  # Near: the proposal from π stands, if it is under v.
            if earlier > parts[part, EDGE]:
                found = min(look_up(parts, guide, scale, earlier), part)
                is_taken = height < parts[found, FLOOR] or (
                    height < parts[found, TOP]
                    and height < v_at(v, int(parts[found, PIECE]), earlier)
                )
        elif pick < parts[part, ENTRY]:  # Entry: t may be the first event in its gap.
            piece = int(parts[part, PIECE])
            place = (t - v[piece, START]) / (v[piece, END] - v[piece, START])
            if pick < series(renewal.inflow[piece], place):
                return free - 1, piece, t, LEFT_GAP
        else:  # Far: propose from the bound on v, and accept under π.
            pick = (pick - parts[part, ENTRY]) / parts[part, PEAK]
            last = part - int(parts[part, SPLIT]) - 1
            found = bisect_rows(parts, any_int(BEFORE), first, last, pick)
            earlier = parts[found, FROM] + (pick - parts[found, BEFORE]) / parts[found, TOP]
            weight = np.exp(log_density(strips.table, t - earlier))
            weight *= v_at(v, int(parts[found, PIECE]), earlier)
            is_taken = rng.random() * parts[part, PEAK] * parts[found, TOP] < weight
        chance = rng.random()
        misses += 1
        if is_taken:
            part = found
            t = earlier
            free -= 1
            misses = 0
        elif misses == _PATIENCE:
            return free - 1, int(parts[part, PIECE]), t, STALLED
    return free, int(parts[part, PIECE]), t, FULL
