"""Warnings that maximum likelihood and the posterior share."""

from pointgap.inference.maximise import Peak
from pointgap.inference.renewal.surface import Surface
from pointgap.models.renewal.laws import CLOCKWORK_SPREAD
from pointgap.observations.errors import warn


def has_too_few_events(surface: Surface) -> bool:
    """Say whether the record cannot tell the free parameters: one needs an event, two need four."""
    return surface.layout.event_count < (4 if surface.axes.all() else 1)


def warn_of_rhythm(surface: Surface, peaks: list[Peak], consequence: str) -> None:
    """Warn of what very regular events do to the likelihood."""
    if surface.layout.is_clockwork and surface.axes[1]:
        warn(
            f"The complete intervals are all equal, so the record cannot tell {surface.law.form}. "
            f"Their spread is kept above {CLOCKWORK_SPREAD:.1%} of the mean."
        )
    if len(peaks) > 1:
        rates = ", ".join(f"{surface.reported(peak.point)['event_rate']:.5g}" for peak in peaks)
        warn(
            f"The likelihood has several peaks, at event rates {rates}: the events are regular, "
            f"and more than one whole number of them fits in the gaps. {consequence}"
        )
