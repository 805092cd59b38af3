"""What `totals` costs beside `missed`, and its memory on ten years of hours."""

import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from timing import report

import pointgap as pg

QUICK = {"draws": 20, "tune": 20, "chains": 2, "seed": 1, "progressbar": False}


def hours(years):
    """Return hourly counts of which three days in each thirty are missing."""
    times = pd.date_range("2011-01-01", periods=8760 * years, freq="h")
    counts = pd.Series(np.random.default_rng(1).poisson(20, len(times)), times, float)
    return pg.Counts(counts.mask(np.arange(len(times)) // 72 % 10 == 5))


def cpu_seconds(call):
    """Return the time of a call, on all cores together."""
    start = time.process_time()
    call()
    return time.process_time() - start


def beside_missed(name, record, process):
    """Each is the first question put to a new fit, and so draws its own fills."""
    pg.fit(record, process, **QUICK).totals()
    missed = cpu_seconds(pg.fit(record, process, **QUICK).missed)
    for by in ("day", "month", "year"):
        fit = pg.fit(record, process, **QUICK)
        first = cpu_seconds(lambda fit=fit, by=by: fit.totals(by))
        again = cpu_seconds(lambda fit=fit, by=by: fit.totals(by))
        ratio = f"{first / missed:.2f}× the time, and then {again / missed:.2f}×"
        report(f"Totals of {name} by {by}", f"{first:.2f} s", f"{missed:.2f} s", ratio, "1×")


def memory(process):
    """Print the most that the totals hold beyond the fit."""
    fit = pg.fit(hours(10), process, **QUICK)
    tracemalloc.start()
    seconds = cpu_seconds(lambda: fit.totals("day"))
    peak = tracemalloc.get_traced_memory()[1] / 1e9
    tracemalloc.stop()
    print(f"| Ten years of hours by day, {process} | {seconds:.0f} s | {peak:.2f} GB | | 1 GB |")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*converged")
    gamma = pg.Renewal("gamma", shape=2, rate=20)
    events = pg.simulate(gamma, ("2020-01-01", "2021-12-31"), seed=1)
    beside_missed("7,000 events", events.hide("2020-12-10", "2021-01-20"), pg.Renewal("gamma"))
    beside_missed("two years of days", pg.datasets.simulated_calls(), pg.StructuralCox())
    memory(pg.StructuralCox())
