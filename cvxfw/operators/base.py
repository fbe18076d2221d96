"""What the solver may ask of a linear map."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Generic, TypeVar, cast

import numpy as np

from cvxfw.arrays import Array, dagger, gaussian, hermitian_part, private_rng

#: Whatever an operator computes once from a factor and then reuses, such as the product A Y.
Prepared = TypeVar("Prepared")

Pair = tuple[Array, Array]

#: Row norms that have no formula come from this many random matrices, good to about a quarter.
_PROBES = 16


class Operator(ABC, Generic[Prepared]):
    """A real-linear map A from Hermitian n × n matrices to `size` real numbers.

    Row k is ⟨T_k, X⟩ for a Hermitian T_k, so that A*(w) = Σ w_k T_k. Costs are counted in
    multiply-adds at BLAS speed; they only choose between algorithms.
    """

    n: int
    size: int

    def prepare(self, factor: Array) -> Prepared:
        return cast(Prepared, factor)

    def recombined(self, prepared: Prepared, mix: Array) -> Prepared:
        """The prepared form of Y @ mix from that of Y, without a pass over the data."""
        return cast(Prepared, prepared @ mix)

    @abstractmethod
    def pair(self, left: Prepared, right: Prepared) -> Array:
        """A applied to the Hermitian part of Y Dᴴ, given Y and D prepared."""

    @abstractmethod
    def adjoint(self, weights: Array) -> Callable[[Prepared], Array]:
        """The function that takes the prepared Y to A*(weights) Y."""

    @abstractmethod
    def matrix(self, weights: Array) -> Array:
        """A*(weights) as a dense matrix. Single-precision weights permit single-precision work."""

    @abstractmethod
    def of_identity(self) -> Array:
        """A(I)."""

    @abstractmethod
    def product_cost(self, columns: int) -> float:
        """The cost of applying A*(w) to a factor, or A to one."""

    @abstractmethod
    def matrix_cost(self) -> float:
        """The cost of `matrix`."""

    @abstractmethod
    def describe(self) -> str:
        """A few words for `explain`."""

    def of_factor(self, factor: Array) -> Array:
        """A(Y Yᴴ)."""
        prepared = self.prepare(factor)
        return self.pair(prepared, prepared)

    def of_matrix(self, matrix: Array) -> Array:
        """A(X) for a dense Hermitian X."""
        return self.pair(self.prepare(matrix), self.prepare(np.eye(self.n, dtype=matrix.dtype)))

    def of_diagonal(self, diagonal: Array) -> Array:
        """A(X) for a diagonal X with nonnegative entries."""
        return self.of_matrix(np.diag(diagonal))

    def jacobian(self, factor: Array) -> Array:
        """The products T_k Y, of shape (size, n, columns). For small problems only."""
        flat = self._row_matrices.reshape(-1, self.n) @ factor
        return flat.reshape(self.size, self.n, -1)

    def squared_row_norms(self, scales: Array) -> Array:
        """Σ |T_k[i, j]|² scales[i]² scales[j]² for each row, before any terms cancel, roughly."""
        rng, total = private_rng(), np.zeros(self.size)
        for _ in range(_PROBES):
            left, right = scales[:, None] * gaussian(rng, (2, self.n, 4), True)
            total += self.pair(self.prepare(left), self.prepare(right)) ** 2
        return total / (8 * _PROBES)

    @cached_property
    def _row_matrices(self) -> Array:
        return np.array([self.matrix(np.eye(1, self.size, k)[0]) for k in range(self.size)])


class MatrixOperator(Operator[Array]):
    """An operator that needs X as a dense matrix, and costs the same at every rank."""

    @abstractmethod
    def of_matrix(self, matrix: Array) -> Array: ...

    def pair(self, left: Array, right: Array) -> Array:
        product = left @ dagger(right)
        return self.of_matrix(product if left is right else hermitian_part(product))

    def adjoint(self, weights: Array) -> Callable[[Array], Array]:
        matrix = self.matrix(weights)
        return lambda factor: matrix @ factor

    def of_identity(self) -> Array:
        return self.of_matrix(np.eye(self.n))

    def product_cost(self, columns: int) -> float:
        return self.matrix_cost() + self.n**2 * columns
