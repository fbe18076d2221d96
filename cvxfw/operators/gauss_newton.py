"""Models of the Gauss-Newton matrix of an operator, which precondition descent on the factor.

Let row k have the curvature h_k. Along a move D of the factor Y, the loss then has the curvature
4 Σ h_k ⟨T_k Y, D⟩². A model stands for the sum, in a form that is cheap to invert.

For rank-one rows T_k = a_k a_kᴴ, the sum is about a Kronecker product of C = Σ h_k z_k a_k a_kᴴ
with a matrix on the columns (Martens and Grosse, arXiv 1503.05671).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cvxfw.arrays import Array, gaussian, inner, norm, private_rng, quotient, random_signs


@dataclass(frozen=True)
class ModelTuning:
    #: An estimate is noise around its mean unless its mean square is this many times what noise
    #: would give it. The mean is then the better model, and the cheaper one.
    signal: float = 1.6
    #: That is measured with so many random columns.
    probes: int = 4
    #: Each entry of a probed diagonal is the sum of about this many squares.
    samples: int = 24
    #: A row is stiff if it is this many times as stiff as all usual rows together.
    stiff: float = 10.0
    #: The cube of the number of rows that are then kept exactly, over the cost of a pass.
    stiff_work: float = 0.5


TUNING = ModelTuning()


@dataclass(frozen=True)
class GaussNewton:
    """The sum of up to three parts.

    `diagonal` has the shape of Y, and holds Σ h_k |T_k Y|² entry by entry. `left` is C. `stiff` has
    the columns h_k^¼ a_k of a few rank-one rows, which the other parts leave out.
    """

    diagonal: Array
    left: Array | None = None
    stiff: Array | None = None

    def __add__(self, other: "GaussNewton") -> "GaussNewton":
        lefts = [own.left for own in (self, other) if own.left is not None]
        stiffs = [own.stiff for own in (self, other) if own.stiff is not None]
        return GaussNewton(
            self.diagonal + other.diagonal,
            sum(lefts[1:], lefts[0]) if lefts else None,
            np.hstack(stiffs) if stiffs else None,
        )


def probed(product: Callable[[Array], Array], curvatures: Array) -> GaussNewton:
    """Hutchinson's estimate of the diagonal, from the `product` A*(w) Y for random signs w.

    It is smoothed to a profile of the rows times one of the columns.
    """
    rng, roots = private_rng(), np.sqrt(curvatures)

    def probe() -> Array:
        return np.abs(product(roots * random_signs(rng, len(roots)))) ** 2

    squares = probe()
    columns, rank = squares.mean(axis=0), squares.shape[1]
    rows = quotient(squares, columns).mean(axis=1)
    if not np.mean(rows**2) > TUNING.signal * (1 + 2 / rank) * rows.mean() ** 2:
        return GaussNewton(np.broadcast_to(columns, squares.shape))
    count = TUNING.samples // rank
    squares = sum((probe() for _ in range(count)), squares) / (count + 1)
    columns = squares.mean(axis=0)
    return GaussNewton(np.outer(quotient(squares, columns).mean(axis=1), columns))


class RankOneRows(Protocol):
    n: int

    @property
    def in_single(self) -> "RankOneRows": ...

    def of_identity(self) -> Array: ...

    def times(self, weights: Array) -> Callable[[Array], Array]: ...

    def matrix(self, weights: Array) -> Array: ...


def kronecker_factor(operator: RankOneRows, weights: Array, usual: Array) -> Array | None:
    """C for the `weights` h z, or None if one pass cannot tell it from a multiple of I.

    That pass takes the `usual` weights, which are zero in the stiff rows. C itself needs
    double precision, since its null space shows what no row measures.
    """
    probes = gaussian(private_rng(), (operator.n, TUNING.probes), False)
    product, shares = operator.in_single.times(usual)(probes), usual * operator.of_identity()
    noise = 1 + operator.n * quotient(np.array(inner(shares, shares)), shares.sum() ** 2)
    least = np.sqrt(TUNING.signal * noise) * abs(inner(probes, product))
    return operator.matrix(weights) if norm(product) * norm(probes) > least else None


def stiffest(shares: Array, unknowns: int, pass_cost: float) -> Array:
    """The rows to keep exactly, given each row's share of the trace. Mostly there are none."""
    count = int(min((TUNING.stiff_work * pass_cost) ** (1 / 3), len(shares) / 3))
    chosen = np.argpartition(shares, -count)[len(shares) - count :]
    # Along its own direction a row has its whole share. The others spread theirs over all.
    usual = (shares.sum() - shares[chosen].sum()) / unknowns
    return chosen if 0 < TUNING.stiff * usual < shares.max() < np.inf else chosen[:0]
