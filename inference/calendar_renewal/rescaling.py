"""Take a record to the process's own clock, where it is an ordinary renewal one, and back."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pointgap.inference.calendar_renewal.likelihood import CalendarLikelihood
from pointgap.inference.execution.progress import Advance
from pointgap.inference.markov.chains import ChainDraws
from pointgap.inference.markov.sampler import Sampler
from pointgap.inference.predictions import Predictions, Residuals, Values
from pointgap.inference.renewal import chains
from pointgap.inference.renewal.backward import draw_backwards
from pointgap.inference.renewal.imputation import fill_in_batches
from pointgap.inference.renewal.predictions import RenewalPredictions
from pointgap.inference.results import EventFills
from pointgap.models.renewal.likelihood import warn_if_unresolved
from pointgap.models.renewal.process import Renewal, steady, values_at
from pointgap.models.renewal.simulation import event_times
from pointgap.observations.arrays import Floats
from pointgap.observations.clock import NumberClock
from pointgap.observations.dithering import unrounded
from pointgap.observations.events import Events, events_after_start, events_from
from pointgap.observations.timeline import Timeline

type Rng = np.random.Generator


class Rescaling:
    """The clock Λ at one set of coefficients. Times are from the start of the span."""

    def __init__(self, likelihood: CalendarLikelihood, values: Mapping[str, Any]) -> None:
        self._line, self._factor, self._factors = (
            likelihood.line,
            likelihood.factor,
            likelihood.factors(values),
        )
        self._edges = self._factor.clock_at(self._factors)
        self.process = steady(likelihood.process, values)

    def forward(self, times: Floats) -> Floats:
        """Return Λ."""
        return np.asarray(np.interp(times, self._factor.edges, self._edges))

    def back(self, times: Floats) -> Floats:
        """Undo `forward`."""
        return np.asarray(np.interp(times, self._edges, self._factor.edges))

    def factor_at(self, times: Floats) -> Floats:
        """Return the derivative of Λ."""
        return self._factors[self._factor.kinds[self._factor.cell_of(times)]]

    def record(self, rng: Rng | None = None) -> Events:
        """Return the record on this clock, its rounding undone at random."""
        line = self._line
        times = unrounded(line, rng or np.random.default_rng(0))
        span, windows = (line.since_start(each) for each in (line.span, line.windows))
        if len(times):  # Events that are the ends of the record stay so.
            times[0] *= line.times[0] > line.span[0]
            times[-1] = (
                span[1] if line.ends_are_events and line.times[-1] == line.span[1] else times[-1]
            )
        times, windows, span = (self.forward(each) for each in (times, windows, span))
        return events_from(
            Timeline(NumberClock(), times, windows, span, None, line.ends_are_events)
        )

    def fills_back(self, fills: EventFills) -> EventFills:
        """Return fills that were made on this clock, on the user's."""
        gaps = np.tile(self._line.since_start(self._line.gaps), (len(fills.counts), 1))
        starts, ends = np.repeat(gaps, fills.counts.ravel(), axis=0).T
        times = np.clip(self.back(self.forward(starts) + fills.elapsed), starts, ends)
        return fills._replace(elapsed=times - starts)


def _at_fixed(data: Events, process: Renewal) -> Rescaling:
    return Rescaling(CalendarLikelihood(data, process), {})


def simulate(empty: Events, process: Renewal, rng: Rng) -> Events:
    """Return a complete record on the span of the `empty` one."""
    likelihood = CalendarLikelihood(empty, process)
    clock, line = Rescaling(likelihood, {}), likelihood.line
    times = event_times(likelihood.law, clock.process.params, process.start, line.exposure, rng)
    return events_after_start(line, clock.back(times))


def impute_exactly(
    data: Events, process: Renewal, draws: int, rng: Rng, advance: Advance
) -> EventFills:
    """Make independent draws from the conditional law; all parameters are fixed."""
    likelihood = CalendarLikelihood(data, process)
    clock = Rescaling(likelihood, {})
    return clock.fills_back(
        fill_in_batches(likelihood.objective({}).layout, clock.process, draws, rng, advance)
    )


def reconstruct(
    data: Events, process: Renewal, samples: xr.Dataset, rng: Rng
) -> Iterator[EventFills]:
    """Yield one reconstruction for each draw of the parameters."""
    likelihood, has_warned = CalendarLikelihood(data, process), False
    for row in zip(
        *(samples[n].transpose("sample", ...).to_numpy() for n in process.free), strict=True
    ):
        values = dict(zip(process.free, row, strict=True))
        if not data.gaps:
            yield EventFills(np.zeros((1, 0), np.int64), np.zeros(0))
            continue
        part, error = draw_backwards(
            likelihood.objective(values).layout, likelihood.law, values_at(process, values), 1, rng
        )
        has_warned = has_warned or warn_if_unresolved(error, "at some draws of the posterior")
        yield Rescaling(likelihood, values).fills_back(part)


def draw_hidden(
    data: Events,
    process: Renewal,
    sampler: Sampler,
    draws: int,
    rng: Rng,
    advance: Advance,
    tune: float | None,
    thin: float | None,
) -> ChainDraws:
    """Run the chains on the process's own clock."""
    clock = _at_fixed(data, process)
    drawn = chains.draw_hidden(
        clock.record(), clock.process, sampler, draws, rng, advance, tune, thin
    )
    return drawn._replace(times=clock.back(drawn.times))


def papangelou(data: Events, process: Renewal, times: Floats, hidden: Floats) -> Floats:
    """Return the conditional intensity at each time."""
    clock = _at_fixed(data, process)
    own = chains.papangelou(
        clock.record(), clock.process, clock.forward(times), clock.forward(hidden)
    )
    return own * clock.factor_at(times)


def conditional_logpdf(data: Events, process: Renewal, hidden: Floats) -> float:
    """Return the density on the process's own clock, and the factor at each point."""
    clock = _at_fixed(data, process)
    own = chains.conditional_logpdf(clock.record(), clock.process, clock.forward(hidden))
    return own + float(np.log(clock.factor_at(hidden)).sum())


class CalendarPredictions(Predictions):
    """The units are those of a steady renewal process."""

    name, dim, unit = RenewalPredictions.name, RenewalPredictions.dim, RenewalPredictions.unit

    def __init__(self, data: Events, process: Renewal) -> None:
        self._likelihood = CalendarLikelihood(data, process)
        self._layout = self._likelihood.clock.layout
        self.observed, self.labels = self._layout.lengths, np.arange(len(self._layout.lengths))

    def terms(self, values: Values) -> Floats:
        return self._likelihood.terms(values)[0]

    def replicate(self, draws: Sequence[Values], rng: Rng) -> Floats:
        starts, step, rows = self._layout.starts, self._layout.resolution, []
        for values in draws:
            clock = Rescaling(self._likelihood, values)
            (lengths,) = RenewalPredictions(clock.record(), clock.process).replicate([{}], rng)
            rows.append(np.maximum(clock.back(clock.forward(starts) + lengths) - starts, 0))
        return (
            step * np.floor(np.divide(rows, step) + rng.random(np.shape(rows)))
            if step
            else np.array(rows)
        )

    def residuals(self, draws: Sequence[Values], rng: Rng) -> Residuals:
        # Every draw breaks ties alike, or that noise would pass for the parameters' uncertainty.
        seed, rows, line = rng.integers(2**63), [], self._likelihood.line
        for values in draws:
            clock, own = Rescaling(self._likelihood, values), np.random.default_rng(seed)
            rows.append(
                RenewalPredictions(clock.record(own), clock.process)
                .residuals([{}], own)
                .uniforms[0]
            )
        return Residuals(np.array(rows), line.clock.after(line.span[0], self._layout.starts))
