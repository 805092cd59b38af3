"""Warnings about priors that several kinds of fit share."""

from collections.abc import Iterable

from pointgap.models.parameter_space import ParameterSpace
from pointgap.models.parameters import Parameter
from pointgap.models.process import is_distribution
from pointgap.observations.errors import counted, warn

_FEW = 5


def warn_if_few(events: int, bins: int | None = None, where: str = "") -> None:
    """Warn if so few events, or observed bins, leave the posterior to the prior."""
    if min(events, events if bins is None else bins) < _FEW:
        binned = "" if bins is None else f" in {counted(bins, 'observed bin')}"
        warn(
            f"With {counted(events, 'event')}{binned}{where} the prior decides much of the "
            "posterior. Give priors that you believe."
        )


def warn_of_humps(parameters: Iterable[Parameter]) -> None:
    """Warn, for chains that move by small steps, of a user's prior with several peaks."""
    given = [each for each in parameters if is_distribution(each.given)]
    if given and (humped := ParameterSpace(given).with_humps):
        warn(
            f"The prior of {humped[0]} has several peaks. These chains seldom cross between them, "
            "so they may miss one, whatever R-hat says. Fit with each in turn."
        )
