"""Point estimates of a log-Gaussian Cox process: maximum likelihood, and the paper's contrast."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from pointgap.inference.cox.likelihood import LEAST_SIGMA2, Objective, regression, rough_field
from pointgap.inference.maximise import Peak, warn_unless_maximum
from pointgap.inference.results import PointEstimate
from pointgap.models.cox.field import Field
from pointgap.models.cox.likelihood import checked_loglik
from pointgap.models.cox.process import Parts
from pointgap.models.design.binned import BinnedDesign, terms_on
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import DataError, warn, whole_number

_SLOW_BETA, _UNCORRELATED = 0.02, 3.0
_REJECTED = 20.0
_CONTRAST_BOUNDS = {"sigma2": (1e-6, 50.0), "beta": (1e-4, 12.0)}


def maximum_likelihood(
    design: BinnedDesign, parts: Parts, rng: np.random.Generator
) -> PointEstimate:
    """Maximise the likelihood with the field integrated out exactly."""
    _refuse_all_zeros(design, parts.field)
    plain, plain_peak = regression(design)
    if not parts.field.exists or not (design.terms or parts.field.free):
        return _at_peak(plain, plain_peak, parts, len(plain_peak.point))

    full = Objective(design, parts.field)
    guess = rough_field(design, plain.log_means(plain_peak.point)) | parts.field.fixed
    guesses = [guess]
    if "beta" in parts.field.free:  # A slow field and a quick one can each be a peak.
        guesses.append(guess | {"beta": _SLOW_BETA})
    starts = [full.point_with(each, plain_peak.point) for each in guesses]
    peak = max((full.climb(start, guess["sigma2"]) for start in starts), key=lambda p: p.value)
    if "sigma2" in parts.field.free and (
        peak.value < plain_peak.value + 1e-3 or full.values(peak.point)["sigma2"] < 2 * LEAST_SIGMA2
    ):
        warn(
            "The counts vary no more than Poisson ones would: sigma2 is estimated as 0, and beta "
            "has no meaning. The result is that of the plain regression, sigma2=0."
        )
        return _at_peak(plain, plain_peak, parts, len(peak.point))
    return _at_peak(full, peak, parts, len(peak.point))


def _refuse_all_zeros(design: BinnedDesign, field: Field) -> None:
    if (design.terms or field.free) and not design.seen.counts.any():
        raise DataError(
            "Every observed count is zero, so the likelihood is greatest at a mean of 0. "
            "pg.fit gives a posterior, which bounds the mean."
        )


def _at_peak(objective: Objective, peak: Peak, parts: Parts, estimated: int) -> PointEstimate:
    """Return the estimate, with standard errors by the delta method, and warn of any doubt."""
    values = objective.values(peak.point)
    has_unlearnt = _warn_of_unlearnt(objective, peak)
    if values.get("beta", 0) > _UNCORRELATED:
        warn(
            "Neighbouring bins are all but uncorrelated, so beta is only known to be large. "
            "The other estimates stand; fix beta=10 to say so yourself."
        )
    elif not has_unlearnt:
        warn_unless_maximum(peak, logarithms=objective.of_field)

    errors = np.array([peak.stderr(gradient) for gradient in objective.jacobian])
    stderr = dict(zip(objective.field.free, errors[objective.of_field].tolist(), strict=True))
    stderr |= objective.design.entries(errors[objective.of_mean])
    for name in stderr.keys() & {"mu0", "sigma2", "beta"}:  # Those were the errors of their logs.
        stderr[name] *= values[name]
    if "sigma2" in parts.field.free and not objective.field.exists:
        values["sigma2"] = 0.0
        stderr |= {"sigma2": np.nan, "beta": np.nan}
    return _point_estimate(objective.design, parts, values, stderr, estimated)


def _warn_of_unlearnt(objective: Objective, peak: Peak) -> bool:
    """Name the coefficients that the record leaves open, and return whether there are any."""
    design, axes = objective.design, objective.of_mean
    jacobian = objective.jacobian[axes, axes]
    variances = design.by_term(np.diagonal(jacobian @ peak.covariance[axes, axes] @ jacobian.T))
    loose = [name for name, v in variances.items() if np.any(v > (10 * design.spreads[name]) ** 2)]
    if loose:
        warn(
            f"The record does not determine {', '.join(sorted(loose))}: some level is never "
            "observed, has only zeros, or repeats another term. Disregard those coefficients, or "
            "use pg.fit."
        )
    return bool(loose)


def _point_estimate(
    design: BinnedDesign,
    parts: Parts,
    values: Mapping[str, Any],
    stderr: Mapping[str, float],
    estimated: int,
) -> PointEstimate:
    """Return the estimate with these `values`, each entry of a vector under its own name."""
    histogram = design.histograms[0]
    mean = parts.mean.settled(design.histograms, {t.name: values[t.name] for t in design.terms})
    field = Field.of(*(values.get(name, given) for name, given in parts.field._asdict().items()))
    params: dict[str, float] = {}
    for term in terms_on(histogram, mean):
        if term.name != "mu0" or np.ndim(term.given) == 0:
            params |= dict(zip(term.entries, np.ravel(term.given).tolist(), strict=True))
    params["sigma2"] = field.sigma2
    if parts.field.exists:
        params["beta"] = field.beta if field.exists else np.nan
    return PointEstimate(
        params,
        {name: stderr.get(name, 0.0) for name in params},
        checked_loglik(design.seen, design.log_mu0(values)[design.observed], *field.at({})),
        estimated,
        Parts(mean, field, histogram.width.argument).process(),
    )


def minimum_contrast(
    design: BinnedDesign, parts: Parts, rng: np.random.Generator, *, lags: int = 14
) -> PointEstimate:
    """Fit μ₀ by Poisson regression, then σ² and β by moments; no standard errors."""
    _refuse_all_zeros(design, parts.field)
    lags = whole_number("lags", lags)
    objective, peak = regression(design)
    _warn_of_unlearnt(objective, peak)
    values = objective.values(peak.point)
    if parts.field.free:
        ratios = np.full(len(design.offset), np.nan)
        ratios[design.observed] = design.seen.counts / np.exp(objective.log_means(peak.point))
        found = _closest_field(pair_correlation(ratios, min(lags, len(ratios))), parts.field)
        if _decay_is_measured(*parts.field.at(found), min(lags, len(ratios))):
            _warn_if_unlikely(Objective(design.fixed_at(values), parts.field), found)
        else:
            warn(
                "The pair correlation shows no decay that these lags can measure, so minimum "
                "contrast does not determine sigma2 and beta. Change lags=, or use the default "
                "method."
            )
        values |= found
    names = [*(entry for term in design.terms for entry in term.entries), *parts.field.free]
    estimated = len(peak.point) + len(parts.field.free)
    return _point_estimate(design, parts, values, dict.fromkeys(names, np.nan), estimated)


def pair_correlation(ratios: Floats, lags: int) -> Floats:
    """Return the mean of r[i] r[i - ν] over the pairs that are not NaN, for ν from 1 to `lags`."""
    products = (ratios[lag:] * ratios[:-lag] for lag in range(1, lags + 1))
    return np.array([np.nanmean(row) if np.isfinite(row).any() else np.nan for row in products])


def _closest_field(observed: Floats, field: Field) -> dict[str, float]:
    """Minimise Σ (observed[ν] - exp(σ² exp(-β ν)))² over the free parameters."""
    names, lags = field.free, np.flatnonzero(np.isfinite(observed)) + 1
    if len(lags) < len(names):
        raise DataError(
            "Too few pairs of observed bins lie within lags= of each other. Raise it, or use "
            "pg.fit."
        )

    def named(logs: Floats) -> dict[str, float]:
        return dict(zip(names, np.exp(logs).tolist(), strict=True))

    def residuals(logs: Floats) -> Floats:
        sigma2, beta = field.at(named(logs))
        return np.asarray(observed[lags - 1] - np.exp(sigma2 * np.exp(-beta * lags)))

    bounds = np.log([_CONTRAST_BOUNDS[name] for name in names]).T
    tolerances = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-13)
    nearest_covariance = np.log(max(observed[lags[0] - 1], 1.01))
    fits = []
    for beta in (0.02, 0.3, 1.5):
        start = {"sigma2": min(nearest_covariance * np.exp(beta), 40), "beta": beta}
        logs = np.log([start[name] for name in names])
        fits.append(least_squares(residuals, logs, bounds=bounds, **tolerances))
    return named(min(fits, key=lambda fit: fit.cost).x)


def _decay_is_measured(sigma2: float, beta: float, lags: int) -> bool:
    return bool(sigma2 * np.exp(-beta) >= 1e-3 and 0.01 / lags <= beta <= _UNCORRELATED)


def _warn_if_unlikely(objective: Objective, found: Mapping[str, float]) -> None:
    """Moments are noisy: say so when the likelihood, at the same mean, rejects their answer."""
    point = objective.point_with(found, np.zeros(0))
    best = objective.climb(point, 0.0)
    drop = best.value - objective.value_and_gradient(point)[0]
    if not drop < _REJECTED:
        likelier = ", ".join(f"{name}={x:.3g}" for name, x in objective.values(best.point).items())
        warn(
            "Minimum contrast is far off on this record: the log likelihood is higher by "
            f"{drop:.0f} at {likelier}. Use the default method."
        )
