"""Kinks that are other kinks in disguise, written through `abs`, `maximum` and `max`."""

import cvxpy as cp

from cvxfw.compiler.affine.indexing import reduced_axes
from cvxfw.compiler.affine.loops import ENTRY_BY_ENTRY, with_args
from cvxfw.compiler.affine.rules import is_linear
from cvxfw.compiler.constants import Constants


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


def entry_of(node: cp.Expression, key: tuple[int, ...]) -> cp.Expression:
    """`node[key]`, with the index moved below the atoms that act entry by entry."""
    own = tuple(k if n > 1 else 0 for k, n in zip(key[::-1], node.shape[::-1], strict=False))[::-1]
    if not own:
        return node
    if isinstance(node, ENTRY_BY_ENTRY) and not is_linear(node):
        return with_args(node, [entry_of(arg, own) for arg in node.args])
    return node[own]
