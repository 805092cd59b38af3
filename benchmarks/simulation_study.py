"""Both tables of the paper's simulation study, with exact maximum likelihood beside them.

Each replicate is an Erlang(2) process of rate 40 on [0, 4], seen through three ever shorter pairs
of windows.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import pointgap as pg
from pointgap.inference.parallel import as_executor

TRUTH = pg.Renewal("gamma", shape=2, rate=40, start="event")
ERLANG = pg.Renewal("gamma", shape=2, start="event")
ENDS, PAPER_REPLICATES = (4, 1, 0.25), 100
PAPER = {
    "naive": {4: (42.1, 25.2), 1: (47.4, 136.2), 0.25: (128.1, 1e4)},
    "mcml": {4: (40.9, 22.8), 1: (40.8, 76.7), 0.25: (40.8, 457.3)},
}
"""The printed mean and variance, by estimator and by the end of the record."""
# The paper thins by 1,000, but after 250 moves the draws are all but independent already.
RECIPE = {
    "start": {"rate": 40},
    "newton_steps": 10,
    "draws": 1000,
    "moves": "plain",
    "tune": 1000,
    "thin": 250,
}


def windows_to(end):
    """Return the first and the last quarter of [0, end]."""
    return [(0, end / 4), (3 * end / 4, end)]


def replicate(seed):
    """Return a row of estimates for each pair of windows, on one simulated record."""
    rng, rows = np.random.default_rng(seed), []
    times = pg.simulate(TRUTH, (0, 4), seed=rng, progressbar=False).times
    for end in ENDS:
        parts = [times[(times >= low) & (times <= high)] for low, high in windows_to(end)]
        events = pg.Events(np.concatenate(parts), windows=windows_to(end))

        def rate(method, events=events, **options):
            found = pg.estimate(
                events, ERLANG, method=method, seed=rng, progressbar=False, **options
            )
            return found.params["rate"]

        with warnings.catch_warnings():
            # They say what the study is here to measure.
            warnings.simplefilter("ignore", pg.PointgapWarning)
            rows.append(
                {
                    "seed": seed,
                    "end": end,
                    "naive": rate("naive") if max(map(len, parts)) > 1 else np.nan,
                    "mcml": rate("mcml", **RECIPE) if len(events) else 0.0,
                    "mle": rate("mle") if len(events) else 0.0,
                }
            )
    return rows


def run(replicates, executor=None):
    """Return the estimates of so many replicates, a row for each and each pair of windows."""
    batches = (as_executor(executor).map if executor else map)(replicate, range(replicates))
    return pd.DataFrame([row for rows in batches for row in rows])


def summary(estimates):
    """Return the means and variances, with standard errors, and quantiles."""
    rows = {}
    for method in ("naive", "mcml", "mle"):
        for end in ENDS:
            every = estimates.loc[estimates["end"] == end, method]
            values = every.dropna()
            rows[method, end] = {
                "mean": values.mean(),
                "mean_se": values.sem(),
                "variance": values.var(),
                "variance_se": ((values - values.mean()) ** 2).sem(),
                **{f"{q:.0%}": values.quantile(q) for q in (0.05, 0.5, 0.95)},
                "no_interval": every.isna().sum(),
                "no_event": (every == 0).sum(),
            }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["method", "end"])


def beside_the_paper(estimates):
    """Return each printed figure, and the share of studies of its size that come out lower."""
    rng, rows = np.random.default_rng(0), {}
    for method, cells in PAPER.items():
        for end, (mean, variance) in cells.items():
            values = estimates.loc[estimates["end"] == end, method].to_numpy()
            studies = pd.DataFrame(rng.choice(values, (PAPER_REPLICATES, 10_000)))
            rows[method, end] = {
                "mean": mean,
                "mean_rank": (studies.mean() < mean).mean(),
                "variance": variance,
                "variance_rank": (studies.var() < variance).mean(),
            }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["method", "end"])


def report(estimates):
    """Print the tables at the paper's number of replicates and at the full number."""
    total = estimates["seed"].nunique()
    for size in sorted({min(PAPER_REPLICATES, total), total}):
        print(f"\n{size} replicates; the windows are the first and last quarter of [0, end]")
        print(summary(estimates[estimates["seed"] < size]).round(2).to_string())
    print("\nThe paper's figures, and their ranks among studies of 100 resampled from ours")
    print(beside_the_paper(estimates).round(3).to_string())
    print(f"\nmcml and mle differ by {(estimates['mcml'] - estimates['mle']).std():.2f} (sd)")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=2000)
    with ProcessPoolExecutor() as pool:
        report(run(parser.parse_args().replicates, pool))
