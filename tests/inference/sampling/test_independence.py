import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from pointgap.inference.sampling.independence import walk
from pointgap.inference.sampling.proposals import Proposal, fitted

from support import assert_mean_is


def _funnel(z):
    return stats.norm.logpdf(z[:, :2]).sum(axis=1) + stats.norm.logpdf(
        z[:, 2:], 0.4 * z[:, :1] ** 2, np.exp(0.3 * z[:, 1:2])
    ).sum(axis=1)


@pytest.mark.parametrize("size", [1, 2, 4])
def test_a_proposal_draws_from_its_own_density(size):
    rng = np.random.default_rng(1)
    skewed = rng.gamma(3, 0.5, (4000, size)).cumsum(axis=1) - 1.5 * np.arange(1, size + 1)
    proposal = fitted(skewed, np.full(4000, 1 / 4000))
    z = proposal.draw(200_000, rng)
    assert np.abs(proposal.skew).max() > 0.2
    assert_mean_is(np.exp(stats.norm.logpdf(z, 0, 0.5).sum(axis=1) - proposal.logpdf(z)), 1)


def test_fitting_follows_a_funnel():
    rng, proposal, efficiencies = np.random.default_rng(1), Proposal.standard(5), []
    for _ in range(4):
        z = proposal.draw(3000, rng)
        weights = softmax(_funnel(z) - proposal.logpdf(z))
        efficiencies.append(1 / np.sum(weights**2) / 3000)
        proposal = fitted(z, weights)
    assert efficiencies[0] < 0.4 < 0.7 < efficiencies[-1]


def test_the_walk_has_the_target_law():
    rng = np.random.default_rng(1)
    x = rng.exponential(3, 100_000)
    path = walk(
        stats.gamma.logpdf(x, 3) - stats.expon.logpdf(x, scale=3), np.log(rng.random(len(x)))
    )
    assert stats.kstest(x[path][::10], stats.gamma(3).cdf).pvalue > 1e-3
