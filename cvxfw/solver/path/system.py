"""The linear system of one Newton step."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dtpqrt, dtrtrs
from scipy.sparse import csr_array

from cvxfw.arrays import Array
from cvxfw.threads import blas_threads

#: Equalities that the scaling has made dependent are relaxed by this share of their length.
_RELAXATION = 1e-14
_BLOCK = 32
#: From this many multiply-adds on, rows whose squares are below `_MILD` times the diagonal's go
#: through their Gram matrix, which is several times faster and keeps half the digits.
_LARGE, _MILD = 1e8, 1e7
#: With fewer such rows than this share of the unknowns, the Gram matrix's factor costs more.
_FEW = 0.2


class NewtonSystem:
    """D² x + Bᵀ (B x − r) + Eᵀ y = f and E x = g, for a diagonal D.

    The rows of B span twenty decades near the optimum, so that Bᵀ B is not formed whole. Nor is x
    eliminated in favour of B x, which is cheaper for few rows and loses the last digits.
    """

    def __init__(self, diagonal: Array, soft: Array, hard: Array) -> None:
        self._diagonal, self._soft, self._hard = diagonal, soft, hard
        self._first = _triangle(diagonal, soft)
        self._scaled = _solved(self._first, hard.T, True)
        lengths = np.linalg.norm(self._scaled, axis=0)
        self._second = _triangle(_RELAXATION * lengths, self._scaled)

    def solve(self, f: Array, r: Array, g: Array) -> tuple[Array, Array, Array]:
        """x, y and B x, after one round of iterative refinement.

        B x gives the multipliers' move, and is corrected on its own. Computed from the final x, it
        would have a new rounding error, which grows as the gap falls.
        """
        x, y = self._once(f + r @ self._soft, g)
        image = self._soft @ x
        product = self._diagonal**2 * x + (image - r) @ self._soft + y @ self._hard
        dx, dy = self._once(f - product, g - self._hard @ x)
        return x + dx, y + dy, image + self._soft @ dx

    def _once(self, f: Array, g: Array) -> tuple[Array, Array]:
        half = _solved(self._first, f, True)
        y = _solved(self._second, _solved(self._second, half @ self._scaled - g, True), False)
        return _solved(self._first, half - self._scaled @ y, False), y


@dataclass(frozen=True)
class Epigraphs:
    """A matrix A with `size` rows, whose row `rows[k]` has `weights[k]` in column `owners[k]`."""

    rows: Array
    owners: Array
    weights: Array
    size: int

    def spread(self, values: Array) -> Array:
        """A times the values."""
        result = np.zeros(self.size)
        result[self.rows] = self.weights * values[self.owners]
        return result

    def gathered(self, values: Array) -> Array:
        """Aᵀ times the values."""
        return np.bincount(self.owners, self.weights * values[self.rows])


class EpigraphSystem:
    """The same with further unknowns t, which add A t to the rows B x of the cones.

    The columns of A have no row in common, so that t is eliminated at the cost of reading B.
    """

    def __init__(
        self, diagonal: Array, curved: Array, cones: Array, hard: Array, rising: Epigraphs
    ) -> None:
        soft, self._rising = np.concatenate([curved, cones]), rising
        self._cones, self._squares = (
            soft[len(curved) :],
            np.bincount(rising.owners, rising.weights**2),
        )
        self._first_cone = len(curved)
        self._mixes = np.zeros((len(self._squares), len(diagonal)))
        if len(rising.rows):
            shares, shape = (
                rising.weights / self._squares[rising.owners],
                (len(self._squares), rising.size),
            )
            averages = csr_array((shares, (rising.owners, rising.rows)), shape)
            # As in Gram-Schmidt, a second round removes what rounding left of the first.
            for _ in range(2):
                mixes = averages @ self._cones
                self._cones[rising.rows] -= rising.weights[:, None] * mixes[rising.owners]
                self._mixes += mixes
        self._system = NewtonSystem(diagonal, soft, hard)

    def solve(
        self, f: Array, by_epigraph: Array, r: Array, g: Array
    ) -> tuple[Array, Array, Array, Array]:
        """x, t, y and B x + A t. `by_epigraph` is to t what f is to x, and r is for the cones."""
        padded = np.concatenate([np.zeros(self._first_cone), r])
        x, y, image = self._system.solve(f - by_epigraph @ self._mixes, padded, g)
        image = image[self._first_cone :]
        own = (self._rising.gathered(r - image) + by_epigraph) / self._squares
        return x, own - self._mixes @ x, y, image + self._rising.spread(own)


def _triangle(diagonal: Array, rows: Array) -> Array:
    """The R in a QR of diag(diagonal) stacked on `rows`; a vector if it is diagonal."""
    if not rows.size:
        return diagonal
    if rows.size * len(diagonal) < _LARGE:
        return np.asarray(dtpqrt(0, min(_BLOCK, len(diagonal)), np.diag(diagonal), rows)[0])
    # A row that reads one unknown only, as a bound does, adds to the diagonal.
    if (is_bound := np.count_nonzero(rows, axis=1) <= 1).any():
        squares = np.einsum("i,ij,ij->j", is_bound, rows, rows)
        return _triangle(np.sqrt(diagonal**2 + squares), rows[~is_bound])
    with blas_threads(True):
        relative = rows / diagonal
        is_mild = np.vecdot(relative, relative) < _MILD
        if is_mild.sum() > _FEW * len(diagonal):
            mild, rows = relative[is_mild], rows[~is_mild]
            top = np.linalg.cholesky(mild.T @ mild + np.eye(len(diagonal))).T * diagonal
        else:
            top = np.diag(diagonal).T
        block = min(2 * _BLOCK, len(top))
        return np.asarray(dtpqrt(0, block, top, rows, overwrite_a=True)[0]) if len(rows) else top


def _solved(triangle: Array, right: Array, is_transposed: bool) -> Array:
    if triangle.ndim == 1 or not right.size:
        return (right.T / triangle).T if right.size else right
    solution, failure = dtrtrs(triangle, right, trans=int(is_transposed))
    if failure:
        raise np.linalg.LinAlgError("The Newton system is singular.")
    return np.asarray(solution)
