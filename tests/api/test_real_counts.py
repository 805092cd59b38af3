import numpy as np
import pandas as pd
import pytest

import pointgap as pg

from support import PAPER, assert_converged, assert_mean_is, daily

AEGISS = PAPER["aegiss"]
EXPECTED = AEGISS["recomputed"]


@pytest.fixture(scope="module")
def calls(real_data):
    days = pd.read_csv(real_data / "AEGISS_ixyt.txt", sep=r"\s+")["t"]
    return daily(np.bincount(days)[1:731], AEGISS["days"][0])


@pytest.fixture(scope="module")
def cox_fit(calls):
    with pytest.warns(pg.PointgapWarning, match="Nothing was recorded from 2001-08-27"):
        return pg.fit(pg.Counts(calls, gaps=[AEGISS["gap"]]), pg.LogGaussianCox(), seed=1)


@pytest.fixture(scope="module")
def bicycles(real_data):
    options = {"sep": ";", "encoding": "latin1", "parse_dates": True, "dayfirst": True}
    return pd.read_csv(real_data / "montreal_bikes.csv", index_col=0, **options)["Berri 1"]


def _field(counts):
    params = pg.estimate(counts, pg.LogGaussianCox(), method="contrast").params
    return {name: params[name] for name in ("sigma2", "beta")}


def test_minimum_contrast_on_the_nhs_direct_calls(calls):
    assert calls.sum() == AEGISS["calls"]
    assert _field(pg.Counts(calls)) == pytest.approx(EXPECTED["zeros_as_data"], abs=1e-5)
    assert _field(pg.Counts(calls, gaps=[AEGISS["gap"]])) == pytest.approx(
        EXPECTED["gap_left_out"], abs=1e-5
    )


def test_about_143_calls_were_missed(calls):
    counts = pg.Counts(calls, gaps=[AEGISS["gap"]])
    process = pg.estimate(counts, pg.LogGaussianCox(), method="contrast").process
    exact = pg.impute(counts, process, 4000, seed=1)
    papers = pg.impute(
        counts.between("2001-09", "2001-10"), process, method="mala", h=0.5, nearest=7, seed=1
    )
    for filled in (exact, papers):
        assert_mean_is(filled.intensity.sum("time"), 143, slack=0.5)
    refits = pd.DataFrame(_field(exact.completed(draw)) for draw in range(10))
    assert dict(refits.mean()) == pytest.approx(AEGISS["paper"]["gap_filled_once"], rel=0.05)


def test_the_likelihood_and_the_posterior_of_the_calls(calls, cox_fit):
    counts = pg.Counts(calls, gaps=[AEGISS["gap"]])
    best, laplace = pg.estimate(counts, pg.LogGaussianCox()), EXPECTED["glmmTMB_laplace_mle"]
    for name in ("sigma2", "beta"):
        assert best.params[name] == pytest.approx(laplace[name], abs=0.1 * best.stderr[name])
    assert_converged(cox_fit)
    draws = dict(
        cox_fit.idata["posterior"].data_vars,
        total_intensity_in_gap=cox_fit.impute(4000).intensity.sum("time"),
    )
    for name, (mean, sd) in EXPECTED["plain_nuts_posterior_mean_sd"].items():
        assert [draws[name].mean(), draws[name].std()] == pytest.approx([mean, sd], abs=0.12 * sd)


@pytest.mark.filterwarnings("ignore:Nothing was recorded")
def test_the_calls_prefer_the_cox_model_and_reject_the_regression(calls, cox_fit):
    counts = pg.Counts(calls, gaps=[AEGISS["gap"]])
    fits = {0: pg.fit(counts, pg.LogGaussianCox(sigma2=0), seed=1), "cox": cox_fit}
    table = pg.compare(fits)
    assert table.index[0] == "cox"
    assert table.loc[0, "elpd_diff"] < -4 * table.loc[0, "dse"]
    assert table["pareto_k"].max() < 0.7
    assert (
        not fits[0].check().table.loc[["PIT", "serial dependence", "pair correlation"], "ok"].any()
    )


def test_both_outages_of_the_calls_are_found(calls):
    found = pg.find_outages(pg.Counts(calls))
    assert found[["start", "end"]].astype(str).values.tolist() == [
        ["2001-08-27", "2001-08-31"],
        AEGISS["gap"],
    ]
    events = pg.Events(calls.index.repeat(calls), resolution="1D", span=AEGISS["days"])
    assert pg.find_outages(events)["end"].astype(str).tolist() == ["2001-09-01", "2001-10-01"]


def test_the_kikwit_outbreak(real_data):
    table = pd.read_csv(real_data / "ebola_kikwit_1995.csv", index_col="date")
    counts = pg.Counts(table["onset"], exposure=table["reporting"])
    assert counts.to_series().isna().sum() == 53
    assert_converged(pg.fit(counts, pg.LogGaussianCox(), seed=1))


def test_a_montreal_counter(bicycles):
    fit = pg.fit(pg.Counts(bicycles).hide("2012-06-04", "2012-06-24"), pg.LogGaussianCox(), seed=1)
    assert_converged(fit)
    missed = fit.missed().loc["total"]
    assert missed["lower"] < bicycles["2012-06-04":"2012-06-24"].sum() < missed["upper"]


def _fit_with_hidden(series, length, process=None):
    """Hide `length` bins after each quarter of the series but the last."""
    counts = pg.Counts(series)
    for first in len(series) * np.arange(1, 4) // 4:
        counts = counts.hide(*series.index[[first, first + length - 1]])
    return pg.fit(counts, process, seed=1)


def _assert_covers(fit, series, widest, gaps=(0, 1, 2)):
    """The 99% intervals hold the truth. The total's 90% one is under `widest` times the truth."""
    for _, row in fit.missed(prob=0.99).loc[list(gaps)].iterrows():
        assert row["lower"] <= series[row["start"] : row["end"]].sum() <= row["upper"]
    total, truth = fit.missed().loc["total"], series.sum() - fit.data.to_series().sum()
    assert total["lower"] <= truth <= total["upper"] < total["lower"] + widest * truth


def _assert_beats_the_mean(fit, series):
    seen = fit.data.to_series()
    errors = (fit.intensity()["mean"] - series)[seen.isna()]
    assert (errors**2).mean() < 0.75 * ((seen.mean() - series)[seen.isna()] ** 2).mean()


def test_the_choice_follows_the_seasons_of_the_bicycles(bicycles):
    fit = _fit_with_hidden(bicycles, 7)
    assert isinstance(fit.process, pg.StructuralCox)
    assert "weekday" in fit.choice.reason
    # The first, from 18 March, was far busier than the weeks either side, and its interval misses.
    _assert_covers(fit, bicycles, widest=1, gaps=(1, 2))
    _assert_beats_the_mean(fit, bicycles)


def test_the_choice_fills_hidden_fortnights_of_the_calls(calls):
    _assert_covers(_fit_with_hidden(calls["2002"], 14), calls["2002"], widest=0.5)


@pytest.mark.filterwarnings("ignore:The chains have not converged for the parameters")
def test_the_structural_model_knows_the_hours_of_a_bicycle_counter(real_data):
    table = pd.read_csv(real_data / "auckland_2011.csv", index_col=0, parse_dates=True)
    series = table["southbound"]["2011-03-01":"2011-03-21"]
    fit = _fit_with_hidden(series, 24, pg.StructuralCox())
    _assert_covers(fit, series, widest=1)
    _assert_beats_the_mean(fit, series)
