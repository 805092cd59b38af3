"""Refuse a record that a pairwise process could not have made."""

from collections.abc import Callable

import numpy as np

from pointgap.observations.arrays import Floats
from pointgap.observations.errors import DataError
from pointgap.observations.timeline import Timeline


def require_apart(line: Timeline, radius: float, interaction: Callable[[Floats], Floats]) -> None:
    """Raise, naming them, if the interaction between two of the events is 0."""
    firsts, lag = np.arange(len(line.times) - 1), 1
    while len(firsts):
        distances = line.clock.elapsed(line.times[firsts], line.times[firsts + lag])
        firsts, distances = firsts[distances <= radius], distances[distances <= radius]
        if len(firsts) and (is_barred := interaction(distances) == 0).any():
            closest = np.where(is_barred, distances, np.inf).argmin()
            first, second = (line.clock.show(line.times[firsts[closest] + k]) for k in (0, lag))
            raise DataError(
                f"The events at {first} and {second} are {distances[closest]:.6g} apart, inside "
                f"the hard core: within the radius of {radius:.6g}, where the interaction is 0 "
                f"({is_barred.sum()} such in all). Use a radius under that distance, or "
                "'strauss', which only makes close events rare."
            )
        lag += 1
        firsts = firsts[firsts + lag < len(line.times)]


def require_allowed(line: Timeline, beta: Floats) -> None:
    """Raise, naming it, if β is 0 at one of the events."""
    if not beta.all():
        raise DataError(
            f"beta is 0 at {line.clock.show(line.times[beta.argmin()])}, where an event was seen."
        )
