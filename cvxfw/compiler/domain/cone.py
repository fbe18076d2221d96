"""Finds the one PSD matrix Z that stands for all of the user's variables."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import permutations

import cvxpy as cp

from cvxfw.arrays import Array, gaussian, hermitian_part, is_psd, private_rng
from cvxfw.compiler.affine.placement import Layout, Part, Placement, corner_layout
from cvxfw.compiler.constants import Constants
from cvxfw.compiler.domain.psd_statements import Reading, Statement, read_statement
from cvxfw.compiler.domain.ties import Component, Tie, components, find_ties, is_self_adjoint
from cvxfw.compiler.limits import check_size
from cvxfw.compiler.naming import describe
from cvxfw.errors import UnsupportedProblemError
from cvxfw.reductions.nuclear import NuclearLift
from cvxfw.reductions.reduction import Coning
from cvxfw.reductions.shift import Shift


@dataclass(frozen=True, eq=False)
class Cone:
    """The variables are placed in the matrix that `coning` takes to a PSD matrix Z.

    `primary` holds the variable, or the real and imaginary one, that the user thinks of as the
    matrix. `binding` is the statement that owns the dual. `free` is a random direction in which
    the variables may move without changing Z; it is empty if there is none.
    """

    layout: Layout
    primary: list[cp.Variable]
    coning: Coning = field(default_factory=Shift)
    binding: Reading | None = None
    free: dict[int, Array] = field(default_factory=dict)


@dataclass(frozen=True)
class _Role:
    """A component equals `ratio` times the real or imaginary part of Z, or times its transpose."""

    is_imaginary: bool
    ratio: float
    is_transposed: bool = False


def find_cone(
    variables: list[cp.Variable],
    statements: list[Statement],
    nuclear: list[cp.Variable],
    equalities: list[cp.Expression],
    constants: Constants,
    is_symmetric: bool,
) -> Cone:
    """`is_symmetric` says that a constraint makes the only variable its own adjoint."""
    if not statements:
        return _lift(variables, nuclear)
    named = statements[0].expression.variables()
    _reject_others(variables, lambda v: v.ndim == 2 and v.shape == named[0].shape[:1] * 2, named[0])
    bare = [statement.bare_variable(constants) for statement in statements]
    is_symmetric = is_symmetric or (len(variables) == 1 and is_self_adjoint(variables[0]))
    if is_symmetric and all(v is not None for v in bare):
        only = variables[0]
        layout = Layout(only.shape[0], only.is_complex(), {only.id: Placement(only, (Part(1),))})
        owner = next((s for s in statements if isinstance(s.owner, cp.Constraint)), statements[0])
        return Cone(layout, [only], binding=Reading(owner))
    check_size(4 * variables[0].size, variables[0])
    ties = find_ties(variables, equalities, constants)
    reals = [variable for variable in named if not variable.is_complex()]
    candidates = [[variable] for variable in named] + [
        list(pair) for pair in permutations(reals, 2)
    ]
    tied: set[int] = set()
    for primary in candidates:
        for orientation in (1.0, -1.0):
            roles = _roles(variables, primary, orientation, ties)
            own = {v.id for k, v in enumerate(variables) if set(components(k, v)) <= set(roles)}
            tied = max(tied, own, key=len)
            if len(own) == len(variables):
                layout = _layout(variables, roles)
                if found := _verified(layout, variables, roles, ties, statements, constants):
                    return Cone(layout, primary, Shift(orientation, found[0].floor), *found)
    _reject_others(variables, lambda variable: variable.id in tied, named[0])
    listed = " and ".join(
        describe(s.owner)
        if isinstance(s.owner, cp.Constraint)
        else f"{describe(s.expression)} >> 0"
        for s in statements
    )
    raise UnsupportedProblemError(
        "spectral_afw handles one semidefinite cone, such as X >> 0 or X >> C, on a variable with "
        f"symmetric=True or hermitian=True. It cannot reduce {listed} to that. Remove the further "
        "cone, or call solve() without method=."
    )


def _lift(variables: list[cp.Variable], nuclear: list[cp.Variable]) -> Cone:
    if not nuclear:
        names = ", ".join(variable.name() for variable in variables) or "nothing"
        raise UnsupportedProblemError(
            f"spectral_afw needs a PSD matrix variable, but the problem optimises over {names}. "
            "Declare it with PSD=True, add X >> 0, or bound or penalise its normNuc."
        )
    _reject_others(variables, lambda v: v is nuclear[0] and v.ndim == 2, nuclear[0])
    lift = NuclearLift(nuclear[0].shape[0], is_self_adjoint(nuclear[0]))
    return Cone(corner_layout(nuclear[0], lift.is_self_adjoint), [nuclear[0]], lift)


def _reject_others(
    variables: list[cp.Variable], is_placed: Callable[[cp.Variable], bool], main: cp.Variable
) -> None:
    for variable in variables:
        if not is_placed(variable):
            fault = (
                "is not one square matrix"
                if variable is main
                else f"is not a copy of {main.name()}"
            )
            raise UnsupportedProblemError(
                f"spectral_afw optimises over one matrix variable, but the variable "
                f"{variable.name()} of shape {variable.shape} {fault}. Write it as an expression "
                "in the matrix, or call solve() without method=."
            )


def _roles(
    variables: list[cp.Variable], primary: list[cp.Variable], orientation: float, ties: list[Tie]
) -> dict[Component, _Role]:
    positions = {variable.id: position for position, variable in enumerate(variables)}
    own = [c for variable in primary for c in components(positions[variable.id], variable)]
    roles = {component: _Role(bool(k), orientation) for k, component in enumerate(own)}
    for _ in range(2 * len(variables)):
        for tie in (*ties, *(tie.reversed() for tie in ties)):
            if tie.first in roles and tie.second not in roles:
                role = roles[tie.first]
                is_transposed = role.is_transposed != tie.is_transposed
                roles[tie.second] = _Role(role.is_imaginary, role.ratio * tie.ratio, is_transposed)
    return roles


def _layout(variables: list[cp.Variable], roles: dict[Component, _Role]) -> Layout:
    is_complex, placements = any(role.is_imaginary for role in roles.values()), {}
    for position, variable in enumerate(variables):
        plain, conjugated = 0j, 0j
        for component in components(position, variable):
            role = roles[component]
            half = role.ratio / 2 * (1j if component % 2 else 1)
            if role.is_imaginary:
                half *= 1j if role.is_transposed else -1j
            plain, conjugated = plain + half, conjugated + (-half if role.is_imaginary else half)
        coefs = (
            [(plain, False), (conjugated, True)] if is_complex else [(plain + conjugated, False)]
        )
        parts = tuple(Part(c if c.imag else c.real, 0, 0, flag) for c, flag in coefs if c)
        placements[variable.id] = Placement(variable, parts)
    return Layout(variables[0].shape[0], is_complex, placements)


def _verified(
    layout: Layout,
    variables: list[cp.Variable],
    roles: dict[Component, _Role],
    ties: list[Tie],
    statements: list[Statement],
    constants: Constants,
) -> tuple[Reading, dict[int, Array]] | None:
    """The binding statement and the free direction, if every statement is about this Z."""
    rng = private_rng()
    symmetries = [(roles[t.first].is_imaginary, t.ratio) for t in ties if t.first == t.second]
    if any(is_imaginary != (ratio < 0) for is_imaginary, ratio in symmetries):
        return None
    pinned = {is_imaginary for is_imaginary, _ in symmetries}
    draw = rng.standard_normal((layout.n, layout.n))
    loose = {False: draw - draw.T, True: draw + draw.T}
    free = {}
    for position, variable in enumerate(variables):
        own = [roles[component] for component in components(position, variable)]
        moves = [
            (role.is_imaginary not in pinned)
            * role.ratio
            * (loose[role.is_imaginary].T if role.is_transposed else loose[role.is_imaginary])
            for role in own
        ]
        free[variable.id] = moves[0] + 1j * moves[1] if len(moves) == 2 else moves[0]
    probe = hermitian_part(gaussian(rng, (layout.n, layout.n), layout.is_complex))
    values = {key: own.of_matrix(probe) + free[key] for key, own in layout.placements.items()}
    found = [read_statement(statement, probe, values, constants) for statement in statements]
    readings = [reading for reading in found if reading is not None and reading.multiple > 0]
    readings.sort(key=lambda reading: not isinstance(reading.statement.owner, cp.Constraint))
    for reading in readings if len(readings) == len(statements) else ():
        if all(_implies(reading.floor, other.floor) for other in readings if other is not reading):
            has_free = any(move.any() for move in free.values())
            return reading, free if has_free else {}
    return None


def _implies(floor: Array | None, other: Array | None) -> bool:
    """Whether Z ⪰ floor implies Z ⪰ other, with None for zero."""
    difference = (0 if floor is None else floor) - (0 if other is None else other)
    return isinstance(difference, int) or is_psd(difference)
