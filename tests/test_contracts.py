"""Agreement with CVXPY, autograd, threadpoolctl and the other libraries that we use."""

import contextlib
import importlib.metadata
import io
import itertools
import re
import warnings

import autograd.numpy as anp
import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxfw
from cvxfw.pipeline.run import Run
from tests.child import in_child
from tests.helpers import solve_quietly

METHOD = "spectral_afw"
C = np.array([[1.0, -2, 0.5], [-2, 0.3, 1], [0.5, 1, -1]])


def _agrees_with_clarabel(objective, constraints):
    ours, stock = (cp.Problem(cp.Minimize(objective), constraints) for _ in range(2))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stock.solve(solver="CLARABEL")
    ours.solve(method=METHOD, warm_start=False)
    found = (ours.status, ours.value, stock.solution.opt_val)
    assert ours.status == "optimal" and np.isclose(*found[1:], rtol=1e-4, atol=1e-6), found


def _complex(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def test_first_power_under_a_loss():
    """x ** 1 is affine to CVXPY, but has no affine rule here."""
    X = cp.Variable((3, 3), PSD=True)
    _agrees_with_clarabel(cp.sum_squares(cp.diag(X) ** 1 - [0.7, 0.1, 0.4]), [cp.trace(X) == 1])


def test_falsy_attribute_is_off():
    """nonneg=np.False_ or 0, as from (data >= 0).all(), must not add X >= 0."""
    X = cp.Variable((3, 3), PSD=True, nonneg=(C >= 0).all())
    _agrees_with_clarabel(cp.sum_squares(X - C), [cp.trace(X) == 1])


def test_even_exact_power_has_no_hidden_constraint():
    """With approx=False, CVXPY's canonicaliser adds x >= 0 only for p that is not even."""
    X = cp.Variable((3, 3), PSD=True)
    _agrees_with_clarabel(cp.sum(cp.power(X - C, 6, approx=False)), [cp.trace(X) == 1])


def test_dyadic_power_has_no_hidden_constraint():
    """For p = 4/3, 8/5 or 8/3 the stock solve minimises |x|^p, whatever .domain says."""
    X = cp.Variable((3, 3), PSD=True)
    _agrees_with_clarabel(cp.sum(cp.power(X - C, 4 / 3)), [cp.trace(X) == 1])


def test_cache_does_not_alias_a_parameters_old_array():
    """Writing into an array that the Parameter no longer holds must not change the answer."""
    rng = np.random.default_rng(0)
    buffer, b = rng.standard_normal((5000, 5)), rng.random(5000)
    X, A = cp.Variable((5, 5), PSD=True), cp.Parameter((5000, 5), value=buffer)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cp.diag(A @ X @ A.T) - b)), [cp.trace(X) == 1])
    first = problem.solve(method=METHOD)
    A.value = buffer.copy()
    buffer *= 3
    second = problem.solve(method=METHOD)
    assert np.isclose(first, second), (first, second)


def test_atom_of_a_constant_is_not_cached():
    """Data held by reference are read again, also where the atom's operand is a constant."""
    X, A = cp.Variable((3, 3), PSD=True), np.eye(3)
    level = cp.sum(cvxfw.quad_forms(A, np.eye(3)))
    problem = cp.Problem(cp.Minimize(cp.trace(C @ X)), [cp.trace(X) == level])
    problem.solve(method=METHOD)
    A *= 2
    problem.solve(method=METHOD)
    assert np.isclose(np.trace(X.value), level.value), (np.trace(X.value), level.value)


def test_loop_tells_a_boolean_key_from_an_integer_key():
    """[True, True] and [1, 1] hash alike."""
    X = cp.Variable((2, 2), PSD=True)
    keys = [[True, True], [1, 1]] * 10
    loss = sum(cp.sum_squares(cp.diag(X)[key] - np.array([0.9, 0.1])) for key in keys)
    X.value = np.diag([0.8, 0.2])
    assert np.isclose(cvxfw.compile(cp.Problem(cp.Minimize(loss))).value(X.value), loss.value)


def test_bounds_on_a_hermitian_variable():
    X = cp.Variable((2, 2), hermitian=True, bounds=[0, 1])
    target = np.array([[0.5, 0.2 + 0.3j], [0.2 - 0.3j, 0.5]])
    with pytest.raises(cvxfw.UnsupportedProblemError, match="bounds"):
        _agrees_with_clarabel(cp.sum_squares(X - target), [X >> 0, cp.trace(X) == 1])


def test_complex_dense_product_survives_single_precision():
    """A look for a missing direction passes float32 weights."""
    rng = np.random.default_rng(0)
    A, B, Y = _complex(rng, 72, 12), _complex(rng, 12, 12), _complex(rng, 12, 3)
    target = A @ (Y @ Y.conj().T / np.linalg.norm(Y) ** 2) @ B + _complex(rng, 72, 12)
    X = cp.Variable((12, 12), hermitian=True)
    loss = cp.sum_squares(A @ X @ B - target)
    problem = cp.Problem(cp.Minimize(loss), [X >> 0, cp.trace(X) == 1])
    problem.solve(method=METHOD)
    assert problem.status == "optimal"


def test_log_and_views_print_on_a_cp1252_stream():
    """A redirected stdout on Windows is cp1252, which has no sign for 'at most'."""
    X = cp.Variable((3, 3), PSD=True, name="ρ")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - C)))
    with contextlib.redirect_stdout(stream := io.TextIOWrapper(io.BytesIO(), encoding="cp1252")):
        bounded = cp.Problem(problem.objective, [cp.trace(X) <= 1])
        bounded.solve(method=METHOD, verbose=True)
        cvxfw.explain(bounded)
        problem.solve(method=METHOD)
        print(problem.solver_stats.extra_stats, flush=True)
    assert b"\\u03c1 is real symmetric" in stream.buffer.getvalue()


def test_partial_optimize_is_refused_with_a_reason():
    from cvxpy.transforms.partial_optimize import partial_optimize

    X, t = cp.Variable((3, 3), PSD=True), cp.Variable()
    inner = partial_optimize(cp.Problem(cp.Minimize(cp.square(t)), [t >= X[0, 0]]), [t])
    assert not cvxfw.explain(cp.Problem(cp.Minimize(inner), [cp.trace(X) == 1])).accepted


def test_nan_in_a_dense_partner_of_sparse_rows():
    """A(I) skips the entries of B where a sparse A stores nothing."""
    X, B = cp.Variable((3, 3), PSD=True), C.copy()
    B[0, 1] = np.nan
    loss = cp.sum_squares(cvxfw.quad_forms(sp.eye_array(3), X, B) - 1)
    assert "NaN" in cvxfw.explain(cp.Problem(cp.Minimize(loss), [cp.trace(X) == 1])).reason


def test_xarray_rows_need_no_dask():
    """An xarray.DataArray has __dask_graph__ even in memory, and it then returns None."""
    in_child(
        """
        import cvxfw
        import sys, numpy as np
        sys.modules["dask"] = None
        class Labelled:
            shape, ndim, dtype = (2, 2), 2, np.dtype(float)
            def __array__(self, dtype=None, copy=None):
                return np.eye(2)
            def __dask_graph__(self):
                return None
        X = cp.Variable((2, 2), PSD=True)
        loss = cp.sum_squares(cvxfw.quad_forms(Labelled(), X))
        cp.Problem(cp.Minimize(loss), [cp.trace(X) == 1]).solve(method="spectral_afw")
    """,
        threads=1,
    )


@pytest.mark.extras
def test_value_of_dask_rows_with_sparse_blocks():
    import dask.array as da

    rows = da.from_array(C, chunks=(2, 3)).map_blocks(sp.csr_array)
    value = cvxfw.quad_forms(rows, np.eye(3)).value
    assert value.dtype == float and np.allclose(value, (C * C).sum(axis=1)), value.dtype


def test_overlapping_solves_restore_blas():
    """The last solve to end runs in another thread than the first to begin."""
    in_child("""
        before, began, may_end = blas(), threading.Event(), threading.Event()
        other = threading.Thread(target=solve, args=[lambda _: [began.set(), may_end.wait()]])
        solve(lambda _: began.is_set() or [other.start(), began.wait()])
        may_end.set(), other.join()
        assert blas() == before, (before, blas())
    """)


def test_threads_leave_the_warning_filters_alone():
    """warnings.catch_warnings is not safe among threads."""
    in_child(
        """
        import cvxfw
        import warnings, autograd.numpy as anp
        before, began, may_end = list(warnings.filters), threading.Event(), threading.Event()
        def second(X):
            began.set(), may_end.wait()
            return anp.sum(X * X)
        other = threading.Thread(target=cvxfw.minimize, args=[second, 2])
        def first(X):
            began.is_set() or [other.start(), began.wait()]
            return anp.sum(X * X)
        cvxfw.minimize(first, 2)
        may_end.set(), other.join()
        assert warnings.filters == before, warnings.filters[0]
    """,
        threads=1,
    )


def test_declared_threadpoolctl_finds_numpys_blas():
    """Before 3.5, threadpoolctl does not know the libscipy_openblas of NumPy 2's wheels."""
    (line,) = [r for r in importlib.metadata.requires("cvxfw") if r.startswith("threadpoolctl")]
    assert tuple(map(int, re.findall(r"\d+", line))) >= (3, 5), line


@pytest.mark.parametrize("has_constraints", [False, True])
@pytest.mark.parametrize("allowed", [0, 2, 5, 12, 25, 60])
def test_the_clock_is_read_in_every_phase(allowed, has_constraints, monkeypatch):
    """The clock counts eigendecompositions, of which an evaluation takes one."""
    calls, eigh = [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda a: calls.append(len(a) >= 70) or eigh(a))
    monkeypatch.setattr(Run, "elapsed", lambda _: sum(calls))
    A = np.random.default_rng(0).standard_normal((70, 70))
    X, S = cp.Variable((70, 70), PSD=True), A @ A.T / 70
    constraints = [X[0, 1:] == 0] * has_constraints
    problem = cp.Problem(cp.Minimize(cp.trace(S @ X) - cp.log_det(X)), constraints)
    solve_quietly(problem, time_limit=allowed + 0.5, eps=0)
    assert allowed < sum(calls) <= allowed + 12


@pytest.mark.parametrize("allowed", [0, 3, 10, 25, 60])
@pytest.mark.parametrize("has_equalities", [False, True])
def test_the_time_may_run_out_anywhere_in_the_interior_point_method(
    allowed, has_equalities, monkeypatch
):
    """Each reading of the clock takes a second."""
    clock = itertools.count()
    monkeypatch.setattr(Run, "elapsed", lambda _: next(clock))
    rng, X = np.random.default_rng(0), cp.Variable((12, 12), PSD=True)
    sums = cp.sum(X, axis=1) == 1 if has_equalities else cp.sum(X) <= 12
    cost = cp.trace(rng.standard_normal((12, 12)) @ X)
    problem = cp.Problem(cp.Minimize(cost), [X >= 0, sums, cp.trace(X) == 3])
    result = solve_quietly(problem, time_limit=allowed + 0.5)
    assert (result.status, result.stop_reason) == ("user_limit", "time_limit")
    assert np.linalg.eigvalsh(X.value)[0] > -1e-12 and "time_limit" in str(result)
    # A step reads the clock at least five times.
    assert sum(record.step == "path" for record in result.refinement) <= allowed / 5


def test_large_bounds_are_refused_before_allocating():
    """bounds on a huge variable must give the size refusal, as nonneg does, not MemoryError."""
    in_child(
        """
        import cvxfw
        import resource
        resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)
        X = cp.Variable((100_000, 100_000), PSD=True, bounds=[0, 1])
        assert "too large" in cvxfw.explain(cp.Problem(cp.Minimize(X[0, 1]))).reason
    """,
        threads=1,
    )


def test_neutral_cvxpy_keywords_are_accepted():
    """Wrappers forward CVXPY's own keywords, mostly with values that ask for nothing."""
    X = cp.Variable((3, 3), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [cp.trace(X) == 1])
    neutral = dict(gp=False, qcp=False, requires_grad=False, enforce_dpp=False, ignore_dpp=True)
    problem.solve(method=METHOD, canon_backend=None, solver_verbose=False, **neutral)
    assert problem.status == "optimal"
    with pytest.raises(ValueError, match="gp=True"):
        problem.solve(method=METHOD, gp=True)


def test_wrong_autograd_gradient_is_named():
    """autograd's cholesky is wrong for complex X."""
    T = _complex(np.random.default_rng(0), 4, 4)

    def fun(X):
        root = anp.real(anp.diag(anp.linalg.cholesky(X + np.eye(4))))
        return anp.real(anp.trace((T + T.conj().T) / 2 @ X)) - 2 * anp.sum(anp.log(root))

    with pytest.warns(UserWarning, match="The gradient seems wrong"):
        assert "gradient seems wrong" in cvxfw.minimize(fun, 4, hermitian=True).message


def test_names_in_a_refusal_stay_text_under_mathjax():
    X = cp.Variable((3, 3), PSD=True, name="$a$")
    html = cvxfw.explain(cp.Problem(cp.Minimize(cp.norm1(X))))._repr_html_()
    assert "mathjax_ignore" in html[: html.index("$a$")]


@pytest.mark.extras
def test_plot_label_stays_text():
    """Two dollar signs would make it a formula."""
    import matplotlib

    matplotlib.use("agg")
    from matplotlib import pyplot

    axes = cvxfw.minimize(lambda X: anp.sum((X - C) ** 2), 3).plot(label="$5_$ run")
    axes[0, 0].figure.savefig(io.BytesIO())
    assert "$5_$ run" in [text.get_text() for text in axes[0, 0].get_legend().get_texts()]
    pyplot.close("all")


@pytest.mark.parametrize("approx", [True, False])
@pytest.mark.parametrize("p", [4 / 3, 1.5, 8 / 5, 8 / 3, 3, 3.2, 4, 6, 10])
def test_every_power_has_the_domain_of_a_stock_solve(p, approx):
    X = cp.Variable((3, 3), PSD=True)
    _agrees_with_clarabel(
        cp.sum(cp.power(X[0, 1:] + 0.9, p, approx=approx)) + X[0, 1],
        [X[0, 1] <= 0, cp.trace(X) == 9],
    )


def test_the_mean_of_one_number_has_no_domain():
    X = cp.Variable((3, 3), PSD=True)
    _agrees_with_clarabel(cp.sum_squares(X - C) - cp.geo_mean(X[0, 1:2]), [cp.trace(X) == 1])
