"""A check of dual values that needs no solver, and holds whether or not they are unique.

Optimal multipliers lie in their cones, and their Lagrangian is nowhere below the optimal value.
So a point at which it is lower refutes them. We try the answer and a few points near it.
"""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, Inequality

from benchmarks.soak.reference import allowance
from benchmarks.soak.writer import Writer

#: The lengths of the steps, in natural units. The short one finds a slope under a strong curvature.
STEPS = (0.02, 0.3)
#: The Lagrangian may fall by this many times the error that a value may have, since a multiplier
#: is found less accurately than the value.
ROOM = 10
#: A multiplier may lie outside its cone by this share of its size, or of the objective's.
OUTSIDE = 1e-5
#: A slack counts up to this many times what the steps change it by. Else a multiplier that is zero
#: to every tolerance would be refuted by a loose bound.
FAR = 10


def fault_of_duals(problem: cp.Problem, w: Writer) -> str:
    """What is wrong with the dual values of a solved problem, or nothing."""
    for k, constraint in enumerate(problem.constraints):
        if any(dual.value is None for dual in constraint.dual_variables):
            return f"constraint {k} has no dual value"
        if _is_outside_its_cone(constraint, w.objective_unit + abs(problem.value)):
            return f"the dual value of constraint {k} is outside its cone"
    answer = [(variable, variable.value) for variable in problem.variables()]
    value = problem.value / w.objective_unit
    objectives, sides = [], {constraint.id: [] for constraint in problem.constraints}
    for _ in _visits(w):
        objectives.append(_objective(problem))
        for constraint in problem.constraints:
            sides[constraint.id].append([np.asarray(side.value) for side in constraint.args])
    lagrangian = np.array(objectives) + sum(_priced(c, sides[c.id]) for c in problem.constraints)
    falls = value - lagrangian / w.objective_unit
    for variable, kept in answer:
        variable.save_value(kept)
    fall = max((fall for fall in falls if np.isfinite(fall)), default=0.0)
    return f"the Lagrangian falls by {fall:.2g}" if fall > ROOM * allowance(value) else ""


def _is_outside_its_cone(constraint: cp.Constraint, size: float) -> bool:
    """Each multiplier is weighed by its row, which gives it the unit of the objective's `size`."""
    if isinstance(constraint, Inequality):
        left, right = (np.abs(side.value) for side in constraint.args)
        levels = np.real(constraint.dual_value) * np.where(left * right, np.fmin(left, right), left)
    elif isinstance(constraint, PSD):
        roots = np.sqrt(np.abs(np.diag(constraint.expr.value)))
        levels = np.linalg.eigvalsh(np.outer(roots, roots) * constraint.dual_value)
    else:
        return False
    return bool(np.min(levels) < -OUTSIDE * (np.abs(levels).max() + size))


def _objective(problem: cp.Problem) -> float:
    try:
        return float(np.real(problem.objective.value))
    except (ValueError, np.linalg.LinAlgError):
        return np.nan


def _priced(constraint: cp.Constraint, sides: list[list[np.ndarray]]) -> np.ndarray:
    """A constraint's term of the Lagrangian at each point, from the values of its arguments."""
    duals = [dual.value for dual in constraint.dual_variables]
    if isinstance(constraint, PSD | cp.SOC):
        return np.array([-sum(map(np.vdot, duals, own)).real for own in sides])
    left, right = sides[0]
    # Each side apart, since a bound of 1e20 would swallow the changes.
    changes = np.array([(a - left) - (b - right) for a, b in sides])
    residual = left - right
    if isinstance(constraint, Inequality):
        residual = np.maximum(residual, -FAR * np.abs(changes).max(axis=0))
    return np.array([np.vdot(duals[0], residual + change).real for change in changes])


def _visits(w: Writer) -> Iterator[None]:
    """Sets the variables to each point in turn.

    Matrices stay definite and signs are kept, since CVXPY's values mean nothing outside a domain.
    """
    rng, values = np.random.default_rng(0), w.natural_values()
    (first,), first_unit = w.X.variables(), w.variables[0][1]
    yield
    for length in STEPS:
        first.save_value(first_unit * (values[0] + length**2 * np.eye(w.n)))
        yield
    for length in STEPS:
        directions = [rng.standard_normal((2, *value.shape)) for value in values]
        for step in (length, -length):
            for (x, unit), value, (a, b) in zip(w.variables, values, directions, strict=True):
                direction = a + 1j * b if x.is_complex() else a
                if value.ndim == 2 and len(value) == value.shape[1]:
                    turn = np.eye(len(value)) + step * direction / len(value)
                    moved = turn @ value @ turn.conj().T
                    moved += max(step, step**4) * (direction @ direction.conj().T) / value.size
                else:
                    moved = value + step * direction
                (variable,) = x.variables()
                variable.save_value(unit * (np.abs(moved) if variable.is_nonneg() else moved))
            yield
