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
    from cvxfw.operators.kernels import entries

    real, code, (rows, cols) = _as_real(factor), loss.code, map(_unsigned, (rows, cols))

    def share(start: int, stop: int) -> tuple[float, Array]:
        table = _table([real], 2, entries.LANES)
        value = entries.sweep(rows, cols, (start, stop), table, code, z, slope)
        return value, table[:, table.shape[1] // 2 :][:, : real.shape[1]]

    # Each thread has a total of its own, which must stay small beside its share of the data.
    values, totals = zip(*over_ranges(share, len(rows), 8 * len(real)), strict=True)
    return sum(values), np.ascontiguousarray(reduce(np.add, totals) / 2).view(factor.dtype)


def pair(rows: Array, cols: Array, left: Array, right: Array) -> Array:
    """The real parts of the entries of L Rᴴ."""
    from cvxfw.operators.kernels import entries

    kind, sides = np.result_type(left, right), [left] if left is right else [left, right]
    parts = [_as_real(own.astype(kind, copy=False)) for own in sides]
    table = _table(parts, len(parts), entries.LANES)
    offset = 0 if left is right else table.shape[1] // 2
    result, (rows, cols) = np.empty(len(rows)), map(_unsigned, (rows, cols))

    def fill(start: int, stop: int) -> None:
        own = slice(start, stop)
        entries.gather(rows[own], cols[own], table, offset, result[own])

    over_ranges(fill, len(rows), _STRIP)
    return result


def _unsigned(index: Array) -> Array:
    """Numba tests a signed index for being negative, at each use."""
    return read_only(index).view(f"u{index.itemsize}")


def _as_real(factor: Array) -> Array:
    """The real part of a complex inner product is the real one of twice the length."""
    return read_only(factor).view(float)


def _table(parts: list[Array], places: int, lanes: int) -> Array:
    """The parts side by side in the first of so many `places`, each padded to whole vectors."""
    height, width = parts[0].shape
    padded = -(-width // lanes) * lanes
    flat = np.zeros(height * places * padded + 8)
    # Each row of eight numbers then lies on one line of the cache.
    first = -flat.ctypes.data % 64 // 8
    table = flat[first : first + height * places * padded].reshape(height, -1)
    for place, part in enumerate(parts):
        table[:, place * padded :][:, :width] = part
    return table


def cache_order(rows: Array, cols: Array, shape: tuple[int, ...]) -> Array | None:
    """The order in which entries are fastest to visit: by strips of columns, and by row in each."""
    strips = int(np.clip(shape[1] // _STRIP, 1, max(len(rows) // (_LEAST_RUN * shape[0]), 1)))
    keys: Array = rows.astype(np.int32 if strips * shape[0] < 2**31 else np.int64)
    if strips > 1:
        firsts = (cols // (shape[1] // strips + 1)).astype(keys.dtype, copy=False)
        firsts *= shape[0]
        keys += firsts
        del firsts
    return row_order(keys, strips * shape[0])


def row_order(rows: Array, n: int) -> Array | None:
    """The stable permutation that sorts `rows`, or None if they are sorted already."""
    if (rows[1:] >= rows[:-1]).all():
        return None
    # Converting to CSR is a counting sort, several times faster than argsort.
    pointers = np.arange(len(rows) + 1, dtype=rows.dtype)
    incidence = sp.csc_array((np.ones(len(rows), bool), rows, pointers), shape=(n, len(rows)))
    return np.asarray(incidence.tocsr().indices)
