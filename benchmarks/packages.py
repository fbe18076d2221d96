"""Functions of other packages, with their default solver and inside `cvxfw.preferred()`.

It needs the environment of `make integration`, so run it by `make bench-packages`.
"""

import time
import warnings
from contextlib import contextmanager
from functools import partial

import cvxpy as cp
import numpy as np

import cvxfw
from benchmarks.measure import table, two_digits


def diamond_norm(dimension, **options):
    import qutip

    first, second = (qutip.rand_super_bcsz(dimension, seed=seed) for seed in (0, 1))
    return qutip.dnorm(first, second, **options)


def _state(dimension, rank, seed):
    root = np.random.default_rng(seed).standard_normal((dimension, 2 * rank)).view(complex)
    return root @ root.conj().T / np.linalg.norm(root) ** 2


def symmetric_extension(level):
    from toqito.state_opt import symmetric_extension_hierarchy

    return symmetric_extension_hierarchy([_state(4, 2, seed) for seed in range(3)], level=level)


def measured_relative_entropy(dimension):
    from toqito.state_metrics import measured_relative_entropy

    return measured_relative_entropy(*(_state(dimension, 2 * dimension, seed) for seed in (0, 1)))


def xor_game(questions):
    from toqito.nonlocal_games.xor_game import XORGame

    answers = np.random.default_rng(0).integers(2, size=(questions, questions))
    return XORGame(np.full(answers.shape, questions**-2.0), answers).quantum_value()


def robust_portfolio(assets, **options):
    """The weights of least worst-case variance, on the daily returns of S&P 500 stocks."""
    from skfolio.datasets import load_sp500_dataset
    from skfolio.optimization import MeanRisk
    from skfolio.preprocessing import prices_to_returns
    from skfolio.uncertainty_set import EmpiricalCovarianceUncertaintySet

    returns = prices_to_returns(load_sp500_dataset()).iloc[-1000:, :assets]
    uncertainty = EmpiricalCovarianceUncertaintySet(confidence_level=0.5)
    return (
        MeanRisk(covariance_uncertainty_set_estimator=uncertainty, **options).fit(returns).weights_
    )


def gradient_descent(steps, **options):
    """The worst case of so many steps of length 1/L, which is L / (4 steps + 2)."""
    from PEPit.examples.unconstrained_convex_minimization import wc_gradient_descent

    return wc_gradient_descent(L=1, gamma=1, n=steps, verbose=-1, **options)[0]


CASES = {
    "QuTiP `dnorm`, 1 qubit": partial(diamond_norm, 2),
    "QuTiP `dnorm`, 2 qubits": partial(diamond_norm, 4),
    "QuTiP `dnorm`, 2 qubits, told to use SCS": partial(diamond_norm, 4, solver="SCS"),
    "QuTiP `dnorm`, 3 qubits, told to use SCS": partial(diamond_norm, 8, solver="SCS"),
    "toqito `symmetric_extension_hierarchy`, level 2": partial(symmetric_extension, 2),
    "toqito `measured_relative_entropy`, 4 × 4": partial(measured_relative_entropy, 4),
    "toqito `XORGame.quantum_value`, 40 questions": partial(xor_game, 40),
    "skfolio `MeanRisk` with an uncertain covariance, 20 assets": partial(robust_portfolio, 20),
    "PEPit gradient descent, 5 steps": partial(gradient_descent, 5),
    "PEPit gradient descent, 30 steps": partial(gradient_descent, 30),
}


@contextmanager
def solves():
    """Gives a list that receives the solver's name and the status after each solve."""
    stock, seen = cp.Problem.solve, []

    def solve(problem, *arguments, **keywords):
        value = stock(problem, *arguments, **keywords)
        seen.append((problem.solver_stats.solver_name, problem.status))
        return value

    cp.Problem.solve = solve
    try:
        yield seen
    finally:
        cp.Problem.solve = stock


def _timed(case):
    """The best of two calls, or one if it takes more than ten seconds."""
    times = []
    while len(times) < 2 and sum(times) < 10:
        with solves() as seen:
            began = time.perf_counter()
            answer = case()
            times.append(time.perf_counter() - began)
    return min(times), answer, ", ".join(seen[-1]).removesuffix(", optimal")


def main():
    warnings.simplefilter("ignore")
    rows = []
    for name, case in CASES.items():
        with cvxfw.preferred():
            ours, answer, ran = _timed(case)
        assert ran == "SPECTRAL_AFW", ran
        theirs, other, solver = _timed(case)
        distance = np.abs(answer - other).max() / np.abs(answer).max()
        rows.append(
            [name, solver, *map(two_digits, (theirs, ours, theirs / ours)), f"{distance:.0e}"]
        )
    print(table(["call", "its solver", "its time (s)", "ours (s)", "ratio", "difference"], rows))


if __name__ == "__main__":
    main()
