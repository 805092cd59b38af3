"""Cut a record into the stretches between its events, which are independent."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pointgap.models.renewal.laws import CLOCKWORK_SPREAD
from pointgap.observations.arrays import Bools, Floats, Ints
from pointgap.observations.errors import unknown, warn
from pointgap.observations.timeline import Timeline

LENGTH, OPEN_START, OPEN_END, ROUNDING, FIRST_GAP, GAP_COUNT = range(6)
"""Columns of the stretches. ROUNDING is the grid step of a rounded, complete interval, or 0."""
_STARTS = ("stationary", "event")


@dataclass(frozen=True, eq=False)
class Layout:
    """A record as the likelihood sees it, in plain floats."""

    lengths: Floats
    """Of every stretch, in order of time: the likelihood has a term for each."""
    starts: Floats
    """Of the same, from the start of the record."""
    complete: Floats
    """The lengths of the intervals that were watched from event to event."""
    log_exact: Floats
    """The logs of those whose term is just log π: all of them, unless the times are rounded."""
    stretches: Floats
    """The other stretches, for the solver; equal rounded intervals share a row."""
    gaps: Floats
    """Every gap in order, as (start, end) from the start of its stretch."""
    term_of: Ints
    """Where each term is found among the exact intervals followed by the `stretches`."""
    event_count: int
    exposure: float
    resolution: float
    """The grid step of rounded times, or 0."""

    @cached_property
    def repeats(self) -> Floats:
        """How many terms each row of the `stretches` stands for."""
        exact, rows = len(self.log_exact), len(self.stretches)
        return np.bincount(self.term_of, minlength=exact + rows)[exact:].astype(np.float64)

    @cached_property
    def hidden(self) -> float:
        """The length of all the gaps."""
        return float(np.diff(self.gaps).sum())

    @property
    def has_gap(self) -> Bools:
        """Which rows of the `stretches` have one."""
        return self.stretches[:, GAP_COUNT] > 0

    @property
    def typical(self) -> float:
        """The time watched per event, which gives the default priors their scale."""
        return self.exposure / max(self.event_count, 1)

    @property
    def has_many_gaps(self) -> bool:
        """One pass of the solver may take a good part of a second."""
        return len(self.gaps) > 50

    @property
    def is_costly(self) -> bool:
        """Thousands of passes of the solver take several seconds."""
        return len(self.gaps) > 12

    @cached_property
    def is_clockwork(self) -> bool:
        """The complete intervals are all equal, so the likelihood grows without bound."""
        return len(self.complete) > 1 and bool(np.ptp(self.complete) < 1e-6 * self.complete[0])

    @cached_property
    def guess(self) -> tuple[float, float]:
        """A location and a spread to start from: the complete intervals', if they are regular."""
        complete = self.complete
        if len(complete) > 1 and np.std(complete, ddof=1) < 0.5 * complete.mean():
            spread = float(np.std(complete, ddof=1) / complete.mean())
            return float(complete.mean()), CLOCKWORK_SPREAD if self.is_clockwork else spread
        return self.typical, 1.0

    def warn_if_coarse(self) -> None:
        """Warn if rounding is too coarse to treat the recorded intervals as independent."""
        step = self.resolution
        # Rounding both ends adds step² / 6 to an interval's variance.
        if step and len(self.complete) > 1 and np.var(self.complete, ddof=1) < step**2 * 7 / 6:
            warn(
                f"The times are rounded to {step:.6g}, more than the intervals' standard "
                "deviation. The estimates may be biased and their errors wrong. For the rate "
                "alone, count the events with .bin and fit pg.LogGaussianCox."
            )


def only_rows(layout: Layout, kept: Bools) -> Layout:
    """Return the layout with the exact intervals and the `kept` stretches, which have no gaps."""
    has_term = np.concatenate([np.ones(len(layout.log_exact), bool), kept])
    stays = has_term[layout.term_of]
    return replace(
        layout,
        lengths=layout.lengths[stays],
        starts=layout.starts[stays],
        stretches=layout.stretches[kept],
        gaps=layout.gaps[:0],
        term_of=(np.cumsum(has_term) - 1)[layout.term_of[stays]],
    )


def rescaled(layout: Layout, factor: float) -> Layout:
    """Return the layout with all its times multiplied."""
    times = ("lengths", "starts", "complete", "gaps", "exposure", "resolution")
    return replace(
        layout,
        **{name: getattr(layout, name) * factor for name in times},
        log_exact=layout.log_exact + np.log(factor),
        stretches=layout.stretches * np.where(np.isin(range(6), (LENGTH, ROUNDING)), factor, 1),
    )


def joined(layouts: Sequence[Layout]) -> Layout:
    """Return the stretches of several independent records as those of one."""
    if len(layouts) == 1:
        return layouts[0]
    stretches, terms = [], []
    exact = 0
    rows = sum(len(layout.log_exact) for layout in layouts)
    gaps = 0
    for layout in layouts:
        count = len(layout.log_exact)
        term_of = layout.term_of
        terms.append(np.where(term_of < count, term_of + exact, term_of - count + rows))
        stretches.append(layout.stretches + gaps * np.eye(6)[FIRST_GAP])
        exact += count
        rows += len(layout.stretches)
        gaps += len(layout.gaps)
    in_turn = ("lengths", "starts", "complete", "log_exact", "gaps")
    return Layout(
        **{name: np.concatenate([getattr(each, name) for each in layouts]) for name in in_turn},
        stretches=np.concatenate(stretches),
        term_of=np.concatenate(terms),
        event_count=sum(layout.event_count for layout in layouts),
        exposure=sum(layout.exposure for layout in layouts),
        resolution=max(layout.resolution for layout in layouts),
    )


def completed(layout: Layout, origins: Floats, hidden: Floats) -> Layout:
    """Cut the stretches with gaps, which begin at the `origins`, at the hidden events."""
    has_gap = layout.has_gap
    starts = np.sort(np.concatenate([origins, hidden]))
    parent = np.searchsorted(origins, starts, side="right") - 1
    is_first = np.diff(parent, prepend=-1) > 0
    is_last = np.diff(parent, append=-1) != 0

    rows = layout.stretches[has_gap][parent]
    left = rows[:, LENGTH] - (starts - origins[parent])
    rows[:, LENGTH] = np.where(is_last, left, np.diff(starts, append=0))
    rows[:, GAP_COUNT] = 0
    rows[:, OPEN_START] *= is_first
    rows[:, OPEN_END] *= is_last

    is_open = rows[:, OPEN_START] + rows[:, OPEN_END] > 0
    log_exact = np.concatenate([layout.log_exact, np.log(rows[~is_open, LENGTH])])
    repeats = np.concatenate([np.ones(len(log_exact)), layout.repeats[~has_gap], is_open[is_open]])
    return replace(
        layout,
        log_exact=log_exact,
        stretches=np.vstack([layout.stretches[~has_gap], rows[is_open]]),
        term_of=np.repeat(np.arange(len(repeats)), repeats.astype(np.int64)),
    )


def checked_start(start: str) -> str:
    """Return `start` if it is one of the ways a process may start."""
    if start not in _STARTS:
        raise unknown("start", start, _STARTS)
    return start


def lay_out(line: Timeline, start: str) -> Layout:
    """Return the stretches of a record, for a process with the given `start`."""
    clock = line.clock
    count = len(line.times)
    step = line.resolution or 0.0
    marks = np.concatenate([line.span[:1], line.times, line.span[1:]])
    shifts = np.concatenate([[0.0], line.placement.shift, [0.0]])
    recorded = clock.elapsed(marks[:-1], marks[1:])
    starts_on_event = count > 0 and recorded[0] <= 0
    ends_on_event = count > 0 and recorded[-1] <= 0

    # A gap belongs to the stretch that follows the events of all the windows before it.
    windows_before = np.searchsorted(line.windows[:, 1], line.gaps[:, 0], side="right")
    owner = np.searchsorted(line.placement.window, windows_before, side="left")
    gaps = clock.elapsed(marks[owner, None], line.gaps) - shifts[owner, None]

    rows = np.zeros((count + 1, 6))
    rows[:, LENGTH] = recorded + np.diff(shifts)
    rows[0, OPEN_START] = start == "stationary"
    rows[-1, OPEN_END] = True
    rows[:, GAP_COUNT] = np.bincount(owner, minlength=count + 1)
    rows[:, FIRST_GAP] = np.cumsum(rows[:, GAP_COUNT]) - rows[:, GAP_COUNT]
    np.maximum.at(rows[:, LENGTH], owner, gaps[:, 1])

    has_gap = rows[:, GAP_COUNT] > 0
    is_inner = np.zeros(count + 1, bool)
    is_inner[1:-1] = True
    is_complete = is_inner & ~has_gap
    is_term = np.ones(count + 1, bool)
    is_term[0] = has_gap[0] or not (starts_on_event and (line.ends_are_events or start == "event"))
    is_term[-1] &= has_gap[-1] or not (ends_on_event and (line.ends_are_events or not step))
    complete = recorded[is_complete]
    others = is_term & ~is_complete

    exact = complete
    rounded = np.zeros((0, 6))
    term_of = np.zeros(count + 1, np.int64)
    term_of[is_complete] = np.arange(len(complete))
    if step:
        on_grid = np.rint(complete / step) * step
        snapped = np.where(np.abs(complete - on_grid) < 1e-3 * step, on_grid, complete)
        distinct, term_of[is_complete] = np.unique(snapped, return_inverse=True)
        exact, rounded = np.zeros(0), np.zeros((len(distinct), 6))
        rounded[:, LENGTH], rounded[:, ROUNDING] = distinct, step
    term_of[others] = len(exact) + len(rounded) + np.arange(others.sum())
    return Layout(
        lengths=np.where(is_complete, recorded, rows[:, LENGTH])[is_term],
        starts=(line.since_start(marks) + shifts)[:-1][is_term],
        complete=complete,
        log_exact=np.log(exact),
        stretches=np.vstack([rounded, rows[others]]),
        gaps=np.maximum(gaps, 0.0),
        term_of=term_of[is_term],
        event_count=count,
        exposure=line.exposure,
        resolution=step,
    )
