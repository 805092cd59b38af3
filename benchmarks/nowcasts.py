"""A nowcast's time on 300 days with 40 delays; or with a number, its coverage on so many outbreaks.

Each outbreak has 73 days, of a wave that is rising, at its peak or falling. Cases take about four
days to be reported, and none is at weekends.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from timing import report

import pointgap as pg


def outbreak(days, peak, mean_delay, rng, **options):
    """Return the reports as they stood on the last day, and each day's cases in the end."""
    dates = pd.date_range("2024-01-01", periods=days) + pd.Timedelta(days=int(rng.integers(7)))
    rate = 90 * np.exp(-(((np.arange(days) - peak) / (0.48 * days)) ** 2) / 2)
    truth = rng.poisson(rate * rng.lognormal(0, 0.08, days))
    onset = dates.repeat(truth)
    made = onset + pd.to_timedelta(rng.negative_binomial(3, 3 / (3 + mean_delay), len(onset)), "D")
    made += pd.to_timedelta(np.array([0, 0, 0, 0, 0, 2, 1])[made.day_of_week], "D")
    return pg.Reports(onset, made, as_of=dates[-1], **options), truth


def speed():
    """Print the time of a fit and its fills, beside that of the same days as plain counts."""
    reports, truth = outbreak(300, 250, 10, np.random.default_rng(1), max_delay=40)
    counts, times = pg.Counts(reports.to_series() * 0 + truth), []
    for record in (counts.between(*counts.to_series().index[[0, 30]]), counts, reports):
        start = time.perf_counter()
        pg.fit(record, pg.StructuralCox(), seed=1, progressbar=False).impute()
        times.append(time.perf_counter() - start)
    ours, plain = times[2], times[1]
    work = "A nowcast of 300 days with 40 delays"
    report(work, f"{ours:.1f} s", f"{plain:.1f} s", f"{ours / plain:.1f}× the time", "10 s")


def coverage(outbreaks):
    """Print how often the last week's 90% interval holds, and its median over the truth."""
    warnings.filterwarnings("ignore", ".*converged")  # Such short chains are scored all the same.
    rows = []
    for seed in range(outbreaks):
        rng, peak = np.random.default_rng(seed), (110, 75, 40)[seed % 3]
        reports, truth = outbreak(73, peak, 3.7, rng)
        fit = pg.fit(reports, draws=100, tune=100, chains=2, cores=1, seed=rng, progressbar=False)
        week = {"week": tuple(reports.to_series().index[[-7, -1]])}
        row, total = fit.impute(200).totals(week).iloc[0], truth[-7:].sum()
        rows.append((peak, row["lower"] <= total <= row["upper"], row["median"] / total))
    table = pd.DataFrame(rows, columns=["peak", "covered", "median over truth"])
    print(table.pivot_table(index="peak", margins=True).round(3))


if __name__ == "__main__":
    coverage(int(sys.argv[1])) if sys.argv[1:] else speed()
