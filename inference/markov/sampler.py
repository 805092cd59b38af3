"""What a sampler of hidden points offers, and the one for renewal and pairwise processes.

Points are sorted times from the start of the record, or with marks rows (time, mark).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import singledispatch
from typing import Any, Protocol

import numpy as np

from pointgap.inference.markov.birth_death import IS_STUCK, TOO_MANY, Plan, run
from pointgap.inference.markov.metropolis import BIRTH, DEATH, MERGE, MOVES, RESPACE, SHIFT, SPLIT
from pointgap.models.interrupts import interruptibly
from pointgap.models.markov.conditional import Conditional, starting_points
from pointgap.models.markov.points import log_densities
from pointgap.models.renewal.conditional import log_tails
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.errors import DataError, PointgapWarning, unknown, warn
from pointgap.observations.limits import MOST_EVENTS, refuse_too_many


class HiddenLaw(Protocol):
    """The law of the hidden points, at fixed parameters."""

    @property
    def gaps(self) -> Floats:
        """A row (start, end) per gap."""

    @property
    def expected(self) -> float:
        """About how many points they hold."""


class PointSampler[L: HiddenLaw](Protocol):
    """A Markov chain on the hidden points. It says what its amounts of work mean."""

    @property
    def is_process(self) -> bool:
        """Work is a time, and need not be a whole number."""

    def sweep(self, law: L) -> float:
        """Return the work in which each point has about one chance to die."""

    def start(self, law: L, chain: int) -> Floats:
        """Return points to start from, different for each chain."""

    def draw(
        self,
        law: L,
        hidden: Floats,
        work: float,
        draws: int,
        move_counts: Ints,
        rng: np.random.Generator,
    ) -> tuple[Ints, Floats]:
        """Go on from the `hidden` points; return the counts, draw by gap, and all the points."""

    def are_possible(self, law: L, states: Sequence[Floats]) -> bool:
        """Say whether each set of points has a positive density."""

    def warn_of(self, law: L) -> None:
        """Warn if this law has something that the sampler cannot follow."""


@singledispatch
def sampler_for(family: Any, usual: Any) -> PointSampler[Any]:
    """Return the sampler that stands for the `usual` one, for the laws that a `family` gives."""
    return usual  # type: ignore[no-any-return]


def times_and_marks(points: Floats) -> tuple[Floats, Floats | None]:
    """Take the points apart."""
    return (points, None) if points.ndim == 1 else (points[:, 0], points[:, 1].copy())


SWEEPS = 20
"""From one draw of a posterior to the next."""
_RATES = {
    "birth_acceptance": [BIRTH, SPLIT],
    "death_acceptance": [DEATH, MERGE],
    "shift_acceptance": [SHIFT, RESPACE],
}
_MOVE_SETS = ("mixed", "plain")
_REGULAR, _BURSTY = 0.5, 1.4  # Standard deviations of the log interval; Poisson's is 1.28.
_LOOSEST_BOUND, _POINTS_IN_A_MOMENT = 1000.0, 100_000
_USE_METROPOLIS = "Use the Metropolis sampler: method='metropolis', or pg.BirthDeathMetropolis."


class StalledWarning(PointgapWarning):
    """A chain did not reach the law of the hidden points."""


def warn_if_too_bursty(law: Conditional, remedy: str) -> None:
    """Warn if many intervals are too short for a chain, which holds times, to tell from zero."""
    shortest = 4 * np.spacing(law.gaps[-1:, 1])
    if (
        len(shortest)
        and len(law.links.density)
        and (lost := -np.expm1(log_tails(law.links.density, shortest, 0)[0])) > 0.003
    ):
        warn(
            f"{lost:.1%} of the intervals are too short to be told from zero, so the chain finds "
            f"too few events. {remedy}",
            StalledWarning,
        )


def moves_in_sweep(expected: float) -> float:
    """Return the births and deaths in which each of so many points has one chance to die."""
    return 2 * (expected + 5)


def no_moves() -> Ints:
    """Return the counts of moves tried and accepted, before any."""
    return np.zeros((len(MOVES), 2), np.int64)


def acceptance_rates(move_counts: Ints) -> dict[str, float]:
    """Return those of births, deaths and shifts, each with the moves of its kind."""
    totals = {name: move_counts[moves].sum(axis=0) for name, moves in _RATES.items()}
    return {name: accepted / max(tried, 1) for name, (tried, accepted) in totals.items()}


@dataclass(frozen=True)
class Sampler:
    """Birth-death Metropolis-Hastings, or the birth-and-death process.

    An amount of work is a number of moves for the first, and a time for the second.
    """

    is_process: bool = False
    moves: str = "mixed"

    def __post_init__(self) -> None:
        if self.moves not in _MOVE_SETS:
            raise unknown("moves", self.moves, _MOVE_SETS)

    def sweep(self, law: Conditional) -> float:
        """Return the work in which each point has about one chance to die."""
        return 1.0 if self.is_process else moves_in_sweep(law.expected)

    def start(self, law: Conditional, chain: int) -> Floats:
        return starting_points(law, chain)

    def are_possible(self, law: Conditional, states: Sequence[Floats]) -> bool:
        counts = np.array([len(state) for state in states])
        return bool(np.isfinite(log_densities(law, np.concatenate(states), counts)).all())

    def warn_of(self, law: Conditional) -> None:
        warn_if_too_bursty(law, "latent=False needs no such chain.")

    def _plan(self, law: Conditional, work: float) -> Plan:
        if self.is_process:
            _require_bound(law)
            return Plan(True, 1, float(work))
        rounds, shifts, splits = 1, 0.2, 0.0
        is_regular = self.moves == "mixed" and law.links.spread < _REGULAR
        if self.moves == "plain":
            shifts = 0.0
        elif is_regular:
            rounds, shifts = math.ceil(4 * work / self.sweep(law)), 0.6
        elif law.links.spread > _BURSTY:
            shifts, splits = 0.05, 0.6
        return Plan(False, rounds, float(math.ceil(work / rounds)), shifts, splits, is_regular)

    def draw(
        self,
        law: Conditional,
        hidden: Floats,
        work: float,
        draws: int,
        move_counts: Ints,
        rng: np.random.Generator,
    ) -> tuple[Ints, Floats]:
        """Go on from the `hidden` points; return the counts, draw by gap, and the sorted times."""
        counts = np.zeros((draws, len(law.gaps)), np.int64)
        is_long = draws * work / self.sweep(law) * (law.expected + 5) > _POINTS_IN_A_MOMENT
        times, why = interruptibly(
            is_long, run, law, hidden, self._plan(law, work), counts, MOST_EVENTS, move_counts, rng
        )
        if why == TOO_MANY:
            refuse_too_many(2 * MOST_EVENTS, "The draws", "Ask for fewer.")
        if why == IS_STUCK:
            raise DataError(
                "The birth-and-death process cannot go on: the intervals are so regular that its "
                f"bounds on the birth rate are out of reach. {_USE_METROPOLIS}"
            )
        return counts, times


def _require_bound(law: Conditional) -> None:
    if np.isnan(law.links.mode):
        raise DataError(
            "The birth-and-death process needs a bound on the Papangelou intensity, and with a "
            f"shape under 1 there is none. {_USE_METROPOLIS}"
        )
    if law.pairs.ceiling > _LOOSEST_BOUND * law.pairs.beta:
        raise DataError(
            "The birth-and-death process needs a bound on the Papangelou intensity, and for this "
            f"much attraction none is near enough. {_USE_METROPOLIS}"
        )
