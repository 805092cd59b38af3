"""`cores=` bounds the threads, and an interrupt ends their work."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pymc as pm
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pointgap as pg
from pointgap.inference import parallel
from pointgap.inference.renewal.predictions import RenewalPredictions
from pointgap.inference.sampling import nuts
from pointgap.inference.sampling.sampler import Settings
from pointgap.models.interrupts import checkpoint, interruptibly, is_stopped
from pointgap.models.renewal import likelihood
from pointgap.models.renewal.likelihood import RenewalLikelihood

EVENTS = pg.datasets.erlang_example()
PATIENCE = 60  # Seconds. Nothing is timed: only a call that fails to stop waits this long.


@pytest.fixture(autouse=True)
def _hearing_ctrl_c():
    """A process started in the background ignores it."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def _ctrl_c():
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


def _blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.mark.parametrize("cores", [1, 3])
def test_cores_bounds_the_fit_and_what_follows_it(cores, monkeypatch):
    monkeypatch.setattr(parallel, "usable_cores", lambda: 16)
    idle, most, blas = threading.active_count(), [], set()

    def watched(method):
        def call(*arguments):
            most.append(threading.active_count() - idle)
            blas.update(_blas_threads() if len(most) % 50 == 1 else ())
            return method(*arguments)

        return call

    monkeypatch.setattr(RenewalLikelihood, "at_many", watched(RenewalLikelihood.at_many))
    monkeypatch.setattr(RenewalPredictions, "terms", watched(RenewalPredictions.terms))
    with threadpool_limits(2):
        fit = pg.fit(EVENTS, pg.Renewal("gamma"), cores=cores, seed=1, progressbar=False)
        fit.idata["log_likelihood"].load()
        assert (max(most), blas, _blas_threads()) == (cores, {1}, {2})


def test_cores_bounds_the_processes_of_many_fits(monkeypatch):
    sizes = []

    def pool(workers, env):
        sizes.append(workers)
        made = ThreadPoolExecutor(workers)
        made.shutdown = lambda kill_workers: ThreadPoolExecutor.shutdown(made)
        return made

    monkeypatch.setattr(parallel, "usable_cores", lambda: 16)
    monkeypatch.setattr("loky.ProcessPoolExecutor", pool)
    pg.fit_many(dict.fromkeys("abcd", EVENTS), pg.Renewal("exponential"), cores=2, seed=1)
    assert sizes == [2]


def test_the_main_thread_is_interrupted_inside_a_long_kernel():
    released, ended = threading.Event(), []

    def kernel():
        _ctrl_c()
        ended.append(released.wait(PATIENCE))

    with pytest.raises(KeyboardInterrupt):
        interruptibly(True, kernel)
    assert ended == []
    released.set()


@pytest.mark.parametrize("many", [False, True])
def test_after_ctrl_c_each_thread_ends_with_the_likelihood_it_is_in(many, monkeypatch):
    solve, workers, late, heard = likelihood.log_terms, set(), [], threading.Event()
    calls = iter(range(10**6))

    def counted(*arguments):
        call = next(calls)
        if call >= 500:
            workers.add(threading.current_thread())
            late.append(call)
            if call == 500:
                _ctrl_c()
            heard.wait(PATIENCE)
        return solve(*arguments)

    monkeypatch.setattr(likelihood, "log_terms", counted)
    with ThreadPoolExecutor(1) as pool:
        options = {"executor": pool, "cores": 2} if many else {"cores": 2}
        with pytest.raises(KeyboardInterrupt):
            (pg.fit_many if many else pg.fit)(
                {1: EVENTS} if many else EVENTS, pg.Renewal("gamma"), **options
            )
        assert not heard.is_set()
        heard.set()
    for worker in workers:
        worker.join(PATIENCE)
    assert 1 <= len(late) <= 2


def test_ctrl_c_ends_nuts_within_a_draw():
    calls = []

    def density(point):
        calls.append(is_stopped())
        if len(calls) == 200:
            _ctrl_c()
        return -point @ point / 2, -point

    settings = Settings(10**6, 100, 2, 2, None, 1)
    with pytest.raises(KeyboardInterrupt):
        nuts.run(density, lambda rng: rng.normal(size=3), settings, lambda share: None)
    assert sum(calls) <= 2
    checkpoint()


@pytest.mark.slow
@pytest.mark.parametrize("at", [50, 700])
def test_ctrl_c_is_not_swallowed_by_pymc(at, monkeypatch):
    step, calls, handler = pm.Metropolis.step, [], signal.getsignal(signal.SIGINT)

    def counted(*arguments):
        calls.append(None)
        if len(calls) == at:
            _ctrl_c()
        return step(*arguments)

    monkeypatch.setattr(pm.Metropolis, "step", counted)
    process = pg.Renewal("gamma", shape=pm.DiscreteUniform.dist(1, 6), rate=40)
    with pytest.raises(KeyboardInterrupt):
        pg.fit(EVENTS, process, tune=100, draws=400, cores=1, seed=1)
    assert (len(calls), signal.getsignal(signal.SIGINT)) == (at, handler)
