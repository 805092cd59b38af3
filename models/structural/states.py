"""States that are first-order autoregressions, and their joint law. What they mean is not known."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pointgap.models.compiled import kernel
from pointgap.observations.arrays import Floats, Ints

STATIONARY = -1.0


class Autoregression(NamedTuple):
    """x(t) = decay · x(t - 1) + sd · w(t), for a standard normal w."""

    decay: Any
    sd: Any
    start: Any = STATIONARY
    """The sd of x(0), unless that has the stationary law. States with one w must be alike in it."""


class Dynamics(NamedTuple):
    """x(t) = decay · x(t - 1) + Normal(0, innovation), from x(0) ~ Normal(0, initial)."""

    decay: Floats
    innovation: Floats
    initial: Floats


@kernel
def dynamics_of(recursions: Floats, sources: Ints, owners: Ints) -> Dynamics:
    """Return the joint law of the states. Each row of `recursions` is (decay, sd, start, ρ).

    The w of two states are independent unless they have one source. They are then equal if they
    also have one owner, and otherwise have the correlation ρρ'.
    """
    size = len(recursions)
    decay, sd, start, rho = recursions[:, 0], recursions[:, 1], recursions[:, 2], recursions[:, 3]
    innovation, initial = np.zeros((size, size)), np.zeros((size, size))
    for j in range(size):
        for k in range(size):
            if sources[j] != sources[k]:
                continue
            correlation = 1.0 if owners[j] == owners[k] else rho[j] * rho[k]
            innovation[j, k] = sd[j] * sd[k] * correlation
            if start[j] == STATIONARY:
                initial[j, k] = innovation[j, k] / (1 - decay[j] * decay[k])
            else:
                initial[j, k] = start[j] * start[k] * correlation
    return Dynamics(decay.copy(), innovation, initial)


@kernel
def by_recursions(recursions: Floats, sources: Ints, owners: Ints, by_law: Dynamics) -> Floats:
    """Carry a function's derivatives by the law back to the recursions: `dynamics_of` reversed."""
    size = len(recursions)
    decay, sd, start, rho = recursions[:, 0], recursions[:, 1], recursions[:, 2], recursions[:, 3]
    result = np.zeros((size, 4))
    for j in range(size):
        result[j, 0] = by_law.decay[j]
        for k in range(size):
            if sources[j] != sources[k]:
                continue
            correlation = 1.0 if owners[j] == owners[k] else rho[j] * rho[k]
            by_innovation, by_initial = by_law.innovation[j, k], by_law.initial[j, k]
            by_correlation = 0.0
            if start[j] == STATIONARY:
                gain = 1 / (1 - decay[j] * decay[k])
                by_innovation += by_initial * gain
                result[j, 0] += 2 * by_initial * sd[j] * sd[k] * correlation * gain**2 * decay[k]
            else:
                by_correlation = by_initial * start[j] * start[k]
                result[j, 2] += 2 * by_initial * start[k] * correlation
            result[j, 1] += 2 * by_innovation * sd[k] * correlation
            if owners[j] != owners[k]:
                result[j, 3] += 2 * (by_correlation + by_innovation * sd[j] * sd[k]) * rho[k]
    return result


@kernel
def autoregress(decay: Floats, inputs: Floats) -> Floats:
    """Return x(t) = decay · x(t - 1) + inputs(t), from x(0) = inputs(0); bin by state."""
    x = inputs.copy()
    for t in range(1, len(x)):
        for j in range(len(decay)):
            x[t, j] += decay[j] * x[t - 1, j]
    return x


def _root(covariance: Floats) -> Floats:
    """Return B with B'B = covariance, and as few rows as its rank."""
    variances, vectors = np.linalg.eigh(covariance)
    keep = variances > 1e-14 * variances.max(initial=0.0)
    return np.asarray((vectors[:, keep] * np.sqrt(variances[keep])).T)


@dataclass(frozen=True, eq=False)
class StatePrior:
    """Draws paths of the states."""

    law: Dynamics
    bins: int

    @cached_property
    def _roots(self) -> tuple[Floats, Floats]:
        return _root(self.law.initial), _root(self.law.innovation)

    def draw(self, rng: np.random.Generator) -> Floats:
        """Return one, bin by state."""
        initial, innovation = self._roots
        inputs = rng.standard_normal((self.bins, len(innovation))) @ innovation
        inputs[0] = rng.standard_normal(len(initial)) @ initial
        return autoregress(self.law.decay, inputs)
