"""Backlogs, running totals and closed bins."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import pointgap as pg
from pointgap.observations.counts import histogram_of

from support import daily

NAN = np.nan


def _totals(counts):
    return histogram_of(counts).totals.tolist()


def _open_hours(days=15):
    hours = pd.date_range("2024-01-01", periods=24 * days, freq="h")
    return pd.Series(5.0, hours[(hours.hour >= 9) & (hours.hour < 17) & (hours.day_of_week < 6)])


def test_each_count_after_a_gap_is_its_total_and_a_last_gap_has_none():
    counts = pg.Counts([NAN, 7, 3, NAN, NAN, 9, NAN, 4, NAN], backlog=True)
    assert _totals(counts) == [[0, 1, 7], [3, 5, 9], [6, 7, 4]]
    assert counts.gaps == [(0, 0), (3, 4), (6, 6), (8, 8)]
    assert histogram_of(counts).is_late.tolist() == [True, True, True, False]
    assert repr(counts).startswith("Counts: 23 seen")


def test_only_the_named_counts_are_backlogs():
    series = daily([1, NAN, 7, NAN, 9, 2])
    assert _totals(pg.Counts(series, backlog=["2024-01-05"])) == [[3, 4, 9]]
    assert _totals(pg.Counts(series, backlog="2024-01-03")) == [[1, 2, 7]]
    with pytest.raises(pg.DataError, match=r"2024-01-06.*not the first count after a gap"):
        pg.Counts(series, backlog=["2024-01-06"])


def test_zeros_and_skipped_rows_can_be_the_gap():
    assert _totals(pg.Counts([4, 0, 0, 9], gaps=[(1, 2)], backlog=True)) == [[1, 3, 9]]
    assert _totals(pg.Counts({0: 4, 1: 5, 4: 9}, backlog=True)) == [[2, 4, 9]]
    stale = pg.Counts([4, 9, 9, 9, 20], gaps=[(2, 3)], cumulative=True)
    assert (_totals(stale), stale.gaps) == ([[1, 3, 11]], [(2, 3)])


@given(st.lists(st.tuples(st.integers(0, 50), st.booleans()), min_size=2, max_size=30))
def test_running_totals_and_backlogs_are_one_record(rows):
    true, is_reported = map(np.array, zip(*rows, strict=True))
    assume(is_reported.any())
    running = np.where(is_reported, 100 + np.cumsum(true), NAN)
    counts = pg.Counts(pd.Series([100, *running], range(-1, len(true))), cumulative=True)
    lumps = pd.Series(running).dropna()
    lumps = (lumps - [100, *lumps[:-1]]).reindex(range(len(true)))
    np.testing.assert_array_equal(counts.to_series(), lumps)
    assert _totals(pg.Counts(lumps, backlog=True)) == _totals(counts)
    assert all(true[first : last + 1].sum() == total for first, last, total in _totals(counts))
    histogram_of(counts).require_valid()


def test_hiding_or_cutting_a_total_makes_it_unknown():
    counts = pg.Counts([1, 2, NAN, NAN, 9, 3, NAN, 8], backlog=True)
    assert (_totals(counts.hide(3, 3)), counts.hide(3, 3).gaps) == ([[6, 7, 8]], [(2, 4), (6, 6)])
    assert counts.hide(1, 1).gaps == [(1, 1), (2, 3), (6, 6)]
    assert (_totals(counts.between(3, 7)), counts.between(3, 7).gaps) == (
        [[3, 4, 8]],
        [(3, 4), (6, 6)],
    )


@pytest.mark.parametrize(
    ("values", "options", "cause"),
    [
        ([5, 9, 8], {"cumulative": True}, "falls from 9 to 8 at 2"),
        ([5, NAN], {"cumulative": True}, "only a baseline"),
        ([5, NAN, 8], {"cumulative": True, "backlog": [2]}, "Leave backlog= out"),
        ([5, 6], {"cumulative": "yes"}, "True or False"),
        ([5, NAN, 8], {"backlog": True, "exposure": [1, 1, 0.5]}, "exposure is under 1"),
        ([5, NAN, 8], {"backlog": [7]}, "no bin's label"),
    ],
)
def test_what_cannot_be_a_total_is_refused(values, options, cause):
    with pytest.raises(pg.DataError, match=cause):
        pg.Counts(values, **options)


def test_a_running_total_that_falls_in_a_file_is_named_by_line(tmp_path):
    (tmp_path / "a.csv").write_text("date,count\n2024-01-01,4\n2024-01-02,9\n2024-01-03,7\n")
    with pytest.raises(pg.DataError, match=r"[Ll]ine 4.*under the running total"):
        pg.read_counts(tmp_path / "a.csv", cumulative=True)


@pytest.mark.parametrize(
    "process", [pg.LogGaussianCox(mu0=3, sigma2=0), pg.MixedPoisson([1, 2])], ids=type
)
def test_models_that_cannot_use_a_total_refuse_it(process):
    counts = pg.Counts([1, NAN, 7, 2], backlog=True)
    with pytest.raises(pg.DataError, match=r"cannot use them\. Use pg\.StructuralCox"):
        pg.impute(counts, process)
    assert pg.impute(counts.hide(1, 1), process, seed=1).missed.shape == (1000, 1)
    with pytest.raises(pg.DataError, match=r"series 'a'.*cannot use them"):
        pg.fit({"a": counts, "b": counts}, pg.LogGaussianCox())


def test_closed_bins_are_no_gap_and_do_not_part_one():
    series = _open_hours()
    assert pg.Counts(series, absent="closed").gaps == []
    blank = series.mask((series.index >= "2024-01-06") & (series.index < "2024-01-09"))
    gaps = [(pd.Timestamp("2024-01-06 09:00"), pd.Timestamp("2024-01-08 16:00"))]
    hidden = pg.Counts(series, absent="closed").hide("2024-01-06", "2024-01-08")
    declared = pg.Counts(blank.dropna(), absent="closed", gaps=[("2024-01-06", "2024-01-08")])
    for counts in (pg.Counts(blank, absent="closed"), hidden, declared):
        assert (counts.gaps, counts.to_series().isna().sum()) == (gaps, 16)


@pytest.mark.parametrize(
    "process",
    [
        pg.LogGaussianCox(mu0=5, sigma2=0.01, beta=1),
        pg.MixedPoisson([5]),
        pg.StructuralCox(mu0=5, sigma2=0.01, beta=1),
    ],
    ids=type,
)
def test_every_count_model_leaves_closed_bins_out(process):
    counts = pg.Counts(_open_hours(), absent="closed").hide("2024-01-06", "2024-01-08")
    filled = pg.impute(counts, process, seed=1)
    assert filled.missed.mean() == pytest.approx(80, abs=2)
    assert filled.to_frame()["time"].nunique() == 16
    assert filled.completed(0).gaps == []
    same = pg.Counts(counts.to_series().where(histogram_of(counts).is_open))
    assert pg.loglik(counts, process) == pytest.approx(pg.loglik(same, process))
    table = pg.backtest(counts, process, length="1D", n=6, seed=1)
    assert table["mean"].to_numpy() == pytest.approx(table["truth"], abs=1.5)


def _seasons(years=range(2020, 2024), step="D"):
    days = [pd.date_range(f"{year}-06-01", f"{year}-09-08 23:00", freq=step) for year in years]
    return pd.Series(5, days[0].append(days[1:]))


@pytest.mark.parametrize("years", [range(2020, 2024), range(2022, 2024), range(2021, 2023)])
@pytest.mark.parametrize(
    "gap",
    [("2022-08-01", "2022-09-08"), ("2022-05-20", "2022-06-10"), ("2022-07-01", "2022-07-09")],
)
def test_a_declared_gap_without_rows_is_filled_as_one_with_blank_rows(gap, years):
    rows = _seasons(years).loc[lambda fish: (fish.index < gap[0]) | (fish.index > gap[1])]
    expected = [tuple(map(pd.Timestamp, gap))]
    declared = pg.Counts(rows, absent="closed", gaps=[gap])
    assert declared.gaps == expected
    assert declared.to_series().isna().sum() == len(pd.date_range(*gap))
    if rows.index[0] < expected[0][0] and expected[0][1] < rows.index[-1]:
        assert pg.Counts(rows, absent="closed").hide(*gap).gaps == expected


def test_a_gap_skips_the_nights_and_a_whole_off_season():
    hours = _seasons(step="h").loc[lambda fish: fish.index.hour.isin(range(8, 18))]
    rows = hours.drop(hours["2022-08-01":"2023-06-10"].index)
    gap = ("2022-08-01", "2023-06-10")
    for counts in (
        pg.Counts(rows, absent="closed", gaps=[gap]),
        pg.Counts(rows, absent="closed").hide(*gap),
    ):
        assert counts.to_series().isna().sum() == len(hours) - len(rows)


def test_a_gap_in_which_nothing_was_ever_open_is_warned_of():
    with pytest.warns(pg.PointgapWarning, match="always closed, so nothing is filled"):
        pg.Counts(_open_hours(), absent="closed", gaps=[("2024-01-07", "2024-01-07")])
    assert pg.Counts({0: 4, 1: 5, 4: 9}, absent="closed").hide(2, 3).gaps == [(2, 3)]
    with pytest.warns(pg.PointgapWarning, match="absent='closed'"):
        pg.Counts(_seasons())


def test_a_backtest_opens_no_closed_day():
    days = daily(np.full(90, 5.0)).sample(frac=0.8, random_state=1)
    table = pg.backtest(
        pg.Counts(days, absent="closed"), pg.MixedPoisson([5]), length=8, n=4, seed=1
    )
    assert table["mean"].to_numpy() == pytest.approx(table["truth"], abs=1.5)
