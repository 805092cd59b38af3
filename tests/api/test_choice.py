import json
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import pointgap as pg
from pointgap._cli.main import main
from pointgap.inference import choosing
from pointgap.inference.correlated.bound import BoundCorrelated
from pointgap.inference.processes import bind
from pointgap.inference.renewal.candidates import pooled_candidates
from pointgap.observations.panel import Panel

from choice_study import KINDS, record_and_truth
from support import with_spread

SHORT = {"draws": 300, "tune": 200, "chains": 2, "seed": 1}
NIGHTS = pd.Timestamp("2024-05-01")


def _chosen(data, **options):
    return repr(pg.choose(data, seed=1, **options).process)


@pytest.mark.parametrize("kind", ["Poisson", "regular", "bursty", "by the hour", "aftershocks"])
def test_the_process_that_made_a_record_is_chosen(kind):
    assert _chosen(record_and_truth(kind, 0)[0]) == repr(KINDS[kind][2])


def test_a_rate_that_drifts_and_times_that_are_tied_get_a_cox_process():
    heavy = pg.simulate(with_spread("lognormal", 1.2), (0, 1500), seed=1)
    assert _chosen(heavy) == "Renewal('lognormal')"
    assert _chosen(pg.Events(np.round(heavy.times, -1), resolution=10)) == "StructuralCox()"
    times = np.random.default_rng(0).normal(0, 1, 600)
    assert _chosen(pg.Events(times, span=(-4, 4))) == "StructuralCox()"


def test_hidden_stretches_overrule_a_likelihood_that_sees_only_the_short_range(monkeypatch):
    monkeypatch.setattr(BoundCorrelated, "candidates", lambda data: ())  # They see further.
    beats = pg.simulate(pg.Renewal("gamma", shape=12, rate=12), (0, 3000), seed=2).times
    # Regular from one to the next, but twice as fast in some stretches as in others.
    events = pg.Events(beats + 50 * np.sin(beats / 150), span=(-1, 3050)).hide(1000, 1100)
    choice = pg.choose(events, seed=1)
    assert choice.table.index[0].startswith("Renewal")
    assert repr(choice.process) == "StructuralCox()"
    assert "clearly better than Renewal" in choice.reason


def test_scores_are_on_one_scale_whatever_the_unit_of_time():
    events = pg.simulate(pg.Renewal("exponential", rate=1), (0, 500), seed=3).hide(100, 130)
    table = pg.choose(events, seed=1).table
    # Every kind contains the Poisson process, and so pays only for its parameters.
    others = ["Renewal('gamma')", "Hawkes('exponential')", "Hawkes('omori')", "StructuralCox()"]
    assert table.loc[others, "log_score"].between(-7, 1).all()
    scaled = pg.Events(events.times * 1000, span=(0, 500_000), gaps=[(100_000, 130_000)])
    again = pg.choose(scaled, seed=1).table
    np.testing.assert_allclose(again["log_score"][table.index], table["log_score"], atol=0.3)


def test_gaps_at_night_rule_out_a_model_that_ignores_the_hour():
    rng = np.random.default_rng(2)
    hours = 24 * rng.integers(0, 44, 60) + rng.uniform(19, 29, 60)
    times = NIGHTS + pd.to_timedelta(hours, "h").floor("s")
    seen = pg.Events(times, span=("2024-05-01", "2024-06-14"))
    for day in range(12, 32):
        seen = seen.hide(*(NIGHTS + pd.Timedelta(hours=24 * day + h) for h in (18, 30)))
    table = pg.choose(seen, seed=1).table
    assert "depend on the hour" in table.loc["Renewal('gamma')", "objection"]
    assert not table.loc[table["chosen"], "objection"].item()


def test_a_gap_after_a_great_burst_gets_a_cascade():
    rng = np.random.default_rng(0)
    aftershocks = 939 + 0.8 * np.expm1(rng.uniform(0, 8.25, 450))
    seen = pg.Events([*aftershocks, *rng.uniform(0, 4000, 80)], span=(0, 4010)).hide(945, 975)
    choice = pg.choose(seen, seed=1)
    assert repr(choice.process) == "Hawkes('omori')"
    assert "follows a great burst" in choice.table.loc["StructuralCox()", "objection"]
    with pytest.warns(pg.PointgapWarning, match="likely too low"):
        pg.impute(seen, pg.LogGaussianCox(mu0=0.1, sigma2=1, beta=0.1, width=1), 1, seed=1)


def test_correlated_beats_get_a_narrow_interval():
    rng, z, waits = np.random.default_rng(4), 0.0, []
    for i in range(140):
        z = 0.73 * z + rng.normal(0, 0.04)
        waits.append(0.85 + z + 0.05 * np.sin(np.pi * i / 140))
    whole = pg.Events(np.cumsum(waits))
    seen = whole.hide(50, 60)
    fit = pg.fit(seen, seed=1)
    lower, upper = fit.missed().loc["total", ["lower", "upper"]]
    assert isinstance(fit.process, pg.CorrelatedIntervals)
    assert lower <= len(whole) - len(seen) <= upper <= lower + 2


def test_a_fit_has_its_choice_repeats_and_saves_it(tmp_path):
    events = pg.datasets.erlang_example()
    fit, choice = pg.fit(events, seed=1), pg.choose(events, seed=1)
    named = pg.fit(events, choice.process, seed=1)
    assert named.choice is None
    pd.testing.assert_frame_equal(fit.summary(), named.summary())
    fit.save(tmp_path / "fit.nc")
    for each in (fit, pg.load(tmp_path / "fit.nc")):
        pd.testing.assert_frame_equal(each.choice.table, choice.table)
        assert (each.choice.reason, repr(each.choice.process)) == (
            choice.reason,
            "Renewal('gamma')",
        )
        assert choice.reason in repr(each)


@pytest.mark.parametrize(
    "data",
    [
        pg.Events([], windows=[(0, 1), (2, 3)]),
        pg.Events([0.5], windows=[(0, 1), (2, 3)]),
        pg.Counts([3, 1, None, 4, 2]),
        pg.Counts([0] * 20 + [None] * 3 + [0] * 20),
    ],
    ids=["no event", "one event", "five bins", "only zeros"],
)
def test_a_slight_record_gets_an_answer_and_a_warning(data):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        mean = pg.fit(data, **SHORT).missed().loc["total", "mean"]
    assert 0 < mean < 10
    assert any("cannot tell one model from another" in str(each.message) for each in said)


def test_what_is_no_record_is_refused():
    for data, cause in [([1, 2], "Wrap times"), ({}, "no series"), ({1: [2]}, "is a list")]:
        with pytest.raises(pg.DataError, match=cause):
            pg.fit(data)
    with pytest.raises(pg.DataError, match="needs a dict"):
        pg.fit(pg.datasets.erlang_example(), pooling="joint")


def _engines(rates):
    return {
        n: pg.simulate(pg.Renewal("gamma", shape=3, rate=3 * rate), (0, 40), seed=n).hide(10, 15)
        for n, rate in enumerate(rates)
    }


def test_the_pooling_is_chosen_unless_given():
    alike, unlike = _engines([1] * 8), _engines(np.geomspace(0.4, 2.5, 8))
    assert [pg.choose(each).pooling for each in (alike, unlike)] == ["complete", "partial"]
    assert pg.choose(unlike, pooling="complete").pooling == "complete"
    counts = {name: each.bin(1) for name, each in alike.items()}
    assert (_chosen(counts), pg.choose(counts).pooling) == ("StructuralCox()", "joint")
    assert _chosen(counts, pooling="partial") == "LogGaussianCox()"


def test_the_scores_of_pooling_do_not_depend_on_the_unit_of_time():
    records = _engines(np.geomspace(0.4, 2.5, 4))
    slower = {
        n: pg.Events(each.times * 7, span=(0, 280), gaps=[(70, 105)]) for n, each in records.items()
    }
    ours, theirs = ([c.log_score for c in pooled_candidates(Panel(r))] for r in (records, slower))
    shift = sum(map(len, records.values())) * np.log(7)
    np.testing.assert_allclose(np.subtract(ours, theirs), shift, atol=1e-3)


def test_a_backtests_choice_does_not_see_what_is_hidden(monkeypatch):
    events, seen, decide = record_and_truth("regular", 0)[0], [], choosing.decide

    def spy(data, *rest):
        seen.append(data)
        return decide(data, *rest)

    monkeypatch.setattr("pointgap._verbs.decide", spy)
    table = pg.backtest(events, n=6, length=12, seed=1)
    hidden = {gap for data in seen for gap in data.gaps} - set(events.gaps)
    assert hidden == set(zip(table["start"], table["end"], strict=True))
    assert all(len(data) < len(events) for data in seen)


def test_fit_many_chooses_for_each(tmp_path):
    records = {kind: record_and_truth(kind, 0)[0] for kind in ("regular", "bursty")}
    for _ in range(2):  # The second time they are loaded.
        with ThreadPoolExecutor(1) as pool:
            fits = pg.fit_many(records, executor=pool, seed=1, out=tmp_path)
        # Hidden stretches overrule the best log score for about one bursty record in six.
        tables = [fit.choice.table for fit in fits.values()]
        assert [each.index[0] for each in tables] == ["Renewal('gamma')", "Renewal('weibull')"]
        chosen = [each["chosen"].idxmax() for each in tables]
        assert chosen == [repr(fit.process) for fit in fits.values()]
        assert chosen[0] == "Renewal('gamma')"


def test_cox_and_renewal_forms_of_one_poisson_process_compare_as_equals():
    events = pg.simulate(pg.Renewal("exponential", rate=2), (0, 100), seed=1).hide(40.3, 50.6)
    fits = {
        "renewal": pg.fit(events, pg.Renewal("exponential"), seed=1),
        **{
            f"bins of {width}": pg.fit(events, pg.LogGaussianCox(sigma2=0, width=width), seed=1)
            for width in (0.5, 2)
        },
    }
    exact = len(events) * (np.log(len(events) / events.exposure) - 1) - 1
    np.testing.assert_allclose(pg.compare(fits)["elpd"], exact, atol=1.0)
    del fits["renewal"]
    np.testing.assert_allclose(pg.compare(fits)["elpd"], exact, atol=1.0)
    other = pg.fit(events.hide(1, 5), pg.Renewal("exponential"), seed=1)
    with pytest.raises(pg.DataError, match="different events"):
        pg.compare(fits | {"other": other})


@pytest.mark.parametrize("kind", [pg.LogGaussianCox, pg.StructuralCox])
def test_forecast_terms_add_up_to_the_likelihood(kind):
    process = kind(mu0=4, sigma2=0.3, beta=0.3)
    counts = pg.simulate(process, (0, 80), seed=1).hide(20, 30)
    terms = bind(counts, process).predictions.forecast_terms({})
    assert terms.sum() == pytest.approx(pg.loglik(counts, process), abs=0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pointgap.PointgapWarning")
@pytest.mark.parametrize(("kind", "best"), [("regular", "renewal"), ("drifting events", "cox")])
def test_compare_prefers_the_true_kind(kind, best):
    events = record_and_truth(kind, 0)[0]
    processes = {"renewal": pg.Renewal("gamma"), "cox": pg.StructuralCox()}
    table = pg.compare({name: pg.fit(events, each, **SHORT) for name, each in processes.items()})
    assert table.index[0] == best
    assert abs(table["elpd_diff"].iloc[1]) > 2 * table["dse"].iloc[1]


def _daily_table(tmp_path):
    days, rng = pd.date_range("2023-01-01", periods=120, name="date"), np.random.default_rng(0)
    shared = 40 * np.exp(rng.normal(0, 0.3, len(days)))
    table = pd.DataFrame({name: rng.poisson(shared) for name in ("north", "=south")}, days)
    table.astype("Int64").mask(np.outer(days.day == 9, [True, False])).to_csv(tmp_path / "wide.csv")
    return table, str(tmp_path / "wide.csv")


def test_json_keeps_its_keys_and_gains_the_process_and_warnings(tmp_path, capsys):
    path, results = _daily_table(tmp_path)[1], []
    words = ["fill", path, "--count", "north", "--json", "--seed", "1"]
    for model in ([], ["--model", "cox"]):
        with warnings.catch_warnings():
            warnings.simplefilter("always")
            assert main([*words, "--gap", "2023-02-01", "2023-02-03", *model]) == 0
        results.append(json.loads(capsys.readouterr().out))
    assert [(each["model"], each["process"]) for each in results] == [
        ("cox", "StructuralCox"),
        ("cox", "LogGaussianCox"),
    ]
    assert results[0]["parameters"].keys() >= results[1]["parameters"].keys()
    assert "The gaps override 3 stored counts" in results[0]["warnings"][0]


@pytest.mark.slow
@pytest.mark.filterwarnings("always::pointgap.PointgapWarning")
def test_many_series_get_one_report_and_one_table(tmp_path, capsys):
    (table, path), out = _daily_table(tmp_path), tmp_path / "out"
    words = ["--count", "north", "--count", "=south", "--holidays", "US", "--draws", "300"]
    assert main(["fill", path, *words, "--json", "--seed", "1", "--out", str(out)]) == 0
    result, filled = json.loads(capsys.readouterr().out), pd.read_csv(out / "filled.csv")
    assert [gap["series"] for gap in result["gaps"]] == ["north"] * 4
    truth = table["north"][table.index.day == 9].sum()
    assert result["total"]["mean"] == pytest.approx(truth, rel=0.25)
    assert filled.groupby("series").size().to_dict() == {"north": 120, "'=south": 120}
    assert "in series north" in (out / "report.html").read_text("utf-8")
