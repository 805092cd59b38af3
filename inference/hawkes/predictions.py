"""A Hawkes record as stretches, each from one observed event to the next, as for a renewal one.

The missed events cannot be summed out, so all is given those of each draw. They then count among
the parameters, for cross-validation and for the check alike.
"""

import math
from collections.abc import Sequence

import numpy as np

from pointgap.inference.hawkes.branching import Rng
from pointgap.inference.hawkes.imputation import stored_missed
from pointgap.inference.predictions import Predictions, Residuals, Values
from pointgap.inference.results import MISSED_MARKS, MISSED_TIMES
from pointgap.models.compiled import summing_kernel
from pointgap.models.hawkes.likelihood import Stretches, stretches_of
from pointgap.models.hawkes.model import HawkesModel
from pointgap.models.hawkes.triggering import (
    Catalogue,
    backgrounds_at,
    cell_at,
    completed,
    draw_excess,
    gap_at,
    triggering_at,
    write_decays,
)
from pointgap.models.renewal.layout import lay_out
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import DataError
from pointgap.observations.timeline import unrounded

_MOST_IN_A_GAP = 2000  # After so many, a replicate goes on from the gap's end.


@summing_kernel
def _waits(catalogue: Catalogue, x: Floats, missed: Floats, rng: Rng) -> Floats:
    """From the start, and from each event seen, draw the time to the next that would be seen.

    This is Ogata's thinning, from the state that the record and the missed events leave.
    """
    g, backgrounds = triggering_at(catalogue, x), backgrounds_at(catalogue, x)
    events = completed(catalogue, missed)
    gaps, edges = catalogue.gaps, catalogue.edges
    size, length = len(g.rates), edges[-1]
    history, state, decays = np.zeros(size), np.zeros(size), np.empty((1, size))
    waits = np.empty(len(catalogue.times) + 1)
    done, now = 0, 0.0
    for i in range(-1, len(events.times)):
        if i >= 0:
            write_decays(g.rates, g.per_octave, events.times[i] - now, decays, 0)
            now = events.times[i]
            productivity = math.exp(g.alpha * events.excess[i])
            for j in range(size):
                history[j] = history[j] * decays[0, j] + productivity
            if gap_at(gaps, now) >= 0 or done == len(waits):
                continue
        t, cell = now, cell_at(edges, now)
        excited, hidden = 0.0, 0
        for j in range(size):
            state[j] = history[j]
            excited += g.weights[j] * history[j]
        while t < length and excited < np.inf:
            bound = backgrounds[catalogue.kinds[cell]] + excited
            lag, left = rng.standard_exponential() / bound, edges[cell + 1] - t
            write_decays(g.rates, g.per_octave, min(lag, left), decays, 0)
            t = min(t + lag, edges[cell + 1])
            excited = 0.0
            for j in range(size):
                state[j] *= decays[0, j]
                excited += g.weights[j] * state[j]
            if not lag < left:
                cell += 1
            elif rng.random() * bound < backgrounds[catalogue.kinds[cell]] + excited:
                gap = gap_at(gaps, t)
                if gap < 0:
                    break
                productivity = math.exp(g.alpha * draw_excess(g.mark_rate, g.most_excess, rng))
                hidden += 1
                for j in range(size):
                    state[j] += productivity
                excited += productivity * g.height
                if hidden % _MOST_IN_A_GAP == 0:
                    t, cell = gaps[gap, 1], cell_at(edges, gaps[gap, 1])
        waits[done] = min(t, length) - now
        done += 1
    return waits


class HawkesPredictions(Predictions):
    """The unit is a stretch, and what is predicted is its length. Marks are left out."""

    name, dim, unit = "events", "stretch", "a stretch between observed events"
    given = (MISSED_TIMES, MISSED_MARKS)

    def __init__(self, model: HawkesModel) -> None:
        self._model = model
        line, layout = model.line, lay_out(model.line, "stationary")
        first = int(line.ends_are_events and line.span[0] in line.times[:1])
        self._units = slice(first, first + len(layout.lengths))
        self.observed, self._starts = layout.lengths, layout.starts
        self.labels = np.arange(len(layout.lengths))
        self.terms_add_up = not (len(model.catalogue.gaps) or model.is_marked)
        if len(model.catalogue.gaps):
            self.no_power_scaling = (
                "its likelihood is given the missed events, whose law depends on the parameters "
                "too. Fit again with other priors."
            )

    def _stretches(self, catalogue: Catalogue, values: Values) -> Stretches:
        if len(catalogue.gaps) and MISSED_TIMES not in values:
            raise DataError("The missed events are needed: keep the sample_stats of the posterior.")
        return stretches_of(
            catalogue, self._model.vector(values), stored_missed(self._model, values)
        )

    def terms(self, values: Values) -> Floats:
        catalogue = self._model.catalogue
        stretches = self._stretches(catalogue, values)
        # Only half of a step of the grid lies after an event, as a renewal process has it too.
        is_tied = np.diff(catalogue.times, prepend=np.nan, append=np.nan) == 0
        terms = stretches.log_intensity - stretches.compensator - np.log(2) * is_tied
        return np.asarray(terms[self._units])

    def replicate(self, draws: Sequence[Values], rng: Rng) -> Floats:
        model = self._model
        waits = np.array(
            [
                _waits(model.with_forecast, model.vector(each), stored_missed(model, each), rng)
                for each in draws
            ]
        )[:, self._units]
        step = model.line.resolution
        return step * np.floor(waits / step + rng.random(waits.shape)) if step else waits

    def residuals(self, draws: Sequence[Values], rng: Rng) -> Residuals:
        """Rescale time: return the chance that the next event would have been seen sooner."""
        line = self._model.line
        catalogue = self._model.catalogue._replace(times=unrounded(line, rng))
        spent = np.array([self._stretches(catalogue, values).compensator for values in draws])
        spent[:, -1] += rng.standard_exponential()  # The last stretch was cut short.
        return Residuals(
            -np.expm1(-spent[:, self._units]), line.clock.after(line.span[0], self._starts)
        )
