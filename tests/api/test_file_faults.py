"""Files that are easily misread come out right, or are asked about with advice that works."""

import ast
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pointgap as pg
from pointgap._cli.flags import in_flags, spelt_out
from pointgap._cli.main import _parser
from pointgap._cli.reading import record_of
from pointgap.observations import errors

FAULTS, T = Path(__file__).parents[1] / "reference" / "faults", pd.Timestamp
FLAG = r"--[a-z-]+(?: (?:'[^']*'|net|missing|zero|closed|events|counts|drop|mmwr|iso|[\d.]*\d))?"


@pytest.fixture(autouse=True)
def _among_the_files(monkeypatch):
    monkeypatch.chdir(FAULTS)


def _read(command):
    """Return the record or None, and all that was said of it, in flags."""
    with errors.holding_warnings() as said:
        try:
            arguments = _parser().parse_args(spelt_out(["fill", *shlex.split(command)]))
            return record_of(arguments)[0], " ".join(map(in_flags, said))
        except pg.DataError as error:
            return None, in_flags(error)


def _healthy(command):
    record, said = _read(command)
    assert said == ""
    return record


@pytest.mark.parametrize(
    ("command", "bins", "seen", "gaps"),
    [
        ("01-totals-with-corrections.csv --cumulative --negative net", 149, 1321, None),
        ("02-counts-as-events.csv --count y --absent missing", 120, 871, 31),
        ("06-negative.csv --negative missing", 90, 4923, 4),
        ("06-negative.csv --negative net", 90, 4883, 1),
        ("07-labels-off-grid.csv --count nuovi", 100, 19647, 1),
        ("07-labels-off-grid.csv", 100, 19647, 1),
        ("08-header-lost.csv --time Day --count 2014", 50, 3728, 1),
        ("08-header-lost.csv --count 2014", 50, 3728, 1),
        ("09c-time-forms.csv", 40, 2655, 1),
        ("10-spring-hour-twice.csv --tz America/Chicago", 167, 3204, 1),
    ],
)
def test_counts_come_out_right(command, bins, seen, gaps):
    counts = _healthy(command)
    assert (len(counts), counts.to_series().sum()) == (bins, seen)
    assert gaps in (None, len(counts.gaps))


@pytest.mark.parametrize(
    ("command", "size", "first", "last"),
    [
        ("04-half-a-date.csv", 90, T("2016-01-03 02:34:46"), T("2016-10-23 03:05:01")),
        ("05-heartbeats.txt --intervals", 401, 0, 304_604),
        ("05b-heartbeats.csv --intervals", 201, 0, 201_642),
        ("09-time-forms.csv", 80, T("2017-11-03 04:27"), T("2017-11-22 16:12")),
        ("09b-time-forms.csv", 80, T("2017-11-03 04:27"), T("2017-11-22 16:12")),
        (
            "09b-time-forms.csv --time date --time time",
            80,
            T("2017-11-03 04:27"),
            T("2017-11-22 16:12"),
        ),
    ],
)
def test_events_come_out_right(command, size, first, last):
    events = _healthy(command)
    assert (len(events), *events.span) == (size, first, last)


def test_numeric_times_go_with_a_dated_log():
    events = _healthy("11-events.csv --windows 11-log.csv --origin 1858-11-17")
    assert (len(events), len(events.windows), len(events.gaps)) == (15, 8, 7)


def test_undated_rows_are_left_out_and_named():
    events, said = _read("12-one-unusable.csv --skip-unusable")
    blank = pd.read_csv("12-one-unusable.csv").query("onset.isna()").index + 2
    assert len(events) == 124
    assert f"Left out 9 unusable rows of 133, in lines {', '.join(map(str, blank))}." in said


def test_a_year_per_column_is_one_record_that_is_closed_out_of_season():
    wide = pd.read_csv("08-header-lost.csv").drop(columns=["Date", "Day"])
    counts = _healthy("08-header-lost.csv").to_series()
    for year, own in wide.items():
        np.testing.assert_array_equal(counts[f"{year}-07-01" : f"{year}-08-19"], own)
    assert (counts.sum(), counts.isna().sum()) == (wide.sum().sum(), wide.isna().sum().sum())


def test_a_suppressed_count_is_read_as_bounds():
    for flags in ("", "--skip-unusable"):
        assert "36 have bounds" in repr(_read(f"03-suppressed.csv {flags}")[0])
    assert "far outside those bounds" in _read("03-suppressed.csv --missing '<5'")[1]


def _made_up():
    rng, days = np.random.default_rng(1), pd.date_range("2024-01-01", periods=40)
    n, frame = rng.poisson(30, 40), pd.DataFrame
    stamps = days[0] + pd.to_timedelta(np.sort(rng.uniform(0, 500, 40)), "D").round("s")
    parts = {"when": stamps.year, "b": stamps.month, "c": stamps.day, "size": n / 10}
    return {
        "by": frame({"date": days[:20].repeat(2), "site": ["a", "b"] * 20, "cases": n}),
        "by two": frame(
            {"date": days[:10].repeat(4), "site": [*"aabb"] * 10, "sex": [*"mf"] * 20, "cases": n}
        ),
        "some of each": frame(
            {"ds": days[::2].append(days[:20]), "site": [*"a" * 20, *"b" * 20], "y": n}
        ),
        "a repeat": frame({"date": days[[*range(39), 7]], "cases": n}),
        "a blank series": frame(
            {"date": days[:20].repeat(2), "site": ["a", "b"] * 20, "n": [5, None] * 20}
        ),
        "a bad count": frame({"date": days, "cases": [*n[:9], "lots", *n[10:]]}),
        "a holiday": frame({"week": days[0] + pd.to_timedelta([0, 7, 14, 22, 28], "D"), "n": 4}),
        "half a date": frame(parts),
        "serial dates": frame({"date": 45292 + np.arange(40), "cases": n}),
        "rising intervals": frame({"x": np.cumsum(n)}),
        "a sum of times": frame({"id": [*"abc", "Total"], "t": [1.5, 2.5, 4, 8]}),
        "unix": frame({"time": 1_700_000_000 + np.cumsum(n * 7.5)}),
        "julian": frame({"time": 2_460_000 + np.cumsum(n / 7)}),
        "sparse counts": frame({"ds": days[0] + pd.to_timedelta(np.cumsum(n - 10), "D"), "y": n}),
    }


def _follow(command, depth=0):
    """Take every way on that a message names, until nothing more is said. Return the records."""
    record, said = _read(command)
    if record is not None and (not said or said.startswith("Left out")):
        return [record]
    ways = [
        " ".join(re.findall(FLAG, clause))
        for clause in re.split(r"; |\. (?=[A-Z])|, or ", said)
        if re.search(FLAG, clause) and not re.search(r"--\w+ is for", clause)
    ]
    # A flag that is named without its value needs what only the user knows.
    ways = [way for way in ways if way not in ("--missing", "--by", "--decimal", "--resolution")]
    if record is not None and not ways:
        return [record]
    assert ways, f"{command}: {said}"
    assert depth < 5, f"{command}: {said}"
    assert not any(f" {way} " in f"{command} " for way in ways), f"{command}: {said}"
    return [each for way in ways for each in _follow(f"{command} {way}", depth + 1)]


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("01-totals-with-corrections.csv --count cases_north", "running totals, give --cumulative"),
        ("02-counts-as-events.csv", "--count 'y'; if each row is one event, --kind events"),
        ("05-heartbeats.txt --resolution 1 --kind events", "--intervals"),
        ("06-negative.csv", "line 14.*--negative net.*--negative missing"),
        ("11-events.csv --windows 11-log.csv", "modified Julian dates, give --origin '1858-11-17'"),
        ("12-one-unusable.csv", "9 such rows.*--skip-unusable"),
        ("by", "--by 'site'"),
        ("by two", "--by 'site' --by 'sex'"),
        ("some of each", "--count 'y'"),
        ("a repeat", "line 41.*--skip-unusable"),
        ("a blank series --by site", "series 'b'.*--skip-unusable"),
        ("a bad count", "line 11.*'lots'.*--skip-unusable"),
        ("a holiday", "--width '7D'"),
        ("half a date", "--time 'when' --time 'b' --time 'c'"),
        ("serial dates", "--origin '1899-12-30'"),
        ("a sum of times", "line 5.*--intervals"),
        ("unix --tz Asia/Tokyo", "--origin '1970-01-01' and --unit 's'"),
        ("julian --tz UTC", "--origin 'julian'"),
        ("sparse counts", "--count 'y'"),
    ],
)
def test_every_way_on_that_a_message_names_leads_to_a_record(command, words, tmp_path):
    name, dashes, flags = command.partition(" --")
    if name in (tables := _made_up()):
        tables[name].to_csv(tmp_path / "data.csv", index=False)
        command = f"{tmp_path / 'data.csv'}{dashes}{flags}"
    assert re.search(words, _read(command)[1])
    assert _follow(command)


def test_what_may_be_intervals_or_counts_is_asked_about(tmp_path):
    record, said = _read("05-heartbeats.txt")
    assert (record, re.findall(FLAG, said)) == (
        None,
        ["--intervals", "--kind counts", "--not-intervals"],
    )
    assert len(_healthy("05-heartbeats.txt --kind counts")) == 400
    assert len(_healthy("05-heartbeats.txt --hide 30 39")) == 400
    assert isinstance(_read("05b-heartbeats.csv")[0], pg.Events)
    np.savetxt(path := tmp_path / "n.txt", np.random.default_rng(1).poisson(6, 90), "%d")
    assert isinstance(_healthy(str(path)), pg.Counts)
    _made_up()["rising intervals"].to_csv(path, index=False)
    assert "never falls" in _read(f"{path} --intervals")[1]
    assert len(_healthy(f"{path} --intervals --time x")) == 41


def test_a_clock_change_in_spring_is_not_called_the_end_of_summer():
    said = _read("10-spring-hour-twice.csv")[1]
    assert ("--tz" in said, "summer" in said) == (True, False)


def test_every_option_that_a_reader_names_has_its_flag():
    known = {flag for action in _fill_actions() for flag in action.option_strings}
    folder = Path(errors.__file__).parent
    names = ("labels.py", "absences.py", "totals.py")
    for path in [*folder.glob("files/*.py"), *(folder / name for name in names)]:
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in set(nodes) - docstrings:
            if isinstance(node, ast.Constant) and isinstance(node.value, str) and " " in node.value:
                text = in_flags(re.sub(r"\.\w+\(\w+=\w+\)|pandas\..*|sep=\(", "", node.value))
                assert not re.search(r"[a-z]{2}=", text), (path.name, text)
                assert set(re.findall(r"--[a-z][a-z-]+", text)) <= known, (path.name, text)


def _fill_actions():
    (commands,) = (action for action in _parser()._actions if action.dest == "command")
    return commands.choices["fill"]._actions
