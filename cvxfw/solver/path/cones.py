"""Each cone in the scaling of Nesterov and Todd, where its primal and dual point are both λ."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from cvxfw.arrays import Array, dagger


@dataclass(frozen=True)
class Semidefinite:
    """X = R Λ Rᴴ and S = R⁻ᴴ Λ R⁻¹. A Hermitian matrix is a real vector with the same norm."""

    root: Array
    values: Array

    @classmethod
    def centred(cls, factor: Array, mu: float) -> "Semidefinite":
        """X = Y Yᴴ for a square Y, with S = μ X⁻¹."""
        return cls(factor / mu**0.25, np.full(len(factor), mu**0.5))

    @property
    def factor(self) -> Array:
        return self.root * np.sqrt(self.values)

    @cached_property
    def point(self) -> Array:
        return self.packed(np.diag(self.values))

    @cached_property
    def identity(self) -> Array:
        return self.packed(np.eye(len(self.values)))

    def scaled(self, matrices: Array) -> Array:
        """The rows T as functions of R⁻¹ X R⁻ᴴ."""
        halves = (matrices.reshape(-1, len(self.root)) @ self.root).reshape(matrices.shape)
        return self.packed(dagger(self.root) @ halves)

    def packed(self, matrices: Array) -> Array:
        n = len(self.values)
        if np.iscomplexobj(self.root):
            return (matrices.real + matrices.imag).reshape(*matrices.shape[:-2], n * n)
        upper, weights = _triangle(n)
        return matrices.reshape(*matrices.shape[:-2], n * n)[..., upper] * weights

    def unpacked(self, vector: Array) -> Array:
        n = len(self.values)
        if np.iscomplexobj(self.root):
            square = vector.reshape(n, n)
            return (square + square.T) / 2 + 0.5j * (square - square.T)
        upper, weights = _triangle(n)
        half = np.zeros(n * n)
        half[upper] = vector * weights / 2
        return half.reshape(n, n) + half.reshape(n, n).T

    def product(self, left: Array, right: Array) -> Array:
        matrix = self.unpacked(left) @ self.unpacked(right)
        return self.packed(matrix + dagger(matrix)) / 2

    def divided(self, vector: Array) -> Array:
        """The u with λ ∘ u = vector."""
        return self.packed(2 * self.unpacked(vector) / np.add.outer(self.values, self.values))

    def steepness(self, *moves: Array) -> float:
        """One over the longest step from λ along all the moves; zero or less if there is no end."""
        roots = np.sqrt(self.values)
        stack = np.array([self.unpacked(move) for move in moves]) / np.outer(roots, roots)
        return -float(np.linalg.eigvalsh(stack).min())

    def moved(self, primal: Array, dual: Array) -> "Semidefinite":
        """Updating R, and not X, keeps the digits of small eigenvalues."""
        ends = np.array([self.unpacked(self.point + move) for move in (primal, dual)])
        first, second = np.linalg.cholesky(ends)
        _, values, right = np.linalg.svd(dagger(second) @ first)
        return Semidefinite(self.root @ first @ dagger(right) / np.sqrt(values), values)


@cache
def _triangle(n: int) -> tuple[Array, Array]:
    rows, cols = np.triu_indices(n)
    return rows * n + cols, np.where(rows == cols, 1, 2**0.5)


class Lorentz:
    """A product of cones s₀ ≥ ‖s₁‖, which begin at `starts`. One of length 1 is an inequality.

    The scaling W has W y = W⁻¹ s = λ, for the slack s and the multiplier y.
    """

    def __init__(self, starts: Array, slack: Array, dual: Array) -> None:
        self.starts, self.slack, self.dual = starts, slack, dual
        self._counts = np.diff(starts, append=len(slack))
        self._is_flat = len(starts) == len(slack)
        self.identity = np.zeros(len(slack))
        self.identity[starts] = 1
        self._signs = 2 * self.identity - 1
        slack_size, dual_size = (np.sqrt(self._form(own, own)) for own in (slack, dual))
        self._stretch = np.sqrt(slack_size / dual_size)
        s, y = slack / slack_size, dual / dual_size
        middle = (s + self._signs * y) / np.sqrt(2 + 2 * self._summed(s * y))
        self._axis = (middle + self.identity) / np.sqrt(2 + 2 * self._head(middle))
        self.point = self.shrunk(slack)

    def shrunk(self, rows: Array) -> Array:
        """W⁻¹ along the last axis."""
        if self._is_flat:
            return rows / self._stretch
        axis = self._signs * self._axis
        return (2 * axis * self._summed(axis * rows) - self._signs * rows) / self._stretch

    def product(self, left: Array, right: Array) -> Array:
        if self._is_flat:
            return left * right
        tails = self._head(left) * right + self._head(right) * left
        return np.where(self.identity, self._summed(left * right), tails)

    def divided(self, vector: Array) -> Array:
        """The u with λ ∘ u = vector."""
        if self._is_flat:
            return vector / self.point
        head = self._form(self.point, vector) / self._form(self.point, self.point)
        return np.where(self.identity, head, (vector - head * self.point) / self._head(self.point))

    def steepness(self, *moves: Array) -> float:
        """One over the longest step from λ along all the moves; zero or less if there is no end."""
        stack = np.array(moves)
        if self._is_flat:
            return -float((stack / self.point).min(initial=0.0))
        size = self._form(self.point, self.point)
        linear, square = self._form(self.point, stack) / size, self._form(stack, stack) / size
        return float((np.sqrt(np.maximum(linear**2 - square, 0)) - linear).max())

    def moved(self, primal: Array, dual: Array) -> "Lorentz":
        reflected = 2 * self._axis * self._summed(self._axis * primal) - self._signs * primal
        slack = self.slack + self._stretch * reflected
        return Lorentz(self.starts, slack, self.dual + self.shrunk(dual))

    def _summed(self, rows: Array) -> Array:
        """Each cone's sum, at each of its entries."""
        if self._is_flat:
            return rows
        return np.repeat(np.add.reduceat(rows, self.starts, axis=-1), self._counts, axis=-1)

    def _head(self, vector: Array) -> Array:
        return self._summed(vector * self.identity)

    def _form(self, left: Array, right: Array) -> Array:
        return self._summed(self._signs * left * right)
