"""The Hawkes processes that are offered for events."""

from collections.abc import Iterator

import numpy as np

from pointgap.inference.bound import PER_PARAMETER, Candidate
from pointgap.inference.hawkes.affordable import kernels_for
from pointgap.inference.hawkes.estimation import spliced_maximum
from pointgap.inference.rhythms import Rhythm, rhythms
from pointgap.models.hawkes.likelihood import stretches_of
from pointgap.models.hawkes.model import model_of
from pointgap.models.hawkes.process import Hawkes, arguments_of
from pointgap.models.hawkes.triggering import NOTHING_MISSED
from pointgap.observations.errors import DataError
from pointgap.observations.events import Events

_FINDINGS = {
    "exponential": "events trigger more events for a while",
    "omori": "events trigger more events for long afterwards",
}
_QUICK = {"tune": 40, "thin": 1}


def _candidate(data: Events, kernel: str, rhythm: Rhythm) -> Candidate:
    process = Hawkes(kernel, **rhythm.switches, coefficients=rhythm.coefficients or None)
    model = model_of(data, process)
    x, line = spliced_maximum(model), model.line
    own = stretches_of(model.spliced, x, NOTHING_MISSED)
    terms = own.log_intensity - own.compensator
    # Only half of a step of the grid lies after an event, as a renewal process has it too.
    ties = np.count_nonzero(np.diff(model.catalogue.times) == 0)
    size = rhythm.size + len(set(model.names) - {"mark_rate"})
    return Candidate(
        Hawkes(kernel, **rhythm.switches),
        terms[int(line.ends_are_events) :].sum() - ties * np.log(2) - PER_PARAMETER * size,
        "cascade",
        _FINDINGS[kernel] + ", and large ones trigger most" * model.is_marked + rhythm.words,
        Hawkes(**arguments_of(process, model.values(x) | model.mark_range)),
        _QUICK,
        rhythm.objection,
    )


def candidates(data: Events) -> Iterator[Candidate]:
    """Yield each kernel, fitted to the windows laid end to end."""
    for kernel in kernels_for(data):
        for rhythm in rhythms(data):
            try:
                yield _candidate(data, kernel, rhythm)
            except DataError:  # Its marks do not vary, or no parameters suit it.
                continue
