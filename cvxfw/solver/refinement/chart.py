"""How L-BFGS sees the gradient and steps, given a model of the Hessian."""

from collections.abc import Callable

import numpy as np

from cvxfw.arrays import EPS, Array, inner, norm
from cvxfw.model.point import Point
from cvxfw.solver.refinement.lbfgs import Lbfgs
from cvxfw.solver.refinement.tuning import TUNING


class Chart:
    """Straight steps, after which the factor is rescaled."""

    outward: Array | None = None

    def __init__(self, precondition: Callable[[Array], Array]) -> None:
        self._precondition = precondition

    def __call__(self, gradient: Array) -> Array:
        return self._precondition(gradient)

    def at(self, point: Point) -> "Chart":
        """The chart for the next point."""
        return self

    def residual(self, point: Point) -> Array:
        return point.residual

    def direction(self, memory: Lbfgs, residual: Array) -> Array:
        return memory.direction(2 * residual, self)

    def bent(self, move: Array) -> Array:
        return move


class Priced(Chart):
    """Steps that restore the trace along `outward`, the softest move that changes it.

    Rescaling would turn a long move in a soft direction into an error in all stiff ones. The
    trace's price is read along `outward` too, since `Point.level` takes up all those errors.
    """

    outward: Array

    def __init__(self, factor: Array, precondition: Callable[[Array], Array], soft: Array) -> None:
        super().__init__(precondition)
        self._factor, self.outward = factor, soft / inner(soft, factor)

    def __call__(self, gradient: Array) -> Array:
        move = self._precondition(gradient - inner(self.outward, gradient) * self._factor)
        return move - inner(self._factor, move) * self.outward

    def residual(self, point: Point) -> Array:
        """(G − level) Y for that price, at any point nearby."""
        price = inner(self.outward, point.residual) / inner(self.outward, point.factor)
        return point.residual - price * point.factor


def along_slack(factor: Array) -> Array:
    """The move of the last row alone."""
    move = np.zeros_like(factor)
    move[-1] = factor[-1]
    return move


def has_spare_trace(point: Point) -> bool:
    """Whether f ignores the last row, and that holds a good share of the trace."""
    last = point.factor[-1]
    is_ignored = norm(point.residual[-1] + point.level * last) <= 8 * EPS * abs(point.level)
    return is_ignored and norm(last) ** 2 > TUNING.least_spare
