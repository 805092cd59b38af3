"""`fit_many` on 100 series, beside a loop of `pm.sample` over `pg.build_model`."""

import time
import warnings

import pymc as pm
from timing import report

import pointgap as pg

SERIES = 100


def elapsed(call):
    """Return the seconds that one call takes."""
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def loop(records, process):
    """Sample each as `pg.fit` would: 4 chains of 1,000 draws, after 500 of tuning."""
    for seed, record in records.items():
        with pg.build_model(record, process):
            pm.sample(tune=500, chains=4, random_seed=seed, quiet=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    truth, process = pg.Renewal("gamma", shape=2, rate=2), pg.Renewal("gamma")
    records = {n: pg.simulate(truth, (0, 80 + n / 2), seed=n).hide(30, 50) for n in range(SERIES)}
    ours = elapsed(lambda: pg.fit_many(records, process, seed=1, progressbar=False))
    loop({0: records[0]}, process)  # Fills the caches on disk.
    # Each turn of the loop costs the same, and all of them would take a quarter of an hour.
    theirs = 10 * elapsed(lambda: loop(dict(list(records.items())[5::10]), process))
    work, ratio = f"{SERIES} series, workers' start included", f"{ours / theirs:.3f} of the time"
    report(work, f"{ours:.0f} s", f"{theirs:.0f} s (from every tenth)", ratio, "0.2")
