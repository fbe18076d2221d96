"""Linear functions ⟨T_k, X⟩ of a stack of PSD blocks, in the scaling X = R Z Rᴴ."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxfw.arrays import ROUNDED_ZERO, Array, Matrix
from cvxfw.solver.interior_point.packing import (
    CACHED_NUMBERS,
    Packing,
    between,
    congruence,
    packing,
)
from cvxfw.solver.interior_point.products import applied, fastest


@dataclass(frozen=True)
class BlockRows:
    """T_k is row k of `entries`, unpacked, plus Σ_j mix[k, j] · a_j a_jᴴ over the `vectors`.

    Only a single block has vectors. On a face, X = B Y Bᴴ for the `basis` B, and the roots R that
    the methods take are those of Y. The rows stay as sparse as they were.
    """

    entries: sp.csr_array
    packing: Packing
    basis: Array | None = None
    mix: sp.csr_array | None = None
    vectors: Array | None = None

    @property
    def count(self) -> int:
        return int(self.entries.shape[1] // self.packing.size)

    @property
    def on_face(self) -> Packing:
        """The packing of Y."""
        order = self.packing.n if self.basis is None else self.basis.shape[-1]
        return packing(order, self.packing.is_complex)

    @property
    def is_read(self) -> Array:
        """For each row, whether it reads these blocks."""
        is_read: Array = np.diff(self.entries.indptr) > 0
        return is_read if self.mix is None else is_read | (np.diff(self.mix.indptr) > 0)

    def chosen(self, rows: Array) -> "BlockRows":
        if self.mix is None or self.vectors is None:
            return replace(self, entries=self.entries[rows])
        mix = self.mix[rows]
        if not len(used := np.unique(mix.indices)):
            return BlockRows(self.entries[rows], self.packing, self.basis)
        return replace(
            self, entries=self.entries[rows], mix=mix[:, used], vectors=self.vectors[used]
        )

    def expanded(self, root: Array) -> Array:
        """B R."""
        return root if self.basis is None else self.basis @ root

    def of_factor(self, factor: Array) -> Array:
        """The rows at Y = F Fᴴ."""
        full = self.expanded(factor)
        values = self._entries @ self.packing.packed(full @ full.conj().mT)
        if self.vectors is not None:
            values += self.mix @ (np.abs(self.vectors.conj() @ full[0]) ** 2).sum(axis=1)
        return np.asarray(values)

    def measured(self, root: Array, changes: Array) -> Array:
        """The rows at the packed Z along the last axis."""
        full = self.expanded(root)
        values = applied(self._entries, congruence(changes, full.conj().mT))
        if self.vectors is not None:
            scaled = self.vectors.conj() @ full[0]
            halves = scaled @ self.on_face.unpacked(changes)[..., 0, :, :]
            values += applied(self.mix, np.vecdot(scaled, halves).real)
        return values

    def pulled(self, root: Array, weights: Array) -> Array:
        """The adjoint of `measured`."""
        full = self.expanded(root)
        result = congruence(applied(self._transposed, weights), full)
        if self.vectors is not None:
            scaled, own = self.vectors.conj() @ full[0], weights @ self.mix
            result += self.on_face.packed((scaled.conj().T * own[..., None, None, :]) @ scaled)
        return result

    def scaled(self, root: Array) -> Array:
        """The matrix of `measured`."""
        if self._matrices is None:
            return congruence(self._packed, self.expanded(root))
        return self.on_face.packed(between(self._matrices, self.expanded(root)))

    def flat(self) -> sp.csr_array:
        """The matrix of `measured` for R = I. A dense face or vector makes it dense."""
        rows = self.entries if self.vectors is None else sp.csr_array(self._packed)
        if self.basis is None:
            return rows
        maps = [
            (self.packing.basis.conj() @ sp.kron(own, own.conj()) @ self.on_face.basis.T).real
            for own in map(sp.csr_array, self._sparse_basis)
        ]
        return sp.csr_array(rows @ sp.block_diag(maps))

    def flat_size(self) -> float:
        """About the most numbers that `flat` holds while it works."""
        height, width = self.entries.shape
        numbers = float(self.entries.nnz)
        if self.vectors is not None:
            numbers = float(height + len(self.vectors)) * width
        if self.basis is None:
            return numbers
        counts = np.count_nonzero(self._sparse_basis, axis=(1, 2)) ** 2.0
        return float(counts.sum() + min(numbers * counts.max() / self.packing.n**2, height * width))

    @cached_property
    def _sparse_basis(self) -> Array:
        assert self.basis is not None
        sizes = np.abs(self.basis)
        return self.basis * (sizes > ROUNDED_ZERO * sizes.max(axis=-1, keepdims=True))

    @cached_property
    def _entries(self) -> Matrix:
        return fastest(self.entries)

    @cached_property
    def _transposed(self) -> Matrix:
        return self._entries.T

    @cached_property
    def _packed(self) -> Array:
        rows: Array = self.entries.toarray()
        if self.vectors is not None:
            own, vectors = self.packing, self.vectors
            rows += self.mix @ (
                2 * (own.phases * vectors[:, own.i].conj() * vectors[:, own.j]).real
            )
        return rows

    @cached_property
    def _matrices(self) -> Array | None:
        """The T_k unpacked, where they are so few that the calls would cost more than the work."""
        return self.packing.unpacked(self._packed) if self._packed.size <= CACHED_NUMBERS else None
