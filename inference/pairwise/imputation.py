"""Reconstruct a record under a pairwise process, at fixed parameters or over a posterior."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from pointgap.inference.execution.progress import Advance
from pointgap.inference.markov.chains import ChainDraws, sample
from pointgap.inference.markov.sampler import Sampler, no_moves
from pointgap.inference.results import MISSED_TIMES, EventFills
from pointgap.models.pairwise.model import neighbourhood_of
from pointgap.models.pairwise.process import Pairwise
from pointgap.observations.events import Events

REMEDY = "Raise thin, or check beta and the radius."
_REFRESHING_SWEEPS = 10


def draw_hidden(
    data: Events,
    process: Pairwise,
    sampler: Sampler,
    draws: int,
    rng: np.random.Generator,
    advance: Advance,
    tune: float | None,
    thin: float | None,
) -> ChainDraws:
    """Run the chains; all parameters are fixed."""
    law = neighbourhood_of(data, process).given({})
    return sample(law, sampler, draws, rng, advance, REMEDY, tune, thin)


def reconstruct(
    data: Events, process: Pairwise, samples: xr.Dataset, rng: np.random.Generator
) -> Iterator[EventFills]:
    """Yield the events of each posterior draw, moved on so that a draw used twice differs."""
    around, sampler = neighbourhood_of(data, process), Sampler()
    columns = {name: samples[name].to_numpy() for name in process.free}
    for row, stored in enumerate(samples[MISSED_TIMES].to_numpy()):
        law = around.given({name: values[row] for name, values in columns.items()})
        work = _REFRESHING_SWEEPS * sampler.sweep(law)
        drawn = sampler.draw(law, stored[~np.isnan(stored)], work, 1, no_moves(), rng)
        yield ChainDraws(*drawn, {}).as_fills(around.gaps)
