"""Read the times that `pg.papangelou` and `pg.conditional_logpdf` are given."""

from typing import Any

import numpy as np
import pandas as pd

from pointgap.observations.arrays import Floats
from pointgap.observations.errors import DataError
from pointgap.observations.parsing import parse_times
from pointgap.observations.timeline import Timeline


def times_in_span(line: Timeline, values: Any, name: str) -> Floats:
    """Return the user's times, measured from the start of the record, which must hold them."""
    parsed, clock = parse_times(values, name), line.clock
    if len(parsed) == 0:
        return np.zeros(0)
    # The clock's own checks on kind and zone need to see only one of them.
    first = clock.bound(parsed[:1].tolist()[0], f"{name}[0]", is_end=False)[0]
    if isinstance(parsed, pd.DatetimeIndex) and not parsed.tz and clock.present(line.span).tz:
        instants = np.array([clock.bound(t, name, is_end=False)[0] for t in parsed], first.dtype)
    else:
        instants = clock.store(parsed)
    outside = (instants < line.span[0]) | (instants > line.span[1])
    if outside.any():
        row = int(outside.argmax())
        raise DataError(
            f"{name}[{row}] is {parsed[row]}, outside the record, which runs from "
            f"{clock.show(line.span[0])} to {clock.show(line.span[1])}. To look beyond it, give "
            "the record a longer span=."
        )
    return line.since_start(instants)


def in_gaps(line: Timeline, times: Floats) -> Any:
    """Say which of these times from the record's start lie strictly inside a gap."""
    starts, ends = line.since_start(line.gaps).T
    return np.searchsorted(starts, times, side="left") > np.searchsorted(ends, times, side="right")


def hidden_points(line: Timeline, values: Any) -> Floats:
    """Return the user's hidden points in order, having checked that they could be."""
    times = times_in_span(line, values, "hidden")
    order = np.argsort(times, kind="stable")
    repeats = np.zeros(len(times), bool)
    repeats[order[1:]] = np.diff(times[order]) == 0
    for is_bad, fault in ((~in_gaps(line, times), "is not inside a gap"), (repeats, "is a repeat")):
        if is_bad.any():
            row = int(is_bad.argmax())
            shown = line.clock.show(line.clock.after(line.span[0], times[row]))
            raise DataError(
                f"hidden[{row}], at {shown}, {fault}. Hidden points are distinct, and lie in the "
                "record's .gaps."
            )
    return times[order]
