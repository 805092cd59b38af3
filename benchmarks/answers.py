"""From a record to its answer: many windows, a first run, and the command line.

POINTGAP_DATA names the folder of the radio bursts; without it that row is left out.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from timing import report, seconds

import pointgap as pg

QUIET = {"seed": 1, "progressbar": False}
_EXAMPLE = """
import pointgap as pg
pg.fit(pg.datasets.erlang_example(), pg.Renewal("weibull"), seed=1, progressbar=False).missed()
"""
_PLAIN_MODEL = """
import numpy as np, pymc as pm
with pm.Model():
    shape, scale = pm.LogNormal("shape"), pm.LogNormal("scale")
    pm.Weibull("waits", shape, scale, observed=np.random.default_rng(0).weibull(1.5, 38))
    pm.sample(chains=4, nuts_sampler="nutpie", progressbar=False)
"""


def _run(*words, **environment):
    """Return how long a fresh Python takes, and what it prints."""
    start, command = time.perf_counter(), [sys.executable, *map(str, words)]
    ran = subprocess.run(
        command, env=os.environ | environment, check=True, capture_output=True, text=True
    )
    return time.perf_counter() - start, ran.stdout


def _logs():
    if (times := Path(os.environ.get("POINTGAP_DATA", ""), "frb121102_toa.txt")).exists():
        log = times.with_name("frb121102_windows.txt")
        yield "17 radio bursts in 77 windows", pg.read_events(times, windows=log)
    times = np.cumsum(0.02 * np.random.default_rng(0).weibull(0.36, 20000))
    windows = [(0.99727 * day, 0.99727 * day + 0.0087) for day in range(600)]
    seen = times[(times % 0.99727 < 0.0087) & (times < 598)]
    yield "600 daily windows of 12 minutes", pg.Events(seen, windows=windows)


def many_windows():
    """Time a Weibull fit with its number missed, beside the same of the paper's example."""
    paper, process = pg.datasets.erlang_example(), pg.Renewal("weibull")
    (example,) = seconds(lambda: pg.fit(paper, process, **QUIET).missed())
    for name, events in _logs():
        start = time.perf_counter()
        pg.fit(events, process, **QUIET).missed()
        ours = time.perf_counter() - start
        report(name, f"{ours:.1f} s", f"{example:.1f} s", f"{ours / example:.1f}× the time", "")


def results_of_a_fit():
    """Time `missed` and `plot` beside the fit."""
    events, process = pg.datasets.erlang_example(), pg.Renewal("weibull")
    fit = pg.fit(events, process, **QUIET)
    fitting, both, plotting = seconds(
        lambda: pg.fit(events, process, **QUIET),
        lambda: pg.fit(events, process, **QUIET).missed(),
        lambda: fit.plot(Figure().subplots()),
    )
    for name, ours in {"missed": both - fitting, "plot": plotting}.items():
        ratio = f"{ours / fitting:.2f} of the fit"
        report(f"A renewal fit's {name}", f"{ours:.2f} s", f"{fitting:.2f} s", ratio, 1)


def first_run(scratch):
    """Time the first answer with all caches empty, beside a plain PyMC model under nutpie."""
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(pg.__file__).parent, scratch / "pointgap", ignore=ignored)
    cold = {"PYTHONPATH": str(scratch), "PYTENSOR_FLAGS": f"base_compiledir={scratch / 'tensor'}"}
    cold["NUMBA_CACHE_DIR"] = str(scratch / "numba")
    theirs, ours = (_run("-c", code, **cold)[0] for code in (_PLAIN_MODEL, _EXAMPLE))
    ratio = f"{ours / theirs:.1f}× the time"
    report("First renewal answer", f"{ours:.0f} s", f"{theirs:.0f} s", ratio, 2)


def command_line(scratch):
    """Time `pointgap fill --out` on 200 days, beside importing PyMC."""
    calls = pg.datasets.simulated_calls().to_series()["2001-06-01":][:200]
    calls.rename("calls").rename_axis("date").to_csv(scratch / "calls.csv")
    fill = ["fill", scratch / "calls.csv", "--out", scratch, "--force", "--no-backtest"]
    ours, theirs = (
        min(_run(*words)[0] for _ in range(2))
        for words in (["-m", "pointgap", *fill], ["-c", "import pymc"])
    )
    ratio = f"{ours / theirs:.1f}× the time"
    report("pointgap fill --out on 200 days", f"{ours:.0f} s", f"{theirs:.1f} s", ratio, 2)


if __name__ == "__main__":
    results_of_a_fit()
    many_windows()
    with tempfile.TemporaryDirectory() as folder:
        command_line(Path(folder))
        first_run(Path(folder))
