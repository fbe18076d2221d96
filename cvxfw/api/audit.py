"""The last check of an answer: the user's own objective and constraints, at the stored values.

It evaluates CVXPY's expressions and not the compiled model, and so it catches a fault of the
compiler or the certificate that changes a value or breaks a constraint. It can only withdraw a
verdict. It objects only to what no small move of the variables and the data would explain.
"""

import logging
from collections.abc import Iterator
from dataclasses import replace
from math import inf, prod

import cvxpy as cp
import numpy as np

from cvxfw.api.auditing.allowances import Allowances
from cvxfw.api.auditing.cost import ENTRY, NODE, PRODUCT, Costs, is_small, survey
from cvxfw.api.auditing.requirements import Requirement, of_constraint, of_variable
from cvxfw.api.auditing.values import Values, leaf_value
from cvxfw.api.options import CheckedOptions
from cvxfw.api.result import Result
from cvxfw.arrays import Array
from cvxfw.certificate.tolerance import Tolerances
from cvxfw.compiler.evaluation import dense
from cvxfw.compiler.naming import describe
from cvxfw.records import Stop
from cvxfw.report.advice import CONTRADICTED

#: The audit's tolerances are this many times the solve's, since the two measure sizes differently.
#: `optimal_inaccurate` may itself miss by a factor of 100.
_ROOM = {"optimal": 1e2, "optimal_inaccurate": 1e4}
#: The share of its terms by which rounding may change a value: 10⁻¹², with the same room.
_ROUNDING = 1e-10
#: The audit may take this share of the solve's time, or these seconds if that is more.
_TIME_SHARE, _LEAST_SECONDS = 0.1, 5e-3
#: Of a constraint's variables, this many are tried one by one as the one that vanishes.
_MOST_VANISHING = 4

_LOG = logging.getLogger(__name__)


class Auditor:
    """Audits the solves of one problem, and keeps what does not change between them."""

    def __init__(self) -> None:
        self._plan: _Plan | None = None

    def audited(
        self, problem: cp.Problem, result: Result, options: CheckedOptions, seconds: float
    ) -> Result:
        """`result` itself, unless the values in the variables contradict it.

        `seconds` is the time that the solve has taken.
        """
        if result.status not in _ROOM:
            return result
        feasibility = Tolerances(options.eps_abs, options.eps_rel).feasibility
        share = max(_ROOM[result.status] * feasibility, _ROUNDING)
        with np.errstate(all="ignore"):
            try:
                self._plan = self._plan or _Plan(problem)
                budget = max(_TIME_SHARE * seconds, _LEAST_SECONDS)
                objection = self._plan.objection(result, share, budget)
            except Exception as error:
                _passed_over(error)
                return result
        if not objection:
            return result
        message = f"{objection} {CONTRADICTED}"
        reason = Stop.CONTRADICTED.value
        return replace(result, status="user_limit", stop_reason=reason, message=message, gap=inf)


class _Plan:
    """The parts of a problem. It holds no reference to the problem, which keys a weak table."""

    def __init__(self, problem: cp.Problem) -> None:
        self.objective, self.variables = problem.objective.expr, problem.variables()
        self.requirements = [own for each in problem.constraints for own in of_constraint(each)]
        self.requirements += [own for each in self.variables for own in of_variable(each)]
        roots = [root for own in self.requirements for root in own.arguments]
        nodes, self.shared = survey([self.objective, *roots])
        self._is_small = is_small(nodes)

    def objection(self, result: Result, share: float, budget: float) -> str:
        found = ((variable, leaf_value(variable)) for variable in self.variables)
        point = {id(variable): value for variable, value in found if value is not None}
        factors = {id(variable): factor for variable, factor in result.factors.items()}
        audit = _Audit(self, result, share, point, factors)
        for variable in (own for own in self.variables if id(own) in point):
            # A matrix that agrees with its factor is finite, which spares a pass over it.
            is_known = audit.values.factor_of(variable) is not None
            if not (is_known or np.isfinite(point[id(variable)]).all()):
                return f"The variable {variable.name()} has entries that are not finite."
        return next(audit.objections(None if self._is_small else budget), "")


class _Audit:
    """The tests at the answer, or at the answer with zeros in the place of some variables."""

    def __init__(
        self,
        plan: _Plan,
        result: Result,
        share: float,
        point: dict[int, Array],
        factors: dict[int, Array],
        has_zeros: bool = False,
    ) -> None:
        self._plan, self._result, self._share = plan, result, share
        self.values = Values(point, plan.shared, factors, share)
        self._has_zeros = has_zeros
        self._allowances: Allowances | None = None

    def objections(self, budget: float | None) -> Iterator[str]:
        """With a budget in seconds, each part is skipped that costs more than is left of it."""
        costs, left = Costs(self.values), inf if budget is None else budget
        for part in (None, *self._plan.requirements):
            if part and self.values.factor_of(part.factored) is not None:
                continue
            if budget is not None:
                cost, visits = costs.of_trees(
                    part.arguments if part else [self._plan.objective], left
                )
                cost += _cost_of_test(part) if part else 0.0
                if cost > left:
                    # The estimate itself takes time, about a fifth of an evaluation's.
                    left -= visits * NODE / 5
                    continue
                left -= cost
            try:
                objection = self._of_requirement(part) if part else self._of_objective()
                if objection and not (part and self._vanishes(part, budget)):
                    yield objection
            except Exception as error:
                _passed_over(error)

    def _of_objective(self) -> str:
        objective, claimed = self._plan.objective, self._result.value
        value = float(dense(self.values.of(objective)).real.item())
        allowed = _ROOM[self._result.status] * self._result.tolerance
        if self._has_zeros and value:
            # However large the tolerance, a variable on which the value depends is not noise.
            allowed = min(allowed, self._share * abs(value))
        allowed += _ROUNDING * abs(value)
        if not abs(value - claimed) > allowed:
            return ""
        allowed += Allowances(self.values, _ROUNDING).of(objective).item()
        if not abs(value - claimed) > allowed:
            return ""
        return (
            f"The objective {describe(objective)} is {value:.9g} at the answer, but the solver "
            f"found {claimed:.9g}. They may differ by {allowed:.2g}."
        )

    def _of_requirement(self, part: Requirement) -> str:
        values = [dense(self.values.of(argument)) for argument in part.arguments]
        # A value is no larger than its terms, so most parts pass without a look at those.
        if not (part.excess(values, [self._share * np.abs(own) for own in values]) > 0).any():
            return ""
        self._allowances = self._allowances or Allowances(self.values, self._share)
        excess = np.ravel(part.excess(values, list(map(self._allowances.of, part.arguments))))
        if not (excess > 0).any():
            return ""
        worst = np.nanargmax(excess)
        violation = _violations(part, values)[worst]
        name = describe(part.subject)
        subject = (
            f"attribute {part.attribute} of {name}" if part.attribute else f"constraint {name}"
        )
        return (
            f"The {subject} is violated by {violation:.3g} at the answer, where the size of its "
            f"terms allows {violation - excess[worst]:.2g}."
        )

    def _vanishes(self, part: Requirement, budget: float | None) -> bool:
        """Whether the violation is only the noise in variables that should be zero.

        Such a variable has no size to measure it against. It counts as noise if the violated row
        has no constant, and the whole audit passes with zero in the variable's place.
        """
        if self._has_zeros:
            return False
        own = {id(variable) for argument in part.arguments for variable in argument.variables()}
        now, at_zero = (
            _violations(part, [dense(audit.values.of(argument)) for argument in part.arguments])
            for audit in (self, self._with_zeros(own))
        )
        if abs(at_zero[np.nanargmax(now)]) > self._share * np.nanmax(now):
            return False
        choices = [own, *({key} for key in sorted(own)[:_MOST_VANISHING] if len(own) > 1)]
        return any(not any(self._with_zeros(keys).objections(budget)) for keys in choices)

    def _with_zeros(self, keys: set[int]) -> "_Audit":
        point = {key: 0 * x if key in keys else x for key, x in self.values.point.items()}
        return _Audit(self._plan, self._result, self._share, point, {}, has_zeros=True)


def _passed_over(error: Exception) -> None:
    """That CVXPY cannot evaluate a part is no evidence against the answer."""
    _LOG.debug("The audit passed over a part of the problem.", exc_info=error)


def _violations(part: Requirement, values: list[Array]) -> Array:
    return np.ravel(part.excess(values, [np.zeros(value.shape) for value in values]))


def _cost_of_test(part: Requirement) -> float:
    """A test makes about four passes over its arguments, and may take a Cholesky factor."""
    shape = max((argument.shape for argument in part.arguments), key=prod)
    factorisation = PRODUCT * shape[-1] if part.is_semidefinite else 0.0
    return 2 * NODE + prod(shape) * (4 * ENTRY + factorisation)
