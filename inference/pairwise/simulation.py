"""Runs of the Metropolis sampler long enough to forget their start."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pointgap.inference.markov.chains import Chains
from pointgap.inference.markov.sampler import Sampler, no_moves
from pointgap.models.markov.conditional import NO_TABLE, Conditional
from pointgap.models.pairwise.model import PairwiseModel, neighbourhood_of
from pointgap.models.pairwise.process import Pairwise
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import warn
from pointgap.observations.events import Events, events_after_start, timeline_of
from pointgap.observations.limits import refuse_too_many

_PILOT_POINTS, _MOST_CROWDING, _STALLED = 30, 100, 300


def births_offered(law: Conditional) -> float:
    """Return about β times the hidden time, in proportion to which the moves must grow."""
    return float(min(law.pairs.beta * law.hidden_before[-1], _MOST_CROWDING * law.expected) + 5)


def relaxation(
    around: PairwiseModel, params: Mapping[str, float], rng: np.random.Generator, warns: bool = True
) -> float:
    """Return the moves, per birth offered, over which correlations fall by a factor e.

    The process is local, so a short record at the highest β tells it.
    """
    flat = replace(around, pairs=around.pairs._replace(trend=NO_TABLE))
    rate = flat.whole(params).expected / flat.length
    length = max(_PILOT_POINTS / rate, min(4 * around.pairs.radius, flat.length)) if rate else 1.0
    law, sampler = flat.law_on(np.array([[0.0, length]]), np.zeros(0), params), Sampler()
    moves = Chains(law, sampler, rng).relaxation()
    if warns and moves > _STALLED * sampler.sweep(law):
        warn(
            "The events are packed so tightly that the sampler hardly moves them, so the result "
            "may be wrong. A regular renewal process may describe them as well."
        )
    return moves / births_offered(law)


def run_for(law: Conditional, hidden: Floats, moves: float, rng: np.random.Generator) -> Floats:
    """Return the points after so many moves."""
    refuse_too_many(10 * law.expected, "The sampler", "Check the span and the unit of beta.")
    calls = math.ceil(moves / max(2e7, 20 * law.expected))  # Short calls can be interrupted.
    for _ in range(calls):
        hidden = Sampler().draw(law, hidden, moves / calls, 1, no_moves(), rng)[1]
    return hidden


def whole_record(law: Conditional, slowness: float, rng: np.random.Generator) -> Floats:
    """Run from the empty record, until under 10⁻⁵ of an event is left of that start."""
    moves = slowness * births_offered(law) * (12 + np.log1p(law.expected))
    return run_for(law, np.zeros(0), moves, rng)


def simulate(empty: Events, process: Pairwise, rng: np.random.Generator) -> Events:
    """Return a complete record; all parameters are fixed."""
    around = neighbourhood_of(empty, process)
    times = whole_record(around.whole({}), relaxation(around, {}, rng), rng)
    return events_after_start(timeline_of(empty), times)
