"""A user's PyMC prior on the real line, evaluated by PyTensor without compiling."""

import threading
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph

from pointgap.inference.kept import Kept
from pointgap.models.parameters import Parameter
from pointgap.models.priors import add_prior
from pointgap.models.process import fingerprint
from pointgap.observations.arrays import Floats


class UsersPrior:
    """As `DefaultPrior`. Each whole number of a discrete prior gets an interval of the line."""

    def __init__(self, parameter: Parameter) -> None:
        with pm.Model(model=None) as model:
            rv = add_prior(parameter.name, parameter.given, len(parameter.labels) or None)
        point, transform = model.rvs_to_values[rv], model.rvs_to_transforms[rv]
        start = model.initial_point(0)[point.name]
        self.start, self._shape = np.ravel(start).astype(np.float64), np.shape(start)

        rows, value = pt.tensor(dtype="float64", shape=(None, *point.type.shape)), rv.type()
        points = rows if point.dtype.startswith("float") else pt.floor(rows + 0.5)
        outputs = [model.logp(), *model.replace_rvs_by_values([rv])]
        outputs = vectorize_graph(outputs, {point: points.astype(point.dtype)})
        self._at = pytensor.function([rows], outputs, mode="FAST_COMPILE")
        self._forward = transform and pytensor.function(
            [value], transform.forward(value, *rv.owner.inputs), mode="FAST_COMPILE"
        )
        self._lock = threading.Lock()  # Chains run in threads, and those functions hold state.

    def at(self, u: Floats, known: Mapping[str, Any]) -> tuple[Floats, Floats]:
        with self._lock:
            log_density, values = self._at(u.reshape(-1, *self._shape))
        return log_density + np.zeros(len(u)), values

    def coordinates(self, value: Any, known: Mapping[str, Any]) -> Any:
        with self._lock:
            return self._forward(value) if self._forward else value


_kept: Kept[UsersPrior] = Kept()


def users_prior(parameter: Parameter) -> UsersPrior:
    """Return the prior that was given for a parameter."""
    kind: Hashable = fingerprint(parameter.given), len(parameter.labels)
    return _kept.get(kind, lambda: UsersPrior(parameter))
