"""What the user said of the calendar, the trend and the covariates."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pointgap.models.design.terms import DAY, most_harmonics, size_of
from pointgap.models.parameters import SERIES_LEVEL, SERIES_SD, SERIES_Z
from pointgap.models.process import checked_parameter, checked_prior, is_distribution, is_fixed
from pointgap.observations.clock import CalendarClock
from pointgap.observations.cycles import CYCLES, cycles_for
from pointgap.observations.errors import DataError, unknown, whole_number
from pointgap.observations.histogram import Histogram

_SWITCHES = ("weekday", "hour", "harmonics", "trend")
_VECTORS = ("weekday", "hour", "harmonics")
_RESERVED = {
    *(*_SWITCHES, "mu0", "intercept", "covariates", "coefficients", "width", "origin", "counts"),
    *("chain", "draw", "bin", "observed_bin", "day_of_week", "hour_of_day", "harmonic"),
    *("series", SERIES_LEVEL, SERIES_SD, SERIES_Z),
}
_LEAST_BINS_FOR_TREND, _WIDEST_FOR_TWO_HARMONICS, _MOST_SHRUNK_HARMONICS = 10, 70, 10


@dataclass(frozen=True, eq=False)
class Formula:
    """log rate = level + weekday + hour + harmonics + trend · t + Σ coefficient · covariate.

    It knows no record. `design_on` gives its columns over bins, and `factor_on` over time.
    """

    switches: Mapping[str, Any]
    """Of the optional terms. None where the record decides."""
    covariates: Mapping[str, pd.Series]
    given: Mapping[str, Any]
    """Values and priors, by term."""
    level: str | None = None
    """Either "intercept" or "mu0". A factor on a rate has none, as it averages 1."""
    origin: Any = None
    """Where the trend is zero, if not at the start of the record."""
    averaged_until: float | None = None
    """For a factor on a rate, the time over which it averages 1, if that is not the whole span."""

    @staticmethod
    def of(
        switches: Mapping[str, Any],
        covariates: Mapping[str, pd.Series],
        coefficients: Any,
        mu0: Any,
        origin: Any,
    ) -> "Formula":
        """Return the log mean of counts that these arguments describe, once checked."""
        _check_kinds(switches, coefficients)
        if mu0 is None:
            given = _checked_coefficients(coefficients, ["intercept", *switches, *covariates])
            return Formula(_switched_on(switches, given), covariates, given, "intercept", origin)
        others = {**switches, "covariates": covariates, "coefficients": coefficients}
        for name in filter(others.get, others):
            raise DataError(f"mu0 replaces all the terms of the mean, so it cannot go with {name}.")
        given = {"mu0": _checked_mu0(mu0)}
        return Formula(dict.fromkeys(switches, False), covariates, given, "mu0", origin)

    @staticmethod
    def of_rate(
        switches: Mapping[str, Any], covariates: Any, coefficients: Any, taken: Collection[str]
    ) -> "Formula":
        """Return the same for a factor on a rate of events. The process's names are `taken`.

        The record decides nothing here, so only the switches that are on are kept.
        """
        if isinstance(coefficients, Mapping) and "intercept" in coefficients:
            raise DataError("The rate factor averages 1, so it has no intercept. Leave that out.")
        # A term that is off by default is switched on by its coefficients.
        unsaid = {n: None if isinstance(on, int) and not on else on for n, on in switches.items()}
        mean = Formula.of(unsaid, checked_covariates(covariates, taken), coefficients, None, None)
        switched_on = {name: on for name, on in mean.switches.items() if on}
        return Formula(switched_on, mean.covariates, mean.given)

    @property
    def terms(self) -> list[str]:
        """The names of those that are there whatever the record; none if the rate is steady."""
        names = [*(name for name, on in self.switches.items() if on), *self.covariates]
        return [*names, self.level] if self.level else names

    @property
    def free(self) -> list[str]:
        """Those of them whose coefficients are not fixed."""
        return [name for name in self.terms if not is_fixed(self.given.get(name))]

    @property
    def is_open(self) -> bool:
        """The record decides what was left unsaid. It does not if the level is fixed."""
        return self.level in self.free

    @property
    def cycles(self) -> list[str]:
        """Those that the rate may follow. A covariate, or a mean for each bin, may follow any."""
        if self.covariates or isinstance(self.given.get("mu0"), pd.Series):
            return list(CYCLES)
        return [name for name, cycle in CYCLES.items() if self.switches.get(cycle.term)]

    def arguments(self, values: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """Return those that make it again, with any of its terms in `values` fixed there."""
        given = {**self.given, **{n: x for n, x in (values or {}).items() if n in self.terms}}
        mu0 = given.pop("mu0", None)
        tables = {"covariates": self.covariates or None, "coefficients": given or None}
        if self.level:
            return {"mu0": mu0, **tables, **self.switches, "origin": self.origin}
        return {**self.switches, **{name: table for name, table in tables.items() if table}}

    @property
    def shown(self) -> list[str]:
        """The arguments, as parts of a process's repr."""
        parts = [f"{name}={on}" for name, on in self.switches.items() if on is not None]
        if self.covariates:
            parts.append(f"covariates={list(self.covariates)}")
        if self.given:
            parts.append(f"coefficients=<{', '.join(self.given)}>")
        return parts

    def switches_for(self, histograms: Sequence[Histogram]) -> dict[str, Any]:
        """Return the switches of a plain regression on these series, which share coefficients."""
        suited = [_plain_switches(histogram) for histogram in histograms]
        return self._decided(
            {name: max(each[name] for each in suited) * self.is_open for name in _SWITCHES}
        )

    def shrunk_switches_for(self, histogram: Histogram, season: bool | None) -> dict[str, Any]:
        """Return them for terms whose priors shrink them: all that the bins and the span can hold.

        The choice reads the calendar and never the counts, so it is no part of the inference.
        """
        width, cycles = days_per_bin(histogram), []
        if self.is_open:
            cycles = cycles_for("shrunk", width, len(histogram.counts) * width)
        harmonics = min(most_harmonics(width), _MOST_SHRUNK_HARMONICS)
        if season is None:
            harmonics *= "season" in cycles
        else:  # A season that was asked for and cannot be had is refused with the term.
            harmonics = max(harmonics, 1) if season else 0
        return self._decided(
            {
                "weekday": "weekday" in cycles,
                "hour": "hour" in cycles,
                "harmonics": harmonics,
                "trend": self.is_open and _plain_switches(histogram)["trend"],
            }
        )

    def _decided(self, suited: Mapping[str, Any]) -> dict[str, Any]:
        return {name: suited[name] if on is None else on for name, on in self.switches.items()}

    def with_switches(self, switches: Mapping[str, Any]) -> "Formula":
        """Return the formula with these terms on and off."""
        return replace(self, switches=switches)

    def settled(self, histograms: Sequence[Histogram], values: Mapping[str, Any]) -> "Formula":
        """Return the formula with these `values`, and the terms and origin it has on these bins.

        Its coefficients then mean the same on any other bins, such as those after the record.
        """
        switches = {
            name: int(on) if name == "harmonics" else bool(on)
            for name, on in self.switches_for(histograms).items()
        }
        first = min(histogram.labels[0] for histogram in histograms)
        origin = first if self.origin is None else self.origin
        return replace(self, switches=switches, given={**self.given, **values}, origin=origin)


AS_THE_RECORD_SUITS = Formula(dict.fromkeys(_SWITCHES), {}, {}, "intercept")
"""The mean of counts of which nothing was said."""


def days_per_bin(histogram: Histogram) -> float:
    """Return the bins' width in days; infinite without a calendar."""
    if not isinstance(histogram.clock, CalendarClock):
        return np.inf
    return float(histogram.width.nominal / DAY)


def _plain_switches(histogram: Histogram) -> dict[str, Any]:
    """Return the terms that a record can support with no shrinkage."""
    width = days_per_bin(histogram)
    known = np.flatnonzero(histogram.watched + histogram.in_total + histogram.is_bounded)
    days = (known[-1] - known[0] + 1) * width
    cycles = cycles_for("plain", width, days)
    harmonics = 2 if width < _WIDEST_FOR_TWO_HARMONICS else 1
    # Over less time than a season needs, a trend could be part of one.
    has_years = width < np.inf and "season" in cycles_for("plain", 0, days)
    return {
        "weekday": "weekday" in cycles,
        "hour": "hour" in cycles,
        "harmonics": harmonics if "season" in cycles else 0,
        "trend": has_years and len(known) >= _LEAST_BINS_FOR_TREND,
    }


def checked_covariates(covariates: Any, taken: Collection[str]) -> dict[str, pd.Series]:
    """Return a copy of each covariate, by name. The names of the model's variables are `taken`."""
    if isinstance(covariates, pd.Series) and covariates.name is not None:
        covariates = covariates.to_frame()
    if not isinstance(covariates, pd.DataFrame | Mapping | None):
        raise DataError(
            f"covariates must be a DataFrame with named columns, not {type(covariates).__name__}."
        )
    columns: dict[str, pd.Series] = {}
    for name, values in ({} if covariates is None else covariates).items():
        if (
            not isinstance(name, str)
            or name in {*_RESERVED, *taken, *columns}
            or "/" in name
            or "::" in name
        ):
            raise DataError(
                f"A covariate cannot be called {name!r}. Rename it: names are distinct, are text "
                "without '/' or '::', and are not the model's own."
            )
        if np.ndim(values) > 1:
            raise DataError(
                f"The covariate {name!r} is a table, not a column. Many series share one DataFrame "
                "of covariates; if each has its own, fit them one at a time."
            )
        columns[name] = pd.Series(values, copy=True)
    return columns


def checked_vector(name: str, value: Any) -> Any:
    """Return a term's coefficients as an array, or their prior."""
    if is_distribution(value):
        return checked_prior(name, value, most_axes=1)
    if np.ndim(value) != 1:
        raise DataError(f"The coefficients of {name} must be a sequence or a prior, not {value!r}.")
    return np.array([checked_parameter(name, entry, positive=False) for entry in value])


def _check_kinds(switches: Mapping[str, Any], coefficients: Any) -> None:
    if not isinstance(coefficients, Mapping | None):
        raise DataError(f"coefficients must be a dict by term, not {coefficients!r}.")
    for name, switch in switches.items():
        is_flag = isinstance(switch, bool | np.bool_ | int | None) and switch in (None, False, True)
        if name == "harmonics" and switch not in (None, False):
            whole_number("harmonics", switch, least=0)
        elif not is_flag:
            raise DataError(
                f"{name} must be True or False. Its values or priors go in coefficients=."
            )


def _checked_coefficients(coefficients: Any, names: Sequence[str]) -> dict[str, Any]:
    given = {}
    for name, value in (coefficients or {}).items():
        if name not in names:
            raise unknown("coefficient", name, names)
        if name in _VECTORS:
            given[name] = checked_vector(name, value)
        else:
            given[name] = checked_parameter(name, value, positive=False)
    return given


def _switched_on(switches: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the switches, on wherever coefficients are given."""
    switches = dict(switches)
    for name in (name for name in given if name in switches):
        if switches[name] is None and name == "harmonics":
            switches[name] = max((size_of(given[name]) or 4) // 2, 1)
        elif switches[name] is None:
            switches[name] = True
        elif not switches[name]:
            raise DataError(f"There are coefficients for {name}, but {name}={switches[name]}.")
    return switches


def _checked_mu0(mu0: Any) -> Any:
    if is_distribution(mu0) or np.ndim(mu0) == 0:
        return checked_parameter("mu0", mu0, positive=True)
    return pd.Series(np.squeeze(mu0) if np.ndim(mu0) > 1 else mu0, copy=True)
