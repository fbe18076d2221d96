"""The matrices T_k of an operator, written out for a method that needs every one of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxfw.arrays import Array, Matrix


@dataclass(frozen=True)
class Table:
    """T_k is the sum of its entries and of rank-one matrices.

    Entry a adds values[a] at the flat position positions[a] of T_k, for k = rows[a]. A sparse
    matrix would not do, since SciPy's products take memory for each of its n² columns. Each pair
    (mix, vectors) in `outer` adds Σ_j mix[k, j] · a_j a_jᴴ, over the rows a_j of vectors.
    """

    size: int
    rows: Array
    positions: Array
    values: Array
    outer: tuple[tuple[sp.csr_array, sp.csr_array], ...] = ()

    @classmethod
    def of(cls, matrix: Matrix) -> "Table":
        """For the flattened T_k as the rows of a matrix."""
        if isinstance(matrix, np.ndarray):
            rows, positions = np.nonzero(matrix)
            return cls(len(matrix), rows, positions, matrix[rows, positions])
        stored = sp.coo_array(matrix)
        return cls(stored.shape[0], stored.row, stored.col.astype(np.int64), stored.data)

    def mixed(self, mix: Matrix) -> "Table":
        """The table whose rows are these combinations of the present ones."""
        used, columns = np.unique(self.positions, return_inverse=True)
        product = Table.of(
            mix @ sp.csr_array((self.values, (self.rows, columns)), (self.size, len(used)))
        )
        outer = tuple((sp.csr_array(mix @ own), vectors) for own, vectors in self.outer)
        return replace(product, positions=used[product.positions], outer=outer)

    def placed(self, size: int, rows: Array, scales: Array) -> "Table":
        """Row k, times scales[k], becomes the row rows[k] among `size` rows."""
        outer = self.outer
        if outer:
            mix = sp.csr_array((scales, (rows, np.arange(self.size))), (size, self.size))
            outer = tuple((mix @ own, vectors) for own, vectors in outer)
        return Table(size, rows[self.rows], self.positions, self.values * scales[self.rows], outer)

    def flattened(self) -> "Table":
        """With the rank-one matrices multiplied out."""
        parts = [replace(self, outer=())]
        for mix, vectors in self.outer:
            used = np.unique(vectors.indices).astype(np.int64)
            own, flat = vectors.toarray()[:, used], np.add.outer(used * vectors.shape[1], used)
            part = Table.of(
                mix @ (own[:, :, None] * own[:, None].conj()).reshape(len(own), flat.size)
            )
            parts.append(replace(part, positions=flat.ravel()[part.positions]))
        return added(self.size, parts)

    def as_matrix(self, n: int) -> sp.csr_array:
        """The inverse of `of`, for T_k of order n."""
        own = self.flattened()
        return sp.csr_array((own.values, (own.rows, own.positions)), (self.size, n * n))


def added(size: int, tables: Sequence[Table]) -> Table:
    """The sum of tables of that size."""
    if len(tables) == 1:
        return tables[0]
    nothing = np.zeros(0, np.int64)
    return Table(
        size,
        np.concatenate([nothing, *(own.rows for own in tables)]),
        np.concatenate([nothing, *(own.positions for own in tables)]),
        np.concatenate([np.zeros(0), *(own.values for own in tables)]),
        tuple(pair for own in tables for pair in own.outer),
    )
