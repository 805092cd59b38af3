"""The leapfrog step, and Hamiltonian Monte Carlo that follows a cheap guide to the gradient.

Leapfrog steps are reversible and keep volume whatever the force, so the Metropolis test with the
true density makes the draws exact (Neal 2011, section 5.5). A draw costs one density.
"""

from collections.abc import Callable
from itertools import count
from typing import Any

import numpy as np
import xarray as xr
from numba.extending import register_jitable

from pointgap.inference.maximise import Peak
from pointgap.inference.progress import Advance
from pointgap.inference.sampling.convergence import until_mixed
from pointgap.inference.sampling.sampler import Settings, Target
from pointgap.models.parameter_space import draws_dataset
from pointgap.observations.arrays import Floats

type Gradients = Callable[[Floats], Floats]
"""At each row of points."""

DIVERGENT = 1000.0
"""A trajectory whose energy errs by more than this has diverged, as in Stan and PyMC."""
_STEP_SIZE, _SHORTEST_PATH, _LONGEST_PATH = 0.25, 0.02, 1.9
_TARGET_ACCEPT, _MOST_THINNING, _NUDGE = 0.55, 4, 1e-4


@register_jitable(inline="always")
def leapfrog(
    density: Callable[[Floats, Any], tuple[Any, Floats]],
    given: Any,
    position: Floats,
    momentum: Floats,
    gradient: Floats,
    step_size: Any,
) -> tuple[Floats, Floats, Any, Floats]:
    """Return the position, momentum, log density and gradient after one step, with unit mass.

    `density(position, given)` gives the last two. This runs in Python, on one chain or on rows of
    them, and inside a kernel if `density` is one.
    """
    halfway = momentum + step_size / 2 * gradient
    moved = position + step_size * halfway
    log_density, new_gradient = density(moved, given)
    return moved, halfway + step_size / 2 * new_gradient, log_density, new_gradient


def _guide(peak: Peak, root: Floats, skewed: Gradients) -> Gradients:
    """Return a force on z that has the peak's own curvature there, and the skew of another density.

    As much of that density is taken as leaves the rest concave.
    """

    def by_z(z: Floats) -> Floats:
        return np.asarray(skewed(peak.point + z @ root.T) @ root)

    steps = _NUDGE * np.eye(len(root))
    at_peak, curvature = by_z(0 * steps[:1]), (by_z(-steps) - by_z(steps)) / (2 * _NUDGE)
    share = 1 / max(np.linalg.eigvalsh(curvature + curvature.T)[-1] / 2, 0.1)
    rest = np.eye(len(root)) - share * curvature
    return lambda z: share * (by_z(z) - at_peak) - z @ rest


class _GuidedChains:
    """All the chains at once, in coordinates z that make the posterior standard at its peak."""

    def __init__(self, target: Target, peak: Peak, skewed: Gradients, settings: Settings) -> None:
        self._target, self._centre = target, peak.point
        self._root = np.linalg.cholesky(peak.covariance)
        self._force = _guide(peak, self._root, skewed)
        self._rng = np.random.default_rng(settings.seed)
        self.z = 0.5 * self._rng.standard_normal((settings.chains, len(peak.point)))
        self.logp = target.logp_at(self.points(self.z))
        self.path = 1.0

    def points(self, z: Floats) -> Floats:
        return np.asarray(self._centre + z @ self._root.T)

    def _guided(self, z: Floats, _: None) -> tuple[None, Floats]:
        return None, self._force(z)

    def move(self) -> dict[str, Any]:
        """Make one transition, and return each chain's statistics."""
        rng, chains = self._rng, len(self.z)
        steps = int(np.ceil(self.path * rng.uniform(0.7, 1.3) / _STEP_SIZE))
        step_size = min(_STEP_SIZE, self.path) * rng.uniform(0.7, 1.2)
        z, momentum = self.z, rng.standard_normal(self.z.shape)
        energy = (momentum**2).sum(axis=1) / 2 - self.logp
        with np.errstate(all="ignore"):
            force = self._force(z)
            for _ in range(steps):
                z, momentum, _, force = leapfrog(self._guided, None, z, momentum, force, step_size)
            logp = self._target.logp_at(self.points(z), chunk=2)
            error = (momentum**2).sum(axis=1) / 2 - logp - energy
            chance = np.nan_to_num(np.exp(np.minimum(-error, 0)))
        is_accepted = rng.random(chains) < chance
        self.z = np.where(is_accepted[:, None], z, self.z)
        self.logp = np.where(is_accepted, logp, self.logp)
        return {
            "lp": self.logp,
            "energy": energy + np.where(is_accepted, error, 0.0),
            "acceptance_rate": chance,
            # A trajectory that merely ends where a prior is zero is rejected, and no more.
            "diverging": ~np.isfinite(z).all(axis=1) | (np.isfinite(logp) & (error > DIVERGENT)),
            "step_size": np.full(chains, step_size),
            "n_steps": np.full(chains, steps),
        }


def sample(
    target: Target, peak: Peak, skewed: Gradients, settings: Settings, advance: Advance
) -> xr.DataTree:
    """Sample the posterior around a peak."""
    chains, done = _GuidedChains(target, peak, skewed, settings), count(1)

    def move() -> dict[str, Any]:
        advance(1 - 0.25 ** (next(done) / (settings.tune + settings.draws)))
        return chains.move()

    for tuned in range(settings.tune):
        excess = move()["acceptance_rate"].mean() - (settings.target_accept or _TARGET_ACCEPT)
        path = chains.path * np.exp(excess / (tuned + 10) ** 0.6)
        chains.path = min(max(path, _SHORTEST_PATH), _LONGEST_PATH)

    def draw(thin: int) -> list[dict[str, Any]]:
        moves = [move() for _ in range(thin)]
        kept = moves[-1] | {
            "z": chains.z,
            "acceptance_rate": np.mean([each["acceptance_rate"] for each in moves], axis=0),
            "diverging": np.any([each["diverging"] for each in moves], axis=0),
        }
        return [{name: x[chain] for name, x in kept.items()} for chain in range(settings.chains)]

    def run(draws: int, thin: int) -> list[list[dict[str, Any]]]:
        return [list(chain) for chain in zip(*(draw(thin) for _ in range(draws)), strict=True)]

    def column(rows: list[list[dict[str, Any]]], name: str = "z") -> Floats:
        return np.array([[row[name] for row in chain] for chain in rows])

    rows, thin = until_mixed(run, column, settings.draws, 1, _MOST_THINNING)
    stats = {name: column(rows, name) for name in rows[0][0] if name != "z"}
    stats["logp"] = stats["lp"]  # The same, by its released name.
    sampler = "guided Hamiltonian Monte Carlo"
    groups = {
        "posterior": target.priors.draws_at(chains.points(column(rows))),
        "sample_stats": draws_dataset(stats, stats["lp"].shape, sampler=sampler, thin=thin),
    }
    return xr.DataTree.from_dict(groups)
