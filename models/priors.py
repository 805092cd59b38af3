"""Priors in PyMC's terms: put into a model, and a user's own evaluated without compiling."""

import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from cachetools import LRUCache, cached
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import Interval
from pymc.logprob.transforms import Transform
from pytensor.graph.replace import vectorize_graph
from scipy.signal import find_peaks
from scipy.special import ndtri

from pointgap.models.distributions import (
    Correlation,
    Distribution,
    Limited,
    LogitNormal,
    LogNormal,
    Normal,
)
from pointgap.models.parameters import NUMPY, Parameter
from pointgap.models.process import fingerprint, is_distribution
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import DataError


class CentredLog(Transform):
    """log(x) - mu, for x ~ LogNormal(mu, sigma).

    The sampler then sees neither the unit of time nor whatever else mu depends on.
    """

    name = "centred"

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.log(value) - inputs[-2]

    def backward(self, value: Any, *inputs: Any) -> Any:
        return pt.exp(value + inputs[-2])

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return value + inputs[-2]


class Standardised(Transform):
    """(x - mu) / sigma, for x ~ Normal(mu, sigma): a trend's tiny scale then upsets no sampler."""

    name = "standard"

    def forward(self, value: Any, *inputs: Any) -> Any:
        return (value - inputs[-2]) / inputs[-1]

    def backward(self, value: Any, *inputs: Any) -> Any:
        return inputs[-2] + inputs[-1] * value

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(inputs[-1]) + pt.zeros_like(value)


_TRANSFORMS: dict[type, Callable[[Any], Transform]] = {
    LogNormal: lambda _: CentredLog(),
    Normal: lambda _: Standardised(),
    LogitNormal: lambda _: Interval(0, 1),  # PyMC gives it no transform of its own.
    Correlation: lambda _: Interval(-1, 1),
    Limited: lambda cut: Interval(0, cut.edge) if cut.is_upper else Interval(cut.edge, None),
}


def shared(name: str, value: Any) -> Any:
    """Data are shared variables, not constants, so that one compiled model serves any record."""
    return pytensor.shared(np.asarray(value), name=name)


def tensor_namespace() -> Any:
    """Return the PyTensor form of `NUMPY`, for one model."""
    functions = {name: getattr(pt, name) for name in vars(NUMPY) if name != "shared"}
    return SimpleNamespace(**functions, shared=cache(shared))


def add_prior(name: str, prior: Any, size: int | None = None, **options: Any) -> Any:
    """Add a copy of the unnamed `prior` to the model in context, so the original can be reused.

    A prior for one number is repeated, independently, to fill a `size`.
    """
    copy = change_dist_size(prior, new_size=(size,) if size and not prior.ndim else (), expand=True)
    return pm.modelcontext(None).register_rv(copy, name, **options)


def _add_default(parameter: Parameter, xp: Any, known: Mapping[str, Any], **options: Any) -> Any:
    prior = parameter.default_given(xp, known)
    if type(prior) in _TRANSFORMS:
        options["default_transform"] = _TRANSFORMS[type(prior)](prior)
    return add_prior(parameter.name, prior.dist(options.get("size")), **options)


def add_parameters(parameters: Iterable[Parameter]) -> dict[str, Any]:
    """Return each for the model in context: a constant, the user's prior, or the default."""
    xp, known = tensor_namespace(), dict[str, Any]()
    for parameter in parameters:
        name, given, _, dim, labels = parameter
        options: dict[str, Any] = {"size": len(labels), "dims": (dim,)} if dim else {}
        if dim:
            pm.modelcontext(None).add_coord(dim, labels)
        if given is None:
            known[name] = _add_default(parameter, xp, known, **options)
        elif is_distribution(given):
            known[name] = add_prior(name, given, **options)
        else:
            known[name] = pt.constant(given, dtype="float64")
    return known


def allowed_starts(values: Mapping[str, float], given: Mapping[str, Any]) -> dict[str, float]:
    """Return those of the values that are for a free parameter whose prior allows them."""

    def allows(prior: Any, value: float) -> bool:
        if not (is_distribution(prior) and prior.dtype.startswith("float")):
            return False
        with np.errstate(all="ignore"):
            nearby = pm.logp(prior, value * np.array([0.999, 1.001]))
            return bool(np.isfinite(nearby.eval(mode="FAST_COMPILE")).all())

    return {n: float(v) for n, v in values.items() if n not in given or allows(given[n], v)}


_DRAWS, _PLACES = 20_000, 400
_LEAST_DIP = 1.0  # In log density. Any chain crosses a shallower one.


class UsersPrior:
    """A `Prior`. Each whole number of a discrete one gets an interval of the line."""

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
        self._forward, self._value_ndim = None, rv.ndim
        if transform:
            values = pt.tensor(dtype=rv.dtype, shape=(None, *rv.type.shape))
            forward = vectorize_graph(transform.forward(value, *rv.owner.inputs), {value: values})
            self._forward = pytensor.function([values], forward, mode="FAST_COMPILE")
        self._lock = threading.Lock()  # Chains run in threads, and those functions hold state.
        self._drawn = self._draws_of(rv)
        self.humps: Sequence[Floats] = [self._humps(axis) for axis in range(len(self.start))]

    def _draws_of(self, rv: Any) -> Floats:
        try:
            many = change_dist_size(rv, (_DRAWS,), expand=True)
            values = pm.draw(many, random_seed=0, mode="FAST_COMPILE")
            u = self.coordinates(values.reshape(_DRAWS, -1), {})
        except Exception:  # A flat prior has no draws, nor has one known only by its density.
            u = np.zeros((0, len(self.start)))
        if len(u := u[np.isfinite(u).all(axis=1)]):
            return u
        return self.start + np.random.default_rng(0).standard_t(2, (_DRAWS, len(self.start)))

    def _humps(self, axis: int) -> Floats:
        """Look at evenly many draws, either side of the widest spaces between them, and midway."""
        drawn = np.unique(self._drawn[:, axis])
        widest = np.argsort(-np.diff(drawn))[:_PLACES]
        even = np.linspace(0, len(drawn) - 1, _PLACES).astype(np.int64)
        places = drawn[np.unique(np.concatenate([even, widest, widest + 1]))]
        places = np.sort(np.concatenate([places, (places[1:] + places[:-1]) / 2]))
        u = np.tile(self._drawn[0], (len(places), 1))
        u[:, axis] = places
        heights = np.fmax(self.at(u, {})[0], -1e300)
        # Of two peaks of one height, the higher must stand out.
        heights = np.pad(heights + 1e-9 * np.arange(len(places)), 1, constant_values=-np.inf)
        peaks = find_peaks(heights, height=-1e299, prominence=_LEAST_DIP)[0] - 1
        return np.asarray(places[peaks if len(peaks) > 1 else peaks[:0]])

    def at(self, u: Floats, known: Mapping[str, Any]) -> tuple[Floats, Floats]:
        with self._lock:
            log_density, values = self._at(u.reshape(-1, *self._shape))
        return log_density + np.zeros(len(u)), values if values.ndim > 1 else values[:, None]

    def coordinates(self, values: Floats, known: Mapping[str, Any]) -> Floats:
        if self._forward is None:
            return values.astype(np.float64)
        with self._lock:
            u = self._forward(values if self._value_ndim else values[:, 0])
        return np.reshape(u, (len(values), -1))

    def draw(self, count: int, known: Mapping[str, Any], rng: np.random.Generator) -> Floats:
        return self._drawn[rng.integers(len(self._drawn), size=count)]


@cached(LRUCache(32), lambda p: (fingerprint(p.given), len(p.labels)), threading.Lock())
def users_prior(parameter: Parameter) -> UsersPrior:
    """Return the prior that was given for a parameter."""
    return UsersPrior(parameter)


@cached(LRUCache(64), lambda name, prior, law: (name, fingerprint(prior)), threading.Lock())
def tabulated_quantiles(name: str, prior: Any, law: Distribution) -> Callable[[float], float]:
    """Return the map from a standard normal score to a user's prior, which `law` must allow.

    The density is integrated in the law's coordinate, between knots that follow the prior's draws.
    """
    many = change_dist_size(prior, (4000,), expand=True)
    draws = pm.draw(many, random_seed=0, mode="FAST_COMPILE")
    if not law.allows(draws[draws != 0]).all():
        wrong = draws[~law.allows(draws)][0]
        raise DataError(f"The prior of {name} reaches {wrong:.3g}, which {name} cannot be.")
    with np.errstate(all="ignore"):
        drawn = law.coordinates(draws)
        drawn = drawn[np.isfinite(drawn)]
        reach = np.ptp(drawn) / 2
        knots = np.linspace(drawn.min() - reach, drawn.max() + reach, 4001)
        knots = np.unique(np.append(knots, drawn))
        values, log_jacobian = law.at((knots[1:] + knots[:-1]) / 2)
        logs = pm.logp(prior, values).eval(mode="FAST_COMPILE") + log_jacobian
        masses = np.nan_to_num(np.exp(logs), posinf=0) * np.diff(knots)
        scores = ndtri(np.cumsum(masses) / masses.sum())
    is_kept = np.abs(scores) < 7
    interpolated = partial(np.interp, xp=scores[is_kept], fp=knots[1:][is_kept])
    return lambda z: float(law.at(np.asarray(interpolated(z)))[0])
