import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pointgap as pg


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def _line(ax, label):
    return next(each for each in ax.lines if each.get_label().startswith(label))


@pytest.fixture(scope="module")
def hourly():
    process = pg.LogGaussianCox(mu0=5, sigma2=0.1, beta=0.5, width="1h")
    counts = pg.simulate(process, ("2024-01-01", "2024-02-29"), seed=1)
    counts = counts.hide("2024-01-10 20:00", "2024-01-11 03:00")
    return counts, pg.impute(counts, process, 200, seed=1)


def test_many_hours_are_drawn_as_whole_days(hourly):
    counts, filled = hourly
    ax, days = filled.plot(), counts.to_series().resample("D").sum()
    assert ax.get_ylabel() == "count per day"
    np.testing.assert_array_equal(_line(ax, "seen").get_ydata(), days.drop(days.index[[9, 10]]))
    drawn = filled.to_frame().groupby(["draw", pd.Grouper(key="time", freq="D")])["count"].sum()
    expected = days.iloc[9:11] + drawn.groupby("time").median()
    np.testing.assert_allclose(_line(ax, "filled in").get_ydata(), expected, atol=0.5)


def test_a_close_view_has_the_bins_themselves_and_a_true_reconstruction(hourly):
    _, filled = hourly
    ax = filled.plot(gap=0)
    assert np.diff(ax.get_xlim())[0] == pytest.approx(1, rel=0.03)
    single = _line(ax, "single").get_ydata()
    whole = filled.completed(0).to_series()["2024-01-10 19:00":"2024-01-11 04:00"]
    np.testing.assert_array_equal(single[np.isfinite(single)], whole)


def test_a_close_view_of_events_counts_from_its_start():
    events = pg.datasets.erlang_example()
    filled = pg.impute(events, pg.Renewal("gamma", shape=2, rate=40), 50, seed=1)
    ax, times = filled.plot(between=(2, 3.5)), filled.completed(0).times
    assert _line(ax, "seen").get_ydata()[-1] == np.sum((events.times > 2) & (events.times < 3.5))
    assert _line(ax, "single").get_ydata()[-1] == np.sum((times > 2) & (times < 3.5))
    for view, cause in [
        ({"gap": 1}, "no gap 1"),
        ({"between": (7, 8)}, "none of the record"),
        ({"between": 2}, "must be a pair"),
        ({"gap": 0, "between": (1, 2)}, "not both"),
    ]:
        with pytest.raises(pg.DataError, match=cause):
            filled.plot(**view)


def test_short_windows_are_marked():
    events = pg.Events([0.001, 50.001], windows=[(n, n + 0.002) for n in range(0, 100, 10)])
    ax = pg.impute(events, pg.Renewal("exponential", rate=1), 20, seed=1).plot()
    (marks,) = (each for each in ax.collections if each.get_label() == "short windows")
    assert len(marks.get_paths()) == 10


def _report(fit, tmp_path, **options):
    fit.report(tmp_path / "page.html", **options)
    text = (tmp_path / "page.html").read_text("utf-8")
    return " ".join(re.sub(r"<[^>]*>", "", text).split())


def test_the_report_counts_the_hidden_stretches_that_were_covered(tmp_path):
    events = pg.simulate(pg.Renewal("gamma", shape=3, rate=3), (0, 600), seed=1).hide(100, 120)
    fit = pg.fit(events, pg.Renewal("gamma"), seed=1)
    words = _report(fit, tmp_path)
    covered, hidden = map(int, re.search(r"(\d+) of (\d+) were covered", words).groups())
    assert hidden >= 10
    assert covered >= 0.7 * hidden
    assert "of length 20" in words
    assert "with care" not in words
    assert "trust" not in _report(fit, tmp_path, backtest=False)


@pytest.mark.slow
def test_a_failure_is_weighed_by_what_it_does_to_the_answer(tmp_path):
    events = pg.simulate(pg.Renewal("gamma", shape=3, rate=3), (0, 3000), seed=1).hide(100, 200)
    wrong_law = pg.fit(events, pg.Renewal("lognormal"), seed=1)
    assert not wrong_law.check().ok
    words = _report(wrong_law, tmp_path)
    assert "with care" not in words
    assert "Try another law" in words
    assert "with care" in _report(wrong_law, tmp_path, backtest=False)

    drifting = pg.Events(events.times + 80 * np.sin(events.times / 150)).hide(150, 280)
    with pytest.warns(pg.PointgapWarning, match="depend on those before them"):
        fit = pg.fit(drifting, pg.Renewal("gamma"), seed=1)
    assert "the 90% range held the truth only" in _report(fit, tmp_path)


def test_what_reading_warned_of_reaches_the_report_of_a_loaded_fit(tmp_path):
    rows = pd.DataFrame({"day": [0, 1, 2, 3, *range(6, 40)], "count": np.resize([3, 5, 4, 6], 38)})
    with pytest.warns(pg.PointgapWarning, match="skips 2 bins"):
        counts = pg.read_counts(rows).hide(20, 21)
    pg.fit(counts, pg.LogGaussianCox(sigma2=0), seed=1).save(tmp_path / "fit.nc")
    assert "skips 2 bins" in _report(pg.load(tmp_path / "fit.nc"), tmp_path)


def test_a_failed_check_does_not_offer_the_process_that_failed():
    counts = pg.Counts(np.resize([5, 40], 80))
    table = pg.fit(counts, pg.LogGaussianCox(sigma2=0), seed=1).check().table
    assert table.loc["serial dependence", "message"].endswith("Or try pg.StructuralCox.")
