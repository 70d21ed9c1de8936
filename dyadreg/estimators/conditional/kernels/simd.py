"""A vector of eight doubles for numba, lowered to whatever registers the machine has.

The kernels loop over the receivers at which two senders differ (see `workspace`). Those lists are
short, and there the compiler's vectoriser spends its time in
alias checks and remainder loops. With explicit vectors, lists are padded to `LANES` instead.
Like all numba indexing, `load` and `store` do not check bounds.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 8
intrinsic: Any = extending.intrinsic  # numba supplies each one's first argument
DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)
LANE_INDEX = ir.IntType(32)


class Vector(types.Type):
    """The numba type of `LANES` doubles that are held in registers."""

    def __init__(self) -> None:
        super().__init__(name="dyadreg.Vector")


vector = Vector()


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    """Tells numba to hold a `Vector` as one of the processor's vectors of doubles."""

    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, DOUBLES)


def _arithmetic(function: Callable[..., Any], instruction: str) -> None:
    """Make a Python operator on two vectors compile to one LLVM instruction."""

    @type_callable(function)
    def typing(context: Any) -> Any:
        return lambda a, b: vector if a == vector and b == vector else None

    @lower_builtin(function, Vector, Vector)
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # "contract" allows fused multiply-adds and nothing else: sums keep their order.
        return getattr(builder, instruction)(*args, flags=("contract",))


_arithmetic(operator.add, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")
_arithmetic(operator.truediv, "fdiv")


def address(
    context: Any, builder: Any, kind: Any, array: Any, row: Any, column: Any, to: Any = DOUBLES
) -> Any:
    """For intrinsics: a pointer to array[row, column]."""
    array = context.make_array(kind)(context, builder, array)
    pointer = cgutils.get_item_pointer(context, builder, kind, array, [row, column])
    return builder.bitcast(pointer, to.as_pointer())


def _address_of_arguments(
    context: Any, builder: Any, signature: Any, args: Any, to: Any = DOUBLES
) -> Any:
    return address(context, builder, signature.args[0], args[0], args[1], args[2], to)


def _constant(value: float, kind: Any = DOUBLES) -> Any:
    return ir.Constant(kind, [value] * LANES)


def _shuffle(builder: Any, value: Any, lanes: list[int]) -> Any:
    order = ir.Constant(ir.VectorType(LANE_INDEX, len(lanes)), lanes)
    return builder.shuffle_vector(value, value, order)


def broadcast(builder: Any, value: Any) -> Any:
    """For intrinsics: a number of any type in every lane."""
    zeros = ir.VectorType(value.type, LANES)(None)
    return _shuffle(builder, builder.insert_element(zeros, value, LANE_INDEX(0)), [0] * LANES)


@intrinsic
def short_loops(typing: Any) -> Any:
    """Declare that the calling function's loops are short, so that it is compiled for size.

    The compiler would otherwise unroll each loop and make several copies of it, for arrays that do
    or do not overlap. For a few iterations, choosing among the copies costs more than it saves.
    """

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.function.attributes.add("optsize")

    return types.void(), lower


@intrinsic
def load(typing: Any, array: Any, row: Any, column: Any) -> Any:
    """array[row, column : column + LANES]"""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address_of_arguments(context, builder, signature, args), align=8)

    return vector(array, types.intp, types.intp), lower


@intrinsic
def store(typing: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    """array[row, column : column + LANES] = value"""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[3], _address_of_arguments(context, builder, signature, args), align=8)

    return types.void(array, types.intp, types.intp, vector), lower


@intrinsic
def add_to(typing: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    """array[row, column : column + LANES] += value"""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address_of_arguments(context, builder, signature, args)
        builder.store(builder.fadd(builder.load(address, align=8), args[3]), address, align=8)

    return types.void(array, types.intp, types.intp, vector), lower


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """One number in every lane."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return broadcast(builder, args[0])

    return vector(types.float64), lower


@intrinsic
def spread(typing: Any, array: Any, row: Any, column: Any) -> Any:
    """array[row, column] in every lane, without the test for a negative index."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address_of_arguments(context, builder, signature, args, ir.DoubleType())
        return broadcast(builder, builder.load(address))

    return vector(array, types.intp, types.intp), lower


@intrinsic
def lowest_bit(typing: Any, word: Any) -> Any:
    """The position of the lowest set bit of a word that has one."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.int64(types.uint64), lower


@intrinsic
def count_bits(typing: Any, word: Any) -> Any:
    """The number of set bits in a word."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ctpop(args[0])

    return types.int64(types.uint64), lower


@intrinsic
def first_lanes(typing: Any, count: Any) -> Any:
    """1 in the first `count` lanes and 0 in the rest."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        limit = broadcast(builder, builder.sitofp(args[0], ir.DoubleType()))
        lanes = ir.Constant(DOUBLES, [float(lane) for lane in range(LANES)])
        return builder.select(builder.fcmp_ordered("<", lanes, limit), _constant(1), _constant(0))

    return vector(types.intp), lower


@intrinsic
def differs(typing: Any, a: Any, b: Any) -> Any:
    """1 in the lanes where two vectors differ, and 0 in the rest."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("!=", *args), _constant(1), _constant(0))

    return vector(vector, vector), lower


def _emit_maximum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _fold(builder: Any, value: Any, merge: Callable[[Any, Any], Any]) -> Any:
    """Reduce a vector to one number by merging its halves repeatedly."""
    width = LANES
    while width > 1:
        width //= 2
        halves = (_shuffle(builder, value, list(range(s, s + width))) for s in (0, width))
        value = merge(*halves)
    return builder.extract_element(value, LANE_INDEX(0))


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _fold(builder, args[0], builder.fadd)

    return types.float64(vector), lower


@intrinsic
def largest(typing: Any, value: Any) -> Any:
    """The largest lane."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _fold(builder, args[0], lambda a, b: _emit_maximum(builder, a, b))

    return types.float64(vector), lower


@intrinsic
def maximum(typing: Any, a: Any, b: Any) -> Any:
    """The larger of two vectors, lane by lane."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _emit_maximum(builder, *args)

    return vector(vector, vector), lower


# The kernels multiply two exponentials, and exp(2 * EXP_LIMIT) is still a finite double.
EXP_LIMIT = 300.0
_TAYLOR_DEGREE = 13  # on |r| ≤ log(2)/2, the first term left out is below a double's rounding


@intrinsic
def exp(typing: Any, value: Any) -> Any:
    """exp of each lane clipped to ±EXP_LIMIT, as 2^k times a Taylor series on |r| ≤ log(2)/2."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def muladd(a: Any, b: Any, c: Any) -> Any:
            return builder.fadd(builder.fmul(a, b, flags=("contract",)), c, flags=("contract",))

        x = _emit_maximum(builder, args[0], _constant(-EXP_LIMIT))
        x = _smaller(builder, x, _constant(EXP_LIMIT))
        # Adding 1.5 * 2^52 rounds to a whole number and leaves k + 1023 in the low bits.
        magic = _constant(1.5 * 2.0**52 + 1023)
        shifted = muladd(x, _constant(1 / math.log(2)), magic)
        k = builder.fsub(shifted, magic)
        # log(2) in two parts, the first short enough that k times it is exact.
        r = muladd(k, _constant(-0.693145751953125), x)
        r = muladd(k, _constant(-1.4286068203094173e-06), r)
        series = _constant(1 / math.factorial(_TAYLOR_DEGREE))
        for power in range(_TAYLOR_DEGREE - 1, -1, -1):
            series = muladd(series, r, _constant(1 / math.factorial(power)))
        # Shifting k + 1023 past the 52 bits of the mantissa makes it the exponent of 2^k.
        bits = builder.shl(builder.bitcast(shifted, _INTEGERS), _constant(52, _INTEGERS))
        return builder.fmul(series, builder.bitcast(bits, DOUBLES))

    return vector(vector), lower
