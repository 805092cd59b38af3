"""Sample a model with nutpie's NUTS.

`nutpie.compile_pymc_model` spends ten seconds of every process on a wrapper that it cannot
cache. Handing nutpie functions that PyTensor keeps on disk avoids that.
"""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc

from pointgap.inference.compiled_model import CompiledModel, Start
from pointgap.inference.progress import Advance
from pointgap.inference.settings import Settings
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import DataError

type Density = Callable[[Floats], tuple[float, Floats]]

_TARGET_ACCEPT, _STARTS_TRIED = 0.9, 100


def _options(settings: Settings) -> dict[str, Any]:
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
    # An error inside nutpie's threads leaves them running, so the starts are settled here.
    example = feasible_start(density, start, settings.seed)

    def initial_point(seed: int) -> Floats:
        try:
            return feasible_start(density, start, seed)
        except DataError:
            return example

    target = from_pyfunc(
        len(example),
        lambda: density,
        lambda *seeds: lambda point: {"point": point.copy()},
        [example.dtype],
        [example.shape],
        ["point"],
        make_initial_point_fn=initial_point,
    )

    def show(chains: Any) -> None:
        advance(float(np.mean([chain.finished_draws / chain.total_draws for chain in chains])))

    trace = nutpie.sample(
        target,
        seed=settings.seed,
        save_warmup=False,
        progress_bar=False,
        progress_callback=show,
        **_options(settings),
    )
    # nutpie answers an interrupt by returning the draws it has so far.
    logp = trace["sample_stats"]["logp"]
    if logp.shape != (settings.chains, settings.draws) or logp.isnull().any():
        raise KeyboardInterrupt
    return trace["posterior"]["point"].to_numpy(), trace["sample_stats"].to_dataset().assign_attrs(
        sampler="NUTS"
    )


def sample(
    model: pm.Model, kind: Hashable, start: Start, settings: Settings, advance: Advance
) -> xr.DataTree:
    """Sample the posterior. Models of one `kind` are compiled only once."""
    if model.discrete_value_vars:
        # nutpie cannot take discrete variables; PyMC gives them a step of their own.
        options = _options(settings)
        if not model.continuous_value_vars:
            del options["target_accept"]
        idata: xr.DataTree = pm.sample(
            model=model,
            random_seed=settings.seed,
            quiet=True,
            compute_convergence_checks=False,
            **options,
        )
        return idata
    compiled = CompiledModel(model, kind)
    return compiled.inference_data(
        *run(
            lambda point: compiled.logp_and_gradient(point, in_threads=True),
            lambda rng: compiled.starting_point(start, rng),
            settings,
            advance,
        )
    )
