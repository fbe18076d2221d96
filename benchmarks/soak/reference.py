"""Clarabel's answer for a well-scaled copy of a model, and how ours compares with it."""

import time
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from benchmarks.soak.writer import Writer

#: Our value may differ from Clarabel's by this share and this amount, and a constraint of the
#: reference, whose data are near 1, may be violated by this share of the size of X.
RELATIVE, ABSOLUTE, VIOLATION = 2e-5, 1e-5, 2e-5


def allowance(value: float) -> float:
    """How far a right value may be from this one, in natural units."""
    return RELATIVE * abs(value) + ABSOLUTE


@dataclass(frozen=True)
class Reference:
    """`size` is the largest entry of Clarabel's answer, or 0 if there is none."""

    problem: cp.Problem
    writer: Writer
    status: str
    is_sure: bool
    size: float
    seconds: float

    @classmethod
    def solve(cls, problem: cp.Problem, writer: Writer) -> "Reference":
        began = time.perf_counter()
        try:
            problem.solve(solver=cp.CLARABEL)
        except BaseException as error:  # Clarabel's panics are no Exception.
            if isinstance(error, KeyboardInterrupt):
                raise
            return cls(problem, writer, type(error).__name__, False, 0.0, np.nan)
        seconds = time.perf_counter() - began
        is_sure = problem.status in ("infeasible", "unbounded") or _is_consistent(problem)
        return cls(problem, writer, problem.status, is_sure, writer.largest_entry(), seconds)

    def agrees(self, values: list[np.ndarray], claimed: float) -> tuple[bool, str]:
        """Whether these values of the variables, and the objective claimed there, are optimal."""
        problem, variables = self.problem, [variable for variable, _ in self.writer.variables]
        best, size = problem.solution.opt_val, max(1.0, *(np.abs(value).max() for value in values))
        for variable, value in zip(variables, values, strict=True):
            variable.save_value(np.asarray(value))
        # CVXPY's atoms are not finite on a matrix that is singular to rounding.
        variables[0].save_value(values[0] + 1e-14 * size * np.eye(len(values[0])))
        value = float(np.real(problem.objective.value))
        known = {variable.id for variable in variables}
        own = [c for c in problem.constraints if {v.id for v in c.variables()} <= known]
        violation = max(float(np.max(constraint.violation())) for constraint in own) / size
        error = max(abs(value - best), abs(claimed - best))
        is_right = error <= allowance(best) and violation <= VIOLATION
        return is_right, f"{value:.8g} against {best:.8g}, with a violation of {violation:.1e}"


def _is_consistent(problem: cp.Problem) -> bool:
    """Whether Clarabel said optimal, and its own matrix does not belie its value."""
    if problem.status != "optimal":
        return False
    error = abs(problem.objective.value - problem.solution.opt_val)
    return not allowance(problem.solution.opt_val) < error < np.inf
