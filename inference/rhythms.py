"""The calendar terms that are worth trying on a record of events, whatever the process."""

from collections.abc import Collection
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pointgap.inference.bound import PER_PARAMETER
from pointgap.models.design.formula import Formula
from pointgap.models.design.rate_factor import factor_on
from pointgap.observations.cycles import CYCLES, cycles_in, gain_from, imbalance
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.timeline import Timeline

_SWITCHES = {"hour": True, "weekday": True, "season": 2}
_SIZES = {"hour": 23, "weekday": 6, "season": 4}


class Rhythm(NamedTuple):
    """Some cycles, with coefficients from a Poisson regression."""

    switches: dict[str, Any]
    coefficients: dict[str, Any]
    size: int
    """The number of parameters."""
    words: str
    objection: str
    """If a cycle is left out that the gaps need."""


@lru_cache(1)
def rhythms(data: Events) -> list[Rhythm]:
    """Return a steady rate, and one with the cycles that pay their way or bias a fill."""
    line = timeline_of(data)
    needed = [cycle for cycle in CYCLES if imbalance(line, cycle)]
    shown = [
        cycle
        for cycle in cycles_in(line, "rate")
        if cycle in needed or gain_from(line, cycle) > PER_PARAMETER * _SIZES[cycle]
    ]
    steady = _rhythm(line, [], needed)
    return [steady, _rhythm(line, shown, needed)] if shown else [steady]


def _rhythm(line: Timeline, cycles: Collection[str], needed: Collection[str]) -> Rhythm:
    switches = {CYCLES[cycle].term: _SWITCHES[cycle] for cycle in cycles}
    followed = " and ".join(f"the {cycle}" for cycle in cycles)
    ignored = " and ".join(f"the {cycle}" for cycle in needed if cycle not in cycles)
    return Rhythm(
        switches,
        _coefficients(line, switches) if cycles else {},
        sum(_SIZES[cycle] for cycle in cycles),
        f", at a rate that follows {followed}" if followed else "",
        f"the gaps depend on {ignored}, which it ignores" if ignored else "",
    )


def _coefficients(line: Timeline, switches: dict[str, Any]) -> dict[str, Any]:
    factor = factor_on(line, Formula(switches, {}, {}))
    opens_the_span = line.ends_are_events and line.times[0] <= line.span[0]
    times = line.placed_times[1:] if opens_the_span else line.placed_times
    counts = np.bincount(factor.kinds[factor.cell_of(times)], minlength=len(factor.lengths))
    watched = factor.time_in(line.since_start(line.windows))
    return factor.poisson_regression(counts.astype(np.float64), watched)
