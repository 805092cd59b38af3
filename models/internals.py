"""The ways in to private names of numba and PyTensor, each with a plain way to fall back on.

So a new release of either may cost speed, but needs no bound on its version.
benchmarks/tricks.py measures what each is worth.
"""

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

LINKS_KERNELS = (0, 65) <= numba.version_info.short <= (0, 68)
"""numba is a release on which linking.py has been tested."""


class _ForgivingCache:
    """One kernel's files on disk. numba's own cache raises if they are damaged or have no room."""

    def __init__(self, strict: Any, on_no_room: Callable[[], None]) -> None:
        self._strict, self._on_no_room = strict, on_no_room

    def __getattr__(self, name: str) -> Any:
        return getattr(self._strict, name)

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return self._strict.load_overload(*arguments)
        except Exception:  # A damaged pickle may raise anything.
            with suppress(OSError):
                self._strict.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            self._strict.save_overload(*arguments)
        except Exception:  # Also if a damaged index could not be replaced.
            self._on_no_room()


def njit(
    function: Callable[..., Any],
    *,
    cache: bool,
    on_no_room: Callable[[], None] = lambda: None,
    **options: Any,
) -> Any:
    """Compile as `numba.njit` does. The function must not call itself."""
    if numba.config.DISABLE_JIT:
        return function
    if LINKS_KERNELS:
        from pointgap.models.linking import LinkedKernel

        dispatcher = LinkedKernel(function, targetoptions=options | {"nopython": True})
        if cache:
            dispatcher.enable_caching()
    else:
        dispatcher = numba.njit(function, cache=cache, **options)
    if cache and hasattr(strict := getattr(dispatcher, "_cache", None), "load_overload"):
        dispatcher._cache = _ForgivingCache(strict, on_no_room)  # noqa: SLF001
    return dispatcher


def for_threads(function: Any) -> Callable[..., Any]:
    """Return a PyTensor function, compiled in NUMBA mode, in a form that threads may share.

    The numba function inside holds no state and needs no GIL, so that chains run side by side.
    """
    if (inner := getattr(function.vm, "jit_fn", None)) is not None:
        return numba.njit(lambda *inputs: inner(*inputs), nogil=True)  # type: ignore[no-any-return]
    lock = threading.Lock()

    def in_turn(*inputs: Any) -> Any:
        with lock:
            return function(*inputs)

    return in_turn
