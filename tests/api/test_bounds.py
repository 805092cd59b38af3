"""Fits to counts of which some are known only within bounds."""

from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, stats

import pointgap as pg

from support import daily

SUPPRESSED = Path(__file__).parents[1] / "reference" / "faults" / "03-suppressed.csv"
pytestmark = pytest.mark.filterwarnings("ignore:.*The sampler may not have converged")


def _censored(whole, under, over, **options):
    lower = np.where(whole > over, over + 1, np.nan)
    upper = np.where(whole < under, under - 1, np.nan)
    shown = pd.Series(whole).mask((whole < under) | (whole > over))
    return pg.Counts(shown, lower=lower, upper=upper, **options)


@pytest.mark.slow
def test_suppressed_cells_are_filled_within_their_bounds_and_every_result_works(tmp_path):
    fit = pg.fit(pg.read_counts(SUPPRESSED), seed=1, draws=150, tune=150, chains=2)
    assert isinstance(fit.process, pg.StructuralCox)
    filled = fit.impute(300)
    assert filled.to_frame()["count"].between(0, 4).all()
    lower, upper = np.quantile(filled.missed.sum("gap"), [0.05, 0.95])
    assert 60 < lower < 94 < upper < 115
    assert filled.completed(0).gaps == []
    (marks,) = (line for line in filled.plot().lines if line.get_label() == "bounds")
    assert marks.get_ydata().tolist() == [4] * 36
    fit.save(tmp_path / "fit.nc")
    with h5py.File(tmp_path / "fit.nc") as file:
        assert file.attrs["pointgap_format"] == 3
    assert pg.load(tmp_path / "fit.nc").impute(9).to_frame().equals(fit.impute(9).to_frame())


@pytest.mark.slow
def test_the_fit_is_that_of_a_plain_pymc_model():
    truth = pg.LogGaussianCox(mu0=8, sigma2=0.4, beta=0.2)
    whole = pg.simulate(truth, (0, 50), seed=1).to_series().to_numpy()
    record, is_gap = _censored(whole, 5, 11).hide(20, 23), np.isin(np.arange(50), range(20, 24))
    is_low, is_high = (whole < 5) & ~is_gap, (whole > 11) & ~is_gap
    assert min(is_low.sum(), is_high.sum()) >= 5
    lags = np.abs(np.subtract.outer(np.arange(50), np.arange(50)))
    with pm.Model():
        mu0, sd = pm.LogNormal("mu0", 2, 1), pm.Gamma("noise_sd", 4, 16)
        field = np.linalg.cholesky(0.4 * np.exp(-0.2 * lags)) @ pm.Normal("w", shape=50) - 0.2
        means = pm.Deterministic("means", mu0 * pm.math.exp(field + sd * pm.Normal("e", shape=50)))
        is_seen = ~(is_low | is_high | is_gap)
        pm.Poisson("seen", means[is_seen], observed=whole[is_seen])
        pm.Potential("low", pm.logcdf(pm.Poisson.dist(means[is_low]), 4))
        pm.Potential("high", pm.math.log1mexp(pm.logcdf(pm.Poisson.dist(means[is_high]), 11)))
        options = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
        plain = pm.sample(1000, tune=400, chains=2, random_seed=1, **options)["posterior"]
    law = stats.poisson(plain["means"].to_numpy())
    least, most = np.where(is_high, law.cdf(11), 0), np.where(is_low, law.cdf(4), 1)
    counts = law.ppf(np.random.default_rng(1).uniform(least, most))

    priors = {"mu0": pm.LogNormal.dist(2, 1), "noise_sd": pm.Gamma.dist(4, 16)}
    process = pg.StructuralCox(level=False, sigma2=0.4, beta=0.2, outlier_share=0, **priors)
    fit = pg.fit(record, process, seed=1, draws=500, tune=300, chains=2)
    frame = fit.impute(1000).to_frame()
    pairs = [(np.log(fit.idata["posterior"][name]), np.log(plain[name])) for name in priors]
    for bins in (is_low, is_high, is_gap):
        ours = frame[bins[frame["time"]]].groupby("draw")["count"].sum().to_numpy()[None]
        pairs.append((np.log1p(ours), np.log1p(counts[..., bins].sum(axis=-1))))
    for pair in pairs:
        ours, theirs = map(np.asarray, pair)
        for method, statistic in {"mean": np.mean, "sd": np.std}.items():
            error = np.hypot(*(az.mcse(each, method=method) for each in (ours, theirs)))
            assert abs(statistic(ours) - statistic(theirs)) < 4 * error + 0.05 * theirs.std()


def _mixed_record():
    """A count, close bounds, an open and a wide one, a gap with a bounded lump, and a count."""
    lower, upper = [None, 1, 8, 3, None, 2, None], [None, 4, None, 40, None, 9, None]
    return pg.Counts([6, *[None] * 5, 4], lower=lower, upper=upper, backlog=True)


def _chances(means):
    one, two = stats.poisson(means), stats.poisson(2 * means)
    return [one.cdf(4) - one.cdf(0), one.sf(7), one.cdf(40) - one.cdf(2), two.cdf(9) - two.cdf(1)]


def test_the_likelihood_of_poisson_counts_is_exact():
    expected = np.log(_chances(5.0)).sum() + stats.poisson.logpmf([6, 4], 5).sum()
    process = pg.StructuralCox(mu0=5, sigma2=1e-8, beta=1)
    assert pg.loglik(_mixed_record(), process) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("latent", [False, True])
def test_the_pymc_model_has_the_chances_of_the_bounds(latent):
    process = pg.StructuralCox(
        mu0=pm.LogNormal.dist(1.5, 1), level=False, spells=False, noise_sd=0.3, outlier_share=0
    )
    model = pg.build_model(_mixed_record(), process, latent=latent)
    names = [model["within_bounds"], model["totals_within_bounds"]]
    logp = model.compile_fn(
        model.logp(names, sum=False),
        inputs=model.value_vars,
        on_unused_input="ignore",
        mode="FAST_COMPILE",
    )
    point = model.initial_point() | {"mu0_log__": np.log(5.0)}
    point["noise"] = np.full_like(point["noise"], 0.1)
    expected = _chances(5 * np.exp(0.1))
    if not latent:  # The noise of close bounds is summed out.
        expected[0] = integrate.quad(
            lambda e: _chances(5 * np.exp(e))[0] * stats.norm.pdf(e, 0, 0.3), -3, 3
        )[0]
    assert np.concatenate(logp(point)) == pytest.approx(np.log(expected), abs=1e-5)
    for far in (-120.0, 9.0):  # Where a chain may start, the chances underflow.
        assert np.isfinite(np.concatenate(logp(point | {"mu0_log__": np.array(far)}))).all()


def test_fills_keep_to_bounds_and_totals():
    process = pg.StructuralCox(mu0=5, sigma2=0.3, beta=0.5, noise_sd=0.3)
    frame = pg.impute(_mixed_record(), process, 200, seed=1).to_frame()
    counts = frame.pivot(index="draw", columns="time", values="count")
    assert counts[1].between(1, 4).all()
    assert counts[2].min() == 8
    assert counts[3].min() == 3
    assert (counts[4] + counts[5]).agg(["min", "max"]).tolist() == [2, 9]


def test_the_residuals_of_bounded_counts_are_uniform():
    process = pg.StructuralCox(mu0=7, sigma2=0.3, beta=0.3, noise_sd=0.2)
    record = _censored(pg.simulate(process, (0, 1500), seed=1).to_series().to_numpy(), 5, 12)
    units, rng = (
        pg.build_model(record, process).pointgap_source.predictions,
        np.random.default_rng(1),
    )
    assert stats.kstest(units.residuals([{}], rng).uniforms[0], "uniform").pvalue > 0.001
    is_low = record.to_series().isna() & (units.observed == 0)
    assert not np.isin(units.replicate([{}], rng)[0][is_low], [1, 2, 3, 4]).any()


def test_a_series_that_is_all_suppressed_is_estimated():
    record = pg.Counts(daily([np.nan] * 30), lower=1, upper=4)
    fixed = pg.estimate(record, pg.StructuralCox()).process
    assert pg.impute(record, fixed, 50, seed=1).missed.mean() == pytest.approx(66, abs=8)
    with pytest.raises(pg.DataError, match="no bounds are close enough"):
        pg.fit(pg.Counts([None] * 30, lower=100), pg.StructuralCox())


def test_zeros_between_suppressed_counts_are_no_outage_and_a_dead_counter_is():
    def outages(stretch):
        whole = pd.Series(np.random.default_rng(1).poisson(12, 300))
        whole[40:70] = stretch
        record = pg.Counts(whole.mask(whole.between(1, 4)), lower=1, upper=4)
        return pg.find_outages(record)[["start", "end"]].to_numpy().tolist()

    assert outages(0) == [[40, 69]]
    assert outages([0, 2, 1] * 10) == []


def test_other_models_refuse_bounds_and_name_the_one_that_takes_them():
    record = pg.Counts([6, None, 7, 9], upper=4)
    for call in (
        lambda: pg.fit(record, pg.LogGaussianCox()),
        lambda: pg.fit({"a": record, "b": record}, pg.LogGaussianCox()),
        lambda: pg.impute(record, pg.MixedPoisson([1, 5])),
        lambda: pg.WindowedCox("calls", 5, 0.1, 1, observed=record),
    ):
        with pm.Model(), pytest.raises(pg.DataError, match=r"within bounds.*Use pg\.StructuralCox"):
            call()
