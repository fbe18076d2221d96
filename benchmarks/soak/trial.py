"""Solves one random model and its twins, and grades each answer."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from benchmarks.soak.duals import fault_of_duals
from benchmarks.soak.models import Recipe
from benchmarks.soak.reference import Reference, allowance
from benchmarks.soak.twins import LOOSE_BOUNDS, TWINS, CutEntries
from benchmarks.soak.writer import Writer

TIME_LIMIT = 5.0
#: A bound is loose only if the answer's entries, and so its trace, stay well below it.
LARGEST_ENTRY = min(LOOSE_BOUNDS) / 100
VERDICTS = ("optimal", "infeasible", "unbounded")


@dataclass(frozen=True)
class Trial:
    """`grade` is right, short, wrong or crash; or unjudged, if nothing sure could be compared.

    `spelling` is `original`, a kind of twin, or `cut` for the original of a decaying twin.
    `value` is ours, in natural units, and `size` the largest entry of our answer.
    """

    recipe: Recipe
    grade: str
    detail: str
    time_ratio: float = np.nan
    spelling: str = "original"
    status: str = ""
    value: float = np.nan
    size: float = 0.0

    def __str__(self) -> str:
        recipe = " | ".join(map(str, vars(self.recipe).values()))
        return f"{self.grade}, {self.spelling}: {recipe}: {self.detail}"


def run_trial(seed: int) -> Trial:
    """The original alone."""
    return run_trials(seed, kinds=())[0]


def run_trials(seed: int, kinds: Sequence[str] | None = None) -> list[Trial]:
    """The original, and then its twins of these kinds. By default the seed chooses one kind."""
    recipe = Recipe.draw(seed)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        reference = Reference.solve(*recipe.build(True))
        trials = [original := _graded(recipe, *recipe.build(False), reference)]
        can_be_bounded = _can_be_bounded(original, reference)
        if kinds is None:
            chosen = list(TWINS)[seed % len(TWINS)]
            kinds = ["rounding" if chosen == "loose" and not can_be_bounded else chosen]
        for kind in kinds:
            if kind == "decaying":
                own = Reference.solve(*recipe.build(True, CutEntries(seed)))
                cut = _graded(recipe, *recipe.build(False, CutEntries(seed)), own)
                trials += [replace(cut, spelling="cut"), _twin(kind, cut, own)]
            elif kind != "loose" or can_be_bounded:
                trials.append(_twin(kind, original, reference))
    return trials


def _can_be_bounded(original: Trial, reference: Reference) -> bool:
    """Whether the model is known to be infeasible, or to have an answer within a loose bound."""
    known = reference if reference.is_sure else original
    return known.status in ("optimal", "infeasible") and known.size <= LARGEST_ENTRY


def _twin(kind: str, original: Trial, reference: Reference) -> Trial:
    """Where Clarabel is not sure, our own verdict on the original is the reference."""
    recipe = original.recipe
    trial = _graded(recipe, *recipe.build(False, TWINS[kind](recipe.seed)), reference)
    trial = replace(trial, spelling=kind)
    if trial.grade != "unjudged" or original.status not in VERDICTS:
        return trial
    detail = f"{trial.status} {trial.value:.8g} against our {original.status} {original.value:.8g}"
    if trial.status not in VERDICTS:
        return replace(trial, grade="short", detail=detail)
    # Each of the two values has an error of its own.
    is_far = abs(trial.value - original.value) > 2 * allowance(original.value)
    is_right = trial.status == original.status and not is_far
    return replace(trial, grade="right" if is_right else "wrong", detail=detail)


def _graded(recipe: Recipe, problem: cp.Problem, w: Writer, reference: Reference) -> Trial:
    began = time.perf_counter()
    try:
        problem.solve(method="spectral_afw", time_limit=TIME_LIMIT)
    except Exception as error:
        return Trial(recipe, "crash", repr(error)[:200])
    ratio = (time.perf_counter() - began) / reference.seconds if reference.is_sure else np.nan
    value, size = problem.value / w.objective_unit, w.largest_entry()
    grade, detail = _grade(problem, w, reference)
    return Trial(recipe, grade, detail, ratio, status=problem.status, value=value, size=size)


def _grade(problem: cp.Problem, w: Writer, reference: Reference) -> tuple[str, str]:
    detail = f"{problem.status} against {reference.status}"
    message = problem.solver_stats.extra_stats.message
    if not reference.is_sure:
        return "unjudged", detail
    if problem.status not in VERDICTS:
        return "short", f"{detail}: {message[:90]}"
    if problem.status != reference.status or problem.status != "optimal":
        return "right" if problem.status == reference.status else "wrong", detail
    is_right, detail = reference.agrees(w.natural_values(), problem.value / w.objective_unit)
    # The message of an optimal run says that no exact multipliers were found.
    if is_right and not message and (fault := fault_of_duals(problem, w)):
        return "wrong", f"dual: {fault}"
    return "right" if is_right else "wrong", detail
