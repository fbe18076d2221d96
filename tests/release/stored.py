"""What a user may have stored with a release.

To write the files of a new format, run this with that release installed:

    python tests/release/stored.py tests/release/format_N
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


if __name__ == "__main__":
    folder, problem = Path(sys.argv[1]), problem_with_our_atoms()
    folder.mkdir(exist_ok=True)
    problem.solve(method="spectral_afw")
    result = problem.solver_stats.extra_stats
    (folder / "problem.pickle").write_bytes(pickle.dumps(problem))
    (folder / "result.pickle").write_bytes(pickle.dumps(result))
    # The same figures in a form that needs none of our classes.
    plain = {name: value for name, value in vars(result).items() if name != "history"}
    plain["history"] = [vars(record) for record in result.history]
    (folder / "fields.pickle").write_bytes(pickle.dumps(plain))
    counts = np.random.default_rng(0).multinomial(500, [0.8, 0.2], size=(2, 3))
    np.savez(folder / "counts.npz", settings=["X", "Y", "Z"], counts=counts)
