"""Default fits of small, regular and odd records and priors, against posteriors on a grid.

Each must be right or warn, and at most 1 in 10 may warn. The priors are written out again here.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats
from scipy.interpolate import Akima1DInterpolator
from scipy.special import logsumexp, softmax

import pointgap as pg
from pointgap.inference.processes import bind
from pointgap.models.cox.likelihood import log_kernel
from pointgap.models.parameters import NUMPY
from pointgap.models.renewal.laws import LAWS

CASES_OF_EACH = 25


class Case(NamedTuple):
    """A fit to make, and its posterior."""

    record: object
    process: object
    grid: dict
    """The value of each parameter at each point."""
    log_weights: np.ndarray


def _renewal_loglik(events, family, **params):
    return bind(events, pg.Renewal(family)).likelihood.at_many(params)


def _along(events, family, x, spread):
    """Return the log likelihood at each log of the typical interval, and the parameters there.

    It is computed eight times to a `spread`, and interpolated, where the intervals allow it.
    """
    law, complete = LAWS[family], bind(events, pg.Renewal(family)).likelihood.layout.log_exact
    knots = np.arange(x[0], x[-1] + spread, spread / 8)
    own = law.log_density(NUMPY, complete[:, None], **law.at(np.exp(knots), spread, {})).sum(axis=0)
    knots = knots[own >= min(own.max() - 25, np.sort(own)[-3])]
    loglik = np.fmax(_renewal_loglik(events, family, **law.at(np.exp(knots), spread, {})), -300)
    return np.nan_to_num(Akima1DInterpolator(knots, loglik)(x), nan=-np.inf), law.at(
        np.exp(x), spread, {}
    )


def _beats(rng, spread, windows, per_window):
    """A regular process of about one beat a unit, seen through a few short windows."""
    starts = np.cumsum(np.append(0, per_window + rng.uniform(4, 20, windows - 1)))
    seen = np.column_stack([starts, starts + rng.uniform(per_window - 0.7, per_window, windows)])
    times = np.cumsum(rng.lognormal(0, spread, 200)) - rng.random()
    return pg.Events(times[np.searchsorted(seen.ravel(), times) % 2 == 1], windows=seen)


def _with_events(make, least):
    while len(events := make()) < least:
        pass
    return events


def rhythm(rng):
    """The spread is known, and several numbers of beats fit in the gaps."""
    spread, family = (
        np.exp(rng.uniform(np.log(0.01), np.log(0.05))),
        rng.choice(["lognormal", "gamma", "weibull"]),
    )
    events = _with_events(lambda: _beats(rng, spread, rng.integers(2, 4), rng.uniform(1.2, 2.2)), 3)
    x, form = np.arange(-1.5, 2.5, spread / 100), LAWS[family].form
    prior = stats.norm.logpdf(x, np.log(events.exposure / len(events)), 3)
    loglik, params = _along(events, family, x, spread)
    return Case(events, pg.Renewal(str(family), **{form: params.pop(form)}), params, prior + loglik)


def _lognormal_plane(events, process, sigmas, log_prior):
    """Each row of the grid is as fine and as wide as its sigma needs."""
    rows = []
    for sigma in sigmas:
        reach, step = 0.3 + 8 * sigma, sigma / 1000
        mu = np.arange(-reach, reach, step) + step * (np.log(sigma) * 1e3 % 1)
        prior = stats.norm.logpdf(mu, np.log(events.exposure / len(events)), 3) + log_prior(sigma)
        loglik = _along(events, "lognormal", mu, sigma)[0]
        rows.append(np.array([mu, sigma + 0 * mu, prior + loglik + np.log(step * sigma)]))
    mu, sigma, log_weights = np.hstack(rows)
    return Case(events, process, {"mu": mu, "sigma": sigma}, log_weights)


def rhythm_with_a_prior(rng):
    """The spread is known roughly."""
    spread = rng.uniform(0.01, 0.04)
    events = _with_events(lambda: _beats(rng, spread, 2, rng.uniform(2, 3)), 4)
    process, law = (
        pg.Renewal("lognormal", sigma=pm.LogNormal.dist(np.log(spread), 0.3)),
        stats.lognorm(0.3, scale=spread),
    )
    return _lognormal_plane(events, process, spread * np.geomspace(0.3, 3.3, 21), law.logpdf)


def _by_default(events):
    law = stats.gamma(2, scale=1 / 1.5)
    return _lognormal_plane(events, pg.Renewal("lognormal"), np.geomspace(0.004, 8, 60), law.logpdf)


def few_beats(rng):
    """Nothing is known, so the posterior is a funnel with teeth."""
    spread = rng.uniform(0.01, 0.1)
    return _by_default(_with_events(lambda: _beats(rng, spread, 2, rng.uniform(2.5, 4)), 5))


def few_events(rng):
    """Ordinary or bursty intervals."""
    spread = rng.uniform(0.4, 1.5)
    return _by_default(_with_events(lambda: _beats(rng, spread, 3, rng.uniform(3, 5)), 6))


def _humps(rng, centre, reach):
    """Return a prior with two to four narrow humps, and its density of log x."""
    count = rng.integers(2, 5)
    places, widths = (
        centre + rng.uniform(-reach, reach, count),
        np.exp(rng.uniform(-5.5, -2, count)),
    )
    weights = rng.dirichlet(np.ones(count))

    def log_density(x):
        return logsumexp(stats.norm.logpdf(x[..., None], places, widths), -1, weights)

    return pm.Mixture.dist(weights, pm.LogNormal.dist(places, widths)), log_density


def _poisson(rng):
    return pg.Events(rng.uniform(0, 10, rng.integers(5, 25)), windows=[(0, 10)], span=(0, 12))


def humped_rate(rng):
    """A Poisson record, and a prior that names a few rates."""
    events, x = _poisson(rng), np.linspace(-3, 3, 20_001)
    prior, log_density = _humps(rng, np.log(len(events) / 10), 0.7)
    log_weights = log_density(x) + len(events) * x - 10 * np.exp(x)
    return Case(events, pg.Renewal("exponential", rate=prior), {"rate": np.exp(x)}, log_weights)


def heavy_tailed_prior(rng):
    """A prior with one peak, which the record contradicts: either may be right."""
    events, x = _with_events(lambda: _beats(rng, 0.5, 2, 6), 6), np.linspace(-2, 2, 8001)
    centre, scale = rng.choice([-1, 1]) * rng.uniform(0.3, 0.6), rng.uniform(0.003, 0.03)
    process = pg.Renewal("lognormal", mu=pm.Cauchy.dist(centre, scale), sigma=0.5)
    loglik = _along(events, "lognormal", x, 0.5)[0]
    return Case(events, process, {"mu": x}, stats.cauchy.logpdf(x, centre, scale) + loglik)


def _cox_loglik(counts, log_mu0, sigma2, beta):
    seen = counts.to_series().dropna()
    values, steps = seen.to_numpy(copy=True), np.diff(seen.index.to_numpy(float), prepend=0)
    return np.vectorize(
        lambda m, s, b: log_kernel(values, m + 0 * values, steps, s, b, np.empty(0))
    )(log_mu0, sigma2, beta)


def humped_level(rng):
    """Counts, a prior that names a few levels, and a field of unknown size."""
    counts = pg.simulate(pg.LogGaussianCox(mu0=6, sigma2=0.3, beta=0.5), (0, 16), seed=rng).hide(
        6, 8
    )
    prior, log_density = _humps(rng, np.log(6), 0.6)
    x, y, coarse = np.linspace(0.5, 3.1, 2601), np.linspace(-12, 3, 76), np.linspace(0.5, 3.1, 53)
    loglik = [np.interp(x, coarse, _cox_loglik(counts, coarse, np.exp(each), 0.5)) for each in y]
    x, y = np.meshgrid(x, y)
    log_weights = log_density(x) + y / 2 - np.exp(y / 2) + loglik
    return Case(
        counts,
        pg.LogGaussianCox(mu0=prior, beta=0.5),
        {"mu0": np.exp(x), "sigma2": np.exp(y)},
        log_weights,
    )


def two_time_scales(rng):
    """Counts with a slow swing and quick noise, of which one field can follow only one."""
    swing = rng.uniform(0.3, 1) * np.sin(np.arange(30) / rng.uniform(3, 10) + rng.uniform(0, 6))
    counts = pg.Counts(rng.poisson(4 * np.exp(swing + rng.normal(0, rng.uniform(0.1, 0.6), 30))))
    x, y = np.meshgrid(np.linspace(-12, 3, 61), np.linspace(-6, 5, 45))
    prior = x / 2 - np.exp(x / 2) + stats.norm.logpdf(y, -1, 1.5)
    loglik = _cox_loglik(counts, np.log(4), np.exp(x), np.exp(y))
    return Case(
        counts, pg.LogGaussianCox(mu0=4), {"sigma2": np.exp(x), "beta": np.exp(y)}, prior + loglik
    )


KINDS = (
    rhythm,
    rhythm_with_a_prior,
    few_beats,
    few_events,
    humped_rate,
    heavy_tailed_prior,
    humped_level,
    two_time_scales,
)


def is_right(draws, values, weights):
    """Say whether the draws have the grid's law, but for Monte Carlo error and the grid's step."""
    knots, knot_of = np.unique(values, return_inverse=True)
    masses, effective = np.bincount(knot_of.ravel(), weights.ravel()), float(az.ess(draws))
    ranks = np.sort(np.interp(draws.ravel(), knots, np.cumsum(masses) - masses / 2))
    # Kolmogorov's distance, and the largest mass that holds no draw: each at a level of 10⁻⁴.
    distance = np.abs(ranks - np.linspace(0, 1, len(ranks))).max()
    vacant = np.diff(ranks, prepend=0, append=1).max()
    return bool(distance < 2.2 / np.sqrt(effective) + masses.max() / 8 and vacant < 17 / effective)


def verdict(kind, seed):
    """Return whether the fit is right, and whether it warned."""
    record, process, grid, log_weights = kind(np.random.default_rng([KINDS.index(kind), seed]))
    weights = softmax(np.nan_to_num(log_weights, nan=-np.inf))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        posterior = pg.fit(record, process, seed=seed, progressbar=False).idata["posterior"]
    right = all(
        is_right(posterior[name].to_numpy(), values, weights) for name, values in grid.items()
    )
    return {
        "kind": kind.__name__,
        "seed": seed,
        "right": right,
        "warned": " ".join(str(each.message) for each in said),
    }


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else CASES_OF_EACH
    with ProcessPoolExecutor() as pool:
        jobs = [pool.submit(verdict, kind, seed) for kind in KINDS for seed in range(count)]
        table = pd.DataFrame([job.result() for job in jobs])
    for row in table[~table["right"] | (table["warned"] != "")].itertuples():
        print(row.kind, row.seed, "right" if row.right else "WRONG", row.warned[:110])
    table["warned"] = table["warned"] != ""
    table["wrong in silence"] = ~table["right"] & ~table["warned"]
    print(table.drop(columns="seed").groupby("kind", sort=False).sum().assign(cases=count))
    sys.exit(bool(table["wrong in silence"].any() or table["warned"].mean() > 0.1))
