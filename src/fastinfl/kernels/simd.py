"""A register of ``LANES`` doubles as a Numba type, with arithmetic, loads and stores.

Kernels spell out their vectors, so that register blocking is under their control and nothing
falls back to scalar code unnoticed. Loads and stores take flat offsets. They check bounds only
under ``NUMBA_BOUNDSCHECK=1``, and then raise IndexError.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .target import HAS_AVX512

Vec = Any

LANES = 8 if HAS_AVX512 else 4  # doubles in 512 or 256 bits
SINGLES = 2 * LANES  # a register holds so many in single precision

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_FLOATS = ir.VectorType(ir.FloatType(), SINGLES)
_INTEGERS = ir.VectorType(_I64, LANES)


class _Register(types.Type):
    """A vector of numbers, or the vector of truth values that a comparison gives."""


_VEC, _MASK = _Register("fastinfl.vec"), _Register("fastinfl.mask")
_SINGLE_VEC, _SINGLE_MASK = _Register("fastinfl.singles"), _Register("fastinfl.singles_mask")
_LAYOUTS = {
    _VEC: _DOUBLES,
    _MASK: ir.VectorType(ir.IntType(1), LANES),
    _SINGLE_VEC: _FLOATS,
    _SINGLE_MASK: ir.VectorType(ir.IntType(1), SINGLES),
}
_IN_SINGLES = {_VEC: _SINGLE_VEC, _MASK: _SINGLE_MASK}


@register_model(_Register)
class _RegisterModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Register) -> None:
        super().__init__(manager, kind, _LAYOUTS[kind])


def _run_of(count: int, size: int = 8) -> Callable[..., None]:
    """Check that ``count`` values from a flat offset lie between an array's outermost bytes."""

    def check(context: Any, builder: Any, array: Any, offset: Any, *_: Any) -> None:
        lowest, span = _I64(0), array.itemsize
        shape = cgutils.unpack_tuple(builder, array.shape)
        for length, stride in zip(shape, cgutils.unpack_tuple(builder, array.strides), strict=True):
            reach = builder.mul(builder.sub(length, _I64(1)), stride)
            backward = builder.icmp_signed("<", reach, _I64(0))
            lowest = builder.add(lowest, builder.select(backward, reach, _I64(0)))
            span = builder.add(span, builder.select(backward, builder.neg(reach), reach))
        span = builder.select(cgutils.is_null(builder, array.nitems), _I64(0), span)
        first = builder.sub(builder.mul(offset, array.itemsize), lowest)
        _check_range(context, builder, first, size * count, span)

    return check


def _block_of(columns: int) -> Callable[..., None]:
    """Check that a register of rows, in so many columns, lies within a matrix."""

    def check(context: Any, builder: Any, matrix: Any, row: Any, column: Any) -> None:
        height, width = cgutils.unpack_tuple(builder, matrix.shape)
        _check_range(context, builder, row, LANES, height)
        _check_range(context, builder, column, columns, width)

    return check


def _check_range(context: Any, builder: Any, first: Any, count: int, length: Any) -> None:
    for index in (first, builder.add(first, _I64(count - 1))):
        cgutils.do_boundscheck(context, builder, index, length)


def _operation(
    result: Any, check: Callable[..., None] | None = None
) -> Callable[[Callable[..., Any]], Any]:
    """Turn ``emit(builder, *values)`` into an intrinsic; arrays arrive as their structures.

    Without a ``result``, that has the type of the first value.
    """

    def wrap(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            given = cgutils.unpack_tuple(builder, args[0])
            values = [
                context.make_array(kind)(context, builder, value)
                if isinstance(kind, types.Array)
                else value
                for kind, value in zip(signature.args[0], given, strict=True)
            ]
            if check and context.enable_boundscheck:
                check(context, builder, *values)
            value = emit(builder, *values)
            return context.get_dummy_value() if result is types.none else value

        def typer(typing_context: Any, *args: Any) -> Any:
            return (result or args[0])(types.StarArgTuple.from_types(args)), generate

        typer.__name__ = emit.__name__
        return intrinsic(typer)

    return wrap


def _spread(builder: Any, value: Any) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    layout = _FLOATS if value.type == ir.FloatType() else _DOUBLES
    first = builder.insert_element(layout(ir.Undefined), value, _I32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_I32, layout.count)(None))


def _call(builder: Any, name: str, *args: Any) -> Any:
    layout = args[0].type
    kind = ir.FunctionType(layout, [layout] * len(args))
    suffix = f"v{SINGLES}f32" if layout == _FLOATS else f"v{LANES}f64"
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{suffix}")
    return builder.call(function, args)


def _address(builder: Any, array: Any, offset: Any, layout: Any = _DOUBLES) -> Any:
    return builder.bitcast(builder.gep(array.data, [offset]), layout.as_pointer())


def _define(functions: tuple[Any, ...], operand: Any, result: Any, emit: Any) -> None:
    def typer(left: Any, right: Any) -> Any:
        kinds = {left, right}
        if kinds == {_IN_SINGLES[operand]}:  # precisions never mix
            return _IN_SINGLES[result]
        return result if operand in kinds and kinds <= {operand, types.float64} else None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return emit(builder, _spread(builder, args[0]), _spread(builder, args[1]))

    for function in functions:
        type_callable(function)(lambda context: typer)
        for pair in ((_Register, _Register), (_Register, types.Float), (types.Float, _Register)):
            lower_builtin(function, *pair)(lower)


_FUSE = ("contract",)
_define((operator.add, operator.iadd), _VEC, _VEC, lambda b, x, y: b.fadd(x, y, flags=_FUSE))
_define((operator.sub, operator.isub), _VEC, _VEC, lambda b, x, y: b.fsub(x, y, flags=_FUSE))
_define((operator.mul, operator.imul), _VEC, _VEC, lambda b, x, y: b.fmul(x, y, flags=_FUSE))
_define((operator.truediv,), _VEC, _VEC, lambda b, x, y: b.fdiv(x, y))
_define((operator.lt,), _VEC, _MASK, lambda b, x, y: b.fcmp_ordered("<", x, y))
_define((operator.gt,), _VEC, _MASK, lambda b, x, y: b.fcmp_ordered(">", x, y))
_define((operator.ge,), _VEC, _MASK, lambda b, x, y: b.fcmp_ordered(">=", x, y))
_define((operator.and_,), _MASK, _MASK, lambda b, x, y: b.and_(x, y))
_define((operator.or_,), _MASK, _MASK, lambda b, x, y: b.or_(x, y))


@_operation(_VEC)
def splat(builder: Any, value: Any) -> Any:
    """One double in every lane."""
    return _spread(builder, value)


@_operation(_VEC, _run_of(LANES))
def load(builder: Any, array: Any, offset: Any) -> Any:
    """Consecutive values from a flat offset."""
    return builder.load(_address(builder, array, offset), align=8)


@_operation(types.float64, _run_of(1))
def peek(builder: Any, array: Any, offset: Any) -> Any:
    """One value from a flat offset, without the test for a negative index."""
    return builder.load(builder.gep(array.data, [offset]))


@_operation(_VEC, _block_of(1))
def gather(builder: Any, matrix: Any, row: Any, column: Any) -> Any:
    """``matrix[row : row + LANES, column]`` for any strides."""
    down, across = cgutils.unpack_tuple(builder, matrix.strides)
    offset = builder.add(builder.mul(row, down), builder.mul(column, across))
    value = _DOUBLES(ir.Undefined)
    for lane in range(LANES):
        at = cgutils.pointer_add(builder, matrix.data, offset)
        value = builder.insert_element(value, builder.load(at, align=1), _I32(lane))
        offset = builder.add(offset, down)
    return value


@_operation(types.UniTuple(_VEC, 4), _block_of(4))
def gather_four(builder: Any, matrix: Any, row: Any, column: Any) -> Any:
    """The same for four neighbouring columns, which must be neighbours in memory too."""
    down, across = cgutils.unpack_tuple(builder, matrix.strides)
    offset = builder.add(builder.mul(row, down), builder.mul(column, across))

    def shuffle(a: Any, b: Any, order: list[int]) -> Any:
        return builder.shuffle_vector(a, b, ir.VectorType(_I32, len(order))(order))

    def in_fours(a: Any, b: Any, order: list[int]) -> Any:
        picks = [at + k % 4 + k // 4 * LANES for at in range(0, LANES, 4) for k in order]
        return shuffle(a, b, picks)

    rows, four = [], ir.VectorType(ir.DoubleType(), 4).as_pointer()
    for _ in range(LANES):
        rows.append(builder.load(cgutils.pointer_add(builder, matrix.data, offset, four), align=1))
        offset = builder.add(offset, down)
    if LANES == 8:
        rows = [shuffle(rows[i], rows[i + 4], list(range(8))) for i in range(4)]
    pairs = [
        [in_fours(rows[i], rows[i + 1], [j, j + 4, j + 2, j + 6]) for i in (0, 2)] for j in (0, 1)
    ]
    columns = [
        in_fours(pairs[j][0], pairs[j][1], [k, k + 1, k + 4, k + 5]) for k in (0, 2) for j in (0, 1)
    ]
    return cgutils.pack_array(builder, columns)


@_operation(types.none)
def prefetch(builder: Any, array: Any, offset: Any) -> None:
    """Ask for the cache line at a flat offset, which may lie outside the array."""
    byte = ir.IntType(8).as_pointer()
    kind = ir.FunctionType(ir.VoidType(), [byte, _I32, _I32, _I32])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    at = builder.bitcast(builder.gep(array.data, [offset]), byte)
    builder.call(function, [at, _I32(0), _I32(2), _I32(1)])


@_operation(types.none, _run_of(LANES))
def store(builder: Any, array: Any, offset: Any, value: Any) -> None:
    """Write consecutive values at a flat offset."""
    builder.store(value, _address(builder, array, offset), align=8)


@_operation(types.none, _run_of(LANES))
def stream(builder: Any, array: Any, offset: Any, value: Any) -> None:
    """Write past the cache to an address aligned to the register; end with ``fence``."""
    write = builder.store(value, _address(builder, array, offset), align=8 * LANES)
    write.set_metadata("nontemporal", builder.module.add_metadata([_I32(1)]))


@_operation(types.none)
def fence(builder: Any) -> None:
    """Make streamed values visible to other threads."""
    builder.fence("seq_cst")


@_operation(_VEC)
def where(builder: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """Choose lane by lane."""
    return builder.select(mask, _spread(builder, chosen), _spread(builder, other))


@_operation(types.int64)
def bits(builder: Any, mask: Any) -> Any:
    """The truth values as the low bits of an integer."""
    return builder.zext(builder.bitcast(mask, ir.IntType(LANES)), _I64)


@_operation(types.float64)
def total(builder: Any, value: Any) -> Any:
    """The sum of the lanes, pairwise."""
    width = LANES
    while width > 1:
        width //= 2
        kind = ir.VectorType(_I32, width)
        low = builder.shuffle_vector(value, value, kind(list(range(width))))
        high = builder.shuffle_vector(value, value, kind(list(range(width, 2 * width))))
        value = builder.fadd(low, high)
    return builder.extract_element(value, _I32(0))


@_operation(_VEC)
def sqrt(builder: Any, value: Any) -> Any:
    """Square roots."""
    return _call(builder, "sqrt", value)


@_operation(None)
def magnitude(builder: Any, value: Any) -> Any:
    """Absolute values, in either precision."""
    return _call(builder, "fabs", value)


@_operation(_VEC)
def nearest(builder: Any, value: Any) -> Any:
    """The nearest whole numbers."""
    return _call(builder, "rint", value)


@_operation(_VEC)
def exponent(builder: Any, value: Any) -> Any:
    """The binary exponents of positive normal numbers."""
    field = builder.lshr(builder.bitcast(value, _INTEGERS), _INTEGERS([52] * LANES))
    small = builder.trunc(field, ir.VectorType(_I32, LANES))
    return builder.fsub(builder.sitofp(small, _DOUBLES), _DOUBLES([1023.0] * LANES))


@_operation(_VEC)
def power_of_two(builder: Any, value: Any) -> Any:
    """Two to whole powers between -1022 and 1023."""
    # Adding 2**52 leaves the biased exponent in the lowest bits.
    biased = builder.fadd(value, _DOUBLES([2.0**52 + 1023] * LANES))
    field = builder.shl(builder.bitcast(biased, _INTEGERS), _INTEGERS([52] * LANES))
    return builder.bitcast(field, _DOUBLES)


@_operation(_SINGLE_VEC)
def narrow(builder: Any, first: Any, second: Any) -> Any:
    """Two registers of doubles, rounded to the nearest singles."""
    half = ir.VectorType(ir.FloatType(), LANES)
    low, high = (builder.fptrunc(_spread(builder, value), half) for value in (first, second))
    return builder.shuffle_vector(low, high, ir.VectorType(_I32, SINGLES)(list(range(SINGLES))))


@_operation(_SINGLE_VEC, _run_of(SINGLES, 4))
def load_singles(builder: Any, array: Any, offset: Any) -> Any:
    """Consecutive singles from a flat offset."""
    return builder.load(_address(builder, array, offset, _FLOATS), align=4)


@_operation(_SINGLE_VEC, _run_of(1, 4))
def spread_single(builder: Any, array: Any, offset: Any) -> Any:
    """The single at a flat offset, in every lane."""
    return _spread(builder, builder.load(builder.gep(array.data, [offset])))


@_operation(types.none, _run_of(SINGLES, 4))
def store_singles(builder: Any, array: Any, offset: Any, value: Any) -> None:
    """Write consecutive singles at a flat offset."""
    builder.store(value, _address(builder, array, offset, _FLOATS), align=4)


@_operation(types.boolean)
def all_lanes(builder: Any, mask: Any) -> Any:
    """Whether a comparison holds in every lane."""
    whole = ir.IntType(mask.type.count)
    return builder.icmp_signed("==", builder.bitcast(mask, whole), whole(-1))
