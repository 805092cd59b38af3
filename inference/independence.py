"""Metropolis-Hastings with proposals that do not depend on the state.

Each step costs one density and no gradient, and the Metropolis rule makes the draws exact. That
pays only if the posterior is close to the proposal. Where it is not, NUTS takes over.
"""

import math
import os
from collections.abc import Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import softmax

from pointgap.inference import nuts
from pointgap.inference.compiled_model import CompiledModel, Start
from pointgap.inference.maximise import maximise
from pointgap.inference.progress import Advance
from pointgap.inference.proposal import Proposal, fitted
from pointgap.inference.settings import Settings
from pointgap.observations.arrays import Floats, Ints

_MOST_THINNING, _LONGEST_STAY, _CHUNK = 8, 0.02, 100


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


def _tune(
    target: _Whitened, settings: Settings, rng: np.random.Generator
) -> tuple[Proposal, Floats, float]:
    """Fit the proposal twice; return it, starts for the chains, and the share of useful draws."""
    proposal, count = (
        Proposal.standard(len(target.mode)),
        max(settings.tune * settings.chains // 2, 50),
    )
    for _ in range(2):
        z = proposal.draw(count, rng)
        log_weights = target.logp_at(z, settings.cores, lambda share: None) - proposal.logpdf(z)
        if not np.isfinite(log_weights).any():
            return proposal, z[:0], 0.0
        weights = softmax(log_weights)
        # One huge weight would otherwise make the whole fit its own.
        capped = np.minimum(weights, 1 / np.sqrt(count))
        proposal = fitted(z, capped / capped.sum())
    return (
        proposal,
        z[rng.choice(count, settings.chains, p=weights)],
        1 / np.sum(weights**2) / count,
    )


def _run(
    target: _Whitened, settings: Settings, advance: Advance
) -> tuple[Floats, xr.Dataset] | None:
    """Return what `nuts.run` does, or None if the proposal does not suit the posterior."""
    rng = np.random.default_rng(settings.seed)
    proposal, starts, efficiency = _tune(target, settings, rng)
    if efficiency * _MOST_THINNING < 1:
        return None
    thin, chains = math.ceil(1 / efficiency), np.arange(settings.chains)[:, None]
    z = proposal.draw(settings.chains * (settings.draws * thin + 1), rng)
    z[:: settings.draws * thin + 1] = starts
    logp = target.logp_at(z, settings.cores, advance)
    log_weights = (logp - proposal.logpdf(z)).reshape(settings.chains, -1)
    paths = np.array([walk(row, -rng.standard_exponential(len(row))) for row in log_weights])
    # A chain that sticks has found a region that the proposal all but misses.
    if (
        max(np.bincount(path).max() for path in paths)
        > max(_LONGEST_STAY * settings.draws, 20) * thin
    ):
        return None
    kept, moved = paths[:, thin::thin], (np.diff(paths) > 0).reshape(settings.chains, -1, thin)
    stats = {
        "logp": logp.reshape(settings.chains, -1)[chains, kept],
        "acceptance_rate": moved.mean(axis=2),
        "diverging": np.zeros(kept.shape, bool),
    }
    attrs = {"sampler": "independence Metropolis-Hastings", "thin": thin}
    return z.reshape(settings.chains, -1, z.shape[1])[chains, kept], az.dict_to_dataset(
        stats, attrs=attrs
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
    z, stats = _run(target, settings, advance) or nuts.run(
        target.logp_and_gradient,
        lambda rng: rng.standard_normal(len(target.mode)),
        settings,
        advance,
    )
    return compiled.inference_data(target.points(z), stats)
