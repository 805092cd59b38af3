"""What reading a million rows costs, beside `pandas.read_csv` told the format."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from timing import seconds

import pointgap as pg

ROWS = 1_000_000

if __name__ == "__main__":
    rng = np.random.default_rng(1)
    elapsed = np.cumsum(rng.integers(1, 100, ROWS))
    stamps, minutes = (
        pd.to_datetime(1_700_000_000 + elapsed, unit="s"),
        pd.date_range("2020-01-01", periods=ROWS, freq="min"),
    )
    day_first = "%d/%m/%Y %H:%M:%S"
    cases = {
        "numbers": (pg.read_events, {"time": elapsed + rng.random(ROWS)}, {}),
        "decimal commas": (pg.read_events, {"time": elapsed + 0.25}, {"sep": ";", "decimal": ","}),
        "ISO datetimes": (pg.read_events, {"time": stamps}, {"date_format": "%Y-%m-%d %H:%M:%S"}),
        "day first": (pg.read_events, {"time": stamps}, {"date_format": day_first}),
        "counts by minute": (
            pg.read_counts,
            {"time": minutes},
            {"date_format": "%Y-%m-%d %H:%M:%S"},
        ),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, (reader, columns, told) in cases.items():
            path = Path(folder) / "data.csv"
            pd.DataFrame(columns | {"n": rng.poisson(5, ROWS)}).to_csv(path, index=False, **told)
            told |= {"parse_dates": ["time"]} if "date_format" in told else {}
            theirs, ours = seconds(
                partial(pd.read_csv, path, **told), partial(reader, path), rounds=2
            )
            print(f"{name}: {ours:.2f} s, {ours / theirs:.1f} times pandas")
