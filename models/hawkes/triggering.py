"""A record and the triggering kernel g, as the plain arrays that compiled code reads.

Times are from the start of the span. An event's excess is its mark less the smallest there can be,
and 0 without marks. Missed events are rows (time, excess) in order of time.

Omori's kernel is a mixture, (1 + s / c)^-p = ∫ (r c)^p exp(-r c) exp(-r s) d log r / Γ(p). The
trapezoid rule in log r converges exponentially (Trefethen and Weideman 2014), so a few dozen rates
serve. They do not depend on c, and double every few steps, so most decays are squares of others.
"""

import math
from typing import NamedTuple

import numpy as np

from pointgap.models.compiled import inlined_kernel, kernel, summing_kernel
from pointgap.observations.arrays import Floats, Ints

BACKGROUND, SIZE, TIME_SCALE, POWER, ALPHA, MARK_RATE, COEFFICIENTS = range(7)
"""Places in the vector x: the logs of background, of branching or productivity, of decay or c, and
of p; alpha; the log of mark_rate; and from there on the coefficients of the rate factor."""
TIME, EXCESS = range(2)
NOTHING_MISSED = np.zeros((0, 2))
MOST_POWER = 400.0
_MOST_OCTAVES, _SQUARINGS, _NEGLIGIBLE = 90, 10, 1e-60


class Catalogue(NamedTuple):
    """What was seen up to an `end`, and the form of the process."""

    times: Floats
    excess: Floats
    gaps: Floats
    end: float
    """That of the last window, or with a forecast that of the span."""
    most_excess: float
    """0 without marks."""
    is_omori: bool
    is_fine: bool
    """Omori's kernel is to be right to nine digits, and not just to four."""
    edges: Floats
    kinds: Ints
    columns: Floats
    """These three are the `RateFactor`'s."""
    shares: Floats
    """Each kind's, of the span."""
    lengths: Floats
    """Each kind's time up to the `end`."""


@summing_kernel
def backgrounds_at(catalogue: Catalogue, x: Floats) -> Floats:
    """Return the background rate for each kind of cell."""
    columns = catalogue.columns
    rates = np.zeros(len(columns))
    top = -np.inf
    for kind in range(len(rates)):
        total = 0.0
        for j in range(columns.shape[1]):
            total += columns[kind, j] * x[COEFFICIENTS + j]
        rates[kind] = total
        top = max(top, total)
    mean = 0.0
    for kind in range(len(rates)):
        rates[kind] = np.exp(rates[kind] - top)
        mean += rates[kind] * catalogue.shares[kind]
    scale = np.exp(x[BACKGROUND]) / mean
    for kind in range(len(rates)):
        rates[kind] *= scale
    return rates


@kernel
def count_up_to(values: Floats, t: float) -> int:
    """Return how many of the sorted values are at most t."""
    low, high = 0, len(values)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if values[middle] <= t else (low, middle)
    return low


@kernel
def cell_at(edges: Floats, t: float) -> int:
    """Return the cell that holds a time."""
    return min(max(count_up_to(edges, t) - 1, 0), len(edges) - 2)


@kernel
def gap_at(gaps: Floats, t: float) -> int:
    """Return the gap that strictly holds a time, or -1."""
    low, high = 0, len(gaps)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if gaps[middle, 1] <= t else (low, middle)
    return low if low < len(gaps) and gaps[low, 0] < t else -1


class Complete(NamedTuple):
    """The events that were seen and those that were missed, in order."""

    times: Floats
    excess: Floats
    kinds: Ints
    """Of each one's cell."""


@kernel
def completed(catalogue: Catalogue, missed: Floats) -> Complete:
    """Merge the missed events into the record."""
    seen = catalogue.times
    size = len(seen) + len(missed)
    cell = taken = 0
    times, excess, kinds = np.empty(size), np.empty(size), np.empty(size, np.int64)
    edges, kind_of, marks = catalogue.edges, catalogue.kinds, catalogue.excess
    for i in range(size):
        if taken < len(missed) and (
            i - taken == len(seen) or missed[taken, TIME] < seen[i - taken]
        ):
            times[i], excess[i] = missed[taken, TIME], missed[taken, EXCESS]
            taken += 1
        else:
            times[i], excess[i] = seen[i - taken], marks[i - taken]
        while cell + 1 < len(kind_of) and edges[cell + 1] <= times[i]:
            cell += 1
        kinds[i] = kind_of[cell]
    return Complete(times, excess, kinds)


class Triggering(NamedTuple):
    """An event with this excess adds exp(alpha · excess) g(s) to the intensity s later."""

    height: float
    """g(0); NaN if the parameters are beyond what can be computed."""
    width: float
    """c, or 1 / decay."""
    p: float
    """0 for the exponential kernel."""
    alpha: float
    mark_rate: float
    most_excess: float
    rates: Floats
    weights: Floats
    """g(s) = Σ weights · exp(-rates · s)."""
    per_octave: int


@kernel
def omori_weights(rates: Floats, per_octave: int, c: float, p: float) -> Floats:
    """Return those of (1 + s / c)^-p. The first two rates stand in for all that are slower."""
    step = math.log(2) / per_octave
    weights = np.zeros(len(rates))
    log_scale = math.log(step) - math.lgamma(p)
    for j in range(1, len(rates)):
        weights[j] = math.exp(log_scale + p * math.log(rates[j] * c) - rates[j] * c)
    mass = moment = 0.0
    steps = max(math.ceil(math.log(1e10 * rates[1] * c) / step), 1)
    for below in range(1, steps + 1):
        rate = rates[1] * math.exp(-below * step)
        weight = math.exp(log_scale + p * math.log(rate * c) - rate * c)
        # From the last on, the weights fall geometrically.
        mass += weight if below < steps else -weight / math.expm1(-p * step)
        moment += rate * (weight if below < steps else -weight / math.expm1(-(p + 1) * step))
    faster = (moment - mass * rates[0]) / (rates[1] - rates[0])
    weights[0], weights[1] = mass - faster, weights[1] + faster
    return weights


@kernel
def triggering_at(catalogue: Catalogue, x: Floats) -> Triggering:
    """Return the kernel at these parameters."""
    size, scale, p = math.exp(x[SIZE]), math.exp(x[TIME_SCALE]), math.exp(x[POWER])
    alpha, mark_rate = x[ALPHA], math.exp(x[MARK_RATE])
    length, most = catalogue.edges[-1], catalogue.most_excess
    rates = np.full(1, scale)
    if not catalogue.is_omori:
        height = size * scale if 1e-9 < scale * length < 1e30 else np.nan
        return Triggering(height, 1 / scale, 0.0, alpha, mark_rate, most, rates, size * rates, 1)
    slowest = (1e-3 if catalogue.is_fine else 0.03) / length
    octaves = math.log2(((25 if catalogue.is_fine else 12) + 3 * p) / scale / slowest)
    if not (-20 < octaves < _MOST_OCTAVES and 1e-3 < p < MOST_POWER):
        return Triggering(np.nan, scale, 1.0, alpha, mark_rate, most, rates, rates * np.nan, 1)
    per_octave = math.ceil(0.8 * math.sqrt(p) + 1 if catalogue.is_fine else math.sqrt(p) / 2)
    rates = np.empty(max(math.ceil(octaves * per_octave), 1) + 2)
    rates[0] = slowest / 1000
    for j in range(1, len(rates)):
        rates[j] = slowest * 2.0 ** ((j - 1) / per_octave)
    weights = size * omori_weights(rates, per_octave, scale, p)
    return Triggering(size, scale, p, alpha, mark_rate, most, rates, weights, per_octave)


@inlined_kernel
def write_decays(rates: Floats, per_octave: int, lag: float, table: Floats, row: int) -> None:
    """Write exp(-rates · lag) to a row of the table."""
    table[row, 0] = math.exp(-rates[0] * lag) if rates[0] * lag < 140 else 0.0
    for first in range(1, min(per_octave + 1, len(rates))):
        decay, squarings = 1.0, 0
        for j in range(first, len(rates), per_octave):
            if decay < _NEGLIGIBLE:  # Subnormal numbers are slow.
                decay = 0.0
            elif squarings == 0:  # Each squaring doubles the rounding error.
                decay = math.exp(-min(rates[j] * lag, 200.0))
            else:
                decay *= decay
            table[row, j] = decay
            squarings = squarings + 1 if squarings < _SQUARINGS else 0


@kernel
def decay_table(triggering: Triggering, times: Floats) -> Floats:
    """Return the decays from each time to the next, starting from 0."""
    rates, per_octave = triggering.rates, triggering.per_octave
    table = np.empty((len(times), len(rates)))
    for i in range(len(times)):
        write_decays(rates, per_octave, times[i] - (times[i - 1] if i else 0.0), table, i)
    return table


@inlined_kernel
def kernel_at(height: float, width: float, p: float, lag: float) -> float:
    """Return g."""
    return height * math.exp(-p * math.log1p(lag / width) if p else -lag / width)


@inlined_kernel
def area_up_to(height: float, width: float, p: float, lag: float) -> float:
    """Return the integral of g."""
    if p == 0:
        return -height * width * math.expm1(-lag / width)
    reach = math.log1p(lag / width)
    return height * width * (reach if p == 1 else math.expm1((1 - p) * reach) / (1 - p))


@inlined_kernel
def lag_at_area(height: float, width: float, p: float, area: float) -> float:
    """Undo `area_up_to`."""
    share = area / (height * width)
    if p == 0:
        return -width * math.log1p(-share)
    return width * math.expm1(share if p == 1 else math.log1p((1 - p) * share) / (1 - p))


@inlined_kernel
def draw_excess(mark_rate: float, most: float, rng: np.random.Generator) -> float:
    """Draw from the exponential law that is cut off at `most`."""
    return -math.log1p(rng.random() * math.expm1(-mark_rate * most)) / mark_rate if most else 0.0


@inlined_kernel
def mark_density_at_0(mark_rate: float, most: float) -> float:
    """Return the density of the smallest mark; 1 without marks."""
    return -mark_rate / math.expm1(-mark_rate * most) if most else 1.0


@kernel
def mean_productivity(triggering: Triggering) -> float:
    """Return the mean of exp(alpha · excess)."""
    rate, most = triggering.mark_rate, triggering.most_excess
    if not most:
        return 1.0
    growth = triggering.alpha - rate
    return mark_density_at_0(rate, most) * (math.expm1(growth * most) / growth if growth else most)
