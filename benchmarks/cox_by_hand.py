"""The default Cox model in plain PyMC, and the record to run it on."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from scipy.linalg import helmert


def calls():
    """Return the record, and its name."""
    import pointgap as pg  # Not above, where the hand-written model would wait for it.

    if not (folder := os.environ.get("POINTGAP_DATA")):
        return pg.datasets.simulated_calls(), "simulated calls"
    days = pd.read_csv(Path(folder) / "AEGISS_ixyt.txt", sep=r"\s+")["t"]
    series = pd.Series(np.bincount(days)[1:731], pd.date_range("2001-01-01", "2002-12-31"))
    return pg.Counts(series).hide("2001-09-13", "2001-09-30"), "AEGISS"


FORMS = ("unit variance", "centred", "centred on the mean")
"""What the sampler sees: S / σ, S, or log μ₀ + S. The last suits large counts."""


def hand_written(series, form):
    """Return pointgap's default model in plain PyMC, with a pm.AR field and a centred trend."""
    seen, day = series.notna().to_numpy(), np.arange(len(series))
    waves = np.column_stack(
        [f(2 * np.pi * k * day / 365) for k in (1, 2) for f in (np.cos, np.sin)]
    )
    level = np.log((series.sum() + 0.5) / seen.sum())
    with pm.Model() as model:
        sigma2, beta = pm.Weibull("sigma2", 0.5, 1), pm.LogNormal("beta", -1, 1.5)
        weekday = pm.Deterministic("weekday", helmert(7).T @ pm.Normal("contrasts", shape=6))
        log_median = (
            pm.Normal("intercept", level, 3)
            + weekday[series.index.day_of_week.to_numpy()]
            + waves @ pm.Normal("harmonics", shape=4)
            + pm.Normal("trend") * (day - day[seen].mean()) / day[seen].std()
            - sigma2 / 2
        )
        rho, sigma = pm.math.exp(-beta), pm.math.sqrt(sigma2)
        scale = 1.0 if form == "unit variance" else sigma
        shape = {"init_dist": pm.Normal.dist(0, scale), "ar_order": 1, "shape": len(day)}
        field = pm.AR.dist(rho[None], scale * pm.math.sqrt(1 - rho**2), **shape)
        if form == "centred on the mean":
            log_mean = level + pm.Flat("log_mean", shape=len(day))
            pm.Potential("field", pm.logp(field, log_mean - log_median))
        else:
            log_mean = log_median + sigma / scale * model.register_rv(field, "field")
        pm.Deterministic("in_gap", pm.math.exp(log_mean[~seen]).sum())
        pm.Poisson("counts", pm.math.exp(log_mean[seen]), observed=series[seen])
    return model
