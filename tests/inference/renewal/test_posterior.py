import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numba.core import event
from scipy import stats

import pointgap as pg

import references
from support import assert_converged, assert_mean_is, assert_moments

PAPER_EVENTS = pg.datasets.erlang_example()


def test_the_poisson_posterior_and_its_reconstruction_are_conjugate():
    events = pg.Events(np.linspace(0.3, 4.9, 6), windows=[(0, 5)], span=(0, 25))
    fit = pg.fit(events, pg.Renewal("exponential", rate=pm.Gamma.dist(2, 1)), seed=1)
    assert_converged(fit)
    assert_moments(fit.idata["posterior"]["rate"], 8 / 6, np.sqrt(8) / 6)
    # With the rate's uncertainty the count is negative binomial, of variance 116 and not 27.
    law, missed = stats.nbinom(8, 6 / 26), fit.impute(4000).missed.values[:, 0]
    effective = float(az.ess(fit.idata)["rate"])
    assert missed.mean() == pytest.approx(law.mean(), abs=4 * law.std() / np.sqrt(effective))
    assert missed.var() == pytest.approx(law.var(), rel=4 * np.sqrt(3 / effective))
    assert fit.missed().loc["total", ["lower", "upper"]].tolist() == pytest.approx(
        law.interval(0.9), abs=3
    )


@pytest.fixture(scope="module")
def paper_fit():
    return pg.fit(PAPER_EVENTS, pg.Renewal("gamma"), seed=1)


def test_the_default_posterior_matches_a_grid(paper_fit):
    fit = paper_fit
    assert_converged(fit)
    shapes, rates = np.meshgrid(np.geomspace(0.6, 6, 25), np.geomspace(10, 36, 25))
    loglik = np.vectorize(
        lambda k, r: pg.loglik(
            PAPER_EVENTS, pg.Renewal("gamma", shape=k, rate=k * r), progressbar=False
        )
    )
    prior = (
        stats.invgamma.pdf(shapes, 1, scale=0.5)
        * shapes
        * stats.norm.pdf(np.log(rates), np.log(20), 3)
    )
    weights = prior * np.exp(loglik(shapes, rates))
    for name, values in {"shape": shapes, "event_rate": rates, "rate": shapes * rates}.items():
        mean = np.average(values, weights=weights)
        assert_moments(
            fit.idata["posterior"][name],
            mean,
            np.sqrt(np.average((values - mean) ** 2, weights=weights)),
        )


@pytest.mark.slow
def test_a_discrete_prior_gives_the_erlang_posterior():
    process = pg.Renewal("gamma", shape=pm.DiscreteUniform.dist(1, 4), rate=40)
    fit = pg.fit(PAPER_EVENTS, process, draws=3000, cores=1, seed=1)
    weights = np.exp(
        [references.erlang_loglik(PAPER_EVENTS, k, 40, "stationary") for k in range(1, 5)]
    )
    assert_mean_is(
        fit.idata["posterior"]["shape"].values.ravel()[::10],
        np.average(range(1, 5), weights=weights),
        slack=2e-3,
    )


def test_the_unit_of_time_does_not_change_the_posterior_and_nothing_is_compiled_twice(paper_fit):
    days = paper_fit.summary()
    origin = pd.Timestamp("2024-01-01")
    dated = pg.Events(
        origin + pd.to_timedelta(PAPER_EVENTS.times, "D"),
        windows=[("2024-01-01", "2024-01-01"), ("2024-01-04", "2024-01-04")],
        unit="s",
    )
    with event.install_recorder("numba:compile") as compilations:
        fit = pg.fit(dated, pg.Renewal("gamma"), seed=2)
    assert not compilations.buffer
    assert "time unit: second" in repr(fit.summary())
    for name, per_day in {"shape": 1, "event_rate": 86400}.items():
        difference = fit.summary().loc[name, "mean"] * per_day - days.loc[name, "mean"]
        assert abs(difference) < 4 * np.sqrt(2) * days.loc[name, "mcse_mean"]


@pytest.mark.slow
def test_beats_give_twelve_or_thirteen():
    beats = np.cumsum(np.random.default_rng(1).normal(0.8, 0.03, 37))
    fit = pg.fit(pg.Events(beats).hide(10, 20), pg.Renewal("gamma"), seed=1)
    assert_converged(fit)
    assert set(np.unique(fit.impute(300).missed)) <= {12, 13}


@pytest.mark.filterwarnings("ignore:The sampler may not have converged")
@pytest.mark.slow
def test_exactly_regular_beats_do_not_hang():
    events = pg.Events(np.arange(0.1, 30, 0.8), span=(0, 30)).hide(10, 20)
    with pytest.warns(pg.PointgapWarning, match="all equal"):
        fit = pg.fit(events, pg.Renewal("gamma"), draws=100, tune=150, chains=2, seed=1)
    assert np.unique(fit.impute(50).missed).tolist() == [12]


@pytest.mark.filterwarnings("ignore:The sampler may not have converged")
@pytest.mark.parametrize("times", [[], [1.69]])
def test_no_event_or_one_gives_a_posterior_and_says_the_prior_decides(times):
    events = pg.Events(times, windows=[(0, 10)], span=(0, 20))
    with pytest.warns(pg.PointgapWarning, match="the prior decides"):
        fit = pg.fit(events, pg.Renewal("gamma"), draws=300, seed=1)
    assert fit.idata["posterior"]["event_rate"].median() < 0.2
    assert fit.impute(200).missed.median() <= 1


def test_a_short_run_warns_and_repeats_with_its_seed():
    draws = []
    for seed in (1, 1, 2):
        with pytest.warns(pg.PointgapWarning, match="effective draws"):
            fit = pg.fit(PAPER_EVENTS, pg.Renewal("gamma"), draws=30, tune=100, seed=seed)
        draws.append(
            np.r_[fit.idata["posterior"]["rate"].values.ravel(), fit.impute(5).missed[:, 0]]
        )
    assert (draws[0] == draws[1]).all()
    assert not np.isin(draws[0][:120], draws[2]).any()
    assert len(set(fit.idata["posterior"]["rate"].values[:, -1])) == 4


@pytest.mark.slow
def test_five_events_converge():
    assert_converged(
        pg.fit(pg.Events([1.1, 4, 5.2, 8.9, 9.4], span=(0, 10)), pg.Renewal("weibull"), seed=1)
    )


@pytest.mark.slow
def test_priors_that_exclude_the_record_are_refused_or_reported():
    with pytest.raises(pg.DataError, match="impossible under these priors"):
        pg.fit(PAPER_EVENTS, pg.Renewal("exponential", rate=pm.Uniform.dist(-5, -1)), seed=1)
    in_the_wrong_unit = pg.Events(
        PAPER_EVENTS.times / 60, windows=np.array(PAPER_EVENTS.windows) / 60
    )
    with pytest.warns(pg.PointgapWarning, match="priors conflict.*rate=1200"):
        pg.fit(
            in_the_wrong_unit,
            pg.Renewal("exponential", rate=pm.Gamma.dist(2, 1)),
            draws=500,
            seed=1,
        )
