"""The one design behind the mean of counts, the structural terms and the rate factor."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import pointgap as pg
from pointgap.models.design.binned import design_on
from pointgap.models.design.formula import AS_THE_RECORD_SUITS, Formula
from pointgap.models.design.rate_factor import factor_on
from pointgap.observations.counts import histogram_of
from pointgap.observations.events import timeline_of

from support import daily

RNG = np.random.default_rng


def _bins(periods, frequency="1D", start="2021-01-01"):
    index = pd.date_range(start, periods=periods, freq=frequency)
    return histogram_of(pg.Counts(pd.Series(1, index)))


@pytest.mark.parametrize(
    ("term", "frequency", "plain", "shrunk"),
    [("hour", "1h", 96, 48), ("weekday", "1D", 28, 14), ("harmonics", "1D", 694, 183)],
)
def test_each_cycle_comes_on_at_its_documented_span(term, frequency, plain, shrunk):
    for short in (0, 1):
        switches = AS_THE_RECORD_SUITS.switches_for([_bins(plain - short, frequency)])
        assert bool(switches[term]) != short
        switches = AS_THE_RECORD_SUITS.shrunk_switches_for(_bins(shrunk - short, frequency), None)
        assert bool(switches[term]) != short


def test_a_settled_formula_means_the_same_past_the_record():
    settled = AS_THE_RECORD_SUITS.settled([_bins(730)], {})
    later = design_on([_bins(10, start="2023-01-01")], settled)
    values = {"weekday": np.arange(7) - 3, "harmonics": [1, 0, 0, 2], "trend": 0.01, "intercept": 5}
    day = np.arange(10)
    angle = 2 * np.pi * day / 365
    weekday = (day + 6) % 7 - 3  # The first is a Sunday.
    expected = 5 + weekday + np.cos(angle) + 2 * np.sin(2 * angle) + 0.01 * (730 + day)
    assert later.log_mu0(values) == pytest.approx(expected)


def test_coefficients_pack_and_unpack_over_any_leading_axes():
    design = design_on([_bins(730)], AS_THE_RECORD_SUITS)
    flat = RNG(1).normal(size=(3, 13))
    by_term = design.by_term(flat)
    shapes = {"weekday": (3, 7), "harmonics": (3, 4), "trend": (3,), "intercept": (3,)}
    assert {name: values.shape for name, values in by_term.items()} == shapes
    assert (design.coefficients({name: x[1] for name, x in by_term.items()}) == flat[1]).all()


def test_the_rate_factors_regression_is_statsmodels_but_for_its_weak_ridge():
    heat = daily(RNG(1).normal(20, 5, 70))
    counts = RNG(2).poisson(200 * np.exp(heat / 20 - (heat.index.day_of_week == 6)))
    events = pg.Events(
        heat.index.repeat(counts), resolution="1D", span=("2024-01-01", "2024-03-10")
    )
    line = timeline_of(events)
    factor = factor_on(line, Formula.of_rate({"weekday": True}, {"heat": heat}, None, ()))
    by_kind = np.bincount(factor.kinds[factor.cell_of(line.placed_times)]).astype(float)
    ours = factor.poisson_regression(by_kind, factor.lengths)
    columns = np.column_stack([np.eye(7)[heat.index.day_of_week], heat])
    *days, slope = sm.GLM(counts, columns, sm.families.Poisson()).fit().params
    assert ours["weekday"] == pytest.approx(days - np.mean(days), abs=1e-3)
    assert ours["heat"] == pytest.approx(slope, rel=1e-3)


def test_only_free_coefficients_that_the_gaps_need_are_warned_of():
    series = daily(np.ones(28))
    is_sunday = series.index.day_of_week == 6
    histograms = [histogram_of(pg.Counts(series.mask(is_sunday)))]
    formula = AS_THE_RECORD_SUITS.with_switches({**AS_THE_RECORD_SUITS.switches, "weekday": True})
    with pytest.warns(pg.PointgapWarning, match=r"cannot tell weekday\[Sun\], so"):
        design_on(histograms, formula).warn_of_unseen()
    design_on(histograms, formula.settled(histograms, {"weekday": np.zeros(7)})).warn_of_unseen()
    closed = pg.Counts(series[~is_sunday], absent="closed")
    design_on([histogram_of(closed)], formula).warn_of_unseen()
