"""The record as the stretches that a renewal process has, so that the two can be compared."""

import math
import zlib
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from pointgap.inference.bound import Rng
from pointgap.inference.correlated.fills import Filler, run_filter
from pointgap.inference.predictions import Predictions, Residuals, Values
from pointgap.inference.renewal.predictions import RenewalPredictions
from pointgap.models.compiled import kernel
from pointgap.models.correlated.law import (
    SerialLaw,
    history_of,
    log_terms,
    predicted,
    push,
    scores_of,
)
from pointgap.models.correlated.process import law_at
from pointgap.models.correlated.scores import log_at
from pointgap.models.correlated.stretches import Stretches
from pointgap.models.renewal.laws import LAWS
from pointgap.observations.arrays import Bools, Floats, Ints

_MOST_IN_A_GAP = 2000  # After so many, a replicate goes on from the gap's end.


@kernel
def _waits(law: SerialLaw, record: Stretches, is_whole: Bools, covering: float, rng: Rng) -> Floats:
    """From the start of each stretch, draw the time to the next event that would be seen.

    Each follows on from the whole intervals before it, or from one `covering` an open start.
    """
    waits, gaps, first, ahead = np.empty(len(is_whole)), record.gaps, 0, 0
    for stretch in range(len(waits)):
        history, depth = history_of(law, record.logs[first:stretch])
        first, origin = first if is_whole[stretch] else stretch + 1, record.edges[stretch]
        while ahead < len(gaps) and gaps[ahead, 1] <= origin:
            ahead += 1
        t, gap, hidden, is_seen = 0.0, ahead, 0, False
        while not is_seen:
            if stretch == 0 and record.open_start and not hidden:
                history, depth = history_of(law, np.full(1, np.log(covering)))
                t = covering * rng.random()
            else:
                noise = law.sds[depth] * rng.standard_normal()
                score = predicted(law.coefficients, history, depth) + noise
                t, depth = t + math.exp(log_at(law.table, score)[0]), push(history, depth, score)
            while gap < len(gaps) and gaps[gap, 1] - origin < t:
                gap += 1
            is_seen, hidden = gap == len(gaps) or not t > gaps[gap, 0] - origin, hidden + 1
            if not is_seen and hidden > _MOST_IN_A_GAP:
                t, gap = gaps[gap, 1] - origin, gap + 1
        waits[stretch] = min(t, record.edges[-1] - origin)
    return waits


@kernel
def _forecasts(law: SerialLaw, scores: Floats, places: Ints) -> tuple[Floats, Floats]:
    """Return the mean and sd of the scores at these places, given those before."""
    means, sds = np.empty(len(places)), np.empty(len(places))
    for i, place in enumerate(places):
        depth = min(place, len(law.sds) - 1)
        means[i], sds[i] = 0.0, law.sds[depth]
        for lag in range(depth):
            means[i] += law.coefficients[depth, lag] * scores[place - 1 - lag]
    return means, sds


class CorrelatedPredictions(Predictions):
    """A whole interval is predicted from its own run, and a cut stretch from the runs beside it."""

    name = RenewalPredictions.name
    dim = RenewalPredictions.dim
    unit = RenewalPredictions.unit

    def __init__(self, filler: Filler) -> None:
        self._filler, self._model = filler, filler.model
        self._is_whole, self._runs = self._model.record.is_whole, self._model.record.runs
        self.observed = self._model.layout.lengths
        self.labels = np.arange(len(self.observed))

    def terms(self, values: Values) -> Floats:
        law, record = law_at(self._model.process, values), self._model.record
        terms, (logs, firsts) = np.empty(len(self.labels)), self._runs
        terms[self._is_whole] = log_terms(law, *scores_of(law.table, logs), firsts)
        # Each draw has noise of its own, which averages out, and the same whenever it is asked.
        rng = np.random.default_rng(zlib.crc32(law.table.tobytes() + law.sds.tobytes()))
        terms[record.cut] = run_filter(record, law, self._filler.particles(12, 40), False, rng)[0]
        return terms

    def replicate(self, draws: Sequence[Values], rng: Rng) -> Floats:
        process, record = self._model.process, self._model.whole_span
        family, rows = LAWS[process.family], np.full((len(draws), len(self.labels)), np.nan)
        for row, values in zip(rows, draws, strict=True):
            known = {**process.params, **values}
            if (law := self._model.laws_at(values)[0]).exists:
                covering = family.draw_length_biased(rng, **{n: known[n] for n in family.standard})
                row[:] = _waits(law, record, self._is_whole, float(covering), rng)
        return rows

    def residuals(self, draws: Sequence[Values], rng: Rng) -> Residuals:
        """Return each whole interval's chance of being shorter, given that it fits in its window.

        The intervals before it are those of one fill, which is distributed as the truth is.
        """
        model, record, line = self._model, self._model.record, self._model.line
        whole = self._filler.completed(law_at(model.process, draws[0]), rng)
        sizes = np.ones(len(self.labels), np.int64)
        sizes[record.cut] = whole.sizes
        places, starts = (np.cumsum(sizes) - 1)[self._is_whole], record.edges[:-1][self._is_whole]
        lengths, ends = np.exp(whole.logs[places]), line.since_start(line.windows[:, 1])
        if line.ends_are_events:  # Nothing cut the last interval short.
            ends = np.where(line.windows[:, 1] < line.span[1], ends, np.inf)
        room = ends[np.minimum(np.searchsorted(ends, starts + lengths / 2), len(ends) - 1)] - starts
        lengths += np.minimum(model.layout.resolution, lengths) * (rng.random(len(places)) - 0.5)
        bounds = np.log(np.concatenate([lengths, np.maximum(room, lengths)]))
        rows = []
        for values in draws:
            law = law_at(model.process, values)
            means, sds = _forecasts(law, scores_of(law.table, whole.logs)[0], places)
            own, most = ndtr((scores_of(law.table, bounds)[0].reshape(2, -1) - means) / sds)
            rows.append(own / np.maximum(most, 1e-300))
        return Residuals(np.array(rows), line.clock.after(line.span[0], starts))
