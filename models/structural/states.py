"""States that are first-order autoregressions, and their joint law. What they mean is not known."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pointgap.models.compiled import kernel
from pointgap.observations.arrays import Floats, Ints

STATIONARY = -1.0
_DECAY, _SD, _START, _RHO = range(4)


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
    decay, innovation, initial = np.empty(size), np.empty((size, size)), np.empty((size, size))
    for j in range(size):
        decay[j] = recursions[j, _DECAY]
        for k in range(size):
            correlation = (
                1.0 if owners[j] == owners[k] else recursions[j, _RHO] * recursions[k, _RHO]
            )
            if sources[j] != sources[k]:
                innovation[j, k] = initial[j, k] = 0.0
                continue
            innovation[j, k] = recursions[j, _SD] * recursions[k, _SD] * correlation
            if recursions[j, _START] == STATIONARY:
                initial[j, k] = innovation[j, k] / (1 - decay[j] * recursions[k, _DECAY])
            else:
                initial[j, k] = recursions[j, _START] * recursions[k, _START] * correlation
    return Dynamics(decay, innovation, initial)


@kernel
def by_recursions(recursions: Floats, sources: Ints, owners: Ints, by_law: Dynamics) -> Floats:
    """Carry a function's derivatives by the law back to the recursions: `dynamics_of` reversed."""
    result = np.empty((len(recursions), 4))
    for j in range(len(recursions)):
        by_decay, by_sd, by_start, by_rho = by_law.decay[j], 0.0, 0.0, 0.0
        for k in range(len(recursions)):
            if sources[j] != sources[k]:
                continue
            correlation = (
                1.0 if owners[j] == owners[k] else recursions[j, _RHO] * recursions[k, _RHO]
            )
            sds = recursions[j, _SD] * recursions[k, _SD]
            # Each entry stands twice in its symmetric matrix.
            by_innovation, by_initial = 2 * by_law.innovation[j, k], 2 * by_law.initial[j, k]
            by_correlation = 0.0
            if recursions[j, _START] == STATIONARY:
                gain = 1 / (1 - recursions[j, _DECAY] * recursions[k, _DECAY])
                by_innovation += by_initial * gain
                by_decay += by_initial * sds * correlation * gain * gain * recursions[k, _DECAY]
            else:
                by_correlation = by_initial * recursions[j, _START] * recursions[k, _START]
                by_start += by_initial * recursions[k, _START] * correlation
            by_sd += by_innovation * recursions[k, _SD] * correlation
            if owners[j] != owners[k]:
                by_rho += (by_correlation + by_innovation * sds) * recursions[k, _RHO]
        result[j, _DECAY], result[j, _SD] = by_decay, by_sd
        result[j, _START], result[j, _RHO] = by_start, by_rho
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
