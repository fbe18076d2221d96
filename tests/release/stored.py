"""What a user may have stored with a release.

To write the files of a new format, run this with that release installed:

    python tests/release/stored.py tests/release/format_N

It stores the problem that `PROBLEMS` gives for the folder's name.
"""

import pickle
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxfw


def problem_with_our_atoms():
    rng, rho = np.random.default_rng(0), cp.Variable((4, 4), hermitian=True, name="rho")
    kets = rng.standard_normal((30, 4, 2)) @ [1, 1j]
    povm = np.array([[[1, 0], [0, 0]], [[0.5, 0.5], [0.5, 0.5]], [[0.5, -0.5j], [0.5j, 0.5]]])
    loss = (
        cp.sum_squares(cvxfw.quad_forms(kets, rho) - rng.uniform(0, 4, 30))
        + cp.sum_squares(cvxfw.entries(rho, [0, 1, 3], [1, 2, 3]) - 0.1)
        + cp.sum_squares(cvxfw.product_measurement([povm, povm], rho) - rng.uniform(0, 0.5, 9))
    )
    return cp.Problem(cp.Minimize(loss), [rho >> 0, cp.trace(rho) == 1, cp.real(rho[0, 0]) <= 0.1])


def problem_with_several_variables():
    """A state beside a real matrix and a plain vector, with every atom of ours."""
    rng, state = np.random.default_rng(1), problem_with_our_atoms()
    (rho,) = state.variables()
    W, bias = cp.Variable((3, 3), PSD=True, name="W"), cp.Variable(3, nonneg=True, name="bias")
    paulis = cvxfw.pauli_expectations(["XX", "ZI", "YZ"], rho)
    loss = (
        state.objective.expr
        + cp.sum_squares(paulis + bias - cp.diag(W) - rng.uniform(-1, 1, 3))
        + cp.sum_squares(cvxfw.quad_forms(rng.standard_normal((8, 3)), W) - rng.uniform(0, 2, 8))
        + cp.sum_squares(bias)
    )
    return cp.Problem(cp.Minimize(loss), [*state.constraints, cp.trace(W) <= 0.5])


PROBLEMS = {"format_1": problem_with_our_atoms, "format_2": problem_with_several_variables}


def plain_fields(result):
    """The figures of a result in a form that needs none of our classes, nor CVXPY's."""
    fields = dict(vars(result))
    for name in fields.keys() & {"history", "refinement"}:
        fields[name] = [vars(record) for record in fields[name]]
    if "factors" in fields:
        fields["factors"] = {variable.name(): own for variable, own in result.factors.items()}
    return fields


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    problem = PROBLEMS[folder.name]()
    folder.mkdir(exist_ok=True)
    problem.solve(method="spectral_afw")
    result = problem.solver_stats.extra_stats
    (folder / "problem.pickle").write_bytes(pickle.dumps(problem))
    (folder / "result.pickle").write_bytes(pickle.dumps(result))
    (folder / "fields.pickle").write_bytes(pickle.dumps(plain_fields(result)))
    counts = np.random.default_rng(0).multinomial(500, [0.8, 0.2], size=(2, 3))
    np.savez(folder / "counts.npz", settings=["X", "Y", "Z"], counts=counts)
