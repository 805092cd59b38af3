"""What exact imputation costs, over NumPy drawing as many intervals with no conditioning."""

from functools import partial

import numpy as np
from timing import report, seconds

import pointgap as pg
from pointgap.models.renewal.laws import LAWS

# Each has a mean interval of about 1.
PROCESSES = [
    pg.Renewal("exponential", rate=1),
    pg.Renewal("gamma", shape=2, rate=2),
    pg.Renewal("gamma", shape=0.5, rate=0.5),
    pg.Renewal("gamma", shape=20, rate=20),
    pg.Renewal("weibull", shape=1.5, scale=1.1),
    pg.Renewal("weibull", shape=0.5, scale=0.5),
    pg.Renewal("weibull", shape=20, scale=1.03),
    pg.Renewal("lognormal", mu=-0.5, sigma=1),
    pg.Renewal("inverse_gaussian", mu=1, lam=1),
]


def against_the_floor(draws):
    """Compare the whole of `pg.impute`, for each law and size of gap."""
    rng = np.random.default_rng(1)
    for process in PROCESSES:
        for size in (40, 400):
            whole = pg.simulate(process, (0, size + 200), seed=1, progressbar=False)
            events = whole.hide(100, size + 100)
            ours = partial(pg.impute, events, process, draws, seed=1, progressbar=False)
            count = int(ours().missed.sum())
            floor = partial(LAWS[process.family].draw, rng, count, **process.params)
            our_time, floor_time = seconds(ours, floor, rounds=3, at_least=0.05)
            work = f"{draws:,} fills of {size}, {process}"
            times = (f"{1e3 * each:.3g} ms" for each in (our_time, floor_time))
            report(work, *times, f"{our_time / floor_time:.1f}× the time", "5×")


if __name__ == "__main__":
    against_the_floor(10_000)
    against_the_floor(1000)
