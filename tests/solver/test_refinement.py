"""Burer-Monteiro descent alone, on objectives built by hand."""

from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest

import cvxfw
from benchmarks.instances import sensing
from cvxfw.model.objective import Objective
from cvxfw.model.points.minimal_face import MinimalFace
from cvxfw.model.points.point import Point
from cvxfw.model.smooth.losses import Square
from cvxfw.model.smooth.terms import Separable
from cvxfw.operators.rank_one.quad_forms import QuadForms
from cvxfw.solver.factor.burer_monteiro import BurerMonteiro
from cvxfw.solver.factor.context import DescentContext
from cvxfw.solver.factor.hessian_model import HessianModel
from cvxfw.solver.factor.rank_steps import drop_step, lowest_outside
from cvxfw.solver.frank_wolfe import algorithm1
from cvxfw.solver.settings import Settings, Stats, StoppingRule
from cvxfw.spectrum.gradient import DenseGradient
from tests.helpers import solve, square
from tests.models import MODELS, draw


def least_squares(n):
    """The paper's problem at planted rank 2."""
    instance = sensing("ls", n, 2)
    term = Separable(Square(), np.full(len(instance.b), 0.5), -instance.b)
    return instance, Objective(QuadForms(instance.A * instance.tau**0.5), [term], False)


def refine(point, needed=1e-6):
    target = StoppingRule(lambda _: needed, lambda at, gap: Stats(at.value, gap, 0.0, needed))
    steps, events = [], BurerMonteiro(Settings()).refine(point, target)
    with np.errstate(all="ignore"):
        while True:
            try:
                steps.append(next(events))
            except StopIteration as end:
                return steps, end.value


@pytest.mark.parametrize(("n", "method"), [(15, "newton"), (160, "lbfgs")])
def test_it_solves_a_face_of_the_right_rank(n, method):
    instance, objective = least_squares(n)
    optimum = solve(instance.problem()).factor
    near = optimum + 0.03 * draw(np.random.default_rng(1), *optimum.shape)
    steps, refined = refine(Point.at(objective, near))
    assert {step.step for step in steps} == {method}
    values = [step.point.in_double().value for step in steps]
    assert np.diff(values).max() <= 1e-13 * values[0]
    assert (refined.move, refined.point.rank) == (None, optimum.shape[1])
    assert instance.certificate(refined.point.factor)[1] <= 1e-6


@pytest.mark.parametrize("n", [30, 160])
def test_it_leaves_a_surplus_column_to_the_drop_step(n):
    instance, objective = least_squares(n)
    extra = 0.01 * draw(np.random.default_rng(1), n, 1)
    steps, refined = refine(Point.at(objective, np.c_[solve(instance.problem()).factor, extra]))
    assert {step.point.rank for step in steps} <= {3}
    dropped = refined.move.build()
    assert (refined.move.kind, dropped.rank) == ("drop", 2)
    assert instance.certificate(dropped.factor)[0] <= refined.point.value


def test_it_stops_early_where_a_direction_is_missing():
    instance, objective = least_squares(160)
    steps, refined = refine(Point.at(objective, draw(np.random.default_rng(1), 160, 1)), 1e-9)
    assert not refined.is_solved
    assert len(steps) < 40
    assert instance.certificate(refined.point.factor)[1] > 1


def test_its_drop_is_the_papers_and_takes_no_pass_over_the_data(monkeypatch):
    instance, objective = least_squares(15)
    extra = 0.01 * draw(np.random.default_rng(1), 15, 1)
    point = Point.at(objective, np.c_[solve(instance.problem()).factor, extra])
    expected = algorithm1.drop_step(algorithm1.away_direction(DenseGradient(point))).build()
    face = MinimalFace(point)
    monkeypatch.setattr(objective.operator, "_rows", None)
    dropped = drop_step(face, np.array([0])).build()
    np.testing.assert_allclose(square(dropped.factor), square(expected.factor), atol=1e-12)
    np.testing.assert_allclose(dropped.z, expected.z, rtol=1e-9)


@pytest.mark.parametrize("name", ["least_squares", "likelihood_hermitian", "huber"])
def test_by_default_the_rank_falls_by_drop_steps_alone(name):
    problem = MODELS[name](np.random.default_rng(0))
    result = solve(problem, start=np.eye(5))
    steps = sorted([*result.history, *result.refinement], key=lambda record: record.time)
    assert result.rank < 5
    for before, after in pairwise(steps):
        if after.rank < before.rank:
            assert result.history[after.iteration - 1].step == "drop"


def test_a_gradient_that_cancels_shows_no_missing_direction():
    """Each row is measured twice, with opposite errors, so that the gradient is exactly zero."""
    rng, n = np.random.default_rng(0), 160
    A, factor = np.tile(rng.standard_normal((1000, n)), (2, 1)), np.eye(n, 1)
    observed = A[:, 0] ** 2 + np.repeat([1.0, -1.0], 1000)
    objective = Objective(QuadForms(A), [Separable(Square(), np.ones(2000), -observed)], False)
    values, _ = lowest_outside(
        MinimalFace(Point.at(objective, factor)), HessianModel(np.zeros(0)), None, 0, rng
    )
    assert np.abs(values).max() < 1e-9


def test_stiff_rows_follow_a_curvature_that_vanishes():
    rng, n = np.random.default_rng(0), 60
    A = rng.standard_normal((5000, n)) * rng.lognormal(sigma=0.2, size=(5000, 1))
    planted, X = square(rng.standard_normal((n, 2))), cp.Variable((n, n), PSD=True)
    misfit = cvxfw.quad_forms(A, X) - ((A @ planted) * A).sum(axis=1)
    problem = cp.Problem(cp.Minimize(cp.sum(misfit**4)), [cp.trace(X) == planted.trace()])
    result = solve(problem)
    assert result.status == "optimal"
    assert len(result.refinement) < 200
    np.testing.assert_allclose(X.value, planted, atol=1e-5)


def test_descent_aims_lower_once_its_estimate_of_the_gap_has_proved_too_low(monkeypatch):
    """Otherwise it stops at once each time, and Algorithm 1 needs a bound for every small step."""
    estimate = DescentContext.gap_at_rank
    monkeypatch.setattr(DescentContext, "gap_at_rank", lambda *given: estimate(*given) / 10)
    results = [solve(sensing("huber", 160, 5, seed).problem()) for seed in (1, 2, 3)]
    assert {result.status for result in results} == {"optimal"}
    # The three take about 8 iterations in all, and about 27 with a fixed aim.
    assert sum(len(result.history) for result in results) <= 15
