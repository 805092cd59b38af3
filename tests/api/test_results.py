import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib import dates

import pointgap as pg

from support import watched

PROCESS = pg.Renewal("gamma", shape=3, rate=3)
EVENTS = watched(PROCESS, [(2, 20), (30, 50)], (0, 55), seed=1)


@pytest.fixture(scope="module")
def fit():
    return pg.fit(EVENTS, pg.Renewal("gamma"), draws=500, seed=1)


def test_missed_has_a_row_per_gap_and_a_total(fit):
    table = fit.missed()
    assert (list(table.index), list(table)) == (
        [0, 1, 2, "total"],
        ["start", "end", "mean", "lower", "upper", "median"],
    )
    assert table[["start", "end"]].values.tolist() == [[0, 2], [20, 30], [50, 55], [0, 55]]
    assert table.loc["total", "mean"] == pytest.approx(table["mean"][:3].sum())
    totals = fit.impute(2000, seed=5).missed.sum("gap")
    assert table.loc["total", ["lower", "upper"]].tolist() == pytest.approx(
        totals.quantile([0.05, 0.95]).values, abs=1
    )
    assert fit.missed(0.5).loc["total", "lower"] > table.loc["total", "lower"]
    assert table.equals(fit.missed())


def test_the_fit_holds_what_arviz_and_pymc_expect(fit):
    assert set(fit.idata["posterior"].data_vars) == {"shape", "rate", "event_rate"}
    assert [rv.name for rv in fit.model.free_RVs] == ["shape", "rate"]
    assert fit.idata["observed_data"]["events"].sum() == pytest.approx(55)
    low, high = fit.idata["posterior"]["shape"].quantile([0.25, 0.75]).values
    assert fit.summary(0.5).loc["shape", ["eti50_lb", "eti50_ub"]].tolist() == pytest.approx(
        [low, high]
    )


def test_the_frame_the_counts_and_the_completed_records_agree(fit):
    filled = fit.impute(20)
    frame = filled.to_frame()
    counts = pd.crosstab(frame["draw"], frame["gap"])
    assert (counts.values == filled.missed.values).all()
    bounds = np.array(EVENTS.gaps)[frame["gap"]]
    assert ((bounds[:, 0] < frame["time"]) & (frame["time"] < bounds[:, 1])).all()
    for draw in (0, 7, 19):
        expected = np.sort([*EVENTS.times, *frame["time"][frame["draw"] == draw]])
        assert filled.completed(draw).times.tolist() == expected.tolist()
    assert filled.completed(-1).windows == [(0, 55)]
    with pytest.raises(pg.DataError, match="no draw 20"):
        filled.completed(20)


def test_the_plot_shows_the_counts_the_gaps_and_the_band(fit):
    own = plt.subplots()[1]
    ax, total = fit.plot(own), fit.missed().loc["total"]
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    shapes = {shape.get_label(): shape.get_paths() for shape in ax.collections}
    assert ax is own
    assert lines["seen"][-1] == len(EVENTS)
    assert [tuple(path.get_extents().intervalx) for path in shapes["not watched"]] == EVENTS.gaps
    assert shapes["90% band"][0].get_extents().ymax == pytest.approx(
        len(EVENTS) + total["upper"], abs=1
    )


def _dated(zone):
    origin = pd.Timestamp("2024-03-20", tz=zone)
    windows = [origin + pd.to_timedelta(window, "D") for window in EVENTS.windows]
    return pg.Events(origin + pd.to_timedelta(EVENTS.times, "D"), windows=windows)


@pytest.mark.parametrize("zone", [None, "Europe/Lisbon"])
def test_datetimes_come_back_as_datetimes(zone):
    events = _dated(zone)
    filled = pg.impute(events, PROCESS, 10, seed=1)
    times, ((start, end),) = filled.to_frame()["time"], events.gaps
    assert times.dt.tz == filled.completed(0).times.tz == events.times.tz
    assert times.between(start, end, inclusive="neither").all()
    assert filled.plot().get_xlim() == pytest.approx(dates.date2num(list(events.span)), abs=0.5)
    assert str(start.date()) in repr(filled)


def test_a_record_without_gaps_misses_nothing():
    filled = pg.impute(pg.Events([1, 2], span=(0, 3)), PROCESS, 5, seed=1)
    assert (filled.missed.shape, len(filled.to_frame()), len(filled.completed(4))) == ((5, 0), 0, 2)
    assert "total" in repr(filled)
    assert filled.plot().lines[0].get_ydata()[-1] == 2


def test_results_print_and_the_users_text_stays_text(fit):
    events = pg.Events(EVENTS.times, windows=EVENTS.windows, unit="<b>$s$")
    best = pg.estimate(events, pg.Renewal("gamma"))
    assert "time unit: <b>$s$" in repr(best)
    assert "<b>" not in best._repr_html_()
    assert not pg.impute(events, PROCESS, 5).plot().xaxis.label.get_parse_math()
    assert "event_rate" in repr(fit)
    assert "<table" in fit._repr_html_()


def test_the_report_of_a_saved_fit_repeats_its_warnings(tmp_path):
    events = pg.Events([3, 7, 24], windows=[(0, 10), (20, 30)], span=(0, 35))
    with pytest.warns(pg.PointgapWarning, match="prior decides"):
        pg.fit(events, pg.Renewal("weibull"), seed=1).save(tmp_path / "fit.nc")
    fit = pg.load(tmp_path / "fit.nc")
    fit.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "the prior decides much" in page
    assert "a forecast" in page
    assert "too little data" in repr(fit.check())
