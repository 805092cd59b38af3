"""Update a renewal law's parameters, given the record completed by its hidden events.

A centre is drawn around the current point, and several points around that centre. Given the
centre they are all alike, so choosing among them in proportion to the posterior is an exact
Gibbs step (Tjelmeland's), and it takes one call of the likelihood.
"""

from dataclasses import replace

import numpy as np

from pointgap.inference.renewal.objective import Objective
from pointgap.models.parameter_space import ParameterSpace
from pointgap.models.renewal.layout import GAP_COUNT, LENGTH, OPEN_END, OPEN_START, Layout
from pointgap.observations.arrays import Floats

_TRIED, _ADAPT_EVERY, _WIDTH = 32, 20, 2.0


def completed(layout: Layout, origins: Floats, hidden: Floats) -> Layout:
    """Cut the stretches with gaps, which begin at the `origins`, at the hidden events."""
    has_gap = layout.stretches[:, GAP_COUNT] > 0
    starts = np.sort(np.concatenate([origins, hidden]))
    parent = np.searchsorted(origins, starts, side="right") - 1
    is_first, is_last = np.diff(parent, prepend=-1) > 0, np.diff(parent, append=-1) != 0
    rows = layout.stretches[has_gap][parent]
    left = rows[:, LENGTH] - (starts - origins[parent])
    rows[:, LENGTH], rows[:, GAP_COUNT] = np.where(is_last, left, np.diff(starts, append=0)), 0
    rows[:, OPEN_START] *= is_first
    rows[:, OPEN_END] *= is_last
    is_open = rows[:, OPEN_START] + rows[:, OPEN_END] > 0
    log_exact = np.concatenate([layout.log_exact, np.log(rows[~is_open, LENGTH])])
    repeats = np.concatenate([np.ones(len(log_exact)), layout.repeats[~has_gap], is_open[is_open]])
    return replace(
        layout,
        log_exact=log_exact,
        stretches=np.vstack([layout.stretches[~has_gap], rows[is_open]]),
        term_of=np.repeat(np.arange(len(repeats)), repeats.astype(np.int64)),
    )


class GivenHidden:
    """One chain's updates. During warm-up their spread follows that of the moves made."""

    def __init__(
        self,
        objective: Objective,
        origins: Floats,
        priors: ParameterSpace,
        tune: int,
        rng: np.random.Generator,
    ) -> None:
        self._objective, self._origins, self._priors, self._rng = objective, origins, priors, rng
        self._tune, self._moves = tune, list[Floats]()
        self._root = np.eye(objective.axes.sum()) / np.sqrt(objective.layout.event_count + 1)

    def step(self, z: Floats, hidden: Floats) -> tuple[Floats, dict[str, float], dict[str, float]]:
        noise = self._rng.standard_normal((_TRIED, len(z))) @ self._root.T
        # Now and then a wider step, which also lets a whole number change.
        points = z + (noise - noise[0]) * self._rng.choice([1.0, 1.0, 1.0, 2.5])
        logp, columns = self._priors.at(points)
        layout = completed(self._objective.layout, self._origins, hidden)
        with np.errstate(all="ignore"):
            logp += replace(self._objective, layout=layout).at_many(columns)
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
