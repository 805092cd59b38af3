"""Which Hawkes kernels a record can afford. Asking this loads none of their samplers."""

from pointgap.observations.events import Events, timeline_of

_FEWEST, _MOST = 20, {"exponential": 100_000, "omori": 20_000}
"""Events, seen and missed. The sampler passes over all of them for each draw."""


def kernels_for(data: Events) -> list[str]:
    """Return none for few events, or for mostly tied ones."""
    line = timeline_of(data)
    if line.is_mostly_tied or len(data) < _FEWEST:
        return []
    events = len(data) * float(line.clock.elapsed(*line.span)) / line.exposure
    return [kernel for kernel, most in _MOST.items() if events <= most]
