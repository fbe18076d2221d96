"""What CVXPY and Clarabel say of a model, without cvxfw."""

from contextlib import suppress
from unittest.mock import patch

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression

from benchmarks.trees.model import Model, dense

#: Seconds for each solve, a hundred times what most take.
TIME_LIMIT = 10
#: An unbounded model is given this bound on each entry, so that it yields a feasible point.
WITNESS_BOUND = 1000


def solved_status(problem: cp.Problem) -> str | None:
    """Clarabel's status, or None if it or CVXPY failed."""
    try:
        problem.solve(solver="CLARABEL", time_limit=TIME_LIMIT, canon_backend="SCIPY")
    except BaseException as error:  # Clarabel's panics are no Exception.
        if isinstance(error, KeyboardInterrupt):
            raise
        return None
    return problem.status


def evaluated(problem: cp.Problem, undefined: float = 0.0) -> tuple[float, float]:
    """The objective and the worst relative violation. `undefined` stands for a violation of NaN."""
    worst = 0.0
    for constraint in problem.constraints:
        with suppress(Exception):
            terms = [t for side in constraint.args for t in _summands(side)]
            size = 1 + max(np.abs(dense(term.value)).max() for term in terms)
            violation = np.max(np.abs(dense(constraint.residual))) / size
            worst = max(worst, violation if np.isfinite(violation) else undefined)
    for variable in problem.variables():
        with suppress(Exception):
            value = dense(variable.value)
            distance = np.abs(dense(variable.project(value)) - value).max()
            worst = max(worst, distance / (1 + np.abs(value).max()))
    try:
        with patch.object(cp.tr_inv, "numeric", _trace_of_inverse):
            return float(np.real(problem.objective.value)), worst
    except Exception:
        return np.nan, worst


def _trace_of_inverse(_: cp.Expression, values: list[np.ndarray]) -> float:
    """CVXPY's own value drops the imaginary part of a Hermitian matrix."""
    matrix = dense(values[0])
    eigenvalues = np.linalg.eigvalsh((matrix + matrix.conj().T) / 2)
    return float((1 / eigenvalues).sum()) if eigenvalues[0] > 0 else np.inf


def _summands(expression: cp.Expression) -> list[cp.Expression]:
    return expression.args if type(expression) is AddExpression else [expression]


def witness(model: Model, theirs: cp.Problem, status: str | None) -> tuple[float, float]:
    """The value and the violation of Clarabel's point, or else of the anchor."""
    if status == "unbounded":
        free = model.build()
        box = [cp.abs(variable) <= WITNESS_BOUND for variable in free.variables()]
        theirs = cp.Problem(free.objective, free.constraints + box)
        status = solved_status(theirs)
    has_point = status in ("optimal", "optimal_inaccurate")
    value, violation = evaluated(theirs if has_point else model.build(True), np.inf)
    return (value, violation) if np.isfinite(value) else (np.nan, np.inf)
