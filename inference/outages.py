"""The search for outages that nobody declared: silences too long for the process.

Events and counts each have their own search. Either gives a silence a p-value that allows for
having looked everywhere.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter
from scipy.special import betaln, boxcox, logsumexp
from scipy.stats import poisson

from pointgap.inference.bound import AnyModel
from pointgap.inference.cox.likelihood import Objective, regression, rough_field
from pointgap.models.cox.field import Field
from pointgap.models.design.binned import BinnedDesign, design_on
from pointgap.models.design.formula import AS_THE_RECORD_SUITS, Formula
from pointgap.models.design.terms import Term
from pointgap.observations.arrays import Bools, Floats, Ints
from pointgap.observations.counts import Counts, histogram_of
from pointgap.observations.errors import counted, warn
from pointgap.observations.events import Events, timeline_of
from pointgap.observations.histogram import Histogram, runs_of
from pointgap.observations.panel import Panel, kind_of
from pointgap.observations.timeline import Timeline

SIGNIFICANCE = 0.05
GLARING = 1e-3
"""The chance of any false alarm in a record that was watched throughout."""
_CROWDED_GRID = 3
_EVENTS_PER_OUTAGE, _MOST_OUTAGES, _CAUTION = 40, 25, 0.35
_LIGHTEST_TAIL = 0.1  # So that clockwork must miss most of a beat.
_BINS_PER_SUSPECT, _LEAST_SUSPECTS, _MOST_SUSPECTS = 50, 10, 50
_LEAST_OTHERS, _COMMON_ZEROS = 5, 0.25
_MEMORIES, _TAIL_RUNS = (3, 10, 30, 100), 20


class Silence(NamedTuple):
    """A suspected outage, as `.hide` would take it."""

    start: Any
    end: Any
    expected: float
    p_value: float


def _searched(chance: float, places: float) -> float:
    """Return the chance of so rare a silence at any one of so many places."""
    return float(-np.expm1(-places * chance))


def silences(
    data: Events | Counts, level: float = SIGNIFICANCE, mean: Formula = AS_THE_RECORD_SUITS
) -> list[Silence]:
    """Return those with a p-value under the `level`. Counts are judged against the `mean`."""
    if isinstance(data, Counts):
        return silences_in_counts(histogram_of(data), mean, level)
    line = timeline_of(data)
    if not line.resolution or line.exposure > _CROWDED_GRID * line.resolution * len(data):
        return _silences_between_events(line, level)
    # On a grid so coarse that most of its steps hold an event, the record is one of counts.
    histogram, clock = histogram_of(data.bin(data.resolution)), line.clock
    shift, found = (clock.rounding_shift - 0.5) * line.resolution, []
    for silence in silences_in_counts(histogram, mean, level):
        first, last = histogram.labels.get_indexer([silence.start, silence.end])
        start, end = clock.present(clock.after(histogram.edges[[first, last + 1]], shift)).tolist()
        found.append(silence._replace(start=start, end=end))
    return found


def suspects(model: AnyModel, level: float = SIGNIFICANCE) -> list[tuple[str, Silence]]:
    """Return the silences of a record, or of many, each with words that say in which."""
    data = model.data
    records = {"": data}
    if isinstance(data, Panel):
        records = {f" in series {name!r}": record for name, record in data.items()}
    if (mean := model.outage_mean) is None:
        return []
    return [
        (where, found)
        for where, record in records.items()
        for found in silences(record, level / len(records), mean)
    ]


def warn_of_outages(model: AnyModel) -> None:
    """Warn if a record has a glaring silence that was not declared a gap."""
    if found := suspects(model, GLARING):
        where, worst = max(found, key=lambda each: each[1].expected)
        start, end = worst.start, worst.end
        if kind_of(model.data) == "counts":
            start, end = pd.Index([start, end]).astype(str)
        others = ""
        if more := len(found) - 1:
            others = f" There {'is' if more == 1 else 'are'} {counted(more, 'other')} like it."
        warn(
            f"Nothing was recorded{where} from {start} to {end}, where about "
            f"{worst.expected:.0f} events were expected. If that was an outage, the fit is biased: "
            f"declare it with .hide(start, end).{others} pg.find_outages(data) lists the suspects."
        )


# Between events.


def _lengths(line: Timeline, marks: Floats) -> Floats:
    """Return the time watched in each silence, less what a gap or rounding may have added."""
    watched = np.diff(line.watched_by(marks))
    is_cut = watched < np.diff(marks) * (1 - 1e-9)
    # Either side of a gap may hold most of an ordinary interval.
    lengths = np.where(is_cut, np.maximum(watched - np.median(watched), watched / 2), watched)
    if step := line.resolution:
        # Tied lengths are spread evenly over the step that they were rounded to.
        grid, kind, ties = np.unique(
            np.rint(lengths / step), return_inverse=True, return_counts=True
        )
        ranks = np.argsort(np.argsort(kind, kind="stable")) - (np.cumsum(ties) - ties)[kind]
        lengths = step * np.maximum(grid[kind] + (ranks + 0.5) / ties[kind] - 0.5, 0)
    return np.asarray(lengths)


def _spacings(falling: Floats) -> Floats:
    """Return the weighted spacings, on a scale that is logarithmic near the longest intervals."""
    ranks, power = np.arange(1, len(falling) + 1), 0.0
    upper = slice(len(falling) // _EVENTS_PER_OUTAGE + 1, len(falling) // 3)
    if len(logs := np.log(falling[upper])) >= 5:
        weibull_shape = np.log(-np.log(ranks[upper] / len(falling))).std() / (logs.std() + 1e-9)
        power = _CAUTION * min(weibull_shape, 1.2)
    scale = falling[int(np.sqrt(len(falling))) // 2] if len(falling) > 1 else 1.0
    return np.asarray(-np.diff(boxcox(falling / scale, power)) * ranks[:-1])


def _silences_between_events(line: Timeline, level: float) -> list[Silence]:
    """Return the silences that stand apart from the other long ones, in order of time.

    No interval law is assumed. If x^p has an exponential tail, j (x_j^p - x_(j+1)^p) over the
    intervals in falling order are independent exponentials, and a lighter tail only makes the
    first ones smaller. So each of the first few is tested against the mean of those that follow.
    p is set well under what the longer intervals suggest, to allow for a tail that grows heavier.
    """
    instants = np.concatenate([line.windows[0, :1], line.times, line.windows[-1, 1:]])
    marks = line.since_start(instants)
    lengths = _lengths(line, marks)
    order = np.argsort(-lengths)[: np.count_nonzero(lengths)]
    spacings = _spacings(lengths[order])
    most = min(len(order) // _EVENTS_PER_OUTAGE + 1, _MOST_OUTAGES)
    found, p_value = 0, np.ones(0)
    shares = 1 / np.arange(1, most + 1) ** 2
    for rank, share in enumerate(shares / shares.sum(), 1):
        others = spacings[rank : rank + int(np.sqrt(len(order))) + 5]
        if len(others) >= 2:
            total = max(others.sum(), _LIGHTEST_TAIL * len(others))
            p_value = np.append(p_value, (1 + spacings[rank - 1] / total) ** -len(others) / share)
            if p_value[-1] < max(level, SIGNIFICANCE):
                found = rank
    watched = np.diff(line.watched_by(marks))
    rate = len(line.times) / (line.exposure - watched[order[:found]].sum())
    # A silence is as suspect as any shorter one that stands apart.
    p_value = np.minimum.accumulate(p_value[::-1])[::-1]
    step = line.resolution or 0.0
    margins = step * (line.clock.rounding_shift + np.array([0.5, -0.5]))
    silences = []
    for row, p in sorted(zip(order[:found], p_value, strict=False)):
        # Rounded events take up a step of their grid, which is no part of the silence.
        ends = line.clock.after(instants[row : row + 2], margins * [row > 0, row < len(line.times)])
        start, end = line.clock.present(ends).tolist()
        silences.append(Silence(start, end, rate * watched[row], p))
    return [silence for silence in silences if silence.p_value < level]


# In counts.


def _regressed(design: BinnedDesign) -> dict[str, Any]:
    """Return the coefficients of a Poisson regression."""
    objective, peak = regression(design)
    return objective.values(peak.point)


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
        log_means = self.design.log_means(self.design.log_mu0(_regressed(self.design)))
        passed = np.append(0, np.cumsum(np.exp(log_means)))
        expected = passed[self.stops] - passed[self.firsts]
        most = int(np.clip(len(self.counts) // _BINS_PER_SUSPECT, _LEAST_SUSPECTS, _MOST_SUSPECTS))
        worst = np.argsort(-expected)[:most].tolist()
        return [
            run for run in worst if self.holds(run, _searched(np.exp(-expected[run]), self.places))
        ]

    def too_long_if_dispersed(self, runs: list[int], means: Floats) -> list[int]:
        kept: list[int] = []
        for run in runs:
            chance = _chance_if_dispersed(self.counts, means, self.outside(kept), self.bins(run))
            if self.holds(run, _searched(chance, self.places)):
                kept.append(run)
        return kept

    def too_long_if_lows_reach_zero(self, runs: list[int], means: Floats) -> list[int]:
        chances = _zero_chances(self.counts, means, self.outside(runs))
        return [
            run
            for run in runs
            if self.holds(run, _searched(_chance_in_a_row(chances[self.bins(run)]), self.places))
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
            chance = _chance_if_heavy_tailed(lengths[run], np.delete(lengths, kept))
            if not self.holds(run, _searched(chance, 1)):
                kept.remove(run)
        return kept

    def too_long_for_a_field(
        self, runs: list[int], around: BinnedDesign, level: float
    ) -> list[int]:
        """Runs that could not reach the `level` anyway are not worth a fit of their own."""
        while tested := [run for run in runs if self.p_values[run] < level]:
            without = _best_with_field(around, self.in_record(runs))
            for run in tested:
                others = self.in_record([other for other in runs if other != run])
                chance = np.exp(_best_with_field(around, others) - without)
                self.holds(run, _searched(chance, self.places))
            if all(self.p_values[run] < SIGNIFICANCE for run in runs):
                break
            runs = [run for run in runs if self.p_values[run] < SIGNIFICANCE]
        return [run for run in runs if self.p_values[run] < level]


def silences_in_counts(histogram: Histogram, mean: Formula, level: float) -> list[Silence]:
    """Return the runs of zeros whose p-value is under the `level`, in order of time.

    The suspects are the runs that a Poisson regression finds too long. One is reported only if it
    is also too long for overdispersed counts, for a dip like the record's other lows, for a heavy
    tail of runs where those cluster, and for a Cox process. Its p-value is the largest of these.
    """
    if len(histogram.bounded):  # One that cannot be zero ends a run. The others say nothing.
        may_be_zero = histogram.bounded[histogram.bounds[:, 0] == 0]
        if len(may_be_zero) == len(histogram.bounded) and not histogram.counts.any():
            return []
        histogram = histogram.with_guesses().without(may_be_zero)
    if np.count_nonzero(histogram.counts) < 3 or histogram.counts[histogram.observed].all():
        return []
    design = design_on([histogram], mean)
    search = _Search(design)
    if not (runs := search.suspects()):
        return []
    is_suspect = np.isin(np.arange(len(histogram.counts)), search.in_record(runs))
    around = design.fixed_at(
        _regressed(replace(design, histograms=[histogram.without(is_suspect)]))
    )
    means = np.maximum(np.exp(around.log_means(around.offset)), 1e-12)
    means = _local_means(search.counts, means, search.outside(runs))
    runs = search.too_long_if_lows_reach_zero(search.too_long_if_dispersed(runs, means), means)
    if runs and search.zeros_cluster(runs):
        runs = search.too_long_if_heavy_tailed(runs)
    labels, silences = histogram.labels[histogram.observed], []
    for run in sorted(search.too_long_for_a_field(runs, around, level)):
        start, end = labels[search.bins(run)][[0, -1]].tolist()
        silences.append(Silence(start, end, means[search.bins(run)].sum(), search.p_values[run]))
    return silences


# Ways in which a run of zero counts could be natural. Each gives the chance of that.


def _log_negative_binomial(counts: Floats, means: Floats, size: float) -> Floats:
    """Return the log probability of each count."""
    ways = -betaln(size, counts + 1) - np.log(size + counts)
    return np.asarray(ways - size * np.log1p(means / size) - counts * np.log1p(size / means))


def _best_dispersion(counts: Floats, means: Floats) -> tuple[float, float]:
    """Return the negative binomial's highest log likelihood, and its size there."""
    found = minimize_scalar(
        lambda x: -_log_negative_binomial(counts, means, np.exp(x)).sum(),
        bounds=(-7, 14),
        options={"xatol": 0.01},
    )
    return -found.fun, float(np.exp(found.x))


def _local_means(counts: Floats, means: Floats, is_used: Bools) -> Floats:
    """Scale the means to the neighbouring counts, over the reach that predicts them best."""

    def around(values: Floats, memory: float) -> Floats:
        keep, values = np.exp(-1 / memory), values * is_used
        before, after = (lfilter([0, keep], [1, -keep], side) for side in (values, values[::-1]))
        return np.asarray(before + after[::-1])

    scaled = [
        means * (around(counts, memory) + 1) / (around(means, memory) + 1) for memory in _MEMORIES
    ]
    return max(
        [means, *scaled], key=lambda each: _best_dispersion(counts[is_used], each[is_used])[0]
    )


def _chance_if_dispersed(counts: Floats, means: Floats, is_used: Bools, run: slice) -> float:
    """Independent negative binomial counts: the likelihood with the run over that without."""
    with_run, without = is_used.copy(), is_used.copy()
    with_run[run], without[run] = True, False
    logs = [_best_dispersion(counts[bins], means[bins])[0] for bins in (with_run, without)]
    return float(np.exp(logs[0] - logs[1]))


def _zero_chances(counts: Floats, means: Floats, is_used: Bools) -> Floats:
    """Return each bin's chance of a zero: as elsewhere, or if more, as the lowest counts suggest.

    Their ratios to the mean are taken to have a power law, which is followed down to zero.
    """
    lowest = np.sort(np.log((counts[is_used] + 0.5) / means[is_used]))[
        : min(_TAIL_RUNS, int(is_used.sum()) // 2) + 1
    ]
    size, depths = len(lowest) - 1, np.maximum(lowest[-1] + np.log(means), 0)
    followed = size / is_used.sum() * (1 + depths / (np.sum(lowest[-1] - lowest) + 1e-9)) ** -size
    return np.asarray(np.maximum(followed, np.mean(counts[is_used] == 0)))


def _chance_in_a_row(chances: Floats) -> float:
    """One lull may well empty a few bins, so the second and the third count for half."""
    return float(chances.prod() / np.sqrt(max(chances[1:3].prod(), 1e-300)))


def _chance_if_heavy_tailed(length: int, others: Ints) -> float:
    """The times between bins with events have a Pareto tail, learnt from the longest `others`."""
    least = np.sort(others)[-_TAIL_RUNS:][0]
    tail, powers = others[others >= least, None], np.geomspace(0.05, 200, 400)

    def log_reach(zeros: Ints | int) -> Floats:
        return np.asarray(-powers * np.log((zeros + 1) / (least + 1)))

    log_weights = (log_reach(tail) + np.log(-np.expm1(log_reach(tail + 1) - log_reach(tail)))).sum(
        axis=0
    )
    # The prior is flat in the chance that the shortest of these runs goes on.
    log_weights += np.log(powers) + log_reach(least + 1)
    return float(
        np.exp(logsumexp(log_weights + log_reach(length)) - logsumexp(log_weights))
        * (len(tail) + 1)
    )


def _best_with_field(design: BinnedDesign, hidden: Ints) -> float:
    """Return the highest log likelihood of a Cox process around the design's offset."""
    histogram, is_hidden = design.histogram, np.zeros(len(design.offset), bool)
    is_hidden[hidden] = True
    level = Term("intercept", np.ones((len(is_hidden), 1)), spread=1.0)
    design = replace(design, histograms=[histogram.without(is_hidden)], terms=[level])
    guess = rough_field(design, design.log_means(design.offset))
    objective = Objective(design, Field(None, None))
    return objective.climb(objective.point_with(guess, np.zeros(1)), guess["sigma2"]).value
