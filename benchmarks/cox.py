"""The Cox posterior beside a hand-written PyMC model, and how its cost grows with the bins.

It uses the NHS Direct calls if POINTGAP_DATA names their folder, and simulated ones otherwise.
"""

import time
import tracemalloc
from functools import partial

import arviz as az
import numpy as np
import nutpie
import pandas as pd
from cox_by_hand import FORMS, calls, hand_written
from timing import seconds

import pointgap as pg

PARAMETERS = ["intercept", "weekday", "harmonics", "trend", "sigma2", "beta"]


def effective_per_second(sample):
    """Return the parameters' smallest effective sample size per second, tuning included."""
    start = time.perf_counter()
    idata = sample()
    elapsed = time.perf_counter() - start
    return float(az.summary(idata, PARAMETERS, round_to="none")["ess_bulk"].min()) / elapsed


def against_hand_written():
    """Compare effective samples per second; compiling is left out on both sides."""
    counts, name = calls()
    samplers = {
        "pointgap": lambda seed: (
            pg.fit(counts, pg.LogGaussianCox(), seed=seed, progressbar=False).idata
        )
    }
    for form in FORMS:
        compiled = nutpie.compile_pymc_model(hand_written(counts.to_series(), form))
        samplers[f"pm.AR, {form}"] = partial(
            nutpie.sample, compiled, chains=4, progress_bar=False, save_warmup=False
        )
    samplers["pointgap"](0)
    rates = pd.DataFrame(
        {
            label: effective_per_second(partial(sample, seed=seed))
            for label, sample in samplers.items()
        }
        for seed in range(1, 6)
    ).median()
    print(
        f"Effective samples per second on {name}, median of five "
        f"seeds:\n{rates.round().to_string()}"
    )
    print(f"pointgap makes {rates.iloc[0] / rates.iloc[1:].max():.1f} times as many as the best\n")


def more_bins():
    """Compare the likelihood and its gradient on 10,000 and 100,000 bins."""
    process, evaluations, peaks = pg.LogGaussianCox(mu0=10, sigma2=0.1, beta=0.8), [], []
    for size in (10_000, 100_000):
        model = pg.build_model(
            pg.simulate(process, (0, size), seed=1).hide(100, 200), pg.LogGaussianCox()
        )
        function = model.logp_dlogp_function(ravel_inputs=True)
        function.set_extra_values({})
        evaluations.append(partial(function, np.array([np.log(0.1), 0.8, 0.0])))
        evaluations[-1]()
        tracemalloc.start()
        evaluations[-1]()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    few, many = seconds(*evaluations)
    print(f"10,000 bins {1e3 * few:.1f} ms and {peaks[0] / 1e6:.1f} MB")
    print(
        f"100,000 bins {many / few:.1f} times the time and {peaks[1] / peaks[0]:.1f} times the "
        "memory"
    )


if __name__ == "__main__":
    against_hand_written()
    more_bins()
