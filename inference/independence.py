"""Metropolis-Hastings with proposals that do not depend on the state.

Each step costs one density and no gradient, and the Metropolis rule makes the draws exact. That
pays only if the posterior is close to the proposal. Where it is not, NUTS takes over.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from pointgap.inference import nuts
from pointgap.inference.priors import Start, draws_dataset
from pointgap.inference.progress import Advance
from pointgap.inference.settings import Settings
from pointgap.inference.target import Target
from pointgap.inference.tuning import Tuner
from pointgap.inference.whitened import Whitened, whiten
from pointgap.observations.arrays import Floats, Ints

_ATTEMPTS = 3
_EFFECTIVE_SHARE, _MOST_THINNING, _LONGEST_STAY = 0.63, 8, 0.02


def walk(log_weights: Floats, log_uniforms: Floats) -> Ints:
    """Return the proposal that a chain holds after each, starting on the first.

    A weight is target over proposal, so the acceptance ratio is the new weight over the old.
    """
    weights, held, path = log_weights.tolist(), 0, []
    for new, log_uniform in enumerate(log_uniforms.tolist()):
        if log_uniform < weights[new] - weights[held]:
            held = new
        path.append(held)
    return np.array(path)


def _attempt(
    tuner: Tuner, settings: Settings, rng: np.random.Generator, advance: Advance
) -> tuple[Floats, xr.Dataset] | None:
    """Return what `nuts.run` does, or None if the proposal does not suit the posterior."""
    chains, draws = settings.chains, settings.draws
    z, logp = (part[:, None] for part in tuner.refit(chains))
    log_uniforms, thin = np.zeros((chains, 1)), 1
    while (missing := 1 + thin * draws - z.shape[1]) > 0:
        more, more_logp = tuner.draw(chains * missing, advance)
        z = np.hstack([z, more.reshape(chains, missing, -1)])
        logp = np.hstack([logp, more_logp.reshape(chains, -1)])
        log_uniforms = np.hstack([log_uniforms, -rng.standard_exponential((chains, missing))])
        log_weights = logp - [tuner.proposal.logpdf(points) for points in z]
        paths = np.array(list(map(walk, log_weights, log_uniforms)))
        moved = np.diff(paths) > 0
        # A chain that moves with chance a at each step has a / (2 - a) effective draws per step.
        thin = max(thin, math.ceil(_EFFECTIVE_SHARE * (2 / max(moved.mean(), 1e-3) - 1)))
        if thin > _MOST_THINNING:
            return None
    # A chain that sticks has found a region that the proposal all but misses.
    if max(np.bincount(path).max() for path in paths) > max(_LONGEST_STAY * draws, 20) * thin:
        return None
    kept = np.arange(chains)[:, None], paths[:, thin::thin]
    stats = {
        "logp": logp[kept],
        "acceptance_rate": moved.reshape(chains, draws, thin).mean(axis=2),
        "diverging": np.zeros((chains, draws), bool),
    }
    sampler = "independence Metropolis-Hastings"
    return z[kept], draws_dataset(stats, (chains, draws), sampler=sampler, thin=thin)


def _run(target: Whitened, settings: Settings, advance: Advance) -> tuple[Floats, xr.Dataset]:
    rng = np.random.default_rng(settings.seed)
    tuner = Tuner(target, max(settings.tune * settings.chains // 5, 200), rng)
    for _ in range(_ATTEMPTS):
        if result := _attempt(tuner, settings, rng, advance):
            return result
    # What the proposal could not follow is most likely a funnel.
    settings = replace(settings, target_accept=settings.target_accept or 0.96)
    starts = tuner.refit(100)[0]
    return nuts.run(
        target.logp_and_gradient, lambda rng: starts[rng.integers(100)], settings, advance
    )


def sample(
    target: Target, starts: Sequence[Start], settings: Settings, advance: Advance
) -> xr.DataTree:
    """Sample the posterior, which has a mode near each of the `starts`."""

    def point_from(start: Start) -> Floats:
        return nuts.feasible_start(
            target.logp_and_gradient,
            lambda rng: target.priors.point_of(start(rng), rng),
            settings.seed,
        )

    whitened = whiten(target, [point_from(start) for start in starts])
    z, stats = _run(whitened, settings, advance)
    posterior = target.priors.draws_at(whitened.points(z))
    return xr.DataTree.from_dict({"posterior": posterior, "sample_stats": stats})
