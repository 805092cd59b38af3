"""The regression terms of the log intensity, with the priors that shrink them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from pointgap.models.design.binned import positive_per_bin, terms_on
from pointgap.models.design.holidays import (
    NEAR_ANY,
    holiday_dates,
    holiday_shares,
    holiday_terms,
    near_holiday_term,
)
from pointgap.models.design.terms import (
    Term,
    check_size,
    minute_term,
    weekday_hour_term,
    weekend_hour_term,
)
from pointgap.models.distributions import zero_sum_basis
from pointgap.models.process import is_distribution, is_fixed
from pointgap.models.structural.days import Weekend
from pointgap.models.structural.layers import Parts
from pointgap.models.structural.series import Series, daily_waves
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import DataError

DIMS = ("minute_of_day", "daily_harmonic", "falls_on", "holiday_name", "near_day", "unseen_part")
_DAILY_HARMONICS, _TREND_SD, _WEEKEND_SD, _NEAR_ANY_SD = 2, 0.3, 0.6, 0.3
_IS_WEEKEND_CONTRAST = np.eye(6)[0]


@dataclass(frozen=True, eq=False)
class Effect(Term):
    """A term whose coefficients are independent and Normal(mean, sd), unless they are `given`."""

    layer: str = "level"
    """The component that it is shown in."""
    sd: float | str = 1.0
    """A number, or the name of the parameter that it is."""
    mean: float = 0.0
    orders: Floats | None = None
    """For harmonics, whose sd is divided by order ** season_decay."""
    least_sds: Floats | None = None
    """What each coefficient keeps of its sd, however far the term is shrunk."""
    basis: Floats | None = None
    """For effects that sum to zero: orthonormal contrasts, a row for each of the `columns`."""
    centre: float = 0.0
    """What was taken off the column, so that the intercept's prior is for an average bin."""

    @cached_property
    def normal_form(self) -> tuple[Any, Any] | None:
        """The mean and sd of what was given, if that is numbers or a normal prior."""
        if is_fixed(self.given):
            return np.log(self.given) if self.name == "mu0" else self.given, 0.0
        return _normal_form(self.name, self.given)

    def prior(self, values: Mapping[str, Any]) -> tuple[Any, Any]:
        """Return the mean and the sd of the coefficients, given the layers' parameters."""
        if self.given is not None:
            assert self.normal_form, "Other priors are left to NUTS."
            return self.normal_form
        sd = values[self.sd] if isinstance(self.sd, str) else self.sd
        if self.name == "weekday":
            # Were the weekend's contrast shrunk too, the weekend's drift would take turns with it.
            return 0.0, _WEEKEND_SD * _IS_WEEKEND_CONTRAST + sd * (1 - _IS_WEEKEND_CONTRAST)
        if self.least_sds is not None:
            return self.mean, (sd**2 + self.least_sds**2) ** 0.5
        return self.mean, sd if self.orders is None else sd / self.orders ** values["season_decay"]

    def coefficient(self, values: Mapping[str, Any]) -> Any:
        effects = super().coefficient(values)
        return effects if self.basis is None else self.basis @ effects


def _normal_form(name: str, prior: Any) -> tuple[Any, Any] | None:
    """Return the mean and sd of a coefficient's prior if that is normal; for mu0, of its log."""
    import pymc as pm

    if not isinstance(prior.owner.op, pm.LogNormal if name == "mu0" else pm.Normal):
        return None
    arguments = prior.owner.op.dist_params(prior.owner)
    if pm.pytensorf.rvs_in_graph(arguments):
        return None
    mean, sd = (np.squeeze(each.eval(mode="FAST_COMPILE")).astype(float) for each in arguments)
    return mean, sd


def _shrunk(term: Term, series: Series, parts: Parts) -> Effect:
    """Return a term of the `Formula`, with the prior that it has here."""
    effect = Effect(**vars(term))
    if term.name in ("weekday", "hour"):
        return replace(effect, layer=term.name, sd=f"{term.name}_sd")
    if term.name == "harmonics":
        orders = (np.arange(len(term.labels)) // 2 + 1).astype(np.float64)
        return replace(effect, layer="season", sd="season_sd", orders=orders)
    if term.name == parts.mean.level:
        return replace(effect, sd=term.spread or 1.0, mean=series.log_rate)
    values = term.columns[series.histogram.is_open]
    centre = 0.0 if parts.mean.level in parts.mean.given else float(values.mean())
    sd = (_TREND_SD if term.name == "trend" else 1.0) / (float(values.std()) or 1.0)
    layer = "level" if term.name == "trend" else "covariates"
    return replace(effect, columns=term.columns - centre, layer=layer, sd=sd, centre=centre)


def _further(series: Series, parts: Parts, plain: Sequence[Effect]) -> list[Effect]:
    """Return the terms beyond the `plain` ones of the formula: of holidays, and within the day."""
    dates = {} if parts.holidays is None else holiday_dates(parts.holidays, series.histogram)
    shares = holiday_shares(dates, series.histogram) if dates else {}
    holiday = np.minimum(sum(shares.values(), np.zeros(len(series))), 1.0)
    by_name = {effect.name: effect for effect in plain}
    effects = _holidays(series, shares) if shares else []
    if dates and parts.has_near_holidays:
        effects += _near_holidays(series, dates, holiday)
    if "hour" in by_name:
        effects += _daily(series, by_name["hour"], "weekday" in by_name, holiday)
    possible = {effect.name for effect in effects}
    if parts.holidays is not None:  # None may fall in this record.
        possible |= {"holiday", "each_holiday", "near_holiday"}
    for name in parts.coefficients.keys() - possible:
        raise DataError(f"There are coefficients for {name}, but this record has no such term.")
    return effects


def _daily(series: Series, hours: Term, by_day: bool, holiday: Floats) -> list[Effect]:
    """Return the departures from the hours: within the hour, on days off, and on each weekday."""
    terms = [minute_term(series.calendar, series.days_per_bin)]
    if by_day:
        day_off = np.maximum(series.weekend, holiday)
        terms.append(weekend_hour_term(hours, day_off, len(series.days_off)))
        terms.append(weekday_hour_term(series.calendar, *daily_waves(series, _DAILY_HARMONICS)))
    return [Effect(**vars(term), layer="hour", sd=f"{term.name}_sd") for term in terms if term]


def _holidays(series: Series, shares: Mapping[str, Floats]) -> list[Effect]:
    common, each = holiday_terms(shares, series.weekend * (series.days_per_bin <= 1))
    return [
        Effect(**vars(common), layer="holidays"),
        Effect(**vars(each), layer="holidays", sd="holiday_sd"),
    ]


def _near_holidays(
    series: Series, dates: Mapping[str, pd.DatetimeIndex], holiday: Floats
) -> list[Effect]:
    """Most such days are ordinary, and a few, as that after Thanksgiving, are far from it.

    One sd for all would shrink those few away, and leave them to the outliers. So a day that
    plainly stands out keeps an sd of its own size, which is empirical Bayes.
    """
    if (term := near_holiday_term(dates, series.histogram, series.days_off)) is None:
        return []
    least = series.days.plain_departures(term.columns, term.columns.any(axis=1) | (holiday > 0))
    least[: len(NEAR_ANY)] = _NEAR_ANY_SD
    return [Effect(**vars(term), layer="holidays", sd="near_holiday_sd", least_sds=least)]


def _contrasts(effect: Effect, weekend: Weekend) -> Floats:
    """Return a zero-sum basis. The weekdays' starts with the weekend against the rest."""
    if effect.name != "weekday":
        return zero_sum_basis(effect.size)
    off, working = len(weekend), 7 - len(weekend)
    first = np.array([-off] * working + [working] * off) / np.sqrt(7 * off * working)
    basis = np.vstack([first, block_diag(zero_sum_basis(working), zero_sum_basis(off))])
    return basis.take(np.argsort([*np.delete(np.arange(7), weekend), *weekend]), axis=1)


def _as_given(effect: Effect, given: Any, series: Series) -> Effect:
    if given is None:
        if not effect.sums_to_zero:
            return effect
        basis = _contrasts(effect, series.days_off)
        return replace(effect, columns=effect.columns @ basis.T, basis=basis)
    if isinstance(given, Mapping):
        given = np.array([given.get(label, 0.0) for label in effect.labels])
    elif effect.name == "mu0" and not is_distribution(given):
        logs = np.log(positive_per_bin(given, series.histogram))
        return replace(effect, columns=logs[:, None], given=math.e)
    check_size(effect, given)
    return replace(effect, given=given, sums_to_zero=False)


def effects_of(series: Series, parts: Parts, unseen: Mapping[str, Floats]) -> list[Effect]:
    """Return all the terms, free or fixed; the intercept or `mu0` comes last.

    `unseen` has, for each part of a cycle that was never seen, the sd of its own effect by bin.
    """
    histogram = series.histogram
    mean = parts.mean.with_switches(parts.calendar_for(series)).settled([histogram], {})
    *effects, level = (_shrunk(term, series, parts) for term in terms_on(histogram, mean))
    given = {**mean.given, **parts.coefficients}
    for effect in _further(series, parts, effects):
        if parts.is_open or effect.name in (*given, "holiday", "near_holiday"):
            effects.append(effect)
    if unseen and parts.is_open:
        columns = np.column_stack(list(unseen.values()))
        effects.append(Effect("unseen", columns, "unseen_part", list(unseen), layer="unseen"))
    return [_as_given(each, given.get(each.name), series) for each in (*effects, level)]
