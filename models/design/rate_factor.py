"""A factor on a rate of events: constant within cells, and 1 on average over the span."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pointgap.models.design.binned import calendar_terms
from pointgap.models.design.design import Design
from pointgap.models.design.formula import Formula
from pointgap.models.design.terms import Term, check_size
from pointgap.models.parameters import NUMPY
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.binning import binned
from pointgap.observations.clock import CalendarClock
from pointgap.observations.cycles import CYCLES, cycles_in
from pointgap.observations.errors import DataError
from pointgap.observations.labels import read_labels
from pointgap.observations.timeline import Timeline

_TREND_STEPS, _NEWTON_STEPS, _RIDGE = 1000, 20, 0.25
_TERMS_BY_WIDTH = {"1D": ("weekday", "harmonics"), "1h": ("hour",)}
type _Steps = tuple[Floats, Term]
"""A term, and the times from which each of its rows holds."""


@dataclass(frozen=True, eq=False)
class RateFactor(Design):
    """f = exp(columns · coefficients) / its mean. Times are from the span's start.

    Cells with the same value in every term are of one kind, and a row is a kind. The terms are
    all of them, free or fixed.
    """

    edges: Floats
    """One more than there are cells."""
    kinds: Ints
    averaged_until: float | None = None
    """As the formula has it."""
    weighed_rows = "throughout the record"

    @property
    def weights(self) -> Floats:
        return self.lengths

    @property
    def given(self) -> dict[str, Any]:
        """The user's values and priors, by term."""
        return {term.name: term.given for term in self.terms if term.given is not None}

    def time_in(self, stretches: Floats) -> Floats:
        """Return how much of each kind lies in these sorted, separate stretches."""
        before = np.cumsum(np.append(0, np.diff(stretches).ravel())).repeat(2)[1:-1]
        passed = np.interp(self.edges, stretches.ravel(), before) if len(before) else 0 * self.edges
        return np.bincount(self.kinds, np.diff(passed))

    @cached_property
    def lengths(self) -> Floats:
        """How much of the span is of each kind."""
        return np.bincount(self.kinds, np.diff(self.edges))

    @cached_property
    def shares(self) -> Floats:
        """Each kind's share of the time over which the factor averages 1."""
        if self.averaged_until is None:
            return np.asarray(self.lengths / self.edges[-1])
        return self.time_in(np.array([[0.0, self.averaged_until]])) / self.averaged_until

    def cell_of(self, times: Floats) -> Ints:
        """Return the cell that holds each time."""
        return np.searchsorted(self.edges[1:-1], times, side="right")

    def at(self, coefficients: Any, xp: Any = NUMPY) -> Any:
        """Return the factor for each kind."""
        logs = self.columns @ coefficients
        sizes = xp.exp(logs - logs.max())
        return sizes / (sizes @ self.shares)

    def clock_at(self, factors: Floats) -> Floats:
        """Return the integral of the factor up to each edge."""
        return np.append(0, np.cumsum(factors[self.kinds] * np.diff(self.edges)))

    def pullback(self, factors: Floats, by_factor: Floats) -> Floats:
        """Turn gradients by each kind's factor into those by the coefficients."""
        scaled = factors * by_factor
        mean = scaled.sum(axis=-1, keepdims=True) * factors * self.lengths / self.edges[-1]
        return np.asarray((scaled - mean) @ self.columns)

    def poisson_regression(self, counts: Floats, watched: Floats) -> dict[str, Any]:
        """Return free coefficients that about suit the events and the time watched, by kind.

        This is Newton's method, with the overall rate profiled out and a weak ridge.
        """
        zeros = {term.name: np.zeros(term.size) for term in self.terms if term.is_free}
        offset, basis = self.coefficients(zeros), self.free_basis
        columns, total = self.columns @ basis, counts.sum()
        point = np.zeros(basis.shape[1])
        for _ in range(_NEWTON_STEPS if zeros else 0):
            means = watched * self.at(offset + basis @ point)
            means *= total / means.sum()
            centred = columns - means @ columns / max(total, 1)
            information = (centred.T * means) @ centred + _RIDGE * np.eye(len(point))
            step = np.linalg.solve(information, (counts - means) @ centred - _RIDGE * point)
            point += step / max(np.abs(step).max(), 1)
        found = self.by_term(offset + basis @ point)
        return {name: found[name] for name in zeros}

    def warn_of_unseen(self, line: Timeline) -> None:
        """Warn of free coefficients that the gaps need, and the windows cannot tell."""
        is_seen = self.time_in(line.since_start(line.windows)) > 1e-9 * self.lengths
        self.warn_of_unseen_rows(is_seen, ~is_seen)


def factor_on(line: Timeline, formula: Formula) -> RateFactor:
    """Return the factor over the span of a record."""
    length = float(line.since_start(line.span[1]))
    steps = _cycles(line, formula.switches)
    if "trend" in formula.switches:
        steps.append(_trend(length))
    steps += [_covariate(line, name, values) for name, values in formula.covariates.items()]

    starts = np.unique(np.concatenate([[0.0], *(times for times, _ in steps)]))
    rows = [np.searchsorted(times, starts, side="right") - 1 for times, _ in steps]
    kinds = np.zeros(len(starts), np.int64)
    for row, (times, term) in zip(rows, steps, strict=True):
        alike = np.unique(term.columns, axis=0, return_inverse=True)[1].ravel()
        kinds = np.unique(kinds * len(times) + alike[row], return_inverse=True)[1]

    firsts, terms = np.unique(kinds, return_index=True)[1], []
    for row, (_, term) in zip(rows, steps, strict=True):
        given = formula.given.get(term.name)
        check_size(term, given)
        terms.append(replace(term, columns=term.columns[row[firsts]], given=given))
    return RateFactor(terms, np.append(starts, length), kinds, formula.averaged_until)


def _cycles(line: Timeline, switches: Mapping[str, Any]) -> list[_Steps]:
    allowed = cycles_in(line, "rate")
    for name, cycle in CYCLES.items():
        if cycle.term not in switches or name in allowed:
            continue
        if not isinstance(line.clock, CalendarClock):
            raise DataError(
                f"{cycle.term}= needs events with dates, not numbers. For a cycle of your own, "
                "give its sine and cosine as covariates."
            )
        raise DataError(
            f"The times are rounded to {line.clock.present_duration(line.resolution or 0)}, "
            f"too coarsely for {cycle.term}=. Leave that out."
        )
    whole = Timeline(line.clock, line.times[:0], line.span[None], line.span, None, False)
    steps = []
    for width, names in _TERMS_BY_WIDTH.items():
        if wanted := {name: switches[name] for name in names if name in switches}:
            cells = binned(whole, width)
            starts = line.since_start(cells.edges[:-1])
            steps += [(starts, term) for term in calendar_terms(cells, wanted)]
    return steps


def _trend(length: float) -> _Steps:
    starts = np.linspace(0, length, _TREND_STEPS, endpoint=False)
    return starts, Term("trend", (starts + length / _TREND_STEPS / 2)[:, None])


def label_times(line: Timeline, name: str, values: pd.Series, fewest: int = 1) -> Floats:
    """Return the times from the start of the span at which a covariate's rows begin to hold."""
    labels, clock = read_labels(values.index), line.clock
    is_dated = isinstance(labels, pd.DatetimeIndex)
    if is_dated != isinstance(clock, CalendarClock) or len(labels) < fewest:
        kind = "dates" if isinstance(clock, CalendarClock) else "times"
        raise DataError(
            f"The covariate {name!r} must be indexed by the {kind} from which its values hold."
        )
    if isinstance(labels, pd.DatetimeIndex) and isinstance(clock, CalendarClock):
        labels = labels.tz_convert(clock.zone) if labels.tz else labels
        if labels.tz is None and clock.zone:
            labels = labels.tz_localize(clock.zone, np.ones(len(labels), bool), "shift_forward")
    return line.since_start(clock.store(labels))


def _covariate(line: Timeline, name: str, values: pd.Series) -> _Steps:
    """Each value holds from its label to the next, and the last for as long as they usually do."""
    clock, what = line.clock, f"The covariate {name!r}"
    starts, length = label_times(line, name, values, 2), line.since_start(line.span[1])
    order = np.argsort(starts, kind="stable")
    starts, values = starts[order], values.iloc[order]
    if starts[0] > 1e-9 * length or starts[-1] + 1.05 * np.diff(starts).max() < length:
        raise DataError(
            f"{what} runs from {values.index[0]} to {values.index[-1]}, and must cover the span "
            f"from {clock.show(line.span[0])} to {clock.show(line.span[1])}, gaps included."
        )
    starts[0] = min(starts[0], 0.0)
    is_used = (starts < length) & (np.append(starts[1:], np.inf) > np.maximum(starts, 0))
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    if (is_bad := is_used & (~np.isfinite(numbers) | (values.dtype.kind in "mM"))).any():
        row = int(is_bad.argmax())
        raise DataError(
            f"{what} is {values.tolist()[row]!r} at {values.index[row]}, but needs a number at "
            "all times, gaps included."
        )
    return np.maximum(starts[is_used], 0), Term(name, numbers[is_used, None])
