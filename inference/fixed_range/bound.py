"""A `Markov` process on a record."""

import math
from bisect import insort
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from pointgap.inference.bound import (
    BoundModel,
    Imputer,
)
from pointgap.inference.execution.progress import Advance
from pointgap.inference.fixed_range.sampler import FixedRange, FixedRangeSampler
from pointgap.inference.markov.chains import Chains, sample
from pointgap.inference.markov.sampler import no_moves
from pointgap.inference.results import EventFills
from pointgap.models.markov.process import Markov
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import warn
from pointgap.observations.events import Events, events_after_start, timeline_of
from pointgap.observations.limits import refuse_too_many
from pointgap.observations.queries import in_gaps

_PAIRS_TRIED, _PILOT_POINTS, _MOST_MOVES = 200, 15, 2000
_INSTEAD = (
    "pg.Markov has a fixed Papangelou intensity and no normalising constant, so {}. It can be "
    "simulated, imputed and backtested. For parameters and a likelihood, use pg.Pairwise."
)


def _law_of(data: Events, process: Markov) -> FixedRange:
    line = timeline_of(data)
    radius = line.clock.duration(process.radius, "radius")
    return FixedRange(process, radius, line.placed_times.tolist(), line.since_start(line.gaps))


def _warn_if_inconsistent(law: FixedRange, hidden: Floats) -> None:
    """A density gives λ(u | x) λ(v | x, u) = λ(v | x) λ(u | x, v), and so must the function."""
    points, rng = sorted(law.seen + hidden.tolist()), np.random.default_rng(0)
    for u in law.places(rng.random(_PAIRS_TRIED)).tolist():
        v, products = (
            min(max(u + law.radius * rng.uniform(-1, 1), law.gaps[0, 0]), law.gaps[-1, 1]),
            [],
        )
        for first, second in ((u, v), (v, u)):
            product = law.intensity(first, points)
            insort(points, first)
            products.append(product and product * law.intensity(second, points))
            points.remove(first)
        if not math.isclose(*products, rel_tol=1e-6, abs_tol=1e-300):
            warn(
                f"papangelou belongs to no density: adding events at {u:.6g} and at {v:.6g} gives "
                f"{products[0]:.4g} in one order and {products[1]:.4g} in the other, so the draws "
                "follow no defined law. It must count neighbours on both sides, and what the new "
                "event does to them; radius must cover all that."
            )
            return


def _impute(
    data: Events,
    process: Markov,
    draws: int,
    rng: np.random.Generator,
    advance: Advance,
    *,
    tune: int | None = None,
    thin: int | None = None,
) -> EventFills:
    law, remedy = _law_of(data, process), "Raise thin, or check the intensity and the radius."
    most = max(_MOST_MOVES, 20 * law.expected)
    drawn = sample(
        law, FixedRangeSampler(), draws, rng, advance, remedy, tune, thin, most_moves=most
    )
    if len(law.gaps):
        _warn_if_inconsistent(law, drawn.times[: drawn.counts[0].sum()])
    return drawn.as_fills(law.gaps)


def _simulate(empty: Events, process: Markov, rng: np.random.Generator) -> Events:
    """Run from the empty record, until under 10⁻⁵ of an event is left of that start."""
    line, sampler = timeline_of(empty), FixedRangeSampler()
    law = replace(_law_of(empty, process), gaps=np.array([[0.0, line.exposure]]))
    refuse_too_many(100 * law.expected, "The sampler", "Check the span and the unit of time.")
    # The process is local, so a short part of it tells how fast the chain forgets.
    share = min(max(_PILOT_POINTS / (law.expected + 1), 4 * law.radius / line.exposure), 1)
    pilot = replace(law, gaps=line.exposure * (1 + np.array([[-share, share]])) / 2)
    sweeps = Chains(
        pilot, sampler, np.random.default_rng(0), _MOST_MOVES
    ).relaxation() / sampler.sweep(pilot)
    moves = sweeps * sampler.sweep(law) * (12 + np.log1p(law.expected))
    times = sampler.draw(law, np.zeros(0), moves, 1, no_moves(), rng)[1]
    _warn_if_inconsistent(law, times)
    return events_after_start(line, times)


def _papangelou(data: Events, process: Markov, times: Floats, hidden: Floats) -> Floats:
    law = _law_of(data, process)
    points = sorted(law.seen + hidden.tolist())
    is_open = in_gaps(timeline_of(data), times) & ~np.isin(times, hidden)
    pairs = zip(times.tolist(), is_open, strict=True)
    return np.array([law.intensity(t, points) if can_be else 0.0 for t, can_be in pairs])


class BoundMarkov(BoundModel[Events, Markov]):
    """A process that is known only by its Papangelou intensity."""

    process_type = Markov
    records = ("events",)
    refusals: ClassVar = {
        BoundModel.sample_posterior: _INSTEAD.format("there is nothing to fit"),
        BoundModel.prepare_panel: _INSTEAD.format("there is nothing to share"),
        BoundModel.estimators: _INSTEAD.format("there is nothing to estimate"),
        BoundModel.loglik: _INSTEAD.format("it has no log likelihood"),
        BoundModel.conditional_logpdf: _INSTEAD.format("only ratios of its density are known"),
    }
    simulate = staticmethod(_simulate)

    def imputers(self) -> Mapping[str, Imputer]:
        methods: dict[str, Any] = {"metropolis": _impute}
        return {name: partial(each, self.data, self.process) for name, each in methods.items()}

    def papangelou(self, times: Floats, hidden: Floats) -> Floats:
        return _papangelou(self.data, self.process, times, hidden)
