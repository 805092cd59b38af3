"""Posterior draws of one model's parameters.

Markov chains move the variance parameters, with the states and the coefficients integrated out by
expectation propagation. The coefficients are then drawn given them. A step is dear, so several
draws in a row share their variance parameters, and each has coefficients of its own.
"""

from collections.abc import Callable
from functools import partial
from itertools import count, pairwise
from typing import NamedTuple

import numpy as np

from pointgap.inference.parallel import in_threads
from pointgap.inference.progress import Advance
from pointgap.inference.sampling.ghmc import Chain, ChainState
from pointgap.inference.sampling.sampler import Settings
from pointgap.inference.structural.accuracy import largest_error, shifts
from pointgap.inference.structural.conditioning import settled
from pointgap.inference.structural.mode import BOUND, Mode
from pointgap.inference.structural.solver.propagation import Approximation, nearby
from pointgap.inference.structural.solver.score import information, score
from pointgap.observations.arrays import Floats

# The steps of a chain of 1,000 draws: the more observations, the dearer, and the less they matter.
_WORK, _FEWEST_STEPS, _MOST_STEPS = 2e5, 60, 300
_THIN, _WARMUP_STEPS, _METRICS, _MEASURED = 4, 0.6, 4, 5


class Sample(NamedTuple):
    """Each array is chain by draw."""

    variables: dict[str, Floats]
    """By their names in the posterior."""
    acceptance: Floats
    error: float
    """See `largest_error`."""


class _Run(NamedTuple):
    points: Floats
    coefficients: Floats
    acceptance: Floats
    shifts: list[Floats]


def _state(result: Approximation, point: Floats) -> ChainState[Approximation]:
    log_density, gradient = result.log_evidence - float(point @ point) / 2, score(result, point)
    result.fit.release()
    return ChainState(point, log_density, gradient - point, min(result.mismatch, 2.0), result)


def _evaluate(point: Floats, old: ChainState[Approximation]) -> ChainState[Approximation]:
    rows = old.payload.fit.rows
    if not np.abs(point).max() < 2 * BOUND:
        return old._replace(log_density=-np.inf)
    system = rows.system(rows.model.values_at(point))
    try:
        # The evidence errs by a sum over the sites, and sweeps cost little where those are few.
        tolerance, sweeps = 0.05 + len(rows) / 750, min(2 + 600 // len(rows), 8)
        with np.errstate(all="ignore"):
            return _state(nearby(old.payload, system, tolerance, sweeps, keep=True), point)
    except np.linalg.LinAlgError:
        return old._replace(log_density=-np.inf)


def _refreshed(result: Approximation, point: Floats) -> Approximation:
    rows = result.fit.rows
    return nearby(result, rows.system(rows.model.values_at(point)), 0.1, 3, keep=True)


def _warmed_up(
    mode: Mode, steps: int, rng: np.random.Generator, tick: Callable[[], object]
) -> Chain[Approximation]:
    """Return a chain whose mass is the information averaged over the points that it has seen."""
    precisions = [mode.precision]
    start = _state(_refreshed(mode.approximation, mode.point), mode.point)
    chain = Chain(_evaluate, start, mode.precision, rng)
    for stage in range(_METRICS + 1):
        for _ in range(steps // (_METRICS + 1)):
            chain.tune(0.3 / (stage + 1))
            tick()
        if stage < _METRICS:
            point = chain.state.point
            curvature = information(_refreshed(chain.state.payload, point), point)
            precisions.append(curvature + np.eye(len(point)))
            chain.set_mass(np.mean(precisions, axis=0))
    return chain


def _run(
    tuned: Chain[Approximation],
    edges: list[int],
    tick: Callable[[], object],
    rng: np.random.Generator,
) -> _Run:
    """Run one chain. The draws between two `edges` share a state."""
    chain, points, coefficients, acceptance = tuned.branch(rng), [], [], []
    found, every = [], max((len(edges) - 1) // _MEASURED, 1)
    for place, (first, stop) in enumerate(pairwise(edges), 1):
        acceptance.append(np.mean([chain.step() for _ in range(_THIN)]))
        points.append(chain.state.point)
        coefficients.append(chain.state.payload.fit.draw_coefficients(stop - first, rng))
        if place % every == 0:
            state = chain.state
            found.append(
                shifts(settled(state.payload), state.payload.fit.rows.model.values_at(state.point))
            )
        tick()
    repeated = (np.repeat(each, np.diff(edges), axis=0) for each in (points, acceptance))
    return _Run(next(repeated), np.vstack(coefficients), next(repeated), found)


def _runs(mode: Mode, settings: Settings, rng: np.random.Generator, advance: Advance) -> list[_Run]:
    draws, result = settings.draws, mode.approximation
    if not len(mode.point):
        found, points = [shifts(result, result.fit.rows.model.fixed)], np.zeros((draws, 0))
        drawn = (result.fit.draw_coefficients(draws, rng) for _ in range(settings.chains))
        return [_Run(points, coefficients, np.ones(draws), found) for coefficients in drawn]
    work = _WORK * (1 + result.fit.rows.model.is_joint)
    steps = np.clip(work / len(result.fit.rows), _FEWEST_STEPS, _MOST_STEPS)
    kept = min(max(int(steps * draws / 1000 / _THIN), 4), draws)
    warmup = max(int(_WARMUP_STEPS * steps * settings.tune / 500), _METRICS + 1)
    done, total = count(1), warmup + _THIN * kept * settings.chains
    tuned = _warmed_up(mode, warmup, rng, lambda: advance(next(done) / total))
    edges, done = np.linspace(0, draws, kept + 1).round().astype(int), count(warmup, _THIN)
    run = partial(_run, tuned, edges.tolist(), lambda: advance(next(done) / total))
    return list(in_threads(run, rng.spawn(settings.chains), settings.cores))


def sample(mode: Mode, settings: Settings, rng: np.random.Generator, advance: Advance) -> Sample:
    """Warm one chain up from the mode, and let the others branch from it."""
    model, runs = mode.approximation.fit.rows.model, _runs(mode, settings, rng, advance)
    points, coefficients, acceptance, found = map(np.array, zip(*runs, strict=True))
    named = model.unpacked(coefficients)
    for column, ((index, name), quantile) in enumerate(model.quantiles.items()):
        distinct, which = np.unique(points[..., column], return_inverse=True)
        named[index][name] = np.array([*map(quantile, distinct.tolist())])[which]
    variables = {
        member.prefix + name: values
        for member, own in zip(model.members, named, strict=True)
        for name, values in own.items()
    }
    return Sample(variables, acceptance, largest_error([each for own in found for each in own]))
