"""Sample parameters and missed events in turn, each given the other."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from pointgap.inference.markov.mixing import Mixing, frozen_gaps, warn_if_stalled
from pointgap.inference.markov.sampler import SWEEPS, Sampler, acceptance_rates, blank_tally
from pointgap.inference.priors import Priors, Start, draws_dataset
from pointgap.inference.progress import Advance
from pointgap.inference.results import MISSED_TIMES
from pointgap.inference.settings import Settings
from pointgap.models.markov.conditional import Source
from pointgap.models.markov.start import starting_points
from pointgap.observations.arrays import Floats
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

    source: Source
    priors: Priors
    fixed: dict[str, float]
    start: Start
    update: Callable[[np.random.Generator], Update]
    settings: Settings

    def _chain(self, chain: int, rng: np.random.Generator, tick: Callable[[], None]) -> list[Any]:
        """Return the point, the counts, the times and the statistics of each draw."""
        settings, sampler, rows = self.settings, Sampler(), []
        z, update = self.priors.point_of(self.start(rng), rng), self.update(rng)
        law = self.source.given(self.fixed | self.priors.values_at(z)[1])
        refuse_too_many(settings.chains * settings.draws * law.expected, "The draws", _REMEDY)
        hidden, stats = starting_points(law, chain), dict[str, float]()
        for done in range(-settings.tune, settings.draws):
            tally = blank_tally()
            counts, hidden = sampler.draw(law, hidden, SWEEPS * sampler.sweep(law), 1, tally, rng)
            refuse_too_many(settings.chains * settings.draws * len(hidden), "The draws", _REMEDY)
            if len(z):
                z, values, stats = update.step(z, hidden)
                law = self.source.given(self.fixed | values)
            if done >= 0:
                rows.append((z, counts[0], hidden, stats | acceptance_rates(tally)))
            tick()
        return rows

    def _chains(self, threads: int, advance: Advance) -> list[Any]:
        settings, stop = self.settings, threading.Event()
        total = settings.chains * (settings.tune + settings.draws)
        done = iter(range(1, total + 1))

        def tick() -> None:
            if stop.is_set():
                raise InterruptedError
            advance(next(done) / total)

        rngs = np.random.default_rng(settings.seed).spawn(settings.chains)
        with ThreadPoolExecutor(threads) as pool:
            try:
                chains = [pool.submit(self._chain, *each, tick) for each in enumerate(rngs)]
                return [row for chain in chains for row in chain.result()]
            finally:
                stop.set()

    def sample(self, in_threads: bool, advance: Advance, remedy: str) -> xr.DataTree:
        """Return the draws. Threads pay only if the kernels take most of the time."""
        threads = (self.settings.cores or os.cpu_count() or 1) if in_threads else 1
        points, counts, times, stats = zip(*self._chains(threads, advance), strict=True)
        shape = self.settings.chains, self.settings.draws
        posterior = self.priors.draws_at(np.reshape(points, (*shape, len(points[0]))))
        if len(self.source.gaps):
            missed = np.reshape(counts, (*shape, -1))
            posterior["missed"] = ("chain", "draw", "gap"), missed
            posterior.coords["gap"] = np.arange(missed.shape[2])
            if self.settings.draws >= _LEAST_JUDGED:
                mixing = Mixing.of(np.dstack([missed.sum(axis=2), missed]))
                warn_if_stalled(mixing, frozen_gaps(missed), _LEAST_EFFECTIVE, remedy)
        sizes = np.array([len(each) for each in times])
        padded = np.full((len(times), sizes.max() + 1), np.nan)
        padded[np.arange(padded.shape[1]) < sizes[:, None]] = np.concatenate(times)
        columns: dict[str, Any] = {
            n: np.reshape(c.to_numpy(), shape) for n, c in pd.DataFrame(stats).items()
        }
        dims = "chain", "draw", f"{MISSED_TIMES}_dim_0"
        columns |= {
            "diverging": np.zeros(shape, bool),
            MISSED_TIMES: (dims, padded.reshape(*shape, -1)),
        }
        return xr.DataTree.from_dict(
            {"posterior": posterior, "sample_stats": draws_dataset(columns, shape)}
        )
