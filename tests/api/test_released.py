"""What was released keeps working: its names, arguments and flags, and what it saved."""

import json
import runpy
import shutil
from pathlib import Path

import arviz as az
import pymc as pm
import pytest
import xarray as xr

import pointgap as pg

REFERENCE = Path(__file__).parents[1] / "reference"
RELEASED = json.loads((REFERENCE / "released_interface.json").read_text())
SAVED = sorted(REFERENCE.glob("format*/**/*.nc"))


def _takes_the_same_calls(old, new):
    """Each old argument keeps its place, kind and default, and a new one may be left out."""
    by_name = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        now = by_name.pop(name, None)
        if now is None or now[1] != kind or default not in (None, now[2]):
            return False
        if "POSITIONAL" in kind and now[0] != place:
            return False
    return all(default or kind.startswith("VAR") for _, kind, default in by_name.values())


def _is_kept(name, old, new):
    if new is None or isinstance(old, str):
        return old == new
    if name.startswith("pointgap "):
        return old[:2] == new[:2] and set(old[2]) <= set(new[2])
    return _takes_the_same_calls(old, new)


def test_every_released_name_argument_and_flag_is_kept():
    script = Path(__file__).parents[2] / "scripts" / "record_interface.py"
    now = runpy.run_path(str(script))["interface"]()
    assert [name for name, old in RELEASED.items() if not _is_kept(name, old, now.get(name))] == []


def test_many_series_and_a_process_are_pooled_completely_unless_told_otherwise():
    events = pg.datasets.erlang_example()
    data, process = {"a": events, "b": events.hide(0.5, 0.7)}, pg.Renewal("exponential")
    unsaid, said = (
        pg.fit(data, process, seed=1, **options).idata["posterior"].to_dataset()
        for options in ({}, {"pooling": "complete"})
    )
    xr.testing.assert_equal(unsaid, said)


def test_a_broken_signature_would_be_noticed():
    old = RELEASED["impute"]
    more = [*old, ["more", "KEYWORD_ONLY", "1"]]
    assert _takes_the_same_calls(old, more)
    for broken in (
        old[:-2] + old[-1:],
        [old[1], old[0], *old[2:]],
        [*old[:2], ["draws", old[2][1], "500"], *old[3:]],
        [*old, ["more", "KEYWORD_ONLY", None]],
    ):
        assert not _takes_the_same_calls(old, broken)


def test_a_subclass_of_a_released_process_is_served_as_that_process():
    class Erlang(pg.Renewal):
        def __init__(self, rate):
            super().__init__("gamma", shape=2, rate=rate, start="event")

    assert pg.loglik(pg.datasets.erlang_example(), Erlang(40)) == pytest.approx(85.216206)


@pytest.mark.slow
@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_a_released_file_opens_with_every_number_and_serves_every_method(path, tmp_path):
    fit = pg.load(path)
    fit.report(tmp_path / "report.html")
    fit.save(tmp_path / "again.nc")
    again = pg.load(tmp_path / "again.nc")
    for name, group in az.from_netcdf(path).children.items():
        if name != "pointgap":
            xr.testing.assert_equal(again.idata[name].to_dataset(), group.to_dataset())
    assert again.impute(5).to_frame().equals(fit.impute(5).to_frame())
    assert set(fit.process.free) <= {name.split("::")[-1] for name in fit.model.named_vars}


@pytest.mark.parametrize("name", ["calendar", "chosen_backlog", "joint", "omori"])
def test_a_file_of_format_2_has_its_record_its_process_and_its_answer(name):
    expected = json.loads((REFERENCE / "format2" / "expected.json").read_text())[name]
    fit = pg.load(REFERENCE / "format2" / f"{name}.nc")
    assert (repr(fit.data), repr(fit.process)) == (expected["record"], expected["process"])
    assert (fit.choice and fit.choice.reason) == expected["reason"]
    missed = fit.impute(400).missed.to_numpy().reshape(400, -1).sum(axis=1)
    assert missed.mean() == pytest.approx(expected["missed"], abs=5 * missed.std() / 20)


@pytest.mark.filterwarnings("ignore:1 of the 1 series had warnings")
def test_a_released_folder_of_many_fits_is_found_again(tmp_path):
    folder = shutil.copytree(REFERENCE / "format1" / "many", tmp_path / "many")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    options = {"draws": 10, "tune": 50, "chains": 2, "seed": 1, "out": folder}
    events = pg.Events([1, 2.5, 3, 4.5, 8], span=(0, 10), gaps=[(5, 7)])
    renewal = pg.fit_many({"a": events}, pg.Renewal("gamma", rate=pm.Gamma.dist(2, 1)), **options)
    counts = pg.Counts([5, 3, None, 6, 9, 2])
    cox = pg.fit_many({"b": counts}, pg.LogGaussianCox(beta=1), latent=True, **options)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
    assert "converged" in renewal.warnings["a"][-1]
    assert "Gamma" in cox["b"].idata["posterior"]
