"""From a dict of records to the `Joint` process that suits them."""

from dataclasses import replace

import numpy as np

from pointgap.inference.outages import GLARING, silences_in_counts
from pointgap.inference.parallel import limiting_blas
from pointgap.inference.progress import Advance
from pointgap.inference.structural.groups import partition, relatedness, surprises_of
from pointgap.models.design.formula import AS_THE_RECORD_SUITS, Formula
from pointgap.models.structural.model import Model
from pointgap.models.structural.process import (
    Joint,
    StructuralCox,
    joint_record,
    models_of,
    parts_of,
)
from pointgap.observations.arrays import Ints
from pointgap.observations.panel import Panel, histograms_of


def outage_mean(process: StructuralCox) -> Formula:
    """Return the regression against which silences are judged: the usual terms, unshrunk."""
    mean = parts_of(process).mean
    return mean if mean.level == "mu0" else AS_THE_RECORD_SUITS


def _silences(panel: Panel, process: StructuralCox) -> Ints:
    """Return the runs of zeros that look like a dead counter, which would drag the others down."""
    rows = [
        (place, *(histogram.labels.get_indexer([found.start, found.end]) + np.array([0, 1])))
        for place, histogram in enumerate(histograms_of(panel))
        for found in silences_in_counts(histogram, outage_mean(process), GLARING / len(panel))
    ]
    return np.array(rows, np.int64).reshape(-1, 3)


def join(records: Panel, process: StructuralCox, advance: Advance) -> tuple[Panel, Joint]:
    """Return the records in bins, and the process in whose groups they move together."""
    groups = np.arange(len(records))
    panel = joint_record(records, Joint(process, groups, np.zeros((0, 3), np.int64)))
    apart, surprises = Joint(process, groups, _silences(panel, process)), []
    with limiting_blas(1):
        for model in models_of(panel, apart):
            (member,) = model.members
            surprises.append(
                surprises_of(Model([replace(member, parts=member.parts.without_priors())]))
            )
            advance(len(surprises) / len(panel))
    needs = [float(each.lengths.sum()) - each.exposure for each in histograms_of(panel)]
    for group, places in enumerate(partition(relatedness(surprises), needs)):
        groups[places] = group
    return panel, Joint(process, groups, apart.silences)
