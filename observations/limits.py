"""Sizes past which pointgap refuses at once, and does not run out of memory."""

from pointgap.observations.errors import DataError

MOST_EVENTS = 100_000_000
"""Simulated or imputed events held in memory at once."""


def refuse_too_many_events(count: float, holder: str, remedy: str) -> None:
    """Raise if `count` events are more than may be held."""
    if not count <= MOST_EVENTS:
        raise DataError(
            f"{holder} would hold about {count:.2g} events, past the limit of "
            f"{MOST_EVENTS:,}. {remedy}"
        )
