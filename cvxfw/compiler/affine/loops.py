"""Rewrites the terms of a Python loop as one vectorised expression.

Terms that differ only in their constants and integer indices get a leading axis. All later passes,
CVXPY's own DCP check included, then see a small tree. A loop that is left alone still compiles to
one operator, only more slowly.
"""

import operator
from collections.abc import Hashable, Iterator
from itertools import groupby
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.elementwise import Elementwise

from cvxfw.compiler.affine.indexing import reduced_axes
from cvxfw.compiler.affine.ratios import Ratios
from cvxfw.compiler.cvxpy_versions import selected_positions
from cvxfw.compiler.evaluation import written_key

SHORTEST_LOOP, _MOST_NUMBERS = 16, 30_000_000
_ENTRYWISE = (AddExpression, NegExpression, cp.multiply, DivExpression, cp.real, cp.imag, cp.conj)
ENTRY_BY_ENTRY = (*_ENTRYWISE, Elementwise)


class _Stack(NamedTuple):
    """The loop's expressions along a leading axis, or their one value if it is `shared`."""

    expression: cp.Expression
    shared: bool = False


class _CannotStack(Exception):
    pass


def stack_loops(node: cp.Expression, done: dict[int, cp.Expression] | None = None) -> cp.Expression:
    """An equal expression; the same object if it has no loop."""
    done = {} if done is None else done
    if id(node) not in done:
        args = _joined(node) if len(node.args) >= SHORTEST_LOOP else None
        args = [stack_loops(arg, done) for arg in node.args] if args is None else args
        done[id(node)] = with_args(node, args)
    return done[id(node)]


def stack_scalars(nodes: list[cp.Expression]) -> Iterator[tuple[cp.Expression, list[int]]]:
    """Like scalars joined into vectors, and the others as they are, with their positions."""
    by_form: dict[Hashable, list[int]] = {}
    for position, node in enumerate(nodes):
        by_form.setdefault(_form(node) if node.size == 1 else (position,), []).append(position)
    for positions in by_form.values():
        group = [nodes[position] for position in positions]
        try:
            if len(group) < SHORTEST_LOOP:
                raise _CannotStack
            whole = _spread(_stacked(group), len(group), group[0].shape)
        except _CannotStack:
            yield from ((nodes[position], [position]) for position in positions)
        else:
            yield cp.vec(whole, order="C"), positions


def with_args(node: cp.Expression, args: list[cp.Expression]) -> cp.Expression:
    """The node itself, if those are its arguments."""
    if len(args) == len(node.args) and all(map(operator.is_, args, node.args)):
        return node
    if type(node) is Hstack:
        return Hstack(*args)
    if type(node) is special_index and args[0].shape:
        return special_index(args[0], written_key(node))
    return AddExpression(args) if type(node) is AddExpression else node.copy(args)


def _joined(node: cp.Expression) -> list[cp.Expression] | None:
    """The arguments of a long sum or stack, with like ones joined."""
    if type(node) is AddExpression:
        by_form: dict[Hashable, list[cp.Expression]] = {}
        for arg in node.args:
            by_form.setdefault(_form(arg), []).append(arg)
        groups = list(by_form.values())
    elif type(node) is Hstack and node.ndim == 1:
        groups = [list(run) for _, run in groupby(node.args, _form)]
    else:
        return None
    args = []
    for group in groups:
        try:
            if len(group) < SHORTEST_LOOP:
                raise _CannotStack
            whole = _spread(_stacked(group), len(group), group[0].shape)
            args.append(cp.vec(whole, order="C") if type(node) is Hstack else cp.sum(whole, axis=0))
        except _CannotStack:
            args += map(stack_loops, group)
    return args


def _form(node: cp.Expression) -> Hashable:
    """Equal for expressions that differ only in their constants and integer indices."""
    kind = type(node)
    if kind is cp.Constant:
        return node.shape, node.value.dtype.kind
    if not isinstance(node, Atom):
        return id(node)
    if kind is special_index:
        return id(kind), node.shape, selected_positions(node).tobytes(), _form(node.args[0])
    data = None if kind in _ENTRYWISE or _position(node) else _hashable(node.get_data())
    return id(kind), node.shape, data, tuple(map(_form, node.args))


def _hashable(data: object) -> Hashable:
    if isinstance(data, list | tuple):
        return tuple(map(_hashable, data))
    if isinstance(data, cp.Constant) and not data.shape:
        return ("number", data.value.item())
    if isinstance(data, slice):
        return ("slice", data.start, data.stop, data.step)
    # True equals 1, but as an index it means something else.
    is_plain = data is None or np.isscalar(data)
    return (isinstance(data, bool | np.bool_), data) if is_plain else ("object", id(data))


def _position(node: cp.Expression) -> tuple[int, ...] | None:
    """The key, if the node picks one entry by integers."""
    if type(node) is not index or node.shape:
        return None
    return tuple(part.start for part in node.key)


def _stacked(nodes: list[cp.Expression]) -> _Stack:
    first, count, kind = nodes[0], len(nodes), type(nodes[0])
    if all(node is first for node in nodes):
        return _Stack(stack_loops(first), shared=True)
    if kind is cp.Constant:
        # Sparse constants are faster as they are, unless they are small.
        if count * first.size * (10 if sp.issparse(first.value) else 1) > _MOST_NUMBERS:
            raise _CannotStack
        values = np.array([v.toarray() if sp.issparse(v := node.value) else v for node in nodes])
        return _Stack(first, True) if (values == values[0]).all() else _Stack(cp.Constant(values))
    if kind is Sum and not first.shape and type(first.args[0]) is cp.multiply:
        return _inner_products([node.args[0] for node in nodes])
    args = _stacked_args(nodes)
    if _position(first) and args[0].shared and args[0].expression.size <= _MOST_NUMBERS:
        return _Stack(args[0].expression[tuple(np.array(list(map(_position, nodes))).T)])
    if all(arg.shared for arg in args) and not _position(first):
        return _Stack(first, shared=True)
    return _Stack(_applied(first, args, count))


def _stacked_args(nodes: list[cp.Expression]) -> list[_Stack]:
    return [_stacked([node.args[k] for node in nodes]) for k in range(len(nodes[0].args))]


def _inner_products(products: list[cp.Expression]) -> _Stack:
    """Sums of entrywise products, as in trace(E @ X): one matrix times a vector where possible."""
    first, count, args = products[0], len(products), _stacked_args(products)
    rows, shared = args if args[1].shared else args[::-1]
    has_full_shapes = all(arg.shape == first.shape for arg in first.args)
    if shared.shared and not rows.shared and rows.expression.is_constant() and has_full_shapes:
        return _Stack(_flattened(rows.expression) @ cp.vec(shared.expression, order="C"))
    return _Stack(cp.sum(_flattened(_applied(first, args, count)), axis=1))


def _applied(node: cp.Expression, args: list[_Stack], count: int) -> cp.Expression:
    """The node's atom along a leading axis."""
    kind, shape = type(node), (count, *node.shape)
    if isinstance(node, ENTRY_BY_ENTRY):
        return with_args(node, [_spread(arg, count, node.shape) for arg in args])
    if kind in (Promote, cp.broadcast_to):
        return _spread(args[0], count, node.shape)
    if kind is MulExpression and all(1 <= arg.ndim <= 2 for arg in node.args):
        return _matrix_products(node, args, count)
    only, ndim = _spread(args[0], count, node.args[0].shape), node.args[0].ndim
    if kind is Sum and ndim:
        return cp.sum(only, axis=tuple(k + 1 for k in reduced_axes(node)), keepdims=node.keepdims)
    if kind is Trace:
        return Trace(only)
    if kind is cp.transpose and node.axes is None:
        return _reversed(only)
    if kind is cp.reshape and node.order == "F":
        return _reversed(cp.reshape(_reversed(only), (count, *node.shape[::-1]), order="C"))
    if kind is cp.reshape:
        return cp.reshape(only, shape, order="C")
    if kind is cp.quad_over_lin and args[1].shared and not node.shape:
        return cp.quad_over_lin(_flattened(only), args[1].expression, axis=1)
    if kind is cp.quad_over_lin and not node.shape:
        divisors = cp.vec(args[1].expression, order="C")
        if not divisors.is_constant():
            return Ratios(_flattened(only), divisors, axis=1)
        if not divisors.parameters() and (divisors.value > 0).all():
            return cp.quad_over_lin(_flattened(only), 1, axis=1) / divisors.value
    if isinstance(node, cp.Pnorm) and node.p == 2 and not node.shape:
        return cp.norm(_flattened(only), 2, axis=1)
    raise _CannotStack


def _matrix_products(node: cp.Expression, args: list[_Stack], count: int) -> cp.Expression:
    (left, right), (own_left, own_right) = args, node.args
    if own_left.ndim == 1 and right.shared:
        return left.expression @ right.expression
    if own_right.ndim == 1 and left.shared:
        return right.expression @ left.expression.T
    if own_left.ndim == own_right.ndim == 1:
        return cp.sum(cp.multiply(left.expression, right.expression), axis=1)
    if count * own_left.size * own_right.size / own_left.shape[-1] > _MOST_NUMBERS / 10:
        raise _CannotStack
    operands = [
        cp.reshape(_spread(arg, count, own.shape), (count, *shape), order="C")
        for arg, own, shape in (
            (left, own_left, (own_left.size // own_left.shape[-1], own_left.shape[-1])),
            (right, own_right, (own_right.shape[0], own_right.size // own_right.shape[0])),
        )
    ]
    return cp.reshape(operands[0] @ operands[1], (count, *node.shape), order="C")


def _reversed(stack: cp.Expression) -> cp.Expression:
    return cp.transpose(stack, (0, *range(stack.ndim - 1, 0, -1))) if stack.ndim > 2 else stack


def _flattened(stack: cp.Expression) -> cp.Expression:
    return cp.reshape(stack, (stack.shape[0], stack.size // stack.shape[0]), order="C")


def _spread(stack: _Stack, count: int, shape: tuple[int, ...]) -> cp.Expression:
    """The expression broadcast to (count, *shape)."""
    expression = stack.expression
    if count * int(np.prod(shape)) > _MOST_NUMBERS:
        raise _CannotStack
    if type(expression) is cp.Constant and sp.issparse(expression.value):
        expression = cp.Constant(expression.value.toarray())
    if not stack.shared and (missing := len(shape) + 1 - expression.ndim):
        expression = cp.reshape(
            expression, (count, *(1,) * missing, *expression.shape[1:]), order="C"
        )
    is_whole = not stack.shared and expression.shape == (count, *shape)
    return expression if is_whole else cp.broadcast_to(expression, (count, *shape))
