"""Moving data between rows, where a dyad's terms are adjacent, and lanes, where dyads are.

Eight rows are read as vectors and transposed in registers, which takes far fewer instructions than
filling each lane separately. As in `simd`, bounds are not checked.
"""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from dyadreg.estimators.conditional.kernels.simd import (
    DOUBLES,
    LANE_INDEX,
    LANES,
    address,
    broadcast,
    intrinsic,
    vector,
)


@intrinsic
def lane_rows(typing: Any, rows: Any, first: Any, last: Any) -> Any:
    """rows[first : first + LANES] as a tuple, with rows[last] in place of later ones."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first, last, found = args[1], args[2], []
        for lane in range(LANES):
            at = builder.add(first, first.type(lane))
            at = builder.select(builder.icmp_signed("<", at, last), at, last)
            found.append(_row_at(context, builder, signature.args[0], args[0], at))
        return context.make_tuple(builder, signature.return_type, found)

    return types.UniTuple(types.intp, LANES)(rows, types.intp, types.intp), lower


@intrinsic
def prefetch(typing: Any, array: Any, rows: Any, first: Any) -> Any:
    """Start bringing array[rows[first : first + LANES]] into the cache."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kinds, first, byte = signature.args, args[2], ir.IntType(8)
        for lane in range(LANES):
            row = _row_at(context, builder, kinds[1], args[1], builder.add(first, first.type(lane)))
            pointer = address(context, builder, kinds[0], args[0], row, first.type(0), byte)
            # A vector read from the start of a row nearly always reaches into a second line.
            for line in (pointer, builder.gep(pointer, [LANE_INDEX(8 * LANES - 1)])):
                _emit_prefetch(builder, line)

    return types.void(array, rows, types.intp), lower


@intrinsic
def prefetch_at(typing: Any, array: Any, row: Any, column: Any) -> Any:
    """Start bringing array[row, column] into the cache. A place that it lacks does no harm."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, byte = signature.args[0], ir.IntType(8)
        _emit_prefetch(builder, address(context, builder, kind, args[0], args[1], args[2], byte))

    return types.void(array, types.intp, types.intp), lower


def _emit_prefetch(builder: Any, pointer: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [pointer.type, LANE_INDEX, LANE_INDEX, LANE_INDEX])
    function = builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], kind)
    builder.call(function, [pointer, LANE_INDEX(0), LANE_INDEX(3), LANE_INDEX(1)])


@intrinsic
def take_column(typing: Any, array: Any, rows: Any, column: Any) -> Any:
    """array[rows, column], for a tuple of rows. With few columns this beats a transposition."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        found, kind = DOUBLES(None), signature.args[0]
        for lane in range(LANES):
            row = builder.extract_value(args[1], lane)
            pointer = address(context, builder, kind, args[0], row, args[2], ir.DoubleType())
            found = builder.insert_element(found, builder.load(pointer), LANE_INDEX(lane))
        return found

    return vector(array, rows, types.intp), lower


@intrinsic
def take_differences(
    typing: Any,
    left: Any,
    left_rows: Any,
    right: Any,
    right_rows: Any,
    column: Any,
    out: Any,
    row: Any,
    at: Any,
) -> Any:
    """out[row + c, at + j] = left[left_rows[j], column + c] − right[right_rows[j], column + c].

    For c and j below LANES, with zeros past the last column.
    """

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kinds, column = signature.args, args[4]
        mask = _columns_left(context, builder, kinds[0], args[0], column)
        differences = [
            builder.fsub(*(_masked_load(builder, pointer, mask) for pointer in both))
            for both in _row_pairs(context, builder, kinds, args)
        ]
        pointers = _consecutive_rows(context, builder, kinds[5], *args[5:])
        for value, pointer in zip(_transposed(builder, differences), pointers, strict=True):
            builder.store(value, pointer, align=8)

    at_index = types.intp
    return types.void(left, left_rows, right, right_rows, at_index, out, at_index, at_index), lower


@intrinsic
def add_to_both(
    typing: Any,
    left: Any,
    left_rows: Any,
    right: Any,
    right_rows: Any,
    column: Any,
    values: Any,
    row: Any,
    at: Any,
) -> Any:
    """Add values[row + c, at + j] to left[left_rows[j], column + c], and likewise on the right.

    Past the last column it adds zeros, so each array must be followed by LANES spare numbers.
    """

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kinds, column = signature.args, args[4]
        mask = _columns_left(context, builder, kinds[0], args[0], column)
        pointers = _consecutive_rows(context, builder, kinds[5], *args[5:])
        by_row = _transposed(builder, [builder.load(pointer, align=8) for pointer in pointers])
        for value, both in zip(by_row, _row_pairs(context, builder, kinds, args), strict=True):
            value = builder.select(mask, value, DOUBLES(None))
            for pointer in both:
                builder.store(builder.fadd(builder.load(pointer, align=8), value), pointer, align=8)

    at_index = types.intp
    return types.void(
        left, left_rows, right, right_rows, at_index, values, at_index, at_index
    ), lower


def _row_at(context: Any, builder: Any, kind: Any, rows: Any, at: Any) -> Any:
    """rows[at], widened to an index."""
    array = context.make_array(kind)(context, builder, rows)
    row = builder.load(cgutils.get_item_pointer(context, builder, kind, array, [at]))
    return builder.zext(row, at.type)


def _row_pairs(context: Any, builder: Any, kinds: Any, args: Any) -> Iterator[list[Any]]:
    """Each lane's two pointers, from the arguments (left, left_rows, right, right_rows, column)."""
    for lane in range(LANES):
        rows = {side: builder.extract_value(args[side + 1], lane) for side in (0, 2)}
        yield [
            address(context, builder, kinds[s], args[s], row, args[4]) for s, row in rows.items()
        ]


def _consecutive_rows(
    context: Any, builder: Any, kind: Any, array: Any, first: Any, column: Any
) -> list[Any]:
    rows = (builder.add(first, first.type(c)) for c in range(LANES))
    return [address(context, builder, kind, array, row, column) for row in rows]


def _columns_left(context: Any, builder: Any, kind: Any, array: Any, column: Any) -> Any:
    """The lanes that lie within a row of `array`, counting from `column`."""
    width = builder.extract_value(context.make_array(kind)(context, builder, array).shape, 1)
    left = broadcast(builder, builder.sub(width, column))
    return builder.icmp_signed("<", left.type(list(range(LANES))), left)


def _masked_load(builder: Any, pointer: Any, mask: Any) -> Any:
    kind = ir.FunctionType(DOUBLES, [pointer.type, LANE_INDEX, mask.type, DOUBLES])
    name = f"llvm.masked.load.v{LANES}f64.p0"
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, [pointer, LANE_INDEX(8), mask, DOUBLES(None)])


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Swap the off-diagonal blocks of each size in turn."""
    order, rows, size = ir.VectorType(LANE_INDEX, LANES), list(rows), 1
    while size < LANES:
        low = [lane + (LANES - size if lane & size else 0) for lane in range(LANES)]
        high = [lane + size for lane in low]
        for a in (a for a in range(LANES) if not a & size):
            pair = rows[a], rows[a + size]
            rows[a], rows[a + size] = (builder.shuffle_vector(*pair, order(o)) for o in (low, high))
        size *= 2
    return rows
