"""The log-Gaussian Cox process in PyMC: its ops, its model, and `WindowedCox`."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numba import carray, types
from pytensor.gradient import DisconnectedType, disconnected_type, grad_not_implemented
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.raise_op import Assert
from pytensor.tensor.rewriting.basic import register_specialize

from pointgap.models.compiled import c_function
from pointgap.models.cox.field import Field, discounted_sums
from pointgap.models.cox.likelihood import log_kernel
from pointgap.models.design.binned import BinnedDesign, ObservedBins, positive_per_bin
from pointgap.models.levels import Levels
from pointgap.models.ops import KernelOp, linked
from pointgap.models.parameters import Parameter
from pointgap.models.priors import Standardised, add_parameters, shared
from pointgap.observations.counts import Counts, histogram_of
from pointgap.observations.errors import DataError
from pointgap.observations.histogram import Histogram

KIND = "WindowedCox"
"""The name of the observed variable's op. Its parameters are those of `_logp`."""
_FORGOTTEN = 40  # Correlation times.
_FILTER = types.float64(
    *[types.CPointer(types.float64)] * 4, *[types.int64] * 2, *[types.float64] * 2
)


def _filter(
    counts: Any,
    log_means: Any,
    steps: Any,
    derivatives: Any,
    size: int,
    gradient_size: int,
    sigma2: float,
    beta: float,
) -> float:
    return log_kernel(
        carray(counts, size),
        carray(log_means, size),
        carray(steps, size),
        sigma2,
        beta,
        carray(derivatives, gradient_size),
    )


@cache
def _compiled_filter() -> Any:
    return c_function(_filter, _FILTER)


@cache
def external_filter() -> Any:
    """Return `log_kernel` on pointers, in the form that numba code can call."""
    return linked("pointgap_cox_filter", _compiled_filter().address, _FILTER)


class LogKernel(KernelOp):
    """(log means, σ², β, counts, steps) to the log likelihood less factorials, and gradient."""

    __props__ = ("with_gradient",)
    output_ndims = (0, 1)

    def __init__(self, with_gradient: bool = True) -> None:
        self.with_gradient = with_gradient

    def implementation(self) -> Callable[..., Any]:
        external, with_gradient = external_filter(), self.with_gradient

        def log_kernel(log_means: Any, sigma2: Any, beta: Any, counts: Any, steps: Any) -> Any:
            if not len(log_means) == len(counts) == len(steps):
                raise ValueError("There must be a mean for each count.")
            derivatives = np.zeros(len(counts) + 2 if with_gradient else 0)
            value = external(
                np.ascontiguousarray(counts).ctypes,
                np.ascontiguousarray(log_means).ctypes,
                np.ascontiguousarray(steps).ctypes,
                derivatives.ctypes,
                len(counts),
                len(derivatives),
                sigma2.item(),
                beta.item(),
            )
            return np.array(value), derivatives

        return log_kernel

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[place < 3] * 2 for place in range(5)]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if isinstance(cotangents[1].type, DisconnectedType):
            derivatives = cotangents[0] * LogKernel()(*inputs)[1]
            gradients = [derivatives[:-2], derivatives[-2], derivatives[-1]]
        else:
            reason = (
                "The Cox likelihood has no second derivative; pg.estimate gives standard errors."
            )
            gradients = [
                grad_not_implemented(self, place, inputs[place], reason) for place in range(3)
            ]
        return [*gradients, disconnected_type(), disconnected_type()]


@register_specialize
@node_rewriter([LogKernel])
def _skip_unused_gradient(graph: Any, node: Any) -> Any:
    """The backward pass more than doubles the cost, so leave it out when only the value is used."""
    if node.op.with_gradient and not graph.clients[node.outputs[1]]:
        return LogKernel(with_gradient=False)(*node.inputs)
    return None


class DiscountedSums(KernelOp):
    """(x, ρ) to s, where s[i] = ρ s[i - 1] + x[i]."""

    output_ndims = (1,)

    def implementation(self) -> Callable[..., Any]:
        def sums(values: Any, rho: Any) -> Any:
            return discounted_sums(values.copy(), rho.item())

        return sums

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[True], [True]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        adjoint = self(cotangents[0][::-1], inputs[1])[::-1]
        return [adjoint, pt.sum(adjoint[1:] * outputs[0][:-1])]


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


def _observe(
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
            _observe("counts", design.histograms, log_mu0, *field, "observed_bin")
    return model


def WindowedCox(name: str, mu0: Any, sigma2: Any, beta: Any, *, observed: Counts) -> Any:  # noqa: N802
    """Observe counts with gaps as a log-Gaussian Cox process, inside a `pm.Model`.

    The field is integrated out, which ties the bins together: the log density is one scalar.
    `pg.add_log_likelihood` gives the terms for cross-validation.

    Parameters
    ----------
    name
        Of the variable. Its dimension, over the observed bins, is `name` followed by "_bin".
    mu0
        The mean count of a full bin: one for all, or one per bin, the missing ones included.
    sigma2, beta
        The variance of the field, and the rate per bin at which its correlation decays.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     mu0, sigma2 = pm.LogNormal("mu0", 2), pm.HalfNormal("sigma2")
    ...     calls = pg.WindowedCox("calls", mu0, sigma2, 0.5, observed=pg.Counts([5, None, 6]))
    >>> list(model.coords["calls_bin"])
    [0, 2]
    """
    model, histogram = pm.modelcontext(None), histogram_of(observed)
    if len(histogram.bounded):
        raise DataError(
            "Some counts are known only within bounds, and WindowedCox cannot use those. Use "
            "pg.StructuralCox with pg.build_model, or forget the bounds with .hide(start, end)."
        )
    Field.of(*(None if isinstance(value, pt.TensorVariable) else value for value in (sigma2, beta)))
    if not isinstance(mu0, pt.TensorVariable):
        mu0 = pt.as_tensor(positive_per_bin(mu0, histogram))
    sigma2, beta = pt.as_tensor(sigma2, dtype="float64"), pt.as_tensor(beta, dtype="float64")
    if sigma2.ndim or beta.ndim or mu0.ndim > 1:
        raise DataError("sigma2 and beta must each be one number, and mu0 one or a vector.")
    if mu0.ndim:
        size = len(histogram.counts)
        message = f"mu0 needs a value for each of the {size} bins, gaps included."
        if mu0.type.shape[0] not in (None, size):
            raise DataError(f"{message} It has {mu0.type.shape[0]}.")
        mu0 = Assert(message)(mu0, pt.eq(mu0.size, size))[histogram.observed]
    return _observe(name, [histogram], pt.log(mu0), sigma2, beta, f"{model.name_for(name)}_bin")
