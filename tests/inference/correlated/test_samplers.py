"""Fills and posteriors, against rejection sampling, simulated truths and grids."""

from itertools import pairwise

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import softmax

import pointgap as pg
from pointgap.inference.correlated.estimation import loglik_with_error
from pointgap.inference.correlated.fills import gap_fills, run_sweep
from pointgap.inference.processes import bind
from pointgap.models.correlated.process import law_at

from support import assert_converged, assert_mean_is, assert_moments

SIGMA, PACF, SLOPES = 0.35, [0.7, -0.4], (0.7 * 1.4, -0.4)
NOISE = SIGMA * np.sqrt((1 - 0.7**2) * (1 - 0.4**2))
PROCESS = pg.CorrelatedIntervals(mu=0, sigma=SIGMA, pacf=PACF)
# The last interval must be long, which the bridges do not foresee, so the weights matter.
TIMES, GAP = np.array([0, 0.9, 1.6, 6.0, 7.3, 8.5]), (2.2, 4.4)


@pytest.fixture(scope="module")
def rejected():
    """The missed times, draw by event with NaN after, and the likelihood of the gap's side."""
    rng, count, logs = np.random.default_rng(0), 400_000, np.log(np.diff(TIMES))
    older, last, t = (np.full(count, each) for each in (logs[0], logs[1], TIMES[2]))
    times, is_out = np.full((count, 14), np.nan), np.zeros(count, bool)
    weights, kept = np.zeros(count), np.zeros(count, np.int64)

    def density(log, one, two):
        return stats.norm.pdf(log, SLOPES[0] * one + SLOPES[1] * two, NOISE) * np.exp(-log)

    for step in range(times.shape[1]):
        # A path may stop at any of its events in the gap, and one of those is picked by weight.
        closing = np.log(np.where(is_out, 1, TIMES[3] - t))
        weight = ~is_out * density(closing, last, older) * density(logs[3], closing, last)
        weight *= density(logs[4], logs[3], closing)
        weights += weight
        kept[rng.random(count) * weights < weight] = step
        older, last = last, rng.normal(SLOPES[0] * last + SLOPES[1] * older, NOISE)
        times[:, step] = t = t + np.exp(last)
        is_out |= (t < GAP[0]) | (t > GAP[1])
    times[np.arange(times.shape[1]) >= kept[:, None]] = np.nan
    return times[rng.random(count) * weights.max() < weights], weights


def _assert_like(drawn, exact):
    for statistic in (len, np.min, np.max, lambda own: np.sum(np.diff([1.6, *own, 6], 2) ** 2)):
        ours = [statistic(own) for own in drawn]
        theirs = [statistic(own[~np.isnan(own)]) for own in exact[:8000]]
        assert stats.ks_2samp(ours, theirs, method="asymp").pvalue > 1e-3


def test_fills_and_the_likelihood_match_rejection_sampling(rejected):
    events, (exact, weights) = pg.Events(TIMES, gaps=[GAP]), rejected
    frame = pg.impute(events, PROCESS, 4000, seed=1).to_frame()
    _assert_like([own.to_numpy() for _, own in frame.groupby("draw")["time"]], exact)
    ratio = np.exp(pg.loglik(events, PROCESS) - pg.loglik(pg.Events(TIMES[:3]), PROCESS))
    assert_mean_is(weights, ratio, slack=0.01 * ratio)


def test_sweeps_with_one_proposal_keep_the_exact_law(rejected):
    bound, rng, drawn = bind(pg.Events(TIMES, gaps=[GAP]), PROCESS), np.random.default_rng(1), []
    model, law = bound.model, law_at(PROCESS, {})
    whole = bound._filler.completed(law, rng)
    for step in range(160_000):
        whole = run_sweep(model.record, law, whole, np.ones(1, np.int64), rng)[0]
        if step % 40 == 0:  # The test needs independent draws, and one proposal often fails.
            drawn.append(GAP[0] + gap_fills(model, law, whole, rng).elapsed)
    _assert_like(drawn, rejected[0])


def test_fills_are_distributed_as_the_truth_in_edge_gaps_and_across_short_windows():
    process = pg.CorrelatedIntervals("gamma", shape=6, rate=6, pacf=[0.85, -0.3])
    windows, rng, pairs = [(2, 2.5), (4, 6), (8, 8.3), (9, 10.5)], np.random.default_rng(2), []
    edges = np.r_[0, np.ravel(windows), 13]

    def summary(times):
        intervals = np.diff(np.r_[0, times, 13])
        return [*np.histogram(times, edges)[0][::2], *intervals[[0, -1]], np.diff(intervals).var()]

    for _ in range(400):
        times = pg.simulate(process, (0, 13), seed=rng, progressbar=False).times
        seen = times[np.searchsorted(edges, times) % 2 == 0]
        bound = bind(pg.Events(seen, windows=windows, span=(0, 13)), process)
        fill = bound._filler.fill(bound._filler.usual, rng)
        filled = np.sort([*seen, *np.repeat(edges[::2], fill.counts[0]) + fill.elapsed])
        # What was seen is shared, so its products with what was missed must agree too.
        level = len(seen) - 4.3
        differences = np.subtract(summary(times), summary(filled))
        pairs.append([*differences, *level * differences])
    for column in np.transpose(pairs):
        assert_mean_is(column, 0)


def _assert_posterior(fit, name, weights, values):
    mean = np.sum(weights * values)
    drawn = fit.idata["posterior"][name].to_numpy().reshape(4, -1)
    assert_moments(drawn, mean, np.sqrt(np.sum(weights * (values - mean) ** 2)))


def test_the_posterior_of_a_short_whole_record_is_that_on_a_grid():
    events = pg.Events(pg.simulate(PROCESS, (0, 30), seed=3).times)
    fit, logs = (
        pg.fit(events, pg.CorrelatedIntervals(order=1), seed=1),
        np.log(np.diff(events.times)),
    )
    axes = np.linspace(-1.5, 1.5, 151), np.linspace(-2.5, 0.8, 60), np.linspace(-1, 3, 60)
    mu, log_sigma, fisher = np.meshgrid(*axes, sparse=True)
    sigma, pacf = np.exp(log_sigma), np.tanh(fisher)
    logp = stats.norm.logpdf(mu, np.log(events.exposure / len(events)), 3) + log_sigma
    logp = logp + stats.gamma.logpdf(sigma, 2, scale=1 / 1.5) + stats.norm.logpdf(fisher, 0, 0.7)
    logp = logp + stats.norm.logpdf(logs[0], mu, sigma)
    for before, log in pairwise(logs):
        logp += stats.norm.logpdf(log, mu + pacf * (before - mu), sigma * np.sqrt(1 - pacf**2))
    assert_converged(fit)
    for name, values in {"mu": mu, "sigma": sigma, "pacf": pacf}.items():
        _assert_posterior(fit, name, softmax(logp), values)


@pytest.fixture(scope="module")
def holed():
    """A record with open ends and a third hidden, a grid of mu, and the likelihood there."""
    events = pg.simulate(PROCESS, (0, 24), seed=4).hide(0, 1).hide(5, 9).hide(10.5, 14)
    grid, model = np.linspace(-0.7, 0.7, 57), bind(events, PROCESS).model
    logs = [loglik_with_error(model, law_at(PROCESS, {"mu": mu}), 4e4)[0] for mu in grid]
    return events, grid, np.array(logs)


def test_the_posterior_and_the_estimate_with_gaps_follow_the_likelihood(holed):
    (events, grid, logs), process = holed, pg.CorrelatedIntervals(sigma=SIGMA, pacf=PACF)
    prior = stats.norm.logpdf(grid, np.log(events.exposure / len(events)), 3)
    _assert_posterior(pg.fit(events, process, seed=1), "mu", softmax(logs + prior), grid)
    found, near = pg.estimate(events, process, seed=1, draws=2000), logs > logs.max() - 2
    square, slope, _ = np.polyfit(grid[near], logs[near], 2)
    assert found.params["mu"] == pytest.approx(-slope / square / 2, abs=0.1 * found.stderr["mu"])
    assert found.stderr["mu"] == pytest.approx((-2 * square) ** -0.5, rel=0.1)
    assert found.loglik == pytest.approx(logs.max(), abs=0.05)


@pytest.mark.slow
def test_pymc_samples_the_same_posterior(holed):
    events, grid, logs = holed
    process = pg.CorrelatedIntervals(mu=pm.Normal.dist(0, 1), sigma=SIGMA, pacf=PACF)
    quick = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
    with pg.build_model(events, process) as model:
        step = pm.Metropolis([rv for rv in model.free_RVs if rv.ndim == 0], **quick)
        options = {"chains": 1, "compute_convergence_checks": False, "progressbar": False}
        idata = pm.sample(600, tune=100, step=step, random_seed=1, **options, **quick)
    weights = softmax(logs + stats.norm.logpdf(grid))
    mean = weights @ grid
    assert_moments(idata["posterior"]["mu"], mean, np.sqrt(weights @ (grid - mean) ** 2))
