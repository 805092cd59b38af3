"""Point estimates of a renewal process: maximum likelihood, and the paper's two estimators."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from pointgap.inference.estimation import Maximum, maximum_from
from pointgap.inference.maximise import NOWHERE, Peak, warn_unless_maximum
from pointgap.inference.monte_carlo import draws_to_make, find_peak, log_space, starting_values
from pointgap.inference.renewal.peaks import (
    PeakSearch,
    has_too_few_events,
    warn_of_misfit,
    warn_of_rhythm,
)
from pointgap.inference.results import PointEstimate
from pointgap.models.markov.points import log_densities
from pointgap.models.parameter_space import ParameterSpace
from pointgap.models.renewal.conditional import Boundary
from pointgap.models.renewal.laws import LAWS
from pointgap.models.renewal.layout import ROUNDING, Layout, lay_out, only_rows
from pointgap.models.renewal.likelihood import RenewalLikelihood, warn_if_unresolved
from pointgap.models.renewal.process import Renewal, arguments_of, steady
from pointgap.models.renewal.time_change import CalendarLikelihood
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.errors import DataError, counted, holding_warnings, warn
from pointgap.observations.timeline import Timeline

type DrawMissed = Callable[[Renewal, int], tuple[Floats, Ints]]
"""(process, draws) to the missed times of one draw after another, and how many each has."""

_REJECTED = 2.0  # A loss of log likelihood: about two standard errors.
_REACH = 15.0  # How far from its start a search with calendar terms goes, in e-folds.


def maximum_likelihood(
    likelihood: RenewalLikelihood, shapes: Iterable[float] | None = None
) -> PointEstimate:
    """Maximise over the free parameters; with `shapes`, over just those values of the shape."""
    if shapes is not None:
        return _profile(likelihood, shapes)
    if likelihood.process.free:
        maximum = _highest_peak(likelihood)
    else:
        maximum = Maximum(likelihood.flat_space, NOWHERE)
    estimate = _estimate_at(likelihood, maximum)
    warn_of_misfit(likelihood, estimate.params["event_rate"])
    return estimate


def _estimate_at(
    likelihood: RenewalLikelihood | CalendarLikelihood, maximum: Maximum
) -> PointEstimate:
    """Return the law's parameters and the event rate there, with their standard errors."""
    values = maximum.values
    fitted = Renewal(**arguments_of(likelihood.process, values))
    terms, error = likelihood.evaluate(values)
    warn_if_unresolved(error, f"for {fitted}")
    params = {name: float(value) for name, value in likelihood.reported(values).items()}
    stderr = maximum.stderr(likelihood.reported)
    return PointEstimate(params, stderr, float(terms.sum()), maximum.space.size, fitted)


def _highest_peak(likelihood: RenewalLikelihood) -> Maximum:
    """Return it, warning of whatever makes it doubtful."""
    _require_an_event(likelihood.layout)
    search = PeakSearch(likelihood)
    peaks = search.peaks()
    if not np.isfinite(peaks[0].peak.value):
        raise DataError(
            "The record is as good as impossible under this process, whatever its free parameters. "
            "Check the fixed ones and their unit of time."
        )
    warn_of_rhythm(likelihood, peaks, "The standard errors describe only the highest.")
    if has_too_few_events(likelihood):
        _warn_of_too_few_events(likelihood.layout)
    elif not likelihood.is_spread_unknowable:
        _warn_unless_clear(peaks[0].peak, search.slopes)
    return peaks[0]


def _require_an_event(layout: Layout) -> None:
    if layout.event_count == 0:
        raise DataError(
            "No event was seen, so the likelihood is greatest at an event rate of 0. "
            "pg.fit gives a posterior, which bounds the rate."
        )


def _warn_of_too_few_events(layout: Layout) -> None:
    seen = counted(layout.event_count, "event")
    warn(f"Two parameters cannot be learnt from {seen}. Fix one, or use pg.fit.")


def _warn_unless_clear(peak: Peak, slopes: Floats) -> None:
    """Judge a peak in e-folds of what its coordinates stand for, which have these `slopes`."""
    in_e_folds = peak._replace(covariance=peak.covariance / np.outer(slopes, slopes))
    warn_unless_maximum(in_e_folds, logarithms=slice(None))


def _with_fixed(likelihood: RenewalLikelihood, values: Mapping[str, Any]) -> RenewalLikelihood:
    return replace(likelihood, process=steady(likelihood.process, values))


def _profile(likelihood: RenewalLikelihood, shapes: Iterable[float]) -> PointEstimate:
    if "shape" not in likelihood.process.free:
        families = " or ".join(name for name, law in LAWS.items() if "shape" in law.standard)
        raise DataError(
            f"shapes= needs a {families} law with a free shape, not {likelihood.process}."
        )
    values = sorted(set(shapes)) if isinstance(shapes, Iterable) else []
    if not values:
        raise DataError(f"shapes must list the values to try, as range(1, 10), not {shapes!r}.")
    fits = [maximum_likelihood(_with_fixed(likelihood, {"shape": shape})) for shape in values]
    profile = pd.DataFrame([fit.params | {"loglik": fit.loglik} for fit in fits]).set_index("shape")
    best = int(profile["loglik"].argmax())
    if len(values) > 1 and (best == len(values) - 1 or (best == 0 and values[0] > 1)):
        warn(f"The best shape, {values[best]}, is at the end of those tried. Try more.")
    # The shape was chosen from the data: it counts as a parameter, but has no standard error.
    stderr = fits[best].stderr | {"shape": np.nan}
    return replace(fits[best], stderr=stderr, estimated=fits[best].estimated + 1, profile=profile)


def calendar_maximum_likelihood(likelihood: CalendarLikelihood) -> PointEstimate:
    """Maximise over the law's free parameters and the free coefficients."""
    factor = likelihood.factor
    space = ParameterSpace(likelihood.steady.flat_parameters + factor.parameters, is_flat=True)
    maximum = _calendar_peak(likelihood, space) if space.size else Maximum(space, NOWHERE)
    estimate = _estimate_at(likelihood, maximum)
    errors = {term.name: np.zeros(term.size) for term in factor.terms} | maximum.stderr()
    flat_errors = np.hstack([errors[term.name] for term in factor.terms])
    return replace(
        estimate,
        params=estimate.params | factor.entries(factor.coefficients(maximum.values)),
        stderr=estimate.stderr | factor.entries(flat_errors),
    )


def _calendar_peak(likelihood: CalendarLikelihood, space: ParameterSpace) -> Maximum:
    """Climb from a Poisson regression, and the law's highest peak on the clock of that."""
    _require_an_event(likelihood.layout)
    likelihood.factor.warn_of_unseen(likelihood.line)
    values = likelihood.poisson_start()
    search = PeakSearch(likelihood.on_own_clock(values))
    if search.space.size:
        values |= search.peaks()[0].values
    start = space.points_of({name: np.array([value]) for name, value in values.items()})[0]

    # A coefficient's coordinate is in standard deviations of its default prior.
    slopes = list(np.abs(search.slopes))
    for term in likelihood.factor.terms:
        if term.is_free:
            slopes += [1 / (term.spread or 1)] * (term.size - term.sums_to_zero)
    e_fold = np.array(slopes)
    shares = np.where(np.arange(space.size) < search.space.size, 1, space.size)
    scales = e_fold * np.minimum(np.sqrt(shares / likelihood.layout.event_count), 1)
    bounds = start[:, None] + np.outer(e_fold, [-_REACH, _REACH])
    maximum = maximum_from(space, likelihood, start, scales, bounds, precision=1e-3)
    _warn_unless_clear(maximum.peak, e_fold)
    return maximum


def naive_estimate(
    likelihood: RenewalLikelihood, line: Timeline, shapes: Iterable[float] | None
) -> PointEstimate:
    """Take the complete intervals for a random sample. Short windows bias that."""
    complete = replace(likelihood, layout=_complete_intervals(line, likelihood.process.start))
    found = maximum_likelihood(complete, shapes)
    held = {} if shapes is None else {"shape": found.params["shape"]}
    with holding_warnings():
        at_found = replace(likelihood, process=cast(Renewal, found.process))
        loglik = float(at_found.evaluate({}).terms.sum())
        best = maximum_likelihood(_with_fixed(likelihood, held))
    if best.loglik - loglik > _REJECTED:
        warn(
            "The naive estimate is biased here, since long intervals seldom fit in the windows: "
            f"its event_rate is {found.params['event_rate']:.4g}, and that of method='mle' is "
            f"{best.params['event_rate']:.4g}."
        )
    return replace(found, loglik=loglik)


def _complete_intervals(line: Timeline, start: str) -> Layout:
    if start == "event" and not line.ends_are_events and line.span[0] in line.times[:1]:
        # Whether or not the origin is listed, the interval from it is left out.
        line = line.only(slice(1, None))
    layout = lay_out(line, start)
    if len(layout.complete) == 0 or not layout.complete.any():
        raise DataError(
            "No interval was watched from event to event, so there is no naive estimate. "
            "method='mle' also uses the intervals that were cut."
        )
    kept = only_rows(layout, layout.stretches[:, ROUNDING] > 0)
    count = len(kept.complete) + 1
    return replace(kept, event_count=count, exposure=float(kept.complete.mean() * count))


@dataclass(frozen=True)
class _CompleteDataLikelihood:
    """The log density of the record completed by each draw of the missed events."""

    without_gaps: RenewalLikelihood
    boundary: Boundary
    times: Floats
    counts: Ints

    def __call__(self, values: Mapping[str, float]) -> Floats:
        seen = self.without_gaps.evaluate(values).terms.sum()
        conditional = self.boundary.given({**self.without_gaps.fixed, **values})
        return np.asarray(seen + log_densities(conditional, self.times, self.counts))


def monte_carlo_estimate(
    likelihood: RenewalLikelihood,
    boundary: Boundary,
    draw_missed: DrawMissed,
    draws: int | None,
    start: Mapping[str, float] | None,
    newton_steps: int,
) -> PointEstimate:
    """Maximise the likelihood ratio estimated from draws of the missing events."""
    layout, law, process = likelihood.layout, likelihood.law, likelihood.process
    if not process.free:
        raise DataError(
            f"{process} has no free parameter to estimate. pg.loglik gives its likelihood."
        )
    _require_an_event(layout)
    if has_too_few_events(likelihood):
        _warn_of_too_few_events(layout)
    without_gaps = replace(likelihood, layout=only_rows(layout, ~layout.has_gap))

    def sample(values: Mapping[str, float], count: int) -> list[_CompleteDataLikelihood]:
        reference = steady(process, values)
        complete = _CompleteDataLikelihood(without_gaps, boundary, *draw_missed(reference, count))
        if not np.isfinite(complete(values)).all():
            raise DataError(
                f"Under {reference} the completed record has no finite density: it is too bursty, "
                "or as good as impossible. Use method='mle'."
            )
        return [complete]

    space = log_space(process.free, law.signed)
    location, spread = likelihood.possible_guess()
    first = starting_values(space, law.at(location, spread, likelihood.fixed), start)
    draws = draws_to_make(draws, layout.hidden / layout.typical)
    if spread < 0.5:
        peaks = PeakSearch(likelihood).peaks()
        warn_of_rhythm(likelihood, peaks, "The draws show only one of them.")
    peak = find_peak(sample, space, first, newton_steps, draws)
    stderr, mc_error = peak.errors(likelihood.reported)
    exact = maximum_likelihood(_with_fixed(likelihood, peak.params))
    return replace(
        exact, stderr=stderr, estimated=len(process.free), mc_error=mc_error, monte_carlo=peak
    )
