"""Draws from the model at fixed parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pointgap.models.counts.poisson import POISSON
from pointgap.models.structural.member import Member
from pointgap.models.structural.model import SHOCK_SHARE, Dynamics, Model, Values, noise_of
from pointgap.models.structural.process import StructuralCox, parts_of
from pointgap.models.structural.series import Series
from pointgap.models.structural.states import autoregress
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.binning import binned
from pointgap.observations.counts import Counts, counts_from
from pointgap.observations.events import Events, timeline_of


def _root(covariance: Floats) -> Floats:
    """Return B with B'B = covariance, and as few rows as its rank."""
    variances, vectors = np.linalg.eigh(covariance)
    keep = variances > 1e-14 * variances.max(initial=0.0)
    return np.asarray((vectors[:, keep] * np.sqrt(variances[keep])).T)


@dataclass(frozen=True, eq=False)
class StatePrior:
    """Draws paths of the states, with the shared shock at its wider variance."""

    law: Dynamics
    bins: int

    @cached_property
    def _roots(self) -> tuple[Floats, Floats]:
        return _root(self.law.initial), _root(self.law.innovation)

    def draw(self, rng: np.random.Generator) -> Floats:
        """Return one, bin by state."""
        initial, innovation = self._roots
        inputs = rng.standard_normal((self.bins, len(innovation))) @ innovation
        inputs[0] = rng.standard_normal(len(initial)) @ initial
        return autoregress(self.law.decay, inputs)


def narrow_shocks(
    model: Model, values: Values, states: Floats, bins: Ints, rng: np.random.Generator
) -> None:
    """Turn the standard normal shocks of these bins into draws from their mixture, in place."""
    if model.is_joint:
        scales = np.where(rng.random(len(bins)) < SHOCK_SHARE, 1.0, values[0]["shock_ratio"])
        shocks = np.flatnonzero([state.kind == "shock" for state in model.states])
        states[np.ix_(bins, shocks)] *= scales[:, None]


def draw_noise(values: Mapping[str, Any], count: int, rng: np.random.Generator) -> Floats:
    """Return ε for `count` bins."""
    sd, share, outlier_sd, outlier_mean = noise_of(values)
    is_outlier, normals = rng.random(count) < share, rng.standard_normal(count)
    return np.where(is_outlier, outlier_mean + np.hypot(sd, outlier_sd) * normals, sd * normals)


def draw_log_intensities(model: Model, values: Values, rng: np.random.Generator) -> list[Floats]:
    """Return the log mean of an ordinary bin, at every bin of each series. No count is read."""
    states = StatePrior(model.dynamics(values), model.bins).draw(rng)
    narrow_shocks(model, values, states, np.arange(model.bins), rng)
    smooth = model.signal(states) + model.regression(model.packed(values))
    return [
        smooth[span, index] + draw_noise(values[index], span.stop - span.start, rng)
        for index, span in enumerate(model.spans)
    ]


def simulate(empty: Events, process: StructuralCox, rng: np.random.Generator) -> Counts:
    """Return counts on the span of the `empty` record."""
    width = parts_of(process).width
    histogram = binned(timeline_of(empty), 1 if width is None else width)
    model = Model([Member(Series(histogram), parts_of(process))])
    (logs,) = draw_log_intensities(model, model.fixed, rng)
    with np.errstate(over="ignore"):
        return counts_from(histogram.filled(POISSON.draw(np.exp(logs) * histogram.lengths, rng)))
