"""A Kronecker model of the Hessian, for data on which some directions are far stiffer than others.

Along a move D of the factor, the Hessian is about C D S + 2 |G − level| D. Here C = Σ h_k T_k X T_k
over the rows T_k with their curvatures h_k, and S is a multiple of Yᴴ C Y. One change of basis
makes both C and G diagonal. C is formed for rank-one rows; otherwise its diagonal is probed.
"""

from dataclasses import dataclass, replace

import numpy as np

from cvxfw.arrays import Array, dagger, fits_densely, gaussian, inner, norm, row_norms
from cvxfw.model.point import Point
from cvxfw.model.projections import Augmented
from cvxfw.solver.growth import LEAST_GROWTH
from cvxfw.solver.refinement.long_rows import stiffest
from cvxfw.solver.refinement.tuning import TUNING


@dataclass(frozen=True)
class Metric:
    """Vᴴ C V = I and Vᴴ (G − level) V = diag(`rates`). A vector V stands for a diagonal."""

    basis: Array
    inverse: Array
    rates: Array
    #: S over Yᴴ C Y.
    stiffness: float = 1.0
    #: An orthonormal basis of the directions without curvature, if there are any.
    unseen: Array | None = None

    def whitened(self, factor: Array) -> Array:
        return _times(self.inverse, factor)

    def pushed(self, move: Array) -> Array:
        return _times(self.basis, move)

    def pulled(self, gradient: Array) -> Array:
        return _times(self.basis.conj().T, gradient)


def uneven_metric(
    point: Point, level: float, rng: np.random.Generator, is_known: bool
) -> Metric | None:
    """None if one pass finds the data even. With `is_known`, that test is left out."""
    objective = point.objective
    is_dense = objective.operator.has_rank_one_rows and fits_densely(
        (8, objective.n, objective.n), objective.is_complex
    )
    # A diagonal metric doubled the steps under penalties. Free columns come with too many rows.
    is_penalised = any(isinstance(term, Augmented) for term in objective.terms)
    if not is_dense and (is_penalised or objective.has_free_columns):
        return None
    found = (_dense if is_dense else _diagonal)(point, level, rng, is_known)
    if found is None:
        return None
    # The one free number comes from the curvature along a random move.
    random = gaussian(rng, point.factor.shape, objective.is_complex)
    moved = objective.operator.prepare(found.pushed(random))
    change = 2 * objective.operator.pair(point.prepared, moved)
    curvature = float(change @ objective.hessian(point.z)(change))
    whitened = found.whitened(point.factor)
    modelled = inner(dagger(random) @ random, dagger(whitened) @ whitened)
    if not 0 < curvature < np.inf:
        return None
    return replace(found, stiffness=curvature / modelled)


def _dense(point: Point, level: float, rng: np.random.Generator, is_known: bool) -> Metric | None:
    objective, operator = point.objective, point.objective.operator
    weights = objective.hessian(point.z)(point.z)
    if not is_known:
        probes = gaussian(rng, (objective.n, TUNING.spread_probes), objective.is_complex)
        usual = weights.copy()
        usual[stiffest(point)] = 0
        product = operator.times(usual)(probes)
        # Few rows make C uneven by chance, and then the model does harm.
        shares = np.abs(usual * point.z)
        noise = 1 + objective.n * inner(shares, shares) / shares.sum() ** 2
        least = TUNING.uneven * noise * inner(probes, product) ** 2
        if not (norm(product) * norm(probes)) ** 2 > least:
            return None
    matrix = operator.matrix(weights)
    shifted = operator.matrix(point.slope) - level * np.eye(objective.n)
    # Columns may differ by more decades than eigenvalues can resolve.
    scales = np.sqrt(np.abs(matrix.diagonal()))
    if not 0 < scales.max() < np.inf:
        return None
    scales[scales == 0] = scales.max()
    values, vectors = np.linalg.eigh(matrix / np.outer(scales, scales))
    # What no row measures, such as the slack or the difference of two equal columns, counts as one
    # more column of the usual weight. A curvature near zero would turn rounding into long moves.
    if (is_unseen := np.abs(values) <= TUNING.least_curvature).any():
        unseen = vectors[:, is_unseen] * scales[:, None]
        least = TUNING.least_spare * norm(unseen) ** 2 / is_unseen.sum()
        mass = max(norm(dagger(unseen) @ point.factor) ** 2, least)
        values[is_unseen] = (weights @ point.z) / (point.rank * mass)
    roots = np.sqrt(np.abs(values))
    whitening = vectors / np.outer(scales, roots)
    rates, rotation = np.linalg.eigh(dagger(whitening) @ shifted @ whitening)
    inverse = dagger((vectors * np.outer(scales, roots)) @ rotation)
    flat = np.linalg.qr(whitening[:, is_unseen])[0] if is_unseen.any() else None
    return Metric(whitening @ rotation, inverse, rates, unseen=flat)


def _diagonal(
    point: Point, level: float, rng: np.random.Generator, is_known: bool
) -> Metric | None:
    operator, hessian = point.objective.operator, point.objective.hessian(point.z)

    def probed() -> Array:
        signs = 2 * rng.integers(2, size=operator.size, dtype=bool).view(np.int8) - 1
        # Small integers save memory on a long list of entries, but other terms compute with them.
        weights = hessian(signs if point.objective.is_separable else signs.astype(float))
        np.sqrt(np.abs(weights, out=weights), out=weights)
        weights *= signs
        return row_norms(operator.adjoint(weights)(point.prepared)) ** 2

    diagonal = probed()
    # One probe of so few columns is uneven by itself.
    noise = 1 + 2 / point.rank
    if not (is_known or np.mean(diagonal**2) > TUNING.uneven * noise * diagonal.mean() ** 2):
        return None
    diagonal += sum(probed() for _ in range(TUNING.diagonal_samples // point.rank))
    if not 0 < diagonal.max() < np.inf:
        return None
    diagonal = np.maximum(diagonal, diagonal[diagonal > 0].min())
    probes = gaussian(rng, (operator.n, LEAST_GROWTH), point.objective.is_complex)
    sizes = (
        row_norms(operator.times(point.slope)(probes) - level * probes)
        * operator.n**0.5
        / norm(probes)
    )
    return Metric(diagonal**-0.5, diagonal**0.5, sizes / diagonal)


def _times(matrix: Array, columns: Array) -> Array:
    return matrix[:, None] * columns if matrix.ndim == 1 else matrix @ columns
