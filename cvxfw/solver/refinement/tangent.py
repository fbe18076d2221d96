"""What the metric of uneven data says at one point: how to step, and what to drop or add."""

from functools import partial

import numpy as np

from cvxfw.arrays import Array, dagger, gaussian, inner, norm, row_norms
from cvxfw.model.point import Point
from cvxfw.solver.growth import LEAST_GROWTH, towards
from cvxfw.solver.moves import Move
from cvxfw.solver.refinement.chart import Priced, along_slack, has_spare_trace
from cvxfw.solver.refinement.metric import Metric, uneven_metric
from cvxfw.solver.refinement.tuning import TUNING
from cvxfw.spectrum.gradient import lowest_eigenpairs
from cvxfw.spectrum.implicit import krylov_ritz


class Tangent:
    """The metric at one point. Its `chart` inverts the model."""

    def __init__(self, metric: Metric, point: Point) -> None:
        self._metric, self._factor = metric, point.factor
        self._has_slack = has_spare_trace(point)
        whitened = metric.whitened(point.factor)
        weights, self._rotation = np.linalg.eigh(dagger(whitened) @ whitened)
        self._weights = np.maximum(weights, 1e-14 * weights[-1])
        self._damp(point.residual)
        self._residual = self.chart.residual(point)
        self._damp(self._residual)
        self.level = point.level + inner(self.chart.outward, point.residual)

    def surplus(self) -> Array:
        """The c for which the best weight of the direction Y c is zero, the lightest first."""
        weights, rotation = self._weights, self._rotation
        rates = (dagger(self._factor @ rotation) @ self._residual @ rotation).diagonal().real
        is_surplus = rates > TUNING.surplus * self._metric.stiffness / 2 * weights**2
        return rotation[:, is_surplus & (weights < TUNING.largest_drop * weights[-1])]

    def growth(self, point: Point, rng: np.random.Generator) -> Move | None:
        """The step to the directions outside the image that descend more than the face does.

        In the user's coordinates such directions drown among the stiff ones.
        """
        metric, image = self._metric, np.linalg.qr(self._metric.whitened(self._factor))[0]
        count = min(max(point.rank, LEAST_GROWTH), len(image) - point.rank)
        if count < 1:
            return None
        if metric.basis.ndim == 2:
            outside = np.eye(len(image)) - image @ dagger(image)
            values, vectors = lowest_eigenpairs((outside * metric.rates) @ outside, count)
        else:
            times, scales = point.objective.operator.times(point.slope), metric.basis[:, None]
            seeds = gaussian(rng, (len(image), LEAST_GROWTH), point.objective.is_complex)
            values, vectors, _ = krylov_ritz(
                lambda v: scales * (times(scales * v) - self.level * scales * v),
                seeds,
                image,
                count,
                TUNING.growth_depth,
            )
        is_missing = -values > TUNING.caution * norm(self._pulls) / point.rank**0.5
        if not is_missing.any():
            return None
        move = towards(point, metric.pushed(vectors[:, is_missing] * np.sqrt(-values[is_missing])))
        return move if move.change < 0 else None

    def gathered(self, point: Point) -> Point | None:
        """The point with the trace that no row sees moved to the slack, if that costs nothing.

        Left elsewhere, it weighs down the columns that f depends on, and they can hardly turn.
        """
        unseen = self._metric.unseen
        if unseen is None or not np.isclose(norm(unseen[-1]), 1):
            return None
        idle = unseen @ (dagger(unseen) @ point.factor)
        if norm(idle[:-1]) ** 2 < TUNING.least_spare:
            return None
        factor = np.pad(point.factor - idle, ((0, 0), (0, 1)))
        factor[-1, -1] = norm(idle)
        moved = Point.compressed(point.objective, factor)
        return moved if moved.value <= point.value + point.noise else None

    def _damp(self, residual: Array) -> None:
        """The size of the gradient on each column damps the model, and vanishes at the optimum."""
        metric, weights = self._metric, self._weights
        self._pulls = row_norms((metric.pulled(residual) @ self._rotation).T) / np.sqrt(weights)
        rates = np.maximum.outer(np.abs(metric.rates), self._pulls)
        solved = partial(_solved, metric, self._rotation, metric.stiffness * weights + 2 * rates)
        soft = (along_slack if self._has_slack else solved)(self._factor)
        self.chart = Priced(self._factor, solved, soft)


def _solved(metric: Metric, rotation: Array, curvatures: Array, gradient: Array) -> Array:
    return metric.pushed(((metric.pulled(gradient) @ rotation) / curvatures) @ dagger(rotation))


class Metrics:
    """Finds out early whether the data are uneven, and if so renews their metric now and then."""

    def __init__(self) -> None:
        self._metric: Metric | None = None
        #: The steps so far, at the last change of the rank or of f, and when a metric is due.
        self.steps, self._changed, self._due = 0, 0, float(TUNING.first_metric)

    @property
    def is_due(self) -> bool:
        return self.steps >= self._due

    def at(self, point: Point) -> Tangent | None:
        return Tangent(self._metric, point) if self._metric else None

    def renewed(self, point: Point, rng: np.random.Generator) -> Tangent | None:
        last = self.at(point)
        level = 0.0 if has_spare_trace(point) else (last or point).level
        self._metric = uneven_metric(point, level, rng, last is not None)
        life = TUNING.metric_life + TUNING.metric_spacing * (self.steps - self._changed)
        self._due = self.steps + life if self._metric else np.inf
        return self.at(point)

    def note_change(self) -> None:
        self._changed = self.steps
        if self._metric:
            self._due = min(self._due, self.steps + TUNING.metric_life)
