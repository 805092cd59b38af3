"""Find every mode of a posterior that holds any of its mass.

Chains that share a proposal, or a start, agree even if it lacks a mode, so R-hat cannot tell. The
search looks along lines through each mode: along its axes, to the other peaks of the prior, and
towards the best draws of the prior. Wherever the density falls and rises again it climbs, and from
each new mode it looks again.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pointgap.inference.maximise import Peak, maximise
from pointgap.inference.sampling.nuts import feasible_start
from pointgap.inference.sampling.sampler import Start, Target
from pointgap.observations.arrays import Floats
from pointgap.observations.errors import warn

_PRIOR_DRAWS, _PRIOR_DRAWS_TRIED, _PRIOR_DRAWS_FOLLOWED = 1000, 40, 3
_NEGLIGIBLE = 9.0  # In log mass, under the heaviest mode.
_DIP, _BARRIER = 0.5, 3.0  # In log density: what parts two modes, and what chains seldom cross.
_FEW_AXES, _GROWTH, _LEAST_REACH = 3, 1.35, 10.0
_FINE_STEP, _FINE_STEPS = 2.0, 400  # In standard deviations.


class Modes(NamedTuple):
    """What the search found."""

    peaks: list[Peak]
    """The heaviest first."""
    prior_draws: Floats
    is_complete: bool
    """The search ran out of places to look, and not of patience."""


def log_mass(peak: Peak) -> float:
    """Return Laplace's approximation, up to a constant."""
    return float(peak.value + np.linalg.slogdet(peak.covariance)[1] / 2)


def climb(
    target: Target, point: Floats, scales: Floats | None = None, precision: float = 0.1
) -> Peak:
    """Return the mode above a point. Unless `scales` are given, they come from its curvature."""
    if scales is None:
        gradient, steps = target.logp_and_gradient(point)[1], 1e-5 * np.eye(len(point))
        with np.errstate(all="ignore"):
            curvature = [
                (gradient - target.logp_and_gradient(point + step)[1]) @ step / 1e-10
                for step in steps
            ]
        scales = np.fmax(curvature, 1) ** -0.5
    bounds = np.tile([-np.inf, np.inf], (len(point), 1))
    peak = maximise(target.logp_and_gradient, point, scales, bounds, precision)
    if np.isfinite(peak.covariance).all():
        return peak
    return peak._replace(covariance=np.diag(scales**2), is_converged=False)


def _distance(peak: Peak, point: Floats) -> float:
    """In the peak's standard deviations."""
    offset = point - peak.point
    return float(np.sqrt(offset @ np.linalg.solve(peak.covariance, offset)))


def _dip(target: Target, one: Peak, other: Peak) -> float:
    """Return how far under the lower of two peaks the line between them falls."""
    near = np.geomspace(
        0.5 / (1 + max(_distance(one, other.point), _distance(other, one.point))), 0.4, 8
    )
    shares = np.concatenate([near, [0.5], 1 - near])[:, None]
    lowest = target.logp_at(one.point + shares * (other.point - one.point)).min()
    return float(min(one.value, other.value) - lowest)


class _Search:
    def __init__(
        self, target: Target, rng: np.random.Generator, most_modes: int, most_climbs: int
    ) -> None:
        self.most_modes, self.most_climbs = most_modes, most_climbs
        self.target, self.peaks, self.climbs = target, list[Peak](), 0
        self.unexplored: list[Peak] = []
        self.prior_draws = target.priors.draw(_PRIOR_DRAWS, rng)
        self.lowest, self.highest = np.quantile(self.prior_draws, [0.002, 0.998], axis=0)

    def weighty(self) -> list[Peak]:
        peaks = sorted(self.peaks, key=log_mass, reverse=True)
        return [peak for peak in peaks if log_mass(peak) > log_mass(peaks[0]) - _NEGLIGIBLE]

    @property
    def is_spent(self) -> bool:
        return self.climbs >= self.most_climbs or len(self.weighty()) > self.most_modes

    def add(self, point: Floats, scales: Floats | None = None) -> None:
        """Climb from a point, and keep the mode if a dip parts it from the nearest one known."""
        if self.is_spent or any(
            _distance(peak, point) < 1.5 for peak in self.peaks if peak.is_converged
        ):
            return
        self.climbs += 1
        new = climb(self.target, point, scales)
        if not np.isfinite(new.value):
            return
        if self.peaks:
            place = int(np.argmin([_distance(peak, new.point) for peak in self.peaks]))
            old = self.peaks[place]
            if (
                max(_distance(old, new.point), _distance(new, old.point)) < 0.5
                or _dip(self.target, old, new) < _DIP
            ):
                if new.value < old.value + _DIP:
                    return
                del self.peaks[place]
        self.peaks.append(new)
        self.unexplored.append(new)

    def directions(self, peak: Peak) -> Iterator[Floats]:
        """Yield steps of a standard deviation: with the other coordinates following, and held."""
        size, precision = len(peak.point), np.linalg.inv(peak.covariance)
        for axis in range(size if size <= _FEW_AXES else 2):
            yield (step := peak.covariance[axis] / np.sqrt(peak.covariance[axis, axis]))
            alone = np.eye(size)[axis] / np.sqrt(precision[axis, axis])
            if size <= _FEW_AXES and alone[axis] < 0.9 * step[axis]:
                yield alone

    def reach(self, peak: Peak, step: Floats) -> float:
        """Return after how many steps the line leaves the bulk of the prior."""
        moves, low, high = (
            step != 0,
            *(
                f(each, peak.point)
                for f, each in ((np.minimum, self.lowest), (np.maximum, self.highest))
            ),
        )
        room = (np.where(step > 0, high, low) - peak.point)[moves] / step[moves]
        return max(float(room.min()), _LEAST_REACH)

    def summits(self, peak: Peak, rays: Sequence[Floats]) -> list[list[tuple[float, Floats]]]:
        """Return the local maxima along each ray of points from a peak, the nearest first."""
        from scipy.signal import find_peaks  # Slow to import.

        heights = np.fmax(self.target.sketched.logp_at(np.vstack(rays)), -1e300)
        found = []
        for ray, own in zip(rays, np.split(heights, np.cumsum([*map(len, rays)])), strict=False):
            padded = np.concatenate([[np.inf, peak.value], own, [-np.inf]])
            places = find_peaks(padded, height=-1e299, prominence=_DIP)[0] - 2
            found.append([(own[place], ray[place]) for place in places])
        return found

    def explore(self, peak: Peak) -> None:
        """Look along the lines through a mode; closely, if it is the best and they are rough."""
        scales = np.diag(np.linalg.inv(peak.covariance)) ** -0.5
        for axis, humps in enumerate(self.target.priors.humps):
            following = peak.covariance[axis] / peak.covariance[axis, axis]
            for hump in sorted(humps, key=lambda hump: abs(hump - peak.point[axis])):
                self.add(peak.point + (hump - peak.point[axis]) * following)
        steps = [sign * step for step in self.directions(peak) for sign in (1, -1)]
        rays = [peak.point + _widening(self.reach(peak, step)) * step for step in steps]
        for step, summits in zip(steps, self.summits(peak, rays), strict=True):
            if summits and peak is self.weighty()[0]:
                count = min(self.reach(peak, step) / _FINE_STEP, _FINE_STEPS)
                fine = peak.point + _FINE_STEP * np.arange(1, count + 1)[:, None] * step
                summits += self.summits(peak, [fine])[0]
            # A narrow peak may be far higher than it shows, so the nearest is always tried.
            highest = sorted(summits, key=lambda summit: -summit[0])
            rivals = [each for each in highest if each[0] > peak.value - _NEGLIGIBLE]
            for _, point in [*summits[:1], *(rivals or highest[:1])]:
                self.add(point, scales)

    def follow_prior(self) -> None:
        """Climb from the best draws of the prior, unless the way to a known mode is all uphill."""
        tried, best = self.prior_draws[:_PRIOR_DRAWS_TRIED], self.weighty()[0]
        followed = tried[np.argsort(-self.target.sketched.logp_at(tried))[:_PRIOR_DRAWS_FOLLOWED]]
        shares = np.linspace(0, 1, 11)[1:, None]
        rays = [best.point + shares * (point - best.point) for point in followed]
        for summits in self.summits(best, rays):
            if summits:
                self.add(max(summits, key=lambda summit: summit[0])[1])


def _widening(reach: float) -> Floats:
    """Return a column of distances out to the `reach`, each a third further than the last."""
    return np.geomspace(2, reach, int(np.log(reach / 2) / np.log(_GROWTH)) + 2)[:, None]


def find_modes(
    target: Target, starts: Sequence[Start], seed: int, most_modes: int = 40, most_climbs: int = 150
) -> Modes:
    """Climb from each of the `starts`, and search on from there."""
    search = _Search(target, np.random.default_rng([seed, 1]), most_modes, most_climbs)

    def point_from(start: Start) -> Floats:
        def draw(rng: np.random.Generator) -> Floats:
            return target.priors.point_of(start(rng), rng)

        return feasible_start(target.logp_and_gradient, draw, seed)

    for start in starts:
        search.add(point_from(start))
    search.follow_prior()
    while search.unexplored and not search.is_spent:
        search.unexplored.sort(key=log_mass)
        peak = search.unexplored.pop()
        if any(peak is each for each in search.weighty()):
            search.explore(peak)
    return Modes(search.weighty(), search.prior_draws, not search.is_spent)


def warn_if_incomplete(modes: Modes) -> None:
    """Warn if the search gave up."""
    if not modes.is_complete:
        warn(
            f"The posterior has more modes than could be searched ({len(modes.peaks)} were found), "
            "so the draws may miss some of it. Give narrower priors, or fix a parameter."
        )


def warn_before_small_steps(target: Target, starts: Sequence[Start], seed: int) -> None:
    """Search the posterior of a latent or discrete model, and warn if chains may miss a mode."""
    if target.priors.size:
        is_discrete = target.priors.is_discrete
        remedy = "Use continuous priors." if is_discrete else "latent=False weighs them rightly."
        warn_if_parted(target, find_modes(target, starts, seed), remedy)


def warn_if_parted(target: Target, modes: Modes, remedy: str) -> None:
    """Warn, for a sampler that moves by small steps, of modes with a barrier between them."""
    best, *others = modes.peaks
    rivals = [peak for peak in others if log_mass(peak) > log_mass(best) - _NEGLIGIBLE / 2]
    if parted := sum(_dip(target, best, peak) > _BARRIER for peak in rivals):
        warn(
            f"The posterior has {parted + 1} separate modes. These chains seldom cross between "
            f"them, so they may miss one or weigh them wrongly, whatever R-hat says. {remedy}"
        )
    else:
        warn_if_incomplete(modes)
