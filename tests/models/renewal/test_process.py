import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pointgap as pg
from pointgap.models.process import fingerprint

from support import assert_mean_is

LAWS = [
    ("exponential", {"rate": 2}, stats.expon(scale=0.5)),
    ("gamma", {"shape": 0.4, "rate": 2}, stats.gamma(0.4, scale=0.5)),
    ("weibull", {"shape": 3, "scale": 2}, stats.weibull_min(3, scale=2)),
    ("lognormal", {"mu": -1, "sigma": 0.8}, stats.lognorm(0.8, scale=np.exp(-1))),
    ("inverse_gaussian", {"mu": 2, "lam": 3}, stats.invgauss(2 / 3, scale=3)),
]


@pytest.mark.parametrize(("family", "params", "law"), LAWS)
def test_each_family_is_the_law_scipy_knows(family, params, law):
    process = pg.Renewal(family, start="event", **params)
    events = pg.simulate(process, (10, 10 + 5000 * law.mean()), seed=1)
    intervals = np.diff([10, *events.times])
    assert stats.kstest(intervals, law.cdf).pvalue > 1e-3
    expected = law.logpdf(intervals).sum() + law.logsf(events.span[1] - events.times[-1])
    assert pg.loglik(events, process) == pytest.approx(expected, abs=1e-7)
    assert pg.estimate(events, process).params["event_rate"] == pytest.approx(1 / law.mean())


@pytest.mark.parametrize(("family", "params", "law"), LAWS)
def test_a_stationary_start_has_the_long_run_rate_at_once(family, params, law):
    process, rng = pg.Renewal(family, **params), np.random.default_rng(1)
    assert_mean_is(
        [len(pg.simulate(process, (0, law.mean() / 2), seed=rng)) for _ in range(1500)], 0.5
    )


def test_simulated_datetimes_use_the_unit_and_the_zone():
    span = pd.DatetimeIndex(["2024-01-01", "2024-02-01"], tz="Asia/Tokyo")
    events = pg.simulate(pg.Renewal("exponential", rate=10), span, unit="hour", seed=1)
    assert (events.times.tz, events.unit) == (span.tz, "hour")
    assert len(events) == pytest.approx(7440, abs=4 * np.sqrt(7440))


def test_very_bursty_simulations_have_no_ties():
    events = pg.simulate(pg.Renewal("gamma", shape=0.05, rate=0.05), (1.7e9, 1.7e9 + 500), seed=1)
    assert np.diff(events.times).min() > 0


def test_an_enormous_simulation_is_refused():
    with pytest.raises(pg.DataError, match="limit"):
        pg.simulate(pg.Renewal("exponential", rate=1e9), (0, 1e6))


@pytest.mark.parametrize(
    ("family", "arguments", "cause"),
    [
        ("weibul", {}, "Did you mean 'weibull'"),
        ("erlang", {}, "whole shape"),
        ("gamma", {"shap": 2}, "Did you mean 'shape'"),
        ("gamma", {"scale": 2}, "takes shape and rate; a rate is 1 / scale"),
        ("gamma", {"rate": -1}, "rate must be positive"),
        ("gamma", {"rate": np.nan}, "rate must be positive"),
        ("lognormal", {"mu": np.inf}, "mu must be finite"),
        ("gamma", {"rate": "2"}, "must be a number"),
        ("gamma", {"rate": pm.Gamma}, "must be a number"),
        ("gamma", {"rate": pm.Exponential.dist([1, 2])}, "one number"),
        ("gamma", {"start": "stationery"}, "Did you mean 'stationary'"),
    ],
)
def test_bad_processes_name_their_cause(family, arguments, cause):
    with pytest.raises(pg.DataError, match=cause):
        pg.Renewal(family, **arguments)


def test_a_model_variable_is_no_prior():
    with pm.Model(), pytest.raises(pg.DataError, match="model variable 'r'"):
        pg.Renewal("gamma", rate=pm.Exponential("r", 1))


def test_priors_share_a_compiled_model_only_if_equal():
    same = [fingerprint(pm.Gamma.dist(2, 3)) for _ in range(2)]
    others = [pm.Gamma.dist(3, 2), pm.Gamma.dist(2, 3.0001), pm.Weibull.dist(2, 3)]
    assert same[0] == same[1]
    assert len({same[0], *map(fingerprint, others)}) == 4


def test_a_process_shows_its_priors():
    assert "LogNormal(0, 2)" in repr(pg.Renewal("gamma", shape=pm.LogNormal.dist(0, 2)))
