"""A `LogGaussianCox` on a record."""

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from pointgap.inference.bound import (
    PER_PARAMETER,
    BoundModel,
    Candidate,
    Estimator,
    Imputer,
    LevelSampler,
    Rng,
    refuse_capacity,
)
from pointgap.inference.cox.estimation import maximum_likelihood, minimum_contrast
from pointgap.inference.cox.imputation import exact_fields, impute_exactly
from pointgap.inference.cox.langevin import impute_by_mala
from pointgap.inference.cox.likelihood import CoxLikelihood, rough_field
from pointgap.inference.cox.predictions import CoxPredictions
from pointgap.inference.progress import Advance
from pointgap.inference.results import CountFills, Posterior, Regressors
from pointgap.inference.sampling import independence
from pointgap.inference.sampling.modes import warn_before_small_steps
from pointgap.inference.sampling.prior_warnings import warn_if_few
from pointgap.inference.sampling.sampler import Settings, Target
from pointgap.models.cox.field import field_of
from pointgap.models.cox.likelihood import checked_loglik
from pointgap.models.cox.process import LogGaussianCox, Parts, binned_record, parts_of, simulate
from pointgap.models.design.ahead import mean_ahead
from pointgap.models.design.binned import BinnedDesign, binned_alike
from pointgap.models.design.formula import Formula
from pointgap.models.parameter_space import ParameterSpace
from pointgap.models.parameters import SERIES_LEVEL, SERIES_SD, Parameter
from pointgap.models.process import fingerprint
from pointgap.models.structural.series import Series, extrapolations
from pointgap.observations.arrays import Instants
from pointgap.observations.counts import Counts, histogram_of
from pointgap.observations.errors import DataError, require, warn
from pointgap.observations.events import Events
from pointgap.observations.future import with_future
from pointgap.observations.limits import MOST_STRUCTURAL_BINS
from pointgap.observations.panel import Panel, histograms_of

if TYPE_CHECKING:
    import pymc as pm

    from pointgap.models.levels import Levels

_FEWEST_BINS, _MOST_BINS = 30, 3000
"""Of a record for which it is a candidate."""


class BoundCox(BoundModel[Counts | Panel, LogGaussianCox]):
    """The paper's Cox process, on one record in bins or on a `Panel` of them."""

    process_type = LogGaussianCox
    records = ("counts", "events")
    assumption = "Events come at random, at a rate that drifts around a regular pattern."
    model_names: ClassVar = {"cox": {}, "poisson": {"sigma2": 0}}
    advice: ClassVar = {
        "shape": "Leave sigma2 free. Look for undeclared gaps with pg.find_outages.",
        "trend": "Add trend=True. For a season give harmonics=. Give what drives the counts as "
        "covariates=.",
        "serial": "Leave sigma2 and beta free. Add any cycle that is missing.",
        "pairs": "Add the cycle that is missing.",
    }
    prepare = staticmethod(binned_record)
    simulate = staticmethod(simulate)

    @staticmethod
    def candidates(data: Events | Counts) -> Iterator[Candidate]:
        """Yield it, unless the record is too short to tell it from the structural model, or long.

        That model contains it and is safer, so here a parameter costs as in Schwarz's criterion,
        and two more are charged. Past that model's limit it is the only one, and needs no score.
        """
        if not isinstance(data, Counts):
            return
        histogram, process = histogram_of(data), LogGaussianCox()
        if len(data) > MOST_STRUCTURAL_BINS:
            yield Candidate(process, 0.0, "cox", "the bins are too many for StructuralCox")
            return
        if not (_FEWEST_BINS <= len(histogram.observed) <= _MOST_BINS and histogram.total):
            return
        found = BoundCox(data, process).estimators()["mle"](np.random.default_rng(0))
        cost = max(PER_PARAMETER, np.log(len(histogram.observed)) / 2) * (found.estimated + 2)
        unlike = extrapolations(Series(histogram), np.zeros(len(data), bool)).values()
        yield Candidate(
            process,
            found.loglik - cost,
            "cox",
            "the counts vary in short spells around a steady pattern",
            objection=next((each.reason for each in unlike if each.reason), ""),
        )

    @property
    def parts(self) -> Parts:
        """The process's mean and field."""
        return parts_of(self.process)

    @cached_property
    def design(self) -> BinnedDesign:
        """The mean's terms on these bins."""
        return self.parts.design(self.data)

    def loglik(self) -> float:
        """Return log ∫ Π Poisson(N(i); μ₀(i) exp S(i)) dP(S), over the observed bins."""
        log_mu0 = self.design.offset[self.design.observed]
        return checked_loglik(self.design.seen, log_mu0, *self.parts.field.at({}))

    def imputers(self) -> Mapping[str, Imputer]:
        return {
            "exact": partial(impute_exactly, self.design, self.parts.field),
            "mala": partial(impute_by_mala, self.design, self.parts.field),
        }

    def estimators(self) -> Mapping[str, Estimator]:
        return {
            "mle": partial(maximum_likelihood, self.design, self.parts),
            "contrast": partial(minimum_contrast, self.design, self.parts),
        }

    # The posterior.

    @cached_property
    def parameters(self) -> Sequence[Parameter]:
        return [*self.design.parameters, *self.parts.field.parameters]

    @property
    def _field_first(self) -> list[Parameter]:
        """The same in the order that the samplers want."""
        return [*self.parts.field.parameters, *self.design.parameters]

    def has_latent(self, latent: bool, capacity: int | None) -> bool:
        refuse_capacity(capacity)
        if latent and not self.parts.field.exists:
            raise DataError(
                "With sigma2=0 there is no field, and so nothing for latent=True to sample."
            )
        return latent

    def pymc_model(self, latent: bool, capacity: int | None) -> "pm.Model":
        from pointgap.models.cox.graph import cox_model

        return cox_model(self.design, self._field_first, latent)

    def target(self, cores: int | None) -> Target:
        """Return the posterior density of the parameters, the field integrated out."""
        likelihood = CoxLikelihood(self.design, self.parts.field)
        return Target(ParameterSpace(self._field_first), likelihood, cores)

    def sample_posterior(self, latent: bool, settings: Settings, advance: Advance) -> Posterior:
        """Sample the parameters with the field integrated out, or with `latent` both together."""
        target, start = self.target(settings.cores), partial(self._start, latent)
        self._warn_of_priors()
        if not (latent or target.priors.is_discrete):
            return self._described(independence.sample(target, [start], settings, advance))

        from pointgap.inference.sampling import compiled_model

        warn_before_small_steps(target, [start], settings.seed)
        # The field's spread and its innovations make a funnel.
        settings = replace(settings, target_accept=settings.target_accept or 0.97)
        model, kind = self.pymc_model(latent, None), (self._kind, latent)
        found = self._described(compiled_model.sample(model, kind, start, settings, advance))
        return found._replace(parameters=found.parameters or ["Gamma"])

    def _start(self, latent: bool, rng: Rng) -> dict[str, Any]:
        """Return a flat mean at the record's level, with a field that could explain the rest."""
        design = self.design
        values: dict[str, Any] = {t.name: np.zeros(len(t.labels) or ()) for t in design.terms}
        if design.level:
            is_log = design.level == "intercept"
            values[design.level] = design.log_level if is_log else np.exp(design.log_level)
        field = rough_field(design, design.log_means(design.log_mu0(values)))
        for name in self.parts.field.free:
            values[name] = field[name] * rng.lognormal(0, 0.3 if latent else 0)
        if latent:
            values["Gamma"] = rng.normal(0, 0.1, len(design.offset))
        return values

    @property
    def _kind(self) -> Hashable:
        """What a compiled model depends on."""
        return "cox", tuple((p.name, fingerprint(p.given), len(p.labels)) for p in self.parameters)

    def _warn_of_priors(self) -> None:
        counts = self.design.seen.counts
        warn_if_few(int(counts.sum()), len(counts))
        self.design.warn_of_unseen()

    def _described(self, idata: xr.DataTree) -> Posterior:
        if self.parts.mean.level in self.parts.mean.given:
            self._warn_of_conflict(idata)
        names = sorted(self.free, key=lambda name: name != self.design.level)
        return Posterior(idata, names, self.design.description)

    def _warn_of_conflict(self, idata: xr.DataTree) -> None:
        """A wide, slow field can make up for any level, and so hide a mistake in the user's."""
        design, posterior = self.design, idata["posterior"]
        middle = {t.name: np.median(posterior[t.name].to_numpy(), (0, 1)) for t in design.terms}
        expected = float(np.exp(np.logaddexp.reduce(design.log_means(design.log_mu0(middle)))))
        total = design.seen.counts.sum()
        if not 0.05 < (expected + 1) / (total + 1) < 20:
            warn(
                f"The priors conflict with the record: they put its total near {expected:.3g}, and "
                f"it is {total:.0f}. mu0 is per bin, and the intercept is its log."
            )

    # After a fit.

    def reconstruct(self, samples: xr.Dataset, rng: Rng) -> Iterator[CountFills]:
        columns = {str(name): x.transpose("sample", ...).to_numpy() for name, x in samples.items()}
        for done in range(samples.sizes["sample"]):
            values = {name: column[done] for name, column in columns.items()}
            log_mu0 = self.design.log_mu0(values)
            sigma2, beta = self.parts.field.at(values)
            if "Gamma" in values:
                fields = field_of(values["Gamma"], sigma2, beta)[None]
            else:
                fields = exact_fields(self.design, log_mu0, sigma2, beta, 1, rng)
            yield CountFills.drawn(self.design.histogram, log_mu0 + fields, done, rng)

    def forecast(
        self, future: Instants, covariates: Mapping[str, pd.Series], samples: xr.Dataset, rng: Rng
    ) -> Iterator[CountFills]:
        """A field that NUTS drew ends with the record, so it is drawn afresh."""
        longer, past = with_future(self.data, future), histograms_of(self.data)
        mean = mean_ahead(
            self.parts.mean.settled(past, {}), past, histograms_of(longer), covariates
        )
        carried = BoundCox(longer, self.parts._replace(mean=mean).process())
        return carried.reconstruct(samples.drop_vars("Gamma", errors="ignore"), rng)

    @property
    def regressors(self) -> Regressors:
        columns = [self.design.offset[:, None], *(term.columns for term in self.design.terms)]
        return Regressors(list(self.parts.mean.covariates), columns)

    @cached_property
    def predictions(self) -> CoxPredictions:
        return CoxPredictions(self.design, self.parts.field)

    @property
    def cycles(self) -> Collection[str]:
        return self.parts.mean.with_switches(self.chosen).cycles

    @property
    def outage_mean(self) -> Formula:
        return self.parts.mean

    @property
    def arguments(self) -> dict[str, Any]:
        return self.parts.arguments

    @property
    def chosen(self) -> dict[str, Any]:
        switches = self.parts.mean.switches_for(histograms_of(self.data))
        return {name: int(on) for name, on in switches.items()}

    def check_saved(self, idata: xr.DataTree) -> None:
        if (drawn := idata["posterior"].get("Gamma")) is not None:
            require(
                drawn.dims == ("chain", "draw", "bin")
                and drawn.sizes["bin"] == len(self.data)
                and np.isfinite(drawn).all(),
                "Gamma is not a finite number for each draw and bin.",
            )

    # Many series. Each has a field of its own, which is integrated out.

    @staticmethod
    def prepare_panel(records: Panel, process: LogGaussianCox) -> Panel:
        panel = binned_alike(records, lambda each: binned_record(each, process))
        panel.each(parts_of(process).design)  # So that an error names its series.
        return panel

    @property
    def process_for_each(self) -> LogGaussianCox:
        mean = self.parts.mean.settled(histograms_of(self.data), {})
        return self.parts._replace(mean=mean).process()

    def pymc_model_with_levels(self, levels: "Levels") -> "pm.Model":
        from pointgap.models.cox.graph import cox_model

        return cox_model(self.design, self._field_first, False, levels)

    def sample_with_levels(self, sample: LevelSampler) -> Posterior:
        self._warn_of_priors()
        found = self._described(sample(self._kind, partial(self._start, False)))
        return found._replace(parameters=[*found.parameters, SERIES_SD, SERIES_LEVEL])
