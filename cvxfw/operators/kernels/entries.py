"""Passes over sampled entries of Y Yᵀ.

They work on one `table`, so that an entry touches two places in memory. Row i holds row i of the
factor and then row i of the product, each padded to whole vectors. LLVM's own vectoriser spends
most of so short a loop on overlap checks and remainders, so the two inner loops are written out.
Four entries of one row are taken together, and share its loads and stores.
"""

from collections.abc import Callable
from typing import Any, cast

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from cvxfw.arrays import Array
from cvxfw.operators.fusion import LINEAR, Code
from cvxfw.operators.kernels.compiling import inlined, kernel
from cvxfw.operators.kernels.losses import through_loss

LANES = 4
#: A row of the table is requested so many entries before its use, which hides the wait for memory.
_AHEAD = 16
Span = tuple[int, int]
_VECTOR, _FLAGS = ir.VectorType(ir.DoubleType(), LANES), ("reassoc", "contract", "nsz")
_INT = ir.IntType(32)


def _starts(context: Any, builder: Any, signature: Any, given: Any) -> list[Any]:
    """Pointers to vectors, at the flat positions that follow the table among the arguments."""
    data = context.make_array(signature.args[0])(context, builder, given[0]).data
    places = cgutils.unpack_tuple(builder, given[1])
    return [builder.bitcast(builder.gep(data, [at]), _VECTOR.as_pointer()) for at in places]


def _load(builder: Any, start: Any, index: Any) -> Any:
    return builder.load(builder.gep(start, [index]), align=8)


def _add_products(builder: Any, target: Any, lefts: list[Any], rights: list[Any]) -> None:
    total = builder.load(target, align=8)
    for left, right in zip(lefts, rights, strict=True):
        total = builder.fadd(total, builder.fmul(left, right, flags=_FLAGS), flags=_FLAGS)
    builder.store(total, target, 8)


def _call(builder: Any, name: str, result: Any, arguments: list[Any], **options: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, arguments, **options)


def _emit_dots(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    starts = _starts(context, builder, signature, given)
    totals = [cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in starts[1:]]
    with cgutils.for_range(builder, given[2]) as loop:
        shared, *others = (_load(builder, start, loop.index) for start in starts)
        for total, other in zip(totals, others, strict=True):
            _add_products(builder, total, [shared], [other])
    name, double = f"llvm.vector.reduce.fadd.v{LANES}f64", _VECTOR.element
    parts = ([double(0.0), builder.load(total)] for total in totals)
    sums = [_call(builder, name, double, part, fastmath=_FLAGS) for part in parts]
    return cgutils.pack_array(builder, sums)


def _emit_exchange(context: Any, builder: Any, signature: Any, given: Any) -> None:
    starts, count, rates = _starts(context, builder, signature, given), given[2], []
    for rate in cgutils.unpack_tuple(builder, given[3]):
        rates.append(_VECTOR(None))
        for lane in range(LANES):
            rates[-1] = builder.insert_element(rates[-1], rate, _INT(lane))
    with cgutils.for_range(builder, count) as loop:
        shared, *others = (_load(builder, start, loop.index) for start in starts)
        first, *targets = (builder.gep(start, [builder.add(loop.index, count)]) for start in starts)
        _add_products(builder, first, rates, others)
        for target, rate in zip(targets, rates, strict=True):
            _add_products(builder, target, [rate], [shared])


def _emit_prefetch(context: Any, builder: Any, signature: Any, given: Any) -> None:
    for start in _starts(context, builder, signature, given):
        # For reading, into the nearest cache, of data.
        arguments = [builder.bitcast(start, cgutils.voidptr_t), _INT(0), _INT(3), _INT(1)]
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), arguments)


def _typed_dots(_: Any, table: Any, places: Any, count: Any) -> Any:
    """The inner products of the `count` vectors at the first place with those at each other."""
    result = numba.types.UniTuple(numba.float64, len(places) - 1)
    return result(table, places, numba.intp), _emit_dots


def _typed_exchange(_: Any, table: Any, places: Any, count: Any, rates: Any) -> Any:
    """For the first place and each other, adds a rate times the `count` vectors at one of the two
    to those that follow the vectors of the other."""
    return numba.void(table, places, numba.intp, rates), _emit_exchange


def _typed_prefetch(_: Any, table: Any, places: Any) -> Any:
    return numba.void(table, places), _emit_prefetch


_dots = cast(Callable[..., tuple[float, ...]], intrinsic(_typed_dots))
_exchange = cast(Callable[..., None], intrinsic(_typed_exchange))
_prefetch = cast(Callable[..., None], intrinsic(_typed_prefetch))


@inlined
def _four(cols: Array, k: int, width: int) -> tuple[int, int, int, int]:
    own = cols[k:]
    return width * own[0], width * own[1], width * own[2], width * own[3]


@inlined
def _swept(
    rows: Array,
    cols: Array,
    span: Span,
    table: Array,
    code: Code,
    z: Array,
    slope: Array,
    count: int,
) -> float:
    (k, stop), width, value = span, 2 * LANES * count, 0.0
    is_measured = len(slope) > 0 or code[0] != LINEAR
    while k < stop:
        own = rows[numba.uintp(k) :]
        if k + 4 <= stop and (own[1] == own[0]) & (own[2] == own[0]) & (own[3] == own[0]):
            _prefetch(table, _four(cols, numba.uintp(min(k + _AHEAD, stop - 4)), width))
            places = (width * own[0], *_four(cols, numba.uintp(k), width))
            a, b, c, d = _dots(table, places, count) if is_measured else (0.0, 0.0, 0.0, 0.0)
            first, a = through_loss(code, numba.uintp(k), a, z, slope)
            second, b = through_loss(code, numba.uintp(k + 1), b, z, slope)
            third, c = through_loss(code, numba.uintp(k + 2), c, z, slope)
            fourth, d = through_loss(code, numba.uintp(k + 3), d, z, slope)
            _exchange(table, places, count, (a, b, c, d))
            value, k = value + (first + second + third + fourth), k + 4
        else:
            _prefetch(table, (width * cols[numba.uintp(min(k + _AHEAD, stop - 1))],))
            both = width * own[0], width * cols[numba.uintp(k)]
            a = _dots(table, both, count)[0] if is_measured else 0.0
            first, a = through_loss(code, numba.uintp(k), a, z, slope)
            _exchange(table, both, count, (a,))
            value, k = value + first, k + 1
    return value


@kernel
def sweep(
    rows: Array, cols: Array, span: Span, table: Array, code: Code, z: Array, slope: Array
) -> float:
    """The loss's value. The second half of the table gains twice the gradient times the factor.

    A linear loss needs no entries, so with the slope empty its value is void.
    """
    count = table.shape[1] // (2 * LANES)
    # With a constant count, the narrow loops vanish.
    if count == 1:
        return _swept(rows, cols, span, table, code, z, slope, 1)
    if count == 2:
        return _swept(rows, cols, span, table, code, z, slope, 2)
    return _swept(rows, cols, span, table, code, z, slope, count)


@kernel
def gather(rows: Array, cols: Array, table: Array, offset: int, out: Array) -> None:
    """The entries of L Rᵀ, where L begins in the table's first column and R in column `offset`."""
    width = table.shape[1]
    for k in range(len(out)):
        places = width * rows[k], width * cols[k] + offset
        out[k] = _dots(table, places, (width - offset) // LANES)[0]
