"""What every process offers, and how its parameters are given."""

import math
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np

from pointgap.observations.errors import DataError
from pointgap.observations.parsing import is_number


class Process:
    """A point process whose parameters are each fixed, given a prior, or left out.

    A process only says what the user chose. What can be done with it is in its `BoundModel`.
    """

    def __init__(self, params: Mapping[str, Any], signed: Collection[str] = ()) -> None:
        """Take each parameter, or None where it was left out. All are positive but the `signed`."""
        self._names = tuple(params)
        self._params = {
            name: checked_parameter(name, value, positive=name not in signed)
            for name, value in params.items()
            if value is not None
        }

    @property
    def params(self) -> Mapping[str, Any]:
        """The parameters that were given: numbers, or priors."""
        return dict(self._params)

    @property
    def free(self) -> tuple[str, ...]:
        """The names of the parameters that are not fixed."""
        return tuple(name for name in self._names if not is_fixed(self._params.get(name)))

    @property
    def _name(self) -> str:
        return type(self).__name__

    def __repr__(self) -> str:
        parts = [f"{name}={describe(value)}" for name, value in self.params.items()]
        return f"{self._name}({', '.join(parts)})"


def name_of(process: Process) -> str:
    """Return what messages call the process."""
    return process._name  # noqa: SLF001


def of_each_series(process: Process) -> Process:
    """Return the process as the user named it, out of one that pools or joins many series."""
    return getattr(process, "process", process)


def fixed_params(process: Process) -> dict[str, Any]:
    """Return the parameters that were given a value."""
    return {name: value for name, value in process.params.items() if is_fixed(value)}


def require_fixed(process: Process, verb: str, instead: str) -> None:
    """Refuse a process with free parameters, and say what would work."""
    if process.free:
        raise DataError(
            f"pg.{verb} needs a number for every parameter, but has none for "
            f"{', '.join(process.free)}. Give the value, or {instead}."
        )


def is_distribution(value: Any) -> bool:
    """Say whether `value` is what a PyMC distribution's `.dist()` returns."""
    return hasattr(getattr(getattr(value, "owner", None), "op", None), "ndim_supp")


def is_improper(given: Any) -> bool:
    """Say whether a parameter was given a flat prior."""
    return is_distribution(given) and "flat" in type(given.owner.op).__name__.lower()


def is_fixed(given: Any) -> bool:
    """Say whether a parameter was given its value: neither a prior, nor left out."""
    return given is not None and not is_distribution(given)


def checked_parameter(name: str, value: Any, *, positive: bool) -> Any:
    """Return a scalar parameter as a float or as a prior, or say what is wrong with it."""
    if is_distribution(value):
        return checked_prior(name, value, most_axes=0)
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        value = value.item()
    if not is_number(value):
        raise DataError(
            f"{name} must be a number, or a prior such as pm.LogNormal.dist(0, 1), not {value!r}."
        )
    if not math.isfinite(value) or (positive and value <= 0):
        raise DataError(f"{name} must be {'positive and ' * positive}finite, not {value}.")
    return float(value)


def checked_prior(name: str, prior: Any, most_axes: int) -> Any:
    """Return `prior` if it is unnamed, and for one number or, with `most_axes` 1, a vector."""
    if prior.name is not None:
        raise DataError(
            f"The prior of {name} is the model variable {prior.name!r}. Pass an unnamed "
            "distribution, made with .dist(), or build the PyMC model yourself."
        )
    if prior.ndim > most_axes:
        raise DataError(f"The prior of {name} must be for one number, not an array.")
    return prior


def describe(value: Any) -> str:
    """Return a parameter as short text."""
    if is_distribution(value):
        from pymc.printing import str_for_dist

        return str(str_for_dist(value, formatting="plain")).split("~")[-1].strip()
    if callable(value):
        return str(getattr(value, "__name__", "<function>"))
    if np.ndim(value):
        return f"<{' × '.join(map(str, np.shape(value)))} values>"
    return f"{value:.6g}" if isinstance(value, float) else repr(value)


def fingerprint(value: Any) -> Hashable:
    """Return a key that is equal for two parameters only if they give the same model."""
    if isinstance(value, np.ndarray):
        return value.tobytes()
    if not is_distribution(value):
        return value  # type: ignore[no-any-return]
    from pytensor.graph.basic import Constant
    from pytensor.graph.traversal import ancestors
    from pytensor.tensor.random.type import RandomType

    parts: list[Hashable] = []
    places = {variable: place for place, variable in enumerate(ancestors([value]))}
    for variable in places:
        if variable.owner is not None:
            parts.append((variable.owner.op, *(places[source] for source in variable.owner.inputs)))
        elif isinstance(variable, Constant):
            parts.append(variable.signature())
        else:
            parts.append("rng" if isinstance(variable.type, RandomType) else variable)
    return tuple(parts)
