"""The joint prior of a model's free parameters, over flat points without constraints."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pointgap.inference.default_priors import DefaultPrior
from pointgap.models.parameters import Parameter
from pointgap.models.process import is_fixed
from pointgap.observations.arrays import Floats

type Columns = dict[str, Any]
"""Each free parameter at several points, a row for each."""
type Start = Callable[[np.random.Generator], Mapping[str, Any]]
"""Draws a starting value for each free variable of a model."""


def _prior_of(parameter: Parameter) -> Any:
    if parameter.given is None:
        return DefaultPrior(parameter)
    from pointgap.inference.users_priors import users_prior

    return users_prior(parameter)


class Priors:
    """The coordinates of the free parameters follow one another, in the order given."""

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        self._free = [p for p in parameters if not is_fixed(p.given)]
        self._priors = {parameter.name: _prior_of(parameter) for parameter in self._free}
        self._fixed = {p.name: p.given for p in parameters if p.name not in self._priors}
        self.is_discrete = any(
            not getattr(parameter.given, "dtype", "float").startswith("float")
            for parameter in self._free
        )

    def at(self, points: Floats) -> tuple[Floats, Columns]:
        """Return the log density of each row, up to a constant, and the parameters there."""
        total, columns, first = np.zeros(len(points)), dict[str, Any](), 0
        with np.errstate(all="ignore"):
            for name, prior in self._priors.items():
                own = points[:, first : (first := first + len(prior.start))]
                log_density, columns[name] = prior.at(own, self._fixed | columns)
                total += log_density
        return total, columns

    def values_at(self, point: Floats) -> tuple[float, dict[str, float]]:
        """Return the same at one point, for parameters that are single numbers."""
        total, columns = self.at(point[None])
        return float(total[0]), {name: float(column[0]) for name, column in columns.items()}

    def point_of(self, values: Mapping[str, Any], rng: np.random.Generator) -> Floats:
        """Return the point of these values; for one that its prior excludes, a usual place."""
        parts, known = [np.zeros(0)], {**values, **self._fixed}
        with np.errstate(all="ignore"):
            for name, prior in self._priors.items():
                u = np.atleast_1d(prior.coordinates(values[name], known))
                if not np.isfinite(prior.at(u[None], known)[0]).all():
                    u = prior.start + rng.uniform(-0.5, 0.5, len(u))
                parts.append(u)
                known[name] = prior.at(u[None], known)[1][0]
        return np.concatenate(parts)

    def draws_at(self, points: Floats) -> xr.Dataset:
        """Return the parameters at points that are laid out chain by draw."""
        columns = self.at(points.reshape(points.shape[0] * points.shape[1], points.shape[2]))[1]
        coords: dict[str, Any] = {p.dim: np.array(p.labels) for p in self._free if p.dim}
        variables = {
            p.name: (
                ("chain", "draw", p.dim)[: 1 + columns[p.name].ndim],
                columns[p.name].reshape(*points.shape[:2], *columns[p.name].shape[1:]),
            )
            for p in self._free
        }
        return draws_dataset(variables, points.shape[:2]).assign_coords(coords)


def draws_dataset(variables: Mapping[str, Any], shape: Sequence[int], **attrs: Any) -> xr.Dataset:
    """Return a group for ArviZ. A bare array is chain by draw."""
    labelled = {
        name: values if isinstance(values, tuple) else (("chain", "draw"), values)
        for name, values in variables.items()
    }
    coords = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
    return xr.Dataset(labelled, coords, attrs | {"sample_dims": ["chain", "draw"]})
