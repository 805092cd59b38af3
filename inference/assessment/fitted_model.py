"""A posterior with the record and the process behind it, and the terms that it gives each unit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pointgap.inference.bound import AnyModel
from pointgap.inference.parallel import in_threads, limiting_blas
from pointgap.inference.predictions import Predictions, Values, rows_of
from pointgap.inference.progress import progress
from pointgap.models.interrupts import checkpoint
from pointgap.observations.arrays import Floats

_VALUES_PER_BLOCK = 100_000


@dataclass(frozen=True, eq=False)
class FittedModel:
    """What comparing, checking and the groups for ArviZ start from."""

    bound: AnyModel
    posterior: xr.Dataset
    seed: int
    progressbar: bool
    cores: int | None = None
    units: Predictions | None = None
    """In place of the process's own."""

    @property
    def data(self) -> Any:
        """The record."""
        return self.bound.data

    @cached_property
    def predictions(self) -> Predictions:
        """The record's units."""
        return self.units or self.bound.predictions

    @cached_property
    def names(self) -> list[str]:
        """The free parameters: neither what follows from them, nor what was missed."""
        return self.bound.free

    def rows(self, group: xr.Dataset) -> list[Values]:
        """Return what the predictions read of each draw."""
        return rows_of(group, self.names + [n for n in self.predictions.given if n in group])

    @property
    def size(self) -> int:
        """Draws times units."""
        sizes = self.posterior.sizes
        return sizes["chain"] * sizes["draw"] * len(self.predictions.labels)

    def blocks(self, draws: Sequence[Values]) -> list[Sequence[Values]]:
        """Return the draws in runs that each take a moment."""
        size = _VALUES_PER_BLOCK // (len(self.predictions.labels) + 1000) + 1
        return [draws[first : first + size] for first in range(0, len(draws), size)]

    def _terms_at(self, draws: Sequence[Values]) -> Floats:
        rows = []
        for values in draws:
            checkpoint()
            rows.append(self.predictions.terms(values))
        return np.array(rows)

    def term_blocks(self, every: int = 1) -> Iterator[Floats]:
        """Yield the pointwise terms of every so many draws, a few rows at a time."""
        draws = self.rows(self.posterior.isel(draw=slice(None, None, every)))
        blocks = self.blocks(draws)
        with (
            progress("Leaving out each unit", self.progressbar) as advance,
            limiting_blas(self.cores),
        ):
            self._terms_at(draws[:1])  # Compiles here, and not once in each thread.
            for done, terms in enumerate(in_threads(self._terms_at, blocks, self.cores), 1):
                advance(done / len(blocks))
                yield terms

    @cached_property
    def terms(self) -> Floats:
        """Those of all the draws."""
        return np.concatenate(list(self.term_blocks()))

    def pointwise(self) -> xr.DataArray:
        """Return the `terms`, chain by draw by unit."""
        coords = {dim: self.posterior[dim].to_numpy() for dim in ("chain", "draw")}
        coords[self.predictions.dim] = self.predictions.labels
        return xr.DataArray(self.terms.reshape([len(each) for each in coords.values()]), coords)
