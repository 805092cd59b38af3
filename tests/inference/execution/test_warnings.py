"""A warning belongs to its own fit, whatever runs beside it."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Client

import pointgap as pg
from pointgap.inference.parallel import in_threads, run_all
from pointgap.observations.errors import holding_warnings, noting_warnings, warn

POISSON = pg.Renewal("exponential")
RECORDS = {"one event": pg.Events([1.0], windows=[(0, 5)], span=(0, 6))} | {
    seed: pg.simulate(pg.Renewal("exponential", rate=1), (0, 200), seed=seed).hide(50, 60)
    for seed in (1, 2, 3)
}


def _dask_threads():
    options = {"n_workers": 1, "threads_per_worker": 4, "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    return Client(processes=False, protocol="tcp", host="127.0.0.1", **options)


@pytest.mark.parametrize(
    "executor", [lambda: ThreadPoolExecutor(4), pytest.param(_dask_threads, marks=pytest.mark.slow)]
)
def test_each_series_keeps_its_own_and_the_programs_later_ones_show(executor):
    with warnings.catch_warnings(record=True) as said, executor() as pool:
        warnings.simplefilter("always", UserWarning)
        fits = pg.fit_many(RECORDS, POISSON, executor=pool, seed=1)
        pg.backtest(RECORDS[1], POISSON, executor=pool, seed=1)
        warnings.warn("the program's own", stacklevel=1)
    assert list(fits.warnings) == ["one event"]
    assert [str(each.message)[:17] for each in said] == ["1 of the 4 series", "the program's own"]


@pytest.mark.parametrize("record", [True, False])
def test_tasks_whose_catch_warnings_overlap_leave_the_programs_warnings_on(record):
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def first():
        with warnings.catch_warnings(record=record, action=None if record else "ignore"):
            first_in.set()
            second_in.wait()
        first_out.set()

    def second():
        first_in.wait()
        with warnings.catch_warnings():
            second_in.set()
            first_out.wait()

    with pytest.warns(UserWarning, match="the program's own"), ThreadPoolExecutor(2) as pool:  # noqa: PT031
        list(run_all(lambda task: task(), {1: (first,), 2: (second,)}, pool))
        warnings.warn("the program's own", stacklevel=1)


def test_what_one_thread_holds_back_another_still_says():
    inside, done = threading.Event(), threading.Event()

    def hold():
        with holding_warnings() as held:
            inside.set()
            done.wait()
            warn("held")
        return held

    with ThreadPoolExecutor(1) as pool:
        held = pool.submit(hold)
        inside.wait()
        with pytest.warns(pg.PointgapWarning, match="said"):
            warn("said")
        done.set()
    assert held.result() == ["held"]


def test_a_fits_own_threads_warn_in_its_name():
    with holding_warnings() as outer, noting_warnings() as inner:
        list(in_threads(warn, ["a", "b"], cores=2))
    assert sorted(outer) == sorted(inner) == ["a", "b"]
