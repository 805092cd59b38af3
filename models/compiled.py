"""The one way our hot loops are compiled."""

import ast
import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import cast

import numba
import numpy as np

# numba compiles a kernel anew, with all it calls, for each literal it is passed. Not for these.
any_int = cast(Callable[[int], int], np.int64)
any_bool = cast(Callable[[bool], bool], np.bool_)


@cache
def source_hash(module: str) -> str:
    """Return a hash of a loaded module's source, and of all of ours that it imports at its top."""
    source = Path(str(sys.modules[module].__file__)).read_bytes()
    digest = hashlib.sha256(source)
    for node in ast.parse(source).body:
        if isinstance(node, ast.ImportFrom) and str(node.module).startswith("pointgap."):
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                digest.update(source_hash(inner if inner in sys.modules else node.module).encode())
    return digest.hexdigest()[:12]


def versioned[F: Callable[..., object]](function: F) -> F:
    """Give `function` a cache of its own for each version of the code that it may call.

    numba renews a cached function only when its own file changes. After an upgrade it would go on
    running the old form of a kernel from another file.
    """
    function.__qualname__ += f"_{source_hash(function.__module__)}"
    return function


def _compile[F: Callable[..., object]](function: F, freedoms: set[str], **options: bool) -> F:
    compiler = numba.njit(
        cache=True,
        nogil=True,
        error_model="numpy",
        fastmath=freedoms,
        no_cfunc_wrapper=True,
        **options,
    )
    return cast(F, compiler(versioned(function)))


def kernel[F: Callable[..., object]](function: F) -> F:
    """Compile `function` with numba, cached on disk; division by zero gives inf or NaN."""
    return _compile(function, {"contract"})


def summing_kernel[F: Callable[..., object]](function: F) -> F:
    """Compile as `kernel` does, but let sums be reordered, so that they run in vector registers."""
    return _compile(function, {"contract", "reassoc"})


def inlined_kernel[F: Callable[..., object]](function: F) -> F:
    """Compile as `kernel` does, into each caller: for what is called too often to pay for."""
    return _compile(function, {"contract"}, forceinline=True)


def borrowing_kernel[F: Callable[..., object]](function: F) -> F:
    """Compile as `inlined_kernel` does, for code that makes no array and counts no references.

    Counting those of the arrays in a tuple costs more than a move of a sampler does.
    """
    return _compile(function, {"contract"}, forceinline=True, _nrt=False)
