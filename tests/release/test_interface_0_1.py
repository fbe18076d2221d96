"""A program written against release 0.1.0 (commit 9a15b05). Nothing here may be changed."""

import dataclasses

import autograd.numpy as anp
import cvxpy as cp
import numpy as np
import pytest

import cvxfw

TARGET = np.diag([0.9, 0.6, -1.0])
ANSWER, VALUE = np.diag([0.65, 0.35, 0.0]), 1.125
RECORD_FIELDS = "iteration step value gap infeasibility tolerance rank rank_one_updates time"


def projection():
    X = cp.Variable((3, 3), PSD=True)
    return X, cp.Problem(cp.Minimize(cp.sum_squares(X - TARGET)), [cp.trace(X) == 1])


def solved(**options):
    X, problem = projection()
    problem.solve(method="spectral_afw", **options)
    return X, problem.solver_stats.extra_stats


def test_the_names():
    names = "NotSmoothError Result UnsupportedProblemError compile cross_check entries explain"
    assert {*names.split(), "minimize", "product_measurement", "quad_forms"} <= set(cvxfw.__all__)
    assert issubclass(cvxfw.NotSmoothError, cvxfw.UnsupportedProblemError)
    assert issubclass(cvxfw.UnsupportedProblemError, cp.SolverError)


@pytest.mark.parametrize(
    "options",
    [
        {"eps": 1e-8},
        {"eps_abs": 1e-8, "eps_rel": 0},
        {"eps": None, "eps_abs": None, "eps_rel": None, "refine": None, "seed": None},
        {"max_iters": 1e3, "time_limit": 60},
        {"refine": False, "beta": 2, "seed": 3, "step_rule": "quadratic_bound"},
        {"refine": False, "step_rule": "exact"},
        *({"algorithm": name} for name in ("afw", "away", "nodrop", "det", "noaway", "fw")),
        {"algorithm": "regularized"},
        {"algorithm": "block", "block_rank": 2, "block_step": 0.5},
        {"algorithm": "spectral", "block_rank": 2},
        {"warm_start": False, "start": np.ones((3, 2))},
        {"start": np.ones(3)},
        {"verbose": True, "progress": True},
    ],
    ids=str,
)
def test_the_options(options):
    X, result = solved(**options)
    assert result.status == "optimal"
    np.testing.assert_allclose(X.value, ANSWER, atol=2e-3)


def test_solver_may_be_passed():
    assert solved(solver="SCS")[1].status == "optimal"


def test_the_result():
    X, result = solved()
    assert isinstance(result, cvxfw.Result)
    assert (result.status, result.stop_reason, result.message) == ("optimal", "converged", "")
    assert (result.rank, result.infeasibility, result.trace_bound) == (2, 0, 1)
    assert -1e-12 <= result.value - VALUE <= result.gap + 1e-12 <= result.tolerance + 1e-12 < 2e-6
    assert result.eigengap == pytest.approx(2.5, abs=1e-2)
    np.testing.assert_allclose(result.factor @ result.factor.T, X.value, atol=1e-14)
    assert list(dataclasses.asdict(result.history[0])) == RECORD_FIELDS.split()
    assert [record.iteration for record in result.history] == [*range(1, len(result.history) + 1)]
    assert result.history[0].step == "start"


def test_the_callback_and_the_limit_count_iterations():
    seen = []
    with pytest.warns(UserWarning, match="Solution may be inaccurate"):
        _, result = solved(refine=False, eps=0, max_iters=2, start=np.ones(3), callback=seen.append)
    assert (result.status, result.stop_reason) == ("user_limit", "max_iters")
    assert [record.iteration for record in seen] == [1, 2]
    np.testing.assert_allclose(seen[0].factor @ seen[0].factor.T, np.full((3, 3), 1 / 3))
    assert all(hasattr(seen[0], name) for name in RECORD_FIELDS.split())


@pytest.mark.extras
@pytest.mark.parametrize("x", ["iteration", "time", "rank_one_updates"])
def test_the_plot(x):
    from matplotlib.figure import Figure

    axes = Figure().subplots(2, 2)
    assert solved()[1].plot(x=x, axes=axes, label="run") is axes
    assert all(panel.lines for panel in axes.ravel())


def test_the_atoms():
    rng = np.random.default_rng(0)
    A, B, M = rng.standard_normal((3, 4, 4))
    np.testing.assert_allclose(cvxfw.quad_forms(A=A, X=M, B=B).value, np.diag(A @ M @ B.T))
    np.testing.assert_allclose(
        cvxfw.entries(X=M, rows=[0, -1], cols=[1, 2]).value, M[[0, 3], [1, 2]]
    )
    povm = np.array([np.diag([1.0, 0]), np.diag([0, 1.0])])
    np.testing.assert_allclose(cvxfw.product_measurement(povms=[povm, povm], X=M).value, np.diag(M))


def test_compile():
    compiled = cvxfw.compile(problem=projection()[1])
    assert isinstance(compiled.value(X=ANSWER), float)
    assert compiled.value(ANSWER.tolist()) == pytest.approx(VALUE)
    np.testing.assert_allclose(compiled.gradient(X=ANSWER), 2 * (ANSWER - TARGET))
    X = cp.Variable((2, 2), PSD=True)
    compiled = cvxfw.compile(cp.Problem(cp.Maximize(cp.log_det(X))))
    assert compiled.value(-np.eye(2)) == -np.inf
    with pytest.raises(ValueError, match="domain"):
        compiled.gradient(-np.eye(2))
    with pytest.raises(cvxfw.NotSmoothError):
        cvxfw.compile(cp.Problem(cp.Minimize(cp.norm1(X))))


def test_cross_check():
    report = cvxfw.cross_check(problem=projection()[1], solver="SCS", force=False, eps=1e-8)
    assert (report.agrees, report.solver) == (True, "SCS")
    assert report.status == report.reference_status == "optimal"
    assert [report.value, report.reference_value] == pytest.approx([VALUE] * 2, abs=1e-3)
    small = [report.gap, report.reference_gap, report.distance, report.reference_min_eigenvalue]
    assert small == pytest.approx([0] * 4, abs=1e-2)
    assert min(report.time, report.reference_time) > 0


def test_explain():
    explanation = cvxfw.explain(problem=projection()[1])
    assert (explanation.accepted, explanation.reason) == (True, "")


def test_minimize():
    result = cvxfw.minimize(
        fun=lambda X: anp.sum(anp.abs(X - 2 * TARGET) ** 2),
        n=3,
        gradient=lambda X: 2 * (X - 2 * TARGET),
        hermitian=True,
        trace=2.0,
        eps=1e-8,
    )
    np.testing.assert_allclose(result.factor @ result.factor.conj().T, 2 * ANSWER, atol=1e-4)
    exact_fit = cvxfw.minimize(lambda X: anp.sum((X - ANSWER) ** 2), 3)
    assert exact_fit.status == "optimal"
