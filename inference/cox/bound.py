"""A `LogGaussianCox` on a record."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import xarray as xr

from pointgap.inference.bound import (
    BoundModel,
    Estimator,
    Imputer,
    LevelSampler,
    Rng,
    refuse_capacity,
)
from pointgap.inference.cox.candidates import candidates
from pointgap.inference.cox.contrast import minimum_contrast
from pointgap.inference.cox.estimation import maximum_likelihood
from pointgap.inference.cox.imputation import impute_by_mala, impute_exactly, reconstruct
from pointgap.inference.cox.posterior import (
    build_model,
    model_with_levels,
    sample_posterior,
    sample_with_levels,
)
from pointgap.inference.cox.predictions import CoxPredictions
from pointgap.inference.execution.progress import Advance
from pointgap.inference.predictions import Predictions
from pointgap.inference.results import Fills, Posterior
from pointgap.inference.sampling.sampler import Settings
from pointgap.models.cox.process import LogGaussianCox, binned_record, loglik, parts_of, simulate
from pointgap.models.design.binned import binned_alike
from pointgap.models.design.formula import Formula
from pointgap.models.parameters import Parameter
from pointgap.observations.counts import Counts
from pointgap.observations.errors import DataError, require
from pointgap.observations.panel import Panel, histograms_of

if TYPE_CHECKING:
    import pymc as pm

    from pointgap.models.pooled.levels import Levels


def _parameters(data: Counts | Panel, process: LogGaussianCox) -> list[Parameter]:
    parts = parts_of(process)
    return [*parts.design(data).parameters, *parts.field.parameters]


def _has_latent(data: Counts, process: LogGaussianCox, latent: bool, capacity: int | None) -> bool:
    refuse_capacity(capacity)
    if latent and not parts_of(process).field.exists:
        raise DataError(
            "With sigma2=0 there is no field, and so nothing for latent=True to sample."
        )
    return latent


def _check_innovations(data: Counts, process: LogGaussianCox, idata: xr.DataTree) -> None:
    if (drawn := idata["posterior"].get("Gamma")) is not None:
        require(
            drawn.dims == ("chain", "draw", "bin")
            and drawn.sizes["bin"] == len(data)
            and np.isfinite(drawn).all(),
            "Gamma is not a finite number for each draw and bin.",
        )


def _chosen(data: Counts | Panel, process: LogGaussianCox) -> dict[str, Any]:
    switches = parts_of(process).mean.switches_for(histograms_of(data))
    return {name: int(on) for name, on in switches.items()}


def _binned_alike(records: Panel, process: LogGaussianCox) -> Panel:
    parts, panel = (
        parts_of(process),
        binned_alike(records, lambda each: binned_record(each, process)),
    )
    panel.each(parts.design)  # So that errors name it.
    return panel


def _for_each(panel: Panel, process: LogGaussianCox) -> LogGaussianCox:
    parts = parts_of(process)
    return parts._replace(mean=parts.mean.settled(histograms_of(panel), {})).process()


class BoundCox(BoundModel[Any, LogGaussianCox]):
    """The paper's Cox process, on one record in bins or on a `Panel` of them."""

    process_type = LogGaussianCox
    records = ("counts", "events")
    assumption = "Events come at random, at a rate that drifts around a regular pattern."
    model_names: ClassVar = {"cox": {}, "poisson": {"sigma2": 0}}
    advice: ClassVar = {
        "shape": "Leave sigma2 free, and look for undeclared gaps with pg.find_outages.",
        "trend": "Add trend=True, harmonics or covariates.",
        "serial": "Leave sigma2 and beta free, or add a cycle.",
        "pairs": "Add the cycle that is missing.",
    }
    prepare = staticmethod(binned_record)
    prepare_panel = staticmethod(_binned_alike)
    simulate = staticmethod(simulate)
    candidates = staticmethod(candidates)

    def loglik(self) -> float:
        return loglik(self.data, self.process)

    def imputers(self) -> Mapping[str, Imputer]:
        methods: dict[str, Any] = {"exact": impute_exactly, "mala": impute_by_mala}
        return {name: partial(each, self.data, self.process) for name, each in methods.items()}

    def estimators(self) -> Mapping[str, Estimator]:
        methods: dict[str, Any] = {"mle": maximum_likelihood, "contrast": minimum_contrast}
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

    @cached_property
    def predictions(self) -> Predictions:
        return CoxPredictions(self.data, self.process)

    @property
    def cycles(self) -> Collection[str]:
        return parts_of(self.process).mean.with_switches(self.chosen).cycles

    @property
    def outage_mean(self) -> Formula | None:
        return parts_of(self.process).mean

    @property
    def arguments(self) -> dict[str, Any]:
        return parts_of(self.process).arguments

    @property
    def chosen(self) -> dict[str, Any]:
        return _chosen(self.data, self.process)

    def check_saved(self, idata: xr.DataTree) -> None:
        _check_innovations(self.data, self.process, idata)

    @property
    def process_for_each(self) -> LogGaussianCox:
        return _for_each(self.data, self.process)

    def pymc_model_with_levels(self, levels: "Levels") -> "pm.Model":
        return model_with_levels(self.data, self.process, levels)

    def sample_with_levels(self, sample: LevelSampler) -> Posterior:
        return sample_with_levels(self.data, self.process, sample)
