"""A `Pairwise` process on a record."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import xarray as xr

from pointgap.inference.bound import (
    BoundModel,
    Estimator,
    Imputer,
    Rng,
)
from pointgap.inference.execution.progress import Advance
from pointgap.inference.markov.chains import chain_imputers
from pointgap.inference.markov.gibbs import check_missed_times
from pointgap.inference.pairwise.density import conditional_logpdf, loglik, papangelou
from pointgap.inference.pairwise.estimation import monte_carlo_likelihood
from pointgap.inference.pairwise.imputation import draw_hidden, reconstruct
from pointgap.inference.pairwise.posterior import build_model, parameters, sample_posterior
from pointgap.inference.pairwise.predictions import PairwisePredictions
from pointgap.inference.pairwise.simulation import simulate
from pointgap.inference.predictions import Predictions
from pointgap.inference.results import Fills, Posterior
from pointgap.inference.sampling.sampler import Settings
from pointgap.models.design.formula import AS_THE_RECORD_SUITS, Formula
from pointgap.models.pairwise.model import arguments, has_trend, possible_record
from pointgap.models.pairwise.process import Pairwise
from pointgap.models.parameters import Parameter
from pointgap.observations.arrays import Floats
from pointgap.observations.cycles import CYCLES
from pointgap.observations.events import Events

if TYPE_CHECKING:
    import pymc as pm


class BoundPairwise(BoundModel[Events, Pairwise]):
    """A pairwise interaction process. Its missed events are variables whatever is asked."""

    process_type = Pairwise
    records = ("events",)
    assumption = "Events come at random, but affect the chance of others close to them."
    prepare = staticmethod(possible_record)
    simulate = staticmethod(simulate)

    def loglik(self) -> float:
        return loglik(self.data, self.process)

    def imputers(self) -> Mapping[str, Imputer]:
        methods: dict[str, Any] = dict(chain_imputers(draw_hidden))
        return {name: partial(each, self.data, self.process) for name, each in methods.items()}

    def papangelou(self, times: Floats, hidden: Floats) -> Floats:
        return papangelou(self.data, self.process, times, hidden)

    def conditional_logpdf(self, hidden: Floats) -> float:
        return conditional_logpdf(self.data, self.process, hidden)

    def estimators(self) -> Mapping[str, Estimator]:
        methods: dict[str, Any] = {"mle": monte_carlo_likelihood, "mcml": monte_carlo_likelihood}
        return {name: partial(each, self.data, self.process) for name, each in methods.items()}

    @cached_property
    def parameters(self) -> Sequence[Parameter]:
        return parameters(self.data, self.process)

    def has_latent(self, latent: bool, capacity: int | None) -> bool:
        return latent and bool(self.data.gaps)

    def pymc_model(self, latent: bool, capacity: int | None) -> "pm.Model":
        return build_model(self.data, self.process, latent, capacity)

    def sample_posterior(self, latent: bool, settings: Settings, advance: Advance) -> Posterior:
        return sample_posterior(self.data, self.process, latent, settings, advance)

    def reconstruct(self, samples: xr.Dataset, rng: Rng) -> Iterator[Fills]:
        return reconstruct(self.data, self.process, samples, rng)

    @cached_property
    def predictions(self) -> Predictions:
        return PairwisePredictions(self.data, self.process)

    @property
    def cycles(self) -> Collection[str]:
        return list(CYCLES) if has_trend(self.process) else []

    @property
    def outage_mean(self) -> Formula | None:
        return None if has_trend(self.process) else AS_THE_RECORD_SUITS

    @property
    def arguments(self) -> dict[str, Any]:
        return arguments(self.data, self.process)

    def check_saved(self, idata: xr.DataTree) -> None:
        check_missed_times(self.data, self.process, idata)
