"""A `Hawkes` process on a record."""

from collections.abc import Collection, Iterator, Mapping, Sequence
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
    Rng,
    refuse_capacity,
)
from pointgap.inference.hawkes.estimation import (
    loglik_with_error,
    maximum_likelihood,
    rough_peaks,
    spliced_maximum,
)
from pointgap.inference.hawkes.forecast import renewed_draws
from pointgap.inference.hawkes.imputation import (
    MissedFamily,
    impute,
    missed_given,
    papangelou,
    simulate,
    stored_missed,
)
from pointgap.inference.hawkes.posterior import sample_posterior
from pointgap.inference.hawkes.predictions import HawkesPredictions
from pointgap.inference.markov.gibbs import check_missed_times
from pointgap.inference.markov.sampler import times_and_marks
from pointgap.inference.predictions import Predictions
from pointgap.inference.progress import Advance
from pointgap.inference.results import (
    MISSED_MARKS,
    MISSED_TIMES,
    EventFills,
    Fills,
    Posterior,
    Regressors,
)
from pointgap.inference.rhythms import Rhythm, rhythms
from pointgap.inference.sampling.sampler import Settings
from pointgap.models.design.ahead import rate_ahead
from pointgap.models.hawkes.likelihood import NO_TABLE, log_density, stretches_of
from pointgap.models.hawkes.model import HawkesModel, kernels_for, require_computable
from pointgap.models.hawkes.process import Hawkes, arguments_of, calendar_of
from pointgap.models.hawkes.triggering import NOTHING_MISSED, completed
from pointgap.models.parameters import Parameter
from pointgap.observations.arrays import Floats, Instants
from pointgap.observations.errors import DataError, require
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.future import with_future
from pointgap.observations.timeline import in_gaps

if TYPE_CHECKING:
    import pymc as pm

_FINDINGS = {
    "exponential": "events trigger more events for a while",
    "omori": "events trigger more events for long afterwards",
}
_QUICK = {"tune": 40, "thin": 1}


def _candidate(data: Events, kernel: str, rhythm: Rhythm) -> Candidate:
    """Fit the kernel roughly to the windows laid end to end."""
    process = Hawkes(kernel, **rhythm.switches, coefficients=rhythm.coefficients or None)
    model = HawkesModel(timeline_of(data), process)
    x = model.vector(spliced_maximum(model, is_fine=False, precision=0.3).values)
    stretches = stretches_of(model.spliced, x, NOTHING_MISSED)
    terms = (stretches.log_intensity - stretches.compensator)[int(model.line.ends_are_events) :]
    # Only half of a step of the grid lies after an event, as a renewal process has it too.
    ties = np.count_nonzero(np.diff(model.catalogue.times) == 0)
    size = rhythm.size + len(set(model.names) - {"mark_rate"})
    of_marks = ", and large ones trigger most" if model.is_marked else ""
    return Candidate(
        Hawkes(kernel, **rhythm.switches),
        terms.sum() - ties * np.log(2) - PER_PARAMETER * size,
        "cascade",
        _FINDINGS[kernel] + of_marks + rhythm.words,
        model.fixed_at(x),
        _QUICK,
        rhythm.objection,
    )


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
        "serial": "Use kernel='omori', with marks if there are any. If the rate follows the "
        "clock, add hour=True.",
    }
    simulate = staticmethod(simulate)

    @staticmethod
    def prepare(data: Any, process: Hawkes) -> Events:
        _ = HawkesModel(timeline_of(data), process).mark_range  # It refuses unsuitable marks.
        return data  # type: ignore[no-any-return]

    @staticmethod
    def candidates(data: Events) -> Iterator[Candidate]:
        for kernel in kernels_for(data):
            for rhythm in rhythms(data):
                try:
                    yield _candidate(data, kernel, rhythm)
                except DataError:  # Its marks do not vary, or no parameters suit it.
                    continue

    @cached_property
    def model(self) -> HawkesModel:
        """The pair as the kernels take it."""
        return HawkesModel(timeline_of(self.data), self.process)

    def loglik(self) -> float:
        """Return the log density of the times that were seen, and of their marks."""
        return loglik_with_error(self.model, self.model.vector({}))[0]

    def imputers(self) -> Mapping[str, Imputer]:
        return {"metropolis": partial(impute, self.model)}

    def _as_missed(self, hidden: Floats) -> Floats:
        if self.model.is_marked and len(hidden):
            raise DataError(
                "Hidden events would need marks too, and only their times can be given. Put them "
                "into the record, as .completed does, and compare pg.loglik."
            )
        return self.model.as_missed(hidden) if len(hidden) else NOTHING_MISSED

    def papangelou(self, times: Floats, hidden: Floats) -> Floats:
        catalogue, x = self.model.with_forecast._replace(is_fine=True), self.model.vector({})
        require_computable(catalogue, x)
        is_vacant = in_gaps(self.model.line, times) & ~np.isin(times, hidden)
        values = np.zeros(len(times))
        values[is_vacant] = papangelou(catalogue, x, self._as_missed(hidden), times[is_vacant])
        return values

    def conditional_logpdf(self, hidden: Floats) -> float:
        """Return the density of the completed record over that of what was seen."""
        catalogue, x = self.model.with_forecast._replace(is_fine=True), self.model.vector({})
        events = completed(catalogue, self._as_missed(hidden))
        return log_density(catalogue, x, events, NO_TABLE)[0] - self.loglik()

    def estimators(self) -> Mapping[str, Estimator]:
        return {"mle": partial(maximum_likelihood, self.model)}

    @cached_property
    def parameters(self) -> Sequence[Parameter]:
        return self.model.parameters

    def has_latent(self, latent: bool, capacity: int | None) -> bool:
        if not len((self.model.with_forecast if latent else self.model.catalogue).gaps):
            refuse_capacity(capacity)
        # Marks may add free parameters to a process that has none.
        return (latent and bool(self.data.gaps)) or bool(self.model.free)

    def pymc_model(self, latent: bool, capacity: int | None) -> "pm.Model":
        """Return the PyMC model. What was missed is a variable; with `latent`, a forecast too."""
        from pointgap.models.hawkes.graph import hawkes_model

        model = self.model
        catalogue = model.with_forecast if latent else model.catalogue
        start = rough_peaks(model)[0]
        law = missed_given(model, model.catalogue, model.vector(start))
        expected = max(law.expected, model.usual_count(catalogue))
        family = MissedFamily(model, catalogue)
        return hawkes_model(model, catalogue, family, start, expected, capacity)

    def sample_posterior(self, latent: bool, settings: Settings, advance: Advance) -> Posterior:
        return sample_posterior(self.model, latent, settings, advance)

    def reconstruct(self, samples: xr.Dataset, rng: Rng) -> Iterator[Fills]:
        """Yield the events of each posterior draw, renewed so that a draw used twice differs."""
        model, count = self.model, samples.sizes["sample"]
        names = [*model.free, *(name for name in (MISSED_TIMES, MISSED_MARKS) if name in samples)]
        columns = {name: samples[name].transpose("sample", ...).to_numpy() for name in names}
        vectors = model.vectors({name: columns[name] for name in model.free})
        rows = ({name: column[row] for name, column in columns.items()} for row in range(count))
        stored = (stored_missed(model, values) for values in rows)
        vectors = np.resize(vectors, (count, vectors.shape[1]))  # There is one if all are fixed.
        for missed, stopped in renewed_draws(model, vectors, stored, rng):
            times, marks = times_and_marks(model.as_points(missed))
            yield EventFills.of(times, model.with_forecast.gaps, marks, stopped)

    def forecast(
        self, future: Instants, covariates: Mapping[str, pd.Series], samples: xr.Dataset, rng: Rng
    ) -> Iterator[Fills]:
        longer, calendar = with_future(self.data, future), calendar_of(self.process)
        process = rate_ahead(
            self.process, calendar, self.model.line, timeline_of(longer), covariates
        )
        return BoundHawkes(longer, process).reconstruct(samples, rng)

    @property
    def regressors(self) -> Regressors:
        return Regressors(list(calendar_of(self.process).covariates))

    @cached_property
    def predictions(self) -> Predictions:
        return HawkesPredictions(self.model)

    @property
    def cycles(self) -> Collection[str]:
        return calendar_of(self.process).cycles

    @property
    def arguments(self) -> dict[str, Any]:
        return arguments_of(self.process)

    @property
    def chosen(self) -> dict[str, Any]:
        return dict(self.model.mark_range)

    def check_saved(self, idata: xr.DataTree) -> None:
        stats = idata["sample_stats"]
        if not len(self.model.catalogue.gaps) and MISSED_TIMES not in stats:
            return
        check_missed_times(self.data, idata)
        if self.model.is_marked:
            times, marks = stats[MISSED_TIMES], stats[MISSED_MARKS]
            require(
                (marks.dims, marks.dtype) == (times.dims, times.dtype)
                and (np.isfinite(marks) == np.isfinite(times)).all(),
                "The missed marks are not a number for each missed time.",
            )
