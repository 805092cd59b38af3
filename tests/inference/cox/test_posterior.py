import pickle
from functools import partial

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pointgap as pg
from pointgap.inference.sampling import independence
from pointgap.models.cox.likelihood import log_kernel

from support import assert_converged, assert_moments

CALLS = pg.datasets.simulated_calls()


def _grid_posterior(counts):
    """The default model's moments, by brute force over (intercept, log σ², log β)."""
    values = counts.to_series().dropna()
    level, steps = (
        np.log((values.sum() + 0.5) / len(values)),
        np.diff(values.index, prepend=0).astype(float),
    )
    grid = np.meshgrid(
        level + np.linspace(-1.5, 2.5, 33), np.geomspace(0.02, 8, 22), np.geomspace(0.005, 60, 20)
    )
    loglik = np.vectorize(
        lambda m, s, b: log_kernel(
            values.to_numpy(copy=True), np.full(len(values), m), steps, s, b, np.empty(0)
        )
    )
    intercept, sigma2, beta = grid
    log_prior = (
        stats.norm.logpdf(intercept, level, 3)
        + stats.weibull_min.logpdf(sigma2, 0.5)
        + np.log(sigma2)
    )
    with np.errstate(divide="ignore"):  # NumPy 2.0 hears of a kernel's log 0.
        logliks = loglik(*grid)
    log_posterior = logliks + log_prior + stats.norm.logpdf(np.log(beta), -1, 1.5)
    return np.exp(log_posterior - log_posterior.max()), dict(
        zip(["intercept", "sigma2", "beta"], grid, strict=True)
    )


@pytest.fixture(scope="module")
def rare():
    counts = pg.simulate(pg.LogGaussianCox(mu0=0.3, sigma2=1, beta=0.3), (0, 400), seed=4).hide(
        50, 79
    )
    return counts, *_grid_posterior(counts)


@pytest.mark.parametrize(
    "sampler",
    [
        "independence",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("fallback", "latent")),
    ],
)
def test_every_route_has_the_exact_posterior_on_rare_events(rare, sampler, monkeypatch):
    counts, weights, grid = rare
    if sampler == "fallback":
        monkeypatch.setattr(independence, "sample", partial(independence.sample, attempts=0))
    draws = {"independence": 2000, "fallback": 400, "latent": 800}[sampler]
    fit = pg.fit(counts, pg.LogGaussianCox(), latent=sampler == "latent", draws=draws, seed=1)
    assert ("thin" in fit.idata["sample_stats"].attrs) == (sampler == "independence")
    for name, values in grid.items():
        transform = np.log if name != "intercept" else np.array
        mean = np.average(transform(values), weights=weights)
        sd = np.sqrt(np.average((transform(values) - mean) ** 2, weights=weights))
        own = transform(fit.idata["posterior"][name].values)
        # The tails are too long for the Monte Carlo error of a variance to be trusted.
        for statistic in (np.array, lambda x, m=mean, s=sd: np.exp(-(((x - m) / s) ** 2) / 2)):
            expected = np.average(statistic(transform(values)), weights=weights)
            assert statistic(own).mean() == pytest.approx(expected, abs=4 * az.mcse(statistic(own)))
    missed = fit.missed().loc["total"]
    assert missed["lower"] < 30 * counts.to_series().mean() < missed["upper"]


def test_the_poisson_posterior_and_its_fill_are_conjugate():
    fit = pg.fit(
        pg.Counts([3, 5, None, 4, 0, 6]),
        pg.LogGaussianCox(mu0=pm.Gamma.dist(2, 1), sigma2=0),
        seed=1,
    )
    assert_moments(fit.idata["posterior"]["mu0"].values, 20 / 6, np.sqrt(20) / 6)
    law = stats.nbinom(20, 6 / 7)
    assert_moments(fit.impute(4000).missed.values.reshape(4, -1), law.mean(), law.std())


@pytest.fixture(scope="module")
def fit():
    return pg.fit(CALLS.between("2001-09", "2001-10"), pg.LogGaussianCox(), seed=1)


def test_the_summary_says_which_terms_were_chosen(fit):
    assert_converged(fit)
    assert [name.split("[")[0] for name in fit.summary().index] == [
        "intercept",
        *["weekday"] * 7,
        "sigma2",
        "beta",
    ]
    assert "Left out for this record: hour, harmonics, trend" in repr(fit)
    assert "bin: 1 day" in repr(fit.summary())


def test_the_intensity_the_plot_and_the_table_agree(fit):
    intensity, missed = fit.intensity(), fit.missed().loc["total"]
    assert (missed["start"], missed["end"]) == (
        pd.Timestamp("2001-09-13"),
        pd.Timestamp("2001-09-30"),
    )
    assert intensity["mean"]["2001-09-13":"2001-09-30"].sum() == pytest.approx(
        missed["mean"], rel=0.04
    )
    lines = {line.get_label(): line.get_ydata() for line in fit.plot().lines}
    assert lines["seen"].tolist() == fit.data.to_series().dropna().tolist()
    assert len(lines["filled in: median, 90%"]) == 18


def test_a_fit_survives_pickling(fit):
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.impute(5).to_frame().equals(fit.impute(5).to_frame())
    assert [rv.name for rv in copy.model.free_RVs] == [rv.name for rv in fit.model.free_RVs]


def test_no_overdispersion_converges():
    series = pd.Series(
        np.random.default_rng(1).poisson(10, 200), pd.date_range("2024-01-01", periods=200)
    )
    fit = pg.fit(pg.Counts(series).hide("2024-03-01", "2024-03-20"), pg.LogGaussianCox(), seed=1)
    assert_converged(fit)
    assert fit.summary().loc["sigma2", "mean"] < 0.02


def test_a_weekday_with_only_zeros_or_never_observed_breaks_nothing():
    series = CALLS.to_series()["2001-07":"2001-10"]
    is_sunday = series.index.day_of_week == 6
    closed = pg.fit(
        pg.Counts(series.mask(is_sunday & series.notna(), 0)), pg.LogGaussianCox(), seed=1
    )
    with pytest.warns(pg.PointgapWarning, match=r"cannot tell weekday\[Sun\]"):
        unseen = pg.fit(pg.Counts(series.mask(is_sunday)), pg.LogGaussianCox(), seed=1)
    for fit in (closed, unseen):
        assert_converged(fit)
    assert (
        closed.intensity().loc["2001-09-16", "mean"]
        < 0.5
        < unseen.intensity().loc["2001-09-16", "lower"]
    )


def test_a_level_that_conflicts_with_the_record_warns():
    with pytest.warns(pg.PointgapWarning, match="priors conflict"):
        pg.fit(
            CALLS.between("2001-09", "2001-10"),
            pg.LogGaussianCox(mu0=pm.Gamma.dist(2e6, 1e3), sigma2=0),
            seed=1,
        )
