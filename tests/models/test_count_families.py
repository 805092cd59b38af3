"""The integrals and draws of the count families, against sums on a fine grid."""

import numpy as np
import pytest
from scipy import special, stats

from pointgap.models.counts.family import CountFamily, Noise
from pointgap.models.counts.poisson import POISSON, poisson_lognormal

ROADS = pytest.mark.parametrize("road", [type(POISSON), CountFamily], ids=["own", "general"])
"""Poisson's own methods, and those that any family inherits."""
CASES = [(0, 1e-4), (0.3, 0.05), (-1, 0.3), (2, 2.0), (-8, 1.0)]


@ROADS
@pytest.mark.parametrize("count", [0, 1, 7, 300, 10**6])
def test_the_lognormal_integral_and_its_derivatives(road, count):
    offsets, variances = np.transpose(CASES)
    means = np.log(count + 0.5) + offsets
    (found,) = road.integrate(POISSON, np.array([float(count)]), means[None], variances[None])
    z = np.log(count + 0.5) + np.linspace(-1, 1, 20_001) * 16 / np.sqrt(1 + count / 50)
    for (log_mass, gradient, curvature), mean, v in zip(found, means, variances, strict=True):
        logs = stats.poisson.logpmf(count, np.exp(z)) + stats.norm.logpdf(z, mean, v**0.5)
        weights = special.softmax(logs)
        assert log_mass == pytest.approx(special.logsumexp(logs) + np.log(z[1] - z[0]), abs=2e-4)
        assert gradient == pytest.approx((weights @ z - mean) / v, rel=1e-3, abs=1e-3)
        spread = np.cov(z, aweights=weights, bias=True)
        assert curvature == pytest.approx((v - spread) / v**2, rel=2e-3, abs=1e-3)


def test_one_integral_is_the_same_as_many():
    rng = np.random.default_rng(0)
    counts = np.floor(np.exp(rng.uniform(-2, 9, 200)))
    means = np.log(counts + 0.5) + rng.normal(0, 2, 200)
    variances = np.exp(rng.uniform(-25, 2, 200))
    many = POISSON.integrate(counts, means[:, None].copy(), variances[:, None].copy())[:, 0]
    each = [*map(poisson_lognormal, counts, means, variances)]
    np.testing.assert_allclose(each, many, rtol=1e-6, atol=1e-6)


@ROADS
@pytest.mark.parametrize("variance", [1e-4, 0.05, 2.0])
def test_the_lognormal_cdf(road, variance):
    counts, x = np.array([-1.0, 0, 3, 30, 300]), np.linspace(-7, 7, 5001)
    means = np.log(counts + 1.5)
    cdfs = stats.poisson.cdf(counts[:, None], np.exp(means[:, None] + variance**0.5 * x))
    found = road.lognormal_cdf(POISSON, counts, means, np.full(5, variance))
    assert found == pytest.approx(cdfs @ special.softmax(-(x**2) / 2), abs=1 / 400)


@ROADS
@pytest.mark.parametrize("count", [0.0, 3.0, 500.0])
def test_noise_given_a_count(road, count):
    log_mean, grid = np.log(count + 1) + 0.3, np.linspace(-6, 6, 200_001)
    prior = 0.8 * stats.norm.pdf(grid, 0, 0.3) + 0.2 * stats.norm.pdf(grid, -0.5, np.hypot(0.3, 1))
    cdf = np.cumsum(prior * stats.poisson.pmf(count, np.exp(log_mean + grid)))
    data = np.full(20_000, count), np.full(20_000, log_mean)
    draws = road.draw_noise(POISSON, *data, Noise(0.3, 0.2, 1.0, -0.5), np.random.default_rng(0))
    assert stats.kstest(draws, lambda x: np.interp(x, grid, cdf / cdf[-1])).pvalue > 1e-3


@pytest.mark.parametrize("total", [3, 400])
def test_noise_given_a_total(total):
    rng, means = np.random.default_rng(0), total * np.array([0.2, 0.3, 0.3])
    prior = rng.normal(0, 0.2, (400_000, 3))
    prior += (rng.random(prior.shape) < 0.1) * rng.normal(-0.3, 0.6, prior.shape)
    weights = stats.poisson.pmf(total, np.exp(prior) @ means)
    expected = prior[rng.choice(len(prior), 5000, p=weights / weights.sum())]
    edges, totals = np.arange(0, 15_001, 3), np.full(5000, total)
    draws = POISSON.draw_noise_of_totals(
        edges, totals, np.tile(np.log(means), 5000), Noise(0.2, 0.1, 0.6, -0.3), rng
    )
    assert (stats.ks_2samp(draws.reshape(-1, 3), expected).pvalue > 1e-3).all()
