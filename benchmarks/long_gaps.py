"""Hide a quarter, and two thirds, of real records, and count how often the 90% interval covers.

The records are the scoreboard's counts, in the folder that POINTGAP_SCOREBOARD names.
"""

import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import pointgap as pg

PLACES = {1 / 4: np.linspace(0, 1, 4), 2 / 3: np.linspace(0, 1, 3)}


def trial(path, share, place):
    """Hide this `share` of the bins, from the record's start (`place` 0) to its end (1)."""
    series = pg.read_counts(path, time="time", count="count").to_series()
    first = round(place * (len(series) - (size := round(share * len(series)))))
    hidden = series.iloc[first : first + size]
    record = pg.Counts(series).hide(*hidden.index[[0, -1]])
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        fit = pg.fit(record, pg.StructuralCox(), seed=1, cores=1, progressbar=False)
    frame = fit.impute(1000).to_frame()
    totals = frame[frame["time"].isin(hidden.dropna().index)].groupby("draw")["count"].sum()
    lower, upper = totals.quantile([0.05, 0.95]) / hidden.sum()
    warned = any("extrapolation" in str(each.message) for each in said)
    own = {"record": path.stem, "share": round(share, 2), "place": round(place, 2)}
    return own | {"lower": lower, "upper": upper, "covered": lower <= 1 <= upper, "warned": warned}


if __name__ == "__main__":
    paths = sorted(Path(os.environ.get("POINTGAP_SCOREBOARD", "")).glob("counts/*.csv"))
    if not paths:
        print("Set POINTGAP_SCOREBOARD to the folder of the scoreboard to try its records.")
        sys.exit()
    trials = [(path, share, place) for path in paths for share in PLACES for place in PLACES[share]]
    with ProcessPoolExecutor() as pool:
        table = pd.DataFrame(pool.map(trial, *zip(*trials, strict=True)))
    print(table.round(2).to_string())
    table["upper over lower"] = table["upper"] / table["lower"]
    columns = {"record": "size", "covered": "sum", "warned": "sum", "upper over lower": "median"}
    print(table.groupby("share").agg(columns).round(2))
