"""Thread settings, imports, caches and memory limits belong to a process, so tests start one."""

import os
import subprocess
import sys
import textwrap

PRELUDE = '''
import os, sys, threading, warnings, cvxpy as cp, numpy as np, threadpoolctl

def blas():
    return max(i["num_threads"] for i in threadpoolctl.threadpool_info())

def solve(callback=None):
    import cvxfw
    X = cp.Variable((4, 4), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - 1)), [cp.trace(X) == 1])
    problem.solve(method="spectral_afw", callback=callback)

def solve_large(**options):
    """It runs a kernel, and shares its passes among the threads. Returns the warnings."""
    import cvxfw, scipy.sparse as sp
    rng = np.random.default_rng(0)
    A = sp.random_array((9000, 20), density=0.2, rng=rng, data_sampler=rng.standard_normal)
    X, truth = cp.Variable((20, 20), PSD=True), np.full(20, 20**-0.5)
    misfit = cp.sum_squares(cvxfw.quad_forms(A, X) - (A @ truth) ** 2)
    problem = cp.Problem(cp.Minimize(misfit), [cp.trace(X) == 1])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem.solve(method="spectral_afw", **options)
    assert problem.status == "optimal" and np.allclose(X.value, 1 / 20, atol=1e-5), problem.status
    return [str(each.message) for each in caught]

def workers():
    return sum(thread.name == "cvxfw" for thread in threading.enumerate())
'''


def in_child(code, threads=2, **variables):
    counts = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), threads)
    done = subprocess.run(
        [sys.executable, "-c", PRELUDE + textwrap.dedent(code)],
        env=os.environ | {name: str(value) for name, value in (counts | variables).items()},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
