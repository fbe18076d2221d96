"""Solves one model both ways, and grades our answer."""

import traceback
import warnings
from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import cvxfw
from benchmarks.trees.duals import fault_of_duals
from benchmarks.trees.grower import generate
from benchmarks.trees.model import Model, dense
from benchmarks.trees.stock import TIME_LIMIT, evaluated, solved_status, witness

#: The relative error that a value or a constraint may have, a hundred times our default tolerance.
ERROR = 1e-4
#: A point with a smaller relative violation counts as feasible, and can refute our answer.
FEASIBLE = 1e-7
#: A box is loose only if the answer's entries stay below this, a tenth of the smallest box.
LARGEST_ENTRY = 1e4
GRADES = ("right", "short", "refused", "wrong", "crash", "unjudged")


class Trial(NamedTuple):
    grade: str
    detail: str = ""


def run_trial(seed: int) -> Trial:
    return judge(generate(seed))


def judge(model: Model) -> Trial:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        ours, theirs = model.boxed(), model.build()
        status = solved_status(theirs)
        told = f"Clarabel {status} {theirs.value}"
        try:
            ours.solve(method="spectral_afw", time_limit=TIME_LIMIT)
        except cvxfw.UnsupportedProblemError as error:
            if "no semidefinite part" in str(error):
                return Trial("unjudged", "The matrix is not used.")
            return Trial("refused", f"{' '.join(str(error).split())[:170]}; {told}")
        except Exception as error:
            return Trial("crash" if status else "unjudged", f"{_place(error)}; {told}")
        grade, reason = _grade(model, ours, theirs, status)
    box = f"; box {model.box:.0e}" if model.box else ""
    return Trial(grade, f"{reason}: {ours.status} {ours.value:.8g}; {told}{box}".lstrip(": "))


def shrink(model: Model) -> tuple[Model, Trial]:
    """Drops terms and constraints while the grade and the first word of its reason stay."""
    trial = judge(model)
    for part in ("terms", "constraints", "terms"):
        for item in list(getattr(model, part)):
            rest = [other for other in getattr(model, part) if other is not item]
            smaller = replace(model, **{part: rest})
            found = judge(smaller)
            if found.grade == trial.grade and found.detail.split()[0] == trial.detail.split()[0]:
                model, trial = smaller, found
    return model, trial


def _place(error: Exception) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    last = ([frame for frame in frames if "/cvxfw/" in frame.filename] or frames)[-1]
    return f"{repr(error)[:110]} at {last.filename.split('/cvxfw/')[-1]}:{last.lineno}"


def _grade(model: Model, ours: cp.Problem, theirs: cp.Problem, status: str | None) -> Trial:
    if model.box and (status != "optimal" or _largest_entry(theirs) > LARGEST_ENTRY):
        return Trial("unjudged", "the box may matter")
    if ours.status in ("user_limit", "optimal_inaccurate"):
        is_known = status in ("optimal", "infeasible", "unbounded")
        return Trial("short" if is_known else "unjudged", ours.solver_stats.extra_stats.stop_reason)
    if ours.status == "optimal":
        return _grade_of_optimal(model, ours, theirs, status)
    if ours.status == status:
        return Trial("right")
    if ours.status == "infeasible":
        is_refuted = witness(model, theirs, status)[1] < FEASIBLE
    else:
        is_refuted = status in ("optimal", "infeasible")
    return Trial("wrong" if is_refuted else "unjudged", "status")


def _grade_of_optimal(
    model: Model, ours: cp.Problem, theirs: cp.Problem, status: str | None
) -> Trial:
    (value, violation), (rival, its_violation) = evaluated(ours), witness(model, theirs, status)
    tolerance, sign = ERROR * (1 + abs(ours.value)), -1 if model.maximize else 1
    if violation > ERROR:
        return Trial("wrong", f"violation of {violation:.3g}")
    if np.isfinite(value) and abs(value - ours.value) > tolerance:
        return Trial("wrong", f"misreported objective of {value:.8g}")
    if its_violation < FEASIBLE and sign * (ours.value - rival) > tolerance:
        return Trial("wrong", f"beaten by a feasible point with {rival:.8g}")
    if (gap := ours.solver_stats.extra_stats.gap) > 10 * tolerance:
        return Trial("short", f"loose gap of {gap:.2g}")
    if (
        status not in ("optimal", "optimal_inaccurate")
        or abs(ours.value - theirs.value) > tolerance
    ):
        return Trial("unjudged", f"objective of {value:.8g} with a violation of {violation:.1g}")
    if status == "optimal" and (fault := fault_of_duals(model, ours, theirs)):
        return Trial("wrong", f"dual values: {fault}")
    return Trial("right")


def _largest_entry(problem: cp.Problem) -> float:
    return max(np.abs(dense(variable.value)).max() for variable in problem.variables())
