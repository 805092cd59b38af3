"""Independent draws of the missing events, backwards through each stretch. No Markov chain.

The event before t has a density proportional to v(u) π(t - u) over the whole stretch, or is the
stretch's own start. `step_back` draws it as from a mixture, with a component for each piece of v.
That is slow but always works, and finds the last event of each gap; `run_back` draws the others.
"""

import numpy as np

from pointgap.inference.renewal.rejection import (
    FULL,
    LEFT_GAP,
    bisect_rows,
    envelope_over,
    run_back,
    strips_over,
)
from pointgap.inference.renewal.renewal_density import (
    FIRST,
    GAP,
    HEIGHT,
    LOG_TALLEST,
    MASS_BEFORE,
    UNRESOLVED,
    RenewalDensity,
    renewal_density,
    v_at,
)
from pointgap.models.compiled import any_bool, any_int, inlined_kernel, kernel
from pointgap.models.renewal.layout import FIRST_GAP, GAP_COUNT
from pointgap.models.renewal.solver.galerkin import source
from pointgap.models.renewal.solver.history import END, SCALE, START
from pointgap.models.renewal.solver.quadrature import (
    NODES,
    ORDER,
    WEIGHTS,
    log_mass,
    series,
    series_at,
    series_bound,
)
from pointgap.models.renewal.solver.tabulated_law import TabulatedLaw, log_envelope, tabulated_law
from pointgap.models.renewal.solver.terms import (
    FINEST_LEVEL,
    TOLERANCE,
    direct_rule,
    refine,
    stretch_at,
)
from pointgap.models.table import log_density, tabulate
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.limits import MOST_EVENTS

_MOST_TRIES, _MARGIN = 10_000, 1.2


@kernel
def _log_weight(
    table: Floats, v: Floats, piece: int, low: float, high: float, t: float, survival: bool
) -> tuple[float, Floats]:
    """Return log ∫ v(u) π(t - u) du over (low, high), or with S, and that factor's polynomial."""
    factor = source(table, t - high, high - low, any_int(1), survival)
    values = series_at(factor.function[0], NODES[ORDER, :ORDER].copy())
    total = 0.0
    for q in range(ORDER):
        earlier = high - (high - low) * NODES[ORDER, q]
        total += WEIGHTS[ORDER, q] * values[q] * v_at(v, piece, earlier)
    weight = v[piece, SCALE] + factor.scale + np.log(total * (high - low))
    return (weight if weight > -np.inf else -np.inf), factor.function[0]


@kernel
def _is_rough(factor: Floats, width: float, t: float) -> bool:
    """Return whether the polynomial is not yet right point by point, and halving can help."""
    return bool(abs(factor[-1]) + abs(factor[-2]) > 1e-5 * factor[0] and width > 1e-15 * t)


@kernel
def _top_of(v: Floats, piece: int, low: float, high: float, factor: Floats) -> float:
    """Return a bound on v times the factor."""
    top = 0.0
    for place in range(17):
        u = place / 16
        top = max(top, series(factor, u) * v_at(v, piece, high - (high - low) * u))
    return _MARGIN * top


@inlined_kernel
def _place_under(
    v: Floats,
    piece: int,
    low: float,
    high: float,
    factor: Floats,
    top: float,
    rng: np.random.Generator,
) -> float:
    """Draw from v times a factor that is not rough."""
    earlier = high
    for _ in range(_MOST_TRIES):
        u = rng.random()
        earlier = high - (high - low) * u
        if rng.random() * top <= series(factor, u) * v_at(v, piece, earlier):
            break
    return earlier


@kernel
def _place_in(
    table: Floats,
    v: Floats,
    piece: int,
    low: float,
    high: float,
    t: float,
    survival: bool,
    rng: np.random.Generator,
) -> float:
    """Halve (low, high) at random until its polynomial `factor` is exact, then draw from that."""
    factor = source(table, t - high, high - low, any_int(1), survival).function[0]
    while _is_rough(factor, high - low, t):
        middle = (low + high) / 2
        early, early_factor = _log_weight(table, v, piece, low, middle, t, survival)
        late, factor = _log_weight(table, v, piece, middle, high, t, survival)
        if rng.random() * (1 + np.exp(late - early)) < 1:
            high, factor = middle, early_factor
        else:
            low = middle
    return _place_under(v, piece, low, high, factor, _top_of(v, piece, low, high, factor), rng)


ORIGIN = -1
"""In place of a piece: there is no earlier hidden event in the stretch."""

type Component = tuple[int, float, float, float, float]
"""A piece, a range in it, its log weight, and the ceiling on log π that the weight rests on;
NaN if the weight is exact. With a NaN start, the range is all of the gap up to the piece's end."""
_PIECE, _LOW, _HIGH, _CEILING, _BEFORE, _TOP, _FACTOR = range(7)
# Halving a component costs as much as placing so many events the slow way, or missing so often.
_SLOW_PLACINGS, _MISSES = 2.0, 300.0
_SELDOM = 4.0  # In log weight, under the best component.


@kernel
def _ceiling(law: TabulatedLaw, nearest: float, farthest: float) -> float:
    """Return a bound on log π over these intervals if π is nearly flat there, or else NaN."""
    holds_peak = nearest < law.beat + 2 * law.jitter and farthest > law.beat - 2 * law.jitter
    if farthest > 2 * nearest or (holds_peak and farthest - nearest > law.jitter):
        return np.nan
    near = log_density(law.table, nearest)
    far = log_density(law.table, farthest)
    return float(max(near, far) + np.log(_MARGIN)) if abs(near - far) < 1.5 else np.nan


@kernel
def _mass_up_to(v: Floats, sizes: Floats, piece: int) -> float:
    """Return a bound on ∫ v from the gap's start to the piece's end, over the gap's scale."""
    width = v[piece, END] - v[piece, START]
    return float(sizes[piece, MASS_BEFORE] + sizes[piece, HEIGHT] * width)


@kernel
def _components(
    law: TabulatedLaw,
    renewal: RenewalDensity,
    t: float,
    last: int,
    open_start: bool,
    survival: bool,
    draws: int,
) -> tuple[list[Component], float]:
    """Weigh the origin and the pieces up to `last`; return them, and the greatest log weight."""
    v = renewal.v
    best = log_mass(direct_rule(law.table, t, any_int(open_start) + survival))
    components = [(any_int(ORIGIN), 0.0, 0.0, best, np.nan)]
    piece = last + 1
    while piece > 0:
        piece -= 1
        low = v[piece, START]
        high = min(v[piece, END], t)
        beyond = log_envelope(law, t - high)
        most_left = renewal.sizes[piece, LOG_TALLEST] + beyond + (np.log(t) if survival else 0.0)
        if most_left < best - 25:
            break
        # A crude ceiling wastes few tries on what is seldom picked.
        ceiling = np.nan if survival else beyond + np.log(_MARGIN / (t - high))
        together = ceiling + v[piece, SCALE] + np.log(_mass_up_to(v, renewal.sizes, piece))
        if high < t and together + np.log(draws) < best - _SELDOM:
            components.append((piece, np.nan, high, together, ceiling))
            piece = renewal.links[piece, FIRST]
        elif low < high and renewal.sizes[piece, HEIGHT] > 0:
            size = v[piece, SCALE] + np.log(renewal.sizes[piece, HEIGHT] * (high - low))
            if not survival and not ceiling + size < best - 5:
                ceiling = _ceiling(law, t - high, t - low)
            weight = ceiling + size
            if np.isnan(ceiling):
                weight = _log_weight(law.table, v, piece, low, high, t, survival)[0]
            components.append((piece, low, high, weight, ceiling))
            best = max(best, weight)
    return components, best


@kernel
def mixture_before(
    law: TabulatedLaw,
    renewal: RenewalDensity,
    t: float,
    last: int,
    open_start: bool,
    survival: bool,
    draws: int,
) -> Floats:
    """Return the law of the event before t: a row per component, with the share of those before.

    Those that many of the `draws` will visit are halved here, once, and keep their factor and its
    top. With `survival`, t is the end of the record.
    """
    components, best = _components(law, renewal, t, last, open_start, survival, draws)
    v = renewal.v
    total = 0.0
    no_factor = np.zeros(ORDER)
    kept = []
    while len(components) > 0:
        piece, low, high, weight, ceiling = components.pop()
        factor = no_factor
        top = np.nan
        visits = draws * np.exp(weight - best)
        if piece != ORIGIN and visits > _SLOW_PLACINGS:
            weight, factor = _log_weight(law.table, v, piece, low, high, t, survival)
            ceiling = np.nan
            visits = draws * np.exp(weight - best)
            is_steep = visits * (series_bound(factor) - factor[0]) > _MISSES * factor[0]
            if not _is_rough(factor, high - low, t) and not (is_steep and high - low > 1e-9 * t):
                top = _top_of(v, piece, low, high, factor)
            elif visits > _SLOW_PLACINGS:
                # Until it is weighed, each half is given the weight of the whole.
                components.append((piece, low, (low + high) / 2, weight, ceiling))
                components.append((piece, (low + high) / 2, high, weight, ceiling))
                continue
        kept.append((piece, low, high, ceiling, total, top, factor))
        total += np.exp(weight - best)
    rows = np.empty((len(kept), _FACTOR + ORDER))
    for row in range(len(kept)):
        piece, low, high, ceiling, before, top, factor = kept[row]
        rows[row, _PIECE], rows[row, _LOW], rows[row, _HIGH] = piece, low, high
        rows[row, _CEILING] = ceiling
        rows[row, _BEFORE] = before / total
        rows[row, _TOP] = top
        for m in range(ORDER):
            rows[row, _FACTOR + m] = factor[m]
    return rows


@kernel
def step_back(
    table: Floats, renewal: RenewalDensity, rows: Floats, t: float, rng: np.random.Generator
) -> tuple[int, float, float]:
    """Return the piece of the event before t, or `ORIGIN`, from its `mixture_before`, and a range.

    The range is a single time, unless the event is left for `_place_in` to place.
    """
    v = renewal.v
    piece = ORIGIN
    earlier = 0.0
    for _ in range(_MOST_TRIES):
        row = bisect_rows(rows, any_int(_BEFORE), any_int(0), len(rows) - 1, rng.random())
        piece = int(rows[row, _PIECE])
        low, high = rows[row, _LOW], rows[row, _HIGH]
        ceiling, top = rows[row, _CEILING], rows[row, _TOP]
        if not np.isnan(top):
            earlier = _place_under(v, piece, low, high, rows[row, _FACTOR:], top, rng)
            break
        if np.isnan(ceiling):
            return piece, low, high
        if np.isnan(low):
            first = renewal.links[piece, FIRST]
            pick = rng.random() * _mass_up_to(v, renewal.sizes, piece)
            piece = bisect_rows(renewal.sizes, any_int(MASS_BEFORE), first, piece, pick)
            low, high = v[piece, START], v[piece, END]
        earlier = low + rng.random() * (high - low)
        density = np.exp(log_density(table, t - earlier) - ceiling) * v_at(v, piece, earlier)
        if rng.random() * renewal.sizes[piece, HEIGHT] < density:
            break
    return piece, earlier, earlier


IMPOSSIBLE = -1.0
"""In place of an error: the record has no likelihood under the law."""


@kernel
def _grown(times: Floats) -> tuple[Floats, int]:
    """Return the times at the back of a longer array, and how much of it is free."""
    free = min(len(times), MOST_EVENTS // 8)
    longer = np.empty(free + len(times))
    for i in range(len(times)):
        longer[free + i] = times[i]
    return longer, free


@kernel
def draw_backwards(
    panels: Floats,
    values: Floats,
    stretches: Floats,
    gaps: Floats,
    counts: Ints,
    times: Floats,
    rng: np.random.Generator,
) -> tuple[Floats, float]:
    """Fill `counts`, draw by gap; return the times from their gaps' starts, and the error.

    Draws and stretches go from last to first, as the events do, so `times` fills from the back.
    It is replaced by a longer array if it runs out.
    """
    law = tabulated_law(tabulate(panels, values))
    worst = law.mass_error
    draws = len(counts)
    free = len(times)
    if not law.mass_error < 0.5:
        return times[:0], IMPOSSIBLE
    mean = np.exp(law.log_mean)
    hidden = 0.0
    for k in range(len(gaps)):
        hidden += gaps[k, 1] - gaps[k, 0]
    strips = strips_over(law, draws * (1 + hidden / mean))

    # Once for all the draws: each stretch's v, its envelope, and the law of its last hidden event.
    plans = []
    for row in range(len(stretches) - 1, -1, -1):
        if stretches[row, GAP_COUNT] > 0:
            stretch = stretch_at(stretches, gaps, row)
            length, inside, open_start, open_end = stretch
            direct = direct_rule(law.table, length, any_int(open_start) + open_end)
            value, error, level, meshed, solved = refine(
                law, stretch, log_mass(direct), TOLERANCE, any_int(FINEST_LEVEL)
            )
            if not np.isfinite(value):
                return times[:0], IMPOSSIBLE
            renewal = renewal_density(law, open_start, meshed, solved, level)
            worst = max(worst, error)
            last = len(renewal.v) - 1
            events = draws * (1 + (inside[-1, 1] - inside[0, 0]) / mean)
            envelope = envelope_over(law, renewal, strips.area, events)
            components = mixture_before(law, renewal, length, last, open_start, open_end, draws)
            first_gap = int(stretches[row, FIRST_GAP])
            plans.append((length, open_start, open_end, first_gap, renewal, envelope, components))

    for draw in range(draws - 1, -1, -1):
        for t, open_start, survival, first_gap, renewal, envelope, components in plans:
            while True:
                piece, low, high = step_back(law.table, renewal, components, t, rng)
                if piece == ORIGIN:
                    break
                if low < high:
                    low = _place_in(law.table, renewal.v, piece, low, high, t, survival, rng)
                if renewal.links[piece, UNRESOLVED]:
                    worst = np.inf
                first = renewal.links[piece, FIRST]
                begin = len(times) - free
                t = low
                why = any_int(FULL)
                while why == FULL:
                    if free == 0:
                        if len(times) > MOST_EVENTS:
                            return times, worst
                        times, free = _grown(times)
                    free, piece, t, why = run_back(
                        strips, renewal, envelope, piece, t, times, free, rng
                    )
                counts[draw, first_gap + renewal.links[piece, GAP]] += len(times) - free - begin
                last = first - 1 if why == LEFT_GAP else piece
                survival = any_bool(False)
                if last < 0:
                    break
                components = mixture_before(law, renewal, t, last, open_start, survival, any_int(1))
    return times[free:], worst
