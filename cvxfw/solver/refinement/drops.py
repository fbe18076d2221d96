"""Notices that Algorithm 1's drop step is due, and prepares it without a pass over the data."""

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
    largest = TUNING.largest_free_drop if face.point.objective.has_free_columns else largest
    is_surplus = face.inside.diagonal().real > TUNING.surplus * curvatures * face.weights
    is_surplus &= face.weights < largest * face.weights[-1]
    return np.flatnonzero(is_surplus | (face.weights < TUNING.vanished))


def due_drop(face: Face, columns: Array) -> Move | None:
    """As many drop steps as there are surplus `columns`, or half as many, if f agrees."""
    if (vanished := np.flatnonzero(face.weights < TUNING.vanished)).size:
        kept = np.delete(face.rotation, vanished, axis=1)
        if (dropped := face.point.recombined(kept)).value <= face.point.value + face.point.noise:
            return Move(Step.DROP, 0.0, len(vanished), lambda: dropped)
    # An entropy has a finite slope at zero only by rounding, so there any pull counts.
    overshoot = 0.0 if face.point.objective.is_spectral else TUNING.overshoot
    for count in filter(None, (len(columns), len(columns) // 2)):
        # One direction is the paper's v₋. Several are the surplus eigenvectors of X themselves:
        # G's leading ones keep part of each, and took 1.6 times as long on tomography.
        basis = np.linalg.eigh(face.inside)[1] if count == 1 else np.eye(len(face.weights))
        away = away_from(face, basis[:, [-1] if count == 1 else columns[:count]])
        if drop := drop_step(away, -overshoot * away.line.initial_rate):
            return drop
    return None


def drop_columns(face: Face, coefficients: Array) -> Move | None:
    """The same for the directions Y c, which need not be eigenvectors of X."""
    directions = np.sqrt(face.weights)[:, None] * (dagger(face.rotation) @ coefficients)
    for count in filter(None, (directions.shape[1], directions.shape[1] // 2)):
        dual = directions[:, :count]
        away = away_from(face, dual / np.linalg.norm(dual, axis=0))
        if drop := drop_step(away, -TUNING.overshoot * away.line.initial_rate):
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
