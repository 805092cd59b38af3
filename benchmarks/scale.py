"""How time and memory grow with the record, and the memory of large default fits."""

import multiprocessing
import resource
import sys
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from timing import seconds

import pointgap as pg

ERLANG = pg.Renewal("gamma", shape=2, rate=2)
COX = pg.LogGaussianCox(mu0=10, sigma2=0.1, beta=0.8)


def many_events(count):
    """Return about so many, with one gap."""
    return pg.simulate(ERLANG, (0, count), seed=1).hide(100, 140)


def many_gaps(count):
    """Return windows and gaps of about three intervals each."""
    edges = np.cumsum(np.random.default_rng(1).uniform(1, 5, 2 * count + 2))
    times = pg.simulate(ERLANG, (0, edges[-1]), seed=1).times
    return pg.Events(times[np.searchsorted(edges, times) % 2 == 1], windows=edges.reshape(-1, 2))


def long_gap(length):
    """Return a gap of so many intervals."""
    return pg.simulate(ERLANG, (0, length + 40), seed=1).hide(20, length + 20)


def many_bins(count):
    """Return so many, with one gap."""
    return pg.simulate(COX, (0, count), seed=1).hide(100, 200)


def value_and_gradient(data):
    """Return a call that evaluates the default PyMC model near the truth."""
    is_counts = isinstance(data, pg.Counts)
    model = pg.build_model(data, pg.LogGaussianCox() if is_counts else pg.Renewal("gamma"))
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    return partial(function, np.array([np.log(0.1), 0.8, 0] if is_counts else [np.log(2), 0]))


def peak_bytes(call):
    """Return the most that a call allocates at once, numba's arrays included."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def growth():
    """Print each size's cost, and its ratio to that of a tenth the size."""
    print("| Likelihood and gradient | Time | Over a tenth the size | Memory | Over a tenth |")
    for what, record, largest in [
        ("events", many_events, 10**6),
        ("gaps", many_gaps, 10**4),
        ("intervals in a gap", long_gap, 10**5),
        ("bins", many_bins, 10**5),
    ]:
        sizes = [largest // 100, largest // 10, largest]
        calls = [value_and_gradient(record(size)) for size in sizes]
        times, peaks = seconds(*calls), [peak_bytes(call) for call in calls]
        for n in (1, 2):
            print(
                f"| {sizes[n]:,} {what} | {1e3 * times[n]:.3g} ms | {times[n] / times[n - 1]:.1f} "
                f"| {peaks[n] / 1e6:.3g} MB | {peaks[n] / peaks[n - 1]:.1f} |",
                flush=True,
            )


def _large_fits(kind):
    warnings.simplefilter("ignore", pg.PointgapWarning)  # One model of each pair is wrong.
    if kind == "100,000 events":
        data, processes = many_events(100_000), [pg.Renewal("gamma"), pg.Renewal("weibull")]
    else:
        hours = pd.date_range("2023-01-01", periods=8760, freq="h")
        counts = pg.simulate(COX, (0, len(hours)), seed=1).to_series().set_axis(hours)
        data = pg.Counts(counts).hide("2023-06-01", "2023-06-07")
        processes = [pg.LogGaussianCox(), pg.LogGaussianCox(hour=False)]
    start, fits = time.perf_counter(), {}

    def show(what):
        unit = 1 if sys.platform == "darwin" else 1024
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
        print(
            f"| {kind}: {what} | {time.perf_counter() - start:.0f} s | {peak:.2f} GB |", flush=True
        )

    for name, process in enumerate(processes):
        fits[name] = pg.fit(data, process, seed=1, progressbar=False)
        fits[name].missed()
        show(f"fit {name + 1} and its number missed")
    pg.compare(fits)
    show("comparing them")


def large_fits():
    """Run each pair in a new process, whose peak memory is then its own."""
    print("| Default fits | Time so far | The process's peak memory |", flush=True)
    for kind in ("100,000 events", "a year of hourly counts"):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            pool.submit(_large_fits, kind).result()


if __name__ == "__main__":
    large_fits()
    growth()
