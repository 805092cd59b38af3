"""The posterior and the maximum of the likelihood."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pointgap.inference.calendar_renewal.likelihood import CalendarLikelihood
from pointgap.inference.execution.progress import Advance
from pointgap.inference.optimisation.maximise import NOWHERE, maximise, warn_unless_maximum
from pointgap.inference.predictions import rows_of
from pointgap.inference.renewal.diagnostics import require_an_event, rows_to_verify, warn_of_misfit
from pointgap.inference.renewal.objective import find_peaks
from pointgap.inference.renewal.posterior import peaks_of, start_near
from pointgap.inference.results import PointEstimate, Posterior
from pointgap.inference.sampling import hamiltonian, independence
from pointgap.inference.sampling.modes import find_modes, warn_if_parted
from pointgap.inference.sampling.sampler import Settings
from pointgap.inference.sampling.target import Target
from pointgap.models.parameter_space import ParameterSpace
from pointgap.models.parameters import NUMPY
from pointgap.models.renewal.likelihood import warn_if_unresolved
from pointgap.models.renewal.process import Renewal, calendar_of, steady, values_at
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import DataError
from pointgap.observations.events import Events

if TYPE_CHECKING:
    import pymc as pm

_MOST_INDEPENDENT = 12  # Coordinates in which an independent proposal still pays.
_NUDGE, _REACH, _DRAWS_VERIFIED = 1e-4, 15.0, 20


def build_model(data: Events, process: Renewal, latent: bool, capacity: int | None) -> "pm.Model":
    """Return the PyMC model."""
    from pointgap.models.renewal.calendar_graph import calendar_model

    likelihood = CalendarLikelihood(data, process)
    return calendar_model(likelihood.clock, likelihood.law, likelihood.parameters)


def _as_poisson(
    likelihood: CalendarLikelihood, priors: ParameterSpace, centre: Floats
) -> hamiltonian.Gradients:
    """Return the gradient that a Poisson process would have, which knows an empty hour's skew."""

    def rate_and_coefficients(points: Floats) -> Floats:
        columns, rows = priors.at(points)[1], []
        for row in zip(*columns.values(), strict=True):
            values = dict(zip(columns, row, strict=True))
            mean = likelihood.law.mean(NUMPY, **values_at(likelihood.process, values))
            rows.append(np.append(-np.log(mean), likelihood.factor.coefficients(values)))
        return np.array(rows)

    middle = rate_and_coefficients(centre[None])
    jacobian = (rate_and_coefficients(centre + _NUDGE * np.eye(len(centre))) - middle) / _NUDGE

    def gradients(points: Floats) -> Floats:
        own = middle + (points - centre) @ jacobian
        return np.column_stack(likelihood.poisson_gradients(own[:, 0], own[:, 1:])) @ jacobian.T

    return gradients


def sample_posterior(
    data: Events, process: Renewal, latent: bool, settings: Settings, advance: Advance
) -> Posterior:
    """Sample from around the peaks that the law has on the clock of a Poisson regression."""
    likelihood = CalendarLikelihood(data, process)
    likelihood.clock.layout.warn_if_coarse()
    likelihood.factor.warn_of_unseen(likelihood.line)
    law, coefficients = likelihood.law, likelihood.poisson_start()
    priors = ParameterSpace(sorted(likelihood.parameters, key=lambda each: each.name != law.form))
    if priors.is_discrete:
        raise DataError("With calendar terms, priors must be continuous. Or use pg.build_model.")
    objective, plain = likelihood.objective(coefficients), steady(process)
    peaks = (
        peaks_of(objective, plain, "The posterior may weigh them wrongly.") if plain.free else []
    )

    def start(own: Any, rng: np.random.Generator) -> Mapping[str, Any]:
        return coefficients | (start_near(objective, own, rng) if plain.free else {})

    target, starts = (
        Target(priors, likelihood, settings.cores),
        [partial(start, [peak]) for peak in peaks],
    )
    starts = starts or [partial(start, [])]
    if priors.size <= _MOST_INDEPENDENT:
        idata = independence.sample(target, starts, settings, advance)
    else:
        modes = find_modes(target, starts, settings.seed)
        warn_if_parted(target, modes, "Give a prior that settles which it is.")
        skewed = _as_poisson(likelihood, priors, modes.peaks[0].point)
        idata = hamiltonian.sample(target, modes.peaks[0], skewed, settings, advance)
    draws = idata["posterior"].to_dataset()
    with np.errstate(all="ignore"):
        rates = [
            1 / law.mean(NUMPY, **values_at(process, row)) for row in rows_of(draws, plain.free)
        ]
    idata["posterior/event_rate"] = xr.DataArray(
        np.reshape(rates, (settings.chains, -1)), dims=("chain", "draw")
    )
    verified = rows_to_verify(draws, process.free, _DRAWS_VERIFIED)
    warn_if_unresolved(
        max(likelihood.terms(row)[1] for row in verified), "at some draws of the posterior"
    )
    warn_of_misfit(objective, float(np.median(rates)))
    return Posterior(idata, [*plain.free, "event_rate", *calendar_of(process).free])


def maximum_likelihood(data: Events, process: Renewal, rng: np.random.Generator) -> PointEstimate:
    """Maximise over the law's location and spread, and the free coefficients."""
    likelihood = CalendarLikelihood(data, process)
    factor, basis, first = (
        likelihood.factor,
        likelihood.factor.free_basis,
        likelihood.poisson_start(),
    )
    objective, offset, peak = likelihood.objective(first), factor.coefficients(first), NOWHERE
    size, free = int(objective.axes.sum()), steady(process).free

    def values_of(point: Floats) -> dict[str, Any]:
        known = objective.params(point[:size]) | factor.by_term(offset + basis @ point[size:])
        return {name: known[name] for name in process.free}

    def value_and_gradient(point: Floats) -> tuple[float, Floats]:
        with np.errstate(all="ignore"):
            value, derivatives = likelihood.with_gradient(values_of(point))
            by_law = sum(
                (derivatives[n] * objective.gradients(point[:size])[n] for n in free),
                np.zeros(size),
            )
        return value, np.append(by_law, factor.coefficients(derivatives) @ basis)

    if process.free:
        require_an_event(objective.layout)
        likelihood.clock.layout.warn_if_coarse()
        factor.warn_of_unseen(likelihood.line)
        start = np.append(find_peaks(objective)[0].point if size else [], np.zeros(basis.shape[1]))
        scales = np.where(np.arange(len(start)) < size, 1, np.sqrt(len(start))) / np.sqrt(len(data))
        bounds = np.column_stack([start - _REACH, start + _REACH])
        peak = maximise(value_and_gradient, start, np.minimum(scales, 1), bounds, precision=1e-3)
        warn_unless_maximum(peak, logarithms=slice(None))
    values, point = values_of(peak.point), peak.point
    terms, error = likelihood.terms(values)
    own = {**steady(process, values).params, **calendar_of(process).arguments(values)}
    fitted = Renewal(process.family, start=process.start, **own)
    warn_if_unresolved(error, f"for {fitted}")
    entries = factor.entries(factor.coefficients(values))
    gradients = {
        n: np.pad(row, (0, basis.shape[1])) for n, row in objective.gradients(point[:size]).items()
    }
    gradients |= dict(zip(entries, np.pad(basis, ((0, 0), (size, 0))), strict=True))
    params = {
        name: float(value) for name, value in objective.reported(point[:size]).items()
    } | entries
    stderr = {name: peak.stderr(gradients[name]) for name in params}
    return PointEstimate(params, stderr, float(terms.sum()), len(point), fitted)
