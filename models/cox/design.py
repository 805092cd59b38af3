"""The log mean of one record: which terms it has, and which of their coefficients are free."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pointgap.models.cox.likelihood import Seen
from pointgap.models.cox.terms import Term
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import DataError
from pointgap.observations.tally import Tally


@dataclass(frozen=True, eq=False)
class Design:
    """log μ₀ = offset + Σ columns · coefficients over the free terms.

    The level comes last among the terms. It is "intercept", or "mu0", whose log is added.
    """

    tally: Tally
    offset: Floats
    terms: list[Term]
    switches: Mapping[str, Any]
    """Which of the optional terms are there, fixed ones included."""
    description: str
    """That, and how events were binned, in words."""

    @cached_property
    def seen(self) -> Seen:
        """The observed bins."""
        return Seen.of(self.tally)

    @cached_property
    def columns(self) -> Floats:
        """The free terms' columns, side by side."""
        return np.hstack([np.zeros((len(self.offset), 0)), *(term.columns for term in self.terms)])

    @cached_property
    def log_level(self) -> float:
        """The level that would give the observed total if the other free terms were zero."""
        log_sizes = self.log_means(self.offset)
        return float(np.log(self.seen.counts.sum() + 0.5) - np.logaddexp.reduce(log_sizes))

    def centre(self, term: Term) -> float:
        """Return the observed mean of a trend or covariate, which the level absorbs; else 0."""
        return float(term.columns[self.tally.observed].mean()) if term.spread is None else 0.0

    def spread(self, term: Term) -> float:
        """Return the default prior's standard deviation: an effect of about 1 on the log mean."""
        if term.spread is not None:
            return term.spread
        values = term.columns[self.tally.observed]
        if not values.std() > 1e-12 * np.abs(values).max():
            raise DataError(
                f"{term.name} is the same in every observed bin, so its effect cannot be learnt. "
                "Leave it out, or fix its coefficient."
            )
        return float(1 / values.std())

    def log_mu0(self, values: Mapping[str, Any]) -> Floats:
        """Return the log mean of an ordinary bin at each bin, given the free coefficients."""
        total = self.offset.copy()
        for term in self.terms:
            coefficients = np.atleast_1d(values[term.name])
            total += term.columns @ (np.log(coefficients) if term.name == "mu0" else coefficients)
        return total

    def log_means(self, log_mu0: Floats) -> Floats:
        """Return the log mean of each observed count, given log μ₀ at every bin."""
        return log_mu0[self.tally.observed] + self.seen.log_exposure
