"""Every verb, for a process whose likelihood is a formula."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import xarray as xr

from pointgap.inference.bound import BoundModel, Estimator, Imputer, Rng
from pointgap.inference.estimation import Maximum
from pointgap.inference.maximise import PRECISION, warn_unless_maximum
from pointgap.inference.predictions import Predictions, Residuals, Values
from pointgap.inference.progress import Advance
from pointgap.inference.results import CountFills, EventFills, Fills, PointEstimate, Posterior
from pointgap.inference.sampling import independence
from pointgap.inference.sampling.modes import climb, find_modes
from pointgap.inference.sampling.sampler import Settings, Start, Target
from pointgap.models.interrupts import checkpoint
from pointgap.models.parameter_space import ParameterSpace
from pointgap.models.parameters import NUMPY, Parameter
from pointgap.models.process import Process, fixed_params
from pointgap.observations.arrays import Floats, Instants
from pointgap.observations.limits import refuse_too_many

if TYPE_CHECKING:
    import pymc as pm

_TINY = 1e-30  # The imaginary step of a complex-step derivative.


class Formulas(Predictions):
    """One record under one process, cut into independent units.

    The abstract methods get every parameter by name, each a single number. A subclass sets `name`,
    `dim` and `unit`; fits with one `unit` can be compared.
    """

    parameters: Sequence[Parameter]
    starts: Instants
    """When each unit begins."""

    def __init__(self, data: Any, process: Process) -> None:
        self.fixed = fixed_params(process)

    @abstractmethod
    def log_terms(self, xp: Any, params: Values) -> Any:
        """Return the log density of each unit, by the functions of `xp` alone; see `NUMPY`."""

    @abstractmethod
    def uniforms(self, params: Values, rng: np.random.Generator) -> Floats:
        """Return a number for each unit that is uniform if the process is right."""

    @abstractmethod
    def redraw(self, params: Values, rng: np.random.Generator) -> Any:
        """Return what might have been `observed` in each unit."""

    @abstractmethod
    def fill(self, params: Values, rng: np.random.Generator) -> EventFills | CountFills:
        """Return one draw of what the gaps hid."""

    def terms(self, values: Values) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(self.log_terms(NUMPY, {**self.fixed, **values}))

    def replicate(self, draws: Sequence[Values], rng: np.random.Generator) -> Any:
        with np.errstate(all="ignore"):
            return np.array([self.redraw({**self.fixed, **values}, rng) for values in draws])

    def residuals(self, draws: Sequence[Values], rng: np.random.Generator) -> Residuals:
        # Every draw breaks ties alike, or that noise would pass for the parameters' uncertainty.
        seed = rng.integers(2**63)
        rows = [
            self.uniforms({**self.fixed, **each}, np.random.default_rng(seed)) for each in draws
        ]
        return Residuals(np.array(rows), self.starts)

    def at_many(self, columns: Mapping[str, Any]) -> Floats:
        """Return the log likelihood at each row."""
        totals = []
        for row in zip(*columns.values(), strict=True):
            checkpoint()
            totals.append(self.terms(dict(zip(columns, row, strict=True))).sum())
        return np.array(totals)

    def with_gradient(self, values: Values) -> tuple[float, dict[str, Any]]:
        """Return the log likelihood, and its derivative by each free parameter."""
        gradient = {}
        for name, value in values.items():
            step = _TINY * (abs(value) + _TINY)
            gradient[name] = self.terms({**values, name: value + 1j * step}).sum().imag / step
        return float(self.terms(values).sum()), gradient


def _near_the_middle(space: ParameterSpace) -> Start:
    return lambda rng: space.values_at(np.median(space.draw(9, rng), axis=0))[1]


class ClosedForm[R, P: Process](BoundModel[R, P]):
    """The bound model of a process whose class takes just its parameters, by keyword."""

    formulas_type: ClassVar[type[Formulas]]

    @cached_property
    def predictions(self) -> Formulas:
        return self.formulas_type(self.data, self.process)

    @cached_property
    def parameters(self) -> Sequence[Parameter]:
        return self.predictions.parameters

    def loglik(self) -> float:
        return float(self.predictions.terms({}).sum())

    def imputers(self) -> Mapping[str, Imputer]:
        return {"exact": self._impute}

    def _impute(self, draws: int, rng: Rng, advance: Advance) -> Fills:
        formulas, parts = self.predictions, list[Any]()
        for done in range(draws):
            parts.append(formulas.fill(formulas.fixed, rng))
            refuse_too_many(parts[-1].size * draws, f"{draws} draws", "Ask for fewer.")
            advance(done / draws)
        joined: Fills = parts[0].joined(parts)
        return joined

    def estimators(self) -> Mapping[str, Estimator]:
        return {"mle": self._maximum_likelihood}

    def _maximum_likelihood(self, rng: Rng) -> PointEstimate:
        formulas = self.predictions
        values, stderr = dict(formulas.fixed), dict.fromkeys(formulas.fixed, 0.0)
        if self.free:
            space = ParameterSpace(self.parameters, is_flat=True)
            target = Target(space, formulas, None)
            peaks = find_modes(target, [_near_the_middle(space)], seed=0).peaks
            peak = climb(target, max(peaks, key=lambda each: each.value).point, precision=PRECISION)
            warn_unless_maximum(peak, logarithms=slice(None))
            maximum = Maximum(space, peak)
            values |= maximum.values
            stderr |= maximum.stderr() if peak.is_converged else dict.fromkeys(self.free, np.nan)
        names = [parameter.name for parameter in self.parameters]
        params, stderr = ({name: each[name] for name in names} for each in (values, stderr))
        fitted = type(self.process)(**params)  # type: ignore[arg-type]
        return PointEstimate(
            params, stderr, float(formulas.terms(params).sum()), len(self.free), fitted
        )

    def pymc_model(self, latent: bool, capacity: int | None) -> "pm.Model":
        import pymc as pm

        from pointgap.models.observed import observe_terms
        from pointgap.models.priors import add_parameters, tensor_namespace

        formulas, kind = self.predictions, type(self.process).__name__
        with pm.Model(model=None) as model:
            terms = formulas.log_terms(tensor_namespace(), add_parameters(self.parameters))
            observe_terms(formulas.name, terms, formulas.observed, formulas.dim, kind)
        return model

    def sample_posterior(self, latent: bool, settings: Settings, advance: Advance) -> Posterior:
        space = ParameterSpace(self.parameters)
        target = Target(space, self.predictions, settings.cores)
        idata = independence.sample(target, [_near_the_middle(space)], settings, advance)
        return Posterior(idata, self.free)

    def reconstruct(self, samples: xr.Dataset, rng: Rng) -> Iterator[Fills]:
        formulas, names = self.predictions, self.free
        for row in zip(*(samples[name].to_numpy() for name in names), strict=True):
            yield formulas.fill(formulas.fixed | dict(zip(names, row, strict=True)), rng)
