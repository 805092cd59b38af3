"""A renewal record as stretches, each from one observed event to the next that was observed."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pointgap.inference.predictions import Predictions, Residuals, Values
from pointgap.models.parameters import NUMPY
from pointgap.models.renewal.conditional import log_tails
from pointgap.models.renewal.laws import LAWS, Law
from pointgap.models.renewal.layout import OPEN_END, OPEN_START, ROUNDING, lay_out, only_rows
from pointgap.models.renewal.likelihood import evaluate, tabulated
from pointgap.models.renewal.process import Renewal, values_at
from pointgap.models.table import tabulate
from pointgap.observations.arrays import Floats
from pointgap.observations.events import Events, timeline_of

_FORGOTTEN = 2000  # After so many intervals in a gap, a replicate leaves it as if stationary.
_MOST_AT_ONCE, _KNOTS = 2_000_000, 500
_ACROSS_STEP = (np.arange(4) + 0.5) / 4


class RenewalPredictions(Predictions):
    """The unit is a stretch, and what is predicted is its length."""

    name, dim, unit = "events", "stretch", "a stretch between observed events"

    def __init__(self, data: Events, process: Renewal) -> None:
        self._line, self._process = timeline_of(data), process
        self._layout = lay_out(self._line, process.start)
        self.observed, self.labels = self._layout.lengths, np.arange(len(self._layout.lengths))

    @property
    def _law(self) -> Law:
        return LAWS[self._process.family]  # Not kept, since its formulas do not pickle.

    def terms(self, values: Values) -> Floats:
        return evaluate(self._layout, self._law, values_at(self._process, values)).terms

    def _wait(self, params: dict[str, Floats], rng: np.random.Generator) -> Floats:
        """Draw the time to the next event of a stationary process, for each set of parameters."""
        covering = self._law.draw_length_biased(rng, **params)
        return np.asarray(rng.random(len(covering)) * covering)

    def _first_seen(
        self, times: Floats, params: dict[str, Floats], rng: np.random.Generator
    ) -> Floats:
        """Carry on each run whose event, at `times`, is in a gap, until one is not."""
        edges, steps = self._line.since_start(self._line.gaps).ravel(), 1
        active = np.flatnonzero(np.searchsorted(edges, times) % 2)
        while len(active):
            own = {name: values[active] for name, values in params.items()}
            steps = max(min(2 * steps, _MOST_AT_ONCE // len(active)), 1)
            paths = times[active] + np.cumsum(
                self._law.draw(rng, (steps, len(active)), **own), axis=0
            )
            exits = edges[np.searchsorted(edges, times[active])]
            is_far = exits - times[active] > _FORGOTTEN * self._law.mean(NUMPY, **own)
            paths[:, is_far] = (exits + self._wait(own, rng))[is_far] * (1 + 1e-15)
            is_out = np.searchsorted(edges, paths) % 2 == 0
            last = np.where(is_out.any(axis=0), is_out.argmax(axis=0), -1)
            times[active] = paths[last, np.arange(len(active))]
            active = active[last < 0]
        return times

    def replicate(self, draws: Sequence[Values], rng: np.random.Generator) -> Floats:
        layout, rows = self._layout, [values_at(self._process, values) for values in draws]
        shape, end = (len(draws), len(layout.starts)), self._line.since_start(self._line.span[1])
        params = {name: np.repeat([row[name] for row in rows], shape[1]) for name in rows[0]}
        with np.errstate(all="ignore"):
            firsts = self._law.draw(rng, shape[0] * shape[1], **params)
            if layout.stretches[:, OPEN_START].any():
                firsts[:: shape[1]] = self._wait(
                    {n: v[:: shape[1]] for n, v in params.items()}, rng
                )
            starts = np.tile(layout.starts, shape[0])
            times = self._first_seen(starts + firsts, params, rng)
        # An interval far shorter than the time at which it starts keeps its digits.
        lengths = np.fmin(np.where(times == starts + firsts, firsts, times - starts), end - starts)
        if step := layout.resolution:
            lengths = step * np.floor(lengths / step + rng.random(len(lengths)))
        return np.asarray(lengths.reshape(shape))

    def _distribution(self, params: dict[str, float], lengths: Floats) -> Floats:
        """Return the chance that an interval is no longer than each of the lengths."""
        knots = np.unique(np.maximum(lengths, 0))
        if len(knots) > _KNOTS:
            knots = knots[np.linspace(0, len(knots) - 1, _KNOTS).astype(np.int64)]
        chances = -np.expm1(log_tails(tabulate(*tabulated(self._law, params)), knots, 0))
        return np.asarray(np.interp(lengths, knots, chances)) if len(knots) else lengths

    def residuals(self, draws: Sequence[Values], rng: np.random.Generator) -> Residuals:
        """Rescale time: return the chance that the next event would have been seen sooner."""
        layout, step = self._layout, self._layout.resolution
        is_cut = np.append(
            np.zeros(len(layout.log_exact), bool), layout.stretches[:, ROUNDING] == 0
        )[layout.term_of]
        cut = only_rows(layout, layout.stretches[:, ROUNDING] == 0)
        is_censored = cut.stretches[:, OPEN_END] > 0
        # With an open end, a stretch's likelihood is the chance that nothing was seen in it.
        unseen = cut.stretches.copy()
        unseen[:, OPEN_END] = True
        cut = replace(
            cut,
            stretches=unseen,
            gaps=layout.gaps,
            log_exact=np.zeros(0),
            term_of=np.arange(len(unseen)),
        )
        jitter: Any = rng.random(len(is_cut))
        rows = np.empty((len(draws), len(is_cut)))
        for row, params in zip(rows, map(partial(values_at, self._process), draws), strict=True):
            survival = np.exp(evaluate(cut, self._law, params).terms)
            row[is_cut] = 1 - survival * np.where(is_censored, jitter[is_cut], 1)
            around = np.add.outer(step * np.append(_ACROSS_STEP - 1, _ACROSS_STEP), layout.complete)
            below, above = (
                self._distribution(params, around).reshape(2, len(_ACROSS_STEP), -1).mean(axis=1)
            )
            row[~is_cut] = below + jitter[~is_cut] * (above - below)
        times = self._line.clock.after(self._line.span[0], layout.starts)
        return Residuals(np.clip(rows, 0, 1), times)
