import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pointgap as pg

_ENVIRONMENT = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
_CALLEE = """
from pointgap.models.compiled import kernel

@kernel
def inner():
    return {}
"""
_CALLER = """
from pointgap.callee import inner
from pointgap.models.compiled import kernel

@kernel
def outer():
    return inner()
"""
_RUN = """
import sys, pointgap
pointgap.__path__.append(sys.argv[1])
from pointgap.caller import outer
print(outer(), sum(outer.stats.cache_hits.values()))
"""


def test_a_cached_kernel_is_renewed_when_one_that_it_calls_changes(tmp_path):
    (tmp_path / "caller.py").write_text(_CALLER)
    printed = []
    for value in (1, 1, 22):
        (tmp_path / "callee.py").write_text(_CALLEE.format(value))
        printed.append(subprocess.check_output([sys.executable, "-c", _RUN, tmp_path], text=True))
    assert [line.split() for line in printed] == [["1", "0"], ["1", "1"], ["22", "0"]]


def test_only_the_current_version_of_a_kernel_stays_on_disk(tmp_path):
    (tmp_path / "caller.py").write_text(_CALLER)
    (kept := tmp_path / "__pycache__").mkdir()
    (kept / "gone.old_0123456789ab-3.py312.1.nbc").touch()
    (kept / "notes.txt").touch()
    names = []
    for value in (1, 22):
        (tmp_path / "callee.py").write_text(_CALLEE.format(value))
        subprocess.run([sys.executable, "-c", _RUN, tmp_path], check=True, env=_ENVIRONMENT)
        names.append({path.name for path in kept.iterdir() if path.suffix != ".pyc"})
    assert [len(each) for each in names] == [3, 3]
    assert names[0] & names[1] == {"notes.txt"}


_BOTH_KINDS = """
from numba import types
from pointgap.models.compiled import c_function, kernel

@kernel
def called():
    return 7

def _plain():
    return 8

def both():
    linked = c_function(_plain, types.int64())
    return called(), linked.ctypes(), sum(called.stats.cache_hits.values()) + linked.cache_hits
"""
_RUN_BOTH = """
import sys, pointgap
pointgap.__path__.append(sys.argv[1])
from pointgap.kinds import both
print(*both())
"""


def _run_both(folder, before=""):
    (folder / "kinds.py").write_text(_BOTH_KINDS)
    command = [sys.executable, "-c", before + _RUN_BOTH, folder]
    return subprocess.run(command, env=_ENVIRONMENT, capture_output=True, text=True, check=False)


def test_damaged_files_are_compiled_again_and_replaced(tmp_path):
    assert _run_both(tmp_path).stdout == "7 8 0\n"
    for suffix, kept in {"nbi": 0, "nbc": 100}.items():
        for path in tmp_path.rglob(f"*.{suffix}"):
            path.write_bytes(path.read_bytes()[:kept])
        ran = _run_both(tmp_path)
        assert (ran.stdout, ran.stderr) == ("7 8 0\n", "")
    assert _run_both(tmp_path).stdout == "7 8 2\n"


def test_a_full_folder_costs_only_the_keeping(tmp_path):
    pytest.importorskip("resource")
    quota = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))"
    ran = _run_both(tmp_path, quota)
    assert ran.stdout == "7 8 0\n", ran.stderr
    assert ran.stderr.count("set the environment variable NUMBA_CACHE_DIR") == 1


_WHOLE_RUN = """
import pointgap as pg
fit = pg.fit(pg.Counts([5, 3, None, 6, 9, 2, 4]), pg.LogGaussianCox(sigma2=0), seed=1)
print(round(fit.missed().loc["total", "mean"]), fit.model.free_RVs)
"""


@pytest.mark.slow
def test_it_runs_where_nothing_can_be_kept_and_says_how_to_keep_it(tmp_path):
    copy = shutil.copytree(
        Path(pg.__file__).parent,
        tmp_path / "pointgap",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    # A file in the way stands for a read-only folder, which would not stop root.
    for folder, _, _ in list(copy.walk()):
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    environment = {
        "PATH": os.environ["PATH"],
        "HOME": str(tmp_path / "home"),
        "PYTHONPATH": str(tmp_path),
    }
    ran = subprocess.run(
        [sys.executable, "-c", _WHOLE_RUN],
        env=environment,
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=False,
    )
    assert ran.stdout == "5 [intercept]\n", ran.stderr
    assert ran.stderr.count("set the environment variable NUMBA_CACHE_DIR") == 1
