"""A `StructuralCox` on a record, or on joint series."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from pointgap.inference.bound import (
    BoundModel,
    Candidate,
    Estimator,
    Imputer,
    Rng,
    refuse_capacity,
)
from pointgap.inference.parallel import limiting_blas
from pointgap.inference.predictions import Predictions
from pointgap.inference.progress import Advance
from pointgap.inference.results import CountFills, Fills, PanelFills, Posterior, Regressors
from pointgap.inference.sampling.sampler import Settings
from pointgap.inference.structural import chains
from pointgap.inference.structural.accuracy import warn_if_rough
from pointgap.inference.structural.conditioning import Mode, posterior_mode
from pointgap.inference.structural.describing import (
    described,
    shown,
    warn_before_fitting,
    warn_if_unsettled,
)
from pointgap.inference.structural.estimation import fixed_at_mode, loglik, maximum_likelihood
from pointgap.inference.structural.forecast import (
    models_ahead,
    samples_ahead,
    warn_of_extrapolation,
)
from pointgap.inference.structural.groups import join, outage_mean
from pointgap.inference.structural.imputation import draw_layers, fills_by_series, impute
from pointgap.inference.structural.predictions import StructuralPredictions
from pointgap.models.design.formula import Formula
from pointgap.models.design.holidays import named_holidays
from pointgap.models.hawkes.model import kernels_for
from pointgap.models.parameters import Parameter
from pointgap.models.process import Process, is_fixed
from pointgap.models.structural.model import Member, Model
from pointgap.models.structural.process import (
    Joint,
    StructuralCox,
    binned_record,
    joint_record,
    models_of,
    parts_of,
    simulate,
)
from pointgap.models.structural.series import Series
from pointgap.observations.arrays import Floats, Instants
from pointgap.observations.counts import Counts, histogram_of
from pointgap.observations.errors import require
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.future import with_future
from pointgap.observations.gap_bins import gap_after_burst
from pointgap.observations.limits import MOST_STRUCTURAL_BINS, refuse_too_many
from pointgap.observations.panel import Panel, histograms_of

if TYPE_CHECKING:
    import pymc as pm

_FEWEST = 4
_CYCLES = {"hour": "the hour", "weekday": "the weekday", "harmonics": "the season"}


class Layered[P: Process](BoundModel[Any, P]):
    """What one series and joint series have in common."""

    @cached_property
    def models(self) -> list[Model]:
        """That of the record, or one for each group of joint series."""
        assert isinstance(self.process, StructuralCox | Joint)
        return models_of(self.data, self.process)

    @cached_property
    def members(self) -> list[Member]:
        """Every series, in the record's order."""
        members = [member for model in self.models for member in model.members]
        return sorted(members, key=lambda member: member.place)

    @cached_property
    def modes(self) -> list[Mode]:
        """Each model's. Choosing and fitting share them, and nothing random enters."""
        with limiting_blas(1):
            return [posterior_mode(model) for model in self.models]

    @cached_property
    def parameters(self) -> Sequence[Parameter]:
        return [each for member in self.members for each in member.parameters]

    def has_latent(self, latent: bool, capacity: int | None) -> bool:
        """With `latent`, NUTS draws the layers too."""
        refuse_capacity(capacity)
        return latent

    def pymc_model(self, latent: bool, capacity: int | None) -> "pm.Model":
        from pointgap.models.structural.graph import structural_model

        return structural_model(self.models, latent)

    def sample_posterior(self, latent: bool, settings: Settings, advance: Advance) -> Posterior:
        """Sample by NUTS if that is asked for, or if a prior needs it."""
        warn_before_fitting(self.data, self.process, self.members)
        if latent or any(member.needs_nuts for member in self.members):
            idata = self._sample_by_nuts(settings, advance)
        else:
            free = [each for each in self.parameters if not is_fixed(each.given)]
            with limiting_blas(1):  # The matrices are small, and the chains use the cores.
                idata = chains.sample_all(self.modes, free, settings, advance)
            error = idata["sample_stats"].attrs["approximation_error"]
            warn_if_rough(error, "latent=True is exact, and slower.")
            warn_if_unsettled(idata["sample_stats"].attrs["evidence_error"], self.members)
        names = shown(self.members) or [self.members[0].layer_name("spells")]
        return Posterior(idata, names, described(self.data, self.models, idata, settings.draws))

    def _sample_by_nuts(self, settings: Settings, advance: Advance) -> xr.DataTree:
        from pymc.initial_point import make_initial_point_fn

        from pointgap.inference.sampling import compiled_model

        draws = settings.chains * settings.draws
        size = sum(len(m.series) * (len(m.states) + len(m.smooth_layers)) for m in self.members)
        remedy = "Ask for fewer, or use the default fit, with normal priors for the coefficients."
        refuse_too_many(draws * size, f"{draws} draws of the layers by NUTS", remedy, "numbers")
        model = self.pymc_model(False, None)
        scalars = {rv for rv in model.continuous_value_vars if not rv.ndim}
        jittered = {rv for rv in model.free_RVs if model.rvs_to_values[rv] in scalars}
        point = make_initial_point_fn(model=model, jitter_rvs=jittered, return_transformed=False)
        starts = [point(seed) for seed in range(4 * settings.chains)]
        # Each layer's size and its innovations make a funnel.
        settings = replace(settings, target_accept=settings.target_accept or 0.95)
        idata = compiled_model.sample(
            model, None, lambda rng: starts[rng.integers(len(starts))], settings, advance
        )
        kept = [*self.free, *self._layer_sizes]
        idata["posterior"] = xr.DataTree(idata["posterior"].to_dataset()[kept])
        return idata

    @property
    def _layer_sizes(self) -> dict[str, int]:
        """The bins of each layer, by its name among the draws of NUTS."""
        return {m.layer_name(name): len(m.series) for m in self.members for name in m.smooth_layers}

    def check_saved(self, idata: xr.DataTree) -> None:
        """Raise unless the layers that NUTS drew, if it did, are all there and are numbers."""
        posterior = idata["posterior"]
        if self._layer_sizes.keys().isdisjoint(posterior.data_vars):
            return
        for name, size in self._layer_sizes.items():
            require(
                posterior[name].dims[:2] == ("chain", "draw")
                and posterior[name].shape[2:] == (size,)
                and np.isfinite(posterior[name]).all(),
                f"{name} is not a finite number for each draw and bin.",
            )

    def reconstruct(self, samples: xr.Dataset, rng: Rng) -> Iterator[Fills]:
        return self._fills(self.models, self.data, samples, rng)

    @staticmethod
    def _fills(
        models: Sequence[Model], data: Any, samples: xr.Dataset, rng: Rng
    ) -> Iterator[Fills]:
        for fills in fills_by_series(models, histograms_of(data), samples, rng):
            parts = [fills[place] for place in range(len(fills))]
            yield PanelFills(parts) if isinstance(data, Panel) else parts[0]

    def forecast(
        self, future: Instants, covariates: Mapping[str, pd.Series], samples: xr.Dataset, rng: Rng
    ) -> Iterator[Fills]:
        models = models_ahead(self.models, future, covariates)
        warn_of_extrapolation(models, future)
        samples = samples_ahead(self.models, models, samples, rng)
        return self._fills(models, with_future(self.data, future), samples, rng)

    @property
    def regressors(self) -> Regressors:
        first = self.members[0]
        columns = [term.columns for term in first.terms if term.layer != "unseen"]
        return Regressors(list(first.parts.mean.covariates), columns, "level" in first.layers)

    @property
    def priors(self) -> dict[str, str]:
        """A coefficient's default is normal, with an sd that the record sets or learns."""
        terms = [m.prefix + t.name for m in self.members for t in m.free_terms if t.given is None]
        return super().priors | dict.fromkeys(terms, "a normal default")

    def layers(self, samples: xr.Dataset, rng: Rng) -> Iterator[tuple[int, dict[str, Floats]]]:
        return draw_layers(self.models, samples, rng)

    @cached_property
    def predictions(self) -> Predictions:
        return StructuralPredictions(self.data, self.models)


class BoundJoint(Layered[Joint]):
    """Series that fill each other's gaps."""

    process_type = Joint
    prepare = staticmethod(joint_record)

    def reconstruct_series(
        self, names: Iterable[Any], samples: xr.Dataset, rng: Rng
    ) -> Iterator[Iterator[Fills]]:
        draws: list[dict[int, CountFills]] = []
        for place in [list(self.data).index(name) for name in names]:
            if not draws or place not in draws[0]:
                group = [m for m in self.models if any(x.place == place for x in m.members)]
                draws = list(fills_by_series(group, histograms_of(self.data), samples, rng))
            yield iter([fills[place] for fills in draws])

    @property
    def outage_mean(self) -> Formula | None:
        return None  # Its silences are left out, and warned of.

    @property
    def arguments(self) -> dict[str, Any]:
        return self.process.arguments


class BoundStructural(Layered[StructuralCox]):
    """The layered model of one record, in bins."""

    process_type = StructuralCox
    records = ("counts", "events")
    takes_totals = takes_bounds = True
    assumption = (
        "Events come at random, at a rate that follows the calendar, a level and short spells."
    )
    model_names: ClassVar = {"structural": {}}
    remedies = ("shape", "trend", "serial", "pairs")
    advice: ClassVar = {
        "shape": "Name the holidays with holidays=. Look for undeclared gaps with pg.find_outages.",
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

    @staticmethod
    def candidates(data: Events | Counts, /) -> Iterator[Candidate]:
        """Yield it for any record, scored by Laplace's approximation to its marginal likelihood."""
        if (
            isinstance(data, Events)
            and len(data) < _FEWEST
            and not timeline_of(data).is_mostly_tied
        ):
            return
        process = StructuralCox()
        bound = BoundStructural(binned_record(data, process), process)
        histogram = histogram_of(bound.data)
        if len(bound.data) > MOST_STRUCTURAL_BINS and not len(histogram.totals):
            return  # The paper's model can take those.
        (mode,) = bound.modes
        occam = -(mode.point @ mode.point + np.linalg.slogdet(mode.precision)[1]) / 2
        score, fitted, objection = mode.approximation.log_evidence + occam, None, ""
        if isinstance(data, Events):
            fitted = fixed_at_mode(mode)
            score += histogram.log_placements.sum()
            if timeline_of(data).ends_are_events:  # The others take the first as given.
                score -= np.log(len(data) / data.exposure)
            if "omori" in kernels_for(data) and gap_after_burst(timeline_of(data)) is not None:
                objection = "a gap follows a great burst, whose slow decay it does not know"
        cycles = [_CYCLES[term.name] for term in bound.members[0].terms if term.name in _CYCLES]
        finding = "the rate may rise and fall"
        if len(histogram.totals):
            finding = "the totals of some gaps are known"
        elif cycles:
            finding += f", and may follow {' and '.join(cycles)}"
        yield Candidate(
            process, float(score), "cox", finding, fitted, objection=objection, bound=bound
        )

    def loglik(self) -> float:
        return loglik(self.models[0])

    def imputers(self) -> Mapping[str, Imputer]:
        return {"propagation": partial(impute, self.models[0])}

    def estimators(self) -> Mapping[str, Estimator]:
        return {"mle": partial(maximum_likelihood, self.data, self.process)}

    @property
    def cycles(self) -> Collection[str]:
        return parts_of(self.process).mean.with_switches(self.chosen).cycles

    @property
    def outage_mean(self) -> Formula | None:
        return outage_mean(self.process)

    @property
    def arguments(self) -> dict[str, Any]:
        """A country's holidays are saved with their dates, which their package may change."""
        parts = parts_of(self.process)
        if parts.holidays is not None:
            holidays = named_holidays(parts.holidays, histograms_of(self.data))
            parts = parts._replace(holidays=holidays)
        return parts.arguments

    @property
    def chosen(self) -> dict[str, Any]:
        if isinstance(self.data, Panel):  # It is saved inside a `Joint`, whose series differ.
            return {}
        return parts_of(self.process).chosen_for(Series(histogram_of(self.data)))

    @staticmethod
    def join(panel: Panel, process: StructuralCox, advance: Advance) -> BoundJoint:
        return BoundJoint(*join(panel, process, advance))
