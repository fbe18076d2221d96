"""Vector instructions, written out in LLVM's intermediate language.

LLVM's own vectoriser keeps no tile of sums in registers, and spends most of a short loop on overlap
checks and remainders. So the innermost loops are built from the few operations of `Vectors`.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba.core import cgutils

#: A value or a type of LLVM.
Value = Any

_FLAGS = ("reassoc", "contract", "nsz")
_INT = ir.IntType(32)


def registers(context: Any) -> tuple[int, int]:
    """The bytes in a vector register of the processor that is compiled for, and their number.

    It never reports fewer than 32 bytes, because `Vectors.sums` needs four lanes of doubles. Where
    registers are shorter, as on ARM, LLVM holds each vector in two of them.
    """
    _, _, features = context.codegen().magic_tuple()
    return (64, 32) if "+avx512f" in features else (32, 16)


class Vectors:
    """Emits operations on vectors of so many `lanes` of the floating-point type `element`.

    Memory may hold either precision. Loads and stores convert.
    """

    def __init__(self, builder: Any, element: Value, lanes: int) -> None:
        self.builder, self.lanes, self.type = builder, lanes, ir.VectorType(element, lanes)

    def load(self, pointer: Value, mask: Value = None) -> Value:
        """Lanes that a `mask` switches off are zero, and their memory is not touched."""
        stored = ir.VectorType(pointer.type.pointee, self.lanes)
        pointer = self.builder.bitcast(pointer, stored.as_pointer())
        if mask is None:
            return self._converted(self.builder.load(pointer, align=1), self.type)
        arguments = [pointer, _INT(1), mask, stored(None)]
        loaded = self._call(f"masked.load.{_suffix(stored)}.p0", stored, arguments)
        return self._converted(loaded, self.type)

    def store(self, vector: Value, pointer: Value, mask: Value = None) -> None:
        stored = ir.VectorType(pointer.type.pointee, self.lanes)
        vector = self._converted(vector, stored)
        pointer = self.builder.bitcast(pointer, stored.as_pointer())
        if mask is None:
            self.builder.store(vector, pointer, 1)
        else:
            name = f"masked.store.{_suffix(stored)}.p0"
            self._call(name, ir.VoidType(), [vector, pointer, _INT(1), mask])

    def converted(self, vector: Value) -> Value:
        return self._converted(vector, self.type)

    def first_lanes(self, count: Value) -> Value:
        """The mask that leaves so many lanes on."""
        places = ir.VectorType(_INT, self.lanes)(list(range(self.lanes)))
        return self.builder.icmp_signed("<", places, self.repeated(self.builder.trunc(count, _INT)))

    def repeated(self, number: Value) -> Value:
        first = self.builder.insert_element(
            ir.VectorType(number.type, self.lanes)(None), number, _INT(0)
        )
        return self.builder.shuffle_vector(first, first, ir.VectorType(_INT, self.lanes)(None))

    def new_sum(self) -> Value:
        """A variable that starts at zero here, and that LLVM keeps in a register."""
        total = cgutils.alloca_once(self.builder, self.type)
        self.builder.store(self.type(None), total)
        return total

    def plus_product(self, total: Value, left: Value, right: Value) -> Value:
        return self.builder.fadd(total, self.builder.fmul(left, right, flags=_FLAGS), flags=_FLAGS)

    def accumulate(self, total: Value, left: Value, right: Value) -> None:
        """Adds the product to a variable from `new_sum`."""
        self.builder.store(self.plus_product(self.builder.load(total), left, right), total)

    def sums(self, vectors: Sequence[Value]) -> Value:
        """One vector that holds the sum of each, for a number of them that is a power of two."""
        count, parts = len(vectors), list(vectors)
        assert count <= self.lanes
        while len(parts) > 1:
            parts = [self._halved(*parts[k : k + 2]) for k in range(0, len(parts), 2)]
        (total,) = parts
        while total.type.count > count:
            total = self._halved(total)
        return total

    def prefetch(self, pointer: Value, is_soon: bool = True) -> None:
        """Requests a line for the first cache if it `is_soon` needed, and else for the second."""
        pointer = self.builder.bitcast(pointer, cgutils.voidptr_t)
        self._call("prefetch.p0", ir.VoidType(), [pointer, _INT(0), _INT(2 + is_soon), _INT(1)])

    @contextmanager
    def loop(self, start: Value, stop: Value, step: int = 1) -> Iterator[Value]:
        builder = self.builder
        with cgutils.for_range_slice(builder, start, stop, stop.type(step)) as (index, _):
            yield index

    def _halved(self, *vectors: Value) -> Value:
        """The sums of neighbouring lanes, of one vector or of two in a row."""
        count = len(vectors) * vectors[0].type.count
        even, odd = (
            self.builder.shuffle_vector(
                vectors[0], vectors[-1], ir.VectorType(_INT, count // 2)(list(range(k, count, 2)))
            )
            for k in (0, 1)
        )
        return self.builder.fadd(even, odd, flags=_FLAGS)

    def _converted(self, vector: Value, wanted: Value) -> Value:
        if vector.type == wanted:
            return vector
        is_wider = wanted.element == ir.DoubleType()
        return (self.builder.fpext if is_wider else self.builder.fptrunc)(vector, wanted)

    def _call(self, name: str, result: Value, arguments: list[Value]) -> Value:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.{name}")
        return self.builder.call(function, arguments)


def _suffix(vector: Value) -> str:
    return f"v{vector.count}{vector.element.intrinsic_name}"
