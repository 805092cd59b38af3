"""How far expectation propagation is from the exact law, where that matters to the user.

It takes each η as normal. Given the other sites, η has the tilted law instead, which may be skewed,
or not yet matched. To first order (Opper, Paquet and Winther 2013) a sum f of log
intensities then gains the cumulants Σ bᵏ κₖ(η), where b is the slope of f on each η. Cornish and
Fisher's expansion turns those into a shift of the ends of f's 90% interval.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from pointgap.inference.structural.solver.gaussian import state_covariances
from pointgap.inference.structural.solver.propagation import Approximation
from pointgap.models.process import is_fixed
from pointgap.models.structural.components import noise_of
from pointgap.models.structural.model import Model, Values
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.errors import warn

LARGE_ERROR = 0.2
"""In standard deviations."""
_Z, _GAPS_TRIED = 1.645, 3


def _cumulant_errors(result: Approximation) -> tuple[Floats, Floats]:
    """Return the variance of each η, and what its first three tilted cumulants differ by."""
    (mean, cavity), tilted, fit = result.cavities, result.tilted, result.fit
    share = cavity / (cavity + fit.sites.variances)
    variance, step = cavity * (1 - share), 0.01 * np.sqrt(cavity)
    higher, lower = (fit.rows.tilt(fit.system, mean + h, cavity).curvature for h in (step, -step))
    return variance, np.array(
        [
            cavity * tilted.gradient - share * (fit.sites.values - mean),
            cavity * (share - cavity * tilted.curvature) - result.excess,  # Paths make up for that.
            cavity**3 * (lower - higher) / (2 * step),
        ]
    )


class _Target(NamedTuple):
    """An f, by its weights on z and on the coefficients."""

    weights: Floats
    loadings: Floats
    noise: float = 0.0
    """The variance that Poisson counting and the usual noise add to it."""
    outliers: float = 0.0
    """What outliers in the gap add to that."""


def _missed(model: Model, values: Values, mean: Floats, index: int, bins: Ints) -> _Target:
    """Return the log of the number missed in these bins of a series, as far as that is linear."""
    histogram, places = model.members[index].series.histogram, model.spans[index].start + bins
    sizes = mean[places, index] + np.log(histogram.lengths[bins] * (1 - histogram.watched[bins]))
    weights, loadings = np.zeros_like(mean), np.zeros(model.coefficients)
    weights[places, index] = shares = softmax(sizes)
    for owner, term, place in model.slots:
        if owner == index:
            loadings[place] = shares @ term.columns[bins]
    (sd, share, outlier_sd, shift), squares = noise_of(values[index]), float(shares @ shares)
    # On the log scale a Poisson count has a variance of one over its mean.
    noise = float(np.exp(-max(logsumexp(sizes), 0))) + sd**2 * squares
    return _Target(weights, loadings, noise, share * (outlier_sd**2 + shift**2) * squares)


def _targets(model: Model, values: Values, mean: Floats) -> Iterator[_Target]:
    for _, term, place in model.slots:
        if not term.labels and not is_fixed(term.given):
            yield _Target(np.zeros_like(mean), np.eye(1, model.coefficients, place.start)[0])
    for index, member in enumerate(model.members):
        histogram = member.series.histogram
        # A count within close bounds hardly depends on its intensity.
        is_loose = histogram.in_gap & ~histogram.has_close_bounds[histogram.incomplete]
        bins, gap_of = histogram.incomplete[is_loose], histogram.gap_of[is_loose]
        sizes = np.bincount(gap_of)
        longest = np.argsort(-sizes, kind="stable")[
            : min(_GAPS_TRIED, int(np.count_nonzero(sizes)))
        ]
        for own in [bins[gap_of == gap] for gap in longest] + [bins] * (len(longest) > 1):
            yield _missed(model, values, mean, index, own)


def shifts(result: Approximation, values: Values) -> Floats:
    """Return what each f's first three cumulants are off by, over the powers of its sd; f by 3.

    The f are the intercept, each slope, and the log number missed, in all and in the chief gaps.
    """
    fit, rows, (variances, errors) = result.fit, result.fit.rows, _cumulant_errors(result)
    model, system, with_sites, priors, outliers = rows.model, fit.system, [], [], []
    for weights, loadings, noise, tails in _targets(model, values, fit.mean()):
        signal = model.signal(state_covariances(model, system.law, weights))
        with_sites.append(rows.weights @ signal.ravel() + rows.design @ (system.sd**2 * loadings))
        priors.append(np.vdot(weights, signal) + np.sum((system.sd * loadings) ** 2) + noise)
        outliers.append(tails)
    if not priors:
        return np.zeros((0, 3))
    weighed = fit.weigh(covariances := np.column_stack(with_sites))
    regressions = (fit.sites.variances / variances)[:, None] * weighed
    # With counts in the millions the difference is lost in round-off. No f varies less than the
    # part of it that one η explains, and so low a floor can only overstate the shifts.
    least = np.max(variances[:, None] * regressions**2, axis=0, initial=1e-12)
    spreads = np.maximum(priors - np.sum(covariances * weighed, axis=0), least)
    # A skew that comes from a possible outlier is nothing beside the gap's own outliers.
    scales = np.sqrt([spreads, spreads, spreads + outliers])
    return np.column_stack([errors[k] @ (regressions / scales[k]) ** (k + 1) for k in range(3)])


def largest_error(found: Sequence[Floats]) -> float:
    """Return the largest shift of an interval's end, in sds, from the `shifts` at some draws.

    Where outliers explain each other away propagation wanders. That averages out over the draws,
    so only what exceeds the average's standard error is counted. The expansion means nothing
    far out, so no one draw counts for more than 3.
    """
    each = np.clip(found, -3, 3)
    beyond = np.abs(each.mean(axis=0)) - each.std(axis=0) / np.sqrt(len(each))
    return float((np.maximum(beyond, 0) @ [1, _Z / 2, (_Z**2 - 1) / 6]).max(initial=0))


def warn_if_rough(error: float, remedy: str) -> None:
    """Warn if the approximation's error is large, or could not be measured."""
    if not error <= LARGE_ERROR:
        warn(
            f"The fast approximation is rough for this record: an interval's ends may be off by "
            f"{error:.2g} standard deviations. {remedy}"
        )
