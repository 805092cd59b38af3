"""A term of a regression, and the calendar's terms at any wall times."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pointgap.models.process import is_distribution, is_fixed
from pointgap.observations.arrays import Bools, Floats
from pointgap.observations.errors import DataError

WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
DAY = pd.Timedelta("1D")
YEAR = 365
"""The days of a common year."""
_MOST_SLOTS = 96


@dataclass(frozen=True, eq=False)
class Term:
    """One term of a log rate: its columns times its coefficients.

    These are the parameter of the term's name, except that the coefficient of "mu0" is its log.
    """

    name: str
    columns: Floats
    """Row by coefficient."""
    dim: str | None = None
    """With `labels`, for a term whose parameter is a vector."""
    labels: Sequence[Any] = ()
    spread: float | None = None
    """The default prior's standard deviation; if None, one over that of the column."""
    sums_to_zero: bool = False
    given: Any = None
    """The user's numbers or prior."""

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return int(self.columns.shape[1])

    @property
    def is_free(self) -> bool:
        """Its coefficients are to be learnt."""
        return not is_fixed(self.given)

    @property
    def entries(self) -> list[str]:
        """The coefficients' names, as ArviZ writes them."""
        return [f"{self.name}[{label}]" for label in self.labels] or [self.name]

    def coefficient(self, values: Mapping[str, Any]) -> Any:
        """Return what the `columns` are multiplied by, from `values` or else as it was given."""
        value = values.get(self.name, self.given)
        return np.log(value) if self.name == "mu0" else value

    def unseen(self, is_seen: Bools, is_needed: Bools) -> list[str]:
        """Return the entries whose column is constant in the seen rows, and not in the needed."""
        seen = self.columns[is_seen]
        is_new = (np.ptp(seen, axis=0) == 0) & (self.columns[is_needed] != seen[0]).any(axis=0)
        return [self.entries[column] for column in np.flatnonzero(is_new)]


def size_of(given: Any) -> int | None:
    """Return the length of a vector of values or of its prior, if that is known."""
    if is_distribution(given):
        return given.type.shape[0] if given.ndim else None
    return len(given) if np.ndim(given) else None


def check_size(term: Term, given: Any) -> None:
    """Refuse coefficients of which there are too few or too many."""
    if size_of(given) not in (None, len(term.labels)):
        labels = ", ".join(map(str, term.labels))
        raise DataError(
            f"{term.name} needs {len(term.labels)} coefficients ({labels}), not {size_of(given)}."
        )


def time_of_day(times: pd.DatetimeIndex) -> Floats:
    """Return the share of its day that has passed at each time."""
    return np.asarray((times - times.normalize()) / DAY, np.float64)


def time_of_year(times: pd.DatetimeIndex) -> Floats:
    """Return the share of its year that has passed at each time."""
    return np.asarray((times.day_of_year - 1 + time_of_day(times)) / (YEAR + times.is_leap_year))


def waves(phase: Floats, count: int) -> tuple[Floats, list[str]]:
    """Return cos and sin of 2πk · phase as columns, for k from 1 to `count`, and their labels."""
    angles = np.outer(2 * np.pi * phase, np.arange(1, count + 1))
    labels = [f"{wave}{order}" for order in range(1, count + 1) for wave in ("cos", "sin")]
    return np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(phase), -1), labels


def most_harmonics(days_per_bin: float) -> int:
    """Return how many annual harmonics such bins can resolve."""
    return max(int((YEAR / days_per_bin - 0.5) / 2), 0)


def weekday_term(times: pd.DatetimeIndex) -> Term:
    """Return an effect of each day of the week."""
    columns = np.eye(7)[times.day_of_week]
    return Term("weekday", columns, "day_of_week", WEEKDAYS, spread=1.0, sums_to_zero=True)


def hour_term(times: pd.DatetimeIndex, width: pd.Timedelta) -> Term:
    """Return an effect of each hour, or of each bin of the day if those are whole hours."""
    hours_per_bin = max(width // pd.Timedelta("1h"), 1)
    labels = list(range(0, 24, hours_per_bin if 24 % hours_per_bin == 0 else 1))
    columns = np.eye(len(labels))[times.hour.to_numpy() * len(labels) // 24]
    return Term("hour", columns, "hour_of_day", labels, spread=2.0, sums_to_zero=True)


def harmonics_term(times: pd.DatetimeIndex, count: int) -> Term:
    """Return the season, as so many annual harmonics."""
    columns, labels = waves(time_of_year(times), count)
    return Term("harmonics", columns, "harmonic", labels, spread=1.0)


def minute_term(times: pd.DatetimeIndex, days_per_bin: float) -> Term | None:
    """Return an effect of each bin of the day, down to quarter hours; none for whole hours."""
    slots = min(round(1 / days_per_bin), _MOST_SLOTS)
    if slots <= 24:
        return None
    columns = np.eye(slots)[(time_of_day(times) * slots + 1e-6).astype(np.int64)]
    return Term("minute", columns, "minute_of_day", [slot * 1440 // slots for slot in range(slots)])


def weekend_hour_term(hours: Term, day_off: Floats, days_off: int) -> Term:
    """Return how the hours of a day off differ. It averages 0 over a week with so many."""
    columns = hours.columns * (day_off - days_off / 7)[:, None]
    return Term("weekend_hour", columns, hours.dim, hours.labels, sums_to_zero=True)


def weekday_hour_term(times: pd.DatetimeIndex, shapes: Floats, names: Sequence[str]) -> Term:
    """Return the `shapes` within a day, with coefficients for each day of the week."""
    columns = np.eye(7)[times.day_of_week][:, :, None] * shapes[:, None, :]
    labels = [f"{day} {name}" for day in WEEKDAYS for name in names]
    return Term("weekday_hour", columns.reshape(len(times), -1), "daily_harmonic", labels)
