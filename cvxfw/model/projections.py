"""Constraints and norms as smooth terms, given an estimate of their multipliers.

Each is a convex h(c) with c = z + offset. The augmented Lagrangian replaces it by
max_y ⟨y, c⟩ − h*(y) − ‖y − estimate‖² / (2 · penalty), whose gradient is the maximising y.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxfw.arrays import Array, Traced, quotient
from cvxfw.model.functions import constant_product, root
from cvxfw.model.terms import Hessian, Term


@dataclass
class Dualized(ABC):
    """A term that is handled through its multipliers. `lengths` are the norms of its rows."""

    offset: Array
    lengths: Array

    is_constraint = True

    @abstractmethod
    def maximiser(self, shifted: Array, penalty: Array) -> Array:
        """The best y, given estimate + penalty · c."""

    @abstractmethod
    def derivative(self, shifted: Array, penalty: Array) -> Hessian:
        """The derivative of `maximiser` in its first argument."""

    def conjugate(self, multipliers: Array) -> float:
        return 0.0

    def value(self, c: Array) -> float:
        """What h adds to the user's objective."""
        return 0.0

    def definition(self, c: Traced) -> Traced:
        """`value`, for autograd."""
        return 0.0

    def admissible(self, multipliers: Array) -> Array:
        """The nearest multipliers at which the conjugate is finite."""
        return multipliers

    def recession(self, direction: Array) -> Array:
        """Each row's part of the slope of h far out along `direction`; +inf if it is forbidden."""
        return np.where(direction == 0, 0.0, np.inf)

    def violation(self, c: Array) -> Array:
        """c minus the nearest point that satisfies the constraint."""
        return self.maximiser(c, np.ones_like(c)) if self.is_constraint else np.zeros_like(c)

    def is_loose(self) -> Array:
        """For each row, whether it is a limit that X = 0 keeps, and that may lie far away."""
        return np.full(len(self.offset), self.is_constraint)

    def sides(self) -> Array:
        """The size of each row's right-hand side."""
        return np.abs(self.offset)


@dataclass(frozen=True)
class Square:
    """Equalities that make up a packed square matrix: the position of each, or −1 if it is void."""

    rows: Array
    order: int
    is_complex: bool


@dataclass
class Linear(Dualized):
    """c = 0, and c ≤ 0 on the rows with `floor` 0 instead of −inf."""

    floor: Array
    squares: tuple[Square, ...] = ()

    def is_loose(self) -> Array:
        return np.asarray((self.floor == 0) & (self.offset <= 0))

    def maximiser(self, shifted: Array, penalty: Array) -> Array:
        return np.maximum(shifted, self.floor)

    def derivative(self, shifted: Array, penalty: Array) -> Hessian:
        active = shifted > self.floor
        return lambda change: change * active

    def admissible(self, multipliers: Array) -> Array:
        return np.maximum(multipliers, self.floor)

    def recession(self, direction: Array) -> Array:
        return np.where(self.admissible(direction) == 0, 0.0, np.inf)


@dataclass
class _Grouped(Dualized):
    """Rows in consecutive groups that begin at `starts`, with one of `radii` for each group."""

    starts: Array
    radii: Array

    def __post_init__(self) -> None:
        self._counts = np.diff(self.starts, append=len(self.offset))
        # The projections need one penalty for a whole group.
        self.lengths = self._spread(np.maximum.reduceat(self.lengths, self.starts))

    def _norms(self, rows: Array) -> Array:
        return np.sqrt(np.add.reduceat(rows * rows, self.starts))

    def _spread(self, by_group: Array) -> Array:
        return np.repeat(by_group, self._counts, axis=-1)

    def _shrinkage(self, rows: Array, radii: Array) -> Array:
        """What projecting each group onto its ball multiplies it by."""
        norms = self._norms(rows)
        return self._spread(np.where(norms > radii, radii / np.where(norms > 0, norms, 1), 1))

    def _projection_derivative(self, rows: Array, radii: Array) -> Hessian:
        shrinkage = self._shrinkage(rows, radii)
        normal = np.where(shrinkage < 1, rows / self._spread(self._norms(rows)), 0)

        def apply(change: Array) -> Array:
            along = np.add.reduceat(change * normal, self.starts, axis=-1)
            return shrinkage * (change - normal * self._spread(along))

        return apply


class Norms(_Grouped):
    """Σ radii[j] · ‖c_j‖, part of the objective. Its multipliers settle the kink at zero."""

    is_constraint = False

    def maximiser(self, shifted: Array, penalty: Array) -> Array:
        return shifted * self._shrinkage(shifted, self.radii)

    def derivative(self, shifted: Array, penalty: Array) -> Hessian:
        return self._projection_derivative(shifted, self.radii)

    def value(self, c: Array) -> float:
        return float(self.radii @ self._norms(c))

    def definition(self, c: Traced) -> Traced:
        size = len(self.offset)
        groups = sp.csr_array((np.ones(size), np.arange(size), np.append(self.starts, size)))
        return (self.radii * root(constant_product(c * c, groups), 2)).sum()

    def admissible(self, multipliers: Array) -> Array:
        return multipliers * self._shrinkage(multipliers, self.radii)

    def recession(self, direction: Array) -> Array:
        return quotient(
            self._spread(self.radii) * direction**2, self._spread(self._norms(direction))
        )


class Discs(_Grouped):
    """‖c_j‖ ≤ radii[j]: bounds on the modulus of complex numbers."""

    def maximiser(self, shifted: Array, penalty: Array) -> Array:
        return shifted * (1 - self._shrinkage(shifted, self.radii * penalty[self.starts]))

    def derivative(self, shifted: Array, penalty: Array) -> Hessian:
        inside = self._projection_derivative(shifted, self.radii * penalty[self.starts])
        return lambda change: change - inside(change)

    def conjugate(self, multipliers: Array) -> float:
        return float(self.radii @ self._norms(multipliers))

    def sides(self) -> Array:
        return self._spread(self.radii)


class Augmented(Term):
    """The smooth stand-in for `dualized`."""

    def __init__(self, dualized: Dualized, estimate: Array, penalty: Array) -> None:
        self.size = len(estimate)
        self._dualized, self._estimate, self._penalty = dualized, estimate, penalty
        self._half_inverse = 0.5 / penalty
        self.is_quadratic = isinstance(dualized, Linear) and bool((dualized.floor < 0).all())

    def evaluate(self, z: Array, slope: Array) -> float:
        c = z + self._dualized.offset
        slope[:] = self._dualized.maximiser(self._estimate + self._penalty * c, self._penalty)
        move = slope - self._estimate
        proximity = (move * move) @ self._half_inverse
        return float(slope @ c - proximity) - self._dualized.conjugate(slope)

    def hessian(self, z: Array) -> Hessian:
        shifted = self._estimate + self._penalty * (z + self._dualized.offset)
        derivative = self._dualized.derivative(shifted, self._penalty)
        return lambda change: derivative(change) * self._penalty
