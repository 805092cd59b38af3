"""The density of the layers' parameters u that the chains sample, with its mirror images."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, log_expit

from pointgap.inference.structural.conditioning import (
    Anchor,
    Mode,
    loadings_of,
)
from pointgap.inference.structural.solver.propagation import Approximation
from pointgap.inference.structural.surrogate import (
    REACH,
)
from pointgap.observations.arrays import Floats, Ints


class Mirror(NamedTuple):
    """Loadings whose negation all at once leaves the likelihood as it is.

    Under their default priors that takes u to 2 · zero - u. No chain would cross between the two
    images, so the chains sample the sum of both on one side of a soft wall, whose weights w add up
    to 1 over each pair. Each draw then takes the one image or the other, by their priors' odds.
    """

    places: Ints
    zero: float
    normal: Floats
    """Of the wall: w = expit(normal · (u - zero))."""

    def log_odds(self, point: Floats) -> float:
        """Return the prior's, of the other image."""
        return float(2 * self.zero * np.sum(point[self.places] - self.zero))

    def folded(self, point: Floats) -> tuple[float, Floats]:
        """Return what the other image and the wall add to the log density, and its gradient."""
        odds, side = self.log_odds(point), self.normal @ (point[self.places] - self.zero)
        gradient = np.zeros(len(point))
        gradient[self.places] = 2 * self.zero * expit(odds) + self.normal * expit(-side)
        return float(log_expit(side) - log_expit(-odds)), gradient


def mirrors_of(mode: Mode) -> list[Mirror]:
    """Return one for each kind of loading that has its default prior."""
    model, keys, mirrors = mode.model, list(mode.model.free), []
    covariance = np.linalg.inv(mode.precision)
    for name in loadings_of(model):
        places = np.flatnonzero([key[1] == name for key in keys])
        if len(places) and model.free[keys[places[0]]].given is None:
            zero = brentq(model.quantiles[keys[places[0]]], -REACH, REACH)
            side = mode.point[places] - zero
            spread = math.sqrt(side @ covariance[np.ix_(places, places)] @ side) + 1e-12
            mirrors.append(Mirror(places, zero, 2 * side / spread))
    return mirrors


class State(NamedTuple):
    """A point, and what the target says of it."""

    point: Floats
    log_density: float
    """That which the chains sample."""
    log_evidence: float = -np.inf
    result: Approximation | None = None
    gradient: Floats | None = None
    """If asked for: that of the log density less the standard normal prior."""


@dataclass(frozen=True)
class Target:
    """log p(u | counts), up to a constant: a deterministic function of u."""

    anchor: Anchor
    mirrors: Sequence[Mirror]

    def result_at(self, point: Floats, keep: bool = False) -> Approximation:
        rows = self.anchor.rows
        return self.anchor.at(rows.system(rows.model.values_at(point)), keep)

    def at(self, point: Floats, with_gradient: bool = False) -> State:
        if not np.abs(point).max() < REACH:
            return State(point, -np.inf)
        is_whole = self.anchor.rows.model.is_joint  # For one series it only trains the surrogate.
        try:
            result = self.result_at(point, with_gradient)
            gradient = self.anchor.gradient(result, point, is_whole) if with_gradient else None
        except np.linalg.LinAlgError:
            return State(point, -np.inf)
        result.fit.release()
        log_evidence = self.anchor.log_evidence(result)
        log_density = log_evidence - float(point @ point) / 2
        for mirror in self.mirrors:
            height, slope = mirror.folded(point)
            log_density += height
            gradient = None if gradient is None else gradient + slope
        if not math.isfinite(log_density):
            return State(point, -np.inf)
        return State(point, log_density, log_evidence, result, gradient)
