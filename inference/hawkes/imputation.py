"""The law of a Hawkes process's missed events at fixed parameters, and draws from it.

Its Papangelou intensity at u is λ(u) · Π (1 + g(tⱼ - u) / λ(tⱼ)) · exp(-G(T - u)), over all later
events, seen or not. The paper's births and deaths of one event use that. Its sums are direct, so
they share nothing with the usual sweep but the kernel's formula.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm

from pointgap.inference.hawkes.branching import Rng, windows_at
from pointgap.inference.hawkes.sweep import BIRTH, DEATH, family_moves, sweep_missed
from pointgap.inference.markov.chains import ChainDraws, sample
from pointgap.inference.markov.sampler import (
    Sampler,
    moves_in_sweep,
    no_moves,
    sampler_for,
    times_and_marks,
)
from pointgap.inference.progress import Advance
from pointgap.inference.results import MISSED_MARKS, MISSED_TIMES, EventFills
from pointgap.models.compiled import kernel
from pointgap.models.hawkes.likelihood import stretches_of
from pointgap.models.hawkes.model import HawkesModel, require_computable
from pointgap.models.hawkes.process import Hawkes, arguments_of
from pointgap.models.hawkes.triggering import (
    EXCESS,
    NOTHING_MISSED,
    TIME,
    Catalogue,
    Triggering,
    area_up_to,
    backgrounds_at,
    cell_at,
    completed,
    count_up_to,
    draw_excess,
    gap_at,
    kernel_at,
    mark_density_at_0,
    mean_productivity,
    triggering_at,
)
from pointgap.models.interrupts import interruptibly
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.errors import DataError
from pointgap.observations.events import Events, events_after_start, timeline_of
from pointgap.observations.limits import MOST_EVENTS

_INTENSITY = 2  # The column that follows an event's time and excess.
_MARK_NODES = 200
_EVENTS_IN_A_MOMENT = 200_000
_REMEDY = "Raise thin, or check the parameters."
_UNBOUNDED = 40  # Mean excesses. No mark is ever that large.


@kernel
def _with_intensities(catalogue: Catalogue, x: Floats, missed: Floats, room: int) -> Floats:
    """Return a row (time, excess, λ) for each event seen, then each missed, and `room` for more."""
    whole = completed(catalogue, missed)
    as_seen = Catalogue(whole.times, whole.excess, catalogue.gaps, *catalogue[3:])
    logs = stretches_of(as_seen, x, missed[:0]).log_intensity
    rows = np.zeros((len(whole.times) + room, 3))
    seen, unseen = 0, len(catalogue.times)
    for i, t in enumerate(whole.times):
        if gap_at(catalogue.gaps, t) < 0:
            row, seen = seen, seen + 1
        else:
            row, unseen = unseen, unseen + 1
        rows[row, TIME], rows[row, EXCESS] = t, whole.excess[i]
        rows[row, _INTENSITY] = math.exp(logs[i])
    return rows


@kernel
def _log_papangelou(
    catalogue: Catalogue,
    g: Triggering,
    backgrounds: Floats,
    rows: Floats,
    t: float,
    excess: float,
    is_among: bool,
) -> float:
    """Return it per unit of the mark's density. The `rows` may have the event itself among them."""
    size = math.exp(g.alpha * excess)
    rate = backgrounds[catalogue.kinds[cell_at(catalogue.edges, t)]]
    total = -size * area_up_to(g.height, g.width, g.p, catalogue.end - t)
    for row in range(len(rows)):
        lag = rows[row, TIME] - t
        if lag < 0:
            rate += math.exp(g.alpha * rows[row, EXCESS]) * kernel_at(g.height, g.width, g.p, -lag)
        elif lag > 0:
            added = size * kernel_at(g.height, g.width, g.p, lag)
            without = max(rows[row, _INTENSITY] - added * is_among, 1e-300)
            total += math.log1p(added / without)
    return total + math.log(rate)


@kernel
def _births_and_deaths(
    catalogue: Catalogue, x: Floats, missed: Floats, moves: int, move_counts: Ints, rng: Rng
) -> Floats:
    """Return the events after so many uniform births and deaths."""
    g, backgrounds = triggering_at(catalogue, x), backgrounds_at(catalogue, x)
    rows = _with_intensities(catalogue, x, missed, moves)
    gaps, fixed = catalogue.gaps, len(catalogue.times)
    size = fixed + len(missed)
    hidden_by = np.cumsum(gaps[:, 1] - gaps[:, 0])
    for _ in range(moves):
        move = BIRTH if rng.random() < 0.5 else DEATH
        row = size
        move_counts[move, 0] += 1
        if move == BIRTH:
            place = rng.random() * hidden_by[-1]
            gap = count_up_to(hidden_by, place)
            t = gaps[gap, 1] - (hidden_by[gap] - place)
            excess = draw_excess(g.mark_rate, g.most_excess, rng)
        elif size > fixed:
            row = fixed + int(rng.random() * (size - fixed))
            t, excess = rows[row, TIME], rows[row, EXCESS]
        else:
            continue
        sign = 1.0 if move == BIRTH else -1.0
        odds = _log_papangelou(catalogue, g, backgrounds, rows[:size], t, excess, move == DEATH)
        odds += math.log(hidden_by[-1] / (size - fixed + (move == BIRTH)))
        if gap_at(gaps, t) < 0 or not sign * odds > -rng.standard_exponential():
            continue
        move_counts[move, 1] += 1
        rate = backgrounds[catalogue.kinds[cell_at(catalogue.edges, t)]]
        for other in range(size):
            lag = rows[other, TIME] - t
            effect = kernel_at(g.height, g.width, g.p, abs(lag))
            rate += math.exp(g.alpha * rows[other, EXCESS]) * effect * (lag < 0)
            rows[other, _INTENSITY] += sign * math.exp(g.alpha * excess) * effect * (lag > 0)
        size += int(sign)
        last = (t, excess, rate) if move == BIRTH else (rows[size, 0], rows[size, 1], rows[size, 2])
        rows[row, TIME], rows[row, EXCESS], rows[row, _INTENSITY] = last
    result = np.empty((size - fixed, 2))
    for i, source in enumerate(np.argsort(rows[fixed:size, TIME].copy())):
        result[i, TIME] = rows[fixed + source, TIME]
        result[i, EXCESS] = rows[fixed + source, EXCESS]
    return result


def papangelou(catalogue: Catalogue, x: Floats, missed: Floats, times: Floats) -> Floats:
    """Return the intensity at times in the gaps, of an event with any mark."""
    g, backgrounds = triggering_at(catalogue, x), backgrounds_at(catalogue, x)
    rows = _with_intensities(catalogue, x, missed, 0)
    nodes, weights = np.polynomial.legendre.leggauss(_MARK_NODES if g.most_excess else 1)
    excess = (nodes + 1) / 2 * g.most_excess
    weights *= (g.most_excess or 1) / 2 * mark_density_at_0(g.mark_rate, g.most_excess)
    values = np.zeros(len(times))
    for place, t in enumerate(times):
        logs = [_log_papangelou(catalogue, g, backgrounds, rows, t, m, False) for m in excess]
        values[place] = weights @ np.exp(logs - g.mark_rate * excess)
    return values


class MissedLaw(NamedTuple):
    """A `HiddenLaw`: the missed events of a catalogue, at the parameters x."""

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
    windows = windows_at(catalogue, x)
    start, end = catalogue.gaps[-1]
    g, size = windows.g, len(windows.g.rates)
    intensity = np.append(g.weights, [np.exp(x[0]), 0.0])
    flow = np.outer(np.append(np.full(size, mean_productivity(g)), [0.0, 1.0]), intensity)
    flow[:size, :size] -= np.diag(g.rates)
    with np.errstate(all="ignore"):
        steps = expm(flow * (end - start)) if np.isfinite(flow).all() else flow * np.nan
        mean = steps[-1] @ np.append(windows.inherited[-1], [1.0, 0.0])
    return float(mean) if mean >= 0 else np.inf


def missed_given(model: HawkesModel, catalogue: Catalogue, x: Floats) -> MissedLaw:
    """Return the law. A last gap counts with its exact mean, which no window holds in check."""
    inner = catalogue._replace(gaps=catalogue.gaps[catalogue.gaps[:, 1] < catalogue.end])
    expected = max(model.usual_count(inner), float(np.diff(inner.gaps).sum() * np.exp(x[0])))
    if len(inner.gaps) < len(catalogue.gaps):
        expected += _forecast_mean(catalogue, x)
    return MissedLaw(model, catalogue, x, expected)


def counts_in(gaps: Floats, missed: Floats) -> Ints:
    """Return the number of events in each gap."""
    return np.diff(np.searchsorted(missed[:, TIME], gaps[:, 1]), prepend=0)


@dataclass(frozen=True)
class HawkesSampler:
    """A `PointSampler`. Work is in sweeps, or for "plain" moves in single births and deaths."""

    moves: str
    is_process = False

    def sweep(self, law: MissedLaw) -> float:
        return moves_in_sweep(law.expected) if self.moves == "plain" else 1.0

    def start(self, law: MissedLaw, chain: int) -> Floats:
        return law.model.as_points(NOTHING_MISSED)

    def draw(
        self,
        law: MissedLaw,
        hidden: Floats,
        work: float,
        draws: int,
        move_counts: Ints,
        rng: np.random.Generator,
    ) -> tuple[Ints, Floats]:
        missed, drawn = law.model.as_missed(hidden), []
        catalogue, work = law.catalogue, math.ceil(work)
        is_long = work * (len(catalogue.times) + law.expected) > _EVENTS_IN_A_MOMENT
        for _ in range(draws):
            given = catalogue, law.x, missed, work
            if self.moves == "plain":
                missed = interruptibly(is_long, _births_and_deaths, *given, move_counts, rng)
            else:
                moves = family_moves(catalogue)
                missed, had_room = interruptibly(
                    is_long, sweep_missed, *given, moves, move_counts, law.most, rng
                )
                if not had_room:
                    raise law.explosion(law.most)
            drawn.append(missed)
        counts = np.array([counts_in(law.gaps, each) for each in drawn])
        return counts, law.model.as_points(np.concatenate(drawn))

    def are_possible(self, law: MissedLaw, states: Sequence[Floats]) -> bool:
        return True  # The background alone can give any record.

    def warn_of(self, law: MissedLaw) -> None:
        """There is nothing to warn of."""


class MissedFamily(NamedTuple):
    """The laws of a PyMC model's missed events."""

    model: HawkesModel
    catalogue: Catalogue

    @property
    def gaps(self) -> Floats:
        """A row (start, end) for each that the model fills."""
        return self.catalogue.gaps

    def given(self, params: Mapping[str, Any]) -> MissedLaw:
        """Return the law at the vector x."""
        x = np.array(params["x"], np.float64)
        return MissedLaw(self.model, self.catalogue, x, self.model.usual_count(self.catalogue))


@sampler_for.register
def _(family: MissedFamily, usual: Sampler) -> HawkesSampler:
    if usual.is_process:
        raise DataError(
            "The birth-and-death process needs a bound on the Papangelou intensity, and that of a "
            "Hawkes process has none. Use pg.BirthDeathMetropolis."
        )
    return HawkesSampler(usual.moves)


def _require_room(law: MissedLaw, draws: int) -> None:
    require_computable(law.catalogue, law.x)
    if not draws * law.expected <= MOST_EVENTS:
        raise law.explosion(draws * law.expected)


def simulate(empty: Events, process: Hawkes, rng: Rng) -> Events:
    """Return a complete record. Unless given, its marks start from 0 and have no upper bound."""
    line, given = timeline_of(empty), process.params
    if "mark_rate" in given:
        low = given.get("min_mark", 0.0)
        high = given.get("max_mark", low + _UNBOUNDED / given["mark_rate"])
        process = Hawkes(**arguments_of(process, {"min_mark": low, "max_mark": high}))
        line = replace(line, marks=np.zeros(0))
    model = HawkesModel(line, process)
    unwatched = model.with_forecast._replace(gaps=line.since_start(line.span)[None])
    law = missed_given(model, unwatched, model.vector({}))
    if "mark_rate" in given and "max_mark" not in given:
        # The mean may then be vast for the sake of marks that never come.
        law = law._replace(expected=min(law.expected, 1e5))
    _require_room(law, 1)
    sampler = HawkesSampler("mixed")
    points = sampler.draw(law, sampler.start(law, 0), 1, 1, no_moves(), rng)[1]
    return events_after_start(line, *times_and_marks(points))


def impute(
    model: HawkesModel,
    draws: int,
    rng: Rng,
    advance: Advance,
    *,
    moves: str = "mixed",
    tune: int | None = None,
    thin: int | None = None,
) -> EventFills:
    """Draw from the conditional law of the missed events. A forecast alone needs no chain."""
    law = missed_given(model, model.with_forecast, model.vector({}))
    sampler = HawkesSampler(Sampler(moves=moves).moves)
    _require_room(law, draws)
    if not len(law.gaps):
        drawn = ChainDraws(np.zeros((draws, 0), np.int64), sampler.start(law, 0), {})
    elif len(model.catalogue.gaps) or moves == "plain":
        # A sweep also passes over the events that were seen.
        most = 2e5 * (law.expected + 5) / (law.expected + len(law.catalogue.times) + 200)
        drawn = sample(law, sampler, draws, rng, advance, _REMEDY, tune, thin, most_moves=most)
    else:
        drawn = ChainDraws(*sampler.draw(law, sampler.start(law, 0), 1, draws, no_moves(), rng), {})
    return drawn.as_fills(law.gaps)


def stored_missed(model: HawkesModel, values: Mapping[str, Any]) -> Floats:
    """Return the events that a draw of the posterior has before the end of the last window."""
    if MISSED_TIMES not in values:
        return NOTHING_MISSED
    times = values[MISSED_TIMES]
    is_kept = times < model.catalogue.end
    points = np.column_stack([times, values[MISSED_MARKS]]) if model.is_marked else times
    return model.as_missed(points[is_kept])
