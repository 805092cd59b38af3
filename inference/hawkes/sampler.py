"""The law of the missed events at fixed parameters, and the chain that draws from it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm

from pointgap.inference.hawkes.birth_death import after_births_and_deaths
from pointgap.inference.hawkes.sweep import NOTHING_MISSED, family_moves, swept
from pointgap.inference.hawkes.windows import windows_at
from pointgap.inference.markov.sampler import Sampler, moves_in_sweep, sampler_for
from pointgap.models.hawkes.catalogue import EXCESS, TIME, Catalogue
from pointgap.models.hawkes.model import HawkesModel
from pointgap.models.hawkes.triggering import mean_productivity
from pointgap.models.interrupts import interruptibly
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.errors import DataError
from pointgap.observations.limits import MOST_EVENTS

_EVENTS_IN_A_MOMENT = 200_000


class Missed(NamedTuple):
    """A `HiddenLaw`."""

    model: HawkesModel
    catalogue: Catalogue
    x: Floats
    expected: float

    @property
    def gaps(self) -> Floats:
        return self.catalogue.gaps

    @property
    def most(self) -> int:
        """The number of missed events that counts as an explosion."""
        return int(min(1e6 + 100 * self.expected, MOST_EVENTS))

    def explosion(self, count: float) -> DataError:
        """Return the error for a process that makes so many events, or more."""
        ratio = self.model.branching_ratio(self.x)
        cause = (
            f"The process explodes: its branching ratio over the span is {ratio:.3g}, and"
            if ratio >= 1
            else "The process was stopped:"
        )
        return DataError(
            f"{cause} the unwatched time would hold over {min(count, MOST_EVENTS):,.0f} events. "
            "Shorten the span, ask for fewer draws, or check the parameters and their unit of time."
        )


def _forecast_mean(catalogue: Catalogue, x: Floats) -> float:
    """Return the mean count of a last gap, from the linear equation of the mean state."""
    windows, (start, end) = windows_at(catalogue, x), catalogue.gaps[-1]
    g, size = windows.g, len(windows.g.rates)
    intensity = np.append(g.weights, [np.exp(x[0]), 0.0])
    flow = np.outer(np.append(np.full(size, mean_productivity(g)), [0.0, 1.0]), intensity)
    flow[:size, :size] -= np.diag(g.rates)
    with np.errstate(all="ignore"):
        steps = expm(flow * (end - start)) if np.isfinite(flow).all() else flow * np.nan
        mean = steps[-1] @ np.append(windows.inherited[-1], [1.0, 0.0])
    return float(mean) if mean >= 0 else np.inf


def usual_count(model: HawkesModel, catalogue: Catalogue) -> float:
    """Return how many events the gaps would hold at the rate that was seen."""
    return float(np.diff(catalogue.gaps).sum() * len(catalogue.times) / model.line.exposure)


def missed_given(model: HawkesModel, catalogue: Catalogue, x: Floats) -> Missed:
    """Return the law. A last gap counts with its exact mean, which no window holds in check."""
    inner = catalogue._replace(gaps=catalogue.gaps[catalogue.gaps[:, 1] < catalogue.end])
    expected = max(usual_count(model, inner), float(np.diff(inner.gaps).sum() * np.exp(x[0])))
    if len(inner.gaps) < len(catalogue.gaps):
        expected += _forecast_mean(catalogue, x)
    return Missed(model, catalogue, x, expected)


def as_points(model: HawkesModel, missed: Floats) -> Floats:
    """Return rows (time, excess) as users have them: times, or rows (time, mark)."""
    return missed + np.array([0, model.least_mark]) if model.is_marked else missed[:, TIME].copy()


def as_missed(model: HawkesModel, points: Floats) -> Floats:
    """Undo `as_points`."""
    if not model.is_marked:
        return np.column_stack([points, np.zeros(len(points))])
    missed = np.array(points, np.float64, order="C")
    missed[:, EXCESS] = np.clip(
        missed[:, EXCESS] - model.least_mark, 0, model.catalogue.most_excess
    )
    return missed


def counts_in(gaps: Floats, missed: Floats) -> Ints:
    """Return the number of events in each gap."""
    return np.diff(np.searchsorted(missed[:, TIME], gaps[:, 1]), prepend=0)


@dataclass(frozen=True)
class HawkesSampler:
    """A `PointSampler`. Work is in sweeps, or for "plain" moves in single births and deaths."""

    moves: str
    is_process = False

    def sweep(self, law: Missed) -> float:
        return moves_in_sweep(law.expected) if self.moves == "plain" else 1.0

    def start(self, law: Missed, chain: int) -> Floats:
        return as_points(law.model, NOTHING_MISSED)

    def draw(
        self,
        law: Missed,
        hidden: Floats,
        work: float,
        draws: int,
        move_counts: Ints,
        rng: np.random.Generator,
    ) -> tuple[Ints, Floats]:
        missed, drawn, work = as_missed(law.model, hidden), [], math.ceil(work)
        catalogue, is_plain = law.catalogue, self.moves == "plain"
        is_long = work * (len(catalogue.times) + law.expected) > _EVENTS_IN_A_MOMENT
        for _ in range(draws):
            if is_plain:
                missed = interruptibly(
                    is_long,
                    after_births_and_deaths,
                    catalogue,
                    law.x,
                    missed,
                    work,
                    move_counts,
                    rng,
                )
            else:
                missed, had_room = interruptibly(
                    is_long,
                    swept,
                    catalogue,
                    law.x,
                    missed,
                    work,
                    family_moves(catalogue),
                    move_counts,
                    law.most,
                    rng,
                )
                if not had_room:
                    raise law.explosion(law.most)
            drawn.append(missed)
        counts = np.array([counts_in(law.gaps, each) for each in drawn])
        return counts, as_points(law.model, np.concatenate(drawn))

    def are_possible(self, law: Missed, states: Sequence[Floats]) -> bool:
        return True  # The background alone can give any record.

    def warn_of(self, law: Missed) -> None:
        """There is nothing to warn of."""


class MissedFamily(NamedTuple):
    """The laws of a PyMC model's missed events."""

    model: HawkesModel
    catalogue: Catalogue

    @property
    def gaps(self) -> Floats:
        """A row (start, end) for each that the model fills."""
        return self.catalogue.gaps

    def given(self, params: Mapping[str, Any]) -> Missed:
        """Return the law at the vector x."""
        x = np.array(params["x"], np.float64)
        return Missed(self.model, self.catalogue, x, usual_count(self.model, self.catalogue))


@sampler_for.register
def _(family: MissedFamily, usual: Sampler) -> HawkesSampler:
    if usual.is_process:
        raise DataError(
            "The birth-and-death process needs a bound on the Papangelou intensity, and that of a "
            "Hawkes process has none. Use pg.BirthDeathMetropolis."
        )
    return HawkesSampler(usual.moves)
