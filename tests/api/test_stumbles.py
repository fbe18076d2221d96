"""Small things that people trip on."""

import pickle
from importlib.metadata import version

import autograd.numpy as anp
import cvxpy as cp
import numpy as np
import pytest

import cvxfw
from tests import composite_models
from tests.helpers import solve, solve_short
from tests.models import MODELS, minimize, psd


def projection():
    X = psd(3)
    return X, minimize(cp.sum_squares(X - np.diag([1.0, 0.5, 0.2])), cp.trace(X) == 1)


@pytest.mark.parametrize("name", ["rank", "max_rank", "block_rank"])
def test_no_rank_is_needed(name):
    with pytest.raises((TypeError, ValueError), match="No rank is needed"):
        solve(projection()[1], **{name: 2})


def test_a_matrix_as_the_start_warns_and_is_squared():
    X, problem = projection()
    with (
        pytest.warns(UserWarning, match="inaccurate"),
        pytest.warns(UserWarning, match="X.value = X0"),
    ):
        solve(problem, start=np.diag([3.0, 2.0, 1.0]), max_iters=1)
    np.testing.assert_allclose(X.value, np.diag([9, 4, 1]) / 14, atol=1e-14)


@pytest.mark.parametrize("start", [np.eye(3), np.tri(3), np.ones((3, 2))])
def test_a_factor_as_the_start_does_not(start):
    assert solve_short(projection()[1], start=start, max_iters=1).rank == np.linalg.matrix_rank(
        start
    )


@pytest.mark.parametrize(
    ("atom", "data"),
    [
        (cvxfw.quad_forms, np.eye(2)),
        (cvxfw.pauli_expectations, ["X"]),
        (cvxfw.product_measurement, [np.eye(2)[None]]),
    ],
)
def test_swapped_arguments(atom, data):
    with pytest.raises(TypeError, match="data first"):
        atom(psd(2), data)


@pytest.mark.parametrize(
    "fun",
    [
        lambda X: -np.linalg.slogdet(X)[1],
        lambda X: np.linalg.eigvalsh(X).sum() ** 2,
        lambda X: float(anp.sum(X * X)),
    ],
)
def test_plain_numpy_in_minimize_names_autograd(fun):
    with pytest.raises(TypeError, match=r"autograd\.numpy"):
        cvxfw.minimize(fun, 3)


def test_a_fault_in_fun_itself_is_not_blamed_on_autograd():
    with pytest.raises(ValueError, match="broadcast"):
        cvxfw.minimize(lambda X: anp.sum(X - np.ones(4)), 3)


def test_the_version():
    assert cvxfw.__version__ == version("cvxfw")


ONE_MATRIX = {
    name: own for name, own in MODELS.items() if name.startswith(("nuclear", "least", "shift"))
}
ONE_MATRIX |= {name: composite_models.MODELS[name] for name in ("robust_pca", "shor", "lyapunov")}


@pytest.mark.parametrize("name", ONE_MATRIX)
def test_the_dense_answer(name):
    result = solve(ONE_MATRIX[name](np.random.default_rng(0)))
    (variable,) = result.factors
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(result)).matrix, variable.value, atol=1e-12
    )


def test_the_dense_answer_of_a_negative_matrix_and_of_none():
    X = cp.Variable((2, 2), NSD=True)
    np.testing.assert_allclose(
        solve(minimize(cp.sum_squares(X + np.eye(2)))).matrix, -np.eye(2), atol=1e-6
    )
    assert solve(minimize(0, cp.trace(X) == 1)).matrix is None
    with pytest.raises(ValueError, match="no one matrix"):
        _ = solve(minimize(cp.sum_squares(X - psd(2) + 1))).matrix


def test_one_row_is_singular():
    X, problem = projection()
    text = str(cvxfw.explain(cp.Problem(problem.objective, [*problem.constraints, X[0, 1] == 0.1])))
    assert "1 affine row on 1 entry" in text
