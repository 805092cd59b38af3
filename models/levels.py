"""Each series' own level around the common one: log level ~ Normal(0, series_sd)."""

import math
from typing import Any, NamedTuple

import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pointgap.models.parameters import SERIES_LEVEL, SERIES_SD, SERIES_Z
from pointgap.models.pooled import SPREAD_PRIOR
from pointgap.models.priors import add_prior
from pointgap.models.process import is_distribution
from pointgap.observations.errors import DataError


class ExponentialScore(Transform):
    """The u with P(Normal > u) = exp(-x). Where x may be 0, log x has a long tail, and u none."""

    name = "score"

    def forward(self, value: Any, *inputs: Any) -> Any:
        return 2**0.5 * pt.erfcinv(2 * pt.exp(-value))

    def backward(self, value: Any, *inputs: Any) -> Any:
        return -pt.log(pt.erfc(value / 2**0.5) / 2)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return self.backward(value) - (value**2 + math.log(2 * math.pi)) / 2


class Levels(NamedTuple):
    """What a process needs to give each series a level."""

    names: Any
    spread: Any
    """`series_sd`: a number, a prior, or None."""

    def add(self, alone: Any, precision: Any) -> Any:
        """Add the levels to the model in context, and return their logs.

        `alone` is roughly each log level from its own series, and `precision` that guess's. They
        only choose the variable that the sampler sees, so that it is about standard normal however
        much a series has to say. The model is the same whatever they are.
        """
        pm.modelcontext(None).add_coord("series", self.names)
        spread = self.spread
        if spread is None:
            spread = add_prior(
                SERIES_SD, SPREAD_PRIOR.dist(None), default_transform=ExponentialScore()
            )
        elif is_distribution(spread):
            if pm.logp(spread, -1e-6).eval(mode="FAST_COMPILE") > -math.inf:
                raise DataError(
                    "The prior of series_sd allows negative values. Give one such as "
                    "pm.HalfNormal.dist(0.5)."
                )
            spread = add_prior(SERIES_SD, spread)
        scale = (spread**-2 + precision) ** -0.5
        centre = scale**2 * precision * alone
        z = pm.Normal(SERIES_Z, -centre / scale, spread / scale, dims="series")
        log_levels = centre + scale * z
        pm.Deterministic(SERIES_LEVEL, pt.exp(log_levels), dims="series")
        return log_levels
