"""Which series are fitted together.

The filter's cost is cubic in the series of a model, so they go into groups of bounded size,
and the whole is linear. A series that moves with no other is fitted alone, as if it were.
"""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pointgap.inference.structural.mode import find_mode
from pointgap.inference.structural.residuals import Transforms
from pointgap.models.structural.model import Model
from pointgap.models.structural.process import LARGEST_GROUP
from pointgap.observations.arrays import Floats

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
