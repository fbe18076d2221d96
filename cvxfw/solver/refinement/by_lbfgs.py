"""Refinement by L-BFGS, with a look now and then for a surplus or a missing direction."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace

import numpy as np

from cvxfw.arrays import Array, norm
from cvxfw.model.face import Face
from cvxfw.model.point import Point
from cvxfw.records import Refinement
from cvxfw.solver.events import Descent
from cvxfw.solver.moves import Move
from cvxfw.solver.refinement.by_block import BlockPreconditioner
from cvxfw.solver.refinement.chart import Chart, Priced, along_slack, has_spare_trace
from cvxfw.solver.refinement.descent import descend
from cvxfw.solver.refinement.drops import drop_columns, due_drop, surplus
from cvxfw.solver.refinement.lbfgs import Lbfgs
from cvxfw.solver.refinement.long_rows import LongRows, Valley, long_rows
from cvxfw.solver.refinement.preconditioner import Preconditioner, typical_curvature
from cvxfw.solver.refinement.tangent import Metrics, Tangent
from cvxfw.solver.refinement.task import Refined, Task
from cvxfw.solver.refinement.tuning import TUNING
from cvxfw.spectrum.choice import peek, peek_cost


@dataclass
class _Schedule:
    """Where a run stands. A drop step interrupts it, and does not end it."""

    beta: float
    next_peek: float
    step: int = 0
    next_drop: int = 2
    #: The logarithm of the most that the face's gap was too large.
    first_digits: float = 0.0


class LbfgsRun:
    """Keeps the curvature pairs from one refinement to the next."""

    def __init__(self) -> None:
        self._memory: tuple[Lbfgs, Array] | None = None
        self._interrupted: _Schedule | None = None
        self._metrics = Metrics()
        #: The highest rank at which a missing direction was reported, and the evidence required.
        self._rank_at_stop, self._caution = 0, TUNING.caution

    def run(
        self,
        point: Point,
        needed: Callable[[Point], float],
        task: Task,
        budget: int,
        is_similar: bool,
    ) -> Generator[Descent, None, Refined]:
        if not is_similar:
            self._memory = None
            self._metrics.note_change()
        settings, cost, face = task.settings, peek_cost(point.objective), Face(point)
        first_peek = TUNING.first_peek + TUNING.peek_spacing * cost
        at = self._interrupted or _Schedule(typical_curvature(face, settings.rng), first_peek)
        self._interrupted, began, interval = None, at.step, _look_interval(point)
        partition = point.objective.operator.partition
        next_model = at.step
        model: BlockPreconditioner | LongRows | None = None
        best, last_gain, next_look, gap = np.inf, at.step, at.step, np.nan

        def ended(**learnt: object) -> Refined:
            return replace(Refined(point, at.step - began, eigengap=task.eigengap), **learnt)  # type: ignore[arg-type]

        while at.step < budget:
            if settings.is_late() or at.step - last_gain > TUNING.lbfgs_patience:
                return ended()
            if at.step >= next_look:
                next_look = at.step + max(interval, min(at.step // 8, TUNING.longest_interval))
                face = face if at.step == began else Face(point)
                gap, aim = task.face_gap(face), needed(point)
                digits = np.log(gap / max(task.margin * aim, 1e-300))
                at.first_digits = max(at.first_digits, digits)
                tangent = self._metrics.at(point)
                may_drop = task.may_change_rank and (at.step >= at.next_drop or digits <= 0)
                if may_drop and (drop := self._drop(face, tangent, at)):
                    return ended(move=drop)
                if digits <= 0:
                    return ended(is_solved=True)
                if self._metrics.is_due:
                    tangent = self._metrics.renewed(point, settings.rng)
                    if tangent and task.may_change_rank and (gathered := tangent.gathered(point)):
                        point, face, self._memory = gathered, Face(gathered), None
                        tangent = self._metrics.renewed(point, settings.rng)
                    growth = (
                        task.may_change_rank and tangent and tangent.growth(point, settings.rng)
                    )
                    if growth:
                        self._metrics.note_change()
                        return ended(move=growth)
                # A look outside is worth its cost only while the end is far at the present rate.
                is_far = digits * at.step > cost * (at.first_digits - digits)
                if at.step >= at.next_peek and is_far and not tangent:
                    at.next_peek = TUNING.peek_spacing * at.step + cost
                    outside = peek(point, settings.rng)
                    task = replace(task, eigengap=max(outside, 0.0) if outside < np.inf else None)
                    if self._lacks_direction(face, outside, aim):
                        return ended()
                if at.step >= next_model and not tangent:
                    next_model, rng = at.step + TUNING.metric_life, settings.rng
                    model = (
                        BlockPreconditioner(point, partition, rng) if partition else long_rows(face)
                    )
                chart = tangent.chart if tangent else _chart(face, model, at.beta)
                del face  # It would keep this point's measurements until the next look.
            memory = self._recalled(point)
            at.step += 1
            self._metrics.steps += 1
            residual = chart.residual(point)
            direction = chart.direction(memory, residual)
            moved = descend(point, direction, chart)
            if moved is None:
                self._memory = None
                if not memory.count:
                    return ended()
                continue
            chart = chart.at(moved)
            memory.remember(moved.factor - point.factor, 2 * (chart.residual(moved) - residual))
            self._memory, size = (memory, moved.factor), norm(moved.residual)
            if isinstance(chart, Valley) and (
                norm(moved.factor - point.factor) < TUNING.valley_step * norm(direction)
            ):
                self._memory = None
            if size < TUNING.progress * best or point.value - moved.value > 1e-13 * abs(
                point.value
            ):
                best, last_gain = min(best, size), at.step
            point = moved
            yield Descent(Refinement.LBFGS, point, gap, step_cost(point))
            gap = np.nan
        return ended(is_slow=True)

    def _lacks_direction(self, face: Face, outside: float, needed: float) -> bool:
        """Whether to stop for a step that raises the rank, since accuracy here would be wasted."""
        if outside >= -self._caution * max(face.residual_size(), needed):
            return False
        rank = len(face.weights)
        self._caution *= 1 if rank > self._rank_at_stop else TUNING.caution_growth
        self._rank_at_stop = max(rank, self._rank_at_stop)
        return True

    def _drop(self, face: Face, tangent: Tangent | None, at: _Schedule) -> Move | None:
        columns = tangent.surplus() if tangent else surplus(face, at.beta, TUNING.largest_drop)
        if not columns.size:
            return None
        if drop := (drop_columns if tangent else due_drop)(face, columns):
            self._interrupted = at
            self._metrics.note_change()
        else:
            at.next_drop = at.step + max(3, at.step // 2)
        return drop

    def _recalled(self, point: Point) -> Lbfgs:
        if self._memory is not None and self._memory[1] is point.factor:
            return self._memory[0]
        cost = point.objective.operator.product_cost(point.rank) + TUNING.step_overhead / 2
        length = int(np.clip(cost / (10 * point.factor.nbytes), *TUNING.pairs))
        if self._memory is None:
            return Lbfgs(point.factor, length)
        return self._memory[0].carried(self._memory[1], point.factor, length)


def _chart(face: Face, model: BlockPreconditioner | LongRows | None, beta: float) -> Chart:
    point = face.point
    if isinstance(model, LongRows):
        return Valley(model, point)
    if model and has_spare_trace(point):
        return Priced(point.factor, model, along_slack(point.factor))
    return Chart(model or Preconditioner(face, beta, beta))


def step_cost(point: Point) -> float:
    n, rank = point.objective.n, point.rank
    traced = 0 if point.objective.has_exact_hessian else TUNING.difference_cost
    return (
        traced
        + TUNING.step_overhead
        + point.objective.operator.product_cost(rank)
        + 8.0 * n * rank**2
    )


def _look_interval(point: Point) -> int:
    """The steps between two looks at the face, so that looking takes a small share of the time."""
    n, rank = point.factor.shape
    arithmetic = (4 if point.objective.is_complex else 1) * (8.0 * n * rank**2 + 60.0 * rank**3)
    look = TUNING.step_overhead + arithmetic
    return int(np.clip(3 * look / step_cost(point), 1, TUNING.longest_interval))
