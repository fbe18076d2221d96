"""Models whose data hold tiny entries and rounding error. Clarabel gave the values."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg as la

from tests.awkward_models import case


def _psd(n):
    return cp.Variable((n, n), PSD=True)


def _lags(n):
    return la.toeplitz(np.arange(n, dtype=float))


@case("optimal", 6)
def fixed_matrix_with_a_tiny_entry():
    X, tiny = _psd(3), 1e-8
    return cp.Problem(
        cp.Minimize(cp.trace(X)), [np.array([[2, 1, tiny], [1, 2, tiny], [tiny, tiny, 2]]) == X]
    )


@case("optimal", 0.17120288)
def correlation_with_a_fixed_row():
    X, given = _psd(12), np.exp(-((_lags(12) / 1.5) ** 2.5))
    return cp.Problem(cp.Minimize(cp.norm(X - given, "fro")), [cp.diag(X) == 1, X[-1] == given[-1]])


@case("optimal", 0.79668498)
def zero_that_was_computed():
    root, X = np.random.default_rng(0).standard_normal((4, 3)), _psd(4)
    null = np.linalg.svd(root)[0][:, -1]
    return cp.Problem(
        cp.Minimize(cp.trace(X)), [null @ X @ null == -1e-16, X[0, 1] == root[0] @ root[1]]
    )


@case("optimal", 1.1755209)
def selection_matrix_with_rounding():
    rng, R = np.random.default_rng(1), _psd(6)
    pick = np.eye(6)[[0, 1, 3, 5]] + 1e-15 * rng.random((4, 6))
    samples = rng.standard_normal((4, 20))
    misfit = cp.norm(pick @ R @ pick.T - samples @ samples.T / 20, "fro")
    return cp.Problem(cp.Minimize(misfit + 0.1 * cp.trace(R)), [R[:-1, :-1] == R[1:, 1:]])


@case("optimal", 205.98395)
def constraint_that_always_holds():
    rng, X = np.random.default_rng(3), _psd(8)
    Q = np.linalg.qr(rng.standard_normal((8, 8)))[0]
    P, root = Q[:, :5] @ Q[:, :5].T, rng.standard_normal((8, 3))
    return cp.Problem(
        cp.Minimize(cp.sum_squares(P @ X @ P - root @ root.T) + 0.01 * cp.trace(X)),
        [P @ X @ P @ Q[:, -1] == 0],
    )


@case("optimal", 3.2537003)
def capacity_without_symmetric_attribute():
    H, S = np.random.default_rng(2).standard_normal((2, 3)), cp.Variable((3, 3))
    capacity = cp.log_det(np.eye(2) + H @ S @ H.T)
    return cp.Problem(cp.Maximize(capacity), [S >> 0, cp.trace(S) <= 3, S << 2 * np.eye(3)])


@case("optimal", 5.3191163)
def soft_maximum_of_squares():
    rng, X = np.random.default_rng(0), _psd(30)
    U, (rows, cols) = rng.standard_normal((30, 2)), rng.integers(30, size=(2, 200))
    seen = (U[rows] * U[cols]).sum(axis=1) + 0.1 * rng.standard_normal(200)
    return cp.Problem(
        cp.Minimize(cp.log_sum_exp(cp.square(X[rows, cols] - seen))), [cp.trace(X) <= 40]
    )


@case("optimal", 1)
def nearest_psd_with_a_tiny_entry():
    X, tiny = _psd(3), 1e-8
    return cp.Problem(
        cp.Minimize(cp.sum_squares(X - np.array([[1, 2, tiny], [2, 1, tiny], [tiny, tiny, 1]])))
    )


@case("optimal", 0.1532714)
def nearest_psd_to_a_gaussian_kernel():
    points = pytest.importorskip("sklearn.datasets").load_iris().data[::3]
    kernel = np.exp(-((points[:, None] - points) ** 2).sum(axis=2)) - 0.1 * np.eye(50)
    return cp.Problem(cp.Minimize(cp.sum_squares(_psd(50) - kernel)))


@case("optimal", 26.163265)
def knockoffs_for_an_autoregression():
    s = cp.Variable(30)
    return cp.Problem(
        cp.Maximize(cp.sum(s)), [2 * 0.4 ** _lags(30) - cp.diag(s) == _psd(30), s >= 0, s <= 1]
    )


@case("optimal", 0.15359115)
def distances_under_the_matrix_one_norm():
    rng, n = np.random.default_rng(0), 20
    points, G = rng.random((n, 2)), _psd(n)
    D = ((points[:, None] - points) ** 2).sum(axis=2) * (1 + 0.05 * rng.standard_normal((n, n)))
    known = np.triu(rng.random((n, n)) < 0.6, 1)
    squares = cp.reshape(cp.diag(G), (n, 1), order="F") @ np.ones((1, n))
    misfit = cp.multiply(known + known.T, squares + squares.T - 2 * G - (D + D.T) / 2)
    return cp.Problem(cp.Minimize(cp.norm(misfit, 1) + 0.01 * cp.trace(G)))
