"""`MixedPoisson`: a Poisson process whose rate is drawn once."""

from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
from scipy.special import logsumexp, softmax

from pointgap.models.cox.likelihood import Seen
from pointgap.models.process import Process, checked_parameter, is_distribution
from pointgap.models.renewal.process import Renewal
from pointgap.observations.arrays import Floats
from pointgap.observations.counts import Counts, tally_of
from pointgap.observations.errors import DataError
from pointgap.observations.events import Events, timeline_of

_INSTEAD = (
    "One record shows only one of the rates, so they cannot be learnt from it. "
    "MixedPoisson.conditional_weights(data) says which it was; for a rate with a prior, "
    "fit pg.Renewal('exponential', rate=prior)."
)


def _checked_values(name: str, values: Any, may_be_zero: bool) -> Floats:
    if is_distribution(values) or (np.iterable(values) and any(map(is_distribution, values))):
        raise DataError(f"The {name} of MixedPoisson must be numbers. {_INSTEAD}")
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
        return np.asarray(softmax(self._log_joint(self._record(data))))

    def __repr__(self) -> str:
        rates, weights = (
            ", ".join(f"{value:.6g}" for value in values) for values in self.params.values()
        )
        return f"MixedPoisson([{rates}], weights=[{weights}])"

    def _log_joint(self, data: Events | Counts) -> Floats:
        if isinstance(data, Events):
            count, exposure, constant = float(len(data)), data.exposure, 0.0
        else:
            seen = Seen.of(tally_of(data))
            count, exposure = seen.counts.sum(), np.exp(seen.log_exposure).sum()
            constant = float(seen.counts @ seen.log_exposure) - seen.log_factorials
        with np.errstate(divide="ignore"):
            return np.asarray(
                np.log(self._weights)
                + count * np.log(self._rates)
                - self._rates * exposure
                + constant
            )

    def _record(self, data: Any) -> Any:
        if not isinstance(data, Counts) and timeline_of(data).ends_are_events:
            raise DataError(
                "MixedPoisson needs to know how long was watched. Give the Events a span=."
            )
        return data

    def _loglik(self, data: Events | Counts) -> float:
        return float(logsumexp(self._log_joint(data)))

    def _simulate(self, span: Any, rng: np.random.Generator, unit: Any) -> Events:
        rate = rng.choice(self._rates, p=self._weights)
        return Renewal("exponential", rate=rate)._simulate(span, rng, unit)

    def _check_latent(self, data: Any, latent: bool, capacity: int | None) -> NoReturn:
        self._build_model(data, latent)

    def _build_model(self, data: Any, latent: bool, capacity: int | None = None) -> NoReturn:
        raise DataError(f"MixedPoisson has nothing to fit. {_INSTEAD}")
