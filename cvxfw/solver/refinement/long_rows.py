"""Steps for data in which a few rank-one rows are far stiffer than the rest.

With p_k = a_kᴴ Y, row k adds 4 h_k Re(a_kᴴ D p_kᴴ)² to the curvature along a move D of the factor.
The stiff rows are kept exactly, the others are averaged to ⟨D, D S⟩, and Woodbury's formula
inverts the sum. That alone is not enough, since the factors that fit the stiff rows form a curved
valley. So L-BFGS learns only what is left of the gradient, and each step is bent along the valley.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from cvxfw.arrays import EPS, Array, dagger
from cvxfw.model.face import Face
from cvxfw.model.point import Point
from cvxfw.model.projections import Augmented
from cvxfw.solver.refinement.chart import Chart, Priced
from cvxfw.solver.refinement.lbfgs import Lbfgs
from cvxfw.solver.refinement.tuning import TUNING


@dataclass(frozen=True)
class LongRows:
    """`vectors` has the columns h_k^¼ a_k, and `overlaps` their products. `others` is S."""

    vectors: Array
    overlaps: Array
    others: Array
    inverse: Array


def stiffest(point: Point) -> Array:
    """The rows to keep exactly. There are none unless some row stands out."""
    objective, operator, none = point.objective, point.objective.operator, np.zeros(0, int)
    # Penalties change from round to round, and the model then took more steps than it saved.
    is_penalised = any(isinstance(term, Augmented) for term in objective.terms)
    if is_penalised or not (operator.has_rank_one_rows and objective.is_separable):
        return none
    affordable = (TUNING.long_row_work * operator.product_cost(point.rank)) ** (1 / 3)
    count = int(min(affordable, operator.size / 3))
    shares = np.abs(objective.hessian(point.z)(point.z) * objective.center)
    chosen = np.argpartition(shares, -count)[len(shares) - count :]
    # Along its own direction a row has its whole share. The others spread theirs over all.
    usual = (shares.sum() - shares[chosen].sum()) / point.factor.size
    return chosen if 0 < TUNING.long_row * usual < shares.max() < np.inf else none


def long_rows(face: Face) -> LongRows | None:
    point, objective, operator = face.point, face.point.objective, face.point.objective.operator
    if not (chosen := stiffest(point)).size:
        return None
    curvatures = np.abs(objective.hessian(point.z)(np.ones(operator.size)))
    weights = curvatures * objective.center
    vectors = operator.form_vectors(chosen) * curvatures[chosen] ** 0.25
    # On a real X, a complex vector makes a row of rank two.
    if not vectors.any() or (np.iscomplexobj(vectors) and not objective.is_complex):
        return None
    weights[chosen[vectors.any(axis=0)]] = 0
    damping = face.rotation * np.maximum(face.mean_outside, face.pulls)
    others = 4 * dagger(point.factor) @ operator.adjoint(weights)(point.prepared)
    others += 2 * damping @ dagger(face.rotation)
    values = np.linalg.eigvalsh(others)
    if not values[0] > EPS**0.75 * values[-1]:
        return None
    return LongRows(vectors, dagger(vectors) @ vectors, others, np.linalg.inv(others))


class Valley(Priced):
    """It holds at one point only."""

    def __init__(self, rows: LongRows, point: Point) -> None:
        self._rows, self._projections = rows, 2 * dagger(rows.vectors) @ point.factor
        columns = self._projections @ rows.inverse @ dagger(self._projections)
        gram = (rows.overlaps * columns.T).real
        # Repeated rows make the Gram matrix singular, and its rounding may outweigh the 1.
        gram += np.diag(1 + EPS**0.75 * gram.diagonal())
        self._cholesky = cho_factor(gram, check_finite=False)
        super().__init__(point.factor, self._solved, self._solved(point.factor))
        self._newton = self(2 * super().residual(point))

    def at(self, point: Point) -> Chart:
        return Valley(self._rows, point)

    def residual(self, point: Point) -> Array:
        """What is left of it once the stiff rows have been fitted."""
        return self._newton @ self._rows.others / 2

    def direction(self, memory: Lbfgs, residual: Array) -> Array:
        """The pairs stem from other places in the valley, so what they add is turned into it."""
        learnt = memory.direction(2 * residual, lambda gradient: gradient @ self._rows.inverse)
        return self((learnt + self._newton) @ self._rows.others) - self._newton

    def bent(self, move: Array) -> Array:
        line = move
        for _ in range(TUNING.bends):
            seen = dagger(self._rows.vectors) @ move
            move = line - self._yielding(np.vecdot(seen, seen).real)
        return move

    def _solved(self, gradient: Array) -> Array:
        move = gradient @ self._rows.inverse
        seen = dagger(self._rows.vectors) @ move
        return move - self._yielding(np.vecdot(self._projections, seen).real)

    def _yielding(self, changes: Array) -> Array:
        """The cheapest move that changes the stiff rows by about so much."""
        forces = cho_solve(self._cholesky, changes, check_finite=False)
        return self._rows.vectors @ (forces[:, None] * self._projections) @ self._rows.inverse
