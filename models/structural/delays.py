"""How cases are delayed, and `Delayed`, the process of `Reports`.

The cases of bin t come at delay d as Poisson counts with the means λ(t) p(t, d). That splits into
two independent parts (Lawless 1994). The cases so far are Poisson with the mean λ(t) P(t, age), for
P the sum of p. Given those, the count at d is a binomial share r(t, d) of all that had come by d,

    r = p(t, d) / P(t, d),    so that    P(t, age) = Π (1 - r(t, d)) over d > age.

The second part says nothing of λ, so a growing outbreak does not look as if it were reported
quickly. Each r is a beta variable, and the log odds of its mean are a sum of `Pattern`s.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import block_diag, toeplitz

from pointgap.models.design.binned import bin_times
from pointgap.models.design.holidays import holiday_dates
from pointgap.models.process import Process, name_of
from pointgap.models.structural.model import Member
from pointgap.models.structural.process import StructuralCox
from pointgap.models.structural.terms import Effect
from pointgap.observations.arrays import Bools, Floats, Ints
from pointgap.observations.future import padded
from pointgap.observations.triangle import Triangle

REPORTING, REPORTED_SHARE, SHARE_BY_DELAY = "reporting", "reported_share", "share_by_delay"
"""In the posterior: log P less the record's rough value, P itself, and P by delay."""
PRIOR_WEIGHT = 2.0
"""A learnt variance is inverse gamma a priori, as if from so many values of its usual size."""
LOG_CONCENTRATION = np.log(100), 2.5
"""The mean and sd of the prior of each beta law's log α + β."""
PROMPT_CASES = 4.0
"""A priori, so many of the latest cases come within half of the longest delay. The triangle cannot
tell a backlog that is being cleared from a flood of new cases, and this leans to the first."""
MOST_SHORTFALL = 12.0
"""Of -log P, where nothing can have come yet."""
_LEARNT_FROM, _PATTERNED_DELAYS, _SPELL_DECAY = 150, 14, 0.7


class Delayed(Process):
    """A `StructuralCox` whose cases are reported late. Users name it by giving `Reports`."""

    assumption = "The delays of reports change slowly, but for the weekday and for odd days."

    def __init__(self, process: StructuralCox) -> None:
        self.process = process

    @property
    def params(self) -> Mapping[str, Any]:
        return self.process.params

    @property
    def free(self) -> tuple[str, ...]:
        return (*self.process.free, REPORTING)

    @property
    def _name(self) -> str:
        return f"late reports under {name_of(self.process)}"

    def __repr__(self) -> str:
        return repr(self.process)


@dataclass(frozen=True, eq=False)
class DelayedMember(Member):
    """A series whose recent bins have a term for the share that has been reported."""

    recent: Ints = field(kw_only=True)
    """The bins of which some reports are in, and some are to come."""
    columns: Floats = field(kw_only=True)
    """Recent bin by standard normal coefficient."""
    offset: Floats | None = field(default=None, kw_only=True)

    def _on_all_bins(self, values: Floats) -> Floats:
        whole = np.zeros((len(self.series), values.shape[1]))
        whole[self.recent] = values
        return whole

    @cached_property
    def terms(self) -> list[Effect]:
        labels = list(range(self.columns.shape[1]))
        own = [
            Effect(REPORTING, self._on_all_bins(self.columns), "recent", labels, layer=REPORTING)
        ]
        if self.offset is not None:
            offset = self._on_all_bins(self.offset[:, None])
            own.append(Effect("usual reporting", offset, given=1.0, layer=REPORTING))
        return [*super().terms, *own]


class Pattern(NamedTuple):
    """A part of the log odds: `columns` times coefficients that are Normal(0, sd² covariance)."""

    name: str
    columns: Any
    """Cell by coefficient, sparse."""
    sd: float
    """Its value, or if it `is_learnt` its usual size."""
    is_learnt: bool = True
    covariance: Floats | None = None
    """None for independent coefficients."""
    is_passing: bool = False
    """It is the luck of one day, and no part of how cases are usually delayed."""


def _indicators(levels: Ints, size: int, weights: Any = 1.0) -> Any:
    entries = np.broadcast_to(weights, levels.shape), (np.arange(len(levels)), levels)
    return sparse.csr_array(entries, (len(levels), size), np.float64)


def _interpolating(places: Floats) -> Any:
    """Return the weights of the knots at 0, 1, 2, ... that draw straight lines between them."""
    below, size = places.astype(np.int64), int(places.max()) + 2
    return _indicators(below, size, 1 - places % 1) + _indicators(below + 1, size, places % 1)


def _walk(times: Floats, start: float) -> Floats:
    """Return the covariance of a Brownian motion that is pinned, all but, at `start`."""
    away = times - start
    shared = np.minimum.outer(np.abs(away), np.abs(away)) * (np.outer(away, away) > 0)
    return np.asarray(shared + 0.01)


@dataclass(frozen=True, eq=False)
class DelayModel:
    """The cells of the latest bins at delays from 1, bin after bin. Older bins are left out."""

    triangle: Triangle
    member: DelayedMember

    @cached_property
    def shape(self) -> tuple[int, int]:
        """Those bins by delay."""
        delays = self.triangle.max_delay
        return min(
            len(self.triangle.cells), max(_LEARNT_FROM, 2 * delays + self.triangle.silent + 1)
        ), delays

    def _of_cells(self, values: Any) -> Any:
        return values[-self.shape[0] :].ravel()

    @cached_property
    def delays(self) -> Ints:
        """Each cell's."""
        return np.tile(np.arange(1, self.shape[1] + 1), self.shape[0])

    @cached_property
    def trials(self) -> Floats:
        """The cases that had come by each cell's delay."""
        return np.asarray(self._of_cells(self.triangle.so_far[:, 1:]))

    @cached_property
    def successes(self) -> Floats:
        """Those of them that came at it."""
        return np.asarray(self._of_cells(np.diff(self.triangle.so_far, axis=1)))

    @cached_property
    def is_informative(self) -> Bools:
        """Which cells the delays are learnt from."""
        return np.asarray(self._of_cells(self.triangle.is_usual[:, 1:]) & (self.trials > 0))

    @cached_property
    def to_come(self) -> tuple[Ints, Ints]:
        """The cells that are to come of the recent bins, and the place of each one's bin."""
        has_passed = self.triangle.has_passed
        cells = np.flatnonzero(self._of_cells(~has_passed[:, 1:] & has_passed[:, :1]))
        return cells, np.unique(cells // self.shape[1], return_inverse=True)[1]

    @cached_property
    def bands(self) -> Ints:
        """Which of three concentrations each cell has: for the first, short and long delays."""
        return np.digitize(self.delays, [2, max(3, np.sqrt(2 * self.shape[1]))])

    @cached_property
    def offset(self) -> Floats:
        """The log odds of delays whose chance falls gently."""
        return np.asarray(-np.log(self.delays) - 2 * self.delays / self.shape[1])

    @cached_property
    def slow_cells(self) -> Ints:
        """Those of the latest bin at over half of the longest delay."""
        return np.arange(len(self.delays))[-((self.shape[1] + 1) // 2) :]

    def columns_at(self, cells: Ints, are_usual: bool = False) -> Any:
        """Return those of all the patterns, or of all but the passing ones."""
        parts = [p.columns[cells] * float(not (are_usual and p.is_passing)) for p in self.patterns]
        return sparse.hstack(parts, "csr")

    def _holidays(self, bins: Ints, made: Ints) -> list[Pattern]:
        parts, histogram = self.member.parts, self.member.series.histogram
        if parts.holidays is None:
            return []
        longer = padded(histogram, 0, self.shape[1])
        dates = pd.DatetimeIndex(
            [day for own in holiday_dates(parts.holidays, longer).values() for day in own]
        )
        is_off = bin_times(longer).isin(dates)[-self.shape[0] - self.shape[1] :]
        is_after = np.append(False, is_off[:-1]) & ~is_off
        columns = np.column_stack([is_off[made], is_after[made], is_off[bins]]).astype(np.float64)
        return [Pattern("holiday", sparse.csr_array(columns), 1.0, is_learnt=False)]

    def _calendar(self, bins: Ints, made: Ints) -> list[Pattern]:
        if self.triangle.week == 1:
            return []
        is_short, by_delay = self.delays <= _PATTERNED_DELAYS, (self.delays - 1) % _PATTERNED_DELAYS
        by_both = _indicators(
            7 * by_delay + bins % 7, 7 * min(self.shape[1], _PATTERNED_DELAYS), is_short
        )
        return [
            Pattern("report_weekday", _indicators(made % 7, 7), 0.5),
            Pattern("case_weekday", _indicators(bins % 7, 7), 0.1),
            Pattern("weekday_by_delay", by_both, 0.2),
            *self._holidays(bins, made),
        ]

    @cached_property
    def patterns(self) -> list[Pattern]:
        """All of them. What changes with time goes by the day of the report."""
        (size, longest), delays = self.shape, self.delays
        bins = np.repeat(np.arange(size), longest)
        made, logs = bins + delays, np.log(np.arange(1, longest + 1))
        # The last delay also holds all that came later.
        shape = [2 + 0 * delays, np.log(delays), 2 * delays / longest, delays == longest]
        step = 7 if self.triangle.week == 7 else 4
        knots = _interpolating(made / step)
        walk = _walk(np.arange(knots.shape[1], dtype=np.float64), size / step)
        ranges = _interpolating(2 * np.log(delays) / np.log(longest + 1)).toarray()
        days, spells = (
            _indicators(made, size + longest),
            toeplitz(_SPELL_DECAY ** np.arange(size + longest)),
        )
        by_range = sparse.hstack([knots * weights[:, None] for weights in ranges.T], "csr")
        walks = block_diag(*[walk] * ranges.shape[1])
        return [
            Pattern("shape", sparse.csr_array(np.column_stack(shape)), 1.0, is_learnt=False),
            Pattern("delay", _indicators(delays - 1, longest), 0.5, covariance=_walk(logs, 0)),
            Pattern("drift", knots, 0.1, covariance=walk),
            Pattern("drift_by_delay", by_range, 0.1, covariance=walks),
            Pattern("report_day", days, 0.15, is_passing=True),
            Pattern("report_spell", days, 0.1, covariance=spells, is_passing=True),
            Pattern("case_day", _indicators(bins, size), 0.1, is_passing=True),
            *self._calendar(bins, made),
        ]
