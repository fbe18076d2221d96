"""Solves one random model both ways, and grades our answer on the well-scaled twin."""

import time
import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from benchmarks.soak.models import Recipe

#: Our value may differ from Clarabel's by this share and this amount, and a constraint of the twin,
#: whose data are near 1, may be violated by this share of the size of X.
RELATIVE, ABSOLUTE, VIOLATION = 2e-5, 1e-5, 2e-5
TIME_LIMIT = 5.0


@dataclass(frozen=True)
class Trial:
    """`grade` is right, short, wrong or crash; or unjudged, if Clarabel was not sure itself."""

    recipe: Recipe
    grade: str
    detail: str
    time_ratio: float = np.nan


def run_trial(seed: int) -> Trial:
    recipe = Recipe.draw(seed)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        (twin, natural), (problem, awkward) = recipe.build(True), recipe.build(False)
        began = time.perf_counter()
        try:
            problem.solve(method="spectral_afw", time_limit=TIME_LIMIT)
        except Exception as error:
            return Trial(recipe, "crash", repr(error))
        middle = time.perf_counter()
        try:
            twin.solve(solver=cp.CLARABEL)
        except BaseException as error:  # Clarabel's panics are no Exception.
            if isinstance(error, KeyboardInterrupt):
                raise
            return Trial(recipe, "unjudged", type(error).__name__)
        ratio = (middle - began) / (time.perf_counter() - middle)
        detail = f"{problem.status} against {twin.status}"
        is_sure = twin.status in ("infeasible", "unbounded") or _is_consistent(twin)
        if not is_sure:
            return Trial(recipe, "unjudged", detail)
        if problem.status in ("user_limit", "optimal_inaccurate"):
            message = problem.solver_stats.extra_stats.message
            return Trial(recipe, "short", f"{detail}: {message[:90]}", ratio)
        if problem.status != twin.status or twin.status != "optimal":
            return Trial(
                recipe, "right" if problem.status == twin.status else "wrong", detail, ratio
            )
        pairs = zip(natural.variables, awkward.variables, strict=True)
        values = [(own, variable.value / unit) for (own, _), (variable, unit) in pairs]
        is_right, detail = _agrees(twin, values, problem.value / awkward.objective_unit)
        return Trial(recipe, "right" if is_right else "wrong", detail, ratio)


def _is_consistent(twin: cp.Problem) -> bool:
    """Whether Clarabel said optimal, and its own matrix does not belie its value."""
    if twin.status != "optimal":
        return False
    error = abs(twin.objective.value - twin.solution.opt_val)
    return not RELATIVE * abs(twin.solution.opt_val) + ABSOLUTE < error < np.inf


def _agrees(
    twin: cp.Problem, values: list[tuple[cp.Variable, np.ndarray]], claimed: float
) -> tuple[bool, str]:
    best, size = twin.solution.opt_val, max(1.0, *(np.abs(value).max() for _, value in values))
    for variable, value in values:
        variable.save_value(np.asarray(value))
    # CVXPY's atoms are not finite on a matrix that is singular to rounding.
    X, matrix = values[0]
    X.save_value(matrix + 1e-14 * size * np.eye(len(matrix)))
    value = float(np.real(twin.objective.value))
    known = {variable.id for variable, _ in values}
    own = [c for c in twin.constraints if {v.id for v in c.variables()} <= known]
    violation = max(float(np.max(constraint.violation())) for constraint in own) / size
    error = max(abs(value - best), abs(claimed - best))
    is_right = error <= RELATIVE * abs(best) + ABSOLUTE and violation <= VIOLATION
    return is_right, f"{value:.8g} against {best:.8g}, with a violation of {violation:.1e}"
