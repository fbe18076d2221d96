"""Limited-memory BFGS directions with a changing preconditioner."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import dtrsv

from cvxfw.arrays import Array, dagger, inner, pack, unpack
from cvxfw.threads import shared_product

_MEMORY_BYTES = 2**29


class Lbfgs:
    """The two-loop recursion in matrix form: five products with the stored pairs."""

    def __init__(self, like: Array, length: int) -> None:
        self._shape, self._is_complex = like.shape, np.iscomplexobj(like)
        self._length = int(np.clip(_MEMORY_BYTES // (2 * like.nbytes), 3, length))
        self._moves = np.empty((self._length, like.nbytes // 8))
        self._changes = np.empty_like(self._moves)
        self._products = np.zeros((self._length, self._length))
        self.count = 0

    def carried(self, old: Array, new: Array, length: int) -> "Lbfgs":
        """The memory for the factor `new`, whose columns may be others than those of `old`."""
        left, _, right = np.linalg.svd(dagger(old) @ new, full_matrices=False)
        nearest, memory = left @ right, Lbfgs(new, length)
        for age in range(max(self.count - self._length, 0), self.count):
            pair = (rows[age % self._length] for rows in (self._moves, self._changes))
            memory.remember(*(shared_product(self._matrix(flat), nearest) for flat in pair))
        return memory

    def remember(self, move: Array, change: Array) -> None:
        """Store a step and the change of the gradient, unless they show no positive curvature."""
        if not inner(move, change) > 1e-12 * (inner(move, move) * inner(change, change)) ** 0.5:
            return
        slot = self.count % self._length
        self._moves[slot], self._changes[slot] = pack(move), pack(change)
        self.count += 1
        held = min(self.count, self._length)
        self._products[:held, slot] = self._moves[:held] @ self._changes[slot]

    def direction(self, gradient: Array, precondition: Callable[[Array], Array]) -> Array:
        if not self.count:
            return -precondition(gradient)
        held = min(self.count, self._length)
        by_age = np.arange(self.count - held, self.count) % self._length
        by_slot = np.argsort(by_age)
        moves, changes = self._moves[:held], self._changes[:held]
        triangle = self._products[by_age][:, by_age]
        newest = self._matrix(changes[by_age[-1]])
        scale = triangle[-1, -1] / inner(newest, precondition(newest))

        flat = pack(gradient)
        first = dtrsv(triangle, (moves @ flat)[by_age])
        result = pack(precondition(self._matrix(flat - first[by_slot] @ changes)))
        result *= -scale
        second = dtrsv(triangle, triangle.diagonal() * first + (changes @ result)[by_age], trans=1)
        result -= second[by_slot] @ moves
        return self._matrix(result)

    def _matrix(self, flat: Array) -> Array:
        return unpack(flat, self._shape, self._is_complex)
