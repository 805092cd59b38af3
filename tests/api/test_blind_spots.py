"""Gaps at hours, or in bins, whose rate a model cannot tell."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

import pointgap as pg
from pointgap.observations.cycles import CYCLES, imbalance
from pointgap.observations.events import timeline_of
from pointgap.observations.gap_bins import width_for_gaps

ZERO, QUICK = pd.Timestamp("2024-05-01"), {"seed": 1, "draws": 300, "tune": 200}
short_chains = pytest.mark.filterwarnings(
    "ignore:The sampler may not have converged", "ignore:The chains have not converged"
)


def _with_blind_nights(events):
    for day in range(12, 32):
        events = events.hide(*ZERO + pd.to_timedelta([24 * day + 18, 24 * day + 30], "h"))
    return events


@pytest.fixture(scope="module")
def nocturnal():
    """A camera trap, and how many visits its blind nights hid."""
    rng = np.random.default_rng(2)
    hours = 24 * rng.integers(0, 44, 60) + rng.uniform(19, 29, 60)
    whole = pg.Events(
        ZERO + pd.to_timedelta(hours, "h").floor("s"), span=("2024-05-01", "2024-06-14")
    )
    return (seen := _with_blind_nights(whole)), len(whole) - len(seen)


@pytest.fixture(scope="module")
def aftershocks():
    """A sequence whose rate falls fivefold within its gap, and how many that hid."""
    rng, top = np.random.default_rng(0), np.log((4000 - 939 + 0.8) / 0.8)
    times = np.r_[
        939 + 0.8 * np.expm1(rng.uniform(0, top, rng.poisson(55 * top))), rng.uniform(0, 4000, 80)
    ]
    whole = pg.Events(times, span=(0, 4000))
    return (seen := whole.hide(945, 975)), len(whole) - len(seen)


@pytest.mark.parametrize(
    "process",
    [
        pg.Renewal("exponential", rate=1),
        pg.Hawkes(background=1, branching=0.1, decay=1),
        pg.LogGaussianCox(mu0=1, sigma2=0.1, beta=1, width="1D"),
    ],
    ids=str,
)
def test_a_model_blind_to_the_hour_warns(nocturnal, process):
    with pytest.warns(pg.PointgapWarning, match="hours of the day when events are 2.8 times"):
        pg.impute(nocturnal[0], process, 10, seed=1)


def test_hourly_counts_and_hours_never_watched_warn_too(nocturnal):
    with pytest.warns(pg.PointgapWarning, match="hours of the day when"):
        pg.fit(
            nocturnal[0].bin("1h"), pg.LogGaussianCox(hour=False, weekday=False, sigma2=0), seed=1
        )
    days = pd.date_range("2024-01-01 09:00", periods=8)
    by_day = pg.Events(
        days + pd.Timedelta("1h"), windows=[(day, day + pd.Timedelta("8h")) for day in days]
    )
    with pytest.warns(pg.PointgapWarning, match="hours of the day that were never watched"):
        pg.impute(by_day, pg.Renewal("exponential", rate=3), 10, seed=1)


@pytest.mark.parametrize("branching", [0, 0.9])
def test_steady_events_and_cascades_raise_no_false_alarm(branching):
    process = pg.Hawkes(background=3 * (1 - branching), branching=branching, decay=30)
    for seed in range(15):
        line = timeline_of(
            _with_blind_nights(pg.simulate(process, ("2024-05-01", "2024-06-14"), seed=seed))
        )
        assert [imbalance(line, name) for name in CYCLES] == [None] * 3


def test_bins_too_wide_for_a_gap_warn(aftershocks):
    with pytest.warns(pg.PointgapWarning, match="from 945.0 to 975.0 lies in bins of 20, too wide"):
        pg.impute(
            aftershocks[0], pg.LogGaussianCox(mu0=2, sigma2=1, beta=0.1, width=20), 10, seed=1
        )


def test_the_structural_bins_suit_the_gaps_and_the_day(nocturnal, aftershocks):
    assert [width_for_gaps(timeline_of(each[0])) for each in (nocturnal, aftershocks)] == ["1h", 2]


@short_chains
@pytest.mark.slow
@pytest.mark.parametrize("name", ["nocturnal", "aftershocks"])
def test_the_structural_model_covers_them_under_the_users_own_gaps(name, request):
    events, truth = request.getfixturevalue(name)
    after_burst = pytest.warns(pg.PointgapWarning, match="follows a great burst")
    with after_burst if name == "aftershocks" else nullcontext():
        missed = pg.fit(events, pg.StructuralCox(), **QUICK).missed()
    assert list(zip(missed["start"], missed["end"], strict=True))[:-1] == events.gaps
    assert missed.loc["total", "lower"] <= truth <= missed.loc["total", "upper"]


@short_chains
def test_gaps_that_share_a_bin_keep_their_own_counts_and_times(tmp_path):
    events = (
        pg.simulate(pg.Renewal("exponential", rate=30), (0, 20), seed=1)
        .hide(4.1, 4.2)
        .hide(4.5, 6.3)
    )
    fit = pg.fit(events, pg.StructuralCox(width=1), **QUICK)
    filled = fit.impute(500)
    assert fit.missed()["mean"].iloc[:2].tolist() == pytest.approx([3, 54], rel=0.15)
    times = filled.event_times()
    for gap, bounds in enumerate(events.gaps):
        own = times[times["gap"] == gap]
        assert own["time"].between(*bounds).all()
        assert np.array_equal(np.bincount(own["draw"], minlength=500), filled.missed[:, gap])
    assert filled.to_frame().query("draw == 0")[["gap", "time"]].to_numpy().tolist() == [
        [0, 4],
        [1, 4],
        [1, 5],
        [1, 6],
    ]
    assert filled.completed(0).to_series().sum() == len(events) + filled.missed[0].sum()
    fit.save(tmp_path / "fit.nc")
    assert pg.load(tmp_path / "fit.nc").missed().equals(fit.missed())


def test_a_fit_that_ignores_strong_serial_dependence_warns_and_keeps_the_warning():
    beats = pg.simulate(pg.CorrelatedIntervals(mu=0, sigma=0.1, pacf=0.8), (0, 150), seed=1)
    with pytest.warns(pg.PointgapWarning, match="depend on those before them"):
        fit = pg.fit(beats.hide(50, 55), pg.Renewal("lognormal"), seed=1)
    assert "pg.CorrelatedIntervals" in fit.idata["posterior"].attrs["doubts"]
