"""A renewal process on the clock Λ(t) = ∫ f of a rate factor f, where it is a steady one.

The gaps cut each stretch into segments. On the new clock a segment's length is a weighted sum of
the factors, and so the layout there follows from one sparse product.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array

from pointgap.models.compiled import kernel
from pointgap.models.design.rate_factor import RateFactor, factor_on
from pointgap.models.parameter_space import Columns
from pointgap.models.parameters import NUMPY, Parameter
from pointgap.models.renewal.layout import (
    FIRST_GAP,
    GAP_COUNT,
    LENGTH,
    OPEN_END,
    ROUNDING,
    Layout,
    lay_out,
)
from pointgap.models.renewal.likelihood import (
    COMPLEX_STEP,
    Evaluation,
    RenewalLikelihood,
    solve_stretches,
    tabulated,
)
from pointgap.models.renewal.process import Renewal, calendar_of, steady, values_at
from pointgap.observations.arrays import Bools, Floats, Ints
from pointgap.observations.clock import NumberClock
from pointgap.observations.events import Events, events_from, timeline_of
from pointgap.observations.timeline import Timeline, unrounded

_LEAST_FACTOR = 1e-30
_NUDGE = 1e-5


@kernel
def assembled(template: Floats, segments: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """Return the solver's stretches and gaps, from their segments in order and their `steps`."""
    stretches = template.copy()
    gaps = np.empty(((len(segments) - len(template)) // 2, 2))
    done = 0
    for row in range(len(template)):
        length = 0.0
        first = (done - row) // 2
        for side in range(2 * int(template[row, GAP_COUNT])):
            length += segments[done + side]
            gaps[first + side // 2, side % 2] = length
        done += 2 * int(template[row, GAP_COUNT]) + 1
        stretches[row, LENGTH] = length + segments[done - 1]
        stretches[row, ROUNDING] = steps[row]
        stretches[row, FIRST_GAP] = first
    return stretches, gaps


def differences_of(solve: Callable[..., Any]) -> Callable[..., tuple[Floats, Floats]]:
    """Return a function, which numba can compile, for the terms' derivatives by segment and step.

    They are central differences of `solve(panels, values, stretches, gaps)`. Stretches are
    independent, so one pair of calls nudges a segment of each.
    """

    def derivatives(
        panels: Floats, values: Floats, template: Floats, segments: Floats, steps: Floats
    ) -> tuple[Floats, Floats]:
        sizes = (2 * template[:, GAP_COUNT] + 1).astype(np.int64)
        firsts = np.cumsum(sizes) - sizes
        by_segment = np.zeros(len(segments))
        by_step = np.zeros(len(steps))
        for k in range(-1, sizes.max() if len(sizes) else -1):  # The steps, and then each segment.
            is_moved = steps > 0 if k < 0 else sizes > k
            rows = np.flatnonzero(is_moved)
            places = firsts[rows] + k
            by_log = np.zeros(len(rows))
            for nudge in (_NUDGE, -_NUDGE):
                moved_segments = segments.copy()
                moved_steps = steps[rows]
                if k < 0:
                    moved_steps *= 1 + nudge
                else:
                    moved_segments[places] *= 1 + nudge
                moved_segments = moved_segments[np.repeat(is_moved, sizes)]
                stretches, gaps = assembled(template[rows], moved_segments, moved_steps)
                by_log += solve(panels, values, stretches, gaps) / (2 * nudge)
            if k < 0:
                by_step[rows] = by_log / steps[rows]
            else:
                by_segment[places] = by_log / np.maximum(segments[places], 1e-300)
        return by_segment, by_step

    return derivatives


_differences = differences_of(lambda *arguments: solve_stretches(*arguments)[0])


class ChangedLengths(NamedTuple):
    """What a rate factor makes of a record, in NumPy or in PyTensor."""

    exact: Any
    """The lengths of the exact intervals."""
    segments: Any
    steps: Any
    """Of the rounded intervals' grid, and 0 for the other stretches."""
    log_factors: Any
    """For each term, that at the event which ends it."""


@dataclass(frozen=True, eq=False)
class SegmentedLayout:
    """A layout, with the time that each of its intervals and segments spends at each factor.

    No two rounded intervals share a row here, since their lengths differ on the new clock.
    """

    layout: Layout
    factor: RateFactor

    @cached_property
    def is_exact(self) -> Bools:
        """Which terms are those of exact intervals."""
        return self.layout.term_of < len(self.layout.log_exact)

    @cached_property
    def template(self) -> Floats:
        """A row for the solver for each of the other terms."""
        rows: Ints = self.layout.term_of[~self.is_exact] - len(self.layout.log_exact)
        return self.layout.stretches[rows]

    @cached_property
    def term_of(self) -> Ints:
        """Where each term is found among the exact intervals followed by the `template`."""
        return np.argsort(np.argsort(~self.is_exact, kind="stable"))

    @cached_property
    def time_by_kind(self) -> Any:
        """The exact intervals and then the segments, by kind of cell: a sparse array."""
        layout = self.layout
        edges = self.factor.edges
        counts = self.template[:, GAP_COUNT].astype(int)
        ends = np.insert(layout.gaps.ravel(), np.cumsum(2 * counts), self.template[:, LENGTH])
        begins = np.insert(layout.gaps.ravel(), np.cumsum(2 * counts) - 2 * counts, 0.0)
        others = np.repeat(layout.starts[~self.is_exact], 2 * counts + 1) + begins
        starts = np.append(layout.starts[self.is_exact], others)
        lengths = np.append(layout.lengths[self.is_exact], np.maximum(ends - begins, 0))
        first = self.factor.cell_of(starts)
        last = self.factor.cell_of(starts + lengths)
        sizes = last - first + 1
        row = np.repeat(np.arange(len(starts)), sizes)
        cell = np.arange(len(row)) + (first - np.cumsum(sizes) + sizes)[row]
        # Measured from its own start, an interval far shorter than the time keeps its digits.
        low = np.where(cell == first[row], 0, edges[cell] - starts[row])
        high = np.where(cell == last[row], lengths[row], edges[cell + 1] - starts[row])
        shape = len(starts), len(self.factor.lengths)
        return coo_array((np.maximum(high - low, 0), (row, self.factor.kinds[cell])), shape).tocsr()

    @cached_property
    def ends(self) -> tuple[Ints, Ints, Floats]:
        """For each term, the kinds of cell in which it begins and ends; and 1 if at an event."""
        layout, factor = self.layout, self.factor
        first, last = (
            factor.kinds[factor.cell_of(t)] for t in (layout.starts, layout.starts + layout.lengths)
        )
        is_event = np.ones(len(first))
        is_event[~self.is_exact] -= self.template[:, OPEN_END]
        return first, last, is_event

    def changed(self, factors: Any, lengths: Any, xp: Any) -> ChangedLengths:
        """Return it, given the `lengths` that are `time_by_kind` times the factors."""
        first, last, is_event = self.ends
        others = ~self.is_exact
        count = int(self.is_exact.sum())
        # The two ends are rounded to steps of different size; this keeps their variance.
        scale = ((factors[first[others]] ** 2 + factors[last[others]] ** 2) / 2) ** 0.5
        steps = self.template[:, ROUNDING] * scale
        return ChangedLengths(
            lengths[:count], lengths[count:], steps, is_event * xp.log(factors[last])
        )

    def layout_of(self, changed: ChangedLengths) -> Layout:
        """Return the layout for the solver and the fills."""
        stretches, gaps = assembled(self.template, changed.segments, changed.steps)
        lengths = np.append(changed.exact, stretches[:, LENGTH])[self.term_of]
        is_complete = np.append(np.ones(len(changed.exact), bool), changed.steps > 0)[self.term_of]
        return replace(
            self.layout,
            lengths=lengths,
            complete=lengths[is_complete],
            log_exact=np.log(changed.exact),
            stretches=stretches,
            gaps=gaps,
            term_of=self.term_of,
        )


class CalendarLikelihood:
    """The steady likelihood on the clock Λ, times f at each event seen.

    It has the methods of `RenewalLikelihood`. Their `values` hold the free coefficients too.
    """

    def __init__(self, data: Events, process: Renewal) -> None:
        self.process = process
        self.line = timeline_of(data)
        self.layout = lay_out(self.line, process.start)
        self.factor = factor_on(self.line, calendar_of(process))
        self.segmented = SegmentedLayout(self.layout, self.factor)
        self.steady = RenewalLikelihood(self.layout, steady(process))
        """As if the factor were 1."""

    @property
    def parameters(self) -> list[Parameter]:
        """The law's, and then the free coefficients."""
        return self.steady.parameters + self.factor.parameters

    def reported(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return the law's parameters and the event rate, which are those of an average time."""
        return self.steady.reported(values)

    def factors(self, values: Mapping[str, Any]) -> Floats:
        """Return the rate factor of each kind of cell."""
        with np.errstate(all="ignore"):
            factors: Floats = self.factor.at(self.factor.coefficients(values))
        return np.fmax(factors, _LEAST_FACTOR)

    def _changed(self, factors: Floats) -> tuple[ChangedLengths, RenewalLikelihood]:
        segmented = self.segmented
        changed = segmented.changed(factors, segmented.time_by_kind @ factors, NUMPY)
        return changed, RenewalLikelihood(segmented.layout_of(changed), self.steady.process)

    def on_own_clock(self, values: Mapping[str, Any]) -> RenewalLikelihood:
        """Return the likelihood of the law's parameters, on the clock of these coefficients."""
        return self._changed(self.factors(values))[1]

    def evaluate(self, values: Mapping[str, Any]) -> Evaluation:
        """Return a term for each stretch."""
        changed, likelihood = self._changed(self.factors(values))
        terms, error = likelihood.evaluate(values)
        return Evaluation(terms + changed.log_factors, error)

    def at_many(self, columns: Columns) -> Floats:
        """Return the log likelihood at each row of the free parameters."""
        rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
        return np.array([self.evaluate(values).terms.sum() for values in rows])

    def with_gradient(self, values: Mapping[str, Any]) -> tuple[float, dict[str, Any]]:
        """Return the log likelihood, and its derivative by each of the `values`."""
        factors = self.factors(values)
        changed, likelihood = self._changed(factors)
        of_law = {name: values[name] for name in likelihood.process.free}
        with np.errstate(all="ignore"):
            value, gradient = likelihood.with_gradient(of_law)
            by_factor = np.full(len(factors), np.nan)
            if np.isfinite(value):
                by_factor = self._by_factor(factors, changed, values_at(self.process, values))
            gradient |= self.factor.by_term(self.factor.pullback(factors, by_factor))
        return value + float(changed.log_factors.sum()), gradient

    def _by_factor(
        self, factors: Floats, changed: ChangedLengths, params: Mapping[str, float]
    ) -> Floats:
        """Return the gradient by the factors: through the lengths, the events and the steps."""
        segmented = self.segmented
        law = self.steady.law
        template = segmented.template
        table = tabulated(law, params)
        by_segment, by_step = _differences(*table, template, changed.segments, changed.steps)
        nudged = law.log_density(NUMPY, np.log(changed.exact) + 1j * COMPLEX_STEP, **params)
        by_length = np.append(nudged.imag / COMPLEX_STEP / changed.exact, by_segment)
        total = segmented.time_by_kind.T @ by_length + self._counts / factors
        by_square = by_step * template[:, ROUNDING] ** 2 / np.fmax(2 * changed.steps, 1e-300)
        for kinds in segmented.ends[:2]:
            total += np.bincount(kinds[~segmented.is_exact], by_square, len(factors)) * factors
        return np.asarray(total)

    # A Poisson process on the same cells is quick, and shows the way to the coefficients.

    @cached_property
    def _watched(self) -> Floats:
        return self.factor.time_in(self.line.since_start(self.line.windows))

    @cached_property
    def _counts(self) -> Floats:
        _, last, is_event = self.segmented.ends
        return np.bincount(last, is_event, len(self.factor.lengths))

    def poisson_gradients(self, log_rates: Floats, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return those of a Poisson process's log likelihood, by both, for a row of each."""
        sizes = np.exp(coefficients @ self.factor.columns.T)
        factors = sizes * self.factor.edges[-1] / (sizes @ self.factor.lengths)[:, None]
        surplus = self._counts - np.exp(log_rates)[:, None] * factors * self._watched
        return surplus.sum(axis=1), self.factor.pullback(factors, surplus / factors)

    def poisson_start(self) -> dict[str, Any]:
        """Return free coefficients that about suit the counts, by ridge regression."""
        return self.factor.poisson_regression(self._counts, self._watched)


class TimeChange:
    """The clock Λ at one set of coefficients. Times are from the start of the span."""

    def __init__(self, likelihood: CalendarLikelihood, values: Mapping[str, Any]) -> None:
        self._line = likelihood.line
        self._factor = likelihood.factor
        self._factors = likelihood.factors(values)
        self._edges = self._factor.clock_at(self._factors)

    def forward(self, times: Floats) -> Floats:
        """Return Λ."""
        return np.asarray(np.interp(times, self._factor.edges, self._edges))

    def back(self, times: Floats) -> Floats:
        """Undo `forward`."""
        return np.asarray(np.interp(times, self._edges, self._factor.edges))

    def factor_at(self, times: Floats) -> Floats:
        """Return the derivative of Λ."""
        return self._factors[self._factor.kinds[self._factor.cell_of(times)]]

    def back_in_gaps(self, counts: Ints, elapsed: Floats) -> Floats:
        """Undo `forward` for times from their gaps' starts, so many to each draw and gap."""
        gaps = np.tile(self._line.since_start(self._line.gaps), (len(counts), 1))
        starts, ends = np.repeat(gaps, counts.ravel(), axis=0).T
        times = np.clip(self.back(self.forward(starts) + elapsed), starts, ends)
        return np.asarray(times - starts)

    def record(self, rng: np.random.Generator | None = None) -> Events:
        """Return the record on this clock, its rounding undone at random."""
        line = self._line
        times = unrounded(line, rng or np.random.default_rng(0))
        span = line.since_start(line.span)
        windows = line.since_start(line.windows)
        # Events that are the ends of the record stay so.
        if len(times) and line.times[0] <= line.span[0]:
            times[0] = 0.0
        if len(times) and line.ends_are_events and line.times[-1] == line.span[1]:
            times[-1] = span[1]
        times, windows, span = (self.forward(each) for each in (times, windows, span))
        changed = Timeline(NumberClock(), times, windows, span, None, line.ends_are_events)
        return events_from(changed)
