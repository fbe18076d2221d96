"""The places at which a twin may depart from its original."""

from typing import TYPE_CHECKING

import cvxpy as cp
import numpy as np

if TYPE_CHECKING:
    from benchmarks.soak.writer import Writer


class Spelling:
    """The plain spelling, which changes nothing. One instance serves one model.

    It has a generator of its own, so that a twin draws the same data as its original.
    """

    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng([seed, 4])

    def variable(
        self, shape: tuple[int, ...], unit: np.ndarray, **attributes: bool
    ) -> cp.Expression:
        """What stands for a variable with these attributes, whose entries have that unit."""
        return cp.Variable(shape, **attributes)

    def data(self, values: np.ndarray | float) -> np.ndarray | float:
        """Data in natural units, which may hold exact zeros."""
        return values

    def matrix(self, natural: cp.Expression) -> cp.Expression:
        """The matrix in natural units, each time that the model reads it whole."""
        return natural

    def profile(self, n: int) -> np.ndarray:
        """A correlation matrix that multiplies random data entry by entry."""
        return np.ones((n, n))

    def finished(self, problem: cp.Problem, w: "Writer") -> cp.Problem:
        return problem
