"""Ways in which a run of zero counts could be natural. Each gives the chance of that."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter
from scipy.special import betaln, logsumexp

from pointgap.inference.cox.objective import Objective, rough_field
from pointgap.models.design.binned import BinnedDesign
from pointgap.models.design.terms import Term
from pointgap.observations.arrays import Bools, Floats, Ints

_MEMORIES, _TAIL_RUNS = (3, 10, 30, 100), 20


def log_negative_binomial(counts: Floats, means: Floats, size: float) -> Floats:
    """Return the log probability of each count."""
    ways = -betaln(size, counts + 1) - np.log(size + counts)
    return np.asarray(ways - size * np.log1p(means / size) - counts * np.log1p(size / means))


def best_dispersion(counts: Floats, means: Floats) -> tuple[float, float]:
    """Return the negative binomial's highest log likelihood, and its size there."""
    found = minimize_scalar(
        lambda x: -log_negative_binomial(counts, means, np.exp(x)).sum(),
        bounds=(-7, 14),
        options={"xatol": 0.01},
    )
    return -found.fun, float(np.exp(found.x))


def local_means(counts: Floats, means: Floats, is_used: Bools) -> Floats:
    """Scale the means to the neighbouring counts, over the reach that predicts them best."""

    def around(values: Floats, memory: float) -> Floats:
        keep, values = np.exp(-1 / memory), values * is_used
        before, after = (lfilter([0, keep], [1, -keep], side) for side in (values, values[::-1]))
        return np.asarray(before + after[::-1])

    scaled = [
        means * (around(counts, memory) + 1) / (around(means, memory) + 1) for memory in _MEMORIES
    ]
    return max(
        [means, *scaled], key=lambda each: best_dispersion(counts[is_used], each[is_used])[0]
    )


def chance_if_dispersed(counts: Floats, means: Floats, is_used: Bools, run: slice) -> float:
    """Independent negative binomial counts: the likelihood with the run over that without."""
    with_run, without = is_used.copy(), is_used.copy()
    with_run[run], without[run] = True, False
    logs = [best_dispersion(counts[bins], means[bins])[0] for bins in (with_run, without)]
    return float(np.exp(logs[0] - logs[1]))


def zero_chances(counts: Floats, means: Floats, is_used: Bools) -> Floats:
    """Return each bin's chance of a zero: as elsewhere, or if more, as the lowest counts suggest.

    Their ratios to the mean are taken to have a power law, which is followed down to zero.
    """
    lowest = np.sort(np.log((counts[is_used] + 0.5) / means[is_used]))[
        : min(_TAIL_RUNS, int(is_used.sum()) // 2) + 1
    ]
    size, depths = len(lowest) - 1, np.maximum(lowest[-1] + np.log(means), 0)
    followed = size / is_used.sum() * (1 + depths / (np.sum(lowest[-1] - lowest) + 1e-9)) ** -size
    return np.asarray(np.maximum(followed, np.mean(counts[is_used] == 0)))


def chance_in_a_row(chances: Floats) -> float:
    """One lull may well empty a few bins, so the second and the third count for half."""
    return float(chances.prod() / np.sqrt(max(chances[1:3].prod(), 1e-300)))


def chance_if_heavy_tailed(length: int, others: Ints) -> float:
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


def best_with_field(design: BinnedDesign, hidden: Ints) -> float:
    """Return the highest log likelihood of a Cox process around the design's offset."""
    histogram, is_hidden = design.histogram, np.zeros(len(design.offset), bool)
    is_hidden[hidden] = True
    level = Term("intercept", np.ones((len(is_hidden), 1)), spread=1.0)
    design = replace(design, histograms=[histogram.without(is_hidden)], terms=[level])
    guess = rough_field(design, design.log_means(design.offset))
    start = np.array([0.0, np.log(guess["sigma2"]), np.log(guess["beta"])])
    return Objective(design, {}).climb(start, guess["sigma2"]).value
