"""Forecasts one to four weeks ahead on real weekly records, beside the last value and ETS.

The records are those of the scoreboard, in the folder POINTGAP_SCOREBOARD. The score is the CRPS
of log(1 + n). Give the number of origins for each record, or take 24.
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.tsa.exponential_smoothing.ets import ETSModel

import pointgap as pg

RECORDS = ("ecoli_weekly", "influenza_weekly", "measles_weekly")
WEEKS, DRAWS, SHORTEST, YEAR = 4, 1000, 156, 52


def crps(draws, truth):
    """Return it for each week, of draws that are draw by week."""
    logs, ranks = np.sort(np.log1p(draws), axis=0), np.arange(len(draws))[:, None]
    spread = np.sum((2 * ranks - len(draws) + 1) * logs, axis=0) / len(draws) ** 2
    return np.abs(logs - np.log1p(truth)).mean(axis=0) - spread


def ours(past, rng):
    """Return draws of the weeks ahead, draw by week. So do the peers."""
    fit = pg.fit(pg.Counts(past), draws=250, chains=2, cores=1, seed=rng, progressbar=False)
    frame = fit.forecast(f"{WEEKS} weeks", DRAWS).to_frame()
    return frame["count"].to_numpy().reshape(DRAWS, WEEKS)


def last_value(past, rng):
    """Take the last log count, with the changes that the record has seen over so many weeks."""
    logs = np.log1p(past.to_numpy())
    changes = [rng.choice(logs[lag:] - logs[:-lag], DRAWS) for lag in range(1, WEEKS + 1)]
    return np.expm1(logs[-1] + np.transpose(changes) * rng.choice([-1, 1], (DRAWS, 1))).clip(0)


def seasonal_ets(past, rng):
    """Take the same with a state for each week of the year."""
    return ets(past, rng, seasonal="add", seasonal_periods=YEAR, initialization_method="heuristic")


def ets(past, rng, **season):
    """Fit log counts with and without a damped trend, and take the better by AICc."""
    logs = pd.Series(np.log1p(past.to_numpy(float)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        trends = {}, {"trend": "add", "damped_trend": True}
        fits = [ETSModel(logs, **trend, **season).fit(disp=False) for trend in trends]
    best = min(fits, key=lambda each: each.aicc)
    ahead = best.get_prediction(len(logs), len(logs) + WEEKS - 1)
    normals = rng.standard_normal((DRAWS, WEEKS))
    return np.expm1(
        np.asarray(ahead.predicted_mean) + np.sqrt(ahead.forecast_variance) * normals
    ).clip(0)


def scores(name, series, origins):
    """Yield a row for each origin, method and week ahead."""
    for origin in np.linspace(SHORTEST, len(series) - WEEKS, origins).astype(int):
        truth = series.to_numpy()[origin : origin + WEEKS]
        for method in (ours, last_value, ets, seasonal_ets):
            draws = method(series.iloc[:origin], np.random.default_rng(origin)).round()
            lower, upper = np.quantile(draws, [0.05, 0.95], axis=0, method="inverted_cdf")
            found = crps(draws, truth), (lower <= truth) & (truth <= upper)
            for week, (score, is_covered) in enumerate(zip(*found, strict=True), 1):
                yield name, method.__name__, week, score, is_covered


if __name__ == "__main__":
    folder = Path(os.environ.get("POINTGAP_SCOREBOARD", "")) / "counts"
    if not folder.is_dir():
        print("Set POINTGAP_SCOREBOARD to the folder of the scoreboard to forecast its records.")
        sys.exit()
    warnings.simplefilter("ignore", pg.PointgapWarning)
    rows = []
    for name in RECORDS:
        series = pd.read_csv(folder / f"{name}.csv", index_col="time", parse_dates=True)["count"]
        rows += scores(name, series, int(sys.argv[1]) if sys.argv[1:] else 24)
    table = pd.DataFrame(rows, columns=["record", "method", "week", "crps", "covered"])
    for by in ("record", "week"):
        print(
            table.pivot_table(["crps", "covered"], by, "method", margins=True).round(3).to_string()
        )
