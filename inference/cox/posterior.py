"""The posterior of a log-Gaussian Cox process."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pointgap.inference.bound import LevelSampler
from pointgap.inference.cox.likelihood import CoxLikelihood
from pointgap.inference.cox.objective import rough_field
from pointgap.inference.execution.progress import Advance
from pointgap.inference.results import Posterior
from pointgap.inference.sampling import independence
from pointgap.inference.sampling.modes import warn_before_small_steps
from pointgap.inference.sampling.prior_warnings import warn_if_few
from pointgap.inference.sampling.sampler import Settings
from pointgap.inference.sampling.target import Target
from pointgap.models.cox.process import LogGaussianCox, parts_of
from pointgap.models.design.binned import BinnedDesign
from pointgap.models.parameter_space import ParameterSpace
from pointgap.models.parameters import SERIES_LEVEL, SERIES_SD
from pointgap.models.process import fingerprint
from pointgap.observations.counts import Counts
from pointgap.observations.errors import warn
from pointgap.observations.panel import Panel

if TYPE_CHECKING:
    import pymc as pm

    from pointgap.models.pooled.levels import Levels


def build_model(
    data: Counts | Panel, process: LogGaussianCox, latent: bool, capacity: int | None
) -> "pm.Model":
    """Return the PyMC model, with the innovations as variables if `latent`."""
    from pointgap.models.cox.graph import cox_model

    design = parts_of(process).design(data)
    return cox_model(design, parts_of(process).parameters(design), latent)


def model_with_levels(panel: Panel, process: LogGaussianCox, levels: "Levels") -> "pm.Model":
    """Return the model in which each series' mean has its own factor."""
    from pointgap.models.cox.graph import cox_model

    design = parts_of(process).design(panel)
    return cox_model(design, parts_of(process).parameters(design), False, levels)


def _start(
    design: BinnedDesign, process: LogGaussianCox, latent: bool, rng: np.random.Generator
) -> dict[str, Any]:
    """Return a flat mean at the record's level, with a field that could explain the rest."""
    log_means = design.log_means(design.offset)
    values: dict[str, Any] = {term.name: np.zeros(len(term.labels) or ()) for term in design.terms}
    for name, level in {"intercept": design.log_level, "mu0": np.exp(design.log_level)}.items():
        if name in values:
            values[name], log_means = level, log_means + design.log_level
    field = rough_field(design, log_means)
    values |= {
        name: field[name] * rng.lognormal(0, 0.3 * latent) for name in field if name in process.free
    }
    return values | ({"Gamma": rng.normal(0, 0.1, len(design.offset))} if latent else {})


def _kind(design: BinnedDesign, process: LogGaussianCox) -> Hashable:
    """Return what a compiled model depends on."""
    parameters = parts_of(process).parameters(design)
    return "cox", tuple(
        (each.name, fingerprint(each.given), len(each.labels)) for each in parameters
    )


def _warn_of_priors(design: BinnedDesign) -> None:
    warn_if_few(int(design.seen.counts.sum()), len(design.seen.counts))
    design.warn_of_unseen()


def _warn_of_conflict(design: BinnedDesign, process: LogGaussianCox, idata: xr.DataTree) -> None:
    """A wide, slow field can make up for any level, which would hide a mistake in the user's."""
    if parts_of(process).mean.level not in process.params:
        return
    posterior = idata["posterior"]
    middle = {
        term.name: np.median(posterior[term.name].to_numpy(), axis=(0, 1)) for term in design.terms
    }
    log_means = design.log_means(design.log_mu0(middle))
    expected, total = float(np.exp(np.logaddexp.reduce(log_means))), design.seen.counts.sum()
    if not 0.05 < (expected + 1) / (total + 1) < 20:
        warn(
            f"The priors conflict with the record: they put its total near {expected:.3g}, and it "
            f"is {total:.0f}. mu0 is per bin, and the intercept is its log."
        )


def _described(design: BinnedDesign, process: LogGaussianCox, idata: xr.DataTree) -> Posterior:
    _warn_of_conflict(design, process, idata)
    names = [term.name for term in design.terms if term.name in ("intercept", "mu0")]
    names += [term.name for term in design.terms if term.name not in names]
    names += [name for name in ("sigma2", "beta") if name in process.free]
    return Posterior(idata, names, design.description)


def sample_posterior(
    data: Counts, process: LogGaussianCox, latent: bool, settings: Settings, advance: Advance
) -> Posterior:
    """Sample the parameters with the field integrated out, or with `latent` both together."""
    design = parts_of(process).design(data)
    priors, start = (
        ParameterSpace(parts_of(process).parameters(design)),
        partial(_start, design, process, latent),
    )
    _warn_of_priors(design)
    target = Target(priors, CoxLikelihood(design, parts_of(process).field.fixed), settings.cores)
    if latent or priors.is_discrete:
        from pointgap.inference.sampling import compiled_model

        warn_before_small_steps(target, [start], settings.seed)
        # The field's spread and its innovations make a funnel.
        settings = replace(settings, target_accept=settings.target_accept or 0.97)
        model, kind = build_model(data, process, latent, None), (_kind(design, process), "latent")
        idata = compiled_model.sample(model, kind, start, settings, advance)
    else:
        idata = independence.sample(target, [start], settings, advance)
    found = _described(design, process, idata)
    return found._replace(parameters=found.parameters or ["Gamma"])


def sample_with_levels(panel: Panel, process: LogGaussianCox, sample: LevelSampler) -> Posterior:
    """Sample many series, each with a field of its own, integrated out."""
    design = parts_of(process).design(panel)
    _warn_of_priors(design)
    idata = sample(_kind(design, process), partial(_start, design, process, False))
    found = _described(design, process, idata)
    return found._replace(parameters=[*found.parameters, SERIES_SD, SERIES_LEVEL])
