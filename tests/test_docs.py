"""The examples in docstrings, the README and docs/ run, and print what they say."""

import doctest
import importlib
import pkgutil
import re
from contextlib import nullcontext
from pathlib import Path

import pymc as pm
import pytest

import pointgap as pg
from pointgap._cli.main import main

ROOT = Path(__file__).parents[1]
_MODULES = [
    importlib.import_module(found.name) for found in pkgutil.walk_packages(pg.__path__, "pointgap.")
]
_FINDER = doctest.DocTestFinder()
DOCTESTS = [
    test
    for module in _MODULES
    for test in _FINDER.find(module, globs={"pg": pg, "pm": pm})
    if test.examples
]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if "```python" in page.read_text("utf-8")
]
FORETOLD_WARNINGS = {"counter.md": "only the parameters are rough|has not settled"}


@pytest.mark.parametrize("example", DOCTESTS, ids=lambda test: test.name)
def test_docstring(example):
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    foretold = FORETOLD_WARNINGS.get(page.name)
    with pytest.warns(pg.PointgapWarning, match=foretold) if foretold else nullcontext():
        for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
            exec(block, names)
    assert names["pg"] is pg


def test_the_demo_prints_its_results_and_saves_a_picture(tmp_path, capsys):
    assert main(["demo", str(tmp_path / "new" / "demo.png")]) == 0
    assert re.search(r"event_rate.*total +1\.0 +3\.0 +40\.", capsys.readouterr().out, re.DOTALL)
    assert (tmp_path / "new" / "demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *ROOT.glob("docs/**/*.md")], ids=lambda p: p.name
)
def test_links_and_named_files_exist(page):
    text = page.read_text("utf-8")
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub("[,?]", "", title.lower()).replace(" ", "-") for title in titles
            ]
    folders = "api|benchmarks|inference|models|observations|scripts|tests"
    assert all((ROOT / path).exists() for path in re.findall(rf"`((?:{folders})/[\w./]*)", text))
