"""`BoundModel`: one process on one record, and all that the verbs may ask of it."""

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pointgap.inference.predictions import Predictions
from pointgap.inference.progress import Advance
from pointgap.inference.results import Fills, PointEstimate, Posterior, Regressors, in_chain_order
from pointgap.inference.sampling.sampler import Settings, Start
from pointgap.models.design.formula import AS_THE_RECORD_SUITS, Formula
from pointgap.models.parameters import Parameter
from pointgap.models.process import Process, is_fixed, name_of
from pointgap.observations.arrays import Floats, Instants, Ints
from pointgap.observations.errors import DataError
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.future import with_future
from pointgap.observations.panel import Panel, records_of
from pointgap.observations.record import Kind, Record

if TYPE_CHECKING:
    import pymc as pm

    from pointgap.models.levels import Levels

type Rng = np.random.Generator
type Imputer = Callable[..., Fills]
"""Takes (draws, rng, advance), and the user's options as keywords."""
type Estimator = Callable[..., PointEstimate]
"""Takes (rng), and the user's options as keywords."""
type LevelSampler = Callable[[Hashable, Start], xr.DataTree]
"""Takes what the compiled model depends on, and a start for the shared parameters."""

PER_PARAMETER = 2.0
"""What a fitted parameter costs in log score: twice Akaike's, so that a tie goes to the simpler."""
MOST_COUNTED, LEAST_COUNTED = 4000, 500
"""The fills behind the number missed."""
COUNTING_BUDGET, GAP_COST = 100_000_000, 2000
"""About ten seconds' work, in events; and how many events cost as much as setting up a gap."""


class Candidate(NamedTuple):
    """A process that `pg.choose` may take, and how well a quick fit of it predicts the record."""

    process: Process
    log_score: float
    """The log density of the record, less the cost of the parameters. Events are times, without
    their marks, whatever the process: a model of counts has them uniform within each bin."""
    kind: str
    """Only the best of each kind fills the stretches that are held out."""
    finding: str
    """What its being chosen says of the record, as a clause."""
    fitted: Process | None = None
    """The quick fit, with all its parameters fixed."""
    imputing: Mapping[str, Any] = {}
    """Options with which its first imputer is quick."""
    objection: str = ""
    """Why it must not be chosen, whatever its score."""
    pooling: str | None = None
    bound: "BoundModel[Any, Any] | None" = None
    """The process on the record, if the fit can go on from what it has worked out."""


def refuse_capacity(capacity: int | None) -> None:
    """Raise if room was asked for in a model whose missed events are no variables."""
    if capacity is not None:
        raise DataError(
            "capacity= is the room for missed events, and goes only with a model in which they are "
            "variables, as latent=True makes those of a process on Events."
        )


@dataclass(eq=False)
class BoundModel[R, P: Process]:
    """A subclass overrides what its process can do. The other verbs refuse, and name what can.

    `data` has been through `prepare`. Times are in the record's unit, from the start of its span.
    What follows from the pair alone belongs in a `cached_property`, and is not pickled.
    """

    data: R
    process: P

    process_type: ClassVar[type[Process]]
    """Saved fits hold its name, so that never changes."""
    records: ClassVar[tuple[Kind, ...]] = ()
    """The kinds that it takes."""
    takes_totals: ClassVar[bool] = False
    """It can use the known total of a gap."""
    takes_bounds: ClassVar[bool] = False
    """It can use the bounds of a count."""
    assumption: ClassVar[str] = ""
    """What it says of the events, for the reader of a report."""
    model_names: ClassVar[Mapping[str, Mapping[str, Any]]] = {}
    """Its arguments, by a name for `--model`. Of two with one name, the first that fits serves."""
    remedies: ClassVar[tuple[str, ...]] = ()
    """The tests of `check` after whose failure it is worth a try: "shape", "trend" and so on."""
    advice: ClassVar[Mapping[str, str]] = {}
    """By test of `check`, what to change in it if that fails. A sentence names one `option=` at
    most, and is left out if the fit has that."""
    refusals: ClassVar[Mapping[Callable[..., Any], str]] = {}
    """For a method that it lacks: why, and the nearest thing that works."""

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }

    # Before there is a pair.

    @classmethod
    def serves(cls, process: P) -> bool:
        """Say whether this class is the one for a process of its type."""
        return True

    @classmethod
    def has(cls, method: Callable[..., Any]) -> bool:
        """Say whether the class overrides a method of `BoundModel`."""
        return getattr(cls, method.__name__) is not method

    @staticmethod
    def prepare(data: Any, process: P, /) -> R:
        """Return the record in the form that the process describes, or say why it has none."""
        timeline_of(data)
        return data  # type: ignore[no-any-return]

    @staticmethod
    def candidates(data: Any, /) -> Iterable[Candidate]:
        """Return what `pg.choose` should consider for a record of one of the `records`' kinds."""
        return ()

    @staticmethod
    def simulate(empty: Events, process: P, rng: Rng, /) -> Record:
        """Return a complete record on the span of an `empty` one. All parameters are fixed."""
        raise NotImplementedError

    # At fixed parameters.

    def loglik(self) -> float:
        """Return the log density of what was seen."""
        raise NotImplementedError

    def imputers(self) -> Mapping[str, Imputer]:
        """Return the ways to draw what the gaps hid, by `method=`. The first is the default."""
        raise NotImplementedError

    def papangelou(self, times: Floats, hidden: Floats) -> Floats:
        """Return the conditional intensity at the `times`, given the `hidden` points too."""
        raise NotImplementedError

    def conditional_logpdf(self, hidden: Floats) -> float:
        """Return the log density that the gaps hold just the `hidden` points."""
        raise NotImplementedError

    # With free parameters.

    def estimators(self) -> Mapping[str, Estimator]:
        """Return the ways to estimate them, by `method=`."""
        raise NotImplementedError

    @cached_property
    def parameters(self) -> Sequence[Parameter]:
        """Those that the process has on this record, with their default priors."""
        raise NotImplementedError

    @property
    def free(self) -> list[str]:
        """The names of those that are not fixed."""
        return [each.name for each in self.parameters if not is_fixed(each.given)]

    def has_latent(self, latent: bool, capacity: int | None) -> bool:
        """Say whether anything is sampled beside the parameters; refuse a form that it lacks."""
        if latent:
            raise DataError(
                f"The gaps of {name_of(self.process)} are integrated out, which gives the same "
                "posterior. Leave latent= out."
            )
        refuse_capacity(capacity)
        return False

    def pymc_model(self, latent: bool, capacity: int | None) -> "pm.Model":
        """Return the PyMC model. `capacity` is the room for missed events."""
        raise NotImplementedError

    def sample_posterior(self, latent: bool, settings: Settings, advance: Advance) -> Posterior:
        """Sample the posterior of that model, by any road."""
        raise NotImplementedError

    # After a fit. `samples` are draws of the posterior, along the dimension "sample".

    def reconstruct(self, samples: xr.Dataset, rng: Rng) -> Iterator[Fills]:
        """Yield a fill for each sample. After `samples.attrs[PICTURED]` they may be `lean`."""
        raise NotImplementedError

    def summary_fills(
        self, samples: xr.Dataset, draws: int, rng: Rng, cores: int | None
    ) -> Iterator[Fills]:
        """Yield so many fills that stand for the samples, or fewer if they are costly."""
        return self._within_budget(self.reconstruct(samples.isel(sample=slice(draws)), rng))

    def _within_budget(self, fills: Iterator[Fills]) -> Iterator[Fills]:
        work, size = 0, sum(map(len, records_of(self.data)))
        for done, fill in enumerate(fills, 1):
            yield fill
            work += fill.size + GAP_COST * fill.counts.size + size
            if work > COUNTING_BUDGET and done >= LEAST_COUNTED:
                return

    def totals_by_chain(
        self, samples: xr.Dataset, summarised: Callable[[], Ints], rng: Rng
    ) -> Ints | None:
        """Return the number missed, chain by draw by gap; None if that would cost too much.

        `summarised` gives the counts of the `summary_fills` of these samples.
        """
        return in_chain_order(samples, summarised())

    def forecast(
        self, future: Instants, covariates: Mapping[str, pd.Series], samples: xr.Dataset, rng: Rng
    ) -> Iterator[Fills]:
        """Yield a fill for each sample, of the record run on to the end of the `future`.

        This one serves if the parameters mean the same whatever the span.
        """
        return replace(self, data=with_future(self.data, future)).reconstruct(samples, rng)

    @property
    def regressors(self) -> Regressors:
        """What its fills follow."""
        return Regressors()

    @property
    def priors(self) -> dict[str, str]:
        """That of each free parameter, in words."""
        return {
            each.name: each.prior_in_words for each in self.parameters if each.name in self.free
        }

    def layers(self, samples: xr.Dataset, rng: Rng) -> Iterator[tuple[int, dict[str, Floats]]]:
        """Yield each series' place, and the parts of its log intensity as draws by bins."""
        raise NotImplementedError

    def delays(self, posterior: xr.Dataset) -> list[xr.DataArray]:
        """Return for each series the draws of the share that is reported by each delay."""
        raise NotImplementedError

    @cached_property
    def predictions(self) -> Predictions:
        """The record cut into units, for comparing and checking."""
        raise NotImplementedError

    @property
    def cycles(self) -> Collection[str]:
        """Those that its rate may follow on this record: "hour", "weekday" or "season"."""
        return ()

    @property
    def outage_mean(self) -> Formula | None:
        """The mean against which silences are judged; None if the process may account for any."""
        return AS_THE_RECORD_SUITS

    # Saving.

    @property
    def arguments(self) -> dict[str, Any]:
        """Those that make the process again."""
        return dict(self.process.params)

    @property
    def chosen(self) -> dict[str, Any]:
        """The arguments that stand for what its defaults chose for this record."""
        return {}

    def check_saved(self, idata: xr.DataTree) -> None:
        """Raise unless the latent variables of a loaded fit are fit for the kernels."""

    # Many series. To share parameters, `loglik`, "mle" and the fit must take a `Panel` as `data`.

    @staticmethod
    def prepare_panel(panel: Panel, process: P, /) -> Panel:
        """Return the records that are to share parameters, as `prepare` would each."""
        raise NotImplementedError

    @property
    def process_for_each(self) -> P:
        """The process with its defaults chosen once for all the series."""
        return self.process

    def pymc_model_with_levels(self, levels: "Levels") -> "pm.Model":
        """Return the PyMC model in which each series has a level of its own."""
        raise NotImplementedError

    def sample_with_levels(self, sample: LevelSampler) -> Posterior:
        """Sample that model by calling `sample`, and check the result."""
        raise NotImplementedError

    @staticmethod
    def join(panel: Panel, process: P, advance: Advance) -> "BoundModel[Panel, Any]":
        """Return the model in which the series inform each other."""
        raise NotImplementedError

    def reconstruct_series(
        self, names: Iterable[Any], samples: xr.Dataset, rng: Rng
    ) -> Iterator[Iterator[Fills]]:
        """For a model of many series, yield each named one's fills without making the others'."""
        raise NotImplementedError


type AnyModel = BoundModel[Any, Any]
