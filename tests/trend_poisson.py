"""A new process, whole: Poisson with a log-linear trend. docs/architecture.md teaches from it."""

from typing import ClassVar

import numpy as np

from pointgap.inference.closed_form import ClosedForm, Formulas
from pointgap.inference.results import EventFills
from pointgap.models.distributions import LogNormal, Normal
from pointgap.models.parameters import NUMPY, Parameter
from pointgap.models.process import Process
from pointgap.observations.errors import DataError
from pointgap.observations.events import events_after_start, timeline_of
from pointgap.observations.limits import refuse_too_many


class TrendPoisson(Process):
    """Events at the intensity λ(t) = rate · exp(slope · t), with t from the start of the span."""

    def __init__(self, *, rate=None, slope=None):
        super().__init__({"rate": rate, "slope": slope}, signed=["slope"])


def cumulative(xp, t, rate, slope):
    """Λ(t) = ∫ λ from 0 to t. The tiny term lets the slope be 0."""
    return rate * xp.expm1((slope + 1e-100) * t) / (slope + 1e-100)


def inverse(mass, rate, slope):
    """The t with Λ(t) = mass."""
    return np.log1p(mass * (slope + 1e-100) / rate) / (slope + 1e-100)


def draw_in(stretches, params, rng):
    """On the clock Λ the events are Poisson at rate 1."""
    low, high = cumulative(NUMPY, stretches, **params).T
    refuse_too_many((high - low).sum(), "The record", "Check the unit of the slope.")
    counts = rng.poisson(high - low)
    return inverse(np.sort(rng.uniform(low.repeat(counts), high.repeat(counts))), **params)


class TrendFormulas(Formulas):
    name, dim, unit = "events", "stretch", "a stretch between observed events"

    def __init__(self, data, process):
        super().__init__(data, process)
        line, given = timeline_of(data), process.params
        instants = np.concatenate([line.span[:1], line.times, line.span[1:]])
        self.edges, self.starts = line.since_start(instants), instants[:-1]
        self.windows, self.gaps = line.since_start(line.windows), line.since_start(line.gaps)
        self.observed, self.labels = np.diff(self.edges), np.arange(len(data) + 1)
        self.ends_on_event = self.labels < len(data)
        seen_rate = max(len(data), 1) / line.exposure
        self.parameters = [
            Parameter("rate", given.get("rate"), LogNormal(np.log(seen_rate), 3)),
            Parameter("slope", given.get("slope"), Normal(0, 2 / self.edges[-1])),
        ]

    def watched(self, xp, params):
        """∫ λ over the watched part of each stretch."""
        total = cumulative(xp, np.clip(self.edges[:, None], *self.windows.T), **params).sum(axis=1)
        return total[1:] - total[:-1]

    def log_terms(self, xp, params):
        log_intensity = xp.log(params["rate"]) + params["slope"] * self.edges[1:]
        return self.ends_on_event * log_intensity - self.watched(xp, params)

    def uniforms(self, params, rng):
        beyond = np.where(self.ends_on_event, 1, rng.random())
        return 1 - beyond * np.exp(-self.watched(NUMPY, params))

    def redraw(self, params, rng):
        ends = cumulative(NUMPY, self.windows, **params).ravel()
        watched_by = np.append(0, np.cumsum(np.diff(ends) * (np.arange(len(ends) - 1) % 2 == 0)))
        reached = np.interp(cumulative(NUMPY, self.edges[:-1], **params), ends, watched_by)
        mass = np.interp(
            reached + rng.exponential(size=len(reached)), watched_by, ends, right=np.inf
        )
        return np.fmin(inverse(mass, **params), self.edges[-1]) - self.edges[:-1]

    def fill(self, params, rng):
        return EventFills.of(draw_in(self.gaps, params, rng), self.gaps)


class BoundTrend(ClosedForm):
    process_type = TrendPoisson
    formulas_type = TrendFormulas
    records = ("events",)
    assumption = "Events come at random, at a rate that grows or falls steadily."
    model_names: ClassVar = {"trend": {}}
    remedies = ("trend",)

    @staticmethod
    def prepare(data, process):
        if timeline_of(data).ends_are_events:
            raise DataError("TrendPoisson needs to know how long was watched. Give a span=.")
        return data

    @staticmethod
    def simulate(empty, process, rng):
        line = timeline_of(empty)
        times = draw_in(line.since_start(line.windows), process.params, rng)
        return events_after_start(line, times)
