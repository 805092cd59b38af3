"""Each series' own level around the common one: log level ~ Normal(0, series_sd)."""

from typing import Any, NamedTuple

import pymc as pm
import pytensor.tensor as pt

from pointgap.models.parameters import LEVEL, LEVEL_SPREAD, LEVEL_Z, Parameter, constant
from pointgap.models.priors import add_parameters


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
        parameter = Parameter(LEVEL_SPREAD, self.spread, constant("HalfNormal", 1.0))
        spread = add_parameters([parameter])[LEVEL_SPREAD]
        scale = (spread**-2 + precision) ** -0.5
        centre = scale**2 * precision * alone
        z = pm.Normal(LEVEL_Z, -centre / scale, spread / scale, dims="series")
        log_levels = centre + scale * z
        pm.Deterministic(LEVEL, pt.exp(log_levels), dims="series")
        return log_levels
