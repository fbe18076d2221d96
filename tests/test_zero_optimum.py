"""Models whose optimum is zero or nearly so, where a relative tolerance says nothing."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.polynomial.polynomial import polyfromroots

from tests.helpers import solve
from tests.models import minimize, psd

DOUBLE_ROOTS = polyfromroots([1, 1, 2, 2])


def low_rank(n):
    factor = np.random.default_rng(0).standard_normal((n, 2))
    return factor @ factor.T


def assert_zero(problem):
    result = solve(problem)
    assert (result.status, problem.value) == ("optimal", pytest.approx(0, abs=1e-8))


@pytest.mark.parametrize("size", [cp.normNuc, cp.sigma_max, lambda e: cp.max(cp.abs(e))])
def test_an_exact_fit_in_a_norm_with_a_kink(size):
    assert_zero(minimize(size(psd(4) - low_rank(4))))


def test_a_product_state_needs_no_noise_to_pass_the_transposition_test():
    rng, noise = np.random.default_rng(0), cp.Variable((6, 6), hermitian=True)
    ket = np.kron(*(rng.standard_normal(n) + 1j * rng.standard_normal(n) for n in (2, 3)))
    state = np.outer(ket, ket.conj()) / np.vdot(ket, ket)
    passes = cp.partial_transpose(state + noise, (2, 3), 1) >> 0
    assert_zero(minimize(cp.real(cp.trace(noise)), noise >> 0, passes))


def test_the_least_value_of_a_square_by_a_sum_of_squares():
    gram, least = psd(3), cp.Variable()
    sums = [sum(gram[i, k - i] for i in range(3) if 0 <= k - i <= 2) for k in range(5)]
    assert_zero(minimize(-least, cp.hstack(sums) + least * np.eye(5)[0] == DOUBLE_ROOTS))


def test_the_least_value_of_a_square_by_moments():
    moments = cp.Variable(5)
    hankel = cp.bmat([[moments[i + j] for j in range(3)] for i in range(3)])
    assert_zero(minimize(DOUBLE_ROOTS @ moments, hankel >> 0, moments[0] == 1))


@pytest.mark.parametrize("noise", [1e-5, 1e-7, 1e-9])
def test_the_nearest_psd_matrix_to_one_that_is_nearly_psd(noise):
    error, X = noise * np.random.default_rng(1).standard_normal((8, 8)), psd(8)
    target = low_rank(8) + error + error.T
    assert solve(minimize(cp.sum_squares(X - target))).status == "optimal"
    values, vectors = np.linalg.eigh(target)
    assert X.value == pytest.approx(vectors * np.maximum(values, 0) @ vectors.T, abs=1e-6)


def test_an_answer_that_is_zero_under_upper_limits():
    """The limit is singular in both blocks, so that Y can have no positive eigenvalue."""
    Y, ket = cp.Variable((2, 2), symmetric=True), np.array([0.65, 0, 0, 0.27])
    assert_zero(cp.Problem(cp.Maximize(cp.trace(Y)), [cp.kron(np.eye(2), Y) << np.outer(ket, ket)]))
