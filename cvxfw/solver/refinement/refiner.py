"""Runs refinement until the face is solved, choosing its method by cost."""

from collections.abc import Callable, Generator
from dataclasses import replace

from cvxfw.model.point import Point
from cvxfw.solver.events import Descent
from cvxfw.solver.refinement.by_lbfgs import LbfgsRun, step_cost
from cvxfw.solver.refinement.by_newton import by_newton
from cvxfw.solver.refinement.newton import direct_cost
from cvxfw.solver.refinement.task import Refined, Task
from cvxfw.solver.refinement.tuning import TUNING
from cvxfw.solver.settings import Settings
from cvxfw.spectrum.gradient import GapBound


class Refiner:
    """L-BFGS where a pass over the data dominates; Newton for small, spectral or stiff problems."""

    def __init__(self, settings: Settings, may_change_rank: bool = True) -> None:
        self._task = Task(settings, may_change_rank)
        self._lbfgs = LbfgsRun()
        self._is_stiff = self._was_solved = False

    def refine(
        self, point: Point, needed: Callable[[Point], float], is_similar: bool = True
    ) -> Generator[Descent, None, Refined]:
        """`needed` gives the gap to reach. It returns early if the rank should change.

        Unless the objective's curvature `is_similar` to the last one's, what was seen is forgotten.
        """
        objective, task = point.objective, self._task
        if objective.n == 1:
            return Refined(point)
        cost = direct_cost(objective, point.rank)
        is_direct = cost <= (TUNING.affordable_newton if self._is_stiff else TUNING.step_overhead)
        is_small = objective.n <= TUNING.largest_stiff
        if is_direct or objective.is_spectral or (self._is_stiff and is_small):
            refined = yield from by_newton(point, needed, task, is_direct)
        else:
            budget = TUNING.most_small_steps if is_small else TUNING.most_steps
            if cost <= TUNING.affordable_newton:
                steps = TUNING.warm_up + int(TUNING.newton_steps * cost / step_cost(point))
                budget = min(budget, steps)
            refined = yield from self._lbfgs.run(point, needed, task, budget, is_similar)
        self._is_stiff |= refined.is_slow
        self._was_solved = refined.is_solved
        if refined.eigengap is not None:
            self._task = replace(task, eigengap=refined.eigengap)
        return refined

    def learn(self, point: Point, bound: GapBound) -> None:
        """Take note of what the bound on the gap found outside the face."""
        rank, above, task = point.rank, bound.eigenvalues - point.level, self._task
        outside = float(above[rank]) if rank < len(above) else None
        was_too_loose = self._was_solved and (outside is None or outside >= 0)
        margin = max(task.margin / TUNING.margin_cut, TUNING.least_margin)
        self._task = replace(
            task,
            eigengap=task.eigengap if outside is None else max(outside, 0.0),
            margin=margin if was_too_loose else TUNING.margin,
        )


def refined(point: Point, needed: float, settings: Settings) -> Point:
    """The end of one refinement that keeps every column."""
    for descent in Refiner(settings, may_change_rank=False).refine(point, lambda _: needed):
        point = descent.point
    return point
