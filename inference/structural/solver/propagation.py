"""Expectation propagation (Minka 2001), with all sites updated at once.

The formulas are those of Rasmussen and Williams (2006), sections 3.6 and 5.4.2. Each site
stands for a count and its heavy-tailed noise together. Means and variances are matched, not
modes and curvatures, which is what spares rare counts the bias of Laplace's method.
"""

import math
from typing import NamedTuple

import numpy as np

from pointgap.inference.structural.solver.gaussian import LinearFit, Sites
from pointgap.inference.structural.solver.rows import Rows, System, Tilted
from pointgap.models.compiled import kernel
from pointgap.observations.arrays import Floats

_LEAST_PRECISION, _SLOWEST, _FASTEST = 1e-6, 0.04, 0.9


class Cavities(NamedTuple):
    """The law of each η given the other observations."""

    mean: Floats
    variance: Floats


class SiteUpdate(NamedTuple):
    """The next sites, and what their damping remembers."""

    sites: Sites
    steps: Floats
    """The share of the way to its match that each site went, in natural parameters."""
    moves: Floats
    """Site by 2: the whole way, in the marginal's mean and in its spread."""
    mismatch: float
    """Σ KL between the marginals under the old sites and the matched ones; 0 at convergence."""


class Approximation(NamedTuple):
    """One sweep's result."""

    fit: LinearFit
    cavities: Cavities
    tilted: Tilted
    update: SiteUpdate
    log_evidence: float
    """log p(counts | system)."""

    @property
    def mismatch(self) -> float:
        """That of the update."""
        return self.update.mismatch

    @property
    def excess(self) -> Floats:
        """How much wider than its cavity each tilted law is, in variance. No site matches that."""
        return np.asarray(self.cavities.variance**2 * np.maximum(-self.tilted.curvature, 0))


@kernel
def _matched(last: SiteUpdate, cavities: Cavities, tilted: Tilted) -> SiteUpdate:
    """Move each site towards the one that gives its η the tilted mean and variance.

    An outlier can ask for a negative precision. It gets none, and its mean is still matched.
    Outliers that explain each other away take turns for ever, so a site that turns back is slowed.
    """
    values, variances = last.sites.values.copy(), last.sites.variances.copy()
    steps, moves, mismatch = last.steps.copy(), np.empty_like(last.moves), 0.0
    for i in range(len(values)):
        mean, variance = cavities.mean[i], cavities.variance[i]
        curvature = min(max(tilted.curvature[i], _LEAST_PRECISION), (1 - 1e-9) / variance)
        value, noise = mean + tilted.gradient[i] / curvature, 1 / curvature - variance
        old, new = variances[i] / (variance + variances[i]), noise * curvature
        excess_gradient = tilted.gradient[i] - (values[i] - mean) / (variance + variances[i])
        shift, spread = (
            excess_gradient * math.sqrt(variance / (old + new)),
            (new - old) / (new + old),
        )
        mismatch += shift**2 + spread**2
        turns = shift * last.moves[i, 0] + spread * last.moves[i, 1] < -1e-3 * steps[i] ** 2
        steps[i] = max(steps[i] * 0.5, _SLOWEST) if turns else min(steps[i] * 1.15, _FASTEST)
        moves[i, 0], moves[i, 1] = shift, spread
        stays, goes = (1 - steps[i]) / variances[i], steps[i] / noise
        values[i], variances[i] = (
            (stays * values[i] + goes * value) / (stays + goes),
            1 / (stays + goes),
        )
    return SiteUpdate(Sites(values, variances), steps, moves, mismatch)


def first_sites(rows: Rows) -> SiteUpdate:
    """Return sites from the counts alone: one step of iteratively reweighted least squares."""
    rates = np.array([member.series.log_rate for member in rows.model.members] + [0.0])
    expected = np.exp(rates[rows.channels] + rows.offsets)
    counts, is_shock = rows.guesses, rows.counts < 0
    guess = (counts + 0.5) / (1 + 0.5 / expected)
    values = np.log(guess) + (counts - guess) / guess.clip(0.2) - rows.offsets
    sites = Sites(np.where(is_shock, 0.0, values), np.where(is_shock, 0.3, 1 / guess + 0.02))
    return SiteUpdate(sites, np.full(len(rows), 0.6), np.zeros((len(rows), 2)), np.inf)


def cavities_of(fit: LinearFit) -> Cavities:
    """Return the law of each η given the other sites."""
    values, variances = fit.sites
    spread = 1 / fit.precisions
    return Cavities(values - fit.weights * spread, np.maximum(spread - variances, 1e-10))


def sweep(rows: Rows, system: System, last: SiteUpdate, keep: bool = False) -> Approximation:
    """Return the cavities under the last update's sites, and what follows from them."""
    fit = LinearFit(rows, system, last.sites, keep)
    cavities = cavities_of(fit)
    tilted = rows.tilt(system, *cavities)
    log_sites = (np.log(fit.precisions).sum() - fit.weights / fit.precisions @ fit.weights) / 2
    log_evidence = float(fit.log_density + tilted.log_mass.sum() - log_sites)
    return Approximation(fit, cavities, tilted, _matched(last, cavities, tilted), log_evidence)


def propagate(
    rows: Rows,
    system: System,
    last: SiteUpdate,
    tolerance: float = 1e-4,
    sweeps: int = 80,
    keep: bool = False,
) -> Approximation:
    """Sweep until the mismatch is under `tolerance`. With `keep`, the fit has a gradient."""
    result = sweep(rows, system, last, keep)
    for _ in range(sweeps - 1):
        if result.mismatch < tolerance:
            break
        last = result.update
        del result  # Its arrays are the largest that there are.
        result = sweep(rows, system, last, keep)
    return result
