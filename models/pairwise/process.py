"""`Pairwise`: the process as users name it."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from pointgap.models.markov.conditional import Pairs
from pointgap.models.pairwise.conditional import Neighbourhood
from pointgap.models.pairwise.feasibility import require_allowed, require_apart
from pointgap.models.pairwise.functions import Tabulated, table_of, upper_bounds, values_of
from pointgap.models.process import Process, checked_parameter, describe, is_distribution, is_fixed
from pointgap.observations.arrays import Floats
from pointgap.observations.clock import read_timedelta
from pointgap.observations.counts import Counts
from pointgap.observations.errors import DataError, unknown, warn
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.parsing import is_number
from pointgap.observations.timeline import Timeline

if TYPE_CHECKING:
    import pymc as pm

_PARAMETERS = {"strauss": ("beta", "gamma"), "hard_core": ("beta",)}
_INTERACTION_PIECES, _TREND_PIECES = 256, 2048


def _checked(name: str, value: Any) -> Any:
    if name == "beta" and callable(value) and not is_distribution(value):
        if not hasattr(value, "dist"):
            return value
        raise DataError(f"The prior of beta must be made with .dist(), not be {value!r}.")
    value = checked_parameter(name, value, positive=name == "beta")
    if is_distribution(value) and not value.dtype.startswith("float"):
        raise DataError(f"The prior of {name} must be continuous.")
    if name == "gamma" and isinstance(value, float) and not 0 <= value <= 1:
        raise DataError(
            f"gamma must lie between 0 and 1, not {value:g}: above 1, events pile up without end. "
            "For clustering, use a renewal law with a shape under 1, or pg.LogGaussianCox."
        )
    return value


class Pairwise(Process):
    """A process with density ∝ Π β(t) · Π φ(distance), over its events and its close pairs.

    Parameters
    ----------
    interaction
        "strauss" (beta, gamma), where φ is gamma; "hard_core" (beta), where it is 0; or your own
        function φ of the distance (beta). One that exceeds 1 must be 0 at short distances.
    radius
        Events further apart do not interact. For datetimes it is in the record's unit, or a
        duration such as "2h".
    **params
        Each is a number (fixed), an unnamed PyMC distribution (its prior), or left out (a weak
        prior). `beta` may also be a function of time.

    Examples
    --------
    >>> pg.Pairwise("strauss", radius=0.5, beta=2).free
    ('gamma',)
    >>> soft = pg.Pairwise(lambda distance: distance / 0.5, radius=0.5, beta=2)
    >>> round(pg.papangelou(pg.Events([0.9], windows=[(0, 1), (3, 4)]), soft, 1.2), 6)
    1.2
    """

    def __init__(
        self, interaction: str | Callable[[Any], Any], *, radius: Any, **params: Any
    ) -> None:
        if not callable(interaction) and not (
            isinstance(interaction, str) and interaction in _PARAMETERS
        ):
            raise unknown("interaction", interaction, [*_PARAMETERS, "a function of distance"])
        self._interaction = interaction
        self._names = ("beta",) if callable(interaction) else _PARAMETERS[interaction]
        for name in params.keys() - set(self._names):
            raise unknown(f"parameter of {describe(interaction)},", name, self._names)
        if is_distribution(radius):
            raise DataError(
                "radius must be fixed. To choose it, compare pg.estimate(...).aic at several."
            )
        self._radius = (
            checked_parameter("radius", radius, positive=True) if is_number(radius) else radius
        )
        if not is_number(radius):
            read_timedelta(radius, "radius, unless it is a number,")
        self._params = {
            name: _checked(name, params[name])
            for name in self._names
            if params.get(name) is not None
        }

    @property
    def interaction(self) -> str | Callable[[Any], Any]:
        """The name of the interaction, or the function."""
        return self._interaction

    @property
    def radius(self) -> Any:
        """The range of the interaction, as it was given."""
        return self._radius

    @property
    def params(self) -> Mapping[str, Any]:
        return dict(self._params)

    @property
    def free(self) -> tuple[str, ...]:
        return tuple(n for n in self._names if not is_fixed(self._params.get(n)))

    def __repr__(self) -> str:
        given = {"radius": self.radius, **self._params}
        parts = [f"{name}={describe(value)}" for name, value in given.items()]
        return f"Pairwise({', '.join([describe(self.interaction), *parts])})"

    def _arguments(self, data: Events) -> dict[str, Any]:
        pairs = self._neighbourhood(data).pairs
        arguments = {"interaction": self.interaction, "radius": self.radius, **self._params}
        tables = {
            "interaction": (pairs.interaction, pairs.gamma),
            "beta": (pairs.trend, pairs.beta),
        }
        for name, (table, top) in tables.items():
            if len(table) and not isinstance(arguments[name], Tabulated):
                arguments[name] = Tabulated(describe(arguments[name]), table, top)
        return arguments

    def _fixed_at(self, values: Mapping[str, float]) -> "Pairwise":
        return Pairwise(self.interaction, radius=self.radius, **{**self._params, **values})

    def _record(self, data: Any) -> Events:
        if isinstance(data, Counts):
            raise DataError(
                "Pairwise needs the times of the events. For counts, use pg.LogGaussianCox."
            )
        line = timeline_of(data)
        radius = line.clock.duration(self.radius, "radius")
        if callable(self.interaction):
            require_apart(line, radius, lambda apart: self._phi(np.maximum(apart, 1e-14 * radius)))
        elif self.interaction == "hard_core" or (
            "gamma" not in self.free and self._params["gamma"] == 0
        ):
            require_apart(line, radius, np.zeros_like)
        if self._has_trend and len(line.times):
            require_allowed(line, self._beta_at(line, line.since_start(line.times)))
        if line.resolution and line.resolution > radius / 10:
            warn(
                f"The times are rounded to {line.resolution:.6g}, over a tenth of the radius. "
                "Pairwise takes them as exact, which may bias it."
            )
        return cast(Events, data)

    @property
    def _has_trend(self) -> bool:
        return "beta" not in self.free and not isinstance(self._params["beta"], float)

    @property
    def _is_steady(self) -> bool:
        return not self._has_trend

    def _phi(self, distances: Floats) -> Floats:
        return values_of(cast(Callable[[Any], Any], self.interaction), distances, "The interaction")

    def _beta_at(self, line: Timeline, elapsed: Floats) -> Floats:
        times = line.clock.present(line.clock.after(line.span[0], elapsed))
        return values_of(self._params["beta"], times, "beta")

    def _neighbourhood(self, data: Events) -> Neighbourhood:
        line = timeline_of(data)
        radius, length = (
            line.clock.duration(self.radius, "radius"),
            float(line.since_start(line.span[1])),
        )
        fixed = {n: v for n, v in self._params.items() if isinstance(v, float)}
        gamma = fixed.get("gamma", float(self.interaction == "strauss"))
        pairs, core = Pairs(fixed.get("beta", 1.0), gamma=gamma, radius=radius), 0.0
        if self._has_trend:
            trend, top = table_of(partial(self._beta_at, line), length, _TREND_PIECES, "beta")
            pairs = pairs._replace(beta=top, trend=trend)
        if callable(self.interaction):
            table, top = table_of(self._phi, radius, _INTERACTION_PIECES, "The interaction")
            # Outside its table a function is 0.
            table = table[(upper_bounds(table) > 1e-12).argmax() :]
            pairs, core = pairs._replace(gamma=top, interaction=table), float(table[0, 0])
            if top > 1 + 1e-9 and core == 0:
                raise DataError(
                    f"The interaction reaches {top:.4g}, and attraction lets events pile up "
                    "without end. Keep it at most 1, or make it 0 at short distances."
                )
        seen = line.since_start(line.times) + line.placement.shift
        is_end = np.isin(line.times, line.span) & line.ends_are_events
        return Neighbourhood(
            seen, line.since_start(line.gaps), length, np.unique(seen[is_end]), pairs, core
        )

    def _check_latent(self, data: Any, latent: bool, capacity: int | None) -> None:
        """The missed events are always variables."""

    def _build_model(self, data: Events, latent: bool, capacity: int | None = None) -> "pm.Model":
        from pointgap.models.pairwise.graph import pairwise_model

        return pairwise_model(self._neighbourhood(data), self._params, self.free, capacity)
