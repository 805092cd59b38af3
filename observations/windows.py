"""Sets of stretches of time, as arrays with a row (start, end) each."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pointgap.observations.arrays import Bools, Instants
from pointgap.observations.clock import Clock, NumberClock
from pointgap.observations.errors import DataError
from pointgap.observations.limits import MOST_GAPS

_GAPS_SHOWN, _FEW = 5, 4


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


def refuse_too_many_gaps(count: int) -> None:
    """Raise if a record would have more gaps than may be held."""
    if count > MOST_GAPS:
        raise DataError(
            f"The record would have {count:,} gaps, past the limit of {MOST_GAPS:,}. Join those "
            "that lie close together, or split the record."
        )


def _all_at_once(clock: Clock, pairs: list[tuple[Any, Any]]) -> Instants | None:
    """Return the stretches if all are in order and of the clock's own kind, which is quick."""
    ends = [end for pair in pairs for end in pair]
    kinds = set(map(type, ends))
    with suppress(OverflowError, ValueError):
        if isinstance(clock, NumberClock):
            times = np.array(ends, float) if kinds <= {int, float, np.float64, np.int64} else None
        else:
            times = pd.DatetimeIndex(ends) if kinds == {pd.Timestamp} else None
            shown = clock.present(clock.unrank(np.zeros(0, np.int64)))
            times = times if times is not None and times.dtype == shown.dtype else None
        if times is not None:
            instants = clock.store(times).reshape(-1, 2)
            if np.isfinite(instants).all() and (instants[:, 0] <= instants[:, 1]).all():
                return instants
    return None


def read_bounds(clock: Clock, pairs: list[tuple[Any, Any]], name: str) -> Bounds:
    """Check (start, end) pairs and put them on the clock."""
    whole_day = np.zeros((len(pairs), 2), bool)
    if len(pairs) > _FEW and (instants := _all_at_once(clock, pairs)) is not None:
        return Bounds(instants, whole_day)
    instants = clock.unrank(np.zeros((len(pairs), 2), np.int64))
    for row, pair in enumerate(pairs):
        where = f"{name}[{row}]" if name.endswith("s") else name
        try:
            for side in range(2):
                instants[row, side], whole_day[row, side] = clock.bound(pair[side], where, side > 0)
        except OverflowError:
            raise DataError(
                f"{where}, from {pair[0]!s:.40} to {pair[1]!s:.40}, is beyond what the record's "
                "times can hold (with nanoseconds, 1678 to 2261). Look for a mistyped value."
            ) from None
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
    if len(stretches) <= _FEW:  # Comparing is then quicker than searching.
        is_held = np.zeros(np.shape(times), bool)
        for start, end in stretches:
            is_held |= (start <= times) & (times <= end)
        return is_held
    ordered = merged(stretches[stretches[:, 1] >= stretches[:, 0]])
    started = np.searchsorted(ordered[:, 0], times, side="right")
    return np.asarray(started > np.searchsorted(ordered[:, 1], times, side="left"))


def gap_lines(gaps: list[tuple[Any, Any]]) -> list[str]:
    """Return a line for each of the first few gaps."""
    more = [f"and {len(gaps) - _GAPS_SHOWN} more gaps"] if len(gaps) > _GAPS_SHOWN else []
    return [*(f"gap from {start} to {end}" for start, end in gaps[:_GAPS_SHOWN]), *more]
