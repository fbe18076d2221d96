"""A hand-written solver for nuclear-norm completion. It finds the rank, and proves its own gap.

It minimises ½ ‖P(U Vᵀ) − b‖² + ½ λ (‖U‖² + ‖V‖²) by L-BFGS, with the diagonal of the Gauss-Newton
matrix as preconditioner, and doubles the columns while it uses them all.
"""

from dataclasses import dataclass
from itertools import islice

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from benchmarks.measure import ACCURACY
from benchmarks.preconditioned import iterates, jacobi


@dataclass(frozen=True)
class Samples:
    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray
    shape: tuple[int, int]


class Rival:
    def __init__(self, samples: Samples) -> None:
        self._height, width = self._shape = samples.shape
        order = np.argsort(flat := samples.rows * width + samples.cols)
        self._flat, self._data = flat[order], samples.values[order]
        self._rows, self._cols = samples.rows[order], samples.cols[order].astype(np.int32)
        self._pointers = np.searchsorted(self._rows, np.arange(self._height + 1)).astype(np.int32)
        self._factor = np.zeros((sum(samples.shape), 0))

    @property
    def nuclear_norm(self) -> float:
        return np.sum(self._factor**2) / 2

    def penalised(self, weight: float, stage: int = 30) -> float:
        """The least value of ½ ‖P(M) − b‖² + weight · ‖M‖_*. Each width gets `stage` steps."""
        data = self._data
        self._widen(data, weight)
        while True:
            self._descend(data, weight, stage, 0.0)
            if self._uses_all_columns(1e-5) and self._widen(data, weight):
                continue
            value = self._descend(data, weight, 200, 1e-4)
            errors = self._fitted(self._factor) - data
            dual = errors * min(weight / self._singular(errors, 1)[0][0], 1)
            if value + dual @ (dual / 2 + data) <= ACCURACY * value:
                return value

    def exact(self) -> float:
        """The least nuclear norm that fits the samples, by the method of multipliers."""
        data = shifted = self._data
        weight = self._singular(data, 1)[0][0] / 50
        self._widen(data, weight)
        while True:
            self._descend(shifted, weight, 40, 0.02)
            fitted = self._fitted(self._factor)
            dual, shifted = shifted - fitted, shifted + data - fitted
            if np.abs(fitted - data).max() > ACCURACY * np.abs(data).max():
                if self._uses_all_columns(1e-2):
                    self._widen(shifted, weight)
            elif dual @ data >= (1 - ACCURACY) * self.nuclear_norm * self._singular(dual, 1)[0][0]:
                return self.nuclear_norm

    def _descend(self, target: np.ndarray, weight: float, most: int, share: float) -> float:
        """At `most` so many steps, or until the gradient is that `share` of the first."""
        ones = np.ones(len(target))

        def evaluate(factor: np.ndarray) -> tuple[float, np.ndarray]:
            errors = self._fitted(factor) - target
            value = errors @ errors + weight * np.vdot(factor, factor)
            return value / 2, self._spread(errors, factor) + weight * factor

        def preconditioner(factor: np.ndarray):
            return jacobi(factor, lambda turned: self._spread(ones, turned**2) + weight)

        enough, steps = None, iterates(evaluate, preconditioner, self._factor)
        for self._factor, value, gradient in islice(steps, most + 1):  # noqa: B007
            size = np.linalg.norm(gradient)
            if size <= (enough := share * size if enough is None else enough):
                break
        return value

    def _widen(self, target: np.ndarray, weight: float) -> bool:
        rank = self._factor.shape[1]
        if count := min(rank or 12, min(self._shape) - rank):
            values, vectors = self._singular(target - self._fitted(self._factor), count)
            lengths = np.sqrt(np.maximum(values - weight, weight / 100))
            self._factor = np.hstack([self._factor, vectors * lengths])
        return count > 0

    def _uses_all_columns(self, share: float) -> bool:
        weights = np.linalg.eigvalsh(self._factor.T @ self._factor)
        return weights[0] > share * weights[-1]

    def _fitted(self, factor: np.ndarray) -> np.ndarray:
        left, right = np.split(factor, [self._height])
        if 30 * len(self._flat) > np.prod(self._shape):
            return np.take(left @ right.T, self._flat)
        return np.vecdot(left.take(self._rows, 0), right.take(self._cols, 0))

    def _sparse(self, values: np.ndarray) -> sp.csr_array:
        return sp.csr_array((values, self._cols, self._pointers), self._shape)

    def _spread(self, values: np.ndarray, factor: np.ndarray) -> np.ndarray:
        matrix, (left, right) = self._sparse(values), np.split(factor, [self._height])
        return np.concatenate([matrix @ right, matrix.T @ left])

    def _singular(self, values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The largest singular values, through the Gram matrix of the shorter side."""
        is_tall, matrix = self._shape[0] > self._shape[1], self._sparse(values).toarray()
        matrix = matrix.T if is_tall else matrix
        last = len(matrix) - 1
        squares, short = scipy.linalg.eigh(
            matrix @ matrix.T, subset_by_index=(last + 1 - count, last)
        )
        found = np.sqrt(np.maximum(squares, 1e-300))
        sides = short, matrix.T @ short / found
        return found[::-1], np.vstack(sides[::-1] if is_tall else sides)[:, ::-1]
