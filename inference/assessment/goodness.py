"""Tests of whether residuals are uniform and independent.

Each test has a few components that would be standard normal at the true parameters. Fitting takes
their covariance over the posterior out of them, so their posterior mean has I minus that left.
Where little is left it is known too poorly to divide by, and that direction counts for less.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.stats import chi2, rankdata

from pointgap.inference.predictions import PairCorrelation, Residuals
from pointgap.observations.arrays import Floats, Instants, Ints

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


def autocorrelations(uniforms: Floats, series: Ints | None = None) -> tuple[Floats, Ints]:
    """Return the mean product of the scores at lags 1, 2, ..., and how many pairs each has."""
    z, means, counts = scores(uniforms), [], []
    for lag in range(1, min(_LONGEST_LAG, z.shape[-1] // 3) + 1):
        earlier, later = z[..., :-lag], z[..., lag:]
        if series is not None:
            is_pair = series[:-lag] == series[lag:]
            earlier, later = earlier[..., is_pair], later[..., is_pair]
            # A wait that is followed by another tends to be short.
            earlier = scores(earlier) if is_pair.any() else earlier
        counts.append(later.shape[-1])
        means.append(np.sum(earlier * later, axis=-1) / max(counts[-1], 1))
    return np.stack(means, axis=-1), np.array(counts)


def _shape(uniforms: Floats) -> Floats:
    sums = [_polynomials(row, 5).sum(axis=0) for row in uniforms]
    return np.asarray(sums / np.sqrt(uniforms.shape[1]))


def _trend(uniforms: Floats, times: Instants | None = None) -> Floats:
    size = uniforms.shape[1]
    if times is None:
        basis = _polynomials((np.arange(size) + 0.5) / size, 3) / np.sqrt(size)
    else:
        # Series that start together have tied ranks, so the polynomials are made orthonormal anew.
        ranks = rankdata(times) / size
        basis = np.linalg.qr(legvander(ranks, min(3, len(np.unique(ranks)) - 1)))[0][:, 1:]
        basis = np.pad(basis, ((0, 0), (0, 3 - basis.shape[1])))
    return np.asarray(scores(uniforms) @ basis)


def _serial(uniforms: Floats, series: Ints | None = None) -> Floats:
    correlations, counts = autocorrelations(uniforms, series)
    z, long_lags = correlations * np.sqrt(counts), max(int(np.sum(counts[_SHORT_LAGS:] > 0)), 1)
    return np.column_stack([z[:, :_SHORT_LAGS], z[:, _SHORT_LAGS:].sum(axis=1) / long_lags**0.5])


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


def serial_p_value(residuals: Residuals) -> float:
    """Return that of the test of serial dependence alone."""
    return _p_value(partial(_serial, series=residuals.series), residuals)


def p_values(residuals: Residuals) -> dict[str, float]:
    """Return each test's own p-value; NaN where there is too little to judge."""
    tests: dict[str, Callable[..., Floats]] = {"shape": _shape, "trend": _trend, "serial": _serial}
    if residuals.series is not None:
        tests["trend"] = partial(_trend, times=residuals.times)
        tests["serial"] = partial(_serial, series=residuals.series)
    is_enough = residuals.uniforms.shape[1] >= LEAST_JUDGED
    found = {n: _p_value(test, residuals) if is_enough else np.nan for n, test in tests.items()}
    if residuals.pairs is not None:
        found["pairs"] = _pairs_p_value(residuals.pairs) if is_enough else np.nan
    return found
