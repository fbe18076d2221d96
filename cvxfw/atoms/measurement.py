"""One affine CVXPY atom for all our measurements, so that conic solvers take them too."""

from abc import ABC, abstractmethod
from typing import Any

import cvxpy as cp
import cvxpy.lin_ops.lin_utils as lu
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom

from cvxfw.arrays import Array, Matrix, hermitian_part
from cvxfw.operators.base import Operator


class MeasurementData(ABC):
    """A complex-linear map from matrices to vectors of length `count`."""

    name: str

    @property
    @abstractmethod
    def count(self) -> int: ...

    @abstractmethod
    def apply(self, matrix: Array) -> Array: ...

    @abstractmethod
    def coefficients(self) -> Matrix:
        """The map as a matrix on vec(X) in Fortran order. Only conic solvers need it."""


class StructuredData(MeasurementData):
    """Real measurements of the Hermitian part of X, with an operator of their own."""

    @abstractmethod
    def operator(self) -> Operator: ...

    def apply(self, matrix: Array) -> Array:
        return self.operator().of_matrix(hermitian_part(matrix))


class Measurement(AffAtom):
    """Re(phase · data(X)).

    Its arguments are X, or the real and imaginary part of X. CVXPY's reduction to real numbers
    passes over an atom with real arguments, so that we need no entry in its tables.
    """

    def __init__(self, *arguments: Any) -> None:
        *parts, self.data, self.phase = arguments
        super().__init__(*parts)

    def get_data(self) -> list[Any]:
        return [self.data, self.phase]

    @property
    def operand(self) -> cp.Expression:
        """X as one expression."""
        if len(self.args) == 1:
            return self.args[0]
        real, imaginary = self.args
        is_split = type(real) is cp.real and type(imaginary) is cp.imag
        return (
            real.args[0]
            if is_split and real.args[0] is imaginary.args[0]
            else real + 1j * imaginary
        )

    def name(self) -> str:
        text = f"{self.data.name}({self.operand.name()})"
        return text if self.phase == 1 else f"imag({text})"

    def shape_from_args(self) -> tuple[int, ...]:
        return (self.data.count,)

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def is_psd(self) -> bool:
        return False

    is_nsd = is_psd

    def _supports_diffengine(self) -> bool:
        """CVXPY 1.10's default backend knows only its own atoms. This selects another."""
        return False

    def numeric(self, values: list[Any]) -> Array:
        parts = [part.toarray() if sp.issparse(part) else np.asarray(part) for part in values]
        matrix = parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]
        measured = self.data.apply(matrix)
        return np.real(measured if self.phase == 1 else self.phase * measured)

    def graph_implementation(
        self, arg_objs: list[Any], shape: tuple[int, ...], data: Any = None
    ) -> tuple[Any, list[Any]]:
        whole = sp.csc_array(self.data.coefficients()) * self.phase
        terms = []
        for operand, part in zip(arg_objs, (whole.real, -whole.imag), strict=False):
            constant = lu.create_const(sp.csc_array(part, dtype=float), part.shape, sparse=True)
            column = lu.reshape(operand, (part.shape[1], 1))
            terms.append(lu.mul_expr(constant, column, (part.shape[0], 1)))
        return lu.reshape(lu.sum_expr(terms), shape), []


def measure(data: MeasurementData, matrix: cp.Expression, is_complex: bool) -> cp.Expression:
    parts = [cp.real(matrix), cp.imag(matrix)] if matrix.is_complex() else [matrix]
    real = Measurement(*parts, data, 1)
    return real + 1j * Measurement(*parts, data, -1j) if is_complex else real


def as_matrix(function: str, operand: cp.Expression) -> cp.Expression:
    matrix = operand if isinstance(operand, cp.Expression) else cp.Constant(operand)
    if matrix.ndim != 2:
        raise ValueError(f"{function} needs a matrix X, but its shape is {matrix.shape}.")
    return matrix


def check_order(function: str, name: str, data: object, matrix: object) -> None:
    if (
        isinstance(data, cp.Expression)
        and data.variables()
        and not isinstance(matrix, cp.Expression)
    ):
        raise TypeError(f"{function} takes the data first: write {function}({name}, X).")
