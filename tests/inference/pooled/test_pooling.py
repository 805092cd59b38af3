import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logsumexp

import pointgap as pg
from pointgap.inference.assessment.goodness import p_values
from pointgap.inference.predictions import Residuals
from pointgap.inference.sampling.compiled_model import CompiledModel
from pointgap.models.parameters import NUMPY
from pointgap.models.renewal.laws import LAWS

from support import assert_converged, assert_mean_is, assert_moments, with_spread


def _events(process, count=3):
    """Series of different lengths, with a gap, a forecast, rounding, and no event at all."""
    whole = [pg.simulate(process, (0, 15 + 5 * n), seed=n) for n in range(count)]
    rounded = pg.Events(np.round(whole[2].times, 1), span=(-0.1, 25.1), resolution=0.1)
    forecast = pg.Events(whole[1].times, windows=[(0, 20)], span=(0, 23))
    empty = pg.Events([], span=(0, 1.5), gaps=[(0.5, 0.7)])
    return {"a": whole[0].hide(4, 7), "b": forecast, "c": rounded, "empty": empty}


def _counts(levels, bins=40):
    return {
        f"ward {n}": pg.simulate(
            pg.LogGaussianCox(mu0=8 * level, sigma2=0.1, beta=0.7), (0, bins + n), seed=n
        ).hide(10, 14)
        for n, level in enumerate(levels)
    }


@pytest.mark.parametrize("start", ["stationary", "event"])
def test_the_renewal_likelihood_is_the_sum_over_the_series(start):
    process = with_spread("weibull", 0.7, start)
    records = _events(process)
    total = sum(pg.loglik(record, process) for record in records.values())
    assert pg.loglik(records, process) == pytest.approx(total, abs=1e-9)


def test_the_cox_likelihood_is_the_sum_however_slow_the_field():
    records, process = _counts([1, 2, 0.5]), pg.LogGaussianCox(mu0=8, sigma2=0.4, beta=0.003)
    total = sum(pg.loglik(record, process) for record in records.values())
    assert pg.loglik(records, process) == pytest.approx(total, abs=1e-6)


def test_a_series_without_events_counts_as_time_watched():
    records = {"busy": pg.Events(np.sqrt(np.arange(1, 13)), span=(0, 4))}
    records["quiet"] = pg.Events([], span=(0, 5), gaps=[(1, 4)])
    found = pg.estimate(records, pg.Renewal("exponential"))
    assert found.params["rate"] == pytest.approx(12 / 6, rel=1e-5)
    fit = pg.fit(records, pg.Renewal("exponential", rate=pm.Gamma.dist(2, 1)), seed=1)
    assert_moments(fit.idata["posterior"]["rate"], 14 / 7, np.sqrt(14) / 7)
    assert_mean_is(fit.impute(2000).missed.sel(series="quiet"), 3 * 14 / 7, slack=0.1)


@pytest.mark.parametrize(
    "family", [pytest.param(f, marks=[pytest.mark.slow] * (f != "weibull")) for f in LAWS]
)
def test_a_level_quickens_its_series_and_has_the_right_gradient(family):
    truth = with_spread(family, 0.7)
    records = _events(truth)
    model = pg.build_model(records, pg.Renewal(family), pooling="partial")
    start = {**truth.params, "series_sd": 0.5, "series_z": np.array([0.5, -1, 1.5, -0.3])}
    compiled = CompiledModel(model, ("test", family), lambda rng: start)
    point = compiled.starting_point(np.random.default_rng(1))
    levels = compiled.draws_at(point[None, None])["series_level"].to_numpy().ravel()

    expected = 0
    for record, level in zip(records.values(), levels, strict=True):
        time_rescaled = truth.params | LAWS[family].time_rescaled(level, **truth.params)
        mean = LAWS[family].mean(NUMPY, **truth.params) / level
        assert LAWS[family].mean(NUMPY, **time_rescaled) == pytest.approx(mean)
        expected += pg.loglik(record, pg.Renewal(family, **time_rescaled))
    bare = pm.model.transform.conditioning.remove_value_transforms(model)
    assert bare.compile_logp(bare.observed_RVs, mode="FAST_COMPILE")(start) == pytest.approx(
        expected, abs=1e-5
    )
    steps = 1e-4 * np.eye(len(point))
    up, down = (
        [compiled.logp_and_gradient(point + s * step)[0] for step in steps] for s in (1, -1)
    )
    numeric = (np.array(up) - down) / 2e-4
    assert compiled.logp_and_gradient(point)[1] == pytest.approx(numeric, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["events", "counts"])
@pytest.mark.filterwarnings("ignore:Series 0 has nothing after 2")  # It ends before the others.
def test_partial_pooling_has_the_posterior_of_a_grid(kind):
    """Poisson series at a known common rate: given series_sd, the levels are independent."""
    seen, watched = np.array([0, 2, 9, 30, 14]), np.array([2, 3, 5, 6, 4])
    if kind == "events":
        process, rng = pg.Renewal("exponential", rate=2), np.random.default_rng(1)
        records = {
            n: pg.Events(rng.uniform(0, end, count), windows=[(0, end)], span=(0, end + 1))
            for n, (count, end) in enumerate(zip(seen, watched, strict=True))
        }
    else:
        process = pg.LogGaussianCox(mu0=2, sigma2=0)
        records = {
            n: pg.Counts([*np.diff(np.linspace(0, count, end + 1).round()), None])
            for n, (count, end) in enumerate(zip(seen, watched, strict=True))
        }
    fit = pg.fit(records, process, pooling="partial", seed=1)
    assert_converged(fit)

    sd, z = np.linspace(0.002, 5, 600)[:, None, None], np.linspace(-7, 7, 1501)[:, None]
    levels = np.exp(sd * z)
    joint = stats.poisson.logpmf(seen, 2 * watched * levels) - z**2 / 2
    each = logsumexp(joint, axis=1, keepdims=True)
    of_sd = np.exp(each.sum(axis=2, keepdims=True) - sd**2 / 2)
    weights = of_sd / of_sd.sum() * np.exp(joint - each)

    def moments(values):
        mean = (weights * values).sum(axis=(0, 1))
        return zip(mean, np.sqrt((weights * values**2).sum(axis=(0, 1)) - mean**2), strict=True)

    posterior = fit.idata["posterior"]
    assert_moments(posterior["series_sd"], *next(moments(sd)))
    missed = fit.impute(3000).missed
    for series, (mean, spread) in enumerate(moments(levels)):
        assert_moments(posterior["series_level"].sel(series=series), mean, spread)
        assert_mean_is(missed.sel(series=series), 2 * mean, slack=0.1 * spread)


@pytest.mark.slow
def test_partial_pooling_finds_the_levels_of_cox_series_and_predicts_better():
    levels = np.exp(np.linspace(-1, 1, 6))
    records = _counts(levels)
    fits = {
        pooling: pg.fit(records, pg.LogGaussianCox(), pooling=pooling, seed=1)
        for pooling in ("complete", "partial")
    }
    assert_converged(fits["partial"])
    posterior = fits["partial"].idata["posterior"]
    means = posterior["intercept"] + np.log(posterior["series_level"])
    errors = (means.mean(["chain", "draw"]) - np.log(8 * levels)) / means.std(["chain", "draw"])
    assert np.abs(errors).max() < 3
    assert pg.compare(fits).index[0] == "partial"
    assert fits["partial"].check().ok
    assert fits["partial"].intensity().index.names[0] == "series"


@pytest.mark.parametrize("is_mixed", [False, True])
@pytest.mark.filterwarnings("ignore:The intervals depend.*If the series differ in rate")
def test_the_check_sees_unlike_series_and_not_their_order(is_mixed):
    def record(n):
        rate = 3 if is_mixed and n % 2 else 1
        return pg.simulate(pg.Renewal("exponential", rate=rate), (0, 5), seed=n)

    records, tables = {n: record(n) for n in range(40)}, []
    for names in (records, sorted(records, key=lambda n: len(records[n]))):
        fit = pg.fit({n: records[n] for n in names}, pg.Renewal("exponential"), draws=300, seed=1)
        tables.append(fit.check().table)
    assert [table.loc["serial dependence", "ok"] for table in tables] == [not is_mixed] * 2
    own = fit._fitted.predictions.residuals([{"rate": 1}, {"rate": 1.1}], np.random.default_rng(1))
    order = np.argsort(-own.series, kind="stable")
    turned = Residuals(own.uniforms[:, order], own.times[order], series=own.series[order])
    assert p_values(turned) == pytest.approx(p_values(own))


def test_the_41_engines(real_data):
    with pytest.warns(pg.PointgapWarning, match="tied"):
        engines = pg.read_events(real_data / "valveSeats.csv", by="ID")
    assert (len(engines), sum(len(each) == 0 for each in engines.values())) == (41, 17)
    rate = pg.estimate(engines, pg.Renewal("exponential", start="event")).params["rate"]
    assert rate == pytest.approx(48 / sum(each.exposure for each in engines.values()), rel=2e-3)
    process = pg.Renewal("weibull", start="event")
    fits = {
        each: pg.fit(engines, process, pooling=each, seed=1) for each in ("complete", "partial")
    }
    for fit in fits.values():
        assert_converged(fit)
    levels = fits["partial"].idata["posterior"]["series_level"].mean(["chain", "draw"])
    assert stats.spearmanr(levels, [len(each) for each in engines.values()]).statistic > 0.9


@pytest.fixture(scope="module")
def fit():
    records = _events(with_spread("gamma", 0.7))
    return pg.fit({"<b>$\\a$": records.pop("a"), **records}, pg.Renewal("gamma"), seed=1)


def test_results_gain_a_series(fit):
    table, filled = fit.missed(), fit.impute(50)
    assert table.index.names == ["series", "gap"]
    assert table.loc[("c", "total"), "mean"] == 0
    totals = table.xs("total", level="gap")["mean"]
    assert totals["total"] == pytest.approx(totals.drop("total").sum())
    assert filled.missed.dims == ("draw", "series", "gap")
    frame = filled.to_frame()
    assert list(frame) == ["series", "draw", "gap", "time"]
    assert frame.loc[frame["series"] == "b", "time"].between(20, 23).all()
    assert len(filled.completed(3)["b"]) == len(fit.data["b"]) + filled.missed[3, 1, 0]
    assert fit.check().ok
    assert az.loo(fit.idata).n_data_points == len(fit.idata["observed_data"]["series"])


def test_names_stay_text_in_the_picture_and_the_report(fit, tmp_path):
    axes = fit.plot()
    axes[0].figure.canvas.draw()
    assert axes[0].get_title("left") == "<b>$\\a$"
    fit.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "&lt;b&gt;$" in page
    assert "<b>$" not in page


def test_a_saved_fit_of_many_series_comes_back_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = pg.load(tmp_path / "fit.nc")
    assert repr(loaded.data) == repr(fit.data)
    assert repr(loaded.process) == repr(fit.process)
    pd.testing.assert_frame_equal(loaded.impute(20).to_frame(), fit.impute(20).to_frame())


ONE = pg.datasets.erlang_example()
GAMMA = pg.Renewal("gamma")
WITH_COVARIATE = pg.LogGaussianCox(covariates=pd.DataFrame({"x": [0.0, 1]}))


@pytest.mark.parametrize(
    ("data", "process", "options", "message"),
    [
        ({}, GAMMA, {}, "no series"),
        ({"a": ONE, "b": [1, 2]}, GAMMA, {}, "'b' is a list"),
        ({"a": ONE, "b": pg.Events([1, 2], unit="s")}, GAMMA, {}, "must be alike"),
        ({"a": ONE, "total": ONE}, GAMMA, {}, "cannot be called 'total'"),
        ({1: ONE, "1": ONE}, GAMMA, {}, "differ as text"),
        ({"a": ONE}, GAMMA, {"pooling": "partial"}, "two or more"),
        (ONE, GAMMA, {"pooling": "partial"}, "needs a dict"),
        ({"a": ONE}, GAMMA, {"pooling": "none"}, "fit_many"),
        ({"a": ONE}, GAMMA, {"series_sd": 1}, "goes with pooling"),
        ([ONE, ONE], GAMMA, {}, "as a dict"),
        (
            {1: ONE, 2: ONE},
            GAMMA,
            {"pooling": "partial", "series_sd": pm.Normal.dist()},
            "negative",
        ),
        ({"a": pg.Counts([1, 2]), "b": pg.Counts([1, 2, 3])}, WITH_COVARIATE, {}, "series 'b'"),
        ({"a": ONE}, GAMMA, {"latent": True}, "integrated out"),
        ({"a": ONE}, pg.Pairwise("strauss", radius=0.01), {}, "fit_many"),
    ],
)
def test_refusals(data, process, options, message):
    with pytest.raises(pg.DataError, match=message):
        pg.fit(data, process, **options)


def test_tuples_serve_as_names(tmp_path):
    fit = pg.fit({("A", 1): ONE, ("A", 2): ONE.hide(0.2, 0.4)}, GAMMA, draws=400, seed=1)
    assert fit.missed().index[-2] == (("A", 2), "total")
    assert set(fit.impute(2).to_frame()["series"]) == {("A", 1), ("A", 2)}
    fit.report(tmp_path / "page.html")
    assert "(&#39;A&#39;, 2)" in (tmp_path / "page.html").read_text("utf-8")
    for wrong in ("A", []):
        with pytest.raises(pg.DataError, match=r"name some of the series, \('A', 1\)"):
            fit.plot(series=wrong)


def test_an_estimate_takes_shapes_but_no_levels():
    assert pg.estimate({1: ONE, 2: ONE}, GAMMA, shapes=range(1, 5)).params["shape"] == 2
    with pytest.raises(pg.DataError, match=r"use pg\.fit"):
        pg.estimate({1: ONE, 2: ONE}, GAMMA, pooling="partial")
    with pytest.raises(pg.DataError, match="share one DataFrame"):
        pg.LogGaussianCox(covariates={"a": pd.DataFrame({"x": [1]})})
