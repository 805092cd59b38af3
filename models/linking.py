"""Optimise a tree of kernels once, at its root, by private names of numba. See internals.py.

numba optimises each function and makes machine code for it, together with everything it calls, so
the leaves of a tree ten deep are compiled ten times. Here a kernel that another calls is a *part*:
it is typed and lowered, but only the kernel that Python calls is fully optimised, and kept on disk.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, Flags
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

_is_inside_kernel = ContextVar("is_inside_kernel", default=False)
_DEFAULT_FLAGS = Flags().values()


class _Unoptimised(JITCodeLibrary):
    """Code to be linked into other code, and never run as it is.

    The cheap passes over single functions stay: without them reference counts are not pruned.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    @property
    def codegen(self) -> "_Unoptimised":
        return self

    def set_env(self, name: str, environment: Any) -> None:
        """Do nothing: without machine code there is no address to write to."""


class _Flags(Flags):
    def values(self) -> dict[str, Any]:
        """Return the same, faster: numba compares flags for each call that it types.

        Those of a part pass for a root's, or `np.empty` and its like would be compiled for each.
        """
        return dict(_DEFAULT_FLAGS, **self._values) | {"no_cpython_wrapper": False}


class _PartCompiler(Compiler):
    def __init__(self, typing: Any, target: Any, library: None, *others: Any) -> None:
        super().__init__(typing, target, _Unoptimised(target.codegen(), "part"), *others)
        self.state.flags = _Flags(self.state.flags)


@contextmanager
def _without_full_collections() -> Iterator[None]:
    """Each would go through all that has been compiled so far, and free next to nothing."""
    with global_compiler_lock:
        young, middle, old = gc.get_threshold()
        gc.set_threshold(young, middle, 2**30)
        try:
            yield
        finally:
            gc.set_threshold(young, middle, old)


class LinkedKernel(CPUDispatcher):
    """A compiled function that is a part wherever a kernel calls it."""

    @cached_property
    def _part(self) -> Any:
        options = self.targetoptions | {"no_cpython_wrapper": True}
        return CPUDispatcher(self.py_func, self.locals, options, _PartCompiler)

    @property
    def _numba_type_(self) -> Any:
        # Other callers are compiled in every process, and are quicker with what is on disk.
        return numba.types.Dispatcher(self._part if _is_inside_kernel.get() else self)

    def compile(self, signature: Any) -> Any:
        token = _is_inside_kernel.set(True)
        try:
            with _without_full_collections():
                return super().compile(signature)
        finally:
            _is_inside_kernel.reset(token)
