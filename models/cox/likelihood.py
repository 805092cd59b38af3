"""The log-Gaussian Cox likelihood, the field integrated out: in all, and count by count."""

import math

import numpy as np
from scipy.special import gammaln

from pointgap.models.compiled import any_int, kernel
from pointgap.models.counts.poisson import poisson_lognormal
from pointgap.models.cox.filter import (
    REACH,
    SPACING,
    TOLERANCE,
    Filtered,
    StateSpace,
    apply_transition,
    backward_link,
    filter_forward,
    loglik_gradient,
    scaled_innovations,
    state_space,
    workspace,
)
from pointgap.models.design.binned import ObservedBins
from pointgap.models.interrupts import checkpoint, interruptibly
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import DataError, warn

_FAR_REACH, _FINE_SPACING = 40.0, 0.8
_MOST_AT_EDGE = 1e-8


@kernel
def log_kernel(
    counts: Floats,
    log_means: Floats,
    steps: Floats,
    sigma2: float,
    beta: float,
    derivatives: Floats,
) -> float:
    """Return the log likelihood but for the factorials; NaN if it cannot be computed.

    Unless `derivatives` is empty, it gets the derivatives by each log mean, then by σ² and β.
    """
    if sigma2 == 0:
        total = 0.0
        for k in range(len(counts)):
            total += counts[k] * log_means[k] - np.exp(log_means[k])
        for k in range(len(derivatives)):
            derivatives[k] = counts[k] - np.exp(log_means[k]) if k < len(counts) else 0.0
        return total
    if not (sigma2 > 0 and beta > 0):
        return -np.inf
    model = state_space(counts, log_means, steps, sigma2, beta)
    filtered = filter_forward(model, REACH, SPACING)
    if len(derivatives) and np.isfinite(filtered.loglik):
        derivatives[-2], derivatives[-1] = loglik_gradient(model, filtered, steps, derivatives)
    return filtered.loglik


def refuse_unreachable(value: float, sigma2: float, beta: float) -> None:
    """Raise if the filter gave up."""
    if np.isnan(value):
        raise DataError(
            f"The field cannot be integrated out at sigma2={sigma2:.4g}, beta={beta:.4g}: it "
            "changes too slowly for these bins, or the mean is absurdly far from the counts. "
            "beta is per bin; check it, or use wider bins."
        )


def checked_loglik(seen: ObservedBins, log_mu0: Floats, sigma2: float, beta: float) -> float:
    """Return the log likelihood, and warn if finer and wider nodes do not confirm it."""
    arguments = seen.counts, log_mu0 + seen.log_exposure, seen.steps, sigma2, beta
    value = interruptibly(seen.are_many, log_kernel, *arguments, np.empty(0))
    refuse_unreachable(value, sigma2, beta)
    if sigma2:
        finer = interruptibly(
            seen.are_many, filter_forward, state_space(*arguments), REACH + 8, _FINE_SPACING
        ).loglik
        if abs(finer - value) > TOLERANCE * len(seen.counts) + 1e-14 * seen.log_factorials:
            warn(
                f"The integral over the field did not reach its tolerance at sigma2={sigma2:.4g}, "
                f"beta={beta:.4g}: the log likelihood may be off by {abs(finer - value):.1g}."
            )
        value = finer if np.isfinite(finer) else value
    return value - seen.log_factorials


def leave_one_out(
    counts: Floats, log_means: Floats, steps: Floats, sigma2: float, beta: float
) -> Floats:
    """Return log p(count | the other counts) for each observed bin, the field integrated out."""
    if sigma2 == 0:
        return np.asarray(counts * log_means - np.exp(log_means) - gammaln(counts + 1))
    model = state_space(counts, log_means, steps, sigma2, beta)
    filtered = filter_forward(model, _FAR_REACH, _FINE_SPACING)
    refuse_unreachable(filtered.loglik, sigma2, beta)
    terms = _log_predictives(model, filtered)
    for k in np.flatnonzero(np.isnan(terms)):
        checkpoint()
        others = np.arange(len(counts)) != k
        apart = np.diff(np.delete(np.cumsum(steps), k), prepend=0)
        without = state_space(counts[others], log_means[others], apart, sigma2, beta)
        terms[k] = filtered.loglik - filter_forward(without, _FAR_REACH, _FINE_SPACING).loglik
    return np.asarray(terms - gammaln(counts + 1))


@kernel
def _backward_pass(model: StateSpace, filtered: Filtered) -> tuple[Floats, Floats]:
    """Return all that comes after each node, with the node's own weight and without."""
    _, _, lowest, spacing, firsts, weights, _ = filtered
    weighted, after, work = np.empty(len(weights)), np.ones(len(weights)), workspace()
    for k in range(len(lowest) - 1, -1, -1):
        first, middle = firsts[k], firsts[k + 1]
        if k + 1 < len(lowest):
            shift, along, across = backward_link(model, lowest, spacing, k)
            apply_transition(
                weighted,
                middle,
                firsts[k + 2] - middle,
                after,
                first,
                middle - first,
                shift,
                along,
                across,
                work,
            )
        mass = 0.0
        for j in range(first, middle):
            mass += weights[j] * after[j]
        for j in range(first, middle):
            weighted[j] = weights[j] * after[j] / mass
    return weighted, after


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
def _log_predictives(model: StateSpace, filtered: Filtered) -> Floats:
    """Return log p(count | all the other counts) but for its factorial; NaN where it takes a refit.

    Without bin k its neighbours are linked directly, and on their own nodes, if those reach.
    """
    counts, offset, rho, variance = model
    _, centre, lowest, spacing, firsts, weights, forward = filtered
    weighted, after = _backward_pass(model, filtered)
    size, zero, work = len(counts), any_int(0), workspace()
    scaled = scaled_innovations(model, centre.mode)
    out = np.empty(len(counts))
    before = np.empty(len(after))
    for k in range(size):
        i, scale = max(k - 1, 0), 1 / np.sqrt(variance[k])
        first, count, earlier = firsts[k], firsts[k + 1] - firsts[k], firsts[k] - firsts[i]
        left = forward[firsts[i] : first] if k else np.ones(1)
        shift, along = (lowest[k] - rho[k] * lowest[i]) * scale, -rho[k] * spacing[i] * scale
        apply_transition(
            left, zero, len(left), before, first, count, shift, along, spacing[k] * scale, work
        )
        joint = 0.0
        for j in range(first, first + count):
            joint += before[j] * weights[j] * after[j]
        out[k] = (
            np.log(joint * spacing[k] * scale)
            - math.log(2 * math.pi) / 2
            - scaled[k] ** 2 * variance[k] / 2
        )
        out[k] += counts[k] * (offset[k] + centre.mode[k]) - centre.intensity[k]

        is_last, direct = k + 1 == size, rho[k] * rho[k + 1]
        wide = variance[k + 1] + rho[k + 1] ** 2 * variance[k]
        strain = (scaled[k + 1] * variance[k + 1] + rho[k + 1] * scaled[k] * variance[k]) / wide
        if earlier:
            left, top = _tilted(filtered, i, forward, direct * strain - rho[k] * scaled[k])
            out[k] -= top
        if is_last:
            out[k] -= _log_total(left, np.ones(len(left)))
            continue
        right, top = _tilted(filtered, k + 1, weighted, scaled[k + 1] - strain)
        scale, from_left, from_right = 1 / np.sqrt(wide), np.empty(len(right)), np.empty(len(left))
        shift = (lowest[k + 1] - direct * lowest[i]) * scale
        along, across = -direct * spacing[i] * scale, spacing[k + 1] * scale
        apply_transition(
            left, zero, len(left), from_left, zero, len(right), shift, along, across, work
        )
        apply_transition(
            right, zero, len(right), from_right, zero, len(left), shift, across, along, work
        )
        out[k] -= top + (_log_total(right, from_left) + _log_total(left, from_right)) / 2
        out[k] += (
            strain**2 * wide - scaled[k + 1] ** 2 * variance[k + 1] + np.log(wide / variance[k + 1])
        ) / 2
    return out


@kernel
def forecasts(model: StateSpace) -> tuple[Floats, Floats, Floats]:
    """Given earlier counts, return each log intensity's mean and variance, and log p(count).

    The exact filter's nodes follow the field given all the counts, so they cannot look ahead. Here
    the field given the past is kept as a normal law, matched in mean and variance after each count.
    """
    counts, offset, rho, variance = model
    means, variances, logs = np.empty(len(counts)), np.empty(len(counts)), np.empty(len(counts))
    mean = spread = 0.0
    for k in range(len(counts)):
        mean, spread = rho[k] * mean, rho[k] ** 2 * spread + variance[k]
        means[k], variances[k] = offset[k] + mean, spread
        logs[k], gradient, curvature = poisson_lognormal(counts[k], means[k], spread)
        mean += spread * gradient
        spread = max(spread - spread**2 * curvature, 0.0)
    return means, variances, logs
