import copy
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pointgap as pg


def test_windows_that_touch_or_overlap_are_merged():
    events = pg.Events([2.5, 0.5], windows=[(1.5, 3), (0, 1), (1, 2)])
    assert (events.exposure, events.windows, events.gaps) == (3, [(0, 3)], [])
    assert events.times.tolist() == [0.5, 2.5]


def test_span_past_the_windows_makes_leading_and_trailing_gaps():
    events = pg.Events([2], windows=[(1, 3), (4, 5)], span=(0, 9))
    assert events.gaps == [(0, 1), (3, 4), (5, 9)]


def test_gaps_are_cut_from_the_windows_and_may_extend_them():
    events = pg.Events([2], windows=[(0, 10)], gaps=[(4, 5), (4.5, 6), (10, 12)])
    assert (events.windows, events.span) == ([(0, 4), (6, 10)], (0, 12))


def test_without_span_or_windows_the_record_runs_between_its_events():
    assert pg.Events([7, 1, 3], gaps=[(4, 6)]).windows == [(1, 4), (6, 7)]


def test_windows_are_closed_and_gaps_open():
    assert len(pg.Events([0, 1, 3, 4], span=(0, 4), gaps=[(1, 3)])) == 4
    events = pg.Events([2], span=(0, 4), gaps=[(1, 2), (2, 3)])
    assert events.windows == [(0, 1), (2, 2), (3, 4)]
    assert pg.Events([], span=(0, 4), gaps=[(1, 2), (2, 3)]).gaps == [(1, 3)]


def test_hide_drops_events_and_leaves_the_original():
    events = pg.Events([1, 2, 3, 4], span=(0, 5))
    hidden = events.hide(2, 4)
    assert (hidden.times.tolist(), hidden.gaps) == ([1, 2, 4], [(2, 4)])
    assert (len(events), events.gaps) == (4, [])
    assert events.hide(3.5, 99).gaps == [(3.5, 5)]
    assert events.hide(-9, 1.5).times.tolist() == [2, 3, 4]


def test_a_record_cannot_be_changed():
    times = np.array([1.0, 2.0])
    events = pg.Events(times, span=(0, 3))
    times[0] = 2.5
    events.windows.clear()
    assert (events.times[0], events.windows) == (1, [(0, 3)])
    for record in (events, pickle.loads(pickle.dumps(events)), copy.deepcopy(events)):
        with pytest.raises(ValueError, match="read-only"):
            record.times[0] = 0
    with pytest.raises(AttributeError):
        events.span = (0, 9)


@pytest.mark.parametrize(
    "times",
    [(1, 2), range(1, 3), iter([1.0, 2]), pd.Series([2, 1], dtype="Int64"), np.float32([1, 2])],
)
@pytest.mark.parametrize(
    "windows",
    [(0, 3), np.array([[0, 3]]), pd.DataFrame({"end": [3], "start": [0]}), pd.interval_range(0, 3)],
)
def test_the_usual_containers_are_read(times, windows):
    events = pg.Events(copy.copy(times), windows=windows)
    assert (events.times.tolist(), events.windows) == ([1, 2], [(0, 3)])


@pytest.mark.parametrize(
    ("times", "arguments", "cause"),
    [
        ([1, np.nan, 2], {}, r"times\[1\] is NaN"),
        ([1, None], {}, r"times\[1\] is None"),
        ([1, np.inf], {}, r"times\[1\] is inf"),
        (np.ma.array([1, 2], mask=[0, 1]), {}, r"times\[1\] is None"),
        ([1, "two"], {}, r"times\[1\] is 'two'"),
        (["1.5", "2.5"], {}, "convert the text"),
        ([True, False], {}, r"times\[0\] is True"),
        (np.ones((3, 2)), {}, "one column"),
        (3.0, {}, "sequence"),
        (pd.to_timedelta([1, 2], unit="s"), {}, "Divide durations"),
        ([1], {"windows": [(0, 2), (5, 3)]}, r"windows\[1\] is reversed"),
        ([1], {"windows": [(0, np.nan)]}, r"windows\[0\] has nan"),
        ([1], {"windows": [(0, 1, 2)]}, "must be a pair"),
        ([1], {"windows": []}, "Nothing was watched"),
        ([], {"span": (0, 2), "gaps": [(0, 2)]}, "Nothing was watched"),
        (
            [4, 0.5, 2],
            {"windows": [(0, 1), (3, 4)]},
            r"2\.0 \(times\[2\]\) lies in the gap.*\.hide",
        ),
        ([2], {"span": (0, 4), "gaps": [(1, 3)]}, r"gap from 1\.0 to 3\.0"),
        ([9], {"windows": [(0, 1)]}, "outside the windows"),
        ([1], {"windows": [(0, 5)], "span": (0, 4)}, r"windows\[0\].*past the span"),
        ([1, 2], {"gaps": [(3, 4)]}, "past the first and last event"),
        ([1], {}, "no length"),
        ([], {}, "no length"),
        ([1, 2], {"resolution": -1}, "resolution must be a positive"),
        ([1, 2], {"span": ("2020-01-01", "2020-01-02")}, "times are numbers"),
    ],
)
def test_bad_input_names_its_cause(times, arguments, cause):
    with pytest.raises(pg.DataError, match=cause):
        pg.Events(times, **arguments)


@pytest.mark.parametrize(
    ("start", "end", "cause"),
    [(3, 2, "reversed"), (7, 8, "Nothing to hide"), (-1, 9, "Nothing was watched")],
)
def test_bad_hide_names_its_cause(start, end, cause):
    with pytest.raises(pg.DataError, match=cause):
        pg.Events([1, 2], span=(0, 5)).hide(start, end)


_STRETCHES = st.lists(st.tuples(st.integers(0, 30), st.integers(1, 8)), min_size=1, max_size=6)


@given(windows=_STRETCHES, gaps=_STRETCHES)
def test_exposure_and_gaps_match_counting_unit_cells(windows, gaps):
    seen = {t for a, n in windows for t in range(a, a + n)} | {50}
    seen -= {t for a, n in gaps for t in range(a, a + n)}
    times = [t + 0.5 for t in seen]
    events = pg.Events(
        times,
        windows=[(50, 51), *((a, a + n) for a, n in windows)],
        gaps=[(a, a + n) for a, n in gaps],
        span=(0, 60),
    )
    assert events.exposure == len(seen)
    assert {t for a, b in events.gaps for t in range(int(a), int(b))} == set(range(60)) - seen
    assert pg.Events(events.times, windows=events.windows, span=events.span).gaps == events.gaps


def test_a_record_needs_neither_pymc_nor_numba():
    code = "import sys, pointgap as pg; pg.datasets.erlang_example(); "
    code += "print({'pymc', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
