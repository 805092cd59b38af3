"""Several chains at fixed parameters, thinned until their draws are all but independent."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pointgap.inference.bound import Imputer, Rng
from pointgap.inference.markov.metropolis import MOVES
from pointgap.inference.markov.sampler import (
    HiddenLaw,
    PointSampler,
    Sampler,
    StalledWarning,
    moves_in_sweep,
    no_moves,
    times_and_marks,
)
from pointgap.inference.progress import Advance, ignore
from pointgap.inference.results import EventFills
from pointgap.observations.arrays import Bools, Floats, Ints
from pointgap.observations.errors import DataError, warn, whole_number
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.limits import refuse_too_many
from pointgap.observations.parsing import is_number

_CHAINS, _LEAST_DRAWS = 4, 100
_MEASURABLE, _NEGLIGIBLE = 0.25, 0.02  # Correlations between draws.
_MOST_SWEEPS, _MOST_MOVES, _MOVES_PER_CALL = 512, 2e6, 1e7
_MOST_BETWEEN = 0.2
_CHANCE = 3.0  # What a rare count can add to a sum of squares by chance alone.


class Autocorrelation(NamedTuple):
    """How well draws at fixed parameters forget each other: the worst of several counts."""

    correlation: float
    """Between one draw and the next."""
    between: float
    """The share of the variance that lies between the chains."""
    effective_draws: float

    @staticmethod
    def of(series: Ints) -> "Autocorrelation":
        """Measure counts that are laid out chain by draw by kind."""
        chains, draws, _ = series.shape
        centred = series - series.mean(axis=(0, 1))
        squares = np.maximum((centred**2).sum(axis=(0, 1)), 1e-9)
        jumps = (np.diff(series, axis=1) ** 2).sum(axis=(0, 1)) * draws / (draws - 1)
        correlation = float(np.max(1 - (jumps / 2 + _CHANCE) / squares, initial=0.0))
        apart = draws * (centred.mean(axis=1) ** 2).sum(axis=0)
        between = float(np.max((apart - _CHANCE) / squares, initial=0.0))
        return Autocorrelation(
            correlation, between, chains * draws * (1 - correlation) / (1 + correlation)
        )


def frozen_gaps(counts: Ints) -> Bools:
    """Say which gaps held the same number of points, and some, in every chain and draw."""
    return np.asarray((counts == counts[:1, :1]).all(axis=(0, 1)) & (counts[0, 0] > 0))


def _warn_of_stall(symptom: str, remedy: str) -> None:
    warn(
        f"{symptom}, so the result may be wrong. Births and deaths stall where events are very "
        f"regular, very bursty or tightly packed. {remedy}",
        StalledWarning,
    )


def warn_if_frozen(frozen: Bools, remedy: str) -> None:
    """Warn if any of the gaps is frozen."""
    if frozen.any():
        _warn_of_stall(f"The number of events in gap {frozen.argmax()} never changed", remedy)


def warn_if_stalled(
    mixing: Autocorrelation, frozen: Bools, least_effective: float, remedy: str
) -> None:
    """Warn if the chains never changed a count, disagree, or have too few effective draws."""
    if frozen.any():
        warn_if_frozen(frozen, remedy)
    elif mixing.between > _MOST_BETWEEN:
        _warn_of_stall("The chains disagree about the number of events missed", remedy)
    elif (effective := mixing.effective_draws) < least_effective:
        _warn_of_stall(f"The missed events have only about {effective:.0f} effective draws", remedy)


class ChainDraws(NamedTuple):
    """What several chains drew, one chain after another."""

    counts: Ints
    """Draw by gap."""
    times: Floats
    """From the record's start, in order of draw and time. Marks are a second column."""
    stats: dict[str, float]

    def as_fills(self, gaps: Floats) -> EventFills:
        """Return the draws with each time measured from the start of its gap."""
        starts = np.repeat(np.tile(gaps[:, 0], len(self.counts)), self.counts.ravel())
        times, marks = times_and_marks(self.times)
        return EventFills(self.counts, times - starts, self.stats, marks)


class Chains[L: HiddenLaw]:
    """Chains from dispersed starts."""

    def __init__(
        self,
        law: L,
        sampler: PointSampler[L],
        rng: np.random.Generator,
        most_moves: float = _MOST_MOVES,
    ) -> None:
        self._most_moves = most_moves
        refuse_too_many(
            _CHAINS * _LEAST_DRAWS * law.expected, "The chains", "Check the unit of time."
        )
        self._law, self._sampler, self._rng = law, sampler, rng
        self.move_counts = no_moves()
        self._states = [sampler.start(law, chain) for chain in range(_CHAINS)]

    def draw(self, work: float, draws: int, advance: Advance = ignore) -> tuple[Ints, Floats]:
        """Return so many draws of each chain: counts, chain by draw by gap, and the times."""
        law, parts = self._law, []
        moves = work / self._sampler.sweep(law) * moves_in_sweep(law.expected)
        batch = math.ceil(_MOVES_PER_CALL / moves)  # Short calls can be interrupted.
        for chain in range(_CHAINS):
            for done in range(0, draws, batch):
                counts, times = self._sampler.draw(
                    law,
                    self._states[chain],
                    work,
                    min(batch, draws - done),
                    self.move_counts,
                    self._rng,
                )
                self._states[chain] = times[len(times) - counts[-1].sum() :]
                parts.append((counts, times))
                advance((chain + (done + len(counts)) / draws) / _CHAINS)
        counts, times = map(np.concatenate, zip(*parts, strict=True))
        return counts.reshape(_CHAINS, draws, len(law.gaps)), times

    def mixing(self, counts: Ints, times: Floats) -> Autocorrelation:
        """Judge draws by the count in all, in each gap, and in the first half of each gap."""
        run = np.repeat(np.arange(counts.size), counts.ravel())
        is_early = (
            times_and_marks(times)[0] < self._law.gaps.mean(axis=1)[run % max(counts.shape[2], 1)]
        )
        early = np.bincount(run[is_early], minlength=counts.size).reshape(counts.shape)
        return Autocorrelation.of(np.dstack([counts.sum(axis=2), counts, early]))

    def relaxation(self) -> float:
        """Warm the chains up, and return the work over which correlations fall by a factor e."""
        sweeps, sweep = 2, self._sampler.sweep(self._law)
        self.draw(20 * sweep, 1)
        most = min(_MOST_SWEEPS, self._most_moves / moves_in_sweep(self._law.expected))
        most /= 16 if self._sampler.is_process else 1  # Its bounds are costly just where it stalls.
        while True:
            correlation = self.mixing(*self.draw(sweeps * sweep, _LEAST_DRAWS)).correlation
            if correlation < _MEASURABLE or sweeps >= most:
                return sweeps * sweep / -math.log(np.clip(correlation, 0.1, _MEASURABLE))
            sweeps *= 2 if correlation < 0.7 or 4 * sweeps > most else 4

    def require_possible(self) -> None:
        """Refuse to go on if warm-up has found no state of positive density."""
        if not self._sampler.are_possible(self._law, self._states):
            raise DataError(
                "The record is as good as impossible under this process, so nothing can be "
                "imputed. Check the parameters and their unit of time."
            )


def _checked_work(name: str, work: float, sampler: PointSampler[Any]) -> float:
    if not sampler.is_process:
        return float(whole_number(name, work))
    if not (is_number(work) and 0 < work < np.inf):
        raise DataError(
            f"{name} must be positive, in the time in which a point lives for 1, not {work!r}."
        )
    return float(work)


def sample[L: HiddenLaw](
    law: L,
    sampler: PointSampler[L],
    draws: int,
    rng: np.random.Generator,
    advance: Advance,
    remedy: str,
    tune: float | None = None,
    thin: float | None = None,
    is_certain: Callable[[Ints], Bools] | None = None,
    most_moves: float = _MOST_MOVES,
) -> ChainDraws:
    """Draw the hidden points, and warn with the `remedy` if the chains stall.

    `is_certain` says, of counts that never changed, which of them the law leaves no doubt about.
    Draws are parted by no more than a few times `most_moves`.
    """
    refuse_too_many(
        draws * law.expected, f"{draws} draws", "Ask for fewer, or check the unit of time."
    )
    chains = Chains(law, sampler, rng, most_moves)
    thin = None if thin is None else _checked_work("thin", thin, sampler)
    if tune is not None and tune != 0:
        chains.draw(_checked_work("tune", tune, sampler), 1)
    if thin is None or tune is None:
        needed = -math.log(_NEGLIGIBLE) * chains.relaxation()
        thin = thin or (needed if sampler.is_process else float(math.ceil(needed)))
    chains.require_possible()

    chains.move_counts[:] = 0
    counts, times = chains.draw(thin, max(math.ceil(draws / _CHAINS), _LEAST_DRAWS), advance)
    mixing, frozen = chains.mixing(counts, times), frozen_gaps(counts)
    made = _CHAINS * counts.shape[1]
    if frozen.any() and is_certain:
        frozen &= ~is_certain(counts[0, 0])
    warn_if_stalled(mixing, frozen, made / 4, remedy)

    stats = {"thin": thin, "effective_draws": mixing.effective_draws * draws / made}
    for move, (tried, accepted) in zip(MOVES, chains.move_counts.tolist(), strict=True):
        if tried:
            stats[f"{move}_acceptance"] = accepted / tried
    kept = counts.reshape(made, -1)[:draws]
    return ChainDraws(kept, times[: kept.sum()], stats)


type RunChains = Callable[[Sampler, int, Rng, Advance, float | None, float | None], ChainDraws]
"""Takes (sampler, draws, rng, advance, tune, thin). All parameters are fixed."""


def chain_imputers(data: Events, run_chains: RunChains) -> dict[str, Imputer]:
    """Return the two samplers as methods of `pg.impute`."""
    line = timeline_of(data)
    gaps = line.since_start(line.gaps)

    def metropolis(
        draws: int,
        rng: Rng,
        advance: Advance,
        *,
        moves: str = "mixed",
        tune: int | None = None,
        thin: int | None = None,
    ) -> EventFills:
        return run_chains(Sampler(moves=moves), draws, rng, advance, tune, thin).as_fills(gaps)

    def birth_death(
        draws: int,
        rng: Rng,
        advance: Advance,
        *,
        tune: float | None = None,
        thin: float | None = None,
    ) -> EventFills:
        return run_chains(Sampler(is_process=True), draws, rng, advance, tune, thin).as_fills(gaps)

    return {"metropolis": metropolis, "birth-death": birth_death}
