"""How often the 90% intervals of `totals`, `apply` and `pool` hold the truth.

Each record is simulated from one known process with a covariate, has about 30% hidden in three
gaps, and is fitted with the default priors. The truth of a total or a statistic is that of the
whole record, and of the slope the one simulated. Give the number of records, or take 150.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm

import pointgap as pg

LENGTH, SLOPE, PERIOD = 120, 0.25, 40
GAPS = [(14, 26), (34, 46), (86, 98)]
"""The second lies across two periods."""
FIT = {"draws": 250, "tune": 200, "chains": 2, "cores": 1, "progressbar": False}


def processes(kind, weather):
    """Return the true process, and the one to fit."""
    terms, slope = {"covariates": weather}, {"coefficients": {"x": SLOPE}}
    if kind == "counts":
        truth = pg.StructuralCox(
            **terms, coefficients={"intercept": 3, "x": SLOPE}, sigma2=0.02, beta=0.5, noise_sd=0.1
        )
        return truth, pg.StructuralCox(**terms)
    if kind == "renewal":
        return pg.Renewal("gamma", shape=3, rate=9, **terms, **slope), pg.Renewal("gamma", **terms)
    truth = pg.Hawkes(background=2.5, branching=0.4, decay=20, **terms, **slope)
    return truth, pg.Hawkes(**terms)


def counts_of(record):
    """Return the count in each unit of time."""
    if isinstance(record, pg.Counts):
        return record.to_series().to_numpy()
    return np.histogram(record.times, np.arange(LENGTH + 1))[0]


def spread(record):
    """Return the standard deviation of those counts."""
    return counts_of(record).std()


def covered(kind, seed):
    """Return whether each interval of one record holds its truth, and the slope's estimate."""
    rng = np.random.default_rng([seed, len(kind)])
    weather = pd.DataFrame({"x": rng.normal(size=LENGTH)})
    truth, process = processes(kind, weather)
    seen = whole = pg.simulate(truth, (0, LENGTH), seed=rng)
    for start, end in GAPS:
        seen = seen.hide(start, end - (kind == "counts"))

    def regression(record):
        model = sm.GLM(counts_of(record), sm.add_constant(weather), family=sm.families.Poisson())
        return model.fit(cov_type="HAC", cov_kwds={"maxlags": 3, "use_correction": True})

    filled = pg.fit(seen, process, seed=rng, **FIT).impute(400)
    totals, truths = filled.totals(PERIOD), counts_of(whole).reshape(-1, PERIOD).sum(axis=1)
    statistic, slope = filled.apply(spread).iloc[0], filled.pool(regression, 20).loc["x"]
    complete = regression(whole).conf_int(0.1).loc["x"]
    return {
        "totals": np.mean((totals["lower"] <= truths) & (truths <= totals["upper"])),
        "statistic": statistic["lower"] <= spread(whole) <= statistic["upper"],
        "slope": slope["lower"] <= SLOPE <= slope["upper"],
        "slope if nothing was hidden": complete[0] <= SLOPE <= complete[1],
        "mean slope": slope["estimate"],
    }


if __name__ == "__main__":
    records = int(sys.argv[1]) if sys.argv[1:] else 150
    warnings.filterwarnings("ignore", ".*converged")  # Such short chains are scored all the same.
    for kind in sys.argv[2:] or ("renewal", "hawkes", "counts"):
        means = pd.DataFrame([covered(kind, seed) for seed in range(records)]).mean()
        print(kind, records, means.round(3).to_dict(), flush=True)
