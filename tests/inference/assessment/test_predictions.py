import numpy as np
import pytest
from scipy import stats

import pointgap as pg
from pointgap.inference.assessment.goodness import p_values
from pointgap.inference.predictions import Residuals
from pointgap.inference.processes import bind
from pointgap.inference.renewal.predictions import RenewalPredictions

from support import assert_mean_is, watched, with_spread

RNG = np.random.default_rng


@pytest.mark.parametrize(
    ("family", "spread"), [("gamma", 0.3), ("weibull", 1.6), ("inverse_gaussian", 1)]
)
@pytest.mark.parametrize("start", ["stationary", "event"])
def test_a_replicate_stretch_ends_in_a_window_with_its_exact_law(family, spread, start):
    windows, process = [(1, 3), (6, 6.3), (9, 12)], with_spread(family, spread, start)
    events = pg.Events([2.6, 11], windows=windows, span=(0, 13))
    ends = RenewalPredictions(events, process).replicate([{}] * 20_000, RNG(1)) + np.array(
        [0, 2.6, 11]
    )
    assert ((np.searchsorted(np.ravel(windows), ends) % 2 == 1) | np.isclose(ends, 13)).all()
    after_event = with_spread(family, spread, "event")
    for column, law, origin in ((0, process, 0), (1, after_event, 2.6)):
        for t in (2.9, 6.2, 9.4):
            parts = [(max(low, origin), min(high, t)) for low, high in windows if low < t]
            silence = np.exp(pg.loglik(pg.Events([], windows=parts, span=(origin, t)), law))
            assert stats.binomtest((ends[:, column] > t).sum(), len(ends), silence).pvalue > 1e-4


def test_a_replicate_crosses_a_vast_gap_at_once():
    events, process = (
        pg.Events([1, 1e9 + 1], windows=[(0, 1), (1e9, 1e9 + 50)]),
        with_spread("gamma", 0.5),
    )
    lengths = RenewalPredictions(events, process).replicate([{}] * 4000, RNG(1))[:, 1]
    assert_mean_is(lengths + 1 - 1e9, (1 + 0.5**2) / 2)


def _assert_independent_and_uniform(uniforms):
    assert stats.kstest(uniforms, "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(uniforms[1:], uniforms[:-1])[0, 1]) < 4 / np.sqrt(len(uniforms))


@pytest.mark.parametrize(("family", "spread"), [("gamma", 0.3), ("weibull", 2)])
def test_rescaled_times_are_uniform_though_most_intervals_are_cut(family, spread):
    process, windows = with_spread(family, spread), [(k, k + 1.5) for k in range(0, 3000, 3)]
    events = watched(process, windows, (0, 3000), seed=1)
    _assert_independent_and_uniform(
        RenewalPredictions(events, process).residuals([{}], RNG(1)).uniforms[0]
    )


def test_rescaled_times_are_uniform_though_rounded():
    process = with_spread("weibull", 1.5)
    events = pg.Events(
        np.round(pg.simulate(process, (0, 9000), seed=1).times * 4) / 4, resolution=0.25
    )
    _assert_independent_and_uniform(
        RenewalPredictions(events, process).residuals([{}], RNG(1)).uniforms[0]
    )


@pytest.mark.parametrize(
    ("mu0", "sigma2", "beta"), [(3, 0, 1), (10, 0.11, 0.9), (0.4, 2, 0.05), (5000, 0.5, 0.2)]
)
def test_the_pit_of_counts_is_uniform(mu0, sigma2, beta):
    process = pg.LogGaussianCox(mu0=mu0, sigma2=sigma2, beta=beta)
    counts = pg.simulate(process, (0, 6000), seed=1).hide(500, 600)
    _assert_independent_and_uniform(
        bind(counts, process).predictions.residuals([{}], RNG(1)).uniforms[0]
    )


def test_replicate_counts_have_the_exposure_of_their_bins():
    counts = pg.Counts([3, None, 1, 9], exposure=[1, 0, 0.25, 1])
    rows = bind(counts, pg.LogGaussianCox(mu0=8, sigma2=0.3, beta=1)).predictions.replicate(
        [{}] * 4000, RNG(1)
    )
    for column, mean in zip(rows.T, [8, 2, 8], strict=True):
        assert_mean_is(column, mean)


def test_pairwise_replicates_count_only_what_is_watched():
    events = pg.Events(np.arange(9) / 3, windows=[(0, 3), (9, 10)])
    predictions = bind(events, pg.Pairwise("strauss", radius=0.2, beta=2, gamma=1)).predictions
    assert predictions.observed.tolist() == [6, 3]
    assert_mean_is(predictions.replicate([{}] * 500, RNG(1)).ravel(), 4)


def test_each_test_keeps_its_level_when_parameters_are_fitted():
    """A normal mean, trend and spread, whose posterior is known."""
    rng, size, found = RNG(1), 100, []
    columns = np.column_stack([np.ones(size), np.sqrt(12) * np.linspace(-0.5, 0.5, size)])
    for _ in range(300):
        y = rng.standard_normal(size)
        fitted, (squares,), *_ = np.linalg.lstsq(columns, y)
        sds = np.sqrt(squares / rng.chisquare(size - 2, (40, 1)))
        means = (fitted + sds * rng.standard_normal((40, 2)) / np.sqrt(size)) @ columns.T
        found.append(
            list(p_values(Residuals(stats.norm.cdf(y, means, sds), np.arange(size))).values())
        )
    for column in np.transpose(found):
        assert stats.binomtest((column < 0.2).sum(), len(column), 0.2).pvalue > 1e-3
