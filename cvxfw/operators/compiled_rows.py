"""The products of `rows.py` through the kernels, for data that are large enough to repay them."""

from collections.abc import Iterator
from functools import reduce

import numpy as np
import scipy.sparse as sp

from cvxfw.arrays import Array
from cvxfw.operators.fusion import NOTHING, ONE, OTHER, RowLoss, read_only
from cvxfw.operators.rows import DenseRows, Rows, SparseRows
from cvxfw.threads import blocks, over_ranges

#: Importing Numba and loading a kernel takes about half a second in each process. From this many
#: numbers on, a few solves repay that.
LEAST_NUMBERS = 2**22
#: Beyond this many real columns a pass is bound by arithmetic, at which BLAS is better.
MOST_COLUMNS = 24
#: A block that is read twice stays in the cache, and yet dwarfs the calls into NumPy.
_BLOCK_NUMBERS = 2**18


class CompiledDenseRows(DenseRows):
    """Complex rows are read as real ones of twice the length, and single precision as it is."""

    def is_fused(self, columns: int) -> bool:
        return columns * (1 + (self.dtype.kind == "c")) <= MOST_COLUMNS

    def project(self, factor: Array) -> Array:
        if not self.is_fused(factor.shape[1]):
            return super().project(factor)
        return self._pass(factor, RowLoss(OTHER, ONE), NOTHING, NOTHING, True)[0]

    def sweep(
        self, factor: Array, loss: RowLoss, z: Array, slope: Array
    ) -> tuple[Array, float, Array]:
        """The projections, the value and the product. With z empty, the first are not kept."""
        if not self.is_fused(factor.shape[1]):
            return super().sweep(factor, loss, z, slope)
        return self._pass(factor, loss, z, slope, bool(len(z)))

    def combine(self, coefficients: Array) -> Array:
        if not self.is_fused(len(coefficients)):
            return super().combine(coefficients)
        from cvxfw.operators.kernels import dense

        is_complex = np.iscomplexobj(coefficients) or self.dtype.kind == "c"
        real = np.vstack([coefficients.real, coefficients.imag]) if is_complex else coefficients

        def share(start: int, stop: int) -> Array:
            total, tile = self._zeros(len(real)), np.zeros((len(real), dense.TILE))
            for block, data in self._blocks(start, stop, _BLOCK_NUMBERS):
                dense.combine(data, read_only(real[:, block], float), total, tile)
            return total

        return self._product(
            reduce(np.add, over_ranges(share, self.count, self._grain)), is_complex
        )

    def _pass(
        self, factor: Array, loss: RowLoss, z: Array, slope: Array, is_kept: bool
    ) -> tuple[Array, float, Array]:
        from cvxfw.operators.kernels import dense

        is_complex = np.iscomplexobj(factor) or self.dtype.kind == "c"
        if self.dtype.kind == "c":
            # The real and the imaginary part of aᴴ y, as real inner products.
            columns = np.vstack([factor.T, -1j * factor.T]).astype(complex, order="C").view(float)
        else:
            columns = np.vstack([factor.real.T, factor.imag.T]) if is_complex else factor.T
        columns, code = read_only(columns, float), loss.code
        projections = np.empty((len(columns) * is_kept, self.count))
        is_in_two = loss.kind == OTHER and loss.function is not None

        def share(start: int, stop: int) -> tuple[float, Array]:
            value, total = 0.0, self._zeros(len(columns))
            tile = np.zeros((len(columns), dense.TILE))
            outputs = projections, z, slope, total, tile
            for block, data in self._blocks(start, stop, _BLOCK_NUMBERS if is_in_two else None):
                value += dense.sweep(data, block.start, columns, code, *outputs)
                if is_in_two:
                    own, part = projections[:, block], loss.within(block)
                    value += part.evaluate(np.einsum("jk,jk->k", own, own), z[block], slope[block])
                    dense.combine(data, read_only(own * (part.scales * slope[block])), total, tile)
            return value, total

        values, totals = zip(*over_ranges(share, self.count, self._grain), strict=True)
        if is_complex:
            real, imaginary = np.split(projections, 2)
            projections = real + 1j * imaginary
        return projections, sum(values), self._product(reduce(np.add, totals), is_complex)

    def _blocks(self, start: int, stop: int, numbers: int | None) -> Iterator[tuple[slice, Array]]:
        """Real and contiguous. Other layouts and types are copied, a cached block at a time."""
        kind = self.data.dtype
        is_native = kind.isnative and kind.char in "fdFD"
        if not (is_native and self.data.flags.c_contiguous):
            numbers = _BLOCK_NUMBERS
        for block in blocks(start, stop, max(numbers // self.n, 4) if numbers else stop):
            data = read_only(self.data[block], kind.type if is_native else self.dtype.type)
            yield block, data.view(data.real.dtype)

    def _zeros(self, columns: int) -> Array:
        return np.zeros((columns, self.n * (1 + (self.dtype.kind == "c"))))

    def _product(self, total: Array, is_complex: bool) -> Array:
        if not is_complex:
            return total.T
        by_real, by_imaginary = np.split(total.view(self.dtype), 2)
        return (by_real + 1j * by_imaginary).T


class CompiledSparseRows(SparseRows):
    def is_fused(self, columns: int) -> bool:
        return True

    def sweep(
        self, factor: Array, loss: RowLoss, z: Array, slope: Array
    ) -> tuple[Array, float, Array]:
        if loss.kind == OTHER:
            return super().sweep(factor, loss, z, slope)
        from cvxfw.operators.kernels import sparse

        dtype, data, code = np.result_type(factor, self.dtype), self.data, loss.code
        matrix = tuple(map(read_only, (data.data, data.indices, data.indptr)))
        factor = read_only(factor, dtype.type)
        projections = np.empty((factor.shape[1] * bool(len(z)), self.count), dtype)

        def share(start: int, stop: int) -> tuple[float, Array]:
            total = np.zeros(factor.shape, dtype)
            outputs = projections, z, slope, total, total[0].copy()
            return sparse.sweep_rows(matrix, start, stop, factor, code, *outputs), total  # type: ignore[arg-type]

        values, totals = zip(*over_ranges(share, self.count, self.n), strict=True)
        return projections, sum(values), reduce(np.add, totals)


def as_rows(data: Rows, numbers: int | None = None) -> DenseRows | SparseRows:
    """`numbers` is the size of the whole, if the data are only a block of it."""
    rows = SparseRows(data) if sp.issparse(data) else DenseRows(data)
    if (numbers or rows.numbers) < LEAST_NUMBERS:
        return rows
    return CompiledSparseRows(rows.data) if sp.issparse(data) else CompiledDenseRows(data)
