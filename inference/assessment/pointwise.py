"""Terms for cross-validation, for models that hold our observed variables."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata
from pytensor.graph.replace import clone_replace

from pointgap.inference.assessment.fitted_model import FittedModel
from pointgap.inference.progress import progress
from pointgap.inference.results import with_missed_events
from pointgap.models.cox.graph import KIND
from pointgap.models.cox.likelihood import leave_one_out
from pointgap.models.markov.graph import HIDDEN
from pointgap.observations.errors import DataError


def _cox_terms(rv: Any, posterior: xr.Dataset, model: pm.Model, progressbar: bool) -> xr.DataArray:
    inputs = {free: free.type() for free in model.free_RVs}
    seen = {other: model.rvs_to_values[other] for other in model.observed_RVs}
    log_means, sigma2, beta, steps = clone_replace(rv.owner.op.dist_params(rv.owner), inputs | seen)
    evaluate = pytensor.function(
        list(inputs.values()),
        [log_means, steps, sigma2, beta],
        mode="FAST_COMPILE",
        on_unused_input="ignore",
    )
    draws = [
        posterior[free.name].transpose("chain", "draw", ...).to_numpy().astype(free.dtype)
        for free in inputs
    ]
    counts = model.rvs_to_values[rv].eval(mode="FAST_COMPILE").astype(np.float64)
    terms = np.empty((posterior.sizes["chain"], posterior.sizes["draw"], len(counts)))
    with progress("Leaving out each bin", progressbar) as advance:
        for done, index in enumerate(np.ndindex(terms.shape[:2])):
            means, apart, *field = evaluate(*(values[index] for values in draws))
            terms[index] = leave_one_out(
                counts, np.array(means), np.array(apart), *map(float, field)
            )
            advance(done * len(counts) / terms.size)
    coords, dims = coords_and_dims_for_inferencedata(model)
    (dim,) = dims[rv.name]
    return xr.DataArray(
        terms, {"chain": posterior["chain"], "draw": posterior["draw"], dim: coords[dim]}
    )


def add_log_likelihood(
    idata: xr.DataTree, model: pm.Model | None = None, *, progressbar: bool = True
) -> xr.DataTree:
    """Give `idata` the `log_likelihood` group that leave-one-out needs, and return it.

    For `WindowedCox` a term is the log probability of one observed count given all the others,
    the field integrated out. Those do not sum to the log likelihood. For `WindowedRenewal` a term
    is a stretch between events, and other variables get PyMC's own terms. A latent model from
    `pg.build_model` gets the terms of the integrated one.
    """
    model, posterior = pm.modelcontext(model), with_missed_events(idata)
    needed = [rv.name for rv in model.free_RVs if rv.name != HIDDEN]
    if absent := [name for name in needed if name not in posterior]:
        raise DataError(f"The posterior has no {', '.join(absent)}. Is it from this model?")
    if source := getattr(model, "pointgap_source", None):
        fit = FittedModel(source, posterior, 0, progressbar)
        if reason := fit.predictions.no_terms:
            raise DataError(f"There is no log likelihood to add: {reason}.")
        terms = {fit.predictions.name: fit.pointwise()}
    else:
        ours = [rv for rv in model.observed_RVs if type(rv.owner.op).__name__ == KIND]
        terms = {rv.name: _cox_terms(rv, posterior, model, progressbar) for rv in ours}
    if others := [rv.name for rv in model.observed_RVs if rv.name not in terms]:
        options = {"var_names": others, "extend_inferencedata": False, "progressbar": False}
        terms |= pm.compute_log_likelihood(idata, model=model, **options).data_vars
    idata["log_likelihood"] = xr.DataTree(xr.Dataset(terms))
    return idata
