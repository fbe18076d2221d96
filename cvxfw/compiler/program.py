"""The compiler's entry: from a CVXPY problem to a model, checked before any work."""

from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
from cvxpy.error import DCPError

from cvxfw.arrays import Array, inner, norm, private_rng
from cvxfw.compiler.affine.forms import Form
from cvxfw.compiler.affine.loops import stack_loops
from cvxfw.compiler.affine.lowering import variable_gradient
from cvxfw.compiler.constants import Constants, not_finite, parameter_value
from cvxfw.compiler.domain.cone import Cone, find_cone
from cvxfw.compiler.domain.constraint_rows import ConstraintRows
from cvxfw.compiler.domain.constraints import CompiledConstraints
from cvxfw.compiler.domain.psd_statements import Statement
from cvxfw.compiler.domain.statements import Relation, Statements, sort_statements
from cvxfw.compiler.limits import check_depth, too_deep
from cvxfw.compiler.naming import describe
from cvxfw.compiler.objective.arguments import Guard
from cvxfw.compiler.objective.rules import Domain
from cvxfw.compiler.objective.smoothness import SmoothnessPass
from cvxfw.compiler.objective.terms import CompiledObjective
from cvxfw.errors import NotSmoothError, UnsupportedProblemError
from cvxfw.model.model import Model
from cvxfw.operators.combined import stack
from cvxfw.threads import own_threads


@dataclass(frozen=True, eq=False)
class Program:
    """`sign` times the user's objective is what `model` minimises."""

    model: Model
    sign: float
    cone: Cone
    atoms: SmoothnessPass
    objective: CompiledObjective
    constraints: CompiledConstraints
    symmetries: list[tuple[cp.Constraint, float]]

    def weighted_forms(self, slope: Array, multipliers: Array) -> list[tuple[Form, Array]]:
        return [*self.objective.weighted_forms(slope), (self.constraints.form, multipliers)]


@dataclass
class Compiler:
    """Compiles one problem again and again, redoing only what a changed Parameter touches.

    It holds no reference to the problem, so that it can be kept in a weak dictionary.
    """

    _constants: Constants = field(default_factory=Constants)
    _objective: cp.Expression = None
    _parameters: list[cp.Parameter] = field(default_factory=list)

    def compile(self, problem: cp.Problem, guards: tuple[Guard, ...] = ()) -> Program:
        """`guards` are domains of atoms, to be enforced as constraints."""
        try:
            if self._objective is None:
                check_depth([problem.objective, *problem.constraints])
                objective = _convex_objective(problem)
                parts = [objective, *problem.constraints, *problem.variables()]
                self._parameters = list(
                    {p.id: p for part in parts for p in part.parameters()}.values()
                )
                self._objective = objective.expr
            for parameter in self._parameters:
                parameter_value(parameter)
            with own_threads(), np.errstate(all="ignore"):
                return self._compile(problem, guards)
        except RecursionError:
            raise too_deep() from None

    def _compile(self, problem: cp.Problem, guards: tuple[Guard, ...]) -> Program:
        constants, expression = self._constants, self._objective
        sign = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        atoms = constants.cached("atoms", (), lambda: SmoothnessPass(expression, constants))
        stated = constants.cached("statements", (), lambda: sort_statements(problem, constants))
        cone = constants.cached(
            "cone", (atoms, stated), lambda: _cone(problem, atoms, stated, constants)
        )
        objective = CompiledObjective(expression, sign, atoms, cone, constants)
        key = (cone, atoms, stated, *(id(guard.argument) for guard in guards))
        implied = [*(Relation(zero, True) for zero in atoms.implied_zero), *map(_enforced, guards)]
        constraints = constants.cached(
            "constraints",
            key,
            lambda: CompiledConstraints(
                constants.cached(
                    "rows",
                    key,
                    lambda: ConstraintRows([*stated.relations, *implied], cone, constants),
                ),
                cone,
                constants,
            ),
        )
        model = Model(
            operator=stack(cone.layout.n, [*objective.operators, constraints.operator]),
            terms=objective.terms,
            is_complex=cone.layout.is_complex,
            trace=constraints.trace.trace,
            constant=objective.constant,
            dualized=[*objective.norms, *constraints.dualized],
            constraints=constraints.operator if constraints.operator.size else None,
            requirements=objective.requirements,
        )
        program = Program(model, sign, cone, atoms, objective, constraints, stated.symmetries)
        _check_finite(model)
        if cone.free:
            _check_unseen(program)
        return program


def _convex_objective(problem: cp.Problem) -> cp.Minimize | cp.Maximize:
    """The objective with its loops stacked, once the problem has passed the DCP check."""
    objective = type(problem.objective)(stack_loops(problem.objective.expr))
    # Stacking can blur the signs that the rules rely on.
    objective = objective if objective.is_dcp() else problem.objective
    part: cp.Expression = next(
        (p for p in [objective, *problem.constraints] if not p.is_dcp()), None
    )
    if part is None:
        return objective
    while (faulty := next((arg for arg in part.args if not arg.is_dcp()), None)) is not None:
        part = faulty
    raise DCPError(
        f"Problem does not follow DCP rules: {describe(part)} is not convex as written. "
        "spectral_afw minimises a convex or maximises a concave objective over a convex set."
    )


def _cone(
    problem: cp.Problem, atoms: SmoothnessPass, stated: Statements, constants: Constants
) -> Cone:
    nuclear, statements = [*atoms.nuclear, *stated.nuclear], stated.semidefinite
    if not statements and not nuclear:
        statements = [Statement(expression, None) for expression in atoms.implied_psd[:1]]
    equalities = [relation.expression for relation in stated.relations if relation.is_equality]
    cone = find_cone(
        problem.variables(), statements, nuclear, equalities, constants, bool(stated.symmetries)
    )
    for variable in nuclear:
        parts = cone.layout.placements[variable.id].parts
        is_positive = all(part.coef.real > 0 and not part.coef.imag for part in parts)
        if not is_positive or not cone.coning.has_linear_nuclear_norm():
            raise NotSmoothError(
                f"normNuc({variable.name()}) is not smooth here, since {variable.name()} is tied "
                "to a semidefinite cone but is not PSD. Call solve() without method=."
            )
    return cone


def _enforced(guard: Guard) -> Relation:
    if guard.domain is Domain.POSITIVE_DEFINITE:
        raise UnsupportedProblemError(
            f"A term of weight zero still requires {describe(guard.argument)} to be PSD, and that "
            "further cone binds. Remove the term, or call solve() without method=."
        )
    return Relation(guard.limit - guard.argument, False)


def _check_finite(model: Model) -> None:
    # Data held by reference are not read as constants, but any fault in them shows in A(I).
    if not np.isfinite(model.operator.of_identity()).all():
        raise not_finite("The matrix given to quad_forms, or a product of constants,")
    if not np.isfinite(model.constant):
        raise UnsupportedProblemError(
            "The objective is not finite anywhere: an argument of log or a similar atom does not "
            "depend on the variable, and lies outside its domain. Leave that entry out."
        )


def _check_unseen(program: Program) -> None:
    """Refuse if a random combination of all affine rows moves along the free direction."""
    rng, cone = private_rng(), program.cone
    weights = rng.standard_normal(program.model.operator.size + 1)
    multipliers = rng.standard_normal(program.constraints.form.size)
    for form, own in program.weighted_forms(weights, multipliers):
        placements = cone.layout.placements.values()
        pairs = [
            (variable_gradient(form, own, p.variable), cone.free[p.variable.id]) for p in placements
        ]
        response = sum(inner(gradient, move) for gradient, move in pairs)
        if abs(response) > 1e-13 * sum(norm(gradient) * norm(move) for gradient, move in pairs):
            names = " and ".join(variable.name() for variable in cone.primary)
            raise UnsupportedProblemError(
                f"In CVXPY, >> constrains only the symmetric or Hermitian part, so {names} keeps a "
                "free skew part, and this model depends on it. Declare the variable with "
                "symmetric=True or hermitian=True; for a real and imaginary pair, add R == R.T "
                "and J == -J.T."
            )
