"""A `Hawkes` process on a record."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar

import xarray as xr

from pointgap.inference.bound import (
    BoundModel,
    Estimator,
    Imputer,
    Rng,
    refuse_capacity,
)
from pointgap.inference.execution.progress import Advance
from pointgap.inference.hawkes.candidates import candidates
from pointgap.inference.hawkes.density import conditional_logpdf, loglik, papangelou
from pointgap.inference.hawkes.estimation import maximum_likelihood
from pointgap.inference.hawkes.imputation import check_stored, impute, reconstruct, simulate
from pointgap.inference.hawkes.posterior import build_model, sample_posterior
from pointgap.inference.hawkes.predictions import HawkesPredictions
from pointgap.inference.predictions import Predictions
from pointgap.inference.results import Fills, Posterior
from pointgap.inference.sampling.sampler import Settings
from pointgap.models.hawkes.model import model_of
from pointgap.models.hawkes.process import Hawkes, arguments_of, calendar_of
from pointgap.models.parameters import Parameter
from pointgap.observations.arrays import Floats
from pointgap.observations.events import Events

if TYPE_CHECKING:
    import pymc as pm


def _prepare(data: Events, process: Hawkes) -> Events:
    _ = model_of(data, process).mark_range  # It refuses marks that do not suit the process.
    return data


def _has_latent(data: Events, process: Hawkes, latent: bool, capacity: int | None) -> bool:
    model = model_of(data, process)
    if not len((model.with_forecast if latent else model.catalogue).gaps):
        refuse_capacity(capacity)
    # Marks may add free parameters to a process that has none.
    return (latent and bool(data.gaps)) or bool(model.free)


class BoundHawkes(BoundModel[Events, Hawkes]):
    """A self-exciting process, whose missed events are always sampled."""

    process_type = Hawkes
    records = ("events",)
    assumption = "Events come at random, and each may trigger more for a while."
    model_names: ClassVar = {"hawkes": {"kernel": "exponential"}, "omori": {"kernel": "omori"}}
    remedies = ("serial",)
    advice: ClassVar = {
        "shape": "Try the other kernel. If small events go unseen after large ones, leave out "
        "those under a higher mark.",
        "trend": "Add trend=True. If the catalogue grew more complete, leave out the events "
        "under a higher mark.",
        "serial": "Use the 'omori' kernel, with marks if there are any; and if the rate "
        "follows the clock, add hour=True.",
    }
    prepare = staticmethod(_prepare)
    simulate = staticmethod(simulate)
    candidates = staticmethod(candidates)

    def loglik(self) -> float:
        return loglik(self.data, self.process)

    def imputers(self) -> Mapping[str, Imputer]:
        methods: dict[str, Any] = {"metropolis": impute}
        return {name: partial(each, self.data, self.process) for name, each in methods.items()}

    def papangelou(self, times: Floats, hidden: Floats) -> Floats:
        return papangelou(self.data, self.process, times, hidden)

    def conditional_logpdf(self, hidden: Floats) -> float:
        return conditional_logpdf(self.data, self.process, hidden)

    def estimators(self) -> Mapping[str, Estimator]:
        methods: dict[str, Any] = {"mle": maximum_likelihood}
        return {name: partial(each, self.data, self.process) for name, each in methods.items()}

    @cached_property
    def parameters(self) -> Sequence[Parameter]:
        return model_of(self.data, self.process).parameters

    def has_latent(self, latent: bool, capacity: int | None) -> bool:
        return _has_latent(self.data, self.process, latent, capacity)

    def pymc_model(self, latent: bool, capacity: int | None) -> "pm.Model":
        return build_model(self.data, self.process, latent, capacity)

    def sample_posterior(self, latent: bool, settings: Settings, advance: Advance) -> Posterior:
        return sample_posterior(self.data, self.process, latent, settings, advance)

    def reconstruct(self, samples: xr.Dataset, rng: Rng) -> Iterator[Fills]:
        return reconstruct(self.data, self.process, samples, rng)

    @cached_property
    def predictions(self) -> Predictions:
        return HawkesPredictions(self.data, self.process)

    @property
    def cycles(self) -> Collection[str]:
        return calendar_of(self.process).cycles

    @property
    def arguments(self) -> dict[str, Any]:
        return arguments_of(self.process)

    @property
    def chosen(self) -> dict[str, Any]:
        return dict(model_of(self.data, self.process).mark_range)

    def check_saved(self, idata: xr.DataTree) -> None:
        check_stored(self.data, self.process, idata)
