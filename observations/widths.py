"""Bin widths: a number, a length of time, or calendar months."""

import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pointgap.observations.arrays import Bools, Floats, Instants, Ints
from pointgap.observations.clock import CalendarClock, Clock, NumberClock, read_timedelta
from pointgap.observations.errors import DataError, counted
from pointgap.observations.parsing import is_number
from pointgap.observations.rounding import tidied

_HOUR, _DAY = pd.Timedelta("1h"), pd.Timedelta("1D")
_MONDAY = np.datetime64("1970-01-05")
_ADVERBS = {"hourly": "h", "daily": "D", "weekly": "W", "monthly": "MS", "yearly": "YS"}
_MONTHS = {"MS": 1, "ME": 1, "M": 1, "month": 1, "QS": 3, "quarter": 3, "YS": 12, "year": 12}


class Width(ABC):
    """A way to cut time into bins, counted from an `anchor` at which one starts."""

    @property
    @abstractmethod
    def argument(self) -> Any:
        """What `width=` would take to give this."""

    @property
    @abstractmethod
    def nominal(self) -> Any:
        """The length of an ordinary bin: a number, or a `Timedelta`."""

    @abstractmethod
    def edges(self, clock: Clock, anchor: Any, numbers: Ints) -> Instants:
        """Return the starts of the bins with these numbers."""

    @abstractmethod
    def locate(self, clock: Clock, anchor: Any, instants: Instants) -> Ints:
        """Return the number of the bin that holds each instant."""

    @abstractmethod
    def natural_anchor(self, clock: Clock, instant: Any) -> Any:
        """Return a round time to count from: 0, a midnight, a Monday or a New Year."""

    def in_bins(self, clock: Clock, start: Any, end: Any) -> Floats:
        """Return end - start, in ordinary bins."""
        return clock.elapsed(start, end) / clock.duration(self.nominal, "width")


@dataclass(frozen=True)
class NumberWidth(Width):
    """Bins of one size, for times that are numbers."""

    size: float

    @property
    def argument(self) -> float:
        return self.size

    @property
    def nominal(self) -> float:
        return self.size

    def edges(self, clock: Clock, anchor: Any, numbers: Ints) -> Instants:
        # Rounded, so that the fourth bin of 0.1 starts at 0.3 and not just after it.
        edges, given = np.asarray(anchor + numbers * self.size), np.array([anchor, self.size])
        decimals = next((n for n in range(13) if (np.round(given, n) == given).all()), None)
        return edges if not decimals else np.round(edges, decimals)

    def locate(self, clock: Clock, anchor: Any, instants: Instants) -> Ints:
        # Further out, floats cannot tell the edges of a bin apart.
        if (far := float(np.abs(instants).max(initial=abs(anchor)))) > self.size * 2**50:
            raise DataError(
                f"Bins of {self} cannot reach a time as large as {far:g}. Look for a mistyped "
                "number, count from a nearer zero, or use wider bins."
            )
        slack = 1e-10 + 4 * np.spacing(np.abs(instants) + abs(anchor)) / self.size
        return np.asarray(np.floor((instants - anchor) / self.size + slack), np.int64)

    def natural_anchor(self, clock: Clock, instant: Any) -> Any:
        return 0.0

    def __str__(self) -> str:
        return f"{self.size:.10g}"


def wall_time(clock: Clock, instants: Any) -> Instants:
    """Return what the clocks in the record's zone showed."""
    return clock.store(clock.present(np.atleast_1d(instants)).tz_localize(None))


def from_wall_time(clock: Clock, shown: Instants) -> Instants:
    """Return the first instant at which the clocks showed each time, or had passed it."""
    assert isinstance(clock, CalendarClock)
    first = np.ones(len(shown), bool)
    index = pd.DatetimeIndex(shown).tz_localize(clock.zone, first, nonexistent="shift_forward")
    return clock.store(index)


def is_after_skip(clock: Clock, instants: Instants) -> Bools:
    """Say which instants are the first after the clocks went forward."""
    if getattr(clock, "zone", None) is None:
        return np.zeros(len(instants), bool)
    second = np.timedelta64(1, "s")
    return np.asarray(wall_time(clock, instants) - wall_time(clock, instants - second) > second)


@dataclass(frozen=True)
class TimeWidth(Width):
    """Bins of a length of time; `on_wall`, they follow the clocks, and a day may have 23 hours."""

    size: pd.Timedelta
    on_wall: bool

    @property
    def argument(self) -> str:
        return (
            str(pd.tseries.frequencies.to_offset(self.size).freqstr)
            if self.size % _DAY
            else f"{self.size.days}D"
        )

    @property
    def nominal(self) -> pd.Timedelta:
        return self.size

    def _step(self, like: Any) -> Any:
        step = self.size.to_timedelta64().astype((like - like).dtype)
        if step != self.size.to_timedelta64():
            raise DataError(
                f"Bins of {self} are finer than the microseconds that the times are kept in. "
                "Use wider bins."
            )
        return step

    def edges(self, clock: Clock, anchor: Any, numbers: Ints) -> Instants:
        if not self.on_wall:
            return np.asarray(anchor + numbers * self._step(anchor))
        return from_wall_time(clock, wall_time(clock, anchor) + numbers * self._step(anchor))

    def locate(self, clock: Clock, anchor: Any, instants: Instants) -> Ints:
        if self.on_wall:
            anchor, instants = wall_time(clock, anchor), wall_time(clock, instants)
        return np.asarray((instants - anchor) // self._step(anchor), np.int64)

    def natural_anchor(self, clock: Clock, instant: Any) -> Any:
        day = wall_time(clock, instant).astype("M8[D]")
        if self.size % (7 * _DAY) == pd.Timedelta(0):
            day -= (day - _MONDAY) % np.timedelta64(7, "D")
        midnight = from_wall_time(clock, day.astype(instant.dtype))
        # Where the clocks skipped that midnight, count from the one a week before.
        if self.on_wall and wall_time(clock, midnight) != day:
            midnight = from_wall_time(clock, (day - np.timedelta64(7, "D")).astype(instant.dtype))
        return midnight[0]

    def __str__(self) -> str:
        for name, unit in {"day": _DAY, "hour": _HOUR, "minute": _HOUR / 60}.items():
            if not self.size % unit:
                return counted(self.size // unit, name)
        return f"{self.size.total_seconds():g} s"


@dataclass(frozen=True)
class MonthWidth(Width):
    """Bins of whole calendar months."""

    months: int

    @property
    def argument(self) -> str:
        return f"{self.months}MS"

    @property
    def nominal(self) -> pd.Timedelta:
        return self.months * pd.Timedelta(days=365.25 / 12)

    def edges(self, clock: Clock, anchor: Any, numbers: Ints) -> Instants:
        months = wall_time(clock, anchor).astype("M8[M]") + (numbers * self.months).astype("m8[M]")
        return from_wall_time(clock, months.astype(anchor.dtype))

    def locate(self, clock: Clock, anchor: Any, instants: Instants) -> Ints:
        months, first = (wall_time(clock, times).astype("M8[M]") for times in (instants, anchor))
        return np.asarray((months - first).astype(np.int64) // self.months)

    def natural_anchor(self, clock: Clock, instant: Any) -> Any:
        return from_wall_time(
            clock, wall_time(clock, instant).astype("M8[Y]").astype(instant.dtype)
        )[0]

    def __str__(self) -> str:
        return counted(self.months, "month")


def read_width(clock: Clock, value: Any) -> Width:
    """Read a `width` argument."""
    if isinstance(clock, NumberClock):
        return NumberWidth(clock.duration(value, "The width, for times that are numbers,"))
    if is_number(value):
        value = clock.present_duration(clock.duration(value, "width"))
    if isinstance(value, str):
        value = _ADVERBS.get(value.strip().lower(), value.strip())
        if found := re.fullmatch(rf"([1-9]\d*)? ?({'|'.join(_MONTHS)})s?", value):
            return MonthWidth(int(found[1] or 1) * _MONTHS[found[2]])
    size = read_timedelta(value, "width")
    return TimeWidth(size, on_wall=size > _HOUR)


def _common_step(instants: Instants) -> pd.Timedelta:
    steps = np.diff(instants)
    return pd.Timedelta(np.gcd.reduce(steps.astype(np.int64)).astype(steps.dtype))


def infer_width(clock: Clock, labels: Instants) -> Width:
    """Return the width that sorted, distinct bin labels imply, though some may be absent.

    A few labels cannot show an unusual width: 1 and 3 January are days with one absent.
    """
    is_few = len(labels) < 5
    if isinstance(clock, NumberClock):
        if (labels == np.rint(labels)).all() and np.abs(labels).max() < 2**61:
            return NumberWidth(
                1.0 if is_few else float(np.gcd.reduce(np.diff(labels).astype(np.int64)))
            )
        shortest = float(np.diff(labels).min()) if len(labels) > 1 else 1.0
        return NumberWidth(tidied(shortest, 4 * np.spacing(np.abs(labels).max())))
    if len(labels) > 2 and np.median(np.diff(labels[:100])) > _HOUR:
        labels = labels[~is_after_skip(clock, labels)]  # They may stand for a time that never was.
    shown = wall_time(clock, labels)
    index = pd.DatetimeIndex(shown)
    if (
        len(labels) > 1
        and index.is_normalized
        and (index.is_month_start.all() or index.is_month_end.all())
    ):
        months = int(np.gcd.reduce(np.diff(shown.astype("M8[M]")).astype(np.int64)))
        return MonthWidth(max(n for n in (1, 3, 12) if months % n == 0) if is_few else months)
    on_wall, elapsed = _common_step(shown), _common_step(labels)
    size = max(on_wall, elapsed) if index.is_unique else elapsed
    follows_wall = size == on_wall
    if is_few:
        usual = (7 * _DAY, _DAY, _HOUR, _HOUR / 60) if size else (_DAY,)
        size = next((step for step in usual if not size % step), size)
    return TimeWidth(size, follows_wall and size > _HOUR)
