"""Hidden points for a sampler to start from."""

import numpy as np

from pointgap.models.markov.conditional import Conditional
from pointgap.observations.arrays import Floats

_OFFSETS = (-2.0, 1.0, -1.0, 2.0)


def starting_points(law: Conditional, chain: int | None = None) -> Floats:
    """Return evenly spaced points, too few or too many by the `chain`, so that a stall shows.

    A pairwise process starts empty, the one state that is sure to be possible.
    """
    if len(law.links.density) == 0 or len(law.gaps) == 0:
        return np.zeros(0)
    following = np.searchsorted(law.anchors, law.gaps.mean(axis=1))
    origin = law.anchors[following - 1]
    length = law.anchors[following] - origin
    intervals = length * law.expected / law.hidden_before[-1]
    if chain is not None:
        spread = np.sqrt(intervals) * min(law.links.spread, 1.0)
        intervals += _OFFSETS[chain % len(_OFFSETS)] * np.maximum(spread, 0.6)
    step = length / np.maximum(np.rint(intervals), 1)
    first, last = np.floor((law.gaps.T - origin) / step).astype(np.int64)
    gap = np.repeat(np.arange(len(step)), last - first)
    rank = np.arange(len(gap)) - np.searchsorted(gap, gap) + 1
    times = origin[gap] + step[gap] * (first[gap] + rank)
    margin = 1e-6 * step[gap]
    return np.asarray(
        times[(law.gaps[gap, 0] + margin < times) & (times < law.gaps[gap, 1] - margin)]
    )
