"""Monte Carlo maximum likelihood for a pairwise process."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from pointgap.inference.execution.progress import ignore
from pointgap.inference.markov.chains import sample
from pointgap.inference.markov.sampler import Sampler
from pointgap.inference.optimisation.monte_carlo import (
    Axes,
    LogDensities,
    draws_to_make,
    find_peak,
    starting_values,
)
from pointgap.inference.pairwise.density import loglik_with_error
from pointgap.inference.pairwise.simulation import births_offered, relaxation
from pointgap.inference.results import PointEstimate
from pointgap.models.pairwise.model import (
    PairwiseModel,
    fixed_at,
    guess,
    log_weights,
    neighbourhood_of,
    statistics,
)
from pointgap.models.pairwise.process import Pairwise
from pointgap.observations.errors import DataError, warn
from pointgap.observations.events import Events

_COST_PER_EVENT = 15  # Beside a renewal process's, since every draw is a whole record.


def _sample(
    around: PairwiseModel, rng: np.random.Generator, params: Mapping[str, float], draws: int
) -> list[LogDensities]:
    """Draw the gaps given the record, and whole records; keep only their statistics."""
    slowness, groups = relaxation(around, params, rng), []
    for law, seen in ((around.given(params), around.seen_statistics), (around.whole(params), 0)):
        unit = slowness * births_offered(law)
        tune, thin = int(unit * (8 + np.log1p(law.expected))), int(2 * unit)
        remedy = "A regular renewal process may describe them as well."
        counts, times, _ = sample(law, Sampler(), draws, rng, ignore, remedy, tune, thin)
        groups.append(partial(log_weights, seen + statistics(law, times, counts.sum(axis=1))))
    return list(groups)


def monte_carlo_likelihood(
    data: Events,
    process: Pairwise,
    rng: np.random.Generator,
    *,
    draws: int | None = None,
    start: Mapping[str, float] | None = None,
    newton_steps: int = 30,
) -> PointEstimate:
    """Maximise the likelihood ratio, with both of its normalising constants simulated."""
    around = neighbourhood_of(data, process)
    if "beta" in process.free and len(around.unpinned) == 0:
        raise DataError(
            "No event was seen, so the likelihood is greatest at beta = 0. pg.fit gives a "
            "posterior, which bounds it."
        )
    if "gamma" in process.free and around.seen_statistics[1] == 0 and len(around.seen) > 1:
        warn(
            "No two events lie within the radius, so the estimate is gamma = 0, a hard core, and "
            "has no standard error. pg.fit gives a posterior, which bounds it."
        )
        found = monte_carlo_likelihood(data, fixed_at(process, {"gamma": 0.0}), rng, draws=draws)
        return replace(
            found, stderr=found.stderr | {"gamma": np.nan}, estimated=found.estimated + 1
        )

    fixed = {name: value for name, value in process.params.items() if isinstance(value, float)}
    peak, free, (stderr, mc_error) = None, {}, [dict.fromkeys(fixed, 0.0)] * 2
    if process.free:
        axes = Axes(process.free, most={"gamma": 1.0})
        first = starting_values(axes, guess(around, process.free), start)
        draws = draws_to_make(draws, _COST_PER_EVENT * around.whole(first).expected)
        peak = find_peak(partial(_sample, around, rng), axes, first, newton_steps, draws)
        free = peak.params
        stderr, mc_error = peak.errors(lambda values: dict(sorted({**fixed, **values}.items())))
    loglik, error = loglik_with_error(around, free, rng)
    return PointEstimate(
        dict(sorted({**fixed, **free}.items())),
        stderr,
        loglik,
        len(free),
        fixed_at(process, free),
        mc_error=mc_error | {"loglik": error},
        monte_carlo=peak,
    )
