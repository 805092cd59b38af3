"""Whether `compare`, `check` and `backtest` do on simulated records what they promise."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

import pointgap as pg

LAWS = {
    "exponential": {"rate": 1},
    "gamma": {"shape": 3, "rate": 3},
    "weibull": {"shape": 0.7, "scale": 0.79},
    "lognormal": {"mu": -0.32, "sigma": 0.8},
    "inverse_gaussian": {"mu": 1, "lam": 1},
}
QUIET = {"cores": 1, "progressbar": False}


def events(process, rng, size=300):
    """Return about `size` events, with two gaps."""
    record = pg.simulate(process, (0, 1.2 * size), seed=rng, progressbar=False)
    return record.hide(0.3 * size, 0.4 * size).hide(0.7 * size, 0.8 * size)


def renewal(family, rng, size=300):
    """Return a record, and the process to fit."""
    return events(pg.Renewal(family, **LAWS[family]), rng, size), pg.Renewal(family)


def rounded(rng):
    """Return Weibull events rounded to a fifth of their mean interval, and the process to fit."""
    times = pg.simulate(pg.Renewal("weibull", **LAWS["weibull"]), (0, 300), seed=rng).times
    return pg.Events(np.round(times * 5) / 5, resolution=0.2), pg.Renewal("weibull")


def cox(mu0, sigma2, beta, rng):
    """Return 300 bins with a gap, and the process to fit."""
    truth = pg.LogGaussianCox(mu0=mu0, sigma2=sigma2, beta=beta)
    return pg.simulate(truth, (0, 300), seed=rng).hide(100, 117), pg.LogGaussianCox()


CASES = {
    "gamma": partial(renewal, "gamma"),
    "gamma, 40 events": partial(renewal, "gamma", size=40),
    "rounded Weibull": rounded,
    "Cox like the calls": partial(cox, 10, 0.11, 0.9),
    "Cox, rare and slow": partial(cox, 0.7, 1, 0.1),
    "Cox, large counts": partial(cox, 1000, 0.2, 0.3),
}


def ranks_the_truth(family, seed):
    """Return whether the true law is first, and whether it is within two standard errors."""
    record, _ = renewal(family, rng := np.random.default_rng([seed, len(family)]))
    fits = {
        name: pg.fit(record, pg.Renewal(name), draws=250, tune=200, seed=rng, **QUIET)
        for name in LAWS
    }
    row = pg.compare(fits).loc[family]
    return {"first": row["rank"] == 0, "within two errors": -row["elpd_diff"] <= 2 * row["dse"]}


def fails_the_check(case, seed):
    """Return whether the check of a right model fails, and whether by its convergence."""
    rng = np.random.default_rng(seed)
    check = pg.fit(*CASES[case](rng), seed=rng, **QUIET).check()
    return {"fails": not check.ok, "by convergence": not check.table.loc["convergence", "ok"]}


def covers(case, seed):
    """Return the coverage of a backtest of eight stretches."""
    rng = np.random.default_rng(seed)
    record, process = CASES[case](rng)
    table = pg.backtest(record, process, n=8, length=7, seed=rng, draws=250, tune=200, **QUIET)
    return table.attrs["summary"]


STUDIES = {
    "compare": (ranks_the_truth, list(LAWS), 20),
    "check": (fails_the_check, list(CASES), 100),
    "backtest": (covers, ["gamma", "Cox like the calls", "Cox, large counts"], 40),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    ignore = partial(warnings.simplefilter, "ignore", pg.PointgapWarning)
    with ProcessPoolExecutor(initializer=ignore) as pool:
        for study in parser.parse_args().studies:
            trial, cases, records = STUDIES[study]
            for case in cases:
                means = pd.DataFrame(pool.map(partial(trial, case), range(records))).mean()
                print(f"{study}, {case}, {records} records:", means.round(3).to_dict(), flush=True)
