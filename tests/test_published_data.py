"""Measured tomography and SDPLIB, against the published answers."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks import instances
from tests.helpers import assert_on_spectrahedron, needs_data, solve, variable

pytestmark = needs_data


@pytest.mark.parametrize("table", range(20))
def test_trapped_ions(table):
    kets, counts, published = instances.ions()
    problem = instances.likelihood(kets, counts[table] / counts[table].sum())
    assert solve(problem).status == "optimal"
    assert_on_spectrahedron(variable(problem).value)
    assert np.abs(variable(problem).value - published[table]).max() <= 1e-3
    assert table or problem.value == pytest.approx(-1.6881427, abs=2e-6)


@pytest.mark.parametrize(("name", "optimum"), instances.SDPLIB_OPTIMA.items())
def test_sdplib(name, optimum):
    cost, F, c = instances.sdplib(name)
    problem = instances.standard_form(cost, F, c)
    result = solve(problem)
    assert result.status == "optimal"
    assert problem.value == pytest.approx(optimum, rel=1e-5)
    assert np.abs(F @ variable(problem).value.ravel() - c).max() <= 1e-5
    # The multipliers are dual feasible, and give the same value.
    dual = problem.constraints[0].dual_value
    slack = (F.T @ dual).reshape(cost.shape) - cost.toarray()
    assert np.linalg.eigvalsh(slack)[0] >= -1e-9
    assert c @ dual == pytest.approx(optimum, rel=1e-5)


#: Problems with several blocks or no interior, with the optimum and its relative error.
HARDER = {
    "control2": (8.3, 2e-5),
    "truss5": (-132.6357, 2e-5),
    "arch0": (0.566517, 2e-5),
    "gpp100": (-44.9435, 2e-5),
    "qap6": (-381.44, 4e-5),
}


def matrix_variables(blocks, c):
    orders = [round(rows.shape[1] ** 0.5) for rows in blocks]
    entries = cp.hstack([cp.vec(cp.Variable((n, n), PSD=True), order="C") for n in orders])
    rows = sp.hstack(blocks, format="csr")
    return cp.Problem(cp.Maximize(rows[[0]].toarray()[0] @ entries), [rows[1:] @ entries == c])


def matrix_inequalities(blocks, c):
    y = cp.Variable(len(c))
    slacks = [rows[1:].T @ y - rows[[0]].toarray()[0] for rows in blocks]
    squares = [cp.reshape(own, (round(own.size**0.5), -1), order="C") for own in slacks]
    return cp.Problem(cp.Minimize(c @ y), [square >> 0 for square in squares])


@pytest.mark.parametrize("name", HARDER)
@pytest.mark.parametrize("spelling", [matrix_variables, matrix_inequalities])
def test_sdplib_from_both_sides(name, spelling):
    problem, (optimum, error) = spelling(*instances.sdplib_blocks(name)), HARDER[name]
    result = solve(problem, eps_rel=1e-5)
    assert (result.status, result.engine) == ("optimal", "interior_point")
    assert problem.value == pytest.approx(optimum, rel=error)
