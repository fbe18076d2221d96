"""One spelling for expressions that have several, such as kinks that are `abs` or `max`."""

import cvxpy as cp
from cvxpy.atoms.affine.add_expr import AddExpression

from cvxfw.arrays import DATA_ROUNDING
from cvxfw.compiler.affine.builder import scaled_argument, scaled_variable
from cvxfw.compiler.affine.indexing import reduced_axes
from cvxfw.compiler.affine.loops import ENTRY_BY_ENTRY, with_args
from cvxfw.compiler.affine.rules import is_linear
from cvxfw.compiler.constants import Constants
from cvxfw.compiler.domain.summands import summands


def normal_form(node: cp.Expression) -> cp.Expression | None:
    """An equal expression, or None if the atom is not of that kind."""
    kind, arg = type(node), node.args[0]
    if kind is cp.minimum:
        return -cp.maximum(*(-each for each in node.args))
    if kind is cp.min:
        return -cp.max(-arg, node.axis, node.keepdims)
    if kind is cp.norm1:
        return cp.sum(cp.abs(arg), node.axis, node.keepdims)
    if kind is not cp.norm_inf:
        return None
    if arg.is_complex() or not is_linear(arg):
        return cp.max(cp.abs(arg), node.axis, node.keepdims)
    if node.size == 1:
        flat = cp.vec(arg, order="C")
        return cp.reshape(cp.max(cp.hstack([flat, -flat])), node.shape, order="C")
    return cp.max(cp.concatenate([arg, -arg], reduced_axes(node)[0]), node.axis, node.keepdims)


def as_hinge(node: cp.Expression, constants: Constants) -> cp.Expression:
    """A `maximum` of two affine arguments, as one of them plus a `maximum` with zero."""
    first, second = node.args[::-1] if node.args[0].is_constant() else node.args
    if second.is_constant() and first.shape == node.shape and not constants.dense(second).any():
        return node
    return second + cp.maximum(first - second, 0)


def without_adjoints(matrix: cp.Expression, constants: Constants) -> cp.Expression:
    """An expression with the same Hermitian part, which is all that `>>` reads.

    Summands such as V.T and (V + V.H) / 2 become multiples of V, which can then be a PSD block.
    """
    terms = [(sign, term, _hermitian_multiple(term, constants)) for sign, term in summands(matrix)]
    found = [(sign, term, own) for sign, term, own in terms if own and own[0].shape == matrix.shape]
    variables = {own[0].id: own[0] for _, _, own in found}
    if len(found) == len(variables) and all(scaled_variable(own[1], constants) for own in found):
        return matrix
    taken = {id(term) for _, term, _ in found}
    parts = [term if sign > 0 else -term for sign, term, _ in terms if id(term) not in taken]
    for key, variable in variables.items():
        multiple = _total([sign * own[1] for sign, _, own in found if own[0].id == key])
        parts.append(variable if multiple == 1 else multiple * variable)
    return AddExpression(parts) if len(parts) > 1 else parts[0]


def _hermitian_multiple(
    node: cp.Expression, constants: Constants
) -> tuple[cp.Variable, float] | None:
    """V and c, if the node is a matrix with the same Hermitian part as c · V."""
    if node.ndim != 2 or node.is_constant():
        return None
    if isinstance(node, cp.Variable):
        return node, 1.0
    if type(node) is AddExpression:
        parts = [own for arg in node.args if (own := _hermitian_multiple(arg, constants))]
        is_one = len(parts) == len(node.args) and len({own[0].id for own in parts}) == 1
        return (parts[0][0], _total([own[1] for own in parts])) if is_one else None
    if type(node) is cp.transpose and node.axes is None:
        inner = node.args[0]
        if node.is_complex() and type(inner) is not cp.conj:
            return None
        return _hermitian_multiple(inner.args[0] if type(inner) is cp.conj else inner, constants)
    if (scaled := scaled_argument(node, constants)) is None:
        return None
    found = _hermitian_multiple(scaled[0], constants)
    return found and (found[0], scaled[1] * found[1])


def _total(multiples: list[float]) -> float:
    total = sum(multiples)
    return total if abs(total) > DATA_ROUNDING * sum(map(abs, multiples)) else 0.0


def entry_of(node: cp.Expression, key: tuple[int, ...]) -> cp.Expression:
    """`node[key]`, with the index moved below the atoms that act entry by entry."""
    own = tuple(k if n > 1 else 0 for k, n in zip(key[::-1], node.shape[::-1], strict=False))[::-1]
    if not own:
        return node
    if isinstance(node, ENTRY_BY_ENTRY) and not is_linear(node):
        return with_args(node, [entry_of(arg, own) for arg in node.args])
    return node[own]
