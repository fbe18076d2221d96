"""Burer-Monteiro descent at a fixed rank, by L-BFGS or by Newton's method.

The substitution X = Y Yᴴ, with Y of shape n × r, turns the minimisation of a convex f over the PSD
matrices of trace 1 into

    minimise f(Y Yᴴ)    subject to ‖Y‖ = 1.

If the trace is only bounded, the constraint is ‖Y‖ ≤ 1, and some problems need none. This problem
is smooth and has only n r unknowns, but it is not convex, and r may be wrong. So descent takes
turns with Garber's Algorithm 1 (`frank_wolfe/loop.py`), which bounds the gap f(X) − min f and can
correct the rank. The option `refine` turns it on.

Sources: Burer and Monteiro, "A Nonlinear Programming Algorithm for Solving Semidefinite Programs
via Low-rank Factorization"; Journée, Bach, Absil and Sepulchre, "Low-Rank Optimization on the Cone
of Positive Semidefinite Matrices" (2010).
"""

from collections.abc import Generator
from dataclasses import replace
from itertools import islice

from cvxfw.model.points.minimal_face import MinimalFace
from cvxfw.model.points.point import Point
from cvxfw.solver.events import FactorStep
from cvxfw.solver.factor.context import DescentContext, DescentResult
from cvxfw.solver.factor.cost import step_cost
from cvxfw.solver.factor.lbfgs_descent import LbfgsDescent
from cvxfw.solver.factor.newton_descent import newton_descent
from cvxfw.solver.factor.newton_direction import newton_cost
from cvxfw.solver.factor.tuning import TUNING
from cvxfw.solver.settings import Settings, Stats, StoppingRule
from cvxfw.solver.trace_ball import TraceBall

#: Small eigenvalues are removed only if they are at most this share of every other one. Otherwise
#: the spectrum merely decays, and nothing suggests that they should be zero.
_SEPARATION = 0.5


class BurerMonteiro:
    """Uses Newton's method if its step is very cheap, or is affordable and L-BFGS has proved slow.

    One object serves a sequence of descents, and keeps the state of L-BFGS between them.
    """

    def __init__(self, settings: Settings, may_change_rank: bool = True) -> None:
        self._context = DescentContext(settings, may_change_rank)
        self._lbfgs = LbfgsDescent(settings.ball is None or settings.ball.is_bounded)
        self._lbfgs_was_slow = False
        self._was_solved = False

    def refine(
        self, point: Point, stopping: StoppingRule, is_similar: bool = True
    ) -> Generator[FactorStep, None, DescentResult]:
        """Yield steps until the target is met, the rank should change, or steps or time run out.

        `is_similar` says that the objective has about the same curvature as in the last call.
        Otherwise L-BFGS discards its pairs and its model of the Hessian.
        """
        objective, context = point.objective, self._context
        if objective.n == 1:
            return DescentResult(point)
        # Newton's method needs a fixed trace. So where the trace is not fixed, it gets a slack row
        # of Y that takes up the rest. L-BFGS works without that row.
        ball = context.settings.ball
        cost = newton_cost(objective, point.rank)
        if cost <= (TUNING.affordable_newton if self._lbfgs_was_slow else TUNING.step_overhead):
            point = ball.with_slack(point.in_double()) if ball else point.in_double()
            result = yield from newton_descent(point, stopping.needed, context)
        else:
            budget = TUNING.most_steps
            if cost <= TUNING.affordable_newton:
                steps = TUNING.lbfgs_patience + int(TUNING.newton_steps * cost / step_cost(point))
                budget = min(budget, steps)
            point = ball.without_slack(point) if ball else point
            result = yield from self._lbfgs.refine(point, stopping, context, budget, is_similar)
        self._lbfgs_was_slow |= result.is_slow
        self._was_solved = result.is_solved
        return result

    def note_bound(self, gap: float, needed: float) -> None:
        """Aim lower if descent's estimate of the gap met the target, but this bound just misses it.

        Otherwise the next descent would stop at once. The rest of the gap would be left to steps of
        Algorithm 1, which converge slowly and each need another bound.
        """
        if not (self._was_solved and gap > needed):
            return
        margin = TUNING.margin
        if gap < TUNING.near_miss * needed:
            # Correct the aim by the factor of the miss, and halve it to be sure.
            margin = self._context.margin * needed / gap / 2
        self._context = replace(self._context, margin=margin)


def descend_at_fixed_rank(
    point: Point, needed: float, settings: Settings, most_steps: int | None = None
) -> Point:
    """Descend towards the gap `needed` with no change of rank, and return the last point."""
    descent = BurerMonteiro(settings, may_change_rank=False)
    stopping = StoppingRule(lambda _: needed, lambda at, gap: Stats(at.value, gap, 0.0, needed))
    for step in islice(descent.refine(point, stopping), most_steps):
        point = step.point
    return point


def without_small_eigenvalues(point: Point, least: float, ball: TraceBall | None) -> Point | None:
    """Return the point without the eigenvalues of X that are below `least` times its trace.

    Return None unless there are such eigenvalues, and they are well separated from the others.
    """
    point = ball.without_slack(point) if ball else point
    face = MinimalFace(point)
    is_kept = face.eigenvalues >= least * face.eigenvalues.sum()
    if is_kept.all() or not is_kept.any():
        return None
    if face.eigenvalues[~is_kept].max() > _SEPARATION * face.eigenvalues[is_kept].min():
        return None
    return point.recombined(face.rotation[:, is_kept])
