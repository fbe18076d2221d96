"""What the attributes of variables say."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxfw.compiler.constants import collapsed
from cvxfw.compiler.domain.psd_statements import Statement
from cvxfw.compiler.domain.statements import Relation, Statements
from cvxfw.compiler.limits import check_size

_PATTERNS = ("diag", "sparsity", "imag")
_SIGNS = {"nonneg": -1, "pos": -1, "nonpos": 1, "neg": 1}
_KNOWN = ("symmetric", "hermitian", "complex", "PSD", "NSD", "bounds", *_PATTERNS, *_SIGNS)


def _names(variable: cp.Variable) -> list[str]:
    return [
        name
        for name, setting in variable.attributes.items()
        if not (setting is None or (np.isscalar(setting) and not setting))
    ]


def has_all_entries(variable: cp.Variable) -> bool:
    return not any(name in _PATTERNS for name in _names(variable))


def attribute_obstacles(variables: list[cp.Variable]) -> list[str]:
    return [
        f"The variable {variable.name()} has the attribute {name}. "
        + ("Relax it to bounds." if name in ("integer", "boolean") else "State it as a constraint.")
        for variable in variables
        for name in _names(variable)
        if name not in _KNOWN or (variable.is_complex() and name in (*_SIGNS, "bounds"))
    ]


def add_attributes(found: Statements) -> None:
    """Before the constraints."""
    statements, relations = [], []
    for variable in found.variables:
        for name in _names(variable):
            if name in ("PSD", "NSD"):
                statements.append(Statement(variable if name == "PSD" else -variable, variable))
            elif name in _SIGNS:
                relations.append(Relation(variable if _SIGNS[name] > 0 else -variable, False))
            elif name == "bounds":
                for bound, sign in zip(variable.bounds, (-1, 1), strict=True):
                    relations += _bound(variable, bound, sign)
    found.semidefinite[:0], found.relations[:0] = statements, relations


def _bound(variable: cp.Variable, bound: Any, sign: int) -> list[Relation]:
    if bound is None:
        return []
    if isinstance(bound, cp.Expression):
        return [Relation(sign * (variable - bound), False)]
    if not np.isfinite(collapsed(np.asarray(bound))).any():
        return []
    check_size(variable.size, variable)
    limits = np.broadcast_to(bound, variable.shape)
    is_set = np.isfinite(limits)
    if is_set.all():
        return [Relation(sign * (variable - limits), False)]
    return [Relation(sign * (variable[is_set] - limits[is_set]), False)]
