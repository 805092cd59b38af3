"""Work side by side: in as many threads as `cores` allows, or as tasks on an executor.

No thread outlasts an interrupt, and no task's failure costs another its result.
"""

import os
import threading
import warnings
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Future,
    ThreadPoolExecutor,
    as_completed,
)
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import Any

from pointgap.models.interrupts import delegating
from pointgap.observations.errors import DataError

_lock, _blas_limits = threading.Lock(), list[Any]()


@cache
def usable_cores() -> int:
    """Return how many cores this process may use, which in a container is fewer than there are."""
    import loky

    return int(loky.cpu_count())


def in_threads[A, T](
    function: Callable[[A], T], items: Iterable[A], cores: int | None
) -> Iterator[T]:
    """Yield the function of each item in order, working only a few items ahead."""
    threads, pending = cores or usable_cores(), deque[Future[T]]()
    pool = ThreadPoolExecutor(threads)
    try:
        with delegating() as run:
            for item in items:
                pending.append(pool.submit(run, function, item))
                if len(pending) > 2 * threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        pool.shutdown()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@contextmanager
def limiting_blas(cores: int | None) -> Iterator[None]:
    """If `cores` is given, let linear algebra start no threads beside ours.

    The limit is the whole process's, so only the last of several threads to leave lifts it.
    """
    if cores is None:
        yield
        return
    from threadpoolctl import threadpool_limits

    with _lock:
        _blas_limits.append(_blas_limits[0] if _blas_limits else threadpool_limits(1))
    try:
        yield
    finally:
        with _lock:
            limit = _blas_limits.pop()
            if not _blas_limits:
                limit.restore_original_limits()


type Outcome = tuple[Any, Any, BaseException | None]
"""A task's key, its result, and its error."""
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def as_executor(executor: Any) -> Any:
    """Return a `concurrent.futures` executor for one of those, or for a Dask client."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if executor is not None and not hasattr(executor, "submit"):
        raise DataError(
            "executor must be a Dask Client or a concurrent.futures executor, not "
            f"{executor!r:.60}."
        )
    return executor


def _is_lost(error: BaseException | None) -> bool:
    """Say whether the task never ended, since its worker died."""
    return (
        isinstance(error, BrokenExecutor | CancelledError) or type(error).__name__ == "KilledWorker"
    )


def _attempt(
    executor: Any, function: Callable[..., Any], tasks: Mapping[Hashable, Any]
) -> Iterator[Outcome]:
    futures = {}
    try:
        for key, arguments in tasks.items():
            try:
                futures[executor.submit(function, *arguments)] = key
            except BrokenExecutor as error:
                yield key, None, error
        for future in as_completed(futures):
            try:
                outcome = futures[future], future.result(), None
            except (Exception, CancelledError) as error:
                yield futures[future], None, error
            else:
                yield outcome
    finally:
        for future in futures:
            future.cancel()


def run_all(
    function: Callable[..., Any], tasks: Mapping[Any, Any], executor: Any, cores: int | None = None
) -> Iterator[Outcome]:
    """Yield the outcome of `function(*arguments)` for each task, as it ends.

    With no executor they run in up to `cores` local processes, which need no guard in the user's
    script. A worker that dies takes other tasks with it. Those run again, the first few each on its
    own, and only a task that is lost while alone has failed.
    """
    import loky

    executor, pending, workers = (
        as_executor(executor),
        dict(tasks),
        min(cores or usable_cores(), len(tasks)),
    )
    with ExitStack() as stack:

        def local() -> Any:
            pool = loky.ProcessPoolExecutor(workers, env=_ONE_THREAD | dict(os.environ))
            stack.callback(pool.shutdown, kill_workers=True)
            return pool

        if executor is not None:
            # Libraries use catch_warnings, and two that overlap on threads leave the wrong filters
            # or hook in place. This one ends after them all, and puts the program's own back.
            stack.enter_context(warnings.catch_warnings())
        if isinstance(executor, ThreadPoolExecutor):
            function = partial(stack.enter_context(delegating()), function)
        suspects = 0
        while pending:
            batch = dict(list(pending.items())[: 1 if suspects else None])
            executor, suspects, is_broken = executor or local(), max(suspects - 1, 0), False
            for key, result, error in _attempt(executor, function, batch):
                is_broken |= isinstance(error, BrokenExecutor)
                if _is_lost(error) and len(batch) > 1:
                    suspects = 2 * workers
                    continue
                del pending[key]
                yield key, result, error
            executor = None if is_broken else executor
