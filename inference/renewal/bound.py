"""A `Renewal` on a record."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar

import xarray as xr

from pointgap.inference.bound import (
    BoundModel,
    Estimator,
    Imputer,
    LevelSampler,
    Rng,
    refuse_capacity,
)
from pointgap.inference.execution.progress import Advance
from pointgap.inference.markov.chains import chain_imputers
from pointgap.inference.predictions import Predictions
from pointgap.inference.renewal.candidates import candidates
from pointgap.inference.renewal.chains import conditional_logpdf, draw_hidden, papangelou
from pointgap.inference.renewal.estimation import maximum_likelihood
from pointgap.inference.renewal.imputation import impute_exactly, reconstruct, reconstruct_in_groups
from pointgap.inference.renewal.levels import model_with_levels, sample_with_levels
from pointgap.inference.renewal.monte_carlo import monte_carlo_likelihood
from pointgap.inference.renewal.naive import naive
from pointgap.inference.renewal.posterior import build_model, sample_posterior
from pointgap.inference.renewal.predictions import RenewalPredictions
from pointgap.inference.results import Fills, Posterior
from pointgap.inference.sampling.sampler import Settings
from pointgap.models.parameters import Parameter
from pointgap.models.renewal.laws import LAWS
from pointgap.models.renewal.layout import joined
from pointgap.models.renewal.priors import parameters_of
from pointgap.models.renewal.process import Renewal, calendar_of, layouts_of, loglik, simulate
from pointgap.observations.arrays import Floats
from pointgap.observations.events import Events
from pointgap.observations.panel import Panel

if TYPE_CHECKING:
    import pymc as pm

    from pointgap.models.pooled.levels import Levels


def _parameters(data: Events | Panel, process: Renewal) -> list[Parameter]:
    return parameters_of(joined(layouts_of(data, process)), LAWS[process.family], process.params)


def _has_latent(data: Events, process: Renewal, latent: bool, capacity: int | None) -> bool:
    if not latent:
        refuse_capacity(capacity)
    return latent and bool(data.gaps)


def _arguments(data: Events | Panel, process: Renewal) -> dict[str, Any]:
    return {"family": process.family, "start": process.start, **process.params}


class BoundRenewal(BoundModel[Any, Renewal]):
    """A steady renewal process, on one record or on a `Panel`."""

    process_type = Renewal
    records = ("events",)
    shares_draws = True
    assumption = "The waits between events follow one law, and do not depend on each other."
    model_names: ClassVar = {law: {"family": law} for law in LAWS} | {
        "poisson": {"family": "exponential"}
    }
    advice: ClassVar = {
        "shape": "Try another law, or a mixture by pg.WindowedRenewal. If the times are "
        "rounded, give resolution=.",
        "trend": "Add trend=True, or fit a part of the record.",
        "serial": "If the rate follows the clock, add hour=True.",
    }
    simulate = staticmethod(simulate)
    candidates = staticmethod(candidates)

    def loglik(self) -> float:
        return loglik(self.data, self.process)

    def imputers(self) -> Mapping[str, Imputer]:
        methods: dict[str, Any] = {"exact": impute_exactly, **chain_imputers(draw_hidden)}
        return {name: partial(each, self.data, self.process) for name, each in methods.items()}

    def papangelou(self, times: Floats, hidden: Floats) -> Floats:
        return papangelou(self.data, self.process, times, hidden)

    def conditional_logpdf(self, hidden: Floats) -> float:
        return conditional_logpdf(self.data, self.process, hidden)

    def estimators(self) -> Mapping[str, Estimator]:
        methods: dict[str, Any] = {
            "mle": maximum_likelihood,
            "naive": naive,
            "mcml": monte_carlo_likelihood,
        }
        return {name: partial(each, self.data, self.process) for name, each in methods.items()}

    @cached_property
    def parameters(self) -> Sequence[Parameter]:
        return _parameters(self.data, self.process)

    def has_latent(self, latent: bool, capacity: int | None) -> bool:
        return _has_latent(self.data, self.process, latent, capacity)

    def pymc_model(self, latent: bool, capacity: int | None) -> "pm.Model":
        return build_model(self.data, self.process, latent, capacity)

    def sample_posterior(self, latent: bool, settings: Settings, advance: Advance) -> Posterior:
        return sample_posterior(self.data, self.process, latent, settings, advance)

    def reconstruct(self, samples: xr.Dataset, rng: Rng) -> Iterator[Fills]:
        return reconstruct(self.data, self.process, samples, rng)

    def summary_fills(
        self, samples: xr.Dataset, draws: int, rng: Rng, cores: int | None
    ) -> Iterator[Fills]:
        return reconstruct_in_groups(self.data, self.process, samples, draws, rng, cores)

    @cached_property
    def predictions(self) -> Predictions:
        return RenewalPredictions(self.data, self.process)

    @property
    def arguments(self) -> dict[str, Any]:
        return _arguments(self.data, self.process)

    def pymc_model_with_levels(self, levels: "Levels") -> "pm.Model":
        return model_with_levels(self.data, self.process, levels)

    def sample_with_levels(self, sample: LevelSampler) -> Posterior:
        return sample_with_levels(self.data, self.process, sample)

    @classmethod
    def serves(cls, process: Renewal) -> bool:
        return not calendar_of(process).terms

    @staticmethod
    def prepare_panel(panel: Panel, process: Renewal) -> Panel:
        return panel
