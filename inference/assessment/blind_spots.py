"""Warn where a model cannot tell the rate in the gaps from the rate elsewhere."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pointgap.inference.bound import BoundModel
from pointgap.inference.processes import rebind
from pointgap.models.process import Process
from pointgap.observations.counts import Counts, histogram_of
from pointgap.observations.cycles import CYCLES, imbalance
from pointgap.observations.errors import warn
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.gap_bins import blurred_gap, gap_after_burst
from pointgap.observations.reports import are_reports

_WORDS = {
    "hour": ("hours of the day", "hour=True"),
    "weekday": ("days of the week", "weekday=True"),
    "season": ("times of the year", "harmonics=2"),
}
_MOST_SERIES = 20


def _blind_spot(
    given: Events | Counts, taken: Events | Counts, process: Process, where: str
) -> str | None:
    model = rebind(taken, process)
    followed = model.cycles if model.has(BoundModel.sample_posterior) else CYCLES
    contents = timeline_of(given) if isinstance(given, Events) else histogram_of(given)
    is_binned = isinstance(given, Events) and isinstance(taken, Counts)
    for name in [each for each in CYCLES if each not in followed]:
        if found := imbalance(contents, name):
            slots, option = _WORDS[name]
            start, end = given.gaps[found.gap or 0]
            which = (
                f"The gaps{where} fall"
                if found.gap is None
                else f"The gap{where} from {start} to {end} falls"
            )
            when = (
                "that were never watched"
                if np.isnan(found.ratio)
                else f"when events are {found.ratio:.2g} times as frequent as on average"
            )
            return (
                f"{which} at {slots} {when}, and this model has one rate for all of them. So the "
                f"number missed {'may be' if np.isnan(found.ratio) else 'is'} biased. Give {option}"
                f"{' and a width= that shows it' * is_binned}, or use pg.StructuralCox()."
            )
    if isinstance(given, Events) and isinstance(taken, Counts):
        gap = blurred_gap(timeline_of(given), histogram_of(taken))
        if gap is not None:
            return (
                f"The gap{where} from {given.gaps[gap][0]} to {given.gaps[gap][1]} lies in bins of "
                f"{histogram_of(taken).width}, too wide to follow the rate there. So the number "
                "missed is biased. Give a narrower width=, or for a cascade use pg.Hawkes."
            )
        if (gap := gap_after_burst(timeline_of(given))) is not None:
            return (
                f"The gap{where} from {given.gaps[gap][0]} to {given.gaps[gap][1]} follows a great "
                "burst, whose slow decay this model does not know. So the number missed is likely "
                "too low. For a cascade use pg.Hawkes."
            )
    return None


def warn_of_blind_spots(given: Any, taken: Any, process: Process) -> None:
    """Take the record, or many, as the user has it and as the process took it."""
    if are_reports(given):
        return
    records = {"": (given, taken)}
    if isinstance(given, Mapping):
        names = sorted(given, key=lambda name: -len(given[name]))[:_MOST_SERIES]
        records = {f" in series {name!r}": (given[name], taken[name]) for name in names}
    for where, (own, as_taken) in records.items():
        if message := _blind_spot(own, as_taken, process, where):
            warn(message)
            return
