import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats

import pointgap as pg

import references
from support import assert_converged, assert_moments

STRAUSS = pg.Pairwise("strauss", radius=0.5)


def _hard_core(beta=None):
    return pg.Pairwise("hard_core", radius=0.5, beta=beta)


@pytest.fixture(scope="module")
def rods():
    return pg.simulate(_hard_core(3), (0, 30), seed=1).hide(8, 13).hide(20, 25)


def _exact(events, beta):
    return pg.loglik(events, _hard_core(beta), progressbar=False)


def test_the_hard_core_estimate_is_the_exact_maximum(rods):
    best = optimize.minimize_scalar(lambda beta: -_exact(rods, beta), bounds=(1, 20)).x
    curvature = (
        2 * _exact(rods, best) - _exact(rods, best + 0.01) - _exact(rods, best - 0.01)
    ) / 1e-4
    found = pg.estimate(rods, _hard_core(), draws=10_000, seed=1)
    assert found.params["beta"] == pytest.approx(best, abs=4 * found.mc_error["beta"])
    assert found.stderr["beta"] == pytest.approx(curvature**-0.5, rel=4 * np.sqrt(2 / 10_000))
    assert found.loglik == _exact(rods, found.params["beta"])


def test_no_close_pair_gives_gamma_zero_and_says_so(rods):
    with pytest.warns(pg.PointgapWarning, match="gamma = 0"):
        found = pg.estimate(rods, STRAUSS, draws=1000, seed=1)
    assert found.params["gamma"] == 0
    assert np.isnan(found.stderr["gamma"])


def test_clustered_events_put_gamma_at_its_bound():
    events = pg.simulate(pg.Renewal("gamma", shape=0.3, rate=0.3), (0, 60), seed=1)
    with pytest.warns(pg.PointgapWarning, match="bound gamma = 1"):
        found = pg.estimate(events, STRAUSS, draws=1000, seed=1)
    assert found.params["beta"] == pytest.approx(len(events) / 60, abs=4 * found.mc_error["beta"])


@pytest.mark.slow
def test_the_exchange_algorithm_gives_the_exact_posterior():
    """The likelihood on a grid comes from one set of Poisson draws, reweighted."""
    events = pg.Events([0.2, 0.55, 1.6, 3.5, 4.4], windows=[(0, 2), (3.3, 5)])
    betas, gammas = np.meshgrid(np.linspace(0.02, 6, 60), (np.arange(30) + 0.5) / 30)

    def normaliser(seen, gaps):
        fills, weights = references.pairwise_fills(
            seen, gaps, np.ones_like, lambda d: 1, 0.5, 1.5, 200_000
        )
        complete = np.hstack([fills, np.tile(seen, (len(fills), 1))])
        pairs = np.rint(
            np.log2(references.pairwise_weight(complete, np.ones_like, lambda d: 2.0, 0.5))
        )
        kinds, kind = np.unique(
            np.isfinite(complete).sum(axis=1) * 1000 + pairs, return_inverse=True
        )
        return (
            betas[..., None] ** (kinds // 1000) * gammas[..., None] ** (kinds % 1000)
        ) @ np.bincount(kind, weights)

    posterior = normaliser(events.times, events.gaps) / normaliser([], [(0, 5)])
    posterior *= stats.gamma.pdf(betas, 6, scale=1 / 4)
    process = pg.Pairwise("strauss", radius=0.5, beta=pm.Gamma.dist(6, 4))
    fit = pg.fit(events, process, draws=2000, tune=200, chains=2, seed=1)
    for name, values in {"beta": betas, "gamma": gammas}.items():
        mean = np.average(values, weights=posterior)
        assert_moments(
            fit.idata["posterior"][name],
            mean,
            np.average((values - mean) ** 2, weights=posterior) ** 0.5,
        )
    missed = fit.idata["posterior"]["missed"].values[..., 0]
    assert fit.missed().loc["total", "mean"] == pytest.approx(
        missed.mean(), abs=4 * np.sqrt(2 / 4000) * missed.std()
    )
    assert fit.impute(5).completed(0).gaps == []
    with pytest.raises(NotImplementedError, match="unknown normalising constant"):
        fit.model.compile_logp(mode="FAST_COMPILE")(fit.model.initial_point())


@pytest.mark.slow
def test_strauss_parameters_are_recovered_with_a_third_hidden():
    truth = {"beta": 2.0, "gamma": 0.4}
    events = (
        pg.simulate(pg.Pairwise("strauss", radius=0.5, **truth), (0, 240), seed=2)
        .hide(40, 80)
        .hide(160, 200)
    )
    found = pg.estimate(events, STRAUSS, draws=2000, seed=1)
    fit = pg.fit(events, STRAUSS, tune=300, seed=1)
    assert_converged(fit)
    summary = fit.summary()
    for name, value in truth.items():
        assert found.params[name] == pytest.approx(value, abs=3 * found.stderr[name])
        assert summary.loc[name, "mean"] == pytest.approx(value, abs=3 * summary.loc[name, "sd"])
        assert found.stderr[name] < 0.25 * value
        assert summary.loc[name, "sd"] == pytest.approx(found.stderr[name], rel=0.3)


@pytest.mark.filterwarnings("ignore:The sampler may not have converged")
def test_a_prior_in_the_wrong_unit_is_warned_of(rods):
    with pytest.warns(pg.PointgapWarning, match="conflict with the record"):
        pg.fit(rods, _hard_core(pm.LogNormal.dist(-5, 0.1)), draws=50, tune=50, chains=1, seed=1)
