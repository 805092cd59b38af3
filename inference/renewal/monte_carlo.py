"""The paper's Monte Carlo maximum likelihood for a renewal process."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from pointgap.inference.execution.progress import ignore
from pointgap.inference.markov.sampler import Sampler
from pointgap.inference.optimisation.monte_carlo import (
    draws_to_make,
    find_peak,
    log_space,
    starting_values,
)
from pointgap.inference.renewal.chains import draw_hidden
from pointgap.inference.renewal.diagnostics import (
    require_an_event,
    warn_if_too_few_events,
    warn_of_rhythm,
)
from pointgap.inference.renewal.estimation import maximum_likelihood
from pointgap.inference.renewal.imputation import impute_exactly
from pointgap.inference.renewal.objective import find_peaks, objective_of
from pointgap.inference.results import PointEstimate
from pointgap.models.markov.points import log_densities
from pointgap.models.parameters import NUMPY
from pointgap.models.renewal.conditional import Boundary
from pointgap.models.renewal.laws import LAWS
from pointgap.models.renewal.layout import GAP_COUNT, Layout, only_rows
from pointgap.models.renewal.likelihood import evaluate, possible_guess
from pointgap.models.renewal.process import Renewal, boundary_of, layout_of, steady
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.errors import DataError, unknown
from pointgap.observations.events import Events

_SAMPLERS = ("metropolis", "birth-death", "exact")


@dataclass(frozen=True)
class _Completed:
    """The log density of the record completed by each draw."""

    without_gaps: Layout
    boundary: Boundary
    fixed: Mapping[str, float]
    times: Floats
    counts: Ints

    def __call__(self, free: Mapping[str, float]) -> Floats:
        params, law = {**self.fixed, **free}, LAWS[self.boundary.family]
        seen = evaluate(self.without_gaps, law, params).terms.sum()
        return np.asarray(
            seen + log_densities(self.boundary.given(params), self.times, self.counts)
        )


def monte_carlo_likelihood(
    data: Events,
    process: Renewal,
    rng: np.random.Generator,
    *,
    draws: int | None = None,
    start: Mapping[str, float] | None = None,
    newton_steps: int = 30,
    sampler: str = "metropolis",
    moves: str = "mixed",
    tune: float | None = None,
    thin: float | None = None,
) -> PointEstimate:
    """Maximise the likelihood ratio estimated from draws of the missing events."""
    if sampler not in _SAMPLERS:
        raise unknown("sampler", sampler, _SAMPLERS)
    if not process.free:
        raise DataError(
            f"{process} has no free parameter to estimate. pg.loglik gives its likelihood."
        )
    layout, around = layout_of(data, process), boundary_of(data, process)
    objective, law = objective_of(layout, process), LAWS[process.family]
    require_an_event(layout)
    warn_if_too_few_events(objective)
    without_gaps = only_rows(layout, layout.stretches[:, GAP_COUNT] == 0)

    def at(free: Mapping[str, float]) -> Renewal:
        return steady(process, free)

    def reported(free: Mapping[str, float]) -> dict[str, float]:
        params = {**objective.fixed, **free}
        return {n: params[n] for n in law.standard} | {
            "event_rate": float(1 / law.mean(NUMPY, **params))
        }

    def sample(free: Mapping[str, float], count: int) -> list[_Completed]:
        if sampler == "exact":
            counts, elapsed, *_ = impute_exactly(data, at(free), count, rng, ignore)
            times = elapsed + np.repeat(np.tile(around.gaps[:, 0], count), counts.ravel())
        else:
            chain = Sampler(sampler == "birth-death", moves)
            counts, times, _ = draw_hidden(data, at(free), chain, count, rng, ignore, tune, thin)
        completed = _Completed(without_gaps, around, objective.fixed, times, counts.sum(axis=1))
        if not np.isfinite(completed(free)).all():
            raise DataError(
                f"Under {at(free)} the completed record has no finite density: it is too bursty, "
                "or as good as impossible. Use method='mle'."
            )
        return [completed]

    axes = log_space(process.free, law.signed)
    guess = possible_guess(layout, law, objective.fixed)
    first = starting_values(axes, law.at(*guess, objective.fixed), start)
    draws = draws_to_make(draws, np.diff(around.gaps).sum() / layout.typical)
    if guess[1] < 0.5:
        warn_of_rhythm(objective, find_peaks(objective), "The draws show only one of them.")
    peak = find_peak(sample, axes, first, newton_steps, draws)
    stderr, mc_error = peak.errors(reported)
    exact = maximum_likelihood(data, at(peak.params), rng)
    return replace(
        exact, stderr=stderr, estimated=len(process.free), mc_error=mc_error, monte_carlo=peak
    )
