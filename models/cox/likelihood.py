"""The log-Gaussian Cox likelihood in NumPy, the field integrated out."""

import numpy as np
from scipy.special import gammaln

from pointgap.models.compiled import kernel
from pointgap.models.cox.solver import smoother
from pointgap.models.cox.solver.filter import REACH, SPACING, TOLERANCE, filter_forward
from pointgap.models.cox.solver.laplace import state_space
from pointgap.models.cox.solver.leave_out import log_predictives
from pointgap.models.design.binned import ObservedBins
from pointgap.models.interrupts import checkpoint, interruptibly
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import DataError, warn

_FAR_REACH, _FINE_SPACING = 40.0, 0.8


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
        derivatives[-2], derivatives[-1] = smoother.gradient(model, filtered, steps, derivatives)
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
    terms = log_predictives(model, filtered)
    for k in np.flatnonzero(np.isnan(terms)):
        checkpoint()
        others, apart = (
            np.arange(len(counts)) != k,
            np.diff(np.delete(np.cumsum(steps), k), prepend=0),
        )
        without = state_space(counts[others], log_means[others], apart, sigma2, beta)
        terms[k] = filtered.loglik - filter_forward(without, _FAR_REACH, _FINE_SPACING).loglik
    return np.asarray(terms - gammaln(counts + 1))
