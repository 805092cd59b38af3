"""The Kalman filter and smoother, taking one scalar observation at a time.

See Durbin and Koopman (2012), sections 4.3 to 4.5 and 6.4, whose letters these are. The
transition is diagonal. The covariances do not depend on the data, so they have a pass of their
own, and any number of columns then go through the filter together. The backward passes are the
adjoints of the forward ones, and so also give the gradient of the log likelihood.
"""

from typing import NamedTuple

import numpy as np

from pointgap.models.compiled import kernel, summing_kernel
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
    """K, observation by state."""
    variances: Floats
    """F, of each innovation."""
    filtered: Floats
    """P at the end of each bin; empty unless a gradient is wanted."""


@kernel
def filter_covariances(schedule: Schedule, law: Dynamics, noise: Floats, keep: bool) -> Gains:
    """Run F = z'Pz + noise, K = Pz / F, P ← P - KK'F, and between bins P ← φφ' ∘ P + Q."""
    actions, states, loadings = schedule
    decay, innovation, initial = law
    size, slots = len(decay), states.shape[1]
    gains, variances = np.empty((len(noise), size)), np.empty(len(noise))
    filtered = np.empty((len(actions) if keep else 0, size, size))
    cov, cross, row = initial.copy(), np.empty(size), 0
    for t in range(len(actions)):
        for c in range(actions.shape[1]):
            if actions[t, c] == SKIP:
                continue
            cross[:] = 0.0
            for slot in range(slots):
                z, j = loadings[t, c, slot], states[c, slot]
                for k in range(size):
                    cross[k] += z * cov[j, k]
            variance = 0.0
            for slot in range(slots):
                variance += loadings[t, c, slot] * cross[states[c, slot]]
            if actions[t, c] == CUMULATE:
                j = states[c, slots - 1]
                for k in range(size):
                    cov[j, k] = cov[k, j] = cross[k]
                cov[j, j] = variance
                continue
            variances[row] = variance + noise[row]
            precision = 1 / variances[row]
            for j in range(size):
                own = cross[j]
                gains[row, j] = own * precision
                for k in range(size):
                    cov[j, k] -= own * cross[k] * precision
            row += 1
        for j in range(size):
            if keep:
                for k in range(size):
                    filtered[t, j, k] = cov[j, k]
            own = decay[j]
            for k in range(size):
                cov[j, k] = own * decay[k] * cov[j, k] + innovation[j, k]
    return Gains(gains, variances, filtered)


@kernel
def filter_columns(schedule: Schedule, decay: Floats, passed: Gains, columns: Floats) -> Floats:
    """Return the standardised innovations v / √F, where v = y - z'a and a ← a + Kv."""
    actions, states, loadings = schedule
    gains, variances, _ = passed
    size, slots, width = len(decay), states.shape[1], columns.shape[1]
    result, mean, v, row = np.empty_like(columns), np.zeros((size, width)), np.empty(width), 0
    for t in range(len(actions)):
        for c in range(actions.shape[1]):
            if actions[t, c] == SKIP:
                continue
            v[:] = 0.0
            for slot in range(slots):
                z, j = loadings[t, c, slot], states[c, slot]
                if z != 0:
                    for k in range(width):
                        v[k] += z * mean[j, k]
            if actions[t, c] == CUMULATE:
                for k in range(width):
                    mean[states[c, slots - 1], k] = v[k]
                continue
            scale = 1 / np.sqrt(variances[row])
            for k in range(width):
                v[k] = columns[row, k] - v[k]
                result[row, k] = v[k] * scale
            for j in range(size):
                gain = gains[row, j]
                for k in range(width):
                    mean[j, k] += gain * v[k]
            row += 1
        for j in range(size):
            own = decay[j]
            for k in range(width):
                mean[j, k] *= own
    return result


@summing_kernel
def smooth_columns(
    schedule: Schedule, decay: Floats, passed: Gains, innovations: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return Σ⁻¹ columns, by u = v / F - K'r and r ← r + zu.

    If the covariances were kept, the derivatives of -½ Σ v² / F by each gain and by the decays
    follow it.
    """
    actions, states, loadings = schedule
    gains, variances, filtered = passed
    size, slots, width = len(decay), states.shape[1], innovations.shape[1]
    result, r, u = np.empty_like(innovations), np.zeros((size, width)), np.empty(width)
    row, has_gradient = len(variances), len(filtered) > 0
    by_gain, by_decay = np.zeros((row if has_gradient else 0, size)), np.zeros(size)
    later = np.zeros((size, width))  # Σ φ^(s - t) r(s), which spares keeping every a(t).
    for t in range(len(actions) - 1, -1, -1):
        for j in range(size):
            own = decay[j]
            if has_gradient:
                for k in range(width):
                    later[j, k] = own * later[j, k] + r[j, k]
            for k in range(width):
                r[j, k] *= own
        for c in range(actions.shape[1] - 1, -1, -1):
            if actions[t, c] == SKIP:
                continue
            if actions[t, c] == CUMULATE:
                j = states[c, slots - 1]
                for k in range(width):
                    u[k], r[j, k] = r[j, k], 0.0
            else:
                row -= 1
                sd = np.sqrt(variances[row])
                scale = 1 / sd
                for k in range(width):
                    u[k] = innovations[row, k] * scale
                for j in range(size):
                    gain = gains[row, j]
                    for k in range(width):
                        u[k] -= gain * r[j, k]
                    if has_gradient:
                        direct = lagged = 0.0
                        for k in range(width):
                            direct += r[j, k] * innovations[row, k]
                            lagged += later[j, k] * innovations[row, k]
                        by_gain[row, j] = direct * sd
                        by_decay[j] += gain * lagged * sd
                for k in range(width):
                    result[row, k] = u[k]
            for slot in range(slots):
                z, j = loadings[t, c, slot], states[c, slot]
                if z != 0:
                    for k in range(width):
                        r[j, k] += z * u[k]
    return result, by_gain, by_decay


@summing_kernel
def smooth_covariances(
    schedule: Schedule, decay: Floats, passed: Gains, by_gain: Floats, by_variance: Floats
) -> tuple[Floats, Dynamics]:
    """Carry a function's derivatives by each K and F back to the noise and to the dynamics.

    For Σ log F this is the recursion of N, and the first result is D, the diagonal of Σ⁻¹. An
    empty `by_gain` stands for zeros, and leaves the derivatives by the dynamics out.
    """
    actions, states, loadings = schedule
    gains, variances, filtered = passed
    size, slots, row = len(decay), states.shape[1], len(variances)
    by_noise, by_decay, by_innovation = np.empty(row), np.zeros(size), np.zeros((size, size))
    adjoint, half, has_gradient = np.zeros((size, size)), np.empty(size), len(by_gain) > 0
    for t in range(len(actions) - 1, -1, -1):
        for j in range(size):
            if has_gradient:
                for k in range(size):
                    by_innovation[j, k] += adjoint[j, k]
                    by_decay[j] += 2 * adjoint[j, k] * filtered[t, j, k] * decay[k]
            own = decay[j]
            for k in range(size):
                adjoint[j, k] *= own * decay[k]
        for c in range(actions.shape[1] - 1, -1, -1):
            if actions[t, c] == SKIP:
                continue
            if actions[t, c] == CUMULATE:
                j = states[c, slots - 1]
                total = adjoint[j, j]
                for k in range(size):
                    half[k] = adjoint[j, k]
                    adjoint[j, k] = adjoint[k, j] = 0.0
                half[j] = 0.0
            else:
                row -= 1
                total = by_variance[row]
                for j in range(size):
                    product = 0.0
                    for k in range(size):
                        product += adjoint[j, k] * gains[row, k]
                    own = by_gain[row, j] / variances[row] if has_gradient else 0.0
                    half[j] = own / 2 - product
                    total += (product - own) * gains[row, j]
                by_noise[row] = total
            for slot in range(slots):
                half[states[c, slot]] += total * loadings[t, c, slot] / 2
            for slot in range(slots):
                z, j = loadings[t, c, slot], states[c, slot]
                if z != 0:
                    for k in range(size):
                        adjoint[j, k] += z * half[k]
                    for k in range(size):
                        adjoint[k, j] += z * half[k]
    return by_noise, Dynamics(by_decay, by_innovation, adjoint)
