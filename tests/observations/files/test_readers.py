import datetime as dt

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from openpyxl import Workbook

import pointgap as pg

DAYS = pd.date_range("2024-01-30", periods=4)
COUNTS = [1204.0, np.nan, 0.0, 37.0]
CLEAN = "date,calls\n2024-01-30,1204\n2024-01-31,\n2024-02-01,0\n2024-02-02,37\n"


def _assert_is_the_clean_record(counts):
    series = counts.to_series()
    assert series.index.tolist() == DAYS.tolist()
    np.testing.assert_array_equal(series, COUNTS)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " | "),
        CLEAN.partition("\n")[2],
        "# " + CLEAN,
        "Ward 7, calls by day\nStation,12\n\n# exported today\n" + CLEAN + "\n,\n",
        "sep=;\n" + CLEAN.replace(",", ";"),
        ",,,\n, DATE ,,Calls "
        "\n,2024-01-30,,1204\n\n,2024-01-31,,N/A\n,2024-02-01,,0\n,2024-02-02,,37\n",
        'date,calls,note\n2024-01-30,"1,204","a,\nb"\n2024-01-31,null,\n2024-02-01,0\n2024-02-02,37,c\n',
        "Datum;Anzahl\n30.01.2024;1.204\n31.01.2024;-\n01.02.2024;0\n02.02.2024;37\n",
        "Datum;Anzahl\n30.01.24;1.204,0\n31.01.24;\n01.02.24;0,0\n02.02.24;37,0\n",
        "day\tn\n1/30/2024\t1\u202f204\n1/31/2024\t#N/A\n2/1/2024\t0\n2/2/2024\t37\n",
        'date,n\n"Jan 30, 2024",1204.000\n31-Jan-24,NaN\n'
        '1st February 2024,0.000\n"Fri, 2 Feb 2024",37.000\n',
        "date n\n20240130 1204\n20240131 NA\n20240201 0\n20240202 37\n",
        '"date" "n"\n"1" 2024-01-30 1204\n"2" 2024-01-31 NA\n"3" 2024-02-01 0\n"4" 2024-02-02 37\n',
        "day of call   calls made\n2024/01/30    1204\n2024/01/31    .\n2024/02/01    "
        "0\n2024/02/02    37\n",
        ",date,calls\n0,2024-02-02,37\n1,2024-01-30,1204\n2,2024-01-31,\n3,2024-02-01,0\n",
        ""
        "date,calls,reported\n2024-01-30,1204,yes\n2024-01-31,0,no\n2024-02-01,0,yes\n2024-02-02,37,yes\n",
        ""
        "date,n\n2024-01-30T00:00+01:00,1204\n2024-01-31T00:00+01:00,\n2024-02-01T00:00+02:00,0\n2024-02-02T00:00+02:00,37\n",
    ],
)
def test_counts_read_as_from_a_clean_file(file, text):
    _assert_is_the_clean_record(pg.read_counts(file(text)))


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac_roman", "cp850"]
)
def test_any_encoding_serves(file, encoding):
    text = CLEAN.replace("calls", "Côte,x").replace("\n2", ",1\n2").replace(",x,1", ",x")
    _assert_is_the_clean_record(pg.read_counts(file(text, encoding), count=" CÔTE"))


@pytest.mark.parametrize(
    "text",
    [
        "0.25\n1.5\n1234.125\n",
        "t\n0,25\n1,5\n1.234,125\n",
        "Spike time (s)\n0,25\n1,5\n1 234,125\n",
        "id;Zeit\n1;0,25\n2;1,5\n3;1234,125\n",
        'EventTime,size\n.25,3\n1.5e0,1\n"1,234.125",2\n',
        "% from the rig\n  1  2.5e-1\n  2  1.5\n  3  1234.125\n",
        "nb toa\n1 0,25\n2 1,5\n3 1234,125\n",
    ],
)
def test_numbers_read_as_from_a_clean_file(file, text):
    assert pg.read_events(file(text)).times.tolist() == [0.25, 1.5, 1234.125]


@pytest.mark.parametrize(
    "text",
    [
        "2024-03-02 00:15:00\n2024-03-13 23:05:30.5\n",
        "when\n3/2/2024 12:15 AM\n3/13/2024 11:05:30.5 pm\n",
        "date,time,size\n02/03/2024,0:15,1\n13/03/2024,23:05:30.5,2\n",
        "date time size\n2024-03-02 00:15:00 1\n2024-03-13 23:05:30.5 2\n",
        "stamp;x\n2 March 2024 00:15;a\n13.03.2024 23:05:30,500;b\n",
    ],
)
def test_datetimes_read_as_from_a_clean_file(file, text):
    assert pg.read_events(file(text)).times.tolist() == [
        pd.Timestamp("2024-03-02 00:15"),
        pd.Timestamp("2024-03-13 23:05:30.5"),
    ]


def test_offsets_and_nanoseconds_are_kept(file):
    times = pg.read_events(
        file("2024-03-31T01:30+01:00\n2024-03-31T03:30:00.000000001+0200\n2024-03-31 02:00Z\n")
    ).times
    assert str(times.tz) == "UTC"
    assert times.tz_localize(None).astype(str).str[11:].tolist() == [
        "00:30:00.000000000",
        "01:30:00.000000001",
        "02:00:00.000000000",
    ]
    assert (
        pg.read_events(file("2024-03-31T01:30-05:30\n2024-03-31T02:30-05:30\n"))
        .times[0]
        .isoformat()
        == "2024-03-31T01:30:00-05:30"
    )


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.floats(-1e12, 1e12), min_size=2, max_size=9, unique=True),
    st.sampled_from(",;\t "),
    st.booleans(),
)
def test_floats_lose_no_digit(file, times, sep, has_commas):
    mark = "," if has_commas and sep != "," else "."
    text = "".join(f"a{sep}{repr(t).replace('.', mark)}\n" for t in times)
    assert pg.read_events(file(f"name{sep}time\n{text}"), decimal=mark).times.tolist() == sorted(
        times
    )


def test_a_workbook_with_date_cells(tmp_path):
    book, path = Workbook(), tmp_path / "data.xlsx"
    book.active.append(["Notes only"])
    sheet = book.create_sheet("Calls")
    for row in [
        ["Ward 7"],
        [],
        [None, "Date", "Calls"],
        *(
            [None, d.to_pydatetime(), None if np.isnan(n) else n]
            for d, n in zip(DAYS, COUNTS, strict=True)
        ),
    ]:
        sheet.append(row)
    book.save(path)
    _assert_is_the_clean_record(pg.read_counts(path))
    other = book.create_sheet("Spikes")
    for t in (1.234, 2.345):
        other.append([t])
    book.save(path)
    assert pg.read_events(path, sheet="spikes").times.tolist() == [1.234, 2.345]
    with pytest.raises(pg.DataError, match=r"Calls, Spikes.*sheet="):
        pg.read_counts(path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(pg.DataError, match="cut off"):
        pg.read_counts(path)


@pytest.mark.parametrize(
    ("reader", "text", "cause"),
    [
        (pg.read_events, "01/02/2024\n03/04/2024\n", "line 1.*dayfirst="),
        (pg.read_events, "24-01-15\n24-02-16\n", "dayfirst="),
        (pg.read_events, "13/02/2024\n02/14/2024\n", "line 1.*day first.*line 2.*month first"),
        (pg.read_events, "t\n2024-02-28\n2024-02-30\n", "line 3.*no date in the calendar"),
        (pg.read_events, "t\n2024-02-28 10:00Z\n2024-02-29 10:00\n", "line 3.*no UTC offset"),
        (pg.read_events, "t\n2024-02-28 10:00 EST\n", "line 2.*cannot be read as a date"),
        (pg.read_events, "t;x\n1,234;a\n2,345;b\n", "decimal="),
        (pg.read_events, "1,5\n2,7\n", "sep=''"),
        (pg.read_events, "time\noops\n1\n2\n", "line 2.*'oops'"),
        (pg.read_events, "time\n1\n\n# note\nNA\n2\n", "line 5.*no time"),
        (pg.read_events, "id,t\na,1.5\nb,2.5\nTotal,4\n", "line 4.*sums up"),
        (pg.read_events, "t,x\n1,a\n2,5,b\n3,c\n", "line 3 has 3 cells"),
        (pg.read_events, 't,x\n1,a\n2,"b\n3,c\n4,d\n', "line 3.*never closed"),
        (pg.read_events, "a,b\n1.5,2\n3,7\n", "'a', 'b'.*time="),
        (pg.read_events, "t\n", "no rows of data"),
        (pg.read_events, "", "no rows of data"),
        (pg.read_counts, "date,a,b\n2024-01-01,1,2\n2024-01-02,5,0\n", "'a', 'b'.*count="),
        (pg.read_counts, "date,n\n2024-01-01,lots\n2024-01-02,5\n2024-01-03,5\n", "line 2.*'lots'"),
        (pg.read_counts, "date,n\n2024-01-01,4\n2024-01-02,1.234\n", "line 3.*no count"),
        (pg.read_counts, "date,n\n2024-01-01,4\n2024-01-01,-1\n", "line 3.*no count"),
        (pg.read_counts, "date,n\n2024-01-01,4\n2024-01-01,1\n", "line 3.*repeats.*by="),
    ],
)
def test_what_cannot_be_read_is_named(file, reader, text, cause):
    with pytest.raises(pg.DataError, match=cause):
        reader(file(text))


def test_options_settle_what_the_file_leaves_open(file):
    path = file("01/02/2024\n03/04/2024\n")
    assert [pg.read_events(path, dayfirst=first).times[0].month for first in (True, False)] == [
        2,
        1,
    ]
    assert pg.read_events(file("1,5\n2,7\n"), sep="").times.tolist() == [1.5, 2.7]
    assert pg.read_events(file("1,5\n2,7\n"), time=1).times.tolist() == [5, 7]
    assert pg.read_events(file("t;x\n1,234;a\n2,345;b\n"), decimal=".").times.tolist() == [
        1234,
        2345,
    ]
    for options, cause in [
        ({"time": "x y"}, "It has: 't', 'x'"),
        ({"day_first": True}, "Did you mean 'dayfirst'"),
        ({"encoding": "no"}, "Unknown encoding"),
    ]:
        with pytest.raises(pg.DataError, match=cause):
            pg.read_events(path, **options)
    with pytest.raises(pg.DataError, match="cannot be read: No such file"):
        pg.read_events(path.with_name("other.csv"))


def test_day_numbers_and_their_windows_count_from_the_origin(file):
    windows = file("start,end\n0,2\n5,6\n", name="windows.csv")
    events = pg.read_events(file("day\n1.5\n5.25\n"), origin="2024-01-01", windows=windows)
    assert events.times.astype(str).tolist() == ["2024-01-02 12:00:00", "2024-01-06 06:00:00"]
    assert events.gaps == [(pd.Timestamp("2024-01-03"), pd.Timestamp("2024-01-06"))]
    _assert_is_the_clean_record(
        pg.read_counts(
            file("45321 1204\n45322 0\n45323 0\n45324 37\n"),
            origin=dt.date(1899, 12, 30),
            gaps=[(45322, 45322)],
        )
    )


def test_dates_in_a_file_of_gaps_or_windows_are_whole_days(file):
    zeros = file(CLEAN.replace("31,", "31,0"))
    _assert_is_the_clean_record(
        pg.read_counts(zeros, gaps=file("from;to\n31.01.2024;31.01.2024\n", name="g.csv"))
    )
    windows = file("2024-01-30 2024-01-30\n2024-02-01 2024-02-02\n", name="w.txt")
    _assert_is_the_clean_record(pg.read_counts(zeros, windows=windows))
    assert pg.read_events(file("2024-01-30 23:00\n"), windows=windows).exposure == 3


def test_an_empty_row_among_bare_counts_is_warned_of(file):
    np.testing.assert_array_equal(pg.read_counts(file('n\n3\n""\n5\n')).to_series(), [3, np.nan, 5])
    with pytest.warns(pg.PointgapWarning, match="line 4 follows an empty row"):
        pg.read_counts(file("n\n3\n\n5\n"))


def test_each_series_has_its_own_windows_even_without_events(file):
    windows = file("Unit,start,end\n7,0,3\n8,0,1\n8,2,9\n9,0,5\n", name="windows.csv")
    records = pg.read_events(file("unit,t\n8,2.5\n7,1\n8,0.5\n"), by="unit", windows=windows)
    found = {name: (record.times.tolist(), record.exposure) for name, record in records.items()}
    assert found == {8: ([0.5, 2.5], 8), 7: ([1], 3), 9: ([], 5)}
    with pytest.raises(pg.DataError, match=r"series 8: The event at 1\.5"):
        pg.read_events(file("unit,t\n8,1.5\n"), by="unit", windows=windows)
    counts = pg.read_counts(
        file("site,week,n\n=a,1,3\nb,1,4\n=a,2,5\nb,2,0\n"), by="site", gaps={"b": [(2, 2)]}
    )
    assert {name: record.gaps for name, record in counts.items()} == {"=a": [], "b": [(2, 2)]}


def test_rows_that_end_the_watching_are_no_events(file):
    records = pg.read_events(file("id,days,no\nA,120,1\nA,300,0\nB,250,0\n"), by="id")
    assert {name: (len(each), each.span) for name, each in records.items()} == {
        "A": (1, (0, 300)),
        "B": (0, (0, 250)),
    }


def test_pandas_objects_read_as_files_do():
    frame = pd.DataFrame({"Date": DAYS, "calls": COUNTS})
    for source in (
        frame,
        frame.set_index("Date"),
        frame.set_index("Date")["calls"],
        frame.astype({"Date": str}),
    ):
        _assert_is_the_clean_record(pg.read_counts(source))
    zoned = pd.DataFrame({"when": DAYS.tz_localize("Asia/Tokyo")})
    for events in (pg.read_events(zoned), pg.Events(zoned)):
        assert (str(events.times.tz), len(events)) == ("Asia/Tokyo", 4)


@pytest.mark.filterwarnings("ignore:.*tied")
def test_every_real_file_reads_with_one_call(real_data):
    calls = pg.read_events(real_data / "AEGISS_ixyt.txt", origin="2000-12-31")
    assert (len(calls), calls.times[0]) == (10_572, pd.Timestamp("2001-01-01"))
    bursts = pg.read_events(
        real_data / "frb_luo2020_toa.txt", windows=real_data / "frb_luo2020_obs.txt"
    )
    assert (len(bursts), len(bursts.windows)) == (15, 4)
    spikes = real_data / "retina_spikes_low_light.txt"
    assert pg.read_events(spikes).times.tolist() == np.loadtxt(spikes).tolist()
    assert len(pg.read_events(real_data / "coal.csv")) == 191
    assert (
        pg.read_counts(real_data / "ebola_kikwit_1995.csv", count="onset").to_series().isna().sum()
        == 53
    )
    bikes = pg.read_counts(real_data / "montreal_bikes.csv", count="Côte-Sainte-Catherine")
    assert (len(bikes), bikes.gaps) == (310, [])
    engines = pg.read_events(real_data / "valveSeats.csv", by="ID")
    assert (len(engines), sum(map(len, engines.values()))) == (41, 48)


def test_rows_that_end_the_watching_never_pass_for_events():
    frame = pd.DataFrame({"unit": list("AABCC"), "time": [1, 5, 4, 2, 6], "n": [1, 0, 0, 1, 0]})
    with pytest.raises(pg.DataError, match="by='unit'"):
        pg.read_events(frame)
    assert len(pg.read_events(frame.assign(n=[0, 1, 0, 1, 0]))) == 5


def test_the_end_of_watching_may_be_written_with_a_decimal(tmp_path):
    (path := tmp_path / "e.csv").write_text("unit,days,n\nA,1,1.0\nA,5,0.0\nB,2,1.0\nB,6,0.0\n")
    assert [(len(e), e.span) for e in pg.read_events(path, by="unit").values()] == [
        (1, (0, 5)),
        (1, (0, 6)),
    ]
