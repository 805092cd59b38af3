"""The posterior of a structural model: by the fast approximation, or by NUTS."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from pointgap.inference.parallel import limiting_blas
from pointgap.inference.progress import Advance
from pointgap.inference.results import Posterior
from pointgap.inference.sampling.sampler import Settings
from pointgap.inference.structural import chains
from pointgap.inference.structural.accuracy import warn_if_rough
from pointgap.inference.structural.describing import described, shown, warn_before_fitting
from pointgap.inference.structural.mode import Mode, find_mode
from pointgap.models.parameter_space import draws_dataset
from pointgap.models.parameters import Parameter
from pointgap.models.process import is_fixed
from pointgap.models.structural.model import Member, Model
from pointgap.models.structural.process import Joint, StructuralCox, models_of
from pointgap.observations.counts import Counts
from pointgap.observations.errors import require
from pointgap.observations.limits import refuse_too_many
from pointgap.observations.panel import Panel

if TYPE_CHECKING:
    import pymc as pm

type Data = Counts | Panel
type Structural = StructuralCox | Joint

SAMPLER = "generalised HMC with expectation propagation"


def _members(models: Sequence[Model]) -> list[Member]:
    return sorted((each for model in models for each in model.members), key=lambda m: m.place)


def parameters(data: Data, process: Structural) -> list[Parameter]:
    """Return those of every series."""
    return [each for member in _members(models_of(data, process)) for each in member.parameters]


def build_model(data: Data, process: Structural, latent: bool, capacity: int | None) -> "pm.Model":
    """Return the PyMC model."""
    from pointgap.models.structural.graph import structural_model

    return structural_model(models_of(data, process), latent)


def _mode_of(model: Model) -> Mode:
    """A joint search starts from each series' own mode, which is far cheaper to find."""
    if not model.is_joint:
        return find_mode(model)
    alone = [Model([replace(member, neighbours=())]) for member in model.members]
    starts = [dict(zip(own.free, find_mode(own).point, strict=True)) for own in alone]
    start = np.array([starts[index].get((0, name), 0.0) for index, name in model.free])
    return find_mode(model, start, tolerance=0.5, steps=20)


def _approximately(models: Sequence[Model], settings: Settings, advance: Advance) -> xr.DataTree:
    rng, samples = np.random.default_rng(settings.seed), list[chains.Sample]()
    # The matrices are small, and the chains use the cores.
    with limiting_blas(1):
        for model in models:
            own = lambda share: advance((len(samples) + share) / len(models))  # noqa: E731
            samples.append(chains.sample(_mode_of(model), settings, rng, own))
    drawn = {name: values for each in samples for name, values in each.variables.items()}
    free = [p for member in _members(models) for p in member.parameters if not is_fixed(p.given)]
    shape = settings.chains, settings.draws
    variables = {p.name: (("chain", "draw", *[p.dim] * bool(p.dim)), drawn[p.name]) for p in free}
    labels = {each.dim: list(each.labels) for each in free if each.dim}
    error = max(each.error for each in samples)
    warn_if_rough(error, "latent=True is exact, and slower.")
    stats = {"acceptance_rate": np.min([each.acceptance for each in samples], axis=0)}
    return xr.DataTree.from_dict(
        {
            "posterior": draws_dataset(variables, shape).assign_coords(labels),
            "sample_stats": draws_dataset(stats, shape, sampler=SAMPLER, approximation_error=error),
        }
    )


def _by_nuts(models: Sequence[Model], settings: Settings, advance: Advance) -> xr.DataTree:
    from pymc.initial_point import make_initial_point_fn

    from pointgap.inference.sampling import compiled_model
    from pointgap.models.structural.graph import structural_model

    members, draws = _members(models), settings.chains * settings.draws
    size = sum(len(m.series) * (len(m.states) + len(m.smooth_layers)) for m in members)
    remedy = "Ask for fewer, or use the default fit, with normal priors for the coefficients."
    refuse_too_many(draws * size, f"{draws} draws of the layers by NUTS", remedy, "numbers")
    model = structural_model(models, False)
    scalars = {rv for rv in model.continuous_value_vars if not rv.ndim}
    jittered = {rv for rv in model.free_RVs if model.rvs_to_values[rv] in scalars}
    point = make_initial_point_fn(model=model, jitter_rvs=jittered, return_transformed=False)
    starts = [point(seed) for seed in range(4 * settings.chains)]
    # Each layer's size and its innovations make a funnel.
    settings = replace(settings, target_accept=settings.target_accept or 0.95)
    idata = compiled_model.sample(
        model, None, lambda rng: starts[rng.integers(len(starts))], settings, advance
    )
    kept = [p.name for m in members for p in m.parameters if not is_fixed(p.given)]
    kept += [m.layer_name(layer) for m in members for layer in m.smooth_layers]
    idata["posterior"] = xr.DataTree(idata["posterior"].to_dataset()[kept])
    return idata


def sample_posterior(
    data: Data, process: Structural, latent: bool, settings: Settings, advance: Advance
) -> Posterior:
    """Sample by NUTS if that is asked for, or if a prior needs it."""
    members = _members(models := models_of(data, process))
    warn_before_fitting(data, process, members)
    by_nuts = latent or any(member.needs_nuts for member in members)
    idata = (_by_nuts if by_nuts else _approximately)(models, settings, advance)
    names = shown(members) or [members[0].layer_name("spells")]
    return Posterior(idata, names, described(data, models, idata["sample_stats"].attrs))


def check_layers(data: Data, process: Structural, idata: xr.DataTree) -> None:
    """Raise unless the layers that NUTS drew, if it did, are all there and are numbers."""
    posterior, members = idata["posterior"], _members(models_of(data, process))
    sizes = {m.layer_name(name): len(m.series) for m in members for name in m.smooth_layers}
    for name, size in sizes.items() if sizes.keys() & set(posterior.data_vars) else ():
        require(
            posterior[name].dims[:2] == ("chain", "draw")
            and posterior[name].shape[2:] == (size,)
            and np.isfinite(posterior[name]).all(),
            f"{name} is not a finite number for each draw and bin.",
        )
