"""The paper's estimator: Poisson regression for μ₀, then minimum contrast for σ² and β."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from pointgap.inference.cox.estimation import (
    design_for_estimate,
    point_estimate,
    warn_of_unlearnt,
)
from pointgap.inference.cox.objective import Objective, regression
from pointgap.inference.results import PointEstimate
from pointgap.models.cox.process import LogGaussianCox, parts_of
from pointgap.models.design.binned import BinnedDesign
from pointgap.observations.arrays import Floats
from pointgap.observations.counts import Counts
from pointgap.observations.errors import DataError, warn, whole_number

_REJECTED = 20.0
_BOUNDS = {"sigma2": (1e-6, 50.0), "beta": (1e-4, 12.0)}


def pair_correlation(ratios: Floats, lags: int) -> Floats:
    """Return the mean of r[i] r[i - ν] over the pairs that are not NaN, for ν from 1 to `lags`."""
    products = (ratios[lag:] * ratios[:-lag] for lag in range(1, lags + 1))
    return np.array([np.nanmean(row) if np.isfinite(row).any() else np.nan for row in products])


def _closest_field(observed: Floats, fixed: dict[str, float]) -> tuple[dict[str, float], bool]:
    """Minimise Σ (observed[ν] - exp(σ² exp(-β ν)))² over the free parameters.

    Also says whether the minimum determines them.
    """
    names, lags = (
        [name for name in _BOUNDS if name not in fixed],
        np.flatnonzero(np.isfinite(observed)),
    )
    if len(lags) < len(names):
        raise DataError(
            "Too few pairs of observed bins lie within lags= of each other. Raise it, or use "
            "pg.fit."
        )

    def residuals(logs: Floats) -> Floats:
        field = fixed | dict(zip(names, np.exp(logs), strict=True))
        return np.asarray(
            observed[lags] - np.exp(field["sigma2"] * np.exp(-field["beta"] * (lags + 1)))
        )

    bounds, first = (
        np.log([_BOUNDS[name] for name in names]).T,
        np.log(max(observed[lags[0]], 1.01)),
    )
    starts = ({"sigma2": min(first * np.exp(beta), 40), "beta": beta} for beta in (0.02, 0.3, 1.5))
    fits = (
        least_squares(
            residuals,
            np.log([start[name] for name in names]),
            bounds=bounds,
            xtol=1e-13,
            ftol=1e-13,
            gtol=1e-13,
        )
        for start in starts
    )
    best = min(fits, key=lambda fit: fit.cost)
    found = dict(zip(names, np.exp(best.x).tolist(), strict=True))
    field = fixed | found
    if (
        field["sigma2"] * np.exp(-field["beta"]) < 1e-3
        or field["beta"] > 3
        or field["beta"] < 0.01 / len(observed)
    ):
        warn(
            "The pair correlation shows no decay that these lags can measure, so minimum contrast "
            "does not determine sigma2 and beta. Change lags=, or use the default method."
        )
        return found, False
    return found, True


def _warn_if_unlikely(
    design: BinnedDesign,
    coefficients: dict[str, Any],
    field: dict[str, float],
    fixed: dict[str, float],
) -> None:
    """Moments are noisy: say so when the likelihood, at the same mean, rejects their answer."""
    objective = Objective(replace(design, offset=design.log_mu0(coefficients), terms=[]), fixed)
    point = np.log([field[name] for name in objective.field_names])
    best = objective.climb(point, 0.0)
    if not (drop := best.value - objective.value_and_gradient(point)[0]) < _REJECTED:
        likelier = ", ".join(
            f"{name}={value:.3g}" for name, value in objective.values(best.point).items()
        )
        warn(
            "Minimum contrast is far off on this record: the log likelihood is higher by "
            f"{drop:.0f} at {likelier}. Use the default method."
        )


def minimum_contrast(
    data: Counts, process: LogGaussianCox, rng: np.random.Generator, *, lags: int = 14
) -> PointEstimate:
    """Estimate by moments, leaving out every pair that touches a gap; no standard errors."""
    design, lags = design_for_estimate(data, process), whole_number("lags", lags)
    objective, peak = regression(design)
    warn_of_unlearnt(objective, peak)
    values, fixed = objective.values(peak.point), parts_of(process).field.fixed
    if len(fixed) < 2:
        ratios = np.full(len(design.offset), np.nan)
        ratios[design.histogram.observed] = design.seen.counts / np.exp(
            objective.log_means(peak.point)
        )
        field, is_determined = _closest_field(
            pair_correlation(ratios, min(lags, len(ratios))), fixed
        )
        if is_determined:
            _warn_if_unlikely(design, values, field, fixed)
        values |= field
    names = [*(entry for term in design.terms for entry in term.entries), *values]
    stderr = dict.fromkeys(names, np.nan)
    return point_estimate(design, process, values, stderr, len(peak.point) + 2 - len(fixed))
