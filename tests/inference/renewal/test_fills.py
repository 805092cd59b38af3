"""The fills behind `missed`, which share draws of the parameters."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import pointgap as pg
from pointgap.inference.processes import bind
from pointgap.inference.renewal.fills import stratified

POISSON = pg.Renewal("exponential")


def _samples(rates):
    return xr.Dataset({"rate": ("sample", rates), "event_rate": ("sample", rates)})


def test_shared_draws_beat_400_independent_ones_where_the_rate_decides():
    """The count is negative binomial here, and the rate makes 96% of its variance."""
    bound = bind(pg.Events([1, 2, 3, 4], windows=[(0, 4)], span=(0, 104)), POISSON)
    samples = _samples(stats.gamma.ppf((np.arange(4000) + 0.5) / 4000, 4, scale=1 / 4))
    exact, rng = stats.nbinom(4, 4 / 104), np.random.default_rng(1)
    lower, upper = exact.ppf([0.05, 0.95])
    errors = []
    for _ in range(30):
        counts = np.vstack([each.counts for each in bound.summary_fills(samples, 1024, rng, 1)])
        found = counts.mean(), np.mean(counts <= lower), np.mean(counts <= upper)
        errors.append(np.subtract(found, [exact.mean(), *exact.cdf([lower, upper])]))
    of_one_draw = np.array([exact.var(), 0.05 * 0.95, 0.05 * 0.95])
    assert (np.mean(np.square(errors), axis=0) < of_one_draw / 400).all()


@pytest.mark.parametrize(
    ("gaps", "rate", "strata", "each"),
    [(1, 10.0, 250, 16), (600, 10.0, 64, 16), (1, 1e6, 500, 1)],
    ids=["usual", "many gaps", "a long gap"],
)
def test_costly_records_keep_the_numbers_of_fills_that_the_manual_gives(gaps, rate, strata, each):
    events = pg.Events([0.5], windows=[(2 * n, 2 * n + 1) for n in range(gaps + 1)])
    samples, rng = _samples(rate * np.linspace(0.9, 1.1, 4000)), np.random.default_rng(1)
    requests = stratified(bind(events, POISSON).likelihood, samples, 4000, rng)
    assert [request.draws for request in requests] == [each] * strata
    assert len({request.values["rate"] for request in requests}) == strata


def test_the_fills_do_not_depend_on_the_cores():
    bound = bind(pg.datasets.erlang_example(), POISSON)
    samples = _samples(np.linspace(15, 25, 100))
    one, three = (
        np.hstack(
            [f.elapsed for f in bound.summary_fills(samples, 100, np.random.default_rng(1), n)]
        )
        for n in (1, 3)
    )
    np.testing.assert_array_equal(one, three)
