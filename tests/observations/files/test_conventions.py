"""Files as agencies and observatories publish them."""

import datetime as dt
import gzip
import re
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pointgap as pg
from pointgap.observations.files import containers

FILES, BERLIN = Path(__file__).parents[2] / "reference" / "files", "Europe/Berlin"


def _weeks(days, system):
    """Number the weeks without the library: a week belongs to the year of its fourth day."""
    middles = days + pd.Timedelta("3D")
    assert (days.day_of_week == {"iso": 0, "mmwr": 6}[system]).all()
    return pd.Series(middles.year), pd.Series((middles.day_of_year - 1) // 7 + 1)


def _calendar(kind, first, size):
    """Return the true labels, their columns in the file, and the options that the user knows."""
    if kind[0] == "weeks":
        _, system, form = kind
        start = pd.Timestamp(first.year, 12, 1)
        days = pd.date_range(start, periods=size, freq={"iso": "W-MON", "mmwr": "W-SUN"}[system])
        years, weeks = _weeks(days, system)
        columns = {
            "text": {"week": years.astype(str) + "-W" + weeks.map("{:02}".format)},
            "digits": {"epiweek": 100 * years + weeks},
            "columns": {"YEAR": years, "WEEK": weeks},
        }[form]
        # Weeks are ISO's unless told, and not every MMWR year shows that it is one.
        return days, columns, {"weeks": system}, system == "mmwr"
    if kind[0] == "days":
        days = pd.date_range(first, periods=size)
        split = {"year": days.year, "month": days.month, "day": days.day}
        return days, split if kind[1] else {"date": days.strftime("%Y-%m-%d")}, {}, False
    _, night, is_split = kind
    hours = pd.date_range(night, periods=size, freq="h", tz=BERLIN)
    split = {"date": hours.strftime("%d.%m.%Y"), "hour": hours.hour}
    return (
        hours,
        split if is_split else {"time": hours.strftime("%Y-%m-%d %H:%M")},
        {"tz": BERLIN},
        False,
    )


def _written(table, container, folder):
    text, path = table.to_csv(index=False, na_rep="NA"), folder / f"table.{container}"
    if container == "txt":
        path.write_text(table.to_string(index=False, na_rep="NA"))
    elif container == "parquet":
        table.to_parquet(path)
    elif container == "zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("data/table.csv", text)
            archive.writestr("README.txt", "Counts.")
    else:
        path.write_bytes(gzip.compress(text.encode()) if container == "gz" else text.encode())
    return path


@settings(max_examples=150)
@given(
    kind=st.one_of(
        st.tuples(
            st.just("weeks"),
            st.sampled_from(["iso", "mmwr"]),
            st.sampled_from(["text", "digits", "columns"]),
        ),
        st.tuples(st.just("days"), st.booleans()),
        st.tuples(
            st.just("hours"),
            st.sampled_from(["2024-10-26 12:00", "2024-03-30 12:00"]),
            st.booleans(),
        ),
    ),
    first=st.dates(dt.date(2000, 1, 1), dt.date(2030, 1, 1)),
    reporting=st.sampled_from([None, "cumulative", "backlog"]),
    container=st.sampled_from(["csv", "txt", "gz", "zip", "parquet"]),
    is_wide=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_a_record_comes_back_or_the_option_that_brings_it_back_is_named(
    tmp_path_factory, kind, first, reporting, container, is_wide, seed
):
    labels, columns, known, must_tell = _calendar(kind, first, 50)
    truth = pd.Series(np.random.default_rng(seed).poisson(40, 50), labels, float)
    values = truth.cumsum() if reporting == "cumulative" else truth.copy()
    if reporting == "backlog":
        values.iloc[33] = truth.iloc[30:34].sum()
    values.iloc[30:33] = np.nan
    known |= {reporting: True} if reporting else {}
    expected = pg.Counts(values, **{reporting: True} if reporting else {})
    counts = (
        {"north": values.to_numpy(), "south": values.to_numpy()}
        if is_wide
        else {"cases": values.to_numpy()}
    )
    table = pd.DataFrame(columns | counts).astype(dict.fromkeys(counts, "Int64"))
    path = _written(table, container, tmp_path_factory.getbasetemp())
    known |= {"dayfirst": True} | ({"count": list(counts)} if is_wide else {})

    options = {"weeks": "mmwr"} if must_tell else {}
    for _ in range(5):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                record = pg.read_counts(path, **options)
            break
        except (pg.DataError, pg.PointgapWarning) as error:
            complaint = str(error)
        named = [n for n in re.findall(r"(\w+)=", complaint) if n in known.keys() - options.keys()]
        assert named, complaint
        options[named[0]] = known[named[0]]
    record = record["south"] if is_wide else record
    assert record.to_series().index.equals(expected.to_series().index)
    assert np.array_equal(record.to_series(), expected.to_series(), equal_nan=True)
    assert (record.gaps, "late" in repr(record)) == (expected.gaps, bool(reporting))


@pytest.mark.parametrize("rows", ["2014,52\n2014,53\n2015,1", "2015,51\n2015,52\n2016,1"])
def test_weeks_that_fit_only_the_cdcs_years_are_asked_about(file, rows):
    text = "\n".join(f"{row},7" for row in rows.split("\n"))
    with pytest.raises(pg.DataError, match="weeks='mmwr'"):
        pg.read_counts(file(f"year,week,cases\n{text}"))
    for counts in (
        pg.read_counts(file(f"year,week,cases\n{text}"), weeks="mmwr"),
        pg.read_counts(file(f"MMWR Year,MMWR Week,cases\n{text}")),
    ):
        assert (len(counts), counts.gaps, set(counts.to_series().index.day_name())) == (
            3,
            [],
            {"Sunday"},
        )


def test_six_digits_are_weeks_months_or_numbers_as_the_record_shows(file):
    def labels(*codes, **options):
        text = "period,cases\n" + "".join(f"{code},1\n" for code in codes)
        return (
            pg.read_counts(file(text), time="period", **options)
            .to_series()
            .index.astype(str)
            .tolist()
        )

    assert labels(202011, 202012, 202101) == ["2020-11-01", "2020-12-01", "2021-01-01"]
    assert labels(202053, 202101) == ["2020-12-28", "2021-01-04"]
    assert labels(202011, 202012) == ["202011", "202012"]
    assert labels(202011, 202012, weeks="iso") == ["2020-03-09", "2020-03-16"]
    weekly = pg.read_counts(FILES / "epiweek.csv", gaps=[(202127, "2021-W28")])
    assert weekly.gaps[-1] == (pd.Timestamp("2021-07-05"), pd.Timestamp("2021-07-12"))


@pytest.mark.parametrize(
    ("text", "options", "first"),
    [
        ("date,hour,n\n2024-01-01,23,1\n2024-01-01,24,2\n2024-01-02,1,1", {}, "2024-01-01 22:00"),
        ("Jahr;Monat;Tag;Zeit;n\n2024;1;1;10:00;1\n2024;1;1;11:00;2", {}, "2024-01-01 10:00"),
        ("year,month,n\n2023,December,1\n2024,January,2", {}, "2023-12-01"),
        ("year,doy,n\n2023,365,1\n2024,1,2", {}, "2023-12-31"),
        ("a,b,c,n\n2024,2,28,1\n2024,2,29,2", {"time": ["a", "b", "c"]}, "2024-02-28"),
        ("year,month,day,n\n2024,2,29,1\n2024,3,1,2", {"time": "day"}, "2024-02-29"),
    ],
)
def test_a_date_that_is_split_over_columns_is_joined(file, text, options, first):
    counts = pg.read_counts(file(text), **options)
    assert (counts.to_series().index[0], counts.gaps) == (pd.Timestamp(first), [])


@pytest.mark.parametrize(
    ("rows", "counts"),
    [
        ("10-27 01:00,5|10-27 02:00,6|10-27 02:00,7|10-27 03:00,8", [5, 6, 7, 8]),
        ("10-27 03:00,8|10-27 02:00,7|10-27 02:00,6|10-27 01:00,5", [5, 6, 7, 8]),
        ("10-27 01:00,5|10-27 02:00,13|10-27 03:00,8", [5, 7, 6, 8]),
        ("03-31 00:00,4|03-31 01:00,5|03-31 03:00,8", [4, 5, 8]),
        ("03-31 00:00,4|03-31 01:00,5|03-31 02:00,|03-31 03:00,8", [4, 5, 8]),
        ("03-31 00:00,4|03-31 01:00,5|03-31 02:00,0|03-31 03:00,8", [4, 5, 8]),
    ],
)
def test_the_clock_changes_are_no_gap_and_no_tie(file, rows, counts):
    text = "time,n\n" + "".join(f"2024-{row}\n" for row in rows.split("|"))
    assert pg.read_counts(file(text), tz=BERLIN).to_series().tolist() == counts


def test_events_in_the_repeated_hour_follow_the_order_of_their_rows(file):
    times = "time\n" + "".join(f"2024-10-27 {t}\n" for t in ("01:50", "02:40", "02:10", "03:05"))
    events = pg.read_events(file(times), tz=BERLIN, unit="minute")
    assert np.diff(events.times).astype("m8[m]").astype(int).tolist() == [50, 30, 55]
    with pytest.warns(pg.PointgapWarning, match="rows do not tell"):
        pg.read_events(file(times.replace("2024-10-27 02:10\n", "")), tz=BERLIN)
    with pytest.raises(pg.DataError, match=r"line 2.*clocks in Europe/Berlin skip"):
        pg.read_events(file("time\n2024-03-31 02:30\n2024-03-31 04:00\n"), tz=BERLIN)


@pytest.mark.parametrize(
    ("text", "options", "times"),
    [
        ("time amplitude\n12 340\n57 298\n131 412\n", {}, [12, 57, 131]),
        ("time\n12 340\n57 298\n131 412\n", {}, [12340, 57298, 131412]),
        ("time (s)\n12 340\n57 298\n", {}, [12340, 57298]),
        ("12 340\n57 298\n", {"time": 0}, [12, 57]),
        (
            "1.5  55.8 4.5  10.25\n2.5  42.0 5.7  11.50\n3.5  56.0  NA  12.75\n",
            {"time": 3},
            [10.25, 11.5, 12.75],
        ),
        (
            "dm    snr  time\n55.8  4.5  1.25\n42.0       1.50\n56.0  5.1  2.75\n",
            {},
            [1.25, 1.5, 2.75],
        ),
    ],
)
def test_a_space_marks_thousands_only_under_a_header_that_leaves_no_doubt(
    file, text, options, times
):
    assert pg.read_events(file(text), **options).times.tolist() == times


def test_an_observing_log_may_have_lengths_parts_blanks_and_series(file):
    parts = ["year", "month", "day", "hour", "minute", "second"]
    for options in (
        {},
        {"start": parts, "length": "length"},
        {"start": [*range(6)], "length": 6, "unit": "s"},
    ):
        windows = pg.read_windows(FILES / "start_and_length.txt", **options)
        assert pg.Events([], windows=windows, unit="s").exposure == 2490
    assert pg.read_windows(FILES / "spaced_windows.txt") == [(10.25, 70.5), (120.25, 300.5)]
    with pytest.raises(pg.DataError, match="Which pair"):
        pg.read_windows(FILES / "deployments.csv")
    problems = pg.read_windows(
        FILES / "deployments.csv", start="Problem1_from", end="Problem1_to", by="Station"
    )
    assert problems == {"A": [], "B": [(dt.date(2024, 4, 20), dt.date(2024, 4, 24))]}
    assert pg.read_windows(file("start,duration\n58000.25,21600\n"), unit="s") == [
        (58000.25, 58000.5)
    ]
    assert pg.read_windows(file("start,duration\n100,20\n"), unit="s") == [(100, 120)]
    with pytest.raises(pg.DataError, match=r"line 3.*no time"):
        pg.read_windows(file("start,end\n1,2\n3,\n4,5\n"))
    with pytest.raises(pg.DataError, match="no known unit"):
        pg.read_windows(file("start,length\n2024-01-01 10:00,20\n"))


def test_a_catalogue_gives_its_marks(file):
    text = "time,depth,mag,updated\n2024-01-02T10:00:01.5Z,9,4.5,2024-03-01T00:00:00Z\n"
    text += "2024-01-01T08:00:00Z,7,5.1,2024-03-01T00:00:00Z\n"
    assert pg.read_events(file(text), marks="mag").marks.tolist() == [5.1, 4.5]
    with pytest.raises(pg.DataError, match=r"line 2.*no mark"):
        pg.read_events(file(text.replace("4.5", "")), marks="mag")


def test_a_sign_for_a_missing_count_can_be_named(file):
    for sign in ("X", -999):
        path = file(f"day,n\n1,4\n2,{sign}\n3,5\n4,6\n")
        with pytest.raises(pg.DataError, match="missing="):
            pg.read_counts(path)
        assert pg.read_counts(path, missing=sign).gaps == [(2, 2)]


def test_archives_keep_to_the_limits_and_foreign_files_are_named(tmp_path, monkeypatch):
    table = pd.DataFrame({"t": np.arange(6000) % 9, "n": 1})
    monkeypatch.setattr(containers, "MOST_BYTES", 10_000)
    for container in ("gz", "zip", "parquet"):
        with pytest.raises(pg.DataError, match="unpacks to more than the limit"):
            pg.read_counts(path := _written(table, container, tmp_path))
        path.write_bytes(path.read_bytes()[:40])
        with pytest.raises(pg.DataError, match="damaged"):
            pg.read_counts(path)
    with zipfile.ZipFile(tmp_path / "two.zip", "w") as archive:
        archive.writestr("a.csv", "n\n1\n2\n")
        archive.writestr("b.csv", "n\n3\n4\n")
    with pytest.raises(pg.DataError, match=r"'a.csv', 'b.csv'. Name one with sheet="):
        pg.read_counts(tmp_path / "two.zip")
    assert pg.read_counts(tmp_path / "two.zip", sheet="b.csv").to_series().tolist() == [3, 4]
    for raw, remedy in [
        (b'[{"t": 1}]', "JSON.*read_json"),
        (gzip.compress(b"X\n\0\0\0\3"), "R data.*readRDS"),
    ]:
        (tmp_path / "data").write_bytes(raw)
        with pytest.raises(pg.DataError, match=remedy):
            pg.read_events(tmp_path / "data")
