"""The log-Gaussian Cox likelihood in NumPy, the field integrated out."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from pointgap.models.compiled import kernel
from pointgap.models.cox import smoother
from pointgap.models.cox.filter import REACH, SPACING, TOLERANCE, filter_forward
from pointgap.models.cox.laplace import chain_of
from pointgap.models.cox.leave_out import log_predictives
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import DataError, warn
from pointgap.observations.tally import Tally

_FAR_REACH, _FINE_SPACING, _APART = 40.0, 0.8, 1e10


class Seen(NamedTuple):
    """The observed bins of a record."""

    counts: Floats
    steps: Floats
    """How many bins each lies after the one before."""
    log_exposure: Floats
    """The log of its watched length, in ordinary bins."""

    @staticmethod
    def of(*tallies: Tally) -> "Seen":
        """Return the observed bins. Each further series lies too far off for the field to reach."""
        columns: list[tuple[Floats, ...]] = []
        for tally in tallies:
            bins, before = tally.observed, -_APART * bool(columns)
            exposure = tally.watched[bins] * tally.lengths[bins]
            columns.append((tally.counts[bins], np.diff(bins, prepend=before), np.log(exposure)))
        return Seen(*map(np.concatenate, zip(*columns, strict=True)))

    @property
    def log_factorials(self) -> float:
        """The part of the log likelihood that no parameter touches, with its sign reversed."""
        return float(gammaln(self.counts + 1).sum())


@kernel
def log_kernel(
    counts: Floats, log_means: Floats, steps: Floats, sigma2: float, beta: float, slopes: Floats
) -> float:
    """Return the log likelihood but for the factorials; NaN if it cannot be computed.

    Unless `slopes` is empty, it gets the derivatives by each log mean, then by σ² and β.
    """
    if sigma2 == 0:
        total = 0.0
        for k in range(len(counts)):
            total += counts[k] * log_means[k] - np.exp(log_means[k])
        for k in range(len(slopes)):
            slopes[k] = counts[k] - np.exp(log_means[k]) if k < len(counts) else 0.0
        return total
    if not (sigma2 > 0 and beta > 0):
        return -np.inf
    chain = chain_of(counts, log_means, steps, sigma2, beta)
    filtered = filter_forward(chain, REACH, SPACING)
    if len(slopes) and np.isfinite(filtered.loglik):
        slopes[-2], slopes[-1] = smoother.gradient(chain, filtered, steps, slopes)
    return filtered.loglik


def refuse_unreachable(value: float, sigma2: float, beta: float) -> None:
    """Raise if the filter gave up."""
    if np.isnan(value):
        raise DataError(
            f"The field cannot be integrated out at sigma2={sigma2:.4g}, beta={beta:.4g}: it "
            "changes too slowly for these bins, or the mean is absurdly far from the counts. "
            "beta is per bin; check it, or use wider bins."
        )


def checked_loglik(seen: Seen, log_mu0: Floats, sigma2: float, beta: float) -> float:
    """Return the log likelihood, and warn if finer and wider nodes do not confirm it."""
    arguments = seen.counts, log_mu0 + seen.log_exposure, seen.steps, sigma2, beta
    value = log_kernel(*arguments, np.empty(0))
    refuse_unreachable(value, sigma2, beta)
    if sigma2:
        finer = filter_forward(chain_of(*arguments), REACH + 8, _FINE_SPACING).loglik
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
    chain = chain_of(counts, log_means, steps, sigma2, beta)
    filtered = filter_forward(chain, _FAR_REACH, _FINE_SPACING)
    refuse_unreachable(filtered.loglik, sigma2, beta)
    terms = log_predictives(chain, filtered)
    for k in np.flatnonzero(np.isnan(terms)):
        others, apart = (
            np.arange(len(counts)) != k,
            np.diff(np.delete(np.cumsum(steps), k), prepend=0),
        )
        without = chain_of(counts[others], log_means[others], apart, sigma2, beta)
        terms[k] = filtered.loglik - filter_forward(without, _FAR_REACH, _FINE_SPACING).loglik
    return np.asarray(terms - gammaln(counts + 1))
