"""Compiles the affine constraints into rows, through the same operators as the objective."""

import cvxpy as cp
import numpy as np

from cvxfw.arrays import Array, unpack
from cvxfw.compiler.affine.lowering import lower
from cvxfw.compiler.constants import Constants
from cvxfw.compiler.domain.cone import Cone
from cvxfw.compiler.domain.constraint_rows import ConstraintRows
from cvxfw.compiler.domain.presolve import void_constants
from cvxfw.compiler.domain.trace import Rows, find_trace
from cvxfw.model.projections import Discs, Dualized, Linear, Square
from cvxfw.operators.base import Operator
from cvxfw.operators.combined import Combined


class CompiledConstraints:
    """Sorts the rows into those that Z satisfies by construction, the trace, and the rest.

    The rest are the rows `kept` of `form`; `operator` and `dualized` describe them.
    """

    def __init__(self, given: ConstraintRows, cone: Cone, constants: Constants) -> None:
        self.form, self._placed, whole = given.form, given.placed, given.whole
        lengths, is_void = given.lengths, given.is_void
        is_equality, is_disc = given.is_equality, given.is_disc
        offset = self.form.offset(constants, cone.coning.offset(whole))
        is_zero = void_constants(offset, lengths, given.terms, given.partner)
        # A void row that is violated stays, so that the certificate sees it.
        is_empty = is_void & ~is_disc & (is_zero | (~is_equality & (offset <= 0)))
        #: Equalities such as X == X.T, which hold for every Z.
        self.structural = is_empty & is_equality
        is_open = ~is_empty & ~is_disc
        rows = Rows(whole, offset, lengths, is_equality, is_open & ~is_void)
        self.trace = find_trace(rows, cone.layout)
        linear, discs = np.flatnonzero(is_open & ~self.trace.is_absorbed), np.flatnonzero(is_disc)
        self.kept = np.concatenate([linear, discs])
        self.operator = constants.cached(
            "kept rows",
            (given, self.kept.tobytes()),
            lambda: self._restricted(whole, cone, is_void),
        )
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
            duals += [
                (member, entry.reshape(member.shape) if member.shape else entry.item())
                for member, entry in zip(placed.relation.stacked, dual.flat, strict=False)
            ]
        return duals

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
