"""Independent draws of the missing events, backwards through each stretch. No Markov chain."""

from collections.abc import Mapping

import numpy as np

from pointgap.inference.renewal.backward.envelope import envelope_over
from pointgap.inference.renewal.backward.place import place_in
from pointgap.inference.renewal.backward.renewal_density import (
    FIRST,
    GAP,
    UNRESOLVED,
    renewal_density,
)
from pointgap.inference.renewal.backward.run import FULL, LEFT_GAP, run_back
from pointgap.inference.renewal.backward.step import ORIGIN, candidates, step_back
from pointgap.inference.renewal.backward.strips import strips_over
from pointgap.inference.results import EventFills
from pointgap.models.compiled import any_bool, any_int, kernel
from pointgap.models.interrupts import interruptibly
from pointgap.models.parameters import NUMPY
from pointgap.models.renewal.laws import Law
from pointgap.models.renewal.layout import FIRST_GAP, GAP_COUNT, Layout
from pointgap.models.renewal.likelihood import tabulated
from pointgap.models.renewal.solver.quadrature import log_mass
from pointgap.models.renewal.solver.stretch import direct_rule
from pointgap.models.renewal.solver.tabulated_law import tabulated_law
from pointgap.models.renewal.solver.terms import FINEST_LEVEL, TOLERANCE, refine, stretch_at
from pointgap.models.table import tabulate
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.errors import DataError
from pointgap.observations.limits import MOST_EVENTS, refuse_too_many

_IMPOSSIBLE, _EVENTS_IN_A_MOMENT = -1.0, 1_000_000


@kernel
def _grown(times: Floats) -> tuple[Floats, int]:
    """Return the times at the back of a longer array, and how much of it is free."""
    free = min(len(times), MOST_EVENTS // 8)
    return np.concatenate((np.empty(free), times)), free


@kernel
def _fill(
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
    law, worst, draws, free = tabulated_law(tabulate(panels, values)), 0.0, len(counts), len(times)
    if not law.mass_error < 0.5:
        return times[:0], _IMPOSSIBLE
    mean, hidden = np.exp(law.log_mean), 0.0
    for k in range(len(gaps)):
        hidden += gaps[k, 1] - gaps[k, 0]
    strips, plans = strips_over(law, draws * (1 + hidden / mean)), []
    for row in range(len(stretches) - 1, -1, -1):
        if stretches[row, GAP_COUNT] > 0:
            stretch = stretch_at(stretches, gaps, row)
            length, own, open_start, open_end = stretch
            direct = direct_rule(law.table, length, int(open_start) + int(open_end))
            value, error, level, meshed, solved = refine(
                law, stretch, log_mass(direct), TOLERANCE, any_int(FINEST_LEVEL)
            )
            if not np.isfinite(value):
                return times[:0], _IMPOSSIBLE
            renewal = renewal_density(law, open_start, meshed, solved, level)
            worst, last = max(worst, law.mass_error, error), len(renewal.v) - 1
            events = draws * (1 + (own[-1, 1] - own[0, 0]) / mean)
            envelope = envelope_over(law, renewal, strips.area, events)
            homes = candidates(law, renewal, length, last, open_start, open_end, draws)
            first_gap = int(stretches[row, FIRST_GAP])
            plans.append((length, open_start, open_end, first_gap, renewal, envelope, homes))

    for draw in range(draws - 1, -1, -1):
        for t, open_start, survival, first_gap, renewal, envelope, homes in plans:
            while True:
                piece, low, high = step_back(law.table, renewal, homes, t, rng)
                if piece == ORIGIN:
                    break
                if low < high:
                    low = place_in(law.table, renewal.v, piece, low, high, t, survival, rng)
                worst = np.inf if renewal.links[piece, UNRESOLVED] else worst
                first, begin = renewal.links[piece, FIRST], len(times) - free
                t, why = low, any_int(FULL)
                while why == FULL:
                    if free == 0:
                        if len(times) > MOST_EVENTS:
                            return times, worst
                        times, free = _grown(times)
                    free, piece, t, why = run_back(
                        strips, renewal, envelope, piece, t, times, free, rng
                    )
                counts[draw, first_gap + renewal.links[piece, GAP]] += len(times) - free - begin
                last, survival = (first - 1 if why == LEFT_GAP else piece), any_bool(False)
                if last < 0:
                    break
                homes = candidates(law, renewal, t, last, open_start, survival, any_int(1))
    return times[free:], worst


def _room_for(layout: Layout, law: Law, params: Mapping[str, float], draws: int) -> int:
    """Return a little more than the number of events to expect."""
    if draws == 1:
        return 256  # Growing it costs less than the estimate does.
    with np.errstate(all="ignore"):
        expected = (layout.gaps[:, 1] - layout.gaps[:, 0]).sum() / law.mean(NUMPY, **params)
    return int(min(MOST_EVENTS, draws * (1.25 * expected + len(layout.gaps)) + 64))


def fill(
    layout: Layout, law: Law, params: Mapping[str, float], draws: int, rng: np.random.Generator
) -> tuple[EventFills, float]:
    """Return `draws` reconstructions at fixed parameters, and the estimated error behind them."""
    counts = np.zeros((draws, len(layout.gaps)), np.int64)
    # NumPy asks for huge pages, which numba does not; small ones cost as much as the drawing.
    room = np.empty(_room_for(layout, law, params, draws))
    is_long = layout.has_many_gaps or len(room) > _EVENTS_IN_A_MOMENT
    times, error = interruptibly(
        is_long, _fill, *tabulated(law, params), layout.stretches, layout.gaps, counts, room, rng
    )
    refuse_too_many(len(times), "The draws", "Ask for fewer.")
    if error == _IMPOSSIBLE:
        shown = ", ".join(f"{name}={value:.6g}" for name, value in params.items())
        raise DataError(
            f"The record is as good as impossible at {shown}, so nothing can be imputed. "
            "Check the parameters and their unit of time."
        )
    # A view would keep all the room alive.
    return EventFills(counts, times if 2 * len(times) > len(room) else times.copy()), error
