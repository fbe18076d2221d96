"""Each cone in the scaling of Nesterov and Todd, where its slack and its multiplier are both λ.

The scaling W has W⁻¹ s = Wᵀ y = λ. The formulas follow Vandenberghe, "The CVXOPT linear and
quadratic cone program solvers" (2010), sections 4 and 9. A `move` is a change of λ, and `moves`
holds the slack's above the multiplier's.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
import scipy.sparse as sp

from cvxfw.arrays import Array, Matrix
from cvxfw.solver.interior_point.packing import congruence, packing
from cvxfw.solver.interior_point.products import Groups, RankOneUpdates, dense, side_by_side


class Semidefinite:
    """A stack of packed slacks R Λ Rᴴ with the multipliers R⁻ᴴ Λ R⁻¹, for R the `root`."""

    def __init__(self, root: Array, inverse: Array, values: Array) -> None:
        self.root, self.inverse, self.values, self.degree = root, inverse, values, values.size
        self._packing = own = packing(root.shape[-1], root.dtype == complex)
        self._left, self._right = values[:, own.i].ravel(), values[:, own.j].ravel()
        self.identity = np.tile(own.is_diagonal, len(root)) if len(root) > 1 else own.is_diagonal
        self.point = self._left * self.identity

    @classmethod
    def centred(cls, factors: Array, mu: float) -> "Semidefinite":
        """The slack Y Yᴴ for square Y, with μ times its inverse as the multiplier."""
        root = factors / mu**0.25
        return cls(root, np.linalg.inv(root), np.full(factors.shape[:2], mu**0.5))

    @cached_property
    def factor(self) -> Array:
        return self.root * np.sqrt(self.values)[:, None]

    @property
    def slack(self) -> Array:
        return self._packing.packed(self.factor @ self.factor.conj().mT)

    @property
    def dual(self) -> Array:
        return self._packing.packed(self.inverse.conj().mT * self.values[:, None] @ self.inverse)

    def shrunk(self, rows: Matrix) -> Array:
        """W⁻¹ along the last axis, which scales changes of the slack."""
        return congruence(dense(rows), self.inverse.conj().mT)

    def shrunk_adjoint(self, rows: Array) -> Array:
        """W⁻ᵀ along the last axis, which takes a move to the multiplier's change."""
        return congruence(rows, self.inverse)

    def corrected(self, mu: float, moves: Array) -> Array:
        """The u with λ ∘ u = μ − (the Jordan product of the moves)."""
        first, second = self._packing.unpacked(moves)
        matrix = first @ second
        product = self._packing.packed(matrix + matrix.conj().mT)
        return (2 * mu * self.identity - product) / (self._left + self._right)

    def steepness(self, moves: Array) -> Array:
        """One over the longest step from λ along each move; zero or less if there is no end."""
        relative = self._packing.unpacked(moves / np.sqrt(self._left * self._right))
        return -np.linalg.eigvalsh(relative)[..., 0].min(axis=-1)

    def moved(self, moves: Array) -> "Semidefinite":
        """Updating R, and not the matrices, keeps the digits of their small eigenvalues."""
        slack, dual = self._packing.unpacked(self.point + moves)
        first = np.linalg.cholesky(slack)
        squares, vectors = np.linalg.eigh(first.conj().mT @ dual @ first)
        change, values = first @ vectors / squares[:, None] ** 0.25, np.sqrt(squares)
        inverse = (change.conj().mT / values[..., None]) @ dual @ self.inverse
        return Semidefinite(self.root @ change, inverse, values)


class Nonnegative:
    """Inequalities."""

    def __init__(self, slack: Array, dual: Array) -> None:
        self.slack, self.dual, self.degree = slack, dual, len(slack)
        self.point, self._shrinkage = np.sqrt(slack * dual), np.sqrt(dual / slack)

    def shrunk(self, rows: Matrix) -> Matrix:
        is_dense = isinstance(rows, np.ndarray)
        return rows * self._shrinkage if is_dense else rows @ sp.diags_array(self._shrinkage)

    shrunk_adjoint = shrunk

    def corrected(self, mu: float, moves: Array) -> Array:
        return np.asarray((mu - moves[0] * moves[1]) / self.point)

    def steepness(self, moves: Array) -> Array:
        return -(moves / self.point).min(axis=-1)

    def moved(self, moves: Array) -> "Nonnegative":
        slack, dual = self.point + moves
        return Nonnegative(slack / self._shrinkage, dual * self._shrinkage)


class SecondOrder:
    """A cone s₀ ≥ ‖s₁‖ for each of the groups. One of length 1 is an inequality."""

    def __init__(self, groups: Groups, slack: Array, dual: Array) -> None:
        self._groups, self.slack, self.dual, self.degree = groups, slack, dual, len(groups.starts)
        self._signs = 2 * groups.is_first - 1
        both = np.array([slack, dual])
        sizes = np.sqrt(self._form(both, both))
        (s, y), self._stretch = both / sizes, np.sqrt(sizes[0] / sizes[1])
        middle = (s + self._signs * y) / np.sqrt(2 + 2 * groups.summed(s * y))
        self._axis = (middle + groups.is_first) / np.sqrt(2 + 2 * groups.first(middle))
        axis, stretch = self._signs * self._axis, self._stretch
        self.shrunk = RankOneUpdates(groups, -self._signs / stretch, 2 * axis / stretch, axis)
        self.shrunk_adjoint = self.shrunk
        self.point, self._size = self.shrunk(slack), sizes[0] * sizes[1]

    def corrected(self, mu: float, moves: Array) -> Array:
        groups, (left, right) = self._groups, moves
        tails = groups.first(left) * right + groups.first(right) * left
        wanted = np.where(groups.is_first, mu - groups.summed(left * right), -tails)
        head = self._form(self.point, wanted) / self._size
        tails = (wanted - head * self.point) / groups.first(self.point)
        return np.where(groups.is_first, head, tails)

    def steepness(self, moves: Array) -> Array:
        linear, square = (self._form(own, moves) / self._size for own in (self.point, moves))
        return np.asarray((np.sqrt(np.maximum(linear**2 - square, 0)) - linear).max(axis=-1))

    def moved(self, moves: Array) -> "SecondOrder":
        primal, dual = moves
        grown = 2 * self._axis * self._groups.summed(self._axis * primal) - self._signs * primal
        slack = self.slack + self._stretch * grown
        return SecondOrder(self._groups, slack, self.dual + self.shrunk(dual))

    def _form(self, left: Array, right: Array) -> Array:
        return self._groups.summed(self._signs * left * right)


Cone = Semidefinite | Nonnegative | SecondOrder


class Cones:
    """A product of cones, whose entries follow each other along the last axis."""

    def __init__(self, members: Sequence[Cone]) -> None:
        self.members = members
        edges = accumulate((len(cone.point) for cone in members), initial=0)
        self.spans = [slice(*pair) for pair in pairwise(edges)]
        self.point = _joined([cone.point for cone in members])
        self.degree = sum(cone.degree for cone in members)

    @cached_property
    def slack(self) -> Array:
        return _joined([cone.slack for cone in self.members])

    @cached_property
    def dual(self) -> Array:
        return _joined([cone.dual for cone in self.members])

    def shrunk(self, rows: Matrix) -> Matrix:
        return side_by_side([cone.shrunk(own) for cone, own in self._split(rows)] or [rows])

    def shrunk_adjoint(self, rows: Array) -> Array:
        return side_by_side([cone.shrunk_adjoint(own) for cone, own in self._split(rows)] or [rows])

    def aim(self, mu: float, moves: Array) -> Array:
        """The sum of the moves that leads to λ ∘ λ = μ, to second order in the `moves` guessed."""
        return _joined([cone.corrected(mu, own) for cone, own in self._split(moves)]) - self.point

    def steepness(self, moves: Array) -> Array:
        steepest = np.zeros(len(moves))
        for cone, own in self._split(moves):
            steepest = np.maximum(steepest, cone.steepness(own))
        return steepest

    def moved(self, moves: Array) -> "Cones":
        return Cones([cone.moved(own) for cone, own in self._split(moves)])

    def _split(self, rows: Matrix) -> Iterator[tuple[Cone, Matrix]]:
        for cone, own in zip(self.members, self.spans, strict=True):
            yield cone, rows[own] if rows.ndim == 1 else rows[:, own]


def _joined(vectors: list[Array]) -> Array:
    return np.concatenate(vectors) if vectors else np.zeros(0)
