"""A quick part of `make soak` and `make trees`, judged by Clarabel and by CVXPY's own values."""

import warnings
from dataclasses import replace

import cvxpy as cp
import pytest

from benchmarks.soak import trial as soak
from benchmarks.soak.duals import fault_of_duals
from benchmarks.soak.models import Recipe
from benchmarks.soak.twins import TWINS, CutEntries
from benchmarks.trees import trial as trees

#: Ordinary models that Clarabel solves to many digits, and whose PSD constraint is active.
PLAIN_SEEDS = [18, 33, 38]
TREES = {
    "plain": range(20),
    "idioms": range(1000, 1020),
    # Of the first twenty, those that Clarabel solves without their box, and so can judge.
    "loose boxes": [5000, 5003, 5009, 5010, 5011, 5015, 5016, 5017, 5018],
}


def assert_sound(trials, most_short):
    assert [str(trial) for trial in trials if trial.grade in ("wrong", "crash")] == []
    short = [str(trial) for trial in trials if trial.grade in ("short", "refused")]
    assert len(short) <= most_short, short
    assert sum(trial.grade == "right" for trial in trials) >= 0.7 * len(trials)


@pytest.mark.parametrize("kind", TWINS)
def test_twins_get_the_answers_of_their_originals(kind):
    first = 120 + 14 * list(TWINS).index(kind)
    families = [soak.run_trials(seed, [kind]) for seed in range(first, first + 14)]
    assert_sound([trial for family in families for trial in family], most_short=1)


@pytest.mark.parametrize("kind", TREES)
def test_expression_trees(kind):
    assert_sound([trees.run_trial(seed) for seed in TREES[kind]], most_short=1)


@pytest.mark.parametrize("seed", [89, 112])
def test_a_tree_whose_optimum_is_the_zero_matrix(seed):
    assert trees.run_trial(seed).grade == "right"


def solved_by_clarabel(seed, spelling=None):
    problem, writer = replace(Recipe.draw(seed), units="none").build(False, spelling)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(solver=cp.CLARABEL)
    return problem, writer


@pytest.mark.parametrize("kind", [kind for kind in TWINS if kind != "loose"])
@pytest.mark.parametrize("seed", PLAIN_SEEDS)
def test_clarabel_gives_a_twin_the_value_of_its_original(seed, kind):
    original, _ = solved_by_clarabel(seed, CutEntries(seed) if kind == "decaying" else None)
    twin, _ = solved_by_clarabel(seed, TWINS[kind](seed))
    assert twin.value == pytest.approx(original.value, rel=1e-5)


@pytest.mark.parametrize("seed", PLAIN_SEEDS)
def test_the_check_of_duals_passes_clarabels_and_refutes_spoiled_ones(seed):
    problem, writer = solved_by_clarabel(seed)
    assert fault_of_duals(problem, writer) == ""
    cone = problem.constraints[0]
    cone.save_dual_value(2 * cone.dual_value)
    assert "Lagrangian falls" in fault_of_duals(problem, writer)
