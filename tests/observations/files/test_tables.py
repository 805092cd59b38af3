"""What stands around a table, tables with times across the top, and rows that cannot be used."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyarrow import parquet

import pointgap as pg
from pointgap.observations.errors import holding_warnings
from pointgap.observations.record import contents_of

ROWS, T = "2024-01-01,4\n2024-01-02,9\n2024-01-03,5\n2024-01-04,7\n", pd.Timestamp


@pytest.mark.parametrize(
    "text",
    [
        "date;y\n" + ROWS,
        "date y\n" + ROWS,
        "date\ty\n" + ROWS,
        "date,y\n" + ROWS.replace(",", " "),
        "date, y\n" + ROWS.replace(",", "\t"),
        "date,y\nDate of report,Number of new cases\n" + ROWS,
        "date,y\nwhen it came,how many\n" + ROWS,
        "date,y\n10d,14n\n" + ROWS,
        "date,y\n" + ROWS + "Total,25\n",
        "date,y\n" + ROWS + "\nGrand total:,25\nAverage,6.25\n",
        "date,y\nTOTAL,25\n" + ROWS,
        "date,y\n" + ROWS + "\nSource: the ward, as of 5 January 2024\nAll are provisional.\n",
        "date,y\n" + ROWS + '"---"\n"Query: 2024"\n',
        "# Calls\n\nHere are 4 days, or so:\n\n```csv\ndate,y\n" + ROWS + "```\n\nThat is all.\n",
        "Calls\n\n| date | y |\n|---|--:|\n"
        + "".join(f"| {row.replace(',', ' | ')} |\n" for row in ROWS.split())
        + "\nSee 2023 too.\n",
    ],
)
def test_what_stands_around_the_rows_is_not_read(file, text):
    for count in (None, "y"):
        counts = pg.read_counts(file(text), count=count).to_series()
        assert (counts.index[0], counts.tolist()) == (T("2024-01-01"), [4, 9, 5, 7])


@pytest.mark.parametrize("first", ["2024-01-01 second try,a", "date lost,a"])
def test_a_spoilt_first_row_is_no_description(file, first):
    with pytest.raises(pg.DataError, match="line 2"):
        pg.read_events(file(f"date,site\n{first}\n2024-01-02,a\n2024-01-05,b\n2024-01-06,b\n"))


def test_a_total_is_held_against_the_rows(file):
    with pytest.warns(pg.PointgapWarning, match=r"line 6.*its 31 is not the 25"):
        pg.read_counts(file(f"date,y\n{ROWS}Total,31\n"))


def test_one_of_several_fences_is_chosen_by_its_number(file):
    path = file(f"```\n{ROWS}```\nand\n```\n{ROWS.replace('4-', '5-')}oops,1\n```\n")
    with pytest.raises(pg.DataError, match=r"2 tables.*sheet=1"):
        pg.read_counts(path)
    assert len(pg.read_counts(path, sheet=1)) == 4
    with pytest.raises(pg.DataError, match="line 13"):
        pg.read_counts(path, sheet=2)


@pytest.mark.parametrize(
    ("frequency", "name", "label"),
    [
        ("D", "Date", lambda days: days.strftime("%d-%b")),
        ("D", "", lambda days: days.strftime("%b %d")),
        ("D", "Date", lambda days: days.strftime("%m/%d")),
        ("D", "DOY", lambda days: days.day_of_year),
        ("MS", "Month", lambda days: days.strftime("%B")),
        ("MS", "", lambda days: days.strftime("%b")),
        ("MS", "month", lambda days: days.month),
        ("W-MON", "Week", lambda days: days.isocalendar()["week"].to_numpy()),
    ],
)
def test_a_year_per_column_is_one_record(file, frequency, name, label):
    days = pd.date_range("2019-01-01", "2021-12-31", freq=frequency)
    days = days[days.month.isin([2, 3, 4, 5])]
    true = pd.Series(np.random.default_rng(1).poisson(9, len(days)), days)
    long = pd.DataFrame({name: label(days), "year": days.year, "n": true.to_numpy()})
    wide = long.pivot(index=name, columns="year", values="n")
    wide = wide.reindex(pd.unique(np.append(long.query("year == 2020")[name], long[name])))
    wide = wide.astype("Int64").rename_axis(columns=None)
    for source in (file(wide.to_csv()), wide):
        with holding_warnings():
            counts = pg.read_counts(source).to_series()
        assert (counts[days].tolist(), counts.sum()) == (true.tolist(), true.sum())
        assert counts.isna().sum() <= 3  # Those weeks or days that only another year has.


def test_a_season_may_run_across_the_new_year(file):
    path = file("Month,2010-11,2011-12\nNov,1,5\nDec,2,6\nJan,3,\nFeb,4,8\n")
    counts = pg.read_counts(path)
    assert counts.to_series()["2011-02-01"] == 4
    assert counts.gaps == [(T("2012-01-01"),) * 2]
    with pytest.warns(pg.PointgapWarning, match="begin in the year that heads it"):
        pg.read_counts(file("Month,2010,2011\nNov,1,5\nDec,2,6\nJan,3,\nFeb,4,8\n"))


def test_months_dates_or_years_may_run_across_the_top(file):
    months = pg.read_counts(
        file("Year,Oct,Nov,Dec,Total\n2010,1,2,3,6\n2011,4,,6,10\n"), absent="closed"
    )
    assert months.gaps == [(T("2011-11-01"),) * 2]
    path = file("Country,Lat,1/30/20,1/31/20,2/1/20\nA,3.5,1,0,4\nB,7.5,2,5,3\n")
    with pytest.raises(pg.DataError, match="by='Country'"):
        pg.read_counts(path)
    assert pg.read_counts(path, by="Country")["B"].to_series()["2020-01-31"] == 5
    years = pg.read_counts(file("Site,2001,2002,2003\nA,1,0,4\nB,2,5,3\n"), by="Site")
    assert years["A"].to_series().to_dict() == {2001: 1, 2002: 0, 2003: 4}


def test_counts_that_look_like_years_are_no_header(file):
    path = file("date,a,b,c\n2024-01-01,2001,2002,2003\n2024-01-02,1990,2010,2040\n")
    assert pg.read_counts(path, count="b").to_series().tolist() == [2002, 2010]


def test_numbers_of_rows_are_no_counts(file):
    assert pg.read_counts(file("id,value\n1,7\n2,3\n3,9\n")).to_series().tolist() == [7, 3, 9]


def test_several_columns_may_name_a_series(file):
    path = file("site,trap,t,n\na,1,1,3\na,2,1,4\nb,1,1,5\na,1,2,0\na,2,2,7\nb,1,2,0\n")
    gaps = file("trap,site,start,end\n1,b,2,2\n", name="g.csv")
    for own in (gaps, {("b", 1): [(2, 2)]}):
        records = pg.read_counts(path, by=["site", "trap"], gaps=own)
        assert {name: own.gaps for name, own in records.items()} == {
            ("a", 1): [],
            ("a", 2): [],
            ("b", 1): [(2, 2)],
        }
    windows = file("site,trap,start,end\na,1,0,3\na,2,0,3\nb,1,0,3\nb,2,0,3\n", name="w.csv")
    events = pg.read_events(path, time="t", by=["site", "trap"], windows=windows)
    assert [*events, len(events["b", 2])] == [("a", 1), ("a", 2), ("b", 1), ("b", 2), 0]


def test_a_missing_code_is_known_however_it_is_stored(tmp_path, file):
    days, n = pd.date_range("2021-01-01", periods=5), [5, None, 7, 999, 6]
    point = bytes.fromhex("0101000000000000000000f03f0000000000000040")
    table = pa.table({"date": days, "n": n, "geometry": [point] * 5, "tags": [[1, 2]] * 5})
    parquet.write_table(table, tmp_path / "a.parquet")
    frame = pd.DataFrame({"date": days, "n": n})
    text = file(frame.to_csv(index=False, float_format="%.2f"))
    for source in (tmp_path / "a.parquet", frame, text):
        for code in (999, 999.0, "999"):
            counts = pg.read_counts(source, missing=code).to_series()
            np.testing.assert_array_equal(counts, [5, np.nan, 7, np.nan, 6])
    assert pg.read_counts(file("t,n\n998,1\n999,999\n1000,3\n"), missing=999).gaps == [(999, 999)]


def test_text_that_parquet_stores_as_bytes_is_text(tmp_path):
    table = pa.table({"site": [b"a", b"b"], "t": [1, 1], "n": [4, 5]})
    parquet.write_table(table, tmp_path / "a.parquet")
    assert list(pg.read_counts(tmp_path / "a.parquet", by="site")) == ["a", "b"]


@given(st.dictionaries(st.integers(2, 27), st.sampled_from(range(5)), min_size=1, max_size=6))
def test_skipping_loses_only_what_it_names(tmp_path_factory, spoilt):
    rows = [f"2024-01-{day:02},{day % 7}" for day in range(1, 31)]
    for row, how in spoilt.items():
        date = rows[row][:10]
        rows[row] = [",3", "soon,3", "2024-02-30,3", f"{date},x", f"{date},1,2"][how]
    (path := tmp_path_factory.getbasetemp() / "spoilt.csv").write_text("\n".join(["date,n", *rows]))
    with pytest.raises(pg.DataError, match="unusable='skip'"):
        pg.read_counts(path)
    with holding_warnings():
        counts = pg.read_counts(path, unusable="skip", absent="missing")
    expected = [np.nan if row in spoilt else (row + 1) % 7 for row in range(30)]
    np.testing.assert_array_equal(counts.to_series(), expected)
    said = (each.split(" line")[1].split(". ")[0] for each in contents_of(counts).warnings)
    named = {int(line) for each in said for line in each.lstrip("s").split(",")}
    assert named == {row + 2 for row in spoilt}


def test_a_repeated_row_counts_once_and_a_disputed_bin_is_missing(file):
    rows = "".join(f"{t},{t % 3 + 1}\n" for t in range(12))
    with pytest.warns(pg.PointgapWarning, match="Left out"):
        counts = pg.read_counts(file(f"t,n\n{rows}3,1\n7,9\n"), unusable="skip", absent="zero")
    assert (counts.to_series()[3], counts.gaps) == (1, [(7, 7)])


def test_a_series_is_skipped_but_no_row_of_a_log(file):
    path = file("t,a,b,c\n1,4,,1\n2,5,,0\n")
    with pytest.warns(pg.PointgapWarning, match="1 unusable series of 3: 'b'"):
        assert list(pg.read_counts(path, count=[*"abc"], unusable="skip")) == ["a", "c"]
    gaps = file("start,end\n1,1\n2,\n3,3\n", name="g.csv")
    with pytest.raises(pg.DataError, match=r"g.csv, line 3.*is no time. Fill it in.$"):
        pg.read_counts(path, count="a", gaps=gaps, unusable="skip")


def test_bins_that_are_read_as_events_are_warned_of():
    days = pd.date_range("2024-01-01", periods=40).delete([3, 9])
    frame = pd.DataFrame({"ds": days, "y": np.random.default_rng(1).poisson(9, 38)})
    with pytest.warns(pg.PointgapWarning, match=r"'y' were left.*pg.read_counts") as said:
        pg.read_events(frame)
    assert said[0].filename == __file__
    assert len(pg.read_events(frame, time="ds")) == 38
