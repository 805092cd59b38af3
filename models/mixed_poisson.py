"""`MixedPoisson`: a Poisson process whose rate is drawn once."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import softmax

from pointgap.models.design.binned import ObservedBins
from pointgap.models.process import Process, checked_parameter, is_distribution
from pointgap.observations.arrays import Floats
from pointgap.observations.counts import Counts, histogram_of
from pointgap.observations.errors import DataError
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.record import contents_of

INSTEAD = (
    "One record shows only one of the rates, so they cannot be learnt from it. "
    "MixedPoisson.conditional_weights(data) says which it was; for a rate with a prior, "
    "fit pg.Renewal('exponential', rate=prior)."
)


def _checked_values(name: str, values: Any, may_be_zero: bool) -> Floats:
    if is_distribution(values) or (np.iterable(values) and any(map(is_distribution, values))):
        raise DataError(f"The {name} of MixedPoisson must be numbers. {INSTEAD}")
    if np.ndim(values) != 1 or len(values) == 0:
        raise DataError(f"{name} must be a sequence of numbers, not {values!r}.")
    return np.array(
        [
            0.0
            if may_be_zero and value == 0
            else checked_parameter(f"Each of the {name}", value, positive=True)
            for value in values
        ]
    )


class MixedPoisson(Process):
    """A Poisson process whose constant rate is `rates[k]` with probability `weights[k]`.

    N events in a time T have the density Σ weights[k] rates[k]^N exp(-rates[k] T). See van
    Lieshout, *State estimation for temporal point processes*, section 5.

    Parameters
    ----------
    rates
        Per unit of time for `Events`, and per bin for `Counts`.
    weights
        Equal unless given. They are scaled to sum to 1.

    Examples
    --------
    >>> events = pg.Events([0.5, 1.5, 2.5], windows=[(0, 3)], span=(0, 5))
    >>> pg.MixedPoisson([1, 2]).conditional_weights(events).round(3)
    array([0.715, 0.285])
    """

    def __init__(self, rates: Any, weights: Any = None) -> None:
        self._rates = _checked_values("rates", rates, may_be_zero=False)
        given = (
            np.ones(len(self._rates))
            if weights is None
            else _checked_values("weights", weights, may_be_zero=True)
        )
        if len(given) != len(self._rates) or not given.any():
            raise DataError(
                f"There must be a weight for each of the {len(self._rates)} rates, and not all 0."
            )
        self._weights = given / given.sum()

    @property
    def params(self) -> Mapping[str, Any]:
        return {"rates": self._rates.copy(), "weights": self._weights.copy()}

    @property
    def free(self) -> tuple[str, ...]:
        return ()

    def conditional_weights(self, data: Events | Counts) -> Floats:
        """Return each rate's probability given the record: ∝ weight rate^N exp(-rate exposure)."""
        return np.asarray(softmax(log_joint(watched_record(data, self), self)))

    def __repr__(self) -> str:
        rates, weights = (
            ", ".join(f"{value:.6g}" for value in values) for values in self.params.values()
        )
        return f"MixedPoisson([{rates}], weights=[{weights}])"


def log_joint(data: Events | Counts, process: MixedPoisson) -> Floats:
    """Return the log density of the record and each rate."""
    contents, (rates, weights), constant = contents_of(data), process.params.values(), 0.0
    if isinstance(data, Counts):
        seen = ObservedBins.of(histogram_of(data))
        constant = float(seen.counts @ seen.log_exposure) - seen.log_factorials
    with np.errstate(divide="ignore"):
        return np.asarray(
            np.log(weights) + contents.total * np.log(rates) - rates * contents.exposure + constant
        )


def watched_record(data: Any, process: MixedPoisson) -> Any:
    """Return the record, if it says how long was watched."""
    if not isinstance(data, Counts) and timeline_of(data).ends_are_events:
        raise DataError("MixedPoisson needs to know how long was watched. Give the Events a span=.")
    return data
