"""Monte Carlo maximum likelihood (Geyer's method), and how far its answer can be trusted.

With U_i drawn at a reference θ₀ given the record, and f the density of a complete record,

    L_N(θ) = log mean f_θ(record, U_i) / f_θ₀(record, U_i).

Where f lacks its normalising constant, the same mean over whole simulated records is subtracted.
A point holds the logs of the free parameters, or the parameter itself where it may be negative.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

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


@runtime_checkable
class Differentiable(Protocol):
    """`LogDensities` that know their gradients."""

    def with_gradients(self, point: Floats) -> tuple[Floats, Floats]:
        """Return log f of each draw, and its gradient by the point."""


class Axes(NamedTuple):
    """The free parameters."""

    names: Sequence[str]
    signed: Sequence[str] = ()
    most: Mapping[str, float] = {}
    """Upper bounds, of positive parameters."""

    def params(self, point: Floats) -> dict[str, float]:
        """Return the parameters at a point."""
        pairs = zip(self.names, point.tolist(), strict=True)
        return {name: x if name in self.signed else float(np.exp(x)) for name, x in pairs}

    def point(self, params: Mapping[str, float]) -> Floats:
        """Return the point for these parameters."""
        return np.array([params[n] if n in self.signed else np.log(params[n]) for n in self.names])

    def jacobian(self, point: Floats) -> Floats:
        """Return each parameter's derivative along its own axis."""
        return np.array([1.0 if n in self.signed else v for n, v in self.params(point).items()])

    @property
    def ceiling(self) -> Floats:
        """The highest point."""
        return self.point({name: self.most.get(name, np.inf) for name in self.names})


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

    axes: Axes
    reference: Floats
    groups: Sequence[LogDensities]

    @cached_property
    def _at_reference(self) -> list[Floats]:
        return [group(self.axes.params(self.reference)) for group in self.groups]

    def value(self, point: Floats) -> tuple[float, float]:
        """Return L_N, and its Monte Carlo standard error."""
        total, variance = 0.0, 0.0
        for sign, group, base in zip((1, -1), self.groups, self._at_reference, strict=False):
            logs = group(self.axes.params(point)) - base
            total += sign * (logsumexp(logs) - np.log(len(logs)))
            variance += (_batch_sums(softmax(logs) - 1 / len(logs)) ** 2).sum()
        return total, float(np.sqrt(variance))

    def _derivatives(self, group: LogDensities, point: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each draw's log density, with its gradient and Hessian by central differences."""
        if isinstance(group, Differentiable):
            (logs, gradients), small = group.with_gradients(point), _STEP / 4
            moved = [group.with_gradients(point + step)[1] for step in small * np.eye(len(point))]
            rows = (np.stack(moved, axis=1) - gradients[:, None]) / small
            return logs, gradients, (rows + rows.swapaxes(1, 2)) / 2

        def either_side(step: Floats) -> tuple[Floats, Floats]:
            return group(self.axes.params(point + step)), group(self.axes.params(point - step))

        middle, steps = group(self.axes.params(point)), _STEP * np.eye(len(point))
        gradient, hessian = (
            np.empty((len(middle), len(point))),
            np.empty((len(middle), *steps.shape)),
        )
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
        size, effective, noises = len(point), 1.0, []
        score, (information, complete, noise) = np.zeros(size), np.zeros((3, size, size))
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
        moves = (point < self.axes.ceiling) | (local.score < 0)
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
        return np.minimum(point + step, self.axes.ceiling), distance


type Sample = Callable[[Mapping[str, float], int], Sequence[LogDensities]]
"""(reference, draws) to the draws given the record, followed by those of whole records if any."""

_NEWTON_DRAWS, _USUAL_DRAWS, _USUAL_EVENTS = 400, 40_000, 2e7


@dataclass(frozen=True)
class MonteCarloPeak:
    """The maximum of L_N."""

    ratio: Ratio
    point: Floats
    covariance: Floats
    noise: Floats
    """The Monte Carlo covariance of the point."""

    @property
    def params(self) -> dict[str, float]:
        """The free parameters."""
        return self.ratio.axes.params(self.point)

    @property
    def reference(self) -> dict[str, float]:
        """The parameters at which the draws were made."""
        return self.ratio.axes.params(self.ratio.reference)

    @cached_property
    def score(self) -> dict[str, float]:
        """The gradient of L_N at the reference."""
        axes, reference = self.ratio.axes, self.ratio.reference
        derivatives = self.ratio.near(reference).score / axes.jacobian(reference)
        return dict(zip(axes.names, derivatives.tolist(), strict=True))

    @cached_property
    def information(self) -> pd.DataFrame:
        """Minus the Hessian of L_N at its maximum."""
        derivatives, names = self.ratio.axes.jacobian(self.point), list(self.ratio.axes.names)
        values = self.ratio.near(self.point).information / np.outer(derivatives, derivatives)
        return pd.DataFrame(values, names, names)

    def errors(
        self, reported: Callable[[Mapping[str, float]], Mapping[str, float]]
    ) -> list[dict[str, float]]:
        """Return the standard and the Monte Carlo errors of quantities that the parameters give."""
        derivatives: dict[str, list[float]] = {name: [] for name in reported(self.params)}
        for step in 1e-6 * np.eye(len(self.point)):
            up, down = (reported(self.ratio.axes.params(self.point + s)) for s in (step, -step))
            for name, row in derivatives.items():
                row.append((up[name] - down[name]) / 2e-6)
        return [
            {
                name: float(np.sqrt(row @ matrix @ row)) if any(row) else 0.0
                for name, row in derivatives.items()
            }
            for matrix in (self.covariance, self.noise)
        ]

    def curve(self, name: str) -> pd.DataFrame:
        """Return L_N along one parameter, the other following the ridge of the likelihood."""
        axes, axis = self.ratio.axes, list(self.ratio.axes.names).index(name)
        ridge = np.nan_to_num(self.covariance[axis] / np.sqrt(self.covariance[axis, axis]))
        ridge[axis] = ridge[axis] or 0.1
        points = [self.point + z * ridge for z in np.linspace(-2.5, 2.5, 41)]
        points = [point for point in points if (point <= axes.ceiling).all()]
        index = pd.Index([axes.params(point)[name] for point in points], name=name)
        return pd.DataFrame(map(self.ratio.value, points), index, ["log_ratio", "mc_error"])


def draws_to_make(draws: int | None, events_per_draw: float) -> int:
    """Return `draws` once checked; by default as many as take a few seconds."""
    if draws is None:
        return int(np.clip(_USUAL_EVENTS / (events_per_draw + 1), _NEWTON_DRAWS, _USUAL_DRAWS))
    return whole_number("draws", draws, least=100)


def starting_values(axes: Axes, guess: Mapping[str, float], start: object) -> dict[str, float]:
    """Return the user's `start` once checked, with the `guess` for what it leaves out."""
    start = {} if start is None else start
    if not (isinstance(start, Mapping) and start.keys() <= set(axes.names)):
        raise DataError(
            f"start must be a dict with values for {' or '.join(axes.names)}, not {start!r}."
        )
    values = {name: start.get(name, guess[name]) for name in axes.names}
    for name, value in values.items():
        values[name] = checked_parameter(name, value, positive=name not in axes.signed)
        if not values[name] <= axes.most.get(name, np.inf):
            raise DataError(f"{name} cannot start above {axes.most[name]:g}.")
    return values


def find_peak(
    sample: Sample, axes: Axes, start: Mapping[str, float], newton_steps: int, draws: int
) -> MonteCarloPeak:
    """Find a reference by Newton-Raphson steps on fresh draws, and maximise L_N from there."""
    point = axes.point(start)
    with holding_warnings():
        # Only the last draws bear on the answer.
        for _ in range(whole_number("newton_steps", newton_steps, least=0)):
            ratio = Ratio(axes, point, sample(axes.params(point), min(draws, _NEWTON_DRAWS)))
            point, distance = ratio.newton_step(point, ratio.near(point))
            if distance < 0.25:
                break
    ratio, distance = Ratio(axes, point, sample(axes.params(point), draws)), np.inf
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
    axes, variances = peak.ratio.axes, np.diag(peak.covariance)
    drifts = peak.covariance @ local.information_noise @ peak.covariance
    variance_noise = np.sqrt((np.diagonal(drifts, axis1=1, axis2=2) ** 2).sum(axis=0))
    if (at_bound := peak.point >= axes.ceiling).any():
        name = axes.names[int(at_bound.argmax())]
        warn(
            f"The likelihood is greatest at the bound {name} = {axes.most[name]:g}, so the "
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
