"""The distribution of each count given those before it.

The exact filter's nodes follow the field given all the counts, so they cannot look ahead. Here the
field given the past is kept as a normal law, matched in mean and variance after each count.
"""

import numpy as np

from pointgap.models.compiled import kernel
from pointgap.models.counts.poisson import poisson_lognormal
from pointgap.models.cox.solver.laplace import StateSpace
from pointgap.observations.arrays import Floats


@kernel
def forecasts(model: StateSpace) -> tuple[Floats, Floats, Floats]:
    """Given earlier counts, return each log intensity's mean and variance, and log p(count)."""
    counts, offset, rho, variance = model
    means, variances, mean, spread = np.empty(len(counts)), np.empty(len(counts)), 0.0, 0.0
    logs = np.empty(len(counts))
    for k in range(len(counts)):
        mean, spread = rho[k] * mean, rho[k] ** 2 * spread + variance[k]
        means[k], variances[k] = offset[k] + mean, spread
        logs[k], gradient, curvature = poisson_lognormal(counts[k], means[k], spread)
        mean += spread * gradient
        spread = max(spread - spread**2 * curvature, 0.0)
    return means, variances, logs
