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
    fit = pg.fit(events, pg.Renewal("gamma"), seed=1)
    assert_converged(fit)
    assert fit.summary().loc["event_rate", "mean"] == pytest.approx(190 / events.exposure, rel=0.02)
    assert 0.6 < fit.summary().loc["shape", "mean"] < 0.85
    assert not fit.check().table.loc[["trend", "serial dependence"], "ok"].any()
