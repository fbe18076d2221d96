"""Models that tempt a solver to a false status or a stall, each with its right answer."""

from functools import reduce

import cvxpy as cp
import numpy as np
import pytest

CASES = {}


def case(status, value=None, holds=None):
    """The right status and value, by Clarabel in good units or by hand, and a check on X."""

    def register(build):
        CASES[build.__name__] = build, status, value, holds
        return build

    return register


def _data(name):
    return getattr(pytest.importorskip("sklearn.datasets"), f"load_{name}")()


def _psd(n=2):
    return cp.Variable((n, n), PSD=True)


def _cancer4():
    """Four raw columns, with variances from 7e-6 to 1e5."""
    return _data("breast_cancer").data[:, [0, 3, 9, 19]]


def _noisy_correlation(data):
    noise = np.random.default_rng(1).normal(0, 0.2, (data.shape[1],) * 2)
    return np.corrcoef(data.T) + (noise + noise.T) / 2


_S = 0.5**0.5
_BASES = [np.array([[_S, _S], [_S, -_S]]), np.array([[_S, 1j * _S], [_S, -1j * _S]]), np.eye(2)]
_PAULIS = [np.eye(2), np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])]


def _state(n, rank, seed=0):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(n, rank)) + 1j * rng.normal(size=(n, rank))
    return root @ root.conj().T / np.linalg.norm(root) ** 2


def _products(factors, count):
    words = np.ndindex(*[len(factors)] * count)
    return np.array([reduce(np.kron, [factors[k] for k in word]) for word in words], complex)


def _effects(qubits):
    kets = _products(_BASES, qubits).reshape(-1, 2**qubits)
    return np.einsum("ki,kj->kij", kets, kets.conj())


def _expected(operators, rho):
    return np.einsum("kij,ji->k", operators, rho).real


def _measured(operators, rho):
    return cp.real(operators.reshape(len(operators), -1) @ cp.vec(rho, order="F"))


def _density(n):
    rho = cp.Variable((n, n), hermitian=True)
    return rho, [rho >> 0, cp.trace(rho) == 1]


# Tempting verdicts


@case("optimal", 1.3376488)
def large_weighted_trace():
    X, W = _psd(3), np.diag([1.0, 2, 3])
    target = np.array([[2, 1, 0], [1, 1, 0.5], [0, 0.5, 0]])
    constraints = [cp.trace(1e6 * W @ X) == 3e6, X[0, 0] == X[1, 1]]
    return cp.Problem(cp.Minimize(cp.sum_squares(X - target)), constraints)


@case("infeasible")
def small_contradiction_beside_a_large_entry():
    X = _psd()
    return cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 0] == 1e8, X[1, 1] >= 2, X[1, 1] <= 1])


@case("optimal", 0.3132617)
def tiny_lower_limit():
    X = _psd()
    return cp.Problem(cp.Minimize(cp.logistic(-X[0, 0])), [X[0, 0] <= 1, X[1, 1] >= 1e-12])


@case("optimal", 0)
def stiff_term_with_constraint():
    X = _psd()
    loss = cp.square(1e5 * (X[0, 0] - 1)) + cp.square(X[1, 1] - 1)
    return cp.Problem(cp.Minimize(loss), [X[0, 1] == 0])


@case("optimal", 10000001)
def feasible_beyond_reach():
    X = _psd()
    return cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 0] == 1, X[1, 1] == 1e7 * X[0, 0]])


@case("infeasible")
def infeasible_with_a_ray():
    X = _psd()
    return cp.Problem(cp.Minimize(-X[0, 0]), [X[1, 1] == -1])


@case("optimal", 0)
def hermitian_only_to_rounding():
    rng, X = np.random.default_rng(0), cp.Variable((3, 3), hermitian=True)
    U = np.linalg.qr(rng.standard_normal((3, 3)) + 1j * rng.standard_normal((3, 3)))[0]
    A = U @ np.diag([1.0, 2.0, 3.0]) @ U.conj().T
    return cp.Problem(cp.Minimize(cp.sum_squares(X - np.eye(3))), [X >> 0, cp.trace(A @ X) == 6])


@case("optimal", 5.23644)
def box_around_a_raw_covariance():
    C = np.cov(_cancer4().T)
    sd, X = np.sqrt(np.diag(C)), _psd(4)
    return cp.Problem(
        cp.Minimize(cp.quad_form(1 / sd, X)), [cp.abs(X - C) <= 0.05 * np.outer(sd, sd)]
    )


@case("infeasible")
def raw_covariance_that_is_indefinite():
    C = np.cov(_cancer4().T)
    C[2, 3] = C[3, 2] = 3 * np.sqrt(C[2, 2] * C[3, 3])
    return cp.Problem(cp.Minimize(0), [_psd(4) == C])


@case(
    "optimal",
    1.223166e8,
    lambda X: np.allclose(np.diag(X), _cancer4().var(0, ddof=1), rtol=1e-4, atol=0),
)
def fixed_raw_variances():
    data = _cancer4()
    sd, X = data.std(0, ddof=1), _psd(4)
    target = _noisy_correlation(data) * np.outer(sd, sd)
    return cp.Problem(cp.Minimize(cp.sum_squares(X - target)), [cp.diag(X) == sd**2])


@case("optimal", 13.4847)
def singular_optimum_of_matrix_frac():
    rng, X = np.random.default_rng(4), _psd(5)
    a, S = rng.standard_normal(5), np.cov(rng.standard_normal((5, 12)))
    return cp.Problem(cp.Minimize(cp.tr_inv(X + S) + cp.matrix_frac(a, X)), [cp.trace(X) == 1])


# Edges of a domain


@case("optimal", -275)
def sqrt_without_a_trace():
    X, A = _psd(3), np.array([[1, 2, 2], [0, 1, -1]])
    return cp.Problem(cp.Minimize(cp.trace(X) / 100 - cp.sum(cp.sqrt(cp.diag(A @ X @ A.T)))))


@case("unbounded")
def unbounded_log_det():
    X, a = _psd(), np.array([0, 2])
    return cp.Problem(cp.Minimize(1e4 * cp.trace(X) - 1e4 * (a @ X @ a) - cp.log_det(X)))


# Data in their own units


@case("optimal", 0.5593031)
def wine_relative_fit():
    data = _data("wine").data
    sd, X = data.std(0, ddof=1), _psd(13)
    misfit = cp.multiply(1 / np.outer(sd, sd), X) - _noisy_correlation(data)
    return cp.Problem(cp.Minimize(cp.sum_squares(misfit)), [cp.diag(X) == sd**2])


@case("optimal", 14.617472)
def wine_precision_with_zeros():
    data, S = _data("wine").data, _psd(13)
    i, j = np.nonzero(np.triu(np.abs(np.corrcoef(data.T)) < 0.3, 1))
    return cp.Problem(cp.Minimize(-cp.log_det(S) + cp.trace(np.cov(data.T) @ S)), [S[i, j] == 0])


@case("optimal", -8.049775)
def cancer_precision():
    S = _psd(4)
    return cp.Problem(cp.Minimize(-cp.log_det(S) + cp.trace(np.cov(_cancer4().T) @ S)))


@case("optimal", 14797.229)
def cancer_weighted_correlation():
    data, X = _data("breast_cancer").data, _psd(30)
    weights = np.sqrt(np.outer(data.std(0), data.std(0)))
    return cp.Problem(
        cp.Minimize(cp.sum_squares(cp.multiply(weights, X - _noisy_correlation(data)))),
        [cp.diag(X) == 1],
    )


@case("optimal", 339.8775)
def cancer_margin_metric():
    data, labels, M = _cancer4(), _data("breast_cancer").target, _psd(4)
    i, j = np.random.default_rng(0).permutation(len(data))[:400].reshape(2, -1)
    steps, same = data[i] - data[j], labels[i] == labels[j]
    distances = cp.sum(cp.multiply(steps @ M, steps), axis=1)
    return cp.Problem(cp.Minimize(cp.sum(distances[same])), [distances[~same][:40] >= 1])


# No strictly feasible point


@case("optimal", 0)
def no_strictly_feasible_point():
    X = _psd()
    return cp.Problem(cp.Minimize(-X[0, 1]), [X[0, 0] == 0, cp.trace(X) == 1])


@case("optimal", 7.804423)
def bisection(n=30, seed=0):
    edges = np.triu(np.random.default_rng(seed).random((n, n)) < 4 / n, 1)
    A, X = 1.0 * (edges | edges.T), _psd(n)
    laplacian = np.diag(A.sum(0)) - A
    return cp.Problem(cp.Minimize(cp.trace(laplacian @ X) / 4), [cp.diag(X) == 1, cp.sum(X) == 0])


@case("optimal", 0.61731709)
def fidelity_with_a_pure_state(rank=1):
    Z = cp.Variable((8, 8), hermitian=True)
    constraints = [Z >> 0, Z[:4, :4] == _state(4, rank), Z[4:, 4:] == _state(4, 4, seed=1)]
    return cp.Problem(cp.Maximize(cp.real(cp.trace(Z[:4, 4:]))), constraints)


@case("optimal", 0)
def entropy_of_a_determined_state():
    paulis = _products(_PAULIS, 4)[1:][np.random.default_rng(0).choice(255, 100, replace=False)]
    rho, constraints = _density(16)
    constraints.append(_measured(paulis, rho) == _expected(paulis, _state(16, 1)))
    return cp.Problem(cp.Maximize(cp.von_neumann_entr(rho)), constraints)


@case("optimal", 0)
def relative_entropy_to_a_singular_state():
    rho, constraints = _density(4)
    return cp.Problem(cp.Minimize(cp.quantum_rel_entr(rho, _state(4, 2))), constraints)


# Rays and flat optima


@case("unbounded")
def unbounded_with_equalities():
    rng, X = np.random.default_rng(0), _psd(10)
    C, *rows = (M + M.T for M in rng.standard_normal((6, 10, 10)))
    rows = [A - np.trace(A) / 10 * np.eye(10) for A in rows]
    C += (1 - np.trace(C) / 10) * np.eye(10)
    return cp.Problem(cp.Maximize(cp.trace(C @ X)), [cp.trace(A @ X) == 1 for A in rows])


@case("unbounded")
def unbounded_nuclear_norm():
    X, C, A = cp.Variable((2, 2)), np.array([[2, 1], [0, -2]]), np.array([[1, 3], [3, 3]])
    fit = cp.square(cp.sum(cp.multiply(-A, X)) - 1)
    return cp.Problem(cp.Minimize(cp.normNuc(X) + cp.sum(cp.multiply(C, X)) + fit))


@case("optimal", 0)
def singular_cost():
    B = np.random.default_rng(2).standard_normal((5, 3))
    return cp.Problem(cp.Minimize(cp.trace((B @ B.T) @ _psd(5))))


@case("optimal", 0)
def value_of_zero():
    X = _psd()
    return cp.Problem(cp.Minimize(cp.square(cp.pos(1 - X[0, 0]))), [X[1, 1] == 1e-16])
