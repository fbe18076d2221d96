"""The main loop of Burer-Monteiro descent: preconditioned L-BFGS on the factor Y of X = Y Yᴴ.

A step needs only f(Y Yᴴ) and its gradient in Y. Every few steps there is a *checkpoint*, which

1. renews the preconditioner, and now and then measures its model of the Hessian again;
2. estimates the Frank-Wolfe gap, and from its decrease so far the number of steps that are left;
3. lets `RankSearch` test whether columns should be removed or added.

The loop ends when the estimated gap is small enough or the rank should change. It also ends when
progress stalls, or the steps or the time run out. Early steps may use single precision.

The gap is of first order in the part of the gradient inside the image of X, and of second order in
the rest. Moves that keep the image stay in one face of the PSD cone, and form a smaller problem of
better condition. So for some problems with a nuclear norm, the last steps stay in that face.
"""

from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from cvxfw.arrays import SINGLE_ROUNDING, norm
from cvxfw.model.points.point import Point
from cvxfw.records import Refinement
from cvxfw.solver.events import FactorStep
from cvxfw.solver.factor.context import ConvergenceEstimate, DescentContext, DescentResult
from cvxfw.solver.factor.cost import EIGH_COST, step_cost
from cvxfw.solver.factor.preconditioned_lbfgs import Checkpoint
from cvxfw.solver.factor.rank_search import RankSearch
from cvxfw.solver.factor.tuning import TUNING
from cvxfw.solver.settings import StoppingRule
from cvxfw.spectrum.choice import has_cheap_corner

#: From this many bytes in the factor on, the state of L-BFGS takes hundreds of megabytes.
_HEAVY_FACTOR = 2**24


@dataclass
class _Progress:
    """Notices when a run of steps has stalled, and measures its speed of convergence."""

    #: The number of the last step that made progress.
    last_useful_step: int
    #: The least norm of the residual, which is half the gradient in Y, among such steps.
    least_residual: float = np.inf
    #: The amount by which the last step lowered f.
    last_decrease: float = np.inf
    #: The speed is measured from the step at which log(gap / aim) was largest.
    worst_step: int = 0
    worst_log_excess: float = -np.inf

    def note_step(self, step: int, before: Point, after: Point) -> None:
        residual, decrease = norm(after.residual), before.value - after.value
        self.last_decrease = max(decrease, 0.0)
        rounding = (SINGLE_ROUNDING if after.is_single else 1e-13) * abs(before.value)
        if residual < TUNING.progress * self.least_residual or decrease > rounding:
            self.least_residual = min(self.least_residual, residual)
            self.last_useful_step = step

    def has_stalled(self, step: int) -> bool:
        return step - self.last_useful_step > TUNING.lbfgs_patience

    def steps_left(self, step: int, excess: float) -> float:
        """Predict the steps that divide the gap by `excess`, if it goes on falling geometrically.

        Until it has been seen to fall, each step is assumed to multiply it by `TUNING.progress`.
        """
        if excess <= 1:
            return 0.0
        log_excess = np.log(excess)
        if not log_excess < self.worst_log_excess:
            self.worst_step, self.worst_log_excess = step, log_excess
            return float(log_excess / -np.log(TUNING.progress))
        steps_taken = max(step - self.worst_step, 1)
        return float(log_excess * steps_taken / (self.worst_log_excess - log_excess))

    def forget_speed(self) -> None:
        self.worst_step, self.worst_log_excess = 0, -np.inf


class LbfgsDescent:
    """Runs one descent after another, and keeps the state of L-BFGS between them.

    A descent may span several calls of `refine`. A call returns when the rank should change, and
    the next one resumes the same descent from the changed point.
    """

    def __init__(self, is_bounded: bool) -> None:
        self._rank_search = RankSearch(is_bounded)
        #: The steps of all descents so far. Every step number below is on this count.
        self._steps = 0
        #: The step at which the current descent began.
        self._descent_start = 0
        #: From this step on, a checkpoint measures the model of the Hessian again.
        self._model_expiry = 0
        #: Whether steps may use single precision. The first that needs double precision ends this.
        self._in_single = True

    def refine(
        self,
        point: Point,
        stopping: StoppingRule,
        context: DescentContext,
        budget: int,
        is_similar: bool,
    ) -> Generator[FactorStep, None, DescentResult]:
        """Yield each step, up to `budget` of them in the whole descent.

        Unless the objective `is_similar` to the last one in curvature, L-BFGS starts afresh.
        """
        search = self._rank_search
        if not is_similar:
            search.lbfgs.forget()
        if not point.factor.any():
            # The gradient in Y vanishes at Y = 0, so only a step that adds columns can leave it.
            return DescentResult(point, move=search.from_zero(point, context))
        first_step, last_step = self._steps, self._descent_start + budget
        has_grown = search.note_start(point)
        if has_grown or self._descent_start == first_step:
            self._in_single = True
        result = yield from self._run(point, stopping, context, last_step)
        if result.move is None and result.point.is_single:
            # A descent must end in double precision, since no bound on the gap may use less.
            point = result.point.in_double()
            self._in_single = False
            result = yield from self._run(point, stopping, context, last_step)
        if result.move is None:
            self._descent_start = self._steps
            search.note_end()
            # The certificate comes next, and with it the peak of the memory.
            if result.is_solved and result.gap is None and point.factor.nbytes >= _HEAVY_FACTOR:
                search.lbfgs.release()
        return replace(result, work=self._steps - first_step)

    def _run(
        self, point: Point, stopping: StoppingRule, context: DescentContext, last_step: int
    ) -> Generator[FactorStep, None, DescentResult]:
        """Alternate checkpoints and steps until there is a reason to stop."""
        search, progress = self._rank_search, _Progress(self._steps)
        cost, interval = step_cost(point), _checkpoint_interval(point)
        next_checkpoint: float = self._steps + (interval if search.lbfgs.can_resume(point) else 0)
        expected_end = np.inf
        while self._steps < last_step:
            if context.settings.is_late() or progress.has_stalled(self._steps):
                return DescentResult(point)
            gap = np.nan
            if self._steps >= next_checkpoint or search.is_due or stopping.is_exact_fit(point):
                checkpoint = search.lbfgs.balanced(
                    self._checkpoint(point, context), progress.last_decrease
                )
                point = checkpoint.face.point
                estimate = self._estimate(checkpoint, stopping, context, progress)
                if result := self._result_at(checkpoint, estimate, context):
                    return result
                del checkpoint  # It would keep this point's measurements in memory.
                gap, expected_end = estimate.gap, self._steps + estimate.steps_left
                next_checkpoint = self._plan_next_checkpoint(interval, estimate.steps_left)
            if (moved := self._step(point, expected_end)) is None:
                return DescentResult(point)
            progress.note_step(self._steps, point, moved)
            if moved.has_free_trace != point.has_free_trace:
                # The step has met the bound on the trace, so the next one needs the sphere.
                next_checkpoint = 0
            point = moved
            yield FactorStep(Refinement.LBFGS, point, gap, cost)
        return DescentResult(point, is_slow=True)

    def _step(self, point: Point, expected_end: float) -> Point | None:
        """Take one step and count it. Return None if f does not fall."""
        self._steps += 1
        self._rank_search.note_step(point)
        # The last point must be in double precision. Foreseeing it spares measuring it twice.
        in_single = self._in_single and self._steps < expected_end
        moved = self._rank_search.lbfgs.step(point, in_single)
        if moved is not None and in_single and not moved.is_single:
            self._in_single = False
        return moved

    def _checkpoint(self, point: Point, context: DescentContext) -> Checkpoint:
        """Renew the preconditioner, with a new model of the Hessian if the old one has expired."""
        lbfgs = self._rank_search.lbfgs
        expiry = self._steps + max(TUNING.longest_interval, self._rank_search.steps_since_growth)
        is_constant = lbfgs.hessian_model is not None and lbfgs.hessian_model.is_constant
        if self._steps >= self._model_expiry and not is_constant:
            lbfgs.hessian_model = None
        if lbfgs.hessian_model is None or expiry < self._model_expiry:
            self._model_expiry = expiry
        checkpoint = lbfgs.checkpoint(point)
        if not (lbfgs.can_skip_checkpoints or point.objective.is_quadratic):
            # The model has stiff rows (`stiff_rows.py`). L-BFGS does not rescale their curvatures,
            # so the steps become far too short once those are out of date.
            self._model_expiry = min(self._model_expiry, self._steps + TUNING.trial_steps)
        if point.has_free_trace or context.settings.ball is None or checkpoint.face.multiplier <= 0:
            return checkpoint
        # Y is on the sphere only because of a bound on the trace. The multiplier is positive, so f
        # falls as the trace shrinks, and the bound is released.
        return lbfgs.checkpoint(point.with_free_trace())

    def _estimate(
        self,
        checkpoint: Checkpoint,
        stopping: StoppingRule,
        context: DescentContext,
        progress: _Progress,
    ) -> ConvergenceEstimate:
        """Estimate the gap and the steps left, and decide if the next steps stay in the face."""
        lbfgs, face, point = self._rank_search.lbfgs, checkpoint.face, checkpoint.face.point
        needed = stopping.needed(point)
        if stopping.is_exact_fit(point):
            # The least value of f is not below zero, so its value is a gap.
            return ConvergenceEstimate(point.value, needed, 0.0, ends_solve=True, is_exact_fit=True)
        aim = max(context.margin * needed, 1e-300)
        gap = context.gap_at_rank(face)
        excess = gap / aim
        is_in_face = False
        if (allowed := stopping.allowed_error(point)) < np.inf:
            # The augmented Lagrangian also limits the error of f. That error is of second order in
            # the gradient, so its root is comparable to the gap.
            error = lbfgs.predicted_decrease(point)
            excess = max(excess, (max(error, 0.0) / max(allowed, 1e-300)) ** 0.5)
        elif excess > 1 and lbfgs.can_keep_face and has_cheap_corner(point.objective):
            # Steps in the face are used only where a small Gram matrix gives the bound on the gap.
            # At the point that they reach, Lanczos would need as much extra work as they save.
            coupling_excess = context.gap_from_coupling(face) / (TUNING.in_face_share * aim)
            is_in_face = coupling_excess <= 1
            if not is_in_face:
                # Count only the steps until those in the face can take over.
                excess = min(excess, coupling_excess)
        if is_in_face != lbfgs.is_in_face:
            progress.forget_speed()
        lbfgs.keep_face(point, is_in_face)
        steps_left = progress.steps_left(self._steps, excess)
        ends_solve = steps_left == 0 and not stopping.needs_bound(point)
        return ConvergenceEstimate(gap, needed, steps_left, ends_solve)

    def _result_at(
        self, checkpoint: Checkpoint, estimate: ConvergenceEstimate, context: DescentContext
    ) -> DescentResult | None:
        """Return the result if descent should stop at this checkpoint, and None otherwise."""
        search, point = self._rank_search, checkpoint.face.point
        if context.may_change_rank and (move := search.move(checkpoint, estimate, context)):
            return DescentResult(point, move=move)
        if search.needs_algorithm_1:
            return DescentResult(point)
        if estimate.is_solved:
            gap = estimate.gap if estimate.ends_solve else None
            return DescentResult(point, is_solved=True, gap=gap)
        return None

    def _plan_next_checkpoint(self, interval: int, steps_left: float) -> float:
        """Return the step of the next checkpoint. Near the end, also postpone the next model."""
        if steps_left < TUNING.trial_steps:
            # A new model of the Hessian would cost more than it saves.
            self._model_expiry = max(self._model_expiry, self._steps + TUNING.trial_steps + 1)
        if not self._rank_search.lbfgs.can_skip_checkpoints:
            return self._steps
        # Wait longer than the `interval` once the rank has settled, if the end is still far off.
        settled = self._rank_search.steps_since_growth // 3
        wait = max(interval, min(settled, steps_left / 2, TUNING.longest_interval))
        # Do not wait past the expected end, unless that is less than half an interval away.
        return self._steps + min(wait, max(steps_left, interval / 2))


def _checkpoint_interval(point: Point) -> int:
    """Return a number of steps between checkpoints at which they take a small share of the time."""
    n, rank = point.factor.shape
    arithmetic = 8.0 * n * rank**2 + EIGH_COST * rank**3
    cost = TUNING.step_overhead + (4 if point.objective.is_complex else 1) * arithmetic
    steps = TUNING.checkpoint_spacing * cost / step_cost(point)
    return int(np.clip(steps, 1, TUNING.longest_interval))
