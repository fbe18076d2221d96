"""Wherever in a solve a kernel first fails, NumPy takes over and reaches the same answer."""

import importlib
import itertools

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxfw
from cvxfw.operators import fallback
from tests.helpers import solve


def _forms(rows):
    rng, X = np.random.default_rng(1), cp.Variable((rows.shape[1],) * 2, PSD=True)
    measured = (rows @ np.eye(rows.shape[1])[0]) ** 2 + 0.1 * rng.standard_normal(rows.shape[0])
    return cp.sum(cp.huber(cvxfw.quad_forms(rows, X) - measured)), X


def dense(rng):
    return _forms(rng.standard_normal((9000, 30)))


def sparse(rng):
    return _forms(sp.random_array((9000, 20), density=0.2, rng=rng).tocsr())


def entries(rng):
    X, truth = cp.Variable((200, 200), PSD=True), rng.standard_normal(200) / 200**0.5
    i, j = rng.integers(200, size=(2, 9000))
    measured = truth[i] * truth[j] + 1e-4 * rng.standard_normal(9000)
    return cp.sum_squares(cvxfw.entries(X, i, j) - measured), X


def kronecker(rng):
    kets = np.array([[2**0.5, 0], [0, 2**0.5], [1, 1], [1, -1], [1, 1j], [1, -1j]]) / 6**0.5
    povms = [np.einsum("ki,kj->kij", kets, kets.conj())] * 6
    X = cp.Variable((64, 64), hermitian=True)
    counts = rng.poisson(
        1e5 * np.abs(cvxfw.product_measurement(povms, np.full((64, 64), 1 / 64)).value)
    )
    return -counts @ cp.log(cvxfw.product_measurement(povms, X)), X


def pauli(rng):
    strings = ["".join(letters) for letters in rng.choice(list("IXYZ"), (3000, 8))]
    X, ket = cp.Variable((256, 256), hermitian=True), rng.standard_normal(256)
    measured = cvxfw.pauli_expectations(strings, np.outer(ket, ket) / (ket @ ket)).value
    return cp.sum_squares(cvxfw.pauli_expectations(strings, X) - 1.1 * measured), X


KERNELS = {
    dense: ("sweep", "combine", "add_gram", "squared_lengths"),
    sparse: ("sweep_rows",),
    entries: ("sweep", "gather"),
    kronecker: ("sweep", "expand"),
    pauli: ("measure", "spread", "add_products"),
}


def _problem(model):
    loss, X = model(np.random.default_rng(0))
    trace = cp.real(cp.trace(X)) if X.is_complex() else cp.trace(X)
    return cp.Problem(cp.Minimize(loss), [trace == 1, X >> 0])


def _failing(kernel, calls, allowed, module, error):
    """The kernel, but from call number `allowed` on it raises `error` from inside `module`."""
    scope = {"__name__": module}
    exec("def fail(error): raise error", scope)
    return lambda *given: kernel(*given) if next(calls) < allowed else scope["fail"](error)


@pytest.fixture(autouse=True)
def own_state(monkeypatch):
    monkeypatch.setattr(fallback, "_failures", [])
    monkeypatch.setattr(fallback, "CACHE_FILES", set())


@pytest.mark.parametrize(
    ("model", "name"), [(model, name) for model, names in KERNELS.items() for name in names]
)
def test_numpy_takes_over(model, name, monkeypatch):
    problem = _problem(model)
    # The first solve also compiles the kernels that call this one.
    expected = solve(problem)
    module = importlib.import_module(f"cvxfw.operators.kernels.{model.__name__}")
    broken = _failing(getattr(module, name), itertools.count(), 0, "numba.core", EOFError("cut"))
    monkeypatch.setattr(module, name, broken)
    with pytest.warns(UserWarning, match=r"Numba failed \(EOFError: cut\)") as caught:
        found = solve(_problem(model) if name == "squared_lengths" else problem, warm_start=False)
    assert len(caught) == 1
    assert found.status == "optimal"
    assert abs(found.value - expected.value) <= found.tolerance


def test_an_error_of_the_user_is_not_taken_for_numbas(monkeypatch):
    """A signal handler raises wherever the program is, and that is mostly next to a kernel."""
    from cvxfw.operators.kernels import sparse as module

    alarm = _failing(module.sweep_rows, itertools.count(), 3, "__main__", TimeoutError())
    monkeypatch.setattr(module, "sweep_rows", alarm)
    with pytest.raises(TimeoutError):
        solve(_problem(sparse))
    assert fallback.kernels_work()
