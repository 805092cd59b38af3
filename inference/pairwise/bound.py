"""A `Pairwise` process on a record."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pointgap.inference.bound import BoundModel, Estimator, Imputer, Rng
from pointgap.inference.markov.chains import ChainDraws, chain_imputers, sample
from pointgap.inference.markov.gibbs import check_missed_times
from pointgap.inference.markov.sampler import Sampler, no_moves
from pointgap.inference.monte_carlo import (
    LogDensities,
    draws_to_make,
    find_peak,
    log_space,
    starting_values,
)
from pointgap.inference.pairwise.exchange import sample_posterior
from pointgap.inference.pairwise.simulation import (
    PairwisePredictions,
    births_offered,
    log_normaliser,
    log_unnormalised,
    loglik_with_error,
    relaxation,
    warn_if_uncertain,
    whole_record,
)
from pointgap.inference.progress import Advance, ignore
from pointgap.inference.results import MISSED_TIMES, Fills, PointEstimate, Posterior
from pointgap.inference.sampling.sampler import Settings
from pointgap.models.design.formula import AS_THE_RECORD_SUITS, Formula
from pointgap.models.markov.points import intensities
from pointgap.models.pairwise.functions import Tabulated
from pointgap.models.pairwise.model import (
    PairwiseModel,
    fixed_at,
    has_trend,
    log_weights,
    possible_record,
    statistics,
)
from pointgap.models.pairwise.process import Pairwise
from pointgap.models.parameters import Parameter
from pointgap.models.process import describe
from pointgap.observations.arrays import Floats, Instants
from pointgap.observations.cycles import CYCLES
from pointgap.observations.errors import DataError, warn
from pointgap.observations.events import Events, events_after_start, timeline_of
from pointgap.observations.future import with_future

if TYPE_CHECKING:
    import pymc as pm

_COST_PER_EVENT = 15  # Beside a renewal process's, since every draw is a whole record.
_MOST = {"gamma": 1.0}
_REFRESHING_SWEEPS = 10


class BoundPairwise(BoundModel[Events, Pairwise]):
    """A pairwise interaction process. Its missed events are variables whatever is asked."""

    process_type = Pairwise
    records = ("events",)
    assumption = "Events come at random, but affect the chance of others close to them."
    prepare = staticmethod(possible_record)

    @staticmethod
    def simulate(empty: Events, process: Pairwise, rng: Rng) -> Events:
        line = timeline_of(empty)
        model = PairwiseModel.of(line, process)
        times = whole_record(model.whole({}), relaxation(model, {}, rng), rng)
        return events_after_start(line, times)

    @cached_property
    def model(self) -> PairwiseModel:
        """The pair as the kernels take it."""
        return PairwiseModel.of(timeline_of(self.data), self.process)

    def loglik(self) -> float:
        """Return the log density of what was seen; the same each time."""
        value, error = loglik_with_error(self.model, {}, np.random.default_rng(0))
        warn_if_uncertain(error)
        return value

    def _run_chains(
        self,
        sampler: Sampler,
        draws: int,
        rng: Rng,
        advance: Advance,
        tune: float | None,
        thin: float | None,
    ) -> ChainDraws:
        remedy = "Raise thin, or check beta and the radius."
        return sample(self.model.given({}), sampler, draws, rng, advance, remedy, tune, thin)

    def imputers(self) -> Mapping[str, Imputer]:
        return chain_imputers(self.data, self._run_chains)

    def papangelou(self, times: Floats, hidden: Floats) -> Floats:
        """Return the conditional intensity at each time: 0 if the hidden points are impossible."""
        law = self.model.given({})
        return intensities(law, hidden, times) * (log_unnormalised(law, hidden) > -np.inf)

    def conditional_logpdf(self, hidden: Floats) -> float:
        """Return the log density of the hidden points; all calls share one normalising constant."""
        law = self.model.given({})
        if (unnormalised := log_unnormalised(law, hidden)) == -np.inf:
            return -np.inf
        normaliser, variance = log_normaliser(self.model, law, np.random.default_rng(0))
        warn_if_uncertain(variance**0.5)
        return unnormalised - normaliser

    def _sample_at(self, rng: Rng, params: Mapping[str, float], draws: int) -> list[LogDensities]:
        """Draw the gaps given the record, and whole records; keep only their statistics."""
        model, groups = self.model, list[LogDensities]()
        slowness = relaxation(model, params, rng)
        remedy = "A regular renewal process may describe them as well."
        for law, seen in ((model.given(params), model.seen_statistics), (model.whole(params), 0)):
            unit = slowness * births_offered(law)
            tune, thin = int(unit * (8 + np.log1p(law.expected))), int(2 * unit)
            counts, times, _ = sample(law, Sampler(), draws, rng, ignore, remedy, tune, thin)
            groups.append(partial(log_weights, seen + statistics(law, times, counts.sum(axis=1))))
        return groups

    def _estimate(
        self,
        rng: Rng,
        *,
        draws: int | None = None,
        start: Mapping[str, float] | None = None,
        newton_steps: int = 30,
    ) -> PointEstimate:
        """Maximise the likelihood ratio, with both of its normalising constants simulated."""
        model, process = self.model, self.process
        if "beta" in process.free and len(model.unpinned) == 0:
            raise DataError(
                "No event was seen, so the likelihood is greatest at beta = 0. pg.fit gives a "
                "posterior, which bounds it."
            )
        if "gamma" in process.free and model.seen_statistics[1] == 0 and len(model.seen) > 1:
            warn(
                "No two events lie within the radius, so the estimate is gamma = 0, a hard core, "
                "and has no standard error. pg.fit gives a posterior, which bounds it."
            )
            hard_core = BoundPairwise(self.data, fixed_at(process, {"gamma": 0.0}))
            found = hard_core.estimators()["mle"](rng, draws=draws)
            stderr = found.stderr | {"gamma": np.nan}
            return replace(found, stderr=stderr, estimated=found.estimated + 1)

        fixed = {name: value for name, value in process.params.items() if isinstance(value, float)}

        def reported(free: Mapping[str, float]) -> dict[str, float]:
            return dict(sorted({**fixed, **free}.items()))

        peak, free = None, {}
        stderr = mc_error = dict.fromkeys(fixed, 0.0)
        if process.free:
            # Unlike its logit, the log of gamma can reach the bound of 1.
            space = log_space(process.free)
            first = starting_values(space, model.guess, start, _MOST)
            draws = draws_to_make(draws, _COST_PER_EVENT * model.whole(first).expected)
            sample_at = partial(self._sample_at, rng)
            peak = find_peak(sample_at, space, first, newton_steps, draws, _MOST)
            free = peak.params
            stderr, mc_error = peak.errors(reported)
        loglik, error = loglik_with_error(model, free, rng)
        return PointEstimate(
            reported(free),
            stderr,
            loglik,
            len(free),
            fixed_at(process, free),
            mc_error=mc_error | {"loglik": error},
            monte_carlo=peak,
        )

    def estimators(self) -> Mapping[str, Estimator]:
        return {"mle": self._estimate, "mcml": self._estimate}

    @cached_property
    def parameters(self) -> Sequence[Parameter]:
        return self.model.parameters

    def has_latent(self, latent: bool, capacity: int | None) -> bool:
        return latent and bool(self.data.gaps)

    def pymc_model(self, latent: bool, capacity: int | None) -> "pm.Model":
        from pointgap.models.pairwise.graph import pairwise_model

        return pairwise_model(self.model, capacity)

    def sample_posterior(self, latent: bool, settings: Settings, advance: Advance) -> Posterior:
        return sample_posterior(self.model, self.predictions, settings, advance)

    def reconstruct(self, samples: xr.Dataset, rng: Rng) -> Iterator[Fills]:
        """Yield the events of each posterior draw, renewed so that a draw used twice differs."""
        return self._moved_on(samples, 0, rng)

    def forecast(
        self, future: Instants, covariates: Mapping[str, pd.Series], samples: xr.Dataset, rng: Rng
    ) -> Iterator[Fills]:
        """The time ahead starts empty, so each draw runs until it has forgotten that."""
        if isinstance(self.process.params.get("beta"), Tabulated):
            raise DataError(
                "A loaded fit has its beta only as a table over the record, so it cannot forecast. "
                "Fit again with the function."
            )
        longer = BoundPairwise(with_future(self.data, future), self.process)
        middle = {name: float(samples[name].median()) for name in self.process.free}
        slowness = relaxation(longer.model, middle, rng)
        return longer._moved_on(samples, slowness, rng)

    def _moved_on(self, samples: xr.Dataset, slowness: float, rng: Rng) -> Iterator[Fills]:
        sampler = Sampler()
        columns = {name: samples[name].to_numpy() for name in self.process.free}
        for row, stored in enumerate(samples[MISSED_TIMES].to_numpy()):
            law = self.model.given({name: values[row] for name, values in columns.items()})
            forgetting = slowness * births_offered(law) * (8 + np.log1p(law.expected))
            work = max(_REFRESHING_SWEEPS * sampler.sweep(law), forgetting)
            drawn = sampler.draw(law, stored[~np.isnan(stored)], work, 1, no_moves(), rng)
            yield ChainDraws(*drawn, {}).as_fills(self.model.gaps)

    @cached_property
    def predictions(self) -> PairwisePredictions:
        return PairwisePredictions(timeline_of(self.data), self.model)

    @property
    def cycles(self) -> Collection[str]:
        return list(CYCLES) if has_trend(self.process) else []

    @property
    def outage_mean(self) -> Formula | None:
        return None if has_trend(self.process) else AS_THE_RECORD_SUITS

    @property
    def arguments(self) -> dict[str, Any]:
        """Those that make the process again, with a table for each function of the user's."""
        process, pairs = self.process, self.model.pairs
        given = {"interaction": process.interaction, "radius": process.radius, **process.params}
        tables = {
            "interaction": (pairs.interaction, pairs.gamma),
            "beta": (pairs.trend, pairs.beta),
        }
        for name, (table, top) in tables.items():
            if len(table) and not isinstance(given[name], Tabulated):
                given[name] = Tabulated(describe(given[name]), table, top)
        return given

    def check_saved(self, idata: xr.DataTree) -> None:
        check_missed_times(self.data, idata)
