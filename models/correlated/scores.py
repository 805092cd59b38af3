"""An interval's normal score, z = Φ⁻¹(F(x)): as a formula for each law, and as a table."""

import math
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pointgap.models.compiled import inlined_kernel, kernel
from pointgap.models.parameters import NUMPY
from pointgap.models.renewal.laws import LAWS
from pointgap.observations.arrays import Floats

LOG_ROOT_2PI, ROOT_2 = math.log(2 * math.pi) / 2, math.sqrt(2)
SPECIAL = SimpleNamespace(
    **{name: getattr(np, name) for name in ("log", "exp", "expm1", "sinh", "cosh")},
    **{name: getattr(np, name) for name in ("minimum", "where")},
    **{n: getattr(special, n) for n in ("erfc", "erfcx", "erfcinv", "gammainc", "gammaincc")},
)
"""The `xp` of the formulas here. `pytensor.tensor` has the same names."""
_ROUGH_SCORES = 4 * np.sinh(np.linspace(-2.7, 2.7, 121))  # Out to ±30, and closest near 0.
_LOG, _SCORE, _SLOPES = 0, 1, 2


class Scores(NamedTuple):
    """Those of one of the `LAWS`."""

    at: Callable[..., Any]
    """(xp, y, **params): the score at y = log x."""
    knots: Callable[..., Floats]
    """(z, **params): log intervals whose scores are roughly z."""


def _from_tails(xp: Any, below: Any, above: Any) -> Any:
    """Take the lesser tail, which has kept its digits."""
    return xp.where(below < above, -ROOT_2, ROOT_2) * xp.erfcinv(2 * xp.minimum(below, above))


def _weibull(xp: Any, y: Any, shape: Any, scale: Any) -> Any:
    hazard = xp.exp(shape * (y - xp.log(scale)))
    return _from_tails(xp, -xp.expm1(-hazard), xp.exp(-hazard))


def _weibull_knots(z: Floats, shape: float, scale: float) -> Floats:
    return np.asarray(np.log(scale) + np.log(-special.log_ndtr(-z)) / shape)


def _gamma(xp: Any, y: Any, shape: Any, rate: Any) -> Any:
    scaled = rate * xp.exp(y)
    return _from_tails(xp, xp.gammainc(shape, scaled), xp.gammaincc(shape, scaled))


def _gamma_knots(z: Floats, shape: float, rate: float) -> Floats:
    v = z / np.sqrt(shape)
    return np.asarray(np.log(shape / rate) + np.where(v > 0, np.log1p(v + v**2 / 2), v - v**2 / 2))


def _inverse_gaussian(xp: Any, y: Any, mu: Any, lam: Any) -> Any:
    """F = Φ(u √2) + exp(2 lam / mu) Φ(-v √2), with the second term kept from overflowing."""
    half, size = (y - xp.log(mu)) / 2, (2 * lam / mu) ** 0.5
    u, v = size * xp.sinh(half), size * xp.cosh(half)
    second = xp.exp(-(u**2)) * xp.erfcx(v)
    return _from_tails(xp, (xp.erfc(-u) + second) / 2, (xp.erfc(u) - second) / 2)


def _inverse_gaussian_knots(z: Floats, mu: float, lam: float) -> Floats:
    reach = 2 * np.arcsinh(z[-1] * np.sqrt(mu / lam) / 2)
    return np.asarray(np.log(mu) + reach * np.linspace(-1, 1, len(z)))


SCORES = {
    "exponential": Scores(
        lambda xp, y, rate: _weibull(xp, y, 1.0, 1 / rate),
        lambda z, rate: _weibull_knots(z, 1.0, 1 / rate),
    ),
    "gamma": Scores(_gamma, _gamma_knots),
    "weibull": Scores(_weibull, _weibull_knots),
    "lognormal": Scores(
        lambda xp, y, mu, sigma: (y - mu) / sigma,
        lambda z, mu, sigma: mu + sigma * z[:: len(z) - 1],  # Two knots give the line.
    ),
    "inverse_gaussian": Scores(_inverse_gaussian, _inverse_gaussian_knots),
}


def score_tables(family: str, params: Mapping[str, Floats]) -> list[Floats]:
    """For each row of parameters, return rows (y, z, dz/dy, dy/dz); none if they give no law."""
    columns = {name: values[:, None] for name, values in params.items()}
    y = SCORES[family].knots(_ROUGH_SCORES, **columns)
    tables = np.empty((*y.shape, 4))
    tables[..., _LOG], tables[..., _SCORE] = y, (z := SCORES[family].at(SPECIAL, y, **columns))
    slopes = np.exp(LAWS[family].log_density(NUMPY, y, **columns) + y + z**2 / 2 + LOG_ROOT_2PI)
    tables[..., _SLOPES], tables[..., _SLOPES + 1] = slopes, 1 / slopes
    return [_usable(table) for table in tables]


@kernel
def _usable(table: Floats) -> Floats:
    """Return the knots about the middle one that rise and have not overflowed."""
    first = end = len(table) // 2
    for step in (1, -1):
        row = end if step > 0 else first - 1
        while 0 <= row < len(table) and math.isfinite(table[row].sum()):
            for column in (_LOG, _SCORE):
                if first < end and not step * (table[row, column] - table[row - step, column]) > 0:
                    return table[:0]
            first, end, row = min(first, row), max(end, row + 1), row + step
    return table[first : end if end > first + 1 else first]


@inlined_kernel
def _hermite(table: Floats, column: int, x: float) -> tuple[float, float]:
    """Return the other column at x, and its slope: a cubic between knots, and a line beyond."""
    low, high, other, slope = 0, len(table) - 1, 1 - column, _SLOPES + column
    if high == 1 or not table[low, column] < x < table[high, column]:
        end = low if x <= table[low, column] else high
        return table[end, other] + table[end, slope] * (x - table[end, column]), table[end, slope]
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if table[middle, column] <= x else (low, middle)
    width = table[high, column] - table[low, column]
    u, chord = (x - table[low, column]) / width, (table[high, other] - table[low, other]) / width
    first, last = table[low, slope], table[high, slope]
    square, cube = 3 * chord - 2 * first - last, first + last - 2 * chord
    value = table[low, other] + width * u * (first + u * (square + u * cube))
    return value, first + u * (2 * square + 3 * u * cube)


@inlined_kernel
def score_at(table: Floats, log: float) -> tuple[float, float]:
    """Return the score of a log interval, and its derivative."""
    return _hermite(table, _LOG, log)


@inlined_kernel
def log_at(table: Floats, score: float) -> tuple[float, float]:
    """Return the log interval of a score, and its derivative."""
    return _hermite(table, _SCORE, score)
