"""The two samplers as PyMC step methods."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.graph.traversal import ancestors

from pointgap.inference.markov.chains import Autocorrelation, frozen_gaps, warn_if_stalled
from pointgap.inference.markov.sampler import (
    SWEEPS,
    Sampler,
    acceptance_rates,
    no_moves,
    sampler_for,
)
from pointgap.inference.results import MISSED_MARKS, MISSED_TIMES
from pointgap.models.markov.graph import (
    OBSERVED,
    capacity_of,
    family_of,
    has_marks,
    padded,
    parameters_of,
    unpadded,
)
from pointgap.models.process import checked_parameter
from pointgap.observations.errors import DataError

_LEAST_JUDGED, _LEAST_EFFECTIVE = 200, 5


@dataclass_state
class _State(StepMethodState):
    tune: bool


def hidden_variable(model: pm.Model, step: str) -> Any:
    """Return the model's missed events, having checked that no term of the user's uses them."""
    hidden = next((rv for rv in model.free_RVs if family_of(rv)), None)
    if hidden is None:
        raise DataError(
            f"{step} samples missed events, and this model has none. Build it with "
            "pg.build_model(events, process, latent=True)."
        )
    for factor in model.basic_RVs + model.potentials:
        if factor is not hidden and factor.name != OBSERVED and hidden in ancestors([factor]):
            raise DataError(
                f"{factor.name} depends on the missed events, which {step} would ignore. Only a "
                "pm.Deterministic may depend on them."
            )
    return hidden


class _HiddenStep(BlockedStep):
    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {}
    _state_class = _State

    def __init__(
        self,
        sampler: Sampler,
        sweeps: float,
        rates: int,
        vars: Any,
        model: Any = None,
        rng: Any = None,
        initial_point: Any = None,
        compile_kwargs: Any = None,
        blocked: bool = True,
    ) -> None:
        model, step = pm.modelcontext(model), type(self).__name__
        hidden = hidden_variable(model, step)
        self.vars, self.var_names = [model.rvs_to_values[hidden]], (hidden.name,)
        if vars is not None and get_value_vars_from_user_vars(vars, model) != self.vars:
            raise DataError(f"{step} samples only {hidden.name}. Leave vars out.")
        self._family, params = family_of(hidden), parameters_of(hidden)
        self._sampler = sampler_for(self._family, sampler)
        self._sweeps = checked_parameter("sweeps", sweeps, positive=True)
        self._capacity, self._is_marked = capacity_of(model), has_marks(model)
        self._names = list(params)
        self._parameters = model.compile_fn(
            model.replace_rvs_by_values(list(params.values())),
            inputs=model.value_vars,
            on_unused_input="ignore",
            **(compile_kwargs or {}),
        )
        self._rates = list(acceptance_rates(no_moves()))[:rates]
        self._kept = [MISSED_MARKS] * self._is_marked + [MISSED_TIMES]
        shapes: dict[str, Any] = {name: (np.float64, []) for name in self._rates}
        shapes |= {name: (np.float64, [self._capacity]) for name in self._kept}
        self.stats_dtypes_shapes = shapes  # type: ignore[misc]
        self.stats_dtypes = [
            {name: np.dtype((t, tuple(shape))) for name, (t, shape) in shapes.items()}
        ]
        self.setup_chain(get_random_generator(rng), 0, 0)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self.tune, self._draws = tune > 0, draws
        self._counts: list[Any] = []

    def step(self, point: dict[str, Any]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        (name,), move_counts = self.var_names, no_moves()
        values = [x if np.ndim(x) else float(x) for x in self._parameters(point)]
        law = self._family.given(dict(zip(self._names, values, strict=True)))
        capacity = self._capacity
        # Warm-up may try parameters that ask for any number of points.
        law = law._replace(expected=float(np.fmin(law.expected, capacity)))
        # The work must not depend on the points themselves, or their law would change.
        work = self._sweeps * self._sampler.sweep(law)
        counts, times = self._sampler.draw(
            law, unpadded(point[name], self._is_marked), work, 1, move_counts, self.rng
        )
        if not self.tune:
            self._watch(law, counts[0], capacity)
        rates = acceptance_rates(move_counts)
        stats, new = {rate: rates[rate] for rate in self._rates}, padded(times, capacity)
        stats |= dict(zip(self._kept, new[:-1].reshape(-1, capacity).copy(), strict=True))
        return point | {name: new}, [stats]

    def _watch(self, law: Any, counts: Any, capacity: int) -> None:
        if counts.sum() > capacity:
            raise DataError(
                f"The gaps need {counts.sum()} events, and the model has room for {capacity}. "
                f"Build it with more: pg.build_model(..., capacity={4 * counts.sum()})."
            )
        self._counts.append(counts)
        if len(self._counts) == self._draws:
            self._sampler.warn_of(law)
        if len(self._counts) == self._draws >= _LEAST_JUDGED:
            history = np.array(self._counts)[None]
            remedy = "Raise sweeps=, or for a renewal process use latent=False."
            # If each gap is drawn whole, a count that never changes is all but certain.
            frozen = frozen_gaps(history) & (not getattr(self._sampler, "draws_whole_gaps", False))
            warn_if_stalled(Autocorrelation.of(history), frozen, _LEAST_EFFECTIVE, remedy)


class BirthDeathMetropolis(_HiddenStep):
    """Birth-death Metropolis-Hastings on the missed events of a latent model.

    Plain `pm.sample()` picks it by itself. `sample_stats` gets its acceptance rates, and
    `missed_times`: each draw's times from the start of the record, followed by NaN. With marks
    it gets `missed_marks` too.

    Parameters
    ----------
    moves
        "plain" is the paper's uniform births and deaths; "mixed" adds moves that mix better.
    sweeps
        The moves per draw, in units of about twice the number of missed events.

    Examples
    --------
    >>> with pg.build_model(pg.datasets.erlang_example(), pg.Renewal("gamma"), latent=True):
    ...     step = pg.BirthDeathMetropolis(moves="plain")  # pm.sample(step=step)
    """

    name = "birth_death_metropolis"

    def __init__(
        self, vars: Any = None, *, moves: str = "mixed", sweeps: float = SWEEPS, **options: Any
    ) -> None:
        super().__init__(
            Sampler(moves=moves), sweeps, 2 if moves == "plain" else 3, vars, **options
        )

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        return Competence.IDEAL if family_of(var) else Competence.INCOMPATIBLE


class BirthDeathProcess(_HiddenStep):
    """The birth-and-death process on the missed events of a latent model.

    It needs a bounded Papangelou intensity: a gamma or Weibull shape must stay at 1 or more.

    Parameters
    ----------
    sweeps
        The time for which it runs per draw. A point lives for 1 on average.
    """

    name = "birth_death_process"

    def __init__(self, vars: Any = None, *, sweeps: float = 10, **options: Any) -> None:
        super().__init__(Sampler(is_process=True), sweeps, 1, vars, **options)

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        return Competence.COMPATIBLE if family_of(var) else Competence.INCOMPATIBLE


STEP_METHODS.extend([BirthDeathMetropolis, BirthDeathProcess])
