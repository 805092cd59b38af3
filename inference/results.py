"""What the algorithms hand to the verbs: plain numbers, in the record's unit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from pointgap.models.process import Process
from pointgap.observations.arrays import Floats, Ints

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr


class EventFills(NamedTuple):
    """Draws of the events in every gap."""

    counts: Ints
    """Draw by gap."""
    elapsed: Floats
    """Each event's time from its gap's start, in order of draw, gap and time."""

    @staticmethod
    def joined(parts: Sequence["EventFills"]) -> "EventFills":
        """Return the draws of all the `parts`, in order."""
        return EventFills(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


@dataclass(frozen=True)
class PointEstimate:
    """An estimator's answer."""

    params: dict[str, float]
    stderr: dict[str, float]
    loglik: float
    estimated: int
    """How many parameters were estimated."""
    process: Process
    profile: pd.DataFrame | None = None


class Posterior(NamedTuple):
    """A sampler's answer."""

    model: "pm.Model"
    idata: "xr.DataTree"
    parameters: list[str]
    """The variables that a summary shows."""
