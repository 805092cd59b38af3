"""The Cox likelihood over the free parameters as they are named, for the samplers."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pointgap.models.cox.likelihood import log_kernel
from pointgap.models.design.binned import BinnedDesign
from pointgap.models.interrupts import interruptibly
from pointgap.observations.arrays import Floats

_FIELD = "sigma2", "beta"


@dataclass(frozen=True)
class CoxLikelihood:
    """A `Likelihood`; `fixed` has those of σ² and β that are not free."""

    design: BinnedDesign
    fixed: Mapping[str, float]

    @cached_property
    def _parts(self) -> tuple[Floats, Floats]:
        return self.design.log_means(self.design.offset), self.design.columns[self.design.observed]

    def _evaluate(self, columns: Mapping[str, Any], derivatives: Floats) -> Floats:
        (known, basis), seen = self._parts, self.design.seen
        count, field = len(next(iter(columns.values()))), {**self.fixed, **columns}
        fields = (np.full(count, field[name], np.float64).tolist() for name in _FIELD)
        with np.errstate(all="ignore"):
            own = (term.coefficient(columns) for term in self.design.terms)
            rows = np.column_stack([np.zeros((count, 0)), *own])
            # Little is left for Python, so that threads seldom wait for each other.
            values = [
                interruptibly(
                    seen.are_many,
                    log_kernel,
                    seen.counts,
                    known + basis @ row,
                    seen.steps,
                    sigma2,
                    beta,
                    derivatives,
                )
                for row, sigma2, beta in zip(rows, *fields, strict=True)
            ]
        return np.array(values)

    def at_many(self, columns: Mapping[str, Any]) -> Floats:
        return self._evaluate(columns, np.empty(0))

    def with_gradient(self, values: Mapping[str, Any]) -> tuple[float, dict[str, Any]]:
        derivatives = np.zeros(len(self.design.observed) + 2)
        (value,) = self._evaluate({name: np.array([x]) for name, x in values.items()}, derivatives)
        found = dict(zip(_FIELD, derivatives[-2:], strict=True))
        with np.errstate(all="ignore"):
            found |= self.design.by_term(derivatives[:-2] @ self._parts[1])
            if "mu0" in found:
                found["mu0"] = np.divide(found["mu0"], values["mu0"])
        return value, found
