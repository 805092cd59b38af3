"""The renewal likelihood over the free parameters, and the search for its peaks.

Points are (log location, log spread), or the one of them that is free: these are nearly
uncorrelated, and shift but do not stretch when the unit of time changes.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pointgap.inference.optimisation.maximise import PRECISION, Peak, maximise
from pointgap.models.parameters import NUMPY
from pointgap.models.process import fixed_params
from pointgap.models.renewal.laws import CLOCKWORK_SPREAD, LAWS, Law
from pointgap.models.renewal.layout import Layout
from pointgap.models.renewal.likelihood import evaluate, log_likelihoods
from pointgap.models.renewal.process import Renewal
from pointgap.models.renewal.solver.terms import TOLERANCE
from pointgap.observations.arrays import Bools, Floats

_TINY = 1e-30  # The imaginary step of a complex-step derivative.
_NARROWEST = 1e-6
RIVAL = 4.0
"""A peak within this much log likelihood of the best competes with it."""
_MOST_TRIALS = 300


@dataclass(frozen=True)
class Objective:
    """The log likelihood of one record under one law."""

    layout: Layout
    law: Law
    fixed: Mapping[str, float]
    tolerance: float = TOLERANCE
    """That of `at_many`."""

    @cached_property
    def axes(self) -> Bools:
        """Whether the location is free, and whether the spread is."""
        free = [name for name in self.law.standard if name not in self.fixed]
        return np.array([any(name != self.law.form for name in free), self.law.form in free])

    def params(self, point: Any) -> dict[str, Any]:
        """Return the law's parameters at a point, which may be complex."""
        whole = np.zeros(2, np.asarray(point).dtype)
        whole[self.axes] = point
        location, spread = np.exp(whole)
        return self.law.at(location, spread, self.fixed)

    def reported(self, point: Any) -> dict[str, Any]:
        """Return the parameters and the event rate."""
        params = self.params(point)
        return params | {"event_rate": 1 / self.law.mean(NUMPY, **params)}

    def gradients(self, point: Floats) -> dict[str, Floats]:
        """Return the gradient of everything `reported`."""
        nudged = [self.reported(point + 1j * _TINY * axis) for axis in np.eye(len(point))]
        return {
            name: np.imag([row[name] for row in nudged]) / _TINY for name in self.reported(point)
        }

    def value(self, point: Floats) -> float:
        """Return the log likelihood."""
        return float(evaluate(self.layout, self.law, self.params(point)).terms.sum())

    def _with_gradient(self, params: Mapping[str, Any], nudged: list[Any]) -> tuple[float, Floats]:
        """Return the log likelihood, and its imaginary part at each of the `nudged` parameters."""
        terms, _, x, sensitivity = evaluate(self.layout, self.law, params, gradient=True)
        with np.errstate(all="ignore"):
            gradient = [
                self.law.log_density(NUMPY, x, **each).imag @ sensitivity for each in nudged
            ]
        return float(terms.sum()), np.array(gradient)

    def value_and_gradient(self, point: Floats) -> tuple[float, Floats]:
        """Return the log likelihood and its gradient."""
        with np.errstate(all="ignore"):
            nudged = [self.params(point + 1j * _TINY * axis) for axis in np.eye(len(point))]
            value, gradient = self._with_gradient(self.params(point), nudged)
            return value, gradient / _TINY

    def with_gradient(self, values: Mapping[str, Any]) -> tuple[float, dict[str, Any]]:
        """Return the log likelihood at these free parameters, and its derivative by each."""
        params, steps = {**self.fixed, **values}, _TINY * (np.abs([*values.values()]) + _TINY)
        nudged = [
            params | {n: params[n] + 1j * step} for n, step in zip(values, steps, strict=True)
        ]
        value, gradient = self._with_gradient(params, nudged)
        with np.errstate(all="ignore"):
            return value, dict(zip(values, gradient / steps, strict=True))

    def at_many(self, columns: Mapping[str, Any]) -> Floats:
        """Return the log likelihood at each row of the free parameters."""
        return log_likelihoods(self.layout, self.law, {**self.fixed, **columns}, self.tolerance)


def objective_of(layout: Layout, process: Renewal) -> Objective:
    """Return the likelihood over the parameters that `process` does not fix."""
    return Objective(layout, LAWS[process.family], fixed_params(process))


def _beat_counts(objective: Objective, centre: Floats, error: float, spread: float) -> list[Floats]:
    """Return the starts that each put a different whole number of beats in the gaps.

    A rhythm that survives a gap gives the likelihood a peak for each such number.
    """
    beats = (objective.layout.gaps[:, 1] - objective.layout.gaps[:, 0]) / np.exp(centre[0]) + 1
    beats = beats[spread * np.sqrt(beats) < 0.5]
    if len(beats) == 0 or 5 * error * beats.max() < 0.25:
        return [centre]
    count = min(int(10 * error * np.sqrt(beats.max()) / spread) + 3, _MOST_TRIALS)
    trials = np.tile(centre, (count, 1))
    trials[:, 0] += np.linspace(-5 * error, 5 * error, count)
    values = np.array([-np.inf, *map(objective.value, trials), -np.inf])
    is_peak = (values[1:-1] >= values[:-2]) & (values[1:-1] > values[2:])
    best = np.argsort(-values[1:-1])
    return [
        trials[row] for row in best if is_peak[row] and values[row + 1] > values.max() - 2 * RIVAL
    ][:8]


def find_peaks(
    objective: Objective, within: float = RIVAL, precision: float = PRECISION
) -> list[Peak]:
    """Return the highest peak of the likelihood, followed by those `within` so much of it.

    The `precision` is in standard errors.
    """
    layout, axes = objective.layout, objective.axes
    location, spread = layout.guess
    narrowest = CLOCKWORK_SPREAD if layout.is_clockwork else _NARROWEST
    bounds = np.log([[location * 1e-30, location * 1e12], [narrowest, objective.law.widest]])[axes]
    scales = (np.array([spread, 1.0]) / np.sqrt(len(layout.complete) + 1))[axes]
    centre, poisson = np.log([location, spread])[axes], np.log([layout.typical, 1.0])[axes]
    starts = (_beat_counts(objective, centre, scales[0], spread) if axes[0] else []) or [centre]
    found = [
        maximise(objective.value_and_gradient, start, scales, bounds, precision) for start in starts
    ]
    # The intervals may be alike by chance, or a fixed parameter may not suit them.
    if spread < 1 and not objective.value(poisson) < max(peak.value for peak in found) - within:
        wide = np.full(len(poisson), (len(layout.complete) + 1) ** -0.5)
        found.append(maximise(objective.value_and_gradient, poisson, wide, bounds, precision))

    peaks: list[Peak] = []
    for peak in sorted(found, key=lambda peak: -peak.value):
        is_new = all(np.abs((peak.point - other.point) / scales).max() > 0.05 for other in peaks)
        if not peaks or (is_new and peak.value > peaks[0].value - within):
            peaks.append(peak)
    return peaks
