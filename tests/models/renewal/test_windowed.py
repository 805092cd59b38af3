import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pointgap as pg

import references
from support import MIXTURE_CASE, PAPER, record_of


def _loglik(dist, events, **arguments):
    with pm.Model() as model:
        pg.WindowedRenewal("events", dist, observed=events, **arguments)
    with np.errstate(all="ignore"):
        return model.compile_logp(mode="FAST_COMPILE")({})


@np.errstate(all="ignore")
def test_the_reference_mixture_and_its_gradient():
    events, params = record_of(MIXTURE_CASE), MIXTURE_CASE["params"]
    with pm.Model() as model:
        x = pm.Flat("x", shape=3, initval=np.array([0.5, 5, 1]))
        dist = pm.Mixture.dist([x[0], 1 - x[0]], pm.Exponential.dist(x[1:]))
        pg.WindowedRenewal("events", dist, observed=events)
    function = model.compile_fn([model.logp(), model.dlogp()], mode="FAST_COMPILE")
    point = np.array([params["weights"][0], *params["rates"]])
    value, gradient = function({"x": point})
    assert value == pytest.approx(MIXTURE_CASE["loglik"], abs=MIXTURE_CASE["tolerance"])

    def exact(x):
        return references.exponential_mixture_loglik(events, [x[0], 1 - x[0]], x[1:], "stationary")

    slopes = [(exact(point + step) - exact(point - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-5)
    for x in ([0.99, 1e4, 0.2], [0.05, 3, 2], [0.5, 300, 1e-3]):
        assert function({"x": np.array(x)})[0] == pytest.approx(exact(x), abs=5e-6)


@pytest.mark.parametrize(
    ("dist", "process"),
    [
        (pm.Gamma.dist(0.3, 5), pg.Renewal("gamma", shape=0.3, rate=5)),
        (pm.Weibull.dist(4, 0.07), pg.Renewal("weibull", shape=4, scale=0.07)),
        (pm.LogNormal.dist(-3, 2), pg.Renewal("lognormal", mu=-3, sigma=2)),
        (pm.Wald.dist(mu=0.05, lam=0.1), pg.Renewal("inverse_gaussian", mu=0.05, lam=0.1)),
    ],
)
def test_pymc_distributions_match_our_own_laws(dist, process):
    events = pg.datasets.erlang_example()
    assert _loglik(dist, events) == pytest.approx(pg.loglik(events, process), abs=1e-6)


@pytest.mark.slow
def test_survival_is_right_where_pymcs_own_underflows():
    events = pg.Events([], span=(0, 60))
    assert _loglik(pm.Gamma.dist(2, 1), events, start="event") == pytest.approx(np.log(61) - 60)


@pytest.mark.slow
def test_a_narrow_mixture_keeps_its_rhythm():
    dist = pm.Mixture.dist([0.9, 0.1], pm.LogNormal.dist(np.log([1, 2]), [0.02, 0.01]))
    parts = [stats.Normal(mu=0, sigma=0.02), stats.Normal(mu=np.log(2), sigma=0.01)]
    law = stats.Mixture([stats.exp(part) for part in parts], weights=[0.9, 0.1])

    class Scipy:
        pdf, sf = staticmethod(lambda t: law.pdf(np.maximum(t, 1e-9))), staticmethod(law.ccdf)

    events = pg.Events([1, 12.1], span=(0, 12.5), gaps=[(1.5, 11.5)])
    expected = references.volterra_loglik(events, Scipy, "event", step=0.02)
    assert _loglik(dist, events, start="event") == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_a_dead_time_has_its_closed_form():
    dead, rate, events = 0.3, 2.0, pg.Events([0, 2], gaps=[(0.2, 1.8)])
    expected = np.log(sum(stats.gamma.pdf(2 - n * dead, n, scale=1 / rate) for n in range(1, 7)))
    dist = pm.Truncated.dist(pm.Exponential.dist(rate), lower=dead)
    assert _loglik(dist, events, tolerance=1e-4) == pytest.approx(expected, abs=1e-4)


def test_an_infinite_mean_needs_an_event_to_start_from():
    events, dist = pg.Events([1, 5], span=(0, 9)), pm.HalfCauchy.dist(1)
    with pytest.raises(pg.DataError, match="infinite mean"):
        _loglik(dist, events)
    expected = stats.halfcauchy.logpdf([1, 4]).sum() + stats.halfcauchy.logsf(4)
    assert _loglik(dist, events, start="event") == pytest.approx(expected)


def test_a_heavy_tail_with_a_finite_mean_is_stationary():
    law = stats.pareto(1.3, scale=0.5)
    expected = law.logsf(1) - np.log(law.mean()) + law.logpdf(4) + law.logsf(4)
    assert _loglik(pm.Pareto.dist(1.3, 0.5), pg.Events([1, 5], span=(0, 9))) == pytest.approx(
        expected, abs=1e-6
    )


@pytest.mark.parametrize(
    ("dist", "cause"),
    [
        (pm.Normal.dist(0.05, 0.05), "no probability to negative"),
        (pm.Poisson.dist(3), "continuous"),
        (pm.Gamma.dist([1, 2], 1), "one interval"),
        ("gamma", r"\.dist\(\)"),
    ],
)
def test_unusable_laws_are_refused(dist, cause):
    with pytest.raises(pg.DataError, match=cause):
        _loglik(dist, pg.datasets.erlang_example())


@pytest.mark.slow
def test_sampling_with_nutpie_and_pointwise_terms():
    events, exact = pg.datasets.erlang_example(), PAPER["renewal_example"]["exact"]
    with pm.Model():
        rate = pm.LogNormal("rate", 3.7, 2)
        pg.WindowedRenewal("events", pm.Gamma.dist(2, rate), observed=events, start="event")
        idata = pm.sample(500, tune=300, chains=2, nuts_sampler="nutpie", random_seed=1, quiet=True)
        pm.compute_log_likelihood(idata, progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"})
    summary = az.summary(idata, round_to="none").loc["rate"]
    assert summary["mean"] == pytest.approx(exact["mle_rate"], abs=4 * summary["mcse_mean"])
    assert summary["sd"] == pytest.approx(
        np.sqrt(exact["inverse_fisher"]), abs=4 * summary["mcse_sd"]
    )
    terms, first = idata["log_likelihood"]["events"], float(idata["posterior"]["rate"][0, 0])
    assert terms.sizes["events_stretch"] == len(events) + 1
    process = pg.Renewal("gamma", shape=2, rate=first, start="event")
    assert terms[0, 0].sum() == pytest.approx(pg.loglik(events, process))
