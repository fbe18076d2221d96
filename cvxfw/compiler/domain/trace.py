"""Finds what the constraints say about the trace, by what their rows do, whatever the spelling."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsqr

from cvxfw.arrays import Array, dagger, gaussian, hermitian_part, norm, pack, private_rng, unpack
from cvxfw.compiler.affine.placement import Layout
from cvxfw.model.model import Trace
from cvxfw.operators.combined import Combined
from cvxfw.operators.entries import Entries

_LARGEST_DENSE_ORDER = 4000


@dataclass(frozen=True)
class Rows:
    """operator(Z) + offset is zero, or at most zero, on the rows that are `is_open`."""

    operator: Combined
    offset: Array
    lengths: Array
    is_equality: Array
    is_open: Array


@dataclass(frozen=True)
class FoundTrace:
    """The trace, and the rows that it makes unnecessary.

    `upper` and `lower` combine the rows into ⟨W, Z⟩. They pay for the trace when it binds from
    above or from below, and are zero if nothing bounds it on that side.
    """

    trace: Trace
    is_absorbed: Array
    upper: Array
    lower: Array
    weight: Array | None = None
    is_implied: bool = False

    def multipliers(self, lowest: float) -> Array:
        return -lowest * (self.upper if lowest < 0 else self.lower) + 0.0


def find_trace(rows: Rows, layout: Layout) -> FoundTrace:
    operator, nothing = rows.operator, np.zeros(rows.operator.size)
    unbounded = FoundTrace(Trace(), nothing != 0, nothing, nothing)
    if not rows.is_open.any():
        return unbounded
    rng = private_rng()
    factors = [gaussian(rng, (layout.n, 1), layout.is_complex) for _ in range(2)]
    responses = np.array([operator.of_identity(), *map(operator.of_factor, factors)])
    traces = np.array([layout.n, *(norm(factor) ** 2 for factor in factors)])
    found = _stated(rows, responses, traces)
    if found is None or not found.trace.is_equality:
        found = _implied(rows, layout) or found
    return found or _weighted(rows, responses, layout) or unbounded


def _stated(
    rows: Rows,
    responses: Array,
    reference: Array,
    weight: Array | None = None,
    root: Array | None = None,
) -> FoundTrace | None:
    """From the rows that respond to the probes in proportion to `reference`."""
    ratios = responses / reference[:, None]
    multiples = ratios[0]
    agree = np.abs(ratios - multiples).max(axis=0) <= 1e-11 * np.abs(multiples)
    is_trace = rows.is_open & agree & (multiples != 0)
    bounds = -rows.offset / np.where(is_trace, multiples, 1)
    ceilings = np.where(is_trace & (rows.is_equality | (multiples > 0)), bounds, np.inf)
    floors = np.where(is_trace & (rows.is_equality | (multiples < 0)), bounds, -np.inf)
    bound, floor = float(ceilings.min()), float(floors.max())
    # Rows that contradict the bound stay as constraints, for the certificate to see.
    if not 0 <= bound < np.inf:
        return None
    is_equality = bool(abs(floor - bound) <= 1e-12 * bound)
    combinations = np.zeros((2, len(bounds)))
    for side, row in enumerate([ceilings.argmin(), floors.argmax()][: 1 + is_equality]):
        combinations[side, row] = 1 / multiples[row]
    is_absorbed = is_trace if is_equality else is_trace & (floors <= 0)
    congruence = None if root is None else solve_triangular(root, np.eye(len(root)))
    trace = Trace(bound, is_equality, root, congruence)
    return FoundTrace(trace, is_absorbed, combinations[0], combinations[1], weight)


def _weighted(rows: Rows, responses: Array, layout: Layout) -> FoundTrace | None:
    """From a row ⟨W, Z⟩ with W positive definite. Such a W has more trace than Frobenius norm."""
    if layout.n > _LARGEST_DENSE_ORDER:
        return None
    signs = np.where(rows.is_equality, np.sign(responses[0]), 1)
    is_candidate = rows.is_open & (signs * responses > 0).all(axis=0)
    spread = np.abs(responses[0]) / np.where(is_candidate, rows.lengths, np.inf)
    for row in np.lexsort((-spread, ~(is_candidate & rows.is_equality)))[:4]:
        if spread[row] < 0.5:
            continue
        weight = rows.operator.matrix(signs[row] * np.eye(1, len(signs), row)[0])
        weight = weight if layout.is_complex else weight.real
        try:
            root = np.linalg.cholesky(weight)
        except np.linalg.LinAlgError:
            continue
        if root.diagonal().real.min() > 1e-6 * root.diagonal().real.max():
            return _stated(rows, responses, signs[row] * responses[:, row], weight, dagger(root))
    return None


def _implied(rows: Rows, layout: Layout) -> FoundTrace | None:
    """From a combination of the equalities that equals the identity, as for a unit diagonal."""
    usable = rows.is_open & rows.is_equality
    if usable.sum() < 2 or (system := _adjoint_system(rows.operator, layout)) is None:
        return None
    adjoint, identity = system
    scaling = np.divide(1, rows.lengths, out=np.zeros(len(usable)), where=usable)
    scaled = adjoint @ aslinearoperator(sp.diags_array(scaling))
    solution = lsqr(scaled, identity, atol=1e-14, btol=1e-14, iter_lim=300)[0]
    if norm(scaled @ solution - identity) > 1e-11 * norm(identity):
        return None
    combination = scaling * solution
    bound = -float(combination @ rows.offset)
    if bound < 0:
        return None
    return FoundTrace(Trace(bound, True), usable & False, combination, combination, is_implied=True)


def _adjoint_system(operator: Combined, layout: Layout) -> tuple[cp.Expression, Array] | None:
    """The adjoint as a map of real vectors, and the identity matrix in the same coordinates."""
    n, block = layout.n, operator.blocks[0]
    if len(operator.blocks) == 1 and isinstance(source := block.source, Entries):
        # The entries are distinct, so they serve as coordinates, and nothing of size n² is needed.
        identity = source.of_identity()
        if identity.sum() < n:
            return None

        def forward(values: Array) -> Array:
            result = np.zeros(operator.size)
            result[block.rows] = block.mixed(values)
            return result

        shape = (source.size, operator.size)
        return LinearOperator(shape, block.source_weights, forward, dtype=float), identity
    if operator.matrix_cost() > 1e9:
        return None
    dtype = complex if layout.is_complex else float

    def adjoint(weights: Array) -> Array:
        matrix = operator.matrix(weights)
        return pack(np.asarray(matrix if layout.is_complex else matrix.real, dtype))

    def measure(packed: Array) -> Array:
        return operator.of_matrix(hermitian_part(unpack(packed, (n, n), layout.is_complex)))

    identity = pack(np.eye(n, dtype=dtype))
    return LinearOperator((len(identity), operator.size), adjoint, measure, dtype=float), identity
