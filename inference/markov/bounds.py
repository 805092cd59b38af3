"""Bounds on the Papangelou intensity between two neighbours, for the birth-and-death process.

- Pairwise: the largest β times the largest product of φ.
- Renewal with log π concave: π(x) π(L - x) is log-concave and symmetric, so it peaks at L / 2.
  For Erlang laws that is the paper's bound, rate^α (L / 4)^(α - 1) / (α - 1)!.
- Renewal otherwise, or next to an open end: π has one peak and S falls, so on a piece of the
  interval each factor is largest at the point nearest its own peak. Pieces are halved until that
  bound is within a factor of 2 of a value that the intensity takes.
"""

import numpy as np

from pointgap.models.compiled import borrowing_kernel
from pointgap.models.markov.conditional import Conditional, Links, log_link
from pointgap.models.markov.points import Points

_MOST_PIECES, _CLOSE_ENOUGH = 1 << 14, float(np.log(2))
_SLACK = 1e-6  # For the error of the tables.


@borrowing_kernel
def _log_peak(links: Links, low: float, high: float, is_open: int) -> float:
    return log_link(links, low if is_open else min(max(links.mode, low), high), is_open)


@borrowing_kernel
def _log_most(
    links: Links, length: float, low: float, high: float, opens: int, closes: int
) -> float:
    """Bound log link(x) + log link(length - x) for x from `low` to `high`."""
    if links.is_log_concave and not (opens or closes):
        x = min(max(length / 2, low), high)
        return log_link(links, x, opens) + log_link(links, length - x, closes)
    pieces, above, reached = 2, np.inf, -np.inf
    while pieces < _MOST_PIECES and above > reached + _CLOSE_ENOUGH:
        pieces, above = 2 * pieces, -np.inf
        for piece in range(pieces):
            first = low + (high - low) * piece / pieces
            last = min(low + (high - low) * (piece + 1) / pieces, high)
            left = _log_peak(links, first, last, opens)
            above = max(above, left + _log_peak(links, length - last, length - first, closes))
            x = (first + last) / 2
            reached = max(reached, log_link(links, x, opens) + log_link(links, length - x, closes))
    return above


@borrowing_kernel
def bound_after(law: Conditional, points: Points, a: int) -> float:
    """Return a bound on the intensity in the hidden time between node a and the next."""
    links, first = law.links, points.nodes[a]
    if len(links.density) == 0:
        return law.pairs.ceiling
    start, end = first.time, points.nodes[first.after].time
    opens = int(links.open_start and a == 0)
    closes = int(links.open_end and first.after == len(law.anchors) - 1)
    gap, most = first.gap, -np.inf
    while gap < len(law.gaps) and law.gaps[gap, 0] < end:
        low, high = max(law.gaps[gap, 0], start) - start, min(law.gaps[gap, 1], end) - start
        most = max(most, _log_most(links, end - start, low, high, opens, closes))
        gap += 1
    return float(np.exp(most - first.log_link + _SLACK)) if most > -np.inf else 0.0
