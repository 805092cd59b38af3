"""A pairwise record beside records simulated through the same windows."""

from collections.abc import Iterator, Sequence

import numpy as np

from pointgap.inference.pairwise.simulation import relaxation, whole_record
from pointgap.inference.predictions import Predictions, Residuals, Values
from pointgap.models.pairwise.model import neighbourhood_of
from pointgap.models.pairwise.process import Pairwise
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.errors import holding_warnings
from pointgap.observations.events import Events, timeline_of

_MOST_PARTS, _EVENTS_PER_PART = 50, 5


class PairwisePredictions(Predictions):
    """The unit is an equal part of the watched time, and what is predicted is its count."""

    name, dim, unit = "events", "part", "a part of the watched time"
    no_terms = (
        "the likelihood of a pairwise process does not split into terms that can be left out. "
        "Compare pg.estimate(data, process).aic instead"
    )

    def __init__(self, data: Events, process: Pairwise) -> None:
        self._line, self._around = timeline_of(data), neighbourhood_of(data, process)
        self.labels = np.arange(min(len(data) // _EVENTS_PER_PART + 1, _MOST_PARTS))
        self.observed = self._counted(self._around.seen)

    def _counted(self, times: Floats) -> Ints:
        shares = self._line.watched_by(times) / self._line.exposure
        parts = np.minimum(shares * len(self.labels), len(self.labels) - 1).astype(np.int64)
        return np.bincount(parts, minlength=len(self.labels))

    def _simulated(self, draws: Sequence[Values], rng: np.random.Generator) -> Iterator[Floats]:
        around = self._around
        with holding_warnings():  # The fit has said so already.
            slowness = relaxation(
                around, {n: np.median([row[n] for row in draws]) for n in draws[0]}, rng
            )
        for values in draws:
            times = whole_record(around.whole(values), slowness, rng)
            times = np.sort(np.concatenate([times, around.pinned]))
            yield times[np.searchsorted(around.gaps.ravel(), times) % 2 == 0]

    def replicate(self, draws: Sequence[Values], rng: np.random.Generator) -> Ints:
        return np.array([self._counted(times) for times in self._simulated(draws, rng)])

    def _complete(self, times: Floats) -> tuple[Floats, Floats]:
        """Return the intervals with no gap in them, and when they ended."""
        is_whole = np.diff(np.searchsorted(self._around.gaps.mean(axis=1), times)) == 0
        return np.diff(times)[is_whole], times[1:][is_whole]

    def residuals(self, draws: Sequence[Values], rng: np.random.Generator) -> Residuals:
        """Return each complete interval's rank among the simulated ones."""
        simulated = [self._complete(times)[0] for times in self._simulated(draws, rng)]
        pooled, (own, ends) = np.sort(np.concatenate(simulated)), self._complete(self._around.seen)
        uniforms = [
            np.searchsorted(pooled, each) / max(len(pooled), 1) for each in (own, *simulated)
        ]
        return Residuals(
            uniforms[0][None], self._line.clock.after(self._line.span[0], ends), uniforms[1:]
        )
