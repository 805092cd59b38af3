"""Sample a density with nutpie's NUTS.

`nutpie.compile_pymc_model` spends ten seconds of every process on a wrapper that it cannot
cache. Handing nutpie plain functions avoids that; benchmarks/tricks.py measures it.
"""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pointgap.inference.progress import Advance
from pointgap.inference.sampling.sampler import Settings
from pointgap.models.interrupts import checkpoint, delegating
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import DataError

type Density = Callable[[Floats], tuple[float, Floats]]

_TARGET_ACCEPT, _STARTS_TRIED, _NUDGE = 0.9, 100, 0.1
_IN_ARVIZ = {
    "logp": "lp",
    "mean_tree_accept": "acceptance_rate",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
}
"""nutpie's statistics keep their own names too."""


def options_of(settings: Settings) -> dict[str, Any]:
    """Return the arguments that nutpie and PyMC have in common."""
    options = {name: getattr(settings, name) for name in ("draws", "tune", "chains", "cores")}
    return options | {"target_accept": settings.target_accept or _TARGET_ACCEPT}


def feasible_start(
    density: Density, start: Callable[[np.random.Generator], Floats], seed: int
) -> Floats:
    """Return the first of the starts at which the posterior is not zero."""
    rng = np.random.default_rng(seed)
    for _ in range(_STARTS_TRIED):
        if np.isfinite(density(point := start(rng))[0]):
            return point
    raise DataError(
        "The record is as good as impossible under these priors and fixed parameters, so sampling "
        "cannot start. Check their signs and their unit of time."
    )


def run(
    density: Density,
    start: Callable[[np.random.Generator], Floats],
    settings: Settings,
    advance: Advance,
) -> tuple[Floats, xr.Dataset]:
    """Return the points, chain by draw by coordinate, and the sampler's statistics."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    # An error inside nutpie's threads leaves them running, so the starts are settled here.
    example = feasible_start(density, start, settings.seed)

    def initial_point(seed: int) -> Floats:
        try:
            point = feasible_start(density, start, seed)
        except DataError:
            point = example
        # nutpie refuses a gradient with a zero in it, as that of an unused variable at its mode.
        return np.where(density(point)[1] == 0, point + _NUDGE, point)

    def unless_stopped(point: Floats) -> tuple[float, Floats]:
        # An error here would end the sampler's thread badly, and NaN ends the draw at once.
        try:
            checkpoint()
            return density(point)
        except KeyboardInterrupt:
            return np.nan, point

    def show(chains: Any) -> None:
        advance(float(np.mean([chain.finished_draws / chain.total_draws for chain in chains])))

    # Left to wait by itself, nutpie answers an interrupt by returning the draws it has so far.
    with ExitStack() as on_failure, delegating() as in_context:
        target = from_pyfunc(
            len(example),
            lambda: partial(in_context, unless_stopped),
            lambda *seeds: lambda point: {"point": point.copy()},
            [example.dtype],
            [example.shape],
            ["point"],
            make_initial_point_fn=initial_point,
        )
        sampler = nutpie.sample(
            target,
            seed=settings.seed,
            save_warmup=False,
            progress_bar=False,
            progress_callback=show,
            blocking=False,
            **options_of(settings),
        )
        on_failure.callback(sampler.cancel)
        trace = sampler.wait()
        on_failure.pop_all()
    checkpoint()
    stats = trace["sample_stats"].to_dataset().assign_attrs(sampler="NUTS")
    stats = stats.assign({new: stats[old] for old, new in _IN_ARVIZ.items() if old in stats})
    return trace["posterior"]["point"].to_numpy(), stats
