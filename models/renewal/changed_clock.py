"""A record's stretches on the clock Λ(t) = ∫ f of a rate factor.

The gaps cut each stretch into segments. On the new clock a segment's length is a weighted sum of
the factors, and so the layout there follows from one sparse product.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array

from pointgap.models.compiled import kernel
from pointgap.models.design.rate_factor import RateFactor
from pointgap.models.renewal.layout import FIRST_GAP, GAP_COUNT, LENGTH, OPEN_END, ROUNDING, Layout
from pointgap.observations.arrays import Floats, Ints

_NUDGE = 1e-5


@kernel
def assembled(template: Floats, segments: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """Return the solver's stretches and gaps, from their segments in order and their `steps`."""
    stretches, gaps = template.copy(), np.empty(((len(segments) - len(template)) // 2, 2))
    done = 0
    for row in range(len(template)):
        length, first = 0.0, (done - row) // 2
        for side in range(2 * int(template[row, GAP_COUNT])):
            length += segments[done + side]
            gaps[first + side // 2, side % 2] = length
        done += 2 * int(template[row, GAP_COUNT]) + 1
        stretches[row, LENGTH], stretches[row, ROUNDING] = length + segments[done - 1], steps[row]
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
        by_segment, by_step, firsts = (
            np.zeros(len(segments)),
            np.zeros(len(steps)),
            np.cumsum(sizes) - sizes,
        )
        for k in range(-1, sizes.max() if len(sizes) else -1):  # The steps, and then each segment.
            is_moved = steps > 0 if k < 0 else sizes > k
            rows, derivatives = np.flatnonzero(is_moved), np.zeros(is_moved.sum())
            for nudge in (_NUDGE, -_NUDGE):
                moved = segments.copy()
                moved[firsts[rows] + max(k, 0)] *= 1 + nudge * (k >= 0)
                own = moved[np.repeat(is_moved, sizes)], steps[rows] * (1 + nudge * (k < 0))
                stretches, gaps = assembled(template[rows], own[0], own[1])
                derivatives += solve(panels, values, stretches, gaps) / (2 * nudge)
            if k < 0:
                by_step[rows] = derivatives / steps[rows]
            else:
                by_segment[firsts[rows] + k] = derivatives / np.maximum(
                    segments[firsts[rows] + k], 1e-300
                )
        return by_segment, by_step

    return derivatives


class Changed(NamedTuple):
    """What a rate factor makes of a record, in NumPy or in PyTensor."""

    exact: Any
    """The lengths of the exact intervals."""
    segments: Any
    steps: Any
    """Of the rounded intervals' grid, and 0 for the other stretches."""
    log_factors: Any
    """For each term, that at the event which ends it."""


@dataclass(frozen=True, eq=False)
class ChangedClock:
    """No two rounded intervals share a row here, since their lengths differ on the new clock."""

    layout: Layout
    factor: RateFactor

    @cached_property
    def is_exact(self) -> Any:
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
        layout, edges, counts = (
            self.layout,
            self.factor.edges,
            self.template[:, GAP_COUNT].astype(int),
        )
        ends = np.insert(layout.gaps.ravel(), np.cumsum(2 * counts), self.template[:, LENGTH])
        begins = np.insert(layout.gaps.ravel(), np.cumsum(2 * counts) - 2 * counts, 0.0)
        others = np.repeat(layout.starts[~self.is_exact], 2 * counts + 1) + begins
        starts = np.append(layout.starts[self.is_exact], others)
        lengths = np.append(layout.lengths[self.is_exact], np.maximum(ends - begins, 0))
        first, last = self.factor.cell_of(starts), self.factor.cell_of(starts + lengths)
        row = np.repeat(np.arange(len(starts)), sizes := last - first + 1)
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

    def changed(self, factors: Any, lengths: Any, xp: Any) -> Changed:
        """Return it, given the `lengths` that are `time_by_kind` times the factors."""
        (first, last, is_event), others, count = self.ends, ~self.is_exact, int(self.is_exact.sum())
        # The two ends are rounded to steps of different size; this keeps their variance.
        scale = ((factors[first[others]] ** 2 + factors[last[others]] ** 2) / 2) ** 0.5
        steps = self.template[:, ROUNDING] * scale
        return Changed(lengths[:count], lengths[count:], steps, is_event * xp.log(factors[last]))

    def layout_of(self, changed: Changed) -> Layout:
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
