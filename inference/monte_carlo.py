"""Monte Carlo maximum likelihood (Geyer's method), and how far its answer can be trusted.

With U_i drawn at a reference θ₀ given the record, and f the density of a complete record,

    L_N(θ) = log mean f_θ(record, U_i) / f_θ₀(record, U_i).

Where f lacks its normalising constant, the same mean over whole simulated records is subtracted.
Points are those of a flat `ParameterSpace`.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from pointgap.models.distributions import LogNormal, Normal
from pointgap.models.parameter_space import ParameterSpace
from pointgap.models.parameters import Parameter
from pointgap.models.process import checked_parameter
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import (
    DataError,
    holding_warnings,
    warn,
    whole_number,
)

type LogDensities = Callable[[Mapping[str, float]], Floats]
"""The free parameters to log f of each draw."""

_STEP, _BATCHES, _LONGEST_STRIDE = 2e-4, 40, 0.7
_NEWTON_DRAWS, _USUAL_DRAWS, _USUAL_EVENTS = 400, 40_000, 2e7


@runtime_checkable
class Differentiable(Protocol):
    """Draws whose log densities have known gradients."""

    def with_gradients(self, point: Floats) -> tuple[Floats, Floats]:
        """Return log f of each draw, and its gradient by the point."""


type Group = LogDensities | Differentiable
type Sample = Callable[[Mapping[str, float], int], Sequence[Group]]
"""(reference, draws) to the draws given the record, followed by those of whole records if any."""


def log_space(names: Sequence[str], signed: Collection[str] = ()) -> ParameterSpace:
    """Return the flat space of the parameters' logs, or of the `signed` ones themselves."""
    laws = [Normal(0.0, 1.0) if name in signed else LogNormal(0.0, 1.0) for name in names]
    parameters = [Parameter(name, None, law) for name, law in zip(names, laws, strict=True)]
    return ParameterSpace(parameters, is_flat=True)


def point_at(space: ParameterSpace, values: Mapping[str, Any]) -> Floats:
    """Return the point of these values of the free parameters."""
    return np.asarray(space.points_of({name: np.array([values[name]]) for name in space.axes})[0])


def ceiling_of(
    space: ParameterSpace, values: Mapping[str, Any], most: Mapping[str, float]
) -> Floats:
    """Return the highest coordinates, for parameters near the `values` that are at `most` these."""
    ceiling, highest = np.full(space.size, np.inf), point_at(space, {**values, **most})
    for name in most.keys() & space.axes.keys():
        ceiling[space.axes[name]] = highest[space.axes[name]]
    return ceiling


class Local(NamedTuple):
    """L_N near one point."""

    score: Floats
    information: Floats
    complete_information: Floats
    """What a record without gaps would hold."""
    score_noise: Floats
    """The Monte Carlo covariance of the score."""
    information_noise: Floats
    """A row per batch of draws: its part in the Monte Carlo error of the information."""
    effective_share: float
    """The effective share of the draws, once weighted."""


def _batch_sums(terms: Floats) -> Floats:
    return np.array([batch.sum(axis=0) for batch in np.array_split(terms, _BATCHES)])


@dataclass(frozen=True)
class Ratio:
    """L_N for one set of draws."""

    space: ParameterSpace
    ceiling: Floats
    reference: Floats
    groups: Sequence[Group]

    def _logs(self, group: Group, point: Floats) -> Floats:
        if isinstance(group, Differentiable):
            return group.with_gradients(point)[0]
        return group(self.space.entries_at(point))

    @cached_property
    def _at_reference(self) -> list[Floats]:
        return [self._logs(group, self.reference) for group in self.groups]

    def value(self, point: Floats) -> tuple[float, float]:
        """Return L_N, and its Monte Carlo standard error."""
        total, variance = 0.0, 0.0
        for sign, group, base in zip((1, -1), self.groups, self._at_reference, strict=False):
            logs = self._logs(group, point) - base
            total += sign * (logsumexp(logs) - np.log(len(logs)))
            variance += (_batch_sums(softmax(logs) - 1 / len(logs)) ** 2).sum()
        return total, float(np.sqrt(variance))

    def _derivatives(self, group: Group, point: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each draw's log density, with its gradient and Hessian by central differences."""
        if isinstance(group, Differentiable):
            logs, gradients = group.with_gradients(point)
            small = _STEP / 4
            moved = [group.with_gradients(point + step)[1] for step in small * np.eye(len(point))]
            rows = (np.stack(moved, axis=1) - gradients[:, None]) / small
            return logs, gradients, (rows + rows.swapaxes(1, 2)) / 2

        def either_side(step: Floats) -> tuple[Floats, Floats]:
            return self._logs(group, point + step), self._logs(group, point - step)

        middle, steps = self._logs(group, point), _STEP * np.eye(len(point))
        gradient = np.empty((len(middle), len(point)))
        hessian = np.empty((len(middle), *steps.shape))
        for i, step in enumerate(steps):
            up, down = either_side(step)
            gradient[:, i] = (up - down) / (2 * _STEP)
            hessian[:, i, i] = (up + down - 2 * middle) / _STEP**2
            for j in range(i):
                both = (np.add(*either_side(step + steps[j])) - 2 * middle) / _STEP**2
                hessian[:, i, j] = hessian[:, j, i] = (
                    both - hessian[:, i, i] - hessian[:, j, j]
                ) / 2
        return middle, gradient, hessian

    def near(self, point: Floats) -> Local:
        """Return the score and the information at a point, by Louis's formula."""
        size = len(point)
        score = np.zeros(size)
        information, complete, noise = np.zeros((3, size, size))
        effective, noises = 1.0, []
        for sign, group, base in zip((1, -1), self.groups, self._at_reference, strict=False):
            logs, gradient, hessian = self._derivatives(group, point)
            weights = softmax(logs - base)
            mean = weights @ gradient
            spread = (gradient - mean)[:, :, None] * (gradient - mean)[:, None]
            curvature = np.tensordot(weights, hessian + spread, 1)
            score += sign * mean
            information -= sign * curvature
            complete -= sign * (curvature if sign < 0 else np.tensordot(weights, hessian, 1))
            batches = _batch_sums(weights[:, None] * (gradient - mean))
            noise += batches.T @ batches
            noises.append(_batch_sums(weights[:, None, None] * (hessian + spread - curvature)))
            effective = min(effective, 1 / (weights @ weights) / len(weights))
        return Local(score, information, complete, noise, np.concatenate(noises), effective)

    def newton_step(self, point: Floats, local: Local) -> tuple[Floats, float]:
        """Return the next point, within bounds, and how many standard errors away it is."""
        moves = (point < self.ceiling) | (local.score < 0)
        block, step = np.ix_(moves, moves), np.zeros(len(point))
        # Far from the peak, or through noise, the information need not be positive.
        sizes, directions = np.linalg.eigh(local.information[block])
        floor = 0.03 * np.abs(
            np.diag(directions.T @ local.complete_information[block] @ directions)
        )
        step[moves] = directions @ (
            directions.T @ local.score[moves] / np.maximum(np.abs(sizes), floor + 1e-9)
        )
        distance = float(np.sqrt(abs(step @ local.score)))
        step *= _LONGEST_STRIDE / max(np.abs(step).max(), _LONGEST_STRIDE)
        return np.minimum(point + step, self.ceiling), distance


def _jacobian(quantities: Callable[[Floats], Mapping[str, float]], point: Floats) -> pd.DataFrame:
    """Return the derivatives, quantity by coordinate."""
    columns = [
        (pd.Series(quantities(point + step)) - pd.Series(quantities(point - step))) / 2e-6
        for step in 1e-6 * np.eye(len(point))
    ]
    return pd.concat(columns, axis=1)


@dataclass(frozen=True)
class MonteCarloPeak:
    """The maximum of L_N."""

    ratio: Ratio
    point: Floats
    covariance: Floats
    noise: Floats
    """The Monte Carlo covariance of the point."""
    quantities: Callable[[Floats], dict[str, float]] | None = None
    """What is reported of a point, if not the parameters' entries."""

    def _named(self, point: Floats) -> dict[str, float]:
        return (self.quantities or self.ratio.space.entries_at)(point)

    @property
    def params(self) -> dict[str, float]:
        """The free parameters."""
        return self._named(self.point)

    @property
    def reference(self) -> dict[str, float]:
        """The parameters at which the draws were made."""
        return self._named(self.ratio.reference)

    def _by_parameters(self, point: Floats) -> Floats:
        """Return the derivatives of the coordinates by the parameters, whatever their units."""
        jacobian = _jacobian(self._named, point).to_numpy()
        scales = np.abs(jacobian).max(axis=1)
        return np.asarray(np.linalg.pinv(jacobian / scales[:, None]) / scales)

    @cached_property
    def score(self) -> dict[str, float]:
        """The gradient of L_N at the reference."""
        reference = self.ratio.reference
        derivatives = self.ratio.near(reference).score @ self._by_parameters(reference)
        return dict(zip(self.params, derivatives.tolist(), strict=True))

    @cached_property
    def information(self) -> pd.DataFrame:
        """Minus the Hessian of L_N at its maximum."""
        inverse, names = self._by_parameters(self.point), list(self.params)
        values = inverse.T @ self.ratio.near(self.point).information @ inverse
        return pd.DataFrame(values, names, names)

    def errors(
        self, reported: Callable[[Mapping[str, float]], Mapping[str, float]]
    ) -> list[dict[str, float]]:
        """Return the standard and the Monte Carlo errors of quantities that the parameters give."""
        jacobian = _jacobian(lambda at: reported(self.ratio.space.entries_at(at)), self.point)
        rows = dict(zip(jacobian.index, jacobian.to_numpy(), strict=True))
        return [
            {n: float(np.sqrt(row @ matrix @ row)) if row.any() else 0.0 for n, row in rows.items()}
            for matrix in (self.covariance, self.noise)
        ]

    def curve(self, name: str) -> pd.DataFrame:
        """Return L_N along one parameter, the others following the ridge of the likelihood."""
        entries_at = self._named
        gradient = _jacobian(entries_at, self.point).loc[name].to_numpy()
        ridge = self.covariance @ gradient / np.sqrt(gradient @ self.covariance @ gradient)
        if not np.isfinite(ridge).all():
            ridge = 0.1 * gradient / np.linalg.norm(gradient)
        points = [self.point + z * ridge for z in np.linspace(-2.5, 2.5, 41)]
        points = [point for point in points if (point <= self.ratio.ceiling).all()]
        index = pd.Index([entries_at(point)[name] for point in points], name=name)
        return pd.DataFrame(map(self.ratio.value, points), index, ["log_ratio", "mc_error"])


def draws_to_make(draws: int | None, events_per_draw: float) -> int:
    """Return `draws` once checked; by default as many as take a few seconds."""
    if draws is None:
        return int(np.clip(_USUAL_EVENTS / (events_per_draw + 1), _NEWTON_DRAWS, _USUAL_DRAWS))
    return whole_number("draws", draws, least=100)


def starting_values(
    space: ParameterSpace, guess: Mapping[str, Any], start: object, most: Mapping[str, float] = {}
) -> dict[str, Any]:
    """Return the user's `start` once checked, with the `guess` for what it leaves out."""
    start = {} if start is None else start
    values = {name: guess[name] for name in space.axes}
    numbers = [name for name, value in values.items() if not np.ndim(value)]
    if not (isinstance(start, Mapping) and start.keys() <= set(numbers)):
        raise DataError(
            f"start must be a dict with values for {' or '.join(numbers)}, not {start!r}."
        )
    for name in numbers:
        may_be_negative = np.isfinite(point_at(space, values | {name: -1.0})).all()
        value = start.get(name, guess[name])
        values[name] = checked_parameter(name, value, positive=not may_be_negative)
        if not values[name] <= most.get(name, np.inf):
            raise DataError(f"{name} cannot start above {most[name]:g}.")
    return values


def find_peak(
    sample: Sample,
    space: ParameterSpace,
    start: Mapping[str, Any],
    newton_steps: int,
    draws: int,
    most: Mapping[str, float] = {},
) -> MonteCarloPeak:
    """Find a reference by Newton-Raphson steps on fresh draws, and maximise L_N from there.

    Some parameters may be at `most` a bound.
    """
    point, ceiling = point_at(space, start), ceiling_of(space, start, most)

    def ratio_at(reference: Floats, draws: int) -> Ratio:
        return Ratio(space, ceiling, reference, sample(space.entries_at(reference), draws))

    with holding_warnings():
        # Only the last draws bear on the answer.
        for _ in range(whole_number("newton_steps", newton_steps, least=0)):
            ratio = ratio_at(point, min(draws, _NEWTON_DRAWS))
            point, distance = ratio.newton_step(point, ratio.near(point))
            if distance < 0.25:
                break
    ratio, distance = ratio_at(point, draws), np.inf
    for _ in range(20):
        local = ratio.near(point)
        if distance < 1e-3 or local.effective_share < 0.02:
            break
        point, distance = ratio.newton_step(point, local)
    is_peak = (
        np.isfinite(local.information).all() and (np.linalg.eigvalsh(local.information) > 0).all()
    )
    covariance = np.linalg.inv(local.information) if is_peak else local.information * np.nan
    peak = MonteCarloPeak(ratio, point, covariance, covariance @ local.score_noise @ covariance)
    _warn_unless_maximum(peak, local, distance)
    return peak


def _warn_unless_maximum(peak: MonteCarloPeak, local: Local, distance: float) -> None:
    variances = np.diag(peak.covariance)
    drifts = peak.covariance @ local.information_noise @ peak.covariance
    variance_noise = np.sqrt((np.diagonal(drifts, axis1=1, axis2=2) ** 2).sum(axis=0))
    if (at_bound := peak.point >= peak.ratio.ceiling).any():
        name = next(n for n, axes in peak.ratio.space.axes.items() if at_bound[axes].any())
        warn(
            f"The likelihood is greatest at the bound {name} = {peak.params[name]:g}, so the "
            "standard errors mislead."
        )
    elif not (distance < 1e-3 and local.effective_share > 0.1 and np.isfinite(variances).all()):
        warn(
            "The Monte Carlo likelihood has no clear maximum near its reference, so the estimate "
            "may be off. Raise draws or newton_steps, or use pg.fit."
        )
    elif (variances > 1.5**2).any():
        warn(
            "The record says so little about a parameter that its standard error misleads. Use "
            "pg.fit."
        )
    elif (variance_noise > 0.3 * variances).any():
        warn("The standard errors are themselves uncertain, by 15% or more. Raise draws.")
