"""The backward pass of the filter, and the gradient that follows from it."""

import numpy as np

from pointgap.models.compiled import any_int, kernel
from pointgap.models.cox.exponential import exp
from pointgap.models.cox.filter import Filtered, blur, workspace
from pointgap.models.cox.laplace import Chain, tension
from pointgap.observations.arrays import Floats


@kernel
def backward_link(
    chain: Chain, lowest: Floats, spacing: Floats, k: int
) -> tuple[float, float, float]:
    """Return the (shift, along, across) with which `blur` carries bin k + 1 back to bin k."""
    rho, scale = chain.rho[k + 1], 1 / np.sqrt(chain.variance[k + 1])
    return (
        (lowest[k + 1] - rho * lowest[k]) * scale,
        spacing[k + 1] * scale,
        -rho * spacing[k] * scale,
    )


@kernel
def _moments(chain: Chain, filtered: Filtered) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the posterior means of d, d², exp(d) and d times the next d, with d from the mode."""
    _, _, lowest, spacing, firsts, weights, forward = filtered
    size, zero = len(lowest), any_int(0)
    mean, square, growth, cross = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    # All that comes from bin k + 1 on, and that times d: on its nodes, and carried to bin k's.
    later, later_d, after, after_d, work = (
        workspace(),
        workspace(),
        workspace(),
        workspace(),
        workspace(),
    )
    after[:], after_d[:] = 1.0, 0.0
    for k in range(size - 1, -1, -1):
        at, count = firsts[k], firsts[k + 1] - firsts[k]
        if k + 1 < size:
            (shift, along, across), ahead = (
                backward_link(chain, lowest, spacing, k),
                firsts[k + 2] - firsts[k + 1],
            )
            blur(later, zero, ahead, after, zero, count, shift, along, across, work)
            blur(later_d, zero, ahead, after_d, zero, count, shift, along, across, work)
        total = first = second = grown = mixed = own = 0.0
        d, rise, factor = lowest[k], exp(lowest[k]), exp(spacing[k])
        for j in range(count):
            mass, own = forward[at + j] * after[j], own + weights[at + j] * after[j]
            total, first, second = total + mass, first + mass * d, second + mass * d * d
            grown, mixed = grown + mass * rise, mixed + forward[at + j] * d * after_d[j]
            d, rise = d + spacing[k], rise * factor
        mean[k], square[k], growth[k], cross[k] = (
            first / total,
            second / total,
            grown / total,
            mixed / total,
        )
        for j in range(count):
            later[j] = weights[at + j] * after[j] * (1 / own)
            later_d[j] = later[j] * (lowest[k] + j * spacing[k])
    return mean, square, growth, cross


@kernel
def gradient(
    chain: Chain, filtered: Filtered, steps: Floats, of_log_means: Floats
) -> tuple[float, float]:
    """Write the derivatives by each log mean, and return those by σ² and β.

    They are posterior means of the complete-data derivatives (Fisher's identity).
    """
    (counts, _, rho, variance), centre, size = chain, filtered.centre, len(steps)
    mean, square, growth, cross = _moments(chain, filtered)
    pull, mean_pull = tension(chain, centre.mode), tension(chain, mean)
    sigma2, of_sigma2, of_beta = variance[0], 0.0, 0.0
    for k in range(size):
        # The counts' pull on a bin balances its neighbours'. Use the one that cancels less.
        of_log_means[k] = counts[k] - centre.intensity[k] * growth[k]
        if 2 * centre.intensity[k] > centre.precision[k]:
            of_log_means[k] = pull[k] + mean_pull[k] - rho[k + 1] * (pull[k + 1] + mean_pull[k + 1])
        i = max(k - 1, 0)
        spread = square[k] - 2 * rho[k] * cross[i] + rho[k] ** 2 * square[i]
        of_variance = (
            pull[k] * (pull[k] + 2 * mean_pull[k]) + (spread / variance[k] - 1) / variance[k]
        ) / 2
        of_rho = (pull[k] + mean_pull[k]) * centre.mode[i] + pull[k] * mean[i]
        of_rho += (cross[i] - rho[k] * square[i]) / variance[k]
        of_sigma2 += of_variance * variance[k] / sigma2 - of_log_means[k] / 2
        of_beta -= steps[k] * rho[k] * (of_rho - 2 * sigma2 * rho[k] * of_variance)
    return of_sigma2, of_beta
