"""Models whose terms cancel, or whose numbers are in SI units. The values are closed forms."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg as la

from tests.helpers import solve, solve_quietly
from tests.models import minimize, psd


def assert_value(problem, exact, rel=1e-5):
    assert solve(problem).value == pytest.approx(exact, rel=rel, abs=0)


@pytest.mark.parametrize(("mean", "spread", "shift"), [(700, 1, 3), (100, 0.1, 0), (1000, 1, 0)])
def test_a_variance_is_read_from_moments_that_nearly_cancel(mean, spread, shift):
    X = psd(2)
    moments = X[0, 0] == 1, X[0, 1] == mean, X[1, 1] == mean**2 + spread**2
    problem = minimize(cp.quad_form(np.array([-mean - shift, 1]), X), *moments)
    assert_value(problem, spread**2 + shift**2)


@pytest.mark.parametrize("offset", [1e3, 5e5, 2e6])
@pytest.mark.parametrize("has_plain_variable", [False, True])
def test_an_offset_of_the_hamiltonian_does_not_hide_the_energy(offset, has_plain_variable):
    X = psd(3)
    energy = cp.trace(np.diag(offset + np.arange(3)) @ X)
    further = cp.square(cp.Variable() - X[0, 1]) if has_plain_variable else 0
    assert_value(minimize(further - X[2, 2], cp.trace(X) == 1, energy <= offset + 1), -0.5)


def test_equations_that_repeat_each_other_in_single_precision_are_accepted():
    X, shares = psd(4), np.array([0.1, 0.2, 0.3, 0.4], np.float32)
    assert abs(shares.astype(float).sum() - 1) > 2e-8
    target = np.diag(shares.astype(float)) + 0.01 * (1 - np.eye(4))
    problem = minimize(cp.sum_squares(X - target) + 1, cp.diag(X) == shares, cp.trace(X) == 1)
    assert_value(problem, 1)


def test_an_inverse_below_a_nearly_singular_matrix():
    X, basis = psd(4), np.linalg.qr(np.random.default_rng(0).standard_normal((4, 4)))[0]
    values = np.geomspace(1, 1e-5, 4)
    assert_value(minimize(cp.tr_inv(X), X << basis * values @ basis.T), (1 / values).sum())


def test_a_distance_between_nearly_equal_unit_vectors():
    X = psd(2)
    distance = X[0, 0] + X[1, 1] - 2 * X[0, 1]
    assert_value(minimize(distance, cp.diag(X) == 1, X[0, 1] == 1 - 1e-6), 2e-6)


def test_a_tiny_bound_is_meant_if_the_objective_feels_it():
    X = psd(2)
    assert_value(minimize(1e15 * X[1, 1], X[0, 0] == 1, X[1, 1] >= 1e-15), 1)


def test_a_tiny_variance_limits_a_covariance():
    X = psd(3)
    assert_value(minimize(-X[0, 1], X[0, 0] <= 1, X[1, 1] <= 1e-14, X[2, 2] == 1), -1e-7)


@pytest.mark.parametrize(("mass", "frequency", "hbar"), [(1e-9, 1e3, 1e-12), (1e-15, 1, 1)])
def test_the_zero_point_energy(mass, frequency, hbar):
    V = psd(2)
    energy = V[1, 1] / (2 * mass) + mass * frequency**2 * V[0, 0] / 2
    uncertainty = V + 0.5j * hbar * np.array([[0, 1], [-1, 0]]) >> 0
    assert_value(minimize(energy, uncertainty), hbar * frequency / 2)


@pytest.mark.parametrize(("drive", "weight"), [(1e-8, 1), (1e-10, 1), (1e-10, 1e20)])
def test_the_gain_of_a_weakly_driven_oscillator(drive, weight):
    A, B, C = np.array([[0, 1], [-1, -0.1]]), np.array([[0], [drive]]), np.array([[1.0, 0]])
    X, gain = cp.Variable((2, 2), symmetric=True), cp.Variable((1, 1))
    bounded_real = cp.bmat([[A.T @ X + X @ A + C.T @ C, X @ B], [B.T @ X, -gain]]) << 0
    exact = weight * drive**2 / (0.1**2 - 0.1**4 / 4)
    assert_value(minimize(weight * gain[0, 0], X >> 0, bounded_real), exact)


def test_a_fast_oscillator_has_a_lyapunov_function():
    A, X = np.array([[0, 1], [-1e12, -2e4]]), cp.Variable((2, 2), symmetric=True)
    assert_value(minimize(cp.trace(X), X >> 0, A.T @ X + X @ A << -np.eye(2)), 2.5e7)


def test_a_triangle_of_atomic_size_obeys_the_triangle_inequality():
    G = psd(3)
    sides = {(0, 1): 1e-10, (1, 2): 1e-10, (0, 2): 2.001e-10}
    given = [G[i, i] + G[j, j] - 2 * G[i, j] == side**2 for (i, j), side in sides.items()]
    assert solve_quietly(minimize(cp.trace(G), *given)).status == "infeasible"


def test_a_penalty_at_rounding_level_changes_nothing():
    X = psd(2)
    assert_value(minimize(cp.sum_squares(X - np.diag([1, -1])) + 1e-20 * cp.trace(X)), 1)


def test_a_mask_may_have_rounding_error_for_its_zeros():
    X, mask = psd(3), np.where(np.eye(3), 1, np.cos(np.pi / 2))
    assert_value(minimize(-cp.sum(X), cp.multiply(mask, X) == np.eye(3)), -9)


@pytest.mark.parametrize("loose", [1e9, 1e20])
def test_a_loose_bound_excuses_no_contradiction(loose):
    X = psd(2)
    problem = minimize(cp.trace(X), X[0, 0] <= loose, X[0, 1] - X[1, 0] == 1e-3)
    assert solve_quietly(problem).status == "infeasible"


def test_a_row_that_may_be_rounding_error_proves_no_contradiction():
    X = psd(2)
    problem = minimize(cp.trace(X), cp.diag(X) == 1, X[0, 1] >= 0.5, 6e-17 * X[0, 1] == 0)
    assert solve_quietly(problem, max_iters=200).status != "infeasible"


@pytest.mark.parametrize("loose", [1e9, 1e20])
def test_a_loose_matrix_bound_hides_no_instability(loose):
    A, X = np.array([[0.01, 1], [-1, 0]]), cp.Variable((2, 2), symmetric=True)
    problem = minimize(cp.trace(X), X >> np.eye(2), X << loose * np.eye(2), A.T @ X + X @ A << 0)
    assert solve_quietly(problem).status == "infeasible"


@pytest.mark.parametrize("loose", [1e9, 1e20])
def test_a_loose_matrix_bound_may_come_first(loose):
    X, target = cp.Variable((3, 3), symmetric=True), la.toeplitz([1.0, 2, 0.5])
    negative = np.minimum(np.linalg.eigvalsh(target), 0)
    problem = minimize(cp.sum_squares(X - target), X << loose * np.eye(3), X >> 0)
    assert_value(problem, negative @ negative)
