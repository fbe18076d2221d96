"""Refinement by Newton steps."""

from collections.abc import Callable, Generator

import numpy as np

from cvxfw.model.face import Face
from cvxfw.model.point import Point
from cvxfw.records import Refinement
from cvxfw.solver.events import Descent
from cvxfw.solver.refinement import newton
from cvxfw.solver.refinement.descent import descend
from cvxfw.solver.refinement.drops import due_drop, surplus
from cvxfw.solver.refinement.preconditioner import (
    Preconditioner,
    curvature_profile,
    typical_curvature,
)
from cvxfw.solver.refinement.task import Refined, Task
from cvxfw.solver.refinement.tuning import TUNING


def by_newton(
    point: Point, needed: Callable[[Point], float], task: Task, is_direct: bool
) -> Generator[Descent, None, Refined]:
    """The Hessian is factorised if `is_direct`, and else met by conjugate gradients."""
    objective, settings = point.objective, task.settings
    work, idle, best, drop, is_solved = 0, 0, np.inf, None, False
    absolute, gap = newton.absolute_gradient(point)
    measured_at = np.full(point.rank, np.inf)
    for _ in range(TUNING.most_newton_steps):
        if settings.is_late():
            break
        face = Face(point)
        if not (
            is_direct or np.allclose(np.log(face.weights), measured_at, 0, TUNING.profile_life)
        ):
            measured, measured_at = curvature_profile(face), np.log(face.weights)
        profile = None if is_direct else measured(face.weights)
        if profile is None:
            columns = surplus(face, 0.0, TUNING.largest_newton_drop)
        else:
            columns = surplus(face, profile.diagonal(), TUNING.largest_drop)
        if task.may_change_rank and columns.size and (drop := due_drop(face, columns)):
            break
        aim, open_gap = needed(point), 0.0 if absolute is None else gap
        enough = max(aim, TUNING.open_gap_share * open_gap)
        if gap <= aim or (is_solved := task.face_gap(face) <= task.margin * enough):
            break
        if idle >= TUNING.newton_patience:
            break
        if profile is None and absolute is not None:
            direction, steps = newton.direct_direction(point, absolute), 1
            cost = newton.direct_cost(objective, point.rank)
        else:
            beta = typical_curvature(face, settings.rng)
            precondition = Preconditioner(face, beta, beta if profile is None else profile)
            direction, steps = newton.iterative_direction(
                point, absolute, precondition, settings.is_late
            )
            traced = 0 if objective.has_exact_hessian else TUNING.difference_cost
            product = 2 * objective.operator.product_cost(point.rank) + TUNING.step_overhead / 3
            cost = (steps + TUNING.profile_products) * (product + traced)
        work += steps
        if (moved := descend(point, face.horizontal(direction))) is None:
            break
        has_gained = gap < TUNING.progress * best or moved.value < point.value - point.noise
        point, best, idle = moved, min(best, gap), 0 if has_gained else idle + 1
        absolute, gap = newton.absolute_gradient(point)
        yield Descent(Refinement.NEWTON, point, gap, cost + TUNING.step_overhead)
    return Refined(point, work, drop, is_solved, is_direct, lowest_value=point.value - gap)
