"""The one way our hot loops are compiled."""

from collections.abc import Callable
from typing import Any, cast

import numba
import numpy as np

from pointgap.models.caches import cache_options, find_room_for_pytensor, forget, warn_of_no_cache
from pointgap.models.internals import njit

# numba compiles a kernel anew, with all it calls, for each literal it is passed. Not for these.
any_int = cast(Callable[[int], int], np.int64)
any_bool = cast(Callable[[bool], bool], np.bool_)


find_room_for_pytensor()


def _compile[F: Callable[..., object]](function: F, freedoms: set[str], **options: bool) -> F:
    compiled = njit(
        function,
        nogil=True,
        error_model="numpy",
        fastmath=freedoms,
        no_cfunc_wrapper=True,
        on_no_room=warn_of_no_cache,
        **cache_options(function),
        **options,
    )
    return cast(F, compiled)


def kernel[F: Callable[..., object]](function: F) -> F:
    """Compile `function` with numba, cached on disk; division by zero gives inf or NaN."""
    return _compile(function, {"contract"})


def summing_kernel[F: Callable[..., object]](function: F) -> F:
    """Compile as `kernel` does, but let sums be reordered, so that they run in vector registers."""
    return _compile(function, {"contract", "reassoc"})


def inlined_kernel[F: Callable[..., object]](function: F) -> F:
    """Compile as `kernel` does, into each caller: for what is called too often to pay for."""
    return _compile(function, {"contract"}, forceinline=True)


def c_function(function: Callable[..., object], signature: Any) -> Any:
    """Compile `function` now, to be called at its `.address`."""
    if cache_options(function)["cache"]:
        for _ in range(2):
            try:
                return numba.cfunc(signature, cache=True)(function)
            except Exception:  # Its files are damaged or have no room. Other errors recur below.
                forget(function)
        compiled = numba.cfunc(signature)(function)
        warn_of_no_cache()
        return compiled
    return numba.cfunc(signature)(function)
