"""A process defined in one file, and listed in one line, gets every verb."""

import json
import runpy
from pathlib import Path

import arviz as az
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

import pointgap as pg
from pointgap._cli.main import main
from pointgap._cli.models import LISTED, MODELS
from pointgap.inference.bound import BoundModel
from pointgap.inference.processes import BOUND_MODELS, model_names
from pointgap.models.process import Process
from pointgap.models.renewal.laws import LAWS

from support import assert_converged, assert_mean_is, assert_moments

RATE, SLOPE = 1.0, 0.02


def _expected(start, end, rate=RATE, slope=SLOPE):
    return quad(lambda t: rate * np.exp(slope * t), start, end)[0]


@pytest.fixture(scope="module")
def trend():
    bound = runpy.run_path(str(Path(__file__).parents[1] / "trend_poisson.py"))["BoundTrend"]
    BOUND_MODELS.append(bound)  # The one line.
    yield bound.process_type
    BOUND_MODELS.remove(bound)


@pytest.fixture(scope="module")
def events(trend):
    return pg.simulate(trend(rate=RATE, slope=SLOPE), (0, 100), seed=1).hide(60, 75)


@pytest.fixture(scope="module")
def fit(trend, events):
    return pg.fit(events, trend(), seed=1)


@pytest.fixture(scope="module")
def grid(events):
    """The log likelihood, from its definition."""
    rate, slope = np.meshgrid(np.geomspace(0.4, 2.5, 400), np.linspace(0.005, 0.035, 400))
    mass = sum(np.exp(slope * end) - np.exp(slope * start) for start, end in events.windows)
    return (
        rate,
        slope,
        len(events) * np.log(rate) + slope * events.times.sum() - rate / slope * mass,
    )


def test_it_simulates_and_imputes_at_its_intensity(trend, events):
    process = trend(rate=RATE, slope=SLOPE)
    totals = [len(pg.simulate(process, (0, 50), seed=seed)) for seed in range(300)]
    assert_mean_is(totals, _expected(0, 50))
    filled = pg.impute(events, process, 2000, seed=1)
    assert_mean_is(filled.missed, _expected(60, 75))
    assert_mean_is(filled.to_frame()["time"] < 65, _expected(60, 65) / _expected(60, 75))


def test_its_estimate_is_the_maximum_of_its_likelihood(trend, events, grid):
    _, slope, loglik = grid
    best = pg.estimate(events, trend())
    assert best.loglik == pytest.approx(loglik.max(), abs=2e-3)
    assert best.loglik == pg.loglik(events, best.process) >= loglik.max()
    spread = np.sqrt(np.cov(slope.ravel(), aweights=np.exp(loglik - loglik.max()).ravel()))
    assert best.stderr["slope"] == pytest.approx(spread, rel=0.02)
    level = pg.estimate(events, trend(slope=0))
    assert level.params == pytest.approx({"rate": len(events) / 85, "slope": 0})
    assert level.stderr == pytest.approx({"rate": len(events) ** 0.5 / 85, "slope": 0}, rel=1e-3)


def test_its_posterior_matches_a_grid_and_its_pymc_model(trend, events, fit, grid):
    assert_converged(fit)
    rate, slope, loglik = grid
    prior = stats.norm.pdf(np.log(rate), np.log(len(events) / 85), 3) * stats.norm.pdf(
        slope, 0, 0.02
    )
    weights = prior * np.exp(loglik - loglik.max())
    for name, values in {"rate": rate, "slope": slope}.items():
        mean = np.average(values, weights=weights)
        sd = np.average((values - mean) ** 2, weights=weights) ** 0.5
        assert_moments(fit.idata["posterior"][name], mean, sd)
    logp = fit.model.compile_logp(fit.model.observed_RVs, mode="FAST_COMPILE")
    at = trend(rate=len(events) / 85, slope=0.02)
    assert logp({"rate_centred__": 0.0, "slope_standard__": 1.0}) == pytest.approx(
        pg.loglik(events, at)
    )
    missed = fit.missed().loc["total"]
    assert missed["lower"] < _expected(60, 75) < missed["upper"]


def test_it_is_compared_and_checked_beside_the_others(events, fit):
    with pytest.warns(pg.PointgapWarning, match="depend on those before them"):
        steady = pg.fit(events, pg.Renewal("exponential"), seed=1)
    assert list(pg.compare({"steady": steady, "trend": fit}).index) == ["trend", "steady"]
    assert fit.check().ok
    assert "pg.StructuralCox or pg.TrendPoisson" in steady.check().table.loc["trend", "message"]
    replicated, observed = (
        fit.idata[g]["events"] for g in ("posterior_predictive", "observed_data")
    )
    ranks = (replicated < observed).mean(["chain", "draw"])[:-1]
    assert stats.kstest(ranks, "uniform").pvalue > 0.01
    assert list(az.psense_summary(fit.idata).index) == ["rate", "slope"]


def test_it_is_backtested(trend, events):
    summary = pg.backtest(events, trend(), length=8, n=6, seed=1).attrs["summary"]
    assert summary["crps"] < summary["baseline_crps"] / 1.5


def test_it_is_saved_and_reported(trend, fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    back = pg.load(tmp_path / "fit.nc")
    assert type(back.process) is trend
    assert back.missed().equals(fit.missed())
    back.report(tmp_path / "report.html")
    assert "grows or falls steadily" in (tmp_path / "report.html").read_text()


def test_the_command_line_takes_it(events, tmp_path, capsys):
    np.savetxt(tmp_path / "times.txt", events.times)
    record = [str(tmp_path / "times.txt"), "--span", "0", "100", "--gap", "60", "75"]
    assert (
        main(["fill", *record, "--model", "trend", "--json", "--out", str(tmp_path / "out")]) == 0
    )
    assert list(json.loads(capsys.readouterr().out)["parameters"]) == ["rate", "slope"]
    written = {each.name for each in (tmp_path / "out").iterdir()}
    assert written == {"filled.csv", "totals.csv", "fit.nc", "report.html"}


def test_what_it_lacks_is_refused_with_the_processes_that_have_it(trend, events):
    for call, advice in [
        (
            lambda: pg.fit(events.bin(5), trend()),
            r"times of the events.*use pg\.LogGaussianCox or pg\.Struct",
        ),
        (lambda: pg.fit({1: events}, trend()), r"pg\.Renewal or pg\.LogGaussianCox, not Trend"),
        (lambda: pg.papangelou(events, trend(), 61), r"pg\.Markov or pg\.MixedPoisson, not"),
        (lambda: pg.fit(events, trend(), latent=True), "Leave latent= out"),
    ]:
        with pytest.raises(pg.DataError, match=advice):
            call()


def test_every_verb_refuses_a_process_that_can_do_nothing(events, request):
    class Bare(Process):
        pass

    with pytest.raises(pg.DataError, match="Bare is no registered process"):
        pg.loglik(events, Bare({}))

    class BoundBare(BoundModel):
        process_type, records = Bare, ("events",)

    BOUND_MODELS.append(BoundBare)
    request.addfinalizer(lambda: BOUND_MODELS.remove(BoundBare))
    for verb in (pg.fit, pg.build_model, pg.estimate, pg.loglik, pg.impute):
        with pytest.raises(pg.DataError, match=r"needs pg\.Renewal, .*, not Bare"):
            verb(events, Bare({}))
    with pytest.raises(pg.DataError, match="not Bare"):
        pg.simulate(Bare({}), (0, 1))


def test_the_help_lists_every_model_of_ours():
    assert set(LAWS) < set(MODELS) == set(model_names()) - {"trend"}
    for kind, names in LISTED.items():
        assert set(names) == set(model_names(kind)) - {"trend"}
