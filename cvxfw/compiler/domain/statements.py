"""Sorts the constraints and the variables' attributes by kind. Nothing is dropped."""

from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, Equality, Inequality, NonNeg, NonPos, Zero

from cvxfw.atoms.measurement import Measurement
from cvxfw.compiler.affine.builder import nuclear_argument
from cvxfw.compiler.affine.loops import SHORTEST_LOOP, stack_scalars
from cvxfw.compiler.affine.rules import AFFINE_RULES, is_linear
from cvxfw.compiler.constants import Constants, collapsed
from cvxfw.compiler.domain.psd_statements import Statement
from cvxfw.compiler.limits import check_size
from cvxfw.compiler.naming import describe
from cvxfw.errors import UnsupportedProblemError

_STRUCTURAL = ("symmetric", "hermitian", "complex")


@dataclass(frozen=True, eq=False)
class Relation:
    """`expression` is zero, or at most zero. `constraint` gets the dual, if there is one."""

    expression: cp.Expression
    is_equality: bool
    constraint: cp.Constraint | None = None
    #: Or each entry is one of these constraints.
    stacked: tuple[cp.Constraint, ...] = ()


@dataclass(eq=False)
class Statements:
    semidefinite: list[Statement] = field(default_factory=list)
    relations: list[Relation] = field(default_factory=list)
    nuclear: list[cp.Variable] = field(default_factory=list)
    #: X == X.H, with the sign of X in its expression, where no rows are needed to keep it.
    symmetries: list[tuple[cp.Constraint, float]] = field(default_factory=list)


def sort_statements(problem: cp.Problem, constants: Constants) -> Statements:
    found = Statements()
    for variable in problem.variables():
        _add_attributes(variable, found)
    for constraint in {id(each): each for each in problem.constraints}.values():
        kind = type(constraint)
        if kind is PSD and not constraint.args[0].is_constant():
            _check_atoms(constraint.args[0], constraint, None, constants)
            found.semidefinite.append(Statement(constraint.args[0], constraint))
        elif kind in (Equality, Zero, Inequality, NonPos, NonNeg):
            expression = -constraint.expr if kind is NonNeg else constraint.expr
            is_equality = kind in (Equality, Zero)
            _check_atoms(expression, constraint, None if is_equality else found.nuclear, constants)
            found.relations.append(Relation(expression, is_equality, constraint))
        else:
            raise unsupported_constraint(constraint, f"it is a further cone ({kind.__name__})")
    signs = [_symmetry_sign(relation) for relation in found.relations]
    is_bare = (each.bare_variable(constants) is not None for each in found.semidefinite)
    if any(signs) and found.semidefinite and len(problem.variables()) == 1 and all(is_bare):
        found.symmetries = [
            (r.constraint, s) for r, s in zip(found.relations, signs, strict=True) if s
        ]
        found.relations = [r for r, s in zip(found.relations, signs, strict=True) if not s]
    found.relations = _with_loops_stacked(found.relations)
    return found


def _symmetry_sign(relation: Relation) -> float:
    """1 for X == X.H, −1 for X.H == X, and otherwise 0."""
    if relation.constraint is None or type(relation.constraint) is not Equality:
        return 0.0
    sides = relation.constraint.args
    for sign, (plain, other) in ((1.0, sides), (-1.0, sides[::-1])):
        kinds = []
        while type(other) is cp.conj or (type(other) is cp.transpose and other.axes is None):
            kinds.append(type(other))
            other = other.args[0]
        if other is plain and isinstance(plain, cp.Variable) and kinds.count(cp.transpose) % 2:
            return sign if kinds.count(cp.conj) % 2 or not plain.is_complex() else 0.0
    return 0.0


def _with_loops_stacked(relations: list[Relation]) -> list[Relation]:
    """In the order of their first members."""
    if len(relations) < SHORTEST_LOOP:
        return relations
    found: dict[int, Relation | None] = {}
    for is_equality in (True, False):
        own = [
            k
            for k, each in enumerate(relations)
            if each.is_equality == is_equality
            and each.constraint is not None
            and is_linear(each.expression)
        ]
        for expression, positions in stack_scalars([relations[k].expression for k in own]):
            members = tuple(relations[own[k]].constraint for k in positions)
            found |= dict.fromkeys(own[k] for k in positions[1:])
            if len(members) > 1:
                found[own[positions[0]]] = Relation(expression, is_equality, None, members)
    return [kept for k, each in enumerate(relations) if (kept := found.get(k, each))]


def unsupported_constraint(constraint: cp.Constraint, reason: str) -> UnsupportedProblemError:
    return UnsupportedProblemError(
        f"spectral_afw cannot take the constraint {describe(constraint)}: {reason}. It handles "
        "affine equalities and inequalities, and bounds on abs and normNuc. Move the constraint "
        "into the objective as a smooth penalty, or call solve() without method=."
    )


def _check_atoms(
    node: cp.Expression,
    constraint: cp.Constraint,
    nuclear: list[cp.Variable] | None,
    constants: Constants,
) -> None:
    """`nuclear` collects the variables under normNuc. It is None where all must be affine."""
    if isinstance(node, cp.Variable) or node.is_constant():
        return
    kind = type(node)
    if kind in AFFINE_RULES or kind is Measurement:
        for arg in node.args:
            _check_atoms(arg, constraint, nuclear, constants)
    elif (
        nuclear is not None and kind is cp.normNuc and (found := nuclear_argument(node, constants))
    ):
        nuclear.append(found[0])
    elif nuclear is not None and kind is cp.abs and is_linear(node.args[0]):
        _check_atoms(node.args[0], constraint, None, constants)
    else:
        raise unsupported_constraint(constraint, f"{describe(node)} is not affine")


def _add_attributes(variable: cp.Variable, found: Statements) -> None:
    for name, setting in variable.attributes.items():
        if setting is None or (np.isscalar(setting) and not setting) or name in _STRUCTURAL:
            continue
        if name in ("PSD", "NSD"):
            found.semidefinite.append(Statement(variable if name == "PSD" else -variable, variable))
        elif name in ("nonneg", "nonpos") and not variable.is_complex():
            found.relations.append(Relation(-variable if name == "nonneg" else variable, False))
        elif name == "bounds" and not variable.is_complex():
            for bound, sign in zip(variable.bounds, (-1, 1), strict=True):
                found.relations += _bound(variable, bound, sign)
        else:
            raise UnsupportedProblemError(
                f"spectral_afw cannot take the attribute {name} of the variable {variable.name()}. "
                "State it as an affine constraint if it is one, or call solve() without method=."
            )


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
    return [Relation(sign * (variable[is_set] - limits[is_set]), False)]
