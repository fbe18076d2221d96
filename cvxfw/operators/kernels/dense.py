"""Passes over dense real rows, four at a time. `columns` holds the factor's columns as its rows.

Four rows by three columns fill the sixteen vector registers of AVX2. The last tile repeats the last
row, with a coefficient of zero. `tile` is scratch space: a number for each column and tile row.
"""

from cvxfw.arrays import Array
from cvxfw.operators.fusion import OTHER, Code
from cvxfw.operators.kernels.compiling import inlined, kernel
from cvxfw.operators.kernels.losses import through_loss

TILE = 4
Tile = tuple[Array, Array, Array, Array]


@inlined
def _tile(data: Array, k: int) -> Tile:
    last = len(data) - 1
    return data[k], data[min(k + 1, last)], data[min(k + 2, last)], data[min(k + 3, last)]


@inlined
def _project_three(rows: Tile, columns: Array, j: int, out: Array) -> None:
    a, b, c, d = rows
    a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = d0 = d1 = d2 = 0.0
    for i in range(len(a)):
        y0, y1, y2 = columns[j, i], columns[j + 1, i], columns[j + 2, i]
        a0, a1, a2 = a0 + a[i] * y0, a1 + a[i] * y1, a2 + a[i] * y2
        b0, b1, b2 = b0 + b[i] * y0, b1 + b[i] * y1, b2 + b[i] * y2
        c0, c1, c2 = c0 + c[i] * y0, c1 + c[i] * y1, c2 + c[i] * y2
        d0, d1, d2 = d0 + d[i] * y0, d1 + d[i] * y1, d2 + d[i] * y2
    out[j, 0], out[j, 1], out[j, 2], out[j, 3] = a0, b0, c0, d0
    out[j + 1, 0], out[j + 1, 1], out[j + 1, 2], out[j + 1, 3] = a1, b1, c1, d1
    out[j + 2, 0], out[j + 2, 1], out[j + 2, 2], out[j + 2, 3] = a2, b2, c2, d2


@inlined
def _project_two(rows: Tile, columns: Array, j: int, other: int, out: Array) -> None:
    a, b, c, d = rows
    a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = 0.0
    for i in range(len(a)):
        y0, y1 = columns[j, i], columns[other, i]
        a0, b0, c0, d0 = a0 + a[i] * y0, b0 + b[i] * y0, c0 + c[i] * y0, d0 + d[i] * y0
        a1, b1, c1, d1 = a1 + a[i] * y1, b1 + b[i] * y1, c1 + c[i] * y1, d1 + d[i] * y1
    out[j, 0], out[j, 1], out[j, 2], out[j, 3] = a0, b0, c0, d0
    out[other, 0], out[other, 1], out[other, 2], out[other, 3] = a1, b1, c1, d1


@inlined
def _project(rows: Tile, columns: Array, out: Array) -> None:
    j, count = 0, len(columns)
    while count - j > 4 or count - j == 3:
        _project_three(rows, columns, j, out)
        j += 3
    while j < count:
        _project_two(rows, columns, j, min(j + 1, count - 1), out)
        j += 2


@inlined
def _combine(rows: Tile, mix: Array, total: Array) -> None:
    a, b, c, d = rows
    for j in range(0, len(total) - 1, 2):
        a0, b0, c0, d0 = mix[j, 0], mix[j, 1], mix[j, 2], mix[j, 3]
        a1, b1, c1, d1 = mix[j + 1, 0], mix[j + 1, 1], mix[j + 1, 2], mix[j + 1, 3]
        for i in range(len(a)):
            p, q, r, s = a[i], b[i], c[i], d[i]
            total[j, i] += a0 * p + b0 * q + c0 * r + d0 * s
            total[j + 1, i] += a1 * p + b1 * q + c1 * r + d1 * s
    if len(total) % 2:
        j = len(total) - 1
        a0, b0, c0, d0 = mix[j, 0], mix[j, 1], mix[j, 2], mix[j, 3]
        for i in range(len(a)):
            total[j, i] += a0 * a[i] + b0 * b[i] + c0 * c[i] + d0 * d[i]


@kernel
def sweep(
    data: Array,
    first: int,
    columns: Array,
    code: Code,
    projections: Array,
    z: Array,
    slope: Array,
    total: Array,
    tile: Array,
) -> float:
    """`data` holds the rows from `first` on. Fills what is not empty, and adds to `total`."""
    value = 0.0
    for start in range(0, len(data), TILE):
        rows, count = _tile(data, start), min(TILE, len(data) - start)
        _project(rows, columns, tile)
        for row in range(TILE):
            k, form, rate = first + start + row, 0.0, 0.0
            if row < count:
                for j in range(len(projections)):
                    projections[j, k] = tile[j, row]
                for j in range(len(columns)):
                    form += tile[j, row] ** 2
                if code[0] != OTHER:
                    own, rate = through_loss(code, k, form, z, slope)
                    value += own
            for j in range(len(columns)):
                tile[j, row] *= rate
        if code[0] != OTHER:
            _combine(rows, tile, total)
    return value


@kernel
def combine(data: Array, coefficients: Array, total: Array, tile: Array) -> None:
    """Adds Σ_k coefficients[j, k] · data[k] to total[j]."""
    for start in range(0, len(data), TILE):
        for row in range(TILE):
            for j in range(len(total)):
                tile[j, row] = coefficients[j, start + row] if start + row < len(data) else 0.0
        _combine(_tile(data, start), tile, total)
