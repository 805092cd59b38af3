import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import pointgap as pg
from pointgap.inference.parallel import run_all

from support import with_spread

GAMMA = pg.Renewal("gamma")
RECORDS = {
    name: pg.simulate(with_spread("gamma", 0.7), (0, 60), seed=seed).hide(20, 30)
    for seed, name in enumerate(["a", "../b", 3])
}


def _dying():
    """Made here, so that it is sent whole to workers that cannot import this file."""

    def task(number):
        if number == 2:
            os._exit(1)
        return 10 // number

    return task


def _assert_only_the_guilty_fail(executor):
    outcomes = {
        key: (result, error)
        for key, result, error in run_all(_dying(), {n: (n,) for n in range(7)}, executor)
    }
    assert {n: result for n, (result, error) in outcomes.items() if error is None} == {
        1: 10,
        3: 3,
        4: 2,
        5: 2,
        6: 1,
    }
    assert isinstance(outcomes[0][1], ZeroDivisionError)
    assert outcomes[2][1] is not None


def test_a_worker_that_dies_costs_no_other_task_its_result():
    _assert_only_the_guilty_fail(None)


@pytest.fixture(scope="module")
def in_turn():
    with ThreadPoolExecutor(1) as executor:
        return pg.fit_many(RECORDS, GAMMA, executor=executor, seed=1)


def _assert_same(fits, others):
    """Code that was just compiled may differ in the last digit from that loaded from disk."""
    for name, fit in fits.items():
        np.testing.assert_allclose(
            fit.idata["posterior"]["rate"], others[name].idata["posterior"]["rate"], rtol=1e-6
        )


@pytest.mark.slow
def test_local_processes_give_the_same_and_name_a_bad_series(in_turn):
    with pytest.warns(pg.PointgapWarning, match="1 of the 3 series could not be fitted.*'counts'"):
        fits = pg.fit_many(
            {"counts": pg.Counts([1, 2]), "a": RECORDS["a"], 3: RECORDS[3]}, GAMMA, seed=1
        )
    assert (list(fits), type(fits.errors["counts"])) == (["a", 3], pg.DataError)
    _assert_same(fits, in_turn)
    assert fits.summary().loc[3].equals(fits[3].summary())
    assert fits.missed().index.names == ["series", "gap"]
    assert "failed: Renewal needs" in repr(fits)


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_dask_cluster_gives_the_same_and_survives_a_death(in_turn):
    from distributed import Client, LocalCluster

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": None,
    }
    with (
        LocalCluster(
            **options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "allowed_failures": 0}
        ) as cluster,
        Client(cluster) as client,
    ):
        _assert_same(pg.fit_many(RECORDS, GAMMA, executor=client, seed=1), in_turn)
        arguments = {"data": RECORDS["a"], "process": with_spread("gamma", 0.7), "seed": 1}
        pd.testing.assert_frame_equal(
            pg.backtest(**arguments, executor=client), pg.backtest(**arguments)
        )
        _assert_only_the_guilty_fail(client)


@pytest.mark.slow
def test_a_rerun_fits_only_what_is_missing_damaged_or_changed(tmp_path, in_turn):
    class Counting(ThreadPoolExecutor):
        submitted = 0

        def submit(self, *arguments):
            self.submitted += 1
            return super().submit(*arguments)

    def rerun(records):
        with Counting(1) as executor:
            return pg.fit_many(
                records, GAMMA, executor=executor, out=tmp_path / "fits", seed=1
            ), executor.submitted

    two = {name: RECORDS[name] for name in ("a", "../b")}
    assert rerun(two)[1] == 2
    assert [path.name[:2] for path in sorted(tmp_path.rglob("*.nc"))] == ["_b", "a-"]
    fits, submitted = rerun(two)
    assert submitted == 0
    _assert_same(fits, in_turn)
    next(tmp_path.rglob("a-*.nc")).write_bytes(b"")
    assert rerun(two | {"../b": RECORDS["../b"].hide(40, 41)})[1] == 2


def test_a_series_own_warnings_come_with_its_name():
    with (
        ThreadPoolExecutor(1) as executor,
        pytest.warns(pg.PointgapWarning, match="had warnings.*'a': The sampler"),
    ):
        fits = pg.fit_many({"a": RECORDS["a"]}, GAMMA, executor=executor, draws=20, seed=1)
    assert np.size(fits["a"].idata["posterior"]["rate"]) == 80
    assert list(fits.warnings) == ["a"]
