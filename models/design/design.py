"""Terms side by side: their coefficients as one vector, and their default priors."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import block_diag

from pointgap.models.design.terms import Term
from pointgap.models.distributions import Distribution, Normal, ZeroSumNormal, zero_sum_basis
from pointgap.models.parameters import Parameter
from pointgap.observations.arrays import Bools, Floats
from pointgap.observations.errors import DataError, warn


@dataclass(frozen=True, eq=False)
class Design(ABC):
    """log rate = columns · coefficients, up to a known part. A subclass says what a row is."""

    terms: list[Term]
    weighed_rows: ClassVar[str]
    """Where the `weights` are positive, in words."""

    @property
    @abstractmethod
    def weights(self) -> Floats:
        """What each row counts for in a column's mean and spread."""

    @cached_property
    def columns(self) -> Floats:
        """Row by coefficient."""
        return np.hstack([np.zeros((len(self.weights), 0)), *(term.columns for term in self.terms)])

    def coefficients(self, values: Mapping[str, Any]) -> Floats:
        """Return those of all the terms end to end, the free ones from `values`."""
        return np.concatenate([(), *(term.coefficient(values) for term in self.terms)], axis=None)

    def by_term(self, flat: Floats) -> dict[str, Any]:
        """Split a number per column, along the last axis, into a vector or a number per term."""
        parts, first = {}, 0
        for term in self.terms:
            part = flat[..., first : first + term.size]
            parts[term.name] = part if term.labels else part.take(0, axis=-1)
            first += term.size
        return parts

    def entries(self, flat: Floats) -> dict[str, float]:
        """Return a number per column by the names that ArviZ would give them."""
        names = [entry for term in self.terms for entry in term.entries]
        return dict(zip(names, flat.tolist(), strict=True))

    @cached_property
    def spreads(self) -> dict[str, float]:
        """The default priors' standard deviations, of the free terms: a factor of about e."""
        return {term.name: term.spread or self._spread(term) for term in self.terms if term.is_free}

    def _spread(self, term: Term) -> float:
        column = term.columns[:, 0]
        weighed = column[self.weights > 0]
        if not np.ptp(weighed) > 1e-12 * np.abs(weighed).max():
            raise DataError(
                f"{term.name} is the same {self.weighed_rows}, so its effect cannot be learnt. "
                "Leave it out, or fix its coefficient."
            )
        return float(np.cov(column, aweights=self.weights, ddof=0) ** -0.5)

    def default_prior(self, term: Term, xp: Any, known: Mapping[str, Any]) -> Distribution:
        """Return that of a free term, given the parameters before it."""
        if term.spread is None:
            return Normal(0, xp.shared(f"{term.name}_spread", self.spreads[term.name]))
        return ZeroSumNormal(term.spread) if term.sums_to_zero else Normal(0, term.spread)

    @cached_property
    def parameters(self) -> list[Parameter]:
        """Those of the free terms."""
        return [
            Parameter(
                term.name, term.given, partial(self.default_prior, term), term.dim, term.labels
            )
            for term in self.terms
            if term.is_free
        ]

    @cached_property
    def free_basis(self) -> Floats:
        """Coefficient by direction in which the free ones can move. A unit step matters."""
        blocks = [np.zeros((0, 0))]
        for term in self.terms:
            if not term.is_free:
                blocks.append(np.zeros((term.size, 0)))
            elif term.sums_to_zero:
                blocks.append(zero_sum_basis(term.size).T)
            else:
                blocks.append(np.eye(term.size) * (1 if term.spread else self.spreads[term.name]))
        return np.asarray(block_diag(*blocks))

    def warn_of_unseen_rows(self, is_seen: Bools, is_needed: Bools) -> None:
        """Warn of free coefficients that the gaps need, and what was watched cannot tell."""
        for term in self.terms:
            if term.is_free and (unseen := term.unseen(is_seen, is_needed)):
                warn(
                    f"What was watched cannot tell {', '.join(unseen)}, so in the gaps the prior "
                    "decides the rate. Give coefficients= you believe."
                )
