"""The way back for dual values."""

from functools import reduce

import cvxpy as cp
import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from cvxfw.arrays import Array, dagger, fits_densely, hermitian_part, pack
from cvxfw.compiler.affine.builder import FormBuilder
from cvxfw.compiler.affine.lowering import variable_gradient
from cvxfw.compiler.constants import Constants
from cvxfw.compiler.domain.ties import entry_matrix, is_self_adjoint
from cvxfw.compiler.program import Program


def dual_values(
    program: Program, slope: Array, lowest: float, problem: cp.Problem
) -> dict[int, Array | float | None]:
    """By constraint id, from the certificate's `slope` and `lowest` eigenvalue.

    A PSD dual that is too large for memory is None.
    """
    model, constraints, binding = program.model, program.constraints, program.cone.binding
    multipliers = constraints.multipliers(slope[model.constraint_rows], lowest)
    duals: dict[int, Array | float | None] = {}
    for constraint in problem.constraints:
        if isinstance(constraint, cp.constraints.PSD):
            shape, is_complex = constraint.shape, constraint.args[0].is_complex()
            fits = fits_densely(shape, is_complex)
            duals[constraint.id] = (
                np.zeros(shape, complex if is_complex else float) if fits else None
            )
    owner = binding and binding.statement.owner
    is_wanted = isinstance(owner, cp.Constraint) and duals[owner.id] is not None
    has_ties = constraints.structural.any() and not _are_self_adjoint_alone(program)
    if binding is not None and (is_wanted or has_ties):
        dual = binding.dual(_slack_matrix(program, slope, lowest))
        if isinstance(owner, cp.Constraint):
            duals[owner.id] = dual
        if has_ties:
            multipliers += _tie_multipliers(program, slope, multipliers, dual)
    duals |= _symmetry_duals(program, slope, multipliers)
    return duals | {constraint.id: dual for constraint, dual in constraints.duals(multipliers)}


def _slack_matrix(program: Program, slope: Array, lowest: float) -> Array:
    """G − lowest · W, which is PSD."""
    model = program.model
    gradient = model.operator.matrix(slope)
    slack = gradient.astype(complex) if model.is_complex else np.array(gradient.real)
    if not model.trace.is_stated:
        return slack
    if model.trace.root is not None:
        return slack - lowest * model.trace.weight(model.n)
    slack[np.diag_indices(len(slack))] -= lowest
    return slack


def _symmetry_duals(program: Program, slope: Array, multipliers: Array) -> dict[int, Array | None]:
    """They share the work of cancelling the skew part of the gradient."""
    variable, count = program.cone.primary[0], len(program.symmetries)
    if not count or not fits_densely((4, *variable.shape), variable.is_complex()):
        return {constraint.id: None for constraint, _ in program.symmetries}
    if is_self_adjoint(variable):
        skew = np.zeros(variable.shape, complex if variable.is_complex() else float)
    else:
        forms = program.weighted_forms(slope, multipliers)
        gradient = reduce(np.add, (variable_gradient(*form, variable) for form in forms))
        skew = (gradient - dagger(gradient)) / (4 * count)
    return {constraint.id: -sign * skew for constraint, sign in program.symmetries}


def _are_self_adjoint_alone(program: Program) -> bool:
    placements = list(program.cone.layout.placements.values())
    return len(placements) == 1 and (
        bool(program.symmetries) or is_self_adjoint(placements[0].variable)
    )


def _tie_multipliers(program: Program, slope: Array, multipliers: Array, cone_dual: Array) -> Array:
    """The multipliers of X == X.T and its kin cancel what is left of each variable's gradient."""
    assert program.cone.binding is not None
    variables = [placement.variable for placement in program.cone.layout.placements.values()]
    expression, builder = program.cone.binding.statement.expression, FormBuilder(Constants())
    builder.add(expression)
    packed = pack(cone_dual.astype(complex) if expression.is_complex() else cone_dual.real)
    forms = [*program.weighted_forms(slope, multipliers), (builder.form, -packed)]
    left_over = np.array(
        [sum(variable_gradient(*form, variable) for form in forms) for variable in variables]
    )
    rows = np.flatnonzero(program.constraints.structural)
    matrix = entry_matrix(program.constraints.form, variables)[rows]

    def projected(vector: Array) -> Array:
        """An attribute such as symmetric=True absorbs the rest by itself."""
        parts = vector.reshape(len(variables), 2, *variables[0].shape)
        matrices = [
            hermitian_part(whole) if is_self_adjoint(variable) else whole
            for variable, whole in zip(variables, parts[:, 0] + 1j * parts[:, 1], strict=True)
        ]
        return _as_components(np.array(matrices))

    system = LinearOperator(
        matrix.shape[::-1], lambda y: projected(matrix.T @ y), lambda x: matrix @ projected(x)
    )
    result = np.zeros(len(multipliers))
    result[rows] = lsqr(system, -projected(_as_components(left_over)), atol=1e-13, btol=1e-13)[0]
    return result


def _as_components(matrices: Array) -> Array:
    return np.stack([matrices.real, matrices.imag], axis=1).ravel()
