"""The Cox likelihood over the free parameters as they are named, for the samplers."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pointgap.models.cox.design import Design
from pointgap.models.cox.likelihood import log_kernel
from pointgap.observations.arrays import Floats


@dataclass(frozen=True)
class CoxLikelihood:
    """A `Likelihood`; `fixed` has those of σ² and β that are not free."""

    design: Design
    fixed: Mapping[str, float]

    @cached_property
    def _parts(self) -> tuple[Floats, Floats]:
        return self.design.log_means(self.design.offset), self.design.columns[self.design.observed]

    def _evaluate(self, values: Mapping[str, Any], slopes: Floats) -> float:
        (known, columns), seen, field = self._parts, self.design.seen, {**self.fixed, **values}
        with np.errstate(all="ignore"):
            log_means = known + columns @ self.design.coefficients(values)
        sigma2, beta = float(field["sigma2"]), float(field["beta"])
        return log_kernel(seen.counts, log_means, seen.steps, sigma2, beta, slopes)

    def at_many(self, columns: Mapping[str, Any]) -> Floats:
        rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
        return np.array([self._evaluate(row, np.empty(0)) for row in rows])

    def with_slopes(self, values: Mapping[str, Any]) -> tuple[float, dict[str, Any]]:
        slopes = np.zeros(len(self.design.observed) + 2)
        value, found = self._evaluate(values, slopes), {"sigma2": slopes[-2], "beta": slopes[-1]}
        with np.errstate(all="ignore"):
            of_terms = iter(slopes[:-2] @ self._parts[1])
            for term in self.design.terms:
                own = np.array([next(of_terms) for _ in term.entries])
                own = own / values["mu0"] if term.name == "mu0" else own
                found[term.name] = own if term.labels else own[0]
        return value, found
