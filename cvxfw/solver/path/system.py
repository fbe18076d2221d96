"""The linear system of one Newton step."""

import numpy as np
from scipy.linalg.lapack import dtpqrt, dtrtrs

from cvxfw.arrays import Array

#: Equalities that the scaling has made dependent are relaxed by this share of their length.
_RELAXATION = 1e-14
_BLOCK = 32


class NewtonSystem:
    """(D² + Bᵀ B) x + Eᵀ y = f and E x = g, for a diagonal D.

    The rows of B span twenty decades near the optimum, so that Bᵀ B is never formed.
    """

    def __init__(self, diagonal: Array, soft: Array, hard: Array) -> None:
        self._diagonal, self._soft, self._hard = diagonal, soft, hard
        self._first = _triangle(diagonal, soft)
        self._scaled = _solved(self._first, hard.T, True)
        lengths = np.linalg.norm(self._scaled, axis=0)
        self._second = _triangle(_RELAXATION * lengths, self._scaled)

    def solve(self, f: Array, g: Array) -> tuple[Array, Array]:
        x, y = self._once(f, g)
        product = self._diagonal**2 * x + (self._soft @ x) @ self._soft + y @ self._hard
        dx, dy = self._once(f - product, g - self._hard @ x)
        return x + dx, y + dy

    def _once(self, f: Array, g: Array) -> tuple[Array, Array]:
        half = _solved(self._first, f, True)
        y = _solved(self._second, _solved(self._second, half @ self._scaled - g, True), False)
        return _solved(self._first, half - self._scaled @ y, False), y


def _triangle(diagonal: Array, rows: Array) -> Array:
    """The R in a QR of diag(diagonal) stacked on `rows`; a vector if it is diagonal."""
    if not rows.size:
        return diagonal
    return np.asarray(dtpqrt(0, min(_BLOCK, len(diagonal)), np.diag(diagonal), rows)[0])


def _solved(triangle: Array, right: Array, is_transposed: bool) -> Array:
    if triangle.ndim == 1 or not right.size:
        return (right.T / triangle).T if right.size else right
    solution, failure = dtrtrs(triangle, right, trans=int(is_transposed))
    if failure:
        raise np.linalg.LinAlgError("The Newton system is singular.")
    return np.asarray(solution)
