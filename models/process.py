"""What every process offers, and how its parameters are given."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pointgap.observations.errors import DataError
from pointgap.observations.parsing import is_number

if TYPE_CHECKING:
    import pymc as pm

    from pointgap.models.pooled.levels import Levels
    from pointgap.observations.panel import Panel


class Process(ABC):
    """A point process whose parameters are each fixed, given a prior, or left out."""

    @property
    @abstractmethod
    def params(self) -> Mapping[str, Any]:
        """The parameters that were given: numbers, or priors."""

    @property
    @abstractmethod
    def free(self) -> tuple[str, ...]:
        """The names of the parameters that are not fixed."""

    @abstractmethod
    def _record(self, data: Any) -> Any:
        """Return the record in the form that the process describes, or say why it cannot."""

    def _panel(self, records: "Panel") -> "Panel":
        """Return several records as `_record` does one, if they can share the parameters."""
        raise DataError(
            f"Series cannot share the parameters of {type(self).__name__}, only those of Renewal "
            "and LogGaussianCox. Take them one at a time, or use pg.fit_many."
        )

    def _for_each_of(self, panel: "Panel") -> "Process":
        """Return the process with its defaults chosen once for all these series."""
        return self

    def _check_latent(self, data: Any, latent: bool, capacity: int | None) -> None:
        """Refuse a model that the process does not have."""
        if capacity is not None and not (latent and hasattr(data, "times")):
            raise DataError(
                "capacity= is the room for missed events, and goes with Renewal's latent=True or "
                "with Pairwise."
            )

    @property
    def _name(self) -> str:
        return type(self).__name__

    @property
    def _is_steady(self) -> bool:
        """No function of the user's can account for a silence."""
        return True

    def _free_in(self, data: Any) -> list[str]:
        """Return the free parameters, with those that the record adds by default."""
        return list(self.free)

    def _arguments(self, data: Any) -> dict[str, Any]:
        """Return the keyword arguments that make the process again, for a fit to be saved."""
        raise NotImplementedError

    def _chosen(self, data: Any) -> dict[str, Any]:
        """Return what the defaults chose for this record, as keyword arguments."""
        return {}

    @abstractmethod
    def _build_model(self, data: Any, latent: bool, capacity: int | None = None) -> "pm.Model":
        """Return the PyMC model of the record; `capacity` is the room for missed events."""

    def _model_with_levels(self, panel: "Panel", levels: "Levels") -> "pm.Model":
        """Return the PyMC model of several records, each at a level of its own."""
        raise NotImplementedError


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
