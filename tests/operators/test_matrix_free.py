"""`quad_forms` of a `LinearOperator`, against conic solvers on the same rows as an array."""

import pickle
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import cvxfw
from benchmarks.diffraction import CodedDiffraction
from cvxfw.pipeline.run import Run
from tests.helpers import reference, solve, solve_short
from tests.models import draw


def picky(matrix):
    """It takes only vectors of its own type, overwrites them, and reuses its result's memory."""

    def product(table):
        out = np.empty(len(table), matrix.dtype)

        def times(vector):
            assert vector.ndim == 1 and vector.dtype == matrix.dtype
            np.matmul(table, vector, out=out)
            vector[:] = np.nan
            return out

        return times

    return LinearOperator(
        matrix.shape, product(matrix), product(matrix.conj().T), dtype=matrix.dtype
    )


def _trace(X):
    return cp.real(cp.trace(X)) if X.is_complex() else cp.trace(X)


MODELS = {
    "free": lambda f, X, b: (cp.sum_squares(f(X) - b), []),
    "unit trace": lambda f, X, b: (cp.sum(cp.huber(f(X) - b)), [_trace(X) == 1]),
    "penalty": lambda f, X, b: (cp.sum_squares(f(X) - b) + 5 * _trace(X), []),
    "poisson": lambda f, X, b: (cp.sum(f(X)) - np.abs(b) @ cp.log(f(X) + 0.1), []),
    "absolute": lambda f, X, b: (cp.norm1(f(X) - b), []),
    "equalities": lambda f, X, b: (_trace(X), [f(X)[:12] == np.abs(b[:12])]),
    "ball": lambda f, X, b: (_trace(X), [cp.norm(f(X) - b) <= 0.3 * np.linalg.norm(b)]),
    "expression": lambda f, X, b: (cp.sum_squares(f(X + X.T / 2 - np.eye(X.shape[0])) - b), []),
}


@pytest.mark.parametrize("rows_are_complex", [False, True])
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_the_optimum_is_that_of_scs_on_the_array(name, is_complex, rows_are_complex):
    rng, n = np.random.default_rng(0), 10
    A = draw(rng, 70, n, complex=rows_are_complex)
    b = np.abs(A.conj() @ draw(rng, n, complex=is_complex)) ** 2 / n + 0.05 * draw(rng, 70)

    def problem(rows):
        X = cp.Variable((n, n), hermitian=is_complex, symmetric=not is_complex)
        loss, constraints = MODELS[name](lambda M: cvxfw.quad_forms(rows, M), X, b)
        return cp.Problem(cp.Minimize(loss), [X >> 0, *constraints])

    ours = problem(picky(A))
    assert solve(ours).status == "optimal"
    assert ours.value == pytest.approx(reference(problem(A), cp.SCS, eps=1e-9).value, rel=1e-5)
    assert ours.value == pytest.approx(ours.objective.value, rel=1e-7)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("partner", [picky, np.asarray])
def test_two_sides_of_a_rectangular_matrix(is_complex, partner):
    """Blind deconvolution has this form."""
    rng = np.random.default_rng(1)
    A, B = (draw(rng, 60, n, complex=is_complex) for n in (9, 5))
    b = A[:, 0].conj() * B[:, 1] + 0.1 * draw(rng, 60)

    def problem(left, right):
        M = cp.Variable((9, 5), complex=is_complex)
        return cp.Problem(
            cp.Minimize(cp.sum_squares(cvxfw.quad_forms(left, M, right) - b) + cp.normNuc(M))
        )

    ours = problem(picky(A), partner(B))
    assert solve(ours).status == "optimal"
    assert ours.value == pytest.approx(reference(problem(A, B)).value, rel=1e-5)
    assert ours.value == pytest.approx(ours.objective.value, rel=1e-7)


def test_a_conic_solver_and_pickle_take_it():
    rng, X = np.random.default_rng(2), cp.Variable((4, 4), hermitian=True)
    rows = aslinearoperator(draw(rng, 30, 4, complex=True))
    misfit = cp.sum_squares(cvxfw.quad_forms(rows, X) - rng.uniform(size=30))
    problem = cp.Problem(cp.Minimize(misfit), [X >> 0])
    assert cvxfw.cross_check(problem).agrees
    assert solve(pickle.loads(pickle.dumps(problem))).value == pytest.approx(problem.value)


@pytest.mark.parametrize("has_trace", [False, True])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore:A dense matrix of this size")
def test_coded_diffraction_takes_few_products_and_little_memory(seed, has_trace):
    image = np.random.default_rng(seed).uniform(size=(128, 128)).cumsum(axis=0) / 64
    instance = CodedDiffraction(image, masks=8, seed=seed)
    tracemalloc.start()
    result = solve(instance.problem(has_trace))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (result.status, result.rank) == ("optimal", 1)
    np.testing.assert_allclose(np.abs(result.factor[:, 0]), image.ravel(), atol=1e-6)
    # A start from the plain gradient takes up to three times as many.
    assert instance.products < 250
    assert peak < 1e8


def test_a_large_dual_is_left_out_with_a_remark():
    instance = CodedDiffraction(np.ones((48, 48)), masks=6, seed=0)
    X = cp.Variable((48**2, 48**2), hermitian=True)
    misfit = cp.sum_squares(cvxfw.quad_forms(instance.operator, X) - instance.intensities)
    problem = cp.Problem(cp.Minimize(misfit), [X >> 0, _trace(X) == 0.5 * 48**2])
    result = solve_short(problem, max_iters=2)
    assert "dual stays None" in result.message
    assert problem.constraints[0].dual_value is None
    assert instance.products < 48**2


F = np.fft.fft(np.eye(8))


@pytest.mark.parametrize(
    ("matvec", "rmatvec", "dtype", "words"),
    [
        (np.fft.fft, np.fft.ifft, complex, "Multiply rmatvec by 8"),
        (F.dot, F.T.dot, complex, "conjugate transpose"),
        (lambda x: F @ x.conj(), F.conj().T.dot, complex, "must be linear"),
        (lambda x: F @ x + 1, F.conj().T.dot, complex, "must be linear"),
        (lambda x: F @ x.astype(np.complex64), F.conj().T.dot, complex, "single precision"),
        (F.dot, None, complex, "has no rmatvec"),
        (F.dot, F.conj().T.dot, float, "dtype=complex"),
        (lambda x: x * np.nan, F.dot, complex, "NaN"),
    ],
)
def test_a_faulty_operator_is_refused_at_once(matvec, rmatvec, dtype, words):
    with pytest.raises(ValueError, match=words):
        cvxfw.quad_forms(LinearOperator((8, 8), matvec, rmatvec, dtype=dtype), cp.Variable((8, 8)))


def test_few_products_follow_the_time_limit(monkeypatch):
    """The clock counts products. A dense gradient or dual would take 800."""
    instance = CodedDiffraction(np.ones((20, 20)), masks=6, seed=0)
    instance.intensities *= np.random.default_rng(0).uniform(0.5, 1.5, 2400)
    monkeypatch.setattr(Run, "elapsed", lambda _: instance.products)
    assert solve_short(instance.problem(), time_limit=150).stop_reason == "time_limit"
    assert instance.products < 400


def test_a_weak_column_gets_its_own_units():
    A = draw(np.random.default_rng(0), 50, 6) * [1e-4, 1, 1, 1, 1, 1]
    X = cp.Variable((6, 6), PSD=True)
    ours, dense = (
        solve(cp.Problem(cp.Maximize(cp.trace(X)), [cvxfw.quad_forms(rows, X) <= 1]))
        for rows in (picky(A), A)
    )
    assert ours.status == dense.status == "optimal"
    assert ours.value == pytest.approx(dense.value, rel=1e-5)


@pytest.mark.parametrize("kind", [picky, np.asarray])
@pytest.mark.parametrize("scale", [3e-7, 1e-10])
def test_a_short_row_is_no_rounding_error_although_its_square_is_tiny(kind, scale):
    A, X = draw(np.random.default_rng(0), 4, 4), cp.Variable((4, 4), PSD=True)

    def problem(rows, array):
        limits = cvxfw.quad_forms(rows, X) <= (array**2).sum(axis=1)
        return cp.Problem(cp.Maximize(cp.trace(X)), [limits, cp.trace(X) <= 100])

    scaled = A * np.array([scale, 1, 1, 1])[:, None]
    found = solve(problem(kind(scaled), scaled))
    assert found.value == pytest.approx(reference(problem(A, A)).value, rel=1e-5)
