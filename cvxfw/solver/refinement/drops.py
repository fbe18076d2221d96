"""Notices that Algorithm 1's drop step is due, and prepares it without a pass over the data."""

from collections.abc import Callable

import numpy as np

from cvxfw.arrays import Array, dagger, norm
from cvxfw.model.face import Face
from cvxfw.records import Step
from cvxfw.solver.algorithm1 import Away, drop_step
from cvxfw.solver.line_search import Line
from cvxfw.solver.moves import Move
from cvxfw.solver.refinement.tuning import TUNING


def surplus(face: Face, curvatures: Array | float, largest: float) -> Array:
    """The eigenvectors of X whose best weight is zero, by the model of the Hessian."""
    is_surplus = face.inside.diagonal().real > TUNING.surplus * curvatures * face.weights
    is_surplus &= face.weights < largest * face.weights[-1]
    return np.flatnonzero(is_surplus | (face.weights < TUNING.vanished))


def due_drop(face: Face, columns: Array) -> Move | None:
    """As many drop steps as there are surplus `columns`, or half as many, if f agrees."""
    if (vanished := np.flatnonzero(face.weights < TUNING.vanished)).size:
        kept = np.delete(face.rotation, vanished, axis=1)
        if (dropped := face.point.recombined(kept)).value <= face.point.value + face.point.noise:
            return Move(Step.DROP, 0.0, len(vanished), lambda: dropped)

    # One direction is the paper's v₋. Several are the surplus eigenvectors of X themselves:
    # G's leading ones keep part of each, and took 1.6 times as long on tomography.
    def directions(count: int) -> Array:
        if count == 1:
            return np.linalg.eigh(face.inside)[1][:, -1:]
        return np.eye(len(face.weights))[:, columns[:count]]

    return _all_or_half(face, len(columns), directions)


def drop_columns(face: Face, coefficients: Array) -> Move | None:
    """The same for the directions Y c, which need not be eigenvectors of X."""
    directions = np.sqrt(face.weights)[:, None] * (dagger(face.rotation) @ coefficients)
    directions /= np.linalg.norm(directions, axis=0)
    return _all_or_half(face, directions.shape[1], lambda count: directions[:, :count])


def _all_or_half(face: Face, most: int, directions: Callable[[int], Array]) -> Move | None:
    # An entropy has a finite slope at zero only by rounding, so there f must not pull back at all.
    steepest = 0.0 if face.point.objective.is_spectral else np.inf
    for count in filter(None, (most, most // 2)):
        if drop := drop_step(away_from(face, directions(count)), steepest):
            return drop
    return None


def away_from(face: Face, directions: Array) -> Away:
    """For v₋ = Q · directions. As v₋ = Y c, taking all of it out leaves Y (I − c c⁺) Yᴴ."""
    point, count = face.point, directions.shape[1]
    coefficients = face.rotation @ (directions / np.sqrt(face.weights)[:, None])
    removed, kept = np.hsplit(np.linalg.qr(coefficients, mode="complete")[0], [count])
    lambda_, operator = norm(point.factor @ removed) ** 2, point.objective.operator
    prepared = operator.recombined(point.prepared, removed / lambda_**0.5)
    line = Line(point, point.z - operator.pair(prepared, prepared))
    return Away(face.basis @ directions, lambda_, line, lambda: point.recombined(kept))
