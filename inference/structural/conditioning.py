"""The layers given the counts: at fixed parameters, at their mode, and all over their posterior."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pointgap.inference.structural.solver.gaussian import LinearFit, Sites
from pointgap.inference.structural.solver.propagation import (
    Approximation,
    Cavities,
    SiteUpdate,
    cavities_of,
    first_sites,
    propagate,
)
from pointgap.inference.structural.solver.rows import Rows, System
from pointgap.inference.structural.solver.score import information, score
from pointgap.models.structural.components import SHOCK
from pointgap.models.structural.model import Model, Values
from pointgap.models.structural.states import Dynamics
from pointgap.observations.arrays import Floats

MOST_SWEEPS = 4
_TANGENTS, _BOUND, _LONGEST_STEP = 3, 7.0, 0.7


def conditioned(model: Model, values: Values) -> Approximation:
    """Propagate to convergence, from nothing. The `values` hold the coefficients too."""
    rows, coefficients = Rows(model), model.packed(values)
    result = propagate(rows, rows.system(values, coefficients), first_sites(rows))
    for _ in range(_TANGENTS * rows.has_totals):
        rows = Rows(model, result.fit.mean())
        result = propagate(rows, rows.system(values, coefficients), result.update)
    return result


def _natural(mean: Floats, variance: Floats, centre: Floats) -> Floats:
    """Return the natural parameters of normal laws, for η - centre."""
    return np.array([mean - centre, np.ones(len(mean))]) / variance


@dataclass(frozen=True, eq=False)
class Anchor:
    """Cavities that are typical of a posterior, from which propagation starts at any parameters.

    Given the cavities, the noise decides the sites, so one sweep from there is usually enough. As
    the start is always the same, the result is a function of the parameters alone.
    """

    rows: Rows
    cavities: Cavities
    tolerance: float
    """The mismatch over which it sweeps again."""
    sweeps: int
    """At most. A few outliers may never settle."""

    def _sites(self, system: System) -> Sites:
        mean, variance = self.cavities
        tilted = self.rows.tilt(system, mean, variance)
        curvature = np.maximum(tilted.curvature, 1e-3 / (1 + variance))
        curvature = np.minimum(curvature, (1 - 1e-9) / variance)
        return Sites(mean + tilted.gradient / curvature, 1 / curvature - variance)

    def at(self, system: System, keep: bool = False) -> Approximation:
        """Propagate at this system. With `keep`, the result has a `gradient`."""
        size = len(self.rows)
        start = SiteUpdate(self._sites(system), np.full(size, 0.6), np.zeros((size, 2)), np.inf)
        return propagate(self.rows, system, start, self.tolerance, self.sweeps, keep)

    def gradient(self, result: Approximation, point: Floats, is_whole: bool) -> Floats:
        """Return that of the log evidence. It is exact after one sweep, if it `is_whole`.

        `score` takes each marginal to have the tilted moments, which an outlier's never has. Let s
        be the change of the sites that would give it those, to first order. The cavities then add
        the derivative of the score along s. The sites themselves move with the noise, and add
        what s does to their cavities; that is the small part which may be left out.
        """
        fit, (cavity_mean, cavity), tilted = result.fit, result.cavities, result.tilted
        precision = 1 / fit.sites.variances
        variance = cavity / (1 + cavity * precision)
        mean = cavity_mean + variance * precision * (fit.sites.values - cavity_mean)
        shift = cavity_mean + cavity * tilted.gradient - mean
        sharpening = (variance - cavity + cavity**2 * tilted.curvature - shift**2) / variance**2

        step = 1 / max(1e3, 3 * np.max(np.abs(sharpening) / precision))
        moved = precision + step * sharpening
        values = fit.sites.values * precision + step * (shift / variance + sharpening * mean)
        plain = fit.gradient()
        fit.release()
        nudged = LinearFit(fit.rows, fit.system, Sites(values / moved, 1 / moved), keep=True)
        by_mixture = tilted.by_mixture
        if is_whole:
            change = _natural(*cavities_of(nudged), mean) - _natural(cavity_mean, cavity, mean)
            by_sites = change / step * [variance, variance**2 / 2]
            by_mixture = by_mixture + self._through_sites(fit.system, by_sites, mean)

        def along_s(before: Floats, after: Floats) -> Floats:
            return before + (after - before) / step

        by_law, *by_terms = nudged.gradient()
        by_system = Dynamics(*map(along_s, plain[0], by_law)), *map(along_s, plain[1:], by_terms)
        return score(
            result._replace(tilted=tilted._replace(by_mixture=by_mixture)), point, by_system
        )

    def _through_sites(self, system: System, by_sites: Floats, centre: Floats) -> Floats:
        """Carry derivatives by the sites' natural parameters back to the laws of the noise."""
        before, result = _natural(*self._sites(system), centre), np.zeros_like(system.mixtures)
        for column in np.flatnonzero(system.mixtures.any(axis=0)):
            mixtures = system.mixtures.copy()
            nudges = 1e-4 * np.abs(mixtures[:, column]) + 1e-8
            mixtures[:, column] += nudges
            change = _natural(*self._sites(system._replace(mixtures=mixtures)), centre) - before
            by_row = np.sum(change * by_sites, axis=0)
            result[:, column] = np.bincount(self.rows.kinds, by_row, len(mixtures)) / nudges
        return result

    def log_evidence(self, result: Approximation) -> float:
        """Return that of a result of `at`.

        Far from settled it errs upwards, by up to a third of the mismatch, and a chain would seek
        out such places. So what is left of the mismatch counts against them.
        """
        return result.log_evidence - max(result.mismatch - self.tolerance, 0.0) / 2

    def towards(self, result: Approximation, share: float) -> "Anchor":
        """Return the anchor moved by a share of the way to the cavities of the result."""
        mean, variance = self.cavities
        moved = Cavities(
            mean + share * (result.cavities.mean - mean),
            variance * (result.cavities.variance / variance) ** share,
        )
        return replace(self, cavities=moved)


def loadings_of(model: Model) -> list[str]:
    """Return the parameters of which only the products between series enter the likelihood."""
    names = [block.component.coupling for block in model.blocks] + [SHOCK.parameters[0]]
    return [name for name in dict.fromkeys(names) if name and model.is_joint]


def usual_tolerance(rows: Rows, mismatches: Sequence[float] = (0.0,)) -> float:
    """Return one that a first sweep seldom exceeds, given the mismatches of a few."""
    return 2 + len(rows) / 500 + 3 * float(np.median(mismatches))


def _thorough(rows: Rows) -> tuple[float, int]:
    """Return a tolerance that no result would notice, and the most sweeps."""
    return 0.01 + len(rows) / 5000, min(5 + 1000 // len(rows), 20)


def settled(result: Approximation) -> Approximation:
    """Propagate on, thoroughly."""
    fit = result.fit
    return propagate(fit.rows, fit.system, result.update, *_thorough(fit.rows))


class Conditioner:
    """Propagates at draws of one posterior, with their coefficients held fixed."""

    def __init__(self, model: Model, draws: Sequence[Values], is_thorough: bool = False) -> None:
        """Set the anchor by a few `draws`. Unless it `is_thorough`, it mostly sweeps once."""
        self.model, self._first, self._loadings = model, draws[0], loadings_of(model)
        draws = [self._aligned(values) for values in draws]
        middle = [
            {name: np.median([values[index][name] for values in draws], axis=0) for name in first}
            for index, first in enumerate(self._first)
        ]
        result = conditioned(model, middle)
        rows, mismatches = result.fit.rows, [0.0]
        self._anchor = Anchor(rows, result.cavities, np.inf, 1)
        for values in draws[1:]:
            result = self.at(values, model.packed(values))
            self._anchor = self._anchor.towards(result, 0.08)
            mismatches.append(result.mismatch)
        patience = usual_tolerance(rows, mismatches), MOST_SWEEPS
        if model.is_joint:  # The neighbours' sites lie in the gaps, so each of them matters.
            patience = _thorough(rows)[0], MOST_SWEEPS - 1
        if is_thorough:
            patience = _thorough(rows)
        self._anchor = Anchor(rows, self._anchor.cavities, *patience)

    def _aligned(self, values: Values) -> Values:
        """Return the mirror image whose loadings have the first draw's signs, as the anchor has."""
        for name in self._loadings:
            pairs = zip(values, self._first, strict=True)
            if sum(x.get(name, 0.0) * y.get(name, 0.0) for x, y in pairs) < 0:
                values = [{**each, name: -each.get(name, 0.0)} for each in values]
        return values

    def at(self, values: Values, coefficients: Floats) -> Approximation:
        """Propagate at these parameters."""
        return self._anchor.at(self._anchor.rows.system(self._aligned(values), coefficients))


class Mode(NamedTuple):
    """That of the layers' parameters, in the coordinates of `Model.values_at`."""

    point: Floats
    precision: Floats
    approximation: Approximation
    decrement: float
    """The rise of the log density that one more step promises."""

    @property
    def model(self) -> Model:
        return self.approximation.fit.rows.model

    @property
    def values(self) -> Values:
        return self.approximation.fit.system.values


def _moved(result: Approximation, point: Floats, tolerance: float, sweeps: int) -> Approximation:
    """Propagate at `point` from the last result, with the totals' tangents moved to its mean."""
    rows = result.fit.rows
    if rows.has_totals:
        rows = Rows(rows.model, result.fit.mean())
    result.fit.release()
    system = rows.system(rows.model.values_at(point))
    return propagate(rows, system, result.update, tolerance, sweeps, keep=True)


def _limited(precision: Floats, gradient: Floats) -> Floats:
    """Return the Levenberg-Marquardt step that moves no coordinate by more than the limit."""
    ridge = 0.0
    while True:
        step = np.linalg.solve(precision + ridge * np.eye(len(gradient)), gradient)
        if not np.abs(step).max() > _LONGEST_STEP:
            return np.asarray(step)
        ridge = 2 * ridge + 0.5


def find_mode(
    model: Model,
    start: Floats | None = None,
    prior_weight: float = 1.0,
    tolerance: float = 0.02,
    steps: int = 40,
) -> Mode:
    """Maximise log p(counts | u) - prior_weight · |u|² / 2, with γ and the states integrated out.

    This is Fisher scoring. A coordinate's step is cut when its direction turns, and let grow again
    while it holds.
    """
    rows, size = Rows(model), len(model.free)
    point = np.zeros(size) if start is None else start
    result = propagate(rows, rows.system(model.values_at(point)), first_sites(rows), 1.0, 6)
    pace, last, precision, decrement = np.ones(size), np.zeros(size), np.eye(size), np.inf
    for count in range(steps):
        result = _moved(result, point, min(decrement, 100.0) / 2 + tolerance, 2)
        gradient = score(result, point) - prior_weight * point
        if count < 4 or count % 3 == 0:
            precision = information(result, point) + max(prior_weight, 0.1) * np.eye(size)
        step = np.linalg.solve(precision, gradient)
        decrement = float(step @ gradient / 2)
        if decrement < tolerance:
            break
        pace = np.where(step * last < 0, pace * 0.6, np.minimum(pace * 1.25, 1.0))
        last = _limited(precision / np.sqrt(np.outer(pace, pace)), gradient)
        point = np.clip(point + last, -_BOUND, _BOUND)
    result = _moved(result, point, tolerance if size else 1e-4, 8 if size else 60)
    precision = information(result, point) + np.eye(size)
    result.fit.release()
    return Mode(point, precision, result, decrement)


def posterior_mode(model: Model) -> Mode:
    """Find the mode. A joint search starts from each series' own, which is far cheaper to find."""
    if not model.is_joint:
        return find_mode(model)
    alone = [Model([replace(member, neighbours=())]) for member in model.members]
    starts = [dict(zip(each.free, find_mode(each).point, strict=True)) for each in alone]
    start = np.array([starts[index].get((0, name), 0.0) for index, name in model.free])
    return find_mode(model, start, tolerance=0.5, steps=20)
