"""The Cox likelihood over the free parameters, in coordinates that are nearly uncorrelated.

A point holds the coefficients, centred and in units of their default prior's spread, and then
log σ² and log β, as far as those are free.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pointgap.inference.optimisation.maximise import NOWHERE, Peak, maximise
from pointgap.models.cox.likelihood import log_kernel
from pointgap.models.design.binned import BinnedDesign
from pointgap.models.distributions import zero_sum_basis
from pointgap.models.interrupts import interruptibly
from pointgap.observations.arrays import Floats

LEAST_SIGMA2 = 1e-7
_RIDGE = 1e-7  # Keeps the effect of a weekday with only zeros finite, and moves nothing else.


@dataclass(frozen=True)
class Objective:
    """The log likelihood of one record."""

    design: BinnedDesign
    fixed: Mapping[str, float]
    """Those of sigma2 and beta that are not free."""

    @cached_property
    def field_names(self) -> list[str]:
        """The free ones among sigma2 and beta."""
        return [name for name in ("sigma2", "beta") if name not in self.fixed]

    @cached_property
    def basis(self) -> Floats:
        """The matrix from the coordinates to the coefficients (for mu0, its log)."""
        design, terms = self.design, self.design.terms
        blocks = [
            design.spreads[term.name]
            * (
                zero_sum_basis(len(term.labels)).T
                if term.sums_to_zero
                else np.eye(term.columns.shape[1])
            )
            for term in terms
        ]
        basis = block_diag(np.zeros((0, 0)), *blocks)
        if terms and terms[-1].name == "intercept":
            centres = np.concatenate(
                [
                    np.full(term.columns.shape[1], design.centres.get(term.name, 0.0))
                    for term in terms
                ]
            )
            basis[-1] -= centres @ basis
        return np.asarray(basis)

    @cached_property
    def _columns(self) -> Floats:
        return self.design.columns[self.design.observed] @ self.basis

    def values(self, point: Floats) -> dict[str, Any]:
        """Return the free parameters at a point."""
        size = self.basis.shape[1]
        values = self.design.by_term(self.basis @ point[:size])
        if "mu0" in values:
            values["mu0"] = float(np.exp(values["mu0"]))
        return values | dict(zip(self.field_names, np.exp(point[size:]).tolist(), strict=True))

    def log_means(self, point: Floats) -> Floats:
        """Return the log mean of each observed count."""
        known = self.design.log_means(self.design.offset)
        return np.asarray(known + self._columns @ point[: self.basis.shape[1]])

    def value_and_gradient(self, point: Floats) -> tuple[float, Floats]:
        """Return the log likelihood, but for its factorials, and its gradient."""
        seen, size = self.design.seen, self.basis.shape[1]
        field = {**self.fixed, **dict(zip(self.field_names, np.exp(point[size:]), strict=True))}
        derivatives = np.zeros(len(seen.counts) + 2)
        value = interruptibly(
            seen.are_many,
            log_kernel,
            seen.counts,
            self.log_means(point),
            seen.steps,
            field["sigma2"],
            field["beta"],
            derivatives,
        )
        of_field = {
            "sigma2": derivatives[-2] * field["sigma2"],
            "beta": derivatives[-1] * field["beta"],
        }
        with np.errstate(all="ignore"):
            gradient = derivatives[:-2] @ self._columns - _RIDGE * point[:size]
        penalty = _RIDGE * float(point[:size] @ point[:size]) / 2
        return value - penalty, np.append(gradient, [of_field[name] for name in self.field_names])

    def climb(self, start: Floats, sigma2: float) -> Peak:
        """Return the maximum above `start`; `sigma2` is a guess, which sets the scales."""
        seen, size = self.design.seen, self.basis.shape[1]
        level = seen.counts.mean() + 1 / len(seen.counts)
        information = (self._columns**2).sum(axis=0) / (1 / level + sigma2) + 1
        scales = np.append(
            information**-0.5, np.full(len(self.field_names), 3 / np.sqrt(len(seen.counts)))
        )
        limits = {"sigma2": (LEAST_SIGMA2, 50), "beta": (max(0.02 / seen.steps.sum(), 2e-5), 12)}
        bounds = np.array(
            [*[(-1e3, 1e3)] * size, *(np.log(limits[name]) for name in self.field_names)]
        )
        return maximise(self.value_and_gradient, start, scales, bounds)


def regression(design: BinnedDesign) -> tuple[Objective, Peak]:
    """Fit the Poisson regression, which ignores the field."""
    objective = Objective(design, {"sigma2": 0.0, "beta": 1.0})
    start = np.zeros(objective.basis.shape[1])
    if design.terms and design.terms[-1].name in ("intercept", "mu0"):
        start[-1] = design.log_level / objective.basis[-1, -1]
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
