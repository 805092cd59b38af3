"""The posterior of a renewal process, the gaps integrated out."""

import warnings
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pointgap.inference.markov.mixing import warn_if_too_bursty
from pointgap.inference.maximise import Peak
from pointgap.inference.progress import Advance
from pointgap.inference.renewal.doubts import has_too_few_events, warn_of_misfit, warn_of_rhythm
from pointgap.inference.renewal.surface import Surface, find_peaks, surface_of
from pointgap.inference.results import Posterior
from pointgap.inference.settings import Settings
from pointgap.inference.toolkit import model_of
from pointgap.models.markov.start import starting_points
from pointgap.models.process import fingerprint
from pointgap.models.renewal.layout import lay_out
from pointgap.models.renewal.likelihood import UnresolvedWarning, evaluate, warn_if_unresolved
from pointgap.models.renewal.process import Renewal
from pointgap.observations.errors import DataError, counted, warn
from pointgap.observations.events import Events, timeline_of

if TYPE_CHECKING:
    import pymc as pm

_DRAWS_VERIFIED, _CONFLICT = 100, 10.0


def _start(surface: Surface, peaks: list[Peak], rng: np.random.Generator) -> dict[str, float]:
    """Draw a start near one of the peaks, wider than the posterior so that R-hat can tell."""
    point, scatter = np.log([surface.layout.typical, 1.0])[surface.axes], np.array(0.5)
    if peaks:
        peak = peaks[rng.integers(len(peaks))]
        variance = np.diag(peak.covariance)
        point, scatter = peak.point, np.minimum(1.5 * np.sqrt(np.nan_to_num(variance)), 0.5)
    point = point + scatter * rng.standard_normal(len(point))
    if surface.layout.is_clockwork and surface.axes[1]:
        point[-1] += rng.uniform(0.01, 0.1)
    return {
        name: value for name, value in surface.params(point).items() if name not in surface.fixed
    }


def _verify(surface: Surface, process: Renewal, idata: xr.DataTree, peaks: list[Peak]) -> None:
    """Check the likelihood, and its accuracy, where the chains went, extremes included."""
    draws = {name: idata["posterior"][name].to_numpy().ravel() for name in process.free}
    rows = set(np.linspace(0, len(draws[process.free[0]]) - 1, _DRAWS_VERIFIED, dtype=int))
    rows |= {pick(values) for values in draws.values() for pick in (np.argmin, np.argmax)}
    params = ({name: float(values[row]) for name, values in draws.items()} for row in rows)
    results = [evaluate(surface.layout, surface.law, {**surface.fixed, **free}) for free in params]
    warn_if_unresolved(max(result.error for result in results), "at some draws of the posterior")
    if (
        peaks
        and (shortfall := peaks[0].value - max(result.terms.sum() for result in results))
        > _CONFLICT
    ):
        best = ", ".join(
            f"{name}={value:.4g}" for name, value in surface.params(peaks[0].point).items()
        )
        warn(
            "The priors conflict with the record, whose log likelihood is higher by "
            f"{shortfall:.0f} at {best}. Check their unit of time."
        )
    else:
        warn_of_misfit(surface, float(idata["posterior"]["event_rate"].median()))


def _sample_latent(
    data: Events,
    process: Renewal,
    surface: Surface,
    peaks: list[Peak],
    settings: Settings,
    advance: Advance,
) -> tuple["pm.Model", xr.DataTree]:
    """Alternate NUTS on the parameters with birth-death Metropolis on the missed events."""
    from pointgap.inference.markov.posterior import sample_with_room
    from pointgap.models.markov.graph import HIDDEN, capacity_of, padded
    from pointgap.models.priors import allowed_starts

    around, remedy = process._surroundings(data), "latent=False needs no such chain."

    def starts(model: "pm.Model", chain: int, rng: np.random.Generator) -> dict[Any, Any]:
        values, room = _start(surface, peaks, rng), capacity_of(model)
        law = around.given({**surface.fixed, **values})
        times = starting_points(law._replace(expected=min(law.expected, room)), chain)
        return {**allowed_starts(values, process.params), model[HIDDEN]: padded(times, room)}

    has_nuts = any(getattr(process.params.get(n), "dtype", "float")[0] == "f" for n in process.free)
    options = {"target_accept": settings.target_accept or 0.9} if has_nuts else {}
    build = partial(model_of, data, process, True)
    model, idata = sample_with_room(build, starts, settings, advance, remedy, **options)
    middle = {name: float(idata["posterior"][name].median()) for name in process.free}
    warn_if_too_bursty(around.given({**surface.fixed, **middle}), remedy)
    return model, idata


def sample_posterior(
    data: Events, process: Renewal, latent: bool, settings: Settings, advance: Advance
) -> Posterior:
    """Run NUTS from around the peaks of the likelihood."""
    from pointgap.inference import nuts

    surface = surface_of(lay_out(timeline_of(data), process.start), process)
    if not process.free:
        model, idata = _sample_latent(data, process, surface, [], settings, advance)
        return Posterior(model, idata, ["missed"])
    is_sparse = has_too_few_events(surface)
    peaks = [] if is_sparse else find_peaks(surface)
    if peaks and not np.isfinite(peaks[0].value):
        raise DataError(
            f"The record is as good as impossible under {process}. "
            "Check the fixed parameters and their unit of time."
        )
    warn_of_rhythm(surface, peaks, "Chains seldom cross between them, and may weigh them wrongly.")
    peaks = [peak for peak in peaks if not peak.at_bound or surface.layout.is_clockwork]
    is_vague = not peaks or (np.diag(peaks[0].covariance) > 1.5**2).any()
    if is_vague or len(data) < 2:
        seen = counted(len(data), "event")
        warn(
            f"With {seen} in these windows the record says little about the intervals: the prior "
            "decides much of the posterior. Give priors that you believe."
        )

    if settings.target_accept is None and len(data) < 12:
        # A few events may be very regular or not, which makes the posterior a funnel.
        settings = replace(settings, target_accept=0.985)
    given = tuple((name, fingerprint(value)) for name, value in process.params.items())
    limit = surface.layout.complete[0] if surface.layout.is_clockwork else None
    with warnings.catch_warnings():
        # Warm-up may pass through unresolved values. What matters is checked below.
        warnings.simplefilter("ignore", UnresolvedWarning)
        if latent and data.gaps:
            model, idata = _sample_latent(data, process, surface, peaks, settings, advance)
        else:
            model, kind = (
                process._build_model(data, False),
                ("renewal", process.family, given, limit),
            )
            idata = nuts.sample(model, kind, partial(_start, surface, peaks), settings, advance)
    _verify(surface, process, idata, peaks)
    return Posterior(model, idata, [*process.free, "event_rate"])
