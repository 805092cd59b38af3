"""The filter as a C function, which compiled PyMC models call by name."""

from functools import cache
from typing import Any

import numba
from numba import carray, types

from pointgap.models.compiled import versioned
from pointgap.models.cox.likelihood import log_kernel
from pointgap.models.ops import linked

_FILTER = types.float64(
    *[types.CPointer(types.float64)] * 4, *[types.int64] * 2, *[types.float64] * 2
)


def _filter(
    counts: Any,
    log_means: Any,
    steps: Any,
    slopes: Any,
    size: int,
    slope_count: int,
    sigma2: float,
    beta: float,
) -> float:
    return log_kernel(
        carray(counts, size),
        carray(log_means, size),
        carray(steps, size),
        sigma2,
        beta,
        carray(slopes, slope_count),
    )


@cache
def _compiled_filter() -> Any:
    return numba.cfunc(_FILTER, cache=True)(versioned(_filter))


@cache
def external_filter() -> Any:
    """Return `log_kernel` on pointers, in the form that numba code can call."""
    return linked("pointgap_cox_filter", _compiled_filter().address, _FILTER)
