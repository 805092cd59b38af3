import datetime as dt

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pointgap as pg
from pointgap.observations.clock import NumberClock, spread_out

T = pd.Timestamp


@pytest.mark.parametrize("day", [str, dt.date.fromisoformat, np.datetime64])
def test_a_date_is_that_whole_day(day):
    events = pg.Events(["2024-03-01 23:59"], windows=[(day("2024-03-01"), day("2024-03-01"))])
    assert (events.exposure, events.span) == (1, (T("2024-03-01"), T("2024-03-02")))


def test_a_timestamp_is_an_instant():
    assert pg.Events([], span=(T("2024-03-01"), "2024-03-02 00:00")).exposure == 1


def test_midnight_belongs_to_the_day_it_starts():
    days = ["2024-03-01", "2024-03-02", "2024-03-03"]
    events = pg.Events(days, span=(days[0], days[2]))
    assert list(events.hide(days[1], days[1]).times) == [T(days[0]), T(days[2])]
    with pytest.raises(pg.DataError, match="lies in the gap"):
        pg.Events(days, span=(days[0], days[2]), gaps=[(days[1], days[1])])
    with pytest.raises(pg.DataError, match="outside the windows"):
        pg.Events(days, span=(days[0], days[1]))


def test_a_day_has_its_real_length_in_a_zone():
    times = pd.DatetimeIndex(["2024-03-31 12:00"], tz="Europe/Amsterdam")
    events = pg.Events(times, span=("2024-03-31", "2024-03-31"), unit="hour")
    assert events.exposure == 23
    assert events.times.equals(times)
    assert str(events.span[0]) == "2024-03-31 00:00:00+01:00"


def test_mixed_offsets_are_ordered_as_instants():
    events = pg.Events(["2024-01-01T12:00+01:00", "2024-01-01T12:30+03:00"], unit="min")
    assert (events.exposure, events.times[0]) == (90, T("2024-01-01 09:30Z"))


def test_old_dates_and_nanoseconds_both_survive():
    assert (
        pg.Events(["1500-01-01", "2400-01-01"]).exposure
        == (dt.date(2400, 1, 1) - dt.date(1500, 1, 1)).days
    )
    fine = pd.to_datetime(["2024-01-01 00:00:00.000000001", "2024-01-01 00:00:00.000000004"])
    assert pg.Events(fine, unit="1ns").exposure == 3


@pytest.mark.parametrize(
    ("unit", "name", "per_day"),
    [
        (None, "day", 1),
        ("h", "hour", 24),
        ("Hours", "hour", 24),
        ("d", "day", 1),
        ("ms", "millisecond", 864e5),
        (dt.timedelta(seconds=1), "second", 86400),
        ("week", "week", 1 / 7),
    ],
)
def test_units(unit, name, per_day):
    events = pg.Events(["2024-01-01", "2024-01-02"], unit=unit)
    assert (events.unit, events.exposure) == (name, pytest.approx(per_day))


_ZONED = pd.DatetimeIndex(["2024-10-26", "2024-10-28"], tz="Europe/London")


@pytest.mark.parametrize(
    ("times", "arguments", "cause"),
    [
        (["01/02/2024", "03/02/2024"], {}, "pandas.to_datetime"),
        (["2024-02-30", "2024-03-01"], {}, r"times\[0\] is '2024-02-30'"),
        (pd.to_datetime(["2024-01-01", None]), {}, r"times\[1\] is NaT"),
        (["2024-01-01T00:00Z", "2024-01-02 00:00"], {}, r"times\[1\].*no time zone"),
        (["2024-01-01"], {"span": ("2024-01-01T00:00Z", "2024-01-02")}, "times have none"),
        (["2024-01-01"], {"span": (0, 5)}, "times are datetimes"),
        (["2024-01-02"], {"span": ("2024-01-03", "2024-01-02")}, "reversed"),
        (_ZONED, {"gaps": [("2024-10-27 01:30", "2024-10-27 09:00")]}, "show twice"),
        (_ZONED, {"unit": "month"}, "fixed, positive length"),
        (_ZONED, {"unit": "m"}, "fixed, positive length"),
        (_ZONED, {"unit": 5}, "fixed, positive length"),
    ],
)
def test_bad_datetimes_name_their_cause(times, arguments, cause):
    with pytest.raises(pg.DataError, match=cause):
        pg.Events(times, **arguments)


@given(
    st.lists(st.sampled_from([-1.0, -0.5, 0.0, 0.5, 1.0]), max_size=9), st.sampled_from([0, 1.7e9])
)
def test_generated_times_end_up_apart_and_inside_their_gap(values, origin):
    times, bounds = np.tile(np.sort(values), 2) + origin, np.tile([-1.0, 1.0], (2, 1)) + origin
    moved = spread_out(NumberClock(), times.copy(), np.array([len(values)] * 2), bounds)
    for run in moved.reshape(2, -1):
        assert (np.diff([bounds[0, 0], *run, bounds[0, 1]]) > 0).all()
    np.testing.assert_allclose(moved, times, rtol=1e-14, atol=1e-14)
