"""A model as dense rows, sorted into equalities and cones."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from cvxfw.arrays import DATA_ROUNDING, Array, Matrix, quotient, scatter_add
from cvxfw.model.conic import Conic, triangle
from cvxfw.model.model import Model
from cvxfw.reductions.congruence import Congruence
from cvxfw.solver.path.cones import Semidefinite

#: An equality within this share of its terms of a combination of the others adds nothing.
_DEPENDENT = 1e-10
#: From this many rows on, those that read a few entries each are scaled faster as sparse ones.
_LEAST_SPARSE = 50


@dataclass(frozen=True)
class Table:
    """Each row's coefficients on the groups of blocks, and on the plain variables.

    The last row is the trace of the blocks. `scales` are the plain variables' natural sizes.
    """

    matrices: list[Matrix]
    plain: Array
    scales: Array

    def scaled(self, blocks: list[Semidefinite]) -> Array:
        parts = [own.scaled(matrices) for own, matrices in zip(blocks, self.matrices, strict=True)]
        return np.hstack([*parts, self.plain])


def tabulated(model: Model, units: Array, change: Congruence, reduced: Model) -> Table:
    """For `reduced`, which is the model after the change."""
    whole, own, size = model.partition, reduced.partition, model.operator.size
    if model.operator.partition is None:
        stacks, plain, scales = [reduced.operator.row_matrices()], np.zeros((size, 0)), np.zeros(0)
    else:
        stacks, plain = _by_block(model)
        bases, stretch = change.expand(own.identities()), change.expand_scales(np.ones(own.n))
        for k, (rows, order) in enumerate(zip(whole.spans, own.orders, strict=True)):
            stacks[k] = bases[rows, :order].conj().T @ stacks[k] @ bases[rows, :order]
        stretch, units = (each[1 : whole.arrow] * each[0] for each in (stretch, units))
        plain, scales = plain * stretch, units / stretch
    matrices: list[Matrix] = []
    for count, order in (rows.shape for rows in own.groups):
        group = np.empty((size + 1, count, order, order), model.smooth.dtype)
        for k, stack in enumerate(each for each in stacks if each.shape[-1] == order):
            group[:-1, k] = stack if model.is_complex else stack.real
        group[-1] = np.eye(order)
        is_large = count == 1 and size > order**2 / 8 > _LEAST_SPARSE and not model.is_complex
        if is_large and np.count_nonzero(group) < size * order:
            positions, weights = triangle(order, False)
            matrices.append(csr_array(group.reshape(size + 1, -1)[:, positions] * weights))
        else:
            matrices.append(group)
    return Table(matrices, np.vstack([plain, np.zeros(own.plain)]), scales)


def _by_block(model: Model) -> tuple[list[Array], Array]:
    partition, size, table = (
        model.partition,
        model.operator.size,
        model.operator.table().flat().tocoo(),
    )
    i, j = np.divmod(table.col, model.n)
    # The first row of the arrow is laid out as a block of its own.
    lengths = np.array([partition.arrow, *partition.orders])
    edges = np.cumsum([0, partition.arrow, *(order**2 for order in partition.orders)])
    block = np.repeat(np.arange(len(lengths)), lengths)[i]
    first, is_read = (np.cumsum(lengths) - lengths)[block], (block > 0) | (i == 0)
    flat = table.row * edges[-1] + edges[block] + (i - first) * lengths[block] + j - first
    dense = scatter_add(flat[is_read], table.data[is_read], size * edges[-1])
    arrow, *blocks = np.split(dense.reshape(size, edges[-1]), edges[1:-1], axis=1)
    shaped = [own.reshape(size, n, n) for own, n in zip(blocks, partition.orders, strict=True)]
    return shaped, 2 * arrow[:, 1:].real


@dataclass(frozen=True)
class Equalities:
    """The independent `rows`, whose multipliers `spread` over all the `dependent` ones."""

    rows: Array
    dependent: Array
    spread: Array
    #: A combination that vanishes on every X, but whose constant may not.
    contradiction: Array


@dataclass(frozen=True)
class DenseRows:
    """With c = table · unknowns + offset, the equalities of c vanish, and s lies in the cones.

    Here s = signs · c[members] + heads + direct · (plain variables), and s[i] gains the epigraph
    variable owners[i], unless that is −1. First come second-order cones, which begin at `starts`,
    and then the `semidefinite` ones, with their positions. Those marked in `is_domain` are the
    domains of atoms, which every iterate must keep exactly.
    """

    table: Table
    offset: Array
    sizes: Array
    equalities: Equalities
    members: Array
    signs: Array
    heads: Array
    direct: Array
    owners: Array
    costs: Array
    starts: Array
    semidefinite: list[tuple[Conic, slice]]
    is_domain: Array


def dense_rows(model: Model, table: Table, start: Array, sizes: Array, bound: float) -> DenseRows:
    """`sizes` are those of the rows' terms near the factor `start`. `bound` limits the trace."""
    last, count, sizes = len(sizes), model.partition.plain, np.append(sizes, model.trace.of(start))
    offset = np.concatenate([np.zeros(model.smooth.size), *(p.offset for p in model.dualized)])
    offset = np.append(offset, -bound if bound < np.inf else 0.0)
    placed = [(part.conic(), rows.start) for part, rows in model.parts]
    placed += [(conic, last) for conic in _trace_limits(model, bound)]
    domains = _domains(model, start)
    placed, domain_ids = placed + domains, {id(conic) for conic, _ in domains}
    placed.sort(key=lambda pair: pair[0].order)
    edges = np.cumsum([0, *(len(conic.members) for conic, _ in placed)])
    members, owners = np.zeros((2, edges[-1]), int)
    signs, heads = np.zeros((2, edges[-1]))
    direct, scales, costs = [np.zeros((edges[-1], count))], [table.scales], np.zeros(0)
    for (conic, first), own in zip(placed, map(slice, edges, edges[1:]), strict=True):
        members[own], signs[own], heads[own] = conic.members + first, conic.signs, conic.heads
        owners[own] = np.where(np.asarray(conic.owners) < 0, -1, conic.owners + len(costs))
        costs = np.append(costs, conic.costs)
        if conic.shared is not None and first == last:
            direct[0][own] = conic.shared
        elif conic.shared is not None:
            direct.append(np.pad(conic.shared, ((own.start, edges[-1] - own.stop), (0, 0))))
            size = (sizes + np.abs(offset))[members[own]].max() or 1.0
            scales.append(np.full(conic.shared.shape[1], size))
    widened = np.pad(table.plain, ((0, 0), (0, sum(map(len, scales[1:])))))
    table = Table(table.matrices, widened, np.concatenate(scales))
    lengths = np.concatenate([np.zeros(0, int), *(conic.lengths for conic, _ in placed)])
    equal = np.concatenate([np.zeros(0, int), *(conic.equalities + at for conic, at in placed)])
    scaled = table.scaled(square_blocks(model, start, 1.0))[equal]
    scaled[:, scaled.shape[1] - len(table.scales) :] *= table.scales
    return DenseRows(
        table,
        offset,
        sizes,
        _independent(equal, scaled, offset, quotient(np.ones(len(equal)), sizes[equal])),
        members,
        signs,
        heads,
        np.hstack(direct),
        owners,
        costs,
        np.cumsum(lengths) - lengths,
        [(c, slice(*edges[k : k + 2])) for k, (c, _) in enumerate(placed) if c.order],
        np.repeat(np.array([id(conic) in domain_ids for conic, _ in placed], bool), np.diff(edges)),
    )


def _domains(model: Model, start: Array) -> list[tuple[Conic, int]]:
    """The domains of atoms as cones, with their first rows. Without a barrier, the steps would run
    into the edge of a domain and stick there."""
    barriers = [rows for term, rows in model.term_rows if term.is_barrier]
    needed = [own for own in model.requirements if own.rows not in barriers]
    z = model.measure(start) if needed else np.zeros(0)
    return [(conic, own.rows.start) for own in needed if (conic := own.conic(z))]


def square_blocks(model: Model, start: Array, mu: float) -> list[Semidefinite]:
    """The groups of blocks, from a factor in which each is square."""
    groups = model.partition.groups
    return [Semidefinite.centred(start[rows, : rows.shape[1]], mu) for rows in groups]


def _trace_limits(model: Model, bound: float) -> list[Conic]:
    """The bound on the blocks, and the same on the arrow."""
    row, count, one = np.zeros(1, int), model.partition.plain, np.ones(1, int)
    if model.trace.is_equality:
        return [Conic(row[:0], one[:0], equalities=row)]
    ball = np.zeros(count + 1, int)
    limits = [Conic(row, -one, one)]
    if count and bound < np.inf:
        heads = bound * np.eye(1, count + 1)[0]
        limits.append(Conic(ball, ball, one + count, heads, shared=np.eye(count + 1, count, -1)))
    return limits if bound < np.inf else []


def _independent(equal: Array, rows: Array, offset: Array, scales: Array) -> Equalities:
    contradiction, offset = np.zeros(len(offset)), offset[equal]
    if not len(rows):
        return Equalities(equal, equal, np.zeros((0, 0)), contradiction)
    upper, order = scipy.linalg.qr(rows.T * scales, mode="r", pivoting=True, check_finite=False)
    rank = int((np.abs(upper.diagonal()) > _DEPENDENT).sum())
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
    spread = np.linalg.solve(mixes.T @ mixes, mixes.T).T
    contradiction[equal] = scales * errors
    spread = scales[:, None] * spread / scales[chosen]
    return Equalities(equal[chosen], equal, spread, contradiction)
