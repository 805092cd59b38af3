"""Which rows are data, and which column is which."""

import datetime as dt

import pandas as pd
import pytest

import pointgap as pg


@pytest.mark.parametrize(
    "text",
    [
        "time\ns\n1.5\n2.5\n",
        "time,label\n[s],\n1.5,a\n2.5,b\n",
        "time,size\nms,mV\n1.5,3\n2.5,4\n",
        "site,time\n,-\na,1.5\nb,2.5\n",
        "time size\n(s) (m/s2)\n---- ----\n1.5 3\n2.5 4\n",
        "size (Jy) time (s)\n30 1.5\n40 2.5\n",
        "time\tsize\n1\t1.5\t3\n2\t2.5\t4\n",
        "ticket,time\n#101,1.5\nA7,2.5\n",
        "time\n1.5\n#2\n2.5\n",
        "# note\n" * 200 + "# size,time\n\n3,1.5\n4,2.5\n",
    ],
)
def test_only_the_data_are_read(file, text):
    assert pg.read_events(file(text)).times.tolist() == [1.5, 2.5]


@pytest.mark.parametrize(
    "head", ["t,n\ns,counts", "Station,North\nday,n", "time (s),n", "Woche,n", "t,n\n,1/s"]
)
def test_counts_keep_their_labels(file, head):
    counts = pg.read_counts(file(f"{head}\n7,5\n8,2\n"), count="n")
    assert counts.to_series().to_dict() == {7: 5, 8: 2}


@pytest.mark.parametrize(
    ("reader", "text", "cause"),
    [
        (pg.read_events, "time,size\noops,bad\n1.5,3\n2.5,4\n", "line 2.*'oops'"),
        (pg.read_events, "time\n(lost)\n1.5\n2.5\n", "line 2"),
        (pg.read_events, "site,time\na,n/a\nb,1.5\nb,2\n", "line 2.*no time"),
        (pg.read_events, "1.5x\n2.5\n3.5\n", "line 1"),
        (pg.read_events, "time,n\n1.5,3\n########,4\n2.5,4\n3,1\n", "line 3"),
        (pg.read_events, "time,size\n1.5s,3\n2.5s,9\n", "line 2.*'1.5s'"),
        (pg.read_events, "time,size\n00:01:05,3\n00:02:10,9\n", "line 2.*neither"),
        (pg.read_events, "Event time Peak flux\n1.5 30\n2.5 40\n", "several columns"),
        (pg.read_events, "t\n24/01/15\n24/01/16\n", "year first"),
        (pg.read_counts, "quarter,n\n2024-Q5,5\n2024-Q6,6\n", "line 2.*2024-Q5"),
        (pg.read_counts, "t,n,wind\n1,~5,2\n2,~5,7\n", "line 2.*'~5'"),
        (pg.read_counts, "date,n\n2024-01-01,1,204\n2024-01-02,2,100\n", "line 2.*header has 2"),
        (pg.read_counts, "date;n\n2024-01-01;1.000\n2024-01-02;2.000\n", "decimal="),
        (pg.read_counts, "t  n  wind\n1  5  20\n2  21\n3  116  22\n4  6  22\n", "line 3 has 2"),
    ],
)
def test_nothing_is_dropped_or_taken_from_another_column(file, reader, text, cause):
    with pytest.raises(pg.DataError, match=cause):
        reader(file(text))


@pytest.mark.parametrize(
    "form", ["%m/%Y", "%Y-%b-%d", "%Y年%m月%d日", "%Y%m%d%H%M%S", "%d. %m. %Y"]
)
def test_more_spellings_of_dates(file, form):
    months = pd.date_range("2023-11-01", periods=5, freq="MS").tolist()
    text = "".join(f"{month.strftime(form)},3\n" for month in months)
    assert (
        pg.read_counts(file("time,n\n" + text), dayfirst=True).to_series().index.tolist() == months
    )


def test_a_time_of_day_is_joined_and_a_duration_is_not(file):
    text = "date,wait,time\n2024-01-01 00:00:00,0:05,10:30\n2024-01-02 00:00:00,0:07,11:30\n"
    assert pg.read_events(file(text)).times.strftime("%H:%M").tolist() == ["10:30", "11:30"]


def test_a_workbook_with_units_and_notes(workbook):
    rows = [["t", "n"], ["s", "counts"], [1, 5], ["# pause"], [2, 6, *[None] * 9, "check"], [3, 0]]
    assert pg.read_counts(workbook(rows)).to_series().tolist() == [5, 6, 0]


def test_what_a_spreadsheet_may_have_spoilt_is_warned_of(workbook):
    with pytest.warns(pg.PointgapWarning, match="never calculated, first in B3"):
        pg.read_counts(workbook([["t", "n"], [1, 5], [2, "=2+3"], [3, 0]]))
    with pytest.warns(pg.PointgapWarning, match="row 1.*day and month exchanged"):
        pg.read_events(workbook([[dt.date(2024, 11, 1)], [dt.date(2024, 12, 1)], ["13/01/2024"]]))
