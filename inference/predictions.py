"""What a process must say about a record for it to be compared and checked."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pointgap.observations.arrays import Floats, Instants, Ints

type Values = Mapping[str, Any]
"""The free parameters at one draw."""


class PairCorrelation(NamedTuple):
    """The mean product of counts over their means, at lags 1, 2, ..."""

    observed: Floats
    fitted: Floats
    simulated: Floats
    """A row per record simulated from the fit."""


class Residuals(NamedTuple):
    """Numbers in order of series and time, independent and uniform if the model is right."""

    uniforms: Floats
    """A row per draw of the parameters."""
    times: Instants
    """When each unit begins."""
    simulated: Sequence[Floats] = ()
    """If they are not independent, the same numbers for records simulated from the fit."""
    pairs: PairCorrelation | None = None
    series: Ints | None = None
    """To which each belongs, if there are several."""


class Predictions(ABC):
    """One record, cut into the units that are predicted."""

    name: str
    dim: str
    labels: Any
    observed: Any
    unit: str
    """In words."""
    no_terms: str | None = None
    """Why there are no `terms`, if there are none."""
    no_power_scaling: str | None = None
    """Why ArviZ's power-scaling has no remedy for this kind of fit, if it has none."""
    given: Sequence[str] = ()
    """What is latent and cannot be summed out, and so is read of each draw with the parameters."""
    has_forecast_terms: bool = False
    terms_add_up: bool = True
    """The units are independent, so the sum of the `terms` is the log likelihood."""

    @property
    def coords(self) -> dict[str, Any]:
        """The units' coordinates, for xarray."""
        return {self.dim: self.labels}

    def terms(self, values: Values) -> Floats:
        """Return the log density of each unit given the others, all that is latent summed out."""
        raise NotImplementedError(self.no_terms)

    def forecast_terms(self, values: Values) -> Floats:
        """For observed bins, return the log probability of each count given those before it."""
        raise NotImplementedError

    @abstractmethod
    def replicate(self, draws: Sequence[Values], rng: np.random.Generator) -> Any:
        """Return what might have been `observed` through the same windows, a row per draw."""

    @abstractmethod
    def residuals(self, draws: Sequence[Values], rng: np.random.Generator) -> Residuals:
        """Return the residuals at these draws."""

    def pairs(self, draws: Sequence[Values], rng: np.random.Generator) -> PairCorrelation | None:
        """Return the pair correlation, if the record has one to test."""
        return None


def rows_of(group: xr.Dataset, names: Sequence[str]) -> list[Values]:
    """Return the named variables at each draw, one chain after another."""
    size = group.sizes["chain"] * group.sizes["draw"]
    arrays = {name: group[name].transpose("chain", "draw", ...).to_numpy() for name in names}
    columns = {name: array.reshape(size, *array.shape[2:]) for name, array in arrays.items()}
    return [{name: column[row] for name, column in columns.items()} for row in range(size)]
