"""`minimize`, `cross_check` and `explain`."""

import autograd.numpy as anp
import cvxpy as cp
import numpy as np
import pytest

import cvxfw
from benchmarks.instances import sensing
from tests.helpers import solve, square, variable
from tests.models import MODELS, definite, draw, minimize, psd


def build(name):
    return MODELS[name](np.random.default_rng(0))


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("hermitian", [False, True])
@pytest.mark.parametrize("has_gradient", [False, True])
def test_minimize_finds_a_projection(has_gradient, hermitian, refine):
    basis = np.linalg.qr(draw(np.random.default_rng(0), 4, 4, complex=hermitian))[0]
    target = (basis * [2, 1, 0, -1]) @ basis.conj().T

    def distance(X):
        return anp.sum(anp.real((X - target) * anp.conj(X - target)))

    gradient = (lambda X: 2 * (X - target)) if has_gradient else None
    result = cvxfw.minimize(
        distance, 4, gradient, hermitian=hermitian, trace=2, refine=refine, eps=1e-9
    )
    assert (result.status, result.rank) == ("optimal", 2)
    expected = (basis * [1.5, 0.5, 0, 0]) @ basis.conj().T
    np.testing.assert_allclose(square(result.factor), expected, atol=1e-4)


def test_minimize_with_a_domain():
    optimum = definite(np.random.default_rng(0), 8)
    cost = np.linalg.inv(optimum)
    result = cvxfw.minimize(lambda X: anp.sum(cost * X) - anp.linalg.slogdet(X)[1], 8)
    np.testing.assert_allclose(square(result.factor), optimum, atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ((anp.sum, 0), "n must"),
        ((lambda X: X, 3), "one real number"),
        ((np.sum, 3, np.diag), "shape"),
    ],
)
def test_minimize_checks_its_arguments(arguments, text):
    with pytest.raises(ValueError, match=text):
        cvxfw.minimize(*arguments)


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
@pytest.mark.parametrize(
    "name", ["huber", "likelihood_hermitian", "split", "unit_diagonal", "nuclear_ball", "floor"]
)
def test_cross_check_agrees_and_keeps_our_answer(name, solver):
    problem, alone = build(name), build(name)
    report = cvxfw.cross_check(problem, solver=solver)
    solve(alone)
    assert report.agrees
    assert 0 < report.distance < 1e-2
    assert abs(report.reference_gap) < 1e-1
    assert (problem.value, problem.solver_stats.solver_name) == (alone.value, "SPECTRAL_AFW")
    for mine, other in zip(problem.variables(), alone.variables(), strict=True):
        np.testing.assert_array_equal(mine.value, other.value)
    for mine, other in zip(problem.constraints, alone.constraints, strict=True):
        np.testing.assert_array_equal(mine.dual_value, other.dual_value)


def test_cross_check_can_disagree():
    with pytest.warns(UserWarning, match="inaccurate"):
        report = cvxfw.cross_check(build("huber"), refine=False, max_iters=1)
    assert not report.agrees
    assert "do not agree" in repr(report)


def test_cross_check_of_an_infeasible_problem():
    X = psd(3)
    assert cvxfw.cross_check(minimize(cp.sum_squares(X), cp.trace(X) == -1)).agrees


@pytest.mark.parametrize(("solver", "n"), [("CLARABEL", 170), ("SCS", 300)])
def test_cross_check_refuses_a_large_problem(solver, n):
    problem = sensing("ls", n, 1).problem()
    with pytest.raises(cvxfw.UnsupportedProblemError, match="force=True"):
        cvxfw.cross_check(problem, solver)
    assert variable(problem).value is None


def test_cross_check_goes_on_when_forced(monkeypatch):
    monkeypatch.setattr(cvxfw.api.cross_checking, "_MOST_BYTES", 1)
    assert cvxfw.cross_check(build("huber"), force=True).agrees


@pytest.mark.parametrize(
    ("name", "phrases"),
    [
        (
            "likelihood_hermitian",
            ["Hermitian PSD, 5 × 5", "inside its domain", "30 rank-one forms", "kB"],
        ),
        ("loop_quad_form", ["30 rank-one forms"]),
        ("max_cut", ["= 12, implied", "12 affine rows", "linear part"]),
        ("nuclear_penalty", ["nuclear norm", "not bounded"]),
        ("split", [" + i "]),
    ],
)
def test_explain_prints_what_it_found(name, phrases, capsys):
    assert cvxfw.explain(build(name)).accepted
    printed = capsys.readouterr().out
    assert [phrase for phrase in phrases if phrase not in printed] == []
    assert "fallback" not in printed


@pytest.mark.parametrize("name", MODELS)
def test_explain_accepts_every_model(name):
    assert cvxfw.explain(build(name)).accepted


def test_explain_points_out_a_dense_fallback():
    X, A = psd(60), draw(np.random.default_rng(0), 60, 60)
    text = repr(cvxfw.explain(minimize(cp.sum_squares(A @ X @ A.T - 1), cp.trace(X) == 1)))
    assert "dense fallback" in text
    assert "cvxfw.quad_forms" in text


@pytest.mark.parametrize(("lowest", "is_named"), [(-5.6e-17, False), (-1e-9, True)])
def test_cross_check_takes_no_rounding_for_a_negative_eigenvalue(lowest, is_named, monkeypatch):
    X = psd(2)

    def stand_in(problem, name):
        X.save_value(np.diag([1.0, lowest]))
        return "optimal", 0.0, 0.1

    monkeypatch.setattr("cvxfw.api.cross_checking._solve_copy", stand_in)
    report = cvxfw.cross_check(minimize(X[1, 1], cp.trace(X) == 1))
    assert report.reference_min_eigenvalue == lowest
    assert ("not PSD" in str(report)) == is_named
