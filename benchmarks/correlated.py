"""The figures of docs/correlated.md: variability from the fills, and each approximation's error.

Real heartbeats are read from `POINTGAP_SCOREBOARD`, if that is set.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import pointgap as pg
from pointgap.inference.correlated.fills import run_filter, run_sweep
from pointgap.inference.processes import bind
from pointgap.models.correlated.law import scores_of
from pointgap.models.correlated.scores import SCORES, SPECIAL, score_tables
from pointgap.models.parameters import NUMPY
from pointgap.models.renewal.laws import LAWS

QUIET = {"seed": 1, "progressbar": False}


def rmssd(times):
    """Return the root mean square of the differences between successive intervals, in ms."""
    return 1000 * np.sqrt(np.mean(np.diff(times, 2) ** 2))


def variability(name, times, starts, length):
    """Hide the stretches, let `pg.fit` choose, and print what comes back."""
    gaps = np.add.outer(starts, [0, length])
    seen = pg.Events(times[np.searchsorted(gaps.ravel(), times) % 2 == 0], gaps=gaps)
    fit, truth = pg.fit(seen, **QUIET), np.diff(np.searchsorted(times, gaps)).ravel()
    missed, filled = fit.missed().iloc[:-1], fit.impute(200)
    covered = np.sum((missed["lower"] <= truth) & (truth <= missed["upper"]))
    drawn = np.quantile([rmssd(filled.completed(j).times) for j in range(200)], [0.5, 0.05, 0.95])
    print(f"{name}: {fit.process} covers {covered} of {len(gaps)} gaps.", end=" ")
    print(f"RMSSD {rmssd(times):.1f}, filled {drawn.round(1)}", flush=True)


def table_errors():
    """Print the worst errors of a tabulated score and of its log slope, within five sds."""
    for family in SCORES:
        worst = np.zeros(2)
        for spread in (0.01, 0.1, 0.5, 1, 2):
            params = LAWS[family].at(1.0, spread, {})
            (table,) = score_tables(family, {name: np.array([x]) for name, x in params.items()})
            y = np.interp(np.linspace(-5, 5, 2001), table[:, 1], table[:, 0])
            z = SCORES[family].at(SPECIAL, y, **params)
            logs = LAWS[family].log_density(NUMPY, y, **params)
            exact = z, logs + (z**2 + np.log(2 * np.pi)) / 2
            worst = np.maximum(worst, np.abs(np.subtract(scores_of(table, y), exact)).max(axis=1))
        print(f"{family}: score {worst[0]:.1g}, log density {worst[1]:.1g}")


def fill_bias(name, process, gaps, draws=3000):
    """Print how far twenty more exact sweeps move the fills' count and RMSSD, in their own sds."""
    events, rng = pg.simulate(process, (0, 40), **QUIET), np.random.default_rng(1)
    for gap in gaps:
        events = events.hide(*gap)
    filler, rows = bind(events, process)._filler, []  # noqa: SLF001
    record, law = filler.model.record, filler.usual
    for _ in range(draws):
        whole = later = filler.completed(law, rng)
        for _ in range(20):
            later = run_sweep(record, law, later, filler.particles(1, 2), rng)[0]
        rows.append([(len(w.logs), np.diff(np.exp(w.logs)).std()) for w in (whole, later)])
    first, last = np.transpose(rows, (1, 0, 2))
    bias, error = (first - last).mean(axis=0), (first - last).std(axis=0) / np.sqrt(draws)
    print(f"{name}: {(bias / last.std(axis=0)).round(3)} ± {(error / last.std(axis=0)).round(3)}")
    terms = [run_filter(record, law, filler.particles(12, 40), False, rng)[0] for _ in range(200)]
    print(f"  the sd of a term for pg.compare is at most {np.std(terms, axis=0).max():.2g}")


if __name__ == "__main__":
    table_errors()
    heart = pg.CorrelatedIntervals(mu=0, sigma=0.08, pacf=[0.75, -0.2, 0.45, -0.3])
    fill_bias("beats", heart, [(10, 22)])
    fill_bias("beats, short windows", heart, [(10, 14), (15.5, 19), (20.5, 25)])
    fill_bias("spikes", pg.CorrelatedIntervals("gamma", shape=2, rate=2, pacf=-0.4), [(10, 20)])
    waits = 0.75 + lfilter([1], [1, -0.9], np.random.default_rng(1).normal(0, 0.02, 3000))
    variability("simulated", np.cumsum(waits), np.linspace(30, waits.sum() - 40, 40), 12)
    if folder := os.environ.get("POINTGAP_SCOREBOARD"):
        beats = pd.read_csv(Path(folder) / "events/heartbeats.csv")["time"].to_numpy()
        for first in (2, 6, 10, 14):
            variability(f"real, from {first} s", beats, first + 20 * np.arange(6), 4)
