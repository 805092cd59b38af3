"""The one road to exact fills of a renewal record: so many at each of some parameter values."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from pointgap.inference.bound import COUNTING_BUDGET, GAP_COST, LEAST_COUNTED, Rng
from pointgap.inference.parallel import in_threads
from pointgap.inference.predictions import Values
from pointgap.inference.renewal.backward import IMPOSSIBLE, draw_backwards
from pointgap.inference.results import EventFills
from pointgap.models.interrupts import interruptibly
from pointgap.models.parameters import NUMPY, SERIES_LEVEL
from pointgap.models.renewal.likelihood import RenewalLikelihood, tabulated, warn_if_unresolved
from pointgap.models.renewal.process import values_at
from pointgap.models.renewal.solver.terms import TOLERANCE
from pointgap.models.renewal.time_change import CalendarLikelihood, TimeChange
from pointgap.observations.errors import DataError
from pointgap.observations.limits import MOST_EVENTS, refuse_too_many

type Likelihood = RenewalLikelihood | CalendarLikelihood

_EVENTS_PER_BATCH, _EVENTS_IN_A_MOMENT = 5_000_000, 1_000_000
_PER_STRATUM, _FEWEST_STRATA = 16, 50
_LEAST_SHARED = 1024  # Fewer fills that share parameters may be worth under 400 independent ones.
_SOLVING_COST = 15_000  # Solving for v on one gap takes as long as drawing so many events.


class Request(NamedTuple):
    """So many independent fills at these values of the free parameters."""

    values: Values
    draws: int
    rng: Rng


def exact_fills(
    likelihood: Likelihood, requests: Iterable[Request], cores: int | None = 1
) -> Iterator[EventFills]:
    """Yield the fills in order, in batches of a few million events at most.

    Unless `cores` is 1, each request needs a generator of its own.
    """
    batches = (batch for request in requests for batch in _in_batches(likelihood, request))

    def draw(batch: Request) -> tuple[EventFills, float]:
        return _draw(likelihood, batch)

    process = likelihood.process
    has_warned = False
    for fills, error in map(draw, batches) if cores == 1 else in_threads(draw, batches, cores):
        if error > TOLERANCE and not has_warned:
            where = "at some draws of the posterior" if process.free else f"for {process}"
            has_warned = warn_if_unresolved(error, where)
        yield fills


def expected_missed(likelihood: Likelihood, values: Values) -> float:
    """Return about how many events one fill holds."""
    steady = likelihood.on_own_clock(values)
    with np.errstate(all="ignore"):
        mean = np.float64(steady.law.mean(NUMPY, **values_at(steady.process, values)))
        return float(steady.layout.hidden / mean)


def _in_batches(likelihood: Likelihood, request: Request) -> list[Request]:
    values, draws, rng = request
    if draws == 1:
        return [request]
    most = int(_EVENTS_PER_BATCH / (expected_missed(likelihood, values) + 1)) + 1
    if draws <= most:
        return [request]
    sizes = [min(most, draws - done) for done in range(0, draws, most)]
    return [Request(values, *each) for each in zip(sizes, rng.spawn(len(sizes)), strict=True)]


def _draw(likelihood: Likelihood, batch: Request) -> tuple[EventFills, float]:
    """Draw on the process's own clock; return the fills on the record's, and the solver's error."""
    values, draws, rng = batch
    counts = np.zeros((draws, len(likelihood.layout.gaps)), np.int64)
    if counts.size == 0:
        return EventFills(counts, np.zeros(0)), 0.0
    steady = likelihood.on_own_clock(values)
    layout = steady.layout
    params = values_at(steady.process, values)

    size = 256  # For one draw, growing the room costs less than foreseeing it.
    if draws > 1:
        foreseen = draws * (1.25 * expected_missed(steady, values) + len(layout.gaps)) + 64
        size = int(min(MOST_EVENTS, foreseen))
    # NumPy asks for huge pages, which numba does not; small ones cost as much as the drawing.
    room = np.empty(size)
    is_long = layout.has_many_gaps or size > _EVENTS_IN_A_MOMENT
    arguments = *tabulated(steady.law, params), layout.stretches, layout.gaps, counts, room, rng
    elapsed, error = interruptibly(is_long, draw_backwards, *arguments)

    refuse_too_many(len(elapsed), "The draws", "Ask for fewer.")
    if error == IMPOSSIBLE:
        shown = ", ".join(f"{name}={value:.6g}" for name, value in params.items())
        raise DataError(
            f"The record is as good as impossible at {shown}, so nothing can be imputed. "
            "Check the parameters and their unit of time."
        )
    if isinstance(likelihood, CalendarLikelihood):
        elapsed = TimeChange(likelihood, values).back_in_gaps(counts, elapsed)
    elif 2 * len(elapsed) <= size:
        elapsed = elapsed.copy()  # A view would keep all the room alive.
    return EventFills(counts, elapsed), error


def _values_of(samples: xr.Dataset, free: Sequence[str], rows: Iterable[int]) -> Iterator[Values]:
    names = [name for name in (*free, SERIES_LEVEL) if name in samples]
    columns = {name: samples[name].transpose("sample", ...).to_numpy() for name in names}
    for row in rows:
        yield {name: column[row] for name, column in columns.items()}


def one_for_each(likelihood: Likelihood, samples: xr.Dataset, rng: Rng) -> Iterator[Request]:
    """Ask for one fill at each draw of the posterior."""
    for values in _values_of(samples, likelihood.process.free, range(samples.sizes["sample"])):
        yield Request(values, 1, rng)


def stratified(
    likelihood: RenewalLikelihood, samples: xr.Dataset, draws: int, rng: Rng
) -> list[Request]:
    """Ask for equally many fills at one random sample from each stratum of the event rate.

    Solving for v usually costs far more than a fill, and what is missed depends mostly on that
    rate. They are about so many `draws` in all, or fewer if those are costly.
    """
    rates = samples["event_rate"].to_numpy()
    gaps = len(likelihood.layout.gaps)
    events = np.median(rates) * likelihood.layout.hidden
    affordable = int(COUNTING_BUDGET / (events + GAP_COST * gaps + 1))
    if affordable < _LEAST_SHARED and events > _SOLVING_COST * gaps:
        draws = strata = min(draws, LEAST_COUNTED)  # Here sharing would save nothing.
    else:
        draws = min(draws, max(affordable, _LEAST_SHARED))
        strata = min(max(draws // _PER_STRATUM, _FEWEST_STRATA), draws)
    places = (np.arange(strata) + rng.random(strata)) * len(rates) / strata
    rows = rng.permutation(np.argsort(rates, kind="stable")[places.astype(np.int64)])
    chosen = _values_of(samples, likelihood.process.free, rows)
    each = math.ceil(draws / strata)
    return [
        Request(values, each, child)
        for values, child in zip(chosen, rng.spawn(strata), strict=True)
    ]
