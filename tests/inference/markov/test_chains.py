from math import factorial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pointgap as pg
from pointgap.inference.markov.birth_death import Plan, bound_after, run
from pointgap.inference.markov.sampler import Sampler, no_moves
from pointgap.models.markov.points import intensities, link_up
from pointgap.models.renewal.conditional import boundary_of

from support import (
    PAPER,
    assert_mean_is,
    assert_voids_have_their_exact_chance,
    watched,
    with_spread,
)

EVENTS, ERLANG = pg.datasets.erlang_example(), pg.Renewal("gamma", shape=2, rate=40, start="event")
SAMPLERS = [
    pytest.param({"method": "metropolis"}, id="mixed"),
    pytest.param({"method": "metropolis", "moves": "plain"}, id="plain"),
    pytest.param({"method": "birth-death"}, id="process"),
]


def _law(events, process):
    return boundary_of(events, process).given(process.params)


def _assert_counts_are_exact(found, events, process):
    exact = pg.impute(events, process, 20_000, seed=2).missed.values
    for ours, theirs in zip(np.asarray(found).T, exact.T, strict=True):
        assert stats.ks_2samp(ours, theirs, method="asymp").pvalue > 1e-4


@pytest.mark.parametrize("options", SAMPLERS)
def test_the_papers_example_has_its_exact_mean_and_variance(options):
    exact, filled = (
        PAPER["renewal_example"]["exact"],
        pg.impute(EVENTS, ERLANG, 20_000, seed=1, **options),
    )
    missed, mean = filled.missed.values[:, 0], exact["missed_mean_at_rate_40"]
    assert_mean_is(missed, mean)
    assert_mean_is((missed - mean) ** 2, exact["missed_variance_at_rate_40"])
    assert 0.5 < filled.sampler_stats["birth_acceptance"] < 0.8
    assert filled.sampler_stats["effective_draws"] > 17_000
    assert ("shift_acceptance" in filled.sampler_stats) == (options == {"method": "metropolis"})


@pytest.mark.parametrize("options", SAMPLERS)
@pytest.mark.parametrize(
    ("family", "spread", "start"),
    [("gamma", 0.7, "event"), ("weibull", 0.35, "stationary"), ("lognormal", 1.2, "stationary")],
)
def test_times_are_exact_in_several_gaps_with_nothing_seen_after_the_last(
    family, spread, start, options
):
    process = with_spread(family, spread, start)
    events = watched(process, [(1.2, 4), (7.5, 7.6), (8.4, 11)], (0, 13), seed=3)
    assert_voids_have_their_exact_chance(events, process, 4000, **options)
    _assert_counts_are_exact(
        pg.impute(events, process, 4000, seed=3, **options).missed, events, process
    )


@pytest.mark.parametrize("options", SAMPLERS)
def test_times_are_exact_when_nothing_was_seen(options):
    events = pg.Events([], windows=[(0.5, 0.8), (2, 2.2)], span=(0, 2.6))
    assert_voids_have_their_exact_chance(events, with_spread("gamma", 0.6), 10_000, **options)


@pytest.mark.parametrize(("family", "spread"), [("gamma", 1.8), ("weibull", 2.5)])
def test_bursts_are_exact_by_metropolis_and_refused_by_the_process(family, spread):
    events, process = pg.Events([1, 4], windows=[(0, 1), (4, 5)]), with_spread(family, spread)
    assert_voids_have_their_exact_chance(events, process, 10_000, method="metropolis")
    with pytest.raises(pg.DataError, match=r"shape under 1.*method='metropolis'"):
        pg.impute(events, process, method="birth-death")


def test_intervals_too_short_for_floats_are_warned_of():
    events = pg.Events([1, 1.01], windows=[(0, 1), (1.01, 2)])
    with pytest.warns(pg.PointgapWarning, match="too short to be told from zero"):
        pg.impute(events, pg.Renewal("gamma", shape=0.12, rate=0.1), 9, method="metropolis", seed=1)


HEARTBEAT, TORN = with_spread("gamma", 0.05), pg.Events([0, 12.5], windows=[(0, 0.3), (12.2, 12.5)])


def test_respacing_gets_a_very_regular_process_right():
    missed = pg.impute(TORN, HEARTBEAT, 4000, method="metropolis", seed=1).missed
    assert set(missed.values.ravel()) == {11, 12}
    _assert_counts_are_exact(missed, TORN, HEARTBEAT)


@pytest.mark.parametrize("options", SAMPLERS[1:])
def test_single_births_and_deaths_warn_when_they_stall(options):
    with pytest.warns(pg.PointgapWarning, match="Births and deaths stall"):
        pg.impute(TORN, HEARTBEAT, 100, seed=1, **options)


def test_a_count_that_is_certain_is_no_stall():
    events = pg.Events([0, 4], windows=[(0, 0.5), (3.5, 4)])
    assert (pg.impute(events, HEARTBEAT, 100, method="metropolis", seed=1).missed == 3).all()


def test_too_little_thinning_is_warned_of():
    with pytest.warns(pg.PointgapWarning, match="disagree|effective draws"):
        pg.impute(EVENTS, ERLANG, method="metropolis", tune=1000, thin=5, seed=1)


@pytest.mark.parametrize("is_process", [False, True])
def test_the_room_for_points_grows(is_process):
    law = _law(EVENTS, pg.Renewal("exponential", rate=500))._replace(expected=1.0)
    work, rng = 12 if is_process else 30_000, np.random.default_rng(1)
    counts, _ = Sampler(is_process).draw(law, np.zeros(0), work, 60, no_moves(), rng)
    assert_mean_is(counts, 1000)


def test_a_record_without_gaps_has_nothing_to_impute():
    assert pg.impute(pg.Events([1, 2, 4]), ERLANG, 5, method="birth-death").missed.shape == (5, 0)


@pytest.mark.parametrize(("shifts", "splits", "respaces"), [(0, 1, False), (1, 0, True)])
def test_each_extra_move_alone_keeps_the_law(shifts, splits, respaces):
    process = with_spread("gamma", 0.6)
    events = pg.Events([0.5, 6.2], windows=[(0, 1), (2.8, 3), (6, 7)])
    counts, plan = (
        np.zeros((6000, 2), np.int64),
        Plan(False, 40, 3.0, float(shifts), float(splits), respaces),
    )
    run(
        _law(events, process),
        np.zeros(0),
        plan,
        counts,
        10**8,
        no_moves(),
        np.random.default_rng(1),
    )
    _assert_counts_are_exact(counts, events, process)


@pytest.mark.parametrize("shape", [1, 2, 5])
def test_the_erlang_bound_is_the_papers(shape):
    law = _law(
        pg.Events([1, 3], windows=[(0, 1), (3, 4)]), pg.Renewal("gamma", shape=shape, rate=7)
    )
    expected = 7**shape / factorial(shape - 1) * (2 / 4) ** (shape - 1)
    assert bound_after(law, link_up(law, np.zeros(0)), 0) == pytest.approx(expected, rel=1e-5)


@given(
    st.sampled_from(["gamma", "weibull", "lognormal", "inverse_gaussian"]),
    st.floats(0.25, 1),
    st.floats(0.05, 3),
    st.sampled_from([[], [0], [1], [0, 1]]),
    st.sampled_from(["stationary", "event"]),
)
def test_bounds_hold_and_are_close(family, spread, length, seen, start):
    windows = np.array([(0, 0.1), (0.5, 0.6), (0.9, 1)]) * length
    events = pg.Events(np.array([0.05, 0.95])[seen] * length, windows=windows)
    law = _law(events, with_spread(family, spread, start))
    highest = intensities(law, np.zeros(0), np.linspace(0, length, 4001)).max()
    assert highest <= bound_after(law, link_up(law, np.zeros(0)), 0) <= 2.5 * highest
