"""What a bound model hands to the verbs: plain numbers, in the record's unit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pointgap.inference.monte_carlo import MonteCarloPeak
from pointgap.models.counts.family import CountFamily
from pointgap.models.counts.observation import Missing, Observation, observations_of
from pointgap.models.counts.poisson import POISSON
from pointgap.models.process import Process
from pointgap.observations.arrays import Floats, Ints
from pointgap.observations.counts import histogram_of
from pointgap.observations.histogram import Histogram

MISSED_TIMES, MISSED_MARKS = "missed_times", "missed_marks"
"""Where a latent model's `sample_stats` hold the missed events, padded with NaN."""
PICTURED = "pictured"
"""The attribute of posterior samples that says how many of their fills a picture will use."""
WARNINGS, SEED = "doubts", "seed"
"""The attributes of the posterior that hold its warnings and its seed, as saved files name them."""
_INTENSITIES_KEPT = 10_000_000


class EventFills(NamedTuple):
    """Draws of the events in every gap."""

    counts: Ints
    """Draw by gap."""
    elapsed: Floats
    """Each event's time from its gap's start, in order of draw, gap and time."""
    stats: Mapping[str, float] = {}
    marks: Floats | None = None
    """Of the same events, if the process has any."""
    stopped: Floats | None = None
    """If a cascade may explode in the last gap: when each draw was stopped, or infinity. That is
    in time from the record's start, and the draw lacks all later events."""

    @property
    def size(self) -> int:
        """How many numbers are held."""
        return len(self.elapsed)

    def lean(self) -> "EventFills":
        """Return the draws without what only a picture needs."""
        return self

    @staticmethod
    def of(
        times: Floats, gaps: Floats, marks: Floats | None = None, stopped: float | None = None
    ) -> "EventFills":
        """Return one draw, from sorted times in these gaps."""
        gap = np.searchsorted(gaps[:, 0], times, side="right") - 1
        counts = np.bincount(gap, minlength=len(gaps))[None]
        at = None if stopped is None else np.array([stopped])
        return EventFills(counts, times - gaps[gap, 0], marks=marks, stopped=at)

    @staticmethod
    def joined(parts: Sequence["EventFills"]) -> "EventFills":
        """Return the draws of all the `parts`, in order."""
        counts, elapsed, _, *optional = zip(*parts, strict=True)
        marks, stopped = (None if own[0] is None else np.concatenate(own) for own in optional)
        return EventFills(np.concatenate(counts), np.concatenate(elapsed), {}, marks, stopped)


class CountFills(NamedTuple):
    """Draws of the counts in every bin that was not wholly watched."""

    counts: Ints
    """Draw by gap."""
    per_bin: Ints
    """Draw by incomplete bin: the count in its unwatched part."""
    expected: Floats
    """The means of those."""
    intensity: Floats
    """The mean of every bin of the record, in the first few draws only."""
    stats: Mapping[str, float] = {}
    split: Ints | None = None
    """Draw by piece, if the record's pieces are not just its incomplete bins."""
    families: Sequence[CountFamily] = ()
    """The law of each draw's counts."""

    @property
    def per_piece(self) -> Ints:
        """The count in each of the record's `pieces`."""
        return self.per_bin if self.split is None else self.split

    @property
    def size(self) -> int:
        """How many numbers are held."""
        return self.per_piece.size

    def lean(self) -> "CountFills":
        """Return the draws without what only a picture needs."""
        return self._replace(intensity=self.intensity[:0].copy())

    @staticmethod
    def intensities_kept(histogram: Histogram) -> int:
        """Return how many of the first draws have the `intensity`."""
        return int(min(max(_INTENSITIES_KEPT // len(histogram.counts), 100), 1000))

    @staticmethod
    def drawn(
        histogram: Histogram,
        log_intensity: Floats,
        done: int,
        rng: np.random.Generator,
        family: CountFamily = POISSON,
    ) -> "CountFills":
        """Draw the counts, given each ordinary bin's log mean in the draws after those `done`.

        A known total is split among its bins.
        """
        with np.errstate(over="ignore"):
            intensity = np.exp(log_intensity) * histogram.lengths
        expected = intensity[:, histogram.incomplete] * (
            1 - histogram.watched[histogram.incomplete]
        )
        kept = intensity[: max(CountFills.intensities_kept(histogram) - done, 0)].copy()
        per_bin = np.zeros(expected.shape, np.int64)
        empty = CountFills(per_bin, per_bin, expected, kept, families=[family] * len(expected))
        return empty.redrawn(histogram, observations_of(histogram), rng)

    def redrawn(
        self, histogram: Histogram, observations: Sequence[Observation], rng: np.random.Generator
    ) -> "CountFills":
        """Return the fills with the bins of these observations drawn afresh."""
        runs, first = [], 0
        for family, run in groupby(self.families):
            runs.append((family, slice(first, first := first + len(list(run)))))
        if histogram.keeps_event_gaps:
            place, gap, share, _ = histogram.pieces
            means = self.expected[:, place] * share
            split = np.concatenate([family.draw(means[rows], rng) for family, rows in runs])
            counts = _sums(split, gap, len(histogram.gap_bounds))
            per_bin = _sums(split, place, self.expected.shape[1])
            return self._replace(counts=counts, per_bin=per_bin, split=split)
        per_bin = self.per_bin.copy()
        for observation in observations:
            if len(places := observation.places):
                means = self.expected.take(places, axis=1)
                for family, rows in runs:
                    per_bin[rows, places] = observation.fill(family, means[rows], rng)
        firsts = np.searchsorted(histogram.incomplete, histogram.gaps[:, 0])
        counts = np.add.reduceat(per_bin * histogram.in_gap, firsts, axis=1)
        return self._replace(counts=counts, per_bin=per_bin)

    def busier(self, data: Any, ratio: float, rng: np.random.Generator) -> "CountFills":
        """Return the fills at `ratio` times the intensity, wherever nothing at all is known."""
        histogram, intensity = histogram_of(data), self.intensity.copy()
        lost, expected = Missing(histogram), self.expected.copy()
        more = (ratio - 1) * expected[: len(intensity), lost.places]
        intensity[:, histogram.incomplete[lost.places]] += more
        expected[:, lost.places] *= ratio
        return self._replace(expected=expected, intensity=intensity).redrawn(histogram, [lost], rng)

    @staticmethod
    def joined(parts: Sequence["CountFills"]) -> "CountFills":
        """Return the draws of all the `parts`, in order."""
        counts, per_bin, expected, intensity = (
            np.concatenate([part[i] for part in parts]) for i in range(4)
        )
        split = None if parts[0].split is None else np.concatenate([p.per_piece for p in parts])
        families = [family for part in parts for family in part.families]
        return CountFills(counts, per_bin, expected, intensity, {}, split, families)


def _sums(counts: Ints, groups: Ints, size: int) -> Ints:
    """Return each row's sum over each of so many groups, which follow one another."""
    running = np.pad(np.cumsum(counts, axis=1), ((0, 0), (1, 0)))
    return np.diff(running[:, np.searchsorted(groups, np.arange(size + 1))], axis=1)


class PanelFills(NamedTuple):
    """Joint draws for many series."""

    parts: Sequence[Any]

    @property
    def counts(self) -> Ints:
        """Draw by gap, one series after another."""
        return np.hstack([part.counts for part in self.parts])

    @property
    def size(self) -> int:
        """How many numbers are held."""
        return sum(part.size + 1 for part in self.parts)

    @property
    def stats(self) -> Mapping[str, float]:
        """No chain is run."""
        return {}

    def busier(self, data: Any, ratio: float, rng: np.random.Generator) -> "PanelFills":
        """Return each series' counts at `ratio` times the intensity."""
        pairs = zip(self.parts, data.values(), strict=True)
        return PanelFills([part.busier(record, ratio, rng) for part, record in pairs])

    @staticmethod
    def joined(parts: Sequence["PanelFills"]) -> "PanelFills":
        """Return the draws of all the `parts`, in order."""
        series = zip(*(each.parts for each in parts), strict=True)
        return PanelFills([draws[0].joined(draws) for draws in series])


type Fills = EventFills | CountFills | PanelFills


class Regressors(NamedTuple):
    """What a model's fills follow, and so what an analysis of them may safely ask about."""

    covariates: Sequence[str] = ()
    columns: Sequence[Floats] = ()
    """For one record of counts, those of every term of the log mean, with a row for each bin."""
    has_level: bool = False
    """The fills also follow whatever changes slowly."""


@dataclass(frozen=True)
class PointEstimate:
    """An estimator's answer."""

    params: dict[str, float]
    stderr: dict[str, float]
    loglik: float
    estimated: int
    """How many parameters were estimated."""
    process: Process
    profile: pd.DataFrame | None = None
    mc_error: dict[str, float] | None = None
    monte_carlo: MonteCarloPeak | None = None


class Posterior(NamedTuple):
    """A sampler's answer."""

    idata: xr.DataTree
    parameters: list[str]
    """The variables that a summary shows."""
    description: str = ""
    """What was chosen for the user, in words."""

    @property
    def shape(self) -> tuple[int, int]:
        """Chains by draws."""
        sizes = self.idata["posterior"].sizes
        return sizes["chain"], sizes["draw"]


def with_missed_events(idata: xr.DataTree) -> xr.Dataset:
    """Return the posterior, with the missed events of each draw if the sampler kept them."""
    stats = idata["sample_stats"].to_dataset() if "sample_stats" in idata.children else {}
    kept = {name: stats[name] for name in (MISSED_TIMES, MISSED_MARKS) if name in stats}
    return idata["posterior"].to_dataset().assign(kept)


def in_chain_order(samples: xr.Dataset, counts: Ints) -> Ints:
    """Return the counts of the first samples' fills, chain by draw by gap, as the chains ran."""
    chain, draw = (samples[name].to_numpy()[: len(counts)] for name in ("chain", "draw"))
    by_chain = [np.flatnonzero(chain == each) for each in np.unique(samples["chain"])]
    kept = [places[: min(map(len, by_chain))] for places in by_chain]
    return counts[[places[np.argsort(draw[places])] for places in kept], :]


def sample_rows(posterior: Posterior, count: int, rng: np.random.Generator) -> Ints:
    """Return so many draws at random, numbered one chain after another. None recurs before all."""
    chains, length = posterior.shape
    return np.resize(rng.permutation(chains * length), count)


def samples_at(posterior: Posterior, rows: Ints, pictured: int) -> xr.Dataset:
    """Return those draws along the dimension "sample". A picture will use the first `pictured`."""
    chain, draw = np.divmod(rows, posterior.shape[1])
    places = {"chain": xr.Variable("sample", chain), "draw": xr.Variable("sample", draw)}
    return with_missed_events(posterior.idata).isel(places).assign_attrs({PICTURED: pictured})
