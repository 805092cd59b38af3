"""Maximum likelihood for a Hawkes process: exact without gaps, and with them by Monte Carlo."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pointgap.inference.estimation import Maximum
from pointgap.inference.hawkes.branching import Rng, log_likelihood
from pointgap.inference.hawkes.imputation import HawkesSampler, MissedFamily
from pointgap.inference.markov.sampler import no_moves
from pointgap.inference.maximise import NOWHERE, maximise, warn_unless_maximum
from pointgap.inference.monte_carlo import (
    MonteCarloPeak,
    ceiling_of,
    find_peak,
    point_at,
    starting_values,
)
from pointgap.inference.parallel import in_threads
from pointgap.inference.results import PointEstimate
from pointgap.models.hawkes.likelihood import NO_TABLE, log_density, stretches_of
from pointgap.models.hawkes.model import PLACES, HawkesModel, require_computable
from pointgap.models.hawkes.process import BRANCHING_RATIO
from pointgap.models.hawkes.triggering import (
    ALPHA,
    BACKGROUND,
    COEFFICIENTS,
    NOTHING_MISSED,
    SIZE,
    TIME_SCALE,
    Catalogue,
    Complete,
    completed,
)
from pointgap.models.interrupts import checkpoint
from pointgap.models.parameter_space import Columns, ParameterSpace
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import DataError, warn, whole_number

_QUIET_ERROR = 0.02
_SCANNED, _WIDTHS_PER_DECADE, _RIVAL, _MOST_STARTS = 3000, 1.5, 12.0, 3
_SHARES = np.array([0.02, 0.1, 0.25, 0.45, 0.65, 0.85, 0.97])  # Of events that are triggered.
_REACH, _MOST = 25.0, {"p": 30.0}
_SWEEPS_APART, _WARM_UP, _EVENTS_IN_ALL, _AT_ONCE = 3, 20, 2e6, 50


def loglik_with_error(model: HawkesModel, x: Floats, **options: int) -> tuple[float, float]:
    """Return the log likelihood and its Monte Carlo error, which is 0 without gaps."""
    require_computable(model.catalogue, x)
    value, error = log_likelihood(model.catalogue, x, np.random.default_rng(0), **options)
    if error > _QUIET_ERROR:
        size = (
            f"about {error:.2g}" if error < 0.25 else f"at least {min(error, 99):.2g}, and too low"
        )
        warn(
            f"The log likelihood is simulated, and is uncertain by {size}. That happens with many "
            "gaps, or where one hid a burst. pg.fit and pg.compare do not need it."
        )
    return value, error


class SplicedLikelihood:
    """A `Likelihood`: the exact one without gaps, and with them that of the spliced windows."""

    def __init__(self, model: HawkesModel, is_fine: bool = False) -> None:
        self.model, self.catalogue = model, model.spliced._replace(is_fine=is_fine)

    @cached_property
    def _events(self) -> Complete:
        return completed(self.catalogue, NOTHING_MISSED)

    def at(self, x: Floats) -> tuple[float, Floats]:
        """Return the log likelihood and its gradient by x."""
        checkpoint()
        return log_density(self.catalogue, x, self._events, NO_TABLE)

    def at_many(self, columns: Mapping[str, Any]) -> Floats:
        return np.array([self.at(x)[0] for x in self.model.vectors(columns)])

    def with_gradient(self, values: Mapping[str, Any]) -> tuple[float, dict[str, Any]]:
        value, gradient = self.at(self.model.vector(values))
        with np.errstate(all="ignore"):
            derivatives = self.model.values(gradient) | {
                name: gradient[place] / (1 if place == ALPHA else values[name])
                for name, place in PLACES.items()
                if name in values
            }
        return value, derivatives


def _first_events(catalogue: Catalogue) -> Catalogue:
    if len(catalogue.times) <= _SCANNED:
        return catalogue
    times, excess = catalogue.times[:_SCANNED], catalogue.excess[:_SCANNED]
    return catalogue._replace(
        times=times, excess=excess, end=float(catalogue.times[_SCANNED]) or catalogue.end
    )


def _best_mixture(catalogue: Catalogue, x: Floats) -> tuple[float, Floats]:
    """Return about the best log likelihood with this shape of the kernel, and the x that has it."""
    x, count = x.copy(), len(catalogue.times)
    x[BACKGROUND], x[SIZE] = -700.0, 0.0
    triggered = stretches_of(catalogue, x, NOTHING_MISSED)
    area = triggered.compensator.sum() + 1e-300
    densities = np.exp(triggered.log_intensity[:-1]) / area
    logs = np.log(np.outer(_SHARES, densities) + (1 - _SHARES[:, None]) / catalogue.end).sum(axis=1)
    share = _SHARES[np.argmax(logs)]
    x[BACKGROUND], x[SIZE] = np.log(
        (count + 1) * np.array([(1 - share) / catalogue.end, share / area])
    )
    return float(np.fmax(logs.max(), -1e300)), x


def rough_peaks(model: HawkesModel) -> list[dict[str, Any]]:
    """Return the free parameters near each peak along the kernel's width, the best first."""
    whole, usual = model.spliced, model.usual_excess
    guess: dict[str, Any] = dict.fromkeys(PLACES, 1.0)
    guess |= {"p": 1.15, "alpha": 0.6 / usual, "mark_rate": 1 / usual}
    guess |= {t.name: np.zeros(t.columns.shape[1]) for t in model.factor.terms}
    x, part = model.vector(guess), _first_events(whole)
    lags = np.diff(part.times)
    lags = np.append(lags[lags > 1e-12 * part.end], part.end / (len(part.times) + 1))
    shortest, longest = np.quantile(lags, 0.01), min(part.end / 3, 300 * lags[-1])
    count = int(abs(np.log10(longest / shortest)) * _WIDTHS_PER_DECADE) + 2
    widths = np.linspace(np.log(shortest), np.log(longest), count) * (1 if whole.is_omori else -1)
    if not {"c", "decay"} & set(model.free):
        widths = x[TIME_SCALE : TIME_SCALE + 1].copy()
    found = []
    for width in widths:
        x[TIME_SCALE] = width
        found.append(_best_mixture(part, x))
    heights = np.array([-np.inf, *(height for height, _ in found), -np.inf])
    is_peak = (heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:])
    peaks = sorted(np.flatnonzero(is_peak), key=lambda place: -found[place][0])[:_MOST_STARTS]
    return [model.values(found[n][1]) for n in peaks if found[n][0] > heights.max() - _RIVAL]


def _linear_form(model: HawkesModel, space: ParameterSpace) -> tuple[Floats, Floats]:
    """Return the offset and basis of x = offset + basis · point, as a flat space has it."""
    points = np.vstack([np.zeros(space.size), np.eye(space.size)])
    x = model.vectors(space.at(points)[1])
    # A parameter that is fixed at 0 has an infinite log.
    basis = np.subtract(x[1:], x[0], where=x[1:] != x[0], out=np.zeros_like(x[1:]))
    return x[0], basis.T


def spliced_maximum(model: HawkesModel, is_fine: bool, precision: float = 1e-4) -> Maximum:
    """Return the highest peak of the likelihood of the windows laid end to end."""
    space = ParameterSpace(model.parameters, is_flat=True)
    if not space.size:
        return Maximum(space, NOWHERE)
    likelihood = SplicedLikelihood(model, is_fine)
    offset, basis = _linear_form(model, space)

    def objective(point: Floats) -> tuple[float, Floats]:
        value, gradient = likelihood.at(offset + basis @ point)
        return value, gradient @ basis

    scales = np.full(space.size, 3 / np.sqrt(len(model.line.times) + 9))
    peaks = []
    for values in rough_peaks(model):
        require_computable(likelihood.catalogue, model.vector(values))
        start = point_at(space, values)
        highest = np.minimum(start + _REACH, ceiling_of(space, values, _MOST))
        bounds = np.column_stack([start - _REACH, highest])
        peaks.append(maximise(objective, start, scales, bounds, precision))
    return Maximum(space, max(peaks, key=lambda peak: peak.value))


@dataclass(frozen=True)
class _Completions:
    """Some completed records, which are `Differentiable`."""

    model: HawkesModel
    space: ParameterSpace
    records: list[Complete]

    def _batch(self, x: Floats, first: int) -> list[tuple[float, Floats]]:
        checkpoint()
        records = self.records[first : first + _AT_ONCE]
        return [log_density(self.model.catalogue, x, each, NO_TABLE) for each in records]

    def with_gradients(self, point: Floats) -> tuple[Floats, Floats]:
        offset, basis = _linear_form(self.model, self.space)
        x = offset + basis @ point
        batches = in_threads(partial(self._batch, x), range(0, len(self.records), _AT_ONCE), None)
        logs, gradients = zip(*(row for batch in batches for row in batch), strict=True)
        return np.array(logs), np.array(gradients) @ basis


def _monte_carlo_peak(
    model: HawkesModel,
    guess: Maximum,
    rng: Rng,
    draws: int | None,
    start: Mapping[str, float] | None,
    newton_steps: int,
) -> MonteCarloPeak:
    """One chain on the missed events goes on from each reference to the next."""
    catalogue, space, sampler = model.catalogue, guess.space, HawkesSampler("mixed")
    if draws is None:
        size = len(catalogue.times) + model.usual_count(catalogue) + 50
        draws = int(np.clip(_EVENTS_IN_ALL / size / (4 if catalogue.is_omori else 1), 400, 4000))
    points = model.as_points(NOTHING_MISSED)

    def sample(reference: Mapping[str, float], count: int) -> list[_Completions]:
        nonlocal points
        values = {
            each.name: [reference[entry] for entry in each.entries]
            for each in model.parameters
            if each.name in model.free
        }
        law = MissedFamily(model, catalogue).given({"x": model.vector(values)})
        records = []
        for done in range(-_WARM_UP, count):
            points = sampler.draw(law, points, _SWEEPS_APART, 1, no_moves(), rng)[1]
            if done >= 0:
                records.append(completed(catalogue, model.as_missed(points)))
        return [_Completions(model, space, records)]

    first = starting_values(space, guess.values, start, _MOST)
    return find_peak(sample, space, first, newton_steps, whole_number("draws", draws, 100), _MOST)


def _with_contrasts(model: HawkesModel, space: ParameterSpace, point: Floats) -> dict[str, float]:
    """Give the coefficients as contrasts: effects that sum to zero have a singular information."""
    entries = space.entries_at(point)
    named = {name: entries[name] for name in model.names if name in entries}
    terms = [term for term in model.factor.terms if term.name in space.axes]
    contrasts = [x * (term.spread or 1) for term in terms for x in point[space.axes[term.name]]]
    return named | {f"contrast {n}": float(x) for n, x in enumerate(contrasts, 1)}


def _reported(model: HawkesModel, x: Floats) -> dict[str, float]:
    known = model.fixed | model.values(x)
    return {
        **{name: float(known[name]) for name in model.names},
        **model.mark_range,
        **model.factor.entries(x[COEFFICIENTS:]),
        BRANCHING_RATIO: model.branching_ratio(x),
    }


def maximum_likelihood(
    model: HawkesModel,
    rng: Rng,
    *,
    draws: int | None = None,
    start: Mapping[str, float] | None = None,
    newton_steps: int = 30,
) -> PointEstimate:
    """Maximise over the free parameters. The options matter only where there are gaps."""
    if model.free and len(model.line.times) == 0:
        raise DataError(
            "No event was seen, so the likelihood is greatest at a background of 0. pg.fit gives a "
            "posterior, which bounds it."
        )
    model.factor.warn_of_unseen(model.line)
    is_exact = not len(model.catalogue.gaps)
    found = spliced_maximum(model, is_exact)
    space, peak = found.space, found.peak
    simulated, noise = None, np.zeros(peak.covariance.shape)
    if model.free and not is_exact:
        simulated = _monte_carlo_peak(model, found, rng, draws, start, newton_steps)
        peak = peak._replace(point=simulated.point, covariance=simulated.covariance)
        noise = simulated.noise
        simulated = replace(simulated, quantities=partial(_with_contrasts, model, space))
    elif model.free:
        warn_unless_maximum(peak, logarithms=slice(len(set(model.names) & set(model.free))))
    x = model.vector(Maximum(space, peak).values)
    model.warn_if_coarse(x)
    params = _reported(model, x)

    def reported(columns: Columns) -> Columns:
        rows = [_reported(model, each) for each in model.vectors(columns)]
        return {name: np.array([row[name] for row in rows]) for name in params}

    loglik, error = loglik_with_error(model, x)
    mc_error = None
    if not is_exact:
        mc_error = Maximum(space, peak._replace(covariance=noise)).stderr(reported)
        mc_error["loglik"] = error
    return PointEstimate(
        params,
        Maximum(space, peak).stderr(reported),
        loglik,
        space.size,
        model.fixed_at(x),
        mc_error=mc_error,
        monte_carlo=simulated,
    )
