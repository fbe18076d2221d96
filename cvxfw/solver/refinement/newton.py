"""Newton directions on the sphere of factors.

For D orthogonal to Y, f changes by 2⟨(G − level) Y, D⟩ + ⟨D, (G − level) D⟩ + ½ ∇²f[Y Dᴴ + D Yᴴ].
The middle term is indefinite away from the optimum. Where G is at hand, its absolute value takes
its place: that gives descent, and is the same at the optimum.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg.lapack import dposv

from cvxfw.arrays import Array, dagger, inner, pack, unpack
from cvxfw.model.objective import Objective
from cvxfw.model.point import Point
from cvxfw.solver.refinement.tuning import TUNING
from cvxfw.threads import shared_product


def direct_cost(objective: Objective, rank: int) -> float:
    """The multiply-adds of one `direct_direction`; infinite where it is not an option."""
    unknowns = objective.n * rank * (2 if objective.is_complex else 1)
    size = objective.operator.size
    numbers = size * objective.n * max(objective.n, 2 * rank)
    if numbers > TUNING.largest_jacobian or unknowns > TUNING.most_unknowns:
        return np.inf
    differences = 0 if objective.has_exact_hessian else TUNING.difference_cost * unknowns
    return size * unknowns * (unknowns + 100.0) + unknowns**3 / 3 + differences


def absolute_gradient(point: Point) -> tuple[Array | None, float]:
    """|G − level| and the gap, where they are affordable."""
    if point.objective.n > TUNING.largest_absolute:
        return None, np.inf
    values, vectors = np.linalg.eigh(point.objective.operator.matrix(point.slope))
    values = values - point.level
    return (vectors * np.abs(values)) @ dagger(vectors), -float(values[0])


def direct_direction(point: Point, absolute: Array) -> Array:
    """Form the Hessian and factorise it."""
    objective, factor = point.objective, point.factor
    (n, rank), radial = factor.shape, pack(factor)
    hessian = 2 * _through_measurements(point, radial)
    if objective.is_complex:
        blocks = hessian.reshape(n, rank, 2, n, rank, 2)
        on_columns = np.einsum("ijakjb->jiakb", blocks)
        turn = np.array([[0.0, -1.0], [1.0, 0.0]])[:, None, :]
        on_columns += absolute.real[:, None, :, None] * np.eye(2)[:, None, :]
        on_columns += absolute.imag[:, None, :, None] * turn
    else:
        on_columns = np.einsum("ijkj->jik", hessian.reshape(n, rank, n, rank))
        on_columns += absolute
    diagonal = np.einsum("ii->i", hessian)
    hessian += np.outer(radial * diagonal.mean(), radial)
    # Rotating the columns of Y changes nothing, so the Hessian is singular without damping.
    for damping in (1e-12, 1e-9, 1e-6, 1e-3, 1.0):
        diagonal += damping * (np.abs(diagonal) + 1e-3 * diagonal.mean())
        _, solution, failure = dposv(hessian.T, pack(point.residual))
        if not failure:
            return -unpack(solution, factor.shape, objective.is_complex)
    return -point.residual


def _through_measurements(point: Point, radial: Array) -> Array:
    """Jᵀ ∇²g J, for the Jacobian J of half the measurements on the sphere."""
    objective, curvature = point.objective, point.objective.hessian(point.z)
    rows = objective.operator.jacobian(point.factor).astype(objective.dtype, copy=False)
    flat = pack(rows).reshape(len(rows), len(radial))
    if not objective.is_separable:
        jacobian = flat - np.outer(point.z, radial)
        return np.asarray(curvature(jacobian.T) @ jacobian)
    # Inactive constraints, and hinges away from their kink, have no curvature.
    diagonal = curvature(np.ones(len(rows)))
    active = np.flatnonzero(diagonal > 0)
    root = (flat[active] - np.outer(point.z[active], radial)) * np.sqrt(diagonal[active, None])
    return np.asarray(root.T @ root)


def iterative_direction(
    point: Point,
    absolute: Array | None,
    precondition: Callable[[Array], Array],
    is_late: Callable[[], bool],
) -> tuple[Array, int]:
    """Conjugate gradients, cut short at negative curvature. Also returns the steps taken."""
    operator, factor = point.objective.operator, point.factor
    hessian = point.objective.hessian(point.z)
    gradient_times = cache(lambda: operator.adjoint(point.slope))

    def tangent(direction: Array) -> Array:
        return direction - inner(factor, direction) * factor

    def times(direction: Array) -> Array:
        prepared = operator.prepare(direction)
        product = operator.adjoint(4 * hessian(operator.pair(point.prepared, prepared)))(
            point.prepared
        )
        if absolute is not None:
            return tangent(product + 2 * shared_product(absolute, direction))
        return tangent(product + 2 * (gradient_times()(prepared) - point.level * direction))

    solution, residual = np.zeros_like(factor), -2 * point.residual
    direction = tangent(precondition(residual))
    size = first_size = inner(residual, direction)
    for step in range(1, TUNING.most_cg_steps + 1):
        product = times(direction)
        curvature = inner(direction, product)
        if not curvature > 1e-12 * size:
            return (solution if step > 1 else direction), step
        solution += size / curvature * direction
        residual -= size / curvature * product
        preconditioned = tangent(precondition(residual))
        size, last_size = inner(residual, preconditioned), size
        if size <= TUNING.cg_accuracy**2 * first_size or is_late():
            break
        direction = preconditioned + size / last_size * direction
    return solution, step
