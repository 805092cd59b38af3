"""`Renewal`: the process as users name it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pointgap.models.design.formula import Formula
from pointgap.models.parameters import NUMPY, SERIES_LEVEL
from pointgap.models.process import Process, describe
from pointgap.models.renewal.laws import LAWS
from pointgap.models.renewal.layout import checked_start
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import DataError, unknown
from pointgap.observations.events import Events, events_after_start, timeline_of
from pointgap.observations.limits import refuse_too_many


class Renewal(Process):
    """A renewal process: the intervals between events are independent, with one law.

    With π their density and S their survival function, events t₁ < ... < tₙ after one at t₀ = 0
    have, on a span that ends at T, the density

        π(t₁ - t₀) ··· π(tₙ - tₙ₋₁) S(T - tₙ).

    A stationary start has S(t₁) / mean for the first factor. Where gaps lie between two events, at
    r and s, the factor is π(s - r) + ∫ v(t) π(s - t) dt over the gaps, in which the renewal density
    solves v(t) = π(t - r) + ∫ v(u) π(t - u) du. See van Lieshout, *State estimation for temporal
    point processes*, sections 3 and 4.2.

    With calendar terms, the process runs on the clock Λ(t) = ∫ f, for a rate factor f that averages
    1 over the span, and each event seen adds f(t) to the density. log f is the sum of the terms.

    Parameters
    ----------
    family
        "exponential" (rate), "gamma" (shape, rate), "weibull" (shape, scale),
        "lognormal" (mu, sigma) or "inverse_gaussian" (mu, lam). Erlang is gamma with a whole shape.
    start
        "stationary" if the process had long been running when the record began, or "event" if
        there was one at the start of the span.
    hour, weekday
        Whether each hour of the day, or each day of the week, has a rate of its own.
    harmonics, trend
        The number of annual waves in log f; and whether it has a slope, per unit of time.
    covariates
        A DataFrame indexed by time, over the whole span. Each row holds until the next.
    coefficients
        Values or priors for any of those terms, by name.
    **params
        Each is a number (fixed), an unnamed PyMC distribution (its prior), or left out (a weak
        prior, scaled to the record).

    Examples
    --------
    >>> erlang = pg.Renewal("gamma", shape=2, start="event")
    >>> erlang.free
    ('rate',)
    >>> erlang
    Renewal('gamma', shape=2, start='event')
    """

    def __init__(
        self,
        family: str,
        *,
        start: str = "stationary",
        hour: bool = False,
        weekday: bool = False,
        harmonics: int = 0,
        trend: bool = False,
        covariates: Any = None,
        coefficients: Mapping[str, Any] | None = None,
        **params: Any,
    ) -> None:
        if not isinstance(family, str) or family not in LAWS:
            if str(family).lower() == "erlang":
                raise DataError(
                    "Unknown family 'erlang'. Use 'gamma' with a whole shape, as shape=2."
                )
            raise unknown("family", family, LAWS)
        law = LAWS[family]
        for name in params.keys() - law.standard.keys():
            if {name, *law.standard} >= {"rate", "scale"}:
                raise DataError(
                    f"{family} has no {name}. It takes {' and '.join(law.standard)}; a rate is 1 "
                    "/ scale."
                )
            raise unknown(f"{family} parameter", name, law.standard)
        self._family, self._start = family, checked_start(start)
        super().__init__({name: params.get(name) for name in law.standard}, law.signed)
        switches = {"weekday": weekday, "hour": hour, "harmonics": harmonics, "trend": trend}
        taken = (*law.standard, "event_rate", "events", "stretch")
        self._calendar = Formula.of_rate(switches, covariates, coefficients, taken)

    @property
    def params(self) -> Mapping[str, Any]:
        return {**self._params, **self._calendar.given}

    @property
    def free(self) -> tuple[str, ...]:
        return (*super().free, *self._calendar.free)

    @property
    def family(self) -> str:
        """The name of the interval law."""
        return self._family

    @property
    def start(self) -> str:
        """Either "stationary" or "event"."""
        return self._start

    def __repr__(self) -> str:
        parts = [f"{name}={describe(value)}" for name, value in self._params.items()]
        parts += ["start='event'"] if self.start == "event" else []
        return f"Renewal({', '.join([repr(self.family), *parts, *self._calendar.shown])})"


def calendar_of(process: Renewal) -> Formula:
    """Return the terms of the rate factor."""
    return process._calendar  # noqa: SLF001


def steady(process: Renewal, values: Mapping[str, Any] | None = None) -> Renewal:
    """Return the process on its own clock, without the calendar, and with these `values` fixed."""
    known = {**process.params, **(values or {})}
    params: dict[str, Any] = {name: known.get(name) for name in LAWS[process.family].standard}
    return Renewal(process.family, start=process.start, **params)


def arguments_of(process: Renewal, values: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Return the arguments that make the process again, with these `values` fixed."""
    of_law = {"family": process.family, "start": process.start, **steady(process, values).params}
    calendar = calendar_of(process)
    return (of_law | calendar.arguments(values)) if calendar.terms else of_law


def values_at(process: Renewal, draw: Mapping[str, Any]) -> dict[str, float]:
    """Return the law's parameters at a posterior draw, for a series at that draw's level."""
    law = LAWS[process.family]
    known = {**process.params, **draw}
    params = {name: float(known[name]) for name in law.standard}
    if SERIES_LEVEL in draw:
        params |= law.time_rescaled(draw[SERIES_LEVEL], **params)
    return params


def event_times(process: Renewal, length: float, rng: np.random.Generator) -> Floats:
    """Simulate the events in (0, length) of a steady process. All parameters are fixed."""
    law, params = LAWS[process.family], process.params
    expected = length / law.mean(NUMPY, **params)
    refuse_too_many(expected, "The span", "Check the span and the unit of the parameters.")
    if process.start == "stationary":
        first = rng.random() * law.draw_length_biased(rng, **params)
    else:
        first = law.draw(rng, None, **params)
    batches = [np.array([first])]
    size = int(1.1 * expected) + 20
    while batches[-1][-1] < length:
        batches.append(batches[-1][-1] + np.cumsum(law.draw(rng, size, **params)))
        half_drawn = sum(map(len, batches)) // 2
        refuse_too_many(half_drawn, "The span", "The law is too bursty.")
        size = max(size, half_drawn)
    times = np.concatenate(batches)
    return times[times < length]


def simulate(empty: Events, process: Renewal, rng: np.random.Generator) -> Events:
    """Return a complete record of a steady process, on the span of the `empty` one."""
    line = timeline_of(empty)
    return events_after_start(line, event_times(process, line.exposure, rng))
