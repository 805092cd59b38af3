"""Sets of stretches of time, as arrays with a row (start, end) each."""

from typing import Any, NamedTuple

import numpy as np

from pointgap.observations.arrays import Bools, Instants
from pointgap.observations.clock import Clock
from pointgap.observations.errors import DataError

_GAPS_SHOWN = 5


class Bounds(NamedTuple):
    """Stretches as the user gave them."""

    instants: Instants
    whole_day: Bools
    """Which ends were dates. A day includes the midnight that starts it, and not the next."""

    def as_closed(self, clock: Clock) -> Instants:
        """Return the first and last instant that each stretch holds, as a window."""
        return clock.unrank(clock.rank(self.instants) - self.whole_day * [0, 1])

    def as_open(self, clock: Clock) -> Instants:
        """Return the first and last instant that each stretch holds, as a gap."""
        return clock.unrank(clock.rank(self.instants) + np.array([1, -1]) - self.whole_day * [1, 0])


def read_bounds(clock: Clock, pairs: list[tuple[Any, Any]], name: str) -> Bounds:
    """Check (start, end) pairs and put them on the clock."""
    instants = clock.unrank(np.zeros((len(pairs), 2), np.int64))
    whole_day = np.zeros((len(pairs), 2), bool)
    for row, pair in enumerate(pairs):
        where = f"{name}[{row}]" if name.endswith("s") else name
        for side in range(2):
            instants[row, side], whole_day[row, side] = clock.bound(pair[side], where, side == 1)
        start, end = instants[row]
        if end < start or (end == start and whole_day[row, 1]):
            raise DataError(
                f"{where} is reversed: it starts at {pair[0]} and ends at {pair[1]}. "
                "Give the earlier time first."
            )
    return Bounds(instants, whole_day)


def merged(stretches: Instants) -> Instants:
    """Sort stretches, and join those that touch or overlap."""
    if len(stretches) == 0:
        return stretches
    starts, ends = stretches[np.argsort(stretches[:, 0])].T
    reach = np.maximum.accumulate(ends)
    is_first = np.append(True, starts[1:] > reach[:-1])
    return np.column_stack([starts[is_first], reach[np.append(is_first[1:], True)]])


def between(stretches: Instants, span: Instants) -> Instants:
    """Return what sorted, separate stretches leave of the span, empty remains included."""
    edges = np.concatenate([span[:1], stretches.ravel(), span[1:]])
    return np.asarray(np.clip(edges, span[0], span[1]).reshape(-1, 2))


def with_length(stretches: Instants) -> Instants:
    """Drop the stretches that are a single instant."""
    return np.asarray(stretches[stretches[:, 1] > stretches[:, 0]])


def holds(stretches: Instants, times: Instants) -> Bools:
    """Say which times lie in one of the stretches, ends included."""
    ordered = merged(stretches[stretches[:, 1] >= stretches[:, 0]])
    started = np.searchsorted(ordered[:, 0], times, side="right")
    return np.asarray(started > np.searchsorted(ordered[:, 1], times, side="left"))


def gap_lines(gaps: list[tuple[Any, Any]]) -> list[str]:
    """Return a line for each of the first few gaps."""
    more = [f"and {len(gaps) - _GAPS_SHOWN} more gaps"] if len(gaps) > _GAPS_SHOWN else []
    return [*(f"gap from {start} to {end}" for start, end in gaps[:_GAPS_SHOWN]), *more]
