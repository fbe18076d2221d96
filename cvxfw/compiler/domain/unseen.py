"""Finds the directions in which the variables can move without changing any row of the model.

Nothing would stop the solver from drifting along such a direction, until its rounding error counts
in the rows. So those of two common kinds are fixed at zero: the skew part of a matrix, and an entry
of a plain variable.
"""

from dataclasses import replace

import numpy as np

from cvxfw.arrays import Array, dagger, private_rng
from cvxfw.compiler.affine.forms import Form
from cvxfw.compiler.affine.lowering import lower
from cvxfw.compiler.affine.placement import Layout, Placement, Read, Scattered, corner_layout
from cvxfw.compiler.domain.cone import Cone
from cvxfw.compiler.rounding import SUSPECT, responds
from cvxfw.operators.base import Operator
from cvxfw.operators.partition import Partition
from cvxfw.reductions.blocks import BlockDiagonal


def sees_free_direction(form: Form, cone: Cone) -> bool:
    """Whether any row moves along the direction that the one matrix leaves out."""
    variables = [placement.variable for placement in cone.layout.submatrices]
    operators = [lower(form, corner_layout(variable)) for variable in variables]

    def rows(moves: Array) -> Array:
        total = np.zeros(form.size)
        for operator, move in zip(operators, moves, strict=True):
            total += operator.of_matrix(np.block([[0 * move, move], [dagger(move), 0 * move]]))
        return total

    return responds(rows, np.array([cone.free[own.id] for own in variables]), private_rng())


def seen_places(operator: Operator, layout: Layout) -> Array | None:
    """For each row of the arrow, the row that stands for it, negated if the two are opposite.

    A number that no row reads gets 0. The result is None if all numbers stand for themselves.
    """
    if not (layout.partition and layout.partition.plain):
        return None
    rng, arrow = private_rng(), layout.partition.arrow
    anchor = np.eye(layout.n, 1, dtype=complex if layout.is_complex else float)
    gradient = operator.times(rng.standard_normal(operator.size))(anchor)[:arrow, 0].real
    places = np.where(gradient != 0, np.arange(arrow), 0)
    first, second, signs = _mirrored_pairs(layout)
    gaps = np.abs(gradient[first] - signs * gradient[second])
    if (is_tied := gaps < SUSPECT * np.abs(gradient[first])).any():
        first, second, signs = first[is_tied], second[is_tied], signs[is_tied]
        skew, prepared = 0 * anchor, operator.prepare(anchor)
        skew[first, 0] = rng.standard_normal(len(first))
        skew[second, 0] = -signs * skew[first, 0]
        if not responds(lambda move: operator.pair(prepared, operator.prepare(move)), skew, rng):
            places[second] = signs * first
    is_empty = not (places.any() or layout.partition.orders)
    return None if is_empty or np.array_equal(places, np.arange(arrow)) else places


def _mirrored_pairs(layout: Layout) -> Array:
    """The rows of the arrow that a self-adjoint matrix would tie, and the signs of the ties."""
    pairs = [np.zeros((3, 0), int)]
    for placement in layout.placements.values():
        shape = placement.variable.shape
        if not isinstance(placement, Scattered) or len(shape) < 2 or shape[-1] != shape[-2]:
            continue
        for read in (own for own in placement.reads if _is_in_arrow(own, layout)):
            own = read.cols.reshape(shape)
            is_pair = (own > 0) & (own < own.mT)
            signs = np.full(is_pair.sum(), -1 if np.iscomplexobj(read.coefs) else 1)
            pairs.append(np.array([own[is_pair], own.mT[is_pair], signs]))
    return np.hstack(pairs)


def _is_in_arrow(read: Read, layout: Layout) -> bool:
    return bool(layout.partition and read.rows[0] < layout.partition.arrow)


def narrowed(cone: Cone, places: Array) -> Cone:
    """The cone with an arrow of those rows alone that stand for some number."""
    layout = cone.layout
    assert layout.partition is not None and isinstance(cone.coning, BlockDiagonal)
    kept, rows = np.unique(np.abs(places), return_inverse=True)
    partition = Partition(len(kept) - 1, layout.partition.orders)
    by = partition.arrow - layout.partition.arrow

    def moved(span: slice) -> slice:
        return slice(span.start + by, span.stop + by)

    def placed(own: Placement | Scattered) -> Placement | Scattered:
        if isinstance(own, Placement):
            parts = (part._replace(row=part.row + by, col=part.col + by) for part in own.parts)
            return Placement(own.variable, tuple(parts))
        reads = (
            read._replace(cols=rows[read.cols], coefs=read.coefs * np.sign(places[read.cols]))
            if _is_in_arrow(read, layout)
            else read._replace(rows=read.rows + by, cols=read.cols + by)
            for read in own.reads
        )
        return Scattered(own.variable, tuple(reads))

    narrow = replace(
        layout,
        n=partition.n,
        placements={key: placed(own) for key, own in layout.placements.items()},
        lifts={key: moved(span) for key, span in layout.lifts.items()},
        partition=None if not partition.plain and len(partition.orders) == 1 else partition,
    )
    coning = BlockDiagonal(tuple((moved(span), lift) for span, lift in cone.coning.lifts))
    return replace(cone, layout=narrow, coning=coning)
