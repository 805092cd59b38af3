"""Labels that lie near a grid of bins."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pointgap as pg

T = pd.Timestamp


def _labels(stamps, **options):
    counts = pg.Counts(pd.Series(5, stamps), absent="missing", **options).to_series()
    return counts.dropna().index


@given(
    st.sampled_from(["1s", "5min", "1h", "6h", "1D", "7D"]),
    st.sampled_from([None, "Asia/Tokyo"]),
    st.integers(0, 1000),
)
def test_stamps_that_are_a_little_off_name_their_bins(width, zone, seed):
    rng = np.random.default_rng(seed)
    true = pd.date_range("2024-01-01", periods=60, freq=width, tz=zone).delete(slice(20, 29))
    late = (pd.Timedelta(width) * rng.uniform(-0.01, 0.01, len(true))).astype("m8[us]")
    assert _labels(true + late).equals(true)


def test_a_daily_bulletin_may_come_at_any_hour():
    days = pd.date_range("2024-01-01", periods=30).delete(9)
    for hours in ([17] * 10 + [18] * 19, np.random.default_rng(1).integers(0, 24, 29)):
        stamps = days + pd.to_timedelta(hours, "h")
        assert _labels(stamps).equals(days)
        assert _labels(stamps, width="1D").normalize().equals(days)
        with pytest.warns(pg.PointgapWarning, match="override 2"):
            counts = pg.Counts(pd.Series(5, stamps), absent="zero", gaps=[(stamps[3], stamps[4])])
        assert counts.gaps == [(days[3], days[4])]


@pytest.mark.parametrize(("parts", "digits"), [(24, 4), (24, 3), (1440, 5), (12, 3)])
def test_rounded_numbers_name_their_bins(parts, digits):
    true = 58000 + np.arange(1, 200) / parts
    written = true.round(digits)
    assert _labels(written).to_numpy() == pytest.approx(true, abs=1e-9)
    counts = pg.Counts(pd.Series(5, written))
    assert counts.hide(written[3], written[7]).to_series().isna().sum() == 5


def test_months_may_be_labelled_by_their_middle():
    months = pd.date_range("2020-01-01", periods=20, freq="MS")
    assert _labels(months + pd.Timedelta("14D")).equals(months)


@pytest.mark.parametrize(
    "stamps",
    [
        [0, 7, 14, 20, 28],
        pd.date_range("2024-01-01", periods=9, freq="7D") + pd.to_timedelta([0] * 8 + [1], "D"),
        T("2024-01-01") + pd.to_timedelta([0, 2, 7, 10, 19, 21, 33], "D"),
    ],
)
def test_each_width_that_a_refusal_names_serves(stamps):
    with pytest.raises(pg.DataError, match="unevenly") as refusal:
        _labels(stamps)
    widths = re.findall(r"width=(\S+)", str(refusal.value))
    assert widths
    for width in widths:
        assert len(_labels(stamps, width=ast.literal_eval(width))) == len(stamps)


@pytest.mark.parametrize("first", ["2023-01-05", "2023-04-28"])
@pytest.mark.parametrize(
    ("zone", "step"),
    [
        ("Africa/Cairo", "D"),
        ("America/Santiago", "D"),
        ("America/Havana", "D"),
        ("Asia/Beirut", "6h"),
        ("Europe/Berlin", "2h"),
    ],
)
def test_a_label_that_the_clocks_skip_keeps_its_bin(zone, step, first):
    frame = pd.DataFrame({"time": pd.date_range(first, "2023-12-30", freq=step), "n": 9})
    for options in ({}, {"width": step}):
        counts = pg.read_counts(frame, tz=zone, **options)
        assert (len(counts), counts.gaps) == (len(frame), [])
