"""The Kalman filter and smoother, taking one scalar observation at a time.

See Durbin and Koopman (2012), sections 4.3 to 4.5 and 6.4, whose letters these are. The
transition is diagonal. The covariances do not depend on the data, so they have a pass of their
own, and any number of columns then go through the filter together. The backward passes are the
adjoints of the forward ones, and so also give the gradient of the log likelihood.

There are only a few states, so the kernels work on `Lanes`, in matrices padded with zeros.
"""

from typing import NamedTuple

import numpy as np

from pointgap.models.compiled import any_int, kernel
from pointgap.models.lanes import LANES, load, plus_product, store, summed, times, zeros
from pointgap.models.structural.states import Dynamics
from pointgap.observations.arrays import Floats, Ints

SKIP, OBSERVE, CUMULATE = 0, 1, 2


class Schedule(NamedTuple):
    """What is done with z'x in each bin and channel.

    It is skipped, observed, or written into the channel's last state. That is a cumulator
    (Harvey 1989, section 6.3), which carries a weighted sum to the bin where it is observed.
    """

    actions: Ints
    """Bin by channel."""
    states: Ints
    """Channel by slot: the states that z loads on."""
    loadings: Floats
    """Bin by channel by slot: z."""


class Gains(NamedTuple):
    """What the covariance pass leaves."""

    gains: Floats
    """K, observation by state; padded."""
    variances: Floats
    """F, of each innovation."""
    filtered: Floats
    """P at the end of each bin, one under another; empty unless a gradient is wanted."""


def padded(columns: Floats, room: int = 0) -> Floats:
    """Return a copy with at least so many more columns of zeros, as the kernels take it."""
    rows, width = columns.shape
    result = zeros(rows, width + room)
    result[:, :width] = columns
    return result


@kernel
def _outer(decay: Floats) -> Floats:
    products = zeros(len(decay), len(decay))
    for j in range(len(decay)):
        for k in range(len(decay)):
            products[j, k] = decay[j] * decay[k]
    return products


@kernel
def filter_covariances(schedule: Schedule, law: Dynamics, noise: Floats, keep: bool) -> Gains:
    """Run F = z'Pz + noise, K = Pz / F, P ← P - KK'F, and between bins P ← φφ' ∘ P + Q."""
    actions, states, loadings = schedule
    size, slots = len(law.decay), states.shape[1]
    cov, innovation, decays = zeros(size, size), zeros(size, size), _outer(law.decay)
    for j in range(size):
        for k in range(size):
            cov[j, k], innovation[j, k] = law.initial[j, k], law.innovation[j, k]
    width, row = cov.shape[1], 0
    gains, variances = zeros(len(noise), size), np.empty(len(noise))
    filtered, cross = zeros(len(actions) * max(size, 1) * keep, size), zeros(any_int(1), size)
    for t in range(len(actions)):
        for c in range(actions.shape[1]):
            if actions[t, c] == SKIP:
                continue
            for k in range(0, width, LANES):
                total = times(0.0, 0.0)
                for slot in range(slots):
                    total = plus_product(total, loadings[t, c, slot], load(cov, states[c, slot], k))
                store(cross, 0, k, total)
            variance = 0.0
            for slot in range(slots):
                variance += loadings[t, c, slot] * cross[0, states[c, slot]]
            if actions[t, c] == CUMULATE:
                j = states[c, slots - 1]
                for k in range(size):
                    cov[j, k] = cov[k, j] = cross[0, k]
                cov[j, j] = variance
                continue
            variances[row] = variance + noise[row]
            precision = 1 / variances[row]
            for k in range(0, width, LANES):
                part = load(cross, 0, k)
                store(gains, row, k, times(part, precision))
                for j in range(size):
                    product = times(cross[0, j], part)  # In this order P stays symmetric.
                    store(cov, j, k, plus_product(load(cov, j, k), product, -precision))
            row += 1
        for k in range(0, width, LANES):
            for j in range(size):
                part = load(cov, j, k)
                if keep:
                    store(filtered, t * size + j, k, part)
                store(cov, j, k, plus_product(load(innovation, j, k), load(decays, j, k), part))
    return Gains(gains, variances, filtered)


@kernel
def filter_columns(schedule: Schedule, decay: Floats, passed: Gains, columns: Floats) -> None:
    """Turn `padded` columns y into the standardised innovations v / √F.

    Here v = y - z'a and a ← a + Kv.
    """
    actions, states, loadings = schedule
    gains, variances, _ = passed
    size, slots, width = len(decay), states.shape[1], columns.shape[1]
    mean, row = zeros(size, width), 0
    for t in range(len(actions)):
        for c in range(actions.shape[1]):
            if actions[t, c] == SKIP:
                continue
            scale = 1 / np.sqrt(variances[row])
            for k in range(0, width, LANES):
                predicted = times(0.0, 0.0)
                for slot in range(slots):
                    z, j = loadings[t, c, slot], states[c, slot]
                    predicted = plus_product(predicted, z, load(mean, j, k))
                if actions[t, c] == CUMULATE:
                    store(mean, states[c, slots - 1], k, predicted)
                    continue
                v = plus_product(load(columns, row, k), -1.0, predicted)
                store(columns, row, k, times(v, scale))
                for j in range(size):
                    store(mean, j, k, plus_product(load(mean, j, k), gains[row, j], v))
            row += actions[t, c] == OBSERVE
        for k in range(0, width, LANES):
            for j in range(size):
                store(mean, j, k, times(decay[j], load(mean, j, k)))


@kernel
def smooth_columns(
    schedule: Schedule, decay: Floats, passed: Gains, innovations: Floats
) -> tuple[Floats, Floats]:
    """Turn what `filter_columns` left into Σ⁻¹ y, by u = v / F - K'r and r ← r + zu.

    If the covariances were kept, return the derivatives of -½ Σ v² / F by each gain and decay.
    """
    actions, states, loadings = schedule
    gains, variances, filtered = passed
    size, slots, width = len(decay), states.shape[1], innovations.shape[1]
    row, has_gradient = len(variances), len(filtered) > 0
    by_gain, by_decay = zeros(row * has_gradient, size), np.zeros(size)
    r = zeros(size, width)
    later = zeros(size, width)  # Σ φ^(s - t) r(s), which spares keeping every a(t).
    for t in range(len(actions) - 1, -1, -1):
        for k in range(0, width, LANES):
            for j in range(size):
                part = load(r, j, k)
                if has_gradient:
                    store(later, j, k, plus_product(part, decay[j], load(later, j, k)))
                store(r, j, k, times(decay[j], part))
        for c in range(actions.shape[1] - 1, -1, -1):
            if actions[t, c] == SKIP:
                continue
            is_observed = actions[t, c] == OBSERVE
            row -= is_observed
            sd = np.sqrt(variances[row])
            for j in range(size if has_gradient and is_observed else 0):
                direct = lagged = times(0.0, 0.0)
                for k in range(0, width, LANES):
                    direct = plus_product(direct, load(r, j, k), load(innovations, row, k))
                    lagged = plus_product(lagged, load(later, j, k), load(innovations, row, k))
                by_gain[row, j] = summed(direct) * sd
                by_decay[j] += gains[row, j] * summed(lagged) * sd
            for k in range(0, width, LANES):
                if is_observed:
                    u = times(load(innovations, row, k), 1 / sd)
                    for j in range(size):
                        u = plus_product(u, -gains[row, j], load(r, j, k))
                    store(innovations, row, k, u)
                else:
                    u = load(r, states[c, slots - 1], k)
                    store(r, states[c, slots - 1], k, 0.0)
                for slot in range(slots):
                    z, j = loadings[t, c, slot], states[c, slot]
                    store(r, j, k, plus_product(load(r, j, k), z, u))
    return by_gain, by_decay


@kernel
def smooth_covariances(
    schedule: Schedule, decay: Floats, passed: Gains, by_gain: Floats, by_variance: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Carry a function's derivatives by each K and F back to the noise and to the dynamics.

    For Σ log F this is the recursion of N, and the first result is D, the diagonal of Σ⁻¹. Then
    come those by φφ', Q and the first P, padded. An empty `by_gain` stands for zeros, and leaves
    the dynamics out.
    """
    actions, states, loadings = schedule
    gains, variances, filtered = passed
    size, slots, width = len(decay), states.shape[1], gains.shape[1]
    row, has_gradient, decays = len(variances), len(by_gain) > 0, _outer(decay)
    adjoint, by_decays, by_innovation = zeros(size, size), zeros(size, size), zeros(size, size)
    by_noise, half, z = np.empty(row), zeros(any_int(1), size), zeros(any_int(1), size)
    for t in range(len(actions) - 1, -1, -1):
        for k in range(0, width, LANES):
            for j in range(size):
                part = load(adjoint, j, k)
                if has_gradient:
                    cov = load(filtered, t * size + j, k)
                    store(by_innovation, j, k, plus_product(load(by_innovation, j, k), 1.0, part))
                    store(by_decays, j, k, plus_product(load(by_decays, j, k), cov, part))
                store(adjoint, j, k, times(part, load(decays, j, k)))
        for c in range(actions.shape[1] - 1, -1, -1):
            if actions[t, c] == SKIP:
                continue
            for k in range(0, width, LANES):
                store(z, 0, k, 0.0)
            for slot in range(slots):
                z[0, states[c, slot]] += loadings[t, c, slot]
            if actions[t, c] == CUMULATE:
                j = states[c, slots - 1]
                total = adjoint[j, j]
                for k in range(size):
                    half[0, k] = adjoint[j, k]
                    adjoint[j, k] = adjoint[k, j] = 0.0
                half[0, j] = 0.0
            else:
                row -= 1
                totals = times(0.0, 0.0)
                for k in range(0, width, LANES):
                    product = times(0.0, 0.0)
                    for j in range(size):
                        product = plus_product(product, gains[row, j], load(adjoint, j, k))
                    direct = times(0.0, 0.0)
                    if has_gradient:
                        direct = times(load(by_gain, row, k), 1 / variances[row])
                    store(half, 0, k, plus_product(times(direct, 0.5), -1.0, product))
                    product = plus_product(product, -1.0, direct)
                    totals = plus_product(totals, product, load(gains, row, k))
                total = by_noise[row] = by_variance[row] + summed(totals)
            for k in range(0, width, LANES):
                store(half, 0, k, plus_product(load(half, 0, k), total / 2, load(z, 0, k)))
            for k in range(0, width, LANES):
                for j in range(size):
                    part = plus_product(load(adjoint, j, k), z[0, j], load(half, 0, k))
                    store(adjoint, j, k, plus_product(part, half[0, j], load(z, 0, k)))
    return by_noise, by_decays, by_innovation, adjoint
