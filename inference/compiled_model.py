"""A PyMC model as plain functions of a flat point, compiled once per kind of model."""

import threading
from collections.abc import Callable, Hashable, Mapping
from functools import cached_property
from typing import Any

import arviz as az
import numba
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_observations
from pymc.pytensorf import join_nonshared_inputs, rewrite_pregrad
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs

from pointgap.observations.arrays import Floats

type Start = Callable[[np.random.Generator], Mapping[str, Any]]
"""Draws a starting value for each free variable of a model."""

_MOST_KEPT = 16


def data_of(model: pm.Model) -> dict[str, Any]:
    """Return the model's named shared variables, which are where the record enters it."""
    observations = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    inputs = graph_inputs(model.basic_RVs + model.deterministics + observations)
    named = {var.name: var for var in inputs if isinstance(var, SharedVariable) and var.name}
    return dict(sorted(named.items()))


class _Functions:
    """Each takes a point and then the arrays of `data_of`, and is compiled on first use."""

    def __init__(self, model: pm.Model) -> None:
        shared = list(data_of(model).values())
        data = [var.type(name=var.name) for var in shared]
        point, swap = model.initial_point(0), dict(zip(shared, data, strict=True))
        self.default_start = np.hstack([np.ravel(point[var.name]) for var in model.value_vars])

        kept = model.free_RVs + model.deterministics
        graphs = [rewrite_pregrad(model.logp()), *model.replace_rvs_by_values(kept)]
        (self._logp, *self._outputs), x = join_nonshared_inputs(
            point, clone_replace(graphs, swap), model.value_vars
        )
        self.names, self._inputs = [var.name for var in kept], [x, *data]

        free = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
        transforms = [(rv, model.rvs_to_transforms[rv]) for rv in model.free_RVs]
        forward = [rv if t is None else t.forward(rv, *rv.owner.inputs) for rv, t in transforms]
        self.unconstrain = pytensor.function(
            [*data, *free.values()],
            clone_replace(forward, free | swap),
            mode="FAST_COMPILE",
            on_unused_input="ignore",
        )
        self.lock = threading.Lock()  # Chains start in threads, and that function holds state.

    def _compile(self, outputs: list[Any]) -> Any:
        return pm.compile(self._inputs, outputs, mode="NUMBA", on_unused_input="ignore").vm.jit_fn

    @cached_property
    def with_gradient(self) -> Any:
        return self._compile([self._logp, pt.grad(self._logp, self._inputs[0])])

    @cached_property
    def with_gradient_unlocked(self) -> Any:
        density = self.with_gradient
        return numba.njit(lambda *inputs: density(*inputs), nogil=True)

    @cached_property
    def at_many_unlocked(self) -> Any:
        density = self._compile([self._logp])

        def at_many(points: Any, *data: Any) -> Any:
            out = np.empty(len(points))
            for row in range(len(points)):
                out[row] = density(points[row], *data)[0].item()
            return out

        return numba.njit(at_many, nogil=True)

    @cached_property
    def variables(self) -> Any:
        return self._compile(self._outputs)


_kept: dict[Hashable, _Functions] = {}


class CompiledModel:
    """A model's unconstrained density. Models of one `kind` must differ only in `data_of`."""

    def __init__(self, model: pm.Model, kind: Hashable) -> None:
        self.model, self._data = model, [var.get_value() for var in data_of(model).values()]
        self._functions = _kept[kind] = _kept.pop(kind) if kind in _kept else _Functions(model)
        if len(_kept) > _MOST_KEPT:
            del _kept[next(iter(_kept))]

    def starting_point(self, start: Start, rng: np.random.Generator) -> Floats:
        """Return a point from `start`, or PyMC's own where the user's prior excludes that."""
        with self._functions.lock, np.errstate(all="ignore"):
            point = np.hstack(
                [np.ravel(part) for part in self._functions.unconstrain(*self._data, **start(rng))]
            )
        default = self._functions.default_start + rng.uniform(-1, 1, len(point))
        return np.where(np.isfinite(point), point, default)

    def logp_and_gradient(self, point: Floats, in_threads: bool = False) -> tuple[float, Floats]:
        """Return the log density, NaN if its gradient is not finite, and that gradient."""
        function = (
            self._functions.with_gradient_unlocked if in_threads else self._functions.with_gradient
        )
        value, gradient = function(point, *self._data)
        return (float(value) if np.isfinite(gradient).all() else np.nan), gradient

    def logp_at(self, points: Floats) -> Floats:
        """Return the log density at each row. Threads may call this side by side."""
        return np.asarray(
            self._functions.at_many_unlocked(np.ascontiguousarray(points), *self._data)
        )

    def inference_data(self, points: Floats, sample_stats: xr.Dataset) -> xr.DataTree:
        """Return the draws at `points`, chain by draw by coordinate, as ArviZ expects them."""
        variables, points = self._functions.variables, np.ascontiguousarray(points)
        columns = [
            np.empty((*points.shape[:2], *value.shape))
            for value in variables(points[0, 0], *self._data)
        ]
        for index in np.ndindex(points.shape[:2]):
            for column, value in zip(columns, variables(points[index], *self._data), strict=True):
                column[index] = value
        draws = dict(zip(self._functions.names, columns, strict=True))
        coords, dims = coords_and_dims_for_inferencedata(self.model)

        def dataset(values: Mapping[str, Any], **options: Any) -> Any:
            # As arrays and only where needed: ArviZ copies each label for each variable.
            used = {
                dim: pd.Index(coords[dim]).to_numpy()
                for name in values
                for dim in dims.get(name, ())
            }
            return az.dict_to_dataset(values, coords=used, dims=dims, **options)

        posterior, observed = dataset(draws), dataset(find_observations(self.model), sample_dims=[])
        return xr.DataTree.from_dict(
            {"posterior": posterior, "sample_stats": sample_stats, "observed_data": observed}
        )
