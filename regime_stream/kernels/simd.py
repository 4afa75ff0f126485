"""Vector registers for numba, so that the inner loop is the same instructions wherever it is inlined.

That is what makes one return at a time agree with a batch to the last bit. The number of states is the length
of a tuple, `shape`, which numba knows when it compiles.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_DOUBLE, _INT32, _INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)

Pointer = Any

WIDE = (0,) * 8
"""In place of a shape, which holds floats: the widest vector."""
DOUBLE_WIDTH = (0,) * 16
"""In place of a shape: two of the widest vectors as one, so that each fills the other's waits."""


def lanes_for(states: int) -> int:
    return 4 if states <= 2 else 8


def padded_size(states: int) -> int:
    """Room for a d×d matrix in whole vectors."""
    return -(-states * states // lanes_for(states)) * lanes_for(states)


def _lane_count(shape: Any) -> int:
    if isinstance(shape[0], types.Float):
        return lanes_for(len(shape))
    if len(shape) not in (len(WIDE), len(DOUBLE_WIDTH)):
        raise TypeError(f"expected a shape of floats, WIDE or DOUBLE_WIDTH, not {shape}")
    return len(shape)


class Vector(types.Type):
    """numba's type for a register of floats. It takes +, − and *, with another or with one float."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"Vector{lanes}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    """How LLVM holds a `Vector`."""

    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(_DOUBLE, vector.lanes))


def _emitting(emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, signature, arguments: emit(builder, *arguments)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT32, len(order)), order))


def _spread(builder: Any, value: Any, kind: Any) -> Any:
    """The value as this kind: a number goes into every lane of a vector."""
    if value.type == kind:
        return value
    return _shuffle(builder, builder.insert_element(kind(ir.Undefined), value, _INT32(0)), [0] * kind.count)


def _fused(builder: Any, a: Any, b: Any, c: Any) -> Any:
    kind = a.type
    name = "llvm.fmuladd.f64" if kind == _DOUBLE else f"llvm.fmuladd.v{kind.count}f64"
    function = builder.module.declare_intrinsic(name, fnty=ir.FunctionType(kind, [kind] * 3))
    return builder.call(function, [a, _spread(builder, b, kind), _spread(builder, c, kind)])


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _address(builder: Any, pointer: Any, index: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), kind.as_pointer())


@intrinsic
def lanes(_: Any, shape: Any) -> Any:
    return types.intp(shape), _emitting(lambda builder, _: _INT64(_lane_count(shape)))


@intrinsic
def matrix_size(_: Any, shape: Any) -> Any:
    return types.intp(shape), _emitting(lambda builder, _: _INT64(padded_size(len(shape))))


@intrinsic
def never_inline(_: Any) -> Any:
    """Keep the calling function out of line, so that a rare path doesn't crowd a hot loop's registers."""
    return types.void(), _emitting(lambda builder: builder.function.attributes.add("noinline"))


@intrinsic
def scratch(_: Any, shape: Any) -> Any:
    """Stack space for a padded matrix, and two vectors of zeros so that loads may run past its end.

    It lasts until the calling function returns.
    """
    size, count = padded_size(len(shape)), lanes_for(len(shape))
    kind = ir.ArrayType(_DOUBLE, size + 2 * count)

    def emit(builder: Any, _: Any) -> Any:
        with builder.goto_entry_block():
            space = builder.alloca(kind)
        space.align = 64
        start, overrun = builder.bitcast(space, _DOUBLE.as_pointer()), ir.VectorType(_DOUBLE, 2 * count)
        builder.store(overrun(None), _address(builder, start, _INT64(size), overrun), align=8)
        return start

    return types.CPointer(types.float64)(shape), _emitting(emit)


@intrinsic
def pointer(_: Any, array: Any) -> Any:
    """A contiguous array's data, without the reference counts and index checks. The caller keeps it alive."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return types.CPointer(array.dtype)(array), generate


@intrinsic
def zeros(_: Any, count: Any, like: Any) -> Any:
    """Stack space for some thousands of numbers of that one's type, until the calling function returns.

    An array would take far longer to compile. Never call this in a loop.
    """
    number = types.unliteral(like)

    def emit(builder: Any, count: Any, like: Any) -> Any:
        space = builder.alloca(like.type, count)
        space.align = 64
        cgutils.memset(builder, space, builder.mul(count, _INT64(8)), 0)
        return space

    return types.CPointer(number)(types.intp, number), _emitting(emit)


@intrinsic
def shifted(_: Any, start: Any, count: Any) -> Any:
    return start(start, types.intp), _emitting(lambda builder, start, count: builder.gep(start, [count]))


@intrinsic
def as_float(_: Any, word: Any) -> Any:
    return types.float64(types.int64), _emitting(lambda builder, word: builder.bitcast(word, _DOUBLE))


@intrinsic
def as_word(_: Any, value: Any) -> Any:
    return types.int64(types.float64), _emitting(lambda builder, value: builder.bitcast(value, _INT64))


@intrinsic
def splat(_: Any, value: Any, shape: Any) -> Any:
    count = _lane_count(shape)

    def emit(builder: Any, value: Any, _: Any) -> Any:
        return _spread(builder, value, ir.VectorType(_DOUBLE, count))

    return Vector(count)(types.float64, shape), _emitting(emit)


@intrinsic
def load(_: Any, start: Any, index: Any, shape: Any) -> Any:
    count = _lane_count(shape)

    def emit(builder: Any, start: Any, index: Any, _: Any) -> Any:
        return builder.load(_address(builder, start, index, ir.VectorType(_DOUBLE, count)), align=8)

    return Vector(count)(start, types.intp, shape), _emitting(emit)


@intrinsic
def store(_: Any, start: Any, index: Any, vector: Any) -> Any:
    def emit(builder: Any, start: Any, index: Any, vector: Any) -> None:
        builder.store(vector, _address(builder, start, index, vector.type), align=8)

    return types.void(start, types.intp, vector), _emitting(emit)


@intrinsic
def load_tuple(_: Any, start: Any, shape: Any) -> Any:
    def emit(builder: Any, start: Any, shape: Any) -> Any:
        return builder.load(builder.bitcast(start, shape.type.as_pointer()), align=8)

    return shape(start, shape), _emitting(emit)


@intrinsic
def first_lanes(_: Any, vector: Any, count: Any, other: Any) -> Any:
    """The first `count` lanes of one vector, and the rest from the other."""

    def emit(builder: Any, kept: Any, count: Any, other: Any) -> Any:
        kind = ir.VectorType(_INT64, vector.lanes)
        counts = _spread(builder, count, kind)
        return builder.select(builder.icmp_signed("<", kind(list(range(vector.lanes))), counts), kept, other)

    return vector(vector, types.intp, vector), _emitting(emit)


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c for vectors or numbers, fused where the processor can."""
    return a(a, _operand(b), _operand(c)), _emitting(_fused)


@intrinsic
def polynomial(_: Any, x: Any, coefficients: Any) -> Any:
    """By Horner's rule, from a tuple that starts with the highest power."""

    def emit(builder: Any, x: Any, terms: Any) -> Any:
        value = _spread(builder, builder.extract_value(terms, 0), x.type)
        for k in range(1, len(coefficients)):
            value = _fused(builder, value, x, builder.extract_value(terms, k))
        return value

    return x(x, coefficients), _emitting(emit)


@intrinsic
def times_power_of_two(_: Any, vector: Any, exponents: Any) -> Any:
    """Scale by 2^n, where each n is the whole number in the low bits of a lane of `exponents`."""

    def emit(builder: Any, values: Any, exponents: Any) -> Any:
        words = ir.VectorType(_INT64, vector.lanes)
        raised = builder.shl(builder.bitcast(exponents, words), words([52] * vector.lanes))
        return builder.bitcast(builder.add(builder.bitcast(values, words), raised), values.type)

    return vector(vector, vector), _emitting(emit)


@intrinsic
def maximum(_: Any, vector: Any, other: Any) -> Any:
    return vector(vector, _operand(other)), _emitting(_lanewise(_larger))


def _operand(kind: Any) -> Any:
    return kind if isinstance(kind, Vector) else types.float64


def _lanewise(combine: Callable[..., Any]) -> Callable[..., Any]:
    return lambda builder, a, b: combine(builder, a, _spread(builder, b, a.type))


def _across_lanes(combine: Callable[..., Any]) -> Any:
    def emit(builder: Any, vector: Any) -> Any:
        while (count := vector.type.count) > 1:
            halves = (
                _shuffle(builder, vector, list(range(start, start + count // 2))) for start in (0, count // 2)
            )
            vector = combine(builder, *halves)
        return builder.extract_element(vector, _INT32(0))

    return intrinsic(lambda _, vector: (types.float64(vector), _emitting(emit)))


def _define(operation: Callable[..., Any], instruction: Callable[..., Any]) -> None:
    type_callable(operation)(lambda _: lambda a, b: a if isinstance(a, Vector) else None)
    for other in (Vector, types.float64):
        lower_builtin(operation, Vector, other)(_emitting(_lanewise(instruction)))


largest_lane = _across_lanes(_larger)
sum_of_lanes = _across_lanes(ir.IRBuilder.fadd)
_define(operator.add, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)
