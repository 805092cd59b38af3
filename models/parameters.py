"""A model's parameters and their default priors, said once for PyMC and for NumPy."""

from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import loggamma

from pointgap.models.distributions import Distribution
from pointgap.models.process import describe

SERIES_LEVEL = "series_level"
"""Among many series, the factor by which one's events are more frequent than the common level."""
SERIES_SD, SERIES_Z = "series_sd", "series_z"
"""The standard deviation of its log, and the variable that stands for it in the sampler."""

NUMPY = SimpleNamespace(
    log=np.log,
    exp=np.exp,
    expm1=np.expm1,
    sinh=np.sinh,
    gammaln=loggamma,
    shared=lambda name, value: value,
)
"""The `xp` of formulas that serve NumPy and PyTensor alike. Each function takes complex numbers,
which gives exact derivatives. `shared` marks what comes from the record."""


class Parameter(NamedTuple):
    """One number, or with `labels` a vector."""

    name: str
    given: Any
    """A number, the user's prior, or None."""
    default: Distribution | Callable[[Any, Mapping[str, Any]], Distribution]
    """The prior if none is given, or a function of (xp, the parameters before it) that gives it."""
    dim: str | None = None
    labels: Sequence[Any] = ()

    @property
    def entries(self) -> list[str]:
        """The names that ArviZ gives its numbers."""
        return [f"{self.name}[{label}]" for label in self.labels] or [self.name]

    @property
    def prior_in_words(self) -> str:
        """The user's prior, or else the default."""
        if self.given is not None:
            return describe(self.given)
        try:
            law = self.default_given(NUMPY, {})
        except KeyError:  # It depends on other parameters.
            return "a weak default, scaled to the record"
        return f"{type(law).__name__}({', '.join(map(_in_short, vars(law).values()))})"

    def default_given(self, xp: Any, known: Mapping[str, Any]) -> Distribution:
        """Return the default prior, given the parameters before this one."""
        return self.default if isinstance(self.default, Distribution) else self.default(xp, known)


def _in_short(value: Any) -> str:
    numbers = [f"{each:.3g}" for each in np.ravel(value)]
    return numbers[0] if len(set(numbers)) == 1 else f"[{', '.join(numbers)}]"
