"""Leaves out the equalities that others imply, and finds those that contradict each other."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from cvxfw.arrays import DATA_ROUNDING, Array, Matrix, quotient

#: An equality within this share of its terms of a combination of the others adds nothing.
_DEPENDENT = 1e-10
#: Two probes of a row that agree to this share show the same row. Each has a few roundings.
_SAME_PROBE = 1e-12


@dataclass(frozen=True)
class Equalities:
    """Among the rows `given` of z, the `rows` are enforced. Their multipliers `spread` over all."""

    given: Array
    rows: Array
    spread: Matrix
    #: A combination of the given rows that vanishes on every X, but whose constant may not.
    contradiction: Array


def independent(given: Array, rows: Array, offset: Array, sizes: Array) -> Equalities:
    """By a QR factorisation with pivoting of the dense `rows`, whose terms have these `sizes`."""
    if not len(rows):
        return Equalities(given, given, np.zeros((0, 0)), np.zeros(0))
    scales = quotient(np.ones(len(sizes)), sizes)
    upper, order = scipy.linalg.qr(rows.T * scales, mode="r", pivoting=True, check_finite=False)
    rank = int((np.abs(upper.diagonal()) > _DEPENDENT).sum())
    if rank == len(rows):
        return Equalities(given, given, np.eye(rank), np.zeros(rank))
    chosen, scales = order[:rank], np.where(scales > 0, scales, 1)
    # Each scaled row as a combination of the chosen ones.
    mixes = np.empty((len(rows), rank))
    mixes[order] = scipy.linalg.solve_triangular(upper[:rank, :rank], upper[:rank]).T
    errors = scales * offset - mixes @ (scales * offset)[chosen]
    # Each row is known only to rounding, and so is its product with the shortest solution.
    solution = scipy.linalg.solve_triangular(upper[:rank, :rank], (scales * offset)[chosen], "T")
    errors *= np.abs(errors) > DATA_ROUNDING * np.linalg.norm(solution)
    errors[chosen] = 0
    errors[chosen] = -errors @ mixes
    spread = scales[:, None] * np.linalg.solve(mixes.T @ mixes, mixes.T).T / scales[chosen]
    return Equalities(given, given[chosen], spread, scales * errors)


def distinct(given: Array, probes: Array, offset: Array, sizes: Array) -> Equalities:
    """Without the rows that vanish or repeat, as in an equation between symmetric matrices.

    `probes` are the rows' values at three random points of the natural size. Rows that depend on
    several others stay, since only a factorisation would find them.
    """
    lengths = np.linalg.norm(probes, axis=0)
    is_void = lengths <= _DEPENDENT * sizes
    contradiction = quotient(offset, offset**2) * is_void * (np.abs(offset) > _DEPENDENT * sizes)
    live = np.flatnonzero(~is_void)
    scales = np.copysign(lengths, probes[0])[live]
    keys = np.vstack([probes[:, live], offset[live]]) / scales
    order = np.argsort(keys[1])
    keys, live, scales = keys[:, order], live[order], scales[order]
    jumps = np.abs(np.diff(keys, prepend=np.inf)) > _SAME_PROBE * (1 + np.abs(keys))
    is_first = jumps.any(axis=0)
    # In the order of the model, the rows keep whatever locality they have.
    ranks = np.argsort(np.argsort(live[is_first]))
    group = is_first.cumsum() - 1
    shares = scales[is_first][group] / scales / np.bincount(group)[group]
    spread = sp.csr_array((shares, (live, ranks[group])), (len(given), len(ranks)))
    return Equalities(given, given[np.sort(live[is_first])], spread, contradiction)
