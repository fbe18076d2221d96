"""Twins: other ways to write a model, which leave its status and its value as they are."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.diag import diag_mat
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.trace import Trace

from benchmarks.soak.spelling import Spelling
from benchmarks.soak.writer import RELATIONS, Writer

#: The decades of the error that a few products or a decomposition leave in data near 1.
ROUNDING_DECADES = (-17, -14)
#: The decades to which a kernel's farthest entry falls.
DECAY_DECADES = (-60, -13)
#: The original of a decaying twin has zeros below this, far under what a grade can notice.
CUT = 1e-12
#: What users write for "no bound".
LOOSE_BOUNDS = (1e6, 1e9, 1e20)


class RoundingError(Spelling):
    """Zeros become rounding error. Selections, diagonals and traces become dense matrices."""

    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        self._level = 10 ** self.rng.uniform(*ROUNDING_DECADES)

    def data(self, values: np.ndarray | float) -> np.ndarray | float:
        if np.ndim(values) < 2:
            noise = self.rng.choice([-1e-16, 1e-16], np.shape(values))
        else:
            noise = self._level * self.rng.uniform(-1, 1, np.shape(values))
        return np.where(values == 0, noise, values)

    def finished(self, problem: cp.Problem, w: Writer) -> cp.Problem:
        objective, constraints = self._dense(problem.objective.expr), problem.constraints
        constraints = [c.copy([self._dense(side) for side in c.args]) for c in constraints]
        return cp.Problem(cp.Minimize(objective), constraints)

    def _dense(self, node: cp.Expression) -> cp.Expression:
        if not node.args or node.is_constant():
            return node
        arguments = [self._dense(argument) for argument in node.args]
        if not (isinstance(node, index | special_index | diag_mat | Trace) and node.is_affine()):
            return node.copy(arguments)
        (whole,) = arguments
        basis = np.eye(whole.size).reshape(whole.size, *whole.shape)
        rows = np.array([np.ravel(node.numeric([unit])) for unit in basis]).T
        product = cp.reshape(self.data(rows) @ cp.vec(whole, order="C"), node.shape, order="C")
        return cp.real(product) if product.is_complex() and node.is_real() else product

    def matrix(self, natural: cp.Expression) -> cp.Expression:
        if self.rng.random() < 0.5:
            return natural
        identity = self.data(np.eye(natural.shape[0]))
        return identity @ natural @ identity.T


class DecayingEntries(Spelling):
    """Costs, targets and measurement vectors fall off as a Gaussian kernel or as ρ^|i − j|."""

    def profile(self, n: int) -> np.ndarray:
        points = np.arange(n) if self.rng.random() < 0.5 else self.rng.random(n)
        distances = np.abs(points[:, None] - points) / (np.ptp(points) or 1)
        return 10 ** (self.rng.uniform(*DECAY_DECADES) * distances ** self.rng.choice([1, 2]))


class CutEntries(DecayingEntries):
    """The original of a twin with decaying entries."""

    def profile(self, n: int) -> np.ndarray:
        whole = super().profile(n)
        return np.where(whole < CUT, 0.0, whole)


class LooseBounds(Spelling):
    """Bounds far from the answer, on entries, on plain variables, by `bounds=` or on the trace."""

    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        self._constraints: list[cp.Constraint] = []

    def _bound(self, unit: np.ndarray) -> float:
        return float(self.rng.choice(LOOSE_BOUNDS) * max(1.0, np.max(unit)))

    def variable(
        self, shape: tuple[int, ...], unit: np.ndarray, **attributes: bool
    ) -> cp.Expression:
        bound = self._bound(unit)
        if not attributes and self.rng.random() < 0.5:
            return cp.Variable(shape, bounds=[-bound, bound])
        x = cp.Variable(shape, **attributes)
        real = cp.real(x) if x.is_complex() else x
        choices = [[real <= bound, real >= -bound], [real <= bound], [cp.abs(x) <= bound]]
        if attributes.keys() & {"symmetric", "hermitian"}:
            choices += [[cp.trace(real) <= bound], [cp.diag(real) <= bound], [real[0, -1] <= bound]]
        self._constraints += choices[self.rng.integers(len(choices))]
        return x

    def finished(self, problem: cp.Problem, w: Writer) -> cp.Problem:
        return cp.Problem(problem.objective, problem.constraints + self._constraints)


class RedundantConstraints(Spelling):
    """Repeats, multiples and sums of constraints, implied ones, and rows that cancel."""

    def finished(self, problem: cp.Problem, w: Writer) -> cp.Problem:
        constraints = list(problem.constraints)
        sources = [self._repeat, self._implied, self._cancelled]
        sources += [self._multiple, self._sum] * 2 if w.relations else []
        for _ in range(self.rng.integers(1, 4)):
            further = self._pick(sources)(problem, w)
            constraints.insert(self.rng.integers(len(constraints) + 1), further)
        return cp.Problem(problem.objective, constraints)

    def _pick(self, choices: list[Any]) -> Any:
        return choices[self.rng.integers(len(choices))]

    def _repeat(self, problem: cp.Problem, _: Writer) -> cp.Constraint:
        constraint = self._pick(problem.constraints)
        if isinstance(constraint, cp.SOC):
            return cp.SOC(*constraint.args, axis=constraint.axis)
        return type(constraint)(*constraint.args)

    def _multiple(self, _: cp.Problem, w: Writer) -> cp.Constraint:
        (left, sense, right), factor = self._pick(w.relations), 10 ** self.rng.uniform(-3, 3)
        room = self._pick([0.0, 1.0]) * {"==": 0, "<=": 1, ">=": -1}[sense]
        return RELATIONS[sense](factor * left, factor * (right + room))

    def _sum(self, _: cp.Problem, w: Writer) -> cp.Constraint:
        total, senses = 0.0, set()
        for left, sense, right in (self._pick(w.relations), self._pick(w.relations)):
            weights = self.rng.uniform(0.1, 1, left.shape) * (-1 if sense == ">=" else 1)
            total += w.real(cp.sum(cp.multiply(weights, left - right)))
            senses.add(sense)
        return total == 0 if senses == {"=="} else total <= 0

    def _implied(self, _: cp.Problem, w: Writer) -> cp.Constraint:
        M = w.real(w.matrix)
        choices = [
            cp.diag(M) >= 0,
            cp.trace(M) >= 0,
            M[0, 0] + M[1, 1] >= 2 * M[0, 1],
            w.forms(w.draw(2, w.n)) >= 0,
            w.matrix[:2, :2] >> 0,
            w.matrix + np.eye(w.n) >> 0,
        ]
        return self._pick(choices)

    def _cancelled(self, _: cp.Problem, w: Writer) -> cp.Constraint:
        M, C = w.real(w.matrix), w.hermitian()
        centring = np.eye(w.n) - 1 / w.n
        choices = [
            cp.sum(centring @ cp.diag(M)),
            cp.sum(centring @ M @ centring, axis=0),
            M[0, 1] - M[1, 0],
            w.inner(0.1 * C) + w.inner(0.2 * C) - w.inner(0.3 * C),
            0 * M[0, 0],
        ]
        return RELATIONS[self._pick(list(RELATIONS))](self._pick(choices), 0)


class NoAttributes(Spelling):
    """Constraints stand for attributes, or the model reads only a plain matrix's Hermitian part."""

    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        self._constraints: list[cp.Constraint] = []

    def variable(
        self, shape: tuple[int, ...], unit: np.ndarray, **attributes: bool
    ) -> cp.Expression:
        x = cp.Variable(shape, complex="hermitian" in attributes)
        if "nonneg" in attributes:
            self._constraints.append(x >= 0)
        elif attributes:
            if self.rng.random() < 0.5:
                return (x + x.H) / 2
            self._constraints.append(x == x.H)
        return x

    def finished(self, problem: cp.Problem, w: Writer) -> cp.Problem:
        return cp.Problem(problem.objective, problem.constraints + self._constraints)


TWINS: dict[str, Callable[[int], Spelling]] = {
    "rounding": RoundingError,
    "decaying": DecayingEntries,
    "loose": LooseBounds,
    "redundant": RedundantConstraints,
    "attributes": NoAttributes,
}
