"""Maximum likelihood for a log-Gaussian Cox process."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pointgap.inference.cox.surface import LEAST_SIGMA2, Surface, regression, rough_field
from pointgap.inference.maximise import Peak, warn_if_doubtful
from pointgap.inference.results import PointEstimate
from pointgap.models.cox.design import Design
from pointgap.models.cox.process import LogGaussianCox
from pointgap.observations.counts import Counts
from pointgap.observations.errors import DataError, warn
from pointgap.observations.panel import tallies_of

_SLOW_BETA, _UNCORRELATED = 0.02, 3.0


def design_for_estimate(data: Counts, process: LogGaussianCox) -> Design:
    """Return the design, if the record can tell anything about its free parameters."""
    design = process._design(*tallies_of(data))
    if process.free and not design.seen.counts.any():
        raise DataError(
            "Every observed count is zero, so the likelihood is greatest at a mean of 0. "
            "pg.fit gives a posterior, which bounds the mean."
        )
    return design


def fixed_field(process: LogGaussianCox) -> dict[str, float]:
    """Return those of σ² and β that are not free."""
    known = {"beta": 1.0, **process.params}  # Without a field, any β will do.
    return {name: known[name] for name in ("sigma2", "beta") if name not in process.free}


def point_estimate(
    design: Design,
    process: LogGaussianCox,
    values: Mapping[str, Any],
    stderr: Mapping[str, float],
    estimated: int,
) -> PointEstimate:
    """Return the estimate with these `values`, each entry of a vector under its own name."""
    fitted = process._fixed_at(design, values)
    known = {"beta": np.nan, **fitted.params}
    params: dict[str, float] = {}
    for term in fitted._mean.terms(design.tallies):
        if term.name != "mu0" or not np.ndim(known["mu0"]):
            params |= dict(zip(term.entries, np.atleast_1d(known[term.name]).tolist(), strict=True))
    params |= {name: known[name] for name in ("sigma2", "beta")[: 1 + process._has_field]}
    errors = {name: stderr.get(name, 0.0) for name in params}
    return PointEstimate(params, errors, fitted._loglik_of(*design.tallies), estimated, fitted)


def warn_of_unlearnt(surface: Surface, peak: Peak) -> bool:
    """Name the coefficients that the record leaves open, and return whether there are any."""
    size = surface.basis.shape[1]
    variances = np.einsum(
        "ij,jk,ik->i", surface.basis, peak.covariance[:size, :size], surface.basis
    )
    owners = [term for term in surface.design.terms for _ in term.entries]
    loose = {
        term.name
        for term, variance in zip(owners, variances, strict=True)
        if variance > (10 * surface.design.spreads[term.name]) ** 2
    }
    if loose:
        warn(
            f"The record does not determine {', '.join(sorted(loose))}: some level is never "
            "observed, has only zeros, or repeats another term. Disregard those coefficients, or "
            "use pg.fit."
        )
    return bool(loose)


def _stderr(surface: Surface, peak: Peak) -> dict[str, float]:
    values = surface.values(peak.point)
    slopes = block_diag(surface.basis, np.eye(len(surface.field_names)))
    names = [entry for term in surface.design.terms for entry in term.entries] + surface.field_names
    stderr = {}
    for name, slope in zip(names, slopes, strict=True):
        scale = values[name] if name in ("mu0", "sigma2", "beta") else 1.0
        stderr[name] = scale * peak.stderr(slope)
    return stderr


def maximum_likelihood(
    data: Counts, process: LogGaussianCox, rng: np.random.Generator
) -> PointEstimate:
    """Maximise the likelihood with the field integrated out exactly."""
    design = design_for_estimate(data, process)
    surface, peak = plain = regression(design)
    if not process._has_field or not process.free:
        return _finish(surface, peak, process, {}, len(peak.point))

    full = Surface(design, fixed_field(process))
    guess = rough_field(design, surface.log_means(peak.point)) | dict(full.fixed)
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
    surface: Surface, peak: Peak, process: LogGaussianCox, at_edge: dict[str, float], estimated: int
) -> PointEstimate:
    values, has_unlearnt = surface.values(peak.point), warn_of_unlearnt(surface, peak)
    if values.get("beta", 0) > _UNCORRELATED:
        warn(
            "Neighbouring bins are all but uncorrelated, so beta is only known to be large. "
            "The other estimates stand; fix beta=10 to say so yourself."
        )
    elif not has_unlearnt:
        warn_if_doubtful(peak, logarithms=slice(surface.basis.shape[1], None))
    stderr = _stderr(surface, peak) | ({"sigma2": np.nan, "beta": np.nan} if at_edge else {})
    return point_estimate(surface.design, process, values | at_edge, stderr, estimated)
