"""The optimality conditions of a solved problem, checked with CVXPY and Clarabel alone."""

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, SOC, Inequality

from tests.helpers import reference


def priced(dual, expression):
    if not (np.iscomplexobj(dual) or expression.is_complex()):
        return cp.sum(cp.multiply(dual, expression))
    return cp.real(cp.sum(cp.multiply(np.conj(dual), expression)))


def lagrangian_term(constraint):
    """It also asserts that the dual lies in its cone."""
    dual = constraint.dual_value
    if isinstance(constraint, SOC):
        heads, tails = dual
        tails = tails.reshape(constraint.args[1].shape)
        norms = np.linalg.norm(tails, axis=constraint.axis if tails.ndim == 2 else None)
        assert (norms <= heads + 1e-9).all()
        return -priced(heads, constraint.args[0]) - priced(tails, constraint.args[1])
    if isinstance(constraint, cp.ExpCone | cp.PowCone3D):
        return -sum(map(priced, dual, constraint.args))
    assert np.shape(dual) == constraint.shape
    if isinstance(constraint, PSD):
        assert np.linalg.eigvalsh(dual).min() >= -1e-5 * (1 + np.abs(dual).max())
        return -priced(dual, constraint.args[0])
    if isinstance(constraint, Inequality):
        assert np.min(dual) >= 0
    return priced(dual, constraint.expr)


def assert_optimal(problem, accuracy=1e-4):
    """The point is feasible, and no point near it has a lower Lagrangian than its value."""
    assert problem.status == "optimal"
    with np.errstate(invalid="ignore"):
        for constraint in problem.constraints:
            assert np.max(constraint.violation()) <= accuracy / 5
    sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
    size = 1 + abs(problem.value)
    assert abs(problem.objective.value - problem.value) <= accuracy / 5 * size
    total = sign * problem.objective.expr + sum(map(lagrangian_term, problem.constraints))
    nearby = [cp.abs(variable - variable.value) <= 0.3 for variable in problem.variables()]
    lowest = reference(cp.Problem(cp.Minimize(total), nearby)).solution.opt_val
    assert abs(lowest - sign * problem.value) <= accuracy * size
