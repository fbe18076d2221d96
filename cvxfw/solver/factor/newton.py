"""Newton directions on the sphere of factors.

For D orthogonal to Y, f changes by 2⟨(G − level) Y, D⟩ + ⟨D, (G − level) D⟩ + ½ ∇²f[Y Dᴴ + D Yᴴ].
The middle term is indefinite away from the optimum. Its absolute value takes its place:
that gives descent, and is the same at the optimum.
"""

import numpy as np
from scipy.linalg.lapack import dposv

from cvxfw.arrays import Array, dagger, pack, unpack
from cvxfw.model.objective import Objective
from cvxfw.model.point import Point
from cvxfw.solver.factor.tuning import TUNING


def direct_cost(objective: Objective, rank: int) -> float:
    """The multiply-adds of one `direct_direction`; infinite where it is not an option."""
    unknowns = objective.n * rank * (2 if objective.is_complex else 1)
    size = objective.operator.size
    numbers = size * objective.n * max(objective.n, 2 * rank)
    if numbers > TUNING.largest_jacobian:
        return np.inf
    products = unknowns * (
        objective.cost if objective.has_exact_hessian else TUNING.difference_cost
    )
    return size * unknowns * (unknowns + 100.0) + unknowns**3 / 3 + products


def absolute_gradient(point: Point) -> tuple[Array, float]:
    """|G − level| and the gap."""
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
