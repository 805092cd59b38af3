"""The exchange algorithm as a PyMC step method."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator

from pointgap.inference.markov.steps import hidden_variable
from pointgap.inference.pairwise.exchange import Adaptation, Exchange
from pointgap.models.markov.graph import family_of, parameters_of, unpadded
from pointgap.models.pairwise.graph import is_pairwise_parameter
from pointgap.observations.arrays import Floats


@dataclass_state
class _State(StepMethodState):
    tune: bool
    adaptation: Adaptation


class ExchangeStep(BlockedStep):
    """Updates the parameters of a pairwise process. Plain `pm.sample()` picks it by itself."""

    name = "exchange"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"exchange_acceptance": (np.float64, [])}
    _state_class = _State

    def __init__(
        self, vars: Any, *, model: Any = None, rng: Any = None, compile_kwargs: Any = None, **_: Any
    ) -> None:
        model = pm.modelcontext(model)
        hidden = hidden_variable(model, "The exchange algorithm")
        self.vars, self.var_names = list(vars), tuple(var.name for var in vars)
        self._hidden, self._family = hidden.name, family_of(hidden)
        params = parameters_of(hidden)
        others = [term for term in model.basic_RVs + model.potentials if term is not hidden]
        self._names, self._point = list(params), dict[str, Any]()
        self._evaluate = model.compile_fn(
            [model.logp(others), *model.replace_rvs_by_values(list(params.values()))],
            inputs=model.value_vars,
            on_unused_input="ignore",
            **(compile_kwargs or {}),
        )
        self.setup_chain(get_random_generator(rng), 0, 0)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self.tune, self.adaptation = tune > 0, Adaptation(tune)

    def _moved_to(self, z: Floats) -> dict[str, Any]:
        return self._point | dict(zip(self.var_names, map(np.array, z), strict=True))

    def _prior_at(self, z: Floats) -> tuple[float, dict[str, float]]:
        log_prior, *values = self._evaluate(self._moved_to(z))
        return float(log_prior), dict(zip(self._names, map(float, values), strict=True))

    def step(self, point: dict[str, Any]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        self._point, z = point, np.array([point[name] for name in self.var_names])
        exchange = Exchange(self._family, self._prior_at, self.adaptation, self.rng)
        z, _, stats = exchange.step(z, unpadded(point[self._hidden]))
        return self._moved_to(z), [{"exchange_acceptance": stats["acceptance_rate"]}]

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        return Competence.IDEAL if is_pairwise_parameter(var) else Competence.INCOMPATIBLE


STEP_METHODS.append(ExchangeStep)
