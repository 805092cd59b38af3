"""Tests of whether residuals are uniform and independent.

Each test has a few components that would be standard normal at the true parameters. Fitting takes
their covariance over the posterior out of them, so their posterior mean has I minus that left.
Where little is left it is known too poorly to divide by, and that direction counts for less.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.stats import chi2

from pointgap.inference.assessment.predictions import PairCorrelation, Residuals
from pointgap.observations.arrays import Floats

LEAST_JUDGED = 15
_LEAST_LEFT, _SHORT_LAGS, _LONGEST_LAG = 0.4, 3, 14


def _polynomials(uniforms: Floats, degree: int) -> Floats:
    """Return those of degree 1 and up that are orthonormal for a uniform number."""
    scales = np.sqrt(2 * np.arange(1, degree + 1) + 1)
    return np.asarray(legvander(2 * uniforms - 1, degree)[..., 1:] * scales)


def scores(uniforms: Floats) -> Floats:
    """Return the residuals with mean 0 and variance 1, lest a wrong law pass for a pattern."""
    centred = uniforms - uniforms.mean(axis=-1, keepdims=True)
    return np.asarray(centred / np.maximum(centred.std(axis=-1, keepdims=True), 1e-6))


def autocorrelations(uniforms: Floats) -> Floats:
    """Return the mean product of the scores at lags 1, 2, ..., along the last axis."""
    z, lags = scores(uniforms), range(1, min(_LONGEST_LAG, uniforms.shape[-1] // 3) + 1)
    return np.stack([np.mean(z[..., lag:] * z[..., :-lag], axis=-1) for lag in lags], axis=-1)


def _shape(uniforms: Floats) -> Floats:
    sums = [_polynomials(row, 5).sum(axis=0) for row in uniforms]
    return np.asarray(sums / np.sqrt(uniforms.shape[1]))


def _trend(uniforms: Floats) -> Floats:
    size = uniforms.shape[1]
    return np.asarray(
        scores(uniforms) @ _polynomials((np.arange(size) + 0.5) / size, 3) / np.sqrt(size)
    )


def _serial(uniforms: Floats) -> Floats:
    correlations = autocorrelations(uniforms)
    z = correlations * np.sqrt(uniforms.shape[1] - 1 - np.arange(correlations.shape[1]))
    pooled = z[:, _SHORT_LAGS:].sum(axis=1) / np.sqrt(z.shape[1] - _SHORT_LAGS)
    return np.column_stack([z[:, :_SHORT_LAGS], pooled])


def _p_value(components: Callable[[Floats], Floats], residuals: Residuals) -> float:
    own = components(residuals.uniforms)
    if residuals.simulated:
        usable = [row for row in residuals.simulated if len(row) >= LEAST_JUDGED]
        if len(usable) < len(residuals.simulated) / 4:
            return np.nan
        others = np.vstack([components(row[None]) for row in usable])
        mean, covariance = own[0] - others.mean(axis=0), np.cov(others.T)
        return float(chi2.sf(mean @ np.linalg.solve(covariance, mean), len(mean)))
    left, directions = np.linalg.eigh(np.eye(own.shape[1]) - np.cov(own.T, bias=True))
    variances = np.maximum(left, _LEAST_LEFT)
    squares = np.sum((own.mean(axis=0) @ directions) ** 2 / variances)
    return float(chi2.sf(squares, max(np.sum(np.maximum(left, 0) / variances), 1)))


def _pairs_p_value(pairs: PairCorrelation) -> float:
    """Return the share of simulated records that stray as far from the usual curve."""
    curves = np.vstack([pairs.observed, pairs.simulated])
    curves = curves[:, np.isfinite(curves).all(axis=0)]
    curves = curves[:, curves.std(axis=0) > 0]
    if curves.shape[1] == 0:
        return np.nan
    distances = (((curves - np.median(curves, axis=0)) / curves.std(axis=0)) ** 2).sum(axis=1)
    return float(np.mean(distances >= distances[0]))


def p_values(residuals: Residuals) -> dict[str, float]:
    """Return each test's own p-value; NaN where there is too little to judge."""
    tests = {"shape": _shape, "trend": _trend, "serial": _serial}
    is_enough = residuals.uniforms.shape[1] >= LEAST_JUDGED
    found = {
        name: _p_value(test, residuals.by_time() if name == "trend" else residuals)
        if is_enough
        else np.nan
        for name, test in tests.items()
    }
    if residuals.pairs is not None:
        found["pairs"] = _pairs_p_value(residuals.pairs) if is_enough else np.nan
    return found
