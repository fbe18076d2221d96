"""A diagonal model of the Hessian in the eigenbasis of X.

With eigenvalues s, moving column j out of the image has curvature 2 (β s_j + ḡ), where ḡ is the
mean of G − level outside. Moving it along eigenvector i has 2 h_ij (s_i + s_j), where h_ij is the
curvature of f in entry (i, j) of X.
"""

from collections.abc import Callable

import numpy as np

from cvxfw.arrays import Array, dagger, gaussian, inner
from cvxfw.model.face import Face
from cvxfw.threads import shared_product


class Preconditioner:
    """`curvatures` is h: one number for all entries, or a matrix."""

    def __init__(self, face: Face, beta: float, curvatures: Array | float) -> None:
        self._basis, self._rotation = face.basis, face.rotation
        self._adjoint, self._back = dagger(face.basis), dagger(face.rotation)
        s = face.weights
        # The size of the gradient on each eigenvector damps the model, and vanishes at the optimum.
        pulls = face.pulls
        total, crossed = np.add.outer(s, s), np.outer(pulls, s)
        within = curvatures * total + (crossed + crossed.T) / total
        outward = beta * s + np.maximum(face.mean_outside, pulls)
        floor = 1e-14 * max(within.max(), outward.max()) or 1.0
        outward = 0.5 / np.maximum(outward, floor)
        self._within = 0.5 / np.maximum(within, floor) - outward
        self._outward = outward

    def __call__(self, gradient: Array) -> Array:
        rotated = shared_product(gradient, self._rotation)
        inside = self._within * shared_product(self._adjoint, rotated)
        rotated *= self._outward
        rotated += shared_product(self._basis, inside)
        return shared_product(rotated, self._back)


def typical_curvature(face: Face, rng: np.random.Generator) -> float:
    """β: the curvature of f along a random move of X that treats all its eigenvectors alike."""
    point, operator = face.point, face.point.objective.operator
    move = gaussian(rng, face.basis.shape, point.objective.is_complex)
    move -= face.basis * (inner(face.basis, move) / len(face.weights))
    overlap = dagger(face.basis) @ move
    squared = (inner(move, move) + inner(dagger(overlap), overlap)) / 2
    as_factor = (move / np.sqrt(face.weights)) @ dagger(face.rotation)
    change = operator.pair(point.prepared, operator.prepare(as_factor))
    curvature = float(change @ point.objective.hessian(point.z)(change))
    return curvature / squared if squared > 0 and 0 < curvature < np.inf else 0.0


def curvature_profile(face: Face, samples: int = 8) -> Callable[[Array], Array]:
    """h, measured on a few eigenvectors and interpolated in the logarithm of their eigenvalues.

    For log det, entropy and their kin, h_ij is about a(s_i) b(s_j) when s_i ≥ s_j. The diagonal
    and the row of the largest eigenvalue then determine it. The result takes the eigenvalues.
    """
    point, operator = face.point, face.point.objective.operator
    hessian = point.objective.hessian(point.z)
    logs = np.log(face.weights)

    def curvature(left: object, right: object) -> float:
        change = operator.pair(left, right)
        return float(change @ hessian(change)) * (1 if left is right else 2)

    def prepared(index: int) -> object:
        return operator.prepare(face.basis[:, [index]])

    # The direction that takes up unused trace is unseen by f, and says nothing about the others.
    seen = np.flatnonzero(np.abs(face.basis[-1]) < 1 - 1e-6)
    seen = seen if len(seen) else np.arange(len(logs))
    grid = np.linspace(logs[seen[0]], logs[seen[-1]], samples)
    chosen = np.unique(seen[np.searchsorted(logs[seen], grid)])
    parts = [prepared(index) for index in chosen]
    measured = np.array([[curvature(own, own), curvature(own, parts[-1])] for own in parts])
    measured = np.nan_to_num(measured, posinf=0.0)
    positive = measured[measured > 0]
    if not positive.size:
        return lambda weights: np.zeros((len(weights),) * 2)
    columns = np.log(np.maximum(measured.T, positive.min()))

    def interpolated(weights: Array) -> Array:
        diagonal, top = (np.interp(np.log(weights), logs[chosen], own) for own in columns)
        profile = np.exp((diagonal - top)[:, None] + top)
        return np.tril(profile) + np.tril(profile, -1).T

    return interpolated
