import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pointgap as pg
from pointgap.observations.reports import triangle_of

DAYS = pd.date_range("2024-03-04", periods=30)


def _cells(reports):
    return triangle_of(reports).cells


def _steady(delays=(20, 10)):
    """Rows (time, reported, count) with the same delays on every day."""
    rows = [(day, day + pd.Timedelta(days=d), n) for day in DAYS for d, n in enumerate(delays)]
    return pd.DataFrame(rows, columns=["onset", "reported", "n"])


@given(st.lists(st.tuples(st.integers(0, 11), st.integers(0, 6)), min_size=1), st.integers(1, 4))
def test_a_line_list_is_counted_as_a_plain_loop_would(cases, longest):
    cases, expected = [(0, 0), *cases], np.zeros((12, longest + 1))
    for day, delay in cases:
        expected[day, min(delay, longest)] += day + delay <= 11
    days, delays = np.transpose(cases)
    reports = pg.Reports(days, days + delays, as_of=11, max_delay=longest, width=1)
    np.testing.assert_array_equal(_cells(reports), expected)
    assert reports.to_series().tolist() == expected.sum(axis=1).tolist()
    assert reports.gaps == [(12 - longest, 11)]


def test_a_date_is_its_whole_day_and_exact_times_are_counted_by_day():
    times = DAYS[:6] + pd.Timedelta("15h")
    reports = pg.Reports(times, times.normalize() + pd.Timedelta("33h"), as_of="2024-03-09")
    assert reports.to_series().to_dict() == dict(zip(DAYS[:6], [1, 1, 1, 1, 1, 0], strict=True))
    assert _cells(pg.Reports(times, DAYS[:6]))[:, 0].tolist() == [1] * 6


def test_in_the_middle_of_a_week_all_delays_run_to_that_weekday():
    """On a Wednesday, a report of any Thursday is as late as this week's would be."""
    mondays = pd.date_range("2024-03-04", periods=5, freq="7D").repeat(2)
    made = mondays + pd.to_timedelta([2, 3] * 5, "D")
    reports = pg.Reports(mondays, made, as_of=made[-2], max_delay=1)
    assert _cells(reports).tolist() == [[1, 1]] * 4 + [[1, 0]]
    by_day = pg.Reports(DAYS, DAYS, width="week")
    assert by_day.to_series().tolist() == [7, 7, 7, 7, 2]


def test_between_goes_back_to_what_was_known_then():
    rows = _steady()
    now, then = (
        pg.Reports(rows.onset, rows.reported, count=rows.n, as_of=DAYS[n]) for n in (-1, 19)
    )
    assert now.between(DAYS[0], DAYS[19]).to_series().equals(then.to_series())
    assert then.exposure.iloc[-1] == pytest.approx(2 / 3, abs=0.01)


def test_days_on_which_the_office_was_shut_do_not_pass_for_days_without_cases():
    rows = _steady()
    rows = rows[rows.reported <= DAYS[-3]]
    with pytest.warns(pg.PointgapWarning, match="Nothing at all was reported in the last 2 bins"):
        reports = pg.Reports(rows.onset, rows.reported, count=rows.n, as_of=DAYS[-1])
    assert reports.exposure.iloc[-4:].round(1).tolist() == [1, 0.7, 0, 0]


def test_a_record_shorter_than_its_delays_says_so():
    with pytest.warns(pg.PointgapWarning, match="delays of 6 to 9 were never seen"):
        pg.Reports(range(6), range(6), max_delay=9)
    with pytest.warns(pg.PointgapWarning, match="longer ones may not have shown yet"):
        pg.Reports([0, 0, 1, 2], [4, 5, 5, 5], width=1)


@pytest.mark.parametrize(
    ("time", "reported", "options", "fault"),
    [
        ([1, 2, 5], [1, 1, 5], {}, "Row 1 was reported at 1.0, before it happened at 2.0"),
        (DAYS[:2], [DAYS[0], pd.NaT], {}, r"reported\[1\]"),
        (DAYS[:5], range(5), {}, "both be dates"),
        ([1, 2], [1], {}, "have 2 and 1"),
        ([1, 2], [1, 2], {}, "too few to learn"),
        ([1, 5], [2, 6], {"as_of": 1}, "Nothing had been reported"),
        ([1, 5], [2, 6], {"count": [1, 0.5]}, r"count\[1\] is 0.5"),
        (
            [1, 1, 9],
            [1, 2, 9],
            {"count": [1, -2, 1], "max_delay": 2},
            "More cases of 1 are retracted",
        ),
    ],
)
def test_bad_rows_are_named(time, reported, options, fault):
    with pytest.raises(pg.DataError, match=fault):
        pg.Reports(time, reported, **options)


def test_a_file_is_read_by_its_names_and_its_bad_rows_may_be_skipped(tmp_path):
    rows, path = _steady(), tmp_path / "cases.csv"
    expected = _cells(pg.Reports(rows.onset, rows.reported, count=rows.n))
    rows[["reported", "n", "onset"]].to_csv(path, index=False, sep=";", date_format="%d.%m.%Y")
    np.testing.assert_array_equal(_cells(pg.read_reports(path)), expected)

    lines = rows.loc[rows.index.repeat(rows.n)].drop(columns="n").assign(age=40, sex="f")
    bad = pd.DataFrame({"onset": [DAYS[9], pd.NaT], "reported": DAYS[3], "age": 1, "sex": "f"})
    pd.concat([lines, bad]).to_csv(path, index=False)
    with pytest.raises(pg.DataError, match="line 903"):
        pg.read_reports(path)
    with pytest.warns(pg.PointgapWarning, match="Left out"):
        np.testing.assert_array_equal(_cells(pg.read_reports(path, unusable="skip")), expected)


@pytest.mark.parametrize("cell", ["", "<5"])
def test_counts_that_cannot_be_read_are_not_taken_as_one_case_a_row(cell, tmp_path):
    rows = _steady()[["onset", "reported"]].assign(count=cell)
    rows.to_csv(tmp_path / "cases.csv", index=False)
    with pytest.raises(pg.DataError, match="column 'count'"):
        pg.read_reports(tmp_path / "cases.csv")


def test_a_file_with_one_date_is_asked_for_that_of_the_reports():
    with pytest.raises(pg.DataError, match="no column of dates of the reports"):
        pg.read_reports(_steady()[["onset", "n"]])


def test_many_series_are_read_as_of_one_date():
    rows = pd.concat(
        [_steady((1, 1)).assign(place="east"), _steady((1,))[:20].assign(place="west")]
    )
    both = pg.read_reports(rows.reset_index(drop=True), by="place")
    assert [len(each) for each in both.values()] == [31, 31]
