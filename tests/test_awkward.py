"""Degenerate, badly scaled and ill-conditioned problems, mostly against closed forms."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import logsumexp, softmax

import cvxfw
from benchmarks.instances import sensing
from tests.helpers import assert_on_spectrahedron, reference, solve, solve_quietly, square
from tests.models import MODELS, definite, draw, hermitian, minimize, psd


def with_spectrum(values, is_complex=False):
    basis = np.linalg.qr(
        draw(np.random.default_rng(0), len(values), len(values), complex=is_complex)
    )[0]
    matrix = (basis * values) @ basis.conj().T
    return (matrix + matrix.conj().T) / 2


def density(n, is_complex=False):
    X = cp.Variable((n, n), **{"hermitian" if is_complex else "symmetric": True})
    return X, [X >> 0, cp.trace(X) == 1]


def inner(C, X):
    return cp.real(cp.trace(C @ X)) if X.is_complex() else cp.trace(C @ X)


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("setting", ["ls", "nosc"])
@pytest.mark.parametrize("kind", ["small", "large", "constant", "hidden constant"])
def test_scale_and_offset_leave_the_answer_alone(kind, setting, refine):
    problem = sensing(setting, 15, 2).problem()
    X, f = problem.variables()[0], problem.objective.expr
    expected = square(solve(problem, refine=refine).factor)
    changed = {
        "small": 1e-8 * f,
        "large": 1e8 * f,
        "constant": f + 1e8,
        "hidden constant": f + 1e8 * cp.trace(X),
    }
    result = solve(minimize(changed[kind], *problem.constraints), warm_start=False, refine=refine)
    assert result.status == "optimal"
    assert np.linalg.norm(X.value - expected) < 1e-3


@pytest.mark.parametrize("scale", [1e-8, 1e8])
@pytest.mark.parametrize(
    "name", ["unit_diagonal", "norm", "norm_zero_residual", "nuclear_penalty", "entropy", "max_cut"]
)
def test_scale_with_outer_layers(name, scale):
    problem = MODELS[name](np.random.default_rng(0))
    solve(problem)
    expected = problem.variables()[0].value
    scaled = cp.Problem(
        type(problem.objective)(scale * problem.objective.expr), problem.constraints
    )
    assert solve(scaled, warm_start=False).status == "optimal"
    assert np.abs(scaled.variables()[0].value - expected).max() < 1e-3


@pytest.mark.parametrize("size", [1e-7, 1.0, 1e7])
@pytest.mark.parametrize("bound", [None, 1e4])
def test_the_trace_is_found_at_any_scale(size, bound):
    X, target = psd(), size * hermitian(np.random.default_rng(0))
    constraints = [] if bound is None else [cp.trace(X) <= bound * size]
    result = solve(minimize(cp.sum_squares(X - target), *constraints))
    values, vectors = np.linalg.eigh(target)
    np.testing.assert_allclose(X.value, (vectors * values.clip(0)) @ vectors.T, atol=1e-4 * size)
    assert result.rank == (values > 0).sum()
    assert np.trace(X.value) < 0.91 * result.trace_bound
    assert bound is None or result.trace_bound == bound * size


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    ("n", "objective", "value"),
    [
        (1, lambda X: cp.sum_squares(X - 3), 4),
        (4, lambda X: cp.Constant(7), 7),
        (4, lambda X: 0 * cp.sum_squares(X), 0),
        (4, lambda X: 3 * cp.trace(X), 3),
        (4, lambda X: inner(with_spectrum([-1, -1, -1, 2]), X), -1),
        (4, lambda X: inner(with_spectrum([0, 0, 1, 2]), X), 0),
        (4, lambda X: cp.sum_squares(X - np.eye(4) / 4), 0),
        (4, lambda X: cp.sum_squares(X), 0.25),
        (4, lambda X: cp.sum_squares(X[0, 1:]), 0),
        (4, lambda X: cp.sum_squares(X[0, 0]), 0),
    ],
)
def test_degenerate_objectives(n, objective, value, is_complex, refine):
    X, domain = density(n, is_complex)
    result = solve(minimize(objective(X), *domain), refine=refine)
    assert result.status == "optimal"
    assert result.value == pytest.approx(value, abs=1e-6)
    assert_on_spectrahedron(X.value)


def test_answers_at_zero():
    X, cost = psd(3), with_spectrum([1, 2, 3])
    for constraints in ([], [cp.trace(X) <= 1], [cp.trace(X) == 0]):
        result = solve(minimize(inner(cost, X) + cp.sum_squares(X), *constraints))
        assert result.status == "optimal"
        np.testing.assert_allclose(X.value, 0, atol=1e-9)
    assert constraints[0].dual_value == pytest.approx(-1)
    V = cp.Variable((3, 4))
    assert solve(minimize(cp.sum_squares(V - 1) + 50 * cp.normNuc(V))).value == pytest.approx(12)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("has_trace", [False, True])
def test_log_det_with_condition_1e3(has_trace, is_complex):
    weights = np.logspace(0, -3, 50)
    weights /= weights.sum()
    (X, domain), cost = density(50, is_complex), with_spectrum(1 / weights, is_complex)
    result = solve(minimize(inner(cost, X) - cp.log_det(X), *domain[: 1 + has_trace]))
    assert result.status == "optimal"
    assert 0 <= result.value - (50 - np.log(weights).sum()) + 1e-9 <= result.gap + 2e-9


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("decades", [8, 30])
def test_entropy_with_tiny_eigenvalues(decades, is_complex):
    energies = np.linspace(0, decades * np.log(10), 50)
    X, domain = density(50, is_complex)
    free_energy = inner(with_spectrum(energies, is_complex), X) - cp.von_neumann_entr(X)
    result = solve(minimize(free_energy, *domain))
    assert result.status == "optimal"
    assert result.value == pytest.approx(-logsumexp(-energies), abs=result.gap + 1e-12)
    np.testing.assert_allclose(X.value, with_spectrum(softmax(-energies), is_complex), atol=1e-4)


def test_complex_tr_inv_and_relative_entropy():
    (X, domain), values = density(6, True), np.arange(1.0, 7)
    solve(minimize(cp.tr_inv(X) + inner(with_spectrum(values, True), X), X >> 0))
    np.testing.assert_allclose(X.value, with_spectrum(values**-0.5, True), atol=1e-3)
    state, energy = cp.Constant(with_spectrum(values / 21, True)), with_spectrum(values, True)
    solve(minimize(cp.quantum_rel_entr(X, state) + inner(energy, X), *domain))
    np.testing.assert_allclose(
        X.value, with_spectrum(softmax(np.log(values) - values), True), atol=1e-4
    )
    solve(minimize(cp.quantum_rel_entr(state, X) + 1, *domain))
    np.testing.assert_allclose(X.value, state.value, atol=1e-3)


def test_a_norm_whose_residual_reaches_zero():
    instance = sensing("nosc", 30, 2)
    X = psd(30)
    residual = cvxfw.quad_forms(instance.A, X) - instance.b
    result = solve(minimize(cp.norm(residual), cp.trace(X) == 1))
    assert result.status == "optimal"
    assert result.value == pytest.approx(np.linalg.norm(residual.value), abs=1e-11)
    assert result.value <= result.gap + 1e-12 <= 1e-6


def test_a_start_at_the_edge_of_the_domain_is_not_called_optimal():
    X = psd(2)
    problem = minimize(-cp.log(1 - X[0, 0]) - cp.log(X[0, 0]), cp.trace(X) == 1)
    result = solve(problem, start=[[0, 1], [2e-7, 0]], refine=False)
    assert result.value == pytest.approx(np.log(4), abs=1e-5)


@pytest.mark.parametrize("trace", [1e5, 1e7])
def test_a_large_trace_that_the_objective_ignores_does_not_loosen_the_tolerance(trace):
    X = psd(3)
    result = solve_quietly(minimize(cp.sum_squares(X[0, 0] - np.arange(2)), cp.trace(X) == trace))
    assert result.tolerance < 1e-2
    assert result.value == pytest.approx(0.5, abs=1e-6)


def test_a_steep_objective_does_not_loosen_the_tolerance():
    X = psd(3)
    problem = minimize(cp.exp(200 * X[0, 0]) + cp.sum_squares(X[1:, 1:] - 1), cp.trace(X) == 1)
    assert solve(problem).value == pytest.approx(2, abs=1e-5)


@pytest.mark.parametrize(("dtype", "value"), [("uint8", 4), ("uint64", 4), ("bool", 2)])
def test_a_sparse_parameter_without_a_sign_bit_can_be_negated(dtype, value):
    floor, X = cp.Parameter((2, 2), value=sp.csr_array(np.array([[2, 1], [1, 2]], dtype))), psd(2)
    assert solve(minimize(cp.trace(X), X >> floor)).value == pytest.approx(value)


@pytest.mark.parametrize("dtype", [np.int64, np.int8, np.float32, bool])
@pytest.mark.parametrize("by_atom", [False, True])
def test_other_data_types_and_read_only_data(dtype, by_atom):
    rng, X = np.random.default_rng(0), psd(6)
    A, b = (
        (rng.integers(-20, 20, (40, 6)) * (rng.random((40, 6)) < 0.5)).astype(dtype),
        np.arange(40),
    )
    A.flags.writeable = b.flags.writeable = False
    forms = cvxfw.quad_forms(A, X) if by_atom else cp.diag(A @ X @ A.T)
    value = solve(minimize(cp.sum_squares(forms - b), cp.trace(X) == 1)).value
    exact = cp.sum_squares(cp.diag(A.astype(float) @ X @ A.astype(float).T) - b)
    assert value == pytest.approx(reference(minimize(exact, cp.trace(X) == 1)).value, rel=1e-5)


@pytest.mark.parametrize(
    "constraints",
    [
        lambda X: [cp.trace(X) == -1],
        lambda X: [cp.trace(X) <= -1],
        lambda X: [cp.trace(X) == 1, cp.trace(X) == 2],
        lambda X: [cp.trace(X) == 1, X >> np.eye(5)],
        lambda X: [cp.trace(X) == 1, X[0, 1] - X[1, 0] == 1],
        lambda X: [cp.trace(X) == 1, False],
        lambda X: [cp.trace(X) == 1, X[0, 1] == 0.51],
        lambda X: [cp.trace(X) <= 1, X[0, 0] >= 0.6, X[1, 1] >= 0.4001],
        lambda X: [cp.diag(X) == 1, X[0, 1] == 0.9, X[1, 2] == 0.9, X[0, 2] == -0.9],
        lambda X: [X[0, 0] == -1],
        lambda X: [X[0, 0] == 1, X[0, 0] == 2],
        lambda X: [X[0, 0] <= 1, X[1, 1] <= 1, X[0, 1] >= 2],
        lambda X: [cp.trace(X) <= 1e6, X[0, 0] == 1, X[0, 0] >= 2],
        lambda X: [cp.trace(X) == 1, cp.abs(X) <= -1],
    ],
)
def test_contradictions_are_infeasible(constraints):
    X = psd()
    X.value = np.eye(5)
    problem = minimize(cp.sum_squares(X - 1), *constraints(X))
    result = solve(problem)
    assert (problem.status, problem.value, X.value) == ("infeasible", np.inf, None)
    assert len(result.history) < 200


@pytest.mark.parametrize(
    ("constraints", "corner"),
    [
        (lambda X: [cp.trace(X) == 1, X[0, 1] == 0.499], None),
        (lambda X: [X[0, 0] == 1e-2, X[0, 1] == 1], 100),
    ],
)
def test_barely_feasible_problems_are_solved(constraints, corner):
    X = psd(3)
    assert solve(minimize(X[1, 1], *constraints(X))).status == "optimal"
    assert X.value[1, 1] == pytest.approx(corner or 0.5 - (0.25 - 0.499**2) ** 0.5, rel=1e-4)


def test_a_feasibility_problem():
    X, target = psd(), definite(np.random.default_rng(0))
    problem = minimize(0, X[0] == target[0], cp.diag(X) == np.diag(target))
    result = solve(problem)
    assert not any(constraint.dual_value.any() for constraint in problem.constraints)
    assert (result.status, result.value, result.gap) == ("optimal", 0, 0)
    np.testing.assert_allclose(X.value[0], target[0], atol=1e-6)


@pytest.mark.parametrize(
    ("objective", "constraints", "status"),
    [
        (lambda X: X[0, 1], lambda X: [], "unbounded"),
        (lambda X: -X[1, 1], lambda X: [X[0, 0] == 1], "unbounded"),
        (
            lambda X: cp.sum_squares(X[0, 0] - np.arange(2)) - 1e-9 * X[1, 1],
            lambda X: [],
            "unbounded",
        ),
        (lambda X: -cp.log_det(X), lambda X: [], "user_limit"),
        (lambda X: X[0, 0] - cp.log(X[1, 1]), lambda X: [], "user_limit"),
    ],
)
def test_an_unbounded_problem_is_never_optimal(objective, constraints, status):
    X = psd(3)
    assert solve_quietly(minimize(objective(X), *constraints(X))).status == status


def test_a_norm_in_a_sum_whose_residual_reaches_zero():
    def build():
        rng, X = np.random.default_rng(0), psd(10)
        A = draw(rng, 40, 10)
        residual = cvxfw.quad_forms(A, X) - (A @ draw(rng, 10)) ** 2
        return minimize(cp.norm(residual) + 0.1 * cp.trace(X))

    assert solve(build()).value == pytest.approx(reference(build()).value, rel=1e-5)


def test_an_entropy_of_entries_that_round_to_zero():
    (X, domain), energies = density(6), 20 * np.arange(6.0)
    solve(minimize(inner(np.diag(energies), X) - cp.sum(cp.entr(cp.diag(X))), *domain))
    np.testing.assert_allclose(np.diag(X.value), softmax(-energies), atol=1e-10)


def test_tr_inv_without_a_trace_bound():
    X, costs = psd(20), np.logspace(0, 8, 20)
    result = solve(minimize(inner(with_spectrum(costs), X) + cp.tr_inv(X)))
    assert result.value == pytest.approx(2 * np.sqrt(costs).sum(), rel=1e-6)
