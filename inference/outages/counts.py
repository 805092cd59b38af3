"""Runs of zero counts that nothing natural explains.

The suspects are the runs that a Poisson regression finds too long. One is reported only if it is
also too long for overdispersed counts, for a dip like the record's other lows, for a heavy
tail of runs where those cluster, and for a Cox process. Its p-value is the largest of these, each
allowing for the search.
"""

from dataclasses import replace

import numpy as np
from scipy.stats import poisson

from pointgap.inference.cox.objective import regression
from pointgap.inference.outages import explanations
from pointgap.inference.outages.silences import SIGNIFICANCE, Silence, searched
from pointgap.models.design.binned import BinnedDesign, design_on
from pointgap.models.design.formula import Formula
from pointgap.observations.arrays import Bools, Floats, Ints
from pointgap.observations.histogram import Histogram
from pointgap.observations.runs import runs_of

_BINS_PER_SUSPECT, _LEAST_SUSPECTS, _MOST_SUSPECTS = 50, 10, 50
_LEAST_OTHERS, _COMMON_ZEROS = 5, 0.25


def _log_mu0(design: BinnedDesign) -> Floats:
    objective, peak = regression(design)
    return design.log_mu0(objective.values(peak.point))


class _Search:
    """Works on the observed bins, one after another. Runs are known by their number."""

    def __init__(self, design: BinnedDesign) -> None:
        self.design, self.counts = design, design.seen.counts
        self.firsts, self.stops = runs_of(self.counts == 0).T
        self.places = int(np.count_nonzero(self.counts)) + 1  # A run may follow any other bin.
        self.p_values: dict[int, float] = {}

    def bins(self, run: int) -> slice:
        return slice(self.firsts[run], self.stops[run])

    def outside(self, runs: list[int]) -> Bools:
        is_used = np.ones(len(self.counts), bool)
        for run in runs:
            is_used[self.bins(run)] = False
        return is_used

    def in_record(self, runs: list[int]) -> Ints:
        return self.design.histogram.observed[~self.outside(runs)]

    def holds(self, run: int, p_value: float) -> bool:
        self.p_values[run] = max(self.p_values.get(run, 0.0), p_value)
        return self.p_values[run] < SIGNIFICANCE

    def suspects(self) -> list[int]:
        """Return the runs too long for Poisson counts, the worst first."""
        passed = np.append(0, np.cumsum(np.exp(self.design.log_means(_log_mu0(self.design)))))
        expected = passed[self.stops] - passed[self.firsts]
        most = int(np.clip(len(self.counts) // _BINS_PER_SUSPECT, _LEAST_SUSPECTS, _MOST_SUSPECTS))
        worst = np.argsort(-expected)[:most].tolist()
        return [
            run for run in worst if self.holds(run, searched(np.exp(-expected[run]), self.places))
        ]

    def too_long_if_dispersed(self, runs: list[int], means: Floats) -> list[int]:
        kept: list[int] = []
        for run in runs:
            chance = explanations.chance_if_dispersed(
                self.counts, means, self.outside(kept), self.bins(run)
            )
            kept += [run] * self.holds(run, searched(chance, self.places))
        return kept

    def too_long_if_lows_reach_zero(self, runs: list[int], means: Floats) -> list[int]:
        chances = explanations.zero_chances(self.counts, means, self.outside(runs))
        return [
            run
            for run in runs
            if self.holds(
                run, searched(explanations.chance_in_a_row(chances[self.bins(run)]), self.places)
            )
        ]

    def zeros_cluster(self, runs: list[int]) -> bool:
        """Say whether the other zeros are common, or more often paired than chance would have."""
        is_zero = self.counts[self.outside(runs)] == 0
        pairs, share = (is_zero[1:] & is_zero[:-1]).sum(), is_zero.mean()
        is_telling = share > _COMMON_ZEROS or poisson.sf(pairs - 1, share**2 * len(is_zero)) < 0.2
        return len(self.firsts) - len(runs) >= _LEAST_OTHERS and bool(is_telling)

    def too_long_if_heavy_tailed(self, runs: list[int]) -> list[int]:
        lengths, kept = self.stops - self.firsts, list(runs)
        for run in sorted(runs, key=lambda run: lengths[run]):
            chance = explanations.chance_if_heavy_tailed(lengths[run], np.delete(lengths, kept))
            if not self.holds(run, searched(chance, 1)):
                kept.remove(run)
        return kept

    def too_long_for_a_field(
        self, runs: list[int], around: BinnedDesign, level: float
    ) -> list[int]:
        """Runs that could not reach the `level` anyway are not worth a fit of their own."""
        while tested := [run for run in runs if self.p_values[run] < level]:
            without = explanations.best_with_field(around, self.in_record(runs))
            for run in tested:
                others = self.in_record([other for other in runs if other != run])
                chance = np.exp(explanations.best_with_field(around, others) - without)
                self.holds(run, searched(chance, self.places))
            if all(self.p_values[run] < SIGNIFICANCE for run in runs):
                break
            runs = [run for run in runs if self.p_values[run] < SIGNIFICANCE]
        return [run for run in runs if self.p_values[run] < level]


def silences_in_counts(histogram: Histogram, mean: Formula, level: float) -> list[Silence]:
    """Return the runs whose p-value is under the `level`, in order of time."""
    if np.count_nonzero(histogram.counts) < 3 or histogram.counts[histogram.observed].all():
        return []
    search = _Search(design := design_on([histogram], mean))
    if not (runs := search.suspects()):
        return []
    is_suspect = np.isin(np.arange(len(histogram.counts)), search.in_record(runs))
    around = replace(
        design,
        offset=_log_mu0(replace(design, histograms=[histogram.without(is_suspect)])),
        terms=[],
    )
    means = np.maximum(np.exp(around.log_means(around.offset)), 1e-12)
    means = explanations.local_means(search.counts, means, search.outside(runs))
    runs = search.too_long_if_lows_reach_zero(search.too_long_if_dispersed(runs, means), means)
    if runs and search.zeros_cluster(runs):
        runs = search.too_long_if_heavy_tailed(runs)
    labels, silences = histogram.labels[histogram.observed], []
    for run in sorted(search.too_long_for_a_field(runs, around, level)):
        start, end = labels[search.bins(run)][[0, -1]].tolist()
        silences.append(Silence(start, end, means[search.bins(run)].sum(), search.p_values[run]))
    return silences
