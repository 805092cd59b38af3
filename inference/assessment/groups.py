"""The pointwise, prior and predictive groups of a fit. Each is computed when it is first read."""

import os
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from pointgap.inference.assessment.deferred import deferred
from pointgap.inference.assessment.predictions import Predictions, Values, rows_of
from pointgap.inference.progress import progress
from pointgap.inference.toolkit import toolkit_for
from pointgap.models.process import Process, is_distribution
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import PointgapWarning

MOST_STORED = 20_000_000
"""Draws times units, past which a fit has no pointwise or predictive group."""
_PRIOR_DRAWS, _VALUES_PER_BLOCK = 500, 100_000


@dataclass(frozen=True, eq=False)
class Assessed:
    """A posterior, with the record and the process behind it."""

    data: Any
    process: Process
    posterior: xr.Dataset
    seed: int
    progressbar: bool

    @cached_property
    def predictions(self) -> Predictions:
        """The record's units."""
        return toolkit_for(self.process).predictions(self.data, self.process)

    @cached_property
    def names(self) -> list[str]:
        """The free parameters: neither what follows from them, nor what was missed."""
        return self.process._free_in(self.data)

    @property
    def size(self) -> int:
        """Draws times units."""
        return (
            self.posterior.sizes["chain"]
            * self.posterior.sizes["draw"]
            * len(self.predictions.labels)
        )

    def _blocks(self, draws: Sequence[Values]) -> list[Sequence[Values]]:
        size = _VALUES_PER_BLOCK // (len(self.predictions.labels) + 1000) + 1
        return [draws[first : first + size] for first in range(0, len(draws), size)]

    def term_blocks(self, every: int = 1) -> Iterator[Floats]:
        """Yield the pointwise terms of every so many draws, a few rows at a time."""
        draws = rows_of(self.posterior.isel(draw=slice(None, None, every)), self.names)
        blocks, terms, cores = self._blocks(draws), self.predictions.terms, os.cpu_count() or 1
        with (
            progress("Leaving out each unit", self.progressbar) as advance,
            ThreadPoolExecutor(cores) as pool,
        ):
            terms(draws[0])  # Compiles here, and not once in each thread.
            for first in range(0, len(blocks), cores):
                yield from pool.map(
                    lambda block: np.array([terms(row) for row in block]),
                    blocks[first : first + cores],
                )
                advance(first / len(blocks))

    @cached_property
    def terms(self) -> Floats:
        """Those of all the draws."""
        return np.concatenate(list(self.term_blocks()))

    def pointwise(self) -> xr.DataArray:
        """Return the `terms`, chain by draw by unit."""
        coords = {dim: self.posterior[dim].to_numpy() for dim in ("chain", "draw")}
        coords[self.predictions.dim] = self.predictions.labels
        return xr.DataArray(self.terms.reshape([len(each) for each in coords.values()]), coords)

    @cached_property
    def _prior(self) -> xr.Dataset:
        import pymc as pm

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PointgapWarning)  # The fit has said it all.
            model = self.process._build_model(self.data, False)
        rng, names = np.random.default_rng([self.seed, 1]), self._prior_names
        with np.errstate(all="ignore"):
            draws = pm.draw(
                [model[name] for name in names], _PRIOR_DRAWS, random_seed=rng, mode="FAST_COMPILE"
            )
        return xr.Dataset(
            {
                name: (self.posterior[name].dims, values[None])
                for name, values in zip(names, draws, strict=True)
            }
        )

    @property
    def _prior_names(self) -> list[str]:
        return self.names + ["event_rate"] * (
            "event_rate" in self.posterior and "event_rate" not in self.names
        )

    def _read(self, what: str, name: str = "") -> Any:
        if what == "log_likelihood":
            return self.terms
        if what == "prior":
            return self._prior[name].to_numpy()
        group = self._prior if what == "prior_predictive" else self.posterior
        rng, blocks = (
            np.random.default_rng([self.seed, len(what)]),
            self._blocks(rows_of(group, self.names)),
        )
        with progress("Simulating records", self.progressbar):
            return np.concatenate([self.predictions.replicate(block, rng) for block in blocks])

    def groups(self) -> dict[str, xr.Dataset]:
        """Return `observed_data` and, as far as they exist and are small, the other groups."""
        units, posterior = self.predictions, self.posterior
        labels = {units.dim: units.labels}
        groups = {
            "observed_data": xr.Dataset({units.name: (units.dim, units.observed)}, units.coords)
        }
        drawn = {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")}
        from_prior = {"chain": np.arange(1), "draw": np.arange(_PRIOR_DRAWS)}
        wanted = {"posterior_predictive": (drawn, units.observed.dtype)}
        if units.no_terms is None:
            wanted["log_likelihood"] = drawn, np.dtype(np.float64)
        if self.names and not any(map(_is_improper, self.process.params.values())):
            wanted["prior_predictive"] = from_prior, units.observed.dtype
            like = posterior[self._prior_names].isel(
                chain=np.zeros(1, int), draw=np.zeros(_PRIOR_DRAWS, int)
            )
            lazy = {
                n: deferred(partial(self._read, "prior", str(n)), dict(v.sizes), v.dtype)
                for n, v in like.items()
            }
            groups["prior"] = xr.Dataset(lazy, like.assign_coords(from_prior).coords)
        for group, (samples, dtype) in wanted.items() if self.size <= MOST_STORED else ():
            sizes = {dim: len(values) for dim, values in (samples | labels).items()}
            groups[group] = xr.Dataset(
                {units.name: deferred(partial(self._read, group), sizes, dtype)},
                samples | units.coords,
            )
        return groups


def _is_improper(prior: Any) -> bool:
    return is_distribution(prior) and "flat" in type(prior.owner.op).__name__.lower()
