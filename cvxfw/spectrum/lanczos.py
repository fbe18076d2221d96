"""A lower bound on the lowest eigenvalue of a matrix that is known only through products.

A small residual shows that some eigenvalue is near, never that none lies below. The bound here
does: the Lanczos polynomials p_j of a unit start vector are orthonormal, so that its component c
on an eigenvector with eigenvalue λ obeys |c|² Σ_j p_j(λ)² ≤ 1. A random start has no tiny
component, except with a known probability, and this rules out every λ at which the sum is large.
The residual enters through the last polynomial.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.linalg.lapack import dstebz
from scipy.special import betaincinv

from cvxfw.arrays import EPS, Array

#: The chance, over the random start, that one bound is wrong.
FAILURE_PROBABILITY = 1e-9
#: Independent runs share each pass over the data, and each needs a quarter of the digits.
RUNS = 4
_KEPT_BYTES = 2**27


@dataclass(frozen=True)
class _Step:
    vectors: Array
    diagonal: Array
    coupling: Array


class Lanczos:
    """Runs from the columns of `start`, uniformly random in a space of `dimension`."""

    def __init__(self, times: Callable[[Array], Array], start: Array, dimension: int) -> None:
        self._times, self._start = times, start / np.linalg.norm(start, axis=0)
        parts = 2 if np.iscomplexobj(start) else 1
        each = FAILURE_PROBABILITY ** (1 / start.shape[1])
        #: Some run has at least this squared component on the lowest eigenvector.
        self._component = float(betaincinv(parts / 2, parts * (dimension - 1) / 2, each))
        self._running = _recurrence(self._times, self._start)
        self._diagonals: list[Array] = []
        self._couplings: list[Array] = []
        self._kept: list[Array] = []
        #: The two bounds, each with the number of steps after which it was computed.
        self._lowest, self._lower = (0, np.inf), (0, -np.inf)

    @property
    def steps(self) -> int:
        return len(self._diagonals)

    def advance(self, count: int) -> None:
        for step in islice(self._running, count):
            self._diagonals.append(step.diagonal)
            self._couplings.append(step.coupling)
            if self.steps * step.vectors.nbytes <= _KEPT_BYTES:
                self._kept.append(step.vectors)

    def lowest(self) -> float:
        """The lowest Ritz value, which is an upper bound."""
        if self._lowest[0] != self.steps:
            found = map(
                _lowest_eigenvalue, np.array(self._diagonals).T, np.array(self._couplings).T
            )
            self._lowest = self.steps, float(min(found))
        return self._lowest[1]

    def rules_out(self, value: float) -> bool:
        """Whether all eigenvalues lie above a value below `lowest`. It is a quick test."""
        return bool(self._is_ruled_out(np.array([value]), *self._tridiagonal())[0])

    def lower_bound(self) -> float:
        if self._lower[0] != self.steps:
            self._lower = self.steps, self._searched_bound()
        return self._lower[1]

    def _searched_bound(self) -> float:
        diagonals, couplings, size = self._tridiagonal()
        if size == 0:
            return 0.0
        lowest, exponents = self.lowest(), np.linspace(-15, 9, 97)
        for _ in range(2):
            trials = lowest - size * 10.0**exponents
            first = int(np.argmax(self._is_ruled_out(trials, diagonals, couplings, size)))
            exponents = np.linspace(exponents[max(first - 1, 0)], exponents[first], 33)
        return float(trials[first] - 4 * EPS * size)

    def _tridiagonal(self) -> tuple[Array, Array, float]:
        """The diagonals and couplings of all runs, and a bound on their eigenvalues."""
        diagonals, couplings = np.array(self._diagonals), np.array(self._couplings)
        return diagonals, couplings, float(np.abs(diagonals).max() + 2 * couplings.max())

    def ritz_vectors(self, count: int) -> Array:
        """The `count` lowest Ritz vectors of each run, side by side."""
        count = min(count, self.steps)
        mixes = np.stack([self._ritz(run, count) for run in range(self._start.shape[1])], axis=1)
        # Where the basis was too large to keep, the recurrence is replayed.
        replay = (step.vectors for step in _recurrence(self._times, self._start))
        basis = iter(self._kept) if len(self._kept) == self.steps else replay
        total = np.zeros((*self._start.shape, count), self._start.dtype)
        for mix, vectors in zip(mixes, basis, strict=False):
            total += vectors[:, :, None] * mix
        return total.reshape(len(total), -1)

    def _is_ruled_out(
        self, trials: Array, diagonals: Array, couplings: Array, size: float
    ) -> Array:
        previous = np.zeros((len(trials), diagonals.shape[1]))
        current, total = np.ones_like(previous), np.ones_like(previous)
        last_coupling = np.zeros(diagonals.shape[1])
        for diagonal, coupling in zip(diagonals, np.maximum(couplings, EPS * size), strict=True):
            following = (diagonal - trials[:, None]) * current - last_coupling * previous
            previous, current, last_coupling = current, following / coupling, coupling
            total += current * current
        # The sum only grows, so an overflow (inf, then NaN) means that it is large.
        return np.asarray((~(total * self._component <= 1)).all(axis=1))

    def _ritz(self, run: int, count: int) -> Array:
        diagonal, coupling = np.array(self._diagonals)[:, run], np.array(self._couplings)[:-1, run]
        return np.asarray(
            eigh_tridiagonal(diagonal, coupling, select="i", select_range=(0, count - 1))[1]
        )


def _lowest_eigenvalue(diagonal: Array, coupling: Array) -> float:
    """Of a tridiagonal matrix, by bisection. SciPy's wrapper takes longer than that does."""
    if len(diagonal) == 1:
        return float(diagonal[0])
    count, values, *_, failure = dstebz(diagonal, coupling[:-1], 2, 0.0, 0.0, 1, 1, 0.0, "E")
    if failure or not count:
        raise np.linalg.LinAlgError("Bisection found no eigenvalue of the Lanczos matrix.")
    return float(values[0])


def _recurrence(times: Callable[[Array], Array], start: Array) -> Iterator[_Step]:
    """Not a method: a generator that held its owner would keep the basis from being freed."""
    vectors, previous = start, np.zeros_like(start)
    coupling = np.zeros(vectors.shape[1])
    while True:
        product = times(vectors) - coupling * previous
        diagonal = np.einsum("ij,ij->j", vectors.conj(), product).real
        product -= diagonal * vectors
        coupling = np.sqrt(np.einsum("ij,ij->j", product.conj(), product).real)
        yield _Step(vectors, diagonal, coupling)
        # A run that has found an invariant subspace repeats itself, which changes no bound.
        has_ended = coupling == 0
        following = np.where(has_ended, vectors, product / np.where(has_ended, 1, coupling))
        previous, vectors = vectors, following
