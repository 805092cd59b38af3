import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pointgap as pg

from support import assert_mean_is, daily


def _variables(index, **arguments):
    counts = pg.Counts(pd.Series(np.arange(len(index)) % 5, index))
    return {rv.name for rv in pg.build_model(counts, pg.LogGaussianCox(**arguments)).free_RVs} - {
        "sigma2",
        "beta",
        "intercept",
    }


@pytest.mark.parametrize(
    ("periods", "frequency", "terms"),
    [
        (14, "D", set()),
        (61, "D", {"weekday"}),
        (730, "D", {"weekday", "harmonics", "trend"}),
        (24 * 7, "h", {"hour"}),
        (24 * 35, "h", {"hour", "weekday"}),
        (150, "W", {"harmonics", "trend"}),
        (48, "MS", {"harmonics", "trend"}),
        (30, "YS", {"trend"}),
    ],
)
def test_terms_are_chosen_from_the_records_length_and_bin_width(periods, frequency, terms):
    assert _variables(pd.date_range("2001-01-01", periods=periods, freq=frequency)) == terms


def test_switches_and_coefficients_override_the_choice():
    index = pd.date_range("2001-01-01", periods=61)
    assert _variables(index, weekday=False, harmonics=1) == {"harmonics"}
    assert _variables(index, coefficients={"trend": pm.Normal.dist(0, 0.01)}) == {
        "weekday",
        "trend",
    }
    assert _variables(index, mu0=3) == _variables(range(800)) == set()


def test_the_mean_is_the_sum_of_its_terms():
    index = pd.date_range("2023-12-25", periods=24 * 14, freq="h")
    rng = np.random.default_rng(0)
    weekday, hour, heat = (
        rng.normal(0, 0.2, 7),
        rng.normal(0, 0.2, 24),
        pd.Series(rng.normal(size=len(index)), index),
    )
    coefficients = {
        "intercept": 1,
        "weekday": weekday,
        "hour": hour,
        "harmonics": [0.1, 0.2],
        "trend": 1e-3,
        "heat": 0.3,
    }
    process = pg.LogGaussianCox(
        sigma2=0, covariates=heat[::-1].to_frame("heat"), coefficients=coefficients
    )
    angle = (
        2
        * np.pi
        * (index.day_of_year - 1 + index.hour / 24)
        / np.where(index.year == 2024, 366, 365)
    )
    log_mean = (
        1
        + weekday[index.day_of_week]
        + hour[index.hour]
        + 0.1 * np.cos(angle)
        + 0.2 * np.sin(angle)
    )
    log_mean = np.asarray(log_mean) + 1e-3 * np.arange(len(index)) + 0.3 * heat.values
    values = rng.poisson(3, len(index))
    expected = stats.poisson.logpmf(values, np.exp(log_mean)).sum()
    assert pg.loglik(pg.Counts(pd.Series(values, index)), process) == pytest.approx(expected)


def test_a_bins_length_scales_its_mean():
    counts = pg.Counts(pd.Series([9, 8], pd.date_range("2024-03-30", periods=2, tz="Europe/Paris")))
    expected = stats.poisson.logpmf([9, 8], [24, 23]).sum()
    assert pg.loglik(counts, pg.LogGaussianCox(mu0=24, sigma2=0)) == pytest.approx(expected)


def test_simulated_counts_have_the_papers_moments():
    counts = pg.simulate(pg.LogGaussianCox(mu0=5, sigma2=0.3, beta=0.7), (0, 400_000), seed=1)
    ratios = counts.to_series().to_numpy().reshape(-1, 20) / 5
    assert_mean_is(ratios[:, 0], 1)
    for lag in (1, 3):
        assert_mean_is(ratios[:, 0] * ratios[:, lag], np.exp(0.3 * np.exp(-0.7 * lag)))


def test_simulating_on_dates():
    process = pg.LogGaussianCox(mu0=2, sigma2=0.1, beta=1, width="h")
    counts = pg.simulate(process, ("2024-01-01", "2024-01-02"), seed=1)
    assert (len(counts), counts.width, counts.gaps) == (48, "h", [])


def test_events_are_binned_and_it_says_how():
    events = pg.simulate(pg.Renewal("exponential", rate=3), (0, 100), seed=1).hide(10.5, 20)
    process = pg.LogGaussianCox(mu0=6, sigma2=0.1, beta=1, width=2)
    assert pg.loglik(events, process) == pg.loglik(events.bin(2), process)
    assert "bin: 1" in repr(pg.estimate(events, pg.LogGaussianCox(sigma2=0)))
    with pytest.warns(pg.PointgapWarning, match="bins of 1"):
        pg.build_model(events, pg.LogGaussianCox())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"sigma": 1}, "Did you mean 'sigma2'"),
        ({"sigma2": -1}, "sigma2 must be positive"),
        ({"beta": 0}, "beta must be positive"),
        ({"weekday": [1] * 7}, "True or False"),
        ({"harmonics": 1.5}, "whole number"),
        ({"mu0": 3, "weekday": True}, "replaces all the terms"),
        ({"coefficients": {"weekdays": [0] * 7}}, "Did you mean 'weekday'"),
        ({"coefficients": {"trend": 1}, "trend": False}, "trend=False"),
        ({"coefficients": {"weekday": [0] * 6}}, "needs 7 coefficients"),
        ({"covariates": {"beta": np.ones(30)}}, "cannot be called 'beta'"),
        (
            {"covariates": daily([*range(10), np.nan, *range(19)]).to_frame("heat")},
            "'heat' is missing at 2024-01-11.*inside a gap",
        ),
        ({"covariates": daily(range(25)).to_frame("heat")}, "missing at 2024-01-26"),
        ({"covariates": daily(["a"] * 30).to_frame("site")}, "get_dummies"),
        ({"covariates": daily([1] * 30).to_frame("one")}, "same in every observed bin"),
        ({"mu0": [1, 2]}, "each of the 30 bins"),
        ({"mu0": [0] * 30}, "must be positive"),
        ({"hour": True}, "half a day or less"),
        ({"width": "h"}, "bins of h, but the counts' are of 1 day"),
    ],
)
def test_bad_processes_name_their_cause(arguments, cause):
    counts = pg.Counts(daily([3] * 30)).hide("2024-01-10", "2024-01-12")
    with pytest.raises(pg.DataError, match=cause):
        pg.estimate(counts, pg.LogGaussianCox(**arguments))


def test_the_wrong_kind_of_record_is_refused():
    with pytest.raises(pg.DataError, match="indexed by date"):
        pg.estimate(pg.Counts([1, 2]), pg.LogGaussianCox(weekday=True))
    with pytest.raises(pg.DataError, match="need a width"):
        pg.loglik(pg.Events([1, 2]), pg.LogGaussianCox(mu0=1, sigma2=0))
    with pytest.raises(pg.DataError, match="LogGaussianCox"):
        pg.estimate(pg.Counts([1, 2]), pg.Renewal("gamma"))
    with pytest.raises(pg.DataError, match=r"pg\.Counts\(series\)"):
        pg.fit(daily([1, 2]), pg.LogGaussianCox())
