"""The Ornstein-Uhlenbeck field: its parameters, its path from the innovations Γ, and draws."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pointgap.models.compiled import kernel
from pointgap.models.distributions import LogNormal, Weibull
from pointgap.models.parameters import Parameter
from pointgap.models.process import checked_parameter, is_fixed
from pointgap.observations.arrays import Floats
from pointgap.observations.parsing import is_number


class Field(NamedTuple):
    """What the user said of σ² and β: each a number, a prior, or None."""

    sigma2: Any
    beta: Any

    @staticmethod
    def of(sigma2: Any, beta: Any) -> "Field":
        """Return the field of these arguments, once checked. With σ² = 0 there is none."""
        beta = None if beta is None else checked_parameter("beta", beta, positive=True)
        if is_number(sigma2) and sigma2 == 0:
            return NO_FIELD
        return Field(
            None if sigma2 is None else checked_parameter("sigma2", sigma2, positive=True), beta
        )

    @property
    def exists(self) -> bool:
        """σ² is not fixed at 0."""
        return not (is_fixed(self.sigma2) and self.sigma2 == 0)

    @property
    def parameters(self) -> list[Parameter]:
        """Both, with their default priors. Without a field, any β will do."""
        return [
            Parameter("sigma2", self.sigma2, Weibull(0.5, 1)),
            Parameter("beta", self.beta if self.exists else 1.0, LogNormal(-1, 1.5)),
        ]

    @property
    def fixed(self) -> dict[str, float]:
        """Those that are not free."""
        return {each.name: each.given for each in self.parameters if is_fixed(each.given)}

    @property
    def free(self) -> list[str]:
        """The others."""
        return [name for name in self._fields if name not in self.fixed]

    def at(self, values: Mapping[str, Any]) -> tuple[float, float]:
        """Return σ² and β, from `values` where they are free."""
        known = {**self.fixed, **values}
        return float(known["sigma2"]), float(known["beta"])


NO_FIELD = Field(0.0, None)


@kernel
def discounted_sums(values: Floats, rho: float) -> Floats:
    """Return Σ_(j ≤ i) rho^(i - j) values[j] for each i."""
    out, total = np.empty(len(values)), 0.0
    for i in range(len(values)):
        out[i] = total = rho * total + values[i]
    return out


def innovation_variances(size: int, beta: float) -> Floats:
    """Return the variance of each Γ(i): 1 for the first, and 1 - exp(-2β) after."""
    return np.where(np.arange(size) == 0, 1.0, -np.expm1(-2 * beta))


def field_of(innovations: Floats, sigma2: float, beta: float) -> Floats:
    """Return S(i) = -σ²/2 + σ Σ_(j ≤ i) exp(-β (i - j)) Γ(j)."""
    sums = discounted_sums(np.array(innovations, np.float64), float(np.exp(-beta)))
    return np.asarray(np.sqrt(sigma2) * sums - sigma2 / 2)


def draw_field(size: int, sigma2: float, beta: float, rng: np.random.Generator) -> Floats:
    """Draw S on consecutive bins from its prior."""
    return field_of(rng.normal(0, np.sqrt(innovation_variances(size, beta))), sigma2, beta)
