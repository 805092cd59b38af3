"""The exchange algorithm (Murray, Ghahramani and MacKay).

To move from θ to θ′, simulate a whole record y at θ′. With x the record completed by its hidden
points and h the unnormalised density, accept with the ratio of priors and proposals times

    h(x | θ′) h(y | θ) / (h(x | θ) h(y | θ′)),

in which the normalising constants have cancelled. y comes from a Metropolis run that starts at x
and lasts until their correlation is under 1%.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from pointgap.inference.pairwise.simulation import births_offered, relaxation, run_for
from pointgap.models.pairwise.model import PairwiseModel, log_weights, statistics
from pointgap.observations.arrays import Floats

_RELAXATIONS, _JUMPS, _WALKS, _DEGREES, _FIRST_ADAPTATION = 5, 3, 2, 4, 25
_ABSURD = 100  # So many times the events of the record itself make a proposal hopeless.


@dataclass
class Adaptation:
    """What one chain has learnt during its `tune` steps of warm-up."""

    tune: int
    slowness: float = 0.0
    visited: list[Floats] = field(default_factory=list)
    centre: Floats = field(default_factory=lambda: np.zeros(0))
    root: Floats = field(default_factory=lambda: np.zeros((0, 0)))


class Exchange:
    """One chain's updates of the parameters.

    Each tries a few steps of a random walk, and a few jumps to a Student law that is fitted during
    warm-up. `prior_at` gives a point's log prior and its parameters. Along an axis on which the
    prior has several `humps`, it also tries a leap from one to another.
    """

    def __init__(
        self,
        around: PairwiseModel,
        prior_at: Callable[[Floats], tuple[float, dict[str, float]]],
        state: Adaptation,
        rng: np.random.Generator,
        humps: Sequence[Floats] = (),
    ) -> None:
        self._around, self._prior_at, self._state, self._rng = around, prior_at, state, rng
        self._humps = {axis: own for axis, own in enumerate(humps) if len(own)}

    def _log_student(self, z: Floats) -> float:
        standard = np.linalg.solve(self._state.root, z - self._state.centre)
        return float(-(_DEGREES + len(z)) / 2 * np.log1p(standard @ standard / _DEGREES))

    def _propose(self, z: Floats, jumps: bool) -> tuple[Floats, float]:
        """Return a proposal, and the log of the backward over the forward density."""
        noise = self._state.root @ self._rng.standard_normal(len(z))
        if not jumps or len(self._state.centre) == 0:
            return z + noise * self._rng.choice([0.5, 1.0, 1.5]), 0.0
        new = self._state.centre + noise / np.sqrt(self._rng.chisquare(_DEGREES) / _DEGREES)
        return new, self._log_student(z) - self._log_student(new)

    def _leap(self, z: Floats, axis: int) -> Floats:
        """Return a symmetric proposal. The other parameter moves too, as the two tend to."""
        start, end = self._rng.choice(self._humps[axis], 2, replace=False)
        covariance = self._state.root @ self._state.root.T
        following = np.where(np.arange(len(z)) == axis, 1, self._rng.uniform(-2, 0, len(z)))
        if self._rng.random() < 0.5:
            following = covariance[axis] / covariance[axis, axis]
        return np.asarray(z + (end - start) * following)

    def step(self, z: Floats, hidden: Floats) -> tuple[Floats, dict[str, float], dict[str, float]]:
        around, (log_prior, params), accepted = self._around, self._prior_at(z), 0
        if not self._state.slowness:
            self._state.slowness = self._measure(params)
            self._state.root = np.eye(len(z)) * min(2 / np.sqrt(len(around.seen) + 1), 1)
        own = (
            around.seen_statistics
            + statistics(around.given(params), hidden, np.array([len(hidden)]))[0]
        )
        record = np.sort(np.concatenate([around.unpinned, hidden]))
        record = np.unique(record[(record > 0) & (record < around.length)])
        for attempt, axis in enumerate([*[None] * (_JUMPS + _WALKS), *self._humps]):
            new_z, log_ratio = (
                self._propose(z, attempt < _JUMPS) if axis is None else (self._leap(z, axis), 0.0)
            )
            new_log_prior, new = self._prior_at(new_z)
            is_valid = 0 < new.get("gamma", 1) <= 1 and 0 < new.get("beta", 1) < np.inf
            if not (is_valid and new_log_prior > -np.inf):
                continue
            law = around.whole(new)
            if law.expected > _ABSURD * (len(record) + 10):
                continue
            other = run_for(
                law, record, _RELAXATIONS * self._state.slowness * births_offered(law), self._rng
            )
            excess = own - statistics(law, other, np.array([len(other)]))[0]
            log_ratio += float(
                new_log_prior - log_prior + log_weights(excess, new) - log_weights(excess, params)
            )
            if np.log(self._rng.random()) < log_ratio:
                z, log_prior, params, accepted = new_z, new_log_prior, new, accepted + 1
        if len(self._state.visited) < self._state.tune:
            self._adapt(z, params)
        return z, params, {"exchange_acceptance": accepted / (attempt + 1)}

    def _measure(self, params: dict[str, float]) -> float:
        valid = params | (
            {"gamma": float(np.clip(params["gamma"], 0, 1))} if "gamma" in params else {}
        )
        return relaxation(
            self._around, valid, self._rng, warns=len(self._state.visited) == self._state.tune
        )

    def _adapt(self, z: Floats, params: dict[str, float]) -> None:
        """Refit the proposal to the later half of warm-up, each time that has doubled."""
        self._state.visited.append(z)
        done = len(self._state.visited)
        doublings = np.log2(done / _FIRST_ADAPTATION)
        if done >= _FIRST_ADAPTATION and (doublings.is_integer() or done == self._state.tune):
            recent = np.array(self._state.visited[done // 2 :])
            earlier = self._state.root @ self._state.root.T
            covariance = (len(recent) * np.cov(recent.T) + 5 * earlier) / (len(recent) + 5)
            self._state.centre, self._state.root = (
                recent.mean(axis=0),
                np.linalg.cholesky(covariance),
            )
            if done in (_FIRST_ADAPTATION, self._state.tune):
                self._state.slowness = self._measure(params)
