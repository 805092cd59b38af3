"""The structural model, which is offered for any record."""

from collections.abc import Iterator

import numpy as np

from pointgap.inference.bound import Candidate
from pointgap.inference.structural.estimation import fixed_at_mode
from pointgap.inference.structural.mode import find_mode
from pointgap.models.hawkes.model import kernels_for
from pointgap.models.structural.process import StructuralCox, binned_record, models_of
from pointgap.observations.counts import Counts, histogram_of
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.gap_bins import gap_after_burst
from pointgap.observations.limits import MOST_STRUCTURAL_BINS

_FEWEST = 4
_CYCLES = {"hour": "the hour", "weekday": "the weekday", "harmonics": "the season"}


def candidates(data: Events | Counts) -> Iterator[Candidate]:
    """Yield it, scored by Laplace's approximation to its marginal likelihood."""
    if isinstance(data, Events) and len(data) < _FEWEST and not timeline_of(data).is_mostly_tied:
        return
    counts = binned_record(data, process := StructuralCox())
    if len(counts) > MOST_STRUCTURAL_BINS and not len(histogram_of(counts).totals):
        return  # The paper's model can take those.
    (model,), histogram = models_of(counts, process), histogram_of(counts)
    mode = find_mode(model, tolerance=0.2)
    occam = -(mode.point @ mode.point + np.linalg.slogdet(mode.precision)[1]) / 2
    score, fitted, objection = mode.approximation.log_evidence + occam, None, ""
    if isinstance(data, Events):
        score, fitted = score + histogram.log_placements.sum(), fixed_at_mode(mode)
        if timeline_of(data).ends_are_events:  # The others take the first as given.
            score -= np.log(len(data) / data.exposure)
        if "omori" in kernels_for(data) and gap_after_burst(timeline_of(data)) is not None:
            objection = "a gap follows a great burst, whose slow decay it does not know"
    cycles = [_CYCLES[term.name] for term in model.members[0].terms if term.name in _CYCLES]
    finding = "the rate may rise and fall"
    if len(histogram.totals):
        finding = "the totals of some gaps are known"
    elif cycles:
        finding += f", and may follow {' and '.join(cycles)}"
    yield Candidate(process, float(score), "cox", finding, fitted, objection=objection)
