"""Forecasts of real catalogues from two dates each, beside what followed.

The records are those of the scoreboard, in the folder POINTGAP_SCOREBOARD.
"""

import os
import sys
import warnings
from pathlib import Path

import pandas as pd

import pointgap as pg

# Each forecast's start and end, in days.
FORECASTS = {
    "miyagi": [(1, 2), (7, 14)],
    "ridgecrest": [(1, 2), (3, 6)],
    "tangshan": [(1000, 1030), (2000, 2365)],
    "phuket": [(370, 377), (700, 730)],
}


def forecast(shocks, start, end):
    """Return the total that is forecast, the truth, and whether it warned of explosion."""
    past = shocks[shocks["time"] < start]
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        record = pg.Events(past["time"], marks=past["magnitude"], span=(0, start))
        fit = pg.fit(record, pg.Hawkes("omori"), seed=1, progressbar=False)
        total = fit.forecast(end).totals().iloc[0]
    return {
        **total[["median", "lower", "upper"]],
        "truth": shocks["time"].between(start, end, "left").sum(),
        "explodes": any("explodes" in str(each.message) for each in said),
    }


if __name__ == "__main__":
    folder = Path(os.environ.get("POINTGAP_SCOREBOARD", "")) / "events"
    if not folder.is_dir():
        print("Set POINTGAP_SCOREBOARD to the folder of the scoreboard to forecast its records.")
        sys.exit()
    rows = {
        (name, start): forecast(pd.read_csv(folder / f"{name}_quakes.csv"), start, end)
        for name, stretches in FORECASTS.items()
        for start, end in stretches
    }
    print(pd.DataFrame.from_dict(rows, orient="index").to_string())
