"""Negative counts, and running totals that fall."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import pointgap as pg
from pointgap.observations.counts import histogram_of
from pointgap.observations.errors import MisreadWarning, holding_warnings

NAN = np.nan


@pytest.mark.parametrize(
    ("values", "options", "missing", "net"),
    [
        ([5, 7, -9, 4], {}, [5, 7, NAN, 4], [3, 0, 0, 4]),
        ([5, NAN, -2, 4], {}, [5, NAN, NAN, 4], [3, NAN, 0, 4]),
        ([5, NAN, -2, 4], {"backlog": True}, [5, NAN, NAN, 4], [3, NAN, 0, 4]),
        ([100, 105, 103, 110], {"cumulative": True}, [5, NAN, 7], [3, 0, 7]),
        ([100, NAN, 109, 107, 110], {"cumulative": True}, [NAN, 9, NAN, 3], [NAN, 7, 0, 3]),
    ],
)
def test_a_correction_is_refused_with_two_ways_on(values, options, missing, net):
    with pytest.raises(pg.DataError, match=r"negative='net'.*negative='missing'") as refusal:
        pg.Counts(values, **options)
    assert str(pickle.loads(pickle.dumps(refusal.value))) == str(refusal.value)
    for negative, expected in {"missing": missing, "net": net}.items():
        counts = pg.Counts(values, negative=negative, **options)
        np.testing.assert_array_equal(counts.to_series(), expected)
        histogram_of(counts).require_valid()


@given(st.lists(st.integers(-20, 60), min_size=2, max_size=25))
def test_netting_keeps_the_total_and_raises_no_count(steps):
    assume(sum(steps) >= 0)
    with holding_warnings():
        net = pg.Counts(steps, negative="net").to_series()
        running = pg.Counts(np.cumsum([50, *steps]), cumulative=True, negative="net").to_series()
    assert net.sum() == sum(steps)
    assert net.between(0, np.maximum(steps, 0)).all()
    assert running.tolist() == net.tolist()


def test_a_correction_that_is_no_ordinary_one_is_named():
    with pytest.raises(pg.DataError, match=r"-49 at 1, are more than all.*negative='missing'"):
        pg.Counts([5, -49, 30], negative="net")
    with pytest.warns(pg.PointgapWarning, match="-65 at 8 empties the 6 bins"):
        pg.Counts([10] * 8 + [-65, 10], negative="net")
    slip = [100, 110, 120, 1300, 140, 150, 160]
    with pytest.warns(pg.PointgapWarning, match="declare 3 with gaps="):
        pg.Counts(slip, cumulative=True, negative="missing")
    with pytest.warns(pg.PointgapWarning, match="override"):
        assert pg.Counts(slip, cumulative=True, gaps=[(3, 3)]).to_series().sum() == 60


def _is_asked(values):
    with holding_warnings() as mild, holding_warnings(MisreadWarning) as plain:
        pg.Counts(values, absent="missing")
    return bool(plain), bool(plain or mild)


@pytest.mark.parametrize("mean", [4, 20, 5000])
@pytest.mark.parametrize("share", [0.03, 0.1])
def test_running_totals_are_recognised_through_their_corrections(mean, share):
    for seed in range(15):
        rng = np.random.default_rng(seed)
        steps = rng.poisson(mean * rng.gamma(4, 1 / 4, 90))
        steps = np.where(rng.random(90) < share, -rng.poisson(mean / 2, 90), steps)
        assert _is_asked(5 * mean + steps.cumsum())[0], seed


def test_the_totals_of_a_faltering_epidemic_with_early_revisions_are_recognised():
    early = [9, 4, 7, 9, 9, 17, 22, 27, 28, 28, 33, 36, 14, 14, 14, 14, 12, 12, 12, 13, 14, 14, 14]
    for seed in range(10):
        steps = np.random.default_rng(seed).gamma(1.5, np.geomspace(6, 200, 28)).round()
        assert _is_asked(np.append(early, 14 + steps.cumsum()))[0], seed


def test_totals_that_start_afresh_or_are_named_so_are_recognised():
    steps = np.random.default_rng(1).poisson(30, (4, 52))
    assert _is_asked(steps.cumsum(axis=1).ravel())[0]
    assert _is_asked(pd.Series([3, 5, 5, 9, 14], name="cum_cases"))[0]
    assert not _is_asked(pd.Series([3, 5, 5, 9, 14], name="Cumbria"))[1]


@pytest.mark.parametrize("shape", [10, 1e6])
def test_epidemics_and_weekly_rhythms_are_not_taken_for_totals(shape):
    days = np.arange(84)
    week = np.array([2, 5, 6, 7, 8, 9, 10])[days % 7]
    for seed in range(15):
        rng = np.random.default_rng(seed)
        for mean in (2 * 1.05**days, 900 * np.exp(-(((days - 60) / 20) ** 2)), 500 * week):
            assert not _is_asked(rng.poisson(mean * rng.gamma(shape, 1 / shape, 84)))[0], seed


def _short(rng, growth):
    """Return 20 to 40 counts, of any size and scatter, whose log mean rises by `growth`."""
    mean = np.exp(rng.uniform(1, 7.5) + growth * np.linspace(-0.5, 0.5, rng.integers(20, 41)))
    shape = rng.choice([5, 30, 1e6])
    return rng.poisson(mean * rng.gamma(shape, 1 / shape, len(mean)))


@pytest.mark.parametrize("growth", [0, 2.5])
def test_short_totals_with_many_corrections_are_told_from_counts(growth):
    rng = np.random.default_rng(0)
    noticed, alarms = [], []
    for _ in range(100):
        steps = _short(rng, growth)
        corrections = -np.ceil(steps * rng.uniform(0, 1.5, len(steps)))
        steps = np.where(rng.random(len(steps)) < 0.15, corrections, steps)
        noticed.append(_is_asked(10 * steps.max() + steps.cumsum())[1])
        alarms.append(_is_asked(_short(rng, growth))[1])
    assert np.mean(noticed) > 0.85
    assert np.mean(alarms) < 0.06
