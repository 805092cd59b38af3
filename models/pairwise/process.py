"""`Pairwise`: the process as users name it."""

from collections.abc import Callable
from typing import Any

from pointgap.models.markov.process import checked_radius
from pointgap.models.process import Process, checked_parameter, describe, is_distribution
from pointgap.observations.errors import DataError, unknown

_PARAMETERS = {"strauss": ("beta", "gamma"), "hard_core": ("beta",)}


def _checked(name: str, value: Any) -> Any:
    if name == "beta" and callable(value) and not is_distribution(value):
        if not hasattr(value, "dist"):
            return value
        raise DataError(f"The prior of beta must be made with .dist(), not be {value!r}.")
    value = checked_parameter(name, value, positive=name == "beta")
    if is_distribution(value) and not value.dtype.startswith("float"):
        raise DataError(f"The prior of {name} must be continuous.")
    if name == "gamma" and isinstance(value, float) and not 0 <= value <= 1:
        raise DataError(
            f"gamma must lie between 0 and 1, not {value:g}: above 1, events pile up without end. "
            "For clustering, use a renewal law with a shape under 1, or pg.LogGaussianCox."
        )
    return value


class Pairwise(Process):
    """A process in which events within a `radius` of each other interact, in pairs.

    Events t₁ < ... < tₙ have a density proportional to

        Π β(tᵢ) · Π φ(tⱼ - tᵢ), the second over the pairs with 0 < tⱼ - tᵢ ≤ radius.

    See van Lieshout, *State estimation for temporal point processes*, section 4.1.

    Parameters
    ----------
    interaction
        "strauss" (beta, gamma), where φ is gamma; "hard_core" (beta), where it is 0; or your own
        function φ of the distance (beta). One that exceeds 1 must be 0 at short distances.
    radius
        Events further apart do not interact. For datetimes it is in the record's unit, or a
        duration such as "2h".
    **params
        Each is a number (fixed), an unnamed PyMC distribution (its prior), or left out (a weak
        prior). `beta` may also be a function of time.

    Examples
    --------
    >>> pg.Pairwise("strauss", radius=0.5, beta=2).free
    ('gamma',)
    >>> soft = pg.Pairwise(lambda distance: distance / 0.5, radius=0.5, beta=2)
    >>> round(pg.papangelou(pg.Events([0.9], windows=[(0, 1), (3, 4)]), soft, 1.2), 6)
    1.2
    """

    def __init__(
        self, interaction: str | Callable[[Any], Any], *, radius: Any, **params: Any
    ) -> None:
        if not callable(interaction) and not (
            isinstance(interaction, str) and interaction in _PARAMETERS
        ):
            raise unknown("interaction", interaction, [*_PARAMETERS, "a function of distance"])
        self._interaction = interaction
        self._names = ("beta",) if callable(interaction) else _PARAMETERS[interaction]
        for name in params.keys() - set(self._names):
            raise unknown(f"parameter of {describe(interaction)},", name, self._names)
        if is_distribution(radius):
            raise DataError(
                "radius must be fixed. To choose it, compare pg.estimate(...).aic at several."
            )
        self._radius = checked_radius(radius)
        self._params = {
            name: _checked(name, params[name])
            for name in self._names
            if params.get(name) is not None
        }

    @property
    def interaction(self) -> str | Callable[[Any], Any]:
        """The name of the interaction, or the function."""
        return self._interaction

    @property
    def radius(self) -> Any:
        """The range of the interaction, as it was given."""
        return self._radius

    def __repr__(self) -> str:
        given = {"radius": self.radius, **self._params}
        parts = [f"{name}={describe(value)}" for name, value in given.items()]
        return f"Pairwise({', '.join([describe(self.interaction), *parts])})"
