"""A Hawkes process at fixed parameters."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pointgap as pg
from pointgap.inference.hawkes import imputation
from pointgap.inference.hawkes.estimation import SplicedLikelihood, loglik_with_error
from pointgap.models.hawkes.model import HawkesModel
from pointgap.observations.events import timeline_of

from references import hawkes_loglik
from support import HAWKES_CASES, assert_mean_is, hawkes_of

MILD = {"background": 1, "branching": 0.5, "decay": 2}
ETAS = {"background": 0.3, "productivity": 0.4, "c": 0.05, "p": 1.1, "alpha": 1.8}
ETAS |= {"mark_rate": 2.3, "min_mark": 3, "max_mark": 6.5}


def model_of(events, process):
    return HawkesModel(timeline_of(events), process)


def _assert_as_the_reference(case, draws, **options):
    filled = pg.impute(*hawkes_of(case), draws, seed=1, **options)
    missed = filled.missed.sum("gap").to_numpy()
    error = np.hypot(missed.std() / np.sqrt(draws), case["expected_missed_error"])
    assert missed.mean() == pytest.approx(case["expected_missed"], abs=4 * error)
    of_sd = missed.std() * np.sqrt((stats.kurtosis(missed) + 2) / (4 * draws))
    assert missed.std() == pytest.approx(case["sd_missed"], abs=4 * of_sd + 0.005)


@pytest.mark.parametrize("case", HAWKES_CASES)
def test_the_reference_cases(case):
    model = model_of(*hawkes_of(case))
    value, error = loglik_with_error(model, model.vector({}))
    assert error <= 0.02
    assert value == pytest.approx(case["loglik"], abs=4 * np.hypot(error, case["loglik_error"]))
    _assert_as_the_reference(case, 3000)


@pytest.mark.parametrize("case", HAWKES_CASES[::5])
def test_the_papers_births_and_deaths_give_the_same_law(case):
    _assert_as_the_reference(case, 2000, moves="plain")


def test_a_sampler_blind_to_later_events_is_caught(monkeypatch):
    right = imputation.sweep_missed
    monkeypatch.setattr(
        imputation,
        "sweep_missed",
        lambda c, x, missed, _, __, *rest: right(c, x, missed[:0], 1, 0, *rest),
    )
    with pytest.raises(AssertionError):
        _assert_as_the_reference(HAWKES_CASES[0].values[0], 3000)


@given(
    st.lists(st.integers(0, 2000), min_size=1, max_size=25),
    st.floats(-8, 4),
    st.sampled_from([0.2, 0.9, 1, 1.3, 4, 25]),
    st.booleans(),
)
def test_the_linear_likelihood_is_the_sum_over_all_pairs(ticks, log_c, p, is_omori):
    times, marks = np.array(ticks) / 100, 3 + np.arange(len(ticks)) % 7 / 2
    events = pg.Events(times + 1, span=(0, 22), marks=marks, resolution=0.01)
    kernel = "omori" if is_omori else "exponential"
    params = ETAS | {"c": np.exp(log_c), "p": p} if is_omori else MILD | {"decay": np.exp(-log_c)}
    expected = hawkes_loglik(times + 1, marks if is_omori else None, 22, kernel, params)
    assert pg.loglik(events, pg.Hawkes(kernel, **params)) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("kernel", ["exponential", "omori"])
def test_the_gradient_is_that_of_finite_differences(kernel):
    terms = {"weekday": np.linspace(-1, 1, 7), "trend": 0.01}
    process = pg.Hawkes(kernel, **(ETAS if kernel == "omori" else MILD), coefficients=terms)
    model = model_of(pg.simulate(process, ("2024-01-01", "2024-03-01"), seed=1), process)
    objective, x = SplicedLikelihood(model, is_fine=True), model.vector({})
    steps = 1e-6 * np.eye(len(x))
    slopes = [(objective.at(x + step)[0] - objective.at(x - step)[0]) / 2e-6 for step in steps]
    assert objective.at(x)[1] == pytest.approx(slopes, rel=1e-5, abs=1e-5)


def test_simulated_counts_have_their_exact_mean():
    rng, fading = np.random.default_rng(1), MILD["decay"] * (1 - MILD["branching"])
    counts = [
        len(pg.simulate(pg.Hawkes(**MILD), (0, 3), seed=rng, progressbar=False))
        for _ in range(1000)
    ]
    assert_mean_is(counts, 2 * 3 + np.expm1(-3 * fading) / fading)


def test_the_background_follows_the_calendar_in_simulations_likelihoods_and_gaps():
    by_day = np.log([1, 1, 1, 1, 1, 4, 5])
    process = pg.Hawkes(background=2, branching=0, decay=1, coefficients={"weekday": by_day})
    events = pg.simulate(process, ("2024-01-01", "2024-01-28"), seed=1)
    expected = by_day[events.times.day_of_week].sum() - 2 * 28
    assert pg.loglik(events, process) == pytest.approx(expected)
    weekend = events.hide("2024-01-06", "2024-01-07")
    assert_mean_is(pg.impute(weekend, process, 2000, seed=1).missed.sum("gap"), 9)


@pytest.mark.parametrize(("kernel", "params"), [("exponential", MILD), ("omori", ETAS)])
def test_a_part_of_a_gap_is_empty_with_the_chance_that_the_likelihood_gives(kernel, params):
    marks = [3.2, 4.5, 3.1, 3.4, 3.0, 3.3] if kernel == "omori" else None
    seen, process = (
        {"times": [1, 2.8, 5.02, 5.1, 5.3, 7], "marks": marks},
        pg.Hawkes(kernel, **params),
    )
    events = pg.Events(**seen, windows=[(0, 3), (5, 8)])
    frame = pg.impute(events, process, 4000, seed=1).to_frame()
    for part in [(3, 3.5), (4.7, 5)]:
        more = pg.Events(**seen, windows=[(0, 3), part, (5, 8)])
        chance = np.exp(pg.loglik(more, process) - pg.loglik(events, process))
        is_empty = ~np.isin(np.arange(4000), frame["draw"][frame["time"].between(*part)])
        assert_mean_is(is_empty, chance, slack=0.02 * chance)


def test_a_burst_after_a_silence_tells_of_a_hidden_shock():
    burst = 20 + 0.3 * np.expm1(np.linspace(0.05, 3.5, 40))
    events = pg.Events([2, 9, *burst], marks=np.full(42, 3.2), windows=[(0, 15), (20, 30)])
    filled = pg.impute(events, pg.Hawkes("omori", **ETAS), 400, seed=1)
    largest = filled.to_frame().sort_values("mark").groupby("draw").last()
    assert (largest["mark"] > 5.5).mean() > 0.9
    assert largest["time"].median() > 19
    whole = filled.completed(3)
    assert (whole.gaps, whole.marks.max()) == ([], largest.loc[3, "mark"])


def test_the_papangelou_intensity_is_a_ratio_of_densities():
    events, process = (
        pg.Events([1, 2.8, 5.1], windows=[(0, 3), (5, 8)], span=(0, 9)),
        pg.Hawkes(**MILD),
    )
    with_it, without = (pg.conditional_logpdf(events, process, own) for own in ([3.5, 4.9], [3.5]))
    direct = [
        hawkes_loglik(np.array([1, 2.8, *own, 5.1]), None, 9, "exponential", MILD)
        for own in ([3.5, 4.9], [3.5])
    ]
    assert with_it - without == pytest.approx(direct[0] - direct[1])
    assert pg.papangelou(events, process, [2, 4.9], hidden=[3.5]) == pytest.approx(
        [0, np.exp(with_it - without)]
    )


def test_the_unit_of_time_changes_only_the_jacobian():
    process = pg.Hawkes("omori", background=1, productivity=2, c=0.05, p=1.1)
    days = pg.simulate(process, ("2024-01-01", "2024-01-20"), seed=1)
    hours = pg.Events(days.times, span=days.span, unit="hour")
    hourly = pg.Hawkes("omori", background=1 / 24, productivity=2 / 24, c=1.2, p=1.1)
    assert pg.loglik(hours, hourly) == pytest.approx(
        pg.loglik(days, process) - len(days) * np.log(24)
    )
    assert isinstance(days.times, pd.DatetimeIndex)


def test_a_process_that_explodes_is_stopped_but_later_windows_hold_it_in_check():
    wild = pg.Hawkes(background=0.2, branching=3, decay=1)
    with pytest.raises(pg.DataError, match="explodes: its branching ratio over the span is 3"):
        pg.simulate(wild, (0, 1000), seed=1)
    with pytest.raises(pg.DataError, match="explodes"):
        pg.impute(pg.Events([1], windows=[(0, 2)], span=(0, 500)), wild, seed=1)
    held = pg.impute(pg.Events([1], windows=[(0, 2), (100, 105)]), wild, 100, seed=1)
    assert held.missed.mean() < 10


def test_a_simulated_likelihood_repeats_and_warns_of_a_large_error():
    model = model_of(*hawkes_of(HAWKES_CASES[2].values[0]))
    with pytest.warns(pg.PointgapWarning, match=r"uncertain by about 0\.0"):
        first, second = (
            loglik_with_error(model, model.vector({}), most_particles=200) for _ in range(2)
        )
    assert first == second


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pg.Hawkes("omory"), "Did you mean 'omori'"),
        (lambda: pg.Hawkes(alpha=1), "Only the 'omori' kernel uses marks"),
        (lambda: pg.Hawkes("omori", decay=1), "Unknown parameter of the omori kernel"),
        (lambda: pg.Hawkes(branching=-1), "cannot be negative"),
        (lambda: pg.Hawkes("omori", min_mark=3, max_mark=2), "larger than min_mark"),
        (lambda: pg.fit(pg.Events([1, 2]), pg.Hawkes("omori", alpha=1)), "have no marks"),
        (lambda: pg.fit(pg.Events([1, 2], marks=[4, 4]), pg.Hawkes("omori")), "do not vary"),
        (
            lambda: pg.fit(pg.Events([1, 2], marks=[4, 5]), pg.Hawkes("omori", min_mark=4.5)),
            "at 1.0 has the mark 4,",
        ),
        (lambda: pg.fit(pg.Events([1, 2]), pg.Hawkes(hour=True)), "needs events with dates"),
        (lambda: pg.fit(pg.Counts([1, 2]), pg.Hawkes()), "needs the times"),
        (
            lambda: pg.loglik(
                pg.Events([1, 2], marks=[4, 5]),
                pg.Hawkes("omori", background=1, productivity=1, c=1, p=1),
            ),
            "alpha and mark_rate",
        ),
        (
            lambda: pg.loglik(pg.Events([1, 2]), pg.Hawkes(**MILD | {"decay": 1e-30})),
            "unit of time",
        ),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(pg.DataError, match=message):
        call()
