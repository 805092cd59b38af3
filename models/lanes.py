"""Eight numbers at a time, for kernels whose loops are too short for the compiler to vectorise.

`Lanes` live in vector registers, on any processor: LLVM splits them to fit. They are read from and
written to the rows of matrices that are laid out as `zeros` are.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from pointgap.models.compiled import kernel
from pointgap.observations.arrays import Floats

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class Lanes(types.Type):
    """numba's type for them."""

    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, _VECTOR)


@kernel
def zeros(rows: int, columns: int) -> Floats:
    """Return a matrix that is at least so wide, and whose rows begin where cache lines do."""
    width = (columns + LANES - 1) // LANES * LANES
    room = np.zeros(rows * width + LANES)
    first = -(np.int64(room.ctypes.data) // 8) % LANES
    return room[first : first + rows * width].reshape((rows, width))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    matrix = context.make_array(signature.args[0])(context, builder, arguments[0])
    width = builder.extract_value(matrix.shape, 1)
    first = builder.gep(matrix.data, [builder.add(builder.mul(arguments[1], width), arguments[2])])
    return builder.bitcast(first, _VECTOR.as_pointer())


def _as_lanes(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _is_matrix(kind: Any) -> bool:
    return (kind.ndim, kind.layout, kind.dtype) == (2, "C", types.float64)


@intrinsic
def load(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Return matrix[row, column : column + LANES]."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return (Lanes()(matrix, types.intp, types.intp), build) if _is_matrix(matrix) else None


@intrinsic
def store(typing: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    """Set matrix[row, column : column + LANES]."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        builder.store(_as_lanes(builder, arguments[3]), address, align=8)

    signature = types.none(matrix, types.intp, types.intp, value)
    return (signature, build) if _is_matrix(matrix) else None


@intrinsic
def times(typing: Any, a: Any, b: Any) -> Any:
    """Return a · b in each lane. Either may be a single number."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fmul(*(_as_lanes(builder, each) for each in arguments))

    return Lanes()(a, b), build


@intrinsic
def plus_product(typing: Any, total: Any, a: Any, b: Any) -> Any:
    """Return total + a · b likewise."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, *factors = (_as_lanes(builder, each) for each in arguments)
        return builder.fadd(first, builder.fmul(*factors, flags=["contract"]), flags=["contract"])

    return Lanes()(total, a, b), build


@intrinsic
def summed(typing: Any, value: Any) -> Any:
    """Return the sum of the lanes."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = [builder.extract_element(arguments[0], ir.IntType(32)(k)) for k in range(LANES)]
        while len(parts) > 1:
            half = len(parts) // 2
            parts = [builder.fadd(parts[k], parts[half + k]) for k in range(half)]
        return parts[0]

    return types.float64(value), build
