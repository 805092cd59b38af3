"""Metropolis-Hastings with proposals that do not depend on the state.

Each step costs one density and no gradient, and the Metropolis rule makes the draws exact. That
pays only if the posterior is close to the proposal. Where it is not, NUTS takes over.
"""

import math
import os
from collections.abc import Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import softmax

from pointgap.inference import nuts
from pointgap.inference.compiled_model import CompiledModel, Start
from pointgap.inference.maximise import maximise
from pointgap.inference.progress import Advance, ignore
from pointgap.inference.proposal import Proposal, fitted
from pointgap.inference.settings import Settings
from pointgap.observations.arrays import Floats, Ints

_TUNING_ROUNDS, _ATTEMPTS, _CHUNK = 3, 2, 100
_EFFECTIVE_SHARE, _MOST_THINNING, _LONGEST_STAY = 0.63, 8, 0.02


@dataclass(frozen=True)
class _Whitened:
    """The posterior in coordinates z that make it standard normal at its mode."""

    compiled: CompiledModel
    mode: Floats
    root: Floats

    def points(self, z: Floats) -> Floats:
        return self.mode + z @ self.root.T

    def logp_and_gradient(self, z: Floats) -> tuple[float, Floats]:
        value, gradient = self.compiled.logp_and_gradient(self.points(z), in_threads=True)
        with np.errstate(all="ignore"):
            return value, gradient @ self.root

    def logp_at(self, z: Floats, cores: int | None, advance: Advance) -> Floats:
        chunks, parts = np.array_split(self.points(z), len(z) // _CHUNK + 1), []
        self.compiled.logp_at(chunks[0][:0])  # Compiles here, and not once in each thread.
        pool = ThreadPoolExecutor(cores or os.cpu_count())
        try:
            for part in pool.map(self.compiled.logp_at, chunks):
                parts.append(part)
                advance(len(parts) / len(chunks))
        finally:
            pool.shutdown(cancel_futures=True)
        return np.nan_to_num(np.concatenate(parts), nan=-np.inf, neginf=-np.inf)


def _whiten(compiled: CompiledModel, point: Floats) -> _Whitened:
    gradient, steps = compiled.logp_and_gradient(point)[1], 1e-5 * np.eye(len(point))
    with np.errstate(all="ignore"):
        curvature = [
            (gradient - compiled.logp_and_gradient(point + step)[1]) @ step / 1e-10
            for step in steps
        ]
    scales = np.fmax(curvature, 1) ** -0.5
    peak = maximise(
        compiled.logp_and_gradient,
        point,
        scales,
        np.outer(np.ones(len(point)), [-np.inf, np.inf]),
        precision=0.1,
    )
    is_known = np.isfinite(peak.covariance).all()
    return _Whitened(
        compiled, peak.point, np.linalg.cholesky(peak.covariance) if is_known else np.diag(scales)
    )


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


class _Pool:
    """Every proposal tried so far, from which the next one is fitted."""

    def __init__(self, target: _Whitened, cores: int | None, rng: np.random.Generator) -> None:
        self._target, self._cores, self._rng = target, cores, rng
        self._rounds: list[tuple[Proposal, Floats, Floats]] = []
        self.proposal = Proposal.standard(len(target.mode))

    def draw(self, count: int, advance: Advance = ignore) -> tuple[Floats, Floats]:
        """Return new draws of the current proposal, and the log posterior at each."""
        z = self.proposal.draw(count, self._rng)
        self._rounds.append((self.proposal, z, self._target.logp_at(z, self._cores, advance)))
        return self._rounds[-1][1:]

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
        self.proposal = fitted(z, capped / capped.sum())
        chosen = self._rng.choice(len(z), starts, p=weights)
        return z[chosen], logp[chosen]


def _attempt(
    pool: _Pool, settings: Settings, rng: np.random.Generator, advance: Advance
) -> tuple[Floats, xr.Dataset] | None:
    """Return what `nuts.run` does, or None if the proposal does not suit the posterior."""
    chains, draws = settings.chains, settings.draws
    z, logp = (part[:, None] for part in pool.refit(chains))
    log_uniforms, thin = np.zeros((chains, 1)), 1
    while (missing := 1 + thin * draws - z.shape[1]) > 0:
        more, more_logp = pool.draw(chains * missing, advance)
        z, logp = (
            np.hstack([z, more.reshape(chains, missing, -1)]),
            np.hstack([logp, more_logp.reshape(chains, -1)]),
        )
        log_uniforms = np.hstack([log_uniforms, -rng.standard_exponential((chains, missing))])
        paths = np.array(
            [
                walk(row - pool.proposal.logpdf(points), u)
                for row, points, u in zip(logp, z, log_uniforms, strict=True)
            ]
        )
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
    return z[kept], az.dict_to_dataset(
        stats, attrs={"sampler": "independence Metropolis-Hastings", "thin": thin}
    )


def _run(target: _Whitened, settings: Settings, advance: Advance) -> tuple[Floats, xr.Dataset]:
    rng = np.random.default_rng(settings.seed)
    pool, count = _Pool(target, settings.cores, rng), max(settings.tune * settings.chains // 5, 50)
    for done in range(_TUNING_ROUNDS):
        if done:
            pool.refit(0)
        pool.draw(count)
    for _ in range(_ATTEMPTS):
        if result := _attempt(pool, settings, rng, advance):
            return result
    # What the proposal could not follow is most likely a funnel.
    settings = replace(settings, target_accept=settings.target_accept or 0.96)
    return nuts.run(
        target.logp_and_gradient,
        lambda rng: rng.standard_normal(len(target.mode)),
        settings,
        advance,
    )


def sample(
    model: pm.Model, kind: Hashable, start: Start, settings: Settings, advance: Advance
) -> xr.DataTree:
    """Sample the posterior, as `nuts.sample` does."""
    if model.discrete_value_vars:
        return nuts.sample(model, kind, start, settings, advance)
    compiled = CompiledModel(model, kind)
    first = nuts.feasible_start(
        compiled.logp_and_gradient, partial(compiled.starting_point, start), settings.seed
    )
    target = _whiten(compiled, first)
    z, stats = _run(target, settings, advance)
    return compiled.inference_data(target.points(z), stats)
