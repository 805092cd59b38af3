"""What a record notices about its own counts and times."""

import numpy as np
import pandas as pd
import pytest

import pointgap as pg
from pointgap.observations.errors import MisreadWarning, holding_warnings

from support import daily


def _said(values, **options):
    """Return the warnings that stop the command line, and the others."""
    with holding_warnings() as mild, holding_warnings(MisreadWarning) as plain:
        pg.Counts(values, **options)
    return " ".join(plain), " ".join(mild)


@pytest.mark.parametrize("mean", [0.3, 50, 20_000])
def test_running_totals_are_plainly_misread(mean):
    rng = np.random.default_rng(1)
    running = rng.poisson(mean * rng.gamma(8, 1 / 8, 200)).cumsum()
    assert "cumulative=True" in _said(running)[0]
    assert _said(running, cumulative=True) == _said(running, cumulative=False) == ("", "")


@pytest.mark.parametrize(
    "noise", [np.round, np.random.default_rng(1).poisson], ids=["formula", "Poisson"]
)
def test_a_count_that_really_grows_only_warns(noise):
    plain, mild = _said(noise(500 * 1.12 ** np.arange(70)))
    assert (plain, "cumulative=False" in mild) == ("", True)


def test_lumps_are_told_from_spikes_and_from_plain_gaps():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        spiky = rng.negative_binomial(1, 1 / 30, 400).astype(float)
        spiky[rng.random(400) < 0.1] = np.nan
        assert _said(spiky) == ("", "")
    counts = np.random.default_rng(1).poisson(30, 60).astype(float)
    counts[23], counts[20:23] = counts[20:24].sum(), np.nan
    assert "at 23 is a lump" in _said(counts)[1]
    assert _said(counts, backlog=True) == _said(counts, backlog=False) == ("", "")


def test_absent_nights_are_plainly_misread_and_absent_weekends_may_be_missing():
    hours = pd.date_range("2024-01-01", periods=24 * 7, freq="h")
    by_day = pd.Series(5, hours[hours.hour > 5])
    assert "hours 0, 1, 2, 3, 4, 5," in _said(by_day)[0]
    weekdays = daily(np.full(35, 5)).loc[lambda counts: counts.index.day_of_week < 5]
    plain, mild = _said(weekdays)
    assert (plain, "Saturdays and Sundays" in mild) == ("", True)
    for absent in ("closed", "zero", "missing"):
        assert _said(by_day, absent=absent) == _said(weekdays, absent=absent) == ("", "")


@pytest.mark.parametrize(
    "form", [lambda days: days.strftime("%Y-%m-%d").tolist(), lambda days: days.date, pd.Series]
)
def test_a_bare_date_is_a_day_long(form):
    days = np.floor(np.cumsum(np.random.default_rng(1).gamma(12, 4 / 12, 3000)))
    events = pg.Events(form(pd.Timestamp("1980-01-01") + pd.to_timedelta(days, "D")))
    found = pg.estimate(events, pg.Renewal("gamma"))
    assert events.resolution == pd.Timedelta("1D")
    assert found.params["shape"] == pytest.approx(12, abs=2 * found.stderr["shape"])


@pytest.mark.parametrize("digits", [6, 20])
def test_one_repeated_time_does_not_coarsen_a_precise_record(digits):
    times = np.cumsum(np.random.default_rng(1).normal(0.8, 0.05, 100)).round(digits)
    with pytest.warns(pg.PointgapWarning, match="remove the repeats"):
        assert pg.Events([*times, times[7]]).resolution <= 1e-6
    stamps = pd.Timestamp("2024-01-01") + pd.to_timedelta(times, "h").round("ms")
    with pytest.warns(pg.PointgapWarning, match="remove the repeats"):
        assert pg.Events(stamps.append(stamps[:1])).resolution == pd.Timedelta("1ms")
