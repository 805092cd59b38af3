"""Sample parameters and missed events in turn, each given the other."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr

from pointgap.inference.markov.chains import frozen_gaps, warn_if_frozen
from pointgap.inference.markov.sampler import SWEEPS, Sampler, acceptance_rates, no_moves
from pointgap.inference.parallel import in_threads
from pointgap.inference.progress import Advance
from pointgap.inference.results import MISSED_TIMES
from pointgap.inference.sampling.convergence import until_mixed
from pointgap.inference.sampling.sampler import Settings, Start
from pointgap.models.markov.conditional import ConditionalFamily, starting_points
from pointgap.models.parameter_space import ParameterSpace, draws_dataset
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.errors import require
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.limits import refuse_too_many

_LEAST_JUDGED, _MOST_THINNING = 100, 16
_BUDGET = 4000  # For one draw, in missed events: under ten milliseconds.
_REMEDY = "Ask for fewer, or check the priors and their unit of time."
_OVER_STEPS: dict[str, np.ufunc] = {"diverging": np.logical_or, "n_steps": np.add}


class State(NamedTuple):
    """A chain at one draw."""

    point: Floats
    """The coordinates of the parameters."""
    hidden: Floats
    counts: Ints
    """Of the hidden points, by gap."""
    steps: int
    """How many the chain has made since its warm-up."""


class Chain(Protocol):
    """One that has been warmed up."""

    def advance(self, steps: int) -> State:
        """Make so many steps."""

    def statistics(self) -> Mapping[str, Any]:
        """Return the sampler's, each with a value for every step since warm-up."""


class Draws(NamedTuple):
    """What the chains kept, chain by draw."""

    points: Floats
    counts: Ints
    hidden: list[Floats]
    """One chain after another."""
    statistics: dict[str, Any]
    thin: int


def statistic_by_draw(name: str, values: Any, steps: Ints) -> Any:
    """Reduce a statistic of every step to one for each draw, which was taken after so many `steps`.

    A draw answers for all the steps since the one before, those that thinning dropped among them:
    with their mean acceptance, their leapfrog steps, and a divergence in any.
    """
    values, firsts = values[: steps[-1]], np.append(0, steps[:-1])
    if name in _OVER_STEPS:
        return _OVER_STEPS[name].reduceat(values, firsts)
    if "acceptance" in name:
        return np.add.reduceat(values, firsts) / (steps - firsts)
    return values[steps - 1]


def draw_until_mixed(
    chains: Sequence[Chain],
    quantities: Callable[[Floats], Floats],
    settings: Settings,
    thin: int,
    most_thin: float,
) -> Draws:
    """Thin until each gap's total has mixed, and so have the `quantities` at rows of points."""

    def run(draws: int, thin: int) -> list[list[State]]:
        def run_one(chain: Chain) -> list[State]:
            return [chain.advance(thin) for _ in range(draws)]

        return list(in_threads(run_one, chains, settings.cores))

    def stacked(states: list[list[State]], field: str) -> Any:
        return np.array([[getattr(state, field) for state in chain] for chain in states])

    def judged(states: list[list[State]]) -> Floats:
        values = quantities(np.concatenate(stacked(states, "point")))
        return np.dstack([np.split(values, len(chains)), stacked(states, "counts")])

    states, thin = until_mixed(run, judged, settings.draws, thin, most_thin)
    statistics = defaultdict(list)
    for chain, steps in zip(chains, stacked(states, "steps"), strict=True):
        for name, values in chain.statistics().items():
            statistics[name].append(statistic_by_draw(name, values, steps))
    return Draws(
        stacked(states, "point"),
        stacked(states, "counts"),
        [state.hidden for chain in states for state in chain],
        {name: np.array(rows) for name, rows in statistics.items()},
        thin,
    )


def ticker(settings: Settings, advance: Advance) -> Callable[[], None]:
    """Return what a chain calls at each draw. Thinning may prolong the work, so the end recedes."""
    done, total = count(1), settings.chains * (settings.tune + settings.draws)

    def tick() -> None:
        share = next(done) / total
        advance(0.7 * share if share < 1 else 1 - 0.3 / share)

    return tick


class Update(Protocol):
    """One chain's moves of the parameters. It may adapt during warm-up."""

    def step(self, z: Floats, hidden: Floats) -> tuple[Floats, dict[str, float], dict[str, float]]:
        """Return the next point given the hidden events, the parameters there, and statistics."""


@dataclass(frozen=True)
class Gibbs:
    """Birth-death Metropolis on the missed events, and an `update` of the parameters."""

    family: ConditionalFamily
    space: ParameterSpace
    fixed: dict[str, float]
    start: Start
    update: Callable[[np.random.Generator], Update]
    settings: Settings
    update_cost: float = 0.0
    """An update takes as long as the moves of so many missed events."""

    def _parameters_at(self, points: Floats) -> Floats:
        return np.column_stack([np.zeros(len(points)), *self.space.at(points)[1].values()])

    def sample(self, is_worth_threads: bool, advance: Advance, remedy: str) -> xr.DataTree:
        """Return the draws. Threads pay only if the kernels take most of the time."""
        settings = self.settings if is_worth_threads else replace(self.settings, cores=1)
        shape = settings.chains, settings.draws
        tick = ticker(settings, advance)
        rngs = np.random.default_rng(settings.seed).spawn(settings.chains)

        def warm_up(number: int) -> _GibbsChain:
            return _GibbsChain(self, number, rngs[number], tick)

        chains = list(in_threads(warm_up, range(settings.chains), settings.cores))
        cost = np.mean([len(chain.hidden) for chain in chains]) + self.update_cost + 1
        most_thin = min(_MOST_THINNING, float(_BUDGET / cost))
        drawn = draw_until_mixed(chains, self._parameters_at, settings, 1, most_thin)

        posterior = self.space.draws_at(drawn.points)
        if len(self.family.gaps):
            posterior["missed"] = ("chain", "draw", "gap"), drawn.counts
            posterior.coords["gap"] = np.arange(len(self.family.gaps))
            if settings.draws >= _LEAST_JUDGED:  # R-hat is blind to a count that never changes.
                warn_if_frozen(frozen_gaps(drawn.counts), remedy)
        statistics = drawn.statistics | {
            # For programs that read it. This sampler cannot diverge, so it is no evidence.
            "diverging": np.zeros(shape, bool),
            MISSED_TIMES: padded_draws(drawn.hidden, shape),
        }
        sampler = "birth-death Metropolis within Gibbs"
        stats = draws_dataset(statistics, shape, sampler=sampler, thin=drawn.thin)
        return xr.DataTree.from_dict({"posterior": posterior, "sample_stats": stats})


class _GibbsChain:
    """A `Chain`, which warms up as it is made."""

    def __init__(
        self, gibbs: Gibbs, number: int, rng: np.random.Generator, tick: Callable[[], None]
    ) -> None:
        self._gibbs, self._rng, self._tick = gibbs, rng, tick
        self._kept = gibbs.settings.chains * gibbs.settings.draws
        self._point = gibbs.space.point_of(gibbs.start(rng), rng)
        self._update = gibbs.update(rng)
        # Chains that start on different peaks of a prior disagree, unless they can cross.
        for axis, humps in enumerate(gibbs.space.humps):
            if len(humps):
                self._point[axis] = humps[number % len(humps)]
        self._law = gibbs.family.given(gibbs.fixed | gibbs.space.values_at(self._point)[1])
        refuse_too_many(self._kept * self._law.expected, "The draws", _REMEDY)
        self.hidden = starting_points(self._law, number)
        self._statistics: list[dict[str, float]] = []
        for _ in range(gibbs.settings.tune):
            self.advance(1)
        self._statistics.clear()

    def advance(self, steps: int) -> State:
        sampler = Sampler()
        for _ in range(steps):
            move_counts = no_moves()
            work = SWEEPS * sampler.sweep(self._law)
            counts, self.hidden = sampler.draw(
                self._law, self.hidden, work, 1, move_counts, self._rng
            )
            refuse_too_many(self._kept * len(self.hidden), "The draws", _REMEDY)
            statistics = acceptance_rates(move_counts)
            if len(self._point):
                self._point, values, of_update = self._update.step(self._point, self.hidden)
                self._law = self._gibbs.family.given(self._gibbs.fixed | values)
                statistics |= of_update
            self._statistics.append(statistics)
        self._tick()
        return State(self._point, self.hidden, counts[0], len(self._statistics))

    def statistics(self) -> Mapping[str, Any]:
        return {n: np.array([row[n] for row in self._statistics]) for n in self._statistics[0]}


def padded_draws(draws: Sequence[Floats], shape: Sequence[int]) -> tuple[tuple[str, ...], Floats]:
    """Return a variable for `sample_stats`: a row for each draw, followed by NaN."""
    sizes = np.array([len(each) for each in draws])
    padded = np.full((len(draws), sizes.max() + 1), np.nan)
    padded[np.arange(padded.shape[1]) < sizes[:, None]] = np.concatenate(draws)
    return ("chain", "draw", f"{MISSED_TIMES}_dim_0"), padded.reshape(*shape, -1)


def check_missed_times(data: Events, idata: xr.DataTree) -> None:
    """Raise unless each draw's missed events lie in the gaps, in order."""
    stored, posterior = idata["sample_stats"][MISSED_TIMES], idata["posterior"]
    require(
        stored.dims[:-1] == ("chain", "draw")
        and stored.shape[:2] == (posterior.sizes["chain"], posterior.sizes["draw"])
        and stored.dtype == np.float64,
        "The missed times are not a row of numbers for each draw.",
    )
    times, line = stored.to_numpy(), timeline_of(data)
    edges, is_event = line.since_start(line.gaps).ravel(), ~np.isnan(times)
    is_inside = (np.searchsorted(edges, times) % 2 == 1) & ~np.isin(times, edges)
    require(is_inside[is_event].all(), "A missed event lies outside the gaps.")
    require((np.diff(times) > 0)[is_event[..., 1:]].all(), "The missed events are not in order.")
