"""Passes over sparse rows and over sampled entries. Row i of `factor` belongs to row i of X."""

import numpy as np

from cvxfw.arrays import Array
from cvxfw.operators.fusion import Code
from cvxfw.operators.kernels.compiling import inlined, kernel, prefetch
from cvxfw.operators.kernels.losses import through_loss

#: Up to this many columns, a row of the factor and of the product share one line of the cache.
NARROW = 4
#: Rows are requested this many entries before their turn, which hides the wait for memory.
_AHEAD = 24


@kernel
def sweep_rows(
    matrix: tuple[Array, Array, Array],
    start: int,
    stop: int,
    factor: Array,
    code: Code,
    projections: Array,
    z: Array,
    slope: Array,
    total: Array,
    own: Array,
) -> float:
    """For the forms a_kᴴ X a_k over the rows of a CSR matrix. `own` is scratch space for a row."""
    (entries, indices, pointers), value = matrix, 0.0
    for k in range(start, stop):
        own[:], form = 0, 0.0
        for stored in range(pointers[k], pointers[k + 1]):
            entry, i = np.conj(entries[stored]), indices[stored]
            for j in range(len(own)):
                own[j] += entry * factor[i, j]
        for j in range(len(own)):
            form += own[j].real ** 2 + own[j].imag ** 2
        for j in range(len(projections)):
            projections[j, k] = own[j]
        part, rate = through_loss(code, k, form, z, slope)
        value += part
        for stored in range(pointers[k], pointers[k + 1]):
            entry, i = rate * entries[stored], indices[stored]
            for j in range(len(own)):
                total[i, j] += entry * own[j]
    return value


@inlined
def _request(table: Array, rows: Array, cols: Array, k: int) -> None:
    later, width = min(k + _AHEAD, len(rows) - 1), table.shape[1]
    for column in (0, width - 1):
        prefetch(table, width * rows[later] + column)
        prefetch(table, width * cols[later] + column)


@kernel
def sweep_entries(
    rows: Array,
    cols: Array,
    start: int,
    stop: int,
    factor: Array,
    code: Code,
    z: Array,
    slope: Array,
    total: Array,
) -> float:
    """For the entries X[rows[k], cols[k]] of a real factor. `total` gains twice the product."""
    value = 0.0
    for k in range(start, stop):
        _request(factor, rows, cols, k)
        _request(total, rows, cols, k)
        i, j, entry = rows[k], cols[k], 0.0
        for column in range(factor.shape[1]):
            entry += factor[i, column] * factor[j, column]
        part, rate = through_loss(code, k, entry, z, slope)
        value += part
        for column in range(factor.shape[1]):
            total[i, column] += rate * factor[j, column]
        for column in range(factor.shape[1]):
            total[j, column] += rate * factor[i, column]
    return value


@kernel
def sweep_narrow_entries(
    rows: Array,
    cols: Array,
    start: int,
    stop: int,
    table: Array,
    code: Code,
    z: Array,
    slope: Array,
) -> float:
    """The same, with the factor in the first half of the columns of `table`, and the total next."""
    value = 0.0
    for k in range(start, stop):
        later = min(k + _AHEAD, stop - 1)
        prefetch(table, 2 * NARROW * rows[later])
        prefetch(table, 2 * NARROW * cols[later])
        i, j = rows[k], cols[k]
        a0, a1, a2, a3 = table[i, 0], table[i, 1], table[i, 2], table[i, 3]
        b0, b1, b2, b3 = table[j, 0], table[j, 1], table[j, 2], table[j, 3]
        part, rate = through_loss(code, k, a0 * b0 + a1 * b1 + a2 * b2 + a3 * b3, z, slope)
        value += part
        for column, (a, b) in enumerate(((a0, b0), (a1, b1), (a2, b2), (a3, b3))):
            table[i, NARROW + column] += rate * b
            table[j, NARROW + column] += rate * a
    return value


@kernel
def gather_entries(rows: Array, cols: Array, left: Array, right: Array, out: Array) -> None:
    """The entries of L Rᵀ."""
    for k in range(len(out)):
        later = min(k + _AHEAD, len(out) - 1)
        prefetch(left, left.shape[1] * rows[later])
        prefetch(right, left.shape[1] * cols[later])
        entry = 0.0
        for column in range(left.shape[1]):
            entry += left[rows[k], column] * right[cols[k], column]
        out[k] = entry
