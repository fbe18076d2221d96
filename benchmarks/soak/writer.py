"""One model, written twice: in natural units, and in the awkward ones that data come in."""

import operator
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import cvxfw
from benchmarks.soak.spelling import Spelling

UNITS = ("none", "columns", "rows", "both", "matrix", "objective", "all")
RELATIONS = {"==": operator.eq, "<=": operator.le, ">=": operator.ge}


def measured(A: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return np.einsum("ki,ij,kj->k", A.conj(), matrix, A).real


def inner(C: np.ndarray, matrix: np.ndarray) -> float:
    return float(np.vdot(C, matrix).real)


@dataclass(frozen=True)
class Units:
    """X = D X₀ D with D = diag(`columns`). Rows are multiplied by up to 10^±`row_decades`."""

    columns: np.ndarray
    row_decades: float = 0.0
    objective: float = 1.0

    @classmethod
    def draw(cls, kind: str, n: int, rng: np.random.Generator) -> "Units":
        spread = 10 ** rng.uniform(-2, 2, n) if kind in ("columns", "both", "all") else np.ones(n)
        overall = 10 ** rng.uniform(-3, 3) if kind in ("matrix", "all") else 1.0
        objective = 10 ** rng.uniform(-6, 6) if kind in ("objective", "all") else 1.0
        return cls(spread * overall, 2.0 * (kind in ("rows", "both", "all")), objective)


class Writer:
    """Spells functions of X₀ through the matrix X. Every copy draws the same data from `rng`."""

    def __init__(self, is_complex: bool, units: Units, seed: int, spelling: Spelling) -> None:
        self.n, self.is_complex, self.spelling = len(units.columns), is_complex, spelling
        self.rng, self._row_rng = (np.random.default_rng([seed, part]) for part in (1, 2))
        self.objective_unit = units.objective
        self._units, self._outer = units, np.outer(units.columns, units.columns)
        structure = {"hermitian" if is_complex else "symmetric": True}
        self.X = spelling.variable((self.n, self.n), self._outer, **structure)
        #: What stands for each variable, with what its natural value is multiplied by.
        self.variables = [(self.X, self._outer)]
        #: The sides and the sense of each relation so far, in natural units.
        self.relations: list[tuple[cp.Expression, str, np.ndarray | float]] = []

    def natural_values(self) -> list[np.ndarray]:
        return [np.asarray(variable.value / unit) for variable, unit in self.variables]

    def largest_entry(self) -> float:
        """Of the variables' natural values, or 0 if they have none."""
        if self.X.value is None:
            return 0.0
        return max(float(np.abs(value).max()) for value in self.natural_values())

    def plain(self, *shape: int, **attributes: bool) -> cp.Expression:
        """A new variable, with its entries in units like those of X."""
        unit = self._row_rng.choice(self._units.columns, shape)
        variable = self.spelling.variable(shape, unit, **attributes)
        self.variables.append((variable, unit))
        return variable if np.all(unit == 1) else cp.multiply(1 / unit, variable)

    def block(self, n: int, is_complex: bool | None = None) -> "Writer":
        """The writer of a further matrix."""
        is_complex = self.rng.random() < 0.2 if is_complex is None else is_complex
        units = Units(self._row_rng.choice(self._units.columns, n))
        other = Writer(is_complex and n > 1, units, int(self.rng.integers(2**31)), self.spelling)
        self.variables += other.variables
        return other

    def draw(self, *shape: int) -> np.ndarray:
        real = self.rng.standard_normal(shape)
        return (real + 1j * self.rng.standard_normal(shape)) / 2**0.5 if self.is_complex else real

    def vectors(self, count: int) -> np.ndarray:
        """Measurement vectors, one in each row."""
        return self.draw(count, self.n) * self.spelling.profile(self.n)[np.arange(count) % self.n]

    def identity(self, n: int) -> np.ndarray:
        return self.spelling.data(np.eye(n))

    def hermitian(self) -> np.ndarray:
        return self.dense_hermitian() * self.spelling.profile(self.n)

    def dense_hermitian(self) -> np.ndarray:
        """Hermitian only to rounding, as from a decomposition.

        Equalities take these. With decaying rows they could be dependent to within any tolerance,
        and the model would have no value on which two solvers must agree.
        """
        basis = np.linalg.qr(self.draw(self.n, self.n))[0]
        return (basis * self.rng.standard_normal(self.n)) @ basis.conj().T

    def definite(self) -> np.ndarray:
        root = self.draw(self.n, 2 * self.n)
        return root @ root.conj().T / (2 * self.n) * self.spelling.profile(self.n)

    def real(self, expression: cp.Expression) -> cp.Expression:
        return cp.real(expression) if expression.is_complex() else expression

    @property
    def matrix(self) -> cp.Expression:
        natural = self.X if (self._outer == 1).all() else cp.multiply(1 / self._outer, self.X)
        return self.spelling.matrix(natural)

    def inner(self, C: np.ndarray) -> cp.Expression:
        C = self.spelling.data(C) / self._outer
        spellings = [
            lambda: cp.trace(C @ self.X),
            lambda: cp.sum(cp.multiply(C.conj(), self.X)),
            lambda: C.ravel() @ cp.vec(self.X, order="F"),
        ]
        return self.real(spellings[self.rng.integers(3)]())

    def forms(self, A: np.ndarray) -> cp.Expression:
        A = self.spelling.data(A) / self._units.columns
        spellings = [
            lambda: cvxfw.quad_forms(A, self.X),
            lambda: cp.sum(cp.multiply(A.conj() @ self.X, A), axis=1),
            lambda: np.einsum("ki,kj->kij", A.conj(), A).reshape(len(A), -1) @ cp.vec(self.X, "C"),
        ]
        return self.real(spellings[self.rng.integers(3)]())

    def log_det(self) -> cp.Expression:
        return cp.log_det(self.X) - np.log(self._outer.diagonal()).sum()

    def matrix_frac(self, a: np.ndarray) -> cp.Expression:
        return cp.matrix_frac(a * self._units.columns, self.X)

    def relation(self, left: cp.Expression, sense: str, right: np.ndarray | float) -> cp.Constraint:
        """With each row in its own unit."""
        decades, right = self._units.row_decades, self.spelling.data(right)
        self.relations.append((left, sense, right))
        unit = 10 ** self._row_rng.uniform(-decades, decades, left.shape if left.ndim < 2 else ())
        left, right = (cp.multiply(unit, left), unit * right) if decades else (left, right)
        return RELATIONS[sense](left, right)
