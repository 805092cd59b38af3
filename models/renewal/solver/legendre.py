"""Orthonormal Legendre polynomials φ on [0, 1], and the constants built from them."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from pointgap.models.compiled import kernel, summing_kernel
from pointgap.observations.arrays import Floats

ORDER = 10
"""Coefficients of the polynomial on one cell."""
MOST_NODES = 2 * ORDER


def _gauss_rules() -> tuple[Floats, Floats]:
    nodes, weights = np.zeros((2, MOST_NODES + 1, MOST_NODES))
    for count in range(1, MOST_NODES + 1):
        x, w = legendre.leggauss(count)
        nodes[count, :count], weights[count, :count] = (x + 1) / 2, w / 2
    return nodes, weights


NODES, WEIGHTS = _gauss_rules()
"""Row n holds the n-point Gauss rule on [0, 1]."""


def basis(u: Floats, count: int) -> Floats:
    """Return φ_0(u), ..., φ_(count - 1)(u) along a new last axis."""
    return np.asarray(legendre.legvander(2 * u - 1, count - 1) * np.sqrt(2 * np.arange(count) + 1))


def _expansions(function: Callable[[float], Floats]) -> Floats:
    """Expand the polynomials f(s) and (f(s) - f(0)) / s in φ, stacked in that order."""
    nodes, weights = NODES[MOST_NODES], WEIGHTS[MOST_NODES]
    values = np.array([function(s) for s in nodes])
    slopes = np.array([(function(s) - function(0.0)) / s for s in nodes])
    analysis = basis(nodes, MOST_NODES).T * weights
    return np.ascontiguousarray([np.tensordot(analysis, f, 1) for f in (values, slopes)])


def _correlation(shift: float) -> Floats:
    """Return the matrix of ∫ φ_m(u) φ_n(u - shift) du."""
    length = 1 - abs(shift)
    u = max(shift, 0) + length * NODES[MOST_NODES]
    return np.asarray((basis(u, ORDER).T * length * WEIGHTS[MOST_NODES]) @ basis(u - shift, ORDER))


def _antiderivative(end: float) -> Floats:
    return np.asarray(end * WEIGHTS[MOST_NODES] @ basis(end * NODES[MOST_NODES], ORDER))


# An interval that ends a fraction s into cell d links cells that are d and d + 1 apart.
SAME_LAG = _expansions(lambda s: _correlation(s).ravel())
NEXT_LAG = _expansions(lambda s: _correlation(s - 1).ravel())
ANTIDERIVATIVE = _expansions(_antiderivative)

AT_NODES = np.array([basis(row[:ORDER], ORDER) for row in NODES[: ORDER + 1]])
"""AT_NODES[n, q, m] is φ_m at node q of the n-point rule."""

_DEGREE = np.arange(MOST_NODES + 2)
_COUPLING = _DEGREE / np.sqrt(np.abs(4 * _DEGREE**2 - 1))
_GAIN = 1 / _COUPLING[1:]
_DRAG = _COUPLING[:-1] * _GAIN


@summing_kernel
def basis_sums(u: Floats, weights: Floats, out: Floats) -> None:
    """Add Σ_q weights[q] φ_m(u[q]) to `out[m]`."""
    work = np.zeros((2, len(u)))
    for q in range(len(u)):
        work[1, q] = weights[q]
    for m in range(len(out)):
        total, gain, drag = 0.0, _GAIN[m], _DRAG[m]
        for q in range(len(u)):
            current = work[1, q]
            total += current
            work[1, q] = gain * (2 * u[q] - 1) * current - drag * work[0, q]
            work[0, q] = current
        out[m] += total


@summing_kernel
def series_at(coefficients: Floats, u: Floats) -> Floats:
    """Return Σ_m coefficients[m] φ_m(u[q]) for each q, by Clenshaw's recurrence."""
    work = np.zeros((2, len(u)))
    for m in range(len(coefficients) - 1, -1, -1):
        coefficient, gain, drag = coefficients[m], _GAIN[m], _DRAG[m + 1]
        for q in range(len(u)):
            current = work[0, q]
            work[0, q] = coefficient + gain * (2 * u[q] - 1) * current - drag * work[1, q]
            work[1, q] = current
    return work[0, :]


@kernel
def series(coefficients: Floats, u: float) -> float:
    """Return Σ coefficients[m] φ_m(u)."""
    x, before, current, total = 2 * u - 1, 0.0, 1.0, 0.0
    for m in range(len(coefficients)):
        total += coefficients[m] * current
        before, current = current, _GAIN[m] * x * current - _DRAG[m] * before
    return total


@kernel
def series_bound(coefficients: Floats) -> float:
    """Return an upper bound on the series' absolute value over [0, 1]."""
    total = 0.0
    for m in range(len(coefficients)):
        total += abs(coefficients[m]) * np.sqrt(2.0 * m + 1)
    return total
