"""No false status, in any units, and convergence on data as they come."""

import cvxpy as cp
import numpy as np
import pytest

import cvxfw
from benchmarks.soak.trial import run_trial
from tests import computed_models, spelled_models  # noqa: F401 (They add to the cases.)
from tests.awkward_models import CASES
from tests.helpers import reference, solve, solve_quietly
from tests.models import definite, draw, hermitian, minimize, psd


@pytest.mark.parametrize("name", CASES)
def test_awkward_models(name):
    build, status, value, holds = CASES[name]
    problem = build()
    assert solve(problem).status == status
    assert value is None or problem.value == pytest.approx(value, rel=2e-6, abs=1e-9)
    assert holds is None or holds(problem.variables()[0].value)


def test_a_sample_of_the_soak():
    trials = [run_trial(seed) for seed in range(120)]
    grades = [trial.grade for trial in trials]
    assert [trial for trial in trials if trial.grade in ("wrong", "crash")] == []
    assert grades.count("short") <= 1
    assert grades.count("right") >= 100


@pytest.mark.parametrize("seed", [249, 2752, 3086, 3093, 5792, 6719, 9938])
def test_a_ray_gets_a_feasible_point_although_the_objective_pulls_away(seed):
    # On some platforms Clarabel, which comes second, says `unbounded_inaccurate`.
    assert run_trial(seed).detail.startswith("unbounded against unbounded")


def test_many_inequalities():
    def build():
        rng, X = np.random.default_rng(39), psd(20)
        roots, edges = (
            np.sqrt(rng.integers(1, 5, 20)),
            np.nonzero(np.triu(rng.random((20, 20)) < 0.3, 1)),
        )
        return minimize(-cp.quad_form(roots, X), cp.trace(X) == 1, X[edges] == 0, X >= 0)

    assert solve(build()).value == pytest.approx(reference(build()).value, rel=2e-6)


@pytest.mark.parametrize("weight", [1e3, 1e6, 1e9])
def test_a_stiff_term_does_not_hide_a_gentle_one(weight):
    X = psd(2)
    loss = cp.square(weight * (X[0, 0] - 1)) + cp.square(X[1, 1] - 1)
    result = solve_quietly(minimize(loss, X[0, 1] == 0))
    assert result.status != "optimal" or X.value[1, 1] == pytest.approx(1, abs=1e-6)
    assert result.status == "optimal" or weight > 1e6


@pytest.mark.parametrize("n", [6, 90])
def test_the_answer_follows_a_change_of_units(n):
    """At n = 90 the engine is Algorithm 1, which relies on the equilibration."""
    rng = np.random.default_rng(0)
    target, units = definite(rng, n) * n + 0.2 * hermitian(rng, n), 10 ** rng.uniform(-3, 3, n)

    def nearest(scales):
        X, outer = psd(n), np.outer(scales, scales)
        misfit = cp.multiply(1 / outer, X) - target
        assert solve(minimize(cp.sum_squares(misfit), cp.diag(X) == scales**2)).status == "optimal"
        return X.value / outer

    np.testing.assert_allclose(nearest(units), nearest(np.ones(n)), atol=1e-3)


@pytest.mark.parametrize(
    "spelling",
    [
        lambda A, X: cp.trace(A @ X),
        lambda A, X: (np.tile(A.ravel(), (900, 1)) @ cp.vec(X, order="F"))[:800],
        lambda A, X: cvxfw.quad_forms(np.eye(5), X, A.conj().T * (1 + 1e-16)) @ np.ones(5),
    ],
)
def test_rounding_leaves_no_imaginary_constraint(spelling):
    basis = np.linalg.qr(draw(np.random.default_rng(0), 5, 5, complex=True))[0]
    A, X = (basis * np.arange(5.0)) @ basis.conj().T, cp.Variable((5, 5), hermitian=True)
    problem = minimize(cp.sum_squares(X - np.eye(5)), X >> 0, spelling(A, X) == np.trace(A))
    assert solve(problem).value == pytest.approx(0, abs=1e-12)


def test_a_cost_that_cancels_is_zero():
    X = psd(2)
    assert solve(minimize(0.3 * X[0, 0] - 0.1 * X[0, 0] - 0.2 * X[0, 0] + X[1, 1])).value == 0


def test_a_loose_limit_does_not_loosen_another_constraint():
    X = psd(3)
    solve(minimize(cp.sum_squares(X - 1), X[0, 1] == 0, X <= 1e9, cp.trace(X) <= 1e12))
    assert abs(X.value[0, 1]) < 1e-5


@pytest.mark.parametrize("n", [8, 100])
def test_a_ray_is_found_early(n):
    rng, X = np.random.default_rng(0), psd(n)
    cost, *rows = (hermitian(rng, n) for _ in range(6))
    result = solve(minimize(cp.trace(cost @ X), *(cp.trace(A @ X) == 1 for A in rows)))
    assert result.status == "unbounded"
    assert len(result.history) < 30


@pytest.mark.parametrize("atom", [cp.tr_inv, lambda X: cp.sum(cp.exp(-cp.diag(X)))])
def test_a_positive_function_cannot_be_below_a_negative_number(atom):
    """Each tangent can, so that none of them is a proof."""
    X, bound = cp.Variable((2, 2), PSD=True), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.trace(X)), [atom(X) <= bound])
    for bound.value, status in ((-0.5, "infeasible"), (0.5, "optimal"), (-2.0, "infeasible")):
        assert solve(problem).status == status


@pytest.mark.parametrize("loss", [cp.huber, cp.square, lambda misfit: misfit**4])
def test_a_bound_that_is_negative_by_rounding_is_no_contradiction(loss):
    X = cp.Variable((2, 2), PSD=True)
    fit = cp.sum(loss(X - np.eye(2))) <= -1e-16
    result = solve_quietly(cp.Problem(cp.Minimize(cp.trace(X)), [fit]), max_iters=5)
    assert result.status != "infeasible"
