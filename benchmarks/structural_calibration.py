"""Simulation-based calibration of `StructuralCox`, as calibration.py does it for the others.

The records are drawn from the prior of the PyMC model, so this also holds the fast fit to that.
All priors but the intercept's, which by default is scaled to the record, are the default ones.
"""

import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

import pointgap as pg
from pointgap.inference.processes import rebind
from pointgap.models.structural.process import Joint
from pointgap.observations.panel import Panel

from calibration import RANKED, main, ranks_of_first, table_of


class Scenario(NamedTuple):
    """Daily counts of about this `mean`, of which the `gap` is hidden in the first series."""

    mean: float
    bins: int
    gap: slice
    series: int = 1
    backlog: bool = False
    replicates: int = 100


SCENARIOS = {
    "rare": Scenario(0.4, 30, slice(12, 18), replicates=200),
    "middling": Scenario(10, 100, slice(50, 64)),
    "large": Scenario(5000, 100, slice(50, 64)),
    "backlog": Scenario(50, 70, slice(30, 40), backlog=True),
    "joint": Scenario(100, 56, slice(25, 33), series=2),
}
SHOCK_LOADINGS = ["0::shock_loading", "1::shock_loading"]


def _process(scenario):
    # Joint series must be related enough to be found so, or the fit would be of another model.
    related = {"noise_sd": pm.Exponential.dist(20), "sigma2": pm.LogNormal.dist(-2, 0.3)}
    related |= {"spells_loading": pm.Uniform.dist(0.9, 0.99)}
    return pg.StructuralCox(
        coefficients={"intercept": pm.Normal.dist(np.log(scenario.mean), 0.3)},
        **related if scenario.series > 1 else {},
    )


def _daily(counts):
    return pd.Series(counts, pd.date_range("2024-01-01", periods=len(counts)), float)


def _from_prior(scenario, replicates, rng):
    """Return for each replicate the first series' parameters, and every series' counts."""
    blank, process = pg.Counts(_daily(np.ones(scenario.bins))), _process(scenario)
    prefixes = [f"{place}::" for place in range(scenario.series)] if scenario.series > 1 else [""]
    if scenario.series > 1:
        together = Joint(process, np.zeros(scenario.series, int), np.zeros((0, 3), int))
        model = rebind(Panel(dict.fromkeys(range(scenario.series), blank)), together).pymc_model(
            False, None
        )
    else:
        model = pg.build_model(blank, process)
    names = ["intercept", "weekday", "level_sd", "level_scale", "sigma2", "beta", "noise_sd"]
    names += ["outlier_share", "weekday_sd"]
    names = [prefixes[0] + name for name in names]
    names += ["0::spells_loading", *SHOCK_LOADINGS] * (scenario.series > 1)
    variables = [model[name] for name in (*names, *(f"{prefix}counts" for prefix in prefixes))]
    drawn = pm.draw(variables, replicates, random_seed=rng, mode="FAST_COMPILE")
    truths = pd.DataFrame(
        {n: x[:, -1] if x.ndim > 1 else x for n, x in zip(names, drawn, strict=False)}
    )
    return truths.to_dict("records"), np.stack(drawn[len(names) :], axis=1)


def replicate(scenario, truth, counts, seed):
    """Return each quantity's rank, and the warnings. Of the weekdays, Sunday is ranked."""
    rng, gap, series = np.random.default_rng(seed), scenario.gap, [*map(_daily, counts)]
    truth = truth | {"missed": counts[0, gap].sum(), "first bin": counts[0, gap.start]}
    series[0].iloc[gap] = np.nan
    series[0].iloc[gap.stop] += truth["missed"] * scenario.backlog
    records = {n: pg.Counts(own, backlog=scenario.backlog) for n, own in enumerate(series)}
    data, pooling = (records, "joint") if scenario.series > 1 else (records[0], "complete")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = pg.fit(
            data,
            _process(scenario),
            pooling=pooling,
            chains=2,
            cores=1,
            seed=rng,
            progressbar=False,
        )
        filled = fit.impute(RANKED)
    made = 2 * fit.idata["posterior"].sizes["draw"]
    rows, values = np.linspace(0, made - 1, RANKED).astype(int), {}
    for name in truth.keys() & set(fit.idata["posterior"].data_vars):
        values[name] = fit.idata["posterior"][name].to_numpy().reshape(made, -1)[rows, -1]
    values["missed"] = filled.missed.to_numpy().reshape(RANKED, -1)[:, 0]
    values["first bin"] = filled.to_frame().groupby("draw")["count"].first().to_numpy()
    table = pd.DataFrame({name: [truth[name], *values[name]] for name in truth if name in values})
    if SHOCK_LOADINGS[0] in table:
        # Negating both leaves the likelihood as it is, so the product is what the record tells.
        table["shock loadings' product"] = table[SHOCK_LOADINGS].prod(axis=1)
    return ranks_of_first(table, rng), [str(warning.message) for warning in caught]


def calibrate(name, replicates, run=map):
    """Return a row per quantity: the coverages, and the p-value of uniform ranks."""
    scenario, seed = SCENARIOS[name], list(name.encode())
    truths, counts = _from_prior(scenario, replicates, np.random.default_rng(seed))
    seeds = ([*seed, number] for number in range(replicates))
    return table_of(run(partial(replicate, scenario), truths, counts, seeds))


if __name__ == "__main__":
    main(SCENARIOS, calibrate)
