"""A `MixedPoisson` process on a record."""

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy.special import logsumexp

from pointgap.inference.bound import (
    BoundModel,
    Imputer,
)
from pointgap.inference.execution.progress import Advance
from pointgap.inference.results import CountFills, EventFills
from pointgap.models.mixed_poisson import INSTEAD, MixedPoisson, log_joint, watched_record
from pointgap.models.renewal.process import Renewal, simulate
from pointgap.observations.arrays import Floats
from pointgap.observations.counts import Counts, histogram_of
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.limits import refuse_too_many
from pointgap.observations.queries import in_gaps


def _impute(
    data: Events | Counts,
    process: MixedPoisson,
    draws: int,
    rng: np.random.Generator,
    advance: Advance,
) -> EventFills | CountFills:
    """Draw the rate from its conditional weights, then a Poisson process of that rate."""
    rates = rng.choice(process.params["rates"], draws, p=process.conditional_weights(data))
    if isinstance(data, Counts):
        histogram = histogram_of(data)
        refuse_too_many(draws * len(histogram.counts), f"{draws} draws", "Ask for fewer.", "counts")
        return CountFills.drawn(
            histogram, np.log(rates)[:, None] + np.zeros(len(histogram.counts)), 0, rng
        )
    line = timeline_of(data)
    lengths = line.clock.elapsed(*line.gaps.T)
    refuse_too_many(rates.sum() * lengths.sum(), f"{draws} draws", "Ask for fewer.")
    counts = rng.poisson(np.outer(rates, lengths))
    run, shares = np.repeat(np.arange(counts.size), counts.ravel()), rng.random(counts.sum())
    return EventFills(counts, shares[np.lexsort([shares, run])] * np.tile(lengths, draws)[run])


def _log_janossy(data: Events, process: MixedPoisson, count: int) -> float:
    """Return the log density of any so many points in the gaps, given the record."""
    line, rates = timeline_of(data), process.params["rates"]
    hidden = line.clock.elapsed(*line.gaps.T).sum()
    joint = log_joint(data, process)
    return float(logsumexp(joint + count * np.log(rates) - rates * hidden) - logsumexp(joint))


def _papangelou(data: Events, process: MixedPoisson, times: Floats, hidden: Floats) -> Floats:
    more, given = (_log_janossy(data, process, len(hidden) + extra) for extra in (1, 0))
    return np.asarray(
        np.exp(more - given) * (in_gaps(timeline_of(data), times) & ~np.isin(times, hidden))
    )


def _simulate(empty: Events, process: MixedPoisson, rng: np.random.Generator) -> Events:
    rate = rng.choice(process.params["rates"], p=process.params["weights"])
    return simulate(empty, Renewal("exponential", rate=rate), rng)


class BoundMixedPoisson(BoundModel[Any, MixedPoisson]):
    """All of it is in closed form."""

    process_type = MixedPoisson
    records = ("events", "counts")
    refusals: ClassVar = dict.fromkeys(
        (BoundModel.sample_posterior, BoundModel.estimators),
        f"MixedPoisson has nothing to fit. {INSTEAD}",
    )
    prepare = staticmethod(watched_record)
    simulate = staticmethod(_simulate)

    def loglik(self) -> float:
        return float(logsumexp(log_joint(self.data, self.process)))

    def imputers(self) -> Mapping[str, Imputer]:
        methods: dict[str, Any] = {"exact": _impute}
        return {name: partial(each, self.data, self.process) for name, each in methods.items()}

    def papangelou(self, times: Floats, hidden: Floats) -> Floats:
        return _papangelou(self.data, self.process, times, hidden)

    def conditional_logpdf(self, hidden: Floats) -> float:
        return _log_janossy(self.data, self.process, len(hidden))
