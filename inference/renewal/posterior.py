"""The posterior of a renewal process."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np
import xarray as xr

from pointgap.inference.execution.progress import Advance
from pointgap.inference.markov.gibbs import Gibbs
from pointgap.inference.markov.sampler import warn_if_too_bursty
from pointgap.inference.optimisation.maximise import PRECISION, Peak
from pointgap.inference.renewal.diagnostics import (
    has_too_few_events,
    verify_posterior,
    warn_if_vague,
    warn_of_rhythm,
)
from pointgap.inference.renewal.latent import GivenHidden
from pointgap.inference.renewal.objective import RIVAL, Objective, find_peaks, objective_of
from pointgap.inference.results import Posterior
from pointgap.inference.sampling import independence
from pointgap.inference.sampling.modes import warn_before_small_steps
from pointgap.inference.sampling.sampler import Settings
from pointgap.inference.sampling.target import Target
from pointgap.models.parameter_space import ParameterSpace
from pointgap.models.parameters import NUMPY
from pointgap.models.process import fingerprint
from pointgap.models.renewal.laws import LAWS
from pointgap.models.renewal.likelihood import UnresolvedWarning
from pointgap.models.renewal.priors import parameters_of
from pointgap.models.renewal.process import Renewal, boundary_of, layout_of, layouts_of
from pointgap.models.renewal.solver.terms import SKETCH
from pointgap.observations.errors import DataError, holding_warnings
from pointgap.observations.events import Events
from pointgap.observations.panel import Panel

if TYPE_CHECKING:
    import pymc as pm


def build_model(
    data: Events | Panel, process: Renewal, latent: bool, capacity: int | None
) -> "pm.Model":
    """Return the PyMC model."""
    from pointgap.models.renewal.graph import renewal_model

    around = boundary_of(cast(Events, data), process) if latent and data.gaps else None
    return renewal_model(
        layouts_of(data, process), LAWS[process.family], process.params, around, capacity
    )


def start_near(
    objective: Objective, peaks: list[Peak], rng: np.random.Generator
) -> dict[str, float]:
    """Draw a start near one of the peaks, wider than the posterior so that R-hat can tell."""
    point, scatter = np.log([objective.layout.typical, 1.0])[objective.axes], np.array(0.5)
    if peaks:
        peak = peaks[rng.integers(len(peaks))]
        variance = np.diag(peak.covariance)
        point, scatter = peak.point, np.minimum(1.5 * np.sqrt(np.nan_to_num(variance)), 0.5)
    return _free_at(objective, point + scatter * rng.standard_normal(len(point)), rng)


def _free_at(objective: Objective, point: np.ndarray, rng: np.random.Generator) -> dict[str, float]:
    if objective.layout.is_clockwork and objective.axes[1]:
        point = np.append(point[:-1], point[-1] + rng.uniform(0.01, 0.1))  # Off the limit.
    return {n: value for n, value in objective.params(point).items() if n not in objective.fixed}


def kind_of(objective: Objective, process: Renewal) -> Hashable:
    """Return what a compiled model depends on."""
    given = tuple((name, fingerprint(value)) for name, value in process.params.items())
    limit = objective.layout.complete[0] if objective.layout.is_clockwork else None
    return "renewal", process.family, given, limit


def peaks_of(objective: Objective, process: Renewal, consequence: str) -> list[Peak]:
    """Return the peaks of the likelihood that are fit to start from, and warn of any doubt."""
    precision = 0.01 if objective.layout.is_costly else PRECISION
    peaks = [] if has_too_few_events(objective) else find_peaks(objective, 2 * RIVAL, precision)
    if peaks and not np.isfinite(peaks[0].value):
        raise DataError(
            f"The record is as good as impossible under {process}. "
            "Check the fixed parameters and their unit of time."
        )
    warn_of_rhythm(objective, peaks, consequence)
    peaks = [peak for peak in peaks if not peak.at_bound or objective.layout.is_clockwork]
    warn_if_vague(objective, peaks)
    return peaks


def _sample_latent(
    data: Events,
    process: Renewal,
    objective: Objective,
    priors: ParameterSpace,
    peaks: list[Peak],
    settings: Settings,
    advance: Advance,
) -> xr.DataTree:
    around, fixed = boundary_of(data, process), dict(objective.fixed)
    update = partial(GivenHidden, objective, around.origins, priors, settings.tune)
    gibbs = Gibbs(around, priors, fixed, partial(start_near, objective, peaks), update, settings)
    idata = gibbs.sample(False, advance, remedy := "latent=False needs no such chain.")
    middle = {name: float(idata["posterior"][name].median()) for name in process.free}
    warn_if_too_bursty(around.given(fixed | middle), remedy)
    return idata


def _sample_discrete(
    data: Events, process: Renewal, settings: Settings, advance: Advance
) -> xr.DataTree:
    """PyMC gives a discrete parameter a step of its own."""
    from pointgap.inference.sampling.compiled_model import sample_by_pymc

    with holding_warnings(UnresolvedWarning):
        # Warm-up may pass through unresolved values. What matters is checked afterwards.
        return sample_by_pymc(build_model(data, process, False, None), settings, advance)


def sample_posterior(
    data: Events, process: Renewal, latent: bool, settings: Settings, advance: Advance
) -> Posterior:
    """Sample from around the peaks of the likelihood, the gaps integrated out unless `latent`."""
    objective, latent = objective_of(layout_of(data, process), process), latent and bool(data.gaps)
    # The proposal lets the later coordinate's spread follow the earlier one.
    parameters = parameters_of(objective.layout, objective.law, process.params)
    priors = ParameterSpace(sorted(parameters, key=lambda each: each.name != objective.law.form))
    consequence = (
        "Chains seldom cross between them, and may weigh them wrongly."
        if latent or priors.is_discrete
        else "The posterior has them all, so its mean may lie between them."
    )
    peaks = peaks_of(objective, process, consequence) if process.free else []
    sketch = replace(objective, tolerance=SKETCH) if objective.layout.is_costly else None
    target = Target(priors, objective, settings.cores, sketch=sketch)
    starts = [partial(_free_at, objective, peak.point) for peak in peaks]
    starts = starts or [partial(start_near, objective, [])]
    if latent or priors.is_discrete:
        warn_before_small_steps(target, starts, settings.seed)
    if latent:
        idata = _sample_latent(data, process, objective, priors, peaks, settings, advance)
    elif priors.is_discrete:
        idata = _sample_discrete(data, process, settings, advance)
    else:
        idata = independence.sample(target, starts, settings, advance)
    draws = idata["posterior"].to_dataset()
    free = {name: draws[name].to_numpy() for name in process.free}
    with np.errstate(all="ignore"):
        mean = objective.law.mean(NUMPY, **objective.fixed, **free)
        rate = np.ones((draws.sizes["chain"], draws.sizes["draw"])) / mean
    idata["posterior/event_rate"] = xr.DataArray(rate, dims=("chain", "draw"))
    if not process.free:
        return Posterior(idata, ["missed"])
    verify_posterior(objective, idata["posterior"].to_dataset(), peaks, settings.cores)
    return Posterior(idata, [*process.free, "event_rate"])
