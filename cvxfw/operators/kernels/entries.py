"""Passes over sampled entries of Y Yᵀ.

They work on one `table`, so that an entry touches two places in memory. Row i holds row i of the
factor and then row i of the product, each padded to whole vectors. LLVM's own vectoriser spends
most of so short a loop on overlap checks and remainders, so the two inner loops are written out.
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
#: Entries are computed a block at a time, so that none waits for the stores of the last.
BLOCK = 64
Span = tuple[int, int]
Outputs = tuple[Array, Array, Array]
_VECTOR, _FLAGS = ir.VectorType(ir.DoubleType(), LANES), ("reassoc", "contract", "nsz")


def _starts(context: Any, builder: Any, signature: Any, given: Any) -> list[Any]:
    """Pointers to vectors, at the two flat positions that follow the table among the arguments."""
    data = context.make_array(signature.args[0])(context, builder, given[0]).data
    return [builder.bitcast(builder.gep(data, [at]), _VECTOR.as_pointer()) for at in given[1:3]]


def _load(builder: Any, start: Any, index: Any) -> Any:
    return builder.load(builder.gep(start, [index]), align=8)


def _add_product(builder: Any, target: Any, left: Any, right: Any) -> None:
    product = builder.fmul(left, right, flags=_FLAGS)
    builder.store(builder.fadd(builder.load(target, align=8), product, flags=_FLAGS), target, 8)


def _emit_dot(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    starts = _starts(context, builder, signature, given)
    total = cgutils.alloca_once_value(builder, _VECTOR(None))
    with cgutils.for_range(builder, given[3]) as loop:
        _add_product(builder, total, *(_load(builder, start, loop.index) for start in starts))
    double = _VECTOR.element
    kind, name = ir.FunctionType(double, [double, _VECTOR]), f"llvm.vector.reduce.fadd.v{LANES}f64"
    reduction = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(reduction, [double(0.0), builder.load(total)], fastmath=_FLAGS)


def _emit_exchange(context: Any, builder: Any, signature: Any, given: Any) -> None:
    starts, count, rates = _starts(context, builder, signature, given), given[3], _VECTOR(None)
    for lane in range(LANES):
        rates = builder.insert_element(rates, given[4], ir.IntType(32)(lane))
    with cgutils.for_range(builder, count) as loop:
        parts = [_load(builder, start, loop.index) for start in starts]
        for start, other in zip(starts, reversed(parts), strict=True):
            _add_product(
                builder, builder.gep(start, [builder.add(loop.index, count)]), rates, other
            )


def _typed_dot(_: Any, table: Any, first: Any, second: Any, count: Any) -> Any:
    """The inner product of the `count` vectors from each of two flat positions."""
    return numba.float64(table, *[numba.intp] * 3), _emit_dot


def _typed_exchange(_: Any, table: Any, first: Any, second: Any, count: Any, rate: Any) -> Any:
    """Adds `rate` times the `count` vectors at each position to those that follow the other's."""
    return numba.void(table, *[numba.intp] * 3, numba.float64), _emit_exchange


_dot = cast(Callable[..., float], intrinsic(_typed_dot))
_exchange = cast(Callable[..., None], intrinsic(_typed_exchange))


@inlined
def _swept(
    rows: Array, cols: Array, span: Span, table: Array, code: Code, outputs: Outputs, count: int
) -> float:
    (z, slope, rates), width, value = outputs, 2 * LANES * count, 0.0
    for first in range(span[0], span[1], BLOCK):
        start, stop = numba.uintp(first), numba.uintp(min(first + BLOCK, span[1]))
        if len(z) or code[0] != LINEAR:
            for k in range(start, stop):
                rates[k - start] = _dot(table, width * rows[k], width * cols[k], count)
        for k in range(start, stop):
            part, rates[k - start] = through_loss(code, k, rates[k - start], z, slope)
            value += part
        for k in range(start, stop):
            _exchange(table, width * rows[k], width * cols[k], count, rates[k - start])
    return value


@kernel
def sweep(
    rows: Array, cols: Array, span: Span, table: Array, code: Code, outputs: Outputs
) -> float:
    """The loss's value. The second half of the table gains twice the gradient times the factor.

    The `outputs` are z, the slope, and scratch space for a block. A linear loss needs no entries,
    so with z empty its value is void.
    """
    count = table.shape[1] // (2 * LANES)
    # With a constant count, the narrow loops vanish, which saves a third of the time.
    if count == 1:
        return _swept(rows, cols, span, table, code, outputs, 1)
    if count == 2:
        return _swept(rows, cols, span, table, code, outputs, 2)
    return _swept(rows, cols, span, table, code, outputs, count)


@kernel
def gather(rows: Array, cols: Array, table: Array, offset: int, out: Array) -> None:
    """The entries of L Rᵀ, where L begins in the table's first column and R in column `offset`."""
    width = table.shape[1]
    for k in range(len(out)):
        out[k] = _dot(table, width * rows[k], width * cols[k] + offset, (width - offset) // LANES)
