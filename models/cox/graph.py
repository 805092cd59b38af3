"""The log-Gaussian Cox process as a PyMC model, its field integrated out or latent."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pointgap.models.cox.ops import DiscountedSums, LogKernel
from pointgap.models.design.binned import BinnedDesign, ObservedBins
from pointgap.models.parameters import Parameter
from pointgap.models.pooled.levels import Levels
from pointgap.models.priors import Standardised, add_parameters, shared
from pointgap.observations.histogram import Histogram

KIND = "WindowedCox"
"""The name of the observed variable's op. Its parameters are those of `_logp`."""
_FORGOTTEN = 40  # Correlation times.


def _logp(counts: Any, log_means: Any, sigma2: Any, beta: Any, steps: Any) -> Any:
    possible = pt.maximum(counts, 0)
    value = (
        LogKernel()(log_means, sigma2, beta, possible, steps)[0] - pt.gammaln(possible + 1.0).sum()
    )
    return pt.switch((counts >= 0).all(), value, -np.inf)


def _field(innovations: Any, sigma2: Any, beta: Any) -> Any:
    return pt.sqrt(sigma2) * DiscountedSums()(innovations, pt.exp(-beta)) - sigma2 / 2


def _innovation_spreads(size: Any, beta: Any) -> Any:
    return pt.switch(pt.eq(pt.arange(size), 0), 1, pt.sqrt(-pt.expm1(-2 * beta)))


def _draw(log_means: Any, sigma2: Any, beta: Any, steps: Any, size: Any) -> Any:
    bins = pt.cumsum(pt.minimum(steps, pt.ceil(_FORGOTTEN / beta))).astype("int64")
    field = _field(pm.Normal.dist(0, _innovation_spreads(bins[-1] + 1, beta)), sigma2, beta)
    return pm.Poisson.dist(pt.exp(log_means + field[bins]))


def _add_bins(dim: str, histograms: Sequence[Histogram]) -> None:
    labels = [histogram.coordinates[histogram.observed] for histogram in histograms]
    only = labels[0] if len(labels) == 1 else np.arange(sum(map(len, labels)))
    pm.modelcontext(None).add_coord(dim, only)


def observe(
    name: str, histograms: Sequence[Histogram], log_mu0: Any, sigma2: Any, beta: Any, dim: str
) -> Any:
    """Add the counts to the model in context. `log_mu0` is a number, or one per observed bin."""
    seen = ObservedBins.of(*histograms)
    _add_bins(dim, histograms)
    return pm.CustomDist(
        name,
        log_mu0 + shared(f"{name}_log_exposure", seen.log_exposure),
        sigma2,
        beta,
        shared(f"{name}_steps", seen.steps),
        logp=_logp,
        dist=_draw,
        signature="(n),(),(),(n)->(n)",
        dtype="int64",
        observed=shared(f"{name}_seen", seen.counts.astype(np.int64)),
        dims=dim,
        class_name=KIND,
    )


def _log_mu0(design: BinnedDesign, params: Mapping[str, Any]) -> Any:
    """Return log μ₀ at the observed bins."""
    offset = shared("log_offset", design.offset[design.observed])
    if not design.terms:
        return offset
    values = [pt.log(params[t.name]) if t.name == "mu0" else params[t.name] for t in design.terms]
    coefficients = pt.concatenate([pt.atleast_1d(value) for value in values])
    return offset + shared("design_matrix", design.columns[design.observed]) @ coefficients


def _add_levels(design: BinnedDesign, levels: Levels, log_mu0: Any, sigma2: Any, beta: Any) -> Any:
    """Add each series' level, and return its log at the observed bins."""
    sizes = np.array([len(histogram.observed) for histogram in design.histograms])
    series = shared("series_of", np.repeat(np.arange(len(sizes)), sizes))
    totals = shared(
        "series_totals", [histogram.counts.sum() + 0.5 for histogram in design.histograms]
    )
    means = pt.exp(log_mu0 + shared("series_log_exposure", design.seen.log_exposure))
    expected = pt.zeros_like(totals)[series].inc(means)
    of_field = sigma2 / (1 + shared("series_sizes", sizes - 1.0) * pt.tanh(beta / 2))
    return levels.add(pt.log(totals / expected), 1 / (1 / totals + of_field))[series]


def _observe_with_field(design: BinnedDesign, log_mu0: Any, sigma2: Any, beta: Any) -> None:
    model, seen = pm.modelcontext(None), design.seen
    model.add_coord("bin", design.histogram.coordinates)
    _add_bins("observed_bin", design.histograms)
    # With β fixed the variables are the paper's own, on which MALA's h has its meaning.
    scaling = {} if isinstance(beta, pt.TensorConstant) else {"default_transform": Standardised()}
    spread = _innovation_spreads(model.dim_lengths["bin"], beta)
    innovations = pm.Normal("Gamma", 0, spread, dims="bin", **scaling)
    field = _field(innovations, sigma2, beta)[shared("observed_bins", design.observed)]
    means = pt.exp(log_mu0 + shared("counts_log_exposure", seen.log_exposure) + field)
    counts = shared("counts_seen", seen.counts.astype(np.int64))
    pm.Poisson("counts", means, observed=counts, dims="observed_bin")


def cox_model(
    design: BinnedDesign,
    parameters: Sequence[Parameter],
    latent: bool,
    levels: Levels | None = None,
) -> pm.Model:
    """Return the model of a record."""
    with pm.Model(model=None) as model:
        params = add_parameters(parameters)
        log_mu0, field = _log_mu0(design, params), (params["sigma2"], params["beta"])
        if levels:
            log_mu0 = log_mu0 + _add_levels(design, levels, log_mu0, *field)
        if latent:
            _observe_with_field(design, log_mu0, *field)
        else:
            observe("counts", design.histograms, log_mu0, *field, "observed_bin")
    return model
