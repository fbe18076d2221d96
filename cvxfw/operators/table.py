"""The matrices T_k of an operator, written out for a method that needs every one of them."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp


@dataclass(frozen=True)
class Table:
    """Row k of `entries` is a part of T_k, flattened. The rest is a sum of rank-one matrices.

    Each pair (mix, vectors) in `outer` adds Σ_j mix[k, j] · a_j a_jᴴ, over the rows a_j of vectors.
    """

    entries: sp.csr_array
    outer: tuple[tuple[sp.csr_array, sp.csr_array], ...] = ()

    def mixed(self, mix: sp.csr_array) -> "Table":
        """The table whose rows are these combinations of the present ones."""
        outer = tuple((mix @ own, vectors) for own, vectors in self.outer)
        return Table(sp.csr_array(mix @ self.entries), outer)

    def __add__(self, other: "Table") -> "Table":
        return Table(self.entries + other.entries, self.outer + other.outer)

    def flat(self) -> sp.csr_array:
        """The whole T_k as rows, with the rank-one matrices multiplied out."""
        total = self.entries
        for mix, vectors in self.outer:
            ones = np.ones((1, vectors.shape[1]))
            left, right = sp.kron(vectors, ones, "csr"), sp.kron(ones, vectors.conj(), "csr")
            total = total + mix @ left.multiply(right)
        return sp.csr_array(total)


def stacked(tables: list[Table]) -> Table:
    """The rows of all the tables, in order."""
    entries = sp.vstack([table.entries for table in tables], format="csr")
    outer, first, size = [], 0, entries.shape[0]
    for table in tables:
        last = first + table.entries.shape[0]
        for mix, vectors in table.outer:
            starts = np.pad(mix.indptr, (first, size - last), "edge")
            padded = sp.csr_array((mix.data, mix.indices, starts), (size, mix.shape[1]))
            outer.append((padded, vectors))
        first = last
    return Table(entries, tuple(outer))
