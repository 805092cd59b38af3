"""`ParameterSpace`: the free parameters, their priors, and coordinates without constraints."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import xarray as xr

from pointgap.models.parameters import NUMPY, Parameter
from pointgap.models.process import is_fixed
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import require

type Columns = dict[str, Any]
"""Each free parameter at several points, a row for each."""
type Known = Mapping[str, Any]
"""The parameters before one: numbers where they are fixed, and else points by entries."""


class Prior(Protocol):
    """One parameter's. Its coordinates u, and its values, are points by entries."""

    start: Floats
    """A usual u."""
    humps: Sequence[Floats]
    """For each coordinate, the places of the density's peaks along it if there are several."""

    def at(self, u: Floats, known: Known) -> tuple[Floats, Floats]:
        """Return the log density of each row, and the values there."""

    def coordinates(self, values: Floats, known: Known) -> Floats:
        """Return the u of these values."""

    def draw(self, count: int, known: Known, rng: np.random.Generator) -> Floats:
        """Return so many u."""


class DefaultPrior:
    """The `Prior` of a parameter that was left out."""

    def __init__(self, parameter: Parameter, known: Known) -> None:
        self._parameter, self._size = parameter, len(parameter.labels) or 1
        self.start = np.zeros(parameter.default_given(NUMPY, known).dimension(self._size))
        self.humps: Sequence[Floats] = [np.zeros(0)] * len(self.start)

    def at(self, u: Floats, known: Known) -> tuple[Floats, Floats]:
        law = self._parameter.default_given(NUMPY, known)
        values, log_jacobian = law.at(u)
        return (law.logpdf(values) + log_jacobian).sum(axis=1), values

    def values(self, u: Floats, known: Known) -> Floats:
        """Return the values alone, which is quicker."""
        return self._parameter.default_given(NUMPY, known).at(u)[0]

    def coordinates(self, values: Floats, known: Known) -> Floats:
        return self._parameter.default_given(NUMPY, known).coordinates(values)

    def draw(self, count: int, known: Known, rng: np.random.Generator) -> Floats:
        law = self._parameter.default_given(NUMPY, known)
        return law.coordinates(law.draw((count, self._size), rng))


def _prior_of(parameter: Parameter, known: Known) -> Prior:
    if parameter.given is None:
        return DefaultPrior(parameter, known)
    from pointgap.models.priors import users_prior

    return users_prior(parameter)


def _quantiles_of(parameter: Parameter) -> Callable[[float], float]:
    default = parameter.default_given(NUMPY, {})
    if parameter.given is None:
        return default.at_score
    from pointgap.models.priors import tabulated_quantiles

    return tabulated_quantiles(parameter.name, parameter.given, default)


class ParameterSpace:
    """The coordinates of the free parameters follow one another, in the order given."""

    def __init__(self, parameters: Sequence[Parameter], *, is_flat: bool = False) -> None:
        """With `is_flat` there are the default coordinates and no priors, for a likelihood."""
        if is_flat:
            parameters = [p if is_fixed(p.given) else p._replace(given=None) for p in parameters]
        self._is_flat = is_flat
        self._free = [p for p in parameters if not is_fixed(p.given)]
        self._fixed = {p.name: p.given for p in parameters if is_fixed(p.given)}
        self._priors, known = dict[str, Prior](), dict(self._fixed)
        with np.errstate(all="ignore"):
            for parameter in self._free:
                prior = self._priors[parameter.name] = _prior_of(parameter, known)
                known[parameter.name] = prior.at(prior.start[None], known)[1]
        self.is_discrete = any(
            not getattr(parameter.given, "dtype", "float").startswith("float")
            for parameter in self._free
        )

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return sum(len(prior.start) for prior in self._priors.values())

    @cached_property
    def axes(self) -> dict[str, slice]:
        """Each free parameter's coordinates."""
        ends = np.cumsum([0, *(len(prior.start) for prior in self._priors.values())]).tolist()
        return {name: slice(*ends[n : n + 2]) for n, name in enumerate(self._priors)}

    def entries_at(self, point: Floats) -> dict[str, float]:
        """Return the free parameters at one point, by the names of their `entries`."""
        columns, entries = self.at(point[None])[1], dict[str, float]()
        for each in self._free:
            entries |= zip(each.entries, columns[each.name].ravel().tolist(), strict=True)
        return entries

    @cached_property
    def humps(self) -> list[Floats]:
        """For each coordinate, the peaks of its prior if that has several."""
        return [own for prior in self._priors.values() for own in prior.humps]

    @property
    def with_humps(self) -> list[str]:
        """The parameters whose priors have several peaks."""
        return [name for name, prior in self._priors.items() if any(map(len, prior.humps))]

    def at(self, points: Floats) -> tuple[Floats, Columns]:
        """Return the log density of each row, up to a constant, and the parameters there."""
        total, known, first = np.zeros(len(points)), dict(self._fixed), 0
        with np.errstate(all="ignore"):
            for name, prior in self._priors.items():
                own = points[:, first : (first := first + len(prior.start))]
                if self._is_flat and isinstance(prior, DefaultPrior):
                    known[name] = prior.values(own, known)
                    continue
                log_density, known[name] = prior.at(own, known)
                total += log_density
        return total, {p.name: known[p.name] if p.dim else known[p.name][:, 0] for p in self._free}

    def values_at(self, point: Floats) -> tuple[float, dict[str, float]]:
        """Return the same at one point, for parameters that are single numbers."""
        total, columns = self.at(point[None])
        return float(total[0]), {name: float(column[0]) for name, column in columns.items()}

    @cached_property
    def quantiles(self) -> dict[str, Callable[[float], float]]:
        """For each free parameter, the map from a score that is standard normal a priori.

        The parameters must be single numbers, with proper and continuous priors of their own.
        """
        return {parameter.name: _quantiles_of(parameter) for parameter in self._free}

    def at_scores(self, scores: Iterator[float]) -> dict[str, float]:
        """Return all the parameters, taking the next of the `scores` for each free one."""
        return self._fixed | {name: at(next(scores)) for name, at in self.quantiles.items()}

    def point_of(self, values: Mapping[str, Any], rng: np.random.Generator) -> Floats:
        """Return the point of these values; for one that its prior excludes, a draw of that."""
        parts, known = [np.zeros(0)], dict(self._fixed)
        with np.errstate(all="ignore"):
            for name, prior in self._priors.items():
                u = prior.coordinates(np.reshape(values[name], (1, -1)), known)
                if not np.isfinite(prior.at(u, known)[0]).all():
                    u = prior.draw(1, known, rng)
                parts.append(u[0])
                known[name] = prior.at(u, known)[1]
        return np.concatenate(parts)

    def points_of(self, columns: Columns) -> Floats:
        """Undo `at`. A row that a prior excludes gets NaN, or a density of zero."""
        parts, known = [], dict(self._fixed)
        with np.errstate(all="ignore"):
            for name, prior in self._priors.items():
                values = np.reshape(columns[name], (len(columns[name]), -1))
                parts.append(prior.coordinates(values, known))
                known[name] = values
        return np.hstack(parts)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Return up to so many points: those that overflow are left out."""
        parts, known = [np.zeros((count, 0))], dict(self._fixed)
        with np.errstate(all="ignore"):
            for name, prior in self._priors.items():
                parts.append(prior.draw(count, known, rng))
                known[name] = prior.at(parts[-1], known)[1]
        points = np.hstack(parts)
        return points[np.isfinite(points).all(axis=1)]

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


def _known(parameters: Sequence[Parameter], posterior: xr.Dataset) -> dict[str, Any]:
    """Return each parameter: its number, or its draws as points by entries."""
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    return {
        name: given if is_fixed(given) else posterior[name].to_numpy().reshape(count, -1)
        for name, given, *_ in parameters
    }


def log_prior_of(name: str, parameters: Sequence[Parameter], posterior: xr.Dataset) -> Floats:
    """Return the log density of one parameter's prior at each draw, given those before it."""
    known, own = _known(parameters, posterior), next(p for p in parameters if p.name == name)
    with np.errstate(all="ignore"):
        if own.given is None:
            return np.asarray(own.default_given(NUMPY, known).logpdf(known[name]).sum(axis=1))
        import pymc as pm

        values = known[name] if own.dim else known[name][:, 0]
        logs = pm.logp(own.given, values).eval(mode="FAST_COMPILE")
        return np.asarray(logs.reshape(len(values), -1).sum(axis=1))


def require_possible(parameters: Sequence[Parameter], posterior: xr.Dataset) -> None:
    """Raise unless each free parameter has draws, of its own shape and within its range."""
    free = [each for each in parameters if not is_fixed(each.given)]
    require(posterior.sizes["chain"] and posterior.sizes["draw"], "The posterior has no draws.")
    for name, _, _, dim, labels in free:
        drawn = posterior[name]
        require(
            drawn.dims == ("chain", "draw", *[dim] * bool(dim))
            and drawn.shape[2:] == (len(labels),) * bool(dim)
            and drawn.dtype.kind in "if",
            f"The draws of {name} have the wrong shape or type.",
        )
    known = _known(parameters, posterior)
    with np.errstate(all="ignore"):
        for each in free:
            is_allowed = each.default_given(NUMPY, known).allows(known[each.name])
            require(is_allowed.all(), f"A draw of {each.name} is not a value that it can take.")
