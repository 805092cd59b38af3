"""Independent draws of the missing events, backwards through each stretch. No Markov chain."""

from collections.abc import Mapping

import numpy as np

from pointgap.inference.renewal.guide import FIRST, GAP, UNRESOLVED, guide_through
from pointgap.inference.renewal.run import FULL, LEFT_GAP, run_back, strips_over
from pointgap.inference.renewal.step import ORIGIN, candidates, step_back
from pointgap.inference.results import EventFills
from pointgap.models.compiled import any_bool, any_int, kernel
from pointgap.models.renewal.laws import Law
from pointgap.models.renewal.layout import FIRST_GAP, GAP_COUNT, Layout
from pointgap.models.renewal.likelihood import tabulated
from pointgap.models.renewal.solver.outline import outline_of
from pointgap.models.renewal.solver.quadrature import log_mass
from pointgap.models.renewal.solver.stretch import direct_rule
from pointgap.models.renewal.solver.terms import FINEST_LEVEL, TOLERANCE, refine, stretch_at
from pointgap.models.table import tabulate
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.errors import DataError
from pointgap.observations.limits import MOST_EVENTS, refuse_too_many

_IMPOSSIBLE = -1.0


@kernel
def _fill(
    panels: Floats,
    values: Floats,
    stretches: Floats,
    gaps: Floats,
    counts: Ints,
    rng: np.random.Generator,
) -> tuple[Floats, float]:
    """Fill `counts`, draw by gap; return the times from their gaps' starts, and the error.

    Draws and stretches go from last to first, as the events do, so the times come out reversed.
    """
    law, worst, times, size = outline_of(tabulate(panels, values)), 0.0, np.empty(1024), 0
    if not law.mass_error < 0.5:
        return times[:0], _IMPOSSIBLE
    guides = []
    for row in range(len(stretches) - 1, -1, -1):
        if stretches[row, GAP_COUNT] > 0:
            stretch = stretch_at(stretches, gaps, row)
            direct = direct_rule(
                law.table, stretch.length, int(stretch.open_start) + int(stretch.open_end)
            )
            value, error, level, _, solved = refine(
                law, stretch, log_mass(direct), TOLERANCE, any_int(FINEST_LEVEL)
            )
            if not np.isfinite(value):
                return times[:0], _IMPOSSIBLE
            guide = guide_through(law, stretch, [part.arrivals for part in solved], level)
            worst, last = max(worst, law.mass_error, error), len(guide.v) - 1
            homes = candidates(
                law, guide, stretch.length, last, stretch.open_start, stretch.open_end
            )
            guides.append((stretch, guide, homes, int(stretches[row, FIRST_GAP])))

    strips = strips_over(law)
    for draw in range(len(counts) - 1, -1, -1):
        for stretch, guide, homes, first_gap in guides:
            t, survival = stretch.length, stretch.open_end
            while True:
                piece, t = step_back(law.table, guide, homes, t, survival, rng)
                if piece == ORIGIN:
                    break
                worst = np.inf if guide.links[piece, UNRESOLVED] else worst
                k, begin, why = guide.links[piece, GAP], size, any_int(FULL)
                times[size] = t
                size += 1
                while why == FULL:
                    if size + 1 >= len(times):
                        if size > MOST_EVENTS:
                            return times, worst
                        times = np.concatenate((times, np.empty(min(size, MOST_EVENTS // 8))))
                    count, piece, t, why = run_back(
                        law.table, strips, guide, piece, t, times[size:-1], rng
                    )
                    size += count
                counts[draw, first_gap + k] += size - begin
                for n in range(begin, size):
                    times[n] -= stretch.gaps[k, 0]
                last, survival = (
                    (guide.links[piece, FIRST] - 1 if why == LEFT_GAP else piece),
                    any_bool(False),
                )
                if last < 0:
                    break
                homes = candidates(law, guide, t, last, stretch.open_start, survival)
    return times[:size], worst


def fill(
    layout: Layout, law: Law, params: Mapping[str, float], draws: int, rng: np.random.Generator
) -> tuple[EventFills, float]:
    """Return `draws` reconstructions at fixed parameters, and the estimated error behind them."""
    counts = np.zeros((draws, len(layout.gaps)), np.int64)
    times, error = _fill(*tabulated(law, params), layout.stretches, layout.gaps, counts, rng)
    refuse_too_many(len(times), "The draws", "Ask for fewer.")
    if error == _IMPOSSIBLE:
        shown = ", ".join(f"{name}={value:.6g}" for name, value in params.items())
        raise DataError(
            f"The record is as good as impossible at {shown}, so nothing can be imputed. "
            "Check the parameters and their unit of time."
        )
    return EventFills(counts, times[::-1].copy()), error
