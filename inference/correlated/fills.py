"""Draw what the gaps hid, at fixed parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pointgap.inference.bound import Rng
from pointgap.inference.markov.metropolis import RESPACE
from pointgap.inference.markov.sampler import Sampler, sampler_for
from pointgap.inference.results import EventFills
from pointgap.models.correlated.law import SerialLaw
from pointgap.models.correlated.model import CorrelatedModel
from pointgap.models.correlated.particles import block_starts, filtered, swept
from pointgap.models.correlated.process import CHECK_UNITS, events_from, law_at
from pointgap.models.correlated.stretches import (
    Completed,
    Stretches,
    closed,
    completed_by,
    missed_in,
)
from pointgap.models.interrupts import interruptibly
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.errors import DataError, warn
from pointgap.observations.limits import refuse_too_many

_IN_A_MOMENT, _PILOT_STEPS = 500_000, 1_000_000  # Intervals proposed.
_FEWEST_PILOTS, _MOST_PARTICLES, _UNEVEN = 32, 256, 0.25
IMPOSSIBLE = (
    "The record is as good as impossible under the process. Check its parameters and their unit "
    "of time."
)


def steps_per_particle(record: Stretches, law: SerialLaw) -> float:
    """Return about how many intervals one particle proposes, unless they are far too many."""
    steps = record.hidden / law.mean + len(record.cut)
    refuse_too_many(steps, "The gaps", CHECK_UNITS)
    return steps


def run_filter(
    record: Stretches, law: SerialLaw, particles: Ints, fills: bool, rng: Rng
) -> tuple[Floats, Floats, Completed]:
    """Return what `filtered` does."""
    is_long = steps_per_particle(record, law) * int(particles.max(initial=0)) > _IN_A_MOMENT
    return interruptibly(is_long, filtered, law, record, particles, fills, rng)


def run_sweep(
    record: Stretches, law: SerialLaw, whole: Completed, proposals: Ints, rng: Rng
) -> tuple[Completed, int]:
    """Return what `swept` does."""
    is_long = steps_per_particle(record, law) * int(proposals.max(initial=0)) > _IN_A_MOMENT
    return interruptibly(is_long, swept, law, record, whole, proposals, rng)


def gap_fills(model: CorrelatedModel, law: SerialLaw, whole: Completed, rng: Rng) -> EventFills:
    """Return the events of a completed record, which goes on into any gap at either end."""
    counts, elapsed, last = missed_in(model.record, whole)
    (leads, trails), edges, order = model.edge_gaps, model.record.edges, model.order
    if leads:
        first = edges[0] + whole.opening - np.exp(whole.logs[0])
        times = -events_from(law, whole.logs[:order][::-1], -first, 0.0, rng)[::-1]
        counts, elapsed = np.append(len(times), counts), np.append(times, elapsed)
    if trails:
        start, end = model.whole_span.gaps[-1]
        times = events_from(law, whole.logs[-order:], last - start, end - start, rng)
        counts, elapsed = np.append(counts, len(times)), np.append(elapsed, times)
    return EventFills(counts[None], elapsed)


@dataclass(frozen=True, eq=False)
class Filler:
    """Gives each gap as many particles as a pilot run, at a `usual` law, shows it to need."""

    model: CorrelatedModel
    usual: SerialLaw

    @cached_property
    def _pilots(self) -> int:
        steps = steps_per_particle(self.model.record, self.usual)
        return int(np.clip(_PILOT_STEPS / (steps + 1), _FEWEST_PILOTS, _MOST_PARTICLES))

    @cached_property
    def _own_variances(self) -> Floats:
        record, rng = self.model.record, np.random.default_rng(0)
        particles = np.full(len(record.cut), self._pilots)
        return np.minimum(run_filter(record, self.usual, particles, False, rng)[1], self._pilots)

    @cached_property
    def variances(self) -> Floats:
        """For each cut stretch, the relative variance of the weights: the worst in its block."""
        starts = block_starts(self.model.record, self.model.order)
        worst = np.maximum.reduceat(self._own_variances, starts)
        return np.repeat(worst, np.diff(starts, append=len(self._own_variances)))

    def particles(self, least: int, per_variance: float, most: int = _MOST_PARTICLES) -> Ints:
        """Return a number for each cut stretch."""
        return np.minimum(least + per_variance * self.variances, most).astype(np.int64)

    @cached_property
    def _for_a_fill(self) -> Ints:
        return self.particles(4, 16)

    def warn_if_uneven(self) -> None:
        """Warn if a few particles took all the weight in a gap."""
        record = self.model.record
        variances = self._own_variances * (np.diff(record.first_gap) > 0)
        if variances.max(initial=0) > _UNEVEN * self._pilots:
            gap = record.first_gap[variances.argmax()] + self.model.edge_gaps[0]
            warn(
                f"What was seen around gap {gap} is very unlikely under the process, so its fills "
                "may be off. Look there for a false or a lost event, and hide it too."
            )

    def completed(self, law: SerialLaw, rng: Rng) -> Completed:
        """Draw from the filter, and then sweep, which takes out most of the filter's small bias."""
        record, particles = self.model.record, self._for_a_fill
        for more in (1, 8, 64):
            terms, _, whole = run_filter(record, law, more * particles, True, rng)
            if np.isfinite(terms).all():
                return run_sweep(record, law, whole, particles, rng)[0]
        raise DataError(IMPOSSIBLE)

    def fill(self, law: SerialLaw, rng: Rng) -> EventFills:
        """Return one draw of all the gaps, independent of any other."""
        return gap_fills(self.model, law, self.completed(law, rng), rng)


def times_of(fills: EventFills, gaps: Floats) -> Floats:
    """Return one draw's times from the start of the span, strictly inside their gaps."""
    starts, ends = np.repeat(gaps, fills.counts[0], axis=0).T
    inside = np.nextafter(starts, ends), np.nextafter(ends, starts)
    return np.asarray(np.clip(starts + fills.elapsed, *inside))


class MissedLaw(NamedTuple):
    """That of a PyMC model's missed events, given its other variables."""

    record: Stretches
    law: SerialLaw
    expected: float

    @property
    def gaps(self) -> Floats:
        """A row (start, end) for each."""
        return self.record.gaps


class MissedFamily(NamedTuple):
    """The laws of a PyMC model's missed events."""

    model: CorrelatedModel

    @property
    def gaps(self) -> Floats:
        """A row (start, end) for each."""
        return self.model.whole_span.gaps

    def given(self, params: Mapping[str, Any]) -> MissedLaw:
        """Return the law at these parameters, and times to the events beyond the span."""
        from pointgap.models.correlated.graph import AFTER, BEFORE

        record = closed(self.model.whole_span, params[BEFORE], params[AFTER])
        law = law_at(self.model.process, params)
        return MissedLaw(record, law, record.hidden / law.mean)


class BridgeSampler:
    """A `PointSampler` that draws each stretch anew. Work is the proposals for each."""

    is_process = False
    draws_whole_gaps = True

    def sweep(self, law: MissedLaw) -> float:
        return 0.5

    def start(self, law: MissedLaw, chain: int) -> Floats:
        return np.zeros(0)

    def draw(
        self, law: MissedLaw, hidden: Floats, work: float, draws: int, move_counts: Ints, rng: Rng
    ) -> tuple[Ints, Floats]:
        record, drawn = law.record, list[EventFills]()
        whole, proposals = completed_by(record, hidden), np.full(len(record.cut), int(work) + 1)
        for _ in range(draws):
            whole, moves = run_sweep(record, law.law, whole, proposals, rng)
            move_counts[RESPACE] += len(record.cut), moves
            counts, elapsed, _ = missed_in(record, whole)
            drawn.append(EventFills(counts[None], elapsed))
        times = np.concatenate([times_of(each, record.gaps) for each in drawn])
        return EventFills.joined(drawn).counts, times

    def are_possible(self, law: MissedLaw, states: Sequence[Floats]) -> bool:
        return True  # Every law allows every interval.

    def warn_of(self, law: MissedLaw) -> None:
        """There is nothing to warn of."""


@sampler_for.register
def _(family: MissedFamily, usual: Sampler) -> BridgeSampler:
    if usual.is_process or usual.moves == "plain":
        raise DataError(
            "Single births and deaths cannot follow correlated intervals. Use "
            "pg.BirthDeathMetropolis(), which draws each of their gaps whole."
        )
    return BridgeSampler()
