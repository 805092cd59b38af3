"""A model's parameters and their default priors, said once for PyMC and for NumPy."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

LEVEL = "series_level"
"""Among many series, the factor by which one's events are more frequent than the common level."""
LEVEL_SPREAD, LEVEL_Z = "series_sd", "series_z"
"""The standard deviation of its log, and the variable that stands for it in the sampler."""


class Default(NamedTuple):
    """One of our own priors."""

    distribution: str
    """As PyMC names it."""
    arguments: tuple[Any, ...]


class Parameter(NamedTuple):
    """One number, or with `labels` a vector."""

    name: str
    given: Any
    """A number, the user's prior, or None."""
    default: Callable[[Any, Mapping[str, Any]], Default]
    """From (xp, the parameters before it). `xp` has log, and `shared(name, value)` for whatever
    comes from the record."""
    dim: str | None = None
    labels: Sequence[Any] = ()
    limits: tuple[float, float | None] | None = None
    """(0, most) or (least, None), to which a positive default is cut."""


def constant(distribution: str, *arguments: float) -> Callable[..., Default]:
    """Return a `default` that depends on nothing."""
    return lambda *_: Default(distribution, arguments)
