"""Score a model of counts on the times of the events that were counted.

Such a model has the events uniform within each bin. Its density of the times is then the product
of each count's probability given those before it, and of n! / length^n. That is shared out among
the units that the other models predict.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pointgap.inference.predictions import Predictions, Residuals, Values
from pointgap.models.renewal.layout import lay_out
from pointgap.observations.arrays import Floats
from pointgap.observations.histogram import Histogram
from pointgap.observations.timeline import Timeline


class OnEventTimes(Predictions):
    """The unit is a stretch between the events of a timeline, or a bin of a coarser histogram."""

    name, dim, unit = "events", "stretch", "a stretch between observed events"

    def __init__(self, counts: Predictions, bins: Histogram, units: Timeline | Histogram) -> None:
        self._counts, self._placements, seen = counts, bins.log_placements, bins.observed
        self._sizes = bins.counts[seen] if isinstance(units, Timeline) else np.zeros(len(seen))
        self._edges = bins.clock.elapsed(units.span[0], bins.edges[np.add.outer(seen, [0, 1])])
        if isinstance(units, Timeline):
            layout = lay_out(units, "stationary")
            self._cuts = np.append(layout.starts, layout.starts[-1] + layout.lengths[-1])
            # Each event ends a stretch, but for a first one that is taken as given.
            first = int(units.ends_are_events and units.span[0] in units.times[:1])
            self._owners = np.repeat(np.arange(len(seen)), self._sizes.astype(np.int64))[first:]
        else:
            starts = units.clock.elapsed(units.span[0], units.edges[units.observed])
            self._cuts = np.concatenate([[-np.inf], starts[1:], [np.inf]])
            self._owners = np.zeros(0, np.int64)
        self.labels = np.arange(len(self._cuts) - 1)

    def terms(self, values: Values) -> Floats:
        logs, sizes = self._counts.forecast_terms(values) + self._placements, self._sizes
        # The waiting costs a bin about as much as it has events. The rest goes to those events.
        waiting = np.where(sizes > 0, -sizes, logs)
        passed = np.repeat(np.append(0, np.cumsum(waiting)), 2)[1:-1]
        terms = np.diff(np.interp(self._cuts, self._edges.ravel(), passed))
        terms[: len(self._owners)] += ((logs - waiting) / np.maximum(sizes, 1))[self._owners]
        return np.asarray(terms)

    def replicate(self, draws: Sequence[Values], rng: np.random.Generator) -> Any:
        return self._counts.replicate(draws, rng)

    def residuals(self, draws: Sequence[Values], rng: np.random.Generator) -> Residuals:
        return self._counts.residuals(draws, rng)
