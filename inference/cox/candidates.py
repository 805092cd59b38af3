"""The paper's Cox process, which is offered for counts."""

from collections.abc import Iterator

import numpy as np

from pointgap.inference.bound import PER_PARAMETER, Candidate
from pointgap.inference.cox.estimation import maximum_likelihood
from pointgap.models.cox.process import LogGaussianCox
from pointgap.models.structural.series import Series, extrapolations
from pointgap.observations.counts import Counts, histogram_of
from pointgap.observations.events import Events
from pointgap.observations.limits import MOST_STRUCTURAL_BINS

_FEWEST_BINS, _MOST_BINS = 30, 3000


def candidates(data: Events | Counts) -> Iterator[Candidate]:
    """Yield it, unless the record is too short to tell it from the structural model, or long.

    That model contains it and is safer, so here a parameter costs as in Schwarz's criterion, and
    two more are charged. Past that model's limit it is the only one, and needs no score.
    """
    if not isinstance(data, Counts):
        return
    histogram, process = histogram_of(data), LogGaussianCox()
    if len(data) > MOST_STRUCTURAL_BINS:
        yield Candidate(process, 0.0, "cox", "the bins are too many for StructuralCox")
        return
    if not (_FEWEST_BINS <= len(histogram.observed) <= _MOST_BINS and histogram.total):
        return
    found = maximum_likelihood(data, process, np.random.default_rng(0))
    cost = max(PER_PARAMETER, np.log(len(histogram.observed)) / 2) * (found.estimated + 2)
    unlike = extrapolations(Series(histogram), np.zeros(len(data), bool)).values()
    yield Candidate(
        process,
        found.loglik - cost,
        "cox",
        "the counts vary in short spells around a steady pattern",
        objection=next((each.reason for each in unlike if each.reason), ""),
    )
