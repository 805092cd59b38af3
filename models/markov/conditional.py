"""The law of the hidden points given the record, as arrays that kernels can read.

Up to a constant its density is

    Π link(interval) · Π β(t) · Π φ(distance),

over the intervals between neighbours, the hidden points, and the pairs within a radius of each
other. A renewal process has only links, and a pairwise one only β and φ. Observed points take
part as fixed anchors. Times are measured from the start of the record.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numba
import numpy as np

from pointgap.models.compiled import inlined_kernel
from pointgap.models.table import LEFT, POINTS, POWERS, find_panel, on_panel
from pointgap.observations.arrays import Floats

NO_TABLE = np.zeros((0, POWERS + POINTS))


class Links(NamedTuple):
    """What an interval between neighbours weighs."""

    density: Floats = NO_TABLE
    """A table of log π, for an interval between two events. Without one, every link is 1."""
    survival: Floats = NO_TABLE
    """A table of log S, for an interval that ends at an open end."""
    open_start: bool = False
    """The first anchor is no event, but the start of a stationary record."""
    open_end: bool = False
    """The last anchor is no event, but the end of the record."""
    log_both_open: float = 0.0
    """log ∫ S beyond the record's length, for a record without any event."""
    log_constant: float = 0.0
    """-log μ at a stationary start."""
    spread: float = 1.0
    """The standard deviation of the log of an interval."""
    mode: float = 0.0
    """Where π peaks; NaN if it is unbounded."""
    is_log_concave: bool = False
    power_form: tuple[float, float, float] = (np.nan, np.nan, np.nan)
    """If log π(t) is c + p log t - r t, then (c, p, r), which is quicker than the table."""


class Pairs(NamedTuple):
    """What a point weighs by its place, and by each point within the `radius`."""

    beta: float = 1.0
    trend: Floats = NO_TABLE
    """A table of β(t) / beta, unless β is constant."""
    gamma: float = 1.0
    interaction: Floats = NO_TABLE
    """A table of φ(distance) / gamma, unless φ is constant."""
    radius: float = 0.0
    ceiling: float = 1.0
    """A bound on β times all the φ that one point can have."""


class Conditional(NamedTuple):
    """The hidden points of one record under one process."""

    gaps: Floats
    hidden_before: Floats
    """The hidden time before each gap, and last the whole of it."""
    anchors: Floats
    """The fixed points that matter. The first and the last lie beyond all the gaps."""
    expected: float
    """Roughly how many points are hidden."""
    links: Links
    pairs: Pairs

    @staticmethod
    def of(gaps: Floats, anchors: Floats, rate: float, links: Links, pairs: Pairs) -> "Conditional":
        """Return the law for these gaps, in which points lie at about this `rate`."""
        before = np.concatenate([[0.0], np.cumsum(gaps[:, 1] - gaps[:, 0])])
        gaps, anchors = np.ascontiguousarray(gaps), np.ascontiguousarray(anchors)
        return Conditional(gaps, before, anchors, float(rate * before[-1]), links, pairs)


class ConditionalFamily(Protocol):
    """What a sampler needs to know of the record and the process."""

    @property
    def gaps(self) -> Floats:
        """A row (start, end) per gap, from the start of the record."""

    def given(self, params: Mapping[str, float]) -> Conditional:
        """Return the law of the hidden points at these parameters."""


@numba.njit(locals={"address": numba.types.voidptr}, forceinline=True)
def borrowed(array: Any) -> Any:
    """Return a view that does not keep the array alive, as the caller's arguments are anyway.

    numba counts references to every array of a tuple at each call, which costs as much as a move of
    a sampler does. It counts none to such a view.
    """
    if not array.flags.c_contiguous:
        raise ValueError("Only a contiguous array can be borrowed.")
    address = array.ctypes
    return numba.carray(address, array.shape, array.dtype)


@inlined_kernel
def borrowed_law(law: Conditional) -> Conditional:
    """Return the law with its arrays `borrowed`."""
    links, pairs = law.links, law.pairs
    return Conditional(
        borrowed(law.gaps),
        borrowed(law.hidden_before),
        borrowed(law.anchors),
        law.expected,
        Links(borrowed(links.density), borrowed(links.survival), *links[2:]),
        Pairs(
            pairs.beta,
            borrowed(pairs.trend),
            pairs.gamma,
            borrowed(pairs.interaction),
            pairs.radius,
            pairs.ceiling,
        ),
    )


@inlined_kernel
def _looked_up(table: Floats, x: float, outside: float) -> float:
    panel = find_panel(table, x)
    if panel == len(table) or not x >= table[panel, LEFT]:
        return outside
    return on_panel(table, panel, x)


@inlined_kernel
def log_link(links: Links, length: float, open_ends: int) -> float:
    """Return the log weight of an interval, of which so many ends are open."""
    if len(links.density) == 0:
        return 0.0
    if open_ends == 0:
        constant, power, rate = links.power_form
        if not np.isnan(constant):
            return float(constant + power * np.log(length) - rate * length)
        return _looked_up(links.density, np.log(length), -np.inf)
    if open_ends == 1:
        return _looked_up(links.survival, np.log(length), -np.inf) if length > 0 else 0.0
    return links.log_both_open


@inlined_kernel
def first_order(pairs: Pairs, t: float) -> float:
    """Return β(t)."""
    if len(pairs.trend) == 0:
        return pairs.beta
    return pairs.beta * max(_looked_up(pairs.trend, t, 0.0), 0.0)


@inlined_kernel
def second_order(pairs: Pairs, distance: float) -> float:
    """Return φ, at a distance within the radius."""
    if len(pairs.interaction) == 0:
        return pairs.gamma
    return pairs.gamma * max(_looked_up(pairs.interaction, distance, 0.0), 0.0)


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
