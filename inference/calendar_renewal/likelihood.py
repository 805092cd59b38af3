"""The exact likelihood on the changed clock, and its gradient."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from pointgap.inference.renewal.objective import Objective
from pointgap.models.design.rate_factor import factor_on
from pointgap.models.interrupts import checkpoint
from pointgap.models.parameters import NUMPY, Parameter
from pointgap.models.process import fixed_params
from pointgap.models.renewal.changed_clock import Changed, ChangedClock, differences_of
from pointgap.models.renewal.laws import LAWS, Law
from pointgap.models.renewal.layout import ROUNDING, lay_out
from pointgap.models.renewal.likelihood import evaluate, tabulated
from pointgap.models.renewal.priors import parameters_of
from pointgap.models.renewal.process import Renewal, calendar_of, steady, values_at
from pointgap.models.renewal.solver.terms import TOLERANCE, log_terms
from pointgap.observations.arrays import Floats
from pointgap.observations.events import Events, timeline_of

_TINY, _LEAST_FACTOR = 1e-30, 1e-30


def _solve(panels: Floats, values: Floats, stretches: Floats, gaps: Floats) -> Floats:
    checkpoint()
    terms, none = np.empty(len(stretches)), np.zeros(0)
    log_terms(
        panels,
        values,
        stretches,
        gaps,
        np.zeros(len(terms)),
        none,
        TOLERANCE,
        terms,
        0 * values,
        none,
    )
    return terms


class CalendarLikelihood:
    """A `Likelihood` of one record. Its methods take the free parameters by name."""

    def __init__(self, data: Events, process: Renewal) -> None:
        self.line, self.process = timeline_of(data), process
        self.factor = factor_on(self.line, calendar_of(process))
        self.clock = ChangedClock(lay_out(self.line, process.start), self.factor)

    @property
    def law(self) -> Law:
        """Not kept, since its formulas do not pickle."""
        return LAWS[self.process.family]

    @cached_property
    def _fixed(self) -> dict[str, float]:
        return fixed_params(steady(self.process))

    @property
    def parameters(self) -> list[Parameter]:
        """The law's, and then the free coefficients."""
        return (
            parameters_of(self.clock.layout, self.law, self.process.params) + self.factor.parameters
        )

    def factors(self, values: Mapping[str, Any]) -> Floats:
        """Return the rate factor of each kind of cell."""
        with np.errstate(all="ignore"):
            factors: Floats = self.factor.at(self.factor.coefficients(values))
        return np.fmax(factors, _LEAST_FACTOR)

    def _changed(self, factors: Floats) -> Changed:
        return self.clock.changed(factors, self.clock.time_by_kind @ factors, NUMPY)

    def objective(self, values: Mapping[str, Any]) -> Objective:
        """Return the likelihood over the law's parameters, on the clock of these coefficients."""
        return Objective(
            self.clock.layout_of(self._changed(self.factors(values))), self.law, self._fixed
        )

    def terms(self, values: Mapping[str, Any]) -> tuple[Floats, float]:
        """Return one for each stretch, and the solver's error per gap."""
        changed = self._changed(self.factors(values))
        result = evaluate(self.clock.layout_of(changed), self.law, values_at(self.process, values))
        return result.terms + changed.log_factors, result.error

    def at_many(self, columns: Mapping[str, Any]) -> Floats:
        rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
        return np.array([self.terms(values)[0].sum() for values in rows])

    def _by_factor(self, factors: Floats, changed: Changed, params: Mapping[str, float]) -> Floats:
        clock, size = self.clock, len(factors)
        by_segment, by_step = differences_of(_solve)(
            *tabulated(self.law, params), clock.template, changed.segments, changed.steps
        )
        nudged = self.law.log_density(NUMPY, np.log(changed.exact) + 1j * _TINY, **params)
        by_length = np.append(nudged.imag / _TINY / changed.exact, by_segment)
        first, last, is_event = clock.ends
        total = clock.time_by_kind.T @ by_length + np.bincount(last, is_event, size) / factors
        by_square = by_step * clock.template[:, ROUNDING] ** 2 / np.fmax(2 * changed.steps, 1e-300)
        for kinds in (first, last):
            total += np.bincount(kinds[~clock.is_exact], by_square, size) * factors
        return np.asarray(total)

    def with_gradient(self, values: Mapping[str, Any]) -> tuple[float, dict[str, Any]]:
        changed = self._changed(factors := self.factors(values))
        objective = Objective(self.clock.layout_of(changed), self.law, self._fixed)
        with np.errstate(all="ignore"):
            value, gradient = objective.with_gradient(
                {n: values[n] for n in self.law.standard if n in values}
            )
            by_factor = factors * np.nan
            if np.isfinite(value):
                by_factor = self._by_factor(factors, changed, values_at(self.process, values))
            gradient |= self.factor.by_term(self.factor.pullback(factors, by_factor))
        return value + float(changed.log_factors.sum()), gradient

    @cached_property
    def _watched(self) -> Floats:
        return self.factor.time_in(self.line.since_start(self.line.windows))

    @cached_property
    def _counts(self) -> Floats:
        return np.bincount(self.clock.ends[1], self.clock.ends[2], len(self.factor.lengths))

    def poisson_gradients(self, log_rates: Floats, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return those of a Poisson process's log likelihood, by both, for a row of each."""
        sizes = np.exp(coefficients @ self.factor.columns.T)
        factors = sizes * self.factor.edges[-1] / (sizes @ self.factor.lengths)[:, None]
        surplus = self._counts - np.exp(log_rates)[:, None] * factors * self._watched
        return surplus.sum(axis=1), self.factor.pullback(factors, surplus / factors)

    def poisson_start(self) -> dict[str, Any]:
        """Return free coefficients that about suit the counts, by ridge regression."""
        return self.factor.poisson_regression(self._counts, self._watched)
