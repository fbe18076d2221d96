"""Passes over sampled entries through the kernels, and the order that suits them."""

from functools import reduce

import numpy as np
import scipy.sparse as sp

from cvxfw.arrays import Array
from cvxfw.operators.fusion import RowLoss, read_only
from cvxfw.threads import over_ranges

#: A strip of this many columns fits the second cache, but each row needs a few entries in each.
_STRIP, _LEAST_RUN = 4096, 4


def sweep(
    rows: Array, cols: Array, factor: Array, loss: RowLoss, z: Array, slope: Array
) -> tuple[float, Array]:
    """The loss's value at the real parts of the entries of Y Yᴴ, and its gradient times Y."""
    from cvxfw.operators.kernels import sparse

    real, code, (rows, cols) = _as_real(factor), loss.code, map(_unsigned, (rows, cols))
    n, width = real.shape

    def share(start: int, stop: int) -> tuple[float, Array]:
        if width > sparse.NARROW:
            total = _aligned_zeros(n, width)
            return sparse.sweep_entries(rows, cols, start, stop, real, code, z, slope, total), total
        table = _aligned_zeros(n, 2 * sparse.NARROW)
        table[:, :width] = real
        value = sparse.sweep_narrow_entries(rows, cols, start, stop, table, code, z, slope)
        return value, table[:, sparse.NARROW :][:, :width]

    # Each thread has a total of its own, which must stay small beside its share of the data.
    values, totals = zip(*over_ranges(share, len(rows), 8 * n), strict=True)
    return sum(values), np.ascontiguousarray(reduce(np.add, totals) / 2).view(factor.dtype)


def pair(rows: Array, cols: Array, left: Array, right: Array) -> Array:
    """The real parts of the entries of L Rᴴ."""
    from cvxfw.operators.kernels import sparse

    kind = np.result_type(left, right)
    first, second = (_as_real(own.astype(kind, copy=False)) for own in (left, right))
    result, (rows, cols) = np.empty(len(rows)), map(_unsigned, (rows, cols))

    def fill(start: int, stop: int) -> None:
        own = slice(start, stop)
        sparse.gather_entries(rows[own], cols[own], first, second, result[own])

    over_ranges(fill, len(rows), _STRIP)
    return result


def _unsigned(index: Array) -> Array:
    """Numba tests a signed index for being negative, at each use."""
    return read_only(index).view(f"u{index.itemsize}")


def _as_real(factor: Array) -> Array:
    """The real part of a complex inner product is the real one of twice the length."""
    return read_only(factor).view(float)


def _aligned_zeros(height: int, width: int) -> Array:
    """With each row of eight numbers on one line of the cache."""
    flat = np.zeros(height * width + 8)
    first = -flat.ctypes.data % 64 // 8
    return flat[first : first + height * width].reshape(height, width)


def cache_order(rows: Array, cols: Array, shape: tuple[int, ...]) -> Array | None:
    """The order in which entries are fastest to visit: by strips of columns, and by row in each."""
    strips = int(np.clip(shape[1] // _STRIP, 1, max(len(rows) // (_LEAST_RUN * shape[0]), 1)))
    keys: Array = rows.astype(np.int32 if strips * shape[0] < 2**31 else np.int64)
    if strips > 1:
        keys += (cols // (shape[1] // strips + 1) * shape[0]).astype(keys.dtype, copy=False)
    return row_order(keys, strips * shape[0])


def row_order(rows: Array, n: int) -> Array | None:
    """The stable permutation that sorts `rows`, or None if they are sorted already."""
    if (rows[1:] >= rows[:-1]).all():
        return None
    # Converting to CSR is a counting sort, several times faster than argsort.
    pointers = np.arange(len(rows) + 1, dtype=rows.dtype)
    incidence = sp.csc_array((np.ones(len(rows), bool), rows, pointers), shape=(n, len(rows)))
    return np.asarray(incidence.tocsr().indices)
