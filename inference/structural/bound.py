"""A `StructuralCox` on a record, or on joint series."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import xarray as xr

from pointgap.inference.bound import (
    BoundModel,
    Estimator,
    Imputer,
    Rng,
    refuse_capacity,
)
from pointgap.inference.predictions import Predictions
from pointgap.inference.progress import Advance
from pointgap.inference.results import CountFills, Fills, PanelFills, Posterior
from pointgap.inference.sampling.sampler import Settings
from pointgap.inference.structural import posterior
from pointgap.inference.structural.candidates import candidates
from pointgap.inference.structural.estimation import loglik, maximum_likelihood
from pointgap.inference.structural.imputation import (
    draw_layers,
    fills_by_series,
    impute,
    reconstruct,
)
from pointgap.inference.structural.joining import join, outage_mean
from pointgap.inference.structural.predictions import StructuralPredictions
from pointgap.models.design.formula import Formula
from pointgap.models.design.holidays import named_holidays
from pointgap.models.parameters import Parameter
from pointgap.models.structural.process import (
    Joint,
    StructuralCox,
    binned_record,
    joint_record,
    parts_of,
    simulate,
)
from pointgap.models.structural.series import Series
from pointgap.observations.arrays import Floats
from pointgap.observations.counts import Counts, histogram_of
from pointgap.observations.panel import Panel, histograms_of

if TYPE_CHECKING:
    import pymc as pm


def _has_latent(data: Any, process: Any, latent: bool, capacity: int | None) -> bool:
    """With `latent`, NUTS draws the layers too."""
    refuse_capacity(capacity)
    return latent


def _arguments(data: Counts | Panel, process: StructuralCox) -> dict[str, Any]:
    """A country's holidays are saved as dates, since their package may one day change them."""
    parts = parts_of(process)
    if parts.holidays is not None:
        parts = parts._replace(holidays=named_holidays(parts.holidays, histograms_of(data)))
    return parts.arguments


def _chosen(data: Counts | Panel, process: StructuralCox) -> dict[str, Any]:
    if isinstance(data, Panel):  # Each series has its own.
        return {}
    switches = parts_of(process).calendar_for(Series(histogram_of(data)))
    return {name: int(on) for name, on in switches.items()}


def _reconstruct(
    panel: Panel, joint: Joint, samples: xr.Dataset, rng: np.random.Generator
) -> Iterator[PanelFills]:
    for own in fills_by_series(panel, joint, samples, rng):
        yield PanelFills([own[place] for place in range(len(panel))])


def _reconstruct_series(
    panel: Panel, joint: Joint, names: Iterable[Any], samples: xr.Dataset, rng: np.random.Generator
) -> Iterator[Iterator[CountFills]]:
    places, draws = [list(panel).index(name) for name in names], list[dict[int, CountFills]]()
    for place in places:
        if not draws or place not in draws[0]:
            draws = list(fills_by_series(panel, joint, samples, rng, [place]))
        yield iter([own[place] for own in draws])


class _Layered[P: (StructuralCox, Joint)](BoundModel[Any, P]):
    """What one series and joint series have in common."""

    @cached_property
    def parameters(self) -> Sequence[Parameter]:
        return posterior.parameters(self.data, self.process)

    def has_latent(self, latent: bool, capacity: int | None) -> bool:
        return _has_latent(self.data, self.process, latent, capacity)

    def pymc_model(self, latent: bool, capacity: int | None) -> "pm.Model":
        return posterior.build_model(self.data, self.process, latent, capacity)

    def sample_posterior(self, latent: bool, settings: Settings, advance: Advance) -> Posterior:
        return posterior.sample_posterior(self.data, self.process, latent, settings, advance)

    def layers(self, samples: xr.Dataset, rng: Rng) -> Iterator[tuple[int, dict[str, Floats]]]:
        return draw_layers(self.data, self.process, samples, rng)

    @cached_property
    def predictions(self) -> Predictions:
        return StructuralPredictions(self.data, self.process)

    def check_saved(self, idata: xr.DataTree) -> None:
        posterior.check_layers(self.data, self.process, idata)


class BoundJoint(_Layered[Joint]):
    """Series that fill each other's gaps."""

    process_type = Joint
    prepare = staticmethod(joint_record)

    def reconstruct(self, samples: xr.Dataset, rng: Rng) -> Iterator[Fills]:
        return _reconstruct(self.data, self.process, samples, rng)

    def reconstruct_series(
        self, names: Iterable[Any], samples: xr.Dataset, rng: Rng
    ) -> Iterator[Iterator[Fills]]:
        return _reconstruct_series(self.data, self.process, names, samples, rng)

    @property
    def outage_mean(self) -> Formula | None:
        return None  # Its silences are left out, and warned of.

    @property
    def arguments(self) -> dict[str, Any]:
        return self.process.arguments


class BoundStructural(_Layered[StructuralCox]):
    """The layered model of one record, in bins."""

    process_type = StructuralCox
    records = ("counts", "events")
    takes_totals = True
    assumption = (
        "Events come at random, at a rate that follows the calendar, a level and short spells."
    )
    model_names: ClassVar = {"structural": {}}
    remedies = ("shape", "trend", "serial", "pairs")
    advice: ClassVar = {
        "shape": "Name the holidays with holidays=, and look for undeclared gaps with "
        "pg.find_outages.",
        "trend": "If the counting changed at some time, fit the part on the gaps' side of it.",
        "serial": "If something that you have measured drives the counts, give it as covariates=.",
    }
    refusals: ClassVar = {
        BoundModel.prepare_panel: "StructuralCox gives each series parameters of its own. For "
        "series that fill each other's gaps use pg.fit with pooling='joint', and else take them "
        "one at a time."
    }
    prepare = staticmethod(binned_record)
    simulate = staticmethod(simulate)
    candidates = staticmethod(candidates)

    def loglik(self) -> float:
        return loglik(self.data, self.process)

    def imputers(self) -> Mapping[str, Imputer]:
        methods: dict[str, Any] = {"propagation": impute}
        return {name: partial(each, self.data, self.process) for name, each in methods.items()}

    def estimators(self) -> Mapping[str, Estimator]:
        methods: dict[str, Any] = {"mle": maximum_likelihood}
        return {name: partial(each, self.data, self.process) for name, each in methods.items()}

    def reconstruct(self, samples: xr.Dataset, rng: Rng) -> Iterator[Fills]:
        return reconstruct(self.data, self.process, samples, rng)

    @property
    def cycles(self) -> Collection[str]:
        return parts_of(self.process).mean.with_switches(self.chosen).cycles

    @property
    def outage_mean(self) -> Formula | None:
        return outage_mean(self.process)

    @property
    def arguments(self) -> dict[str, Any]:
        return _arguments(self.data, self.process)

    @property
    def chosen(self) -> dict[str, Any]:
        return _chosen(self.data, self.process)

    @staticmethod
    def join(panel: Panel, process: StructuralCox, advance: Advance) -> BoundJoint:
        return BoundJoint(*join(panel, process, advance))
