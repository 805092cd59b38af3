import numpy as np
import pandas as pd
import pytest

import pointgap as pg

from support import assert_converged


def test_radio_bursts(real_data):
    times = pd.read_csv(real_data / "frb_luo2020_toa.txt", sep=r"\s+")["ToA"]
    windows = pd.read_csv(real_data / "frb_luo2020_obs.txt", sep=r"\s+")[["T_start", "T_end"]]
    events = pg.Events(times, windows=windows)
    best = pg.estimate(events, pg.Renewal("weibull"))
    assert best.params["shape"] == pytest.approx(0.618, abs=5e-4)
    assert best.params["event_rate"] / 24 == pytest.approx(1.231, abs=5e-4)
    assert_converged(pg.fit(events, pg.Renewal("weibull"), seed=1))


def test_retina_spikes(real_data):
    events = pg.Events(np.loadtxt(real_data / "retina_spikes_low_light.txt"), span=(0, 30))
    process = pg.Renewal("inverse_gaussian")
    complete = pg.estimate(pg.Events(events.times), process).params
    assert [complete["mu"], complete["lam"]] == pytest.approx([0.039988, 0.049318], abs=1e-6)
    fit = pg.fit(events.hide(10, 20), process, seed=1)
    assert_converged(fit)
    for name, value in pg.estimate(events, process).params.items():
        assert fit.summary().loc[name, "eti90_lb"] < value < fit.summary().loc[name, "eti90_ub"]


def test_coal_explosions(real_data):
    with pytest.warns(pg.PointgapWarning, match="tied"):
        events = pg.Events(pd.read_csv(real_data / "coal.csv")["date"])
    assert events.resolution == pytest.approx(1 / 365.25)
    with pytest.warns(pg.PointgapWarning, match="depend on those before them"):
        fit = pg.fit(events, pg.Renewal("gamma"), seed=1)
    assert_converged(fit)
    assert fit.summary().loc["event_rate", "mean"] == pytest.approx(190 / events.exposure, rel=0.02)
    assert 0.6 < fit.summary().loc["shape", "mean"] < 0.85
    assert not fit.check().table.loc[["trend", "serial dependence"], "ok"].any()


def _hidden(times, gaps):
    return np.array([np.sum((start < times) & (times < end)) for start, end in gaps])


def _assert_intervals_hold(fit, hidden):
    """Each gap's 99% interval holds the truth."""
    low, high = np.quantile(fit.impute(1000, seed=1).missed, [0.005, 0.995], axis=0)
    assert ((low <= hidden) & (hidden <= high)).all()


def test_the_choice_fills_hidden_coal_explosions_at_a_falling_rate(real_data):
    dates, gaps = pd.read_csv(real_data / "coal.csv")["date"], [(1865, 1875), (1915, 1925)]
    with pytest.warns(pg.PointgapWarning, match="tied"):
        events = pg.Events(dates).hide(*gaps[0]).hide(*gaps[1])
    fit = pg.fit(events, seed=1)
    assert isinstance(fit.process, pg.StructuralCox)
    _assert_intervals_hold(fit, _hidden(dates, gaps))
    early, late = fit.missed()["mean"].iloc[:2]
    assert early > 2 * late  # At a steady rate they would be equal.


def test_the_choice_fills_hidden_spikes_with_a_renewal_law(real_data):
    times, gaps = np.loadtxt(real_data / "retina_spikes_low_light.txt"), [(5, 8), (18, 24)]
    fit = pg.fit(pg.Events(times, span=(0, 30)).hide(*gaps[0]).hide(*gaps[1]), seed=1)
    assert isinstance(fit.process, pg.Renewal)
    assert fit.process.family in ("inverse_gaussian", "lognormal")
    hidden = _hidden(times, gaps)
    _assert_intervals_hold(fit, hidden)
    assert fit.missed().loc["total", "mean"] == pytest.approx(hidden.sum(), rel=0.2)


def test_the_choice_fills_hidden_aftershocks_with_omoris_law(real_data):
    path = real_data.parent / "scoreboard" / "events" / "miyagi_quakes.csv"
    if not path.exists():
        pytest.skip("the Miyagi catalogue is not beside the other records")
    table, gaps = pd.read_csv(path), [(0.5, 1), (10, 10.5)]
    events = pg.Events(table["time"], marks=table["magnitude"])
    fit = pg.fit(events.hide(*gaps[0]).hide(*gaps[1]), seed=1)
    assert isinstance(fit.process, pg.Hawkes)
    assert fit.process.kernel == "omori"
    _assert_intervals_hold(fit, _hidden(table["time"], gaps))
    early, late = fit.missed()["mean"].iloc[:2]
    assert early > 5 * late
