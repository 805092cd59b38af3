import json
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import pointgap as pg
from pointgap._cli.main import _parser, main
from pointgap._cli.output import table_as_text
from pointgap._cli.reading import record_of

NAME = "=1+1<b>"
CALLS = (
    pg.simulate(pg.LogGaussianCox(mu0=10, sigma2=0.1, beta=1), (0, 80), seed=1)
    .to_series()
    .astype(int)
)


@pytest.fixture
def calls(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    CALLS.mask((CALLS.index >= 30) & (CALLS.index < 40), 0).rename(NAME).rename_axis("day").to_csv(
        "calls.csv"
    )
    return "calls.csv"


class _Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.words = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.words += " ".join(data.split()) + " "


def test_fill_prints_json_and_writes_its_files_with_names_as_text(calls, tmp_path, capsys):
    command = ["fill", calls, "--gap", "30", "39", "--seed", "1", "--out", "out"]
    assert main([*command, "--json"]) == 0
    printed = capsys.readouterr()
    result, fit = json.loads(printed.out), pg.load("out/fit.nc")
    assert "Chose the structural model" in printed.err
    released = ["model", "parameters", "gaps", "total", "process", "warnings"]
    assert list(result) == [*released, "totals", "methods"]
    assert result["total"] == fit.missed().loc["total", "mean":].to_dict()
    assert result["gaps"] == [{"start": 30, "end": 39, **result["total"]}]
    assert result["total"]["lower"] < CALLS[30:40].sum() < result["total"]["upper"]
    assert result["parameters"]["sigma2"]["mean"] == fit.summary().loc["sigma2", "mean"]

    table = pd.read_csv("out/filled.csv", index_col="time")
    assert list(table) == ["'" + NAME, "status", "mean", "lower", "upper"]
    assert table.index[table["status"] == "imputed"].tolist() == list(range(30, 40))
    assert table.drop(range(30, 40)).iloc[:, 0].tolist() == CALLS.drop(range(30, 40)).tolist()
    page = _Page((tmp_path / "out" / "report.html").read_text("utf-8"))
    assert f"{NAME}, in calls.csv" in page.words
    assert f"About {result['total']['mean']:.0f} events were missed" in page.words
    assert "The gaps did not depend on the events." in page.words
    assert page.tags.isdisjoint({"b", "script"})
    assert all(link.startswith("data:") for link in page.links)

    assert main(command) == 2
    assert "--force" in capsys.readouterr().err


def test_an_interrupted_run_leaves_no_file(calls, tmp_path, monkeypatch, capsys):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(pg.Fit, "report", interrupt)
    assert (
        main(
            [
                "fill",
                calls,
                "--gap",
                "30",
                "39",
                "--model",
                "poisson",
                "--out",
                "out",
                "--seed",
                "1",
            ]
        )
        == 130
    )
    assert list((tmp_path / "out").iterdir()) == []


@pytest.mark.filterwarnings("default::pointgap.PointgapWarning")
def test_fill_takes_events_and_replaces_files_if_forced(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savetxt("times.txt", pg.datasets.erlang_example().times)
    (tmp_path / "filled.csv").write_text("old")
    assert (
        main(
            [
                "fill",
                "times.txt",
                "--span",
                "0",
                "4",
                "--gap",
                "1",
                "3",
                "--model",
                "gamma",
                "--seed",
                "1",
                "--out",
                ".",
                "--force",
            ]
        )
        == 0
    )
    assert "total 1.0 3.0 40." in " ".join(capsys.readouterr().out.split())
    times, status = pd.read_csv("filled.csv").T.to_numpy()
    assert ((times > 1) & (times < 3)).tolist() == (status == "imputed").tolist()
    assert (status == "observed").sum() == 40


@pytest.mark.parametrize("time", [1.5, pd.Timestamp("2020-01-01")])
def test_a_series_without_gaps_is_printed_without_times(time):
    missed = pd.DataFrame({"start": [time, None], "end": [time, None], "mean": [3.0, 0.0]})
    assert table_as_text(missed).splitlines()[-1].split() == ["0"]


def test_outages_prints_what_fill_takes(calls, capsys):
    assert main(["outages", calls, "--json"]) == 0
    (found,) = json.loads(capsys.readouterr().out)["outages"]
    assert (found["start"], found["end"]) == (30, 39)
    assert main(["outages", calls, "--gap", "30", "39"]) == 0
    assert capsys.readouterr().out.startswith("No silence")


def test_the_report_says_at_the_top_what_is_doubtful(calls, tmp_path):
    with pytest.warns(pg.PointgapWarning, match="Nothing was recorded"):
        fit = pg.fit(pg.read_counts(calls), pg.LogGaussianCox(sigma2=0), seed=1)
    fit.report("page.html")
    words = _Page((tmp_path / "page.html").read_text("utf-8")).words
    for said in (
        "No gap was declared",
        "Read this with care",
        "Nothing was recorded from 30 to 39",
    ):
        assert said in words.partition("Checks")[0]


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("3\n0\n5\n2\n", pg.Counts),
        ("1\n4\n9\n", pg.Events),
        ("0.5\n0.2\n0.9\n", pg.Events),
        ("date,bikes\n2024-01-01,3\n2024-01-02,7\n2024-01-03,5\n", pg.Counts),
        ("date,age\n2024-01-01,30\n2024-01-09,71\n2024-01-12,52\n", pg.Events),
        ("id,t\n5,1\n6,2\n7,3\n", pg.Events),
        ("2001 4\n2002 9\n2003 7\n", pg.Counts),
    ],
)
def test_events_are_told_from_counts(tmp_path, text, kind):
    (tmp_path / "data.txt").write_text(text)
    assert type(record_of(_parser().parse_args(["fill", str(tmp_path / "data.txt")]))[0]) is kind


def test_a_span_cuts_counts_or_reaches_past_them(calls):
    counts = record_of(_parser().parse_args(["fill", calls, "--span", "50", "89"]))[0]
    assert (len(counts), counts.gaps) == (40, [(80, 89)])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["fill", "nothing.csv"], "No such file"),
        (["fill", "calls.csv", "--count", "x"], "no column 'x' for --count"),
        (["fill", "calls.csv", "--gap", "a", "b"], "give a number"),
        (["fill", "calls.csv", "--model", "gamma"], "these are counts"),
        (["fill", "calls.csv", "--out", "calls.csv"], "is a file"),
        (["fill", "calls.csv", "--seed", "x"], "not a whole number"),
    ],
)
def test_bad_input_gets_one_line_before_pymc_is_imported(calls, arguments, cause):
    script = (
        "import atexit, sys; from pointgap._cli.main import main;atexit.register(lambda: "
        "print(sorted({'pymc', 'numba'} & set(sys.modules)))); sys.exit(main())"
    )
    ran = subprocess.run(
        [sys.executable, "-c", script, *arguments], capture_output=True, text=True, check=False
    )
    assert (ran.returncode, ran.stdout, ran.stderr.count("\n")) == (2, "[]\n", 1)
    assert cause in ran.stderr


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "pointgap", "--version"]
    ran = subprocess.run(command, capture_output=True, text=True, check=True)
    assert ran.stdout == f"pointgap {pg.__version__}\n"
    assert "numpy" not in ran.stderr
