"""Forecasts, beside closed forms and beside a gap that was declared in the future."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pointgap as pg

from support import assert_mean_is, daily

pytestmark = pytest.mark.filterwarnings("ignore:.*converged")
SHORT = {"draws": 200, "tune": 200, "chains": 2, "seed": 1, "progressbar": False}
VALUES = daily(np.random.default_rng(1).poisson(9, 40)).astype(float)


def _about(value):
    """A prior so narrow that the forecast is that of a known process."""
    return pm.Uniform.dist(value * 0.9999, value * 1.0001)


def _totals(forecast):
    return forecast.missed.to_numpy()[:, 0]


@pytest.fixture(scope="module")
def poisson():
    values = VALUES.mask(VALUES.index >= "2024-02-07")
    return pg.fit(pg.Counts(values), pg.LogGaussianCox(sigma2=0, mu0=pm.Gamma.dist(9, 1)), **SHORT)


def test_a_forecast_has_its_exact_law_and_only_the_time_ahead(poisson):
    forecast = poisson.forecast("10D", 2000)
    law = stats.nbinom(9 + VALUES.iloc[:37].sum(), 38 / 48)
    assert_mean_is(_totals(forecast), law.mean(), slack=0.7)
    assert _totals(forecast).std() == pytest.approx(law.std(), rel=0.08)
    days = pd.date_range("2024-02-10", periods=10)
    by_bin = forecast.totals("bin")
    assert list(by_bin.index) == list(days) == list(forecast.to_frame()["time"].unique())
    assert not by_bin[["seen", "watched"]].to_numpy().any()
    assert forecast.completed(3).to_series().sum() == _totals(forecast)[3]
    assert forecast.totals("month")["mean"].item() == _totals(forecast).mean()
    assert forecast.intensity.shape == (2000, 10)
    assert len(forecast.plot().collections) >= 2


@pytest.mark.parametrize(
    ("until", "bins"),
    [
        *[("2024-02-12", 3), (pd.Timestamp("2024-02-12"), 3), ("2024-02-12 09:00", 3), ("36h", 2)],
        *[("2 weeks", 14), ("1 month", 29), ("2024-03", 51), (pd.Timedelta("3D"), 3)],
        (pd.DateOffset(years=1), 366),
    ],
)
def test_until_is_a_time_or_a_length(poisson, until, bins):
    assert len(poisson.forecast(until, 2).completed(0)) == bins


@pytest.mark.parametrize(
    ("until", "fault"),
    [("2024-02-09", "not after the record"), (5, "a length such as"), ("soon", "until must be")],
)
def test_an_until_that_is_not_ahead_is_refused(poisson, until, fault):
    with pytest.raises(pg.DataError, match=fault):
        poisson.forecast(until)


def test_closed_days_and_the_labels_of_months_go_on_as_they_were():
    process = pg.LogGaussianCox(sigma2=0, mu0=pm.Gamma.dist(9, 1))
    weekdays = pg.Counts(VALUES[VALUES.index.day_of_week < 5], absent="closed")
    fit = pg.fit(weekdays, process, **SHORT)
    assert set(fit.forecast("14D", 2).to_frame()["time"].dt.day_of_week) == {0, 1, 2, 3, 4}
    with pytest.raises(pg.DataError, match="usually closed"):
        fit.forecast("1D")
    ends = pd.date_range("2020-01-31", periods=43, freq="ME")
    fit = pg.fit(pg.Counts(VALUES.set_axis(ends[:40])), process, **SHORT)
    assert list(fit.forecast("3 months", 2).totals("bin").index) == list(ends[40:])


@pytest.mark.parametrize("kind", [pg.LogGaussianCox, pg.StructuralCox])
def test_the_covariates_ahead_are_used_and_their_lack_is_named(kind):
    days = pd.date_range("2024-01-01", periods=42)
    heat = pd.DataFrame({"heat": np.append(np.sin(np.arange(40)), [0, 1])}, days)
    terms = {"intercept": pm.Normal.dist(np.log(9), 1e-4), "heat": 1.0}
    plain = {"level": False, "noise": False} if kind is pg.StructuralCox else {}

    def fitted(covariates):
        process = kind(sigma2=0, weekday=False, covariates=covariates, coefficients=terms, **plain)
        return pg.fit(pg.Counts(VALUES), process, **SHORT)

    fit = fitted(heat[:40].reset_index(drop=True))
    with pytest.raises(pg.DataError, match="needs the covariate 'heat' at 2024-02-10"):
        fit.forecast("2D")
    with pytest.raises(pg.DataError, match="needs the covariate 'heat' at 2024-02-12"):
        fit.forecast("3D", covariates=heat)
    with pytest.raises(pg.DataError, match="none of the fit's"):
        fit.forecast("2D", covariates={"rain": [0, 1]})
    forecasts = [fit.forecast("2D", 5, covariates=x) for x in (heat, {"heat": [0, 1]})]
    for forecast in [*forecasts, fitted(heat).forecast("2D", 5)]:
        np.testing.assert_allclose(forecast.intensity[0], 9 * np.exp([0, 1]), rtol=2e-3)


def test_the_layers_go_on_as_in_a_gap_that_was_declared():
    known = {"sigma2": 0.1, "beta": 0.2, "level_sd": 0.3, "level_scale": 10, "noise_sd": 0.1}
    fixed = pg.StructuralCox(mu0=9, **known)
    counts = pg.simulate(fixed, (0, 60), seed=2)
    declared = pg.impute(pg.Counts(counts.to_series(), gaps=[(60, 69)]), fixed, 1500, seed=1)
    known |= {"walk_sd": 0, "outlier_share": 1e-9, "outlier_sd": 0.1, "outlier_mean": 0}
    fit = pg.fit(counts, pg.StructuralCox(mu0=pm.LogNormal.dist(np.log(9), 1e-4), **known), **SHORT)
    forecast = fit.forecast(69, 1500)
    for place in (0, 9):
        ours, theirs = (each.intensity[:, place] for each in (forecast, declared))
        assert stats.ks_2samp(ours, theirs).pvalue > 1e-3


def test_a_slow_walk_keeps_the_pace_that_it_was_fitted_with():
    """It forgets over the record's 40 bins, however long the forecast."""
    counts = pg.Counts(np.full(40, 10**6))
    walk = {"walk_sd": 0.3, "level_sd": 0, "sigma2": 0, "noise": False}
    fit = pg.fit(
        counts, pg.StructuralCox(mu0=pm.LogNormal.dist(np.log(1e6), 1e-4), **walk), **SHORT
    )
    with pytest.warns(pg.PointgapWarning, match="forecast is an extrapolation"):
        logs = np.log(fit.forecast(200, 600).intensity[:, :2]).diff("time")
    assert logs.std() == pytest.approx(0.3 * np.sqrt(-np.expm1(-2 / 40)), rel=0.12)


def test_a_holiday_that_the_record_never_saw_has_its_priors_spread():
    process = pg.StructuralCox(
        holidays=["2024-02-12"],
        near_holidays=False,
        level=False,
        noise=False,
        sigma2=0,
        drift=False,
    )
    logs = np.log(pg.fit(pg.Counts(VALUES), process, **SHORT).forecast("4D", 300).intensity)
    usual, holiday = logs.std("draw").to_numpy()[[3, 2]]
    assert usual < 0.3 < 0.8 < holiday


def test_a_renewal_forecast_knows_how_long_it_has_waited():
    events = pg.Events([0.2, 1.1, 2.0, 3.2, 4.1, 5, 6.1, 7, 8.1, 9, 10], span=(0, 10.7))
    fit = pg.fit(events, pg.Renewal("weibull", shape=4, scale=_about(1)), **SHORT)
    table = fit.forecast(12, 1000).totals({"soon": (10.7, 11)})
    assert table["p_any"].item() == pytest.approx(1 - np.exp(0.7**4 - 1), abs=0.064)


@pytest.mark.parametrize("kind", ["renewal", "hawkes"])
@pytest.mark.filterwarnings("ignore:The intervals depend on those before")  # They are even.
def test_a_rate_factor_keeps_the_average_of_the_record(kind):
    """exp(0.1 t) averages e - 1 on the record, and its integral ahead is 10 (e² - e)."""
    events = pg.Events(np.linspace(0.1, 9.9, 30), span=(0, 10))
    terms = {"coefficients": {"trend": 0.1}}
    process = pg.Renewal("exponential", rate=_about(3), **terms)
    if kind == "hawkes":
        process = pg.Hawkes(background=_about(3), branching=0, decay=1, **terms)
    assert_mean_is(_totals(pg.fit(events, process, **SHORT).forecast(20, 400)), 30 * np.e)


def test_the_covariates_of_events_must_reach_the_end_without_a_hole():
    events, rain = pg.Events(np.linspace(0.1, 9.9, 30), span=(0, 10)), pd.Series(0.0, range(10))
    process = pg.Renewal(
        "exponential", rate=_about(3), covariates={"rain": rain}, coefficients={"rain": 1}
    )
    fit = pg.fit(events, process, **SHORT)
    for ahead in (None, {"rain": pd.Series(1.0, [14, 15])}):
        with pytest.raises(pg.DataError, match=r"needs the covariate 'rain' at 10\.0"):
            fit.forecast(16, covariates=ahead)
    forecast = fit.forecast(12, 400, covariates={"rain": pd.Series([0, np.log(3)], [10, 11])})
    assert_mean_is(_totals(forecast), 3 + 9)


def test_a_cascade_has_its_exact_mean_and_its_marks():
    """The excess intensity a relaxes at the rate k = decay (1 - branching)."""
    events = pg.Events([1, 4, 9.2, 9.5, 9.6, 9.7, 9.8, 9.85, 9.9, 9.95], span=(0, 10))
    fit = pg.fit(events, pg.Hawkes(background=_about(0.5), branching=0.6, decay=2), **SHORT)
    now, steady, k = 0.5 + np.sum(1.2 * np.exp(-2 * (10 - events.times))), 0.5 / 0.4, 0.8
    assert_mean_is(
        _totals(fit.forecast(13, 4000)), 3 * steady + (now - steady) * -np.expm1(-3 * k) / k
    )

    marked = pg.Events(events.times, span=(0, 10), marks=np.linspace(3, 4, 10))
    marks = {"alpha": 0, "mark_rate": 2, "min_mark": 3, "max_mark": 30}
    process = pg.Hawkes("omori", background=_about(2), productivity=0, c=1, p=1.2, **marks)
    table = (
        pg.fit(marked, process, **SHORT).forecast(13, 4000).totals(where=lambda x: x["mark"] >= 4)
    )
    assert table["p_any"].item() == pytest.approx(1 - np.exp(-6 * np.exp(-2)), abs=0.032)


def test_a_cascade_that_is_stopped_is_exact_until_then():
    """With branching 2 the intensity grows as exp(t), and every draw passes any bound."""
    events = pg.Events(np.linspace(1, 2, 10), span=(0, 40))
    fit = pg.fit(events, pg.Hawkes(background=_about(1), branching=2, decay=1), **SHORT)
    with pytest.warns(pg.PointgapWarning, match="explodes"):
        forecast = fit.forecast(80, 150)
    soon = forecast.to_frame().query("time < 42").groupby("draw").size()
    assert_mean_is(soon.reindex(range(150), fill_value=0), 2 * np.expm1(2) - 2)


def test_a_pairwise_forecast_forgets_that_it_started_empty():
    process = pg.Pairwise("strauss", radius=0.1, gamma=1, beta=_about(3))
    fit = pg.fit(
        pg.Events(np.linspace(0.1, 3.9, 12), span=(0, 4)),
        process,
        **SHORT | {"draws": 20, "tune": 20},
    )
    assert_mean_is(_totals(fit.forecast(104, 30)), 300)


def test_events_in_bins_are_forecast_from_their_own_end_to_the_very_time():
    events = pg.Events(np.linspace(0.1, 20.4, 60), span=(0, 20.5)).hide(20.1, 20.5)
    for kind in (pg.LogGaussianCox, pg.StructuralCox):
        plain = {"level": False, "noise": False} if kind is pg.StructuralCox else {}
        process = kind(mu0=pm.LogNormal.dist(np.log(6), 1e-4), sigma2=0, width=2, **plain)
        forecast = pg.fit(events, process, **SHORT).forecast(23.2, 1000)
        times = forecast.event_times()["time"]
        assert (times.min(), times.max()) == pytest.approx((20.5, 23.2), abs=0.02)
        assert forecast.totals(1)["mean"].tolist() == pytest.approx([1.5, 3, 3, 0.6], abs=0.23)


def test_many_series_are_forecast_from_where_the_last_one_ends():
    records = {"long": pg.Counts(VALUES), "short": pg.Counts(VALUES[:35])}
    fit = pg.fit(records, pg.LogGaussianCox(sigma2=0, mu0=_about(9)), **SHORT)
    forecast = fit.forecast("2D", 500)
    table = forecast.totals()
    assert set(table.index.get_level_values("period")) == {pd.Timestamp("2024-02-10")}
    assert table["mean"].tolist() == pytest.approx([18, 18, 36], abs=1.1)
    assert [len(each) for each in forecast.completed(0).values()] == [2, 2]
    assert len(forecast.plot()) == 2


def test_a_loaded_fit_forecasts_its_countrys_holidays_at_the_last_effort(tmp_path):
    days = pd.date_range("2023-10-20", "2023-12-29")
    effort = pd.Series(np.where(days < "2023-12-01", 1.0, 3.0), days)
    is_off = days.isin(pd.to_datetime(["2023-11-10", "2023-11-11", "2023-11-23", "2023-12-25"]))
    values = pd.Series(np.random.default_rng(1).poisson(effort * np.where(is_off, 50, 500)), days)
    process = pg.StructuralCox(holidays="US", level=False, noise=False, sigma2=0, drift=False)
    pg.fit(pg.Counts(values, effort=effort), process, **SHORT | {"draws": 50}).save(tmp_path / "a")
    medians = pg.load(tmp_path / "a").forecast("2024-01-05", 200).totals("bin")["median"]
    assert medians["2024-01-01"] == pytest.approx(150, rel=0.3)
    assert medians["2024-01-05"] == pytest.approx(1500, rel=0.1)
