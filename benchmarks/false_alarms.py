"""How often `find_outages` suspects a record that was watched throughout, and finds a real one."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

import pointgap as pg

DAYS = pd.date_range("2021-01-01", periods=500)


def renewal(family, size, rng, **params):
    """Return about `size` events; every law here has mean 1."""
    return pg.simulate(pg.Renewal(family, **params), (0, size), seed=rng, progressbar=False)


def binned(per_bin, family, rng, **params):
    """Return 500 bins of a renewal process."""
    return renewal(family, 500 * per_bin, rng, **params).bin(per_bin)


def cox(mu0, sigma2, beta, rng):
    """Return 500 days of a Cox process."""
    process = pg.LogGaussianCox(mu0=mu0, sigma2=sigma2, beta=beta)
    return pg.simulate(process, ("2021-01-01", "2022-05-15"), seed=rng, progressbar=False)


def negative_binomial(mean, size, rng):
    """Return 500 independent days."""
    return pg.Counts(pd.Series(rng.poisson(rng.gamma(size, mean / size, len(DAYS))), DAYS))


def cox_events(rng):
    """Return the events of a Cox process."""
    counts = cox(1, 1, 0.1, rng).to_series().to_numpy().astype(int)
    return pg.Events(np.repeat(np.arange(500), counts) + rng.random(counts.sum()), span=(0, 500))


def clusters(rng):
    """Return 30 tight bursts of about 10 events."""
    centres = np.repeat(rng.uniform(0, 300, 30), rng.poisson(10, 30))
    return pg.Events(centres + rng.exponential(0.1, len(centres)))


RECORDS = {
    "events: Poisson": partial(renewal, "exponential", 300, rate=1),
    "events: 10 in all": partial(renewal, "exponential", 10, rate=1),
    "events: regular": partial(renewal, "gamma", 300, shape=100, rate=100),
    "events: gamma 0.2": partial(renewal, "gamma", 300, shape=0.2, rate=0.2),
    "events: Weibull 0.5": partial(renewal, "weibull", 300, shape=0.5, scale=0.5),
    "events: lognormal 2": partial(renewal, "lognormal", 300, mu=-2, sigma=2),
    "events: Cox": cox_events,
    "events: tight bursts": clusters,
    "counts: Poisson 0.05": partial(cox, 0.05, 0, 1),
    "counts: Poisson 1": partial(cox, 1, 0, 1),
    "counts: Poisson 5": partial(cox, 5, 0, 1),
    "counts: Poisson 9": partial(cox, 9, 0, 1),
    "counts: Cox like the calls": partial(cox, 10, 0.11, 0.9),
    "counts: Cox, slow and wide": partial(cox, 10, 1.5, 0.05),
    "counts: Cox, rare": partial(cox, 0.3, 1, 0.1),
    "counts: negative binomial 100, 2": partial(negative_binomial, 100, 2),
    "counts: negative binomial 10, 0.5": partial(negative_binomial, 10, 0.5),
    "counts: binned gamma 0.2, 20 a bin": partial(binned, 20, "gamma", shape=0.2, rate=0.2),
    "counts: binned Weibull 0.5, 2 a bin": partial(binned, 2, "weibull", shape=0.5, scale=0.5),
    "counts: binned Weibull 0.5, 20 a bin": partial(binned, 20, "weibull", shape=0.5, scale=0.5),
    "counts: binned lognormal 1.5, 10 a bin": partial(
        binned, 10, "lognormal", mu=-1.125, sigma=1.5
    ),
}


def silenced(record):
    """Return the record with nothing in 6% of its span, and a time in the middle of that."""
    if isinstance(record, pg.Counts):
        series = record.to_series()
        series.iloc[235:265] = 0
        return pg.Counts(series), series.index[250]
    (start, end), times = record.span, record.times
    middle = (start + end) / 2
    return pg.Events(times[np.abs(times - middle) > 0.03 * (end - start)], span=record.span), middle


def trial(name, seed):
    """Return whether a whole record is suspected, and whether a planted outage is found."""
    record = RECORDS[name](np.random.default_rng(seed))
    broken, middle = silenced(record)
    alarms, found = (pg.find_outages(each, progressbar=False) for each in (record, broken))
    return len(alarms) > 0, any(row.start <= middle <= row.end for row in found.itertuples())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=400)
    seeds = range(parser.parse_args().records)
    with ProcessPoolExecutor() as pool:
        for name in RECORDS:
            false, found = np.mean(
                list(pool.map(partial(trial, name), seeds, chunksize=10)), axis=0
            )
            print(
                f"{name:40} false alarms {false:5.1%}, planted outage found {found:4.0%}",
                flush=True,
            )
