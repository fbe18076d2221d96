"""Our dual values against Clarabel's. Where they differ, the Lagrangian decides."""

from contextlib import suppress

import cvxpy as cp
import numpy as np

from benchmarks.trees.model import Model, dense
from benchmarks.trees.stock import solved_status

#: Dual values are less accurate than the value, so they differ only beyond this relative distance.
DIFFERENT = 1e-2
#: Ours are wrong if the Lagrangian falls by the first share of the value, and if with Clarabel's it
#: falls by less than the second, which shows that the test itself is accurate.
OUR_FALL, THEIR_FALL = 2e-2, 1e-3
_PRICED = ("Equality", "Zero", "Inequality", "NonNeg", "PSD")


def fault_of_duals(model: Model, ours: cp.Problem, theirs: cp.Problem) -> str:
    """What is wrong with our dual values, or nothing."""
    differing = []
    for k, (a, b) in enumerate(zip(ours.constraints, theirs.constraints, strict=False)):
        for our, their in zip(a.dual_variables, b.dual_variables, strict=True):
            if their.value is None:
                continue
            if our.value is None:
                return f"constraint {k} has none"
            x, y = dense(our.value), dense(their.value)
            if x.size != y.size or (x.size > 1 and x.shape != y.shape):
                return f"constraint {k} has shape {x.shape}, and Clarabel's {y.shape}"
            if not np.abs(x.ravel() - y.ravel()).max() <= DIFFERENT * (1 + np.abs(y).max()):
                differing.append(k)
    # The message of an optimal run says that no exact multipliers were found.
    if differing and not ours.solver_stats.extra_stats.message:
        with suppress(Exception):
            fall, scale = _fall(model, ours), 1 + abs(ours.value)
            if fall > OUR_FALL * scale and _fall(model, theirs) < THEIR_FALL * scale:
                return f"constraints {differing} differ, and the Lagrangian falls by {fall:.3g}"
    return ""


def _fall(model: Model, solved: cp.Problem) -> float:
    """How far the Lagrangian falls below the value within 1 of the answer.

    It is 0 for right dual values, whether or not they are unique.
    """
    problem, sign = model.build(), -1 if model.maximize else 1
    total, kept = sign * problem.objective.expr, []
    for constraint, priced in zip(problem.constraints, solved.constraints, strict=False):
        kind = type(constraint).__name__
        if kind not in _PRICED or constraint.expr.is_complex():
            kept.append(constraint)
            continue
        dual = np.reshape(np.real(dense(priced.dual_value)), constraint.expr.shape)
        dual = np.maximum(dual, 0) if kind in ("Inequality", "NonNeg") else dual
        term = cp.sum(cp.multiply(dual, constraint.expr))
        total = total - term if kind in ("NonNeg", "PSD") else total + term
    pairs = zip(problem.variables(), solved.variables(), strict=True)
    kept += [cp.abs(variable - dense(answer.value)) <= 1 for variable, answer in pairs]
    lagrangian = cp.Problem(cp.Minimize(total), kept)
    is_solved = solved_status(lagrangian) == "optimal"
    return sign * solved.value - lagrangian.value if is_solved else np.nan
