"""Rows of a few floats as single vector values, so that one sweep carries several directions.

numba does not vectorise loops this short, so these intrinsics state the vector operations to LLVM
directly. A kernel takes its width as a tuple, whose length is known when it is compiled.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from pyomo_probit.arrays import Array
from pyomo_probit.runtime.kernels import kernel

Width = tuple[int, ...]
NARROW: Width = (0,)
WIDE: Width = (0,) * 8


class Lanes(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"Lanes({width})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(ir.DoubleType(), lanes.width))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, width: int) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    start = builder.gep(data, [builder.mul(row, row.type(width))])
    return builder.bitcast(start, ir.VectorType(ir.DoubleType(), width).as_pointer())


@intrinsic
def load(_: Any, array: Any, row: Any, width: Any) -> Any:
    """`array[row]`, for a C-ordered float array with `len(width)` columns."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, len(width)), align=8)

    return Lanes(len(width))(array, row, width), build


@intrinsic
def add_to(_: Any, array: Any, row: Any, value: Any) -> Any:
    """`array[row] += value`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, value.width)
        builder.store(
            builder.fadd(builder.load(address, align=8), arguments[2], flags=["contract"]), address, align=8
        )
        return context.get_dummy_value()

    return types.void(array, row, value), build


def _define(symbol: Callable[[Any, Any], Any], instruction: str) -> None:
    """Give `number or lanes <symbol> lanes` a meaning."""

    @intrinsic
    def operation(_: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            first, second = arguments
            if not isinstance(left, Lanes):
                number, first = context.cast(builder, first, left, types.float64), second.type(ir.Undefined)
                for lane in range(right.width):
                    first = builder.insert_element(first, number, ir.IntType(32)(lane))
            return getattr(builder, instruction)(first, second, flags=["contract"])

        return right(left, right), build

    @overload(symbol)
    def choose(left: Any, right: Any) -> Any:
        def apply(left: Any, right: Any) -> Any:
            return operation(left, right)

        return apply if isinstance(right, Lanes) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@kernel
def aligned_zeros(rows: int, columns: int) -> Array:
    """Zeros that begin on a cache line, so that no row of eight straddles two."""
    space = np.zeros(rows * columns + 8)
    skip = -(np.int64(space.ctypes.data) // 8) % 8
    return space[skip : skip + rows * columns].reshape((rows, columns))
