"""Tabulate a user's function, so that compiled code can call it whatever it is written in."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pointgap.models.compiled import kernel
from pointgap.models.table import POINTS, POWERS, interpolation_error, nodes_of, tabulate
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import DataError
from pointgap.observations.timeline import Timeline, times_in_span

_TOLERANCE = 1e-11  # On a panel's part in the integral, relative to the largest value.
_MOST_PANELS = 500_000


def values_of(function: Callable[[Any], Any], arguments: Any, name: str) -> Floats:
    """Call the function on all its arguments at once, or if it cannot take that, on each."""
    with np.errstate(all="ignore"):
        try:
            values = np.array(function(arguments.copy()), np.float64)
        except Exception:
            values = np.zeros(())
        if values.shape != (len(arguments),):
            values = np.array([_one_value(function, each, name) for each in arguments])
    if (is_bad := ~(np.isfinite(values) & (values >= 0))).any():
        row = int(is_bad.argmax())
        raise DataError(
            f"{name} gives {values[row]} at {arguments[row]}, but must be finite and not negative."
        )
    return values


def _one_value(function: Callable[[Any], Any], argument: Any, name: str) -> float:
    try:
        return float(function(argument))
    except Exception as error:
        raise DataError(
            f"{name} must give a number for its one argument, but at {argument} it raised "
            f"{type(error).__name__}: {error}"
        ) from error


@kernel
def _errors(values: Floats) -> Floats:
    errors = np.empty(len(values))
    for row in range(len(values)):
        errors[row] = interpolation_error(values[row])
    return errors


def table_of(
    function: Callable[[Floats], Floats], end: float, pieces: int, name: str
) -> tuple[Floats, float]:
    """Return a table of the function over its largest value, from 0 to `end`, and that value.

    Panels are halved until a polynomial fits, which also finds the place of a jump.
    """
    edges = np.linspace(0, end, pieces + 1)
    pending = np.column_stack([edges[:-1], edges[1:]])
    kept, top = [], 0.0
    while len(pending):
        # Not at 0 itself, where a function of distance often divides by zero.
        nodes = np.clip(nodes_of(pending), 1e-14 * end, end)
        values = function(nodes.ravel()).reshape(-1, POINTS)
        top, errors = max(top, float(values.max())), _errors(values)
        fits = errors * (pending[:, 1] - pending[:, 0]) <= _TOLERANCE * top * end
        has_jump = errors > 1e-4 * top
        values[has_jump] = values[has_jump, POINTS // 2, None]
        kept.append(np.hstack([pending, values])[fits])
        left, right = pending[~fits].T
        middle = (left + right) / 2
        pending = np.column_stack([left, middle, middle, right]).reshape(-1, 2)
        if len(pending) + sum(map(len, kept)) > _MOST_PANELS:
            raise DataError(
                f"{name} is too rough to be followed by {_MOST_PANELS:,} polynomial pieces."
            )
    rows = np.concatenate(kept)
    rows = rows[np.argsort(rows[:, 0])]
    return tabulate(rows[:, :POWERS].copy(), rows[:, POWERS:] / (top or 1.0)), top


def upper_bounds(table: Floats) -> Floats:
    """Return a bound on each panel's values."""
    return np.asarray(np.abs(table[:, POWERS:]).sum(axis=1))


def mean_of(table: Floats) -> float:
    """Return the mean of the tabulated function."""
    means = table[:, POWERS::2] @ (1 / np.arange(1, POINTS, 2))
    return float(np.average(means, weights=table[:, 1] - table[:, 0]))


class Tabulated:
    """A function known by its table: of distance, or of time in the record with this `line`."""

    def __init__(
        self,
        name: str,
        table: Floats,
        top: float,
        line: Timeline | None = None,
        was_loaded: bool = False,
    ) -> None:
        self.__name__ = name
        self.table, self.top = table, top
        self._line = line
        self.was_loaded = was_loaded

    def __call__(self, arguments: Any) -> Floats:
        x = np.atleast_1d(arguments)
        if self._line is not None:
            x = times_in_span(
                self._line, arguments if np.ndim(arguments) else [arguments], "beta's times"
            )
        rows = self.table[np.minimum(np.searchsorted(self.table[:, 1], x), len(self.table) - 1)]
        local = np.clip(2 * (x - rows[:, 0]) / (rows[:, 1] - rows[:, 0]) - 1, -1, 1)
        values = np.polynomial.polynomial.polyval(local, rows[:, POWERS:].T, tensor=False)
        return np.asarray(self.top * np.maximum(values, 0) * (x >= rows[:, 0])).reshape(
            np.shape(arguments)
        )
