"""How well the chosen model fills simulated records, beside the model that made them.

    python benchmarks/choice_study.py [RECORDS] [KIND ...]

Both are fitted with short chains. The score is the CRPS of log(1 + n) for each of three gaps.
"""

import sys
import warnings
from collections import Counter

import numpy as np
import pandas as pd

import pointgap as pg
from pointgap.inference.assessment.stretches import scored

QUIET = {"progressbar": False}
SHORT = {"draws": 200, "tune": 200, "chains": 1, "cores": 1}
DATES = pd.Timestamp("2024-01-01"), pd.Timestamp("2024-01-31")
_BY_HOUR = np.sin(np.arange(24) * np.pi / 12) * 1.2
_SPELLS = {"sigma2": 0.3, "beta": 0.1}
_MARKS = {"alpha": 1.3, "mark_rate": 2.3, "min_mark": 0, "max_mark": 4}
# Each kind: the process that makes a record, its span, and the true model with free parameters.
KINDS = {
    "Poisson": (pg.Renewal("exponential", rate=1), (0, 300), pg.Renewal("exponential")),
    "regular": (pg.Renewal("gamma", shape=8, rate=8), (0, 300), pg.Renewal("gamma")),
    "bursty": (pg.Renewal("weibull", shape=0.6, scale=0.66), (0, 300), pg.Renewal("weibull")),
    "by the hour": (
        pg.Renewal("gamma", shape=3, rate=45, coefficients={"hour": _BY_HOUR}),
        DATES,
        pg.Renewal("gamma", hour=True),
    ),
    "correlated": (
        pg.CorrelatedIntervals(mu=0, sigma=0.15, pacf=[0.8, -0.3]),
        (0, 300),
        pg.CorrelatedIntervals(order=2),
    ),
    "cascades": (pg.Hawkes(background=0.4, branching=0.6, decay=1), (0, 300), pg.Hawkes()),
    "aftershocks": (
        pg.Hawkes("omori", background=0.4, productivity=1.6, c=0.05, p=1.2, **_MARKS),
        (0, 300),
        pg.Hawkes("omori"),
    ),
    "drifting events": (
        pg.LogGaussianCox(mu0=1.5, **_SPELLS),
        (0, 300),
        pg.LogGaussianCox(width=1),
    ),
    "counts with spells": (pg.LogGaussianCox(mu0=10, **_SPELLS), (0, 200), pg.LogGaussianCox()),
    "counts with layers": (
        pg.StructuralCox(mu0=30, sigma2=0.03, beta=0.5, level_sd=0.5, level_scale=40, noise_sd=0.1),
        (0, 200),
        pg.StructuralCox(),
    ),
}


def record_and_truth(kind, seed):
    """Return a record with three gaps, each of 4% of its span, and how many events each hid."""
    (truth, (start, end), _), rng = KINDS[kind], np.random.default_rng(seed)
    whole = pg.simulate(truth, (start, end), seed=rng, **QUIET)
    if kind == "drifting events":
        bins = np.repeat(np.arange(len(whole)), whole.to_series().astype(int))
        whole = pg.Events(bins + rng.random(len(bins)), span=(start, end))
    seen, hidden = whole, []
    for share in rng.uniform(0, 0.2, 3) + np.array([0.1, 0.4, 0.7]):
        gap = [start + (end - start) * each for each in (share, share + 0.04)]
        if isinstance(whole, pg.Counts):
            gap = round(gap[0]), round(gap[1]) - 1
            hidden.append(whole.between(*gap).to_series().sum())
        else:
            hidden.append(len(whole) - len(whole.hide(*gap)))
        seen = seen.hide(*gap)
    return seen, hidden


def score(seen, hidden, process, seed):
    """Return the mean over the gaps."""
    missed = pg.fit(seen, process, seed=seed, **SHORT, **QUIET).impute(200).missed.to_numpy()
    pairs = zip(np.log1p(missed.T), np.log1p(hidden), strict=True)
    return np.mean([scored(*pair)["crps"] for pair in pairs])


def study(kind, records):
    """Return the chosen model's mean score over the true one's, its error, and what was chosen."""
    true, scores, chosen = KINDS[kind][2], [], Counter()
    for seed in range(records):
        seen, hidden = record_and_truth(kind, seed)
        process = pg.choose(seen, seed=seed, **QUIET).process
        best = score(seen, hidden, true, seed)
        # The same process with the same seed gives the same fit.
        own = best if repr(process) == repr(true) else score(seen, hidden, process, seed)
        scores.append((own, best))
        chosen[repr(process)] += 1
    own, best = np.transpose(scores)
    ratio = own.mean() / best.mean()
    return ratio, np.std(own - ratio * best) / best.mean() / np.sqrt(records), chosen


if __name__ == "__main__":
    warnings.simplefilter("ignore", pg.PointgapWarning)
    for name in sys.argv[2:] or KINDS:
        ratio, error, chosen = study(name, int(sys.argv[1]) if sys.argv[1:] else 100)
        print(f"| {name} | {ratio:.2f} ± {error:.2f} | {chosen.most_common()} |", flush=True)
