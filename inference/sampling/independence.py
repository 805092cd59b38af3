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
from scipy.special import softmax

from pointgap.inference.progress import Advance, ignore
from pointgap.inference.sampling import nuts
from pointgap.inference.sampling.interpolant import Interpolated, interpolated
from pointgap.inference.sampling.modes import (
    Modes,
    find_modes,
    log_mass,
    warn_if_incomplete,
    warn_if_parted,
)
from pointgap.inference.sampling.proposals import (
    MOST_DIMENSIONS,
    Blend,
    Mixture,
    Placed,
    Proposal,
    Sampleable,
    fitted,
    fitted_mixture,
)
from pointgap.inference.sampling.sampler import Settings, Start, Target
from pointgap.models.parameter_space import draws_dataset
from pointgap.observations.arrays import Floats, Ints

_ROUNDS, _MIXTURE_ROUNDS = 3, 6
_CLOSE, _POOR = 0.88, 0.7  # Effective shares of a round's draws.
_DEFENSIVE_SHARE, _MOST_COUNTED_MODES, _DRAWS_PER_AXIS = 0.01, 6, 10


def _as_wide_as(draws: Floats) -> Mixture:
    """Return a Student law that reaches wherever the draws do."""
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    return Mixture(np.ones(1), (low + high)[None] / 2, np.diag((high - low) / 4 + 1e-6)[None])


class Tuner:
    """Holds every proposal tried so far, and fits the next to all their draws.

    That is nearly Gaussian at each mode, or in few dimensions mostly a mixture of many laws if the
    other does poorly. A defensive share is as wide as the prior.
    """

    def __init__(self, target: Target, modes: Modes, count: int, rng: np.random.Generator) -> None:
        self._target, self._rng, size = target, rng, len(modes.peaks[0].point)
        self._rounds: list[tuple[Sampleable, Floats, Floats]] = []
        self._can_mix, self._mixes = size <= MOST_DIMENSIONS, False
        self._wide = _as_wide_as(modes.prior_draws)
        self._at_modes = [
            Placed(Proposal.standard(size), peak.point, np.linalg.cholesky(peak.covariance))
            for peak in modes.peaks
        ]
        # Laplace's masses are rough, so the light modes get more than theirs at first.
        self._shares = softmax([log_mass(peak) / 2 for peak in modes.peaks])
        self.proposal = self._defended(self._by_mode)
        self.draw(count := count * min(len(modes.peaks), _MOST_COUNTED_MODES))
        while len(self._rounds) < (_MIXTURE_ROUNDS if self._mixes else _ROUNDS):
            if len(self._rounds) > 1 and self._efficiency() > _CLOSE:
                break
            self.refit(0)
            self.draw(count)

    @property
    def _by_mode(self) -> Blend:
        return Blend(tuple(self._at_modes), self._shares.tolist())

    def _defended(self, proposal: Sampleable) -> Blend:
        return Blend([proposal, self._wide], [1 - _DEFENSIVE_SHARE, _DEFENSIVE_SHARE])

    def draw(self, count: int, advance: Advance = ignore) -> tuple[Floats, Floats]:
        """Return new draws of the current proposal, and the log posterior at each."""
        z = self.proposal.draw(count, self._rng)
        self._rounds.append((self.proposal, z, self._target.logp_at(z, advance)))
        return self._rounds[-1][1:]

    def _efficiency(self) -> float:
        proposal, z, logp = self._rounds[-1]
        weights = softmax(np.maximum(logp, -1e300) - proposal.logpdf(z))
        return float(1 / np.sum(weights**2) / len(z))

    def _refit_each_mode(self, z: Floats, weights: Floats) -> None:
        """One step of expectation-maximisation. A mode with few draws keeps its form."""
        owned = softmax(self._by_mode.log_parts(z), axis=0) * weights
        totals = owned.sum(axis=1)
        for place, (part, own) in enumerate(zip(self._at_modes, owned, strict=True)):
            if len(owned) == 1 or totals[place] ** 2 > _DRAWS_PER_AXIS * z.shape[1] * (own @ own):
                inner = fitted(part.standardised(z[own > 0]), own[own > 0] / totals[place])
                self._at_modes[place] = replace(part, inner=inner)
        self._shares = 0.9 * totals / totals.sum() + 0.1 / len(totals)

    def refit(self, starts: int) -> tuple[Floats, Floats]:
        """Fit the proposal anew, and return posterior draws for the chains to start on."""
        proposals, batches, logps = zip(*self._rounds, strict=True)
        z, logp = np.vstack(batches), np.concatenate(logps)
        densities = [
            q.logpdf(z) + np.log(len(batch)) for q, batch in zip(proposals, batches, strict=True)
        ]
        weights = softmax(np.maximum(logp, -1e300) - np.logaddexp.reduce(densities))
        # One huge weight would otherwise make the whole fit its own.
        capped = np.minimum(weights, len(z) ** -0.5)
        capped /= capped.sum()
        self._mixes |= self._can_mix and len(batches) > 1 and self._efficiency() < _POOR
        if self._mixes:
            best = self._at_modes[0]
            mixture: Sampleable = replace(
                best, inner=fitted_mixture(best.standardised(z), capped, self._rng)
            )
            if len(self._at_modes) > 1:
                mixture = Blend([mixture, self._by_mode], [0.7, 0.3])
            self.proposal = self._defended(mixture)
        else:
            self._refit_each_mode(z, capped)
            self.proposal = self._defended(self._by_mode)
        chosen = self._rng.choice(len(z), starts, p=weights)
        return z[chosen], logp[chosen]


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
        "lp": logp[kept],
        "logp": logp[kept],  # The same, by its released name.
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
    target: Target, starts: Sequence[Start], settings: Settings, advance: Advance, attempts: int = 3
) -> xr.DataTree:
    """Sample the posterior. The search for its modes begins at the `starts`.

    After so many `attempts` with a proposal that does not suit it, NUTS runs.
    """
    modes, rng = find_modes(target, starts, settings.seed), np.random.default_rng(settings.seed)
    is_smooth = target.sketch is not None and len(modes.peaks) == 1
    quick = interpolated(target, modes.peaks[0], rng) if is_smooth else target
    # Long chains repay a closer proposal.
    each_round = max(settings.tune, settings.draws // 2) * settings.chains // 5
    tuner = Tuner(quick, modes, max(each_round, 200), rng)
    for _ in range(attempts):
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
