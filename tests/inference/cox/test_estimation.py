import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize

import pointgap as pg

from support import assert_mean_is, daily

CALLS = pg.datasets.simulated_calls()
STEADY = pg.simulate(pg.LogGaussianCox(mu0=10, sigma2=0.2, beta=0.5), (0, 1000), seed=1)


def test_without_a_field_it_is_statsmodels_poisson_regression():
    series, day = CALLS.to_series(), np.arange(730)
    heat = pd.Series(280 + np.random.default_rng(0).normal(0, 5, 730), series.index, name="heat")
    weekdays = np.eye(7)[series.index.day_of_week]
    columns = [
        np.ones(730),
        *(weekdays[:, :6] - weekdays[:, 6:]).T,
        np.cos(2 * np.pi * day / 365),
        np.sin(2 * np.pi * day / 365),
        day,
        heat,
    ]
    theirs = sm.GLM(
        series.values, np.column_stack(columns), sm.families.Poisson(), missing="drop"
    ).fit(tol=1e-12)
    ours = pg.estimate(CALLS, pg.LogGaussianCox(sigma2=0, harmonics=1, covariates=heat))
    names = [
        "intercept",
        *list(ours.params)[:6],
        "harmonics[cos1]",
        "harmonics[sin1]",
        "trend",
        "heat",
    ]
    assert [ours.params[name] for name in names] == pytest.approx(theirs.params, rel=1e-5, abs=1e-8)
    assert [ours.stderr[name] for name in names] == pytest.approx(theirs.bse, rel=1e-4)
    assert (ours.loglik, ours.aic) == pytest.approx((theirs.llf, theirs.aic))


def test_it_finds_the_maximum_and_its_curvature():
    counts = pg.simulate(pg.LogGaussianCox(mu0=2, sigma2=0.5, beta=0.2), (0, 300), seed=1).hide(
        50, 80
    )
    best = pg.estimate(counts, pg.LogGaussianCox())

    def drop(x):
        process = pg.LogGaussianCox(coefficients={"intercept": x[0]}, sigma2=x[1], beta=x[2])
        return best.loglik - pg.loglik(counts, process, progressbar=False)

    point = np.array(list(best.params.values()))
    assert optimize.minimize(drop, point, method="Nelder-Mead").fun > -1e-6
    errors = np.sqrt(np.diag(np.linalg.inv(sm.tools.numdiff.approx_hess(point, drop, 1e-3))))
    assert list(best.stderr.values()) == pytest.approx(errors, rel=1e-2)


@pytest.mark.parametrize("method", ["mle", "contrast"])
def test_the_estimates_centre_on_the_truth(method):
    truth = pg.LogGaussianCox(mu0=8, sigma2=0.2, beta=0.5)
    records = (pg.simulate(truth, (0, 3000), seed=seed).hide(500, 900) for seed in range(12))
    found = pd.DataFrame(pg.estimate(r, pg.LogGaussianCox(), method=method).params for r in records)
    for name, value in {"intercept": np.log(8), "sigma2": 0.2, "beta": 0.5}.items():
        assert_mean_is(found[name], value)


def test_an_estimate_means_the_same_on_a_part_of_the_record():
    process = pg.estimate(CALLS, pg.LogGaussianCox(sigma2=0)).process
    whole, part = (
        pg.impute(c, process, 1).intensity for c in (CALLS, CALLS.between("2001-09", "2001-10"))
    )
    np.testing.assert_allclose(part, whole)


@pytest.mark.parametrize(
    "fixed",
    [
        {"sigma2": 0.2},
        {"beta": 0.5},
        {"mu0": STEADY.to_series().mean()},
        {"mu0": 10, "sigma2": 0.2, "beta": 1},
    ],
)
@pytest.mark.parametrize("method", ["mle", "contrast"])
def test_fixed_parameters_stay_fixed(fixed, method):
    best = pg.estimate(STEADY, pg.LogGaussianCox(**fixed), method=method)
    assert {name: (best.params[name], best.stderr[name]) for name in fixed} == {
        n: (v, 0) for n, v in fixed.items()
    }
    assert best.loglik == pg.loglik(STEADY, best.process)


def test_no_overdispersion_gives_the_plain_regression_and_says_so():
    counts = pg.Counts(np.random.default_rng(0).binomial(20, 0.5, 200))
    with pytest.warns(pg.PointgapWarning, match="no more than Poisson"):
        best = pg.estimate(counts, pg.LogGaussianCox())
    assert (best.params["sigma2"], np.exp(best.params["intercept"])) == (
        0,
        pytest.approx(counts.to_series().mean()),
    )
    with pytest.warns(pg.PointgapWarning, match="no decay"):
        pg.estimate(counts, pg.LogGaussianCox(), method="contrast")


@pytest.mark.parametrize("sunday", [0, np.nan])
def test_a_weekday_with_only_zeros_or_never_observed_breaks_nothing(sunday):
    series = CALLS.to_series()[:200].copy()
    series[series.index.day_of_week == 6] = sunday
    with pytest.warns(pg.PointgapWarning, match="does not determine .*weekday"):
        best = pg.estimate(pg.Counts(series), pg.LogGaussianCox())
    monday = np.exp(best.params["intercept"] + best.params["weekday[Mon]"])
    assert monday == pytest.approx(series[series.index.day_of_week == 0].mean(), rel=0.1)
    assert best.params["sigma2"] == pytest.approx(0.11, abs=3 * best.stderr["sigma2"])


def test_all_zeros_are_refused():
    with pytest.raises(pg.DataError, match="Every observed count is zero"):
        pg.estimate(pg.Counts(daily([0] * 9)), pg.LogGaussianCox())


def test_a_contrast_estimate_that_the_likelihood_rejects_warns():
    # With the weekly cycle left out of the mean, the pair correlation is no exponential.
    with pytest.warns(pg.PointgapWarning, match="far off on this record"):
        pg.estimate(CALLS, pg.LogGaussianCox(mu0=10), method="contrast")


def test_uncorrelated_bins_leave_only_beta_open():
    counts = pg.simulate(pg.LogGaussianCox(mu0=20, sigma2=0.1, beta=50), (0, 300), seed=2)
    with pytest.warns(pg.PointgapWarning, match="beta is only known to be large"):
        best = pg.estimate(counts, pg.LogGaussianCox())
    assert best.params["sigma2"] == pytest.approx(0.1, abs=3 * best.stderr["sigma2"])
