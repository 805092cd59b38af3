import pickle

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logsumexp

import pointgap as pg
from pointgap._results.fit import fitted_model
from pointgap.inference.assessment.comparison import loo
from pointgap.inference.assessment.stretches import scored, spread

from support import assert_mean_is, with_spread

EVENTS = pg.simulate(with_spread("gamma", 0.5), (0, 150), seed=2).hide(50, 70)
COUNTS = pg.simulate(pg.LogGaussianCox(mu0=10, sigma2=0.3, beta=0.5), (0, 120), seed=1).hide(40, 49)
CONJUGATE = pg.Renewal("exponential", rate=pm.Gamma.dist(2, 1))


@pytest.fixture(scope="module")
def fits():
    return {
        "gamma": pg.fit(EVENTS, pg.Renewal("gamma"), seed=1),
        "Poisson": pg.fit(EVENTS, CONJUGATE, seed=1),
    }


@pytest.fixture(scope="module")
def cox():
    return pg.fit(COUNTS, pg.LogGaussianCox(), seed=1)


def test_the_true_law_ranks_first(fits):
    table = pg.compare(fits)
    assert list(table.index) == ["gamma", "Poisson"]
    assert table.loc["Poisson", "elpd_diff"] < -3 * table.loc["Poisson", "dse"]
    assert table["pareto_k"].max() < 0.7
    assert table.loc["gamma", "elpd"] == pytest.approx(az.loo(fits["gamma"].idata).elpd, abs=0.01)
    assert [label.get_text() for label in pg.plot_compare(table).get_yticklabels()] == list(fits)


def test_leaving_out_a_stretch_agrees_with_the_exact_refit(fits):
    """Without one stretch the posterior of a Poisson rate is still a gamma."""
    watched = np.diff([0, *np.where(EVENTS.times > 60, EVENTS.times - 20, EVENTS.times), 130])
    ends = np.arange(len(watched)) < len(EVENTS)
    shape, rate = 2 + len(EVENTS) - ends, 1 + 130 - watched
    exact = shape * np.log(rate / (rate + watched)) + ends * np.log(shape / (rate + watched))
    np.testing.assert_allclose(loo(fits["Poisson"]._fitted).elpd_i, exact, atol=0.02)


def test_leaving_out_a_bin_agrees_with_a_real_refit(cox):
    found = loo(cox._fitted)
    for label in (int(found.elpd_i.idxmin()), 0, 50):
        without = COUNTS.hide(label, label)
        draws = (
            pg.fit(without, pg.LogGaussianCox(), seed=2)
            .idata["posterior"]
            .isel(draw=slice(None, None, 20))
        )
        logs = []
        for level, sigma2, beta in zip(
            *(draws[n].values.ravel() for n in ("intercept", "sigma2", "beta")), strict=True
        ):
            process = pg.LogGaussianCox(mu0=np.exp(level), sigma2=sigma2, beta=beta)
            logs.append(
                pg.loglik(COUNTS, process, progressbar=False)
                - pg.loglik(without, process, progressbar=False)
            )
        error = stats.sem(np.exp(logs)) / np.exp(logs).mean()
        assert found.elpd_i.sel(observed_bin=label) == pytest.approx(
            logsumexp(logs) - np.log(len(logs)), abs=5 * error
        )


def test_a_large_fit_has_no_pointwise_group():
    many = pg.simulate(pg.Renewal("exponential", rate=1), (0, 6000), seed=1)
    large = pg.fit(many, pg.Renewal("exponential"), seed=1)
    assert set(large.idata.children) == {"posterior", "sample_stats", "observed_data", "prior"}


def test_a_fit_is_scored_alike_whole_and_in_parts(fits):
    model = fitted_model(fits["gamma"])
    whole, in_parts = loo(model), loo(model, most_held=150_000, draws_if_large=4000)
    assert model.size > 150_000
    for name in ("elpd", "se", "p", "elpd_i", "pareto_k"):
        np.testing.assert_allclose(getattr(in_parts, name), getattr(whole, name))


def test_a_latent_fit_is_scored_with_the_gap_integrated_out(fits):
    fixed = with_spread("gamma", 0.5)
    latent = pg.fit(EVENTS, fixed, latent=True, draws=400, tune=5, chains=2, seed=1)
    assert pg.compare(fits | {"latent": latent}).loc["latent", "elpd"] == pytest.approx(
        pg.loglik(EVENTS, fixed)
    )
    added = pg.add_log_likelihood(latent.idata.copy(), latent.model)
    assert added["log_likelihood"]["events"][0, 0].sum() == pytest.approx(pg.loglik(EVENTS, fixed))


def test_a_latent_cox_model_gets_the_integrated_terms(cox):
    idata = cox.idata.isel(draw=slice(0, 2)).filter(lambda node: node.name == "posterior")
    idata["posterior"]["Gamma"] = ("chain", "draw", "bin"), np.zeros((4, 2, 120))
    pg.add_log_likelihood(idata, pg.build_model(COUNTS, pg.LogGaussianCox(), latent=True))
    np.testing.assert_allclose(
        idata["log_likelihood"]["counts"], cox.idata["log_likelihood"]["counts"][:, :2]
    )


def test_an_unreliable_score_is_warned_of():
    events = pg.Events([*np.linspace(0.1, 1, 8), 14], span=(0, 14.1))
    with pytest.warns(pg.PointgapWarning) as caught:  # noqa: PT031
        fit = pg.fit(events, CONJUGATE, seed=1)
        pg.compare({"a": fit, "b": fit})
    assert any("Pareto k over 0.7, the worst at stretch 8" in str(each.message) for each in caught)


def test_fits_that_cannot_be_compared_are_refused_with_the_reason(fits, cox):
    def beside(events):
        return fits | {"other": pg.fit(events, CONJUGATE, seed=1)}

    for given, cause in [
        (beside(EVENTS.hide(100, 105)), "different data: they differ in their gaps"),
        (beside(pg.Events(EVENTS.times[1:], windows=EVENTS.windows)), "differ in their events"),
        (fits | {"cox": cox}, "a stretch between observed events and 'cox' a bin of 1"),
        (list(fits.values()), "dict of two or more"),
        (fits | {"best": pg.estimate(EVENTS, CONJUGATE)}, r"have \.aic"),
    ]:
        with pytest.raises(pg.DataError, match=cause):
            pg.compare(given)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_finds_the_groups_it_expects(fits, cox):
    for fit, name in ((fits["gamma"], "events"), (cox, "counts")):
        idata = fit.idata
        for group in ("log_likelihood", "posterior_predictive", "prior_predictive"):
            assert idata[group][name].dims == ("chain", "draw", *idata["observed_data"][name].dims)
            assert np.isfinite(idata[group][name]).all()
        assert set(idata["prior"]) == set(idata["posterior"])
        predictive = az.plot_ppc_dist if name == "events" else az.plot_ppc_rootogram
        for plot in (az.plot_trace, az.plot_pair, az.plot_loo_pit, predictive):
            assert plot(idata).viz["figure"].item().axes
    assert_mean_is(fits["Poisson"].idata["prior"]["rate"].values.ravel(), 2)


def test_groups_that_were_not_yet_computed_survive_pickling():
    fit = pg.fit(EVENTS, pg.Renewal("gamma"), seed=1)
    assert "posterior_predictive" in fit.idata
    assert (
        pickle.loads(pickle.dumps(fit))
        .idata["posterior_predictive"]
        .equals(fit.idata["posterior_predictive"])
    )


def test_the_check_passes_right_models_and_names_what_is_wrong(fits, cox):
    assert fits["gamma"].check().ok
    assert repr(check := cox.check()).startswith("Check: passed")
    assert list(check.table.index) == [
        "convergence",
        "PIT",
        "trend",
        "serial dependence",
        "pair correlation",
    ]
    assert check.table.equals(cox.check().table)
    assert repr(fits["Poisson"].check()).startswith("Check: failed on time rescaling\n")
    plain = pg.fit(COUNTS, pg.LogGaussianCox(sigma2=0), seed=1).check()
    assert not plain.table.loc[["PIT", "serial dependence", "pair correlation"], "ok"].any()
    assert "FAILS" in plain.plot()[0].get_title("left")
    ax = plt.subplots()[1]
    assert check.plot(ax) is ax


@pytest.mark.parametrize(
    ("test", "intervals"),
    [
        ("trend", lambda z: np.exp(0.5 * z[:300] + np.linspace(0, 1, 300))),
        ("serial dependence", lambda z: np.exp(0.4 * z[1:] - 0.3 * z[:-1])),
    ],
)
def test_the_check_finds_trend_and_serial_dependence(test, intervals):
    events = pg.Events(np.cumsum(intervals(np.random.default_rng(1).standard_normal(301))))
    with pytest.warns(pg.PointgapWarning, match="depend on those before them"):
        fit = pg.fit(events, pg.Renewal("gamma"), seed=1)
    assert not fit.check().table.loc[test, "ok"]


def test_a_wrong_law_is_not_taken_for_serial_dependence():
    events = pg.Events(np.cumsum(np.random.default_rng(0).gamma(9, 1 / 9, 300)))
    table = pg.fit(events, CONJUGATE, seed=1).check().table
    assert table["ok"].tolist() == [True, False, True, True]


def test_the_check_says_when_it_cannot_judge_and_when_chains_are_short():
    with pytest.warns(pg.PointgapWarning, match="may not have converged"):
        check = pg.fit(
            pg.Events(np.arange(1, 9) ** 1.2, span=(0, 13)), CONJUGATE, draws=30, seed=1
        ).check()
    assert not check.ok
    assert "raise draws" in check.table.loc["convergence", "message"]
    assert check.table.loc["trend", "message"].startswith("Not tested")


def test_the_crps_is_its_definition():
    draws = np.random.default_rng(1).poisson(7, 300)
    expected = np.abs(draws - 9).mean() - np.abs(draws[:, None] - draws).mean() / 2
    assert scored(draws, 9)["crps"] == pytest.approx(expected)


@pytest.mark.parametrize(("length", "n"), [(3, 20), (10, None), (25, 12)])
def test_stretches_lie_in_the_windows_and_those_of_a_fold_apart(length, n):
    windows = np.array([[0.0, 60], [70, 74], [80, 200]])
    starts, folds = spread(windows, length, 1, n, True, np.random.default_rng(1))
    edges = [np.searchsorted(windows.ravel(), x) for x in (starts - 0.5, starts + length + 0.5)]
    assert (edges[0] == edges[1]).all()
    assert (edges[0] % 2 == 1).all()
    assert all((np.diff(starts[folds == fold]) >= 2 * length).all() for fold in folds)


@pytest.mark.parametrize(
    "process", [with_spread("weibull", 1.6), pg.LogGaussianCox(mu0=30, sigma2=0.3, beta=0.2)]
)
def test_backtest_intervals_cover_and_beat_the_average_rate(process):
    record = pg.simulate(process, (0, 2400), seed=1)
    table = pg.backtest(record, process, length=8, n=200, seed=1)
    summary = table.attrs["summary"]
    assert stats.binomtest(round(200 * summary["coverage"]), 200, 0.9).pvalue > 1e-3
    assert summary["baseline_coverage"] < 0.8
    assert summary["crps"] < summary["baseline_crps"]


def test_a_backtest_does_not_use_what_it_hides():
    options = {"length": 10, "n": 1, "seed": 1}
    (row,) = pg.backtest(COUNTS, pg.LogGaussianCox(), **options).itertuples()
    series = COUNTS.to_series()
    assert row.truth == series.loc[row.start : row.end].sum()
    series.loc[row.start : row.end] += 100
    table = pg.backtest(pg.Counts(series), pg.LogGaussianCox(), **options)
    assert table.loc[0, ["truth", "mean", "baseline_mean"]].tolist() == [
        row.truth + 1000,
        row.mean,
        row.baseline_mean,
    ]
    assert "covers 0%" in str(pg.plot_backtest(COUNTS, table).get_legend_handles_labels()[1])


def test_backtests_take_lengths_in_the_users_own_terms():
    calls, process = pg.datasets.simulated_calls(), pg.LogGaussianCox(mu0=10, sigma2=0.1, beta=1)
    table = pg.backtest(calls, process, length="7D", n=3, seed=1)
    assert ((table["end"] - table["start"]).dt.days == 6).all()
    binned, exact = (
        pg.backtest(EVENTS, rival, length=5, n=3, seed=1)
        for rival in (pg.LogGaussianCox(mu0=2, sigma2=0, width=2), with_spread("exponential", 1))
    )
    assert binned[["start", "end", "truth"]].equals(exact[["start", "end", "truth"]])
    assert binned["mean"].tolist() == pytest.approx([5] * 3, abs=4 * np.sqrt(5 / 2000))
    months = pg.Counts(
        pd.Series(9, pd.date_range("2020-01-01", periods=30, freq="MS")), exposure=0.25
    )
    table = pg.backtest(months, pg.LogGaussianCox(mu0=36, sigma2=0), length="3 months", n=2, seed=1)
    assert table["truth"].tolist() == [27, 27]
    assert table["mean"].tolist() == pytest.approx([27, 27], rel=0.03)
    rounded = pg.Events(np.round(EVENTS.times, 1), windows=EVENTS.windows, resolution=0.1)
    for row in pg.backtest(rounded, with_spread("gamma", 0.5), length=5, n=3, seed=1).itertuples():
        assert row.truth == ((rounded.times > row.start) & (rounded.times < row.end)).sum()
    for options, cause in [
        ({"length": 500}, "longest run is 457 bins"),
        ({"length": 2.5}, "whole number"),
        ({"n": 9999}, "different stretches"),
    ]:
        with pytest.raises(pg.DataError, match=cause):
            pg.backtest(calls, process, **options)
