"""Draws of the layers, given the counts and draws of the parameters."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pointgap.inference.structural.conditioning import conditioned_from
from pointgap.inference.structural.solver.gaussian import expected_states
from pointgap.inference.structural.solver.propagation import Approximation
from pointgap.models.interrupts import checkpoint
from pointgap.models.structural.model import Model, Values, narrow_shocks
from pointgap.models.structural.states import StatePrior
from pointgap.observations.arrays import Floats, Ints

_AT_ONCE = 16


@dataclass(frozen=True, eq=False)
class Path:
    """One draw of the Gaussian layers. The noise is drawn by the methods, where they need it."""

    model: Model
    values: Values
    smooth: Sequence[Floats]
    """Each series' log intensity without its noise."""
    smooth_layers: Callable[[int], dict[str, Floats]]
    """Gives the parts of that, for a series."""

    def _noise(self, index: int, bins: Ints, rng: np.random.Generator) -> Floats:
        member = self.model.members[index]
        return member.draw_noise(self.values[index], self.smooth[index], bins, rng)

    def layers(self, index: int, rng: np.random.Generator) -> dict[str, Floats]:
        """Return each layer of a series at every bin. They add up to its log intensity."""
        layers = self.smooth_layers(index)
        if self.model.members[index].has_noise:
            layers["noise"] = self._noise(index, np.arange(len(self.smooth[index])), rng)
        return layers

    def log_intensity(self, index: int, is_whole: bool, rng: np.random.Generator) -> Floats:
        """Return a series' log mean per ordinary bin; unless `is_whole`, right in gaps only."""
        series = self.model.members[index].series
        bins = np.arange(len(series)) if is_whole else series.histogram.incomplete
        return self.smooth[index] + self._noise(index, bins, rng)


def _batches(model: Model, draws: Sequence[Values]) -> list[list[int]]:
    """Return the draws in batches that differ only in their coefficients."""
    batches = defaultdict(list)
    for place, values in enumerate(draws):
        batches[tuple(values[index][name] for index, name in model.free)].append(place)
    return list(batches.values())


def draw_paths(
    anchor: Approximation, draws: Sequence[Values], rng: np.random.Generator
) -> Iterator[tuple[int, Path]]:
    """Yield a path for each draw of the parameters, with its place among them, in any order.

    This is the simulation smoother of Durbin and Koopman (2002), on the working linear model.
    """
    rows, model = anchor.fit.rows, anchor.fit.rows.model
    unseen = np.flatnonzero(rows.schedule.actions[:, -1] == 0)
    for batch in _batches(model, draws):
        flat, shared = np.array([model.packed(draws[place]) for place in batch]), draws[batch[0]]
        result = conditioned_from(anchor, shared, flat.mean(axis=0))
        fit, prior = result.fit, StatePrior(result.fit.system.law, model.bins)
        # A count that may or may not be an outlier widens its η. Jittering its site does that too.
        gains = result.cavities.variance / (result.cavities.variance + fit.sites.variances)
        sds = np.sqrt(fit.sites.variances + result.excess / gains**2)[:, None]
        for first in range(0, len(batch), _AT_ONCE):
            checkpoint()
            part = flat[first : first + _AT_ONCE]
            paths = [prior.draw(rng) for _ in part]
            signals = rows.weights @ np.column_stack([model.signal(x).ravel() for x in paths])
            signals += rng.standard_normal(signals.shape) * sds
            weights = fit.solve(fit.sites.values[:, None] - rows.design @ part.T - signals)
            for k, (states, means) in enumerate(zip(paths, model.regression(part), strict=True)):
                states += expected_states(rows, fit.system.law, weights[:, k].copy())
                narrow_shocks(model, shared, states, unseen, rng)
                smooth = model.signal(states) + means
                own = [smooth[span, index] for index, span in enumerate(model.spans)]
                yield (
                    batch[first + k],
                    Path(model, shared, own, partial(model.layers, part[k], states)),
                )


def sampled_path(model: Model, draw: Mapping[str, Any]) -> Path:
    """Return the path that NUTS drew, whose layers are variables of the posterior."""
    layers = [{name: draw[m.layer_name(name)] for name in m.smooth_layers} for m in model.members]
    smooth = [np.sum(list(own.values()), axis=0) for own in layers]
    return Path(model, model.values_in(draw), smooth, lambda index: dict(layers[index]))
