import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pointgap as pg
from pointgap.inference.outages import silences
from pointgap.models.cox.process import parts_of

from support import daily, with_spread

RNG = np.random.default_rng


def _events(family, spread, size, rng):
    return pg.simulate(with_spread(family, spread), (0, size), seed=rng, progressbar=False)


def _cox(mu0, sigma2, beta, rng):
    return pg.simulate(
        pg.LogGaussianCox(mu0=mu0, sigma2=sigma2, beta=beta), (0, 300), seed=rng, progressbar=False
    )


WHOLE = {
    "Poisson": lambda rng: _events("exponential", 1, 300, rng),
    "few events": lambda rng: _events("exponential", 1, 8, rng),
    "regular, with a gap": lambda rng: _events("gamma", 0.05, 200, rng).hide(90.2, 99.9),
    "bursty": lambda rng: _events("weibull", 2, 300, rng),
    "heavy tail": lambda rng: _events("lognormal", 1.5, 300, rng),
    "rare counts": lambda rng: _cox(0.1, 0.5, 0.3, rng),
    "drifting counts": lambda rng: _cox(8, 1, 0.1, rng),
    "bursty counts": lambda rng: _events("gamma", 2, 3000, rng).bin(10),
}


def _false_alarms(name):
    records = (WHOLE[name](RNG(seed)) for seed in range(80))
    return sum(len(pg.find_outages(record, progressbar=False)) > 0 for record in records)


@pytest.mark.parametrize("name", WHOLE)
def test_false_alarms_are_no_more_common_than_stated(name):
    assert _false_alarms(name) <= 0.05 * 80


def test_a_search_at_three_times_the_level_would_be_caught():
    records = (WHOLE["heavy tail"](RNG(seed)) for seed in range(80))
    assert sum(len(silences(record, level=0.15)) > 0 for record in records) > 0.05 * 80


def test_several_outages_in_counts_are_found_and_can_be_hidden():
    series = daily(RNG(1).poisson(RNG(2).gamma(9, 2, 400)))
    series.iloc[[*range(50, 80), 200, 201, 202, *range(390, 400)]] = 0
    counts = pg.Counts(series)
    found = pg.find_outages(counts)
    assert found["start"].tolist() == series.index[[50, 200, 390]].tolist()
    assert found["end"].tolist() == series.index[[79, 202, 399]].tolist()
    assert found["expected"].tolist() == pytest.approx([540, 54, 180], rel=0.15)
    assert len(pg.plot_outages(counts, found).patches) == 3
    assert counts.gaps == []
    for row in found.itertuples():
        counts = counts.hide(row.start, row.end)
    assert pg.find_outages(counts).empty


def test_a_day_that_is_always_closed_is_no_outage():
    series = daily(RNG(1).poisson(50, 140))
    assert pg.find_outages(pg.Counts(series * (series.index.day_of_week != 6))).empty


@pytest.mark.parametrize("resolution", [None, "1min"])
def test_an_outage_between_datetimes_is_found_and_can_be_hidden(resolution):
    hours = _events("gamma", 0.7, 500, RNG(1)).times
    times = pd.Timestamp("2024-03-20", tz="Europe/Paris") + pd.to_timedelta(
        hours[np.abs(hours - 200) > 12], "h"
    )
    events = pg.Events(times.floor(resolution) if resolution else times, resolution=resolution)
    (row,) = (found := pg.find_outages(events)).itertuples()
    assert 24 < (row.end - row.start) / pd.Timedelta("1h") < 30
    assert row.expected == pytest.approx((row.end - row.start) / pd.Timedelta("1h"), rel=0.1)
    assert len(mended := events.hide(row.start, row.end)) == len(events)
    assert pg.find_outages(mended).empty
    assert pg.plot_outages(events, found).get_xlabel() == "time (Europe/Paris)"


def test_fit_warns_of_a_glaring_outage_unless_a_covariate_explains_it():
    series = daily(RNG(1).poisson(20, 27))
    series.iloc[10:14] = 0
    with pytest.warns(pg.PointgapWarning, match=r"Nothing was recorded from 2024-01-11.*\.hide"):
        pg.fit(pg.Counts(series), pg.LogGaussianCox(sigma2=0), seed=1)

    closed = pg.LogGaussianCox(covariates={"closed": (series == 0) * 1.0})
    assert silences(pg.Counts(series), mean=parts_of(closed).mean) == []


@given(st.lists(st.one_of(st.none(), st.just(0), st.integers(0, 500)), min_size=1, max_size=25))
def test_any_small_record_gets_a_table(values):
    for record in (
        pg.Counts([0, *values]),
        pg.Events(list({x for x in values if x}), span=(0, 501)),
    ):
        found = pg.find_outages(record, progressbar=False)
        assert list(found) == ["start", "end", "expected", "p_value"]
        assert (found["p_value"].between(0, 0.05) & (found["expected"] > 0)).all()
