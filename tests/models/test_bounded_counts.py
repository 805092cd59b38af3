"""The law of a count that is known within bounds, against sums on a fine grid."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from negative_binomial import NegativeBinomial
from scipy import special, stats

import pointgap as pg
from pointgap.models.counts.family import Noise
from pointgap.models.counts.observation import Bounded, BoundedTotal
from pointgap.models.counts.poisson import POISSON
from pointgap.observations.counts import histogram_of

NOISE = Noise(0.2, 0.1, 0.6, 0.3)


def _log_chance(least, most, means):
    law = stats.poisson(means)
    below, above = law.cdf(most) - law.cdf(least - 1), law.sf(least - 1) - law.sf(most)
    with np.errstate(divide="ignore"):
        return np.log(np.where(means > most, below, above))


@given(
    st.sampled_from([0, 1, 2, 30, 101, 5000]),
    st.sampled_from([1, 3, 19, 20, 400, np.inf]),
    st.floats(-6, 6),
    st.floats(0.02, 1.5),
)
def test_the_integral_is_that_on_a_grid(least, width, away, sd):
    most = least + width
    mean = np.log(max(least, 1)) + away * np.hypot(sd, (least + 1) ** -0.5)
    x = np.linspace(-14, 14, 4001)
    logs = _log_chance(least, most, np.exp(mean + sd * x)) + stats.norm.logpdf(x)
    weights = special.softmax(logs)
    shift, spread = weights @ x, np.cov(x, aweights=weights, ddof=0)
    law = np.array([[mean]]), np.array([[sd**2]])
    log_mass, gradient, curvature = POISSON.integrate_between(np.array([[least, most]]), *law)[0, 0]
    assert log_mass == pytest.approx(special.logsumexp(logs) + np.log(x[1] - x[0]), abs=2e-3)
    assert gradient * sd == pytest.approx(shift, abs=3e-3)
    assert 1 - curvature * sd**2 == pytest.approx(spread, abs=5e-3)


def test_any_family_takes_bounds_that_can_be_summed_over():
    law = np.log([[6.0]]), np.array([[1e-8]])
    log_mass = NegativeBinomial(2.0).integrate_between(np.array([[1.0, 4.0]]), *law)[0, 0, 0]
    assert np.exp(log_mass) == pytest.approx(stats.nbinom.pmf([1, 2, 3, 4], 2, 0.25).sum())
    process = pg.StructuralCox(mu0=6, spells=False, family="negative binomial", shape=2)
    filled = pg.impute(pg.Counts([5, None], lower=1, upper=4), process, 99, seed=1)
    assert set(filled.missed.to_numpy().ravel()) == {1, 2, 3, 4}
    with pytest.raises(pg.DataError, match="bounds that hold over 20 counts"):
        pg.impute(pg.Counts([5, None], lower=9), process)


def _assert_has_the_law(draws, values, chances):
    """The largest distance between the two distribution functions, by Kolmogorov's bound."""
    found = np.searchsorted(np.sort(draws), values, "right") / len(draws)
    assert np.abs(found - np.cumsum(chances) / chances.sum()).max() < 1.95 / np.sqrt(len(draws))


CASES = [(1, 4, 3.0), (0, 4, 60.0), (101, np.inf, 90.0), (101, np.inf, 8.0), (30, 80, 900.0)]


@pytest.mark.parametrize(("least", "most", "mean"), CASES)
def test_noise_and_fills_have_their_exact_law(least, most, mean):
    size, rng = 3000, np.random.default_rng(1)
    histogram = histogram_of(pg.Counts([5] + [None] * size, lower=least, upper=most))
    observed, smooth = Bounded(histogram), np.full(size + 1, np.log(mean))
    _, noise = observed.draw_noise(POISSON, NOISE, smooth, histogram.incomplete, rng)
    (fills,) = observed.fill(POISSON, mean * np.exp(noise)[None], rng)
    grid, counts = np.linspace(-5, 5, 2001), np.arange(least, min(most, 1500) + 1)
    prior = 0.9 * stats.norm.pdf(grid, 0, 0.2) + 0.1 * stats.norm.pdf(grid, 0.3, np.hypot(0.2, 0.6))
    joint = prior * stats.poisson.pmf(counts[:, None], mean * np.exp(grid))
    _assert_has_the_law(noise, grid + 0.0025, joint.sum(axis=0))
    _assert_has_the_law(fills, counts, joint.sum(axis=1))


@pytest.mark.parametrize(("least", "most", "mean"), [*CASES, (0, 4, 1e4), (1, 10**12, 1e-9)])
def test_a_fill_without_noise_is_a_truncated_poisson(least, most, mean):
    histogram = histogram_of(pg.Counts([5, None], lower=least, upper=most))
    fills = Bounded(histogram).fill(POISSON, np.full((3000, 1), mean), np.random.default_rng(1))
    counts = np.arange(least, min(most, 400) + 1)
    _assert_has_the_law(fills[:, 0], counts, special.softmax(stats.poisson.logpmf(counts, mean)))


def test_a_bounded_total_is_drawn_and_then_split():
    record = pg.Counts([5, None, None, 6], upper=[None, None, 4, None], backlog=True)
    means, counts = np.tile([1.0, 5.0], (3000, 1)), np.arange(5)
    fills = BoundedTotal(histogram_of(record)).fill(POISSON, means, np.random.default_rng(1))
    joint = np.outer(*stats.poisson.pmf(counts, [[1], [5]])) * (np.add.outer(counts, counts) <= 4)
    _assert_has_the_law(fills[:, 0], counts, joint.sum(axis=1))
    _assert_has_the_law(fills.sum(axis=1), counts, stats.poisson.pmf(counts, 6))
