"""What each hand-made trick is worth, beside the plain way. One that is worth little should go.

A kernel is compiled with and without its trick in processes of their own, one after the other.
"""

import os
import subprocess
import sys
import tempfile
import time

import numba
import numpy as np
from timing import report, seconds

import pointgap as pg
from pointgap.observations.errors import holding_warnings


def filter_pass(is_plain):
    """Return the time of the Cox likelihood; plainly, with the C library's exponential."""
    from pointgap.models import elementary

    if is_plain:
        elementary.exp = numba.njit(lambda x: np.exp(min(max(x, -700.0), 700.0)), inline="always")
    from pointgap.models.cox.likelihood import log_kernel

    counts, ones = np.random.default_rng(1).poisson(8.0, 1000).astype(float), np.ones(1000)
    return seconds(lambda: log_kernel(counts, 2 * ones, ones, 0.2, 0.5, np.empty(0)))[0]


def first_likelihood(is_plain):
    """Return the time to compile the renewal solver; plainly, optimising each kernel in it."""
    from pointgap.models import internals

    if is_plain:
        internals.LINKS_KERNELS = False
    events, process = pg.datasets.erlang_example(), pg.Renewal("gamma", shape=2, rate=40)
    return _once(lambda: pg.loglik(events, process, progressbar=False))


def _in_a_process(work, is_plain):
    with tempfile.TemporaryDirectory() as folder:
        own = {"NUMBA_CACHE_DIR": folder}
        command = [sys.executable, __file__, work.__name__, str(int(is_plain))]
        return float(subprocess.check_output(command, env=os.environ | own))


def _once(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def linking():
    """Return the times to compile a caller of the Cox filter: by its C name, and directly."""
    from pointgap.models.cox.graph import external_filter
    from pointgap.models.cox.likelihood import log_kernel

    external, x = external_filter(), np.ones(3)
    numba.njit(lambda x: log_kernel(x, x, x, 1.0, 1.0, x[:0]) + 1)(x)
    by_name = numba.njit(lambda x: external(x.ctypes, x.ctypes, x.ctypes, x.ctypes, 3, 0, 1.0, 1.0))
    directly = numba.njit(lambda x: log_kernel(x, x, x, 1.0, 1.0, x[:0]))
    return _once(lambda: by_name(x)), _once(lambda: directly(x))


def second_model():
    """Return the times to fit a second record of a kind: compiled once, and by nutpie's own way."""
    import nutpie

    short = {"draws": 100, "tune": 100, "chains": 2, "seed": 1}
    process = pg.LogGaussianCox(weekday=False, sigma2=0.1, beta=1)
    first, second = (
        pg.datasets.simulated_calls().hide(day, day) for day in ("2001-08-05", "2001-08-09")
    )

    def ours(record):
        with holding_warnings():
            pg.fit(record, process, latent=True, progressbar=False, **short)

    def theirs(record):
        compiled = nutpie.compile_pymc_model(pg.build_model(record, process, latent=True))
        nutpie.sample(compiled, progress_bar=False, **short)

    ours(first), theirs(first)
    return _once(lambda: ours(second)), _once(lambda: theirs(second))


def side_by_side():
    """Return the times of a partially pooled fit: its chains free of the GIL, and in turn."""
    process, short = pg.Renewal("gamma", shape=2, rate=2), {"draws": 50, "tune": 100, "seed": 1}
    records = {n: pg.simulate(process, (0, 40), seed=n).hide(10, 15) for n in range(20)}

    def fit(cores):
        with holding_warnings():
            free = pg.Renewal("gamma")
            pg.fit(records, free, pooling="partial", cores=cores, progressbar=False, **short)

    return seconds(lambda: fit(None), lambda: fit(1), rounds=1)


def _row(trick, ours, plain):
    report(trick, f"{ours:.3g} s", f"{plain:.3g} s", f"{plain / ours:.1f}× as fast", "2×")


if __name__ == "__main__":
    if sys.argv[1:]:
        print(globals()[sys.argv[1]](bool(int(sys.argv[2]))))
    else:
        for trick, work in {
            "Own exponential": filter_pass,
            "Optimising a tree of kernels once": first_likelihood,
        }.items():
            _row(trick, *(_in_a_process(work, is_plain) for is_plain in (False, True)))
        _row("Linking the filter by name", *linking())
        _row("One compiled model for each kind", *second_model())
        _row(f"Chains of a PyMC model side by side, on {os.cpu_count()} cores", *side_by_side())
