"""Sample parameters and missed events in turn, each given the other."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from pointgap.inference.execution.progress import Advance
from pointgap.inference.execution.threads import in_threads
from pointgap.inference.markov.chains import Mixing, frozen_gaps, warn_if_stalled
from pointgap.inference.markov.sampler import SWEEPS, Sampler, acceptance_rates, no_moves
from pointgap.inference.results import MISSED_TIMES
from pointgap.inference.sampling.sampler import Settings, Start
from pointgap.models.markov.conditional import ConditionalFamily, starting_points
from pointgap.models.parameter_space import ParameterSpace, draws_dataset
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import require
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.limits import refuse_too_many

_LEAST_JUDGED, _LEAST_EFFECTIVE = 100, 40
_REMEDY = "Ask for fewer, or check the priors and their unit of time."


class Update(Protocol):
    """One chain's moves of the parameters. It may adapt during warm-up."""

    def step(self, z: Floats, hidden: Floats) -> tuple[Floats, dict[str, float], dict[str, float]]:
        """Return the next point given the hidden events, the parameters there, and statistics."""


@dataclass(frozen=True)
class Gibbs:
    """Birth-death Metropolis on the missed events, and an `update` of the parameters."""

    family: ConditionalFamily
    priors: ParameterSpace
    fixed: dict[str, float]
    start: Start
    update: Callable[[np.random.Generator], Update]
    settings: Settings

    def _chain(self, chain: int, rng: np.random.Generator, tick: Callable[[], None]) -> list[Any]:
        """Return the point, the counts, the times and the statistics of each draw."""
        settings, sampler, rows = self.settings, Sampler(), []
        z, update = self.priors.point_of(self.start(rng), rng), self.update(rng)
        # Chains that start on different peaks of a prior disagree, unless they can cross.
        for axis, humps in enumerate(self.priors.humps):
            z[axis] = humps[chain % len(humps)] if len(humps) else z[axis]
        law = self.family.given(self.fixed | self.priors.values_at(z)[1])
        refuse_too_many(settings.chains * settings.draws * law.expected, "The draws", _REMEDY)
        hidden, stats = starting_points(law, chain), dict[str, float]()
        for done in range(-settings.tune, settings.draws):
            move_counts = no_moves()
            counts, hidden = sampler.draw(
                law, hidden, SWEEPS * sampler.sweep(law), 1, move_counts, rng
            )
            refuse_too_many(settings.chains * settings.draws * len(hidden), "The draws", _REMEDY)
            if len(z):
                z, values, stats = update.step(z, hidden)
                law = self.family.given(self.fixed | values)
            if done >= 0:
                rows.append((z, counts[0], hidden, stats | acceptance_rates(move_counts)))
            tick()
        return rows

    def _chains(self, cores: int | None, advance: Advance) -> list[Any]:
        settings = self.settings
        total = settings.chains * (settings.tune + settings.draws)
        done = iter(range(1, total + 1))

        def run(chain: tuple[int, np.random.Generator]) -> list[Any]:
            return self._chain(*chain, lambda: advance(next(done) / total))

        rngs = np.random.default_rng(settings.seed).spawn(settings.chains)
        return [row for rows in in_threads(run, enumerate(rngs), cores) for row in rows]

    def sample(self, is_worth_threads: bool, advance: Advance, remedy: str) -> xr.DataTree:
        """Return the draws. Threads pay only if the kernels take most of the time."""
        cores = self.settings.cores if is_worth_threads else 1
        points, counts, times, stats = zip(*self._chains(cores, advance), strict=True)
        shape = self.settings.chains, self.settings.draws
        posterior = self.priors.draws_at(np.reshape(points, (*shape, len(points[0]))))
        if len(self.family.gaps):
            missed = np.reshape(counts, (*shape, -1))
            posterior["missed"] = ("chain", "draw", "gap"), missed
            posterior.coords["gap"] = np.arange(missed.shape[2])
            if self.settings.draws >= _LEAST_JUDGED:
                mixing = Mixing.of(np.dstack([missed.sum(axis=2), missed]))
                warn_if_stalled(mixing, frozen_gaps(missed), _LEAST_EFFECTIVE, remedy)
        columns: dict[str, Any] = {
            n: np.reshape(c.to_numpy(), shape) for n, c in pd.DataFrame(stats).items()
        }
        columns |= {
            "diverging": np.zeros(shape, bool),
            MISSED_TIMES: padded_draws(times, shape),
        }
        return xr.DataTree.from_dict(
            {"posterior": posterior, "sample_stats": draws_dataset(columns, shape)}
        )


def padded_draws(draws: Sequence[Floats], shape: Sequence[int]) -> tuple[tuple[str, ...], Floats]:
    """Return a variable for `sample_stats`: a row for each draw, followed by NaN."""
    sizes = np.array([len(each) for each in draws])
    padded = np.full((len(draws), sizes.max() + 1), np.nan)
    padded[np.arange(padded.shape[1]) < sizes[:, None]] = np.concatenate(draws)
    return ("chain", "draw", f"{MISSED_TIMES}_dim_0"), padded.reshape(*shape, -1)


def check_missed_times(data: Events, process: object, idata: xr.DataTree) -> None:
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
