"""The algorithms that serve `MixedPoisson`: all in closed form."""

from typing import Any, NoReturn

import numpy as np
from scipy.special import logsumexp

from pointgap.inference.progress import Advance
from pointgap.inference.results import CountFills, EventFills
from pointgap.inference.toolkit import Toolkit
from pointgap.models.mixed_poisson.process import MixedPoisson
from pointgap.observations.arrays import Floats
from pointgap.observations.counts import Counts, tally_of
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
        tally = tally_of(data)
        refuse_too_many(draws * len(tally.counts), f"{draws} draws", "Ask for fewer.", "counts")
        return CountFills.drawn(tally, np.log(rates)[:, None] + np.zeros(len(tally.counts)), 0, rng)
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
    log_joint = process._log_joint(data)
    return float(
        logsumexp(log_joint + count * np.log(rates) - rates * hidden) - logsumexp(log_joint)
    )


def _papangelou(data: Events, process: MixedPoisson, times: Floats, hidden: Floats) -> Floats:
    more, given = (_log_janossy(data, process, len(hidden) + extra) for extra in (1, 0))
    return np.asarray(
        np.exp(more - given) * (in_gaps(timeline_of(data), times) & ~np.isin(times, hidden))
    )


def _refuse(data: Any, process: MixedPoisson, *_: Any) -> NoReturn:
    process._build_model(data, latent=False)


TOOLKIT = Toolkit(
    loglik=MixedPoisson._loglik,
    simulate=MixedPoisson._simulate,
    estimators={"mle": _refuse},
    imputers={"exact": _impute},
    sample_posterior=_refuse,
    reconstruct=_refuse,
    predictions=_refuse,
    papangelou=_papangelou,
    conditional_logpdf=lambda data, process, hidden: _log_janossy(data, process, len(hidden)),
)
