"""Chains on the parameters and the missed events: their warm-up, and how much they are thinned."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from pointgap.inference.execution.progress import Advance
from pointgap.inference.execution.threads import in_threads
from pointgap.inference.hawkes.branching import Rng
from pointgap.inference.hawkes.coordinates import Coordinates
from pointgap.inference.hawkes.hamiltonian import HamiltonianDynamics, Swept, sweep_all
from pointgap.inference.hawkes.sampler import Missed, counts_in, usual_count
from pointgap.inference.hawkes.sweep import NOTHING_MISSED, family_moves, swept
from pointgap.inference.hawkes.warnings import judged_counts
from pointgap.inference.markov.sampler import no_moves
from pointgap.inference.sampling.convergence import until_mixed
from pointgap.inference.sampling.sampler import Settings
from pointgap.models.hawkes.model import HawkesModel
from pointgap.models.interrupts import checkpoint
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.limits import refuse_too_many

_STAGES = (0.1, 0.15, 0.25, 0.4, 0.1)  # Of the warm-up. All but the last renew the mass matrix.
_TARGET_ACCEPT, _FIRST_SWEEPS = 0.8, 20
_MOST_THINNING = 64
_BUDGET = 60_000  # For one draw, in events of an exponential kernel: about ten milliseconds.
_REMEDY = "Ask for fewer, or count the events with pg.StructuralCox."


@dataclass
class _Chain:
    state: Swept
    rng: Rng
    correction: float
    move_counts: Ints = field(default_factory=no_moves)


class Drawn(NamedTuple):
    """What the chains kept."""

    states: list[list[Swept]]
    """Chain by draw."""
    thin: int
    move_counts: Ints

    def array(self, name: str) -> Floats:
        """Return a field of the states, chain by draw."""
        return np.array([[getattr(each, name) for each in own] for own in self.states])


class HawkesChains:
    """Those of one fit. They share a mass matrix and a step size."""

    def __init__(
        self, model: HawkesModel, coordinates: Coordinates, settings: Settings, advance: Advance
    ) -> None:
        self._model, self._coordinates, self._settings = model, coordinates, settings
        self._catalogue, self._moves = model.catalogue, family_moves(model.catalogue)
        self._usual, self._chains = usual_count(model, model.catalogue), list[_Chain]()
        refuse_too_many(settings.chains * settings.draws * self._usual, "The draws", _REMEDY)
        done, total = count(1), settings.chains * (settings.tune + settings.draws)

        def tick() -> None:  # Thinning may prolong the work, so the end is neared ever more slowly.
            share = next(done) / total
            advance(0.7 * share if share < 1 else 1 - 0.3 / share)

        self._tick = tick

    def _law(self, z: Floats) -> Missed:
        return Missed(self._model, self._catalogue, self._coordinates.x_at(z), self._usual)

    def start(self, points: Sequence[Floats], rngs: Sequence[Rng]) -> None:
        """Put a chain at each z, with missed events that suit it."""
        for z, rng in zip(points, rngs, strict=True):
            law, missed = self._law(z), NOTHING_MISSED
            for _ in range(_FIRST_SWEEPS):
                checkpoint()
                missed, had_room = swept(
                    self._catalogue, law.x, missed, 1, self._moves, no_moves(), law.most, rng
                )
                if not had_room:
                    raise law.explosion(law.most)
            correction = 0.0 if self._coordinates.is_exact else self._coordinates.correction(z)
            self._chains.append(_Chain(Swept(z, missed, 0 * z, 0.0, True), rng, correction))

    def _advance(self, chain: _Chain, dynamics: HamiltonianDynamics, sweeps: int) -> Swept:
        is_exact, most = self._coordinates.is_exact, self._law(chain.state.z).most
        for own in [sweeps] if is_exact else [1] * sweeps:
            checkpoint()
            old = chain.state
            new = sweep_all(
                self._catalogue,
                dynamics,
                old.z,
                old.missed,
                own,
                self._moves,
                chain.move_counts,
                most,
                chain.rng,
            )
            if not new.had_room:
                raise self._law(new.z).explosion(most)
            if not is_exact and (new.z != old.z).any():
                correction = self._coordinates.correction(new.z)
                if correction - chain.correction > -chain.rng.standard_exponential():
                    chain.correction = correction
                else:
                    new = new._replace(z=old.z)
            chain.state = new
        refuse_too_many(
            self._settings.chains * self._settings.draws * len(new.missed) / 4, "The draws", _REMEDY
        )
        self._tick()
        return chain.state

    def _each[T](self, run: Callable[[_Chain], T]) -> list[T]:
        return list(in_threads(run, self._chains, self._settings.cores))

    def _tune(
        self, dynamics: HamiltonianDynamics, length: int, sweeps: int, chain: _Chain
    ) -> tuple[float, Floats]:
        """Adapt the step size by Robbins and Monro's rule; return it, and the gradients met."""
        target, logs, gradients = (
            self._settings.target_accept or _TARGET_ACCEPT,
            [math.log(dynamics.step_size)],
            [],
        )
        for done in range(length):
            state = self._advance(chain, dynamics._replace(step_size=math.exp(logs[-1])), sweeps)
            logs.append(min(logs[-1] + 2 * (state.acceptance - target) / (done + 3) ** 0.6, 0.3))
            gradients.append(state.gradient)
        return float(np.mean(logs[length // 2 :])), np.array(gradients[length // 4 :])

    def warm_up(self, precision: Floats) -> HamiltonianDynamics:
        """Return the tuned dynamics, from a first guess at the precision of z.

        The covariance of the gradients is the mean precision given the missed events, and so the
        mass matrix that suits moves which are given them.
        """
        size, sweeps = len(precision), self._least_thinning
        dynamics = HamiltonianDynamics(
            self._coordinates.offset, self._coordinates.basis, _inverse_root(precision), 0.4
        )
        for stage, share in enumerate(_STAGES, 1):
            length = math.ceil(share * self._settings.tune)
            log_steps, gradients = zip(
                *self._each(partial(self._tune, dynamics, length, sweeps)), strict=True
            )
            dynamics, met = (
                dynamics._replace(step_size=math.exp(np.mean(log_steps))),
                np.vstack(gradients),
            )
            if stage < len(_STAGES) and size:
                precision = (met.T @ met + (2 * size + 5) * precision) / (len(met) + 2 * size + 5)
                dynamics = dynamics._replace(root=_inverse_root(precision))
        return dynamics

    @property
    def _cost(self) -> float:
        """That of a sweep, in the unit of the budget."""
        missed = np.mean([len(chain.state.missed) for chain in self._chains])
        own = (len(self._catalogue.times) + 3 * missed + 10 * len(self._catalogue.gaps) + 50) * (
            1 + 3 * self._catalogue.is_omori
        )
        return float(
            own + self._catalogue.columns.size / 20 + 8000 * (not self._coordinates.is_exact)
        )

    @property
    def _least_thinning(self) -> int:
        """Small records get several sweeps to a draw from the start, since a call costs as much."""
        return int(np.clip(_BUDGET / 30 / self._cost, 1, 8))

    def _judged(self, states: list[list[Swept]]) -> Floats:
        series, gaps = (
            [np.array([[each.z for each in own] for own in states])],
            self._catalogue.gaps,
        )
        if len(gaps):
            counts = [[counts_in(gaps, each.missed) for each in own] for own in states]
            series.append(judged_counts(np.array(counts)))
        return np.dstack(series)

    def sample(self, dynamics: HamiltonianDynamics) -> Drawn:
        """Draw, thinning as far as the chains need and the budget allows."""

        def run(draws: int, thin: int) -> list[list[Swept]]:
            return self._each(
                lambda own: [self._advance(own, dynamics, thin) for _ in range(draws)]
            )

        most = min(_MOST_THINNING, _BUDGET / self._cost)
        states, thin = until_mixed(
            run, self._judged, self._settings.draws, self._least_thinning, most
        )
        return Drawn(states, thin, np.sum([each.move_counts for each in self._chains], axis=0))


def _inverse_root(precision: Floats) -> Floats:
    """The prior alone gives z a precision of 1."""
    scales = np.sqrt(np.maximum(np.diag(precision), 0.5))
    sizes, directions = np.linalg.eigh(precision / np.outer(scales, scales))
    return np.ascontiguousarray(directions / np.sqrt(np.maximum(sizes, 1e-6)) / scales[:, None])
