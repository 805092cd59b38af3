"""Long files take a quick way past their first rows, which must change nothing."""

import gc

import numpy as np
import pyarrow as pa
import pytest

import pointgap as pg
from pointgap.observations.files import splitting
from pointgap.observations.files.table import Dialect, Table

ROWS, ODD = 400, 350
FORMS = ["{}", "{},{}", "{};{}", "{}\t{}", "{} {}", "  {}   {} ", '{},"a, {}"', "{} , {}", "{},{},"]


def _lines(form):
    return [form.format("time", "n"), *(form.format(n + 0.5, n % 7) for n in range(ROWS))]


def _contents(path):
    try:
        table = Table(path, Dialect())
    except pg.DataError as error:
        return str(error)
    return table.lines.tolist(), [(c.name, c.text.to_pylist()) for c in table.columns]


@pytest.mark.parametrize("form", FORMS)
def test_the_quick_way_reads_as_the_general_one(file, monkeypatch, form):
    odd_lines = ["", " ", "# note", "7", " 7", "7 ", '""', '7,"a\nb"', '7, "a"', '7,"a', "7,1,2"]
    odd_lines += ["7  1", "7\t1", "7 1 2", ",", "\xa07,é", '7,a"b', '7,"a""b"', "7;;"]
    for odd in odd_lines:
        lines = _lines(form)
        path = file("\n".join([*lines[:ODD], odd, *lines[ODD:]]))
        quick = _contents(path)
        with monkeypatch.context() as patch:
            patch.setattr(splitting, "regular_columns", lambda *_: None)
            general = _contents(path)
        # Among aligned columns, a number so wide that it leaves one space is still its own cell.
        assert quick == general or (form.startswith("  ") and odd == "7 1"), odd


@pytest.mark.parametrize("form", FORMS)
def test_regular_files_take_the_quick_way(file, monkeypatch, form):
    found, columns_of = [], splitting.regular_columns
    monkeypatch.setattr(
        splitting, "regular_columns", lambda *a: found.append(columns_of(*a)) or found[0]
    )
    assert len(pg.read_events(file("\r\n".join(_lines(form)) + "\r\n\r\n"))) == ROWS
    assert found[0] is not None


def test_a_late_bad_cell_is_named_by_its_line(file):
    lines = _lines("{},{}")
    lines[ODD : ODD + 3] = "", "# note", "oops,1"
    with pytest.raises(pg.DataError, match=f"line {ODD + 3}, column 'time': 'oops'"):
        pg.read_events(file("\n".join(lines)))


@pytest.mark.parametrize("mark", ".,")
def test_long_columns_are_rounded_correctly(file, mark):
    times = np.sort(np.random.default_rng(1).lognormal(0, 20, 2000)).tolist()
    text = "".join(f"{t!r};a\n" for t in times).replace(".", mark)
    assert pg.read_events(file("t;x\n" + text)).times.tolist() == times


@pytest.mark.parametrize("reader", [pg.read_events, pg.read_counts])
def test_the_cells_are_freed_without_the_garbage_collector(file, reader):
    path = file("\n".join(_lines("{},{}")))
    gc.disable()
    try:
        before = pa.total_allocated_bytes()
        reader(path)
        assert pa.total_allocated_bytes() - before < 8 * ROWS
    finally:
        gc.enable()


def test_counts_may_start_with_a_long_gap(file):
    text = "".join(f"{n},{'NA' if n < ODD else 3},{n % 5}\n" for n in range(ROWS))
    assert pg.read_counts(file("t,n,wind\n" + text)).gaps == [(0, ODD - 1)]
