"""What may make an estimate or a posterior doubtful."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from pointgap.inference.execution.threads import in_threads
from pointgap.inference.optimisation.maximise import Peak
from pointgap.inference.predictions import Values, rows_of
from pointgap.inference.renewal.objective import RIVAL, Objective
from pointgap.models.renewal.laws import CLOCKWORK_SPREAD
from pointgap.models.renewal.layout import Layout
from pointgap.models.renewal.likelihood import evaluate, warn_if_unresolved
from pointgap.observations.errors import DataError, counted, warn

_DRAWS_VERIFIED, _VERIFIED_IF_COSTLY, _CONFLICT = 50, 8, 10.0


def require_an_event(layout: Layout) -> None:
    """Refuse to estimate from a record in which nothing was seen."""
    if layout.event_count == 0:
        raise DataError(
            "No event was seen, so the likelihood is greatest at an event rate of 0. "
            "pg.fit gives a posterior, which bounds the rate."
        )


def has_too_few_events(objective: Objective) -> bool:
    """Say whether the record cannot tell the free parameters: one needs an event, two need four."""
    return objective.layout.event_count < (4 if objective.axes.all() else 1)


def warn_if_too_few_events(objective: Objective) -> bool:
    """Warn that an estimate means little, if so, and return whether it does."""
    if is_few := has_too_few_events(objective):
        seen = counted(objective.layout.event_count, "event")
        warn(f"Two parameters cannot be learnt from {seen}. Fix one, or use pg.fit.")
    return is_few


def warn_of_rhythm(objective: Objective, peaks: list[Peak], consequence: str) -> None:
    """Warn of what very regular events do to the likelihood."""
    if objective.layout.is_clockwork and objective.axes[1]:
        warn(
            f"The complete intervals are all equal, so the record cannot tell "
            f"{objective.law.form}. Their spread is kept above {CLOCKWORK_SPREAD:.1%} of the mean."
        )
    if len(rivals := [peak for peak in peaks if peak.value > peaks[0].value - RIVAL]) > 1:
        rates = ", ".join(f"{objective.reported(peak.point)['event_rate']:.5g}" for peak in rivals)
        warn(
            f"The likelihood has several peaks, at event rates {rates}: the events are regular, "
            f"and more than one whole number of them fits in the gaps. {consequence}"
        )


def warn_of_misfit(objective: Objective, event_rate: float) -> None:
    """Warn if the fitted law's long-run rate is nowhere near the record's own."""
    seen = 1 / objective.layout.typical
    if objective.layout.event_count >= 30 and objective.axes[0] and not 0.2 < event_rate / seen < 5:
        warn(
            f"The fitted event_rate is {event_rate:.3g}, but events were seen at a rate of "
            f"{seen:.3g}. The law's far tail decides it, and the record does not show that. Look "
            "for near-duplicate times, or try another family."
        )


def warn_if_vague(objective: Objective, peaks: list[Peak]) -> None:
    """Warn if the record leaves much of the posterior to the prior."""
    count = objective.layout.event_count
    if not peaks or (np.diag(peaks[0].covariance) > 1.5**2).any() or count < 2:
        warn(
            f"With {counted(count, 'event')} in these windows the record says little about the "
            "intervals: the prior decides much of the posterior. Give priors that you believe."
        )


def rows_to_verify(posterior: xr.Dataset, names: Sequence[str], count: int) -> list[Values]:
    """Return so many draws, and those where a parameter is most extreme."""
    draws = rows_of(posterior, names)
    rows = set(np.linspace(0, len(draws) - 1, count, dtype=int))
    for name in names:
        values = posterior[name].to_numpy().reshape(len(draws), -1)
        rows |= {values.min(axis=1).argmin(), values.max(axis=1).argmax()}
    return [draws[row] for row in rows]


def verify_posterior(
    objective: Objective, posterior: xr.Dataset, peaks: list[Peak], cores: int | None
) -> None:
    """Check the likelihood, and its accuracy, where the chains went."""
    names = [name for name in objective.law.standard if name not in objective.fixed]
    draws = rows_to_verify(
        posterior, names, _VERIFIED_IF_COSTLY if objective.layout.is_costly else _DRAWS_VERIFIED
    )
    at = partial(evaluate, objective.layout, objective.law)
    results = list(in_threads(at, ({**objective.fixed, **free} for free in draws), cores))
    warn_if_unresolved(max(result.error for result in results), "at some draws of the posterior")
    shortfall = peaks[0].value - max(result.terms.sum() for result in results) if peaks else 0
    if shortfall > _CONFLICT:
        best = ", ".join(
            f"{n}={value:.4g}" for n, value in objective.params(peaks[0].point).items()
        )
        warn(
            "The priors conflict with the record, whose log likelihood is higher by "
            f"{shortfall:.0f} at {best}. Check their unit of time."
        )
    else:
        warn_of_misfit(objective, float(posterior["event_rate"].median()))
