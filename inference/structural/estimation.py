"""The likelihood with the layers integrated out, and its maximum."""

from dataclasses import replace
from typing import Any

import numpy as np

from pointgap.inference.results import PointEstimate
from pointgap.inference.structural.accuracy import largest_error, shifts, warn_if_rough
from pointgap.inference.structural.conditioning import Mode, conditioned, find_mode
from pointgap.models.process import is_fixed
from pointgap.models.structural.days import USUAL_WEEKEND
from pointgap.models.structural.layers import SHRUNK_TERMS
from pointgap.models.structural.model import Member, Model
from pointgap.models.structural.process import StructuralCox, models_of, parts_of
from pointgap.models.structural.series import Series
from pointgap.observations.counts import Counts, histogram_of
from pointgap.observations.errors import DataError, warn

_VAGUE, _UNSETTLED = 3.0, 0.5  # In the prior's standard deviations, and in log likelihood.


def loglik(model: Model) -> float:
    """Return log p(counts | parameters), by expectation propagation."""
    result = conditioned(model, model.fixed)
    warn_if_rough(largest_error([shifts(result, model.fixed)]), "The log likelihood is as rough.")
    return result.log_evidence


def _fixed_at(member: Member, values: dict[str, Any]) -> StructuralCox:
    """Return the process of these values. What was never seen gets no effect."""
    parts, histogram = member.parts, member.series.histogram
    terms = {term.name: term for term in member.free_terms}
    terms.pop("unseen", None)
    shrunk = {name: values[name] for name in SHRUNK_TERMS if name in terms}
    for name in shrunk.keys() & {"each_holiday", "near_holiday"}:
        shrunk[name] = dict(zip(terms[name].labels, shrunk[name], strict=True))
    if parts.holidays is not None and "each_holiday" not in shrunk:
        shrunk.setdefault("holiday", np.zeros(2))
    mean = replace(parts.mean, switches=parts.calendar_for(member.series))
    weekend = member.series.days_off
    fitted = parts._replace(
        mean=mean.settled([histogram], {name: values[name] for name in terms.keys() - shrunk}),
        variances={n: values[n] for layer in member.layers.values() for n in layer.parameters}
        | {name: values[name] for name in member.family.priors}
        | {name: 0.0 for name, given in parts.variances.items() if is_fixed(given) and given == 0},
        coefficients={n: x for n, x in parts.coefficients.items() if is_fixed(x)} | shrunk,
        width=histogram.width.argument,
        weekend=parts.weekend if weekend == USUAL_WEEKEND else weekend,
        near_holidays=None,
    )
    return StructuralCox(**fitted.arguments)


def _values_at(mode: Mode) -> dict[str, Any]:
    fit, model = mode.approximation.fit, mode.model
    return dict(model.values_at(mode.point)[0] | model.unpacked(fit.coefficients)[0])


def fixed_at_mode(mode: Mode) -> StructuralCox:
    """Return the process of one series' mode, with the coefficients at their conditional means."""
    return _fixed_at(mode.model.members[0], _values_at(mode))


def _errors(mode: Mode) -> dict[str, Any]:
    """Return standard errors by name: NaN for a parameter of which the record says little."""
    fit, model = mode.approximation.fit, mode.model
    steps = np.zeros((len(fit.free), model.coefficients))
    steps[:, fit.free] = 1e-3 * fit.root.T
    (centre,), (moved,) = model.unpacked(fit.coefficients), model.unpacked(fit.coefficients + steps)
    errors: dict[str, Any] = {
        name: 1e3 * np.linalg.norm(moved[name] - centre[name], axis=0) for name in centre
    }
    # A trace of the prior is left in, for the parameters of a layer that has vanished.
    sds = np.sqrt(np.linalg.inv(mode.precision - 0.99 * np.eye(len(mode.point))).diagonal())
    for ((_, name), quantile), z, sd in zip(model.quantiles.items(), mode.point, sds, strict=True):
        slope = (quantile(z + 1e-4) - quantile(z)) / 1e-4
        errors[name] = slope * sd if sd < _VAGUE else np.nan
    return errors


def maximum_likelihood(
    data: Counts, process: StructuralCox, rng: np.random.Generator
) -> PointEstimate:
    """Maximise the likelihood over the layers' parameters.

    The coefficients are random effects: they are integrated out, and then set to their conditional
    means. Unshrunk, that of an hour with no events would be infinite.
    """
    histogram = histogram_of(data)
    if process.free and not (histogram.total or histogram.bounds[:, 0].any()):
        raise DataError(
            "Every observed count is zero, so the likelihood is greatest at a mean of 0. "
            "pg.fit gives a posterior, which bounds the mean."
        )
    member = Member(Series(histogram), parts_of(process).without_priors())
    model = Model([member])
    mode = find_mode(model, find_mode(model).point, prior_weight=0.0, tolerance=1e-3, steps=150)
    if not mode.decrement < _UNSETTLED:
        warn("The search for the maximum did not settle. Fix some parameters, or use pg.fit.")
    values, fitted, errors = _values_at(mode), fixed_at_mode(mode), _errors(mode)
    params, stderr = dict[str, float](), dict[str, float]()
    for term in (member.terms[-1], *member.terms[:-1]):
        given = parts_of(fitted).mean.given.get(term.name, term.given)
        value = values.get(term.name, given)
        if term.name != "unseen" and np.size(value) == len(term.entries):
            params |= dict(zip(term.entries, np.ravel(value).tolist(), strict=True))
            error = np.broadcast_to(errors.get(term.name, 0.0), len(term.entries))
            stderr |= dict(zip(term.entries, error.tolist(), strict=True))
    for name, *_ in member.variances:
        params[name], stderr[name] = float(values[name]), float(errors.get(name, 0.0))
    estimated = len(model.free) + sum(t.columns.shape[1] for t in member.free_terms)
    return PointEstimate(params, stderr, loglik(*models_of(data, fitted)), estimated, fitted)
