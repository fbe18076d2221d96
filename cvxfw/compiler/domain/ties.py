"""Equalities that tie whole matrices together: symmetry, skew symmetry, and copies."""

from collections.abc import Iterator
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxfw.arrays import Array
from cvxfw.compiler.affine.builder import FormBuilder
from cvxfw.compiler.affine.forms import Form
from cvxfw.compiler.affine.selection import Selection
from cvxfw.compiler.constants import Constants
from cvxfw.compiler.domain.patterns import is_self_adjoint

#: A real matrix: the position of a variable times two, plus one for its imaginary part.
Component = int


@dataclass(frozen=True)
class Tie:
    """`second` equals `ratio` times `first`, or times its transpose."""

    first: Component
    second: Component
    ratio: float
    is_transposed: bool

    def reversed(self) -> "Tie":
        return Tie(self.second, self.first, 1 / self.ratio, self.is_transposed)


def components(position: int, variable: cp.Variable) -> list[Component]:
    return [2 * position, 2 * position + 1][: 1 + variable.is_complex()]


def entry_matrix(form: Form, variables: list[cp.Variable]) -> sp.csr_array:
    """The form's coefficients on the entries of all components, one component after another."""
    size = variables[0].size
    parts = [Selection(*[np.zeros(0, np.int64)] * 3)]
    for position, variable in enumerate(variables):
        for own in form.entries.get(variable.id, []):
            for component in components(position, variable):
                coefs = -own.coefs.imag if component % 2 else own.coefs.real
                parts.append(Selection(own.rows, own.index + component * size, coefs))
    rows, columns, coefs = Selection.joined(parts)
    matrix = sp.csr_array((coefs, (rows, columns)), shape=(form.size, 2 * len(variables) * size))
    matrix.eliminate_zeros()
    return matrix


def find_ties(
    variables: list[cp.Variable], equalities: list[cp.Expression], constants: Constants
) -> list[Tie]:
    """The ties that attributes state, and those that the equalities state on every entry."""
    ties = [
        Tie(component, component, -1.0 if component % 2 else 1.0, True)
        for position, variable in enumerate(variables)
        if is_self_adjoint(variable)
        for component in components(position, variable)
    ]
    if len(variables) == 1 and ties:
        return ties
    builder = FormBuilder(constants)
    for expression in equalities:
        builder.add(expression)
    form = builder.form
    is_pure = form.offset(constants) == 0
    for selections in form.sources.values():
        for selection in selections:
            is_pure[selection.rows] = False
    return ties + list(_stated_ties(entry_matrix(form, variables), is_pure, variables[0].shape[0]))


def _stated_ties(matrix: sp.csr_array, is_pure: Array, n: int) -> Iterator[Tie]:
    counts, starts = np.diff(matrix.indptr), matrix.indptr[:-1]
    zeroed = matrix.indices[starts[is_pure & (counts == 1)]]
    pairs = starts[is_pure & (counts == 2)]
    (first, one), (second, other) = (np.divmod(matrix.indices[pairs + k], n * n) for k in (0, 1))
    ratios = -matrix.data[pairs] / matrix.data[pairs + 1]
    for is_transposed in (False, True):
        matches = other == (one % n * n + one // n if is_transposed else one)
        kinds = np.column_stack([first, second, ratios])[matches]
        # A tie covers about half the entries at least, so rare kinds need no look.
        found, tallies = np.unique(kinds, axis=0, return_counts=True)
        for kind in found[tallies >= n * (n - 1) // 2]:
            tie = Tie(int(kind[0]), int(kind[1]), float(kind[2]), is_transposed)
            covered = len(np.unique(one[matches][(kinds == kind).all(axis=1)]))
            diagonal = tie.first * n * n + np.arange(n) * (n + 1)
            if tie.first != tie.second:
                is_complete = covered == n * n
            else:
                is_skew = tie.ratio == -1 and bool(np.isin(diagonal, zeroed).all())
                is_complete = covered == n * (n - 1) // 2 and (tie.ratio == 1 or is_skew)
            if is_complete:
                yield tie
