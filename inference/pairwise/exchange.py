"""The posterior of a pairwise process, by the exchange algorithm (Murray, Ghahramani and MacKay).

To move from θ to θ′, simulate a whole record y at θ′. With x the record completed by its hidden
points and h the unnormalised density, accept with the ratio of priors and proposals times

    h(x | θ′) h(y | θ) / (h(x | θ) h(y | θ′)),

in which the normalising constants have cancelled. y comes from a Metropolis run that starts at x
and lasts until their correlation is under 1%.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from pointgap.inference.markov.gibbs import Gibbs
from pointgap.inference.pairwise.simulation import (
    PairwisePredictions,
    births_offered,
    relaxation,
    run_for,
)
from pointgap.inference.predictions import Values, rows_of
from pointgap.inference.progress import Advance
from pointgap.inference.results import Posterior
from pointgap.inference.sampling.sampler import Settings
from pointgap.models.pairwise.model import (
    PairwiseModel,
    log_weights,
    statistics,
)
from pointgap.models.parameter_space import ParameterSpace
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import counted, warn

_RELAXATIONS, _JUMPS, _WALKS, _DEGREES, _FIRST_ADAPTATION = 5, 3, 2, 4, 25
_ABSURD = 100  # So many times the events of the record itself make a proposal hopeless.
_FEW_EVENTS, _SIMULATED, _WORTH_THREADS, _COST_PER_EVENT = 5, 60, 50, 3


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
        model: PairwiseModel,
        prior_at: Callable[[Floats], tuple[float, dict[str, float]]],
        state: Adaptation,
        rng: np.random.Generator,
        humps: Sequence[Floats] = (),
    ) -> None:
        self._model, self._prior_at = model, prior_at
        self._state, self._rng = state, rng
        self._humps = {axis: peaks for axis, peaks in enumerate(humps) if len(peaks)}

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

    def _leap(self, z: Floats, axis: int) -> tuple[Floats, float]:
        """Return a symmetric proposal. The other parameter moves too, as the two tend to."""
        start, end = self._rng.choice(self._humps[axis], 2, replace=False)
        covariance = self._state.root @ self._state.root.T
        following = np.where(np.arange(len(z)) == axis, 1, self._rng.uniform(-2, 0, len(z)))
        if self._rng.random() < 0.5:
            following = covariance[axis] / covariance[axis, axis]
        return np.asarray(z + (end - start) * following), 0.0

    def _log_exchange_ratio(
        self, record: Floats, of_record: Floats, old: dict[str, float], new: dict[str, float]
    ) -> float:
        """Return log h(x | θ′) h(y | θ) / (h(x | θ) h(y | θ′)), from x and its statistics."""
        if not (0 < new.get("gamma", 1) <= 1 and 0 < new.get("beta", 1) < np.inf):
            return -np.inf
        law = self._model.whole(new)
        if law.expected > _ABSURD * (len(record) + 10):
            return -np.inf
        moves = _RELAXATIONS * self._state.slowness * births_offered(law)
        auxiliary = run_for(law, record, moves, self._rng)
        excess = of_record - statistics(law, auxiliary, np.array([len(auxiliary)]))[0]
        return float(log_weights(excess, new) - log_weights(excess, old))

    def step(self, z: Floats, hidden: Floats) -> tuple[Floats, dict[str, float], dict[str, float]]:
        model = self._model
        log_prior, params = self._prior_at(z)
        if not self._state.slowness:
            self._state.slowness = self._measure(params)
            self._state.root = np.eye(len(z)) * min(2 / np.sqrt(len(model.seen) + 1), 1)
        of_hidden = statistics(model.given(params), hidden, np.array([len(hidden)]))[0]
        of_record = model.seen_statistics + of_hidden
        record = np.concatenate([model.unpinned, hidden])
        record = np.unique(record[(record > 0) & (record < model.length)])
        proposals = [
            *(partial(self._propose, jumps=True) for _ in range(_JUMPS)),
            *(partial(self._propose, jumps=False) for _ in range(_WALKS)),
            *(partial(self._leap, axis=axis) for axis in self._humps),
        ]
        accepted = 0
        for propose in proposals:
            new_z, log_ratio = propose(z)
            new_log_prior, new = self._prior_at(new_z)
            if not new_log_prior > -np.inf:
                continue
            log_ratio += new_log_prior - log_prior
            log_ratio += self._log_exchange_ratio(record, of_record, params, new)
            if np.log(self._rng.random()) < log_ratio:
                z, log_prior, params = new_z, new_log_prior, new
                accepted += 1
        if len(self._state.visited) < self._state.tune:
            self._adapt(z, params)
        return z, params, {"acceptance_rate": accepted / len(proposals)}

    def _measure(self, params: dict[str, float]) -> float:
        valid = params | (
            {"gamma": float(np.clip(params["gamma"], 0, 1))} if "gamma" in params else {}
        )
        return relaxation(
            self._model, valid, self._rng, warns=len(self._state.visited) == self._state.tune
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
            self._state.centre = recent.mean(axis=0)
            self._state.root = np.linalg.cholesky(covariance)
            if done in (_FIRST_ADAPTATION, self._state.tune):
                self._state.slowness = self._measure(params)


def _warn_of_conflict(
    predictions: PairwisePredictions, draws: Sequence[Values], rng: np.random.Generator
) -> None:
    """Warn if records simulated from the fit hold nothing like the number of events seen."""
    chosen = [draws[row] for row in rng.integers(len(draws), size=_SIMULATED)]
    seen, totals = predictions.observed.sum(), predictions.replicate(chosen, rng).sum(axis=1)
    if abs(seen - totals.mean()) > 4.5 * totals.std() + 2:
        warn(
            "The priors or fixed parameters conflict with the record: the fit expects about "
            f"{totals.mean():.0f} events in these windows, and there are {seen}. Check their "
            "unit of time."
        )


def sample_posterior(
    model: PairwiseModel, predictions: PairwisePredictions, settings: Settings, advance: Advance
) -> Posterior:
    """Alternate the exchange algorithm with birth-death Metropolis."""
    process, seen = model.process, len(model.seen)
    space = ParameterSpace(model.parameters)
    if process.free and seen < _FEW_EVENTS:
        warn(
            f"With {counted(seen, 'event')} in these windows the prior decides much of the "
            "posterior. Give priors that you believe."
        )

    def start(rng: np.random.Generator) -> dict[str, float]:
        scatter = min(3 / np.sqrt(seen + 1), 0.5)
        values = {name: value * rng.lognormal(0, scatter) for name, value in model.guess.items()}
        return values | ({"gamma": min(values["gamma"], 0.95)} if "gamma" in values else {})

    def update(rng: np.random.Generator) -> Exchange:
        return Exchange(model, space.values_at, Adaptation(settings.tune), rng, space.humps)

    gibbs = Gibbs(model, space, {}, start, update, settings, _COST_PER_EVENT * seen)
    idata = gibbs.sample(seen > _WORTH_THREADS, advance, "Raise draws.")
    if process.free:
        idata["sample_stats/exchange_acceptance"] = idata["sample_stats/acceptance_rate"]
    if process.params and process.free:
        draws = rows_of(idata["posterior"].to_dataset(), process.free)
        _warn_of_conflict(predictions, draws, np.random.default_rng(settings.seed))
    return Posterior(idata, list(process.free) or ["missed"])
