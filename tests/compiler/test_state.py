"""A solve sees the data as they are now, and leaves behind what a stock solve would."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from tests.helpers import reference, solve

TARGET = np.array([[2.0, 1, 0], [1, -1, 0.5], [0, 0.5, 1]])


def fitted(build):
    """The misfit of a PSD matrix X, with the further term and constraints that `build` gives."""
    X = cp.Variable((3, 3), PSD=True)
    term, constraints = build(X)
    return cp.Problem(cp.Minimize(cp.sum_squares(X - TARGET) + term), constraints)


def assert_solves_like(problem, twin):
    assert solve(problem, eps=1e-8).status == "optimal"
    assert problem.value == pytest.approx(reference(twin).value, rel=1e-6)
    assert problem.objective.value == pytest.approx(problem.value, rel=1e-6)


def bounded(X, low):
    return cp.sum_squares(cp.Variable(3, bounds=[low, None]) - X[1]), []


#: Two values of some data, and the model that reads them.
DATA = {
    "exponent": ([0.2], [0.8], lambda X, a: (0, [cp.PowCone3D(X[0, 0] / 9, X[2, 2], X[0, 1], a)])),
    "threshold": (0.1, 2.0, lambda X, M: (cp.sum(cp.huber(X, M)), [])),
    "divisor": (0.5, 2.0, lambda X, y: (cp.quad_over_lin(X[0], y), [])),
    "sorted weights": ([1.0, 2], [3.0, 0], lambda X, w: (cp.dotsort(X[0], w), [])),
    "counts": ([1.0, 0, 2], [0.0, 3, 1], lambda X, y: (cp.sum(cp.kl_div(y, cp.diag(X))), [])),
    "floor": (0.0, 0.5, lambda X, c: (cp.sum_squares(cp.maximum(X, c)), [])),
    "bounds": ([1.0, 0, 1], [0.0, 2, 3], bounded),
}


@pytest.mark.parametrize("name", DATA)
def test_a_new_value_of_a_parameter_is_seen(name):
    *values, build = DATA[name]
    data = cp.Parameter(np.shape(values[0]), nonneg=True, value=values[0])
    problem = fitted(lambda X: build(X, data))
    for value in map(np.array, values):
        data.value = value
        assert_solves_like(problem, fitted(lambda X, value=value: build(X, value)))


@pytest.mark.parametrize("is_parameter", [False, True])
def test_bounds_may_change_in_place_and_become_infinite(is_parameter):
    low = np.zeros(3)
    given = cp.Parameter(3, value=low) if is_parameter else low
    problem = fitted(lambda X: bounded(X, given))
    for new in ([0, 0, 0], [2, 2, 2], [-np.inf, 1, -np.inf], [-np.inf] * 3, [3, 0, 0]):
        (given.value if is_parameter else low)[:] = new
        assert_solves_like(problem, fitted(lambda X, new=new: bounded(X, np.array(new, float))))


KEYS = {
    "columns": lambda X, key: cp.sum(X[:, key]),
    "constant": lambda X, key: cp.Constant(TARGET)[key, 0] @ X[key, 0],
    "rewritten": lambda X, key: cp.sum_squares(cp.abs(X[0] - 1)[key] + 1) / 50,
    "loop": lambda X, key: cp.sum(cp.diag(X)[key]),
}


@pytest.mark.parametrize("name", KEYS)
@pytest.mark.parametrize("container", [list, np.array])
def test_a_key_counts_as_it_was_when_it_was_used(name, container):
    def build(X, used):
        key, terms = container([0, 0]), []
        for k in range(18 if name == "loop" else 3):
            key[:] = [k % 3, k * k % 2]
            terms.append(KEYS[name](X, used(key)))
        return sum(terms) / len(terms), [terms[1] <= 0.5]

    twin = fitted(lambda X: build(X, container))
    problem = fitted(lambda X: build(X, lambda key: key))
    assert solve(problem, eps=1e-8).value == pytest.approx(reference(twin).value, rel=1e-6)


FIXED = {
    "cost": lambda X, t: (3 * t, []),
    "level": lambda X, t: (t, [X >> t * np.eye(3)]),
    "limit": lambda X, t: (0, [cp.sum_squares(X) <= t]),
    "square": lambda X, t: (cp.square(t - 2), []),
    "kink": lambda X, t: (cp.abs(t - 2), []),
    "nested": lambda X, t: (cp.exp(cp.square(t)), []),
}


@pytest.mark.parametrize("name", FIXED)
def test_the_equality_that_fixes_a_variable_has_its_dual(name):
    t = cp.Variable()
    fixed = 2 * t == cp.Parameter(value=1.5)
    problem = fitted(lambda X: FIXED[name](X, t))
    problem = cp.Problem(problem.objective, [fixed, *problem.constraints])
    reference(problem)
    expected = fixed.dual_value
    solve(problem, eps=1e-8)
    assert fixed.dual_value == pytest.approx(expected, rel=1e-3)


@pytest.mark.filterwarnings("ignore:Reading from a sparse")
@pytest.mark.parametrize(
    "attributes",
    [
        {"diag": True},
        {"diag": True, "nonneg": True},
        {"sparsity": ([0, 2, 1], [1, 2, 1])},
        {"sparsity": ([0, 2, 1], [1, 2, 1]), "bounds": [-0.1, 0.1]},
        {"symmetric": True},
        {"hermitian": True},
        {"nonneg": True, "bounds": [0.2, 0.9]},
    ],
)
def test_a_value_has_the_type_that_a_stock_solve_gives(attributes):
    V = cp.Variable((3, 3), **attributes)
    problem = fitted(lambda X: (cp.sum_squares(V + X), []))
    reference(problem)
    expected = V.value
    solve(problem, eps=1e-8)
    assert (type(V.value), V.value.dtype) == (type(expected), expected.dtype)
    assert abs(sp.csr_array(V.value - expected)).max() < 1e-3
