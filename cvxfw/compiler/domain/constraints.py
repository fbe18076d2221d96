"""Compiles the affine constraints into rows, through the same operators as the objective."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxfw.arrays import Array, unpack
from cvxfw.compiler.affine.builder import FormBuilder
from cvxfw.compiler.affine.lowering import lower
from cvxfw.compiler.affine.selection import Selection
from cvxfw.compiler.constants import Constants
from cvxfw.compiler.domain.cone import Cone
from cvxfw.compiler.domain.presolve import void_rows
from cvxfw.compiler.domain.statements import Relation, unsupported_constraint
from cvxfw.compiler.domain.trace import Rows, find_trace
from cvxfw.model.projections import Discs, Dualized, Linear, Square
from cvxfw.operators.base import Operator
from cvxfw.operators.combined import Combined


@dataclass(frozen=True)
class _Placed:
    """The rows of a relation. A bound on `abs` has a second set, or discs, with `disc_owners`."""

    relation: Relation
    rows: slice
    mirrored: slice | None = None
    discs: slice | None = None
    disc_owners: Array | None = None


class CompiledConstraints:
    """Sorts the rows into those that Z satisfies by construction, the trace, and the rest.

    The rest are the rows `kept` of `form`; `operator` and `dualized` describe them.
    """

    def __init__(self, relations: list[Relation], cone: Cone, constants: Constants) -> None:
        self._builder = FormBuilder(constants)
        self.form = self._builder.form
        self._placed = [self._add(relation) for relation in relations]
        whole = lower(self.form, cone.layout, cancel=True)
        offset = self.form.offset(constants, cone.coning.offset(whole))
        lengths = np.sqrt(whole.squared_row_norms(np.ones(whole.n)))
        is_equality, is_disc = np.zeros((2, self.form.size), bool)
        partner = np.arange(self.form.size)
        for placed in self._placed:
            is_equality[placed.rows] = placed.relation.is_equality
            is_disc[placed.discs or slice(0)] = True
            if placed.relation.expression.is_complex():
                partner[placed.rows] = partner[placed.rows].reshape(-1, 2)[:, ::-1].ravel()
        is_complex = cone.layout.is_complex
        is_void, is_zero = void_rows(self.form, whole, is_complex, lengths, offset, partner)
        lengths[is_void] = 0
        # A void row that is violated stays, so that the certificate sees it.
        is_empty = is_void & ~is_disc & (is_zero | (~is_equality & (offset <= 0)))
        #: Equalities such as X == X.T, which hold for every Z.
        self.structural = is_empty & is_equality
        is_open = ~is_empty & ~is_disc
        rows = Rows(whole, offset, lengths, is_equality, is_open & ~is_void)
        self.trace = find_trace(rows, cone.layout)
        linear, discs = np.flatnonzero(is_open & ~self.trace.is_absorbed), np.flatnonzero(is_disc)
        self.kept = np.concatenate([linear, discs])
        self.operator = self._restricted(whole, cone, is_void)
        self.dualized: list[Dualized] = []
        if len(linear):
            floor = np.where(is_equality[linear], -np.inf, 0.0)
            self.dualized.append(
                Linear(offset[linear], lengths[linear], floor, self._squares(linear))
            )
        if len(discs):
            owners = [p.disc_owners for p in self._placed if p.disc_owners is not None]
            radii = np.maximum(-offset[np.concatenate(owners)], 0)
            starts = np.arange(0, len(discs), 2)
            self.dualized.append(Discs(offset[discs], lengths[discs], starts, radii))

    def multipliers(self, slope: Array, lowest: float) -> Array:
        """One for each row of the form, from the kept rows' and the lowest eigenvalue."""
        multipliers = self.trace.multipliers(lowest)
        multipliers[self.kept] += slope
        return multipliers

    def duals(self, multipliers: Array) -> list[tuple[cp.Constraint, Array | float]]:
        """Each constraint with its dual value, in CVXPY's convention."""
        duals, multipliers = [], multipliers.copy()
        for placed in self._placed:
            expression, constraint = placed.relation.expression, placed.relation.constraint
            if placed.discs is not None:
                multipliers[placed.disc_owners] += np.abs(
                    unpack(multipliers[placed.discs], (-1,), True)
                )
            own = multipliers[placed.rows]
            own = own if placed.mirrored is None else own + multipliers[placed.mirrored]
            dual = unpack(own, expression.shape, expression.is_complex())
            if constraint is not None:
                duals.append((constraint, dual if dual.ndim else dual.item()))
        return duals

    def _add(self, relation: Relation) -> _Placed:
        builder = self._builder
        rows = builder.add(relation.expression)
        moduli, self.form.leaves = self.form.leaves, []
        if not moduli:
            return _Placed(relation, rows)
        owners = np.concatenate([selection.rows for _, selection in moduli])
        if len(np.unique(owners)) < len(owners):
            raise unsupported_constraint(relation.constraint, "it adds up several absolute values")
        if not any(node.args[0].is_complex() for node, _ in moduli):
            # |u| ≤ t is u ≤ t and −u ≤ t.
            mirrored = builder.add(relation.expression)
            second, self.form.leaves = self.form.leaves, []
            for sign, leaves in ((1, moduli), (-1, second)):
                for node, selection in leaves:
                    builder.pull(node.args[0], selection.times(sign))
            return _Placed(relation, rows, mirrored)
        if any(selection.rows.max() >= rows.start for selection in self.form.selections()):
            raise unsupported_constraint(
                relation.constraint, "the bound on a complex modulus must be a constant"
            )
        first = self.form.size
        for node, selection in moduli:
            pairs = Selection.of_all(
                selection.size, True, builder.reserve(2 * selection.size).start
            )
            reading = pairs.at(selection.index[pairs.index]).times(selection.coefs[pairs.index])
            builder.pull(node.args[0], reading)
        return _Placed(relation, rows, None, slice(first, self.form.size), owners)

    def _squares(self, linear: Array) -> tuple[Square, ...]:
        """The equalities between square matrices, by their positions among the rows `linear`."""
        positions = np.full(self.form.size, -1)
        positions[linear] = np.arange(len(linear))
        return tuple(
            Square(positions[placed.rows], shape[0], expression.is_complex())
            for placed in self._placed
            if placed.relation.is_equality
            and (shape := (expression := placed.relation.expression).shape) == shape[:1] * 2
            and shape
            and (positions[placed.rows] >= 0).any()
        )

    def _restricted(self, whole: Combined, cone: Cone, is_void: Array) -> Operator:
        """The kept rows alone, lowered again so that the others cost nothing."""
        if np.array_equal(self.kept, np.arange(whole.size)) and not is_void.any():
            return whole
        if not len(self.kept):
            return Combined(whole.n, 0, [])
        return lower(self.form.renumbered(self.kept, is_void), cone.layout, cancel=True)
