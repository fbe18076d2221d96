"""How the kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.extending import intrinsic

F = TypeVar("F", bound=Callable[..., object])

#: Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
#: Kernels allocate nothing, and so need no reference counts, which cost more than a sampled entry.
_OPTIONS = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "_nrt": False,
}


def kernel(function: F) -> F:
    """Cached on disk, unless neither the installation nor the user's home can be written to."""
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(F, numba.njit(**_OPTIONS)(function))


def inlined(function: F) -> F:
    return cast(F, numba.njit(forceinline=True, **_OPTIONS)(function))


def _prefetch(_: Any, table: Any, position: Any) -> Any:
    """Asks the processor for a flat position of a contiguous table. Numba has no such function."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> None:
        array = context.make_array(table)(context, builder, given[0])
        first = builder.gep(array.data, [context.cast(builder, given[1], position, numba.intp)])
        address, word = builder.bitcast(first, ir.IntType(8).as_pointer()), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        # For reading, into every level of the cache, as data.
        builder.call(function, [address, word(0), word(3), word(1)])

    return numba.void(table, position), emit


prefetch = cast(Callable[[Any, int], None], intrinsic(_prefetch))
