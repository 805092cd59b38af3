"""The fast fit against exact posteriors: on a grid, by NUTS, and by calibration."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pointgap as pg
from pointgap.models.parameter_space import ParameterSpace
from pointgap.models.parameters import Parameter
from pointgap.models.structural.layers import default_priors

import structural_calibration
from support import daily

RANGES = default_priors()


def _assert_alike(ours, theirs, slack):
    """Means and sds agree, within Monte Carlo error and so many sds for the approximation."""
    ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
    for method, statistic in {"mean": np.mean, "sd": np.std}.items():
        error = np.hypot(*(az.mcse(each, method=method) for each in (ours, theirs)))
        assert abs(statistic(ours) - statistic(theirs)) < 4 * error + slack * theirs.std()


@pytest.mark.parametrize("mean", [0.5, 300])
def test_with_spells_alone_it_has_the_posterior_of_the_papers_model(mean):
    counts = pg.simulate(pg.LogGaussianCox(mu0=mean, sigma2=0.3, beta=0.3), (0, 80), seed=1).hide(
        40, 47
    )
    priors = {"mu0": pm.LogNormal.dist(np.log(mean), 1), "sigma2": pm.Gamma.dist(2, 5)}
    priors["beta"] = pm.Uniform.dist(0.05, 1)
    processes = pg.StructuralCox(level=False, noise=False, **priors), pg.LogGaussianCox(**priors)
    fits = [pg.fit(counts, process, seed=1) for process in processes]
    for name in priors:
        _assert_alike(*(np.log(fit.idata["posterior"][name]) for fit in fits), slack=0.05)
    _assert_alike(*(np.log1p(fit.impute(2000).missed.T) for fit in fits), slack=0.05)
    table = pg.compare(dict(zip("ab", fits, strict=True)))
    assert abs(table["elpd_diff"]).max() < 0.5


@pytest.mark.parametrize("name", RANGES)
def test_each_default_priors_quantiles_are_those_of_its_pymc_form(name):
    prior = RANGES[name].dist(None)
    draws = pm.draw(RANGES[name].dist(4000), random_seed=1, mode="FAST_COMPILE")
    own, as_given = (
        ParameterSpace([Parameter(name, given, RANGES[name])]).quantiles[name]
        for given in (None, prior)
    )
    for z in (-2.5, -1, 0.3, 2):
        assert (draws < own(z)).mean() == pytest.approx(stats.norm.cdf(z), abs=0.03)
        assert as_given(z) == pytest.approx(own(z), rel=0.01, abs=1e-4)


def _records(kind):
    rng, rate = np.random.default_rng(5), {"rare": 0.5, "large": 200, "joint": 20}[kind]
    logs = 0.6 * np.sin(np.arange(36) / 2) + (0.3 if kind == "joint" else 0.15) * rng.normal(
        size=36
    )
    counts, other = rng.poisson(rate * np.exp(logs), (2, 36)).astype(float)
    counts[18:24] = np.nan
    if kind != "joint":
        return pg.Counts(daily(counts) if kind == "large" else counts), {}
    counts[5:9] = np.nan, np.nan, np.nan, counts[5:9].sum()
    records = {"a": pg.Counts(counts, backlog=[8]), "b": pg.Counts(other).between(4, 35)}
    return records, {"pooling": "joint"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The sampler may not have converged")  # Their errors are used.
@pytest.mark.parametrize("kind", ["rare", "large", "joint"])
def test_it_agrees_with_nuts_on_the_pymc_model(kind, tmp_path):
    data, options = _records(kind)
    fast = pg.fit(data, pg.StructuralCox(), seed=1, **options)
    draws = 1200 if kind == "joint" else 500
    exact = pg.fit(
        data, pg.StructuralCox(), latent=True, chains=2, draws=draws, tune=300, seed=1, **options
    )
    assert exact.idata["sample_stats"].attrs["sampler"] == "NUTS"
    assert kind != "joint" or "a::spells_loading" in fast.idata["posterior"]
    assert exact.summary()["ess_bulk"].median() > 200
    for name, ours in fast.idata["posterior"].items():
        theirs = exact.idata["posterior"][name].to_numpy()
        last = [x.reshape(*x.shape[:2], -1)[..., -1] for x in (ours.to_numpy(), theirs)]
        _assert_alike(*(np.searchsorted(np.sort(last[1], None), x) for x in last), slack=0.1)
    missed = [
        np.log1p(fit.impute(1000).missed.to_numpy().reshape(1000, -1)) for fit in (fast, exact)
    ]
    for gap in range(len(fast.missed()) - 1 if kind != "joint" else 2):
        _assert_alike(*(each[None, :, gap] for each in missed), slack=0.1)
    exact.save(tmp_path / "fit.nc")
    assert pg.load(tmp_path / "fit.nc").components().equals(exact.components())


@pytest.mark.slow
def test_the_truth_has_a_uniform_rank_with_a_backlog():
    table = structural_calibration.calibrate("backlog", 25)
    assert table["p"].min() * len(table) > 0.01


def test_a_rough_approximation_says_so():
    """After one zero, the level can be anything low and nothing high."""
    process = pg.StructuralCox(mu0=1e4, sigma2=9, beta=1e-4)
    with pytest.warns(pg.PointgapWarning, match="rough for this record"):
        pg.impute(pg.Counts([0, *[None] * 200]), process)


def test_short_chains_say_so():
    with pytest.warns(pg.PointgapWarning, match="raise draws"):
        pg.fit(
            pg.datasets.simulated_calls(), pg.StructuralCox(), draws=20, chains=1, tune=50, seed=1
        )
