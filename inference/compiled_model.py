"""A PyMC model as plain functions of a flat point and its data, compiled once per kind of model."""

import threading
from collections.abc import Hashable, Mapping
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import join_nonshared_inputs, rewrite_pregrad
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs

from pointgap.observations.arrays import Floats

_MOST_KEPT = 16


def data_of(model: pm.Model) -> dict[str, Any]:
    """Return the model's named shared variables, which are where the record enters it."""
    inputs = graph_inputs(model.basic_RVs + model.deterministics)
    named = {var.name: var for var in inputs if isinstance(var, SharedVariable) and var.name}
    return dict(sorted(named.items()))


class CompiledModel:
    """The functions a sampler needs. Each takes the arrays of `data_of`, in order, last."""

    def __init__(self, model: pm.Model) -> None:
        shared = list(data_of(model).values())
        data = [var.type(name=var.name) for var in shared]
        point, swap = model.initial_point(0), dict(zip(shared, data, strict=True))
        self.default_start = np.hstack([np.ravel(point[var.name]) for var in model.value_vars])

        kept = model.free_RVs + model.deterministics
        graphs = [rewrite_pregrad(model.logp()), *model.replace_rvs_by_values(kept)]
        (logp, *outputs), x = join_nonshared_inputs(
            point, clone_replace(graphs, swap), model.value_vars
        )
        self.names = [var.name for var in kept]

        options: dict[str, Any] = {"mode": "NUMBA", "on_unused_input": "ignore"}
        density = pm.compile([x, *data], [logp, pt.grad(logp, x)], **options).vm.jit_fn
        # Without the interpreter's lock, so that chains run side by side.
        self.logp_and_gradient = numba.njit(lambda *inputs: density(*inputs), nogil=True)
        self.variables = pm.compile([x, *data], outputs, **options).vm.jit_fn

        free = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
        transforms = [(rv, model.rvs_to_transforms[rv]) for rv in model.free_RVs]
        forward = [rv if t is None else t.forward(rv, *rv.owner.inputs) for rv, t in transforms]
        options["mode"] = "FAST_COMPILE"
        inputs = [*data, *free.values()]
        self._forward = pytensor.function(inputs, clone_replace(forward, free | swap), **options)
        self._lock = threading.Lock()

    def unconstrained(self, values: Mapping[str, Any], *data: Any) -> Floats:
        """Return the point with these `values` of the free variables; NaN outside their support."""
        with self._lock, np.errstate(all="ignore"):
            return np.hstack([np.ravel(part) for part in self._forward(*data, **values)])


_kept: dict[Hashable, CompiledModel] = {}


def compiled(model: pm.Model, kind: Hashable) -> CompiledModel:
    """Return the model compiled. Models of one `kind` must differ only in `data_of`."""
    _kept[kind] = _kept.pop(kind) if kind in _kept else CompiledModel(model)
    if len(_kept) > _MOST_KEPT:
        del _kept[next(iter(_kept))]
    return _kept[kind]
