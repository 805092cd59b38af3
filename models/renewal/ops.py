"""The renewal likelihood as PyTensor ops: a tabulated log density in, a term per stretch out."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.gradient import DisconnectedType, disconnected_type, grad_not_implemented

from pointgap.models.compiled import any_bool
from pointgap.models.ops import KernelOp
from pointgap.models.renewal import native
from pointgap.models.renewal.layout import GAP_COUNT, LENGTH, OPEN_END, OPEN_START, ROUNDING
from pointgap.models.renewal.solver.tabulated_law import panels_around, refined
from pointgap.models.table import nodes_of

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


class Completed(KernelOp):
    """(padded times, origins, stretches, repeats) to the stretches cut at the hidden points.

    Gives (stretches, repeats, the row that each came from). The `origins` are the times at which
    the stretches with gaps begin.
    """

    output_ndims = (2, 1, 1)

    def implementation(self) -> Callable[..., Any]:
        def complete(padded: Any, origins: Any, stretches: Any, repeats: Any) -> Any:
            size = len(stretches) + len(padded)
            rows, weights, parents = (
                np.zeros((size, stretches.shape[1])),
                np.empty(size),
                np.empty(size),
            )
            count, n, cut = 0, 0, 0
            for parent in range(len(stretches)):
                first, origin, done = count, 0.0, 0.0
                if stretches[parent, GAP_COUNT] > 0:
                    origin = done = origins[cut]
                    cut += 1
                    while padded[n] > 0 and padded[n] - origin < stretches[parent, LENGTH]:
                        rows[count, LENGTH], done = padded[n] - done, padded[n]
                        count, n = count + 1, n + 1
                rows[count, LENGTH] = stretches[parent, LENGTH] - (done - origin)
                rows[first, OPEN_START] = stretches[parent, OPEN_START]
                rows[count, OPEN_END] = stretches[parent, OPEN_END]
                rows[count, ROUNDING] = stretches[parent, ROUNDING]
                count += 1
                for row in range(first, count):
                    weights[row], parents[row] = repeats[parent], parent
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
        solve, report, tolerance = native.solver(), native.reporter(), self.tolerance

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
        solve, tolerance = native.solver(), self.tolerance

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
