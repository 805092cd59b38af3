"""Fills at the draws of a Hawkes posterior: each draw's events renewed, and then run forwards.

A posterior may put weight on branching ratios over 1, whose cascades grow without bound. They are
simulated in order of time, so that one which has to be stopped is exact up to that moment.
"""

import heapq
import math
from collections.abc import Iterable, Iterator

import numpy as np

from pointgap.inference.hawkes.branching import Rng, child_at, immigrant_times, windows_at
from pointgap.inference.hawkes.sweep import sweep_missed
from pointgap.inference.markov.sampler import no_moves
from pointgap.models.compiled import any_int, kernel
from pointgap.models.hawkes.model import HawkesModel
from pointgap.models.hawkes.triggering import (
    EXCESS,
    TIME,
    Catalogue,
    area_up_to,
    completed,
    draw_excess,
)
from pointgap.models.interrupts import checkpoint
from pointgap.observations.arrays import Floats
from pointgap.observations.limits import MOST_EVENTS, refuse_too_many


@kernel
def _cascade(catalogue: Catalogue, x: Floats, most: int, rng: Rng) -> tuple[Floats, float]:
    """Return the events of the one gap, which ends the record; and when they came to `most`."""
    windows = windows_at(catalogue, x)
    g, (start, end) = windows.g, catalogue.gaps[0]
    immigrants = immigrant_times(catalogue, windows, any_int(0), windows.inherited[0], most, rng)
    if len(immigrants) >= most:
        return np.empty((0, 2)), start
    # Each event that has children to come keeps its next one waiting, as
    # (time, parent's time, parent's productivity, area of the kernel up to it).
    waiting = [(t, 0.0, 0.0, 0.0) for t in immigrants]
    heapq.heapify(waiting)
    rows, count = np.empty((most, 2)), 0
    while waiting and count < most:
        t, parent, size, area = heapq.heappop(waiting)
        excess = draw_excess(g.mark_rate, g.most_excess, rng)
        rows[count, TIME], rows[count, EXCESS] = t, excess
        count += 1
        for source, weight, used in ((parent, size, area), (t, math.exp(g.alpha * excess), 0.0)):
            reached = used + rng.standard_exponential() / weight if weight else math.inf
            if reached < area_up_to(g.height, g.width, g.p, end - source):
                child = child_at(g.height, g.width, g.p, source, reached)
                if child < end:
                    heapq.heappush(waiting, (child, source, weight, reached))
    return rows[:count].copy(), waiting[0][0] if waiting else math.inf


def renewed_draws(
    model: HawkesModel, vectors: Floats, draws: Iterable[Floats], rng: Rng
) -> Iterator[tuple[Floats, float]]:
    """Yield each draw's events, and the time at which its forecast was stopped, or infinity."""
    inner, whole = model.catalogue, model.with_forecast
    usual = model.usual_count(whole) + len(whole.times)
    refuse_too_many(usual, "One reconstruction", "Look for a mistyped end of the span.")
    for x, old in zip(vectors, draws, strict=True):
        checkpoint()
        most, missed = int(min(10_000 + 30 * (usual + len(old)), MOST_EVENTS)), old
        if len(inner.gaps):
            new, had_room = sweep_missed(inner, x, old, 1, 0, no_moves(), most, rng)
            missed = new if had_room else old
        if len(whole.gaps) == len(inner.gaps):
            yield missed, math.inf
            continue
        past = completed(inner, missed)
        as_seen = whole._replace(times=past.times, excess=past.excess, gaps=whole.gaps[-1:])
        ahead, stopped = _cascade(as_seen, x, most, rng)
        yield np.vstack([missed, ahead]), stopped
