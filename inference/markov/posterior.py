"""Sample a model whose missed events are variables, with room for as many as it needs."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pointgap.inference.markov.mixing import Mixing, StalledWarning, frozen_gaps, warn_if_stalled
from pointgap.inference.markov.steps import CapacityError
from pointgap.inference.progress import Advance
from pointgap.inference.settings import Settings
from pointgap.models.markov.graph import MISSED, capacity_of
from pointgap.observations.limits import refuse_too_many

type Starts = Callable[[pm.Model, int, np.random.Generator], dict[str, Any]]
"""(model, chain, rng) to that chain's initial values."""
_LEAST_JUDGED, _LEAST_EFFECTIVE = 100, 40


def _sample(
    model: pm.Model, starts: Starts, settings: Settings, advance: Advance, options: dict[str, Any]
) -> xr.DataTree:
    rng, total = (
        np.random.default_rng(settings.seed),
        settings.chains * (settings.tune + settings.draws),
    )
    refuse_too_many(
        total * capacity_of(model),
        "The draws",
        "Ask for fewer, or check the priors and their unit of time.",
    )
    done = iter(range(1, total + 1))
    with warnings.catch_warnings():
        # All the chains are judged together afterwards.
        warnings.simplefilter("ignore", StalledWarning)
        idata: xr.DataTree = pm.sample(
            settings.draws,
            tune=settings.tune,
            chains=settings.chains,
            # Other processes would need a script to guard its top level, and to compile again.
            cores=settings.cores or 1,
            initvals=[starts(model, chain, rng) for chain in range(settings.chains)],
            random_seed=rng,
            model=model,
            quiet=True,
            compute_convergence_checks=False,
            callback=lambda trace, draw: advance(next(done) / total),
            **options,
        )
    # PyMC answers an interrupt by returning the draws it has so far.
    if next(done, None):
        raise KeyboardInterrupt
    return idata


def sample_with_room(
    build: Callable[[int | None], pm.Model],
    starts: Starts,
    settings: Settings,
    advance: Advance,
    remedy: str,
    **options: Any,
) -> tuple[pm.Model, xr.DataTree]:
    """Sample `build(capacity)`, starting again with four times the room whenever it runs out."""
    model = build(None)
    while True:
        try:
            idata = _sample(model, starts, settings, advance, options)
            break
        except Exception as error:
            # From another process it arrives as the cause of PyMC's own error.
            if not any(isinstance(e, CapacityError) for e in (error, error.__cause__)):
                raise
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The first model has said it all.
            model = build(4 * capacity_of(model))
    if MISSED in idata["posterior"] and settings.draws >= _LEAST_JUDGED:
        counts = idata["posterior"][MISSED].to_numpy()
        mixing = Mixing.of(np.dstack([counts.sum(axis=2), counts]))
        warn_if_stalled(mixing, frozen_gaps(counts), _LEAST_EFFECTIVE, remedy)
    return model, idata
