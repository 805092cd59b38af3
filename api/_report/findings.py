"""What the page is made from."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtr

from pointgap.inference.outages import Silence
from pointgap.observations.counts import Counts, histogram_of
from pointgap.observations.errors import counted
from pointgap.observations.panel import Panel
from pointgap.observations.record import Record

_TELLING, _UNLUCKY = 8, 0.05


class Trial(NamedTuple):
    """The scores of the stretches that were hidden."""

    table: pd.DataFrame
    record: Record
    series: Any
    """The record's name, if it is one of many."""

    @property
    def covered(self) -> int:
        """How many 90% intervals held the truth."""
        return round(self.table.attrs["summary"]["coverage"] * len(self.table))  # type: ignore[no-any-return]

    @property
    def fails(self) -> bool:
        """Honest intervals would seldom hold it so few times."""
        return bool(bdtr(self.covered, len(self.table), 0.9) < _UNLUCKY)

    @property
    def reassures(self) -> bool:
        """There were enough stretches for a failure to show, and none did."""
        return len(self.table) >= _TELLING and not self.fails

    @property
    def typical_error(self) -> float:
        """The median distance of the answer from the truth."""
        return float(np.median(np.abs(self.table["mean"] - self.table["truth"])))

    @property
    def typical_truth(self) -> float:
        """The median number of events in a stretch."""
        return float(self.table["truth"].median())

    @property
    def length(self) -> str:
        """That of a stretch, in words."""
        length = self.table.attrs["length"]
        if isinstance(self.record, Counts):
            return f"{counted(length, 'bin')} of {histogram_of(self.record).width}"
        if not isinstance(length, pd.Timedelta):
            return f"length {length:.3g}"
        units = {"days": "1D", "hours": "1h", "minutes": "1min"}
        name = next((name for name in units if length >= 2 * pd.Timedelta(units[name])), "seconds")
        return f"{length / pd.Timedelta(units.get(name, '1s')):.3g} {name}"


class Answered(NamedTuple):
    """The tables that answer what was asked."""

    missed: pd.DataFrame
    totals: Any
    period: str
    """What a row of the `totals` is, in words."""
    whole: pd.Series
    """The total of the whole record, whatever the marks."""
    if_busier: dict[float, pd.Series]
    """The same at other ratios, if the process can say."""
    methods: str
    ratio: float = 1
    above: float | None = None
    forecast: Any = None
    ahead: Any = None
    period_ahead: str = ""
    all_ahead: pd.Series | None = None
    span_ahead: tuple[Any, ...] = ()
    """The forecast's totals, their period, its one total, and where it starts and ends."""


def chance(share: float) -> str:
    """Return a share of the draws in words. They cannot show a certainty."""
    if share < 0.01:
        return "under 1%"
    return "over 99%" if share > 0.99 else f"{share:.0%}"


class Findings(NamedTuple):
    """All that the page says of a fit."""

    data: Record | Panel
    heading: str
    summary: pd.DataFrame
    priors: dict[str, str]
    answered: Answered
    plot: Callable[..., Any]
    """Takes the axes, for many series their names as `series`, and for a close view a `gap`."""
    reason: str
    trial: Trial | str | None
    """A backtest; or why there is none, if one was wanted."""
    tests: pd.DataFrame
    plot_tests: Callable[[Any], Any]
    warnings: list[str]
    outages: list[tuple[str, Silence]]
    assumptions: list[str]
