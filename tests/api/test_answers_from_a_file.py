"""The answers that the command line prints and the report shows."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pointgap as pg
from pointgap._cli.answers import write_totals
from pointgap._cli.main import main

from support import daily

pytestmark = pytest.mark.filterwarnings("ignore::pointgap.PointgapWarning")
QUICK = ["--seed", "7", "--draws", "100", "--no-backtest"]


@pytest.fixture
def riders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = daily(np.random.default_rng(1).poisson(20, 75)).astype("Int64")
    table = pd.DataFrame({"=east": values.mask(values.index.day == 10), "west": values[::-1].array})
    table.loc["2024-03-11":, "west"] = pd.NA
    table.rename_axis("date").to_csv("riders.csv")
    return table


def test_totals_a_forecast_and_the_methods_are_printed_and_written(riders, capsys):
    command = ["fill", "riders.csv", "--count", "=east", "--model", "poisson", *QUICK]
    assert main([*command, "--totals", "month", "--forecast", "20D", "--out", "out"]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    fit, totals = pg.load("out/fit.nc"), pd.read_csv("out/totals.csv")
    assert totals["seen"].tolist() == riders["=east"].resample("MS").sum().tolist()
    assert totals["upper"].tolist() == fit.totals("month")["upper"].tolist()
    assert totals["part"].tolist() == [False, False, True]
    ahead = fit.forecast("20D").totals().iloc[0]
    assert pd.read_csv("out/forecast.csv")["mean"].sum() == pytest.approx(ahead["mean"], abs=0.02)
    assert (
        f"In all: {ahead['median']:.0f} ({ahead['lower']:.0f} to {ahead['upper']:.0f})" in printed
    )
    assert "Parameters" not in printed

    page, whole = Path("out/report.html").read_text("utf-8"), fit.totals().iloc[0]
    share = 1 - whole["seen"] / whole["median"]
    halved, doubled = (f"{fit.totals(ratio=r)['median'].item():,}" for r in (0.5, 2))
    for text in (printed, page):
        assert f"pointgap {pg.__version__}" in text
        assert "(seed 7)" in text
        assert f"of which {100 * share:.2g}% was filled" in text
        assert f"would be {halved} and {doubled}" in text
    assert f"expect about <strong>{ahead['median']:.0f} events" in page
    assert "Mar 2024 *" in page


def test_a_ratio_holds_for_the_gaps_and_trim_leaves_out_a_retired_end(riders, capsys):
    command = ["fill", "riders.csv", "--count", "west", "--model", "poisson", *QUICK, "--trim"]
    assert main([*command, "--hide", "2024-02-01", "2024-02-03", "--ratio", "2", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert [gap["end"] for gap in result["gaps"]] == ["2024-02-03"]
    assert result["total"]["mean"] == pytest.approx(2 * 3 * 20, rel=0.1)
    assert "2 times as busy" in result["methods"]
    assert main([*command, "--parameters"]) == 0
    assert "weekday[Mon]" in capsys.readouterr().out


def test_the_names_of_series_are_written_as_text_and_one_may_be_called_all(riders):
    records = {"=east": pg.Counts(riders["=east"]), "all": pg.Counts(riders["=east"] * 2)}
    fit = pg.fit(records, pg.LogGaussianCox(sigma2=0), draws=20, tune=20, seed=1)
    write_totals(fit.totals(), "totals.csv")
    assert pd.read_csv("totals.csv")["series"].tolist() == ["'=east", "all", "total"]


def test_the_chance_of_a_large_shock(tmp_path, capsys):
    marks = {"alpha": 0.5, "mark_rate": 2, "min_mark": 3, "max_mark": 7}
    process = pg.Hawkes("omori", background=2, productivity=1, c=0.1, p=1.5, **marks)
    shocks = pg.simulate(process, (0, 40), seed=1)
    pd.DataFrame({"day": shocks.times, "mag": shocks.marks}).to_csv(tmp_path / "a.csv", index=False)
    command = ["fill", str(tmp_path / "a.csv"), "--marks", "mag", "--span", "0", "40", *QUICK]
    assert main([*command, "--above", "4.5", "--forecast", "45", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["model"] == "omori"
    assert result["totals"][0]["seen"] == np.sum(shocks.marks >= 4.5)
    assert 0.2 < result["forecast"]["total"]["p_any"] < 0.8


@pytest.mark.parametrize(
    ("flags", "fault"),
    [
        (["--totals", "hour"], "shorter than the bins"),
        (["--forecast", "2023-01-01"], "not after the record"),
        (["--above", "5"], "--marks"),
        (["--ratio", "-1"], "such as 0.5"),
    ],
)
def test_a_question_without_an_answer_is_refused_before_the_fit(riders, capsys, flags, fault):
    assert main(["fill", "riders.csv", "--count", "west", *flags]) == 2
    said = capsys.readouterr().err
    assert fault in said
    assert "model" not in said


def test_a_failed_check_does_not_advise_what_was_given():
    values = daily(np.where(np.arange(120) % 40 < 20, 5, 40))
    options = {"draws": 100, "tune": 100, "chains": 2, "seed": 1}
    plain, trended = (
        pg.fit(pg.Counts(values), pg.LogGaussianCox(sigma2=0, trend=trend), **options).check().table
        for trend in (False, True)
    )
    assert "trend=True" in plain.loc["trend", "message"]
    assert not trended.loc["trend", "ok"]
    assert "trend=True" not in trended.loc["trend", "message"]
    assert "Leave sigma2 free" in trended.loc["PIT", "message"]
