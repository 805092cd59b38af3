"""Sample the missed intervals and the parameters in turn, each given the other.

Both moves choose among the present state and a few proposals, in proportion to density over
proposal (Tjelmeland's multiple proposals), and so leave the exact posterior unchanged.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pointgap.inference.bound import Rng
from pointgap.inference.correlated.estimation import IntervalsLikelihood, rough_peak, values_at
from pointgap.inference.correlated.fills import Filler, gap_fills, run_sweep, steps_per_particle
from pointgap.inference.markov.gibbs import State, draw_until_mixed, ticker
from pointgap.inference.maximise import NOWHERE, Peak
from pointgap.inference.parallel import in_threads
from pointgap.inference.progress import Advance
from pointgap.inference.results import Posterior
from pointgap.inference.sampling.modes import climb
from pointgap.inference.sampling.sampler import Settings, Target
from pointgap.models.correlated.law import PACF
from pointgap.models.correlated.model import CorrelatedModel
from pointgap.models.correlated.process import law_at
from pointgap.models.parameter_space import Columns, ParameterSpace, draws_dataset
from pointgap.models.renewal.laws import LAWS
from pointgap.observations.arrays import Floats

_FREEDOM, _LOCAL_EVERY, _LOCAL_STEP, _WIDEST_START, _STEP = 8, 4, 1.5, 0.3, 1e-6
_PROPOSALS, _PROPOSALS_IF_LONG, _LONG = 8, 4, 1000
"""Of the parameters. Given so many intervals, their law is all but normal."""
_MOST_THINNING, _BUDGET = 16, 10_000  # The second is for one draw, in missed events.
_WORTH_THREADS = 1000  # Missed events, or tens of those seen.


class _Straightened(ParameterSpace):
    """Coordinates in which the posterior is nearer normal. They are the usual ones at the `centre`.

    It is so in the pacf themselves, and not in their Fisher transforms. A record tells the sd of
    the innovations far better than that of the intervals, and tells their level the less the longer
    they remember, so those two axes follow the pacf. A user's prior keeps its own coordinate.
    """

    def __init__(self, model: CorrelatedModel, centre: Floats) -> None:
        super().__init__(model.parameters)
        law, usual = (
            LAWS[model.process.family],
            [p.name for p in model.parameters if p.given is None],
        )
        self._centre, self._size = centre, len(model.layout.complete) + 1
        self._lags = self.axes[PACF] if PACF in usual else None
        self._levels = [self.axes[name].start for name in usual if name not in (PACF, law.form)]
        self._spreads = [self.axes[name].start for name in usual if name == law.form]
        self._power = np.log2(law.at(1.0, 2.0, {})[law.form]) if law.form else 0.0
        self._pacf = np.tanh(centre[self._lags or slice(0)])
        self._at_centre = self._memory(self._pacf[None])

    def _memory(self, pacf: Floats) -> Floats:
        """Return the logs of the innovations' share of the sd, and of the level's error."""
        share = (1 - pacf**2).prod(axis=1)
        return np.asarray(
            np.log([share, 1 / (self._size * (1 - pacf).prod(axis=1) ** 2 + share)]) / 2
        )

    def at(self, points: Floats) -> tuple[Floats, Columns]:
        if (lags := self._lags) is None:
            return super().at(points)
        usual, centre = points.copy(), self._centre
        with np.errstate(all="ignore"):
            pacf = self._pacf + (1 - self._pacf**2) * (points[:, lags] - centre[lags])
            usual[:, lags], (share, error) = np.arctanh(pacf), self._memory(pacf) - self._at_centre
            for axis in self._levels:
                usual[:, axis] = centre[axis] + (points[:, axis] - centre[axis]) * np.exp(error)
            for axis in self._spreads:
                usual[:, axis] -= self._power * share
            total, columns = super().at(usual)
            return np.fmax(total + len(self._levels) * error - 2 * share, -np.inf), columns


class _Chain:
    """A `Chain`, which warms up as it is made."""

    def __init__(
        self,
        filler: Filler,
        space: ParameterSpace,
        start: Floats,
        tune: int,
        tick: Callable[[], None],
        rng: Rng,
    ) -> None:
        self._model, self._space, self._tick, self._rng = filler.model, space, tick, rng
        self._point, self._law = start, law_at(filler.model.process, values_at(space, start))
        self._whole, self._bridges = filler.completed(self._law, rng), filler.particles(2, 2, 64)
        self._proposals = _PROPOSALS if len(self._whole.logs) < _LONG else _PROPOSALS_IF_LONG
        self._statistics: list[tuple[float, float]] = []
        for done in range(tune):
            if space.size and done in (0, tune // 8, tune // 2):
                self._adapt()
            self._step()
            tick()
        self._statistics.clear()

    def _adapt(self) -> None:
        """Find the mode given the record as it is now completed, and the curvature there."""
        densities = partial(self._model.completed_densities, logs=self._whole.logs)
        target = Target(self._space, IntervalsLikelihood(self._model, densities), 1)
        peak = climb(target, self._point)
        self._mode, self._root = peak.point, np.linalg.cholesky(peak.covariance)
        self._whitening = np.linalg.inv(self._root)
        # The pacf's come first, since they share their scores with the mode.
        steps = _STEP * np.eye(len(peak.point) + 1, len(peak.point))[::-1]
        self._nearby_priors, columns = self._space.at(peak.point + steps)
        self._nearby = self._model.laws_at(columns)

    def _newton_point(self) -> Floats:
        """Return about where the mode is now, by a step that does not depend on the parameters."""
        logs = self._model.completed_densities(self._nearby, self._whole.logs)[:, 0]
        with np.errstate(invalid="ignore"):
            logs += self._nearby_priors
            gradient = (logs[:0:-1] - logs[0]) / _STEP
        gradient[~np.isfinite(gradient)] = 0
        return np.asarray(self._mode + self._root @ (gradient @ self._root))

    def _move_parameters(self, is_local: bool) -> bool:
        """Propose from a Student law at the mode; or near by, which serves far out in a tail."""
        rng, count, size = self._rng, self._proposals, len(self._point)
        normals = rng.standard_normal((count + 1, size))
        if is_local:
            offsets = _LOCAL_STEP / np.sqrt(size) * (normals - normals[0])
            points, log_proposal = self._point + offsets @ self._root.T, np.zeros(count + 1)
        else:
            centre = self._newton_point()
            offsets = normals / np.sqrt(rng.chisquare(_FREEDOM, (count + 1, 1)) / _FREEDOM)
            offsets[0] = self._whitening @ (self._point - centre)
            points = np.vstack([self._point, centre + offsets[1:] @ self._root.T])
            log_proposal = -(_FREEDOM + size) / 2 * np.log1p((offsets**2).sum(axis=1) / _FREEDOM)
        priors, columns = self._space.at(points)
        laws = [self._law, *self._model.laws_at({n: rows[1:] for n, rows in columns.items()})]
        logs = priors + self._model.completed_densities(laws, self._whole.logs)[:, 0] - log_proposal
        chosen = int(np.argmax(np.fmax(logs, -np.inf) + rng.gumbel(size=count + 1)))
        self._point, self._law = points[chosen], laws[chosen]
        return chosen > 0

    def _step(self) -> None:
        record, is_local = self._model.record, (len(self._statistics) + 1) % _LOCAL_EVERY == 0
        has_moved = bool(len(self._point)) and self._move_parameters(is_local)
        self._whole, moves = run_sweep(record, self._law, self._whole, self._bridges, self._rng)
        self._statistics.append((has_moved, moves / max(len(record.cut), 1)))

    def advance(self, steps: int) -> State:
        for _ in range(steps):
            self._step()
        self._tick()
        counts = gap_fills(self._model, self._law, self._whole, self._rng).counts[0]
        return State(self._point, np.zeros(0), counts, len(self._statistics))

    def statistics(self) -> Mapping[str, Any]:
        parameters, bridges = np.array(self._statistics).T
        return {"acceptance_rate": parameters, "bridge_acceptance": bridges}


def _dispersed(
    model: CorrelatedModel, space: ParameterSpace, peak: Peak, chain: int, rng: Rng
) -> Floats:
    """Return a start. Chains that begin apart, or on different peaks of a prior, can disagree."""
    if not space.size:
        return peak.point
    offset = np.linalg.cholesky(peak.covariance) @ rng.standard_normal(space.size)
    point = peak.point + offset / max(np.abs(offset).max() / _WIDEST_START, 1)
    for axis, humps in enumerate(space.humps):
        if len(humps):
            point[axis] = humps[chain % len(humps)]
    prior, columns = space.at(point[None])
    return point if np.isfinite(prior[0]) and model.laws_at(columns)[0].exists else peak.point


def sample_posterior(model: CorrelatedModel, settings: Settings, advance: Advance) -> Posterior:
    """Return the draws of the parameters, and of the number missed in each gap."""
    space, tick = ParameterSpace(model.parameters), ticker(settings, advance)
    peak = rough_peak(model, space) if space.size else NOWHERE
    space = _Straightened(model, peak.point)
    filler = Filler(model, law_at(model.process, values_at(space, peak.point)))
    filler.warn_if_uneven()
    missed = steps_per_particle(model.record, filler.usual)
    work = missed + len(model.record.logs) / 10
    settings = settings if work > _WORTH_THREADS else replace(settings, cores=1)
    rngs = np.random.default_rng(settings.seed).spawn(settings.chains)

    def warm_up(chain: int) -> _Chain:
        start = _dispersed(model, space, peak, chain, rngs[chain])
        return _Chain(filler, space, start, settings.tune, tick, rngs[chain])

    def quantities(points: Floats) -> Floats:
        columns = space.at(points)[1]
        rates = np.broadcast_to(model.event_rate(columns), len(points))
        return np.column_stack([rates, *columns.values()])

    chains = list(in_threads(warm_up, range(settings.chains), settings.cores))
    most_thin = float(np.clip(_BUDGET / work, 2, _MOST_THINNING))
    drawn = draw_until_mixed(chains, quantities, settings, 1, most_thin)
    posterior, shape = space.draws_at(drawn.points), drawn.points.shape[:2]
    rates = quantities(np.concatenate(drawn.points))[:, 0]
    posterior["event_rate"] = ("chain", "draw"), rates.reshape(shape)
    if gaps := drawn.counts.shape[2]:
        posterior["missed"] = ("chain", "draw", "gap"), drawn.counts
        posterior.coords["gap"] = np.arange(gaps)
    sampler = "multiple proposals within Gibbs"
    stats = draws_dataset(drawn.statistics, shape, sampler=sampler, thin=drawn.thin)
    idata = xr.DataTree.from_dict({"posterior": posterior, "sample_stats": stats})
    chosen = f"The record suits order {model.order}." * (model.process.order is None)
    return Posterior(idata, [*space.axes, "event_rate"] if space.size else ["missed"], chosen)
