"""A `Markov` process on a record, known only by the user's Papangelou intensity.

Its birth-death Metropolis-Hastings is in plain Python, since each move calls that function.
"""

import math
from bisect import bisect_left, bisect_right, insort
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from pointgap.inference.bound import (
    BoundModel,
    Imputer,
    Rng,
)
from pointgap.inference.markov.chains import Chains, sample
from pointgap.inference.markov.metropolis import BIRTH, DEATH, SHIFT
from pointgap.inference.markov.sampler import moves_in_sweep, no_moves
from pointgap.inference.progress import Advance
from pointgap.inference.results import EventFills
from pointgap.models.interrupts import checkpoint
from pointgap.models.markov.process import Markov, intensity_of
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.errors import DataError, warn
from pointgap.observations.events import Events, events_after_start, timeline_of
from pointgap.observations.limits import refuse_too_many
from pointgap.observations.timeline import in_gaps

_MOST_CROWDING, _MOST_NEIGHBOURS, _PROBES = 10, 5000, 200
_MOVES_AT_ONCE, _BIRTHS = 5000, 0.4
_PAIRS_TRIED, _PILOT_POINTS, _MOST_MOVES = 200, 15, 2000
_INSTEAD = (
    "pg.Markov has a fixed Papangelou intensity and no normalising constant, so {}. It can be "
    "simulated, imputed and backtested. For parameters and a likelihood, use pg.Pairwise."
)


@dataclass(frozen=True, eq=False)
class FixedRange:
    """A `HiddenLaw`. Times are from the start of the span."""

    process: Markov
    radius: float
    seen: list[float]
    gaps: Floats

    def intensity(self, t: float, points: list[float]) -> float:
        """Return λ at t, given sorted points that do not include it."""
        near = points[bisect_left(points, t - self.radius) : bisect_right(points, t + self.radius)]
        if len(near) > _MOST_NEIGHBOURS:
            raise DataError(
                f"The events pile up without end: over {_MOST_NEIGHBOURS:,} lie within one "
                "radius. A Papangelou intensity that attracts needs an upper bound."
            )
        return intensity_of(self.process, t, np.array(near))

    @cached_property
    def hidden_by(self) -> Floats:
        """The hidden time up to the end of each gap."""
        return np.cumsum(np.diff(self.gaps).ravel())

    def places(self, shares: Floats) -> Floats:
        """Return the times that lie these shares of the way through the gaps."""
        gap = np.searchsorted(self.hidden_by, shares * self.hidden_by[-1])
        return np.asarray(self.gaps[gap, 1] - self.hidden_by[gap] + shares * self.hidden_by[-1])

    @cached_property
    def expected(self) -> float:
        """The births that are offered: the integral of λ, with no point hidden or with some."""
        if not len(self.gaps):
            return 0.0
        rng = np.random.default_rng(0)
        points, hidden, offered = list(self.seen), list[float](), []
        for _ in range(6):
            times = self.places(rng.random(_PROBES)).tolist()
            offered.append(np.mean([self.intensity(t, points) for t in times]) * self.hidden_by[-1])
            sweep = moves_in_sweep(min(offered[-1], 4 * len(hidden) + 50))
            _move(self, points, hidden, int(min(sweep, 20 * _MOVES_AT_ONCE)), no_moves(), rng)
        count = len(hidden)
        return float(max(count, min(max(offered), _MOST_CROWDING * (count + 1)), offered[-1]))


def _move(
    law: FixedRange,
    points: list[float],
    hidden: list[float],
    moves: int,
    move_counts: Ints,
    rng: np.random.Generator,
) -> None:
    """Change in place the sorted `points`, and the unsorted list of those that are `hidden`."""
    length = float(law.hidden_by[-1])
    edges = law.gaps.ravel().tolist()
    tried, accepted = [0] * 3, [0] * 3
    for done in range(0, moves, _MOVES_AT_ONCE):
        checkpoint()
        uniforms = rng.random((4, min(_MOVES_AT_ONCE, moves - done)))
        for kind, which, share, test, t in zip(
            *uniforms.tolist(), law.places(uniforms[2]).tolist(), strict=True
        ):
            move = BIRTH if kind < _BIRTHS else DEATH if kind < 2 * _BIRTHS else SHIFT
            tried[move] += 1
            if move == BIRTH:
                if test * (len(hidden) + 1) < law.intensity(t, points) * length:
                    insort(points, t)
                    hidden.append(t)
                    accepted[move] += 1
            elif hidden:
                place = int(which * len(hidden))
                old = hidden[place]
                del points[bisect_left(points, old)]
                before = law.intensity(old, points)
                if move == DEATH and test * before * length < len(hidden):
                    hidden[place] = hidden[-1]
                    hidden.pop()
                    accepted[move] += 1
                    continue
                new = old + law.radius * (2 * share - 1)
                if (
                    move == SHIFT
                    and bisect_left(edges, new) % 2
                    and test * before < law.intensity(new, points)
                ):
                    hidden[place] = new
                    accepted[move] += 1
                insort(points, hidden[place])
    move_counts[:3] += np.column_stack([tried, accepted])


class FixedRangeSampler:
    """A `PointSampler`. Work is in moves."""

    is_process = False

    def sweep(self, law: FixedRange) -> float:
        return moves_in_sweep(law.expected)

    def start(self, law: FixedRange, chain: int) -> Floats:
        return np.zeros(0)

    def draw(
        self,
        law: FixedRange,
        hidden: Floats,
        work: float,
        draws: int,
        move_counts: Ints,
        rng: np.random.Generator,
    ) -> tuple[Ints, Floats]:
        unsorted, drawn = hidden.tolist(), []
        points = sorted(law.seen + unsorted)
        for _ in range(draws):
            if len(law.gaps):
                _move(law, points, unsorted, math.ceil(work), move_counts, rng)
            drawn.append(np.sort(unsorted))
        counts = [np.diff(np.searchsorted(times, law.gaps[:, 1]), prepend=0) for times in drawn]
        return np.array(counts), np.concatenate(drawn)

    def are_possible(self, law: FixedRange, states: Sequence[Floats]) -> bool:
        """No chain enters a state of density zero, so only the record can be impossible."""
        for place, t in enumerate(law.seen):
            first = bisect_left(law.seen, t - law.radius)
            if law.intensity(t, law.seen[first:place]) == 0:
                return False
        return True

    def warn_of(self, law: FixedRange) -> None:
        """There is nothing to warn of."""


def _law_of(data: Events, process: Markov) -> FixedRange:
    line = timeline_of(data)
    radius = line.clock.duration(process.radius, "radius")
    return FixedRange(process, radius, line.placed_times.tolist(), line.since_start(line.gaps))


def _warn_if_inconsistent(law: FixedRange, hidden: Floats) -> None:
    """A density gives λ(u | x) λ(v | x, u) = λ(v | x) λ(u | x, v), and so must the function."""
    points, rng = sorted(law.seen + hidden.tolist()), np.random.default_rng(0)
    for u in law.places(rng.random(_PAIRS_TRIED)).tolist():
        v = min(max(u + law.radius * rng.uniform(-1, 1), law.gaps[0, 0]), law.gaps[-1, 1])
        products = []
        for first, second in ((u, v), (v, u)):
            product = law.intensity(first, points)
            insort(points, first)
            products.append(product and product * law.intensity(second, points))
            points.remove(first)
        if not math.isclose(*products, rel_tol=1e-6, abs_tol=1e-300):
            warn(
                f"papangelou belongs to no density: adding events at {u:.6g} and at {v:.6g} gives "
                f"{products[0]:.4g} in one order and {products[1]:.4g} in the other, so the draws "
                "follow no defined law. It must count neighbours on both sides, and what the new "
                "event does to them; radius must cover all that."
            )
            return


class BoundMarkov(BoundModel[Events, Markov]):
    """A process that is known only by its Papangelou intensity."""

    process_type = Markov
    records = ("events",)
    refusals: ClassVar = {
        BoundModel.sample_posterior: _INSTEAD.format("there is nothing to fit"),
        BoundModel.prepare_panel: _INSTEAD.format("there is nothing to share"),
        BoundModel.estimators: _INSTEAD.format("there is nothing to estimate"),
        BoundModel.loglik: _INSTEAD.format("it has no log likelihood"),
        BoundModel.conditional_logpdf: _INSTEAD.format("only ratios of its density are known"),
    }

    @staticmethod
    def simulate(empty: Events, process: Markov, rng: Rng) -> Events:
        """Run from the empty record, until under 10⁻⁵ of an event is left of that start."""
        line, sampler = timeline_of(empty), FixedRangeSampler()
        law = replace(_law_of(empty, process), gaps=np.array([[0.0, line.exposure]]))
        refuse_too_many(100 * law.expected, "The sampler", "Check the span and the unit of time.")
        # The process is local, so a short part of it tells how fast the chain forgets.
        share = min(max(_PILOT_POINTS / (law.expected + 1), 4 * law.radius / line.exposure), 1)
        pilot = replace(law, gaps=line.exposure * (1 + np.array([[-share, share]])) / 2)
        chains = Chains(pilot, sampler, np.random.default_rng(0), _MOST_MOVES)
        sweeps = chains.relaxation() / sampler.sweep(pilot)
        moves = sweeps * sampler.sweep(law) * (12 + np.log1p(law.expected))
        times = sampler.draw(law, np.zeros(0), moves, 1, no_moves(), rng)[1]
        _warn_if_inconsistent(law, times)
        return events_after_start(line, times)

    @cached_property
    def _law(self) -> FixedRange:
        return _law_of(self.data, self.process)

    def _impute(
        self,
        draws: int,
        rng: Rng,
        advance: Advance,
        *,
        tune: int | None = None,
        thin: int | None = None,
    ) -> EventFills:
        law, remedy = self._law, "Raise thin, or check the intensity and the radius."
        most = max(_MOST_MOVES, 20 * law.expected)
        drawn = sample(
            law, FixedRangeSampler(), draws, rng, advance, remedy, tune, thin, most_moves=most
        )
        if len(law.gaps):
            _warn_if_inconsistent(law, drawn.times[: drawn.counts[0].sum()])
        return drawn.as_fills(law.gaps)

    def imputers(self) -> Mapping[str, Imputer]:
        return {"metropolis": self._impute}

    def papangelou(self, times: Floats, hidden: Floats) -> Floats:
        points = sorted(self._law.seen + hidden.tolist())
        is_vacant = in_gaps(timeline_of(self.data), times) & ~np.isin(times, hidden)
        values = np.zeros(len(times))
        values[is_vacant] = [self._law.intensity(t, points) for t in times[is_vacant].tolist()]
        return values
