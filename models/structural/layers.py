"""The lists of layers and of families, and which of them the user's arguments ask for."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pointgap.models.counts.family import CountFamily
from pointgap.models.counts.poisson import Poisson
from pointgap.models.design.formula import Formula
from pointgap.models.design.holidays import Holidays
from pointgap.models.distributions import Correlation, Distribution, LogNormal
from pointgap.models.process import checked_parameter, is_fixed
from pointgap.models.structural import components
from pointgap.models.structural.components import SHOCK, Component, Layer, penalised
from pointgap.models.structural.days import USUAL_WEEKEND, Weekend, names_of
from pointgap.models.structural.series import Series
from pointgap.observations.errors import DataError, unknown
from pointgap.observations.parsing import is_number

LAYERS: dict[str, Layer] = {
    "level": components.Level(),
    "walk": components.Walk(),
    "spells": components.Spells(),
    "noise": components.UsualNoise(),
    "outliers": components.Outliers(),
    "week_drift": components.WeekDrift(),
    "day_drift": components.DayDrift(),
}
FAMILIES: dict[str, type[CountFamily]] = {
    "poisson": Poisson,
}
SHRUNK_TERMS = ("minute", "weekend_hour", "weekday_hour", "holiday", "each_holiday", "near_holiday")
"""The regression terms beyond those of the `Formula`."""
_TERM_PRIORS: dict[str, Distribution] = {
    "weekday_sd": penalised(0.3),
    "hour_sd": penalised(1.0),
    "minute_sd": penalised(0.1),
    "weekend_hour_sd": penalised(0.3),
    "weekday_hour_sd": penalised(0.1),
    "season_sd": penalised(0.4),
    "season_decay": LogNormal(math.log(1.7), 0.3),
    "holiday_sd": penalised(0.3),
    "near_holiday_sd": penalised(0.1),
}


def family_named(name: str | None) -> type[CountFamily]:
    """Return the family that the argument `family` asks for."""
    if name is None:
        return Poisson
    if not isinstance(name, str) or name not in FAMILIES:
        raise unknown("family", name, FAMILIES)
    return FAMILIES[name]


def default_priors(
    family: type[CountFamily] = Poisson, bins: int = 1, week: float = 1.0
) -> dict[str, Distribution]:
    """Return the prior of every parameter that a series may have, other than coefficients.

    Which values a prior allows does not depend on the number of bins, in all or in a week.
    """
    plain: dict[str, Distribution] = {}
    of_terms, joint = dict(_TERM_PRIORS), dict[str, Distribution]()
    for layer in LAYERS.values():
        (of_terms if layer.needs else plain).update(layer.priors(bins, week))
        if isinstance(layer, Component) and layer.coupling:
            joint[layer.coupling] = Correlation(0.8, 1.0)
    return {**plain, **of_terms, **joint, **SHOCK.priors(bins, week), **family.priors}


def checked_variance(name: str, value: Any, default: Distribution) -> Any:
    """Return a number or a prior. An sd may be 0, and so may the size of a layer."""
    sizes = [layer.parameters[0] for layer in LAYERS.values()]
    if is_number(value) and value == 0 and (name in sizes or name.endswith("_sd")):
        return 0.0
    value = checked_parameter(name, value, positive=not default.allows(np.array(-0.5)))
    if is_fixed(value) and not default.allows(np.array(value * (1 + 1e-15))):
        raise DataError(f"{name} must be under 1 in size, not {value}.")
    return value


class Parts(NamedTuple):
    """What a `StructuralCox` is made of."""

    mean: Formula
    switches: Mapping[str, bool | None]
    """Of the layers, and of the season. None where the record decides."""
    variances: Mapping[str, Any]
    """The numbers and priors that were given for the parameters of the layers and the family."""
    coefficients: Mapping[str, Any]
    """Those given for the `SHRUNK_TERMS`."""
    holidays: Holidays | None
    width: Any
    family: str | None = None
    weekend: Weekend | None = None
    near_holidays: bool | None = None

    @property
    def is_open(self) -> bool:
        """The record decides what was left unsaid. It does not if the intercept is fixed."""
        return self.mean.is_open

    @property
    def has_near_holidays(self) -> bool:
        """The days next to a holiday have effects."""
        if self.near_holidays is None:
            return self.is_open or "near_holiday" in self.coefficients
        return self.near_holidays

    def layers(self, terms: Collection[str]) -> dict[str, Layer]:
        """Return the random layers of a series that has these calendar terms."""
        return {
            name: layer
            for name, layer in LAYERS.items()
            if self._asks_for(layer) and (layer.needs is None or layer.needs in terms)
        }

    def _asks_for(self, layer: Layer) -> bool:
        size = self.variances.get(layer.parameters[0])
        if is_fixed(size) and size == 0:
            return False
        is_named = any(name in self.variances for name in layer.parameters)
        return is_named or layer.is_on(self.switches[layer.switch], self.is_open)

    def calendar_for(self, series: Series) -> dict[str, Any]:
        """Return the switches of the mean on this series."""
        return self.mean.shrunk_switches_for(series.histogram, self.switches["season"])

    def weekend_for(self, series: Series) -> Weekend:
        """Return the one that was given, or else that which the series shows."""
        if self.weekend or not self.is_open or series.days_per_bin > 1:
            return self.weekend or USUAL_WEEKEND
        return series.days.weekend(self.holidays.weekend if self.holidays else None)

    def chosen_for(self, series: Series) -> dict[str, Any]:
        """Return the arguments that stand for what the defaults choose on this series."""
        chosen: dict[str, Any] = {name: int(on) for name, on in self.calendar_for(series).items()}
        if self.weekend is None and (weekend := self.weekend_for(series)) != USUAL_WEEKEND:
            chosen["weekend"] = names_of(weekend)
        return chosen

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
            **({"family": self.family} if self.family else {}),
            **({"weekend": names_of(self.weekend)} if self.weekend else {}),
            **({"near_holidays": self.near_holidays} if self.holidays else {}),
        }
