"""`register_solver` and `preferred`."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

import cvxfw
from tests.child import in_child

OURS = "SPECTRAL_AFW"
C = np.array([[1.0, -2, 0.5], [-2, 0.3, 1], [0.5, 1, -1]])


def eigenvalue_problem():
    X = cp.Variable((3, 3), PSD=True)
    return cp.Problem(cp.Minimize(cp.trace(C @ X)), [cp.trace(X) == 1])


def linear_program():
    x = cp.Variable(3)
    return cp.Problem(cp.Minimize(C[0] @ x), [cp.abs(x) <= 1])


def who_solves(problem=None, *arguments, **keywords):
    problem = problem or eigenvalue_problem()
    problem.solve(*arguments, **keywords)
    return problem.solver_stats.solver_name


def test_the_registered_name():
    """Registration lasts for the process."""
    in_child("""
        stock, names = cp.Problem.solve, cp.installed_solvers()
        import cvxfw, pytest
        X, x = cp.Variable((3, 3), PSD=True), cp.Variable()
        problem = cp.Problem(cp.Minimize(cp.sum_squares(X - 1)), [cp.trace(X) == 1])
        linear = cp.Problem(cp.Minimize(x), [x >= 1])
        def who(problem, *arguments, **keywords):
            problem.solve(*arguments, **keywords)
            return problem.solver_stats.solver_name
        default = who(problem)
        assert cp.Problem.solve is stock and cp.installed_solvers() == names
        with pytest.raises(cp.SolverError, match="not installed"):
            problem.solve(solver="SPECTRAL_AFW")

        cvxfw.register_solver(), cvxfw.register_solver()
        with cvxfw.preferred():
            pass
        assert cp.installed_solvers() == [*names, "SPECTRAL_AFW"]
        assert who(problem, solver="SPECTRAL_AFW", eps=1e-9) == "SPECTRAL_AFW"
        assert problem.solver_stats.extra_stats.tolerance < 1e-8 and np.isclose(problem.value, 4)
        assert who(problem, "spectral_afw", False) == "SPECTRAL_AFW"
        assert who(problem) == default and who(problem, cp.CLARABEL, max_iter=50) == "CLARABEL"
        assert who(problem, solver_path=["SPECTRAL_AFW", "SCS"]) == "SPECTRAL_AFW"
        assert who(linear, solver_path=["SPECTRAL_AFW", "SCS"]) == "SCS"
        with pytest.raises(cvxfw.UnsupportedProblemError):
            linear.solve(solver="SPECTRAL_AFW")
        with pytest.raises(TypeError, match="max_iters"):
            problem.solve(solver="SPECTRAL_AFW", max_iter=50)
    """)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"solver": "SCS", "eps": 0.5, "max_iters": 1, "acceleration_lookback": 0},
        {"solver": "MOSEK", "mosek_params": {"MSK_IPAR_NUM_THREADS": 1}},
        {"solver": "SPECTRAL_AFW"},
        {"solver_path": [("CLARABEL", {"max_iter": 1}), "SCS"]},
    ],
    ids=str,
)
def test_every_call_runs_ours_without_the_other_solvers_options(keywords):
    problem = eigenvalue_problem()
    with cvxfw.preferred(eps=1e-9):
        assert who_solves(problem, **keywords) == OURS
    assert problem.solver_stats.extra_stats.tolerance < 1e-8
    assert problem.value == pytest.approx(np.linalg.eigvalsh(C)[0], abs=1e-8)


@pytest.mark.parametrize("naming", [{"solver": OURS}, {"method": "spectral_afw"}], ids=str)
def test_a_call_that_names_us_keeps_its_options_and_its_refusal(naming):
    problem, seen = eigenvalue_problem(), []
    with cvxfw.preferred(eps_rel=1e-9, eps_abs=0, callback=seen.append):
        problem.solve(**naming, eps=1e-3)
        with pytest.raises(cvxfw.UnsupportedProblemError):
            linear_program().solve(**naming)
    assert seen
    assert problem.solver_stats.extra_stats.tolerance > 1e-4


def test_a_refused_problem_goes_to_the_named_solver_with_its_options(capsys):
    problem = linear_program()
    with cvxfw.preferred(verbose=True), pytest.warns(UserWarning, match="inaccurate"):
        assert who_solves(problem, "CLARABEL", max_iter=1) == "CLARABEL"
    assert problem.solver_stats.num_iters == 1
    assert "leaves this problem to CLARABEL" in capsys.readouterr().out


def test_other_kinds_of_problem_end_as_they_do_outside():
    x, X = cp.Variable(pos=True), cp.Variable((2, 2), PSD=True)
    geometric = cp.Problem(cp.Minimize(x + 1 / x))
    concave = cp.Problem(cp.Maximize(cp.sum_squares(X)), [cp.trace(X) == 4])
    unlimited = cp.Problem(cp.Minimize(cp.sum(X)), [cp.diag(X) <= [1, np.inf]])
    with cvxfw.preferred():
        assert geometric.solve(gp=True) == pytest.approx(2, abs=1e-6)
        assert unlimited.solve("CLARABEL") == pytest.approx(0, abs=1e-6)
        with pytest.raises(cp.DCPError):
            concave.solve()


def test_an_error_in_a_callback_is_no_refusal():
    def fail(record):
        raise ValueError("mine")

    with cvxfw.preferred(callback=fail), pytest.raises(ValueError, match="mine"):
        eigenvalue_problem().solve()


def test_bad_options_are_refused_on_entry():
    with pytest.raises(TypeError, match="max_iters"), cvxfw.preferred(max_iter=5):
        pytest.fail("The block ran.")


def test_it_nests_and_is_undone_after_an_exception():
    stock, outer, inner = cp.Problem.solve, [], []
    with pytest.raises(KeyError), cvxfw.preferred(callback=outer.append):
        with cvxfw.preferred(callback=inner.append):
            who_solves()
        assert inner and not outer
        who_solves()
        raise KeyError
    assert outer
    assert cp.Problem.solve is stock
    assert who_solves() != OURS


def test_other_threads_are_left_alone():
    with cvxfw.preferred(), ThreadPoolExecutor(1) as pool:
        assert pool.submit(who_solves).result() != OURS
        assert pool.submit(cvxfw.preferred()(who_solves)).result() == OURS
        assert who_solves() == OURS


def test_other_tasks_are_left_alone():
    async def later():
        return who_solves()

    async def main():
        beside = asyncio.create_task(later())
        with cvxfw.preferred():
            names = [await beside, await asyncio.create_task(later())]
            outliving = asyncio.create_task(later())
        with cvxfw.preferred():
            return [*names, await outliving]

    assert [name == OURS for name in asyncio.run(main())] == [False, True, False]


@pytest.mark.parametrize("solver", ["SCS", "CLARABEL"])
def test_cross_check_uses_the_real_solver(solver):
    seen = []
    with cvxfw.preferred(callback=seen.append):
        report = cvxfw.cross_check(eigenvalue_problem(), solver)
    assert report.agrees and not seen
    assert report.reference_value != report.value
