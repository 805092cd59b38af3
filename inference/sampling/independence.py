"""Metropolis-Hastings with proposals that do not depend on the state.

With the weight w = posterior / proposal, a move from x to y is accepted with chance w(y) / w(x).
Each step costs one density and no gradient, and the Metropolis rule makes the draws exact. That
pays only if the posterior is close to the proposal. Where it is not, NUTS takes over.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from pointgap.inference.contract.settings import Settings, Start
from pointgap.inference.execution.progress import Advance
from pointgap.inference.sampling import nuts
from pointgap.inference.sampling.interpolant import Interpolated, interpolated
from pointgap.inference.sampling.modes import Modes, find_modes, warn_if_incomplete, warn_if_parted
from pointgap.inference.sampling.priors import draws_dataset
from pointgap.inference.sampling.target import Target
from pointgap.inference.sampling.tuning import Tuner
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
        # For programs that read it. This sampler cannot diverge, so it is no evidence.
        "diverging": np.zeros((chains, draws), bool),
    }
    sampler = "independence Metropolis-Hastings"
    return z[kept], draws_dataset(stats, (chains, draws), sampler=sampler, thin=thin)


def _by_nuts(
    target: Target, modes: Modes, starts: Floats, settings: Settings, advance: Advance
) -> tuple[Floats, xr.Dataset]:
    """Sample in coordinates that make the posterior standard normal at its heaviest mode."""
    centre, root = modes.peaks[0].point, np.linalg.cholesky(modes.peaks[0].covariance)
    standard = np.ascontiguousarray(np.linalg.solve(root, (starts - centre).T).T)

    def density(z: Floats) -> tuple[float, Floats]:
        value, gradient = target.logp_and_gradient(centre + root @ z)
        with np.errstate(all="ignore"):
            return value, gradient @ root

    # What the proposal could not follow is most likely a funnel.
    settings = replace(settings, target_accept=settings.target_accept or 0.96)
    z, stats = nuts.run(
        density, lambda rng: standard[rng.integers(len(standard))], settings, advance
    )
    return centre + z @ root.T, stats


def sample(
    target: Target, starts: Sequence[Start], settings: Settings, advance: Advance
) -> xr.DataTree:
    """Sample the posterior. The search for its modes begins at the `starts`."""
    modes, rng = find_modes(target, starts, settings.seed), np.random.default_rng(settings.seed)
    is_smooth = target.sketch is not None and len(modes.peaks) == 1
    quick = interpolated(target, modes.peaks[0], rng) if is_smooth else target
    # Long chains repay a closer proposal.
    each_round = max(settings.tune, settings.draws // 2) * settings.chains // 5
    tuner = Tuner(quick, modes, max(each_round, 200), rng)
    for _ in range(_ATTEMPTS):
        if result := _attempt(tuner, settings, rng, advance):
            warn_if_incomplete(modes)
            if isinstance(quick, Interpolated):
                result[1].attrs["interpolation_error"] = quick.error
            break
    else:
        warn_if_parted(target, modes, "Give a prior that settles which it is.")
        result = _by_nuts(target, modes, tuner.refit(100)[0], settings, advance)
    points, stats = result
    posterior = target.priors.draws_at(points)
    return xr.DataTree.from_dict({"posterior": posterior, "sample_stats": stats})
