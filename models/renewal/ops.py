"""The renewal likelihood as PyTensor ops: a tabulated log density in, a term per stretch out.

The solver and its warning are C functions, which compiled PyMC models call by name.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from numba import carray, types
from pytensor.gradient import DisconnectedType, disconnected_type, grad_not_implemented

from pointgap.models.compiled import any_bool, c_function
from pointgap.models.ops import KernelOp, linked
from pointgap.models.renewal.layout import GAP_COUNT, LENGTH, OPEN_END, OPEN_START, ROUNDING
from pointgap.models.renewal.likelihood import warn_if_unresolved
from pointgap.models.renewal.solver.tabulated_law import panels_around, refined
from pointgap.models.renewal.solver.terms import TOLERANCE, log_terms
from pointgap.models.renewal.time_change import assembled, differences_of
from pointgap.models.table import POINTS, nodes_of

_ARRAY = types.CPointer(types.float64)
_SOLVE = types.float64(*[_ARRAY] * 9, *[types.int64] * 4, types.float64)


def _solve(
    panels: Any,
    values: Any,
    stretches: Any,
    gaps: Any,
    weights: Any,
    log_levels: Any,
    terms: Any,
    of_values: Any,
    of_levels: Any,
    panel_count: int,
    stretch_count: int,
    gap_count: int,
    level_count: int,
    tolerance: float,
) -> float:
    return log_terms(
        carray(panels, (panel_count, 2)),
        carray(values, (panel_count, POINTS)),
        carray(stretches, (stretch_count, 6)),
        carray(gaps, (gap_count, 2)),
        carray(weights, (stretch_count,)),
        carray(log_levels, (level_count,)),
        tolerance,
        carray(terms, (stretch_count,)),
        carray(of_values, (panel_count, POINTS)),
        carray(of_levels, (level_count,)),
    )


def _report(error: float, tolerance: float) -> None:
    # Rounded up, so that Python shows the repeats of a whole run only a few times.
    rounded = next((size for size in (1e-4, 1e-2) if error <= size), 1.0)
    warn_if_unresolved(rounded, "in the PyMC model", tolerance)


_REPORT = ctypes.CFUNCTYPE(None, ctypes.c_double, ctypes.c_double)(_report)


@cache
def _linked_report() -> Any:
    """Return a numba-callable (error, tolerance) that issues the warning."""
    address = ctypes.cast(_REPORT, ctypes.c_void_p).value or 0
    return linked("pointgap_renewal_report", address, types.void(types.float64, types.float64))


@cache
def _compiled_solve() -> Any:
    return c_function(_solve, _SOLVE)


@cache
def linked_solver() -> Any:
    """Return `log_terms` for numba code, giving (terms, of_values, of_levels, error)."""
    external = linked("pointgap_renewal_terms", _compiled_solve().address, _SOLVE)

    def solve(
        panels: Any,
        values: Any,
        stretches: Any,
        gaps: Any,
        weights: Any,
        log_levels: Any,
        tolerance: float,
    ) -> Any:
        # An exception cannot cross a C call: should there be one, the terms stay NaN.
        terms = np.full(len(stretches), np.nan)
        of_values = np.zeros(values.shape)
        of_levels = np.zeros(len(log_levels))
        error = external(
            np.ascontiguousarray(panels).ctypes,
            np.ascontiguousarray(values).ctypes,
            np.ascontiguousarray(stretches).ctypes,
            np.ascontiguousarray(gaps).ctypes,
            np.ascontiguousarray(weights).ctypes,
            np.ascontiguousarray(log_levels).ctypes,
            terms.ctypes,
            of_values.ctypes,
            of_levels.ctypes,
            len(panels),
            len(stretches),
            len(gaps),
            len(log_levels),
            tolerance,
        )
        return terms, of_values, of_levels, error

    return numba.njit(solve)


_VALUES, _LEVELS = 1, 5  # The inputs with a gradient.
_NO_HESSIAN = "The renewal likelihood has no second derivative; pg.estimate gives standard errors."


class PanelsAround(KernelOp):
    """(centre, spread, steepness) to (panels, nodes), for a law of known form."""

    output_ndims = (2, 2)

    def implementation(self) -> Callable[..., Any]:
        def around(centre: Any, spread: Any, steepness: Any) -> Any:
            panels = panels_around(centre.item(), spread.item(), steepness.item())
            return panels, nodes_of(panels)

        return around


class RefinedPanels(KernelOp):
    """(panels, values) to finer (panels, nodes), for a law known only by its values."""

    __props__ = ("last_round",)
    output_ndims = (2, 2)

    def __init__(self, last_round: bool) -> None:
        self.last_round = last_round

    def implementation(self) -> Callable[..., Any]:
        last_round = self.last_round

        def refine(panels: Any, values: Any) -> Any:
            finer = refined(panels.copy(), values.copy(), any_bool(last_round))
            return finer, nodes_of(finer)

        return refine


class CompletedStretches(KernelOp):
    """(padded times, origins, stretches, repeats) to the stretches cut at the hidden points.

    Gives (stretches, repeats, the row that each came from). The `origins` are the times at which
    the stretches with gaps begin.
    """

    output_ndims = (2, 1, 1)

    def implementation(self) -> Callable[..., Any]:
        def complete(padded: Any, origins: Any, stretches: Any, repeats: Any) -> Any:
            size = len(stretches) + len(padded)
            rows = np.zeros((size, stretches.shape[1]))
            weights = np.empty(size)
            parents = np.empty(size)
            count, n, cut = 0, 0, 0
            for parent in range(len(stretches)):
                first = count
                origin = 0.0
                done = 0.0
                if stretches[parent, GAP_COUNT] > 0:
                    origin = done = origins[cut]
                    cut += 1
                    while padded[n] > 0 and padded[n] - origin < stretches[parent, LENGTH]:
                        rows[count, LENGTH] = padded[n] - done
                        done = padded[n]
                        count, n = count + 1, n + 1
                rows[count, LENGTH] = stretches[parent, LENGTH] - (done - origin)
                rows[first, OPEN_START] = stretches[parent, OPEN_START]
                rows[count, OPEN_END] = stretches[parent, OPEN_END]
                rows[count, ROUNDING] = stretches[parent, ROUNDING]
                count += 1
                for row in range(first, count):
                    weights[row] = repeats[parent]
                    parents[row] = parent
            return rows[:count], weights[:count], parents[:count]

        return complete


class _SolverOp(KernelOp):
    __props__ = ("tolerance",)

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance


class LogTerms(_SolverOp):
    """The inputs of `log_terms` and a margin, to (terms, gradient of their sum, those by level).

    It warns when it misses its tolerance, unless the sum of the terms is under -margin: samplers
    pass through such hopeless values in warm-up, and do not stay.
    """

    output_ndims = (1, 2, 1)

    def implementation(self) -> Callable[..., Any]:
        solve = linked_solver()
        report = _linked_report()
        tolerance = self.tolerance

        def log_terms(
            panels: Any,
            values: Any,
            stretches: Any,
            gaps: Any,
            repeats: Any,
            log_levels: Any,
            margin: Any,
        ) -> Any:
            terms, of_values, of_levels, error = solve(
                panels, values, stretches, gaps, repeats, log_levels, tolerance
            )
            if error > tolerance:
                total = margin.item()
                for row in range(len(terms)):
                    total += repeats[row] * terms[row]
                if total > 0:
                    report(error, tolerance)
            return terms, of_values, of_levels

        return log_terms

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[place in (_VALUES, _LEVELS)] * 3 for place in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        gradients = [disconnected_type() for _ in inputs]
        if all(isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            gradients[_VALUES] = LogTermsPullback(self.tolerance)(
                *inputs[:6], outputs[1], cotangents[0]
            )
            gradients[_LEVELS] = cotangents[0][: outputs[2].size] * outputs[2]
        else:
            for place in (_VALUES, _LEVELS):
                gradients[place] = grad_not_implemented(self, place, inputs[place], _NO_HESSIAN)
        return gradients


class LogTermsPullback(_SolverOp):
    """The gradient of any weighted sum of the terms. That of the plain sum is known already."""

    output_ndims = (2,)

    def implementation(self) -> Callable[..., Any]:
        solve = linked_solver()
        tolerance = self.tolerance

        def pullback(
            panels: Any,
            values: Any,
            stretches: Any,
            gaps: Any,
            repeats: Any,
            log_levels: Any,
            of_sum: Any,
            weights: Any,
        ) -> Any:
            for row in range(len(weights)):
                if weights[row] != repeats[row]:
                    return solve(panels, values, stretches, gaps, weights, log_levels, tolerance)[1]
            return of_sum.copy()

        return pullback

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[place == _VALUES] for place in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        # Left disconnected, a Hessian would silently lack the gaps' part.
        gradients = [disconnected_type() for _ in inputs]
        gradients[_VALUES] = grad_not_implemented(self, _VALUES, inputs[_VALUES], _NO_HESSIAN)
        return gradients


class AssembledStretches(KernelOp):
    """(template, segments, steps) to the solver's (stretches, gaps), with no gradient."""

    output_ndims = (2, 2)

    def implementation(self) -> Callable[..., Any]:
        def assemble(template: Any, segments: Any, steps: Any) -> Any:
            return assembled(template.copy(), segments.copy(), steps.copy())

        return assemble


class SegmentDerivatives(KernelOp):
    """(panels, values, template, segments, steps) to the terms' derivatives by the last two."""

    output_ndims = (1, 1)

    def implementation(self) -> Callable[..., Any]:
        solver = linked_solver()

        def solve(panels: Any, values: Any, stretches: Any, gaps: Any) -> Any:
            weights = np.zeros(len(stretches))
            return solver(panels, values, stretches, gaps, weights, weights[:0], TOLERANCE)[0]

        return differences_of(numba.njit(solve))


class ClockGradient(KernelOp):
    """The same inputs to a zero per stretch, which carries its term's gradient by the clock."""

    output_ndims = (1,)

    def implementation(self) -> Callable[..., Any]:
        def zeros(panels: Any, values: Any, template: Any, segments: Any, steps: Any) -> Any:
            return np.zeros(len(steps))

        return zeros

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[False]] * 3 + [[True]] * 2

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        by_segment, by_step = SegmentDerivatives()(*inputs)
        sizes = 2 * inputs[2][:, GAP_COUNT] + 1
        weights = pt.repeat(cotangents[0], sizes.astype("int64"))
        return [
            *(disconnected_type() for _ in range(3)),
            weights * by_segment,
            cotangents[0] * by_step,
        ]
