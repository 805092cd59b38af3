"""The many ways in which a time is written."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl import Workbook

import pointgap as pg

T = pd.Timestamp


def _stamps(seed, step="s", size=40):
    days = np.sort(np.random.default_rng(seed).uniform(0, 300, size))
    return (T("2017-01-03") + pd.to_timedelta(days, "D")).floor(step).as_unit("us").unique()


@pytest.mark.parametrize(
    "form",
    [
        "%a %b %d %H:%M:%S %Y",
        "%a %b %e %H:%M:%S %Y",
        "[%a %b %d %H:%M:%S %Y]",
        "%a %b %d %H:%M:%S +0000 %Y",
        "%a %b %d %H:%M:%S UTC %Y",
        "%a %b %d %Y %H:%M:%S GMT+0000 (Coordinated Universal Time)",
        "%d/%b/%Y:%H:%M:%S +0000",
        "%Y:%m:%d %H:%M:%S",
        "%I:%M:%S %p %B %d %Y",
    ],
)
@pytest.mark.parametrize("layout", ["Time,Level\n{},error\n", "Level\tTime\nerror\t{}\n", "{}\n"])
def test_times_as_programs_write_them(file, form, layout):
    *head, row = layout.splitlines(keepends=True)
    text = "".join(head) + "".join(row.format(time.strftime(form)) for time in _stamps(1))
    assert pg.read_events(file(text)).times.tz_localize(None).equals(_stamps(1))


def test_an_unknown_form_is_named_and_not_split_at_its_spaces(file):
    text = "Time,Level\n" + "".join(f"day {n} of 2017,error\n" for n in range(1, 9))
    with pytest.raises(pg.DataError, match=r"line 9.*'day 8 of 2017', 'error'"):
        pg.read_events(file(text))


def test_months_in_other_languages_and_zones_by_name(file):
    text = "Datum;x\n3. März 2021;a\n4 de mayo de 2021;b\n1 août 2021;c\n"
    assert pg.read_events(file(text)).times.month.tolist() == [3, 5, 8]
    path = file("t\nSun Nov  5 01:30:00 EDT 2017\nSun Nov  5 01:10:00 EST 2017\n")
    with pytest.raises(pg.DataError, match="tz="):
        pg.read_events(path)
    assert pg.read_events(path, tz="America/New_York", unit="minute").exposure == 40


@given(
    seed=st.integers(0, 100),
    form=st.sampled_from([("min", "%H%M"), ("s", "%H%M%S")]),
    date=st.sampled_from(["%Y-%m-%d", "%Y%m%d"]),
    is_padded=st.booleans(),
    time=st.sampled_from([None, ["date", "time"]]),
)
def test_a_time_of_day_may_be_a_number(seed, form, date, is_padded, time):
    stamps = _stamps(seed, form[0])
    clock = stamps.strftime(form[1])
    frame = pd.DataFrame(
        {"date": stamps.strftime(date), "time": clock if is_padded else clock.astype(int)}
    )
    assert pg.read_events(frame, time=time).times.equals(stamps)


@pytest.mark.parametrize(
    "names",
    [
        "Year Mo Da Ho Mi Se",
        "Y M D h m s",
        "YYYY MM DD hh mm ss",
        "yr mn dy hr min sec",
        "Anno Mese Giorno Ora Min Sec",
    ],
)
def test_the_parts_of_a_date_may_have_short_names(file, names):
    rows = "".join(f"{time:%Y %m %d %H %M %S} 2.{n}\n" for n, time in enumerate(_stamps(2)))
    assert pg.read_events(file(f"{names} Mw\n{rows}")).times.equals(_stamps(2))


def test_one_letter_is_a_part_only_if_the_rows_bear_it_out(file):
    deaths = file("year,month,D\n2001,1,16\n2001,2,10\n2001,3,8\n2001,4,19\n")
    assert pg.read_counts(deaths).to_series().tolist() == [16, 10, 8, 19]
    shocks = file("year,month,day,M,h\n2001,1,2,6,13\n2001,1,2,7,2\n2001,1,9,6,9\n")
    assert pg.read_events(shocks).times.is_normalized


@pytest.mark.parametrize("header", ["year,month,x,mag\n", "year,a,b,mag\n", ""])
def test_no_part_of_a_date_is_left_behind(file, header):
    days = _stamps(3, "D")
    path = file(header + "".join(f"{day:%Y,%m,%d},2.5\n" for day in days))
    with pytest.raises(pg.DataError, match=r"may be the rest of the date.*time=\["):
        pg.read_events(path)
    assert pg.read_events(path, time=[0, 1, 2]).times.equals(days)


@pytest.mark.parametrize(
    ("frequency", "columns"),
    [
        ("Q", lambda p: {"quarter": p.strftime("%YQ%q")}),
        ("Q", lambda p: {"period": p.strftime("%Y-Q%q")}),
        ("Q", lambda p: {"period": p.strftime("Q%q %Y")}),
        ("Q", lambda p: {"year": p.year, "quarter": p.quarter}),
        ("Q", lambda p: {"year": p.year, "qtr": p.strftime("Q%q")}),
        ("M", lambda p: {"period": p.strftime("%YM%m")}),
        ("M", lambda p: {"period": p.strftime("%Y %b")}),
        ("M", lambda p: {"month": p.strftime("%b-%y")}),
        ("W", lambda p: {"week": p.astype(str)}),
        ("D", lambda p: {"month": p.strftime("%Y-%m"), "day": p.day}),
        ("D", lambda p: {"year": p.year, "date": p.strftime("%d-%b")}),
        ("h", lambda p: {"stamp": p.strftime("%Y%m%d%H")}),
        ("h", lambda p: {"date": p.strftime("%Y-%m-%d"), "hour": 100 * p.hour}),
        ("h", lambda p: {"date": p.strftime("%Y-%m-%d"), "time": p.hour}),
        *((frequency, lambda p: {"period": p}) for frequency in "YQMWDh"),
    ],
)
def test_periods_are_labelled_by_their_starts(file, frequency, columns):
    periods = pd.period_range("2001-01-01", periods=40, freq=frequency).delete(20)
    frame = pd.DataFrame(columns(periods) | {"cases": 5})
    sources = [frame, frame.set_index(list(frame)[:-1])]
    sources += [file(frame.to_csv(index=False))] * (frequency != "Y")
    for source in sources:
        counts = pg.read_counts(source, absent="missing").to_series()
        assert (len(counts), counts.dropna().index.tolist()) == (40, periods.start_time.tolist())


def test_a_year_and_month_may_be_one_number():
    stamps = _stamps(4, "min")
    parts = {"ym": stamps.strftime("%Y%m"), "d": stamps.day, "hm": stamps.strftime("%H%M")}
    assert pg.read_events(pd.DataFrame(parts), time=list(parts)).times.equals(stamps)


def test_a_gap_may_be_given_in_quarters(file):
    path = file("quarter,n\n" + "".join(f"2011Q{n},0\n" for n in (1, 2, 3, 4)))
    for gap in (("2011Q2", "2011Q3"), (pd.Period("2011Q2"), pd.Period("2011Q3"))):
        assert pg.read_counts(path, gaps=[gap]).gaps == [(T("2011-04-01"), T("2011-07-01"))]


def test_seasons_are_no_weeks(file):
    path = file("season,n\n2010-11,4\n2011-12,5\n2012-13,3\n")
    assert pg.read_counts(path).to_series().index.tolist() == [2010, 2011, 2012]


def test_an_index_is_read_if_it_has_a_name_and_is_warned_of_if_not():
    frame = pd.DataFrame({"year": np.arange(1990, 2020), "count": 0}).set_index("year")
    assert pg.read_counts(frame).to_series().index.tolist() == list(range(1990, 2020))
    assert len(pg.read_counts(frame, gaps=[(2000, 2002)])) == 30
    with pytest.warns(pg.PointgapWarning, match="1990 to 2019, has no name"):
        pg.read_counts(frame.rename_axis(None))


@pytest.mark.parametrize("names", [("MMWRyear", "MMWRweek"), ("MMWRYEAR", "MMWRWEEK")])
def test_the_cdcs_weeks_are_known_by_any_spelling(names):
    frame = pd.DataFrame({names[0]: 2015, names[1]: range(1, 41), "cases": 5})
    for time in (None, list(names)):
        assert pg.read_counts(frame, time=time).to_series().index[0] == T("2015-01-04")


def test_a_spreadsheets_hours_may_drift_or_reach_24(tmp_path):
    def read(rows, *formats):
        book = Workbook()
        for row in rows:
            book.active.append(row)
        for column, form in zip("AB", formats, strict=False):
            for cell in book.active[column][1:]:
                cell.number_format = form
        book.save(tmp_path / "x.xlsx")
        counts = pg.read_counts(tmp_path / "x.xlsx")
        return len(counts), counts.width, counts.gaps, counts.to_series().index[0]

    drifting = [("time", "n"), *((44197 + n / 24 - n * 1e-9, 5) for n in range(96))]
    assert read(drifting, "yyyy-mm-dd hh:mm") == (96, "h", [], T("2021-01-01"))
    split = [("date", "time", "n"), *((44197 + n // 24, (n % 24 + 1) / 24, 5) for n in range(96))]
    for form in ("hh:mm", "[h]:mm"):
        assert read(split, "yyyy-mm-dd", form) == (96, "h", [], T("2021-01-01 01:00"))


def test_serial_dates_are_dates_and_say_so(file):
    path = file("Date,n\n44197,4\n44198,0\n44199,5\n")
    with pytest.warns(pg.PointgapWarning, match="serial date, 2021-01-01"):
        assert pg.read_counts(path, gaps=[(44198, 44198)]).gaps == [(T("2021-01-02"),) * 2]
    assert pg.read_counts(path, unit="day").to_series().index[0] == 44197


@pytest.mark.parametrize(
    ("origin", "unit", "numbers"),
    [
        ("1970-01-01", "s", lambda hours: hours.as_unit("s").asi8),
        ("1970-01-01T00:00Z", "ms", lambda hours: hours.as_unit("ms").asi8),
        ("1970-01-01", "ns", lambda hours: hours.as_unit("ns").asi8),
        ("2023-10-27", "hour", lambda hours: np.arange(len(hours))),
        ("1858-11-17", None, lambda hours: (40587 + hours.as_unit("s").asi8 / 86400).round(4)),
        ("julian", None, lambda hours: hours.tz_convert(None).to_julian_date()),
    ],
)
def test_elapsed_time_does_not_follow_the_clocks(origin, unit, numbers):
    true = pd.date_range("2023-10-27", periods=96, freq="h", tz="Europe/Berlin")
    frame = pd.DataFrame({"time": numbers(true), "n": [10, 12, 8] * 32})
    counts = pg.read_counts(frame, origin=origin, unit=unit, tz="Europe/Berlin").to_series()
    assert (counts.index.tolist(), counts.tolist()) == (true.tolist(), frame["n"].tolist())


@pytest.mark.parametrize(("second", "total"), [("21", 34), ("", 13)])
def test_the_spring_hour_may_be_written_as_the_next(file, second, total):
    rows = ["00:00,4", "01:00,5", "03:00,13", f"03:00,{second}", "04:00,8"]
    path = file("time,n\n" + "".join(f"2019-03-10 {row}\n" for row in rows))
    assert pg.read_counts(path, tz="America/Chicago").to_series().tolist() == [4, 5, total, 8]


def test_dated_times_may_have_a_numeric_log_or_one_with_a_zone(file):
    events, log = file("t\n2018-05-04 13:02\n"), file("start,end\n58242.5,58242.75\n", name="w.csv")
    with pytest.raises(pg.DataError, match="origin='1858-11-17'"):
        pg.read_events(events, windows=log)
    assert pg.read_events(events, windows=log, origin="1858-11-17").exposure == 0.25
    log = file("start,end\n2018-05-04T12:00Z,2018-05-04T18:00Z\n", name="w.csv")
    with pytest.raises(pg.DataError, match="tz="):
        pg.read_events(events, windows=log)
    assert pg.read_events(events, windows=log, tz="UTC").exposure == 0.25


def test_a_day_of_the_month_is_never_the_whole_time(file):
    rows = "Jun,30,06:00\nJun,30,18:00\nJul,1,12:00\n"
    with pytest.raises(pg.DataError, match="'Month', 'Date', but no year"):
        pg.read_events(file(f"Month,Date,Time\n{rows}"))
    dated = file("year,Month,Date,Time\n" + rows.replace("J", "2005,J"))
    assert pg.read_events(dated).span == (T("2005-06-30 06:00"), T("2005-07-01 12:00"))
    numbered = file("day,time\n3,06:00\n3,18:00\n4,12:00\n")
    assert pg.read_events(numbered).times.tolist() == [3.25, 3.75, 4.5]
    births = file("year,month,date_of_month,day_of_week,n\n1994,1,31,1,5\n1994,2,1,2,7\n")
    assert pg.read_counts(births).to_series().index[0] == T("1994-01-31")
