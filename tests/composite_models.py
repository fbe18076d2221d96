"""Models with several variables, kinks or further cones. Each takes a random generator."""

import cvxpy as cp
import numpy as np

import cvxfw
from tests.models import draw, hermitian, minimize, psd

MODELS = {}


def model(function):
    MODELS[function.__name__] = function
    return function


def state(rng, n, is_complex=False, rank=None):
    root = draw(rng, n, rank or n, complex=is_complex)
    return root @ root.conj().T / np.vdot(root, root).real


def real(expression):
    return cp.real(expression) if expression.is_complex() else expression


def on_a_state(term, is_complex=False):
    """The term beside a misfit, over the matrices of unit trace."""

    def build(rng):
        X = cp.Variable((4, 4), **{"hermitian" if is_complex else "symmetric": True})
        C, target = draw(rng, 4, 4, complex=is_complex) / 3, hermitian(rng, 4, is_complex) / 3
        return minimize(term(X, C) + cp.sum_squares(X - target), X >> 0, cp.trace(X) == 1)

    return build


def constrained(constraint, is_complex=False):
    """A constraint that I / 4 keeps, against a misfit that pulls away from it."""

    def build(rng):
        X = cp.Variable((4, 4), **{"hermitian" if is_complex else "symmetric": True})
        misfit = cp.sum_squares(X - 2 * state(rng, 4, is_complex, 1))
        return minimize(misfit, X >> 0, cp.trace(X) == 1, constraint(X, X - np.eye(4) / 4))

    return build


KINKS = {
    "abs": lambda X, C: cp.sum(cp.multiply(np.abs(C), cp.abs(X - C))),
    "norm1": lambda X, C: cp.norm1(X - C) / 5,
    "norm_inf": lambda X, C: cp.norm_inf(cp.vec(X - C, order="C")),
    "lambda_max": lambda X, C: cp.lambda_max(X + C + C.conj().T),
    "lambda_min": lambda X, C: -cp.lambda_min(X),
    "lambda_sum_largest": lambda X, C: cp.lambda_sum_largest(X, 2),
    "sigma_max": lambda X, C: cp.sigma_max(X[:3] - C[:3]),
    "nuclear": lambda X, C: cp.normNuc(X[:3] - C[:3]) / 3,
    "squared_norm1": lambda X, C: cp.norm1(X - C) ** 2 / 20,
}
REAL_KINKS = {
    "pos": lambda X, C: cp.sum(cp.pos(X - C)),
    "neg": lambda X, C: cp.sum(cp.neg(X - C)),
    "maximum": lambda X, C: cp.sum(cp.maximum(X, C @ X)),
    "maximum_of_three": lambda X, C: cp.sum(cp.maximum(X, C @ X, 0.1)),
    "maximum_of_squares": lambda X, C: cp.maximum(cp.sum_squares(X[0]), cp.sum_squares(X[1])),
    "minimum": lambda X, C: -cp.sum(cp.minimum(X, C)),
    "max": lambda X, C: cp.max(X - C),
    "max_by_column": lambda X, C: cp.sum(cp.max(X - C, axis=0)),
    "min_by_row": lambda X, C: -cp.sum(cp.min(X - C, axis=1)),
    "matrix_norms": lambda X, C: (cp.norm(X - C, 1) + cp.norm(X - C, "inf")) / 4,
    "norm_inf_by_row": lambda X, C: cp.sum(cp.norm(X - C, "inf", axis=1)) / 2,
    "tv": lambda X, C: cp.tv(X[0]) / 4 + cp.tv(X) / 9,
    "sum_largest": lambda X, C: cp.sum_largest(X - C, 3) / 2,
    "sum_smallest": lambda X, C: -cp.sum_smallest(X - C, 3) / 2,
    "dotsort": lambda X, C: cp.dotsort(X[0], np.array([1.0, 0.5])),
    "cummax": lambda X, C: cp.sum(cp.cummax(X[0] - C[0])),
    "p_norm": lambda X, C: cp.pnorm(X[0] - C[0], 3),
    "norm_of_kinks": lambda X, C: cp.norm(cp.abs(X[0]) + cp.pos(X[1] - 0.1)),
    "exp_of_max": lambda X, C: cp.exp(cp.max(X - C)),
    "log_of_min": lambda X, C: -cp.log(cp.min(cp.diag(X))),
    "shifted_abs": lambda X, C: cp.sum_squares(cp.abs(X) + 0.1),
}
BOUNDS = {
    "ball": lambda X, D: cp.norm(D, "fro") <= 0.3,
    "moving_ball": lambda X, D: 2 * cp.norm(D[0]) <= real(X[1, 1]),
    "budget": lambda X, D: cp.norm1(D) <= 0.8,
    "moving_modulus": lambda X, D: cp.abs(D[0]) <= real(X[1, 1]) / 3,
    "cube": lambda X, D: cp.norm_inf(cp.vec(D, order="C")) <= 0.1,
    "squares": lambda X, D: cp.sum_squares(D) <= 0.1,
    "ceiling": lambda X, D: X << 0.4 * np.eye(4),
    "lambda_max": lambda X, D: cp.lambda_max(X) <= 0.4,
    "sigma_max": lambda X, D: cp.sigma_max(D[:2]) <= 0.15,
    "trace_distance": lambda X, D: cp.normNuc(D) <= 0.5,
    "partial_transpose": lambda X, D: cp.partial_transpose(X, [2, 2], 1) >> 0.1 * np.eye(4),
}
REAL_BOUNDS = {
    "columns": lambda X, D: cp.norm(D, axis=0) <= np.array([0.1, 0.2, 0.3, 0.1]),
    "second_order": lambda X, D: cp.SOC(cp.diag(X)[:3] / 2, D[:, :3]),
    "weighted_budget": lambda X, D: cp.sum(cp.abs(D[0])) + 2 * cp.norm1(D[1]) <= X[2, 2],
    "sum_of_norms": lambda X, D: cp.sum(cp.norm(D, axis=1)) <= 0.5,
    "max": lambda X, D: cp.max(D) <= 0.05,
    "min": lambda X, D: cp.min(cp.diag(X)) >= 0.2,
    "hinges": lambda X, D: cp.sum(cp.pos(D)) <= 0.2,
    "huber": lambda X, D: cp.sum(cp.huber(D, 0.05)) <= 0.03,
    "log_det": lambda X, D: cp.log_det(X) >= -6.5,
    "tr_inv": lambda X, D: cp.tr_inv(X) <= 25,
    "likelihood": lambda X, D: cp.sum(cp.log(cp.diag(X))) >= -5.6,
    "log_sum_exp": lambda X, D: cp.log_sum_exp(10 * D) <= 3,
    "exponentials": lambda X, D: cp.exp(5 * cp.diag(D)) <= 1 + X[0],
    "squares_by_entry": lambda X, D: cp.square(D[0]) <= X[1, 1] / 30,
    "root": lambda X, D: cp.sqrt(cp.diag(X)) >= 0.45,
    "cubes": lambda X, D: cp.sum((X[0] + 0.01) ** 3) <= 0.02,
    "ratio": lambda X, D: cp.quad_over_lin(D[0], X[1, 1]) <= 0.03,
    "exponential_cone": lambda X, D: cp.ExpCone(5 * cp.diag(D)[:2], np.ones(2), 1 + X[0, 2:]),
    "power_cone": lambda X, D: cp.PowCone3D(cp.diag(X)[:2], cp.diag(X)[2:], 3 * X[0, 1:3], 0.25),
    "smooth_and_kink": lambda X, D: cp.sum_squares(D) + cp.norm1(D[0]) <= 0.2,
}
MODELS |= {f"kink_{name}": on_a_state(term) for name, term in (KINKS | REAL_KINKS).items()}
MODELS |= {f"kink_{name}_complex": on_a_state(term, True) for name, term in KINKS.items()}
MODELS |= {f"bound_{name}": constrained(own) for name, own in (BOUNDS | REAL_BOUNDS).items()}
MODELS |= {f"bound_{name}_complex": constrained(own, True) for name, own in BOUNDS.items()}


@model
def offset_and_gains(rng):
    A, X, offset = draw(rng, 40, 5), psd(5), cp.Variable()
    gains, B = cp.Variable(3, nonneg=True), draw(rng, 40, 3)
    bounded = cp.Variable((2, 2), bounds=[-0.1, 0.2])
    misfit = cvxfw.quad_forms(A, X) + offset + B @ gains - draw(rng, 40)
    return minimize(
        cp.sum_squares(misfit) + cp.sum_squares(bounded - X[:2, :2] - 1), cp.trace(X) == 1
    )


@model
def plain_matrices_with_structure(rng):
    X, H = psd(3), cp.Variable((3, 3), hermitian=True)
    D, V, K = cp.Variable((3, 3), diag=True), cp.Variable((3, 3), complex=True), cp.Variable((3, 3))
    targets = draw(rng, 3, 3, 3, complex=True)
    misfits = [X + H - targets[0], X + D - targets[1].real, V - X - targets[2], H, D, V, K - 1]
    return minimize(sum(map(cp.sum_squares, misfits)), K == K.T, K[0, 1] <= X[0, 1])


@model
def robust_pca(rng):
    M = np.outer(draw(rng, 7), draw(rng, 5)) + 5 * (rng.random((7, 5)) < 0.1) + draw(rng, 7, 5) / 9
    L, S = cp.Variable((7, 5)), cp.Variable((7, 5))
    return minimize(cp.normNuc(L) + 0.4 * cp.norm1(S), L + S == M)


@model
def chain_of_definitions(rng):
    X, u, v = (
        psd(
            4,
        ),
        cp.Variable(4),
        cp.Variable(4, nonneg=True),
    )
    constraints = [2 * u == X @ draw(rng, 4) + v, v - cp.diag(X) == draw(rng, 4) / 9]
    return minimize(cp.sum_squares(u - 1) + cp.sum_squares(X), *constraints)


@model
def complex_definition(rng):
    X, S = cp.Variable((3, 3), hermitian=True), cp.Variable((3, 3), hermitian=True)
    return minimize(cp.sum_squares(S) + cp.trace(X), X >> 0, S + X - hermitian(rng, 3, True) == 0)


@model
def shor(rng):
    X, x = cp.Variable((4, 4), symmetric=True), cp.Variable((4, 1))
    cost = cp.trace(hermitian(rng, 4) @ X) + cp.sum(draw(rng, 1, 4) @ x)
    return minimize(cost, cp.bmat([[X, x], [x.T, np.ones((1, 1))]]) >> 0, cp.diag(X) <= 1)


@model
def shor_with_a_vector(rng):
    X, x = cp.Variable((4, 4)), cp.Variable(4)
    column = cp.reshape(x, (4, 1), order="F")
    cost = cp.trace(draw(rng, 4, 4) @ X) + draw(rng, 4) @ x
    return minimize(
        cost, cp.bmat([[np.eye(1), column.T], [column, X]]) >> 0, X == X.T, cp.diag(X) == 1
    )


@model
def fidelity(rng):
    V = cp.Variable((3, 3), complex=True)
    block = cp.bmat([[state(rng, 3, True), V], [V.H, state(rng, 3, True)]])
    return cp.Problem(cp.Maximize(cp.real(cp.trace(V))), [block >> 0])


@model
def block_that_is_not_symmetric(rng):
    X, x, y = psd(2), cp.Variable((2, 1)), cp.Variable((1, 2))
    misfit = cp.sum_squares(x - 2) + cp.sum_squares(y + draw(rng, 1, 2)) + cp.sum_squares(X)
    return minimize(misfit, cp.bmat([[X, x], [y, np.eye(1)]]) >> 0)


@model
def discrimination(rng):
    effects = [cp.Variable((3, 3), hermitian=True) for _ in range(3)]
    success = sum(cp.real(cp.trace(state(rng, 3, True) @ M)) for M in effects)
    return cp.Problem(cp.Maximize(success), [*(M >> 0 for M in effects), sum(effects) == np.eye(3)])


@model
def real_and_hermitian_under_a_joint_trace(rng):
    blocks = [psd(2), cp.Variable((3, 3), hermitian=True), cp.Variable((4, 4), symmetric=True)]
    misfit = sum(cp.sum_squares(X - hermitian(rng, X.shape[0], X.is_complex()) / 3) for X in blocks)
    return minimize(misfit, blocks[1] >> 0, blocks[2] >> 0, sum(map(cp.trace, blocks)) == 1)


@model
def batch(rng):
    X, targets = cp.Variable((3, 2, 2), PSD=True), draw(rng, 3, 2, 2)
    return minimize(cp.sum_squares(X - targets), cp.sum(X, axis=0) == np.eye(2))


@model
def measured_blocks(rng):
    X, Y, povm = psd(4), psd(3), np.array([state(rng, 2) for _ in range(3)])
    first = cvxfw.product_measurement([povm, povm], X) - rng.random(9)
    second = cvxfw.quad_forms(draw(rng, 12, 3), Y) - rng.random(12)
    misfit = cp.sum_squares(first) + cp.sum_squares(second) + cp.sum_squares(X)
    return minimize(misfit, cp.trace(X) + 2 * cp.trace(Y) <= 1)


@model
def lmi_in_a_vector(rng):
    x = cp.Variable(3)
    pencil = np.eye(4) + sum(x[k] * hermitian(rng, 4) for k in range(3))
    return minimize(draw(rng, 3) @ x + cp.sum_squares(x) / 9, pencil >> 0)


@model
def lyapunov(rng):
    P, A = cp.Variable((3, 3), symmetric=True), draw(rng, 3, 3) - 3 * np.eye(3)
    return minimize(cp.trace(P), P >> 0.01 * np.eye(3), A.T @ P + P @ A << -np.eye(3))


@model
def free_skew_part(rng):
    X = cp.Variable((3, 3))
    return minimize(cp.sum_squares(X - draw(rng, 3, 3)), X >> 0)


@model
def nuclear_norm_above_a_floor(rng):
    X = cp.Variable((3, 3), symmetric=True)
    misfit = cp.sum_squares(X - 2 * hermitian(rng, 3))
    return minimize(misfit, X >> -0.2 * np.eye(3), cp.normNuc(X) <= 1)


@model
def two_nuclear_norms(rng):
    U, V = cp.Variable((3, 4)), cp.Variable((4, 2))
    misfit = cp.sum_squares(U - draw(rng, 3, 4)) + cp.sum_squares(V - draw(rng, 4, 2))
    return minimize(misfit + cp.normNuc(U), cp.normNuc(V) <= 1)


@model
def graphical_lasso(rng):
    X = psd(5)
    return minimize(cp.trace(5 * state(rng, 5) @ X) - cp.log_det(X) + 0.1 * cp.norm1(X))


@model
def design_weights(rng):
    w, A = cp.Variable(8, nonneg=True), draw(rng, 8, 3)
    return minimize(-cp.log_det(A.T @ cp.diag(w) @ A), cp.sum(w) == 1)


@model
def slack_variables(rng):
    X, slack, A = psd(4), cp.Variable(20, nonneg=True), draw(rng, 20, 4)
    margins = cp.multiply(np.sign(draw(rng, 20)), cvxfw.quad_forms(A, X) - 2)
    return minimize(
        rng.uniform(0.5, 1, 20) @ slack + cp.sum_squares(X), 2 * margins >= 1 - 3 * slack
    )


@model
def slack_on_both_sides(rng):
    X, T, C = psd(4), cp.Variable((4, 4)), hermitian(rng, 4)
    gain = -cp.sum(T) / 9 - cp.sum_squares(X - np.eye(4))
    return cp.Problem(cp.Maximize(gain), [X - C <= T, -2 * T <= X - C])


@model
def outliers(rng):
    L, S, M = cp.Variable((5, 4)), cp.Variable((5, 4)), draw(rng, 5, 4) ** 3
    return minimize(cp.sum_squares(M - L - 2 * S) / 2 + cp.normNuc(L) + 0.8 * cp.norm1(S))


@model
def outliers_under_a_norm(rng):
    L, S, M = psd(4), cp.Variable((4, 4)), draw(rng, 4, 4) ** 3
    return minimize(cp.norm(L + S - M, "fro") ** 2 + cp.trace(L) + 0.8 * cp.sum(cp.abs(S)))


@model
def cones_on_constants(rng):
    X = psd(2)
    cone = cp.SOC(cp.diag(X), cp.Constant(draw(rng, 3, 2)))
    return minimize(cp.sum_squares(X), cone, cp.Constant(np.eye(2)) >> 0)


@model
def sensor_network(rng):
    """Its value is small beside its terms, and is all in the kinks."""
    Z, sensors, anchors = psd(7), rng.random((5, 2)), rng.random((3, 2))
    errors = [
        (v := np.r_[anchor, -np.eye(5)[k]]) @ Z @ v
        - np.sum((anchor - sensor) ** 2) * rng.normal(1, 0.05)
        for k, sensor in enumerate(sensors)
        for anchor in anchors
    ]
    return minimize(sum(map(cp.abs, errors)), Z[:2, :2] == np.eye(2))


@model
def real_and_imaginary_pairs(rng):
    """As Qiskit Experiments writes a conditional fit."""
    constraints, misfit, total = [], 0, 0
    for _ in range(2):
        R, J, target = cp.Variable((3, 3)), cp.Variable((3, 3)), draw(rng, 3, 3, complex=True)
        constraints += [R == R.T, J == -J.T, cp.bmat([[R, -J], [J, R]]) >> 0]
        misfit += cp.sum_squares(R - target.real) + cp.sum_squares(J - target.imag)
        total += cp.trace(R)
    return minimize(misfit, total == 1, *constraints)
