"""A PyMC model as plain functions of a flat point, compiled once per kind of model, for NUTS."""

import threading
from collections.abc import Hashable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from cachetools import LRUCache, cached
from pymc.backends.arviz import coords_and_dims_for_inferencedata
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs

from pointgap.inference.progress import Advance
from pointgap.inference.sampling import nuts
from pointgap.inference.sampling.sampler import Settings, Start
from pointgap.models.internals import for_threads
from pointgap.models.interrupts import unswallowed_interrupts
from pointgap.models.parameter_space import draws_dataset
from pointgap.observations.arrays import Floats


def data_of(model: pm.Model) -> dict[str, Any]:
    """Return the model's named shared variables, which are where the record enters it."""
    observations = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    inputs = graph_inputs(model.basic_RVs + model.deterministics + observations)
    named = {var.name: var for var in inputs if isinstance(var, SharedVariable) and var.name}
    return dict(sorted(named.items()))


class _Functions:
    """Each takes a point, where each variable's part of it ends, and the arrays of `data_of`."""

    def __init__(self, model: pm.Model) -> None:
        shared = list(data_of(model).values())
        data = [var.type(name=var.name) for var in shared]
        swap, point = dict(zip(shared, data, strict=True)), model.initial_point(0)
        self.usual_starts = [np.ravel(point[var.name])[0] for var in model.value_vars]

        x, ends, parts = pt.dvector("x"), pt.lvector("ends"), {}
        for place, var in enumerate(model.value_vars):
            part = x[ends[place] : ends[place + 1]]
            part = part.reshape(var.type.shape) if var.ndim > 1 else part
            parts[var] = pt.specify_shape(part, var.type.shape) if var.ndim else part[0]
        kept = model.free_RVs + model.deterministics
        graphs = [rewrite_pregrad(model.logp()), *model.replace_rvs_by_values(kept)]
        logp, *outputs = clone_replace(graphs, swap | parts)
        options = {"mode": "NUMBA", "on_unused_input": "ignore"}
        density = pm.compile([x, ends, *data], [logp, pt.grad(logp, x)], **options)
        self.with_gradient = for_threads(density)
        self.variables = pm.compile([x, ends, *data], outputs, trust_input=True, **options)
        self.names = [var.name for var in kept]

        free = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
        transforms = [(rv, model.rvs_to_transforms[rv]) for rv in model.free_RVs]
        forward = [rv if t is None else t.forward(rv, *rv.owner.inputs) for rv, t in transforms]
        self.unconstrain = pytensor.function(
            [*data, *free.values()],
            clone_replace(forward, free | swap),
            mode="FAST_COMPILE",
            on_unused_input="ignore",
        )
        self.lock = (
            threading.Lock()
        )  # Chains start in threads, and PyTensor's functions hold state.


@cached(LRUCache(32), lambda model, kind: kind, condition=threading.Condition())
def _functions_of(model: pm.Model, kind: Hashable) -> _Functions:
    return _Functions(model)


class CompiledModel:
    """A model's unconstrained density. Models of one `kind` must differ only in `data_of`."""

    def __init__(self, model: pm.Model, kind: Hashable, start: Start) -> None:
        self._model, self._start = model, start
        self._functions = _Functions(model) if kind is None else _functions_of(model, kind)
        self._data = [var.get_value() for var in data_of(model).values()]
        self._ends = np.cumsum([0, *map(np.size, self._parts(np.random.default_rng(0)))])

    def _parts(self, rng: np.random.Generator) -> list[Floats]:
        values = self._start(rng)
        with self._functions.lock, np.errstate(all="ignore"):
            free = (values[rv.name] for rv in self._model.free_RVs)
            return list(map(np.ravel, self._functions.unconstrain(*self._data, *free)))

    def starting_point(self, rng: np.random.Generator) -> Floats:
        """Return a point from `start`, or PyMC's own where the user's prior excludes that."""
        point = np.concatenate(self._parts(rng))
        usual = np.repeat(self._functions.usual_starts, np.diff(self._ends))
        return np.where(np.isfinite(point), point, usual + rng.uniform(-1, 1, len(point)))

    def logp_and_gradient(self, point: Floats) -> tuple[float, Floats]:
        """Return the log density, NaN if its gradient is not finite, and that gradient."""
        value, gradient = self._functions.with_gradient(point, self._ends, *self._data)
        return (float(value) if np.isfinite(gradient).all() else np.nan), gradient

    def draws_at(self, points: Floats) -> xr.Dataset:
        """Return the variables at `points`, which are chain by draw by coordinate."""
        rows = np.ascontiguousarray(points).reshape(-1, points.shape[2])
        with self._functions.lock:
            by_row = [self._functions.variables(x, self._ends, *self._data) for x in rows]
        values = zip(*by_row, strict=True)
        coords, dims = coords_and_dims_for_inferencedata(self._model)
        variables = {
            name: (
                (
                    "chain",
                    "draw",
                    *dims.get(name, [f"{name}_dim_{k}" for k in range(column[0].ndim)]),
                ),
                np.reshape(column, (*points.shape[:2], *column[0].shape)),
            )
            for name, column in zip(self._functions.names, values, strict=True)
        }
        draws = draws_dataset(variables, points.shape[:2])
        return draws.assign_coords({dim: list(coords[dim]) for dim in coords if dim in draws.dims})


def sample_by_pymc(model: pm.Model, settings: Settings, advance: Advance) -> xr.DataTree:
    """Sample a model with a discrete variable, which nutpie cannot take."""
    options = nuts.options_of(settings)
    if not model.continuous_value_vars:
        del options["target_accept"]
    total = settings.chains * (settings.tune + settings.draws)
    done = iter(range(1, total + 1))

    # PyMC answers an interrupt by going on to the next chain, and returns the draws it has.
    with unswallowed_interrupts() as check:

        def after_each_draw(trace: Any, draw: Any) -> None:
            check()
            advance(next(done) / total)

        idata: xr.DataTree = pm.sample(
            model=model,
            random_seed=settings.seed,
            quiet=True,
            compute_convergence_checks=False,
            callback=after_each_draw,
            **options,
        )
    return xr.DataTree.from_dict({n: idata[n].to_dataset() for n in ("posterior", "sample_stats")})


def sample(
    model: pm.Model, kind: Hashable, start: Start, settings: Settings, advance: Advance
) -> xr.DataTree:
    """Sample the posterior by NUTS. Models of one `kind`, if not None, are compiled once."""
    if model.discrete_value_vars:
        return sample_by_pymc(model, settings, advance)
    compiled = CompiledModel(model, kind, start)
    points, stats = nuts.run(compiled.logp_and_gradient, compiled.starting_point, settings, advance)
    return xr.DataTree.from_dict({"posterior": compiled.draws_at(points), "sample_stats": stats})
