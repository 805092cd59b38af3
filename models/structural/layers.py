"""What the user said of the layers, and which of them a series gets."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from pointgap.models.design.formula import Formula
from pointgap.models.design.holidays import Holidays
from pointgap.models.process import is_fixed
from pointgap.models.structural.series import Series


class Layer(NamedTuple):
    """A random part of the log intensity."""

    switch: str
    """The argument that turns it on or off."""
    parameters: tuple[str, ...]
    """The first is its size."""
    is_chief: bool = True
    """It is what the switch alone asks for, also where the record does not decide."""


LAYERS = {
    "level": Layer("level", ("level_sd", "level_scale")),
    "walk": Layer("level", ("walk_sd",), False),
    "spells": Layer("spells", ("sigma2", "beta")),
    "noise": Layer("noise", ("noise_sd",)),
    "outliers": Layer("noise", ("outlier_share", "outlier_sd", "outlier_mean"), False),
    "week_drift": Layer("drift", ("week_drift_sd", "week_drift_scale")),
    "day_drift": Layer("drift", ("day_drift_sd", "day_drift_scale")),
}
SHRUNK_TERMS = ("minute", "weekend_hour", "weekday_hour", "holiday", "each_holiday")
"""The regression terms beyond those of the `Formula`."""


class Parts(NamedTuple):
    """What a `StructuralCox` is made of."""

    mean: Formula
    switches: Mapping[str, bool | None]
    """Of level, spells, noise, drift and season. None where the record decides."""
    variances: Mapping[str, Any]
    """The numbers and priors that were given for the layers' parameters."""
    coefficients: Mapping[str, Any]
    """Those given for the `SHRUNK_TERMS`."""
    holidays: Holidays | None
    width: Any

    @property
    def is_open(self) -> bool:
        """The record decides what was left unsaid. It does not if the intercept is fixed."""
        return self.mean.is_open

    @property
    def layers(self) -> list[str]:
        """The random layers, of which the drifts still need their calendar terms."""
        return [name for name in LAYERS if self._has(name)]

    def _has(self, name: str) -> bool:
        switch, parameters, is_chief = LAYERS[name]
        if is_fixed(size := self.variances.get(parameters[0])) and size == 0:
            return False
        if self.variances.keys() & set(parameters):
            return True
        if (is_on := self.switches[switch]) is None:
            return self.is_open or name == "spells"
        return is_on and (is_chief or self.is_open)

    def calendar_for(self, series: Series) -> dict[str, Any]:
        """Return the switches of the mean on this series."""
        return self.mean.shrunk_switches_for(series.histogram, self.switches["season"])

    def without_priors(self) -> "Parts":
        """Return the same layers and terms, with every free parameter left to its default."""

        def fixed(given: Mapping[str, Any]) -> dict[str, Any]:
            return {name: value for name, value in given.items() if is_fixed(value)}

        # A parameter that is named switches its layer on, so the name stays.
        return self._replace(
            mean=replace(self.mean, given=fixed(self.mean.given)),
            variances=dict.fromkeys(self.variances) | fixed(self.variances),
            coefficients=dict.fromkeys(self.coefficients) | fixed(self.coefficients),
        )

    @property
    def arguments(self) -> dict[str, Any]:
        """Those that make the process again."""
        own = self.mean.arguments()
        own["coefficients"] = {**(own["coefficients"] or {}), **self.coefficients} or None
        return {
            **own,
            **self.switches,
            **self.variances,
            "holidays": self.holidays,
            "width": self.width,
        }
