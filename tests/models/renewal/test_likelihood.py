import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import pointgap as pg
from pointgap.models.renewal.laws import LAWS

import references
from support import CASES, process_of, record_of, watched, with_spread

PER_GAP = 1e-6
STARTS = ["stationary", "event"]


@pytest.mark.parametrize("case", CASES)
def test_reference_cases(case):
    loglik = pg.loglik(record_of(case), process_of(case))
    assert loglik == pytest.approx(case["loglik"], abs=case["tolerance"])


@pytest.mark.parametrize("gap", [1e-3, 0.1, 1.3, 17.5, 333, 1e5])
@pytest.mark.parametrize("shape", [1, 2, 7, 50, 1000])
def test_regular_laws_match_the_phases_over_any_gap(shape, gap):
    process = pg.Renewal("gamma", shape=shape, rate=shape)
    windows = [(0, 2.3), (2.3 + gap, 2.5 + gap), (2.5 + 2 * gap, 4.5 + 2 * gap)]
    events = watched(process, windows, (0, windows[-1][1]), seed=shape)
    expected = references.erlang_loglik(events, shape, shape, "stationary")
    assert pg.loglik(events, process) == pytest.approx(expected, abs=2 * PER_GAP)


@pytest.mark.parametrize(("before", "after"), [(0.7, 0.2), (1e-6, 3), (0, 0), (1e-6, 0)])
@pytest.mark.parametrize("gap", [1e-3, 0.006, 1.3, 1e5])
@pytest.mark.parametrize("shape", [0.2, 0.7, 1.5])
def test_singular_laws_match_the_laplace_transform(shape, gap, before, after):
    events = pg.Events([-1, 0, before + gap + after], gaps=[(before, before + gap)])
    expected = stats.gamma.logpdf(1, shape) + references.gamma_log_factor(shape, before, gap, after)
    assert pg.loglik(events, pg.Renewal("gamma", shape=shape, rate=1)) == pytest.approx(
        expected, abs=PER_GAP
    )


@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize(
    ("family", "params", "law"),
    [
        ("weibull", {"shape": 9, "scale": 1}, stats.weibull_min(9)),
        ("lognormal", {"mu": -0.2, "sigma": 0.4}, stats.lognorm(0.4, scale=np.exp(-0.2))),
        ("inverse_gaussian", {"mu": 1.2, "lam": 3}, stats.invgauss(1.2 / 3, scale=3)),
    ],
)
def test_other_laws_match_the_trapezoid_rule(family, params, law, start):
    process = pg.Renewal(family, start=start, **params)
    events = watched(process, [(1, 3), (5, 5.2), (6, 6.1), (7.5, 10)], (0, 11), seed=2)
    expected = references.volterra_loglik(events, law, start, step=0.025)
    assert pg.loglik(events, process) == pytest.approx(expected, abs=PER_GAP)


def test_windows_are_not_independent():
    process = pg.Renewal("gamma", shape=50, rate=50)
    windows = [(0, 1.5), (2.5, 3.9)]
    in_step, out_of_step = (
        pg.loglik(pg.Events([1, t], windows=windows), process) for t in (3, 3.5)
    )
    assert in_step > out_of_step + 2


def test_a_long_run_of_empty_windows():
    edges = np.cumsum(np.random.default_rng(0).uniform(0.01, 0.2, 600)).reshape(-1, 2)
    events = pg.Events([], windows=edges)
    expected = references.erlang_loglik(events, 3, 0.5, "stationary")
    assert pg.loglik(events, pg.Renewal("gamma", shape=3, rate=0.5)) == pytest.approx(
        expected, abs=1e-5
    )


@pytest.mark.parametrize("silence", [60, 2000])
@pytest.mark.parametrize(
    "windows",
    [
        lambda s: [(0, s)],
        lambda s: [(0, s), (s + 3, s + 4)],
        lambda s: [(0, 2), (5, s), (s + 1, s + 2)],
    ],
)
def test_silences_far_into_the_tail(windows, silence):
    events = pg.Events([1], windows=windows(silence))
    expected = references.erlang_loglik(events, 2, 1, "event")
    process = pg.Renewal("gamma", shape=2, rate=1, start="event")
    assert pg.loglik(events, process) == pytest.approx(expected, abs=2 * PER_GAP)


@pytest.mark.parametrize("late", [0.2, 0.45])
def test_a_beat_far_out_of_step(late):
    events = pg.Events([0, 4 + late], gaps=[(0.3, 3.9)])
    expected = references.erlang_loglik(
        pg.Events([4 + late], span=(0, 4 + late), gaps=[(0.3, 3.9)]), 1000, 1000, "event"
    )
    assert pg.loglik(events, pg.Renewal("gamma", shape=1000, rate=1000)) == pytest.approx(
        expected, abs=PER_GAP
    )


_LAW = st.tuples(st.sampled_from(list(LAWS)), st.floats(np.log(0.04), np.log(2.2)).map(np.exp))
_LENGTH = st.floats(-2.5, 2.5).map(lambda power: 10**power)


@given(law=_LAW, lead=_LENGTH, trail=_LENGTH, seed=st.integers(0, 99))
def test_unwatched_time_around_a_stationary_record_changes_nothing(law, lead, trail, seed):
    process = with_spread(*law)
    events = pg.simulate(process, (0, 1.5), seed=seed)
    wider = pg.Events(events.times, windows=events.windows, span=(-lead, 1.5 + trail))
    assert pg.loglik(wider, process) == pytest.approx(pg.loglik(events, process), abs=2 * PER_GAP)


@given(law=_LAW, gap=_LENGTH, seed=st.integers(0, 99))
def test_a_stationary_record_reads_the_same_backwards(law, gap, seed):
    process, windows = (
        with_spread(*law),
        np.array([(0, 2), (2 + gap, 2.1 + gap), (3 + gap, 4 + gap)]),
    )
    events = watched(process, windows, (0, 4 + gap), seed)
    backwards = pg.Events(-events.times, windows=-windows[:, ::-1])
    assert pg.loglik(backwards, process) == pytest.approx(
        pg.loglik(events, process), abs=2 * PER_GAP
    )


def test_a_record_without_a_span_conditions_on_its_first_event():
    expected = stats.gamma.logpdf([1.5, 0.5], 3, scale=0.5).sum()
    for start in STARTS:
        process = pg.Renewal("gamma", shape=3, rate=2, start=start)
        assert pg.loglik(pg.Events([5, 6.5, 7]), process) == pytest.approx(expected)


def test_an_event_at_the_start_is_the_one_the_process_starts_with():
    process = pg.Renewal("gamma", shape=3, rate=2, start="event")
    listed, implied = (pg.Events(times, span=(0, 3)) for times in ([0, 1, 2], [1, 2]))
    assert pg.loglik(listed, process) == pytest.approx(pg.loglik(implied, process))


@pytest.mark.parametrize("shape", [0.4, 2.0])
def test_rounded_intervals_average_the_density_under_a_triangle(shape):
    step, intervals = 0.25, [0, 0.25, 0.25, 1.5, 9]

    def averaged(d):
        def weighted(t):
            return stats.gamma.pdf(t, shape) * (1 - abs(t - d) / step) / step

        return (
            integrate.quad(weighted, max(d - step, 0), d)[0]
            + integrate.quad(weighted, d, d + step)[0]
        )

    events = pg.Events(np.cumsum([3, *intervals]), resolution=step)
    expected = np.log([averaged(d) for d in intervals]).sum()
    assert pg.loglik(events, pg.Renewal("gamma", shape=shape, rate=1)) == pytest.approx(
        expected, abs=1e-7
    )


def test_floored_dates_match_numbers_at_the_middle_of_each_day():
    days, process = np.array([1, 1, 4, 9, 20, 21, 27]), pg.Renewal("weibull", shape=0.8, scale=3)
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D")
    dated = pg.Events(
        dates,
        span=("2024-01-01", "2024-01-30"),
        gaps=[("2024-01-11", "2024-01-20")],
        resolution="1D",
    )
    numbered = pg.Events(days + 0.5, span=(0, 30), gaps=[(10, 20)], resolution=1)
    assert pg.loglik(dated, process) == pytest.approx(pg.loglik(numbered, process), abs=1e-10)


def test_coarse_rounding_warns():
    events = pg.Events(np.cumsum([1, 1, 1, 2, 1, 1, 0, 1]), resolution=1)
    with pytest.warns(pg.PointgapWarning, match="more than the intervals' standard deviation"):
        pg.loglik(events, pg.Renewal("gamma", shape=9, rate=9))


@pytest.mark.parametrize(
    "process",
    [
        pg.Renewal("gamma", shape=1e12, rate=2e13),
        pg.Renewal("gamma", shape=1e-4, rate=1),
        pg.Renewal("weibull", shape=500, scale=1e-9),
        pg.Renewal("lognormal", mu=900, sigma=1),
    ],
    ids=repr,
)
def test_it_says_when_it_cannot_reach_its_tolerance(process):
    with pytest.warns(pg.PointgapWarning, match="did not reach its tolerance"):
        assert not np.isnan(pg.loglik(pg.datasets.erlang_example(), process))
