"""Does the Cox posterior agree with plain PyMC under the same priors? Exits with 1 if not."""

import sys
import warnings

import arviz as az
import numpy as np
import nutpie
import pandas as pd
from cox_by_hand import calls, hand_written

import pointgap as pg

DRAWS = 12_000


def simulated(mu0, sigma2, beta):
    """Return two years of days, 18 of them hidden."""
    process = pg.LogGaussianCox(mu0=mu0, sigma2=sigma2, beta=beta)
    return pg.simulate(process, ("2001-01-01", "2002-12-31"), seed=1).hide(
        "2001-09-13", "2001-09-30"
    )


def quantities(posterior, intercept, trend, in_gap):
    """Return everything compared, each as an array of chain by draw."""
    found = {"log sigma2": np.log(posterior["sigma2"]), "log beta": np.log(posterior["beta"])}
    found |= {"intercept": intercept, "trend": trend, "log intensity in gap": np.log(in_gap)}
    for name in ("weekday", "harmonics"):
        found |= {f"{name}[{i}]": posterior[name][..., i] for i in range(posterior[name].shape[2])}
    return {name: np.asarray(draws) for name, draws in found.items()}


def differences(counts, form):
    """Return the differences in mean and in sd, in Monte Carlo standard errors."""
    fit = pg.fit(counts, pg.LogGaussianCox(), draws=DRAWS, seed=1)
    ours, days = fit.idata["posterior"], np.flatnonzero(counts.to_series().notna())
    in_gap = fit.impute(4 * DRAWS).intensity.sum("time").values.reshape(4, -1)
    ours = quantities(
        ours, ours["intercept"] + ours["trend"] * days.mean(), ours["trend"] * days.std(), in_gap
    )

    compiled = nutpie.compile_pymc_model(hand_written(counts.to_series(), form))
    theirs = nutpie.sample(
        compiled,
        draws=DRAWS,
        tune=1000,
        chains=4,
        seed=1,
        target_accept=0.9,
        progress_bar=False,
    )["posterior"]
    if (
        az.rhat(theirs, var_names=["sigma2", "beta", "intercept"]).to_dataset().to_dataarray().max()
        > 1.01
    ):
        sys.exit("The hand-written model has not converged, so there is nothing to compare with.")
    theirs = quantities(theirs, theirs["intercept"], theirs["trend"], theirs["in_gap"])

    def z(name, statistic, method):
        error = np.hypot(*(az.mcse(side[name], method=method) for side in (ours, theirs)))
        return (statistic(ours[name]) - statistic(theirs[name])) / error

    return pd.DataFrame(
        {name: {"mean": z(name, np.mean, "mean"), "sd": z(name, np.std, "sd")} for name in ours}
    )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Nothing was recorded")  # The paper leaves that outage in.
    record, label = calls()
    cases = {
        label: (record, "unit variance"),
        "rare events, 0.3 a bin": (simulated(0.3, 1.0, 0.3), "unit variance"),
        "large counts, 900 a bin": (simulated(900, 0.2, 0.2), "centred on the mean"),
    }
    worst = 0.0
    for label, case in cases.items():
        table = differences(*case).to_numpy()
        worst = max(worst, np.abs(table).max())
        print(
            f"{label}: {table.size} differences, root mean square "
            f"{np.sqrt(np.mean(table**2)):.2f}, largest {np.abs(table).max():.2f}",
            flush=True,
        )
    sys.exit(int(worst > 4))
