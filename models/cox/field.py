"""The Ornstein-Uhlenbeck field from its innovations Γ, and draws of it and of counts."""

import numpy as np

from pointgap.models.compiled import kernel
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.errors import DataError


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


def draw_counts(means: Floats, rng: np.random.Generator) -> Ints:
    """Draw Poisson counts, or say that the means are too large to mean anything."""
    if not (means < 1e15).all():
        raise DataError(
            f"The mean of a bin reaches {means.max():.2g}. Check the coefficients, and whether "
            "the trend or a covariate is carried far past the observed bins."
        )
    return rng.poisson(means)
