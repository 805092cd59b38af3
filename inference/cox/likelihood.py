"""The Cox likelihood over the free parameters: by name for samplers, at a point for `maximise`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pointgap.inference.maximise import NOWHERE, Peak, maximise
from pointgap.models.cox.field import NO_FIELD, Field
from pointgap.models.cox.likelihood import log_kernel
from pointgap.models.design.binned import BinnedDesign
from pointgap.models.interrupts import interruptibly
from pointgap.models.parameter_space import Columns, ParameterSpace
from pointgap.observations.arrays import Floats

LEAST_SIGMA2 = 1e-7
_RIDGE = 1e-7  # Keeps the effect of a weekday with only zeros finite, and moves nothing else.


class CoxLikelihood:
    """A `Likelihood`: that of the counts, the field integrated out, but for their factorials."""

    def __init__(self, design: BinnedDesign, field: Field) -> None:
        self.design, self.field = design, field
        self.known = design.log_means(design.offset)
        self.columns = design.columns[design.observed]

    def at(self, log_means: Floats, sigma2: float, beta: float, derivatives: Floats) -> float:
        """Return it, and fill any `derivatives` by each log mean, σ² and β."""
        seen = self.design.seen
        return interruptibly(
            seen.are_many, log_kernel, seen.counts, log_means, seen.steps, sigma2, beta, derivatives
        )

    def coefficients(self, columns: Columns, count: int) -> Floats:
        """Return the design's, a row for each of so many points."""
        with np.errstate(all="ignore"):
            by_term = [term.coefficient(columns) for term in self.design.terms]
        return np.column_stack([np.zeros((count, 0)), *by_term])

    def at_many(self, columns: Columns) -> Floats:
        count, field = len(next(iter(columns.values()))), self.field.fixed | columns
        sigma2s, betas = (np.full(count, field[n], np.float64).tolist() for n in Field._fields)
        points = zip(self.coefficients(columns, count), sigma2s, betas, strict=True)
        no_derivatives = np.empty(0)
        with np.errstate(all="ignore"):
            # Little is left for Python, so that threads seldom wait for each other.
            values = [
                self.at(self.known + self.columns @ row, sigma2, beta, no_derivatives)
                for row, sigma2, beta in points
            ]
        return np.array(values)

    def with_gradient(self, values: Mapping[str, Any]) -> tuple[float, dict[str, Any]]:
        derivatives = np.zeros(len(self.known) + 2)
        with np.errstate(all="ignore"):
            log_means = self.known + self.columns @ self.design.coefficients(values)
            value = self.at(log_means, *self.field.at(values), derivatives)
            gradient = self.design.by_term(derivatives[:-2] @ self.columns)
            if "mu0" in gradient:
                gradient["mu0"] /= values["mu0"]
        return value, gradient | {"sigma2": derivatives[-2], "beta": derivatives[-1]}


class Objective:
    """The same at the points of a flat `ParameterSpace`, whose first axes are the field's.

    log σ², log β and the coefficients are `origin` + `jacobian` · point. So the chain rule is one
    product, where the space's own derivatives would cost more than the filter.
    """

    def __init__(self, design: BinnedDesign, field: Field) -> None:
        self.design, self.field = design, field
        self._likelihood = CoxLikelihood(design, field)
        self.space = ParameterSpace([*field.parameters, *design.parameters], is_flat=True)
        self._fixed, self._free = field.fixed, field.free
        self.of_field, self.of_mean = slice(len(self._free)), slice(len(self._free), None)

        corners = np.eye(self.space.size + 1, self.space.size, -1)
        columns = self.space.at(corners)[1]
        logs = [np.log(columns[name]) for name in self._free]
        linear = np.column_stack([*logs, self._likelihood.coefficients(columns, len(corners))])
        self.origin, self.jacobian = linear[0], (linear[1:] - linear[0]).T
        self._known = self._likelihood.known + self._likelihood.columns @ self.origin[self.of_mean]
        self._columns = self._likelihood.columns @ self.jacobian[self.of_mean]

    def values(self, point: Floats) -> dict[str, Any]:
        """Return the free parameters at a point."""
        columns = self.space.at(point[None])[1]
        return {name: row if row.ndim else float(row) for name, (row,) in columns.items()}

    def point_with(self, field: Mapping[str, float], of_mean: Floats) -> Floats:
        """Return the point with this σ² and β, and these coordinates of the coefficients."""
        logs = np.log([field[name] for name in self._free])
        of_field = (logs - self.origin[self.of_field]) / self.jacobian.diagonal()[self.of_field]
        return np.append(of_field, of_mean)

    def log_means(self, point: Floats) -> Floats:
        """Return the log mean of each observed count."""
        return np.asarray(self._known + self._columns @ point)

    def value_and_gradient(self, point: Floats) -> tuple[float, Floats]:
        """Return the log likelihood and its gradient."""
        jacobian = self.jacobian[self.of_field]
        sizes = np.exp(self.origin[self.of_field] + jacobian @ point).tolist()
        field = self._fixed | dict(zip(self._free, sizes, strict=True))
        derivatives = np.zeros(len(self._known) + 2)
        value = self._likelihood.at(
            self.log_means(point), field["sigma2"], field["beta"], derivatives
        )
        by_field = {"sigma2": derivatives[-2], "beta": derivatives[-1]}
        with np.errstate(all="ignore"):
            by_logs = np.array([by_field[name] * field[name] for name in self._free])
            gradient = derivatives[:-2] @ self._columns + by_logs @ jacobian
        shrunk = point[self.of_mean]
        gradient[self.of_mean] -= _RIDGE * shrunk
        return value - _RIDGE * float(shrunk @ shrunk) / 2, gradient

    def climb(self, start: Floats, sigma2: float) -> Peak:
        """Return the maximum above `start`; `sigma2` is a guess, which sets the scales."""
        seen = self.design.seen
        level = seen.counts.mean() + 1 / len(seen.counts)
        scales = ((self._columns**2).sum(axis=0) / (1 / level + sigma2) + 1) ** -0.5
        scales[self.of_field] = 3 / np.sqrt(len(seen.counts))
        far = np.full(len(start[self.of_mean]), 1e3)
        slowest = max(0.02 / seen.steps.sum(), 2e-5)
        lower = self.point_with({"sigma2": LEAST_SIGMA2, "beta": slowest}, -far)
        upper = self.point_with({"sigma2": 50, "beta": 12}, far)
        return maximise(self.value_and_gradient, start, scales, np.column_stack([lower, upper]))


def regression(design: BinnedDesign) -> tuple[Objective, Peak]:
    """Fit the Poisson regression, which ignores the field, from a flat mean at the right level."""
    objective = Objective(design, NO_FIELD)
    start = np.zeros(objective.space.size)
    if not len(start):
        return objective, NOWHERE._replace(value=objective.value_and_gradient(start)[0])
    return objective, objective.climb(start, 0.0)


def rough_field(design: BinnedDesign, log_means: Floats) -> dict[str, float]:
    """Return a start for σ² and β, from the residuals' variance and first correlation."""
    counts, means = design.seen.counts, np.exp(log_means)
    residuals = np.log((counts + 0.5) / (means + 0.5))
    residuals -= residuals.mean()
    sigma2 = max(np.mean(residuals**2) - np.mean(means / (means + 1) ** 2), 0.02)
    rho = np.sum(residuals[1:] * residuals[:-1]) / len(counts) / sigma2
    return {"sigma2": float(sigma2), "beta": float(-np.log(np.clip(rho, 0.2, 0.95)))}
