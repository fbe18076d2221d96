"""Recognises rank-one measurements a_kᴴ X b_k, however they are spelt.

Products, sums, transposes and broadcasts of one variable form a tensor contraction. Its selected
entries are rank-one forms if no chain of summed indices links the variable's two axes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.wraps import Wrap

from cvxfw.arrays import Array
from cvxfw.compiler.affine.indexing import reduced_axes, unravel
from cvxfw.compiler.affine.rules import split_product
from cvxfw.compiler.affine.selection import Selection, distinct
from cvxfw.compiler.constants import Constants, collapsed
from cvxfw.compiler.rounding import multiplied

_ROW, _COL, _ENTRY = 0, 1, -1
Factor = tuple[Array, tuple[int, ...]]


@dataclass(frozen=True)
class _Contraction:
    """The variable has the labels _ROW and _COL. A label that is not among `axes` is summed."""

    variable: cp.Variable
    #: None marks an axis along which nothing varies.
    axes: tuple[int | None, ...]
    factors: tuple[Factor, ...] = ()
    is_conjugated: bool = False

    def times(self, array: Array, labels: tuple[int | None, ...]) -> "_Contraction":
        varying = tuple(n for n, length in zip(labels, array.shape, strict=True) if length > 1)
        return replace(self, factors=(*self.factors, (array.squeeze(), varying)))  # type: ignore[arg-type]


def rank_one_rows(
    node: cp.Expression, selection: Selection, constants: Constants
) -> tuple[cp.Variable, Array, Array | None, Selection] | None:
    """The variable, the rows a and b (None if equal to a), and the selection of those forms."""
    if node.ndim > 1 and selection.size > 8 * max(node.shape):
        return None
    found = _contraction(node, constants, count(2))
    if found is None or _ROW in found.axes or _COL in found.axes:
        return None
    shown = set(found.axes)
    row_side, col_side = (_linked(found.factors, side, shown) for side in (_ROW, _COL))
    if _COL in row_side:
        return None
    entries, positions = distinct(selection.index, node.size)
    coordinates = dict(zip(found.axes, unravel(entries, node.shape), strict=True))
    groups: tuple[list[Factor], ...] = ([], [], [])
    for factor in found.factors:
        group = 0 if row_side & set(factor[1]) else 1 if col_side & set(factor[1]) else 2
        groups[group].append(_gathered(factor, coordinates))
    height, width = found.variable.shape
    left = _contracted(groups[0], (_ENTRY, _ROW), (len(entries), height))
    right = _contracted(groups[1], (_ENTRY, _COL), (len(entries), width))
    selection = selection.at(positions)
    if groups[2]:
        selection = selection.times(_contracted(groups[2], (_ENTRY,), (len(entries),))[positions])
    if found.is_conjugated:
        right, selection = right.conj(), selection.with_coefs(selection.coefs.conj())
    else:
        left = left.conj()
    are_equal = left.shape == right.shape and np.array_equal(left, right)
    return found.variable, np.ascontiguousarray(left), None if are_equal else right, selection


def _contraction(
    node: cp.Expression, constants: Constants, labels: Iterator[int]
) -> _Contraction | None:
    kind = type(node)
    if isinstance(node, cp.Variable):
        return _Contraction(node, (_ROW, _COL)) if node.ndim == 2 and min(node.shape) > 1 else None
    if kind in (MulExpression, cp.multiply, DivExpression):
        return _product(node, constants, labels)
    is_known = kind in (Sum, cp.transpose, cp.reshape, cp.broadcast_to, cp.conj, NegExpression)
    if not (is_known or isinstance(node, Wrap)):
        return None
    arg = node.args[0]
    if (inner := _contraction(arg, constants, labels)) is None:
        return None
    if kind is Sum:
        summed = reduced_axes(node)
        copies = np.prod([arg.shape[axis] for axis in summed if inner.axes[axis] is None])
        axes = [None if axis in summed else label for axis, label in enumerate(inner.axes)]
        kept = [label for axis, label in enumerate(axes) if node.keepdims or axis not in summed]
        inner = inner if copies == 1 else inner.times(np.array(float(copies)), ())
        return replace(inner, axes=tuple(kept))
    if kind is cp.transpose:
        order = range(arg.ndim)[::-1] if node.axes is None else node.axes
        return replace(inner, axes=tuple(inner.axes[axis] for axis in order))
    if kind is cp.reshape:
        if [n for n in node.shape if n > 1] != [n for n in arg.shape if n > 1]:
            return None
        long = (label for label, n in zip(inner.axes, arg.shape, strict=True) if n > 1)
        return replace(inner, axes=tuple(next(long) if n > 1 else None for n in node.shape))
    if kind is cp.conj:
        factors = tuple((array.conj(), own) for array, own in inner.factors)
        return replace(inner, factors=factors, is_conjugated=not inner.is_conjugated)
    if kind is NegExpression:
        return inner.times(np.array(-1.0), ())
    return replace(inner, axes=(None,) * (node.ndim - arg.ndim) + inner.axes)


def _product(
    node: cp.Expression, constants: Constants, labels: Iterator[int]
) -> _Contraction | None:
    is_quotient = type(node) is DivExpression
    constant, arg = node.args[::-1] if is_quotient else split_product(node)
    if (inner := _contraction(arg, constants, labels)) is None:
        return None
    if sp.issparse(value := constants.value(constant)) or (is_quotient and not value.all()):
        return None
    if type(node) is not MulExpression or not (arg.ndim and constant.ndim):
        value = collapsed(value)[(None,) * (node.ndim - value.ndim)]
        padded = (None,) * (node.ndim - arg.ndim) + inner.axes
        axes = tuple(
            next(labels) if label is None and length > 1 else label
            for label, length in zip(padded, value.shape, strict=True)
        )
        return replace(inner.times(1 / value if is_quotient else value, axes), axes=axes)
    if max(arg.ndim, constant.ndim) > 2:
        return None
    on_left = constant is node.args[0]
    shared = inner.axes[0 if on_left else -1]
    shared = next(labels) if shared is None else shared
    outer_length = value.shape[0 if on_left else -1]
    own = () if value.ndim == 1 else (next(labels) if outer_length > 1 else None,)
    if on_left:
        return replace(inner.times(value, (*own, shared)), axes=own + inner.axes[1:])
    return replace(inner.times(value, (shared, *own)), axes=inner.axes[:-1] + own)


def _linked(factors: tuple[Factor, ...], label: int, shown: set[int | None]) -> set[int]:
    """The summed labels that factors connect to `label`."""
    linked, size = {label}, 0
    while size < len(linked):
        size = len(linked)
        for _, own in factors:
            if linked.intersection(own):
                linked.update(each for each in own if each not in shown)
    return linked


def _gathered(factor: Factor, coordinates: dict[int | None, Array]) -> Factor:
    """The factor with its output axes replaced by one axis over the selected entries."""
    array, labels = factor
    shown = [axis for axis, label in enumerate(labels) if label in coordinates]
    if not shown:
        return factor
    array = np.moveaxis(array, shown, range(len(shown)))
    index = tuple(coordinates[labels[axis]] for axis in shown)
    if len(index) > 1 or not np.array_equal(index[0], np.arange(len(array))):
        array = array[index]
    return array, (_ENTRY, *(label for label in labels if label not in coordinates))


def _contracted(factors: list[Factor], wanted: tuple[int, ...], shape: tuple[int, ...]) -> Array:
    present = list(dict.fromkeys(label for _, own in factors for label in own))
    kept = [label for label in wanted if label in present]
    labels = [[present.index(label) for label in own] for _, own in factors]

    def product(*arrays: Array) -> Array:
        operands = [x for pair in zip(arrays, labels, strict=True) for x in pair]
        output = [present.index(label) for label in kept]
        return np.asarray(np.einsum(*operands, output, optimize=len(factors) > 1))

    arrays = [array for array, _ in factors]
    if len(kept) < len(present):
        result = multiplied(product, *arrays)
    else:
        result = product(*arrays) if factors else np.ones(())
    lengths = [length if label in kept else 1 for label, length in zip(wanted, shape, strict=True)]
    result = np.reshape(result, lengths)
    return result if result.shape == shape else np.broadcast_to(result, shape).copy()
