import itertools
import os
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np
import pandas as pd
import pytest
from openpyxl import Workbook

import pointgap as pg
from pointgap.observations.limits import MOST_BYTES, MOST_COLUMNS, MOST_EVENTS, MOST_GAPS

MINUTES = [f"2021-03-01 00:0{n}" for n in range(6)]
NANOSECONDS = pd.date_range("2021-03-01", periods=3, freq="1001ns")


@pytest.mark.parametrize("year", ["0201", "2201", "9021"])
def test_a_mistyped_year_is_refused(year):
    odd = f"{year}-03-01 00:07"
    for build in (
        lambda: pg.Counts(pd.Series(1, [*MINUTES, odd])),
        lambda: pg.read_counts(pd.DataFrame({"time": [*MINUTES, odd], "n": 1})),
        lambda: pg.Counts(pd.Series(1, MINUTES), gaps=[sorted([MINUTES[2], odd])]),
        lambda: pg.Events([*MINUTES, odd]).bin("min"),
    ):
        with pytest.raises(pg.DataError, match=f"{year}.*mistyped"):
            build()


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: pg.Events(range(MOST_EVENTS + 1)), "limit of 100,000,000"),
        (lambda: pg.Events(np.broadcast_to(1.0, MOST_EVENTS + 1)), "limit of 100,000,000"),
        (lambda: pg.Events([0, 9], gaps=itertools.repeat((1, 2))), "limit of 1,000,000"),
        (lambda: pg.Events([0, 9], windows=[(0, 9)] * (MOST_GAPS + 2)), "limit of 1,000,000"),
        (lambda: pg.Counts(np.tile([1, np.nan], MOST_GAPS + 1)), "1,000,001 gaps"),
        (lambda: pg.Counts(range(10**9)), "limit of 10,000,000"),
        (lambda: pg.Counts(pd.Series(1, [0, 1, 2, 3, 4, 1e300])), "mistyped"),
        (lambda: pg.Events([1, 10**400]), "too large"),
        (lambda: pg.Events([1e300, 2e300]).bin(1), "cannot reach"),
        (lambda: pg.Events(MINUTES).bin("1ns"), "finer"),
        (lambda: pg.Events(NANOSECONDS, span=("2021-03-01", "9021-03-01")), "1678 to 2261"),
    ],
)
def test_a_record_past_a_limit_is_refused(build, cause):
    with pytest.raises(pg.DataError, match=cause):
        build()


def test_gaps_are_counted_however_they_arise(monkeypatch):
    monkeypatch.setattr("pointgap.observations.windows.MOST_GAPS", 1)
    for record in (pg.Events([0, 9]), pg.Counts([1] * 9)):
        with pytest.raises(pg.DataError, match="2 gaps"):
            record.hide(1, 2).hide(5, 6)


def test_many_gaps_are_read_as_few_are():
    days = pd.date_range("2024-03-25", periods=14, tz="Europe/Paris")
    for ends in (days, range(14)):
        gaps = list(zip(ends[1:-1:2], ends[2:-1:2], strict=True))
        assert pg.Events([ends[0], ends[-1]], gaps=gaps).gaps == gaps
        with pytest.raises(pg.DataError, match=r"gaps\[6\] is reversed"):
            pg.Events([ends[0], ends[-1]], gaps=[*gaps, gaps[0][::-1]])


def test_a_vast_file_is_refused(tmp_path):
    (path := tmp_path / "data.csv").write_text("1.5," * (MOST_COLUMNS + 1))
    with pytest.raises(pg.DataError, match=r"line 1.*limit of 16,384"):
        pg.read_events(path)
    os.truncate(path, MOST_BYTES + 1)
    with pytest.raises(pg.DataError, match="limit of 2 GB"):
        pg.read_events(path)


@pytest.mark.parametrize("limit", ["reading.MOST_SERIES", "counts.MOST_BINS_IN_ALL"])
def test_too_many_series_are_refused(monkeypatch, limit):
    monkeypatch.setattr(f"pointgap.observations.files.{limit}", 2)
    with pytest.raises(pg.DataError, match="limit of 2"):
        pg.read_counts(pd.DataFrame({"site": list("abc"), "t": 1, "n": 4}), by="site")


@pytest.mark.parametrize("limit", ["UNPACKED_BYTES", "SHEET_ROWS", "SHEET_CELLS"])
def test_a_vast_sheet_is_refused(tmp_path, monkeypatch, limit):
    book = Workbook()
    book.active["A1"], book.active["ZZ900"] = 1, 2
    book.save(tmp_path / "data.xlsx")
    monkeypatch.setattr(f"pointgap.observations.files.workbook.MOST_{limit}", 500)
    with pytest.raises(pg.DataError, match="limit of"):
        pg.read_events(tmp_path / "data.xlsx")


def test_an_endless_row_is_refused_before_it_is_parsed(tmp_path):
    with ZipFile(tmp_path / "data.xlsx", "w", ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", "<row>" + "<c><v>1</v></c>" * 100_000)
    with pytest.raises(pg.DataError, match="cells in a row"):
        pg.read_events(tmp_path / "data.xlsx")
