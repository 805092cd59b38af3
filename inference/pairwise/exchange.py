"""The exchange algorithm (Murray, Ghahramani and MacKay), as a PyMC step method.

To move from θ to θ′, simulate a whole record y at θ′. With x the record completed by its hidden
points and h the unnormalised density, accept with the ratio of priors and proposals times

    h(x | θ′) h(y | θ) / (h(x | θ) h(y | θ′)),

in which the normalising constants have cancelled. y comes from a Metropolis run that starts at x
and lasts until their correlation is under 1%.
"""

import warnings
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence
from pymc.util import get_random_generator

from pointgap.inference.markov.steps import hidden_variable
from pointgap.inference.pairwise.simulation import births_offered, relaxation, run_for
from pointgap.models.markov.graph import parameters_of, source_of, unpadded
from pointgap.models.pairwise.conditional import log_weights, statistics
from pointgap.models.pairwise.graph import is_pairwise_parameter
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import PointgapWarning

_RELAXATIONS, _JUMPS, _WALKS, _DEGREES, _FIRST_ADAPTATION = 5, 3, 2, 4, 25
_ABSURD = 100  # So many times the events of the record itself make a proposal hopeless.


class Exchange(BlockedStep):
    """Updates the parameters of a pairwise process. Plain `pm.sample()` picks it by itself.

    Each draw tries a few steps of a random walk, and a few jumps to a Student law that is fitted
    during warm-up. `sample_stats` gets `exchange_acceptance`.
    """

    name = "exchange"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"exchange_acceptance": (np.float64, [])}

    def __init__(
        self, vars: Any, *, model: Any = None, rng: Any = None, compile_kwargs: Any = None, **_: Any
    ) -> None:
        model = pm.modelcontext(model)
        hidden = hidden_variable(model, "The exchange algorithm")
        self.vars, self.var_names = list(vars), tuple(var.name for var in vars)
        self._hidden, self._around, params = hidden.name, source_of(hidden), parameters_of(hidden)
        others = [term for term in model.basic_RVs + model.potentials if term is not hidden]
        self._names = list(params)
        self._evaluate = model.compile_fn(
            [model.logp(others), *model.replace_rvs_by_values(list(params.values()))],
            inputs=model.value_vars,
            on_unused_input="ignore",
            **(compile_kwargs or {}),
        )
        self.setup_chain(get_random_generator(rng), 0, 0)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self.tune, self._tuning_draws, self._slowness = tune > 0, tune, 0.0
        self._visited: list[Floats] = []
        self._centre = np.zeros(0)
        self._root = np.eye(len(self.vars)) * min(2 / np.sqrt(len(self._around.seen) + 1), 1)

    def _prior_and_params(self, point: dict[str, Any], z: Floats) -> tuple[float, dict[str, float]]:
        log_prior, *values = self._evaluate(
            point | dict(zip(self.var_names, map(np.array, z), strict=True))
        )
        return float(log_prior), dict(zip(self._names, map(float, values), strict=True))

    def _log_student(self, z: Floats) -> float:
        standard = np.linalg.solve(self._root, z - self._centre)
        return float(-(_DEGREES + len(z)) / 2 * np.log1p(standard @ standard / _DEGREES))

    def _propose(self, z: Floats, jumps: bool) -> tuple[Floats, float]:
        """Return a proposal, and the log of the backward over the forward density."""
        noise = self._root @ self.rng.standard_normal(len(z))
        if not jumps or len(self._centre) == 0:
            return z + noise * self.rng.choice([0.5, 1.0, 1.5]), 0.0
        new = self._centre + noise / np.sqrt(self.rng.chisquare(_DEGREES) / _DEGREES)
        return new, self._log_student(z) - self._log_student(new)

    def step(self, point: dict[str, Any]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        around, hidden = self._around, unpadded(point[self._hidden])
        z, accepted = np.array([point[name] for name in self.var_names]), 0
        log_prior, params = self._prior_and_params(point, z)
        self._slowness = self._slowness or self._measure(params)
        own = (
            around.seen_statistics
            + statistics(around.given(params), hidden, np.array([len(hidden)]))[0]
        )
        record = np.sort(np.concatenate([around.unpinned, hidden]))
        record = np.unique(record[(record > 0) & (record < around.length)])
        for attempt in range(_JUMPS + _WALKS):
            new_z, log_ratio = self._propose(z, jumps=attempt < _JUMPS)
            new_log_prior, new = self._prior_and_params(point, new_z)
            is_valid = 0 < new.get("gamma", 1) <= 1 and 0 < new.get("beta", 1) < np.inf
            if not (is_valid and new_log_prior > -np.inf):
                continue
            law = around.whole(new)
            if law.expected > _ABSURD * (len(record) + 10):
                continue
            other = run_for(
                law, record, _RELAXATIONS * self._slowness * births_offered(law), self.rng
            )
            excess = own - statistics(law, other, np.array([len(other)]))[0]
            log_ratio += float(
                new_log_prior - log_prior + log_weights(excess, new) - log_weights(excess, params)
            )
            if np.log(self.rng.random()) < log_ratio:
                z, log_prior, params, accepted = new_z, new_log_prior, new, accepted + 1
        if self.tune:
            self._adapt(z, params)
        moved = dict(zip(self.var_names, map(np.array, z), strict=True))
        return point | moved, [{"exchange_acceptance": accepted / (_JUMPS + _WALKS)}]

    def _measure(self, params: dict[str, float]) -> float:
        valid = params | (
            {"gamma": float(np.clip(params["gamma"], 0, 1))} if "gamma" in params else {}
        )
        with warnings.catch_warnings():
            if len(self._visited) < self._tuning_draws:
                warnings.simplefilter("ignore", PointgapWarning)
            return relaxation(self._around, valid, self.rng)

    def _adapt(self, z: Floats, params: dict[str, float]) -> None:
        """Refit the proposal to the later half of warm-up, each time that has doubled."""
        self._visited.append(z)
        done = len(self._visited)
        doublings = np.log2(done / _FIRST_ADAPTATION)
        if done >= _FIRST_ADAPTATION and (doublings.is_integer() or done == self._tuning_draws):
            recent = np.array(self._visited[done // 2 :])
            earlier = self._root @ self._root.T
            covariance = (len(recent) * np.cov(recent.T) + 5 * earlier) / (len(recent) + 5)
            self._centre, self._root = recent.mean(axis=0), np.linalg.cholesky(covariance)
            if done in (_FIRST_ADAPTATION, self._tuning_draws):
                self._slowness = self._measure(params)

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        return Competence.IDEAL if is_pairwise_parameter(var) else Competence.INCOMPATIBLE


STEP_METHODS.append(Exchange)
