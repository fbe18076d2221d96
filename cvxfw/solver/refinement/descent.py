"""The length of a step on the factor."""

import numpy as np

from cvxfw.arrays import Array, inner, norm
from cvxfw.model.point import Point
from cvxfw.solver.refinement.chart import Chart
from cvxfw.solver.refinement.tuning import TUNING


def descend(point: Point, direction: Array, chart: Chart | None = None) -> Point | None:
    """A step along `direction` that lowers f, tried at full length first; None if none does."""
    outward = chart.outward if chart else None
    if outward is not None:
        direction = (
            direction - inner(point.factor, direction) / inner(point.factor, outward) * outward
        )
    rate = 2 * inner(point.residual, direction)
    if not rate < 0:
        return None
    point.lighten()
    step, found = min(1.0, 1 / norm(direction)), None
    has_shrunk = False
    for _ in range(TUNING.most_trials):
        move = chart.bent(step * direction) if chart else step * direction
        trial = Point.at(point.objective, _restored(point.factor + move, outward))
        change = trial.value - point.value
        if abs(change) <= TUNING.unresolved * (abs(point.value) + abs(point.level)) + 1e-300:
            by_rates = step * (rate / 2 + inner(trial.residual, direction))
            if outward is not None:
                by_rates = inner(point.residual + trial.residual, trial.factor - point.factor)
            change = point.resolved_change(trial.value, by_rates)
        if change > TUNING.sufficient_fall * step * rate or (found and trial.value > found.value):
            if found:
                return found
            shrink = (
                rate * step / (2 * (rate * step - change))
                if change < np.inf
                else TUNING.outside_cut
            )
            step, has_shrunk = step * float(np.clip(shrink, *TUNING.cuts)), True
            del trial
            continue
        is_long = step * norm(direction) > TUNING.longest_turn
        if has_shrunk or change > TUNING.linear_fall * step * rate or is_long:
            return trial
        found, step = trial, 4 * step
    return found


def _restored(factor: Array, outward: Array | None) -> Array:
    """The nearest factor of norm one on that line, if there is one."""
    if outward is None:
        return factor
    surplus, rate = inner(factor, factor) - 1, inner(factor, outward)
    discriminant = rate**2 - surplus * inner(outward, outward)
    if not (rate > 0 and discriminant > 0):
        return factor
    return factor - surplus / (rate + discriminant**0.5) * outward


def nudged_inward(point: Point, allowance: float) -> Point:
    """X moved towards I/n, so little that f rises by about `allowance` at most.

    An eigenvalue near rounding error has a meaningless logarithm, which spoils the gap. Raised
    above its optimal value, its direction no longer attracts, and costs almost nothing.
    """
    objective = point.objective
    rate = abs(float(point.slope @ objective.center) - point.level)
    # The logarithm of rounding error is about −40, and beyond 1e-8 the move would show in X.
    share = min(allowance / (rate + 40 * abs(point.level) + allowance + 1e-300), 1e-8)
    raised = (share / objective.n) ** 0.5 * np.eye(objective.n)
    return Point.compressed(objective, np.hstack([point.factor, raised]))
