"""The likelihood of a steady renewal process on a record, in NumPy."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pointgap.models.distributions import Distribution, Limited
from pointgap.models.interrupts import checkpoint, interruptibly
from pointgap.models.parameter_space import Columns, ParameterSpace
from pointgap.models.parameters import NUMPY, Parameter
from pointgap.models.process import fixed_params
from pointgap.models.renewal.laws import CLOCKWORK_SPREAD, LAWS, Law
from pointgap.models.renewal.layout import Layout
from pointgap.models.renewal.process import Renewal, values_at
from pointgap.models.renewal.solver.tabulated_law import panels_around
from pointgap.models.renewal.solver.terms import TOLERANCE, log_terms
from pointgap.models.table import nodes_of
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import PointgapWarning, warn

SERIES_RATE = "series_event_rate"
COMPLEX_STEP = 1e-30
"""The imaginary step by which the laws' formulas are differentiated exactly."""
HOPELESS = 50.0
"""How far, in log likelihood, under a Poisson process a fit cannot matter."""
_NO_LEVELS = np.zeros(0)
_VALUES_AT_ONCE = 100_000


class UnresolvedWarning(PointgapWarning):
    """The integral over the gaps did not reach its tolerance."""


class Evaluation(NamedTuple):
    """The log likelihood at one set of parameters."""

    terms: Floats
    error: float
    """The largest estimated error per gap."""


def tabulated(law: Law, params: Mapping[str, Any]) -> tuple[Floats, Floats]:
    """Return panels for the law, and its log density at their nodes."""
    with np.errstate(all="ignore"):
        panels = panels_around(*map(float, law.bulk(NUMPY, **params)))
        return panels, law.log_density(NUMPY, nodes_of(panels), **params)


def solve_stretches(
    panels: Floats,
    values: Floats,
    stretches: Floats,
    gaps: Floats,
    weights: Floats | None = None,
    tolerance: float = TOLERANCE,
) -> tuple[Floats, float, Floats]:
    """Return the terms, the error per gap, and the gradient of Σ weights · terms by `values`."""
    checkpoint()
    terms = np.empty(len(stretches))
    of_values = np.zeros(values.shape)
    weights = np.zeros(len(stretches)) if weights is None else weights
    error = log_terms(
        panels,
        values,
        stretches,
        gaps,
        weights,
        _NO_LEVELS,
        tolerance,
        terms,
        of_values,
        _NO_LEVELS,
    )
    return terms, error, of_values


@dataclass(frozen=True, eq=False)
class RenewalLikelihood:
    """The sum of the log factors of a record's stretches.

    Its methods take `values`, which are the free parameters by name.
    """

    layout: Layout
    process: Renewal
    tolerance: float = TOLERANCE
    """That of `at_many`."""

    @property
    def law(self) -> Law:
        """Not kept, since its formulas do not pickle."""
        return LAWS[self.process.family]

    @cached_property
    def fixed(self) -> dict[str, float]:
        """The parameters that were given a value."""
        return fixed_params(self.process)

    @property
    def is_spread_unknowable(self) -> bool:
        """The complete intervals are all equal, so the free parameter for their spread runs off."""
        return self.layout.is_clockwork and self.law.form in self.process.free

    @property
    def parameters(self) -> list[Parameter]:
        """All of the law's, with default priors on the scale of the record."""
        return self._parameters(self.process.params, is_limited=self.is_spread_unknowable)

    @cached_property
    def flat_space(self) -> ParameterSpace:
        """The coordinates in which the likelihood is maximised."""
        return ParameterSpace(self.flat_parameters, is_flat=True)

    @property
    def flat_parameters(self) -> list[Parameter]:
        """The `parameters` without the limit on the spread, which a search has as a bound."""
        return self._parameters(self.fixed, is_limited=False)

    def _parameters(self, given: Mapping[str, Any], is_limited: bool) -> list[Parameter]:
        log_typical = float(np.log(self.layout.typical))
        beat = self.layout.complete[0] if is_limited else None
        return [
            Parameter(name, given.get(name), partial(_prior, name, self.law, log_typical, beat))
            for name in self.law.priors
        ]

    def reported(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return all the law's parameters and the event rate, for numbers or arrays of `values`."""
        known = {**self.fixed, **values}
        params = {name: known[name] for name in self.law.standard}
        with np.errstate(all="ignore"):
            return params | {"event_rate": 1 / self.law.mean(NUMPY, **params)}

    def on_own_clock(self, values: Mapping[str, Any]) -> "RenewalLikelihood":
        """Return itself: a steady process runs on the record's clock."""
        return self

    def evaluate(self, values: Mapping[str, Any]) -> Evaluation:
        """Return a term for each stretch. The `values` may hold a series' level."""
        params = values_at(self.process, values)
        return self._solve(params, *tabulated(self.law, params), None)[0]

    def _solve(
        self, params: Mapping[str, Any], panels: Floats, table: Floats, weights: Floats | None
    ) -> tuple[Evaluation, Floats]:
        layout = self.layout
        arguments = panels, table, layout.stretches, layout.gaps, weights
        solved, error, of_table = interruptibly(layout.has_many_gaps, solve_stretches, *arguments)
        with np.errstate(all="ignore"):
            exact = self.law.log_density(NUMPY, layout.log_exact, **params)
        return Evaluation(np.concatenate([exact, solved])[layout.term_of], error), of_table

    def with_gradient(self, values: Mapping[str, Any]) -> tuple[float, dict[str, Any]]:
        """Return the log likelihood, and its derivative by each of the `values`.

        The solver gives the derivative by log π at each node x = log t, and the rest is the chain
        rule: Σ (∂ℓ / ∂ log π(x)) (∂ log π(x) / ∂θ).
        """
        law, layout = self.law, self.layout
        params = {**self.fixed, **values}
        panels, table = tabulated(law, params)
        evaluation, of_table = self._solve(params, panels, table, layout.repeats)
        is_used = of_table != 0
        x = np.concatenate([layout.log_exact, nodes_of(panels)[is_used]])
        of_density = np.concatenate([np.ones(len(layout.log_exact)), of_table[is_used]])
        gradient = {}
        with np.errstate(all="ignore"):
            for name, value in values.items():
                step = COMPLEX_STEP * (abs(value) + COMPLEX_STEP)
                nudged = law.log_density(NUMPY, x, **params | {name: value + 1j * step})
                gradient[name] = nudged.imag @ of_density / step
        return float(evaluation.terms.sum()), gradient

    def at_many(self, columns: Columns) -> Floats:
        """Return the log likelihood at each row of the free parameters."""
        law, layout = self.law, self.layout
        params = {**self.fixed, **columns}
        broadcast = zip(params, np.broadcast_arrays(*params.values()), strict=True)
        params = {name: column[:, None].astype(np.float64) for name, column in broadcast}
        totals = np.zeros(len(next(iter(params.values()))))
        with np.errstate(all="ignore"):
            parts = len(totals) * len(layout.log_exact) // _VALUES_AT_ONCE + 1
            for part in np.array_split(layout.log_exact, parts):
                checkpoint()
                totals += law.log_density(NUMPY, part, **params).sum(axis=1)
            if len(layout.stretches) == 0:
                return totals
            solved = [
                solve_stretches(*table, layout.stretches, layout.gaps, None, self.tolerance)[0]
                for table in _tabulated_rows(law, params)
            ]
            return np.asarray(totals + (np.array(solved) * layout.repeats).sum(axis=1))

    def possible_guess(self) -> tuple[float, float]:
        """Return the layout's `guess`, unless the complete intervals were alike only by chance."""
        guess = self.layout.guess
        poisson = self.layout.typical, 1.0
        at_guess, at_poisson = (
            self.evaluate(self.law.at(*each, self.fixed)).terms.sum() for each in (guess, poisson)
        )
        return guess if at_guess > at_poisson - HOPELESS else poisson


def _prior(
    name: str, law: Law, log_typical: float, beat: float | None, xp: Any, known: Mapping[str, Any]
) -> Distribution:
    """Return a default prior. Given the `beat` of equal intervals, it limits their spread."""
    prior = law.priors[name](xp, xp.shared("log_typical_interval", log_typical), known)
    if beat is None or name != law.form:
        return prior
    edge, poisson = (law.at(beat, spread, {})[name] for spread in (CLOCKWORK_SPREAD, 1))
    return Limited(prior, edge, is_upper=edge > poisson)


def _tabulated_rows(law: Law, params: Mapping[str, Floats]) -> list[tuple[Floats, Floats]]:
    """Return `tabulated` for each row of the parameters, with one call of the density."""
    bulks = np.hstack(np.broadcast_arrays(*law.bulk(NUMPY, **params))).tolist()
    panels = [panels_around(*bulk) for bulk in bulks]
    sizes = [len(each) for each in panels]
    repeated = {name: np.repeat(column, sizes, axis=0) for name, column in params.items()}
    values = law.log_density(NUMPY, nodes_of(np.concatenate(panels)), **repeated)
    return list(zip(panels, np.split(values, np.cumsum(sizes[:-1], dtype=int)), strict=True))


def warn_if_unresolved(error: float, where: str, tolerance: float = TOLERANCE) -> bool:
    """Warn if the likelihood's estimated error is over the tolerance; return whether it is."""
    if error <= tolerance:
        return False
    size = f"up to {error:.0e}" if error < 0.1 else "unknown"
    warn(
        f"The integral over the gaps did not reach its tolerance of {tolerance:g} {where}: "
        f"the error in the log likelihood is {size} per gap. This happens where the record is "
        "all but impossible under the law, or the law is extremely regular or has a jump.",
        UnresolvedWarning,
    )
    return True
