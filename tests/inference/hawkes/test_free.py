"""Estimates and posteriors of a Hawkes process."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy.optimize import minimize
from scipy.special import softmax

import pointgap as pg

from event_calibration import calibrate
from references import hawkes_across_one_gap, hawkes_loglik
from support import assert_converged, assert_mean_is, assert_moments

KNOWN = {"background": 0.6, "decay": 2}
TRUTH = pg.Hawkes(**KNOWN, branching=0.6)
ETAS = pg.Hawkes(
    "omori",
    background=0.3,
    productivity=0.5,
    c=0.05,
    p=1.2,
    alpha=1.6,
    mark_rate=2.3,
    min_mark=3,
    max_mark=7,
)
SHORT = {"draws": 500, "tune": 200, "seed": 1}


@pytest.fixture(scope="module")
def quakes():
    events = pg.simulate(ETAS, (0, 300), seed=3).hide(100, 130)
    return pg.fit(events, pg.Hawkes("omori"), tune=400, seed=1)


def test_the_estimate_is_the_maximum_of_the_direct_likelihood():
    events, names = pg.simulate(TRUTH, (0, 150), seed=1), ("background", "branching", "decay")
    found = pg.estimate(events, pg.Hawkes())

    def loss(logs):
        return -hawkes_loglik(
            events.times, None, 150, "exponential", dict(zip(names, np.exp(logs), strict=True))
        )

    best = minimize(loss, np.zeros(3))
    assert [found.params[name] for name in names] == pytest.approx(np.exp(best.x), rel=1e-3)
    assert (
        found.loglik == pytest.approx(-best.fun) == pytest.approx(pg.loglik(events, found.process))
    )
    assert found.params["branching_ratio"] == pytest.approx(found.params["branching"])


@pytest.fixture(scope="module")
def holed():
    """A record, and its exact log likelihood as a polynomial in the branching."""
    events, grid = pg.simulate(TRUTH, (0, 40), seed=2).hide(12, 22), np.linspace(0.1, 1.2, 16)
    logs = [hawkes_across_one_gap(events, **KNOWN, branching=x) for x in grid]
    return events, np.polynomial.Chebyshev.fit(grid, logs, 10)


def test_the_simulated_likelihood_is_that_of_the_exact_filter(holed):
    assert pg.loglik(holed[0], TRUTH) == pytest.approx(holed[1](0.6), abs=4 * 0.005)


def test_with_gaps_the_estimate_is_the_peak_of_the_exact_likelihood(holed):
    events, curve = holed
    found, grid = pg.estimate(events, pg.Hawkes(**KNOWN), seed=1), np.linspace(0.1, 1.2, 1000)
    peak = grid[np.argmax(curve(grid))]
    assert found.params["branching"] == pytest.approx(
        peak, abs=4 * found.mc_error["branching"] + 0.001
    )
    assert found.stderr["branching"] == pytest.approx((-curve.deriv(2)(peak)) ** -0.5, rel=0.1)
    assert found.curve()["log_ratio"].idxmax() == pytest.approx(peak, abs=0.03)


def _exact_moments(curve, prior):
    grid = np.linspace(0.1, 1.2, 2201)
    weights = softmax(curve(grid) + pm.logp(prior, grid).eval(mode="FAST_COMPILE"))
    return weights @ grid, np.sqrt(np.cov(grid, aweights=weights, ddof=0))


@pytest.mark.parametrize(
    "prior", [pm.LogNormal.dist(-0.8, 0.3), pm.Uniform.dist(0.2, 0.7)], ids=str
)
def test_the_posterior_is_that_of_the_exact_likelihood(holed, prior):
    fit = pg.fit(holed[0], pg.Hawkes(**KNOWN, branching=prior), **SHORT)
    assert_moments(fit.idata["posterior"]["branching"], *_exact_moments(holed[1], prior))


@pytest.mark.slow
def test_plain_pymc_samples_the_same_posterior(holed):
    prior = pm.LogNormal.dist(-0.8, 0.3)
    with pg.build_model(holed[0], pg.Hawkes(**KNOWN, branching=prior)):
        idata = pm.sample(
            700,
            tune=200,
            chains=2,
            cores=1,
            random_seed=1,
            quiet=True,
            compute_convergence_checks=False,
        )
        pg.add_log_likelihood(idata)
    assert_moments(idata["posterior"]["branching"], *_exact_moments(holed[1], prior))
    assert np.isfinite(idata["log_likelihood"]["events"]).all()


@pytest.mark.slow
def test_plain_pymc_samples_marks_and_a_forecast_too():
    events = pg.simulate(ETAS, (0, 40), seed=5).hide(15, 22).hide(35, 40)
    process = pg.Hawkes("omori", **ETAS.params | {"alpha": pm.Normal.dist(1.2, 0.3)})
    with pg.build_model(events, process, latent=True):
        idata = pm.sample(
            600,
            tune=200,
            chains=2,
            cores=1,
            random_seed=1,
            quiet=True,
            compute_convergence_checks=False,
        )
    own = pg.fit(events, process, latent=True, seed=1).idata["posterior"]
    for name in ("alpha", "branching_ratio", "missed"):
        ours, theirs = (np.log1p(tree.to_dataset()[[name]]) for tree in (own, idata["posterior"]))
        error = np.hypot(az.mcse(ours)[name], az.mcse(theirs)[name])
        assert (
            np.abs(ours.mean(("chain", "draw")) - theirs.mean(("chain", "draw")))[name] < 4 * error
        ).all()
    assert np.nanmin(idata["sample_stats"]["missed_marks"]) >= 3


def test_a_fit_with_marks_covers_the_truth_and_passes_its_check(quakes):
    assert_converged(quakes)
    summary = quakes.summary(0.999)
    for name in summary.index[:-1]:
        assert summary.loc[name].iloc[2] < ETAS.params[name] < summary.loc[name].iloc[3]
    assert quakes.check().ok
    assert_mean_is(
        quakes.impute(2000).missed, quakes.idata["posterior"]["missed"].mean(), slack=0.5
    )


def test_the_branching_ratio_is_the_mean_number_of_children_within_the_span(quakes):
    draw, marks = quakes.idata["posterior"].isel(chain=0, draw=0), quakes.data.marks
    excess = np.linspace(0, np.ptp(marks) + 2 * (marks.mean() - marks.min()), 20_001)
    size = np.average(
        np.exp(float(draw["alpha"]) * excess), weights=np.exp(-float(draw["mark_rate"]) * excess)
    )
    lags = np.append(0, np.geomspace(1e-8, 300, 20_000))
    area = np.trapezoid((1 + lags / float(draw["c"])) ** -float(draw["p"]), lags)
    assert float(draw["branching_ratio"] / draw["productivity"]) == pytest.approx(
        size * area, rel=1e-3
    )


def test_a_fit_is_saved_with_its_marks_and_missed_events(quakes, tmp_path):
    quakes.save(tmp_path / "fit.nc")
    loaded = pg.load(tmp_path / "fit.nc")
    assert np.array_equal(loaded.data.marks, quakes.data.marks)
    assert loaded.impute(20).to_frame().equals(quakes.impute(20).to_frame())
    loaded.report(tmp_path / "report.html")
    assert "may trigger more" in (tmp_path / "report.html").read_text("utf-8")
    with xr.open_datatree(tmp_path / "fit.nc") as tree:
        edited = tree.load()
    edited["sample_stats"]["missed_marks"][0, 0, 0] = np.inf
    edited.to_netcdf(tmp_path / "edited.nc")
    with pytest.raises(pg.DataError, match="missed marks"):
        pg.load(tmp_path / "edited.nc")


@pytest.mark.filterwarnings("ignore:The intervals depend on those before")  # The wrong kinds.
def test_compare_prefers_the_true_kind_and_leaves_marks_out():
    events = pg.simulate(TRUTH, (0, 400), seed=1).hide(100, 120)
    marked = pg.Events(events.times, windows=events.windows, marks=np.arange(len(events)) % 5)
    processes = {
        "hawkes": pg.Hawkes(),
        "gamma": pg.Renewal("gamma"),
        "poisson": pg.Renewal("exponential"),
    }
    fits = {name: pg.fit(events, process, **SHORT) for name, process in processes.items()}
    no_children = pg.Hawkes("omori", productivity=0, c=1, p=1, alpha=0)
    table = pg.compare(fits | {"marked": pg.fit(marked, no_children, **SHORT)})
    assert list(table.index[:2]) == ["hawkes", "gamma"]
    assert table.loc["marked", "elpd"] == pytest.approx(table.loc["poisson", "elpd"], abs=0.3)
    assert fits["hawkes"].check().ok
    assert "pg.Hawkes" in fits["gamma"].check().table.loc["serial dependence", "message"]


def test_the_check_rejects_regular_events():
    beats = pg.simulate(pg.Renewal("gamma", shape=8, rate=8), (0, 150), seed=1)
    assert not pg.fit(beats, pg.Hawkes(), **SHORT).check().table.loc["time rescaling", "ok"]


def test_rounded_and_tied_times_do_not_narrow_the_kernel():
    exact = pg.simulate(TRUTH, (0, 2000), seed=1)
    rounded = pg.Events(np.round(exact.times / 0.05) * 0.05, span=(0, 2000), resolution=0.05)
    assert len(np.unique(rounded.times)) < 0.95 * len(rounded)
    whole, found = (pg.estimate(each, pg.Hawkes()).params["decay"] for each in (exact, rounded))
    assert 0.8 * whole < found < 1.05 * whole
    with pytest.warns(pg.PointgapWarning, match="share that step with their parent"):
        coarse = pg.estimate(
            pg.Events(np.round(exact.times), span=(0, 2000), resolution=1), pg.Hawkes()
        )
    assert coarse.params["decay"] < whole


def test_chains_that_do_not_mix_say_so():
    events = pg.simulate(TRUTH, (0, 6000), seed=1).hide(10, 5990)
    with pytest.warns(pg.PointgapWarning, match="totals fall short: the chains disagree about gap"):
        fit = pg.fit(events, pg.Hawkes(**KNOWN), draws=50, tune=20, seed=1)
    assert not fit.check().ok


def test_chains_run_until_a_long_gaps_total_meets_the_rule():
    events = pg.simulate(TRUTH, (0, 300), seed=1).hide(15, 285)
    fit = pg.fit(events, pg.Hawkes(**KNOWN), tune=200, seed=1)
    missed = fit.idata["posterior"]["missed"].values[..., 0]
    assert fit.idata["sample_stats"].attrs["thin"] > 2
    assert az.rhat(missed) <= 1.01
    assert az.ess(missed) >= 400


@pytest.fixture(scope="module")
def walled():
    """With one event, log background has a long tail on one side and a steep wall on the other."""
    events = pg.Events([1.0], windows=[(0, 2), (3, 4)])
    process = pg.Hawkes(background=pm.LogNormal.dist(-8, 6), branching=0, decay=1)
    with pytest.warns(pg.PointgapWarning, match="prior decides"):
        return pg.fit(events, process, draws=3000, tune=200, target_accept=0.5, seed=1)


def test_steps_that_are_redone_in_parts_keep_the_posterior(walled):
    logs = np.linspace(-40, 5, 9001)
    weights = softmax(logs - 3 * np.exp(logs) - (logs + 8) ** 2 / 72)
    draws, stats = np.log(walled.idata["posterior"]["background"]), walled.idata["sample_stats"]
    assert_moments(draws, weights @ logs, np.sqrt(np.cov(logs, aweights=weights, ddof=0)))
    assert np.exp(draws).mean() == pytest.approx(
        weights @ np.exp(logs), abs=4 * az.mcse(np.exp(draws.values))
    )
    assert not stats["diverging"].any()


def test_the_statistics_are_those_of_the_chain(walled):
    posterior, stats = walled.idata["posterior"], walled.idata["sample_stats"]
    rate, count = posterior["background"].values, 1 + posterior["missed"].values[..., 0]
    lp = count * np.log(rate) - 4 * rate - (np.log(rate) + 8) ** 2 / 72
    np.testing.assert_allclose(stats["lp"], lp, atol=1e-6)
    assert_mean_is((stats["energy"] + stats["lp"]).values.ravel(), 0.5)  # The kinetic energy.
    assert (stats["n_steps"] >= stats.attrs["thin"]).all()
    assert float(stats["acceptance_rate"].mean()) > 0.4


@pytest.mark.filterwarnings("ignore:With 2 events")
def test_divergences_are_reported_even_in_sweeps_that_thinning_drops():
    """Without children p follows its prior, which goes on past 400, where the kernel ends."""
    events = pg.Events([1.0, 3.5], windows=[(0, 2), (3, 4)])
    process = pg.Hawkes("omori", background=1, productivity=0, c=1, p=pm.LogNormal.dist(4, 1))
    with pytest.warns(pg.PointgapWarning, match="of the draws diverged"):
        fit = pg.fit(events, process, draws=300, tune=100, chains=2, seed=1)
    stats = fit.idata["sample_stats"]
    is_last_step = ~np.isfinite(stats["energy_error"])
    assert stats["diverging"].values[is_last_step].all()
    assert stats["diverging"].sum() > 2 * is_last_step.sum() > 0
    assert not fit.check().ok


def test_an_estimate_with_gaps_and_a_calendar_names_its_coefficients():
    by_day = np.array([0, 0, 0, 0, 0, 1.0, 1.0]) - 2 / 7
    truth = pg.Hawkes(background=4, branching=0, decay=1, coefficients={"weekday": by_day})
    events = pg.simulate(truth, ("2024-01-01", "2024-02-25"), seed=1)
    events = events.hide("2024-01-08", "2024-01-14")
    found = pg.estimate(events, pg.Hawkes(branching=0, decay=1, weekday=True), draws=400, seed=1)
    logs = np.log(np.bincount(events.times.day_of_week))
    names = [name for name in found.params if name.startswith("weekday")]
    for name, exact in zip(names, logs - logs.mean(), strict=True):
        assert found.params[name] == pytest.approx(exact, abs=4 * found.mc_error[name])
    assert list(found.score) == ["background", *(f"contrast {n}" for n in range(1, 7))]
    peak = found.curve("contrast 1")["log_ratio"].idxmax()
    assert peak == pytest.approx((found.params[names[0]] - found.params[names[1]]) / 2**0.5)


def test_a_forecast_that_explodes_warns_and_gives_what_is_finite():
    events = pg.Events([1, 1.2, 1.3, 4, 4.1], windows=[(0, 5)], span=(0, 100))
    wild, mostly_tame = (
        pg.fit(events, pg.Hawkes(**KNOWN, branching=pm.Uniform.dist(low, high)), **SHORT)
        for low, high in [(1.5, 2), (0.1, 1.1)]
    )
    with pytest.warns(pg.PointgapWarning, match="explodes in 20 of 20 draws"):
        table = wild.impute(20).totals({"soon": (5, 6), "all": (5, 100)})
    assert np.isfinite(table.loc["soon"]).all()
    assert np.isinf(table.loc["all", ["mean", "median", "lower", "upper"]]).all()
    with pytest.warns(pg.PointgapWarning, match="mean is therefore too low"):
        mostly_tame.impute(400)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "replicates"), [("Omori with marks, a burst after the gap", 12), ("exponential", 15)]
)
def test_the_truth_has_a_uniform_rank(name, replicates):
    assert calibrate(name, replicates)["p"].min() > 1e-3


def test_the_tangshan_estimates(real_data):
    path = real_data.parent / "scoreboard" / "events" / "tangshan_quakes.csv"
    if not path.exists():
        pytest.skip("the Tangshan catalogue is not beside the other records")
    table = pd.read_csv(path)
    events = pg.Events(table["time"], marks=table["magnitude"], span=(0, 4016), resolution=1e-4)
    found = pg.estimate(events, pg.Hawkes("omori")).params
    expected = {
        "background": 0.00707,
        "productivity": 2.26,
        "c": 0.00857,
        "p": 0.946,
        "alpha": 0.977,
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-3)
