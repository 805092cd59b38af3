"""How far the default `StructuralCox` fit is from the exact posterior, on long records.

There are two exact references. With spells alone the model is `LogGaussianCox`, whose filter is
exact. With large counts a log count is normal given whether it is an outlier, so a Gibbs sampler
over those indicators and the parameters needs no propagation. Give part of a name to run only that.
"""

import sys
import warnings
from functools import partial

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from scipy.linalg import blas
from scipy.special import digamma, logit, polygamma

import pointgap as pg
from pointgap.inference.structural.conditioning import find_mode
from pointgap.inference.structural.imputation import draw_paths
from pointgap.inference.structural.solver.gaussian import LinearFit, Sites
from pointgap.inference.structural.solver.propagation import Cavities
from pointgap.models.structural.process import models_of

ITERATIONS, BURN_IN, WALK_STEPS = 1000, 200, 40


def draws_of(fit, names):
    """Return the parameters and the log of the total missed, each as chain by draw."""
    draws = {name: fit.idata["posterior"][name].to_numpy() for name in names}
    return draws | {"missed": np.log1p(fit.impute(2000).missed.to_numpy().sum(axis=1))[None]}


def spells_alone(mean, bins):
    """Return the fit, and the draws of the paper's model."""
    truth = pg.LogGaussianCox(mu0=mean, sigma2=0.3, beta=0.3)
    counts = pg.simulate(truth, (0, bins), seed=1).hide(bins // 2, bins // 2 + 14)
    priors = {
        "mu0": pm.LogNormal.dist(np.log(mean), 1),
        "sigma2": pm.Gamma.dist(2, 5),
        "beta": pm.Uniform.dist(0.05, 1),
    }
    processes = pg.StructuralCox(level=False, noise=False, **priors), pg.LogGaussianCox(**priors)
    fit, exact = (pg.fit(counts, each, seed=1, progressbar=False) for each in processes)
    return fit, draws_of(exact, priors)


def _flip_outliers(fit, is_outlier, rng):
    """Draw each indicator given the others, in place. W and W ỹ follow by rank-one updates."""
    share, _, narrow, shift, wide = fit.system.mixtures[0]
    inverse, weights = np.asfortranarray(fit.weigh(np.eye(len(is_outlier)))), fit.weights.copy()
    for i, threshold in enumerate(rng.logistic(size=len(is_outlier))):
        sign = -1.0 if is_outlier[i] else 1.0
        variance, error = 1 / inverse[i, i], weights[i] / inverse[i, i]
        added = sign * (wide - narrow)
        squares = (error - sign * shift) ** 2 / (variance + added) - error**2 / variance
        if sign * logit(share) - (np.log1p(added / variance) + squares) / 2 > threshold:
            column = inverse[:, i].copy()
            gain = added / (1 + added * column[i])
            weights -= sign * shift * column
            weights -= gain * weights[i] * column
            inverse = blas.dger(-gain, column, column, a=inverse, overwrite_a=True)
            is_outlier[i] = not is_outlier[i]


def _log_missed(fit, template, rng):
    """Draw the log of the total missed, from an exactly normal model."""
    rows, coefficients = fit.rows, fit.draw_coefficients(1, rng)
    given = LinearFit(rows, rows.system(fit.system.values, coefficients[0]), fit.sites, False)
    result = template._replace(
        fit=given,
        cavities=Cavities(*np.ones((2, len(rows)))),
        tilted=template.tilted._replace(curvature=np.ones(len(rows))),
        update=template.update._replace(sites=fit.sites),
    )
    (path,) = draw_paths(result, coefficients, rng)
    hidden = rows.model.members[0].series.histogram.incomplete
    return np.log1p(rng.poisson(np.exp(path.log_intensity(0, False, rng)[hidden]).sum()))


def gibbs(counts):
    """Return exact draws for a record of large counts."""
    (model,), rng = models_of(counts, pg.StructuralCox()), np.random.default_rng(0)
    mode = find_mode(model)
    rows, variances = mode.approximation.fit.rows, mode.approximation.fit.sites.variances
    logs, counting = digamma(rows.counts) - rows.offsets, polygamma(1, rows.counts)
    is_outlier = variances > 3 * np.median(variances)

    def at(point):
        system = rows.system(model.values_at(point))
        share, _, narrow, shift, wide = system.mixtures[0]
        sites = Sites(logs - shift * is_outlier, counting + np.where(is_outlier, wide, narrow))
        fit = LinearFit(rows, system, sites, keep=False)
        log_prior = np.log(np.where(is_outlier, share, 1 - share)).sum() - point @ point / 2
        return fit.log_density + log_prior, fit

    point, laplace, points, missed = mode.point, np.linalg.inv(mode.precision), [], []
    root = np.linalg.cholesky(laplace)
    for done in range(ITERATIONS):
        height, fit = at(point)
        for _ in range(WALK_STEPS):
            new = point + rng.uniform(0.15, 0.7) * root @ rng.standard_normal(len(point))
            new_height, new_fit = at(new)
            if new_height - height > -rng.standard_exponential():
                point, height, fit = new, new_height, new_fit
        points.append(point)
        missed.append(_log_missed(fit, mode.approximation, rng))
        _flip_outliers(fit, is_outlier, rng)
        if done in (BURN_IN // 2, BURN_IN):
            root = np.linalg.cholesky(np.cov(np.transpose(points[done // 3 :])) + laplace / 10)
    values = pd.DataFrame([model.values_at(each)[0] for each in points]).assign(missed=missed)
    return {name: column.to_numpy()[None, BURN_IN:] for name, column in values.items()}


def with_outliers(run):
    """Return a fit of 1,000 days, 1 in 20 of them odd in runs of this length; and exact draws."""
    rng, days = np.random.default_rng(1), pd.date_range("2021-01-01", periods=1000)
    spells = np.convolve(rng.normal(0, 0.02, len(days)), 0.7 ** np.arange(20), "same")
    logs = 0.2 * np.sin(2 * np.pi * days.day_of_year / 365) - 0.5 * (days.day_of_week >= 5)
    logs = logs.to_numpy() + spells + rng.normal(0, 0.01, len(days))
    is_odd = (rng.random(len(days) // run) < 0.05).repeat(run)
    logs += is_odd * rng.normal(-0.3, 0.3, len(days))
    counts = pg.Counts(pd.Series(rng.poisson(5000 * np.exp(logs)), days)).hide(*days[[500, 513]])
    return pg.fit(counts, pg.StructuralCox(), seed=1, progressbar=False), gibbs(counts)


CASES = {
    "spells, 1,000 bins of mean 0.5": partial(spells_alone, 0.5, 1000),
    "spells, 1,000 bins of mean 20": partial(spells_alone, 20, 1000),
    "spells, 3,000 bins of mean 2": partial(spells_alone, 2, 3000),
    "all layers, 1,000 days, single outliers": partial(with_outliers, 1),
    "all layers, 1,000 days, outliers in runs of 5": partial(with_outliers, 5),
}


def errors(fit, exact):
    """Return each quantity's shift in exact sds, and its ratio of sds. Sizes are taken as logs."""
    fast, rows = draws_of(fit, exact.keys() - {"missed"}), {}
    for name in exact:
        scale = np.asarray if name in ("missed", "outlier_mean") else np.log
        ours, theirs = scale(fast[name]), scale(exact[name])
        rows[name] = {
            "shift": (ours.mean() - theirs.mean()) / theirs.std(),
            "its error": np.hypot(az.mcse(ours), az.mcse(theirs)) / theirs.std(),
            "sd ratio": ours.std() / theirs.std(),
        }
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    warnings.simplefilter("ignore", pg.PointgapWarning)
    for title, case in CASES.items():
        if any(part in title for part in sys.argv[1:] or [""]):
            fit, exact = case()
            measured = fit.idata["sample_stats"].attrs["evidence_error"]
            print(f"{title}: more sweeps change the log evidence by {measured:.2f}")
            print(errors(fit, exact).round(2), end="\n\n", flush=True)
