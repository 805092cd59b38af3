"""The posterior of a renewal process: steady, with levels for series, or on a changed clock.

Each sampler starts around the peaks of the likelihood. Afterwards the likelihood's accuracy is
checked where the chains went, since warm-up may pass through values at which it is unresolved.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pointgap.inference.bound import LevelSampler, Rng
from pointgap.inference.estimation import Maximum
from pointgap.inference.markov.gibbs import Gibbs
from pointgap.inference.markov.sampler import warn_if_too_bursty
from pointgap.inference.maximise import PRECISION
from pointgap.inference.parallel import in_threads
from pointgap.inference.predictions import Values, rows_of
from pointgap.inference.progress import Advance
from pointgap.inference.renewal.peaks import (
    RIVAL,
    PeakSearch,
    has_too_few_events,
    warn_of_misfit,
    warn_of_rhythm,
)
from pointgap.inference.results import Posterior
from pointgap.inference.sampling import hamiltonian, independence
from pointgap.inference.sampling.modes import find_modes, warn_before_small_steps, warn_if_parted
from pointgap.inference.sampling.sampler import Settings, Start, Target
from pointgap.models.parameter_space import ParameterSpace
from pointgap.models.parameters import SERIES_LEVEL, SERIES_SD, Parameter
from pointgap.models.process import fingerprint
from pointgap.models.renewal.conditional import Boundary
from pointgap.models.renewal.laws import Law
from pointgap.models.renewal.layout import Layout, completed
from pointgap.models.renewal.likelihood import (
    SERIES_RATE,
    RenewalLikelihood,
    UnresolvedWarning,
    warn_if_unresolved,
)
from pointgap.models.renewal.process import calendar_of
from pointgap.models.renewal.solver.terms import SKETCH
from pointgap.models.renewal.time_change import CalendarLikelihood
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import DataError, counted, holding_warnings, warn

_DRAWS_VERIFIED, _VERIFIED_IF_SLOW, _VERIFIED_IF_COSTLY = 50, 20, 8
_CONFLICT = 10.0  # In log likelihood, between its peak and the best of the draws.
_TRIED, _ADAPT_EVERY, _WIDTH = 32, 20, 2.0
_NUDGE = 1e-4
_SOME_DRAWS = "at some draws of the posterior"


class _Starts:
    """The peaks of the likelihood that chains may start from. Finding them warns of any doubt."""

    def __init__(self, likelihood: RenewalLikelihood, consequence: str) -> None:
        self._likelihood = likelihood
        self._search = PeakSearch(likelihood)
        self.peaks = self._usable_peaks(consequence) if likelihood.process.free else []

    def _usable_peaks(self, consequence: str) -> list[Maximum]:
        likelihood, layout = self._likelihood, self._likelihood.layout
        precision = 0.01 if layout.is_costly else PRECISION
        peaks = [] if has_too_few_events(likelihood) else self._search.peaks(2 * RIVAL, precision)
        if peaks and not np.isfinite(peaks[0].peak.value):
            raise DataError(
                f"The record is as good as impossible under {likelihood.process}. "
                "Check the fixed parameters and their unit of time."
            )
        warn_of_rhythm(likelihood, peaks, consequence)
        peaks = [each for each in peaks if not each.peak.at_bound or layout.is_clockwork]
        if not peaks or (self._errors(peaks[0]) > 1.5).any() or layout.event_count < 2:
            warn(
                f"With {counted(layout.event_count, 'event')} in these windows the record says "
                "little about the intervals: the prior decides much of the posterior. Give priors "
                "that you believe."
            )
        return peaks

    def _errors(self, maximum: Maximum) -> Floats:
        """Return the standard errors of the log location and the log spread."""
        return np.asarray(np.sqrt(np.diag(maximum.peak.covariance)) / np.abs(self._search.slopes))

    def _values_at(self, point: Floats, rng: Rng) -> dict[str, float]:
        search = self._search
        if self._likelihood.is_spread_unknowable:  # Step off the limit.
            point = point + search.is_spread * search.slopes * rng.uniform(0.01, 0.1)
        return search.space.values_at(point)[1]

    def scattered(self, rng: Rng) -> dict[str, float]:
        """Draw a start near one of the peaks, wider than the posterior so that R-hat can tell."""
        point, scatter = self._search.poisson, np.array(0.5)
        if self.peaks:
            maximum = self.peaks[rng.integers(len(self.peaks))]
            point = maximum.peak.point
            scatter = np.minimum(1.5 * np.nan_to_num(self._errors(maximum)), 0.5)
        step = self._search.slopes * scatter * rng.standard_normal(len(point))
        return self._values_at(point + step, rng)

    @property
    def at_peaks(self) -> list[Start]:
        """A start at each peak, from which to look for the posterior's modes."""
        starts: list[Start] = [partial(self._values_at, each.peak.point) for each in self.peaks]
        return starts or [self.scattered]


def _space_of(parameters: Sequence[Parameter], law: Law) -> ParameterSpace:
    # The proposal lets the later coordinate's spread follow the earlier one.
    return ParameterSpace(sorted(parameters, key=lambda each: each.name != law.form))


def _add_event_rate(idata: xr.DataTree, likelihood: RenewalLikelihood) -> None:
    draws = idata["posterior"].to_dataset()
    free = {name: draws[name].to_numpy() for name in likelihood.process.free}
    rates = np.ones((draws.sizes["chain"], draws.sizes["draw"]))
    rates *= likelihood.reported(free)["event_rate"]
    idata["posterior/event_rate"] = xr.DataArray(rates, dims=("chain", "draw"))


def _draws_to_verify(idata: xr.DataTree, names: Sequence[str], count: int) -> list[Values]:
    """Return so many draws, and those where a parameter is most extreme."""
    posterior = idata["posterior"].to_dataset()
    draws = rows_of(posterior, names)
    rows = set(np.linspace(0, len(draws) - 1, count, dtype=int))
    for name in names:
        values = posterior[name].to_numpy().reshape(len(draws), -1)
        rows |= {values.min(axis=1).argmin(), values.max(axis=1).argmax()}
    return [draws[row] for row in rows]


def sample_steady(
    likelihood: RenewalLikelihood, boundary: Boundary | None, settings: Settings, advance: Advance
) -> Posterior:
    """Sample with the gaps integrated out; or, given their `boundary`, with the missed events."""
    free = likelihood.process.free
    space = _space_of(likelihood.parameters, likelihood.law)
    takes_small_steps = boundary is not None or space.is_discrete
    if takes_small_steps:
        starts = _Starts(
            likelihood, "Chains seldom cross between them, and may weigh them wrongly."
        )
    else:
        starts = _Starts(
            likelihood, "The posterior has them all, so its mean may lie between them."
        )
    sketch = replace(likelihood, tolerance=SKETCH) if likelihood.layout.is_costly else None
    target = Target(space, likelihood, settings.cores, sketch=sketch)
    if takes_small_steps:
        warn_before_small_steps(target, starts.at_peaks, settings.seed)

    if boundary is not None:
        idata = _sample_latent(likelihood, boundary, space, starts.scattered, settings, advance)
    elif space.is_discrete:
        idata = _sample_discrete(likelihood, settings, advance)
    else:
        idata = independence.sample(target, starts.at_peaks, settings, advance)
    _add_event_rate(idata, likelihood)
    if not free:
        return Posterior(idata, ["missed"])
    _verify(likelihood, idata, starts.peaks, settings.cores)
    return Posterior(idata, [*free, "event_rate"])


def _verify(
    likelihood: RenewalLikelihood, idata: xr.DataTree, peaks: list[Maximum], cores: int | None
) -> None:
    """Check the likelihood, and its accuracy, where the chains went."""
    count = _VERIFIED_IF_COSTLY if likelihood.layout.is_costly else _DRAWS_VERIFIED
    draws = _draws_to_verify(idata, likelihood.process.free, count)
    results = list(in_threads(likelihood.evaluate, draws, cores))
    warn_if_unresolved(max(result.error for result in results), _SOME_DRAWS)
    shortfall = peaks[0].peak.value - max(each.terms.sum() for each in results) if peaks else 0
    if shortfall > _CONFLICT:
        params = likelihood.reported(peaks[0].values)
        best = ", ".join(f"{name}={params[name]:.4g}" for name in likelihood.law.standard)
        warn(
            "The priors conflict with the record, whose log likelihood is higher by "
            f"{shortfall:.0f} at {best}. Check their unit of time."
        )
    else:
        warn_of_misfit(likelihood, float(idata["posterior"]["event_rate"].median()))


def _sample_discrete(
    likelihood: RenewalLikelihood, settings: Settings, advance: Advance
) -> xr.DataTree:
    """PyMC gives a discrete parameter a step of its own."""
    from pointgap.inference.sampling.compiled_model import sample_by_pymc
    from pointgap.models.renewal.graph import renewal_model

    with holding_warnings(UnresolvedWarning):
        return sample_by_pymc(renewal_model(likelihood), settings, advance)


def _sample_latent(
    likelihood: RenewalLikelihood,
    boundary: Boundary,
    space: ParameterSpace,
    start: Start,
    settings: Settings,
    advance: Advance,
) -> xr.DataTree:
    remedy = "latent=False needs no such chain."
    update = partial(MultipleProposals, likelihood, boundary.origins, space, settings.tune)
    gibbs = Gibbs(boundary, space, likelihood.fixed, start, update, settings)
    idata = gibbs.sample(False, advance, remedy)
    middle = {name: float(idata["posterior"][name].median()) for name in likelihood.process.free}
    warn_if_too_bursty(boundary.given(likelihood.fixed | middle), remedy)
    return idata


class MultipleProposals:
    """One chain's updates of the parameters, given the record completed by its hidden events.

    A centre is drawn around the current point, and several points around that centre. Given the
    centre they are all alike, so choosing among them in proportion to the posterior is an exact
    Gibbs step (Tjelmeland's), and it takes one call of the likelihood. During warm-up their spread
    follows that of the moves made.
    """

    def __init__(
        self,
        likelihood: RenewalLikelihood,
        origins: Floats,
        space: ParameterSpace,
        tune: int,
        rng: Rng,
    ) -> None:
        self._likelihood = likelihood
        self._origins = origins
        self._space = space
        self._tune = tune
        self._rng = rng
        self._moves: list[Floats] = []
        self._root = np.eye(space.size) / np.sqrt(likelihood.layout.event_count + 1)

    def step(self, z: Floats, hidden: Floats) -> tuple[Floats, dict[str, float], dict[str, float]]:
        noise = self._rng.standard_normal((_TRIED, len(z))) @ self._root.T
        # Now and then a wider step, which also lets a whole number change.
        points = z + (noise - noise[0]) * self._rng.choice([1.0, 1.0, 1.0, 2.5])
        logp, columns = self._space.at(points)
        layout = completed(self._likelihood.layout, self._origins, hidden)
        with np.errstate(all="ignore"):
            logp += replace(self._likelihood, layout=layout).at_many(columns)
        chosen = int(np.argmax(np.fmax(logp, -np.inf) + self._rng.gumbel(size=_TRIED)))
        if len(self._moves) < self._tune:
            self._adapt(points[chosen] - z)
        values = {name: float(column[chosen]) for name, column in columns.items()}
        return points[chosen], values, {"acceptance_rate": float(chosen > 0)}

    def _adapt(self, move: Floats) -> None:
        self._moves.append(move)
        if len(self._moves) % _ADAPT_EVERY == 0:
            recent = np.array(self._moves[-max(len(self._moves) // 3, _ADAPT_EVERY) :])
            covariance = _WIDTH**2 * recent.T @ recent / 2 + self._root @ self._root.T
            self._root = np.linalg.cholesky(covariance / (len(recent) + 1))


def sample_with_levels(
    likelihood: RenewalLikelihood, layouts: Sequence[Layout], sample: LevelSampler
) -> Posterior:
    """Start from the fit without levels of the series whose `layouts` the likelihood joins."""
    process, layout = likelihood.process, likelihood.layout
    starts = _Starts(likelihood, "Chains may weigh them wrongly.")
    given = tuple((name, fingerprint(value)) for name, value in process.params.items())
    beat = layout.complete[0] if layout.is_clockwork else None
    with holding_warnings(UnresolvedWarning):
        idata = sample(("renewal", process.family, given, beat), starts.scattered)

    by_series = [replace(likelihood, layout=each) for each in layouts]
    errors = (
        series.evaluate({**draw, SERIES_LEVEL: level}).error
        for draw in _draws_to_verify(idata, [*process.free, SERIES_LEVEL], _VERIFIED_IF_SLOW)
        for series, level in zip(by_series, draw[SERIES_LEVEL], strict=True)
    )
    warn_if_unresolved(max(errors), _SOME_DRAWS)
    shared = [*process.free, "event_rate"] if process.free else []
    return Posterior(idata, [*shared, SERIES_SD, SERIES_RATE])


def sample_with_calendar(
    likelihood: CalendarLikelihood, settings: Settings, advance: Advance, most_independent: int = 12
) -> Posterior:
    """Start from the peaks that the law has on the clock of a Poisson regression.

    In more than `most_independent` coordinates an independent proposal no longer pays, and
    Hamiltonian paths serve instead.
    """
    likelihood.factor.warn_of_unseen(likelihood.line)
    space = _space_of(likelihood.parameters, likelihood.steady.law)
    if space.is_discrete:
        raise DataError("With calendar terms, priors must be continuous. Or use pg.build_model.")
    coefficients = likelihood.poisson_start()
    on_own_clock = likelihood.on_own_clock(coefficients)

    def with_coefficients(start: Start, rng: Rng) -> Mapping[str, Any]:
        return {**coefficients, **start(rng)}

    of_law = _Starts(on_own_clock, "The posterior may weigh them wrongly.")
    starts = [partial(with_coefficients, start) for start in of_law.at_peaks]
    target = Target(space, likelihood, settings.cores)
    if space.size <= most_independent:
        idata = independence.sample(target, starts, settings, advance)
    else:
        modes = find_modes(target, starts, settings.seed)
        warn_if_parted(target, modes, "Give a prior that settles which it is.")
        skewed = _poisson_guide(likelihood, space, modes.peaks[0].point)
        idata = hamiltonian.sample(target, modes.peaks[0], skewed, settings, advance)

    _add_event_rate(idata, likelihood.steady)
    draws = _draws_to_verify(idata, likelihood.process.free, _VERIFIED_IF_SLOW)
    warn_if_unresolved(max(likelihood.evaluate(draw).error for draw in draws), _SOME_DRAWS)
    warn_of_misfit(on_own_clock, float(idata["posterior"]["event_rate"].median()))
    names = [*on_own_clock.process.free, "event_rate", *calendar_of(likelihood.process).free]
    return Posterior(idata, names)


def _poisson_guide(
    likelihood: CalendarLikelihood, space: ParameterSpace, centre: Floats
) -> hamiltonian.Gradients:
    """Return the gradient that a Poisson process would have, which knows an empty hour's skew."""

    def rate_and_coefficients(points: Floats) -> Floats:
        columns = space.at(points)[1]
        rows = []
        for row in zip(*columns.values(), strict=True):
            values = dict(zip(columns, row, strict=True))
            log_rate = np.log(likelihood.reported(values)["event_rate"])
            rows.append(np.append(log_rate, likelihood.factor.coefficients(values)))
        return np.array(rows)

    middle = rate_and_coefficients(centre[None])
    jacobian = (rate_and_coefficients(centre + _NUDGE * np.eye(len(centre))) - middle) / _NUDGE

    def gradients(points: Floats) -> Floats:
        moved = middle + (points - centre) @ jacobian
        return np.column_stack(likelihood.poisson_gradients(moved[:, 0], moved[:, 1:])) @ jacobian.T

    return gradients
