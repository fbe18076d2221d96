"""Tiny models in less common spellings, with the values of Clarabel or of a closed form."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from tests.awkward_models import case

_TARGET = np.array([[2.0, 1, 0], [1, -1, 0.5], [0, 0.5, 1]])
_SKEWED = np.array([[1.0, 2, 0], [-1, 1, 0.5], [0, -0.5, 1]])


def _psd(n=3):
    return cp.Variable((n, n), PSD=True)


def _misfit(X):
    return cp.sum_squares(X - _TARGET)


@case("optimal", 2.4465141)
def variance_of_shifted_entries():
    X, t = _psd(), cp.Variable(nonneg=True)
    return cp.Problem(cp.Minimize(_misfit(X) + cp.var(cp.diag(X) - t) + t))


@case("optimal", 4.1713664)
def variance_beside_a_constraint():
    X, t = _psd(), cp.Variable()
    return cp.Problem(cp.Minimize(_misfit(X) + cp.var(X[0] - t) + cp.abs(t)), [t >= X[0, 0]])


@case("unbounded")
def variance_beside_a_ray():
    X, t = _psd(), cp.Variable()
    return cp.Problem(cp.Minimize(_misfit(X) + cp.var(X[0] - t) - t), [t >= X[0, 0]])


@case("optimal", 12.059664)
def loose_box_beside_a_constraint(box=1e9):
    X, t = _psd(), cp.Variable(bounds=[-box, box])
    noise = np.random.default_rng(0).normal(size=(3, 3))
    return cp.Problem(cp.Minimize(cp.sum_squares(X - noise - noise.T) + cp.abs(t)), [t >= X[0, 0]])


@case("optimal", 1.9557510)
def bound_of_1e20_stands_for_infinity(box=1e20):
    X, t = _psd(), cp.Variable()
    return cp.Problem(cp.Minimize(t), [_misfit(X) <= t, t <= box])


@case("optimal", 6.9161695)
def matrix_frac_of_a_plain_matrix():
    X = cp.Variable((3, 3))
    return cp.Problem(
        cp.Minimize(cp.sum_squares(X - _SKEWED) + cp.matrix_frac(np.ones(3), X)), [X >> 0]
    )


@case("optimal", 1.9557510)
def power_of_a_convex_expression_in_a_limit():
    X = _psd()
    return cp.Problem(cp.Minimize(_misfit(X)), [cp.power(cp.sum_squares(X) - 20, 4 / 3) <= 1])


@case("optimal", 1.0, holds=lambda Z: np.allclose(Z, Z.T))
def complex_symmetric_variable():
    Z, X = cp.Variable((2, 2), complex=True, symmetric=True), _psd(2)
    return cp.Problem(
        cp.Minimize(cp.sum_squares(Z - 1j * np.ones((2, 2))) + cp.trace(X)), [cp.trace(X) == 1]
    )


@case("optimal", 0.29547888)
def scalar_power_cone():
    X = _psd()
    return cp.Problem(
        cp.Maximize(X[0, 1]), [cp.trace(X) == 1, cp.PowCone3D(X[0, 0] / 4, X[2, 2], X[0, 1], 0.2)]
    )


@case("optimal", 21.605676)
def complex_second_order_cone():
    X = cp.Variable((3, 3), hermitian=True)
    target = _TARGET + 1j * (_SKEWED - _SKEWED.T)
    return cp.Problem(
        cp.Minimize(cp.sum_squares(X - target)), [X >> 0, cp.SOC(cp.Constant(0.5), X[0])]
    )


@case("optimal", 1.9557510)
def sparse_constant_of_one_entry():
    X = _psd()
    return cp.Problem(
        cp.Minimize(cp.sum_squares(cp.multiply(cp.Constant(sp.csr_array([[1.5]])), X) - _TARGET))
    )


@case("optimal", 1.0)
def root_of_a_concave_expression():
    X = cp.Variable((3, 3), symmetric=True)
    return cp.Problem(cp.Maximize(cp.sqrt(1 - cp.sum_squares(X))), [X >> -np.diag([1.0, 2, 3])])


@case("infeasible")
def negative_bound_on_a_sum_of_squares():
    X = _psd()
    return cp.Problem(cp.Minimize(cp.trace(_TARGET @ X)), [cp.sum_squares(X - np.eye(3)) <= -1])


@case("infeasible")
def lyapunov_of_an_unstable_matrix():
    X = _psd()
    return cp.Problem(cp.Minimize(cp.trace(X)), [_TARGET.T @ X + X @ _TARGET << -np.eye(3)])
