"""A structural model run on past its record, at the draws of its posterior."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pointgap.models.design.ahead import mean_ahead
from pointgap.models.design.holidays import warn_of_missing_years
from pointgap.models.process import is_fixed
from pointgap.models.structural.model import Member, Model, Values
from pointgap.observations.arrays import Floats, Instants
from pointgap.observations.errors import warn
from pointgap.observations.future import run_on


class _Longer(Model):
    """Its layers move as they did in the fit, whose length the slow walk forgets over."""

    def __init__(self, members: Sequence[Member], fitted: Model) -> None:
        super().__init__(members)
        self._fitted = fitted

    def recursions(self, values: Values) -> Floats:
        return self._fitted.recursions(values)


def models_ahead(
    models: Sequence[Model], future: Instants, covariates: Mapping[str, pd.Series]
) -> list[Model]:
    """Return the models on records that run to the end of the `future`, with the same terms."""
    members = [member for model in models for member in model.members]
    series = {
        each.place: replace(each.series, histogram=run_on(each.series.histogram, future))
        for each in members
    }
    past, longer = [m.series.histogram for m in members], [s.histogram for s in series.values()]
    mean = mean_ahead(members[0].parts.mean, past, longer, covariates)

    def carried(member: Member, model: Model) -> Member:
        own = mean.with_switches(member.parts.calendar_for(member.series))
        others = [series[each.place] for each in model.members if each is not member]
        parts = member.parts._replace(mean=own, weekend=member.series.days_off)
        return replace(member, series=series[member.place], parts=parts, neighbours=others)

    return [_Longer([carried(each, model) for each in model.members], model) for model in models]


def _carried_draws(
    fitted: Member, member: Member, samples: xr.Dataset, rng: np.random.Generator
) -> dict[str, Any]:
    """Return a series' draws. What only the future needs, such as a new holiday, is the prior's."""
    count = samples.sizes["sample"]
    own = fitted.own({str(name): x for name, x in samples.items()})
    drawn = {name: x.transpose("sample", ...).to_numpy() for name, x in own.items()}
    for each in member.variances:
        if each.name not in drawn and not is_fixed(each.given):
            quantile = member.space.quantiles[each.name]
            drawn[each.name] = np.array([*map(quantile, rng.standard_normal(count).tolist())])
    sizes = {each.name: each.given for each in member.variances if is_fixed(each.given)}
    labels = {term.name: list(term.labels) for term in fitted.free_terms}
    for term in member.free_terms:
        if list(term.labels) == (known := labels.get(term.name)):
            continue
        mean, sd = term.prior(sizes | {name: x[:, None] for name, x in drawn.items()})
        values = mean + sd * rng.standard_normal((count, term.size))
        for place, label in enumerate(term.labels):
            if label in (known or ()):
                values[:, place] = drawn[term.name][:, labels[term.name].index(label)]
        drawn[term.name] = values
    return {member.prefix + name: values for name, values in drawn.items()}


def samples_ahead(
    models: Sequence[Model], longer: Sequence[Model], samples: xr.Dataset, rng: np.random.Generator
) -> xr.Dataset:
    """Return the draws as the `longer` models take them. Their layers are drawn afresh."""
    drawn: dict[str, Any] = {}
    for model, carried in zip(models, longer, strict=True):
        for fitted, member in zip(model.members, carried.members, strict=True):
            drawn |= _carried_draws(fitted, member, samples, rng)
    variables = {name: (("sample", f"{name} entry")[: x.ndim], x) for name, x in drawn.items()}
    return xr.Dataset(variables, {"sample": np.arange(samples.sizes["sample"])}, samples.attrs)


def warn_of_extrapolation(models: Sequence[Model], future: Instants) -> None:
    """Warn once if the time ahead is unlike anything seen, or its holidays are not known."""
    if (holidays := models[0].members[0].parts.holidays) is not None:
        warn_of_missing_years(holidays, models[0].members[0].series.histogram)
    for member in (member for model in models for member in model.members):
        is_ahead = member.series.histogram.edges[1:] > future[0]
        found = member.extrapolations.values() if member.parts.is_open else ()
        if reasons := [each.reason for each in found if each.reason and each.sds[is_ahead].any()]:
            warn(
                f"The forecast is an extrapolation: {'; '.join(reasons)}. Its intervals are "
                "widened for that, by a guess that the record cannot test."
            )
            return
