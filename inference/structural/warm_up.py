"""Settle the anchor, fit the surrogate and tune the trajectories. After this, nothing changes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pointgap.inference.sampling.sampler import Settings
from pointgap.inference.structural.conditioning import (
    MOST_SWEEPS,
    Anchor,
    Mode,
    usual_tolerance,
)
from pointgap.inference.structural.langevin import Chain, Proposer
from pointgap.inference.structural.solver.propagation import sweep
from pointgap.inference.structural.solver.score import information
from pointgap.inference.structural.surrogate import (
    Examples,
    Surrogate,
    features_of,
    fitted,
)
from pointgap.inference.structural.target import State, Target, mirrors_of
from pointgap.observations.arrays import Floats

type Rng = np.random.Generator

_STAGES = (0.1, 0.15, 0.2, 0.35, 0.4)
"""The points of each stage of warm-up, as shares of `tune`. The surrogate is fitted after each."""
_ANCHORING, _FEWEST_POINTS = 3, 8
_ACCEPT, _JOINT_ACCEPT = 0.5, 0.85
_SHORTEST_PATH, _LONGEST_PATH, _LONGEST_STEP = 0.03, 3.5, 0.2
_NOTICED, _CURED, _STRICT_TOLERANCE = 0.06, 0.1, 0.03


class _WarmUp:
    """Gathers gradients wherever the chains propose to go, and fits the surrogate to them."""

    def __init__(self, mode: Mode, settings: Settings, tick: Callable[[], object]) -> None:
        self._mode, self._tick = mode, tick
        self._aim = settings.target_accept or (_JOINT_ACCEPT if mode.model.is_joint else _ACCEPT)
        self._features = None if mode.model.is_joint else features_of(mode)
        self._precisions = [mode.precision]
        self._laplace = np.linalg.inv(mode.precision)
        self._examples: list[tuple[Floats, float, float, Floats]] = []
        self._visited: list[Floats] = []
        rows = mode.approximation.fit.rows
        anchor = Anchor(rows, mode.approximation.cavities, 4 * usual_tolerance(rows), 2)
        self.target = Target(anchor, mirrors_of(mode))

    def _note(self, state: State, is_final: bool) -> None:
        """Keep an example. Until the anchor is final, values from different times do not agree."""
        self._tick()
        if state.gradient is not None and np.isfinite(state.gradient).all():
            value = state.log_density + float(state.point @ state.point) / 2
            value = value if is_final else np.nan
            self._examples.append((state.point, state.log_density, value, state.gradient))

    def _move_anchor(self, state: State, share: float) -> None:
        if state.result is not None:
            self.target = replace(
                self.target, anchor=self.target.anchor.towards(state.result, share)
            )

    def start(self, points: int, rngs: Sequence[Rng], rng: Rng) -> list[Chain]:
        """Try points about the mode, and start each chain from another of the better half."""
        mode, root, tried = self._mode, np.linalg.cholesky(self._laplace), []
        # In many dimensions Laplace's law reaches far outside the posterior.
        spread = 0.4 if self._features is None else 0.9
        for normals in rng.standard_normal((max(points, 2 * len(rngs)), len(root))):
            state = self.target.at(mode.point + spread * root @ normals, self._features is not None)
            self._note(state, is_final=False)
            self._move_anchor(state, 0.03)
            tried.append(state._replace(result=None))
        self._note(self.target.at(mode.point, with_gradient=True), is_final=False)
        tried.sort(key=lambda state: -state.log_density)
        starts = rng.permutation(len(tried) // 2)
        path = 0.3 if self._features is None else 1.5
        self.proposer = Proposer(self._surrogate(root, 40), root, 0.1)
        return [Chain(tried[place], each, path) for place, each in zip(starts, rngs, strict=False)]

    def stage(self, chains: Sequence[Chain], points: int, is_final: bool) -> None:
        """Run the chains in turn, tuning their paths and steps by Robbins and Monro's rule.

        Every other proposal goes too far, or the surrogate would never learn of a tail that it
        underrates.
        """
        surrogate = self.proposer.surrogate
        flattened = None if surrogate is None else surrogate.flattened()
        for done in range(math.ceil(points / len(chains))):
            is_bold = flattened is not None and done % 2 == 1
            for chain in chains:
                if done == 0 or not (is_final or done % 5):
                    chain.state = self.target.at(chain.state.point, self._features is None)
                proposer = self.proposer._replace(surrogate=flattened if is_bold else surrogate)
                move, proposal, slip = chain.step(self.target, proposer, with_gradient=True)
                self._note(proposal, is_final)
                self._visited.append(chain.state.point)
                if chain.state is proposal and not is_final:
                    self._move_anchor(proposal, 0.06)
                if not is_bold:
                    self._tune(chain, move.acceptance_rate, slip, 0.15)

    def _tune(self, chain: Chain, acceptance: float, slip: float, gain: float) -> None:
        path = chain.path * math.exp(2 * gain * (acceptance - self._aim))
        chain.path = min(max(path, _SHORTEST_PATH), _LONGEST_PATH)
        allowed = (1 - self._aim) / 10
        slip = abs(slip) if abs(slip) < 10 * allowed else 10 * allowed
        step_size = self.proposer.step_size * math.exp(gain / 8 * (1 - slip / allowed))
        step_size = min(max(step_size, _LONGEST_STEP / 8), _LONGEST_STEP)
        self.proposer = self.proposer._replace(step_size=step_size)

    def fix_anchor(self, chains: Sequence[Chain]) -> None:
        """From here on it sweeps again only where the mismatch is unusual for this record.

        Rare counts are the exception. A second sweep matters to them, and settles them too.
        """
        anchor = self.target.anchor
        once = replace(self.target, anchor=replace(anchor, sweeps=1))
        found = []
        for point in self._visited[-16:]:
            first = once.result_at(point)
            second = sweep(anchor.rows, first.fit.system, first.update)
            change = second.log_evidence - first.log_evidence
            found.append((first.mismatch, second.mismatch, change))
        mismatches, left, changes = np.transpose(found)
        tolerance = usual_tolerance(anchor.rows, mismatches.tolist())
        if changes.std() > _NOTICED and np.median(left) < _CURED:
            tolerance = _STRICT_TOLERANCE
        anchor = replace(anchor, tolerance=tolerance, sweeps=MOST_SWEEPS)
        self.target = replace(self.target, anchor=anchor)

    def refit(self, chains: Sequence[Chain], rounds: int) -> None:
        """Renew the covariance, shrunk towards Laplace's, and then the surrogate.

        Joint chains see too little for that. Their mass is the information, averaged along them.
        """
        if self._features is None:
            for point in [chain.state.point for chain in chains[:4]]:
                curvature = information(self.target.result_at(point), point)
                self._precisions.append(curvature + np.eye(len(point)))
            covariance = np.linalg.inv(np.mean(self._precisions, axis=0))
            self.proposer = self.proposer._replace(root=np.linalg.cholesky(covariance))
            return
        visited = np.array(self._visited[len(self._visited) // 4 :])
        effective = len(visited) * min(np.mean([c.path for c in chains]) / 3, 1) ** 2 / 2
        share = effective / (effective + 2 * len(self._laplace))
        centred = visited - visited.mean(axis=0)
        covariance = share * centred.T @ centred / len(visited) + (1 - share) * self._laplace
        root = np.linalg.cholesky(covariance)
        self.proposer = self.proposer._replace(surrogate=self._surrogate(root, rounds), root=root)

    def _surrogate(self, root: Floats, rounds: int) -> Surrogate | None:
        """Points that are far less probable than most count for little."""
        if self._features is None:
            return None
        points, heights, values, gradients = map(np.array, zip(*self._examples, strict=True))
        usual = np.median(heights[len(heights) // 2 :])  # The chains may have found a better place.
        drops = np.maximum((usual - heights) / math.sqrt(len(root)) - 1, 0)
        is_kept, weights = drops < 4, 1 / (1 + drops**2) ** 2
        examples = Examples(*(each[is_kept] for each in (points, values, gradients, weights)))
        return fitted(self._features, examples, self._mode, root, rounds)

    def finish(self, chains: Sequence[Chain], steps: int) -> None:
        """Tune the paths to the last surrogate."""
        for _ in range(math.ceil(steps / len(chains))):
            for chain in chains:
                move, _, slip = chain.step(self.target, self.proposer)
                self._tune(chain, move.acceptance_rate, slip, 0.07)


def stages_of(tune: float) -> list[int]:
    """Return how many points each stage of warm-up tries."""
    return [max(round(each * tune), _FEWEST_POINTS) for each in _STAGES]


def warmed_up(
    mode: Mode, settings: Settings, stages: Sequence[int], rng: Rng, tick: Callable[[], object]
) -> tuple[Target, Proposer, list[Chain]]:
    """Warm the chains up together. `tick` is called for each point."""
    with np.errstate(all="ignore"):
        warm_up = _WarmUp(mode, settings, tick)
        chains = warm_up.start(stages[0], rng.spawn(settings.chains), rng)
        for number, points in enumerate(stages[1:], 1):
            if number == _ANCHORING:
                warm_up.fix_anchor(chains)
            warm_up.stage(chains, points, is_final=number >= _ANCHORING)
            warm_up.refit(chains, 250 if number == len(stages) - 1 else 50)
        warm_up.finish(chains, stages[-1] // 3)
    return warm_up.target, warm_up.proposer, chains
