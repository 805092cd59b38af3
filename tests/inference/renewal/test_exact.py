import numpy as np
import pytest
from scipy import stats

import pointgap as pg
from pointgap.inference.processes import bind
from pointgap.inference.renewal.fills import Request, exact_fills
from pointgap.inference.renewal.rejection import strips_over
from pointgap.inference.results import EventFills
from pointgap.models.parameters import NUMPY
from pointgap.models.renewal.laws import LAWS
from pointgap.models.renewal.likelihood import tabulated
from pointgap.models.renewal.solver.tabulated_law import tabulated_law
from pointgap.models.table import tabulate

from support import (
    CASES,
    PAPER,
    assert_mean_is,
    assert_voids_have_their_exact_chance,
    process_of,
    record_of,
    watched,
    with_spread,
)

REGIMES = [
    ("exponential", 1.0),
    ("gamma", 0.05),
    ("gamma", 0.7),
    ("gamma", 2.0),
    ("weibull", 0.2),
    ("weibull", 2.5),
    ("lognormal", 1.5),
    ("inverse_gaussian", 1.5),
]


@pytest.mark.parametrize("case", CASES)
def test_counts_match_the_reference(case):
    draws = int(np.clip(2e6 / (case["expected_missed"] + 1), 200, 20_000))
    missed = pg.impute(record_of(case), process_of(case), draws, seed=1).missed
    assert_mean_is(missed.sum("gap"), case["expected_missed"], slack=1e-4)


def test_the_papers_example_has_its_exact_variance():
    exact = PAPER["renewal_example"]["exact"]
    process = pg.Renewal("gamma", shape=2, rate=40, start="event")
    missed = pg.impute(pg.datasets.erlang_example(), process, 50_000, seed=1).missed[:, 0].values
    assert_mean_is(
        (missed - exact["missed_mean_at_rate_40"]) ** 2, exact["missed_variance_at_rate_40"]
    )
    assert_mean_is((missed[1:] - missed.mean()) * (missed[:-1] - missed.mean()), 0)


@pytest.mark.parametrize("start", ["stationary", "event"])
@pytest.mark.parametrize(("family", "spread"), REGIMES)
def test_times_follow_the_exact_law_at_the_edges_and_inside(family, spread, start):
    process, windows = with_spread(family, spread, start), [(1.2, 4), (9.5, 9.6), (10.4, 13)]
    assert_voids_have_their_exact_chance(watched(process, windows, (0, 15), seed=3), process)


@pytest.mark.parametrize(("family", "spread"), [("gamma", 2.0), ("weibull", 2.5), ("gamma", 0.7)])
def test_times_are_exact_next_to_events_on_the_edges(family, spread):
    events = pg.Events([1, 4], windows=[(0, 1), (4, 5)])
    assert_voids_have_their_exact_chance(events, with_spread(family, spread))


def test_times_are_exact_when_nothing_was_seen():
    events = pg.Events([], windows=[(0, 0.3), (1, 1.2), (1.3, 1.4), (40, 40.3)])
    assert_voids_have_their_exact_chance(events, with_spread("gamma", 0.3))


@pytest.mark.parametrize(("family", "spread"), REGIMES)
def test_times_are_exact_in_a_long_gap(family, spread):
    process = with_spread(family, spread)
    assert_voids_have_their_exact_chance(watched(process, [(0, 9), (49, 58)], (0, 58), 3), process)


def _filled(events, process, calls, draws):
    """The fewer the draws in a call, the less is prepared for them and the looser the bounds."""
    requests = [Request({}, draws, np.random.default_rng(1))] * calls
    return EventFills.joined(list(exact_fills(bind(events, process).likelihood, requests)))


def _assert_counts_have_weights(counts, weights):
    """Each count is spread over its step of the distribution function, which makes it uniform."""
    chances, jitter = weights / weights.sum(), np.random.default_rng(2).random(len(counts))
    assert (
        stats.kstest(chances.cumsum()[counts] - jitter * chances[counts], "uniform").pvalue > 1e-4
    )
    n = np.arange(len(chances))
    assert_mean_is(counts, chances @ n)
    assert_mean_is((counts - chances @ n) ** 2, chances @ (n - chances @ n) ** 2)


@pytest.mark.parametrize(("calls", "draws"), [(1500, 1), (1, 30_000)])
@pytest.mark.parametrize("length", [3, 40, 400])
@pytest.mark.parametrize("shape", [0.5, 1, 2, 20])
def test_gamma_intervals_between_two_events_are_dirichlet(shape, length, calls, draws):
    events = pg.Events([0, length], windows=[(-1, 0), (length, length + 1)])
    filled = _filled(events, pg.Renewal("gamma", shape=shape, rate=shape), calls, draws)
    counts, intervals = filled.counts[:, 0], np.arange(1, 1000)
    _assert_counts_have_weights(counts, stats.gamma.pdf(shape * length, shape * intervals))
    n = counts[counts > 0]
    for rank in (1, (n + 1) // 2, n):
        place = filled.elapsed[n.cumsum() - n + rank - 1] / length
        uniform = stats.beta.cdf(place, shape * rank, shape * (n + 1 - rank))
        assert stats.kstest(uniform, "uniform").pvalue > 1e-4


@pytest.mark.parametrize(("calls", "draws"), [(1500, 1), (1, 30_000)])
@pytest.mark.parametrize("shape", [0.4, 1, 20, 400])
def test_a_forecast_has_the_count_of_a_free_run(shape, calls, draws):
    events = pg.Events([0], windows=[(-1, 0)], span=(-1, 40))
    filled = _filled(events, pg.Renewal("gamma", shape=shape, rate=shape), calls, draws)
    at_most = stats.gamma.sf(shape * 40, shape * np.arange(1, 1000))
    _assert_counts_have_weights(filled.counts[:, 0], np.diff(at_most, prepend=0))


@pytest.mark.parametrize(("family", "spread"), [("gamma", 0.2), ("weibull", 2.0)])
def test_single_draws_are_exact_through_several_gaps(family, spread):
    process, calls = with_spread(family, spread), 2000
    events = pg.Events([], windows=[(1.1, 1.4), (2.3, 2.5), (9, 9.4)], span=(0, 10.3))
    filled = _filled(events, process, calls, 1)
    draw, gap = (np.repeat(i.ravel(), filled.counts.ravel()) for i in np.indices((calls, 4)))
    times = np.array(events.gaps)[gap, 0] + filled.elapsed
    for start, end in events.gaps:
        for low, high in [(start, start + 0.4), (end - 0.4, end)]:
            more = pg.Events([], windows=[*events.windows, (low, high)], span=events.span)
            chance = np.exp(pg.loglik(more, process) - pg.loglik(events, process))
            empty = calls - len(np.unique(draw[(low <= times) & (times <= high)]))
            assert stats.binomtest(empty, calls, chance).pvalue > 1e-5


@pytest.mark.parametrize("events", [1.0, 1e7])
@pytest.mark.parametrize("spread", [0.001, 0.05, 0.3, 0.7, 1.0, 1.5, 4.0])
@pytest.mark.parametrize("family", LAWS)
def test_the_density_passes_through_every_cap(family, spread, events):
    law, params = LAWS[family], with_spread(family, spread).params
    strips = strips_over(tabulated_law(tabulate(*tabulated(law, params))), events)
    _, starts, _, bottoms, tops = np.split(strips.rows, 2)[1].T
    times = np.linspace(starts[:-1], starts[1:], 50)
    density = np.exp(law.log_density(NUMPY, np.log(times), **params))
    outside = np.abs(density - density.clip(bottoms[:-1], tops[:-1]))
    assert outside.mean(axis=0) @ np.diff(starts) < 1e-9


def _features(times, start, end):
    """What happens at the two edges of the gap, and inside."""
    padded = np.concatenate([[-50], times, [50]])
    first, last = np.searchsorted(padded, [start, end])
    across = [padded[first] - padded[first - 1], padded[last] - padded[last - 1]]
    inside = np.diff(padded[first - 1 : last + 1])
    return [
        last - first,
        padded[first] - start,
        end - padded[last - 1],
        *across,
        inside.min(),
        inside.max(),
    ]


@pytest.mark.parametrize(("family", "spread"), REGIMES)
def test_completed_records_cannot_be_told_from_uncut_ones(family, spread):
    """The truth must be as likely to take any rank among the draws."""
    process, rng, draws, ranks = with_spread(family, spread), np.random.default_rng(4), 4, []
    for _ in range(500):
        whole = pg.simulate(process, (0, 9), seed=rng)
        filled = pg.impute(whole.hide(2, 6.5), process, draws, seed=rng, progressbar=False)
        truth = np.array(_features(whole.times, 2, 6.5))
        others = np.array([_features(filled.completed(d).times, 2, 6.5) for d in range(draws)])
        ranks.append((others < truth).sum(0) + rng.integers((others == truth).sum(0) + 1))
    for column in np.transpose(ranks):
        assert stats.chisquare(np.bincount(column, minlength=draws + 1)).pvalue > 1e-4


def test_regular_beats_give_twelve_or_thirteen():
    process = pg.Renewal("gamma", shape=400, rate=500)
    events = pg.simulate(process, (0, 30), seed=1).hide(10, 20)
    assert set(np.unique(pg.impute(events, process, seed=1).missed)) <= {12, 13}


def test_an_impossible_record_is_refused():
    with pytest.raises(pg.DataError, match="impossible"):
        pg.impute(pg.datasets.erlang_example(), pg.Renewal("weibull", shape=500, scale=1e-3), 2)


def test_too_many_events_are_refused_at_once():
    with pytest.raises(pg.DataError, match="Ask for fewer"):
        pg.impute(
            pg.Events([1], windows=[(0, 2)], span=(0, 1e9)), pg.Renewal("exponential", rate=1)
        )
