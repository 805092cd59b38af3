"""Our own priors in NumPy, on the real line. Each function takes a row per point."""

from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.linalg import helmert
from scipy.special import expit, log_expit, logit

from pointgap.models.parameters import Parameter
from pointgap.observations.arrays import Floats

_NUMPY = SimpleNamespace(log=np.log, shared=lambda name, value: value)
_OF_LOGARITHM: dict[str, Callable[..., Floats]] = {
    "LogNormal": lambda y, mu, sigma: -(((y - mu) / sigma) ** 2) / 2,
    "Gamma": lambda y, alpha, beta: alpha * y - beta * np.exp(y),
    "InverseGamma": lambda y, alpha, beta: -alpha * y - beta * np.exp(-y),
    "Weibull": lambda y, alpha, beta: alpha * y - (np.exp(y) / beta) ** alpha,
}
"""The log density of y = log x, up to a constant."""


class DefaultPrior:
    """Between a parameter and its coordinates u, given the `known` parameters before it."""

    def __init__(self, parameter: Parameter) -> None:
        self._parameter, count = parameter, len(parameter.labels) or 1
        is_zero_sum = count > 1 and parameter.default(_NUMPY, {}).distribution == "ZeroSumNormal"
        self._basis = helmert(count) if is_zero_sum else np.eye(count)
        self.start = np.zeros(len(self._basis))

    def at(self, u: Floats, known: Mapping[str, Any]) -> tuple[Floats, Floats]:
        """Return the log density of u, up to a constant, and the parameter there."""
        name, arguments = self._parameter.default(_NUMPY, known)
        if name in ("Normal", "ZeroSumNormal"):
            standard = u @ self._basis if self._parameter.labels else u[:, 0]
            return -(u * u).sum(axis=1) / 2, sum(arguments[:-1]) + arguments[-1] * standard
        y, log_slope = u[:, 0], 0.0
        if name == "Beta":
            return arguments[0] * log_expit(y) + arguments[1] * log_expit(-y), expit(y)
        if limits := self._parameter.limits:
            side, edge = (-1, limits[1]) if limits[1] else (1, limits[0])
            y, log_slope = np.log(edge) + side * np.logaddexp(0, y), log_expit(y)
        elif name == "LogNormal":
            y = y + arguments[0]
        return _OF_LOGARITHM[name](y, *arguments) + log_slope, np.exp(y)

    def coordinates(self, value: Any, known: Mapping[str, Any]) -> Any:
        """Return the u of one value."""
        name, arguments = self._parameter.default(_NUMPY, known)
        if name in ("Normal", "ZeroSumNormal"):
            return self._basis @ np.atleast_1d((value - sum(arguments[:-1])) / arguments[-1])
        if name == "Beta":
            return logit(value)
        if limits := self._parameter.limits:
            return np.log(limits[1] / value - 1 if limits[1] else value / limits[0] - 1)
        return np.log(value) - (arguments[0] if name == "LogNormal" else 0)
