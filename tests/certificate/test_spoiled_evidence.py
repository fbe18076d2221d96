"""Each verdict accepts exact evidence, and rejects it once any part is spoiled."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import cvxfw
from cvxfw.certificate.infeasibility import judge_infeasible
from cvxfw.certificate.optimality import judge_optimal
from cvxfw.certificate.tolerance import Tolerances
from cvxfw.certificate.unboundedness import judge_unbounded
from cvxfw.compiler.program import Compiler
from cvxfw.model.evidence import Candidate, Dual, Farkas, Ray, Spectrum
from cvxfw.model.primal import Primal
from tests.models import minimize, psd

UNITS = [np.ones(3), np.array([1e-4, 1.0, 1e3]), np.full(3, 1e-5)]
pytestmark = pytest.mark.parametrize("units", UNITS, ids=["plain", "uneven", "tiny"])


@pytest.fixture(autouse=True)
def quiet_numpy():
    with np.errstate(all="ignore"):
        yield


def compiled(units, build):
    """`build` sees the matrix in natural units."""
    X = cp.multiply(1 / np.outer(units, units), psd(3))
    return cvxfw.compile(minimize(*build(X)))._program.model


def candidate(model, units, diagonal, multipliers=(), **extra):
    factor = np.diag(units * np.sqrt(diagonal))
    return Candidate(
        Primal(factor), Dual(model.measure(Primal(factor)), np.array(multipliers, float), **extra)
    )


def is_optimal(model, given):
    return judge_optimal(model, given, Tolerances()).proven == "converged"


def with_plain(units, build):
    """A model in X and in a vector u, which `build` sees in natural units."""
    X, u = psd(2), cp.multiply(1 / units, cp.Variable(3))
    return Compiler().compile(minimize(*build(X, u))).model


def test_the_gradient_in_the_plain_variables_must_vanish(units):
    """The optimum is u = 0 with the multipliers 1, 2 and 3. There no gap shows a wrong one."""
    model = with_plain(
        units, lambda X, u: (u @ [1, 2, 3] + X[0, 0] + 5 * X[1, 1], u >= 0, cp.trace(X) == 1)
    )
    point = Primal(np.eye(2, 1), np.zeros(3))
    assert model.trace.is_equality
    for error, expected in ((0, True), (1e-4, False), (-1e-4, False)):
        dual = Dual(model.measure(point), np.array([1, 2 + error, 3]))
        assert is_optimal(model, Candidate(point, dual)) == expected


@pytest.mark.parametrize("has_trace", [False, True])
def test_a_contradiction_must_not_depend_on_the_plain_variables(units, has_trace):
    def is_proof(tilt):
        def build(X, u):
            rows = X[0, 0] + u[0] + u[1] <= -1, -(1 + tilt) * u[0] - u[1] <= 0, u[2] >= 0
            return 0, *rows, *[cp.trace(X) == 1] * has_trace

        return bool(
            judge_infeasible(with_plain(units, build), Farkas(np.array([1.0, 1, 0]))).proven
        )

    assert is_proof(0.0) and not is_proof(1e-9)


def test_under_a_stated_trace_only_the_plain_variables_can_run_off(units):
    model = with_plain(units, lambda X, u: (-cp.sum(u), u <= X[0, 0] + u[0], cp.trace(X) == 1))
    origin = Primal(np.eye(2, 1), np.zeros(3))
    for factor, plain, expected in (
        (0, [1, 1, 0], True),
        (0, [1, 1.001, 0], False),
        (1, [0, 1, 1], False),
    ):
        ray = Ray(origin, Primal(factor * np.eye(2, 1), units * plain))
        assert bool(judge_unbounded(model, ray, Tolerances()).proven) == expected


def test_points_and_multipliers(units):
    """The optimum is diag(1, 2, 0), where the two multipliers are 4 and 2."""

    def build(X):
        return cp.sum_squares(cp.diag(X) - [3, 1, -1]), X[0, 0] == 1, X[1, 1] >= 2

    model = compiled(units, build)
    exact = candidate(model, units, [1, 2, 0], [4, 2])
    assert is_optimal(model, exact)
    for diagonal in ([1.0001, 2, 0], [1, 1.9999, 0], [1, 2.001, 0], [1, 2, 1e-4], [np.nan, 2, 0]):
        spoiled = candidate(model, units, diagonal, [4, 2])
        assert not is_optimal(model, spoiled)
        assert not is_optimal(model, replace(exact, primal=spoiled.primal))
    for multipliers in ([3.999, 2], [4.001, 2], [4, 2.001], [4, -2], [1e15, 2], [np.nan, 2]):
        assert not is_optimal(model, candidate(model, units, [1, 2, 0], multipliers))


def test_a_bound_on_other_weights_is_not_believed(units):
    model = compiled(units, lambda X: (cp.sum_squares(cp.diag(X) - [1, 1, 1]), cp.trace(X) == 1))
    wrong = candidate(model, units, [1, 0, 0])
    boast = Spectrum(np.zeros(model.operator.size), 0.0, np.zeros(3))
    assert not is_optimal(model, replace(wrong, dual=replace(wrong.dual, spectrum=boast)))
    assert is_optimal(model, candidate(model, units, [1 / 3] * 3))
    assert not is_optimal(model, candidate(model, units, [1] * 3))


def test_a_gentle_slope_beyond_any_bound(units):
    def build(slope):
        return lambda X: (cp.sum_squares(X[0, 0] - np.arange(2)) + slope * X[1, 1],)

    for slope, expected in ((1e-12, True), (-1e-12, False)):
        model = compiled(units, build(slope))
        assert is_optimal(model, candidate(model, units, [0.5, 0, 0])) == expected


def test_a_point_outside_the_domain(units):
    model = compiled(units, lambda X: (X[0, 0] - cp.sqrt(X[1, 1]), X[1, 1] <= 1e-30))
    assert not is_optimal(model, candidate(model, units, [0, 0, 0], [1e300]))


def test_a_face_must_be_proven(units):
    for side, expected in ((0, True), (1e-6, False)):
        model = compiled(
            units,
            lambda X, side=side: (X[1, 1] - X[0, 2] + 1 * X[2, 2], X[0, 0] == side, X[2, 2] == 1),
        )
        given = candidate(model, units, [side, 0, 1], [0, -1], exposing=(np.array([1.0, 0]),))
        assert is_optimal(model, given) == expected
        assert not is_optimal(model, replace(given, dual=replace(given.dual, exposing=())))


@pytest.mark.parametrize("has_trace", [False, True])
def test_farkas_combinations(has_trace, units):
    def build(cross):
        def parts(X):
            trace = [cp.trace(X) <= 10] * has_trace
            return 0, X[0, 0] <= 1, X[1, 1] <= 1, X[0, 1] >= cross, *trace

        return compiled(units, parts)

    def is_infeasible(model, multipliers):
        return judge_infeasible(model, Farkas(np.array(multipliers, float))).proven == "infeasible"

    assert is_infeasible(build(1.001), [1, 1, 2])
    for multipliers in (
        [1, 1, 2.001],
        [1, 1, 1.99],
        [-1, -1, -2],
        [0, 0, 0],
        [0, 0, 1],
        [1, np.nan, 2],
    ):
        assert not is_infeasible(build(1.001), multipliers)
    assert not is_infeasible(build(1 + 1e-15), [1, 1, 2])
    assert not is_infeasible(build(0.999), [1, 1, 2.01])


def test_rays(units):
    def is_unbounded(objective, diagonal, direction):
        model = compiled(units, lambda X: (objective(X), X[0, 0] == 1, X[2, 2] <= 3 * X[1, 1]))
        ray = Ray(*(Primal(np.diag(units * np.sqrt(own))) for own in (diagonal, direction)))
        return judge_unbounded(model, ray, Tolerances()).proven == "unbounded"

    def falling(X):
        return X[1, 1] - X[2, 2]

    assert is_unbounded(falling, [1, 0, 0], [0, 1, 3])
    assert not is_unbounded(falling, [0.999, 0, 0], [0, 1, 3])
    for direction in ([1e-12, 1, 3], [0, 1, 3.000001], [0, 1, 1], [0, 1, 0], [0, 0, 0]):
        assert not is_unbounded(falling, [1, 0, 0], direction)
    for bounded in (
        lambda X: falling(X) + 1e-15 * cp.square(X[2, 2]),
        lambda X: falling(X) + cp.huber(X[2, 2], 0.5),
        lambda X: falling(X) + cp.exp(cp.square(1e-9 * X[2, 2])),
        lambda X: -cp.log(X[2, 2]),
    ):
        assert not is_unbounded(bounded, [1, 1, 1], [0, 1, 3])
