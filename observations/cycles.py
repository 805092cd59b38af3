"""The cycles of the calendar: which a record can show, and whether its gaps depend on one."""

import math
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.special import ndtri, xlogy

from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.binning import binned
from pointgap.observations.clock import CalendarClock
from pointgap.observations.errors import holding_warnings
from pointgap.observations.histogram import Histogram
from pointgap.observations.timeline import Timeline
from pointgap.observations.widths import wall_time

_DAY = pd.Timedelta("1D")
_MOST_BINS, _MOST_GAPS, _FALSE_ALARMS = 500_000, 50, 2e-4
_MATERIAL, _MUCH_UNSEEN = 1.25, 0.25


class Cycle(NamedTuple):
    """A period of the calendar."""

    days: float
    term: str
    """The argument of a process that follows it."""
    slots: int
    """The parts in which rates are compared."""
    width: str
    """Of the bins in which events are counted for that."""


CYCLES = {
    "hour": Cycle(1, "hour", 24, "1h"),
    "weekday": Cycle(7, "weekday", 7, "1D"),
    "season": Cycle(365.25, "harmonics", 12, "7D"),
}

type Use = Literal["plain", "shrunk", "rate", "test"]
"""A plain regression on bins; terms that their priors shrink; a factor on a rate of events, which
the user asked for; or a test of whether the gaps depend on the cycle."""

NEEDS: dict[Use, dict[str, tuple[float, float]]] = {
    "plain": {"hour": (0.5, 4), "weekday": (1, 28), "season": (math.nextafter(100, 0), 1.9 * 365)},
    "shrunk": {"hour": (0.5, 2), "weekday": (1, 14), "season": (146, 365.25 / 2)},
    "rate": {"hour": (1 / 24, 0), "weekday": (1, 0), "season": (math.inf, 0)},
    "test": {"hour": (0.5, 4), "weekday": (1, 28), "season": (92, 4 * 365.25)},
}
"""In days: the widest bins or steps of rounding, and the shortest span."""


def cycles_for(use: Use, step: float, span: float) -> list[str]:
    """Return the cycles that are on, for bins or rounding of this `step` over this many days."""
    return [
        name for name, (widest, least) in NEEDS[use].items() if step <= widest and span >= least
    ]


def cycles_in(contents: Timeline | Histogram, use: Use) -> list[str]:
    """Return the same over the whole span of a record; none if it has no dates."""
    if not isinstance(contents.clock, CalendarClock):
        return []
    return cycles_for(use, _step(contents) / _DAY, _days(contents))


def _step(contents: Timeline | Histogram) -> pd.Timedelta:
    if isinstance(contents, Histogram):
        return pd.Timedelta(contents.width.nominal)
    return pd.Timedelta(contents.clock.present_duration(contents.resolution or 0))


def _days(contents: Timeline | Histogram) -> float:
    clock = contents.clock
    assert isinstance(clock, CalendarClock)
    return float(clock.elapsed(*contents.span) * (clock.unit / _DAY))


class Imbalance(NamedTuple):
    """What a steady rate would get wrong."""

    ratio: float
    """The rate in the gaps, or in one of them, over the average; NaN if it cannot be told."""
    gap: int | None
    """That gap."""


def _cells(contents: Timeline | Histogram, name: str) -> Histogram | None:
    """Return the counts in which to look for a cycle, if the record can show it."""
    if name not in cycles_in(contents, "test"):
        return None
    if isinstance(contents, Histogram):
        return contents
    width = max(pd.Timedelta(CYCLES[name].width), _step(contents))
    if _days(contents) / (width / _DAY) >= _MOST_BINS:
        return None
    with holding_warnings():
        return binned(contents, width)


def _ratio(counts: Floats, watched: Floats, hidden: Floats) -> tuple[float, float]:
    """Return the ratio and its standard error, for periods by slots and the hidden time by slot.

    One cascade is no rhythm. So the error is a Poisson process's, widened by how much the periods'
    totals vary, or if more the jackknife's over periods.
    """

    def ratio(events: Floats, time: Floats) -> Floats:
        mean = events.sum(axis=-1, keepdims=True) / time.sum(axis=-1, keepdims=True)
        return np.asarray(np.where(time > 1e-9, events / time / mean, 1.0) @ hidden / hidden.sum())

    events, time, size = counts.sum(axis=0), watched.sum(axis=0), len(counts)
    with np.errstate(all="ignore"):
        weights = np.where(time > 1e-9, hidden / hidden.sum() / (time / time.sum()), 0.0)
        poisson = np.cov(weights, aweights=time, ddof=0) / events.sum()
        usual = watched @ np.where(time > 1e-9, events / time, 0.0)
        poisson *= max(np.sum((counts.sum(axis=1) - usual) ** 2) / usual.sum(), 1)
        jackknife = (size - 1) * np.var(ratio(events - counts, time - watched))
        return float(ratio(events, time)), math.sqrt(np.maximum(poisson, jackknife))


def _by_slot(cells: Histogram, name: str) -> tuple[Ints, Floats, Floats]:
    """Return each bin's slot of the cycle, and the events and the time watched, period by slot."""
    cycle, middles = CYCLES[name], pd.DatetimeIndex(wall_time(cells.clock, cells.middles))
    slots = {"hour": middles.hour, "weekday": middles.day_of_week, "season": middles.month - 1}
    slot = slots[name].to_numpy()
    period = ((middles - middles[0]) / pd.Timedelta(days=cycle.days)).to_numpy().astype(np.int64)
    counts, watched = (
        coo_array((values, (period, slot)), (period[-1] + 1, cycle.slots)).toarray()
        for values in (cells.counts, cells.watched * cells.lengths)
    )
    return slot, counts, watched


def gain_from(line: Timeline, name: str) -> float:
    """Return the log likelihood that a rate for each slot of a cycle adds to a Poisson process."""
    if (cells := _cells(line, name)) is None or not cells.counts.any():
        return 0.0
    counts, watched = (each.sum(axis=0) for each in _by_slot(cells, name)[1:])
    usual = np.maximum(watched, 1e-12) * counts.sum() / watched.sum()
    return float(xlogy(counts, counts / usual).sum())


def imbalance(contents: Timeline | Histogram, name: str) -> Imbalance | None:
    """Return it, if the record shows that ignoring the cycle would bias what was missed."""
    cycle = CYCLES[name]
    cells = _cells(contents, name) if len(contents.gap_bounds) else None
    if cells is None or not cells.counts.any():
        return None
    slot, counts, watched = _by_slot(cells, name)
    lost = ((1 - cells.watched) * cells.lengths * ~(cells.in_total | cells.is_bounded))[
        cells.incomplete
    ]
    hidden = coo_array(
        (lost, (cells.gap_of, slot[cells.incomplete])), (len(cells.gaps), cycle.slots)
    ).toarray()
    if hidden[:, watched.sum(axis=0) < 1e-9].sum() > _MUCH_UNSEEN * hidden.sum():
        return Imbalance(np.nan, None)
    tried: dict[int | None, Floats] = {None: hidden.sum(axis=0)}
    if 1 < len(hidden) == len(contents.gap_bounds):  # The cells' gaps are the record's.
        tried |= {int(gap): hidden[gap] for gap in np.argsort(-hidden.sum(axis=1))[:_MOST_GAPS]}
    for gap, by_slot in tried.items():
        usual = by_slot.sum() * counts.sum() / watched.sum()
        if not usual:
            continue
        ratio, error = _ratio(counts, watched, by_slot)
        is_clear = abs(ratio - 1) > -ndtri(_FALSE_ALARMS / len(tried)) * error
        matters = (
            abs(ratio - 1) * usual > 1.5 * math.sqrt(usual)
            and not 1 / _MATERIAL < ratio < _MATERIAL
        )
        if is_clear and matters:
            return Imbalance(ratio, gap)
    return None
