"""`MALA` as a PyMC step method."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.blocking import RaveledVars
from pymc.step_methods.arraystep import GradientSharedStep
from pymc.step_methods.compound import Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_value_vars_from_user_vars

from pointgap.inference.sampling import mala
from pointgap.models.process import checked_parameter
from pointgap.observations.errors import DataError


@dataclass_state
class _State(StepMethodState):
    h: float
    tune: bool
    tuning_steps: int


class MALA(GradientSharedStep):
    """The Metropolis-adjusted Langevin algorithm: propose Normal(x + h ∇log p(x) / 2, h I).

    `sample_stats` gets `accepted`, `acceptance_rate`, `energy_error`, `lp`, `h` and its square
    root `step_size`.

    Parameters
    ----------
    vars
        The continuous variables to update together; all of them unless given.
    h
        The proposal's variance. Given, it is fixed; left out, it is tuned during warm-up.
    tune
        True tunes a given `h` too, starting from it.

    Examples
    --------
    >>> process = pg.LogGaussianCox(mu0=5, sigma2=0.1, beta=0.9)
    >>> with pg.build_model(pg.Counts([5, None, 6]), process, latent=True):
    ...     step = pg.MALA(h=0.5)  # pm.sample(step=step)
    >>> step.var_names
    ('Gamma',)
    """

    name = "mala"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "accepted": (bool, []),
        "acceptance_rate": (np.float64, []),
        "energy_error": (np.float64, []),
        "lp": (np.float64, []),
        "h": (np.float64, []),
        "step_size": (np.float64, []),
    }
    _state_class = _State

    def __init__(
        self,
        vars: Any = None,
        *,
        h: float | None = None,
        tune: bool | None = None,
        model: Any = None,
        **options: Any,
    ) -> None:
        model = pm.modelcontext(model)
        vars = (
            model.continuous_value_vars
            if vars is None
            else get_value_vars_from_user_vars(vars, model)
        )
        if discrete := [var.name for var in vars if var in model.discrete_value_vars]:
            raise DataError(f"MALA needs a gradient, which {discrete[0]} does not have.")
        self._first_h = 0.1 if h is None else checked_parameter("h", h, positive=True)
        self._adapts = h is None if tune is None else tune
        self.h, self.tune, self.tuning_steps = self._first_h, True, 0
        point = options.get("initial_point") or model.initial_point(0)
        self._function = options.pop("logp_dlogp_func", None) or model.logp_dlogp_function(
            vars,
            ravel_inputs=True,
            initial_point=point,
            dtype=options.get("dtype"),
            **(options.get("compile_kwargs") or {}),
        )
        self._function.set_extra_values(point)
        super().__init__(vars, model=model, logp_dlogp_func=self._function, **options)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self.h, self.tune, self.tuning_steps = self._first_h, tune > 0, 0

    def _density(self, x: Any, _: None = None) -> tuple[float, Any]:
        logp, gradient = self._function(x)
        return float(logp), np.array(gradient)

    def astep(self, q0: RaveledVars) -> tuple[RaveledVars, list[dict[str, Any]]]:
        # Another step may have moved the other variables, so the density at x is not kept.
        x, h = np.array(q0.data, np.float64), self.h
        logp, gradient = self._density(x)
        with np.errstate(all="ignore"):
            y, logp_y, _, error = mala.propose(self._density, None, x, logp, gradient, h, self.rng)
        chance = mala.acceptance(error)
        accepted = bool(self.rng.random() < chance)
        if self.tune and self._adapts:
            self.h = mala.tuned(h, chance, self.tuning_steps)
            self.tuning_steps += 1
        stats = {
            "accepted": accepted,
            "acceptance_rate": chance,
            "energy_error": error,
            "lp": logp_y if accepted else logp,
            "h": h,
            "step_size": np.sqrt(h),
        }
        return RaveledVars(y if accepted else x, q0.point_map_info), [stats]

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        is_smooth = has_grad and var.dtype.startswith("float")
        return Competence.COMPATIBLE if is_smooth else Competence.INCOMPATIBLE
