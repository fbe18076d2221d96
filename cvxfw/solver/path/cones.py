"""Each cone in the scaling of Nesterov and Todd, where its primal and dual point are both λ."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from cvxfw.arrays import Array, Matrix
from cvxfw.model.conic import triangle


@dataclass(frozen=True)
class Semidefinite:
    """A stack of X = R Λ Rᴴ and S = R⁻ᴴ Λ R⁻¹, each packed as a real vector with the same norm.

    R⁻¹ is kept where X is a slack, and S its multiplier.
    """

    root: Array
    values: Array
    inverse: Array | None = None

    @classmethod
    def centred(cls, factors: Array, mu: float, is_slack: bool = False) -> "Semidefinite":
        """X = Y Yᴴ for square Y, with S = μ X⁻¹."""
        root = factors / mu**0.25
        inverse = np.linalg.inv(root) if is_slack else None
        return cls(root, np.full(factors.shape[:2], mu**0.5), inverse)

    @property
    def degree(self) -> int:
        return self.values.size

    @property
    def factor(self) -> Array:
        return self.root * np.sqrt(self.values)[:, None]

    @cached_property
    def point(self) -> Array:
        return self.packed(self._diagonal(self.values))

    @cached_property
    def identity(self) -> Array:
        return np.sign(self.point)

    @cached_property
    def slack(self) -> Array:
        return self.packed(self.factor @ self.factor.conj().mT)

    @cached_property
    def dual(self) -> Array:
        assert self.inverse is not None
        return self.packed(self.inverse.conj().mT @ (self.values[..., None] * self.inverse))

    def scaled(self, matrices: Matrix) -> Array:
        """The rows T as functions of R⁻¹ X R⁻ᴴ. Sparse ones are packed, on one real matrix."""
        if isinstance(matrices, np.ndarray):
            return self._congruent(matrices, self.root)
        (i, j), weights = np.triu_indices(self.root.shape[-1]), self._triangle[1]
        first, second = self.root[0][i] * weights[:, None], self.root[0][j] / 2
        table = first.take(i, 1) * second.take(j, 1)
        table += first.take(j, 1) * second.take(i, 1)
        return np.asarray(matrices @ table) * weights

    def shrunk(self, rows: Array) -> Array:
        """R⁻¹ M R⁻ᴴ along the last axis."""
        assert self.inverse is not None
        return self._congruent(self.unpacked(rows), self.inverse.conj().mT)

    def packed(self, matrices: Array) -> Array:
        positions, weights = self._triangle
        real = np.ascontiguousarray(matrices, self.root.dtype).view(float)
        flat = real.reshape(*real.shape[:-2], real.shape[-2] * real.shape[-1])
        size = len(self.root) * len(weights)
        return (flat[..., positions] * weights).reshape(*real.shape[:-3], size)

    def unpacked(self, vectors: Array) -> Array:
        (positions, weights), lead = self._triangle, (*vectors.shape[:-1], len(self.root))
        half = np.zeros((*lead, self.root[0].size), self.root.dtype)
        half.view(float)[..., positions] = vectors.reshape(*lead, len(weights)) * (weights / 2)
        half = half.reshape(*lead, *self.root.shape[1:])
        return half + half.conj().mT

    def product(self, left: Array, right: Array) -> Array:
        matrix = self.unpacked(left) @ self.unpacked(right)
        return self.packed(matrix + matrix.conj().mT) / 2

    def divided(self, vector: Array) -> Array:
        """The u with λ ∘ u = vector."""
        sums = self.values[:, None] + self.values[..., None]
        return self.packed(2 * self.unpacked(vector) / sums)

    def steepness(self, moves: Array) -> float:
        """One over the longest step from λ along all the moves; zero or less if there is no end."""
        roots = np.sqrt(self.values)
        relative = self.unpacked(moves) / (roots[:, None] * roots[..., None])
        return -float(np.linalg.eigvalsh(relative).min())

    def moved(self, moves: Array) -> "Semidefinite":
        """Updating R, and not X, keeps the digits of small eigenvalues."""
        first, second = np.linalg.cholesky(self.unpacked(self.point + moves))
        left, values, right = np.linalg.svd(second.conj().mT @ first)
        roots, inverse = np.sqrt(values), self.inverse
        if inverse is not None:
            inverse = (second @ left).conj().mT @ inverse / roots[..., None]
        return Semidefinite(self.root @ first @ right.conj().mT / roots[:, None], values, inverse)

    @cached_property
    def _triangle(self) -> tuple[Array, Array]:
        return triangle(self.root.shape[-1], np.iscomplexobj(self.root))

    def _diagonal(self, values: Array) -> Array:
        return values[..., None] * np.eye(values.shape[-1])

    def _congruent(self, matrices: Array, right: Array) -> Array:
        if len(right) == 1:
            # One large product is faster than many small ones.
            halves = (matrices.reshape(-1, right.shape[-1]) @ right[0]).reshape(matrices.shape)
        else:
            halves = matrices @ right
        return self.packed(right.conj().mT @ halves)


class Lorentz:
    """A product of cones s₀ ≥ ‖s₁‖, which begin at `starts`. One of length 1 is an inequality.

    The scaling W has W y = W⁻¹ s = λ, for the slack s and the multiplier y.
    """

    def __init__(self, starts: Array, slack: Array, dual: Array) -> None:
        self.starts, self.slack, self.dual = starts, slack, dual
        self._counts = np.diff(starts, append=len(slack))
        self.degree = len(starts)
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

    def steepness(self, stack: Array) -> float:
        if self._is_flat:
            return -float((stack / self.point).min(initial=0.0))
        size = self._form(self.point, self.point)
        linear, square = self._form(self.point, stack) / size, self._form(stack, stack) / size
        return float((np.sqrt(np.maximum(linear**2 - square, 0)) - linear).max())

    def moved(self, moves: Array) -> "Lorentz":
        primal, dual = moves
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


class Cones:
    """A product of cones, whose entries follow each other along the last axis."""

    def __init__(self, members: Sequence[Semidefinite | Lorentz]) -> None:
        self.members = members
        edges = accumulate((len(cone.point) for cone in members), initial=0)
        self.spans = [slice(*pair) for pair in pairwise(edges)]
        self.point = np.concatenate([np.zeros(0), *(cone.point for cone in members)])
        self.degree = sum(cone.degree for cone in members)

    def aim(self, mu: float, moves: Array) -> Array:
        """The sum of the moves that leads to λ ∘ λ = μ, to second order in the `moves` guessed."""
        aims = [c.divided(mu * c.identity - c.product(*own)) for c, own in self._split(moves)]
        return np.concatenate([np.zeros(0), *aims]) - self.point

    def steepness(self, moves: Array) -> float:
        return max((cone.steepness(own) for cone, own in self._split(moves)), default=0.0)

    def moved(self, moves: Array) -> "Cones":
        return Cones([cone.moved(own) for cone, own in self._split(moves)])

    def shrunk(self, rows: Array) -> Array:
        return np.concatenate([rows[..., :0], *(c.shrunk(own) for c, own in self._split(rows))], -1)

    @cached_property
    def slack(self) -> Array:
        return np.concatenate([np.zeros(0), *(cone.slack for cone in self.members)])

    @cached_property
    def dual(self) -> Array:
        return np.concatenate([np.zeros(0), *(cone.dual for cone in self.members)])

    def _split(self, rows: Array) -> Iterator[tuple[Semidefinite | Lorentz, Array]]:
        return ((cone, rows[..., own]) for cone, own in zip(self.members, self.spans, strict=True))
