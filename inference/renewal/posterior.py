"""The posterior of a renewal process."""

import warnings
from collections.abc import Hashable
from functools import partial

import numpy as np
import xarray as xr

from pointgap.inference import independence
from pointgap.inference.markov.mixing import warn_if_too_bursty
from pointgap.inference.markov.posterior import Gibbs
from pointgap.inference.maximise import Peak
from pointgap.inference.priors import Priors
from pointgap.inference.progress import Advance
from pointgap.inference.renewal.doubts import (
    has_too_few_events,
    verify_posterior,
    warn_if_vague,
    warn_of_rhythm,
)
from pointgap.inference.renewal.latent import GivenHidden
from pointgap.inference.renewal.surface import RIVAL, Surface, find_peaks, surface_of
from pointgap.inference.results import Posterior
from pointgap.inference.settings import Settings
from pointgap.inference.target import Target
from pointgap.models.process import fingerprint
from pointgap.models.renewal.likelihood import NUMPY, UnresolvedWarning
from pointgap.models.renewal.priors import parameters_of
from pointgap.models.renewal.process import Renewal
from pointgap.observations.errors import DataError
from pointgap.observations.events import Events


def start_near(surface: Surface, peaks: list[Peak], rng: np.random.Generator) -> dict[str, float]:
    """Draw a start near one of the peaks, wider than the posterior so that R-hat can tell."""
    point, scatter = np.log([surface.layout.typical, 1.0])[surface.axes], np.array(0.5)
    if peaks:
        peak = peaks[rng.integers(len(peaks))]
        variance = np.diag(peak.covariance)
        point, scatter = peak.point, np.minimum(1.5 * np.sqrt(np.nan_to_num(variance)), 0.5)
    return _free_at(surface, point + scatter * rng.standard_normal(len(point)), rng)


def _free_at(surface: Surface, point: np.ndarray, rng: np.random.Generator) -> dict[str, float]:
    if surface.layout.is_clockwork and surface.axes[1]:
        point = np.append(point[:-1], point[-1] + rng.uniform(0.01, 0.1))  # Off the limit.
    return {n: value for n, value in surface.params(point).items() if n not in surface.fixed}


def kind_of(surface: Surface, process: Renewal) -> Hashable:
    """Return what a compiled model depends on."""
    given = tuple((name, fingerprint(value)) for name, value in process.params.items())
    limit = surface.layout.complete[0] if surface.layout.is_clockwork else None
    return "renewal", process.family, given, limit


def peaks_of(surface: Surface, process: Renewal, consequence: str) -> list[Peak]:
    """Return the peaks of the likelihood that are fit to start from, and warn of any doubt."""
    peaks = [] if has_too_few_events(surface) else find_peaks(surface, 2 * RIVAL)
    if peaks and not np.isfinite(peaks[0].value):
        raise DataError(
            f"The record is as good as impossible under {process}. "
            "Check the fixed parameters and their unit of time."
        )
    warn_of_rhythm(surface, peaks, consequence)
    peaks = [peak for peak in peaks if not peak.at_bound or surface.layout.is_clockwork]
    warn_if_vague(surface, peaks)
    return peaks


def _sample_latent(
    data: Events,
    process: Renewal,
    surface: Surface,
    priors: Priors,
    peaks: list[Peak],
    settings: Settings,
    advance: Advance,
) -> xr.DataTree:
    around, fixed = process._surroundings(data), dict(surface.fixed)
    update = partial(GivenHidden, surface, around.origins, priors, settings.tune)
    gibbs = Gibbs(around, priors, fixed, partial(start_near, surface, peaks), update, settings)
    idata = gibbs.sample(False, advance, remedy := "latent=False needs no such chain.")
    middle = {name: float(idata["posterior"][name].median()) for name in process.free}
    warn_if_too_bursty(around.given(fixed | middle), remedy)
    return idata


def _sample_discrete(data: Events, process: Renewal, settings: Settings) -> xr.DataTree:
    """PyMC gives a discrete parameter a step of its own."""
    from pointgap.inference.compiled_model import sample_by_pymc

    with warnings.catch_warnings():
        # Warm-up may pass through unresolved values. What matters is checked afterwards.
        warnings.simplefilter("ignore", UnresolvedWarning)
        return sample_by_pymc(process._build_model(data, False), settings)


def sample_posterior(
    data: Events, process: Renewal, latent: bool, settings: Settings, advance: Advance
) -> Posterior:
    """Sample from around the peaks of the likelihood, the gaps integrated out unless `latent`."""
    surface, latent = surface_of(process._layout(data), process), latent and bool(data.gaps)
    # The proposal lets the later coordinate's spread follow the earlier one.
    parameters = parameters_of(surface.layout, surface.law, process.params)
    priors = Priors(sorted(parameters, key=lambda each: each.name != surface.law.form))
    consequence = (
        "Chains seldom cross between them, and may weigh them wrongly."
        if latent or priors.is_discrete
        else "The posterior has them all, so its mean may lie between them."
    )
    peaks = peaks_of(surface, process, consequence) if process.free else []
    if latent:
        idata = _sample_latent(data, process, surface, priors, peaks, settings, advance)
    elif priors.is_discrete:
        idata = _sample_discrete(data, process, settings)
    else:
        starts = [partial(_free_at, surface, peak.point) for peak in peaks]
        starts = starts or [partial(start_near, surface, [])]
        target = Target(priors, surface, settings.cores)
        idata = independence.sample(target, starts, settings, advance)
    draws = idata["posterior"].to_dataset()
    free = {name: draws[name].to_numpy() for name in process.free}
    with np.errstate(all="ignore"):
        mean = surface.law.mean(NUMPY, **surface.fixed, **free)
        rate = np.ones((draws.sizes["chain"], draws.sizes["draw"])) / mean
    idata["posterior/event_rate"] = xr.DataArray(rate, dims=("chain", "draw"))
    if not process.free:
        return Posterior(idata, ["missed"])
    verify_posterior(surface, idata["posterior"].to_dataset(), peaks)
    return Posterior(idata, [*process.free, "event_rate"])
