"""Backtests on the real records in the folder that POINTGAP_DATA names."""

import os
import sys
import warnings
from pathlib import Path

import pointgap as pg


def cases(folder):
    """Yield a name, a record, a process and the length to hide."""
    calls = pg.read_events(folder / "AEGISS_ixyt.txt", origin="2000-12-31", resolution="1D")
    calls = calls.bin("1D").between("2001-01", "2002-12").hide("2001-09-13", "2001-09-30")
    yield "NHS Direct", calls, pg.LogGaussianCox(), 18
    bikes = pg.read_counts(folder / "montreal_bikes.csv", count="Berri 1")
    yield "Montreal", bikes, pg.LogGaussianCox(), 14
    yield "Montreal, harmonics=2", bikes, pg.LogGaussianCox(harmonics=2), 14
    spikes = pg.read_events(folder / "retina_spikes_low_light.txt", span=(0, 30))
    yield "Retina", spikes, pg.Renewal("inverse_gaussian"), 1


if __name__ == "__main__":
    if not os.environ.get("POINTGAP_DATA"):
        print("Set POINTGAP_DATA to the folder of real records to backtest those.")
        sys.exit()
    warnings.simplefilter("ignore", pg.PointgapWarning)
    for name, record, process, length in cases(Path(os.environ["POINTGAP_DATA"])):
        table = pg.backtest(record, process, length=length, n=20, seed=1)
        width = ((table["upper"] - table["lower"]) / table["truth"]).median()
        scores = ", ".join(f"{key} {value:.3g}" for key, value in table.attrs["summary"].items())
        print(f"{name}: {scores}; intervals span {width:.2f} times the truth", flush=True)
