"""A `Renewal` with calendar terms, on a record."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar

import xarray as xr

from pointgap.inference.bound import BoundModel, Estimator, Imputer, Rng
from pointgap.inference.calendar_renewal import fitting, rescaling
from pointgap.inference.calendar_renewal.likelihood import CalendarLikelihood
from pointgap.inference.execution.progress import Advance
from pointgap.inference.markov.chains import chain_imputers
from pointgap.inference.predictions import Predictions
from pointgap.inference.renewal.bound import BoundRenewal
from pointgap.inference.results import Fills, Posterior
from pointgap.inference.sampling.sampler import Settings
from pointgap.models.parameters import Parameter
from pointgap.models.renewal.likelihood import warn_if_unresolved
from pointgap.models.renewal.process import Renewal, calendar_of, steady
from pointgap.observations.arrays import Floats
from pointgap.observations.events import Events

if TYPE_CHECKING:
    import pymc as pm


def _loglik(data: Events, process: Renewal) -> float:
    likelihood = CalendarLikelihood(data, process)
    likelihood.clock.layout.warn_if_coarse()
    terms, error = likelihood.terms({})
    warn_if_unresolved(error, f"for {process}")
    return float(terms.sum())


def _arguments(data: Events, process: Renewal) -> dict[str, Any]:
    own = {"family": process.family, "start": process.start, **steady(process).params}
    return own | calendar_of(process).arguments()


class BoundCalendarRenewal(BoundModel[Events, Renewal]):
    """A renewal process on the clock of its rate factor."""

    process_type = Renewal
    records = ("events",)
    assumption = BoundRenewal.assumption
    model_names = BoundRenewal.model_names
    advice = BoundRenewal.advice
    refusals: ClassVar = {
        BoundModel.prepare_panel: "Series cannot share a renewal process with calendar terms. Use "
        "pg.fit_many, or pg.StructuralCox with pooling='joint'."
    }
    simulate = staticmethod(rescaling.simulate)

    def loglik(self) -> float:
        return _loglik(self.data, self.process)

    def imputers(self) -> Mapping[str, Imputer]:
        methods: dict[str, Any] = {
            "exact": rescaling.impute_exactly,
            **chain_imputers(rescaling.draw_hidden),
        }
        return {name: partial(each, self.data, self.process) for name, each in methods.items()}

    def papangelou(self, times: Floats, hidden: Floats) -> Floats:
        return rescaling.papangelou(self.data, self.process, times, hidden)

    def conditional_logpdf(self, hidden: Floats) -> float:
        return rescaling.conditional_logpdf(self.data, self.process, hidden)

    def estimators(self) -> Mapping[str, Estimator]:
        methods: dict[str, Any] = {"mle": fitting.maximum_likelihood}
        return {name: partial(each, self.data, self.process) for name, each in methods.items()}

    @cached_property
    def parameters(self) -> Sequence[Parameter]:
        return CalendarLikelihood(self.data, self.process).parameters

    def pymc_model(self, latent: bool, capacity: int | None) -> "pm.Model":
        return fitting.build_model(self.data, self.process, latent, capacity)

    def sample_posterior(self, latent: bool, settings: Settings, advance: Advance) -> Posterior:
        return fitting.sample_posterior(self.data, self.process, latent, settings, advance)

    def reconstruct(self, samples: xr.Dataset, rng: Rng) -> Iterator[Fills]:
        return rescaling.reconstruct(self.data, self.process, samples, rng)

    @cached_property
    def predictions(self) -> Predictions:
        return rescaling.CalendarPredictions(self.data, self.process)

    @property
    def arguments(self) -> dict[str, Any]:
        return _arguments(self.data, self.process)

    @property
    def cycles(self) -> Collection[str]:
        return calendar_of(self.process).cycles

    @classmethod
    def serves(cls, process: Renewal) -> bool:
        return bool(calendar_of(process).terms)
