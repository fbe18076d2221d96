"""Limited-memory BFGS directions with a changing preconditioner.

This is the two-loop recursion in the matrix form of Byrd, Nocedal and Schnabel (1994): four
products with the stored pairs, and two with the inverse of the triangle R of their inner products.
"""

from collections.abc import Callable

import numpy as np

from cvxfw.arrays import SINGLE_ROUNDING, Array, dagger, inner, norm

#: The pairs take so much memory at most, unless that leaves fewer than three.
_MEMORY_BYTES = 2**28


class Lbfgs:
    """Reading the pairs is the main cost, so they are kept as unit vectors in single precision."""

    def __init__(self, like: Array, length: int) -> None:
        self._shape, self._dtype = like.shape, like.dtype
        self._length = min(max(_MEMORY_BYTES // like.nbytes, 3), length)
        self._moves, self._changes = np.empty((2, self._length, like.nbytes // 8), np.float32)
        #: R⁻¹ in the order of the slots. For each pair, the cosine, and ‖change‖ / ‖move‖.
        self._inverse = np.zeros((self._length, self._length))
        self._cosines, self._ratios = np.ones((2, self._length))
        self._scale, self.count = 1.0, 0

    def take_over(self, other: "Lbfgs", old: Array, new: Array) -> None:
        """Remembers the pairs of the factor `old`, turned to the columns of the factor `new`."""
        left, _, right = np.linalg.svd(dagger(old) @ new, full_matrices=False)
        nearest = (left @ right).astype(np.complex64 if np.iscomplexobj(new) else np.float32)
        self._scale = other._scale
        for age in range(max(other.count - min(self._length, other._length), 0), other.count):
            slot = age % other._length
            rows = (own[slot].view(nearest.dtype) for own in (other._moves, other._changes))
            move, change = (row.reshape(old.shape) @ nearest for row in rows)
            self.remember(move, change, other._ratios[slot])

    def remember(self, move: Array, change: Array, ratio: float = 1.0) -> None:
        """Stores a step and `ratio` times the `change`, unless they show no positive curvature."""
        lengths, curvature = (norm(move), norm(change)), inner(move, change)
        if not curvature > SINGLE_ROUNDING * lengths[0] * lengths[1] > 0:
            return
        slot, cosine = self.count % self._length, curvature / lengths[0] / lengths[1]
        np.multiply(_flat(move), 1 / lengths[0], out=self._moves[slot])
        np.multiply(_flat(change), 1 / lengths[1], out=self._changes[slot])
        self._cosines[slot], self._ratios[slot] = cosine, ratio * lengths[1] / lengths[0]
        self.count += 1
        # The oldest pair is the first row and column of R, and so of its inverse.
        inverse = self._inverse[: self.count, : self.count]
        self._inverse[slot] = self._inverse[:, slot] = 0
        inverse[:, slot] = inverse @ (self._moves[: self.count] @ self._changes[slot]) / -cosine
        inverse[slot, slot] = 1 / cosine

    def forget(self) -> None:
        self._inverse[:], self.count = 0, 0

    def direction(self, gradient: Array, precondition: Callable[[Array], Array]) -> Array:
        if not (self.count and (size := norm(gradient))):
            return -precondition(gradient)
        held = slice(self.count)
        moves, changes, inverse = self._moves[held], self._changes[held], self._inverse[held, held]
        # The scale of the preconditioner soon settles, and measuring it costs as much as using it.
        if self.count < 4 or self.count % 3 == 0:
            slot = (self.count - 1) % self._length
            newest = self._matrix(changes[slot].astype(float))
            squared = inner(newest, precondition(newest))
            self._scale = self._cosines[slot] / self._ratios[slot] / squared
        rest = _flat(gradient) / size
        first = inverse @ (moves @ rest.astype(np.float32))
        rest -= first.astype(np.float32) @ changes
        result = _flat(precondition(self._matrix(rest)))
        length = norm(result) or 1.0
        result /= length
        own = first * self._cosines[held] / (self._ratios[held] * (self._scale * length))
        second = (own - changes @ result.astype(np.float32)) @ inverse
        result += second.astype(np.float32) @ moves
        result *= -self._scale * length * size
        return self._matrix(result)

    def _matrix(self, flat: Array) -> Array:
        return flat.view(self._dtype).reshape(self._shape)


def _flat(array: Array) -> Array:
    """As real numbers of the same precision."""
    return array.ravel().view(array.real.dtype)
