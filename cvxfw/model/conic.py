"""A constraint or a kink as the interior-point method takes it."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
import scipy.sparse as sp

from cvxfw.arrays import Array


def _no_rows() -> Array:
    return np.zeros(0, int)


@dataclass(frozen=True)
class Conic:
    """The rows `equalities` of c vanish, and s = signs · c[members] + heads lies in cones.

    They are second-order cones of the `lengths`, of which 1 is an inequality, or else PSD cones of
    one `order`. Where owners[i] ≥ 0, s[i] gains that epigraph variable, which has its `costs`.
    Further variables, at no cost, add `shared` times themselves.
    """

    members: Array
    signs: Array
    lengths: Array = field(default_factory=_no_rows)
    heads: Array | float = 0.0
    owners: Array | int = -1
    costs: Array = field(default_factory=lambda: np.zeros(0))
    shared: sp.coo_array | None = None
    equalities: Array = field(default_factory=_no_rows)
    order: int = 0
    is_complex: bool = False


@cache
def triangle(n: int, is_complex: bool) -> tuple[Array, Array]:
    """The independent numbers of a packed Hermitian matrix, and weights that keep its norm."""
    rows, cols = np.triu_indices(n)
    flat, weights = rows * n + cols, np.where(rows == cols, 1, 2**0.5)
    if not is_complex:
        return flat, weights
    return np.r_[2 * flat, 2 * flat[rows < cols] + 1], np.r_[weights, weights[rows < cols]]
