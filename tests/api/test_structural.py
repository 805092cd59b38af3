"""`StructuralCox` as users meet it."""

import json
import pickle

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pointgap as pg
from pointgap._cli.main import main
from pointgap.inference.structural.groups import partition
from pointgap.models.structural.process import models_of

from support import daily

STRUCTURAL = pg.StructuralCox()
QUICK = {"seed": 1, "draws": 400, "chains": 2, "tune": 250}
# Chains so short warn. tests/inference/structural/test_posterior.py holds the default to the rule.
pytestmark = pytest.mark.filterwarnings("ignore:.*The sampler may not have converged")


def _total(fit):
    return fit.missed().iloc[-1]


def _describes_the_record(fit):
    return fit.check().table["ok"].drop("convergence").all()


@pytest.fixture(scope="module")
def known():
    """The truth's layers, the whole record, and a fit with Thanksgiving's fortnight hidden."""
    rng, days = np.random.default_rng(0), pd.date_range("2022-06-01", "2023-12-31")
    holidays = pd.to_datetime(
        ["2022-07-04", "2022-11-24", "2023-07-04", "2023-11-23", "2023-09-04"]
    )
    layers = pd.DataFrame({"covariates": 0.3 * rng.normal(size=len(days))}, days)
    layers["weekday"], layers["holidays"] = (
        -0.5 * (days.day_of_week >= 5),
        -1.0 * days.isin(holidays),
    )
    layers["season"] = 0.6 * np.sin(2 * np.pi * days.day_of_year / 365)
    whole = pd.Series(rng.poisson(200 * np.exp(layers.sum(axis=1))), days)
    process = pg.StructuralCox(
        holidays=holidays, covariates={"heat": 1000 + layers["covariates"] / 0.3}
    )
    return (
        layers,
        whole,
        pg.fit(pg.Counts(whole).hide("2023-11-15", "2023-11-28"), process, **QUICK),
    )


def test_the_layers_are_recovered_and_those_not_needed_fade(known):
    layers, whole, fit = known
    means = fit.components().xs("mean", axis=1, level=1)
    assert (means[layers.columns] - layers).std().max() < 0.05
    assert means[["spells", "noise"]].std().max() < 0.02
    assert np.log(fit.intensity()["mean"]).to_numpy() == pytest.approx(means.sum(axis=1), abs=0.03)
    summary = fit.summary()["mean"]
    assert summary["heat"] == pytest.approx(0.3, abs=0.01)
    assert summary["intercept"] + 1000 * summary["heat"] == pytest.approx(
        np.log(200) - 1 / 7, abs=0.1
    )
    filled = fit.impute(300).to_frame().groupby("time")["count"].mean()
    assert filled["2023-11-23"] < 0.6 * filled["2023-11-22"] * np.exp(
        layers["covariates"].diff()["2023-11-23"]
    )
    assert filled.sum() == pytest.approx(whole[filled.index].sum(), rel=0.07)


def test_every_result_works_and_is_saved(known, tmp_path):
    fit = known[2]
    assert _describes_the_record(fit)
    assert [ax.get_title("left") for ax in fit.components().plot()] == list(
        fit.components().columns.unique(0)
    )
    fit.report(tmp_path / "report.html")
    fit.save(tmp_path / "fit.nc")
    for again in (pg.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(again.missed(), fit.missed())
    assert fit.idata["prior"]["weekday"].shape == (1, 500, 7)
    replicated = fit.idata["posterior_predictive"]["counts"].mean(("chain", "draw"))
    assert np.corrcoef(replicated, fit.idata["observed_data"]["counts"])[0, 1] > 0.9
    assert "layer::season" in pm.model_to_graphviz(fit.model).source.replace("&", ":")
    with pytest.raises(pg.DataError, match="Fit again with other priors"):
        az.psense_summary(fit.idata)


def test_an_estimate_is_a_process_that_every_verb_takes(known):
    record, process = known[2].data, known[2].process
    found = pg.estimate(record, process)
    assert found.process.free == ()
    assert found.params["heat"] == pytest.approx(0.3, abs=4 * found.stderr["heat"])
    assert found.stderr["heat"] == pytest.approx(known[2].summary().loc["heat", "sd"], rel=0.25)
    assert pg.loglik(record, found.process) == found.loglik
    assert pg.impute(record, found.process, 200, seed=1).missed.mean() == pytest.approx(
        _total(known[2])["mean"], rel=0.03
    )
    again = pg.simulate(found.process, ("2022-06-01", "2023-12-31"), seed=1).to_series()
    assert np.corrcoef(again, known[1])[0, 1] > 0.9


def test_simulated_layers_have_their_stated_size():
    process = pg.StructuralCox(mu0=1e6, spells=False, level_sd=0.3, level_scale=5, noise_sd=0.4)
    logs = np.log(pg.simulate(process, (0, 100_000), seed=1).to_series())
    assert logs.var() == pytest.approx(0.25, rel=0.03)
    assert logs.autocorr(5) * 0.25 / 0.09 == pytest.approx(2 / np.e - 1 / np.e**2, abs=0.05)


@pytest.mark.parametrize(
    ("width", "rate"),
    [
        (None, 0.3),
        ("15min", 1e6),
        ("h", 4),
        ("5h", 40),
        ("W-MON", 1e4),
        ("MS", 9),
        ("QS", 50),
        ("YS", 2),
    ],
)
def test_any_width_and_size(width, rate):
    counts = pd.Series(np.random.default_rng(0).poisson(rate, 200 if width else 30))
    if width:
        counts.index = pd.date_range("1901-03-01", periods=200, freq=width, tz="UTC")
    record = pg.Counts(counts, exposure=np.where(counts.index == counts.index[0], 0.999, 1))
    fit = pg.fit(
        record.hide(*counts.index[[20, 22]]), STRUCTURAL, seed=1, draws=60, chains=2, tune=50
    )
    assert fit.impute(200).missed[:, 1].median() == pytest.approx(3 * rate, rel=0.25, abs=1)


def test_events_are_binned():
    events = pg.simulate(pg.Renewal("exponential", rate=5), (0, 60), seed=1).hide(20.5, 30.25)
    assert _total(pg.fit(events, pg.StructuralCox(width=1), **QUICK))["mean"] == pytest.approx(
        48.75, rel=0.2
    )


def test_weekends_get_their_own_daily_shape():
    hours = pd.date_range("2024-01-01", periods=24 * 22, freq="h")
    peaks = np.where(hours.day_of_week < 5, 8, 14)
    means = pd.Series(20 + 200 * np.exp(-((hours.hour - peaks) ** 2) / 4.0).to_numpy(), hours)
    counts = pg.Counts(means.map(np.random.default_rng(0).poisson)).hide("2024-01-12", "2024-01-13")
    filled = (
        pg.fit(counts, STRUCTURAL, **QUICK).impute(200).to_frame().groupby("time")["count"].mean()
    )
    assert filled.to_numpy() == pytest.approx(means[filled.index], rel=0.3)


def test_a_countrys_holidays_fall_in_their_bins_and_are_saved_as_dates(tmp_path):
    def shares(index, holidays):
        (model,) = models_of(pg.Counts(pd.Series(1, index)), pg.StructuralCox(holidays=holidays))
        return next(t for t in model.members[0].terms if t.name == "holiday").columns.sum(axis=1)

    june = pd.date_range("2024-06-23", periods=3)
    assert shares(june, "ca-qc").tolist() == [0, 1, 0]
    assert shares(
        pd.date_range("2024-12-16", periods=3, freq="7D"), ["2024-12-25"]
    ) == pytest.approx([0, 1 / 7, 0])
    hours = pd.date_range("2024-03-30", periods=71, freq="h", tz="Europe/Berlin")
    assert (shares(hours, {"Easter": ["2024-03-31"]}) == (hours.day == 31)).all()
    counts = pg.Counts(daily(np.random.default_rng(0).poisson(9, 60))).hide(
        "2024-01-15", "2024-01-15"
    )
    fit = pg.fit(counts, pg.StructuralCox(holidays="US"), **QUICK)
    fit.save(tmp_path / "fit.nc")
    assert pg.load(tmp_path / "fit.nc").missed().equals(fit.missed())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"seasons": True}, "Did you mean 'season'"),
        ({"holidays": "Narnia"}, "no country"),
        ({"holidays": "US-XX"}, "no region"),
        ({"holidays": True}, "must say whose"),
        ({"holidays": [1, 2]}, "code or dates"),
        ({"holidays": "US"}, "indexed by date"),
        ({"season": True}, "indexed by date"),
        ({"level": "yes"}, "True or False"),
        ({"noise": False, "noise_sd": 0.1}, "noise=False"),
        ({"season": False, "harmonics": 2}, "contradicts"),
        ({"outlier_share": 1}, "under 1"),
        ({"level_sd": -1}, "positive"),
        ({"level_sd": pm.Normal.dist()}, "cannot be"),
        ({"covariates": {"noise_sd": [1, 2, 3]}}, "cannot be called"),
        ({"coefficients": {"minute": [1.0]}}, "no such term"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(pg.DataError, match=cause):
        pg.fit(pg.Counts([3, 4, 5, None, 6, 2]), pg.StructuralCox(**arguments))


def test_what_it_cannot_do_is_refused_with_what_works():
    counts = pg.Counts([3, 4, 5, None, 6, 2])
    for call, remedy in {
        lambda: pg.fit({1: counts, 2: counts}, STRUCTURAL): "pooling='joint'",
        lambda: pg.fit(
            {1: counts, 2: counts}, pg.LogGaussianCox(), pooling="joint"
        ): "needs pg.StructuralCox",
        lambda: pg.fit(counts, STRUCTURAL, pooling="joint"): "dict of records",
        lambda: pg.backtest({1: counts, 2: counts}, STRUCTURAL): "series=: one of 1, 2",
        lambda: pg.fit(counts, pg.LogGaussianCox(sigma2=0)).components(): "Only pg.StructuralCox",
        lambda: pg.simulate(STRUCTURAL, (0, 9)): "level_sd",
    }.items():
        with pytest.raises(pg.DataError, match=remedy):
            call()


@pytest.fixture(scope="module")
def late():
    whole = daily(np.random.default_rng(0).poisson(50, 80)).astype(float)
    reported = whole.mask(np.isin(np.arange(80), [*range(30, 40), 60, 61]))
    reported.iloc[40] = whole.iloc[30:41].sum()
    return whole, pg.fit(pg.Counts(reported, backlog=[whole.index[40]]), STRUCTURAL, **QUICK)


def test_a_backlog_is_spread_and_every_draw_adds_up(late):
    whole, fit = late
    filled, missed = fit.impute(300), fit.missed()
    frame = filled.to_frame().query("gap == 0")
    assert (frame.groupby("draw")["count"].sum() == whole.iloc[30:41].sum()).all()
    assert (
        filled.missed[:, 0] == frame[frame["time"] < whole.index[40]].groupby("draw")["count"].sum()
    ).all()
    assert missed.loc[0, "mean"] == pytest.approx(whole.iloc[30:41].sum() * 10 / 11, abs=4)
    assert missed["late"].tolist() == [missed.loc[0, "mean"], 0, missed.loc[0, "mean"]]
    assert filled.completed(5).to_series().iloc[:60].sum() == whole.iloc[:60].sum()
    assert len(filled.event_times()) == filled.to_frame()["count"].sum()


def test_a_backlog_is_saved_and_reported_as_late(late, tmp_path):
    late[1].save(tmp_path / "fit.nc")
    assert pg.load(tmp_path / "fit.nc").missed().equals(late[1].missed())
    late[1].report(tmp_path / "report.html")
    assert "came late and were not lost" in (tmp_path / "report.html").read_text()


def test_the_command_line_takes_running_totals(late, tmp_path, capsys):
    running = late[0].cumsum().mask(late[0].index.day == 10).rename("count").rename_axis("date")
    running.to_csv(tmp_path / "a.csv")
    flags = ["--cumulative", "--json", "--draws", "100", "--seed", "1", "--out", str(tmp_path)]
    assert main(["fill", str(tmp_path / "a.csv"), *flags]) == 0
    result, table = json.loads(capsys.readouterr().out), pd.read_csv(tmp_path / "filled.csv")
    assert result["late"] == result["total"]["mean"] == pytest.approx(150, abs=20)
    assert table["count"].sum() == late[0].iloc[1:].sum()
    assert (table["status"] == "share of a total").sum() == 6


def test_weekends_that_were_only_seen_in_totals_may_be_quiet():
    days = pd.date_range("2024-01-02", periods=98)
    whole = pd.Series(
        np.random.default_rng(0).poisson(np.where(days.day_of_week < 5, 90, 30)), days
    )
    running = whole.cumsum().where(days.day_of_week < 5)
    fit = pg.fit(pg.Counts(running, cumulative=True), STRUCTURAL, **QUICK)
    truth, even = (
        whole[days.day_of_week >= 5].sum(),
        whole[days.day_of_week.isin([5, 6, 0])].sum() * 2 / 3,
    )
    assert _total(fit)["lower"] < truth < _total(fit)["upper"] < even


@pytest.mark.parametrize(
    ("width", "size", "hide", "reason"),
    [
        ("h", 150, lambda t: t.hour < 3, "hours of the day were never seen: 0, 1, 2"),
        ("D", 60, lambda t: t.day_of_week == 6, "no Sunday was ever seen"),
        ("7D", 150, lambda t: t.month.isin(range(4, 10)), "season of .*June, July.* never seen"),
        ("D", 30, lambda t: t.day > 10, "20 bins is longer than the 10"),
    ],
)
def test_an_extrapolation_is_wide_and_says_why(width, size, hide, reason):
    times = pd.date_range("2024-01-01", periods=size, freq=width)
    counts = pd.Series(np.random.default_rng(0).poisson(500, size), times).mask(hide(times))
    with pytest.warns(pg.PointgapWarning, match=reason):
        total = _total(pg.fit(pg.Counts(counts), STRUCTURAL, **QUICK))
    assert total["upper"] > 1.8 * total["lower"]


@pytest.fixture(scope="module")
def neighbours():
    rng = np.random.default_rng(0)
    common, other = 0.4 * rng.normal(size=(2, 110))
    a, b, stranger = (pd.Series(rng.poisson(300 * np.exp(x))) for x in (common, common, other))
    b.iloc[20:30] = 0
    records = {"a/1": pg.Counts(a).hide(70, 79), ("b", 2): pg.Counts(b[10:]).hide(78, 82)}
    records["stranger"] = pg.Counts(stranger).hide(5, 9)
    with pytest.warns(pg.PointgapWarning, match=r"series \('b', 2\) from 20 to 29.*left out"):
        return a, pg.fit(records, STRUCTURAL, pooling="joint", **QUICK)


def test_neighbours_fill_each_others_gaps_and_strangers_stay_apart(neighbours):
    truth, fit = neighbours
    assert "Fitted alone, as moving with no other: 'stranger'" in repr(fit)
    frame = fit.impute(300).to_frame()
    logs = np.log(
        frame[frame["series"] == "a/1"].pivot(index="draw", columns="time", values="count")
    )
    assert (logs.mean() - np.log(truth)).loc[70:77].abs().mean() < 0.12
    # Where the neighbour's count is extreme it may be an outlier of its own, and so says less.
    assert logs.loc[:, 78:].std().min() > 2 * logs.loc[:, :77].var().mean() ** 0.5
    alone = pg.fit(fit.data["stranger"], STRUCTURAL, **QUICK)
    jointly = fit.missed().iloc[-2][["lower", "upper"]].tolist()
    assert jointly == pytest.approx(_total(alone)[["lower", "upper"]].tolist(), rel=0.07)


def test_a_joint_fit_has_every_result(neighbours, tmp_path):
    fit = neighbours[1]
    assert _describes_the_record(fit)
    assert len(fit.intensity()) == len(fit.components()) == 320
    assert "shocks" in [ax.get_title("left") for ax in fit.components().plot(series=("b", 2))]
    fit.report(tmp_path / "report.html")
    fit.save(tmp_path / "fit.nc")
    assert pg.load(tmp_path / "fit.nc").missed().equals(fit.missed())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:With some stretches hidden")  # Short joint chains are rough.
def test_a_backtest_of_a_dict_uses_the_neighbours(neighbours):
    records = {name: each.between(35, 109) for name, each in neighbours[1].data.items()}
    options = {"length": 3, "n": 8, **QUICK}
    jointly = pg.backtest(records, STRUCTURAL, series="a/1", **options)
    alone = pg.backtest(records["a/1"], STRUCTURAL, **options)
    assert jointly["truth"].equals(alone["truth"])
    assert jointly["crps"].mean() < 0.5 * alone["crps"].mean()


def test_joint_series_need_one_grid():
    weeks = {
        day: pg.Counts(pd.Series(5, pd.date_range(day, periods=9, freq="7D")))
        for day in ("2024-01-01", "2024-01-04")
    }
    with pytest.raises(pg.DataError, match="need the same bins"):
        pg.fit(weeks, STRUCTURAL, pooling="joint")


def test_groups_are_even_and_bounded():
    scores = np.zeros((8, 8))
    scores[:7, :7] = 10
    assert sorted(map(len, partition(scores, np.zeros(8)))) == [1, 3, 4]
