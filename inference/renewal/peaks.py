"""The peaks of a renewal likelihood, and what makes them doubtful."""

import math
from typing import Any

import numpy as np

from pointgap.inference.estimation import Maximum, maximum_from
from pointgap.inference.maximise import PRECISION
from pointgap.models.renewal.laws import CLOCKWORK_SPREAD
from pointgap.models.renewal.likelihood import RenewalLikelihood
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import warn

RIVAL = 4.0
"""A peak within this much log likelihood of the best competes with it."""
_SHORTEST, _LONGEST = 1e-30, 1e12  # The locations tried, over that of the guess.
_NARROWEST = 1e-6
_MOST_TRIALS, _MOST_STARTS = 300, 8


class PeakSearch:
    """Maximise the likelihood over its flat space, from every start that may lead to a peak.

    Starts, steps and bounds are set by the law's location and spread, which mean the same for
    every law. One coordinate of the space goes with each, unless its parameter is fixed.
    """

    def __init__(self, likelihood: RenewalLikelihood) -> None:
        self.likelihood = likelihood
        self.space = likelihood.flat_space
        layout, law = likelihood.layout, likelihood.law
        free = [name for name in law.priors if name not in likelihood.fixed]
        self.is_spread = np.array([name == law.form for name in free], bool)
        """For each coordinate, whether it goes with the spread."""

        location, spread = layout.guess
        narrowest = CLOCKWORK_SPREAD if layout.is_clockwork else _NARROWEST
        # The guess, an e-fold from it, and the two bounds: by location, and then by spread.
        locations = [location, location * math.e, location * _SHORTEST, location * _LONGEST]
        spreads = [spread, spread * math.e, narrowest, law.widest]
        points = self.points_at(locations + [location] * 4, [spread] * 4 + spreads)
        by_location, by_spread = points[:4], points[4:]
        guess, e_fold, *ends = np.where(self.is_spread, by_spread, by_location)
        self.guess: Floats = guess
        self.slopes: Floats = e_fold - guess
        """Of each coordinate, by the log of its location or spread."""
        self.bounds: Floats = np.sort(ends, axis=0).T

    def points_at(self, location: Any, spread: Any) -> Floats:
        """Return a row of coordinates for each location and spread."""
        location, spread = np.broadcast_arrays(np.atleast_1d(location), spread)
        if not len(self.is_spread):
            return np.zeros((len(location), 0))
        return self.space.points_of(self.likelihood.law.at(location, spread, self.likelihood.fixed))

    @property
    def poisson(self) -> Floats:
        """The point nearest to a Poisson process at the rate that was seen."""
        return np.asarray(self.points_at(self.likelihood.layout.typical, 1.0)[0])

    def _loglik(self, points: Floats) -> Floats:
        return self.likelihood.at_many(self.space.at(points)[1])

    def _starts(self, error: float) -> list[Floats]:
        """Return points that each put a different whole number of beats in the gaps.

        A rhythm that survives a gap gives the likelihood a peak for each such number. The `error`
        is that of the guess's log location.
        """
        layout = self.likelihood.layout
        location, spread = layout.guess
        beats = np.diff(layout.gaps).ravel() / location + 1
        beats = beats[spread * np.sqrt(beats) < 0.5]
        if self.is_spread.all() or len(beats) == 0 or 5 * error * beats.max() < 0.25:
            return [self.guess]
        count = min(int(10 * error * np.sqrt(beats.max()) / spread) + 3, _MOST_TRIALS)
        trials = self.points_at(location * np.exp(np.linspace(-5, 5, count) * error), spread)
        values = self._loglik(trials)
        padded = np.concatenate([[-np.inf], values, [-np.inf]])
        is_peak = (values >= padded[:-2]) & (values > padded[2:])
        is_start = is_peak & (values > values.max() - 2 * RIVAL)
        starts = [trials[row] for row in np.argsort(-values) if is_start[row]]
        return starts[:_MOST_STARTS] or [self.guess]

    def peaks(self, within: float = RIVAL, precision: float = PRECISION) -> list[Maximum]:
        """Return the highest peak, followed by those `within` so much of it.

        The `precision` is in standard errors.
        """
        layout = self.likelihood.layout
        spread = layout.guess[1]
        error = (len(layout.complete) + 1) ** -0.5
        wide = error * np.abs(self.slopes)
        scales = wide * np.where(self.is_spread, 1.0, spread)

        def climb(start: Floats, steps: Floats) -> Maximum:
            return maximum_from(self.space, self.likelihood, start, steps, self.bounds, precision)

        found = [climb(start, scales) for start in self._starts(error * spread)]
        # The intervals may be alike by chance, or a fixed parameter may not suit them.
        highest = max(each.peak.value for each in found)
        if spread < 1 and not self._loglik(self.poisson[None])[0] < highest - within:
            found.append(climb(self.poisson, wide))

        best, *others = sorted(found, key=lambda each: -each.peak.value)
        kept = [best]
        for other in others:
            distances = [np.abs((other.peak.point - k.peak.point) / scales).max() for k in kept]
            if min(distances) > 0.05 and other.peak.value > best.peak.value - within:
                kept.append(other)
        return kept


def has_too_few_events(likelihood: RenewalLikelihood) -> bool:
    """Say whether the record cannot tell the free parameters: one needs an event, two need four."""
    return likelihood.layout.event_count < (4 if len(likelihood.process.free) > 1 else 1)


def warn_of_rhythm(likelihood: RenewalLikelihood, peaks: list[Maximum], consequence: str) -> None:
    """Warn of what very regular events do to the likelihood."""
    if likelihood.is_spread_unknowable:
        warn(
            f"The complete intervals are all equal, so the record cannot tell "
            f"{likelihood.law.form}. Their spread is kept above {CLOCKWORK_SPREAD:.1%} of the mean."
        )
    rivals = [each for each in peaks if each.peak.value > peaks[0].peak.value - RIVAL]
    if len(rivals) > 1:
        rates = [f"{likelihood.reported(each.values)['event_rate']:.5g}" for each in rivals]
        warn(
            f"The likelihood has several peaks, at event rates {', '.join(rates)}: the events are "
            f"regular, and more than one whole number of them fits in the gaps. {consequence}"
        )


def warn_of_misfit(likelihood: RenewalLikelihood, event_rate: float) -> None:
    """Warn if the fitted law's long-run rate is nowhere near the record's own."""
    seen = 1 / likelihood.layout.typical
    is_location_free = any(name != likelihood.law.form for name in likelihood.process.free)
    if likelihood.layout.event_count >= 30 and is_location_free and not 0.2 < event_rate / seen < 5:
        warn(
            f"The fitted event_rate is {event_rate:.3g}, but events were seen at a rate of "
            f"{seen:.3g}. The law's far tail decides it, and the record does not show that. Look "
            "for near-duplicate times, or try another family."
        )
