"""Products of matrices that may be dense or sparse, each in the format that is faster."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxfw.arrays import Array, Matrix

#: In multiply-adds at the speed of BLAS: a sparse matrix's multiply-add against a dense one, the
#: same against a sparse one, and one pass over a number.
SPARSE_COST, DOUBLY_SPARSE_COST, PASS_COST = 15.0, 150.0, 30.0
#: On a vector, a stored number of a sparse matrix takes as long as this many of a dense one, and
#: the call itself as this many.
_SPARSE_ON_VECTORS, _SPARSE_CALL = 3.0, 5e4


def dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def fastest(matrix: sp.csr_array, is_for_vectors: bool = True) -> Matrix:
    """The matrix, as a dense one if it then multiplies vectors faster, or else dense matrices."""
    slower = _SPARSE_ON_VECTORS if is_for_vectors else SPARSE_COST
    is_dense = slower * matrix.nnz + _SPARSE_CALL > matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if is_dense else matrix


def applied(matrix: Matrix, rows: Matrix) -> Matrix:
    """The matrix times a vector, or times each of several rows."""
    return (matrix @ rows.T).T


def sparse_product(left: sp.csr_array, right: sp.csr_array) -> sp.csr_array:
    """The product left @ right, in which nearly dense rows are multiplied as dense matrices.

    A row of `left` is heavy if its sparse product takes many multiply-adds for each entry of the
    result. The heavy rows go to BLAS together, if that is estimated to be cheaper.
    """
    work = left.astype(bool) @ np.diff(right.indptr).astype(float)
    is_heavy = work > SPARSE_COST * right.shape[1]
    if is_heavy.any():
        heavy = left[is_heavy]
        used = np.unique(heavy.indices)
        if heavy.shape[0] * len(used) * right.shape[1] < SPARSE_COST * work[is_heavy].sum():
            full = sp.csr_array(heavy[:, used].toarray() @ right[used].toarray())
            stacked = sp.vstack([left[~is_heavy] @ right, full], format="csr")
            # Put the rows back in the order that they have in `left`.
            return stacked[np.argsort(np.argsort(is_heavy, kind="stable"))]
    return left @ right


def side_by_side(parts: list[Matrix]) -> Matrix:
    if all(isinstance(part, np.ndarray) for part in parts):
        return parts[0] if len(parts) == 1 else np.concatenate(parts, -1)
    return sp.hstack([sp.csr_array(part) for part in parts], format="csr")


def gram_matrix(rows: Matrix) -> Array:
    """The inner products of the rows."""
    if isinstance(rows, np.ndarray):
        return np.asarray(rows @ rows.T)
    total = np.zeros((rows.shape[0],) * 2)
    add_gram_matrix(total, rows)
    return total


def add_gram_matrix(total: Array, rows: Matrix) -> None:
    """The same added in place, which spares a sparse result the pass over its zeros."""
    if isinstance(rows, np.ndarray):
        total += gram_matrix(rows)
        return
    columns = sp.csc_array(rows)
    is_full = DOUBLY_SPARSE_COST * np.diff(columns.indptr) ** 2.0 > rows.shape[0] ** 2 / 2
    if is_full.any():
        total += gram_matrix(columns[:, is_full].toarray())
        columns = columns[:, ~is_full]
    product = (columns @ columns.T).tocoo()
    total[product.row, product.col] += product.data


def gram_cost(counts: Array, size: int) -> float:
    """Of `gram_matrix` for `size` rows, whose columns have these counts of numbers."""
    full = size * (size / 2 + PASS_COST)
    return float(np.minimum(DOUBLY_SPARSE_COST * counts**2.0, full).sum())


class Groups:
    """Consecutive runs of positions along the last axis, which begin at `starts`."""

    def __init__(self, starts: Array, size: int) -> None:
        self.starts, self.size = starts, size
        self.counts = np.diff(starts, append=size)
        self.is_first = np.zeros(size)
        self.is_first[starts] = 1

    def summed(self, rows: Array) -> Array:
        """Each group's sum, at each of its positions."""
        return np.add.reduceat(rows, self.starts, axis=-1).repeat(self.counts, axis=-1)

    def first(self, vector: Array) -> Array:
        """Each group's first number, at each of its positions."""
        return vector[self.starts].repeat(self.counts)


@dataclass(frozen=True)
class RankOneUpdates:
    """The symmetric matrix with the blocks diag(diagonal) + left · rightᵀ, one for each group."""

    groups: Groups
    diagonal: Array
    left: Array
    right: Array

    def __call__(self, rows: Matrix) -> Matrix:
        """The product along the last axis."""
        if isinstance(rows, np.ndarray):
            return rows * self.diagonal + self.left * self.groups.summed(rows * self.right)
        left, right = self._sparse
        return rows @ sp.diags_array(self.diagonal) + (rows @ right.T) @ left

    @cached_property
    def _sparse(self) -> tuple[sp.csr_array, sp.csr_array]:
        size = self.groups.size
        pattern = np.arange(size), np.append(self.groups.starts, size)
        return sp.csr_array((self.left, *pattern)), sp.csr_array((self.right, *pattern))
