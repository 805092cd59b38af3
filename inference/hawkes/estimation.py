"""The likelihood of a record without gaps over the free parameters, and places to climb it from.

Maximum likelihood for a Hawkes process: exact without gaps, and with them by Monte Carlo.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pointgap.inference.execution.threads import in_threads
from pointgap.inference.hawkes.branching import Rng
from pointgap.inference.hawkes.density import loglik_with_error
from pointgap.inference.hawkes.imputation import HawkesSampler, MissedLaw, as_missed, usual_count
from pointgap.inference.hawkes.warnings import require_computable, warn_if_coarse
from pointgap.inference.markov.sampler import no_moves
from pointgap.inference.optimisation.maximise import NOWHERE, Peak, maximise, warn_unless_maximum
from pointgap.inference.optimisation.monte_carlo import Axes, LogDensities, find_peak
from pointgap.inference.optimisation.monte_carlo import starting_values as given_start
from pointgap.inference.results import PointEstimate
from pointgap.models.hawkes.likelihood import NO_TABLE, log_density, stretches_of
from pointgap.models.hawkes.model import PLACES, HawkesModel, model_of
from pointgap.models.hawkes.process import BRANCHING_RATIO, Hawkes, arguments_of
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
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import DataError, whole_number
from pointgap.observations.events import Events

_SCANNED, _WIDTHS_PER_DECADE, _RIVAL, _MOST_STARTS = 3000, 1.5, 12.0, 3
_SHARES = np.array([0.02, 0.1, 0.25, 0.45, 0.65, 0.85, 0.97])  # Of events that are triggered.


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


def starting_values(model: HawkesModel) -> list[dict[str, Any]]:
    """Return the free parameters near each peak along the kernel's width, the best first."""
    whole, excess = model.spliced, model.catalogue.excess
    usual = float(excess.mean()) if excess.any() else whole.most_excess / 4 or 1.0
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


_REACH, _MOST_POWER, _STEP = 25.0, 30.0, 1e-6
_SWEEPS_APART, _WARM_UP, _EVENTS_IN_ALL, _AT_ONCE = 3, 20, 2e6, 50


@dataclass(frozen=True)
class _Space:
    """A point has the free entries of x, and contrasts for coefficients that sum to zero."""

    model: HawkesModel

    @cached_property
    def own(self) -> list[str]:
        return [name for name in self.model.names if name in self.model.free]

    @cached_property
    def basis(self) -> Floats:
        return np.asarray(
            block_diag(
                np.eye(COEFFICIENTS)[:, [PLACES[n] for n in self.own]], self.model.factor.free_basis
            )
        )

    @cached_property
    def offset(self) -> Floats:
        zeros = {term.name: np.zeros(term.columns.shape[1]) for term in self.model.factor.terms}
        return self.model.vector(dict.fromkeys(PLACES, 1.0) | {"alpha": 0.0} | zeros)

    @cached_property
    def axes(self) -> Axes:
        contrasts = [f"contrast {n}" for n in range(1, self.basis.shape[1] - len(self.own) + 1)]
        return Axes(self.own + contrasts, ["alpha", *contrasts], {"p": _MOST_POWER})

    def x_at(self, point: Floats) -> Floats:
        return np.asarray(self.offset + self.basis @ point)

    def point_of(self, values: Mapping[str, Any]) -> Floats:
        """For values whose free coefficients are all zero."""
        return self.axes.point(dict.fromkeys(self.axes.names, 0.0) | dict(values))

    def reported(self, point: Floats) -> dict[str, float]:
        model, x = self.model, self.x_at(point)
        known = model.fixed | model.values(x)
        own = {name: float(known[name]) for name in model.names} | model.mark_range
        return (
            own
            | model.factor.entries(x[COEFFICIENTS:])
            | {BRANCHING_RATIO: model.branching_ratio(x)}
        )


def _climb(space: _Space, is_fine: bool, precision: float = 1e-4) -> Peak:
    """Return the highest peak of the spliced record's likelihood."""
    model, size = space.model, space.basis.shape[1]
    objective = SplicedLikelihood(model, is_fine)

    def value_and_gradient(point: Floats) -> tuple[float, Floats]:
        value, gradient = objective.at(space.x_at(point))
        return value, gradient @ space.basis

    scales, peaks = np.full(size, 3 / np.sqrt(len(model.line.times) + 9)), []
    for values in starting_values(model):
        start = space.point_of({name: values[name] for name in space.own})
        require_computable(objective.catalogue, space.x_at(start))
        bounds = np.column_stack([start - _REACH, np.minimum(start + _REACH, space.axes.ceiling)])
        peaks.append(maximise(value_and_gradient, start, scales, bounds, precision))
    return max(peaks, key=lambda peak: peak.value)


def spliced_maximum(model: HawkesModel) -> Floats:
    """Return roughly the x that best suits the windows laid end to end."""
    return _Space(model).x_at(_climb(_Space(model), False, 0.3).point)


@dataclass(frozen=True)
class _Completions:
    """The `LogDensities` of some completed records, with their gradients."""

    space: _Space
    records: list[Complete]

    def _some(self, x: Floats, first: int) -> list[tuple[float, Floats]]:
        checkpoint()
        catalogue = self.space.model.catalogue
        return [
            log_density(catalogue, x, each, NO_TABLE)
            for each in self.records[first : first + _AT_ONCE]
        ]

    def with_gradients(self, point: Floats) -> tuple[Floats, Floats]:
        parts = in_threads(
            partial(self._some, self.space.x_at(point)), range(0, len(self.records), _AT_ONCE), None
        )
        logs, gradients = zip(*(row for part in parts for row in part), strict=True)
        return np.array(logs), np.array(gradients) @ self.space.basis

    def __call__(self, params: Mapping[str, float]) -> Floats:
        return self.with_gradients(self.space.axes.point(params))[0]


class _Completer:
    """One chain on the missed events, which goes on from one reference to the next."""

    def __init__(self, space: _Space, rng: Rng) -> None:
        self._space, self._rng = space, rng
        self._points: Floats | None = None

    def __call__(self, params: Mapping[str, float], draws: int) -> list[LogDensities]:
        model, sampler = self._space.model, HawkesSampler("mixed")
        x, records = self._space.x_at(self._space.axes.point(params)), []
        law = MissedLaw(model, model.catalogue, x, usual_count(model, model.catalogue))
        points = sampler.start(law, 0) if self._points is None else self._points
        for done in range(-_WARM_UP, draws):
            points = sampler.draw(law, points, _SWEEPS_APART, 1, no_moves(), self._rng)[1]
            records += [completed(model.catalogue, as_missed(model, points))] * (done >= 0)
        self._points = points
        return [_Completions(self._space, records)]


def maximum_likelihood(
    data: Events,
    process: Hawkes,
    rng: Rng,
    *,
    draws: int | None = None,
    start: Mapping[str, float] | None = None,
    newton_steps: int = 30,
) -> PointEstimate:
    """Maximise over the free parameters. The options matter only where there are gaps."""
    model = model_of(data, process)
    if model.free and len(data) == 0:
        raise DataError(
            "No event was seen, so the likelihood is greatest at a background of 0. pg.fit gives a "
            "posterior, which bounds it."
        )
    space, simulated = _Space(model), None
    model.factor.warn_of_unseen(model.line)
    peak = _climb(space, not len(model.catalogue.gaps)) if model.free else NOWHERE
    noise, is_exact = np.zeros(peak.covariance.shape), not len(model.catalogue.gaps)
    if model.free and not is_exact:
        size = (len(data) + usual_count(model, model.catalogue) + 50) * (
            1 + 3 * model.catalogue.is_omori
        )
        draws = (
            int(np.clip(_EVENTS_IN_ALL / size, 400, 4000))
            if draws is None
            else whole_number("draws", draws, 100)
        )
        first = given_start(space.axes, space.axes.params(peak.point), start)
        simulated = find_peak(_Completer(space, rng), space.axes, first, newton_steps, draws)
        peak, noise = (
            peak._replace(point=simulated.point, covariance=simulated.covariance),
            simulated.noise,
        )
    elif model.free:
        warn_unless_maximum(peak, logarithms=slice(len(space.own)))
    x, params = space.x_at(peak.point), space.reported(peak.point)
    warn_if_coarse(model, x)
    steps = _STEP * np.eye(len(peak.point))
    moved = [(space.reported(peak.point + s), space.reported(peak.point - s)) for s in steps]
    gradients = {n: np.array([up[n] - down[n] for up, down in moved]) / (2 * _STEP) for n in params}
    stderr, mc_error = (
        {name: peak._replace(covariance=matrix).stderr(gradients[name]) for name in params}
        for matrix in (peak.covariance, noise)
    )
    loglik, error = loglik_with_error(model, x)
    fitted = Hawkes(**arguments_of(process, model.values(x) | model.mark_range))
    errors = None if is_exact else mc_error | {"loglik": error}
    return PointEstimate(
        params, stderr, loglik, len(peak.point), fitted, mc_error=errors, monte_carlo=simulated
    )
