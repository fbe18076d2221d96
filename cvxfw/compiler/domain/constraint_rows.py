"""The linear part of the constraints. A Parameter on a right-hand side does not touch it."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from cvxfw.arrays import Array
from cvxfw.compiler.affine.builder import FormBuilder
from cvxfw.compiler.affine.forms import Form, Source
from cvxfw.compiler.affine.lowering import lower
from cvxfw.compiler.affine.selection import Selection
from cvxfw.compiler.constants import Constants
from cvxfw.compiler.domain.cone import Cone
from cvxfw.compiler.domain.presolve import void_rows
from cvxfw.compiler.domain.statements import Relation, unsupported_constraint


@dataclass(frozen=True)
class Placed:
    """The rows of a relation. A bound on `abs` has a second set, or discs, with `disc_owners`."""

    relation: Relation
    rows: slice
    mirrored: slice | None = None
    discs: slice | None = None
    disc_owners: Array | None = None

    def moved(self, by: int) -> "Placed":
        rows, mirrored, discs = (
            own and slice(own.start + by, own.stop + by)
            for own in (self.rows, self.mirrored, self.discs)
        )
        owners = None if self.disc_owners is None else self.disc_owners + by
        return Placed(self.relation, rows or self.rows, mirrored, discs, owners)


class ConstraintRows:
    """Each relation is read on its own, and again only if a Parameter among its coefficients moves.

    `whole` has all rows of `form`. The real and the imaginary row of a complex entry are each
    other's `partner`.
    """

    def __init__(self, relations: list[Relation], cone: Cone, constants: Constants) -> None:
        self.form, self.placed = Form(0), list[Placed]()
        shared: dict[tuple[int, ...], Source] = {}
        for position, relation in enumerate(relations):
            read = partial(_read, relation, constants, shared)
            form, placed = constants.cached(f"relation {position}", relation, read)
            self.placed.append(placed.moved(self.form.size))
            self.form.append(form)
        self.whole = whole = lower(self.form, cone.layout, cancel=True)
        self.lengths = np.sqrt(whole.squared_row_norms(np.ones(whole.n)))
        self.is_equality, self.is_disc = np.zeros((2, self.form.size), bool)
        self.partner = partner = np.arange(self.form.size)
        for placed in self.placed:
            self.is_equality[placed.rows] = placed.relation.is_equality
            self.is_disc[placed.discs or slice(0)] = True
            if placed.relation.expression.is_complex():
                partner[placed.rows] = partner[placed.rows].reshape(-1, 2)[:, ::-1].ravel()
        self.is_void, self.terms = void_rows(
            self.form, whole, cone.layout.is_complex, self.lengths, partner
        )
        self.lengths[self.is_void] = 0


def _read(
    relation: Relation, constants: Constants, shared: dict[tuple[int, ...], Source]
) -> tuple[Form, Placed]:
    builder = FormBuilder(constants, shared)
    return builder.form, _add(builder, relation)


def _add(builder: FormBuilder, relation: Relation) -> Placed:
    form = builder.form
    rows = builder.add(relation.expression)
    moduli, form.leaves = form.leaves, []
    if not moduli:
        return Placed(relation, rows)
    owners = np.concatenate([selection.rows for _, selection in moduli])
    if len(np.unique(owners)) < len(owners):
        raise unsupported_constraint(relation.constraint, "it adds up several absolute values")
    if not any(node.args[0].is_complex() for node, _ in moduli):
        # |u| ≤ t is u ≤ t and −u ≤ t.
        mirrored = builder.add(relation.expression)
        second, form.leaves = form.leaves, []
        for sign, leaves in ((1, moduli), (-1, second)):
            for node, selection in leaves:
                builder.pull(node.args[0], selection.times(sign))
        return Placed(relation, rows, mirrored)
    if any(selection.rows.max() >= rows.start for selection in form.selections()):
        raise unsupported_constraint(
            relation.constraint, "the bound on a complex modulus must be a constant"
        )
    first = form.size
    for node, selection in moduli:
        pairs = Selection.of_all(selection.size, True, builder.reserve(2 * selection.size).start)
        reading = pairs.at(selection.index[pairs.index]).times(selection.coefs[pairs.index])
        builder.pull(node.args[0], reading)
    return Placed(relation, rows, None, slice(first, form.size), owners)
