"""A renewal record as stretches, each from one observed event to the next that was observed."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from pointgap.inference.predictions import Predictions, Residuals, Values
from pointgap.models.parameters import NUMPY
from pointgap.models.renewal.conditional import log_tails
from pointgap.models.renewal.laws import Law
from pointgap.models.renewal.layout import OPEN_END, OPEN_START, ROUNDING, lay_out
from pointgap.models.renewal.likelihood import RenewalLikelihood, solve_stretches, tabulated
from pointgap.models.renewal.process import Renewal, steady, values_at
from pointgap.models.renewal.time_change import CalendarLikelihood, TimeChange
from pointgap.models.table import tabulate
from pointgap.observations.arrays import Floats
from pointgap.observations.events import Events, timeline_of

_FORGOTTEN = 2000  # After so many intervals in a gap, a replicate leaves it as if stationary.
_MOST_AT_ONCE, _KNOTS = 2_000_000, 500
_ACROSS_STEP = (np.arange(4) + 0.5) / 4


class RenewalPredictions(Predictions):
    """The unit is a stretch, and what is predicted is its length."""

    name = "events"
    dim = "stretch"
    unit = "a stretch between observed events"

    def __init__(self, data: Events, process: Renewal) -> None:
        self._line = timeline_of(data)
        self._process = process
        self._layout = lay_out(self._line, process.start)
        self._likelihood = RenewalLikelihood(self._layout, process)
        self.observed, self.labels = self._layout.lengths, np.arange(len(self._layout.lengths))

    @property
    def _law(self) -> Law:
        return self._likelihood.law

    def terms(self, values: Values) -> Floats:
        return self._likelihood.evaluate(values).terms

    def _wait(self, params: dict[str, Floats], rng: np.random.Generator) -> Floats:
        """Draw the time to the next event of a stationary process, for each set of parameters."""
        covering = self._law.draw_length_biased(rng, **params)
        return np.asarray(rng.random(len(covering)) * covering)

    def _first_seen(
        self, times: Floats, params: dict[str, Floats], rng: np.random.Generator
    ) -> Floats:
        """Carry on each run whose event, at `times`, is in a gap, until one is not."""
        edges = self._line.since_start(self._line.gaps).ravel()
        steps = 1
        active = np.flatnonzero(np.searchsorted(edges, times) % 2)
        while len(active):
            at_active = {name: values[active] for name, values in params.items()}
            steps = max(min(2 * steps, _MOST_AT_ONCE // len(active)), 1)
            paths = times[active] + np.cumsum(
                self._law.draw(rng, (steps, len(active)), **at_active), axis=0
            )
            exits = edges[np.searchsorted(edges, times[active])]
            is_far = exits - times[active] > _FORGOTTEN * self._law.mean(NUMPY, **at_active)
            paths[:, is_far] = (exits + self._wait(at_active, rng))[is_far] * (1 + 1e-15)
            is_out = np.searchsorted(edges, paths) % 2 == 0
            last = np.where(is_out.any(axis=0), is_out.argmax(axis=0), -1)
            times[active] = paths[last, np.arange(len(active))]
            active = active[last < 0]
        return times

    def replicate(self, draws: Sequence[Values], rng: np.random.Generator) -> Floats:
        layout = self._layout
        rows = [values_at(self._process, values) for values in draws]
        shape = (len(draws), len(layout.starts))
        end = self._line.since_start(self._line.span[1])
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
        return _rounded(lengths.reshape(shape), layout.resolution, rng)

    def _distribution(self, params: dict[str, float], lengths: Floats) -> Floats:
        """Return the chance that an interval is no longer than each of the lengths."""
        knots = np.unique(np.maximum(lengths, 0))
        if len(knots) > _KNOTS:
            knots = knots[np.linspace(0, len(knots) - 1, _KNOTS).astype(np.int64)]
        chances = -np.expm1(log_tails(tabulate(*tabulated(self._law, params)), knots, 0))
        return np.asarray(np.interp(lengths, knots, chances)) if len(knots) else lengths

    def residuals(self, draws: Sequence[Values], rng: np.random.Generator) -> Residuals:
        """Rescale time: return the chance that the next event would have been seen sooner."""
        layout = self._layout
        step = self._layout.resolution
        is_cut_row = layout.stretches[:, ROUNDING] == 0
        is_cut = np.append(np.zeros(len(layout.log_exact), bool), is_cut_row)[layout.term_of]
        stretches = layout.stretches[is_cut_row]
        is_censored = stretches[:, OPEN_END] > 0
        # With an open end, a stretch's likelihood is the chance that nothing was seen in it.
        stretches[:, OPEN_END] = True
        jitter: Any = rng.random(len(is_cut))
        rows = np.empty((len(draws), len(is_cut)))
        for row, params in zip(rows, map(partial(values_at, self._process), draws), strict=True):
            table = tabulated(self._law, params)
            survival = np.exp(solve_stretches(*table, stretches, layout.gaps)[0])
            row[is_cut] = 1 - survival * np.where(is_censored, jitter[is_cut], 1)
            around = np.add.outer(step * np.append(_ACROSS_STEP - 1, _ACROSS_STEP), layout.complete)
            below, above = (
                self._distribution(params, around).reshape(2, len(_ACROSS_STEP), -1).mean(axis=1)
            )
            row[~is_cut] = below + jitter[~is_cut] * (above - below)
        times = self._line.clock.after(self._line.span[0], layout.starts)
        return Residuals(np.clip(rows, 0, 1), times)


class CalendarPredictions(Predictions):
    """The units are those of a steady process, which predicts them on each draw's own clock."""

    name = RenewalPredictions.name
    dim = RenewalPredictions.dim
    unit = RenewalPredictions.unit

    def __init__(self, likelihood: CalendarLikelihood) -> None:
        self._likelihood = likelihood
        self._steady = steady(likelihood.process)
        self.observed = likelihood.layout.lengths
        self.labels = np.arange(len(self.observed))

    def terms(self, values: Values) -> Floats:
        return self._likelihood.evaluate(values).terms

    def replicate(self, draws: Sequence[Values], rng: np.random.Generator) -> Floats:
        layout = self._likelihood.layout
        rows = []
        for values in draws:
            clock = TimeChange(self._likelihood, values)
            (lengths,) = RenewalPredictions(clock.record(), self._steady).replicate([values], rng)
            ends = clock.back(clock.forward(layout.starts) + lengths)
            rows.append(np.maximum(ends - layout.starts, 0))
        return _rounded(np.array(rows), layout.resolution, rng)

    def residuals(self, draws: Sequence[Values], rng: np.random.Generator) -> Residuals:
        # Every draw breaks ties alike, or that noise would pass for the parameters' uncertainty.
        seed = rng.integers(2**63)
        rows = []
        for values in draws:
            alike = np.random.default_rng(seed)
            record = TimeChange(self._likelihood, values).record(alike)
            residuals = RenewalPredictions(record, self._steady).residuals([values], alike)
            rows.append(residuals.uniforms[0])
        line, layout = self._likelihood.line, self._likelihood.layout
        return Residuals(np.array(rows), line.clock.after(line.span[0], layout.starts))


def _rounded(lengths: Floats, step: float, rng: np.random.Generator) -> Floats:
    """Return intervals as they are recorded between times on a grid, if there is one."""
    return step * np.floor(lengths / step + rng.random(lengths.shape)) if step else lengths
