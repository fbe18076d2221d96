"""Models whose optimum lies far away, or hangs on a tiny share of their constants."""

import cvxpy as cp
import numpy as np
import pytest

from tests.helpers import reference, solve, solve_quietly
from tests.models import hermitian, minimize, psd


def assert_right_or_short(problem, truth):
    result = solve_quietly(problem, max_iters=40)
    assert result.status not in ("infeasible", "unbounded")
    assert result.status != "optimal" or problem.value == pytest.approx(truth, rel=1e-5)


@pytest.mark.parametrize("slope", [1e-6, 1e-7, 1e-8])
def test_a_faint_slope_is_followed_to_a_far_bound(slope):
    y = cp.Variable(2)
    difference = y[0] - y[1]
    cone = cp.bmat([[1, difference], [difference, 1]]) >> 0
    problem = minimize(-difference - slope * cp.sum(y), cone, cp.sum(y) <= 1 / slope)
    assert solve(problem).status == "optimal"
    assert problem.value == pytest.approx(-2, rel=1e-5)


@pytest.mark.parametrize(("seed", "share"), [(1, 1e-8), (2, 1e-7), (3, 1e-8)])
def test_a_matrix_that_nearly_repeats_another_is_not_ignored(seed, share):
    """X and S are complementary, so that both sides have the value ⟨C, X⟩."""
    rng = np.random.default_rng(seed)
    matrices = np.array([hermitian(rng, 4) for _ in range(6)])
    basis = np.linalg.qr(rng.standard_normal((4, 4)))[0]
    X, S = basis[:, :2] @ basis[:, :2].T, basis[:, 2:] @ basis[:, 2:].T
    C = S + np.tensordot(rng.standard_normal(6), matrices, 1)
    matrices[-1] = matrices[0] + share * matrices[-1]
    y = cp.Variable(6)
    cone = C - sum(y[k] * matrix for k, matrix in enumerate(matrices)) >> 0
    assert_right_or_short(minimize(-np.tensordot(matrices, X) @ y, cone), -np.sum(C * X))


def test_a_faint_slope_in_a_rotated_direction_is_not_called_flat():
    X, along, across = psd(2), np.array([0.6, 0.8]), np.array([0.8, -0.6])
    cost = across @ X @ across - 1e-8 * (along @ X @ along)
    assert_right_or_short(minimize(cost, across @ X @ across >= 1, cp.trace(X) <= 1 + 5e7), 0.5)


@pytest.mark.parametrize("offset", [1e2, 1e3, 3e3])
@pytest.mark.parametrize(
    "function",
    [
        lambda x, offset: cp.norm(x - offset),
        lambda x, offset: cp.sum_squares(x - offset),
        lambda x, offset: -cp.sum(cp.log(x + offset)),
    ],
    ids=["norm", "squares", "logarithms"],
)
def test_a_ball_with_a_far_centre_still_binds(function, offset):
    """Each function is convex and symmetric, so the other two entries are equal at the optimum."""
    X, level = psd(3), function(cp.Constant([1.5, 0.75, 0.75]), offset).value
    problem = minimize(-X[0, 0], cp.trace(X) == 3, function(cp.diag(X), offset) <= level)
    assert solve(problem).status == "optimal"
    assert problem.value == pytest.approx(-1.5, rel=1e-5)


def test_a_value_far_below_that_of_the_start_keeps_its_digits():
    """The minimum-variance beamformer, with two interferers 90 dB above the noise."""
    signal, *others = np.exp(1j * np.pi * np.outer(np.sin([0.1, 0.5, -0.7]), np.arange(16)))
    R = np.eye(16) + 1e9 * sum(np.outer(own, own.conj()) for own in others)
    X = cp.Variable((16, 16), hermitian=True)
    problem = minimize(cp.real(cp.trace(R @ X)), X >> 0, cp.real(signal.conj() @ X @ signal) >= 1)
    assert solve(problem).status == "optimal"
    assert problem.value == pytest.approx(
        1 / np.vdot(signal, np.linalg.solve(R, signal)).real, 1e-5
    )


@pytest.mark.parametrize(("n", "scale", "seed"), [(4, 3, 3), (4, 10, 1), (4, 30, 1), (6, 30, 3)])
def test_rounding_error_along_a_flat_direction_is_no_slope(n, scale, seed):
    """Xing's metric learning on centred samples, which do not see the matrix of ones."""
    samples = scale * np.random.default_rng(seed).standard_normal((40, n))
    samples[:, 0] += 2 * scale * (np.arange(40) % 2)
    samples -= samples.mean(axis=1, keepdims=True)

    def build(points, level):
        M, alike, unlike = psd(points.shape[1]), points[2:] - points[:-2], np.diff(points, axis=0)
        spread = cp.sum(cp.sqrt(cp.diag(unlike @ M @ unlike.T)))
        return minimize(cp.trace(alike.T @ alike @ M), spread >= level)

    seen = np.linalg.svd(np.ones((1, n)))[2][1:].T
    problem, truth = build(samples, 1), reference(build(samples @ seen / scale, 39)).value / 39**2
    assert solve(problem).status == "optimal"
    assert problem.value == pytest.approx(truth, rel=1e-5)
