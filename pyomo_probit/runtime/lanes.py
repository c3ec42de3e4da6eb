"""Rows of an array as single vector values, so that one instruction serves many draws or directions.

numba does not vectorise loops this short, so these intrinsics state the vector operations to LLVM, which
cuts them to the registers that the processor has. `+`, `-`, `*`, comparisons, `&` and `|` work lane by lane,
and a number on either side stands for that number in every lane.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from pyomo_probit.arrays import Array

LANES = 16
"""The draws in a batch. Each origin needs one batch, so more would raise the least cost of a pass."""

GROUP = 8  # doubles in a cache line
_CACHE_LINE = 64

Lanes = Any
"""What annotates a vector value. Such values exist only inside kernels."""


class _Vector(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype = dtype
        self.width = width
        super().__init__(name=f"Vector({dtype}, {width})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.width))


def aligned_zeros(rows: int, columns: int, dtype: Any = float) -> Array:
    """Zeros that begin on a cache line, so that no vector straddles two."""
    size = rows * columns * np.dtype(dtype).itemsize
    space = np.zeros(size + _CACHE_LINE, np.uint8)
    skip = -space.ctypes.data % _CACHE_LINE
    return space[skip : skip + size].view(dtype).reshape(rows, columns)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, vector: _Vector) -> Any:
    """The address of row `index` of a C-ordered table, or of the run from `index` of a flat array."""
    array = signature.args[0]
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    if array.ndim == 2:
        index = builder.mul(index, index.type(vector.width))
    data = context.make_array(array)(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [index]), context.get_value_type(vector).as_pointer())


def _is_integer(value: Any) -> bool:
    return isinstance(value.type.element, ir.IntType)


def _add(builder: Any, first: Any, second: Any) -> Any:
    return (builder.add if _is_integer(first) else builder.fadd)(first, second)


def _shuffled(builder: Any, value: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes))


def _call(builder: Any, name: str, vectors: Sequence[Any], fastmath: Sequence[str] = ()) -> Any:
    """One of LLVM's own functions, from vectors of floats to another of their type."""
    kind = vectors[0].type
    signature = ir.FunctionType(kind, [kind] * len(vectors))
    full_name = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
    function = cgutils.get_or_insert_function(builder.module, signature, full_name)
    return builder.call(function, vectors, fastmath=fastmath)


def _as_vector(context: Any, builder: Any, value: Any, given: Any, vector: _Vector) -> Any:
    if isinstance(given, _Vector):
        return value
    number = context.cast(builder, value, given, vector.dtype)
    first = builder.insert_element(context.get_value_type(vector)(ir.Undefined), number, ir.IntType(32)(0))
    return _shuffled(builder, first, [0] * vector.width)


def _loader(width: int) -> Callable[[Array, Any], Lanes]:
    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        vector = _Vector(array.dtype, width)

        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.load(_address(context, builder, signature, arguments, vector), align=1)

        return vector(array, index), build

    return load


load = _loader(LANES)
"""`array[index]` of a table with `LANES` columns, or `array[index : index + LANES]` of a flat array."""
load_group = _loader(GROUP)


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """The reverse of `load` or `load_group`. A number fills all `LANES` lanes."""
    vector = value if isinstance(value, _Vector) else _Vector(array.dtype, LANES)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = _as_vector(context, builder, arguments[2], value, vector)
        builder.store(lanes, _address(context, builder, signature, arguments, vector), align=1)
        return context.get_dummy_value()

    return (types.void(array, index, value), build) if vector.dtype == array.dtype else None


@intrinsic
def where(_: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """`chosen` in the lanes of `mask`, and `other` elsewhere. One of the two may be a number."""
    vector = chosen if isinstance(chosen, _Vector) else other

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = _as_vector(context, builder, arguments[1], chosen, vector)
        second = _as_vector(context, builder, arguments[2], other, vector)
        return builder.select(arguments[0], first, second)

    return vector(mask, chosen, other), build


@intrinsic
def whole(_: Any, value: Any) -> Any:
    """Return these floats unchanged, in a form that `store` writes in every lane.

    LLVM would otherwise make a masked store of `where(mask, new, old)`, and that is very slow under AVX2.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, "arithmetic.fence", arguments)

    return value(value), build


@intrinsic
def bits(_: Any, mask: Any) -> Any:
    """The lanes of a mask as the bits of an integer, lane 0 lowest."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.zext(builder.bitcast(arguments[0], ir.IntType(LANES)), ir.IntType(64))

    return types.uint64(mask), build


@intrinsic
def widen(_: Any, value: Any) -> Any:
    """Integers or single precision, as doubles."""
    vector = _Vector(types.float64, value.width)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if value.dtype == types.float64:
            return arguments[0]
        convert = builder.sitofp if _is_integer(arguments[0]) else builder.fpext
        return convert(arguments[0], context.get_value_type(vector))

    return vector(value), build


def _folded(builder: Any, value: Any, width: int) -> Any:
    while (half := value.type.count // 2) >= width:
        low = _shuffled(builder, value, list(range(half)))
        high = _shuffled(builder, value, list(range(half, 2 * half)))
        value = _add(builder, low, high)
    return value


@intrinsic
def fold(_: Any, value: Any) -> Any:
    """`GROUP` sums, each over every `GROUP`-th lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _folded(builder, arguments[0], GROUP)

    return _Vector(value.dtype, GROUP)(value), build


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum over the lanes."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(_folded(builder, arguments[0], 1), ir.IntType(32)(0))

    return value.dtype(value), build


def _bit_count(instruction: str) -> Callable[[Any], int]:
    @intrinsic
    def count(_: Any, word: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            undefined_at_zero = [] if instruction == "ctpop" else [ir.IntType(1)(0)]
            return getattr(builder, instruction)(arguments[0], *undefined_at_zero)

        return types.int64(types.uint64), build

    return count


trailing_zeros = _bit_count("cttz")
leading_zeros = _bit_count("ctlz")
ones = _bit_count("ctpop")


def _binary(emit: Callable[[Any, Any, Any], Any], *, compares: bool = False) -> Callable[[Any, Any], Lanes]:
    @intrinsic
    def operation(_: Any, left: Any, right: Any) -> Any:
        vector = left if isinstance(left, _Vector) else right

        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            first = _as_vector(context, builder, arguments[0], left, vector)
            second = _as_vector(context, builder, arguments[1], right, vector)
            return emit(builder, first, second)

        return (_Vector(types.boolean, vector.width) if compares else vector)(left, right), build

    return operation


def _comparison(symbol: str) -> Callable[[Any, Any], Lanes]:
    def emit(builder: Any, first: Any, second: Any) -> Any:
        return (builder.icmp_signed if _is_integer(first) else builder.fcmp_ordered)(symbol, first, second)

    return _binary(emit, compares=True)


def _give_meaning(symbol: Callable[[Any, Any], Any], operation: Callable[[Any, Any], Lanes]) -> None:
    @overload(symbol, jit_options={"forceinline": True})
    def choose(left: Any, right: Any) -> Any:
        def apply(left: Any, right: Any) -> Any:
            return operation(left, right)

        return apply if isinstance(left, _Vector) or isinstance(right, _Vector) else None


def _least(builder: Any, first: Any, second: Any) -> Any:
    """Not a comparison and a select: LLVM makes a masked store of those, which is very slow under AVX2."""
    return _call(builder, "minnum", [first, second], fastmath=("nnan", "nsz"))


maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
minimum = _binary(_least)
_give_meaning(operator.add, _binary(_add))
_give_meaning(operator.sub, _binary(lambda builder, a, b: builder.fsub(a, b)))
_give_meaning(operator.mul, _binary(lambda builder, a, b: builder.fmul(a, b)))
_give_meaning(operator.and_, _binary(lambda builder, a, b: builder.and_(a, b)))
_give_meaning(operator.or_, _binary(lambda builder, a, b: builder.or_(a, b)))
_give_meaning(operator.gt, _comparison(">"))
_give_meaning(operator.lt, _comparison("<"))
_give_meaning(operator.eq, _comparison("=="))
_give_meaning(operator.ne, _comparison("!="))
