"""Burer-Monteiro descent by Newton's method, for problems whose Hessian is cheap to factorise.

It minimises f(Y Yᴴ) on the sphere ‖Y‖ = 1. Each step takes the direction of `newton_direction.py`,
removes the part that only rotates the columns of Y, and searches along it by Armijo's rule.
Rotations leave X = Y Yᴴ unchanged, so this is a second-order method on a quotient manifold, as in
Journée, Bach, Absil and Sepulchre, "Low-Rank Optimization on the Cone of Positive Semidefinite
Matrices" (2010).

Each step also finds all eigenvalues of the gradient G of f at X. So the Frank-Wolfe gap
⟨G, X⟩ − λ_min(G), which bounds f(X) − min f, is known exactly. The loop may propose to remove
columns, but leaves it to Algorithm 1 to add them.
"""

from collections.abc import Callable, Generator

import numpy as np

from cvxfw.arrays import Array
from cvxfw.model.points.minimal_face import MinimalFace
from cvxfw.model.points.point import Point
from cvxfw.records import Refinement
from cvxfw.solver.events import FactorStep
from cvxfw.solver.factor.armijo import armijo_search
from cvxfw.solver.factor.context import DescentContext, DescentResult
from cvxfw.solver.factor.newton_direction import absolute_gradient, newton_cost, newton_direction
from cvxfw.solver.factor.rank_steps import drop_step, surplus_columns
from cvxfw.solver.factor.tuning import TUNING


def newton_descent(
    point: Point, needed: Callable[[Point], float], context: DescentContext
) -> Generator[FactorStep, None, DescentResult]:
    """Yield steps until the gap is as small as `needed`, the rank is wrong, or progress ends."""
    cost = newton_cost(point.objective, point.rank) + TUNING.step_overhead
    steps, idle_steps, best_gap = 0, 0, np.inf
    drop, is_solved = None, False
    absolute, gap = absolute_gradient(point)
    gap_falls_slowly = True
    while steps < TUNING.most_newton_steps and not context.settings.is_late():
        face = MinimalFace(point)
        surplus = surplus_columns(face, 0.0, TUNING.largest_newton_drop)
        if context.may_change_rank and surplus.size and (drop := drop_step(face, surplus)):
            break
        if gap <= (aim := needed(point)):
            break
        # Stop also if the present rank allows little more, so that the rest of the gap is due to a
        # missing direction. While the gap falls fast, no such direction matters yet.
        enough = max(aim, TUNING.open_gap_share * gap)
        is_solved = gap_falls_slowly and context.gap_at_rank(face) <= context.margin * enough
        if is_solved or idle_steps >= TUNING.newton_patience:
            break
        direction = face.horizontal(newton_direction(point, absolute))
        steps += 1
        if (moved := armijo_search(point, direction, _rescaled)) is None:
            break
        has_progress = gap < TUNING.progress * best_gap or moved.value < point.value - point.noise
        idle_steps = 0 if has_progress else idle_steps + 1
        best_gap, previous_gap = min(best_gap, gap), gap
        point = moved
        absolute, gap = absolute_gradient(point)
        gap_falls_slowly = gap > TUNING.progress * previous_gap
        yield FactorStep(Refinement.NEWTON, point, gap, cost)
    return DescentResult(
        point, steps, drop, is_solved, used_newton=True, lower_bound=point.value - gap
    )


def _rescaled(point: Point, move: Array) -> Point:
    """Retract Y + move to the sphere by dividing it by its norm."""
    return Point.at(point.objective, point.factor + move)
