"""A `Renewal` on a record: steady, or on the clock of its calendar terms."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from pointgap.inference.bound import (
    BoundModel,
    Estimator,
    Imputer,
    LevelSampler,
    Rng,
    refuse_capacity,
)
from pointgap.inference.markov.chains import ChainDraws, chain_imputers, sample
from pointgap.inference.markov.sampler import Sampler, warn_if_too_bursty
from pointgap.inference.predictions import Predictions
from pointgap.inference.progress import Advance, ignore
from pointgap.inference.renewal import estimation, posterior
from pointgap.inference.renewal.candidates import candidates
from pointgap.inference.renewal.fills import (
    Likelihood,
    Request,
    exact_fills,
    expected_missed,
    one_for_each,
    stratified,
)
from pointgap.inference.renewal.predictions import CalendarPredictions, RenewalPredictions
from pointgap.inference.results import (
    EventFills,
    Fills,
    PointEstimate,
    Posterior,
    Regressors,
    in_chain_order,
)
from pointgap.inference.sampling.sampler import Settings
from pointgap.models.design.ahead import rate_ahead
from pointgap.models.markov.conditional import Conditional
from pointgap.models.markov.points import intensities, log_densities
from pointgap.models.parameters import Parameter
from pointgap.models.renewal.conditional import Boundary, boundary_of
from pointgap.models.renewal.laws import LAWS
from pointgap.models.renewal.layout import Layout, joined, lay_out
from pointgap.models.renewal.likelihood import RenewalLikelihood, warn_if_unresolved
from pointgap.models.renewal.process import (
    Renewal,
    arguments_of,
    calendar_of,
    event_times,
    simulate,
    steady,
)
from pointgap.models.renewal.time_change import CalendarLikelihood, TimeChange
from pointgap.observations.arrays import Bools, Floats, Instants, Ints
from pointgap.observations.errors import DataError, unknown
from pointgap.observations.events import Events, events_after_start, timeline_of
from pointgap.observations.future import with_future
from pointgap.observations.limits import refuse_too_many
from pointgap.observations.panel import Panel, records_of

if TYPE_CHECKING:
    import pymc as pm

    from pointgap.models.levels import Levels

_MONTE_CARLO_SAMPLERS = ("metropolis", "birth-death", "exact")
_MOST_GAPS_JUDGED = 12
_IMPOSSIBLE = (
    "These points are as good as impossible under the process. Check its parameters and their "
    "unit of time."
)


class _AnyRenewal[L: Likelihood](BoundModel[Any, Renewal]):
    """All that follows from the likelihood alone, whatever its clock."""

    process_type = Renewal
    records = ("events",)
    assumption = "The waits between events follow one law, and do not depend on each other."
    model_names: ClassVar = {law: {"family": law} for law in LAWS} | {
        "poisson": {"family": "exponential"}
    }
    advice: ClassVar = {
        "shape": "Try another law, or a mixture by pg.WindowedRenewal. If the times are "
        "rounded, give resolution=.",
        "trend": "Add trend=True. It may be better to fit a part of the record.",
        "serial": "If the rate follows the clock, add hour=True.",
    }

    @cached_property
    def likelihood(self) -> L:
        raise NotImplementedError

    def _checked_likelihood(self) -> L:
        """Return it for a verb's own use, which warns if the times are too coarsely rounded."""
        self.likelihood.layout.warn_if_coarse()
        return self.likelihood

    def loglik(self) -> float:
        terms, error = self._checked_likelihood().evaluate({})
        warn_if_unresolved(error, f"for {self.process}")
        return float(terms.sum())

    def imputers(self) -> Mapping[str, Imputer]:
        return {"exact": self.impute_exactly} | chain_imputers(self.data, self.run_chains)

    def impute_exactly(self, draws: int, rng: Rng, advance: Advance) -> EventFills:
        """Make independent draws of the missing events. All parameters are fixed."""
        likelihood = self._checked_likelihood()
        remedy = "Ask for fewer, or check the unit of time."
        refuse_too_many(draws * expected_missed(likelihood, {}), f"{draws} draws", remedy)
        parts, done = [], 0
        for part in exact_fills(likelihood, [Request({}, draws, rng)]):
            parts.append(part)
            done += len(part.counts)
            advance(done / draws)
        return EventFills.joined(parts) if len(parts) > 1 else parts[0]

    def run_chains(
        self,
        sampler: Sampler,
        draws: int,
        rng: Rng,
        advance: Advance,
        tune: float | None,
        thin: float | None,
    ) -> ChainDraws:
        """Draw the missing events by Markov chain. All parameters are fixed."""
        raise NotImplementedError

    @cached_property
    def parameters(self) -> Sequence[Parameter]:
        return self.likelihood.parameters

    def reconstruct(self, samples: xr.Dataset, rng: Rng) -> Iterator[Fills]:
        return exact_fills(self.likelihood, one_for_each(self.likelihood, samples, rng))

    @property
    def arguments(self) -> dict[str, Any]:
        return arguments_of(self.process)


class BoundRenewal(_AnyRenewal[RenewalLikelihood]):
    """A steady renewal process, on one record or on a `Panel`."""

    simulate = staticmethod(simulate)
    candidates = staticmethod(candidates)

    @classmethod
    def serves(cls, process: Renewal) -> bool:
        return not calendar_of(process).terms

    @cached_property
    def _layouts(self) -> list[Layout]:
        return [lay_out(timeline_of(each), self.process.start) for each in records_of(self.data)]

    @cached_property
    def likelihood(self) -> RenewalLikelihood:
        return RenewalLikelihood(joined(self._layouts), self.process)

    @cached_property
    def _boundary(self) -> Boundary:
        return boundary_of(self.data, self.process)

    @cached_property
    def _conditional(self) -> Conditional:
        return self._boundary.given(self.process.params)

    def run_chains(
        self,
        sampler: Sampler,
        draws: int,
        rng: Rng,
        advance: Advance,
        tune: float | None,
        thin: float | None,
    ) -> ChainDraws:
        self._checked_likelihood()
        remedy = "The default method needs no chain."

        def is_certain(counts: Ints) -> Bools:
            exact = exact_fills(self.likelihood, [Request({}, 1000, rng)])
            return np.asarray((np.vstack([each.counts for each in exact]) == counts).mean(0) > 0.99)

        warn_if_too_bursty(self._conditional, remedy)
        return sample(
            self._conditional, sampler, draws, rng, advance, remedy, tune, thin, is_certain
        )

    def papangelou(self, times: Floats, hidden: Floats) -> Floats:
        values = intensities(self._conditional, hidden, times)
        if np.isnan(values).any():
            raise DataError(_IMPOSSIBLE)
        return values

    def conditional_logpdf(self, hidden: Floats) -> float:
        """Return the density of the completed stretches over that with the gaps integrated out."""
        layout = self.likelihood.layout
        terms, error = self._checked_likelihood().evaluate({})
        warn_if_unresolved(error, f"for {self.process}")
        with_gaps = len(layout.log_exact) + np.flatnonzero(layout.has_gap)
        marginal = terms[np.isin(layout.term_of, with_gaps)].sum()
        if not np.isfinite(marginal):
            raise DataError(_IMPOSSIBLE)
        complete = log_densities(self._conditional, hidden, np.array([len(hidden)]))[0]
        return float(complete - marginal)

    def estimators(self) -> Mapping[str, Estimator]:
        return {"mle": self._maximum_likelihood, "naive": self._naive, "mcml": self._monte_carlo}

    def _maximum_likelihood(
        self, rng: Rng, *, shapes: Iterable[float] | None = None
    ) -> PointEstimate:
        return estimation.maximum_likelihood(self._checked_likelihood(), shapes)

    def _naive(self, rng: Rng, *, shapes: Iterable[float] | None = None) -> PointEstimate:
        return estimation.naive_estimate(self._checked_likelihood(), timeline_of(self.data), shapes)

    def _monte_carlo(
        self,
        rng: Rng,
        *,
        draws: int | None = None,
        start: Mapping[str, float] | None = None,
        newton_steps: int = 30,
        sampler: str = "metropolis",
        moves: str = "mixed",
        tune: float | None = None,
        thin: float | None = None,
    ) -> PointEstimate:
        if sampler not in _MONTE_CARLO_SAMPLERS:
            raise unknown("sampler", sampler, _MONTE_CARLO_SAMPLERS)

        def draw_missed(reference: Renewal, count: int) -> tuple[Floats, Ints]:
            bound = BoundRenewal(self.data, reference)
            if sampler == "exact":
                fills = bound.impute_exactly(count, rng, ignore)
                starts = np.repeat(np.tile(self._boundary.gaps[:, 0], count), fills.counts.ravel())
                return starts + fills.elapsed, fills.counts.sum(axis=1)
            chain = Sampler(sampler == "birth-death", moves)
            drawn = bound.run_chains(chain, count, rng, ignore, tune, thin)
            return drawn.times, drawn.counts.sum(axis=1)

        return estimation.monte_carlo_estimate(
            self._checked_likelihood(), self._boundary, draw_missed, draws, start, newton_steps
        )

    def has_latent(self, latent: bool, capacity: int | None) -> bool:
        if not latent:
            refuse_capacity(capacity)
        return latent and bool(self.data.gaps)

    def _boundary_if(self, latent: bool) -> Boundary | None:
        return self._boundary if latent and self.data.gaps else None

    def pymc_model(self, latent: bool, capacity: int | None) -> "pm.Model":
        from pointgap.models.renewal.graph import renewal_model

        return renewal_model(self._checked_likelihood(), self._boundary_if(latent), capacity)

    def sample_posterior(self, latent: bool, settings: Settings, advance: Advance) -> Posterior:
        boundary = self._boundary_if(latent)
        return posterior.sample_steady(self._checked_likelihood(), boundary, settings, advance)

    def summary_fills(
        self, samples: xr.Dataset, draws: int, rng: Rng, cores: int | None
    ) -> Iterator[Fills]:
        """Several share each of a few draws of the parameters."""
        if not self.data.gaps:
            return self.reconstruct(samples.isel(sample=slice(draws)), rng)
        return exact_fills(self.likelihood, stratified(self.likelihood, samples, draws, rng), cores)

    def totals_by_chain(
        self, samples: xr.Dataset, summarised: Callable[[], Ints], rng: Rng
    ) -> Ints | None:
        """Fills that share draws say nothing of the chains, so these are made afresh."""
        if len(self.data.gaps) > _MOST_GAPS_JUDGED:
            return None
        fills = super().summary_fills(samples, samples.sizes["sample"], rng, 1)
        return in_chain_order(samples, np.concatenate([each.counts for each in fills]))

    @cached_property
    def predictions(self) -> Predictions:
        return RenewalPredictions(self.data, self.process)

    @staticmethod
    def prepare_panel(panel: Panel, process: Renewal) -> Panel:
        return panel

    def pymc_model_with_levels(self, levels: "Levels") -> "pm.Model":
        from pointgap.models.renewal.graph import renewal_model

        return renewal_model(self._checked_likelihood(), series=(self._layouts, levels))

    def sample_with_levels(self, sample: LevelSampler) -> Posterior:
        return posterior.sample_with_levels(self.likelihood, self._layouts, sample)


class BoundCalendarRenewal(_AnyRenewal[CalendarLikelihood]):
    """A renewal process on the clock of its rate factor, where a `BoundRenewal` does the work."""

    refusals: ClassVar = {
        BoundModel.prepare_panel: "Series cannot share a renewal process with calendar terms. Use "
        "pg.fit_many, or pg.StructuralCox with pooling='joint'."
    }

    @classmethod
    def serves(cls, process: Renewal) -> bool:
        return bool(calendar_of(process).terms)

    @staticmethod
    def simulate(empty: Events, process: Renewal, rng: Rng) -> Events:
        likelihood = CalendarLikelihood(empty, process)
        times = event_times(steady(process), likelihood.line.exposure, rng)
        return events_after_start(likelihood.line, TimeChange(likelihood, {}).back(times))

    @cached_property
    def likelihood(self) -> CalendarLikelihood:
        return CalendarLikelihood(self.data, self.process)

    @cached_property
    def _clock(self) -> TimeChange:
        return TimeChange(self.likelihood, {})

    @cached_property
    def _on_own_clock(self) -> BoundRenewal:
        return BoundRenewal(self._clock.record(), steady(self.process))

    def run_chains(
        self,
        sampler: Sampler,
        draws: int,
        rng: Rng,
        advance: Advance,
        tune: float | None,
        thin: float | None,
    ) -> ChainDraws:
        drawn = self._on_own_clock.run_chains(sampler, draws, rng, advance, tune, thin)
        return drawn._replace(times=self._clock.back(drawn.times))

    def papangelou(self, times: Floats, hidden: Floats) -> Floats:
        clock = self._clock
        changed = self._on_own_clock.papangelou(clock.forward(times), clock.forward(hidden))
        return changed * clock.factor_at(times)

    def conditional_logpdf(self, hidden: Floats) -> float:
        changed = self._on_own_clock.conditional_logpdf(self._clock.forward(hidden))
        return changed + float(np.log(self._clock.factor_at(hidden)).sum())

    def estimators(self) -> Mapping[str, Estimator]:
        return {"mle": self._maximum_likelihood}

    def _maximum_likelihood(self, rng: Rng) -> PointEstimate:
        return estimation.calendar_maximum_likelihood(self._checked_likelihood())

    def pymc_model(self, latent: bool, capacity: int | None) -> "pm.Model":
        from pointgap.models.renewal.graph import calendar_model

        return calendar_model(self.likelihood)

    def sample_posterior(self, latent: bool, settings: Settings, advance: Advance) -> Posterior:
        return posterior.sample_with_calendar(self._checked_likelihood(), settings, advance)

    def forecast(
        self, future: Instants, covariates: Mapping[str, pd.Series], samples: xr.Dataset, rng: Rng
    ) -> Iterator[Fills]:
        longer, calendar = with_future(self.data, future), calendar_of(self.process)
        lines = timeline_of(self.data), timeline_of(longer)
        process = rate_ahead(self.process, calendar, *lines, covariates)
        return BoundCalendarRenewal(longer, process).reconstruct(samples, rng)

    @property
    def regressors(self) -> Regressors:
        return Regressors(list(calendar_of(self.process).covariates))

    @cached_property
    def predictions(self) -> Predictions:
        return CalendarPredictions(self.likelihood)

    @property
    def cycles(self) -> Collection[str]:
        return calendar_of(self.process).cycles
