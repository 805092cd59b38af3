"""The backward pass, and what follows from both: the gradient and the leave-one-out terms."""

import math

import numpy as np

from pointgap.models.compiled import any_int, kernel
from pointgap.models.cox.exponential import exp
from pointgap.models.cox.filter import Filtered, blur, workspace
from pointgap.models.cox.laplace import Chain, tension
from pointgap.observations.arrays import Floats

_MOST_AT_EDGE = 1e-8


@kernel
def _carry_back(
    chain: Chain, filtered: Filtered, k: int, later: Floats, out: Floats, work: Floats
) -> None:
    """Carry values on the nodes of bin k + 1, given in `later`, to those of bin k."""
    lowest, steps, firsts = filtered.lowest, filtered.spacing, filtered.firsts
    rho, scale = chain.rho[k + 1], 1 / np.sqrt(chain.variance[k + 1])
    shift = (lowest[k + 1] - rho * lowest[k]) * scale
    along, across = steps[k + 1] * scale, -rho * steps[k] * scale
    first, middle, last = firsts[k], firsts[k + 1], firsts[k + 2]
    blur(later, middle, last - middle, out, first, middle - first, shift, along, across, work)


@kernel
def backward_pass(chain: Chain, filtered: Filtered) -> tuple[Floats, Floats]:
    """Return all that comes after each node, with and without the node's own weight."""
    firsts, weights, work = filtered.firsts, filtered.weights, workspace()
    with_own, after = np.empty(len(weights)), np.ones(len(weights))
    for k in range(len(chain.counts) - 1, -1, -1):
        if k + 1 < len(chain.counts):
            _carry_back(chain, filtered, k, with_own, after, work)
        mass = 0.0
        for j in range(firsts[k], firsts[k + 1]):
            mass += weights[j] * after[j]
        for j in range(firsts[k], firsts[k + 1]):
            with_own[j] = weights[j] * after[j] * (1 / mass)
    return with_own, after


@kernel
def gradient(
    chain: Chain, filtered: Filtered, steps: Floats, of_log_means: Floats
) -> tuple[float, float]:
    """Write the derivatives by each log mean, and return those by σ² and β.

    They are posterior means of the complete-data derivatives (Fisher's identity).
    """
    counts, _, rho, variance = chain
    _, centre, lowest, spacing, firsts, _, forward = filtered
    size, (with_own, after), work = len(counts), backward_pass(chain, filtered), workspace()
    for k in range(size):
        for j in range(firsts[k], firsts[k + 1]):
            with_own[j] *= lowest[k] + (j - firsts[k]) * spacing[k]
    carried = np.zeros(len(after))
    # Posterior means of d, d², exp(d) and d times the next d, with d measured from the mode.
    mean, square, growth, cross = np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(size)
    for k in range(size):
        if k + 1 < size:
            _carry_back(chain, filtered, k, with_own, carried, work)
        total = first = second = grown = mixed = 0.0
        d, rise, factor = lowest[k], exp(lowest[k]), exp(spacing[k])
        for j in range(firsts[k], firsts[k + 1]):
            mass = forward[j] * after[j]
            total, first, second = total + mass, first + mass * d, second + mass * d * d
            grown, mixed = grown + mass * rise, mixed + forward[j] * d * carried[j]
            d, rise = d + spacing[k], rise * factor
        mean[k], square[k], growth[k], cross[k] = (
            first / total,
            second / total,
            grown / total,
            mixed / total,
        )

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


@kernel
def _tilted(filtered: Filtered, k: int, message: Floats, slope: float) -> tuple[Floats, float]:
    """Return bin k's message times exp(slope d), and the log of the factor taken out of it."""
    first, count = filtered.firsts[k], filtered.firsts[k + 1] - filtered.firsts[k]
    out, top = np.empty(count), -np.inf
    for j in range(count):
        out[j] = np.log(message[first + j]) + slope * (filtered.lowest[k] + j * filtered.spacing[k])
        top = max(top, out[j])
    for j in range(count):
        out[j] = np.exp(out[j] - top)
    return out, top


@kernel
def _log_total(message: Floats, other: Floats) -> float:
    """Return log Σ message · other, or NaN if the mass has moved to the edge of the nodes."""
    total = 0.0
    for j in range(len(message)):
        total += message[j] * other[j]
    at_edge = message[0] * other[0] + message[-1] * other[-1]
    return float(np.log(total)) if len(message) == 1 or at_edge < _MOST_AT_EDGE * total else np.nan


@kernel
def leave_one_out(chain: Chain, filtered: Filtered) -> Floats:
    """Return log p(count | all the other counts) but for its factorial; NaN where it takes a refit.

    Without bin k its neighbours are linked directly, and on their own nodes, if those reach.
    """
    counts, offset, rho, variance = chain
    _, centre, lowest, spacing, firsts, weights, forward = filtered
    size, (with_own, after), work = len(counts), backward_pass(chain, filtered), workspace()
    pull, out, before = tension(chain, centre.mode), np.empty(len(counts)), np.empty(len(after))
    for k in range(size):
        i, scale = max(k - 1, 0), 1 / np.sqrt(variance[k])
        first, count, earlier = firsts[k], firsts[k + 1] - firsts[k], firsts[k] - firsts[i]
        left = forward[firsts[i] : first] if k else np.ones(1)
        shift, along = (lowest[k] - rho[k] * lowest[i]) * scale, -rho[k] * spacing[i] * scale
        blur(
            left,
            any_int(0),
            len(left),
            before,
            first,
            count,
            shift,
            along,
            spacing[k] * scale,
            work,
        )
        joint = 0.0
        for j in range(first, first + count):
            joint += before[j] * weights[j] * after[j]
        out[k] = (
            np.log(joint * spacing[k] * scale)
            - math.log(2 * math.pi) / 2
            - pull[k] ** 2 * variance[k] / 2
        )
        out[k] += counts[k] * (offset[k] + centre.mode[k]) - centre.intensity[k]

        is_last, direct = k + 1 == size, rho[k] * rho[k + 1]
        wide = variance[k + 1] + rho[k + 1] ** 2 * variance[k]
        strain = (pull[k + 1] * variance[k + 1] + rho[k + 1] * pull[k] * variance[k]) / wide
        if earlier:
            left, top = _tilted(filtered, i, forward, direct * strain - rho[k] * pull[k])
            out[k] -= top
        if is_last:
            out[k] -= _log_total(left, np.ones(len(left)))
            continue
        right, top = _tilted(filtered, k + 1, with_own, pull[k + 1] - strain)
        scale, from_left, from_right = 1 / np.sqrt(wide), np.empty(len(right)), np.empty(len(left))
        shift = (lowest[k + 1] - direct * lowest[i]) * scale
        along, across = -direct * spacing[i] * scale, spacing[k + 1] * scale
        blur(
            left,
            any_int(0),
            len(left),
            from_left,
            any_int(0),
            len(right),
            shift,
            along,
            across,
            work,
        )
        blur(
            right,
            any_int(0),
            len(right),
            from_right,
            any_int(0),
            len(left),
            shift,
            across,
            along,
            work,
        )
        out[k] -= top + (_log_total(right, from_left) + _log_total(left, from_right)) / 2
        out[k] += (
            strain**2 * wide - pull[k + 1] ** 2 * variance[k + 1] + np.log(wide / variance[k + 1])
        ) / 2
    return out
