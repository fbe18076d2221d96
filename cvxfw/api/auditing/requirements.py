"""What each constraint and each attribute requires, without CVXPY's `violation()`.

That calls a conic solver for some cones, and drops the imaginary part for others.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import cvxpy as cp
import numpy as np

from cvxfw.arrays import Array, norm

#: From the values of the arguments, and an allowance for each, to the violation that is left
#: after the most favourable move within the allowances. It is positive only where one is left.
Excess = Callable[[list[Array], list[Array]], Array]


@dataclass(frozen=True)
class Requirement:
    """`subject` is a constraint, or the variable that has the `attribute`.

    The requirement needs no test of its own if the variable `factored` is seen to be Y Yᴴ.
    """

    subject: cp.Constraint | cp.Variable
    arguments: list[cp.Expression]
    excess: Excess
    attribute: str = ""
    factored: cp.Variable | None = None

    @property
    def is_semidefinite(self) -> bool:
        return self.excess in (_semidefinite, _negative_semidefinite)


def of_constraint(constraint: cp.Constraint) -> Iterator[Requirement]:
    kind = type(constraint).__name__
    if kind == "SOC":
        yield Requirement(constraint, constraint.args, partial(_second_order, constraint.axis))
    elif kind == "PowCone3D":
        yield Requirement(constraint, [*constraint.args, constraint.alpha], _power_cone)
    elif kind == "PSD":
        factored = _bare_variable(constraint.args[0])
        yield Requirement(constraint, constraint.args, _semidefinite, factored=factored)
    elif kind in _CONSTRAINTS:
        yield Requirement(constraint, constraint.args, _CONSTRAINTS[kind])


def of_variable(variable: cp.Variable) -> Iterator[Requirement]:
    attributes = variable.attributes
    for name in filter(attributes.get, _ATTRIBUTES):
        is_real_symmetry = name == "symmetric" and not attributes["complex"]
        factored = variable if name in ("PSD", "hermitian") or is_real_symmetry else None
        for rule in _ATTRIBUTES[name]:
            yield Requirement(variable, [variable], rule, name, factored)
    low, high = attributes.get("bounds") or (None, None)
    # With a sparsity pattern, the bounds are of the stored entries alone.
    if variable.sparse_idx is None:
        for pair in ((low, variable), (variable, high)):
            if pair[0] is not None and pair[1] is not None:
                sides = [cp.Expression.cast_to_const(side) for side in pair]
                yield Requirement(variable, sides, _at_most, "bounds")


def _bare_variable(matrix: cp.Expression) -> cp.Variable | None:
    """X, if the matrix is what CVXPY builds for `X >> 0`."""
    if type(matrix).__name__ != "AddExpression" or len(matrix.args) != 2:
        return None
    variable, offset = matrix.args
    while type(offset).__name__ in ("Promote", "NegExpression"):
        (offset,) = offset.args
    is_zero = isinstance(offset, cp.Constant) and not offset.shape and offset.value == 0
    return variable if is_zero and isinstance(variable, cp.Variable) else None


def _equal(values: list[Array], room: list[Array]) -> Array:
    return np.abs(values[0] - values[1]) - (room[0] + room[1])


def _at_most(values: list[Array], room: list[Array]) -> Array:
    return (values[0] - values[1]).real - (room[0] + room[1])


def _zero(values: list[Array], room: list[Array]) -> Array:
    return np.abs(values[0]) - room[0]


def _nonnegative(values: list[Array], room: list[Array]) -> Array:
    return -values[0].real - room[0]


def _nonpositive(values: list[Array], room: list[Array]) -> Array:
    return values[0].real - room[0]


def _symmetric(values: list[Array], room: list[Array]) -> Array:
    return np.abs(values[0] - values[0].mT) - 2 * room[0]


def _hermitian(values: list[Array], room: list[Array]) -> Array:
    return np.abs(values[0] - values[0].mT.conj()) - 2 * room[0]


def _diagonal(values: list[Array], room: list[Array]) -> Array:
    return np.abs(values[0]) * (1 - np.eye(values[0].shape[-1])) - room[0]


def _imaginary(values: list[Array], room: list[Array]) -> Array:
    return np.abs(values[0].real) - room[0]


def _semidefinite(values: list[Array], room: list[Array]) -> Array:
    """No eigenvalue moves by more than the Frobenius norm of a move."""
    matrix, shift = (values[0] + values[0].mT.conj()) / 2, norm(room[0])
    try:
        np.linalg.cholesky(matrix + shift * np.eye(matrix.shape[-1]))
    except np.linalg.LinAlgError:
        return -np.linalg.eigvalsh(matrix)[..., 0] - shift
    return np.zeros(matrix.shape[:-2])


def _negative_semidefinite(values: list[Array], room: list[Array]) -> Array:
    return _semidefinite([-values[0]], room)


def _second_order(axis: int, values: list[Array], room: list[Array]) -> Array:
    length, move = (np.linalg.norm(np.atleast_1d(x), axis=axis) for x in (values[1], room[1]))
    return length - move - np.ravel(values[0].real + room[0])


def _exponential_cone(values: list[Array], room: list[Array]) -> Array:
    """y exp(x / y) ≤ z with y ≥ 0. The left side is least at the y that is nearest to x."""
    (x, y, z), move = (value.real for value in values), sum(room)
    best = np.maximum(np.clip(x - move, y - move, y + move), np.finfo(float).tiny)
    return np.maximum(best * np.exp((x - move) / best) - z, -y) - move


def _power_cone(values: list[Array], room: list[Array]) -> Array:
    (x, y, z, alpha), move = (value.real for value in values), sum(room[:3])
    mean = np.maximum(x + move, 0) ** alpha * np.maximum(y + move, 0) ** (1 - alpha)
    return np.maximum(np.abs(z) - mean, -np.minimum(x, y)) - move


_CONSTRAINTS: dict[str, Excess] = {
    "Equality": _equal,
    "Inequality": _at_most,
    "Zero": _zero,
    "NonNeg": _nonnegative,
    "NonPos": _nonpositive,
    "ExpCone": _exponential_cone,
}
_ATTRIBUTES: dict[str, tuple[Excess, ...]] = {
    **dict.fromkeys(("nonneg", "pos"), (_nonnegative,)),
    **dict.fromkeys(("nonpos", "neg"), (_nonpositive,)),
    "symmetric": (_symmetric,),
    "hermitian": (_hermitian,),
    "diag": (_diagonal,),
    "imag": (_imaginary,),
    "PSD": (_hermitian, _semidefinite),
    "NSD": (_hermitian, _negative_semidefinite),
}
