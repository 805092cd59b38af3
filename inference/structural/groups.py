"""Which series are fitted together: from a dict of records to the `Joint` process that suits them.

The filter's cost is cubic in the series of a model, so they go into groups of bounded size,
and the whole is linear. A series that moves with no other is fitted alone, as if it were.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pointgap.inference.outages import GLARING, silences_in_counts
from pointgap.inference.parallel import limiting_blas
from pointgap.inference.progress import Advance
from pointgap.inference.structural.conditioning import find_mode
from pointgap.inference.structural.predictions import Transforms
from pointgap.models.design.formula import AS_THE_RECORD_SUITS, Formula
from pointgap.models.structural.days import USUAL_WEEKEND, names_of
from pointgap.models.structural.model import Model
from pointgap.models.structural.process import (
    LARGEST_GROUP,
    Joint,
    StructuralCox,
    joint_record,
    models_of,
    parts_of,
)
from pointgap.models.structural.series import Series
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.panel import Panel, histograms_of

_BLOCKS, _FALSE_ALARM = (1, 4, 16), 0.05


def surprises_of(model: Model) -> pd.Series:
    """Return a lone series' one-step residuals as normal scores, by bin of the shared grid."""
    result = find_mode(model).approximation
    rows = result.fit.rows
    scores = ndtri(Transforms(rows, np.random.default_rng(0))(result).clip(1e-3, 1 - 1e-3))
    return pd.Series(scores - scores.mean(), rows.bins + model.members[0].series.start)


def relatedness(surprises: Sequence[pd.Series]) -> Floats:
    """Return a z score for each pair of series: the largest over several time scales.

    One-step residuals are white, so the sum of two unrelated series' products, over its own
    standard error, is standard normal. So is that of their sums over blocks of bins.
    """
    table = pd.concat(list(surprises), axis=1).fillna(0.0)
    scores = np.zeros((len(surprises), len(surprises)))
    for block in _BLOCKS:
        sums = table.groupby(table.index // block).sum().to_numpy()
        errors = np.sqrt((sums**2).T @ sums**2) + 1e-12
        scores = np.maximum(scores, np.abs(sums.T @ sums) / errors)
    np.fill_diagonal(scores, 0.0)
    return scores


def partition(scores: Floats, needs: Sequence[float]) -> list[list[int]]:
    """Return groups of related series, of even sizes. The greatest need chooses first."""
    tests = len(_BLOCKS) * max(len(scores) - 1, 1)
    scores = np.where(scores > -ndtri(_FALSE_ALARM / tests / 2), scores, 0.0)
    left, groups = sorted(range(len(scores)), key=lambda index: -needs[index]), []
    while left:
        reached = [left.pop(0)]
        while left and (links := scores[np.ix_(reached, left)]).any():
            strength = links[0] * len(scores) + links.mean(axis=0)
            reached.append(left.pop(int(strength.argmax())))
        size = math.ceil(len(reached) / math.ceil(len(reached) / LARGEST_GROUP))
        groups.append(sorted(reached[:size]))
        left = sorted(left + reached[size:], key=lambda index: -needs[index])
    return sorted(groups)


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


def _weekends(panel: Panel, process: StructuralCox) -> list[list[str]] | None:
    """Return those that the series show, unless the process names one or all are the usual."""
    parts = parts_of(process)
    found = [parts.weekend_for(Series(histogram)) for histogram in histograms_of(panel)]
    return None if parts.weekend or set(found) == {USUAL_WEEKEND} else [*map(names_of, found)]


def join(records: Panel, process: StructuralCox, advance: Advance) -> tuple[Panel, Joint]:
    """Return the records in bins, and the process in whose groups they move together."""
    groups = np.arange(len(records))
    panel = joint_record(records, Joint(process, groups, np.zeros((0, 3), np.int64)))
    apart = Joint(process, groups, _silences(panel, process), _weekends(panel, process))
    surprises = []
    with limiting_blas(1):
        for model in models_of(panel, apart):
            (member,) = model.members
            plain = replace(member, parts=member.parts.without_priors())
            surprises.append(surprises_of(Model([plain])))
            advance(len(surprises) / len(panel))
    timed = [replace(each, effort=None) for each in histograms_of(panel)]
    needs = [float(each.lengths.sum() - Series(each).exposure.sum()) for each in timed]
    for group, places in enumerate(partition(relatedness(surprises), needs)):
        groups[places] = group
    return panel, Joint(process, groups, apart.silences, apart.weekends)
