"""Warnings that maximum likelihood and the posterior share."""

from pointgap.inference.maximise import Peak
from pointgap.inference.renewal.surface import Surface
from pointgap.models.renewal.laws import CLOCKWORK_SPREAD
from pointgap.models.renewal.layout import Layout
from pointgap.observations.errors import DataError, counted, warn


def require_an_event(layout: Layout) -> None:
    """Refuse to estimate from a record in which nothing was seen."""
    if layout.event_count == 0:
        raise DataError(
            "No event was seen, so the likelihood is greatest at an event rate of 0. "
            "pg.fit gives a posterior, which bounds the rate."
        )


def has_too_few_events(surface: Surface) -> bool:
    """Say whether the record cannot tell the free parameters: one needs an event, two need four."""
    return surface.layout.event_count < (4 if surface.axes.all() else 1)


def warn_if_too_few_events(surface: Surface) -> bool:
    """Warn that an estimate means little, if so, and return whether it does."""
    if is_few := has_too_few_events(surface):
        seen = counted(surface.layout.event_count, "event")
        warn(f"Two parameters cannot be learnt from {seen}. Fix one, or use pg.fit.")
    return is_few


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


def warn_of_misfit(surface: Surface, event_rate: float) -> None:
    """Warn if the fitted law's long-run rate is nowhere near the record's own."""
    seen = 1 / surface.layout.typical
    if surface.layout.event_count >= 30 and surface.axes[0] and not 0.2 < event_rate / seen < 5:
        warn(
            f"The fitted event_rate is {event_rate:.3g}, but events were seen at a rate of "
            f"{seen:.3g}. The law's far tail decides it, and the record does not show that. Look "
            "for near-duplicate times, or try another family."
        )
