"""Max-cut against L-BFGS on normalised rows, told the rank and paying for one certificate."""

import time
from functools import partial

import numpy as np
import scipy.optimize
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh

from benchmarks import instances
from benchmarks.measure import isolated, table, two_digits
from benchmarks.peers import Finished, meets_gap

NODES, CAP = 10_000, 120.0
#: The peer's iterates are judged this often, off its clock.
INTERVAL = 25


def gap(cost: sp.csr_array, factor: np.ndarray) -> float:
    """ARPACK on the complement of the image, then a bound that counts the coupling."""
    slack = sp.csr_array(cost - sp.diags_array(np.vecdot(cost @ factor, factor)))
    left, singular, _ = np.linalg.svd(factor, full_matrices=False)
    basis = left[:, singular > 1e-2 * singular[0]]
    inside = basis.T @ (product := slack @ basis)

    def deflated(vector: np.ndarray) -> np.ndarray:
        own = vector - basis @ (basis.T @ vector)
        return (moved := slack @ own) - basis @ (basis.T @ moved) + (vector - own)

    start = np.random.default_rng(0).standard_normal(NODES)
    operator = LinearOperator(cost.shape, deflated, dtype=float)
    (outside,), _ = eigsh(operator, 1, which="SA", v0=start, tol=0.05, ncv=40)
    coupling = np.linalg.qr(product - basis @ inside, mode="r")
    corner = (outside - 0.05 * abs(outside)) * np.eye(len(inside))
    return -NODES * np.linalg.eigvalsh(np.block([[inside, coupling.T], [coupling, corner]]))[0]


def _ours() -> tuple[float, float, int]:
    laplacian, began = instances.random_laplacian(NODES, 6), time.perf_counter()
    problem = instances.max_cut(laplacian)
    problem.solve(method="spectral_afw")
    seconds, result = time.perf_counter() - began, problem.solver_stats.extra_stats
    if not meets_gap(problem.value, gap(-laplacian / 4, result.factor)):
        raise RuntimeError("The answer does not meet the gap.")
    return seconds, -problem.value, result.rank


def _peer(optimum: float, rank: int, is_scaled: bool) -> float | None:
    cost, clock, steps = -instances.random_laplacian(NODES, 6) / 4, [time.perf_counter()], [0]

    def normalised(flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = flat.reshape(NODES, rank)
        lengths = np.sqrt(np.vecdot(rows, rows))[:, None]
        return rows / lengths, lengths

    def value_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        factor, lengths = normalised(flat)
        prices = np.vecdot(product := cost @ factor, factor)
        return prices.sum(), (2 * (product - prices[:, None] * factor) / lengths).ravel()

    def judge(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        paused, value, steps[0] = time.perf_counter(), intermediate_result.fun, steps[0] + 1
        if steps[0] % INTERVAL == 0 and meets_gap(value, value - optimum):
            if meets_gap(value, gap(cost, normalised(intermediate_result.x)[0])):
                raise Finished
            clock[0] += time.perf_counter() - paused

    start = normalised(np.random.default_rng(2718).standard_normal(NODES * rank))[0]
    if is_scaled:
        # The gradient on a row falls with its length, so that these lengths precondition by degree.
        start *= np.sqrt(np.maximum(-cost.diagonal(), 0.25))[:, None]
    limits = {"ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6, "maxcor": 5}
    try:
        scipy.optimize.minimize(
            value_and_gradient,
            start.ravel(),
            jac=True,
            method="L-BFGS-B",
            callback=judge,
            options=limits,
        )
    except Finished:
        return time.perf_counter() - clock[0]
    return None


def max_cut() -> str:
    ours, optimum, rank = isolated(_ours, 2, 3600)
    peers = [partial(_peer, optimum, rank, is_scaled) for is_scaled in (False, True)]
    times = [isolated(peer, threads, CAP) for peer in peers for threads in (1, 2)]
    theirs = min(filter(None, times), default=None)
    ratio, other = (two_digits(theirs / ours), two_digits(theirs)) if theirs else ("", "no answer")
    row = [f"{NODES:,}", ratio, two_digits(ours), other, str(rank)]
    return table(["nodes", "ratio", "ours (s)", "L-BFGS (s)", "rank"], [row])
