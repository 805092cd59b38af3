"""A layer defined in one file, and listed by one line, gets every verb of `StructuralCox`."""

import runpy
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pointgap as pg
from pointgap.models.structural.layers import LAYERS

from support import assert_mean_is, assert_moments

# The draws are held to the exact law within their own Monte Carlo error.
pytestmark = pytest.mark.filterwarnings("ignore:The (sampler|chains) .* converged")

MEAN, SD, SCALE, BINS = 20.0, 0.5, 25.0, 50
GAP = np.arange(24, 30)


@pytest.fixture(scope="module", autouse=True)
def _listed():
    runpy.run_path(str(Path(__file__).parents[1] / "damped_cycle.py"))
    yield
    del LAYERS["cycle"]


def _process(**given):
    return pg.StructuralCox(mu0=MEAN, spells=False, cycle_scale=SCALE, **given)


def _covariance(sd=SD):
    lags = np.abs(np.subtract.outer(np.arange(BINS), np.arange(BINS)))
    return sd**2 * np.exp(-lags / SCALE) * np.cos(2 * np.pi * lags / 11)


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(0)
    drawn = rng.poisson(MEAN * np.exp(rng.multivariate_normal(np.zeros(BINS), _covariance())))
    return pg.Counts(drawn).hide(GAP[0], GAP[-1])


def _exact(counts, sd, draws):
    """Return the log likelihood, and paths with their weights, by dense importance sampling."""
    y = counts.to_series().to_numpy(float, na_value=np.nan)
    is_seen, prior = np.isfinite(y), stats.multivariate_normal(np.zeros(BINS), _covariance(sd))
    y, precision, x = np.nan_to_num(y), np.linalg.inv(prior.cov), np.zeros(BINS)
    for _ in range(20):
        means = MEAN * np.exp(x) * is_seen
        hessian = precision + np.diag(means)
        x += np.linalg.solve(hessian, y - means - precision @ x)
    proposal = stats.multivariate_normal(x, np.linalg.inv(hessian), seed=1)
    paths = proposal.rvs(draws)
    logs = stats.poisson.logpmf(y, MEAN * np.exp(paths)) @ is_seen
    logs += prior.logpdf(paths) - proposal.logpdf(paths)
    return special.logsumexp(logs) - np.log(draws), paths, special.softmax(logs)


@pytest.fixture(scope="module")
def grid(counts):
    sds = np.linspace(0.15, 1.4, 51)
    return sds, np.array([_exact(counts, sd, 1000)[0] for sd in sds])


@pytest.fixture(scope="module")
def fit(counts):
    return pg.fit(counts, _process(), seed=1)


def test_its_likelihood_and_its_fills_are_those_of_its_covariance(counts):
    loglik, paths, weights = _exact(counts, SD, 20_000)
    assert pg.loglik(counts, _process(cycle_sd=SD)) == pytest.approx(loglik, abs=0.01)
    means = MEAN * np.exp(paths[:, GAP])
    filled = pg.impute(counts, _process(cycle_sd=SD), 2000, seed=1)
    by_bin = filled.to_frame().groupby("time")["count"]
    assert by_bin.mean().to_numpy() == pytest.approx(weights @ means, rel=0.03)
    totals = means.sum(axis=1)
    variance = weights @ totals + np.cov(totals, aweights=weights)
    assert float(filled.missed.var()) == pytest.approx(variance, rel=0.12)


def test_its_posterior_and_its_estimate_match_a_grid(counts, fit, grid):
    sds, logliks = grid
    weights = special.softmax(logliks + stats.expon.logpdf(sds, scale=0.5))
    mean = weights @ sds
    assert_moments(fit.idata["posterior"]["cycle_sd"], mean, (weights @ (sds - mean) ** 2) ** 0.5)
    best = pg.estimate(counts, _process())
    assert best.params["cycle_sd"] == pytest.approx(sds[logliks.argmax()], abs=0.02)
    assert best.loglik == pytest.approx(logliks.max(), abs=0.03)


def test_it_is_simulated_with_its_covariance_here_and_by_pymc(counts):
    process = pg.StructuralCox(mu0=1e6, spells=False, cycle_sd=SD, cycle_scale=SCALE)
    logs = np.log(pg.simulate(process, (0, 50_000), seed=1).to_series())
    found = [logs.cov(logs.shift(lag)) for lag in range(BINS)]
    assert found == pytest.approx(_covariance()[0], abs=0.02)
    layer = pg.build_model(counts, _process(cycle_sd=SD))["layer::cycle"]
    paths = pm.draw(layer, 300, random_seed=1, mode="FAST_COMPILE")
    for first, lag in [(0, 0), (0, 5), (30, 11)]:
        assert_mean_is(paths[:, first] * paths[:, first + lag], _covariance()[0, lag])


def test_it_is_shown_and_saved(counts, fit, tmp_path):
    assert "Layers: cycle." in repr(fit)
    cycle = fit.components()["cycle"]["mean"].to_numpy()
    _, paths, weights = _exact(counts, float(fit.idata["posterior"]["cycle_sd"].mean()), 5000)
    assert cycle == pytest.approx(weights @ paths, abs=0.06)
    fit.save(tmp_path / "fit.nc")
    back = pg.load(tmp_path / "fit.nc")
    assert repr(back.process) == repr(fit.process)
    assert back.missed().equals(fit.missed())


def test_its_switch_and_its_arguments_are_checked():
    assert "cycle_sd" not in pg.StructuralCox().free
    assert {"cycle_sd", "cycle_scale", "level_sd"} < set(pg.StructuralCox(cycle=True).free)
    assert "cycle_scale" not in pg.StructuralCox(cycle=True, cycle_sd=0).free
    for arguments, cause in [
        ({"cycle": False, "cycle_sd": 1}, "cycle=False"),
        ({"cycle": 3}, "True or False"),
        ({"cycle_scale": -1}, "positive"),
        ({"cycle_size": 1}, "Did you mean 'cycle_s"),
    ]:
        with pytest.raises(pg.DataError, match=cause):
            pg.StructuralCox(**arguments)
    with pytest.raises(pg.DataError, match="need a width="):
        pg.fit(pg.datasets.erlang_example(), pg.StructuralCox(cycle_scale=5))
