"""Where to tabulate a log density: by formula for our own laws, by refinement for a user's."""

import numpy as np

from pointgap.models.compiled import kernel
from pointgap.models.table import LEFT, POINTS, RIGHT, interpolation_error
from pointgap.observations.arrays import Floats

REFINEMENTS = 6
"""Rounds of `refined` that place a jump in the density to seven digits."""

_FARTHEST = 600.0  # Beyond this, exp overflows.
_WIDEST_CURVED, _CURVED_REACH = 1.25, 20.0
_MOST_PANELS, _DEEPEST = 3000, -1e4


@kernel
def panels_around(centre: float, spread: float, steepness: float) -> Floats:
    """Return panels, a row (left, right) each, for a law of known form.

    Parameters
    ----------
    centre, spread
        Where the bulk of log t lies, and about how wide it is.
    steepness
        The c for which ℓ bends like exp(±c x) away from the bulk.
    """
    if not (abs(centre) < _FARTHEST and 1e-12 < spread < np.inf and 0 < steepness < 1e12):
        return np.empty((0, 2))
    distances = [0.0]
    while distances[-1] < _FARTHEST:
        distance = distances[-1]
        width = max(2 * spread, distance)
        if distance * steepness < _CURVED_REACH:
            width = min(width, _WIDEST_CURVED / steepness)
        distances.append(min(distance + width, _FARTHEST))
    panels, count = np.empty((2 * len(distances), 2)), 0
    for i in range(len(distances) - 1, 0, -1):
        panels[count, LEFT], panels[count, RIGHT] = centre - distances[i], centre - distances[i - 1]
        count += panels[count, LEFT] > -700
    for i in range(1, len(distances)):
        panels[count, LEFT], panels[count, RIGHT] = centre + distances[i - 1], centre + distances[i]
        count += panels[count, RIGHT] < 700 and distances[i] * steepness <= _FARTHEST
    return panels[:count]


@kernel
def _parts(width: float, values: Floats, last_round: bool) -> int:
    """Return how many panels this one should become: 0 where the density is zero."""
    finite, top = 0, -np.inf
    for q in range(POINTS):
        if abs(values[q]) < 1e100:
            finite, top = finite + 1, max(top, values[q])
    if last_round or top < _DEEPEST:
        return int(finite == POINTS)
    error = interpolation_error(values)
    if not error < 1e-3:
        return 16
    # On a narrow panel a small error is rounding noise, which splitting would not mend.
    return 4 if error > (1e-7 if width < 0.01 else 1e-10) * (1 + abs(top)) else 1


@kernel
def refined(panels: Floats, values: Floats, last_round: bool) -> Floats:
    """Split the panels that do not resolve ℓ; in the last round, keep those where it is finite."""
    edges = [(0.0, 0.0) for _ in range(0)]
    for j in range(len(panels)):
        left, right = panels[j, LEFT], panels[j, RIGHT]
        parts = _parts(right - left, values[j], last_round or len(edges) > _MOST_PANELS)
        for part in range(parts):
            end = right if part + 1 == parts else left + (right - left) * (part + 1) / parts
            edges.append((edges[-1][1] if part else left, end))
    out = np.empty((len(edges), 2))
    for j in range(len(edges)):
        out[j, LEFT], out[j, RIGHT] = edges[j]
    return out
