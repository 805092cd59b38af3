"""`Markov`: the process as users name it."""

import math
from collections.abc import Callable
from typing import Any

from pointgap.models.process import Process, checked_parameter, describe
from pointgap.observations.arrays import Floats
from pointgap.observations.clock import read_timedelta
from pointgap.observations.errors import DataError
from pointgap.observations.parsing import is_number


def checked_radius(radius: Any) -> Any:
    """Return a positive number, or a duration as it was given."""
    if is_number(radius):
        return checked_parameter("radius", radius, positive=True)
    read_timedelta(radius, "radius, unless it is a number,")
    return radius


class Markov(Process):
    """A process of fixed range with cliques of any size, given by its Papangelou intensity.

        λ(t | x) = density(x with t) / density(x),

    which depends only on t and on the points of x within a `radius` of it. Conditioning on a record
    leaves it as it is. See van Lieshout, *State estimation for temporal point processes*, section
    4.1. `simulate`, `impute`, `papangelou` and `backtest` take it; it has nothing to fit.

    Parameters
    ----------
    papangelou
        A function of t and of its neighbours on both sides, a sorted array. Times are floats in the
        record's unit, from the start of its span.
    radius
        For datetimes it is in the record's unit, or a duration such as "2h".

    Examples
    --------
    >>> def no_three_close(t, neighbours):
    ...     return 0.0 if (neighbours[1:] - neighbours[:-1] <= 1).any() else 3.0
    >>> events = pg.Events([0.7, 0.9], windows=[(0, 1), (3, 4)])
    >>> pg.papangelou(events, pg.Markov(no_three_close, radius=1), [1.5, 2.0])
    array([0., 3.])
    """

    def __init__(self, papangelou: Callable[[float, Floats], float], *, radius: Any) -> None:
        if not callable(papangelou):
            raise DataError(
                f"papangelou must be a function of (t, neighbours), not {papangelou!r:.60}."
            )
        super().__init__({})
        self._papangelou, self._radius = papangelou, checked_radius(radius)

    @property
    def radius(self) -> Any:
        """The range of the interaction, as it was given."""
        return self._radius

    def __repr__(self) -> str:
        return f"Markov({describe(self._papangelou)}, radius={describe(self._radius)})"


def intensity_of(process: Markov, t: float, neighbours: Floats) -> float:
    """Call the user's function, and check what it gives."""
    try:
        value = float(process._papangelou(t, neighbours))  # noqa: SLF001
    except Exception as error:
        raise DataError(
            f"papangelou must give a number, but at t = {t:g} with the neighbours {neighbours} it "
            f"raised {type(error).__name__}: {error}"
        ) from error
    if not 0 <= value < math.inf:
        raise DataError(
            f"papangelou gives {value} at t = {t:g} with the neighbours {neighbours}, but must be "
            "finite and not negative."
        )
    return value
