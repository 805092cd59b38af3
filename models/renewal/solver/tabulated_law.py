"""An interval law as a table: where to put its panels, and the facts that choose the meshes.

The panels come by formula for our own laws, and by refinement for a user's.
"""

from typing import NamedTuple

import numpy as np

from pointgap.models.compiled import any_int, kernel
from pointgap.models.renewal.solver.quadrature import LOG_TIME, Rule, log_mass, tail_rule
from pointgap.models.table import LEFT, POINTS, RIGHT, interpolation_error, log_density, on_panel
from pointgap.observations.arrays import Floats

REFINEMENTS = 6
"""Rounds of `refined` that place a jump in the density to seven digits."""

_FARTHEST = 600.0  # Beyond this, exp overflows.
_WIDEST_CURVED, _CURVED_REACH = 1.25, 20.0
_MOST_ON_A_SIDE = 80  # Widths double from 1e-12 to 600 in 50 steps, and at most 17 are held back.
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
    # Panels widen with their distance from the centre, and fill the rows from the middle out.
    panels = np.empty((2 * _MOST_ON_A_SIDE, 2))
    first = last = _MOST_ON_A_SIDE
    near = 0.0
    while near < _FARTHEST:
        width = max(2 * spread, near)
        if near * steepness < _CURVED_REACH:
            width = min(width, _WIDEST_CURVED / steepness)
        far = min(near + width, _FARTHEST)
        if centre - far > -700:
            first -= 1
            panels[first, LEFT], panels[first, RIGHT] = centre - far, centre - near
        if centre + far < 700 and far * steepness <= _FARTHEST:
            panels[last, LEFT], panels[last, RIGHT] = centre + near, centre + far
            last += 1
        near = far
    return panels[first:last]


@kernel
def _parts(width: float, values: Floats, last_round: bool) -> int:
    """Return how many panels this one should become: 0 where the density is zero."""
    finite, top = 0, -np.inf
    for q in range(POINTS):
        if abs(values[q]) < 1e100:
            finite += 1
            top = max(top, values[q])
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


TIME, LOG_DENSITY, LOG_ENVELOPE = 0, 1, 2
_FAR_OUT = 100.0


class TabulatedLaw(NamedTuple):
    """A tabulated law with its summary."""

    table: Floats
    curve: Floats
    """Rows of t, log π(t) and the largest log(z π(z)) for z ≥ t, dense wherever there is mass."""
    log_mean: float
    """Infinite when the tail is too heavy."""
    beat: float
    """The place of the peak of π that is narrowest for its place."""
    jitter: float
    """That peak's standard deviation."""
    mass_error: float
    """How far ∫ π is from 1."""


@kernel
def _curve(table: Floats, whole: Rule) -> Floats:
    curve = np.empty((len(whole.panels), 3))
    top = -np.inf
    for row in range(len(curve) - 1, -1, -1):
        x = whole.nodes[LOG_TIME, row]
        curve[row, TIME] = np.exp(x)
        curve[row, LOG_DENSITY] = on_panel(table, whole.panels[row], x)
        curve[row, LOG_ENVELOPE] = top = max(top, curve[row, LOG_DENSITY] + x)
    return curve


@kernel
def _narrowest_peak(curve: Floats) -> tuple[float, float]:
    """Measure each peak where it has fallen by 2 in log: two standard deviations of a normal."""
    beat = 1.0
    jitter = np.inf
    last = len(curve) - 1
    row = 0
    while row <= last:
        height = curve[row, LOG_DENSITY]
        left = right = row
        if row == last or curve[row + 1, LOG_DENSITY] < height - 1e-9:
            while left > 0 and height - 2 < curve[left - 1, LOG_DENSITY] <= height + 1e-6:
                left -= 1
            while right < last and height - 2 < curve[right + 1, LOG_DENSITY] <= height + 1e-6:
                right += 1
            is_peak = curve[max(left - 1, 0), LOG_DENSITY] <= height + 1e-6
            is_peak &= curve[min(right + 1, last), LOG_DENSITY] <= height + 1e-6
            low, high = curve[left, TIME], curve[right, TIME]
            place, spread = (low + high) / 2, (high - low) / 4
            if is_peak and height + np.log(spread) > -14 and spread / place < jitter / beat:
                beat, jitter = place, spread
        row = right + 1
    return beat, jitter


@kernel
def tabulated_law(table: Floats) -> TabulatedLaw:
    """Summarise a table."""
    whole = tail_rule(table, 0.0, any_int(0))
    curve = _curve(table, whole)
    log_mean = log_mass(tail_rule(table, 0.0, any_int(1)))
    # Only a table that runs on far past the bulk can have been cut short of its tail.
    if len(table) and table[-1, RIGHT] > _FAR_OUT:
        end = table[-1, RIGHT]
        if on_panel(table, len(table) - 1, end) + 2 * end > log_mean - 18:
            log_mean = np.inf
    beat, jitter = _narrowest_peak(curve)
    return TabulatedLaw(table, curve, log_mean, beat, jitter, abs(np.expm1(log_mass(whole))))


@kernel
def log_envelope(law: TabulatedLaw, t: float) -> float:
    """Return the largest log(z π(z)) for z ≥ t, which falls off about as log S(t) does."""
    low = 0
    high = len(law.curve)
    while low < high:
        middle = (low + high) // 2
        if law.curve[middle, TIME] < t:
            low = middle + 1
        else:
            high = middle
    beyond = law.curve[low, LOG_ENVELOPE] if low < len(law.curve) else -np.inf
    return float(max(beyond, log_density(law.table, t) + np.log(t)))
