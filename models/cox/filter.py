"""Integrate the field out: it is one-dimensional and Markov, so a filter on nodes does it.

The field is u = S + σ²/2, which has mean zero. Laplace's approximation says where to put the
nodes, and is never the answer. Each observed bin has evenly spaced nodes d around the mode. With
the mode's linear terms moved into the nodes' weights, every factor peaks at d = 0 with a height
near 1, so nothing overflows however large the counts or surprising the data. The trapezoid rule
converges geometrically. A backward pass gives the gradient.
"""

import math
from typing import NamedTuple

import numpy as np

from pointgap.models.compiled import any_int, inlined_kernel, kernel
from pointgap.models.elementary import exp
from pointgap.observations.arrays import Floats, Ints

TOLERANCE = 1e-6
"""The error allowed in the log likelihood, per observed bin."""
REACH, SPACING = 15.0, 1.1
"""The nodes reach to where the log density has fallen by about REACH, in steps of SPACING
conditional standard deviations."""
_MOST_PER_BIN, _MOST_NODES = 8000, 60_000_000
_LANES, _BAND = 16, 7.5
_MOST_STEPS = 200
_CLOSE_ENOUGH = 0.1  # The square of the last step, in conditional standard deviations.


class StateSpace(NamedTuple):
    """u[k] ~ Normal(rho[k] u[k - 1], variance[k]); counts ~ Poisson(exp(offset + u))."""

    counts: Floats
    offset: Floats
    rho: Floats
    """One longer than the counts, with 0 at both ends."""
    variance: Floats
    """Likewise, with σ² at both ends."""


class Laplace(NamedTuple):
    """The posterior's mode, and its curvature there."""

    mode: Floats
    intensity: Floats
    precision: Floats
    """Of each u given its neighbours."""
    variance: Floats
    """Of each u on its own; NaN if the mode was not found."""


@kernel
def state_space(
    counts: Floats, log_means: Floats, steps: Floats, sigma2: float, beta: float
) -> StateSpace:
    """Return the state-space model of bins that each lie `steps` bins after the one before."""
    size = len(counts)
    offset, rho, variance = np.empty(size), np.zeros(size + 1), np.full(size + 1, sigma2)
    for k in range(size):
        offset[k] = log_means[k] - sigma2 / 2
        if k > 1 and steps[k] == steps[k - 1]:
            rho[k], variance[k] = rho[k - 1], variance[k - 1]
        elif k:
            rho[k], variance[k] = np.exp(-beta * steps[k]), -sigma2 * np.expm1(-2 * beta * steps[k])
    return StateSpace(counts, offset, rho, variance)


@kernel
def scaled_innovations(model: StateSpace, u: Floats) -> Floats:
    """Return (u[k] - rho[k] u[k - 1]) / variance[k] for each link, and 0 past the last."""
    out = np.zeros(len(u) + 1)
    for k in range(len(u)):
        out[k] = (u[k] - model.rho[k] * u[max(k - 1, 0)]) / model.variance[k]
    return out


@kernel
def laplace(model: StateSpace) -> Laplace:
    """Find the mode by Newton's method; the precision matrix is tridiagonal, so a step is O(n)."""
    counts, offset, rho, variance = model
    size = len(counts)
    u, intensity = np.empty(size), np.empty(size)
    # The diagonals of the prior's precision and of the posterior's, and what lies beside them.
    prior, precision, link = np.empty(size), np.empty(size), np.zeros(size + 1)
    pivot, step = np.empty(size), np.empty(size)
    shape = min(1 / variance[0], 1e12)
    for k in range(size):
        link[k] = rho[k] / variance[k]
        prior[k] = 1 / variance[k] + rho[k + 1] ** 2 / variance[k + 1]
        # Start where each count alone would put its intensity, were the prior a gamma.
        intensity[k] = (counts[k] + shape) / (1 + shape * exp(-offset[k]))
    for k in range(size):
        u[k] = np.log(intensity[k]) - offset[k]

    for _ in range(_MOST_STEPS):
        before = inverse = swept = 0.0
        for k in range(size):
            precision[k] = prior[k] + intensity[k]
            after = u[k + 1] if k + 1 < size else 0.0
            slope = (
                counts[k] - intensity[k] - prior[k] * u[k] + link[k] * before + link[k + 1] * after
            )
            step[k] = swept = slope + link[k] * inverse * swept
            pivot[k] = inverse = 1 / (precision[k] - link[k] ** 2 * inverse)
            before = u[k]
        largest, later = 0.0, 0.0
        for k in range(size - 1, -1, -1):
            later = step[k] * pivot[k] + link[k + 1] * pivot[k] * later
            largest = max(largest, later * later * max(precision[k], 2.0))
            # Upwards, Newton overshoots an exponential; downwards it creeps, but safely.
            u[k] += min(later, 2.0)
        for k in range(size):
            intensity[k] = exp(offset[k] + u[k])
        if not largest > _CLOSE_ENOUGH:
            break

    marginal, later = np.empty(size), 0.0 if largest <= _CLOSE_ENOUGH else np.nan
    for k in range(size - 1, -1, -1):
        marginal[k] = later = pivot[k] + (link[k + 1] * pivot[k]) ** 2 * later
    return Laplace(u, intensity, precision, marginal)


class Filtered(NamedTuple):
    """The forward pass. Bin k has the nodes lowest[k] + j spacing[k], stored from firsts[k] on."""

    loglik: float
    """NaN if the nodes would be too many."""
    centre: Laplace
    lowest: Floats
    spacing: Floats
    firsts: Ints
    weights: Floats
    """Each node's own factor."""
    forward: Floats
    """Those times all that comes before, scaled to sum to 1 in each bin."""


@kernel
def _place_nodes(
    model: StateSpace, centre: Laplace, reach: float, spacing: float
) -> tuple[Floats, Floats, Ints]:
    """Return each bin's lowest node and spacing, and where its nodes are stored."""
    size, prior = len(model.counts), 1 / model.variance[0]
    lowest, steps, counts = np.empty(size), np.empty(size), np.empty(size)
    _, intensities, precisions, variances = centre
    for k in range(size):
        variance, intensity, precision = variances[k], intensities[k], precisions[k]
        gaussian = np.sqrt(2 * reach * variance)
        # Below the mode the counts' curvature fades, and at worst leaves the prior's.
        fading, left = 1 / variance - prior, gaussian
        for _ in range(2):
            left = np.sqrt(2 * reach / (prior + fading / (1 + left * (1 / 3 + left / 24))))
        left = min(left, gaussian + reach / max(fading, 1e-300))
        # Above it the curvature grows, which shortens the tail but asks for finer steps.
        right = gaussian / np.sqrt(1 + 0.25 * gaussian * intensity * variance)
        sd = min(1 / np.sqrt(precision), 1.0)
        steps[k] = spacing / np.sqrt(
            max(precision + (1.6 * intensity + 6 * sd * sd * precision) * sd, 4.0)
        )
        below = np.floor(left / steps[k] + 0.5)
        lowest[k], counts[k] = -below * steps[k], below + np.floor(right / steps[k] + 0.5) + 1
    firsts = np.zeros(size + 1, np.int64)
    for k in range(size):
        firsts[k + 1] = firsts[k] + (int(counts[k]) if counts[k] < _MOST_PER_BIN else _MOST_NODES)
    return lowest, steps, firsts


@inlined_kernel
def apply_transition(
    source: Floats,
    first: int,
    count: int,
    out: Floats,
    at: int,
    length: int,
    shift: float,
    along: float,
    across: float,
    work: Floats,
) -> None:
    """The prediction step: carry a message from one bin's nodes to the next bin's.

        out[at + t] = Σ_j source[first + j] exp(-(shift + along j + across t)² / 2)

    But for factors in j alone and in t alone, that is a polynomial in exp(-along across t). So a
    block of targets needs six exponentials in all. Neither step may be much over 1.
    """
    per_step = 1 / along if abs(along) > 1e-12 else 1e12
    curve, twist, bend = exp(-across * across), exp(-along * across), exp(-along * along)
    for block in range(0, length, _LANES):
        lanes, z = min(_LANES, length - block), shift + across * block
        ends, band = (-z * per_step, -(z + across * (lanes - 1)) * per_step), _BAND * abs(per_step)
        low = int(min(max(min(ends) - band, 0), count))
        terms = int(min(max(max(ends) + band + 1, 0), count)) - low
        z = z + along * low if terms > 0 else 0.0
        value, ratio = exp(-z * z / 2), exp(-along * (z + along / 2))
        for j in range(terms):
            work[j] = source[np.uint64(first + low + j)] * value
            value, ratio = value * ratio, ratio * bend
        value, gain, q0 = 1.0, exp(-across * (z + across / 2)), 1.0
        for t in range(0, lanes, 4):
            q1 = q0 * twist
            q2, q3 = q1 * twist, q1 * (twist * twist)
            sum0 = sum1 = sum2 = sum3 = 0.0
            for j in range(terms - 1, -1, -1):
                w = work[np.uint64(j)]
                sum0, sum1, sum2, sum3 = sum0 * q0 + w, sum1 * q1 + w, sum2 * q2 + w, sum3 * q3 + w
            for lane, total in enumerate((sum0, sum1, sum2, sum3)):
                if t + lane < lanes:
                    out[np.uint64(at + block + t + lane)] = total * value
                value, gain = value * gain, gain * curve
            q0 = q3 * twist


@kernel
def workspace() -> Floats:
    """Return the scratch array that `apply_transition` needs."""
    return np.empty(_MOST_PER_BIN)


@kernel
def _node_weights(
    model: StateSpace, centre: Laplace, scaled: Floats, lowest: Floats, steps: Floats, firsts: Ints
) -> Floats:
    """Return each node's own factor, relative to that of the mode."""
    counts, rho, intensity = model.counts, model.rho, centre.intensity
    weights = np.empty(firsts[-1])
    for k in range(len(counts)):
        slope = counts[k] - scaled[k] + rho[k + 1] * scaled[k + 1]
        d, growth, factor = lowest[k], exp(lowest[k]), exp(steps[k])
        for j in range(firsts[k], firsts[k + 1]):
            weights[j] = slope * d - intensity[k] * (growth - 1)
            d, growth = d + steps[k], growth * factor
    for j in range(len(weights)):
        weights[j] = exp(weights[j])
    return weights


@kernel
def filter_forward(model: StateSpace, reach: float, spacing: float) -> Filtered:
    """Return the log likelihood but for the log factorials, with the forward messages."""
    counts, offset, rho, variance = model
    centre = laplace(model)
    lowest, steps, firsts = _place_nodes(model, centre, reach, spacing)
    if firsts[-1] >= _MOST_NODES:
        return Filtered(np.nan, centre, lowest, steps, firsts, np.empty(0), np.empty(0))
    scaled = scaled_innovations(model, centre.mode)
    weights = _node_weights(model, centre, scaled, lowest, steps, firsts)
    forward = np.empty(firsts[-1])
    work = workspace()
    intensities, mode = centre.intensity, centre.mode
    total, product = 0.0, 1.0  # The log likelihood so far is total + log(product).
    for k in range(len(counts)):
        first, count, scale = firsts[k], firsts[k + 1] - firsts[k], 1 / np.sqrt(variance[k])
        if k:
            shift = (lowest[k] - rho[k] * lowest[k - 1]) * scale
            along, across = -rho[k] * steps[k - 1] * scale, steps[k] * scale
            apply_transition(
                forward,
                firsts[k - 1],
                first - firsts[k - 1],
                forward,
                first,
                count,
                shift,
                along,
                across,
                work,
            )
        else:
            for j in range(count):
                forward[j] = np.exp(-(((lowest[0] + j * steps[0]) * scale) ** 2) / 2)
        mass = 0.0
        for j in range(first, first + count):
            forward[j] *= weights[j]
            mass += forward[j]
        inverse = 1 / mass
        for j in range(first, first + count):
            forward[j] *= inverse
        total += (
            counts[k] * (offset[k] + mode[k]) - intensities[k] - scaled[k] ** 2 * variance[k] / 2
        )
        product *= mass * steps[k] * scale
        if not 1e-200 < product < 1e200:
            total, product = total + np.log(product), 1.0
    total += np.log(product) - len(counts) * math.log(2 * math.pi) / 2
    return Filtered(total, centre, lowest, steps, firsts, weights, forward)


@kernel
def backward_link(
    model: StateSpace, lowest: Floats, spacing: Floats, k: int
) -> tuple[float, float, float]:
    """Return the (shift, along, across) of the transition from bin k + 1 back to bin k."""
    rho, scale = model.rho[k + 1], 1 / np.sqrt(model.variance[k + 1])
    return (
        (lowest[k + 1] - rho * lowest[k]) * scale,
        spacing[k + 1] * scale,
        -rho * spacing[k] * scale,
    )


@kernel
def _moments(model: StateSpace, filtered: Filtered) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the posterior means of d, d², exp(d) and d times the next d, with d from the mode."""
    _, _, lowest, spacing, firsts, weights, forward = filtered
    size, zero = len(lowest), any_int(0)
    mean, square, growth, cross = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    # All that comes from bin k + 1 on, and that times d: on its nodes, and carried to bin k's.
    later, later_d = workspace(), workspace()
    after, after_d = workspace(), workspace()
    work = workspace()
    after[:], after_d[:] = 1.0, 0.0
    for k in range(size - 1, -1, -1):
        at, count = firsts[k], firsts[k + 1] - firsts[k]
        if k + 1 < size:
            shift, along, across = backward_link(model, lowest, spacing, k)
            ahead = firsts[k + 2] - firsts[k + 1]
            apply_transition(later, zero, ahead, after, zero, count, shift, along, across, work)
            apply_transition(later_d, zero, ahead, after_d, zero, count, shift, along, across, work)
        total = first = second = grown = mixed = scale = 0.0
        d, rise, factor = lowest[k], exp(lowest[k]), exp(spacing[k])
        for j in range(count):
            mass = forward[at + j] * after[j]
            scale += weights[at + j] * after[j]
            total += mass
            first += mass * d
            second += mass * d * d
            grown += mass * rise
            mixed += forward[at + j] * d * after_d[j]
            d += spacing[k]
            rise *= factor
        mean[k] = first / total
        square[k] = second / total
        growth[k] = grown / total
        cross[k] = mixed / total
        for j in range(count):
            later[j] = weights[at + j] * after[j] * (1 / scale)
            later_d[j] = later[j] * (lowest[k] + j * spacing[k])
    return mean, square, growth, cross


@kernel
def loglik_gradient(
    model: StateSpace, filtered: Filtered, steps: Floats, of_log_means: Floats
) -> tuple[float, float]:
    """Write the derivatives by each log mean, and return those by σ² and β.

    They are posterior means of the complete-data derivatives (Fisher's identity).
    """
    counts, _, rho, variance = model
    centre = filtered.centre
    mean, square, growth, cross = _moments(model, filtered)
    scaled, scaled_mean = scaled_innovations(model, centre.mode), scaled_innovations(model, mean)
    sigma2 = variance[0]
    of_sigma2 = of_beta = 0.0
    for k in range(len(steps)):
        # The count's score balances the scaled innovations. Use the one that cancels less.
        of_log_means[k] = counts[k] - centre.intensity[k] * growth[k]
        if 2 * centre.intensity[k] > centre.precision[k]:
            of_log_means[k] = (
                scaled[k] + scaled_mean[k] - rho[k + 1] * (scaled[k + 1] + scaled_mean[k + 1])
            )
        i = max(k - 1, 0)
        spread = square[k] - 2 * rho[k] * cross[i] + rho[k] ** 2 * square[i]
        of_variance = (
            scaled[k] * (scaled[k] + 2 * scaled_mean[k]) + (spread / variance[k] - 1) / variance[k]
        ) / 2
        of_rho = (scaled[k] + scaled_mean[k]) * centre.mode[i] + scaled[k] * mean[i]
        of_rho += (cross[i] - rho[k] * square[i]) / variance[k]
        of_sigma2 += of_variance * variance[k] / sigma2 - of_log_means[k] / 2
        of_beta -= steps[k] * rho[k] * (of_rho - 2 * sigma2 * rho[k] * of_variance)
    return of_sigma2, of_beta
