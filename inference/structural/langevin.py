"""A chain of Metropolis-adjusted Langevin trajectories (Riou-Durand and Vogrinc 2022).

A step costs one evidence.

- For one series the trajectory follows the `Surrogate`, and may cross the whole posterior.
- Joint series have too many parameters for a surrogate. Their trajectory is one leapfrog step
  along the true gradient, with the momentum kept in part (Horowitz 1991).
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pointgap.inference.sampling.hamiltonian import DIVERGENT, leapfrog
from pointgap.inference.structural.surrogate import (
    FRICTION,
    Surrogate,
    trajectory,
)
from pointgap.inference.structural.target import State, Target
from pointgap.observations.arrays import Floats

type Rng = np.random.Generator

_SHORT_SHARE, _DRIFT = 0.2, 0.04


class Proposer(NamedTuple):
    """What warm-up tunes for all the chains."""

    surrogate: Surrogate | None
    root: Floats
    """Of the inverse mass. Lengths are in the coordinates that it makes standard."""
    step_size: float


class Move(NamedTuple):
    """One step's statistics, by ArviZ's names."""

    acceptance_rate: float
    diverging: bool
    energy: float
    energy_error: float
    step_size: float
    n_steps: int


def _force(state: State, root: Floats) -> Floats:
    if state.gradient is None:
        return np.zeros(len(root))
    return np.asarray((state.gradient - state.point) @ root)


def _true_density(z: Floats, given: tuple[Target, Floats, Floats]) -> tuple[State, Floats]:
    target, origin, root = given
    state = target.at(origin + root @ z, with_gradient=True)
    return state, _force(state, root)


@dataclass
class Chain:
    """Where a chain is, and how it is moving."""

    state: State
    rng: Rng
    path: float
    """The length of most of its trajectories."""
    momentum: Floats = field(init=False)
    level: float = field(init=False)
    """Uniform from -1 to 1. A proposal is accepted if its ratio of densities exceeds |level|."""

    def __post_init__(self) -> None:
        self.momentum = self.rng.standard_normal(len(self.state.point))
        self.level = self.rng.uniform(-1, 1)

    def step(
        self, target: Target, proposer: Proposer, with_gradient: bool = False
    ) -> tuple[Move, State, float]:
        """Make one transition. Also return the proposal, and the leapfrog's own error in energy.

        Some paths are short and some steps small, which frees a chain from a narrow place, or from
        one that the surrogate underrates.
        """
        surrogate, root, step_size = proposer
        old, (length, size, chance) = self.state, self.rng.random(3).tolist()
        share = 0.08 + 1.5 * length if length < _SHORT_SHARE else 1.0
        step_size *= math.sqrt(share) * (0.5 + size)
        n_steps = 1 if surrogate is None else math.ceil(share * self.path / step_size)
        step_size = share * self.path / n_steps
        noise = self.rng.standard_normal((n_steps, len(root)))
        memory = math.exp(-FRICTION * step_size)
        self.momentum = memory * self.momentum + math.sqrt(1 - memory**2) * noise[0]

        if surrogate is None:
            given, force = (target, old.point, root), _force(old, root)
            _, momentum, new, _ = leapfrog(
                _true_density, given, 0 * force, self.momentum, force, step_size
            )
            gained = float(momentum @ momentum - self.momentum @ self.momentum) / 2
            slip = gained + old.log_density - new.log_density
        else:
            moved, momentum, gained, slip = trajectory(
                surrogate, old.point, root, self.momentum, step_size, noise[1:]
            )
            new = target.at(old.point + root @ moved, with_gradient)

        error = gained + old.log_density - new.log_density
        ratio = math.exp(min(-error, 50.0)) if math.isfinite(error) else 0.0
        # Short paths go far only while the momentum is kept. A level that drifts, and is not
        # drawn afresh, bunches the rejections that reverse it (Neal 2020).
        self.level = (self.level + 1 + (_DRIFT if surrogate is None else 2 * chance)) % 2 - 1
        if abs(self.level) < ratio:
            self.state, self.momentum = new, momentum
            self.level /= ratio
        else:
            self.momentum = -self.momentum
        energy = float(self.momentum @ self.momentum) / 2 - self.state.log_density
        # As in Stan it is the true energy that counts, but only where the leapfrog is at fault.
        diverging = not (error < DIVERGENT or abs(slip) < DIVERGENT)
        return Move(min(ratio, 1.0), diverging, energy, error, step_size, n_steps), new, slip
