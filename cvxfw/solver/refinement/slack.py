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
        self.outward = np.zeros_like(point.factor)
        self.outward[-1] = point.factor[-1] / norm(point.factor[-1]) ** 2

    def __call__(self, gradient: Array) -> Array:
        move = self._precondition(gradient - inner(self.outward, gradient) * self._factor)
        return move - inner(self._factor, move) * self.outward

    def residual(self, point: Point) -> Array:
        """G Y, since spare trace has no price."""
        return point.residual + point.level * point.factor


def has_spare_trace(point: Point) -> bool:
    """Whether f ignores the last row, and that holds a good share of the trace."""
    last = point.factor[-1]
    is_ignored = norm(point.residual[-1] + point.level * last) <= 8 * EPS * abs(point.level)
    return is_ignored and norm(last) ** 2 > TUNING.least_spare
