from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pointgap as pg
from pointgap.inference.processes import bind
from pointgap.inference.sampling.interpolant import TOLERANCE, Interpolated, interpolated
from pointgap.inference.sampling.modes import climb
from pointgap.inference.sampling.sampler import Target
from pointgap.models.parameter_space import ParameterSpace
from pointgap.models.renewal.solver.terms import SKETCH

WINDOWS = [(day, day + 0.3) for day in range(16)]


def _seen(process):
    times = pg.simulate(process, (0, 16), seed=1).times
    return pg.Events(times[times % 1 < 0.3], windows=WINDOWS)


def _target(events, process):
    likelihood = bind(events, process).likelihood
    priors = ParameterSpace(likelihood.parameters)
    target = Target(priors, likelihood, 1, sketch=replace(likelihood, tolerance=SKETCH))
    return target, climb(target, priors.draw(100, np.random.default_rng(0)).mean(axis=0))


@pytest.mark.parametrize("process", [pg.Renewal("weibull"), pg.Renewal("gamma", shape=0.7)])
def test_the_interpolant_is_the_likelihood_near_the_mode_and_far_from_it(process):
    target, peak = _target(_seen(pg.Renewal("weibull", shape=0.7, scale=0.08)), process)
    rng = np.random.default_rng(1)
    quick = interpolated(target, peak, rng)
    assert isinstance(quick, Interpolated)
    points = rng.multivariate_normal(peak.point, peak.covariance, 100)
    assert np.std(quick.logp_at(points) - target.logp_at(points)) < 2 * TOLERANCE
    step = peak.covariance[0] / np.sqrt(peak.covariance[0, 0])
    far = peak.point + np.array([-30, -12, -6.1, 6.1, 12, 30])[:, None] * step
    exact, found = target.logp_at(far), quick.logp_at(far)
    matters = exact > peak.value - 39
    assert 0 < matters.sum() < len(far)
    np.testing.assert_array_equal(found[matters], exact[matters])
    assert (found[~matters] < peak.value - 38).all()


@pytest.mark.parametrize(
    "process",
    [
        pg.Renewal("weibull", shape=0.4, scale=0.03),
        pg.Renewal("lognormal", mu=-3, sigma=1.5),
        pg.Renewal("gamma", shape=30, rate=300),
        pg.Renewal("gamma", shape=3000, rate=7000),
    ],
)
def test_the_sketch_is_close_enough_to_search_with(process):
    target, _ = _target(_seen(process), pg.Renewal(process.family))
    rng = np.random.default_rng(2)
    points = target.priors.point_of(process.params, rng) + rng.normal(
        0, np.geomspace(0.001, 1, 60)[:, None], (60, 2)
    )
    exact, rough = target.logp_at(points), target.sketched.logp_at(points)
    is_high = np.maximum(exact, rough) > exact.max() - 50
    assert is_high.sum() > 10
    # The search takes a dip of 0.5 to part two modes.
    assert 0 < np.abs(rough - exact)[is_high].max() < 0.1


@pytest.mark.parametrize("form", [0.4, 300.0])
def test_gaps_of_one_length_are_as_likely_as_gaps_of_nearly_one_length(form):
    process = pg.Renewal("gamma", shape=form, rate=form)
    windows = np.array([(1.0 * day, day + 0.05) for day in range(12)])
    nudged = windows + 1e-7 * np.random.default_rng(0).random(windows.shape)
    same, other = (pg.Events([0.02, 11.02], windows=each) for each in (windows, nudged))
    assert pg.loglik(same, process) == pytest.approx(pg.loglik(other, process), abs=1e-4)


def test_a_likelihood_with_ripples_is_not_interpolated():
    events = _seen(pg.Renewal("exponential", rate=10))
    target, peak = _target(events, pg.Renewal("exponential"))

    class Rippled:
        def at_many(self, columns):
            return target.likelihood.at_many(columns) + 0.05 * np.sin(9 * columns["rate"])

    rippled = replace(target, likelihood=Rippled())
    assert interpolated(rippled, peak, np.random.default_rng(1)) is rippled


def test_the_number_missed_in_many_windows_is_negative_binomial():
    events = _seen(pg.Renewal("exponential", rate=10))
    fit = pg.fit(events, pg.Renewal("exponential", rate=pm.Gamma.dist(2, 0.2)), seed=1)
    assert fit.idata["sample_stats"].attrs["interpolation_error"] < TOLERANCE
    watched, hidden = 0.2 + events.exposure, 15 * 0.7
    exact = stats.nbinom(2 + len(events), watched / (watched + hidden))
    total, error = fit.missed().loc["total"], exact.std() / np.sqrt(2000)
    assert total["mean"] == pytest.approx(exact.mean(), abs=4 * error)
    # A 5% quantile has 2.1 times the mean's error, and is a whole number.
    np.testing.assert_allclose(
        total[["lower", "upper"]].astype(float), exact.ppf([0.05, 0.95]), atol=4 * 2.1 * error + 0.5
    )


BURSTY, DAILY = pg.Renewal("weibull", shape=0.4, scale=0.03), [(d, d + 0.01) for d in range(8)]


@pytest.fixture(scope="module")
def bursty_fills():
    return pg.impute(pg.Events([0.005, 7.005], windows=DAILY), BURSTY, 60_000, seed=1).to_frame()


@pytest.mark.parametrize("lull", [(1.5, 4.1), (2.05, 3.9), (2.3, 5.1), (0.6, 6.5), (3.9, 6.2)])
def test_a_lull_over_several_gaps_is_as_likely_as_if_it_had_been_watched(lull, bursty_fills):
    outside = [(start, end) for start, end in DAILY if end < lull[0] or start > lull[1]]
    events, watched = (
        pg.Events([0.005, 7.005], windows=each) for each in (DAILY, sorted([*outside, lull]))
    )
    chance = np.exp(pg.loglik(watched, BURSTY) - pg.loglik(events, BURSTY))
    broken = bursty_fills["draw"][bursty_fills["time"].between(*lull)].nunique()
    assert stats.binomtest(60_000 - broken, 60_000, chance).pvalue > 0.001
