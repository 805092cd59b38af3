"""Offer correlated intervals to the choice, but only where a glance shows that they may win."""

from collections.abc import Iterator

import numpy as np

from pointgap.inference.bound import PER_PARAMETER, Candidate
from pointgap.inference.correlated.estimation import (
    fixed_at,
    loglik_with_error,
    rough_peak,
    values_at,
)
from pointgap.inference.rhythms import rhythms
from pointgap.models.correlated.model import CorrelatedModel
from pointgap.models.correlated.process import CorrelatedIntervals, law_at
from pointgap.models.correlated.scores import SCORES
from pointgap.models.parameter_space import ParameterSpace
from pointgap.observations.events import Events, timeline_of

_FEWEST_INTERVALS, _CLEAR_GAIN = 20, 6.0  # Independent intervals gain that under 1 time in 1,000.
_REGULAR = 0.8
"""The sd of a log interval given those before it. A Hawkes or Cox process has Poisson's 1.28."""
_MOST_HIDDEN, _MOST_MISSED, _QUICK_STEPS = 0.7, 20_000, 200_000


def _shows_memory(model: CorrelatedModel) -> bool:
    """Say whether the intervals are clearly correlated, and too regular for a varying rate."""
    whole = model.layout.complete
    if len(whole) < _FEWEST_INTERVALS or whole.min() <= 0 or model.layout.is_clockwork:
        return False
    pacf, gains = (each[: model.order] for each in model.sample_pacf)
    spread = np.log(whole).std() * np.sqrt(np.prod(1 - pacf**2))
    return bool(np.sum(gains - PER_PARAMETER) > _CLEAR_GAIN and spread < _REGULAR)


def _objection(data: Events, model: CorrelatedModel) -> str:
    hidden = model.record.hidden
    if hidden > min(_MOST_HIDDEN * (hidden + data.exposure), _MOST_MISSED * model.layout.typical):
        return "the gaps hid too much for its chains"
    return rhythms(data)[0].objection


def candidates(data: Events) -> Iterator[Candidate]:
    """Yield the law that suits the whole intervals best, at the order that they suit."""
    line = timeline_of(data)
    if line.is_mostly_tied or not _shows_memory(
        glance := CorrelatedModel(line, CorrelatedIntervals())
    ):
        return
    fits = []
    for family in [name for name in SCORES if name != "exponential"]:
        model = CorrelatedModel(line, CorrelatedIntervals(family, glance.order))
        space = ParameterSpace(model.parameters, is_flat=True)
        peak = rough_peak(model, space)
        fits.append((np.nan_to_num(peak.value, nan=-np.inf), model, values_at(space, peak.point)))
    _, model, values = max(fits, key=lambda each: each[0])
    fitted = fixed_at(model, values)
    loglik = loglik_with_error(model, law_at(fitted, {}), _QUICK_STEPS)[0]
    yield Candidate(
        model.process,
        loglik - PER_PARAMETER * (len(model.parameters) - 1 + model.order),
        "renewal",  # Held-out totals cannot tell the two apart.
        "each wait between events depends on those before it",
        fitted,
        objection=_objection(data, model),
    )
