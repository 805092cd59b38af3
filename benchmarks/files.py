"""What reading a million rows costs, beside `pandas.read_csv` told the format."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from timing import report, seconds

import pointgap as pg

ROWS, SERIES = 1_000_000, 100
ISO, DAY_FIRST = {"date_format": "%Y-%m-%d %H:%M:%S"}, {"date_format": "%d/%m/%Y %H:%M:%S"}


def cases() -> dict[str, tuple[Callable[..., Any], dict[str, Any], dict[str, Any]]]:
    """Return each file's reader, its columns, and the format that pandas is told."""
    rng, row = np.random.default_rng(1), np.arange(ROWS)
    elapsed, n = np.cumsum(rng.integers(1, 100, ROWS)), rng.poisson(5, ROWS)
    times, stamps = elapsed + rng.random(ROWS), pd.to_datetime(1_700_000_000 + elapsed, unit="s")
    minutes = pd.date_range("2020-01-01", periods=ROWS, freq="min")
    site = np.char.add("site", (row % SERIES).astype(str))
    events, counts = pg.read_events, pg.read_counts
    return {
        "numbers": (events, {"time": times, "n": n}, {}),
        "one column": (events, {"time": times}, {}),
        "whitespace": (events, {"time": times, "n": n}, {"sep": " "}),
        "decimal commas": (events, {"time": elapsed + 0.25, "n": n}, {"sep": ";", "decimal": ","}),
        "quoted text": (events, {"time": times, "note": np.where(n > 5, "a, b", "c")}, {}),
        "ISO datetimes": (events, {"time": stamps, "n": n}, ISO),
        "day first": (events, {"time": stamps, "n": n}, DAY_FIRST),
        "counts by minute": (counts, {"time": minutes, "n": n}, ISO),
        "counts by number": (counts, {"time": row, "n": n}, {}),
        "events of 100 series": (partial(events, by="site"), {"site": site, "time": times}, {}),
        "counts of 100 series": (
            partial(counts, by="site"),
            {"site": site, "time": row // SERIES, "n": n},
            {},
        ),
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        for label, (reader, columns, told) in cases().items():
            pd.DataFrame(columns).to_csv(path, index=False, **told)
            dates = {"parse_dates": ["time"]} if "date_format" in told else {}
            theirs, ours = seconds(
                partial(pd.read_csv, path, **told, **dates), partial(reader, path), rounds=3
            )
            times, ratio = (f"{each:.2f} s" for each in (ours, theirs)), ours / theirs
            report(f"A million rows: {label}", *times, f"{ratio:.1f}× the time", "3×")
