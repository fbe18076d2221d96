"""A model of the Hessian for several variables, which share the factor's columns and little else.

Moving the rows Y of a block by D has the curvature 2 (β ‖D Yᴴ‖² + γ ‖D‖²), with β and γ its own.
In the arrow, the first row and the others take the place of Y for each other.
"""

import numpy as np

from cvxfw.arrays import Array, gaussian, inner, norm, quotient
from cvxfw.model.point import Point
from cvxfw.operators.partition import Partition
from cvxfw.solver.refinement.tuning import TUNING
from cvxfw.spectrum.gradient import shifted_product


class BlockPreconditioner:
    def __init__(self, point: Point, partition: Partition, rng: np.random.Generator) -> None:
        self._point, self._rng, self._hessian = point, rng, point.objective.hessian(point.z)
        probe = gaussian(rng, (partition.n, 1), point.objective.is_complex)
        pulled = shifted_product(point)(probe)
        self._inverses = [
            (rows, self._inverse(rows, rows, norm(pulled[rows]) / norm(probe[rows])))
            for rows in partition.groups
        ]
        if partition.plain:
            anchor, others = np.zeros((1, 1), int), np.arange(1, partition.arrow)[None]
            self._inverses += [
                (anchor, self._inverse(anchor, others)),
                (others, self._inverse(others, anchor)),
            ]
        del self._point, self._hessian  # They hold measurements.

    def __call__(self, gradient: Array) -> Array:
        result = np.empty_like(gradient)
        for rows, inverse in self._inverses:
            result[rows] = gradient[rows] @ inverse
        return result

    def _inverse(self, rows: Array, partners: Array, outside: float = 0.0) -> Array:
        """For each of a group's blocks. `outside` is the size of G − level on them."""
        point, operator = self._point, self._point.objective.operator
        own, move = point.factor[partners], np.zeros_like(point.factor)
        move[rows] = gaussian(self._rng, (*rows.shape, point.rank), point.objective.is_complex)
        gram = own.conj().mT @ own
        change = operator.pair(point.prepared, operator.prepare(move))
        size = inner(move[rows], move[rows] @ gram)
        stiff = gram * (2 * float(change @ self._hessian(change)) / size if size > 0 else 0.0)
        pulls = quotient(
            *(np.linalg.norm(each, axis=(1, 2)) for each in (point.residual[rows], own))
        )
        floor = (
            max(outside, TUNING.block_floor * np.abs(stiff).max()) or norm(point.residual) or 1.0
        )
        return (
            np.linalg.inv(stiff + np.maximum(pulls, floor)[:, None, None] * np.eye(point.rank)) / 2
        )
