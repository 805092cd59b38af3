"""Bounds in records and in files."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pointgap as pg
from pointgap._cli.main import _parser
from pointgap._cli.reading import record_of
from pointgap.observations.counts import histogram_of
from pointgap.observations.future import padded, run_on

from support import daily

INF = np.inf


def _bounds(record):
    histogram = histogram_of(record)
    histogram.require_valid()
    return dict(zip(histogram.bounded.tolist(), map(tuple, histogram.bounds), strict=True))


def _file(tmp_path, cells, header="date,cases", sep=","):
    days = pd.date_range("2024-01-01", periods=len(cells)).astype(str)
    rows = [header, *(f"{day}{sep}{cell}" for day, cell in zip(days, cells, strict=True))]
    (path := tmp_path / "a.csv").write_text("\n".join(rows), "utf-8")
    return path


def test_numbers_bound_all_that_is_missing_but_the_declared_gaps():
    values = daily([7, None, 9, None, None, 0, 8]).drop(pd.Timestamp("2024-01-03"))
    gaps = [("2024-01-05", "2024-01-05"), ("2024-01-09", "2024-01-10")]
    record = pg.Counts(values, lower=1, upper=4.5, gaps=gaps)
    assert _bounds(record) == {1: (1, 4), 2: (1, 4), 3: (1, 4)}
    assert [(a.day, b.day) for a, b in record.gaps] == [(2, 4), (5, 5), (8, 10)]
    assert _bounds(pg.Counts(values, upper=4, absent="zero")).keys() == {1, 3, 4}


def test_series_are_aligned_and_bounds_that_meet_are_a_count():
    values = daily([7, None, None, None, 8])
    lower, upper = daily([0, 3, 101], "2024-01-02")[::-1], daily([99, None, 3])
    record = pg.Counts(values, lower=lower, upper=upper)
    assert _bounds(record) == {3: (101, INF)}
    assert record.to_series().tolist() == pytest.approx([7, np.nan, 3, np.nan, 8], nan_ok=True)
    with pytest.warns(pg.PointgapWarning, match="override the bounds of 1 count"):
        pg.Counts(values, lower=lower, gaps=[("2024-01-04", "2024-01-04")])


def test_a_bounded_count_ends_a_gap_and_may_hold_its_backlog():
    values = [5, None, None, None, 6, None, None, 13]
    upper = [None, None, 4, 4, None, 4, None, None]
    record = pg.Counts(values, upper=upper, backlog=True)
    assert histogram_of(record).totals.tolist() == [[1, 2, 0], [6, 7, 13]]
    assert record.gaps == [(1, 1), (3, 3), (5, 5), (6, 6)]
    assert np.isnan(record.to_series()[2])
    assert _bounds(record.hide(1, 1)).keys() == {3, 5}
    assert _bounds(record.between(2, 7)).keys() == {1, 3}


def test_a_correction_is_not_taken_off_a_bounded_count():
    record = pg.Counts([9, None, -3, 7], lower=1, upper=4, negative="net")
    assert (record.to_series()[0], _bounds(record)) == (6, {1: (1, 4)})


@given(st.lists(st.sampled_from("cbm"), min_size=1, max_size=12), st.booleans(), st.data())
def test_hiding_cutting_and_extending_keep_just_the_bounds_that_still_hold(kinds, backlog, data):
    kinds = np.array(["c", *kinds, "c"])
    upper = np.where(kinds == "b", 4.0 + np.arange(len(kinds)), np.nan)
    record = pg.Counts(np.where(kinds == "c", 3, np.nan), upper=upper, backlog=backlog)
    first = data.draw(st.integers(2, len(kinds) - 1))
    last = data.draw(st.integers(first, len(kinds) - 1))
    every = {n: (0, upper[n]) for n in np.flatnonzero(kinds == "b")}
    starts = {n: np.flatnonzero(kinds[:n] != "m")[-1] + 1 if backlog else n for n in every}
    assert _bounds(record) == every
    assert _bounds(record.hide(first, last)) == {
        n: own for n, own in every.items() if n < first or starts[n] > last
    }
    if not backlog or kinds[first - 1] != "m" or (kinds[first:-1] != "m").any():
        assert _bounds(record.between(first, len(kinds))) == {
            n - first: own for n, own in every.items() if starts[n] >= first
        }
    extended = padded(histogram_of(record), 0, 2)
    extended.require_valid()
    assert extended.gaps.tolist() == [*map(list, record.gaps), [len(kinds), len(kinds) + 1]]


def test_binned_events_are_extended_by_a_gap_of_their_own():
    events = pg.Events([0.5, 2.2], span=(0, 2.5), gaps=[(1, 1.5)])
    extended = run_on(histogram_of(events.bin(1)), np.array([2.5, 5]))
    assert extended.watched.tolist() == [1, 0.5, 0.5, 0, 0]
    assert extended.unwatched.tolist() == [[1, 1.5], [2.5, 5]]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"lower": 5, "upper": 4}, "At 1 lower is 5 and upper is 4"),
        ({"upper": -1}, "no count lies between"),
        ({"lower": INF}, "no count lies between"),
        ({"upper": "<5"}, "a number, or a Series"),
        ({"upper": [4, 4]}, "each of the 3 bins"),
        ({"upper": pd.Series([4], [17])}, "none of the counts' labels"),
        ({"upper": 4, "exposure": 0.5}, "bounds are of whole bins"),
        ({"upper": 4, "backlog": True}, "none is left for backlog"),
        ({"upper": 4, "cumulative": True}, "running total at 1 has bounds"),
    ],
)
def test_bad_bounds_are_named(options, cause):
    with pytest.raises(pg.DataError, match=cause):
        pg.Counts([5, None, 6], **options)


@pytest.mark.parametrize(
    ("cell", "without_zeros", "with_zeros"),
    [
        *[(cell, (0, 4), (1, 4)) for cell in ("<5", "< 5", "≤4", "<=4", "＜5", "<5.0")],
        *[(cell, (1, 4), (1, 4)) for cell in ("1-4", "1–4", "1 to 4", "1 - 4")],
        *[(cell, (101, INF), (101, INF)) for cell in (">100", "≥101", ">=101", "101+")],
        ("0-4", (0, 4), (0, 4)),
        ('">1,000"', (1001, INF), (1001, INF)),
    ],
)
def test_cells_that_bound_a_count(tmp_path, cell, without_zeros, with_zeros):
    assert _bounds(pg.read_counts(_file(tmp_path, [cell, 7, "", 6]))) == {0: without_zeros}
    assert _bounds(pg.read_counts(_file(tmp_path, [7, 0, cell]))) == {2: with_zeros}


@pytest.mark.parametrize("mark", ["*", "-", "x", "-1", "999"])
def test_a_mark_is_read_as_its_bounds_however_common(tmp_path, mark):
    path = _file(tmp_path, [mark] * 40 + [7, ""], "date;visits", ";")
    expected = dict.fromkeys(range(40), (1, 4))
    for source in (path, pd.read_csv(path, sep=";")):
        assert _bounds(pg.read_counts(source, suppressed={mark: (1, 4)})) == expected
    for flags in (["--suppressed", mark, "1", "4"], [f"--suppressed={mark}=1-4"]):
        assert _bounds(record_of(_parser().parse_args(["fill", str(path), *flags]))[0]) == expected


def test_suppressed_counts_are_found_and_ages_are_not_taken_for_them(tmp_path):
    rows = [
        f"{age},{n}" for age, n in zip(["0", "1-4", "5-9", "65+"] * 3, ["<5"] * 11, strict=False)
    ]
    path = _file(tmp_path, [*rows, "0,8"], "date,group,visits")
    assert len(_bounds(record_of(_parser().parse_args(["fill", str(path)]))[0])) == 11
    wide = pd.DataFrame({"date": ["01-Jul", "02-Jul"], "2023": ["<5", "<5"], "2024": ["7", "<5"]})
    assert len(_bounds(pg.read_counts(wide))) == 3


@pytest.mark.parametrize(
    "text", ["t,n,wind\n0,<5,2\n1,<5,7\n", "t,age,visits\n0,<5,<5\n1,<5,<5\n", "<5\n<5\n7\n8\n9\n"]
)
def test_no_suppressed_count_is_passed_over(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    assert _bounds(pg.read_counts(tmp_path / "a.csv")) == {0: (0, 4), 1: (0, 4)}


def test_each_series_has_its_own_bounds_and_a_total_may_hold_them(tmp_path):
    path = _file(tmp_path, ["<5,0", "6,<5", "<5,9"], "date,a,b")
    path.write_text(path.read_text() + "\nTotal,11,12")
    records = pg.read_counts(path, count=["a", "b"])
    assert [*map(_bounds, records.values())] == [{0: (0, 4), 2: (0, 4)}, {1: (1, 4)}]
    path.write_text(path.read_text().replace("11,12", "11,14"))
    with pytest.warns(pg.PointgapWarning, match="its 14 is not"):
        pg.read_counts(path, count=["a", "b"])


def test_bad_cells_beside_bounds_are_named_or_skipped(tmp_path):
    path = _file(tmp_path, [7, "<5", "*", "4-1", 6, 8, 9])
    with pytest.raises(pg.DataError, match=r"'4-1'.*none lies within"):
        pg.read_counts(path)
    with pytest.warns(pg.PointgapWarning, match="Left out 1 unusable count"):
        assert _bounds(pg.read_counts(path, unusable="skip")) == {1: (0, 4)}
    with pytest.raises(pg.DataError, match=r"'\*'.*suppressed="):
        pg.read_counts(_file(tmp_path, [7, "<5", "*", 6]))
    for suppressed in ("*", {"*": (4, 1)}, {"*": 4}):
        with pytest.raises(pg.DataError, match="Give suppressed="):
            pg.read_counts(path, suppressed=suppressed)
