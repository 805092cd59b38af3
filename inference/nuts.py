"""Sample a model with nutpie's NUTS.

`nutpie.compile_pymc_model` spends ten seconds of every process on a wrapper that it cannot
cache. Handing nutpie functions that PyTensor keeps on disk avoids that.
"""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import arviz as az
import numpy as np
import nutpie
import pymc as pm
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_observations

from pointgap.inference.compiled_model import compiled, data_of
from pointgap.inference.progress import Advance
from pointgap.inference.settings import Settings
from pointgap.observations.arrays import Floats

type Start = Callable[[np.random.Generator], Mapping[str, Any]]
"""Draws a starting value for each free variable of a model."""


def _for_nutpie(model: pm.Model, kind: Hashable, start: Start) -> Any:
    functions, data = compiled(model, kind), [var.get_value() for var in data_of(model).values()]

    def initial_point(seed: int) -> Floats:
        rng = np.random.default_rng(seed)
        point = functions.unconstrained(start(rng), *data)
        # Where the user's prior excludes the proposed value, start where PyMC would.
        return np.where(
            np.isfinite(point), point, functions.default_start + rng.uniform(-1, 1, len(point))
        )

    def logp(point: Floats) -> tuple[float, Floats]:
        value, gradient = functions.logp_and_gradient(point, *data)
        return (float(value) if np.isfinite(gradient).all() else np.nan), gradient

    def expand(point: Floats) -> dict[str, Any]:
        return dict(zip(functions.names, functions.variables(point, *data), strict=True))

    example = expand(functions.default_start)
    logp(functions.default_start)
    return from_pyfunc(
        len(functions.default_start),
        lambda: logp,
        lambda *seeds: expand,
        [value.dtype for value in example.values()],
        [value.shape for value in example.values()],
        functions.names,
        make_initial_point_fn=initial_point,
    )


def sample(
    model: pm.Model, kind: Hashable, start: Start, settings: Settings, advance: Advance
) -> xr.DataTree:
    """Sample the posterior. Models of one `kind` are compiled only once."""
    names = ("draws", "tune", "chains", "cores", "target_accept")
    options = {name: getattr(settings, name) for name in names}
    if model.discrete_value_vars:
        # nutpie cannot take discrete variables; PyMC gives them a step of their own.
        if not model.continuous_value_vars:
            del options["target_accept"]
        seed = settings.seed
        sampled: xr.DataTree = pm.sample(
            model=model, random_seed=seed, quiet=True, compute_convergence_checks=False, **options
        )
        return sampled

    def show(chains: Any) -> None:
        advance(float(np.mean([chain.finished_draws / chain.total_draws for chain in chains])))

    idata: xr.DataTree = nutpie.sample(
        _for_nutpie(model, kind, start),
        seed=settings.seed,
        save_warmup=False,
        progress_bar=False,
        progress_callback=show,
        **options,
    )
    # nutpie answers an interrupt by returning the draws it has so far.
    logp = idata["sample_stats"]["logp"]
    if logp.shape != (settings.chains, settings.draws) or logp.isnull().any():
        raise KeyboardInterrupt
    coords, dims = coords_and_dims_for_inferencedata(model)
    observed = az.dict_to_dataset(
        find_observations(model), coords=coords, dims=dims, sample_dims=[]
    )
    idata["observed_data"] = xr.DataTree(observed)
    return idata
