"""A model as dense rows, sorted into equalities and cones."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from cvxfw.arrays import Array, quotient
from cvxfw.model.model import Model
from cvxfw.model.projections import Discs, Linear, Norms
from cvxfw.solver.path.cones import Semidefinite

#: An equality within this share of its terms of a combination of the others adds nothing.
_DEPENDENT = 1e-10


@dataclass(frozen=True)
class DenseRows:
    """With c = ⟨matrices, X⟩ + offset, the `equalities` of c vanish, and s lies in the cones.

    Here s = signs · c[members] + heads, and the epigraph variable t[k] is added to s[epigraphs[k]].
    It costs radii[k]. The last row is the trace.
    """

    matrices: Array
    offset: Array
    sizes: Array
    equalities: Array
    #: Spreads their multipliers over the rows `dependent`, which include them, in the least norm.
    dependent: Array
    spread: Array
    members: Array
    signs: Array
    heads: Array
    starts: Array
    epigraphs: Array
    radii: Array
    #: A combination of the equalities that vanishes on every X, but whose constant may not.
    contradiction: Array


def dense_rows(model: Model, start: Array, sizes: Array, bound: float) -> DenseRows:
    """`sizes` are those of the rows' terms near the factor `start`. `bound` limits the trace."""
    n, trace = model.n, model.trace
    matrices = np.concatenate([model.operator.row_matrices(), trace.weight(n)[None]])
    matrices = matrices.astype(complex) if model.is_complex else matrices.real.copy()
    last, sizes = len(matrices) - 1, np.append(sizes, trace.of(start))
    offset = np.concatenate([np.zeros(model.smooth.size), *(p.offset for p in model.dualized)])
    offset = np.append(offset, -bound if bound < np.inf else 0.0)
    equal = [np.array([last] if trace.is_equality else [], int)]
    single = [np.array([last] if bound < np.inf and not trace.is_equality else [], int)]
    balls: list[tuple[Array, float, bool]] = []
    for part, span in model.parts:
        own = np.arange(span.start, span.stop)
        if isinstance(part, Linear):
            equal.append(own[part.floor < 0])
            single.append(own[part.floor == 0])
        else:
            assert isinstance(part, Norms | Discs)
            groups = zip(np.split(own, part.starts[1:]), part.radii, strict=True)
            balls += [(group, radius, part.is_constraint) for group, radius in groups if radius > 0]
            if part.is_constraint:
                equal.append(own[part.sides() == 0])
    singles = np.concatenate(single)
    members = np.concatenate([singles, *(np.r_[last, group] for group, _, _ in balls)])
    lengths = np.array([1] * len(singles) + [len(group) + 1 for group, _, _ in balls], int)
    starts = np.cumsum(lengths) - lengths
    first = starts[len(singles) :]
    radii, is_disc = np.array([b[1] for b in balls]), np.array([b[2] for b in balls], bool)
    signs, heads = np.ones(len(members)), np.zeros(len(members))
    signs[: len(singles)], signs[first], heads[first] = -1, 0, radii * is_disc
    scaled = Semidefinite.centred(start, 1.0).scaled(matrices[(rows := np.concatenate(equal))])
    chosen, spread, left_over = _independent(
        scaled, offset[rows], quotient(np.ones(len(rows)), sizes[rows])
    )
    contradiction = np.zeros(len(matrices))
    contradiction[rows] = left_over
    return DenseRows(
        matrices,
        offset,
        sizes,
        rows[chosen],
        rows,
        spread,
        members,
        signs,
        heads,
        starts,
        first[~is_disc],
        radii[~is_disc],
        contradiction,
    )


def _independent(rows: Array, offset: Array, scales: Array) -> tuple[Array, Array, Array]:
    """The positions of independent rows, their spread, and how the others contradict them."""
    if not len(rows):
        return np.zeros(0, int), np.zeros((0, 0)), np.zeros(0)
    triangle, order = scipy.linalg.qr(rows.T * scales, mode="r", pivoting=True, check_finite=False)
    rank = int((np.abs(triangle.diagonal()) > _DEPENDENT).sum())
    chosen, scales = order[:rank], np.where(scales > 0, scales, 1)
    # Each scaled row as a combination of the chosen ones.
    mixes = np.empty((len(rows), rank))
    mixes[order] = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank]).T
    errors = scales * offset - mixes @ (scales * offset)[chosen]
    errors[chosen] = 0
    errors[chosen] = -errors @ mixes
    spread = np.linalg.solve(mixes.T @ mixes, mixes.T).T
    return chosen, scales[:, None] * spread / scales[chosen], scales * errors
