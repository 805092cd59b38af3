import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pointgap as pg

import references
from support import COX_CASES, assert_mean_is, cox_of, daily


@pytest.mark.parametrize("case", COX_CASES)
def test_the_number_missed_matches_the_reference(case):
    filled = pg.impute(pg.Counts(case["counts"]), cox_of(case), 20_000, seed=1)
    assert_mean_is(filled.missed.sum("gap"), case["expected_missed"])
    assert_mean_is(filled.intensity.sum("time"), case["expected_missed"])


def _assert_field_has_its_exact_marginals(mu0, sigma2, beta, draws, **method):
    process = pg.LogGaussianCox(mu0=mu0, sigma2=sigma2, beta=beta)
    values = pg.simulate(process, (0, 9), seed=3).to_series().to_numpy().copy()
    values[[0, 3, 4, 8]] = np.nan
    # Watching half of each bin makes its intensity part of the result.
    filled = pg.impute(pg.Counts(values, exposure=0.5), process, draws, seed=1, **method)
    _, grid, marginals = references.cox_smoother(values, mu0 / 2, sigma2, beta, nodes=2001)
    field = np.log(filled.intensity.values / np.where(np.isnan(values), mu0, mu0 / 2))
    for own, marginal in zip(field.T, marginals, strict=True):
        ranks = np.interp(own, grid, np.cumsum(marginal) - marginal / 2)
        assert stats.kstest(ranks, "uniform").pvalue > 1e-4
    return field


@pytest.mark.parametrize(
    ("mu0", "sigma2", "beta"), [(10, 0.11, 0.9), (0.5, 2, 0.3), (5, 0.4, 0.02), (400, 0.2, 0.2)]
)
def test_exact_draws_have_the_exact_marginals_and_leave_the_nodes(mu0, sigma2, beta):
    field = _assert_field_has_its_exact_marginals(mu0, sigma2, beta, 20_000)
    assert len(np.unique(field)) == field.size


@pytest.mark.parametrize("h", [0.3, None])
def test_mala_has_the_exact_marginals(h):
    _assert_field_has_its_exact_marginals(10, 0.11, 0.9, 5000, method="mala", h=h)


def test_the_filled_counts_have_the_exact_joint_law():
    process = pg.LogGaussianCox(mu0=1, sigma2=1, beta=0.2)
    counts = pg.Counts([3, None, None, 0])
    filled = (
        pg.impute(counts, process, 40_000, seed=1).to_frame()["count"].to_numpy().reshape(-1, 2)
    )
    for pair in [(0, 0), (1, 2), (4, 0), (3, 3)]:
        chance = np.exp(pg.loglik(pg.Counts([3, *pair, 0]), process) - pg.loglik(counts, process))
        assert_mean_is((filled == pair).all(axis=1), chance)


def test_nearest_uses_only_the_bins_beside_the_gap():
    process, values = (
        pg.LogGaussianCox(mu0=5, sigma2=0.5, beta=0.05),
        [30, 30, 5, 5, None, 5, 5, 30, 30],
    )
    near = pg.impute(pg.Counts(values[2:7]), process, 20_000, seed=1).intensity.mean()
    filled = pg.impute(pg.Counts(values), process, 2000, method="mala", nearest=2, thin=200, seed=1)
    assert_mean_is(filled.intensity[:, 0], near, slack=0.05)
    assert filled.sampler_stats["acceptance_rate"] == pytest.approx(0.574, abs=0.05)


def test_a_stuck_mala_warns():
    counts, process = pg.datasets.simulated_calls(), pg.LogGaussianCox(mu0=10, sigma2=0.1, beta=0.9)
    with pytest.warns(pg.PointgapWarning, match="hardly moved"):
        pg.impute(counts, process, 30, method="mala", h=1.5, tune=100, seed=1)
    with pytest.warns(pg.PointgapWarning, match="Successive draws"):
        pg.impute(counts, process, 300, method="mala", thin=1, tune=500, seed=1)


def test_mala_holds_each_gap_to_the_rule_of_convergence():
    # Successive draws correlate by less than a half, yet the 1,000 are worth under 400.
    counts = pg.Counts([100, None, 100, *[None] * 6])
    process = pg.LogGaussianCox(mu0=[100, 1e6, 100, *[100] * 6], sigma2=0.3, beta=0.05)
    with pytest.warns(pg.PointgapWarning, match="total of gap .* The rule is R-hat"):
        pg.impute(counts, process, method="mala", thin=5, seed=1)


@pytest.mark.parametrize(("h", "cores"), [(0.5, 1), (None, 2)])
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded:DeprecationWarning")
def test_mala_is_a_pymc_step_method(h, cores):
    values = np.array([9, 14, np.nan, 4])
    with pg.build_model(
        pg.Counts(values), pg.LogGaussianCox(mu0=8, sigma2=0.2, beta=0.9), latent=True
    ):
        idata = pm.sample(
            2500, tune=500, step=pg.MALA(h=h), chains=2, cores=cores, random_seed=1, quiet=True
        )
    first = np.sqrt(0.2) * idata["posterior"]["Gamma"][:, ::10, 0].values.ravel() - 0.1
    _, grid, marginals = references.cox_smoother(values, 8, 0.2, 0.9)
    assert stats.kstest(np.interp(first, grid, np.cumsum(marginals[0])), "uniform").pvalue > 1e-3
    steps, accepted = idata["sample_stats"]["h"], idata["sample_stats"]["accepted"].mean()
    assert (steps == steps[:, 0]).all()
    lp, moved = (idata["sample_stats"][name].to_numpy() for name in ("lp", "accepted"))
    assert ((np.diff(lp) != 0) == moved[:, 1:]).all()
    assert (steps == 0.5).all() if h else accepted == pytest.approx(0.574, abs=0.1)


def test_the_tables_and_the_completed_record_agree():
    counts = pg.Counts(daily([4, np.nan, 2, 5, np.nan]), exposure=[1, 1, 0.5, 1, 1])
    filled = pg.impute(counts, pg.LogGaussianCox(mu0=6, sigma2=0), 2000, seed=1)
    frame, times = filled.to_frame(), filled.event_times()
    assert list(frame) == ["draw", "gap", "time", "count"]
    assert filled.intensity[0].values == pytest.approx([6, 3, 6])
    assert (
        frame.groupby(["draw", "gap"])["count"].sum().unstack().values == filled.missed.values
    ).all()
    own = frame[frame["draw"] == 7].set_index("time")["count"]
    assert (
        filled.completed(7).to_series().tolist()
        == counts.to_series().add(own, fill_value=0).tolist()
    )
    assert filled.completed(7).gaps == []
    assert (
        times[times["draw"] == 7]["time"].dt.normalize().value_counts().to_dict()
        == own[own > 0].to_dict()
    )


def test_event_times_fall_where_nobody_watched():
    origin = pd.Timestamp("2024-01-01", tz="Asia/Tokyo")
    at = lambda hours: origin + pd.to_timedelta(hours, "h")  # noqa: E731
    events = pg.Events(at([1, 60]), span=at([0, 72]), gaps=[at([20, 26]), at([40, 44])])
    filled = pg.impute(events, pg.LogGaussianCox(mu0=24, sigma2=0, width="1D"), 500, seed=1)
    hours = (filled.event_times()["time"] - origin) / pd.Timedelta("1h")
    assert (hours.between(20, 26) | hours.between(40, 44)).all()
    assert (
        stats.kstest(np.where(hours < 30, hours - 20, hours - 34), stats.uniform(0, 10).cdf).pvalue
        > 1e-3
    )
    assert filled.intensity["time"].to_index().tz == origin.tz
