"""Correlated intervals through each verb, and the warning of a fit that ignores them."""

import json
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.signal import lfilter

import pointgap as pg
from pointgap._cli.main import main
from pointgap._results.fit import fitted_model
from pointgap.inference.assessment.serial import warn_of_serial_dependence
from pointgap.inference.correlated.candidates import candidates
from pointgap.observations.errors import holding_warnings

from choice_study import KINDS, record_and_truth
from support import assert_mean_is

SHORT = {"draws": 150, "tune": 60, "chains": 2, "seed": 1}
HEART = pg.CorrelatedIntervals(mu=-0.2, sigma=0.06, pacf=[0.8, -0.4])
BEATS = pg.simulate(HEART, (0, 160), seed=1).hide(40, 46).hide(100, 104)


def _rough_fit(data, process=None, **options):
    with holding_warnings():  # Its chains are short.
        return pg.fit(data, process, **SHORT | options)


def _rmssd(times):
    return np.sqrt(np.mean(np.diff(times, 2) ** 2))


def _filled_rmssd(fit):
    filled = fit.impute(100)
    return np.quantile([_rmssd(filled.completed(j).times) for j in range(100)], [0.05, 0.5, 0.95])


@pytest.fixture(scope="module")
def fit():
    return _rough_fit(BEATS, pg.CorrelatedIntervals())


@pytest.mark.slow
def test_autoregressive_beats_with_forty_dropouts_are_covered():
    times = np.cumsum(
        0.75 + lfilter([1], [1, -0.9], np.random.default_rng(1).normal(0, 0.02, 3000))
    )
    gaps = np.add.outer(np.linspace(30, times[-1] - 40, 40), [0, 12])
    truth = np.diff(np.searchsorted(times, gaps)).ravel()
    fit = _rough_fit(pg.Events(times[np.searchsorted(gaps.ravel(), times) % 2 == 0], gaps=gaps))
    missed, (lower, median, upper) = fit.missed().iloc[:-1], _filled_rmssd(fit)
    assert isinstance(fit.process, pg.CorrelatedIntervals)
    assert np.sum((missed["lower"] <= truth) & (truth <= missed["upper"])) >= 33
    assert lower < _rmssd(times) < upper
    assert median == pytest.approx(_rmssd(times), rel=0.05)


@pytest.mark.slow
def test_real_beats_with_a_fifth_hidden_keep_their_variability():
    if not (folder := os.environ.get("POINTGAP_SCOREBOARD")):
        pytest.skip("the scoreboard is needed: set POINTGAP_SCOREBOARD to its folder")
    seen = whole = pg.Events(pd.read_csv(Path(folder) / "events/heartbeats.csv")["time"])
    for start in range(8, 120, 20):
        seen = seen.hide(start, start + 4)
    assert _filled_rmssd(_rough_fit(seen))[1] == pytest.approx(_rmssd(whole.times), rel=0.1)


@pytest.mark.parametrize("kind", ["Poisson", "regular", "bursty", "cascades", "drifting events"])
def test_the_choice_does_not_even_try_it_on_other_processes(kind):
    assert not any(list(candidates(record_and_truth(kind, seed)[0])) for seed in range(5))


def test_the_choice_takes_it_at_its_order_unless_most_is_hidden():
    events = record_and_truth("correlated", 0)[0]
    process = pg.choose(events, seed=1).process
    assert (type(process), process.order) == (pg.CorrelatedIntervals, KINDS["correlated"][2].order)
    (offered,) = candidates(events.hide(40, 280))
    assert "hid too much" in offered.objection


def test_a_fit_finds_the_order_and_passes_its_check_where_a_renewal_fit_warns(fit):
    assert "order 2" in repr(fit)
    assert fit.check().table["ok"].iloc[1:].all()
    warn_of_serial_dependence(fitted_model(fit))
    renewal = _rough_fit(BEATS, pg.Renewal("lognormal"))
    with pytest.warns(pg.PointgapWarning, match="at lag 1.*pg.CorrelatedIntervals"):
        warn_of_serial_dependence(fitted_model(renewal))
    table = pg.compare({"renewal": renewal, "correlated": fit})
    assert table.index[0] == "correlated"
    # Leaving out costs about one for each of the four parameters.
    best = pg.estimate(BEATS, fit.process, seed=1, draws=400).loglik
    assert table["elpd"].iloc[0] == pytest.approx(best - 4, abs=2)


def test_too_low_an_order_fails_the_check():
    events = pg.simulate(pg.CorrelatedIntervals(mu=0, sigma=0.1, pacf=[0, 0.7]), (0, 200), seed=1)
    table = _rough_fit(events, pg.CorrelatedIntervals(order=1)).check().table
    assert "higher order" in table.loc["serial dependence", "message"]


def test_a_saved_fit_comes_back_with_its_fills_and_groups(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = pg.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit)
    pd.testing.assert_frame_equal(loaded.missed(), fit.missed())
    pd.testing.assert_frame_equal(loaded.impute(5).to_frame(), fit.impute(5).to_frame())
    replicated = loaded.idata["posterior_predictive"]["events"].mean(("chain", "draw"))
    observed = loaded.idata["observed_data"]["events"]
    assert np.median(np.abs(replicated - observed)) < 0.03
    np.testing.assert_allclose(replicated[observed > 2], observed[observed > 2], atol=0.8)


def test_the_same_draws_forecast_a_longer_span(fit):
    counts = fit.forecast(960, 200).missed.sum("gap").to_numpy()
    rate = fit.idata["posterior"]["event_rate"].mean().item()
    assert_mean_is(counts, (960 - BEATS.span[1]) * rate, slack=0.5)


def test_the_unit_of_time_changes_nothing():
    seen = pg.Events(1000 * BEATS.times, windows=1000 * np.array(BEATS.windows))
    ours, theirs = (
        _rough_fit(each, pg.CorrelatedIntervals("weibull"), draws=20, tune=8)
        for each in (BEATS, seen)
    )
    pd.testing.assert_series_equal(ours.missed()["mean"], theirs.missed()["mean"], atol=0.2)
    scales = [each.summary().loc["scale", "mean"] for each in (ours, theirs)]
    assert scales[1] == pytest.approx(1000 * scales[0], rel=0.01)


def test_with_order_0_a_fit_is_the_renewal_one():
    processes = pg.CorrelatedIntervals("gamma", 0), pg.Renewal("gamma")
    pd.testing.assert_frame_equal(*(_rough_fit(BEATS, each).summary() for each in processes))


def test_it_backtests_and_has_a_name_on_the_command_line(tmp_path, capsys):
    table = pg.backtest(BEATS, HEART, n=4, length=3, seed=1)
    assert table.attrs["summary"]["crps"] < table.attrs["summary"]["baseline_crps"] / 2
    pd.Series(BEATS.times, name="time").to_csv(tmp_path / "beats.csv", index=False)
    words = ["--gap", "40", "46", "--gap", "100", "104", "--draws", "20", "--seed", "1", "--json"]
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        assert main(["fill", str(tmp_path / "beats.csv"), "--model", "correlated", *words]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["process"] == "CorrelatedIntervals"
    assert result["total"]["mean"] == pytest.approx(10 / np.exp(-0.2), abs=1.5)


def test_a_silence_that_the_process_cannot_give_warns_or_is_refused():
    times = np.r_[0.8 * np.arange(10), 20 + 0.8 * np.arange(10)]
    with pytest.warns(pg.PointgapWarning, match="around gap 0 is very unlikely"):
        pg.impute(pg.Events(times, gaps=[(7.5, 18.5)]), HEART, 1, seed=1)
    with pytest.raises(pg.DataError, match="as good as impossible"):
        pg.impute(pg.Events(times, gaps=[(15, 19.5)]), HEART, 1, seed=1)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"family": "normal"}, "lognormal"),
        ({"rho": 0.5}, "pacf"),
        ({"pacf": [0.5, 1]}, "between -1 and 1"),
        ({"pacf": "high"}, "between -1 and 1"),
        ({"pacf": [np.nan]}, "between -1 and 1"),
        ({"pacf": [0.5], "order": 2}, "length 1"),
        ({"pacf": pm.Uniform.dist(-1, 1), "order": 0}, "no pacf"),
        ({"order": 1.5}, "whole number"),
        ({"order": 500}, "at most 50"),
        ({"sigma": -1}, "positive"),
    ],
)
def test_bad_arguments_are_refused(arguments, cause):
    with pytest.raises(pg.DataError, match=cause):
        pg.CorrelatedIntervals(**arguments)


@pytest.mark.parametrize(
    ("verb", "cause"),
    [
        (lambda: pg.loglik(pg.Events([1, 2, 2, 4], resolution=1), HEART), "both at 2"),
        (lambda: pg.fit(pg.Events(np.arange(50.0)), pg.CorrelatedIntervals()), "all equal"),
        (lambda: pg.estimate(pg.Events([1, 2, 4]), pg.CorrelatedIntervals()), "with priors"),
        (lambda: pg.fit({"a": BEATS, "b": BEATS}, pg.CorrelatedIntervals()), "fit_many"),
        (lambda: pg.papangelou(BEATS, HEART, 42), "compare pg.loglik"),
        (lambda: pg.conditional_logpdf(BEATS, HEART, [42]), "compare pg.loglik"),
        (lambda: pg.loglik(BEATS.bin(5), HEART), "times of the events"),
        (lambda: pg.simulate(HEART, (0, 1e12)), "past the limit"),
    ],
)
def test_what_it_cannot_do_is_refused_with_a_remedy(verb, cause):
    with pytest.raises(pg.DataError, match=cause):
        verb()
