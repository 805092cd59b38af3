"""The normalising constant where it has a closed form: for a hard core, and for no interaction."""

import numpy as np
from scipy.special import gammaln, logsumexp

from pointgap.models.markov.conditional import Conditional


def _log_rods(beta: float, radius: float, length: float) -> float:
    """Return log Σ βⁿ (length - (n - 1) radius)ⁿ / n!."""
    if length <= 0:
        return 0.0
    n = np.arange(int(min(length / radius + 1, 3 * beta * length + 100)) + 1)
    room = length - (n - 1) * radius
    n, room = n[room > 0], room[room > 0]
    return float(logsumexp(n * np.log(beta * room) - gammaln(n + 1)))


def exact_log_normaliser(law: Conditional) -> float | None:
    """Return the log of the integral of the unnormalised density, if there is a formula for it."""
    pairs, (starts, ends) = law.pairs, law.gaps.T
    if len(starts) == 0:
        return 0.0
    if len(pairs.trend) or len(pairs.interaction) or 0 < pairs.gamma < 1:
        return None
    if pairs.gamma == 1:
        return float(pairs.beta * law.hidden_before[-1])
    following = np.searchsorted(law.anchors, (starts + ends) / 2)
    if ((starts[1:] - ends[:-1] < pairs.radius) & (np.diff(following) == 0)).any():
        return None  # Points in two gaps can exclude each other.
    lows = np.maximum(starts, law.anchors[following - 1] + pairs.radius)
    highs = np.minimum(ends, law.anchors[following] - pairs.radius)
    return sum(_log_rods(pairs.beta, pairs.radius, length) for length in highs - lows)
