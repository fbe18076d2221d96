"""The one atom that stacking a loop needs, and CVXPY lacks."""

import cvxpy as cp
import numpy as np

from cvxfw.arrays import Array


class Ratios(cp.quad_over_lin):
    """`quad_over_lin` along the rows of a matrix, with a denominator for each row."""

    def validate_arguments(self) -> None:
        """The loop's own atoms have been validated."""

    def numeric(self, values: list[Array]) -> Array:
        return np.asarray((np.abs(values[0]) ** 2).sum(axis=1) / values[1])
