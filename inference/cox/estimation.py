"""Maximum likelihood for a log-Gaussian Cox process."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pointgap.inference.cox.objective import LEAST_SIGMA2, Objective, regression, rough_field
from pointgap.inference.optimisation.maximise import Peak, warn_unless_maximum
from pointgap.inference.results import PointEstimate
from pointgap.models.cox.likelihood import checked_loglik
from pointgap.models.cox.process import LogGaussianCox, Parts, parts_of
from pointgap.models.design.binned import BinnedDesign, terms_on
from pointgap.observations.counts import Counts
from pointgap.observations.errors import DataError, warn

_SLOW_BETA, _UNCORRELATED = 0.02, 3.0


def design_for_estimate(data: Counts, process: LogGaussianCox) -> BinnedDesign:
    """Return the design, if the record can tell anything about its free parameters."""
    design = parts_of(process).design(data)
    if process.free and not design.seen.counts.any():
        raise DataError(
            "Every observed count is zero, so the likelihood is greatest at a mean of 0. "
            "pg.fit gives a posterior, which bounds the mean."
        )
    return design


def point_estimate(
    design: BinnedDesign,
    process: LogGaussianCox,
    values: Mapping[str, Any],
    stderr: Mapping[str, float],
    estimated: int,
) -> PointEstimate:
    """Return the estimate with these `values`, each entry of a vector under its own name."""
    histograms, (mean, field, _) = design.histograms, parts_of(process)
    mean = mean.settled(histograms, {term.name: values[term.name] for term in design.terms})
    field = field._replace(**{name: values[name] for name in field.free if name in values})
    fitted = Parts(mean, field, histograms[0].width.argument).process()
    known = {"beta": np.nan, **fitted.params}
    params: dict[str, float] = {}
    for term in terms_on(design.histogram, mean):
        if term.name != "mu0" or not np.ndim(known["mu0"]):
            params |= dict(zip(term.entries, np.atleast_1d(known[term.name]).tolist(), strict=True))
    params |= {
        name: known[name] for name in ("sigma2", "beta")[: 1 + parts_of(process).field.exists]
    }
    errors = {name: stderr.get(name, 0.0) for name in params}
    likelihood = checked_loglik(
        design.seen, design.log_mu0(values)[design.observed], *parts_of(fitted).field.at({})
    )
    return PointEstimate(params, errors, likelihood, estimated, fitted)


def warn_of_unlearnt(objective: Objective, peak: Peak) -> bool:
    """Name the coefficients that the record leaves open, and return whether there are any."""
    size = objective.basis.shape[1]
    variances = np.einsum(
        "ij,jk,ik->i", objective.basis, peak.covariance[:size, :size], objective.basis
    )
    owners = [term for term in objective.design.terms for _ in term.entries]
    loose = {
        term.name
        for term, variance in zip(owners, variances, strict=True)
        if variance > (10 * objective.design.spreads[term.name]) ** 2
    }
    if loose:
        warn(
            f"The record does not determine {', '.join(sorted(loose))}: some level is never "
            "observed, has only zeros, or repeats another term. Disregard those coefficients, or "
            "use pg.fit."
        )
    return bool(loose)


def _stderr(objective: Objective, peak: Peak) -> dict[str, float]:
    values = objective.values(peak.point)
    jacobian = block_diag(objective.basis, np.eye(len(objective.field_names)))
    names = [
        entry for term in objective.design.terms for entry in term.entries
    ] + objective.field_names
    stderr = {}
    for name, gradient in zip(names, jacobian, strict=True):
        scale = values[name] if name in ("mu0", "sigma2", "beta") else 1.0
        stderr[name] = scale * peak.stderr(gradient)
    return stderr


def maximum_likelihood(
    data: Counts, process: LogGaussianCox, rng: np.random.Generator
) -> PointEstimate:
    """Maximise the likelihood with the field integrated out exactly."""
    design = design_for_estimate(data, process)
    objective, peak = plain = regression(design)
    if not parts_of(process).field.exists or not process.free:
        return _finish(objective, peak, process, {}, len(peak.point))

    full = Objective(design, parts_of(process).field.fixed)
    guess = rough_field(design, objective.log_means(peak.point)) | dict(full.fixed)
    # A slow field and a quick one can each be a peak.
    guesses = [guess, guess | {"beta": _SLOW_BETA}][: 1 + ("beta" in full.field_names)]
    starts = [
        np.append(peak.point, np.log([g[name] for name in full.field_names])) for g in guesses
    ]
    best = max(
        (full.climb(start, guess["sigma2"]) for start in starts), key=lambda found: found.value
    )
    if "sigma2" in full.field_names and (
        best.value < peak.value + 1e-3 or full.values(best.point)["sigma2"] < 2 * LEAST_SIGMA2
    ):
        warn(
            "The counts vary no more than Poisson ones would: sigma2 is estimated as 0, and beta "
            "has no meaning. The result is that of the plain regression, sigma2=0."
        )
        return _finish(*plain, process, {"sigma2": 0.0}, len(best.point))
    return _finish(full, best, process, {}, len(best.point))


def _finish(
    objective: Objective,
    peak: Peak,
    process: LogGaussianCox,
    at_edge: dict[str, float],
    estimated: int,
) -> PointEstimate:
    values, has_unlearnt = objective.values(peak.point), warn_of_unlearnt(objective, peak)
    if values.get("beta", 0) > _UNCORRELATED:
        warn(
            "Neighbouring bins are all but uncorrelated, so beta is only known to be large. "
            "The other estimates stand; fix beta=10 to say so yourself."
        )
    elif not has_unlearnt:
        warn_unless_maximum(peak, logarithms=slice(objective.basis.shape[1], None))
    stderr = _stderr(objective, peak) | ({"sigma2": np.nan, "beta": np.nan} if at_edge else {})
    return point_estimate(objective.design, process, values | at_edge, stderr, estimated)
