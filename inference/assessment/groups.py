"""The pointwise, prior and predictive groups of a fit. Each is computed when it is first read."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from pointgap.inference.assessment.fitted_model import FittedModel
from pointgap.inference.parallel import limiting_blas
from pointgap.inference.progress import progress
from pointgap.models.parameter_space import log_prior_of
from pointgap.models.parameters import SERIES_LEVEL
from pointgap.models.process import is_improper
from pointgap.observations.errors import DataError, holding_warnings

if TYPE_CHECKING:
    import pymc as pm

MOST_STORED = 20_000_000
"""Draws times units, past which a fit has no pointwise or predictive group."""
NO_LOG_PRIOR = "no_log_prior"
"""The attribute that says why a tree lacks that group."""
BY_PYMC = (
    "Let PyMC compute both groups on a copy: idata = fit.idata.drop_nodes('log_likelihood', "
    "errors='ignore'), then pm.compute_log_likelihood(idata, model=fit.model) and "
    "pm.stats.compute_log_prior(idata, model=fit.model)."
)
_PRIOR_DRAWS = 500


class _Deferred(BackendArray):
    """Values that are computed when first read, written as xarray's guide to backends has it."""

    def __init__(self, compute: Callable[[], Any], sizes: dict[Any, int], dtype: Any) -> None:
        self._compute, self.dtype = compute, np.dtype(dtype)
        self.dims, self.shape = tuple(sizes), tuple(sizes.values())

    @cached_property
    def _values(self) -> Any:
        return np.asarray(self._compute(), self.dtype).reshape(self.shape)

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(
            key, self.shape, support, self._values.__getitem__
        )

    def __deepcopy__(self, memo: Any) -> "_Deferred":
        return self  # Its values are never written to.


class _DeferredBackend(BackendEntrypoint):
    def open_dataset(self, filename_or_obj: Any, *, drop_variables: Any = None) -> xr.Dataset:
        lazy: Any = indexing.LazilyIndexedArray(filename_or_obj)
        return xr.Dataset({"values": xr.Variable(filename_or_obj.dims, lazy)})


def deferred(compute: Callable[[], Any], sizes: dict[Any, int], dtype: Any) -> Any:
    """Return the variable with these dimensions that `compute` fills, as if read from a file."""
    array: Any = _Deferred(compute, sizes, dtype)
    return xr.open_dataset(array, engine=_DeferredBackend, cache=False).variables["values"]


class Draws(xr.DataTree):  # type: ignore[no-untyped-call]
    """A tree that tells ArviZ's power-scaling why it has no `log_prior`."""

    def __getattr__(self, name: str) -> Any:
        if name == "log_prior" and name not in self.children and NO_LOG_PRIOR in self.attrs:
            raise DataError(f"This fit cannot be power-scaled as it is: {self.attrs[NO_LOG_PRIOR]}")
        return super().__getattr__(name)


@dataclass(frozen=True, eq=False)
class Groups:
    """Those of one fit."""

    fit: FittedModel

    def _model(self) -> "pm.Model":
        with holding_warnings():  # The fit has said it all.
            return self.fit.bound.pymc_model(False, None)

    @property
    def _prior_names(self) -> list[str]:
        names = self.fit.names
        return names + ["event_rate"] * (
            "event_rate" in self.fit.posterior and "event_rate" not in names
        )

    @cached_property
    def _prior(self) -> xr.Dataset:
        import pymc as pm

        model, names = self._model(), self._prior_names
        rng = np.random.default_rng([self.fit.seed, 1])
        with np.errstate(all="ignore"):
            draws = pm.draw(
                [model[name] for name in names], _PRIOR_DRAWS, random_seed=rng, mode="FAST_COMPILE"
            )
        return xr.Dataset(
            {
                name: (self.fit.posterior[name].dims, values[None])
                for name, values in zip(names, draws, strict=True)
            }
        )

    def _log_prior(self, name: str) -> Any:
        return log_prior_of(name, self.fit.bound.parameters, self.fit.posterior)

    def _read(self, what: str, name: str = "") -> Any:
        if what == "log_likelihood":
            return self.fit.terms
        if what == "prior":
            return self._prior[name].to_numpy()
        group = self._prior if what == "prior_predictive" else self.fit.posterior
        rng = np.random.default_rng([self.fit.seed, len(what)])
        blocks, replicate = (
            self.fit.blocks(self.fit.rows(group)),
            self.fit.predictions.replicate,
        )
        with progress("Simulating records", self.fit.progressbar), limiting_blas(self.fit.cores):
            return np.concatenate([replicate(block, rng) for block in blocks])

    @property
    def _has_prior(self) -> bool:
        return bool(self.fit.names) and not any(
            map(is_improper, self.fit.bound.process.params.values())
        )

    @property
    def _top_names(self) -> list[str]:
        """Of a hierarchy only the top is power-scaled: the levels' law is part of the model."""
        return [name for name in self.fit.names if name != SERIES_LEVEL]

    @property
    def no_log_prior(self) -> str | None:
        """Why power-scaling would fail or mislead, if it would."""
        units = self.fit.predictions
        if units.no_terms:
            return (
                "its likelihood has an unknown normalising constant. Fit again with other priors."
            )
        if units.no_power_scaling:
            return units.no_power_scaling
        if not (self._has_prior and self._top_names):
            return "it has no free parameter, or one with a flat prior."
        if not units.terms_add_up:
            return (
                "its log_likelihood holds each unit given the others, for cross-validation, and "
                f"those do not add up to the likelihood. {BY_PYMC}"
            )
        return (
            f"it is too large to hold its log_likelihood. {BY_PYMC}"
            if self.fit.size > MOST_STORED
            else None
        )

    def datasets(self) -> dict[str, xr.Dataset]:
        """Return `observed_data` and, as far as they exist and are small, the other groups."""
        units, posterior = self.fit.predictions, self.fit.posterior
        labels = {units.dim: units.labels}
        groups = {
            "observed_data": xr.Dataset({units.name: (units.dim, units.observed)}, units.coords)
        }
        drawn = {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")}
        from_prior = {"chain": np.arange(1), "draw": np.arange(_PRIOR_DRAWS)}
        wanted = {"posterior_predictive": (drawn, units.observed.dtype)}
        if units.no_terms is None:
            wanted["log_likelihood"] = drawn, np.dtype(np.float64)
        if self._has_prior:
            wanted["prior_predictive"] = from_prior, units.observed.dtype
            like = posterior[self._prior_names].isel(
                chain=np.zeros(1, int), draw=np.zeros(_PRIOR_DRAWS, int)
            )
            lazy = {
                n: deferred(partial(self._read, "prior", str(n)), dict(v.sizes), v.dtype)
                for n, v in like.items()
            }
            groups["prior"] = xr.Dataset(lazy, like.assign_coords(from_prior).coords)
        if self.no_log_prior is None:
            sizes = {dim: len(values) for dim, values in drawn.items()}
            lazy = {
                n: deferred(partial(self._log_prior, n), sizes, np.float64) for n in self._top_names
            }
            groups["log_prior"] = xr.Dataset(lazy, drawn)
        for group, (samples, dtype) in wanted.items() if self.fit.size <= MOST_STORED else ():
            sizes = {dim: len(values) for dim, values in (samples | labels).items()}
            groups[group] = xr.Dataset(
                {units.name: deferred(partial(self._read, group), sizes, dtype)},
                samples | units.coords,
            )
        return groups
