"""`StructuralCox`: the process as users name it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pointgap.models.design.binned import in_bins
from pointgap.models.design.formula import Formula, checked_covariates, checked_vector
from pointgap.models.design.holidays import checked_holidays
from pointgap.models.process import Process, describe, is_fixed
from pointgap.models.structural.layers import LAYERS, SHRUNK_TERMS, Parts
from pointgap.models.structural.priors import RANGES, checked_variance
from pointgap.models.structural.terms import DIMS
from pointgap.observations.counts import Counts
from pointgap.observations.errors import DataError, unknown

_ARGUMENTS = (
    *("weekday", "hour", "season", "holidays", "covariates", "width", "level", "spells", "noise"),
    *("drift", "harmonics", "trend", "coefficients", "mu0", "origin"),
)
_VARIABLES = ("unseen", "innovations", "first_states", "shocks", "totals", "expected_missed", "gap")


class StructuralCox(Process):
    """Counts whose log intensity is a sum of layers, each with its own time scale.

        N(i) ~ Poisson(exp z(i)),    z = log μ₀ + level + spells + drift + noise.

    log μ₀ is the mean of `LogGaussianCox` with more calendar terms, all shrunk, and the spells are
    its field. This is a structural time series (Harvey 1989) for counts. A layer that the record
    does not need fades away, so the defaults suit most records. With the intercept or `mu0` fixed
    the record decides nothing, and only the spells and the layers that you name are there.

    Parameters
    ----------
    weekday, hour, season
        Whether the week, the day and the year have a pattern. With the first two, weekends and
        holidays get a daily shape of their own.
    holidays
        A country's code, as "US" or with a region "CA-QC"; a list of dates; or such lists by name.
    covariates
        A DataFrame with a row for every bin, gaps included.
    width
        Of the bins, for `Events` and for `simulate`.
    level, spells, noise, drift
        Whether there is a smooth level; short spells; each bin's own noise, with outliers; and a
        slow change of the weekly and daily patterns.
    harmonics, trend, coefficients, mu0, origin
        As for `LogGaussianCox`. `harmonics` is the number that shape the season.
    **parameters
        A number or a prior for any of the layers' parameters, such as `sigma2`, `beta`, `level_sd`,
        `level_scale` and `noise_sd`. Times are in bins. The manual lists them all.

    Examples
    --------
    >>> process = pg.StructuralCox(mu0=20, sigma2=0.05, beta=0.5, level_sd=0.3, level_scale=40)
    >>> len(pg.simulate(process, (0, 200), seed=1))
    200
    >>> pg.StructuralCox(mu0=20, noise=True).free
    ('sigma2', 'beta', 'noise_sd')
    """

    def __init__(
        self,
        *,
        weekday: bool | None = None,
        hour: bool | None = None,
        season: bool | None = None,
        holidays: Any = None,
        covariates: Any = None,
        width: Any = None,
        level: bool | None = None,
        spells: bool | None = None,
        noise: bool | None = None,
        drift: bool | None = None,
        harmonics: int | None = None,
        trend: bool | None = None,
        coefficients: Mapping[str, Any] | None = None,
        mu0: Any = None,
        origin: Any = None,
        **parameters: Any,
    ) -> None:
        for name in parameters.keys() - RANGES.keys():
            raise unknown("StructuralCox argument", name, [*_ARGUMENTS, *RANGES])
        variances = {
            name: checked_variance(name, parameters[name])
            for name in RANGES
            if parameters.get(name) is not None
        }
        switches = {
            "level": level,
            "spells": spells,
            "noise": noise,
            "drift": drift,
            "season": season,
        }
        own = {}
        if isinstance(coefficients, Mapping):
            own = {
                n: _checked_shrunk(n, coefficients[n]) for n in SHRUNK_TERMS if n in coefficients
            }
            coefficients = {name: value for name, value in coefficients.items() if name not in own}
        taken = (*_ARGUMENTS, *RANGES, *SHRUNK_TERMS, *_VARIABLES, *DIMS)
        calendar = {"weekday": weekday, "hour": hour, "harmonics": harmonics, "trend": trend}
        mean = Formula.of(
            calendar, checked_covariates(covariates, taken), coefficients, mu0, origin
        )
        self._parts = Parts(mean, switches, variances, own, checked_holidays(holidays), width)
        _refuse_contradictions(self._parts)

    @property
    def params(self) -> Mapping[str, Any]:
        return {**self._parts.mean.given, **self._parts.coefficients, **self._parts.variances}

    @property
    def free(self) -> tuple[str, ...]:
        parts = self._parts
        on = parts.mean.switches
        needs = {"week_drift": on["weekday"], "day_drift": on["hour"]}
        names = ["harmonics"] * bool(parts.switches["season"])
        names += ["holiday"] * (parts.holidays is not None) + [*parts.coefficients]
        names += [
            n for layer in parts.layers if needs.get(layer, True) for n in LAYERS[layer].parameters
        ]
        names = [name for name in names if not is_fixed(self.params.get(name))]
        return tuple(dict.fromkeys([*parts.mean.free, *names]))

    def __repr__(self) -> str:
        mean, switches, variances, coefficients, holidays, width = self._parts
        own = {"mu0": mean.given["mu0"]} if mean.level == "mu0" else dict(mean.switches)
        own |= {**switches, **variances, "width": width}
        parts = [f"{name}={describe(value)}" for name, value in own.items() if value is not None]
        if holidays is not None:
            parts.append(
                f"holidays={holidays!r}"
                if isinstance(holidays, str)
                else f"holidays=<{sum(map(len, holidays.values()))} dates>"
            )
        parts += [f"covariates={list(mean.covariates)}"] if mean.covariates else []
        if given := [name for name in (*mean.given, *coefficients) if name != "mu0"]:
            parts.append(f"coefficients=<{', '.join(given)}>")
        return f"StructuralCox({', '.join(parts)})"


def _checked_shrunk(name: str, value: Any) -> Any:
    if name == "each_holiday" and isinstance(value, Mapping):
        return {str(day): float(checked_vector(name, [x])[0]) for day, x in value.items()}
    return checked_vector(name, value)


def _refuse_contradictions(parts: Parts) -> None:
    for name, value in parts.switches.items():
        if not isinstance(value, bool | np.bool_ | None):
            raise DataError(f"{name} must be True or False, not {value!r:.60}.")
    for switch, names, _ in LAYERS.values():
        given = [name for name in names if name in parts.variances]
        if given and parts.switches[switch] is not None and not parts.switches[switch]:
            raise DataError(f"{given[0]} is given, but {switch}=False. Leave one of them out.")
    season, harmonics = parts.switches["season"], parts.mean.switches["harmonics"]
    if parts.mean.level == "mu0" and (season or parts.holidays is not None or parts.coefficients):
        raise DataError("mu0 replaces all the terms of the mean, so it cannot go with a calendar.")
    if None not in (season, harmonics) and bool(season) != bool(harmonics):
        raise DataError(f"season={season} contradicts harmonics={harmonics}. Leave one out.")


def parts_of(process: StructuralCox) -> Parts:
    """Return the mean and the layers, for the algorithms."""
    return process._parts  # noqa: SLF001


def binned_record(data: Any, process: StructuralCox) -> Counts:
    """Return the record as counts, in the process's bins."""
    parts = parts_of(process)
    timed = [name for name in parts.variances if name == "beta" or name.endswith("_scale")]
    return in_bins(
        data, parts.width, "StructuralCox" if timed or not parts.is_open else None, for_gaps=True
    )
