"""A `MixedPoisson` process on a record."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.special import logsumexp, softmax

from pointgap.inference.bound import (
    BoundModel,
    Imputer,
    Rng,
)
from pointgap.inference.progress import Advance
from pointgap.inference.results import CountFills, EventFills
from pointgap.models.mixed_poisson import INSTEAD, MixedPoisson, log_joint, watched_record
from pointgap.models.renewal.process import Renewal, simulate
from pointgap.observations.arrays import Floats
from pointgap.observations.counts import Counts, histogram_of
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.limits import refuse_too_many
from pointgap.observations.timeline import in_gaps


class BoundMixedPoisson(BoundModel[Any, MixedPoisson]):
    """All of it is in closed form."""

    process_type = MixedPoisson
    records = ("events", "counts")
    refusals: ClassVar = dict.fromkeys(
        (BoundModel.sample_posterior, BoundModel.estimators),
        f"MixedPoisson has nothing to fit. {INSTEAD}",
    )
    prepare = staticmethod(watched_record)

    @staticmethod
    def simulate(empty: Events, process: MixedPoisson, rng: Rng) -> Events:
        rate = rng.choice(process.params["rates"], p=process.params["weights"])
        return simulate(empty, Renewal("exponential", rate=rate), rng)

    @cached_property
    def _log_joint(self) -> Floats:
        return log_joint(self.data, self.process)

    def loglik(self) -> float:
        return float(logsumexp(self._log_joint))

    def _impute(self, draws: int, rng: Rng, advance: Advance) -> EventFills | CountFills:
        """Draw the rate from its conditional weights, then a Poisson process of that rate."""
        rates = rng.choice(self.process.params["rates"], draws, p=softmax(self._log_joint))
        if isinstance(self.data, Counts):
            histogram = histogram_of(self.data)
            bins = len(histogram.counts)
            refuse_too_many(draws * bins, f"{draws} draws", "Ask for fewer.", "counts")
            return CountFills.drawn(histogram, np.log(rates)[:, None] + np.zeros(bins), 0, rng)
        lengths = self._gap_lengths
        refuse_too_many(rates.sum() * lengths.sum(), f"{draws} draws", "Ask for fewer.")
        counts = rng.poisson(np.outer(rates, lengths))
        run = np.repeat(np.arange(counts.size), counts.ravel())
        shares = rng.random(counts.sum())
        return EventFills(counts, shares[np.lexsort([shares, run])] * np.tile(lengths, draws)[run])

    def imputers(self) -> Mapping[str, Imputer]:
        return {"exact": self._impute}

    @property
    def _gap_lengths(self) -> Floats:
        line = timeline_of(self.data)
        return line.clock.elapsed(*line.gaps.T)

    def _log_janossy(self, count: int) -> float:
        """Return the log density of any so many points in the gaps, given the record."""
        rates = self.process.params["rates"]
        of_gaps = count * np.log(rates) - rates * self._gap_lengths.sum()
        return float(logsumexp(self._log_joint + of_gaps)) - self.loglik()

    def papangelou(self, times: Floats, hidden: Floats) -> Floats:
        ratio = np.exp(self._log_janossy(len(hidden) + 1) - self._log_janossy(len(hidden)))
        is_vacant = in_gaps(timeline_of(self.data), times) & ~np.isin(times, hidden)
        return np.asarray(ratio * is_vacant)

    def conditional_logpdf(self, hidden: Floats) -> float:
        return self._log_janossy(len(hidden))
