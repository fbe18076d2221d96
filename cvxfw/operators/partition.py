"""Several variables in one PSD matrix, of which an operator reads only the diagonal blocks.

The blocks share the columns of the factor, so that it is only as wide as their greatest rank.
Plain variables u form the first block, the arrow [[·, uᵀ], [u, ·]]. Every u can be completed to a
PSD matrix in that way, with rank one and the trace 2 ‖u‖.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from cvxfw.arrays import Array, norm

#: Singular values below this share of their block's largest change it by less than rounding.
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class Partition:
    """The arrow of `plain` real numbers, if there are any, and then blocks of the `orders`."""

    plain: int
    orders: tuple[int, ...]

    @property
    def arrow(self) -> int:
        """The arrow's order."""
        return self.plain + bool(self.plain)

    @property
    def n(self) -> int:
        return self.arrow + sum(self.orders)

    @property
    def width(self) -> int:
        return max([1, *self.orders])

    @cached_property
    def spans(self) -> list[slice]:
        edges = np.cumsum([self.arrow, *self.orders]).tolist()
        return [slice(*pair) for pair in pairwise(edges)]

    @cached_property
    def groups(self) -> list[Array]:
        """For each order, the rows of its blocks, as an array of shape (blocks, order)."""
        starts, orders = np.array([span.start for span in self.spans]), np.array(self.orders)
        return [
            np.add.outer(starts[orders == order], np.arange(order))
            for order in sorted(set(self.orders) - {0})
        ]

    def identities(self) -> Array:
        """A block-diagonal matrix times this gives each block, and the arrow's first column."""
        result = np.zeros((self.n, self.width))
        result[: bool(self.plain), 0] = 1
        for rows in self.groups:
            result[rows, np.arange(rows.shape[1])] = 1
        return result

    def plain_values(self, factor: Array) -> Array:
        return (factor[1 : self.arrow] @ factor[0].conj()).real if self.plain else np.zeros(0)

    def joined(self, plain: Array, factors: list[Array]) -> Array:
        """One factor from the plain values, and from the factors of each group.

        The arrow gets its least trace.
        """
        width = max([int(plain.any()), *(own.shape[-1] for own in factors)])
        result = np.zeros((self.n, width), np.result_type(float, *factors))
        if plain.any():
            anchor = norm(plain) ** 0.5
            result[0, 0], result[1 : self.arrow, 0] = anchor, plain / anchor
        for rows, own in zip(self.groups, factors, strict=True):
            result[rows, : own.shape[-1]] = own
        return result

    def compressed(self, factor: Array) -> Array:
        """A factor with the same blocks and plain values, and as few columns as they need."""
        factors = []
        for rows in self.groups:
            # A rotation keeps the digits of small rows.
            _, singular, right = np.linalg.svd(factor[rows], full_matrices=False)
            is_kept = singular > _NEGLIGIBLE * singular[:, :1]
            rotated = factor[rows] @ right.conj().mT * is_kept[:, None]
            factors.append(rotated[..., : is_kept.sum(axis=1).max(initial=1)])
        return self.joined(self.plain_values(factor), factors).astype(factor.dtype)
