"""`CorrelatedIntervals`: the process as users name it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pointgap.models.correlated.law import PACF, SerialLaw, continued, serial_laws
from pointgap.models.correlated.scores import SCORES
from pointgap.models.process import Process, checked_prior, describe, is_distribution, is_fixed
from pointgap.models.renewal.laws import LAWS
from pointgap.models.renewal.process import Renewal
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import DataError, unknown, whole_number
from pointgap.observations.events import Events, events_after_start, timeline_of
from pointgap.observations.limits import MOST_EVENTS, refuse_too_many

_HIGHEST_ORDER = 50
CHECK_UNITS = "Check the span and the unit of the parameters."


def _checked_pacf(pacf: Any) -> Any:
    if is_distribution(pacf):
        return checked_prior(PACF, pacf, most_axes=1)
    try:
        values = np.array(pacf, ndmin=1)
    except ValueError:  # It is ragged.
        values = np.array([None])
    if values.ndim > 1 or values.dtype.kind not in "iuf" or not (np.abs(values) < 1).all():
        raise DataError(
            "pacf must be a number between -1 and 1 for each lag, or one prior such as "
            f"pm.Uniform.dist(-1, 1), not {pacf!r:.60}."
        )
    return values.astype(np.float64)


def _checked_order(order: Any, pacf: Any) -> int | None:
    order = None if order is None else whole_number("order", order, least=0)
    if pacf is not None and pacf.ndim:
        size = len(pacf) if is_fixed(pacf) else int(pacf.shape[0].eval(mode="FAST_COMPILE"))
        if order not in (None, size):
            raise DataError(f"order is {order}, but pacf has length {size}. Leave order= out.")
        order = size
    elif pacf is not None and order == 0:
        raise DataError("With order=0 there is no pacf to give a prior. Leave one of them out.")
    if order is not None and order > _HIGHEST_ORDER:
        raise DataError(f"order can be at most {_HIGHEST_ORDER}, not {order}. Give a lower one.")
    return None if order is None else int(order)


class CorrelatedIntervals(Process):
    """Intervals with one law, each of which depends on those before it, as heartbeats do.

    With F the law's distribution function, the normal scores zᵢ = Φ⁻¹(F(xᵢ)) of the intervals are
    a stationary Gaussian autoregression with unit variance:

        zᵢ = a₁ zᵢ₋₁ + ... + aₚ zᵢ₋ₚ + noise.

    Its parameters are the partial autocorrelations. For "lognormal", the log intervals themselves
    are the autoregression.

    Parameters
    ----------
    family, start
        As for `pg.Renewal`. The law is that of an interval whose neighbours are not known.
    order
        How many intervals are remembered, p. Left out, it is the length of `pacf`, or else the
        record decides, from 1 to 12. With 0 this is `pg.Renewal`.
    pacf
        The partial autocorrelation at each lag: numbers between -1 and 1, or a prior for one or
        for all of them.
    **params
        Those of the law, as for `pg.Renewal`.

    Examples
    --------
    >>> heart = pg.CorrelatedIntervals(mu=-0.2, sigma=0.06, pacf=[0.8, -0.3])
    >>> heart.order
    2
    >>> pg.CorrelatedIntervals("gamma", order=1).free
    ('shape', 'rate', 'pacf')
    """

    def __init__(
        self,
        family: str = "lognormal",
        order: int | None = None,
        *,
        pacf: Any = None,
        start: str = "stationary",
        **params: Any,
    ) -> None:
        if not isinstance(family, str) or family not in SCORES:
            raise unknown("family", family, SCORES)
        law = LAWS[family]
        for name in params.keys() - law.standard.keys():
            raise unknown(f"{family} parameter", name, [*law.standard, PACF])
        super().__init__({name: params.get(name) for name in law.standard}, law.signed)
        self._renewal = Renewal(family, start=start, **params)
        self._pacf = None if pacf is None else _checked_pacf(pacf)
        self._order = _checked_order(order, self._pacf)

    @property
    def params(self) -> Mapping[str, Any]:
        return self._params | ({} if self._pacf is None else {PACF: self._pacf})

    @property
    def free(self) -> tuple[str, ...]:
        return (*super().free, *[PACF] * (self._order != 0 and not is_fixed(self._pacf)))

    @property
    def family(self) -> str:
        """The name of the interval law."""
        return self._renewal.family

    @property
    def start(self) -> str:
        """Either "stationary" or "event"."""
        return self._renewal.start

    @property
    def order(self) -> int | None:
        """How many intervals are remembered; None if the record is to decide."""
        return self._order

    def __repr__(self) -> str:
        parts = [f"{name}={describe(value)}" for name, value in self._params.items()]
        if self._pacf is not None and is_fixed(self._pacf):
            parts.append(f"pacf=[{', '.join(map(describe, self._pacf.tolist()))}]")
        else:
            parts = [f"order={self._order}"] * (self._order is not None) + parts
            parts += [] if self._pacf is None else [f"pacf={describe(self._pacf)}"]
        parts += ["start='event'"] * (self.start == "event")
        return f"CorrelatedIntervals({', '.join([repr(self.family), *parts])})"


def uncorrelated(process: CorrelatedIntervals) -> Renewal:
    """Return the renewal process with the same law of intervals."""
    return process._renewal  # noqa: SLF001


def law_at(process: CorrelatedIntervals, values: Mapping[str, Any]) -> SerialLaw:
    """Return the law at these values of the free parameters."""
    (law,) = serial_laws(process.family, {**process.params, **values})
    if not law.exists:
        raise DataError(f"The parameters of {process} are too extreme to compute. {CHECK_UNITS}")
    return law


def events_from(
    law: SerialLaw, logs: Floats, first: float, end: float, rng: np.random.Generator
) -> Floats:
    """Return those before the `end`, from one at `first` that follows these log intervals."""
    refuse_too_many((end - first) / law.mean, "The span", CHECK_UNITS)
    times = continued(law, np.ascontiguousarray(logs), float(first), end, MOST_EVENTS + 1, rng)
    refuse_too_many(len(times), "The span", "The law is too bursty.")
    return times


def simulate(empty: Events, process: CorrelatedIntervals, rng: np.random.Generator) -> Events:
    """Return a complete record, on the span of the `empty` one."""
    line, law = timeline_of(empty), law_at(process, {})
    if process.start == "event":
        return events_after_start(line, events_from(law, np.zeros(0), 0, line.exposure, rng)[1:])
    covering = LAWS[process.family].draw_length_biased(rng, **uncorrelated(process).params)
    times = events_from(law, np.log([covering]), rng.random() * covering, line.exposure, rng)
    return events_after_start(line, times)
