import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pointgap as pg

from support import assert_mean_is

EVENTS = pg.Events([0.5, 0.7, 3.2, 3.9], windows=[(0, 1), (3, 4)])
PROCESS = pg.MixedPoisson([1, 4])
JOINT = np.array([1**4 * np.exp(-2), 4**4 * np.exp(-8)]) / 2


def test_the_papers_conditional_weights_and_likelihood():
    assert PROCESS.conditional_weights(EVENTS) == pytest.approx(JOINT / JOINT.sum())
    assert pg.loglik(EVENTS, PROCESS) == pytest.approx(np.log(JOINT.sum()))
    assert pg.MixedPoisson([1, 4, 9], [3, 1, 0]).conditional_weights(EVENTS)[0] == pytest.approx(
        3 * JOINT[0] / (JOINT @ [3, 1])
    )


def test_counts_tell_as_much_as_their_events():
    counts = EVENTS.bin(1)
    assert PROCESS.conditional_weights(counts) == pytest.approx(JOINT / JOINT.sum())
    assert pg.loglik(counts, PROCESS) == pytest.approx(
        np.log(np.mean(stats.poisson.pmf(2, [1, 4]) ** 2))
    )


@pytest.mark.parametrize("data", [EVENTS, EVENTS.bin(1)], ids=["events", "counts"])
def test_what_was_missed_is_a_mixture_of_poissons(data):
    filled = pg.impute(data, PROCESS, 20_000, seed=1)
    for n in (0, 3, 9):
        assert_mean_is(filled.missed[:, 0] == n, stats.poisson.pmf(n, [2, 8]) @ JOINT / JOINT.sum())
    times = filled.event_times()
    assert stats.kstest(times["time"], stats.uniform(1, 2).cdf).pvalue > 1e-3
    assert times.equals(times.sort_values(["draw", "time"]))


def test_a_simulated_record_has_one_rate_throughout():
    process, rng = pg.MixedPoisson([1, 20], [1, 3]), np.random.default_rng(1)
    assert_mean_is([len(pg.simulate(process, (0, 10), seed=rng)) > 100 for _ in range(400)], 0.75)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: pg.fit(EVENTS, PROCESS), "conditional_weights"),
        (lambda: pg.estimate(EVENTS, PROCESS), "conditional_weights"),
        (lambda: pg.MixedPoisson([1, pm.Exponential.dist(1)]), "must be numbers"),
        (lambda: pg.MixedPoisson([1, -2]), "positive"),
        (lambda: pg.MixedPoisson([1, 2], [1]), "a weight for each"),
        (lambda: pg.loglik(pg.Events([1, 2]), PROCESS), "span="),
    ],
)
def test_refusals_give_the_reason(call, cause):
    with pytest.raises(pg.DataError, match=cause):
        call()
