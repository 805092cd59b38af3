"""The log-Gaussian Cox process as a PyMC model, its field integrated out or latent."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pointgap.models.cox.design import Design
from pointgap.models.cox.likelihood import Seen
from pointgap.models.cox.ops import DiscountedSums, LogKernel
from pointgap.models.cox.terms import Term
from pointgap.models.priors import Standardised, add_parameter, shared
from pointgap.observations.errors import DataError
from pointgap.observations.tally import Tally

KIND = "WindowedCox"
"""The name of the observed variable's op. Its parameters are those of `_logp`."""


def _logp(
    counts: Any, log_means: Any, sigma2: Any, beta: Any, steps: Any, log_factorials: Any
) -> Any:
    return LogKernel()(log_means, sigma2, beta, counts, steps)[0] - log_factorials


def _field(innovations: Any, sigma2: Any, beta: Any) -> Any:
    return pt.sqrt(sigma2) * DiscountedSums()(innovations, pt.exp(-beta)) - sigma2 / 2


def _innovation_spreads(size: Any, beta: Any) -> Any:
    return pt.switch(pt.eq(pt.arange(size), 0), 1, pt.sqrt(-pt.expm1(-2 * beta)))


def _draw(log_means: Any, sigma2: Any, beta: Any, steps: Any, _: Any, size: Any) -> Any:
    bins = pt.cumsum(steps).astype("int64")
    field = _field(pm.Normal.dist(0, _innovation_spreads(bins[-1] + 1, beta)), sigma2, beta)
    return pm.Poisson.dist(pt.exp(log_means + field[bins]))


def observe(name: str, tally: Tally, log_mu0: Any, sigma2: Any, beta: Any, dim: str) -> Any:
    """Add the counts to the model in context. `log_mu0` is a number, or one per observed bin."""
    seen = Seen.of(tally)
    pm.modelcontext(None).add_coord(dim, tally.coordinates[tally.observed])
    return pm.CustomDist(
        name,
        log_mu0 + shared(f"{name}_log_exposure", seen.log_exposure),
        sigma2,
        beta,
        shared(f"{name}_steps", seen.steps),
        shared(f"{name}_log_factorials", seen.log_factorials),
        logp=_logp,
        dist=_draw,
        signature="(n),(),(),(n),()->(n)",
        dtype="int64",
        observed=shared(f"{name}_seen", seen.counts.astype(np.int64)),
        dims=dim,
        class_name=KIND,
    )


def _default_prior(design: Design, term: Term, level: Any) -> Any:
    if term.name in ("intercept", "mu0"):
        return (pm.Normal if term.name == "intercept" else pm.LogNormal).dist(level, term.spread)
    if term.sums_to_zero:
        return pm.ZeroSumNormal.dist(term.spread, shape=len(term.labels))
    return pm.Normal.dist(0, term.spread or shared(f"{term.name}_spread", design.spread(term)))


def _log_mu0(design: Design, given: Mapping[str, Any]) -> Any:
    """Add the free coefficients to the model, and return log μ₀ at the observed bins."""
    model, bins = pm.modelcontext(None), design.tally.observed
    coefficients, level = [], shared("log_level", design.log_level)
    for term in design.terms:
        shape = {"size": len(term.labels), "dims": (term.dim,)} if term.dim else {}
        if term.dim:
            model.add_coord(term.dim, term.labels)
        default = partial(_default_prior, design, term, level)
        value = add_parameter(term.name, given.get(term.name), default, **shape)
        if term.spread is None:
            # The default prior is on the mean count where the covariates are average, not zero.
            level = level - value * shared(f"{term.name}_centre", design.centre(term))
        coefficients.append(pt.atleast_1d(pt.log(value) if term.name == "mu0" else value))
    offset = shared("log_offset", design.offset[bins])
    if not coefficients:
        return offset
    return offset + shared("design_matrix", design.columns[bins]) @ pt.concatenate(coefficients)


def _observe_with_field(tally: Tally, log_mu0: Any, sigma2: Any, beta: Any) -> None:
    seen = Seen.of(tally)
    pm.modelcontext(None).add_coord("bin", tally.coordinates)
    pm.modelcontext(None).add_coord("observed_bin", tally.coordinates[tally.observed])
    # With β fixed the variables are the paper's own, on which MALA's h has its meaning.
    scaling = {} if isinstance(beta, pt.TensorConstant) else {"default_transform": Standardised()}
    spread = _innovation_spreads(len(tally.counts), beta)
    innovations = pm.Normal("Gamma", 0, spread, dims="bin", **scaling)
    log_means = log_mu0 + seen.log_exposure + _field(innovations, sigma2, beta)[tally.observed]
    pm.Poisson(
        "counts", pt.exp(log_means), observed=seen.counts.astype(np.int64), dims="observed_bin"
    )


def cox_model(design: Design, given: Mapping[str, Any], has_field: bool, latent: bool) -> pm.Model:
    """Return the model of a record, whose parameters are `given` or left to us."""
    if latent and not has_field:
        raise DataError(
            "With sigma2=0 there is no field, and so nothing for latent=True to sample."
        )
    with pm.Model(model=None) as model:
        # The field's parameters come first: the samplers lean on that order.
        sigma2 = add_parameter("sigma2", given.get("sigma2"), partial(pm.Weibull.dist, 0.5, 1))
        beta = add_parameter(
            "beta", given.get("beta") if has_field else 1.0, partial(pm.LogNormal.dist, -1, 1.5)
        )
        log_mu0 = _log_mu0(design, given)
        if latent:
            _observe_with_field(design.tally, log_mu0, sigma2, beta)
        else:
            observe("counts", design.tally, log_mu0, sigma2, beta, "observed_bin")
    return model
