import numpy as np
import pytest
from scipy import stats

import pointgap as pg

import references
from support import (
    PAIRWISE_CASES,
    assert_mean_is,
    assert_voids_have_their_exact_chance,
    pairwise_of,
)

METHODS = ["metropolis", "birth-death"]
EVENTS = pg.Events(
    [0.9, 1.7, 2.3], windows=[(0.8, 1), (1.6, 1.8), (2.2, 2.5), (3.1, 3.2)], span=(0, 4)
)
MODELS = {
    "strauss": (
        lambda t: 2 + 0 * t,
        lambda d: 0.4,
        pg.Pairwise("strauss", radius=0.5, beta=2, gamma=0.4),
    ),
    "hard core": (lambda t: 1 + 0 * t, lambda d: 0, pg.Pairwise("hard_core", radius=0.5, beta=1)),
    "functions": (
        beta := lambda t: 1 + np.cos(2 * t) / 2,
        phi := lambda d: np.where(d < 0.2, 0, 2.5 - 3 * d),
        pg.Pairwise(phi, radius=0.5, beta=beta),
    ),
}


def _weighted(values, weights):
    """An importance-sampling mean, and its standard error."""
    mean = np.average(values, weights=weights)
    return mean, np.linalg.norm(weights * (values - mean)) / weights.sum()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", PAIRWISE_CASES)
def test_counts_match_the_reference(case, method):
    missed = pg.impute(*pairwise_of(case), 40_000, method=method, seed=1).missed.values.ravel()
    expected = np.array(case["missed_pmf"])
    found = np.bincount(missed, minlength=len(expected)) / len(missed)
    assert (
        np.abs(found - expected) <= 4 * np.sqrt(expected / len(missed)) + case["pmf_error"]
    ).all()


@pytest.mark.parametrize("case", PAIRWISE_CASES)
def test_the_chance_that_nothing_was_missed_matches_the_reference(case):
    chance = np.exp(pg.conditional_logpdf(*pairwise_of(case), []))
    assert chance == pytest.approx(case["missed_pmf"][0], abs=case["pmf_error"])


@pytest.mark.parametrize("method", METHODS)
def test_hard_core_times_follow_the_closed_form(method):
    events = pg.Events([0.8, 5.1], windows=[(0, 1), (5, 6)])
    frame = pg.impute(
        events, pg.Pairwise("hard_core", radius=0.5, beta=2), 20_000, method=method, seed=1
    ).to_frame()

    def rods(length):
        n = np.arange(9)
        return np.sum(np.maximum(2 * (length - (n - 1) / 2), 0) ** n / np.cumprod(np.maximum(n, 1)))

    first = frame.groupby("draw")["time"].min()
    for t in (1.3, 1.4, 1.8, 2.5):
        later = (first > t).sum() + 20_000 - len(first)
        assert stats.binomtest(later, 20_000, rods(4.6 - t) / rods(3.3)).pvalue > 1e-4


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_several_gaps_whole_records_and_the_likelihood_match_importance_sampling(name):
    beta, phi, process = MODELS[name]
    fills, weights = references.pairwise_fills(EVENTS.times, EVENTS.gaps, beta, phi, 0.5, 1.2)
    for method in METHODS:
        frame = pg.impute(EVENTS, process, 20_000, method=method, seed=1).to_frame()
        for low, high in [
            (0, 0.3),
            (0.3, 0.8),
            (1, 1.3),
            (1.8, 2.2),
            (2.5, 3.1),
            (3.2, 3.5),
            (0, 4),
        ]:
            mean, error = _weighted(((fills > low) & (fills < high)).sum(axis=1), weights)
            inside = np.bincount(frame["draw"][frame["time"].between(low, high)], minlength=20_000)
            assert inside.mean() == pytest.approx(mean, abs=4 * np.hypot(error, stats.sem(inside)))

    wholes, whole_weights = references.pairwise_fills([], [(0, 4)], beta, phi, 0.5, 1.2)
    mean, error = _weighted(np.isfinite(wholes).sum(axis=1), whole_weights)
    assert_mean_is(
        [len(pg.simulate(process, (0, 4), seed=s, progressbar=False)) for s in range(100)],
        mean,
        error,
    )
    found = pg.estimate(EVENTS, process, seed=1)
    errors = [stats.sem(w) / w.mean() for w in (weights, whole_weights)]
    tolerance = 4 * np.linalg.norm([*errors, found.mc_error["loglik"]])
    assert found.loglik == pytest.approx(
        np.log(weights.mean() / whole_weights.mean()), abs=tolerance
    )
    assert tolerance < 0.1


def test_without_interaction_it_is_a_poisson_process():
    process = pg.Pairwise("strauss", radius=0.5, beta=2, gamma=1)
    assert pg.loglik(EVENTS, process) == pytest.approx(3 * np.log(2) - 2 * EVENTS.exposure)
    assert_voids_have_their_exact_chance(EVENTS, process, 5000)
    # With no span, the first and the last event are taken as given.
    assert pg.loglik(pg.Events([1, 2, 4]), process) == pytest.approx(np.log(2) - 6)


def test_a_long_hard_core_record_has_shifted_exponential_intervals():
    times = pg.simulate(
        pg.Pairwise("hard_core", radius=1, beta=2 * np.e**2), (0, 6000), seed=1
    ).times
    assert stats.kstest(np.diff(times), stats.expon(1, 1 / 2).cdf).pvalue > 1e-4


def test_a_simulated_normalising_constant_says_how_uncertain_it_is():
    process = MODELS["strauss"][2]
    events = pg.simulate(process, (0, 100), seed=1)
    with pytest.warns(pg.PointgapWarning, match="standard error of 0.0"):
        pg.loglik(events, process)


def test_a_jam_is_warned_of():
    events = pg.Events([0, 10], windows=[(0, 0.1), (9.9, 10)])
    with pytest.warns(pg.PointgapWarning, match="tightly packed"):
        pg.impute(events, pg.Pairwise("hard_core", radius=1, beta=1e9), 10, seed=1)


def test_strong_attraction_has_no_useful_bound():
    process = pg.Pairwise(lambda d: 3 * (d > 0.05), radius=0.5, beta=0.1)
    with pytest.raises(pg.DataError, match=r"attraction.*method='metropolis'"):
        pg.impute(EVENTS, process, method="birth-death")
