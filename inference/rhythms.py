"""The calendar terms that are worth trying on a record of events."""

from collections.abc import Collection
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pointgap.inference.bound import PER_PARAMETER
from pointgap.inference.calendar_renewal.likelihood import CalendarLikelihood
from pointgap.models.renewal.process import Renewal
from pointgap.observations.cycles import CYCLES, cycles_in, gain_from, imbalance
from pointgap.observations.events import Events, timeline_of

_TERMS: dict[str, tuple[dict[str, Any], int, str]] = {
    "hour": ({"hour": True}, 23, "the hour"),
    "weekday": ({"weekday": True}, 6, "the weekday"),
    "season": ({"harmonics": 2}, 4, "the season"),
}
"""By cycle: its argument, its number of parameters, and its name in a sentence."""


class Rhythm(NamedTuple):
    """Some cycles, with coefficients from a Poisson regression."""

    switches: dict[str, Any]
    coefficients: dict[str, Any]
    size: int
    """The number of parameters."""
    words: str
    objection: str
    """If a cycle is left out that the gaps need."""


def _rhythm(data: Events, cycles: Collection[str], needed: Collection[str]) -> Rhythm:
    switches = {name: on for cycle in cycles for name, on in _TERMS[cycle][0].items()}
    coefficients = (
        CalendarLikelihood(data, Renewal("exponential", **switches)).poisson_start()
        if cycles
        else {}
    )
    followed, lacking = (
        " and ".join(_TERMS[cycle][2] for cycle in own)
        for own in (cycles, [cycle for cycle in needed if cycle not in cycles])
    )
    return Rhythm(
        switches,
        {name: np.asarray(own) for name, own in coefficients.items()},
        sum(_TERMS[cycle][1] for cycle in cycles),
        followed and f", at a rate that follows {followed}",
        lacking and f"the gaps depend on {lacking}, which it ignores",
    )


@lru_cache(1)
def rhythms(data: Events) -> list[Rhythm]:
    """Return a steady rate, and one with the cycles that pay their way or bias a fill."""
    line = timeline_of(data)
    needed = [cycle for cycle in CYCLES if imbalance(line, cycle)]
    shown = [
        cycle
        for cycle in CYCLES
        if cycle in needed or gain_from(line, cycle) > PER_PARAMETER * _TERMS[cycle][1]
    ]
    shown = [cycle for cycle in shown if cycle in cycles_in(line, "rate")]
    return [_rhythm(data, cycles, needed) for cycles in ([], shown)[: 1 + bool(shown)]]
