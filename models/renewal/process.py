"""`Renewal`: the process as users name it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pointgap.models.design.formula import Formula
from pointgap.models.parameters import SERIES_LEVEL
from pointgap.models.process import Process, describe
from pointgap.models.renewal.conditional import Boundary
from pointgap.models.renewal.laws import LAWS
from pointgap.models.renewal.layout import Layout, checked_start, joined, lay_out
from pointgap.models.renewal.likelihood import evaluate, warn_if_unresolved
from pointgap.models.renewal.simulation import event_times
from pointgap.observations.errors import DataError, unknown
from pointgap.observations.events import Events, events_after_start, timeline_of
from pointgap.observations.panel import Panel, records_of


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
    known, law = {**process.params, **(values or {})}, LAWS[process.family]
    own: dict[str, Any] = {name: known.get(name) for name in law.standard}
    return Renewal(process.family, start=process.start, **own)


def values_at(process: Renewal, draw: Mapping[str, Any]) -> dict[str, float]:
    """Return every parameter at a posterior draw, for a series at that draw's level."""
    law, known = LAWS[process.family], {**process.params, **draw}
    params = {name: float(known[name]) for name in law.standard}
    return (
        params | law.time_rescaled(draw[SERIES_LEVEL], **params) if SERIES_LEVEL in draw else params
    )


def layouts_of(data: Events | Panel, process: Renewal) -> list[Layout]:
    """Return the stretches of each record."""
    return [lay_out(timeline_of(record), process.start) for record in records_of(data)]


def layout_of(data: Events | Panel, process: Renewal) -> Layout:
    """Return the stretches of all the records as one, and warn if they are coarsely rounded."""
    layout = joined(layouts_of(data, process))
    layout.warn_if_coarse()
    return layout


def boundary_of(data: Events, process: Renewal) -> Boundary:
    """Return the gaps, and the events next to them."""
    return Boundary.of(timeline_of(data), process.family, process.start)


def loglik(data: Events | Panel, process: Renewal) -> float:
    """Return the sum of the log factors."""
    result = evaluate(layout_of(data, process), LAWS[process.family], process.params)
    warn_if_unresolved(result.error, f"for {process}")
    return float(result.terms.sum())


def simulate(empty: Events, process: Renewal, rng: np.random.Generator) -> Events:
    """Return a complete record on the span of the `empty` one."""
    line = timeline_of(empty)
    elapsed = event_times(LAWS[process.family], process.params, process.start, line.exposure, rng)
    return events_after_start(line, elapsed)
