"""The random layers of the log intensity. Each says here all that is known of it.

The filter's system, its score, the PyMC model, simulation, the checks of arguments and saving all
follow from these classes. A layer is in the model once it is listed in `layers.LAYERS`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from pointgap.models.counts.family import Noise
from pointgap.models.distributions import Distribution, LogitNormal, LogNormal, Normal, Weibull
from pointgap.models.structural.series import Series, daily_waves
from pointgap.models.structural.states import Autoregression
from pointgap.observations.arrays import Floats

type Named = Mapping[str, Any]
"""One series' parameters."""

SHOCK_SHARE = 0.05
"""Of the bins, in which the shared shock is large."""


def penalised(mean: float) -> Weibull:
    """Return the exponential law, which on an sd shrinks its layer away (Simpson et al. 2017)."""
    return Weibull(1.0, mean)


def decaying(xp: Any, rate: Any, sd: Any) -> Autoregression:
    """Return the stationary one with this sd, whose correlation at lag h is exp(-rate · h)."""
    return Autoregression(xp.exp(-rate), sd * xp.sqrt(-xp.expm1(-2 * rate)))


class Layer(ABC):
    """A random part of the log intensity: its parameters, and when a series has it."""

    switch: ClassVar[str]
    """The argument that turns it on or off. Layers may share one."""
    needs: ClassVar[str | None] = None
    """The calendar term without which it is left out."""
    times: ClassVar[tuple[str, ...]] = ()
    """Those of its parameters that depend on the width of a bin."""

    @abstractmethod
    def priors(self, bins: int, week: float) -> dict[str, Distribution]:
        """Return its parameters' default priors, for so many bins in all and in a week.

        The first parameter is the layer's size: given as 0, it switches the layer off.
        """

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        """Their names."""
        return tuple(self.priors(1, 1.0))

    def is_on(self, switch: bool | None, is_open: bool) -> bool:
        """Say whether it is there, if none of its parameters was given.

        `is_open` says that the record decides what was left unsaid.
        """
        return is_open if switch is None else switch


class Component(Layer):
    """A layer that adds mean + Σ loading(t) · x(t), over states x that are autoregressions."""

    shown_in: ClassVar[str]
    """The column of `Fit.components` that it adds to."""
    coupling: ClassVar[str | None] = None
    """Names a parameter ρ. The innovations of two joint series have the correlation ρρ'."""
    has_one_innovation: ClassVar[bool] = False
    """Its states share their w. Otherwise they are independent."""
    has_mean: ClassVar[bool] = False

    @abstractmethod
    def transition(self, xp: Any, values: Named, bins: int) -> Sequence[Autoregression]:
        """Return each state's recursion, or one for all. `xp` is `math` or `pytensor.tensor`."""

    def loading(self, series: Series) -> Floats:
        """Return what each state is multiplied by, bin by state."""
        return np.ones((len(series), 1))

    def mean(self, values: Named) -> Any:
        """Return the constant that it adds, if it `has_mean`."""
        return 0.0

    def correlation(self, values: Named) -> Any:
        """Return ρ."""
        return values.get(self.coupling or "", 0.0)

    def variance_within(self, values: Named, bins: Floats) -> Any:
        """Return its variance about its own average, within runs of so many bins.

        A known total needs that. It may be left at 0 for a layer that hardly moves within one.
        """
        return 0.0


class Level(Component):
    """A smooth level: the difference of two states with one w, and with the decays φ and φ².

    For φ = exp(-1 / level_scale) that is an AR(2) whose correlation is close to 2φ^h - φ^2h, flat
    at h = 0 as Matérn's 3/2 is.
    """

    switch = "level"
    times = ("level_scale",)
    shown_in = "level"
    coupling = "level_loading"
    has_one_innovation = True

    def priors(self, bins: int, week: float) -> dict[str, Distribution]:
        return {
            "level_sd": penalised(0.4),
            "level_scale": LogNormal(math.log(max(bins / 15, 3.0)), 1.0),
        }

    def transition(self, xp: Any, values: Named, bins: int) -> Sequence[Autoregression]:
        rate = 1 / values["level_scale"]
        variance = 2 / xp.expm1(-3 * rate) - 1 / xp.expm1(-2 * rate) - 1 / xp.expm1(-4 * rate)
        sd = values["level_sd"] / xp.sqrt(variance + 1e-12)
        return Autoregression(xp.exp(-rate), sd), Autoregression(xp.exp(-2 * rate), sd)

    def loading(self, series: Series) -> Floats:
        return np.tile([1.0, -1.0], (len(series), 1))


class Walk(Component):
    """A slow walk, which forgets over the length of the record."""

    switch = "level"
    shown_in = "level"
    coupling = "level_loading"

    def priors(self, bins: int, week: float) -> dict[str, Distribution]:
        return {"walk_sd": penalised(0.3)}

    def is_on(self, switch: bool | None, is_open: bool) -> bool:
        return is_open and switch is not False

    def transition(self, xp: Any, values: Named, bins: int) -> Sequence[Autoregression]:
        return [decaying(xp, 1 / bins, values["walk_sd"])]


class Spells(Component):
    """The field of `LogGaussianCox`, with the mean -σ²/2 and the covariance σ² exp(-β h)."""

    switch = "spells"
    times = ("beta",)
    shown_in = "spells"
    coupling = "spells_loading"
    has_mean = True

    def priors(self, bins: int, week: float) -> dict[str, Distribution]:
        return {
            "sigma2": Weibull(0.5, 0.3**2),  # σ is exponential.
            "beta": LogNormal(math.log(1 / 3), 1.0),
        }

    def is_on(self, switch: bool | None, is_open: bool) -> bool:
        return switch is not False

    def transition(self, xp: Any, values: Named, bins: int) -> Sequence[Autoregression]:
        return [decaying(xp, values["beta"], xp.sqrt(values["sigma2"]))]

    def mean(self, values: Named) -> Any:
        return -values["sigma2"] / 2

    def variance_within(self, values: Named, bins: Floats) -> Any:
        """σ² (1 - Σ φ^|i - j| / n²), for φ = exp(-β)."""
        beta = values["beta"]
        forgotten = -math.expm1(-beta)
        lagged = np.expm1(-beta * bins) / forgotten / bins
        of_average = (1 + 2 * math.exp(-beta) / forgotten * (1 + lagged)) / bins
        return values["sigma2"] * (1 - of_average)


class WeekDrift(Component):
    """A slow change of the weekend's effect."""

    switch = "drift"
    needs = "weekday"
    times = ("week_drift_scale",)
    shown_in = "weekday"
    coupling = "drift_loading"

    def priors(self, bins: int, week: float) -> dict[str, Distribution]:
        return {
            "week_drift_sd": penalised(0.1),
            "week_drift_scale": LogNormal(math.log(8 * week), 1.0),
        }

    def transition(self, xp: Any, values: Named, bins: int) -> Sequence[Autoregression]:
        return [decaying(xp, 1 / values["week_drift_scale"], values["week_drift_sd"])]

    def loading(self, series: Series) -> Floats:
        return series.weekend[:, None] - len(series.days_off) / 7


class DayDrift(Component):
    """A slow change of the day's first two harmonics."""

    switch = "drift"
    needs = "hour"
    times = ("day_drift_scale",)
    shown_in = "hour"
    coupling = "drift_loading"

    def priors(self, bins: int, week: float) -> dict[str, Distribution]:
        return {"day_drift_sd": penalised(0.1), "day_drift_scale": LogNormal(math.log(week), 1.5)}

    def transition(self, xp: Any, values: Named, bins: int) -> Sequence[Autoregression]:
        return [decaying(xp, 1 / values["day_drift_scale"], values["day_drift_sd"])]

    def loading(self, series: Series) -> Floats:
        return daily_waves(series, 2)[0]


class Shock(Component):
    """What joint series share in each bin, times each one's `shock_loading`.

    It is Normal(0, 1) with chance `SHOCK_SHARE`, and else Normal(0, shock_ratio²). The state has
    the wider law; the solver and the draws then narrow it.
    """

    shown_in = "shocks"

    def priors(self, bins: int, week: float) -> dict[str, Distribution]:
        return {"shock_loading": Normal(0.2, 0.5), "shock_ratio": LogitNormal(-1.0, 1.0)}

    def transition(self, xp: Any, values: Named, bins: int) -> Sequence[Autoregression]:
        return [Autoregression(0.0, values["shock_loading"])]

    def correlation(self, values: Named) -> Any:
        return 1.0


class UsualNoise(Layer):
    """Each bin's own overdispersion. With the outliers, it is the `Noise`."""

    switch = "noise"

    def priors(self, bins: int, week: float) -> dict[str, Distribution]:
        return {"noise_sd": penalised(0.2)}


class Outliers(Layer):
    """The rare and wide part of the `Noise`, so that one odd day does not bend the level."""

    switch = "noise"

    def priors(self, bins: int, week: float) -> dict[str, Distribution]:
        return {
            "outlier_share": LogitNormal(-3.0, 0.7),
            "outlier_sd": Weibull(2.0, 0.5),
            "outlier_mean": Normal(0.0, 0.4),
        }

    def is_on(self, switch: bool | None, is_open: bool) -> bool:
        return is_open and switch is not False


SHOCK = Shock()
OUTLIERS = Outliers().parameters
NOISE = (*UsualNoise().parameters, *OUTLIERS)
"""The parameters that are the fields of a `Noise`."""


def noise_of(values: Named) -> Noise:
    """Return the law of ε. The parameters of a layer that is off are 0."""
    return Noise(*[float(values.get(name, 0.0)) for name in NOISE])
