"""Everyday low-rank fits in their textbook spelling, against hand-written solvers, on one thread.

The photographs and tables ship with scikit-learn. Name the file `u1.base` of MovieLens 100k in the
environment variable MOVIELENS to add it.
"""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import cvxpy as cp
import numpy as np
import scipy.optimize
from sklearn import datasets

from benchmarks.completion_rival import Rival, Samples
from benchmarks.measure import isolated, table, two_digits

#: The steps that the rival takes at each width. Which is better depends on the data.
STAGES = (20, 30)


@dataclass(frozen=True)
class Work:
    problem: Callable[[], cp.Problem]
    #: Each returns the optimal value, and the fastest counts.
    rivals: list[Callable[[], float]]


def _misfit(samples: Samples) -> tuple[cp.Expression, cp.Expression]:
    M = cp.Variable(samples.shape)
    return cp.sum_squares(M[samples.rows, samples.cols] - samples.values) / 2, cp.normNuc(M)


def penalised(samples: Samples, weight: float) -> Work:
    def problem() -> cp.Problem:
        misfit, norm = _misfit(samples)
        return cp.Problem(cp.Minimize(misfit + weight * norm))

    return Work(problem, [lambda own=own: Rival(samples).penalised(weight, own) for own in STAGES])


def in_a_ball(samples: Samples, weight: float) -> Work:
    """The same answer from a bound on the norm. The rival is given the weight that it implies."""
    (solved := Rival(samples)).penalised(weight)

    def problem() -> cp.Problem:
        misfit, norm = _misfit(samples)
        return cp.Problem(cp.Minimize(misfit), [norm <= solved.nuclear_norm])

    rivals = penalised(samples, weight).rivals
    return Work(problem, [lambda own=own: own() - weight * solved.nuclear_norm for own in rivals])


def exact(n: int, rank: int, oversampling: float, seed: int = 1) -> Work:
    """From `oversampling` entries for each unknown of the two factors."""
    rng = np.random.default_rng(seed)
    planted = rng.standard_normal((n, rank)) @ rng.standard_normal((rank, n))
    is_seen = rng.random((n, n)) < 2 * oversampling * rank / n
    samples = Samples(*np.nonzero(is_seen), planted[is_seen], (n, n))

    def problem() -> cp.Problem:
        M = cp.Variable((n, n))
        return cp.Problem(cp.Minimize(cp.normNuc(M)), [M[is_seen] == samples.values])

    return Work(problem, [lambda: Rival(samples).exact()])


def phase_retrieval(signal: np.ndarray, oversampling: int, seed: int = 0) -> Work:
    """PhaseLift without noise. The rival is told the rank, and starts from the spectral estimate
    of Luo, Alghamdi and Lu (arXiv 1811.04420)."""
    rng, n = np.random.default_rng(seed), len(signal)
    A = rng.standard_normal((oversampling * n, n)) + 1j * rng.standard_normal((oversampling * n, n))
    rows = A.conj()
    powers = np.abs(rows @ signal) ** 2 / np.vdot(signal, signal).real

    def problem() -> cp.Problem:
        X = cp.Variable((n, n), hermitian=True)
        errors = cp.real(cp.diag(rows @ X @ A.T)) - powers
        return cp.Problem(cp.Minimize(cp.sum_squares(errors)), [X >> 0])

    def evaluate(flat: np.ndarray) -> tuple[float, np.ndarray]:
        amplitudes = rows @ flat.view(complex)
        errors = np.abs(amplitudes) ** 2 - powers
        return errors @ errors, 4 * (errors * amplitudes @ A).view(float)

    def rival() -> float:
        weights = 1 - 1 / np.maximum(powers / powers.mean(), 0.1)
        start = np.linalg.eigh(A.T * weights @ rows)[1][:, -1].copy().view(float)
        return scipy.optimize.minimize(evaluate, start, jac=True, method="L-BFGS-B", tol=1e-15).fun

    return Work(problem, [rival])


def some_of(matrix: np.ndarray, share: float) -> Samples:
    rows, cols = np.nonzero(np.random.default_rng(0).random(matrix.shape) < share)
    return Samples(rows, cols, matrix[rows, cols], matrix.shape)


def grey(name: str) -> np.ndarray:
    """A photograph at 214 × 320."""
    return datasets.load_sample_image(name)[::2, ::2].mean(axis=2) / 255


def stars(shape: tuple[int, int], count: int, seed: int = 0) -> Samples:
    """Ratings from one to five. Users' activity and films' popularity are log-normal."""
    rng, (users, films) = np.random.default_rng(seed), shape
    activity, popularity = rng.lognormal(0, 0.9, users), rng.lognormal(0, 1.4, films)
    waits = rng.exponential(size=users * films) / np.outer(activity, popularity).ravel()
    rows, cols = np.divmod(np.argsort(waits)[:count], films)
    left, right = rng.standard_normal((users, 10)), rng.standard_normal((films, 10))
    scores = np.vecdot(left[rows], right[cols] / (2 * np.arange(1, 11) ** 0.7))
    scores += 3.5 + 0.8 * rng.standard_normal(count)
    return Samples(rows, cols, scores.round().clip(1, 5), shape)


def movielens() -> Samples:
    users, films, ratings, _ = np.loadtxt(os.environ["MOVIELENS"], dtype=int).T
    return Samples(users - 1, films - 1, ratings.astype(float), (943, 1682))


WORKS: dict[str, Callable[[], Work]] = {
    "ratings": lambda: penalised(stars((900, 1600), 80_000), 20),
    "ratings-ball": lambda: in_a_ball(stars((900, 1600), 80_000), 20),
    "china": lambda: penalised(some_of(grey("china.jpg"), 0.4), 0.5),
    "flower": lambda: penalised(some_of(grey("flower.jpg"), 0.25), 0.2),
    "digits": lambda: penalised(some_of(datasets.load_digits().data, 0.5), 60),
    "breast-cancer": lambda: penalised(some_of(datasets.load_breast_cancer().data, 0.7), 30),
    "phase-retrieval": lambda: phase_retrieval(grey("china.jpg")[100, :256], 5),
    "exact-8": partial(exact, 400, 3, 8),
    "exact-5": partial(exact, 400, 3, 5),
}
if "MOVIELENS" in os.environ:
    WORKS |= {f"movielens-{w}": lambda w=w: penalised(movielens(), w) for w in (20, 12)}


def _race(name: str) -> list[str]:
    """In turns, and the best of three each. The first solve loads the kernels, and is left out."""
    work, ours, theirs = WORKS[name](), [], []
    work.problem().solve(method="spectral_afw")
    for _ in range(3):
        began = time.perf_counter()
        (problem := work.problem()).solve(method="spectral_afw")
        ours.append(time.perf_counter() - began)
        for rival in work.rivals:
            began, wanted = time.perf_counter(), rival()
            theirs.append(time.perf_counter() - began)
    if problem.status != "optimal" or abs(problem.value - wanted) > 1e-5 * wanted + 1e-9:
        return [name, "", f"{problem.status}, {problem.value:.8g}", f"{wanted:.8g}", ""]
    seconds, rank = (min(ours), min(theirs)), problem.solver_stats.extra_stats.rank
    return [name, *map(two_digits, (seconds[1] / seconds[0], *seconds)), str(rank)]


def real_work() -> str:
    rows = [isolated(partial(_race, name), 1, None) for name in WORKS]
    return table(["workload", "ratio", "ours (s)", "rival (s)", "rank"], rows)
