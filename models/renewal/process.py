"""`Renewal`: the process as users name it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from pointgap.models.parameters import LEVEL
from pointgap.models.process import Process, checked_parameter, describe, is_fixed
from pointgap.models.renewal.conditional import Surroundings
from pointgap.models.renewal.laws import LAWS
from pointgap.models.renewal.layout import Layout, checked_start, joined, lay_out
from pointgap.models.renewal.likelihood import evaluate, warn_if_unresolved
from pointgap.models.renewal.simulation import event_times
from pointgap.observations.counts import Counts
from pointgap.observations.errors import DataError, unknown
from pointgap.observations.events import Events, events_after_start, timeline_of
from pointgap.observations.panel import Panel, records_of

if TYPE_CHECKING:
    import pymc as pm

    from pointgap.models.pooled.levels import Levels


class Renewal(Process):
    """A renewal process: the intervals between events are independent, with one law.

    Parameters
    ----------
    family
        "exponential" (rate), "gamma" (shape, rate), "weibull" (shape, scale),
        "lognormal" (mu, sigma) or "inverse_gaussian" (mu, lam). Erlang is gamma with a whole shape.
    start
        "stationary" if the process had long been running when the record began, or "event" if
        there was one at the start of the span.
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

    def __init__(self, family: str, *, start: str = "stationary", **params: Any) -> None:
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
        self._params = {
            name: checked_parameter(name, params[name], positive=name not in law.signed)
            for name in law.standard
            if params.get(name) is not None
        }

    @property
    def family(self) -> str:
        """The name of the interval law."""
        return self._family

    @property
    def start(self) -> str:
        """Either "stationary" or "event"."""
        return self._start

    @property
    def params(self) -> Mapping[str, Any]:
        return dict(self._params)

    @property
    def free(self) -> tuple[str, ...]:
        names = LAWS[self.family].standard
        return tuple(name for name in names if not is_fixed(self._params.get(name)))

    def __repr__(self) -> str:
        parts = [f"{name}={describe(value)}" for name, value in self._params.items()]
        parts += ["start='event'"] if self.start == "event" else []
        return f"Renewal({', '.join([repr(self.family), *parts])})"

    def _record(self, data: Any) -> Events:
        if isinstance(data, Counts):
            raise DataError(
                "Renewal needs the times of the events. For counts, use pg.LogGaussianCox."
            )
        timeline_of(data)
        return cast(Events, data)

    def _arguments(self, data: Events) -> dict[str, Any]:
        return {"family": self.family, "start": self.start, **self._params}

    def _panel(self, records: Panel) -> Panel:
        return Panel(records.each(self._record))

    def _values(self, draw: Mapping[str, Any]) -> dict[str, float]:
        """Return every parameter at a posterior draw, for a series at that draw's level."""
        law = LAWS[self.family]
        params = {name: float({**self._params, **draw}[name]) for name in law.standard}
        return params | law.quickened(draw[LEVEL], **params) if LEVEL in draw else params

    def _layouts(self, data: Events | Panel) -> list[Layout]:
        return [lay_out(timeline_of(record), self.start) for record in records_of(data)]

    def _layout(self, data: Events | Panel) -> Layout:
        layout = joined(self._layouts(data))
        layout.warn_if_coarse()
        return layout

    def _loglik(self, data: Events) -> float:
        result = evaluate(self._layout(data), LAWS[self.family], self._params)
        warn_if_unresolved(result.error, f"for {self}")
        return float(result.terms.sum())

    def _simulate(self, span: Any, rng: np.random.Generator, unit: Any) -> Events:
        line = timeline_of(Events([], span=span, unit=unit))
        elapsed = event_times(LAWS[self.family], self._params, self.start, line.exposure, rng)
        return events_after_start(line, elapsed)

    def _surroundings(self, data: Events) -> Surroundings:
        return Surroundings.of(timeline_of(data), self.family, self.start)

    def _build_model(self, data: Events, latent: bool, capacity: int | None = None) -> "pm.Model":
        from pointgap.models.renewal.graph import renewal_model

        around = self._surroundings(data) if latent and data.gaps else None
        return renewal_model(self._layouts(data), LAWS[self.family], self._params, around, capacity)

    def _model_with_levels(self, panel: Panel, levels: "Levels") -> "pm.Model":
        from pointgap.models.renewal.graph import renewal_model

        return renewal_model(self._layouts(panel), LAWS[self.family], self._params, levels=levels)
