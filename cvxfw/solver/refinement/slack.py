"""Steps that leave the trace to the slack, while that has enough to give.

Rescaling the factor would turn a long move in a soft direction into an error in all stiff ones.
"""

from collections.abc import Callable

import numpy as np

from cvxfw.arrays import EPS, Array, inner, norm
from cvxfw.model.point import Point
from cvxfw.solver.refinement.tuning import TUNING


class Slack:
    """As a `Tangent`, whose `outward` move is that of the factor's last row alone."""

    def __init__(self, point: Point, precondition: Callable[[Array], Array]) -> None:
        self._factor, self._precondition = point.factor, precondition
        self.outward = along_slack(point.factor)

    def __call__(self, gradient: Array) -> Array:
        move = self._precondition(gradient - inner(self.outward, gradient) * self._factor)
        return move - inner(self._factor, move) * self.outward

    def residual(self, point: Point) -> Array:
        """G Y, since spare trace has no price."""
        return point.residual + point.level * point.factor


def along_slack(factor: Array) -> Array:
    """The move of the last row alone whose inner product with the factor is 1."""
    move = np.zeros_like(factor)
    move[-1] = factor[-1] / norm(factor[-1]) ** 2
    return move


def has_spare_trace(point: Point) -> bool:
    """Whether f ignores the last row, and that holds a good share of the trace."""
    last = point.factor[-1]
    is_ignored = norm(point.residual[-1] + point.level * last) <= 8 * EPS * abs(point.level)
    return is_ignored and norm(last) ** 2 > TUNING.least_spare
