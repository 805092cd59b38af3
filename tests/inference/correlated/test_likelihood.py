"""The density of correlated intervals, against SciPy's laws and the renewal references."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg, stats
from statsmodels.tsa.arima_process import arma_acf
from statsmodels.tsa.stattools import levinson_durbin_pacf

import pointgap as pg
from pointgap.inference.correlated.estimation import loglik_with_error
from pointgap.inference.processes import bind
from pointgap.models.correlated.process import law_at
from pointgap.models.correlated.scores import SCORES
from pointgap.models.markov.graph import HIDDEN, unpadded
from pointgap.models.renewal.laws import LAWS

from support import CASES, assert_mean_is, record_of

SCIPY = {
    "exponential": lambda rate: stats.expon(scale=1 / rate),
    "gamma": lambda shape, rate: stats.gamma(shape, scale=1 / rate),
    "weibull": lambda shape, scale: stats.weibull_min(shape, scale=scale),
    "lognormal": lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
    "inverse_gaussian": lambda mu, lam: stats.invgauss(mu / lam, scale=lam),
}


def _correlations(pacf, size):
    return linalg.toeplitz(arma_acf(np.r_[1, -levinson_durbin_pacf(np.r_[1, pacf])[0]], [1], size))


def _by_copula(law, pacf, intervals):
    z = stats.norm.ppf(law.cdf(intervals))
    joint = stats.multivariate_normal.logpdf(z, cov=_correlations(pacf, len(z)))
    return joint + np.sum(law.logpdf(intervals) - stats.norm.logpdf(z))


@given(
    st.sampled_from(list(SCORES)),
    st.floats(0.01, 1.3),
    st.floats(-10, 10),
    st.lists(st.floats(-0.8, 0.8), min_size=1, max_size=4),
)
def test_whole_intervals_have_the_density_of_a_gaussian_copula(family, spread, log_unit, pacf):
    params = LAWS[family].at(np.exp(log_unit), spread, {})
    law, rng = SCIPY[family](**params), np.random.default_rng(0)
    z = np.linalg.cholesky(_correlations(pacf, 12)) @ rng.normal(size=12)
    times = np.r_[0, np.cumsum(law.ppf(stats.norm.cdf(z)))]
    ours = pg.loglik(pg.Events(times), pg.CorrelatedIntervals(family, pacf=pacf, **params))
    assert ours == pytest.approx(_by_copula(law, pacf, np.diff(times)), abs=1e-3)


@pytest.mark.parametrize("end", ["start", "end"])
def test_an_open_end_is_integrated_out(end):
    law, pacf, times = SCIPY["gamma"](6, 5), [0.7, -0.4], np.cumsum([0.9, 1.4, 1.7, 1.1, 0.8])
    process = pg.CorrelatedIntervals("gamma", shape=6, rate=5, pacf=pacf)
    # An event on the start of a stationary span has the density 1 / mean.
    span = (0, times[-1]) if end == "start" else (times[0], times[-1] + 0.9)

    def density(x):
        around = np.r_[x, np.diff(times)] if end == "start" else np.r_[np.diff(times), x]
        return np.exp(_by_copula(law, pacf, around)) / law.mean()

    exact = np.log(integrate.quad(density, 0.9, 7)[0])
    assert pg.loglik(pg.Events(times, span=span), process) == pytest.approx(exact, abs=2e-3)


@pytest.mark.parametrize("case", CASES)
def test_with_no_correlation_it_meets_the_renewal_references(case):
    events, law = record_of(case), {"start": case["start"], **case["params"]}
    exact = pg.loglik(events, pg.CorrelatedIntervals(case["family"], 0, **law))
    assert exact == pytest.approx(case["loglik"], abs=case["tolerance"])
    # A pacf of zeros takes the particles' road.
    process = pg.CorrelatedIntervals(case["family"], pacf=[0, 0], **law)
    value, error = loglik_with_error(bind(events, process).model, law_at(process, {}), 1e5)
    assert value == pytest.approx(case["loglik"], abs=5 * error + 1e-4)
    if case["expected_missed"] < 20 and events.gaps:
        missed = pg.impute(events, process, 200, seed=1).missed.sum("gap")
        assert_mean_is(missed, case["expected_missed"], slack=0.01)


def test_simulated_intervals_have_the_law_and_the_correlations():
    process = pg.CorrelatedIntervals("weibull", shape=3, scale=1, pacf=[0.6, -0.5])
    intervals = np.diff(pg.simulate(process, (0, 40_000), seed=1).times)
    z = stats.norm.ppf(SCIPY["weibull"](3, 1).cdf(intervals))
    products = [np.mean(z[lag:] * z[: len(z) - lag]) for lag in range(4)]
    np.testing.assert_allclose(
        [z.mean(), *products], [0, *_correlations([0.6, -0.5], 4)[0]], atol=0.04
    )


@pytest.mark.parametrize("family", SCORES)
def test_the_pymc_model_has_the_density_of_the_completed_record(family):
    params, pacf = LAWS[family].at(1.0, 0.3, {}), [0.6, -0.3]
    truth = pg.CorrelatedIntervals(family, pacf=pacf, **params)
    events = pg.simulate(truth, (0, 20), seed=1).hide(0, 2).hide(8, 12)
    prior = pm.Uniform.dist(-1, 1)
    model = pg.build_model(events, pg.CorrelatedIntervals(family, 2, pacf=prior, **params))
    point = {
        HIDDEN: model[HIDDEN].owner.inputs[2].eval(mode="FAST_COMPILE"),
        "pacf_interval__": 2 * np.arctanh(pacf),
        "time_before_log__": np.log(0.3),
        "time_after_log__": np.log(0.4),
    }
    times = np.sort([-0.3, *events.times, *unpadded(point[HIDDEN]), 20.4])
    law, logp = SCIPY[family](**params), model.logp([model["events"]])
    ours = model.compile_fn(logp, inputs=model.value_vars, mode="FAST_COMPILE")(point)
    assert len(times) > len(events) + 4
    assert ours == pytest.approx(_by_copula(law, pacf, np.diff(times)) - np.log(law.mean()))
