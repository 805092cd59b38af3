"""`CorrelatedIntervals` on a record."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import xarray as xr

from pointgap.inference.bound import BoundModel, Estimator, Imputer, Rng, refuse_capacity
from pointgap.inference.correlated.candidates import candidates
from pointgap.inference.correlated.estimation import (
    checked_loglik,
    maximum_likelihood,
    rough_peak,
    values_at,
)
from pointgap.inference.correlated.fills import Filler, MissedFamily, times_of
from pointgap.inference.correlated.posterior import sample_posterior
from pointgap.inference.correlated.predictions import CorrelatedPredictions
from pointgap.inference.predictions import Predictions
from pointgap.inference.progress import Advance
from pointgap.inference.renewal.bound import BoundRenewal
from pointgap.inference.results import EventFills, Fills, Posterior
from pointgap.inference.sampling.sampler import Settings
from pointgap.models.correlated.model import CorrelatedModel
from pointgap.models.correlated.process import CorrelatedIntervals, law_at, simulate, uncorrelated
from pointgap.models.parameter_space import ParameterSpace
from pointgap.models.parameters import Parameter
from pointgap.models.process import fixed_params
from pointgap.models.renewal.laws import LAWS
from pointgap.observations.errors import DataError, require
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.limits import refuse_too_many

if TYPE_CHECKING:
    import pymc as pm

_NO_DENSITY = (
    "pg.{} is not computed for correlated intervals. Put the hidden events into the record, as "
    ".completed does, and compare pg.loglik."
)


class BoundCorrelated(BoundModel[Events, CorrelatedIntervals]):
    """Of order 1 or more. A fit always samples the missed intervals."""

    process_type = CorrelatedIntervals
    records = ("events",)
    assumption = "The waits between events follow one law, and each depends on the last few."
    model_names: ClassVar = {"correlated": {}}
    remedies = ("serial",)
    advice: ClassVar = {
        "shape": "Try another family. Hide any false or ectopic events.",
        "trend": "Fit a part of the record.",
        "serial": "Give a higher order.",
    }
    refusals: ClassVar = {
        BoundModel.papangelou: _NO_DENSITY.format("papangelou"),
        BoundModel.conditional_logpdf: _NO_DENSITY.format("conditional_logpdf"),
        BoundModel.prepare_panel: "Series cannot share pg.CorrelatedIntervals. Use pg.fit_many, or "
        "share a pg.Renewal.",
    }
    simulate = staticmethod(simulate)
    candidates = staticmethod(candidates)

    @classmethod
    def serves(cls, process: CorrelatedIntervals) -> bool:
        return process.order != 0

    @staticmethod
    def prepare(data: Any, process: CorrelatedIntervals) -> Events:
        line = timeline_of(data)
        if len(ties := np.flatnonzero(np.diff(line.placed_times) <= 0)):
            raise DataError(
                f"Two events are both at {line.clock.show(line.times[ties[0]])}, and an interval "
                "of no length has no normal score. Drop one, or use pg.Renewal, which allows for "
                "rounding."
            )
        is_spread_free = LAWS[process.family].form in process.free
        if is_spread_free and CorrelatedModel(line, process).layout.is_clockwork:
            raise DataError(
                "The intervals are all equal, so there is no correlation to learn. Use pg.Renewal."
            )
        return data  # type: ignore[no-any-return]

    @cached_property
    def model(self) -> CorrelatedModel:
        """The pair as the kernels take it."""
        return CorrelatedModel(timeline_of(self.data), self.process)

    def _checked_model(self) -> CorrelatedModel:
        """Return it for a verb's own use, which warns if the times are too coarsely rounded."""
        self.model.layout.warn_if_coarse()
        return self.model

    @cached_property
    def _rough_values(self) -> dict[str, Any]:
        if not self.free:
            return {}
        # With the default priors, since a loaded fit may have lost the user's.
        free = self.free
        space = ParameterSpace(
            [p._replace(given=None) if p.name in free else p for p in self.parameters]
        )
        return values_at(space, rough_peak(self.model, space).point)

    @cached_property
    def _filler(self) -> Filler:
        return Filler(self.model, law_at(self.process, self._rough_values))

    def loglik(self) -> float:
        return checked_loglik(self._checked_model(), law_at(self.process, {}))[0]

    def imputers(self) -> Mapping[str, Imputer]:
        return {"particles": self._impute}

    def _impute(self, draws: int, rng: Rng, advance: Advance) -> EventFills:
        expected = self._checked_model().whole_span.hidden / self._filler.usual.mean
        remedy = "Ask for fewer, or check the unit of time."
        refuse_too_many(draws * expected, f"{draws} draws", remedy)
        parts = []
        for done in range(draws):
            parts.append(self._filler.fill(self._filler.usual, rng))
            advance(done / draws)
        self._filler.warn_if_uneven()
        return EventFills.joined(parts)

    def estimators(self) -> Mapping[str, Estimator]:
        return {"mle": partial(maximum_likelihood, self._checked_model())}

    @cached_property
    def parameters(self) -> Sequence[Parameter]:
        return self.model.parameters

    def has_latent(self, latent: bool, capacity: int | None) -> bool:
        if not self.data.gaps:
            refuse_capacity(capacity)
        return latent and bool(self.data.gaps)

    def pymc_model(self, latent: bool, capacity: int | None) -> "pm.Model":
        """Return the PyMC model, in which what was missed is always a variable."""
        from pointgap.models.correlated.graph import correlated_model
        from pointgap.models.markov.graph import padded, room_for

        model, law = self._checked_model(), self._filler.usual
        room = room_for(model.whole_span.hidden / law.mean, len(self.data), capacity)
        start = times_of(self._filler.fill(law, np.random.default_rng(0)), model.whole_span.gaps)
        values = fixed_params(self.process) | self._rough_values
        return correlated_model(model, MissedFamily(model), values, padded(start, room))

    def sample_posterior(self, latent: bool, settings: Settings, advance: Advance) -> Posterior:
        return sample_posterior(self._checked_model(), settings, advance)

    def reconstruct(self, samples: xr.Dataset, rng: Rng) -> Iterator[Fills]:
        columns = {name: samples[name].transpose("sample", ...).to_numpy() for name in self.free}
        middle = {name: np.median(column, axis=0) for name, column in columns.items()}
        filler = Filler(self.model, law_at(self.process, middle))
        for row in range(samples.sizes["sample"]):
            values = {name: column[row] for name, column in columns.items()}
            yield filler.fill(law_at(self.process, values), rng)

    @cached_property
    def predictions(self) -> Predictions:
        return CorrelatedPredictions(self._filler)

    @property
    def arguments(self) -> dict[str, Any]:
        process = self.process
        own = {"family": process.family, "order": process.order, "start": process.start}
        return own | dict(process.params)

    @property
    def chosen(self) -> dict[str, Any]:
        return {"order": self.model.order} if self.process.order is None else {}

    def check_saved(self, idata: xr.DataTree) -> None:
        if gaps := len(self.data.gaps):
            missed = idata["posterior"]["missed"]
            require(
                missed.dims == ("chain", "draw", "gap")
                and missed.shape[2] == gaps
                and missed.dtype.kind == "i"
                and (missed >= 0).all(),
                "The numbers missed are not a count for each draw and gap.",
            )


class BoundUncorrelated(BoundRenewal):
    """With order 0 the process is a `Renewal`, whose likelihood needs no simulation."""

    process_type: ClassVar[Any] = CorrelatedIntervals
    model_names: ClassVar = {}

    def __init__(self, data: Any, process: CorrelatedIntervals) -> None:
        super().__init__(data, uncorrelated(process))

    @classmethod
    def serves(cls, process: Any) -> bool:
        return bool(process.order == 0)

    @staticmethod
    def candidates(data: Events) -> Iterator[Any]:
        return iter(())

    @staticmethod
    def simulate(empty: Events, process: Any, rng: Rng) -> Events:
        return BoundRenewal.simulate(empty, uncorrelated(process), rng)
