"""`apply` and `pool`."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import pointgap as pg

from support import daily

POISSON = pg.LogGaussianCox(mu0=5, sigma2=0)


@pytest.fixture(scope="module")
def filled():
    values = daily([4, 9, None, None, 6, 5]).tz_localize("Europe/Berlin")
    return pg.impute(pg.Counts(values), POISSON, 4000, seed=1)


def test_a_statistic_has_its_exact_law(filled):
    def total(record):
        return record.to_series().sum()

    row = filled.apply(total, 1000).loc["total"]
    assert row["mean"] == pytest.approx(34, abs=0.4)
    assert row.iloc[1:].tolist() == pytest.approx(
        24 + stats.poisson(10).ppf([0.5, 0.05, 0.95]), abs=1
    )


def test_dates_lengths_and_numbers_may_be_mixed(filled):
    def found(record):
        counts = record.to_series()
        peak = counts.idxmax()
        return {"peak": peak, "wait": peak - counts.index[0], "is high": counts.max() > 9}

    table = filled.apply(found, 100, prob=0.98)
    draws = pd.DataFrame([found(filled.completed(n)) for n in range(100)])
    assert table["mean"].tolist() == [draws[name].mean() for name in draws]
    assert table.loc["peak", "median"] == pd.Timestamp("2024-01-02", tz="Europe/Berlin")
    assert table.loc["wait", "upper"] == draws["wait"].sort_values().iloc[98]
    as_date = filled.apply(lambda record: record.to_series().idxmax().date(), 20)
    assert as_date.loc["statistic", "median"] == pd.Timestamp("2024-01-02")
    by_day = filled.apply(lambda record: record.to_series(), 20)
    assert by_day.index.equals(filled.completed(0).to_series().index)


@pytest.mark.parametrize("verb", ["apply", "pool"])
def test_the_users_error_comes_with_the_draws_number(filled, verb):
    calls = iter(range(3, -1, -1))
    with pytest.raises(ZeroDivisionError, match="draw 3"):
        getattr(filled, verb)(lambda record: (1 / next(calls), 1))


def test_a_statistic_that_is_lacking_or_no_number_is_not_passed_over(filled):
    values = iter([1.0, np.nan, 3.0, None])
    with pytest.warns(pg.PointgapWarning, match="no value for 'statistic' in 2 of 4 draws"):
        assert filled.apply(lambda record: next(values), 4)["mean"].item() == 2
    for result in ("high", np.ones((2, 2)), pd.DataFrame({"a": [1]})):
        with pytest.raises(pg.DataError, match="must give a number, a date"):
            filled.apply(lambda record, result=result: result, 2)


def test_rubins_rules_on_an_example_worked_by_hand(filled):
    """W = 1 and B = 2.5, so T = 4 and λ = 3/4. The large-sample df are 4 / λ² = 64/9.

    With 21 complete df, those observed are 22/24 · 21 · (1 - λ) = 77/16.
    """
    estimates = iter([1, 2, 3, 4, 5] * 2)
    large = filled.pool(lambda record: (next(estimates), 1), 5).iloc[0]
    small = filled.pool(lambda record: (next(estimates), 1, 21), 5).iloc[0]
    for row, df in [(large, 64 / 9), (small, 1 / (9 / 64 + 16 / 77))]:
        reach = 2 * stats.t(df).ppf(0.95)
        information = (3 + 2 / (df + 3)) / 4
        assert row.tolist() == pytest.approx([3, 2, 3 - reach, 3 + reach, df, information])
    unmoved = filled.pool(lambda record: (0.1, 2), 5).iloc[0]
    assert unmoved[["se", "df", "missing_information"]].tolist() == [2, np.inf, 0]
    assert unmoved["upper"] == pytest.approx(0.1 + 2 * 1.644854)


def test_rubins_rules_agree_with_statsmodels(filled):
    from statsmodels.imputation.bayes_mi import MI

    class Draws:
        done = -1

        def update(self):
            self.done += 1
            self.data = filled.completed(self.done).to_series().to_numpy()

    design = sm.add_constant(np.arange(6.0))
    theirs = MI(Draws(), sm.OLS, lambda y: (y, design), burn=0, nrep=10, skip=0).fit()
    with pytest.warns(pg.PointgapWarning, match="'x1'"):
        ours = filled.pool(lambda record: sm.OLS(record.to_series().to_numpy(), design).fit(), 10)
    assert list(ours.index) == ["const", "x1"]
    np.testing.assert_allclose(ours[["estimate", "se"]].T, [theirs.params, theirs.bse])


@pytest.mark.parametrize(
    ("result", "fault"),
    [(3.0, "use .apply"), ((1, np.nan), "finite numbers"), (([1, 2], [1]), "2 estimates, but 1")],
)
def test_an_analysis_without_its_errors_is_refused(filled, result, fault):
    with pytest.raises(pg.DataError, match=fault):
        filled.pool(lambda record: result)


def test_a_regressor_that_the_fit_lacked_is_warned_of_and_one_that_it_had_is_right():
    rng, weeks = np.random.default_rng(0), pd.date_range("2017-01-02", periods=104, freq="7D")
    design = pd.DataFrame(
        {"const": 1, "drift": np.arange(104), "rain": rng.normal(size=104)}, weeks
    )
    values = pd.Series(rng.poisson(300 * np.exp(0.1 * design["rain"])), weeks, float)
    values.iloc[np.r_[10:20, 45:55, 80:90]] = np.nan

    def regression(record):
        return sm.GLM(record.to_series(), design, family=sm.families.Poisson()).fit()

    def fitted(**options):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*converged")
            process = pg.StructuralCox(season=False, **options)
            return pg.fit(pg.Counts(values), process, draws=50, tune=50, chains=2, seed=1)

    lacking = fitted()
    with pytest.warns(pg.PointgapWarning, match="has 'rain', which the fills know nothing of"):
        assert lacking.pool(regression).loc["rain", "estimate"] < 0.085
    with pytest.warns(pg.PointgapWarning, match="has 'drift', 'rain'"):
        lacking.pool(lambda record: (regression(record).params, regression(record).bse), 2)
    table = fitted(covariates=design[["rain"]]).pool(regression)
    assert table.loc["rain", "estimate"] == pytest.approx(0.1, abs=3 * table.loc["rain", "se"])
    assert "fit's covariates: rain" in str(table)
