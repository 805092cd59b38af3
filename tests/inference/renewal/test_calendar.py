"""A renewal process on a changed clock."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy.special import softmax

import pointgap as pg
from pointgap.inference.progress import ignore
from pointgap.inference.renewal.posterior import sample_with_calendar
from pointgap.inference.sampling.sampler import Settings
from pointgap.models.renewal.time_change import CalendarLikelihood

from support import CASES, assert_converged, assert_mean_is, assert_moments, process_of, record_of

BY_DAY = np.log([0.5, 0.5, 1, 1, 1, 2, 1])  # These average 1.
WEEKLY = pg.Renewal("gamma", shape=3, rate=12, coefficients={"weekday": BY_DAY})
SPAN, ZERO = ("2024-01-01", "2024-01-28"), pd.Timestamp("2024-01-01")


def _clock(times):
    days = np.asarray((pd.DatetimeIndex(times) - ZERO) / pd.Timedelta("1D"))
    return np.interp(days, np.arange(29), np.append(0, np.cumsum(np.tile(np.exp(BY_DAY), 4))))


@pytest.fixture(scope="module")
def holed():
    events = pg.simulate(WEEKLY, SPAN, seed=1)
    return events.hide("2024-01-05 18:00", "2024-01-06 09:00").hide(
        "2024-01-06 09:30", "2024-01-08 03:00"
    )


def _by_hand(events):
    windows = _clock(np.ravel(events.windows)).reshape(-1, 2)
    return pg.Events(_clock(events.times), windows=windows), pg.Renewal("gamma", shape=3, rate=12)


@pytest.mark.parametrize("case", CASES)
def test_a_flat_factor_gives_the_steady_likelihood(case):
    flat = pg.Renewal(
        case["family"], start=case["start"], **case["params"], coefficients={"trend": 0}
    )
    assert pg.loglik(record_of(case), flat) == pytest.approx(
        pg.loglik(record_of(case), process_of(case)), abs=1e-6
    )


def test_the_likelihood_is_the_steady_one_on_the_changed_clock(holed):
    jacobian = BY_DAY[holed.times.day_of_week].sum()
    assert pg.loglik(holed, WEEKLY) == pytest.approx(
        pg.loglik(*_by_hand(holed)) + jacobian, abs=1e-6
    )
    at, steady = pd.Timestamp("2024-01-06 12:00"), _by_hand(holed)
    assert pg.papangelou(holed, WEEKLY, at) == pytest.approx(
        2 * pg.papangelou(*steady, _clock([at])[0])
    )


@pytest.mark.parametrize("method", ["exact", "metropolis"])
def test_fills_are_the_steady_ones_on_the_changed_clock(holed, method):
    ours = pg.impute(holed, WEEKLY, 3000, method=method, seed=1).to_frame()
    theirs = pg.impute(*_by_hand(holed), 50_000, seed=2).to_frame()
    limit = pd.Timestamp("2024-01-07 06:00")
    early = np.bincount(ours["draw"][ours["time"] < limit], minlength=3000)
    assert_mean_is(early, np.sum(theirs["time"] < _clock([limit])[0]) / 50_000, slack=0.02)


def test_an_exponential_law_gives_the_poisson_regression():
    days = pd.date_range("2024-01-01", periods=60)
    heat = pd.DataFrame({"heat": 20 + 5 * np.sin(np.arange(60))}, days)
    truth = pg.Renewal("exponential", rate=8, covariates=heat, coefficients={"heat": 0.1})
    events = pg.simulate(truth, ("2024-01-01", "2024-02-29"), seed=1).hide(
        "2024-01-10", "2024-01-19"
    )
    found, counts = (
        pg.estimate(events, pg.Renewal("exponential", covariates=heat)),
        events.bin("1D").to_series(),
    )
    reference = sm.GLM(counts, sm.add_constant(heat), sm.families.Poisson(), missing="drop").fit()
    assert found.params["heat"] == pytest.approx(reference.params["heat"], rel=1e-3)
    assert found.stderr["heat"] == pytest.approx(reference.bse["heat"], rel=1e-2)
    assert pg.loglik(events, found.process) == pytest.approx(found.loglik)


def _rounded(events):
    return pg.Events(events.times.floor("10min"), windows=events.windows, resolution="10min")


@pytest.mark.parametrize("form", [lambda events: events, _rounded], ids=["exact", "rounded"])
def test_the_gradient_is_that_of_finite_differences(holed, form):
    likelihood = CalendarLikelihood(form(holed), pg.Renewal("gamma", shape=3, weekday=True))
    slopes = likelihood.with_gradient({"rate": 12.0, "weekday": BY_DAY})[1]["weekday"]
    up, down = (
        likelihood.at_many({"rate": np.full(7, 12.0), "weekday": BY_DAY + step * np.eye(7)})
        for step in (1e-4, -1e-4)
    )
    assert slopes == pytest.approx((up - down) / 2e-4, abs=1e-4)


@pytest.mark.parametrize("most_independent", [12, 0], ids=["independence", "guided"])
def test_the_posterior_is_that_on_a_grid(most_independent):
    events, grid = (
        pg.Events([0.3, 0.9, 1.2, 2.0, 2.2, 7.5], windows=[(0, 3), (6, 10)]),
        np.linspace(-1.6, 0.6, 300),
    )
    law = {"family": "gamma", "shape": 2, "rate": 2}
    logs = [
        pg.loglik(events, pg.Renewal(**law, coefficients={"trend": x}), progressbar=False)
        for x in grid
    ]
    weights = softmax(logs - (grid * 10 / np.sqrt(12)) ** 2 / 2)
    likelihood = CalendarLikelihood(events, pg.Renewal(**law, trend=True))
    settings = Settings(draws=500, tune=200, chains=4, cores=1, target_accept=None, seed=1)
    fit = sample_with_calendar(likelihood, settings, ignore, most_independent)
    assert_moments(
        fit.idata["posterior"]["trend"],
        weights @ grid,
        np.sqrt(np.cov(grid, aweights=weights, ddof=0)),
    )


@pytest.mark.slow
def test_the_pymc_model_has_the_same_density_and_gradient(holed):
    events, process = (
        _rounded(holed),
        pg.Renewal("gamma", shape=3, rate=12, coefficients={"weekday": pm.Flat.dist()}),
    )
    model = pg.build_model(events, process)
    value, slopes = CalendarLikelihood(events, process).with_gradient({"weekday": BY_DAY})
    own, gradient = model.compile_fn([model.logp(), model.dlogp()], inputs=model.value_vars)(
        {"weekday": BY_DAY}
    )
    assert own == pytest.approx(value)
    assert gradient == pytest.approx(slopes["weekday"], abs=1e-6)


@pytest.mark.slow
def test_a_fit_by_the_hour_serves_every_verb(tmp_path):
    by_hour = np.where((np.arange(24) < 6), -3.0, 1.0)
    whole = pg.simulate(
        pg.Renewal("gamma", shape=3, rate=60, coefficients={"hour": by_hour}),
        ("2024-01-01", "2024-01-12"),
        seed=1,
    )
    events = whole.hide("2024-01-05 02:00", "2024-01-05 14:00")
    fit = pg.fit(events, pg.Renewal("gamma", hour=True), seed=1)
    assert_converged(fit)
    assert (
        fit.missed(0.99).loc["total", "lower"]
        <= len(whole) - len(events)
        <= fit.missed(0.99).loc["total", "upper"]
    )
    assert fit.check().ok
    steady = pg.fit(events, pg.Renewal("gamma"), seed=1)
    assert pg.compare({"hourly": fit, "steady": steady}).index[0] == "hourly"


def test_a_fit_is_saved_with_its_covariates(tmp_path):
    load = pd.DataFrame({"load": [0.0, 1, 0, 2]}, [0, 1, 2, 3])
    fit = pg.fit(
        pg.datasets.erlang_example(),
        pg.Renewal("gamma", shape=2, covariates=load),
        draws=200,
        tune=100,
        seed=1,
    )
    fit.save(tmp_path / "fit.nc")
    loaded = pg.load(tmp_path / "fit.nc")
    assert loaded.impute(5).to_frame().equals(fit.impute(5).to_frame())
    replicated = loaded.idata["posterior_predictive"]["events"]
    assert float(replicated.median()) == pytest.approx(np.median(np.diff(fit.data.times)), rel=0.4)


def test_hours_that_were_never_watched_are_named():
    days = pd.date_range("2024-01-01", periods=3)
    events = pg.Events(
        days.repeat(8) + pd.to_timedelta(np.arange(24) % 8 * 2.7 + 1, "h"),
        windows=[(day, day + pd.Timedelta("23h")) for day in days],
    )
    with pytest.warns(pg.PointgapWarning, match=r"cannot tell hour\[23\]"):
        CalendarLikelihood(events, pg.Renewal("exponential", hour=True)).factor.warn_of_unseen(
            events._timeline
        )


@pytest.mark.parametrize(
    ("options", "call", "message"),
    [
        ({"hour": True}, pg.fit, "needs events with dates"),
        ({"covariates": pd.DataFrame({"x": [1, 2]}, [0, 1])}, pg.fit, "must cover the span"),
        ({"covariates": pd.DataFrame({"x": [1, np.nan, 2]}, [0, 1.5, 3])}, pg.fit, "is nan at 1.5"),
        ({"covariates": pd.DataFrame({"x": [1, 1]}, [0, 2])}, pg.fit, "the same throughout"),
        ({"coefficients": {"intercept": 1}}, pg.fit, "averages 1"),
        ({"trend": True}, lambda *given: pg.fit(*given, latent=True), "Leave latent= out"),
        ({"trend": True}, lambda data, process: pg.fit({"a": data}, process), "Use pg.fit_many"),
    ],
)
def test_bad_input_names_its_cause(options, call, message):
    with pytest.raises(pg.DataError, match=message):
        call(pg.datasets.erlang_example(), pg.Renewal("gamma", **options))
