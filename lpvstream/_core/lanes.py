"""Short vectors that kernels keep in registers.

A model's matrices have a few rows, and their sizes are not known when the kernels compile. Left to itself,
the compiler wraps each such loop in checks and remainders that cost more than the arithmetic, and BLAS
spends as long on each call. These operations have a fixed width, which LLVM maps to any processor's own.

Arrays are C-contiguous, and indexed as if flat. No index is checked: callers pad to whole vectors.
A `width` is a constant power of two, and counts float64. The same registers hold twice as many float32.
"""

import ctypes
import functools
import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from lpvstream._core.jit import operation

_LINE = 64  # bytes
_ELEMENTS, _INDEX = {types.float64: ir.DoubleType(), types.float32: ir.FloatType()}, ir.IntType(32)


def padded(size: int, width: int) -> int:
    return -(-size // width) * width


def aligned(*shape: int, zeros: bool = True, dtype: type = np.float64) -> np.ndarray:
    """An array that starts on a cache line. A vector that lies across two takes twice as long to read."""
    size = math.prod(shape)
    buffer: np.ndarray = (np.zeros if zeros else np.empty)(size + _LINE // 4, dtype)
    first = -ctypes.addressof(ctypes.c_char.from_buffer(buffer.data)) % _LINE // buffer.itemsize
    return buffer[first : first + size].reshape(shape)


class _Lanes(types.Type):
    def __init__(self, width: int, dtype: Any = types.float64) -> None:
        super().__init__(f"lanes{width}({dtype})")
        self.count, self.dtype = width * 64 // dtype.bitwidth, dtype


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(_ELEMENTS[lanes.dtype], lanes.count))


def _address(context: Any, builder: Any, kind: Any, array: Any, at: Any) -> Any:
    if kind.layout != "C" or kind.dtype not in _ELEMENTS:
        raise TypeError(f"{kind} cannot be read as flat floats")
    return builder.gep(context.make_array(kind)(context, builder, array).data, [at])


def _as_vector(builder: Any, address: Any, vector: Any) -> Any:
    if address.type.pointee != vector.element:
        raise TypeError("the lanes and the array differ in precision")
    return builder.bitcast(address, vector.as_pointer())


def _read(builder: Any, address: Any, vector: Any) -> Any:
    return builder.load(_as_vector(builder, address, vector), align=4)


def _converted(builder: Any, value: Any, element: Any) -> Any:
    if value.type == element:
        return value
    return (builder.fptrunc if element == ir.FloatType() else builder.fpext)(value, element)


def _spread(builder: Any, value: Any, vector: Any) -> Any:
    first = builder.insert_element(
        vector(ir.Undefined), _converted(builder, value, vector.element), _INDEX(0)
    )
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, vector.count)(None))


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])


@operation
def count_of(_: Any, array: Any, width: Any) -> Any:
    """How many of the array's entries a `load` of that width takes."""

    def emit(context: Any, *_: Any) -> Any:
        return context.get_constant(types.intp, _Lanes(width.literal_value, array.dtype).count)

    return types.intp(array, width), emit


@operation
def full(_: Any, value: Any, width: Any, like: Any) -> Any:
    """The value in every lane, with the precision of the array `like`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _spread(builder, arguments[0], context.get_value_type(signature.return_type))

    return _Lanes(width.literal_value, like.dtype)(types.float64, width, like), emit


@operation
def load(_: Any, array: Any, at: Any, width: Any) -> Any:
    """array[at : at + width]"""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, *arguments[:2])
        return _read(builder, address, context.get_value_type(signature.return_type))

    return _Lanes(width.literal_value, array.dtype)(array, types.intp, width), emit


@operation
def item(_: Any, array: Any, at: Any) -> Any:
    """array[at]"""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return _converted(
            builder, builder.load(_address(context, builder, array, *arguments)), ir.DoubleType()
        )

    return types.float64(array, types.intp), emit


@operation
def total_of(_: Any, lanes: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        parts = (builder.extract_element(arguments[0], _INDEX(k)) for k in range(lanes.count))
        return functools.reduce(builder.fadd, parts)

    return lanes.dtype(lanes), emit


@operation
def put(_: Any, array: Any, at: Any, value: Any) -> Any:
    """array[at] = value"""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        address = _address(context, builder, array, *arguments[:2])
        builder.store(_converted(builder, arguments[2], _ELEMENTS[array.dtype]), address)

    return types.none(array, types.intp, types.float64), emit


@operation
def store(_: Any, array: Any, at: Any, lanes: Any) -> Any:
    """array[at : at + width] = lanes"""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        address, vector = _address(context, builder, array, *arguments[:2]), arguments[2]
        builder.store(vector, _as_vector(builder, address, vector.type), align=4)

    return types.none(array, types.intp, lanes), emit


@operation
def copy_block(
    _: Any, rows: Any, columns: Any, source: Any, at: Any, step: Any, target: Any, place: Any, pitch: Any
) -> Any:
    """target[place + i pitch + j] = source[at + i step + j], for a block with many rows and few columns."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        start = _address(context, builder, source, *arguments[2:4])
        end = _address(context, builder, target, *arguments[5:7])
        with cgutils.for_range(builder, arguments[1]) as j, cgutils.for_range(builder, arguments[0]) as i:
            here, there = (builder.add(builder.mul(i.index, arguments[k]), j.index) for k in (4, 7))
            value = _converted(builder, builder.load(builder.gep(start, [here])), _ELEMENTS[target.dtype])
            builder.store(value, builder.gep(end, [there]))

    index = types.intp
    return types.none(index, index, source, index, index, target, index, index), emit


@operation
def add_to(_: Any, array: Any, at: Any, lanes: Any) -> Any:
    """array[at : at + width] += lanes, for an array of float64 and lanes of either precision."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        vector, more = ir.VectorType(ir.DoubleType(), lanes.count), arguments[2]
        address = _as_vector(builder, _address(context, builder, array, *arguments[:2]), vector)
        more = more if more.type == vector else builder.fpext(more, vector)
        builder.store(builder.fadd(builder.load(address, align=8), more), address, align=8)

    return types.none(array, types.intp, lanes), emit


@operation
def add_times(_: Any, total: Any, factor: Any, lanes: Any) -> Any:
    """total + factor lanes, where the factor is a number or lanes."""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        start, a, b = arguments
        return _multiply_add(builder, a if factor == lanes else _spread(builder, a, b.type), b, start)

    return total(total, factor if factor == lanes else types.float64, lanes), emit


@operation
def divided(_: Any, a: Any, b: Any) -> Any:
    return a(a, b), lambda _, builder, __, arguments: builder.fdiv(*arguments)


@operation
def if_above(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """In each lane: then if a > b else otherwise"""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments[:2]), *arguments[2:])

    return a(a, b, then, otherwise), emit


@operation
def add_rows(_: Any, total: Any, count: Any, factors: Any, first: Any, rows: Any, at: Any, step: Any) -> Any:
    """total + the sum over j < count of factors[first + j] rows[at + j step : at + j step + width]"""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        factor = _address(context, builder, factors, *arguments[2:4])
        row = _address(context, builder, rows, *arguments[4:6])
        return _sums(builder, arguments[:1], arguments[1], [factor], row, arguments[6])[0]

    return total(total, types.intp, factors, types.intp, rows, types.intp, types.intp), emit


@operation
def add_rows_twice(
    _: Any, one: Any, other: Any, count: Any, factors: Any, first: Any, second: Any,
    rows: Any, at: Any, step: Any,
) -> Any:  # fmt: skip
    """`add_rows` for two totals, with the factors from `first` and `second` on. The rows are read once."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        starts = [_address(context, builder, factors, arguments[3], start) for start in arguments[4:6]]
        row = _address(context, builder, rows, *arguments[6:8])
        totals = _sums(builder, arguments[:2], arguments[2], starts, row, arguments[8])
        return context.make_tuple(builder, signature.return_type, totals)

    index = types.intp
    return types.UniTuple(one, 2)(one, other, index, factors, index, index, rows, index, index), emit


def _sums(builder: Any, totals: Any, count: Any, factors: Any, row: Any, step: Any) -> list[Any]:
    results, vector = [cgutils.alloca_once_value(builder, total) for total in totals], totals[0].type
    with cgutils.for_range(builder, count) as loop:
        b = _read(builder, builder.gep(row, [builder.mul(loop.index, step)]), vector)
        for result, factor in zip(results, factors, strict=True):
            a = _spread(builder, builder.load(builder.gep(factor, [loop.index])), vector)
            builder.store(_multiply_add(builder, a, b, builder.load(result)), result)
        body = builder.block
    _keep_rolled(builder.module, body.terminator)
    return [builder.load(result) for result in results]


def _keep_rolled(module: Any, back_edge: Any) -> None:
    """The loop runs two or three times, so unrolling only adds branches, and time to compile."""
    hint = module.add_metadata(["llvm.loop.unroll.disable"])
    loop = ir.MDValue(module, [], name=str(len(module.metadata)))
    loop.operands = (loop, hint)  # LLVM knows a loop's hints by this reference to itself
    back_edge.set_metadata("llvm.loop", loop)
